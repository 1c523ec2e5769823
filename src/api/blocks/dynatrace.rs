use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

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
}
