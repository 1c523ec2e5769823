use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::api::cel;

pub const NAME_OR_QUERY: &str = "give exactly one of name and query";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct DynatraceConnection {
    /// The environment's id, such as `abc12345`.
    #[schemars(length(min = 1, max = 128))]
    pub environment_id: String,
    /// The UUID of the account that the environment belongs to.
    #[schemars(length(min = 1, max = 128))]
    pub account_uuid: String,
    /// Defaults to `https://<environmentId>.apps.dynatrace.com`.
    #[schemars(length(min = 1, max = 2048))]
    pub environment_url: Option<String>,
    /// Defaults to `https://api.dynatrace.com`.
    #[schemars(length(min = 1, max = 2048))]
    pub account_api_url: Option<String>,
    /// Defaults to `https://sso.dynatrace.com/sso/oauth2/token`.
    #[schemars(length(min = 1, max = 2048))]
    pub token_url: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct DynatraceRole {
    /// Policy statements, pasted as they are. They add to `rules`.
    #[schemars(length(max = 65536))]
    pub statements: Option<String>,
    /// The value of each `${bindParam:NAME}` in this Role's own rules and statements.
    pub parameters: Option<BTreeMap<String, String>>,
    /// Where this Role's bindings are made: in the `Environment` (the default), or for the whole `Account`. Only a
    /// namespace without limits may choose `Account`.
    pub level: Option<BindingLevel>,
    /// Policies that Dynatrace has already, as in `includes`, but with boundaries or parameters.
    #[serde(default)]
    #[schemars(length(max = 64))]
    pub bindings: Vec<PolicyBinding>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum BindingLevel {
    Environment,
    Account,
}

/// A policy that is bound to the Role's holders.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PolicyBinding {
    /// The policy's name.
    #[schemars(length(min = 1, max = 256))]
    pub policy: String,
    /// Conditions that narrow what the policy allows. Each boundary applies alone, so a second one can only widen.
    #[serde(default)]
    #[schemars(length(max = 10))]
    pub boundaries: Vec<PolicyBoundary>,
    /// The value of each `${bindParam:NAME}` in the policy.
    pub parameters: Option<BTreeMap<String, String>>,
}

/// A boundary that exists, or one for flowgrant to create.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [cel("has(self.name) != has(self.query)", NAME_OR_QUERY)]))]
pub struct PolicyBoundary {
    /// The name of a boundary that exists. It is never edited.
    #[schemars(length(min = 1, max = 256))]
    pub name: Option<String>,
    /// Up to ten conditions, each ended by `;`. The boundary is created, and deleted once it is no longer declared.
    #[schemars(length(min = 1, max = 16384))]
    pub query: Option<String>,
}
