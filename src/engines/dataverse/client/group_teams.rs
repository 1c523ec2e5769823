//! The teams of Entra groups. One is found by a filter, since addressing it by its group would create it.

use std::collections::BTreeMap;

use serde_json::json;

use super::odata::{Api, Id, Request};
use super::principals::{self, PrincipalRow, TEAM_ROWS};
use super::roles;
use crate::engines::dataverse::group_teams::{self, MEMBERSHIPS};
use crate::engines::dataverse::model::{self, ENTRA_GROUP, TEAMS};
use crate::engines::{EngineError, Result};
use crate::plan::{Change, Object, Observed, Target};

pub const GROUP_COLUMN: &str = "azureactivedirectoryobjectid";

/// Each group's teams must all be among `principals`.
pub fn record_groups(principals: &[PrincipalRow], observed: &mut Observed) {
    let mut groups = BTreeMap::<&Id, Vec<&PrincipalRow>>::new();
    for (group, team) in principals.iter().filter_map(|it| Some((it.entra_group.as_ref()?, it))) {
        groups.entry(group).or_default().push(team);
    }
    for (group, teams) in groups {
        let mut object = Object::default().with(TEAMS, teams.iter().map(|team| team.id.as_str()));
        for membership in MEMBERSHIPS {
            let units = teams.iter().filter(|it| it.membership() == Some(membership)).map(|team| team.unit.as_str());
            object = object.with(group_teams::team_field(membership), units);
        }
        observed.insert(Target::new(ENTRA_GROUP, group.as_str()), object);
    }
}

/// Dataverse takes the team's name and type from Entra.
pub async fn create_team(api: &Api, change: &Change) -> Result<()> {
    let group = change.target.id.as_str();
    let mut memberships = MEMBERSHIPS.into_iter().enumerate();
    let (number, membership) =
        memberships.find(|(_, it)| group_teams::team_field(*it) == change.field).ok_or(EngineError::Stale)?;
    let present = principals::principals_among(api, &TEAM_ROWS, GROUP_COLUMN, [group].into()).await?;
    if present.iter().any(|team| team.membership() == Some(membership)) {
        return Err(EngineError::Stale);
    }
    let unit = match change.after.first().filter(|unit| model::is_id(unit)) {
        Some(unit) => unit.clone(),
        None => roles::root_unit(api).await?.to_string(),
    };
    let team = json!({
        "teamid": group_teams::own_team_id(group, membership), GROUP_COLUMN: group, "membershiptype": number,
        "businessunitid@odata.bind": format!("businessunits({unit})"),
    });
    match api.write(Request::create(TEAM_ROWS.set, team)).await {
        Ok(is_new) => is_new.then_some(()).ok_or(EngineError::Stale),
        // The refusal of an unknown group has no documented code.
        Err(EngineError::Unavailable(cause)) => {
            Err(EngineError::unavailable(format!("{cause}; check that Microsoft Entra has this group")))
        }
        Err(other) => Err(other),
    }
}
