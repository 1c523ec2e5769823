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
    /// Where activity definitions keep their Required Roles. By default that is `required_roles`, which holds names,
    /// unless `sys_dictionary` says otherwise.
    pub required_roles: Option<RoleListColumn>,
}

/// A column that holds a list of roles.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RoleListColumn {
    /// The column's name in `sys_pd_activity_definition`.
    #[schemars(length(min = 1, max = 80))]
    pub column: String,
    /// Whether it holds the roles' `Names` or their `Ids`.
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
    /// Give the roles to this group and make the subjects its members, instead of giving each subject the roles.
    pub group: Option<RoleGroup>,
}

/// The group through which a Role's subjects get its roles.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RoleGroup {
    /// The group's name, in its exact case.
    #[schemars(length(min = 1, max = 80))]
    pub name: String,
    /// Make the group if the instance has none of this name.
    pub create: Option<bool>,
}

/// A content definition, and the filtering rule that opens it to the Role.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ContentFilter {
    /// Tells this filter from the Role's others.
    #[schemars(length(min = 1, max = 40))]
    pub name: String,
    /// The table of the content, such as `sys_pd_activity_definition`.
    #[schemars(length(min = 1, max = 80))]
    pub table: String,
    /// Only the records for which all of these hold. A key is a column, and the operators are `Equals`, `NotEquals`,
    /// `In`, `NotIn`, `StartsWith`, `EndsWith`, `Contains` and `NotContains`.
    #[serde(default)]
    #[schemars(length(max = 10))]
    pub conditions: Vec<RuleCondition>,
    /// Only the records for which at least one of these holds, as well as all of `conditions`.
    #[schemars(length(min = 1, max = 10))]
    pub any_of: Option<Vec<RuleCondition>>,
}
