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
    /// Defaults to `https://login.microsoftonline.com/<tenantId>/oauth2/v2.0/token`, or to the same path on the
    /// authority of the national cloud that `url` is in.
    #[schemars(length(min = 1, max = 2048))]
    pub token_url: Option<String>,
    /// The most requests to make in a day, with each part of a batch counted. Scans are put off to keep within it.
    /// Edits, revocations and expiries never wait for it.
    #[schemars(range(min = 100, max = 10_000_000))]
    pub requests_per_day: Option<i32>,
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
    /// The teams of Microsoft Entra groups, to be created if they are missing. They are never deleted.
    #[schemars(length(max = MAX_GROUP_TEAMS))]
    pub group_teams: Option<Vec<GroupTeam>>,
}

pub const MAX_GROUP_TEAMS: usize = 100;

/// The team that stands for one part of a Microsoft Entra group.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct GroupTeam {
    /// The group's object id, in lower case.
    #[schemars(length(min = 1, max = 64))]
    pub group: String,
    /// Who is in the team: `MembersAndGuests` (the default), `Members`, `Owners` or `Guests`. Among this Role's
    /// subjects, the group's id means this team.
    pub membership: Option<GroupMembership>,
    /// The business unit that the team is created in, by name or id. Defaults to the root unit. A team is never moved.
    #[schemars(length(min = 1, max = 160))]
    pub business_unit: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum GroupMembership {
    #[default]
    MembersAndGuests,
    Members,
    Owners,
    Guests,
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
