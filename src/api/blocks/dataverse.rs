use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct DataverseConnection {
    /// The environment's address, such as `https://contoso.crm.dynamics.com`.
    #[schemars(length(min = 1, max = 2048))]
    pub url: String,
    /// The Microsoft Entra tenant's id.
    #[schemars(length(min = 1, max = 128))]
    pub tenant_id: String,
    /// Defaults to `https://login.microsoftonline.com/<tenantId>/oauth2/v2.0/token`.
    #[schemars(length(min = 1, max = 2048))]
    pub token_url: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct DataverseRole {
    /// The business unit that the role is created in, by name or id. Defaults to the root unit. Only principals in
    /// that unit or below it can hold the role, and it cannot be moved afterwards.
    #[schemars(length(min = 1, max = 160))]
    pub business_unit: Option<String>,
    /// What the holders may do with secured columns. It becomes a column security profile.
    #[schemars(length(max = 500))]
    pub columns: Option<Vec<ColumnRule>>,
}

/// Access to one column, which must be secured already.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ColumnRule {
    /// The table's logical name, such as `flowsession`.
    #[schemars(length(min = 1, max = 128))]
    pub table: String,
    /// The column's logical name.
    #[schemars(length(min = 1, max = 128))]
    pub column: String,
    /// What is allowed: `read` it, set it when they `create` a row, and `update` it.
    #[schemars(length(min = 1, max = 3))]
    pub allow: Vec<ColumnAction>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum ColumnAction {
    Read,
    Create,
    Update,
}
