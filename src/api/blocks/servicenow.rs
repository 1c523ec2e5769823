use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::api::RuleCondition;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ServiceNowConnection {
    /// The instance's address, such as `https://example.service-now.com`.
    #[schemars(length(min = 1, max = 2048))]
    pub url: String,
    /// Write playbooks' runtime permissions, whose format ServiceNow does not publish. Without this they are only
    /// compared.
    pub write_playbook_permissions: Option<bool>,
    /// Where activity definitions keep their Required Roles. By default it is looked up in `sys_dictionary`.
    pub required_roles: Option<RoleListColumn>,
}

/// A column that holds a list of roles.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RoleListColumn {
    /// The column's name in `sys_pd_activity_definition`.
    #[schemars(length(min = 1, max = 80))]
    pub column: String,
    /// `Ids` for a column of type List, `Names` for one of type User Roles.
    pub stores: RoleListForm,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum RoleListForm {
    Ids,
    Names,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ServiceNowRole {
    /// The content that this Role's holders may use in Workflow Studio. With any, the Role becomes a custom role in
    /// the instance.
    #[serde(default)]
    #[schemars(length(max = 20))]
    pub content_filters: Vec<ContentFilter>,
}

/// A content definition, and the filtering rule that opens it to the Role.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ContentFilter {
    /// Tells this filter from the Role's others.
    #[schemars(length(min = 1, max = 40))]
    pub name: String,
    /// The table of the content, such as `sys_pd_activity_definition`.
    #[schemars(length(min = 1, max = 80))]
    pub table: String,
    /// Only the records for which all of these hold. A key is a column, and the operators are `Equals`, `NotEquals`,
    /// `In`, `NotIn` and `StartsWith`.
    #[serde(default)]
    #[schemars(length(max = 10))]
    pub conditions: Vec<RuleCondition>,
}
