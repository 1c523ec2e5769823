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
    /// The business unit that the role is created in. Defaults to the root unit.
    #[schemars(length(min = 1, max = 128))]
    pub business_unit: Option<String>,
}
