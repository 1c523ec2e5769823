//! Users, application users and teams, and what is assigned to them.
//!
//! Each is found by a filter or by its own id. Addressing one by its Entra id, even in a GET, would create it.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::group_teams::{self, GROUP_COLUMN};
use super::odata::{Api, Id, List, PAGE};
use super::profiles::ProfileRow;
use super::roles::{RoleRow, root_roles};
use super::{Client, ids, names, profiles, roles};
use crate::api::blocks::GroupMembership;
use crate::engines::dataverse::builtin;
use crate::engines::dataverse::group_teams::MEMBERSHIPS;
use crate::engines::dataverse::model::{
    self, ACCOUNT, ENABLED, ENTRA_GROUP, HAS_LEFT, IN_UNIT, IS_ACCESS_TEAM, IS_DELETED, IS_DISABLED, IS_MICROSOFTS,
    IS_OPERATOR, IS_OURS, IS_UNLICENSED, OF_GROUP, PROFILES, ROLES, ROLES_IN_OTHER_UNITS, SERVICE_USER, SYSTEM, TEAM,
    TEAMS, USER,
};
use crate::engines::{EngineError, Result};
use crate::plan::{Object, Observed, Query, Target};

pub const ROLE_COLUMNS: &str = "roleid,_parentrootroleid_value,_businessunitid_value";
const PROFILE_COLUMNS: &str = "fieldsecurityprofileid,name";
const MEMBERSHIP: &str = "teammembership_association";
/// The access modes of Microsoft's support user and of the delegated admin.
const MICROSOFTS_MODES: [u8; 2] = [3, 5];
/// The users that the platform itself acts as. They have no sign-in name.
const PLATFORM_USERS: [&str; 2] = [SYSTEM, "INTEGRATION"];
/// The access modes that take a licence: read-write and read.
const LICENSED_MODES: [u8; 2] = [0, 2];
const ACCESS_TEAM: u8 = 1;

pub struct Directory {
    /// The table's logical name.
    pub table: &'static str,
    pub set: &'static str,
    pub roles: &'static str,
    pub profiles: &'static str,
}

pub static USERS: Directory = Directory {
    table: "systemuser",
    set: "systemusers",
    roles: "systemuserroles_association",
    profiles: "systemuserprofiles_association",
};
pub static TEAM_ROWS: Directory =
    Directory { table: "team", set: "teams", roles: "teamroles_association", profiles: "teamprofiles_association" };

impl Directory {
    fn is_of_teams(&self) -> bool {
        std::ptr::eq(self, &raw const TEAM_ROWS)
    }

    fn list(&self) -> List {
        let assigned = format!("{}($select={ROLE_COLUMNS}),{}($select={PROFILE_COLUMNS})", self.roles, self.profiles);
        if self.is_of_teams() {
            let columns = "teamid,name,teamtype,membershiptype,azureactivedirectoryobjectid,_businessunitid_value";
            return List::of(self.set, columns).expanding(&assigned);
        }
        let columns = "systemuserid,domainname,fullname,applicationid,isdisabled,islicensed,accessmode,deletedstate,\
            azurestate,_businessunitid_value";
        List::of(self.set, columns).expanding(&format!("{assigned},{MEMBERSHIP}($select=teamid)"))
    }
}

#[derive(Deserialize)]
pub struct RoleCopy {
    pub roleid: Id,
    #[serde(rename = "_parentrootroleid_value")]
    pub root: Id,
    #[serde(rename = "_businessunitid_value")]
    pub unit: Id,
}

#[derive(Deserialize)]
struct Membership {
    teamid: Id,
}

/// A row of either table.
#[derive(Deserialize)]
pub struct PrincipalRow {
    #[serde(rename = "systemuserid", alias = "teamid")]
    pub id: Id,
    #[serde(rename = "_businessunitid_value")]
    pub unit: Id,
    #[serde(rename = "fullname", alias = "name")]
    display_name: Option<String>,
    domainname: Option<String>,
    applicationid: Option<Id>,
    isdisabled: Option<bool>,
    islicensed: Option<bool>,
    accessmode: Option<u8>,
    deletedstate: Option<u8>,
    azurestate: Option<u8>,
    teamtype: Option<u8>,
    membershiptype: Option<u8>,
    #[serde(rename = "azureactivedirectoryobjectid")]
    pub entra_group: Option<Id>,
    #[serde(rename = "systemuserroles_association", alias = "teamroles_association")]
    pub roles: Vec<RoleCopy>,
    #[serde(rename = "systemuserroles_association@odata.nextLink", alias = "teamroles_association@odata.nextLink")]
    more_roles: Option<String>,
    #[serde(rename = "systemuserprofiles_association", alias = "teamprofiles_association")]
    profiles: Vec<ProfileRow>,
    #[serde(
        rename = "systemuserprofiles_association@odata.nextLink",
        alias = "teamprofiles_association@odata.nextLink"
    )]
    more_profiles: Option<String>,
    /// A team is in no team.
    #[serde(rename = "teammembership_association")]
    teams: Option<Vec<Membership>>,
    #[serde(rename = "teammembership_association@odata.nextLink")]
    more_teams: Option<String>,
    #[serde(skip)]
    is_team: bool,
}

impl PrincipalRow {
    pub fn directory(&self) -> &'static Directory {
        if self.is_team { &TEAM_ROWS } else { &USERS }
    }

    pub fn target(&self) -> Target {
        match &self.applicationid {
            Some(application) => Target::new(SERVICE_USER, application.as_str()),
            None => Target::new(if self.is_team { TEAM } else { USER }, self.id.as_str()),
        }
    }

    /// A deleted person's sign-in name may be someone else's by now, so they go by their id.
    fn name(&self) -> String {
        let name = if self.is_team || self.applicationid.is_some() || self.is_platform_user() {
            self.display_name.clone()
        } else {
            self.domainname.as_ref().filter(|_| !self.is_deleted()).map(|name| name.to_lowercase())
        };
        name.filter(|name| !name.is_empty()).unwrap_or_else(|| self.target().id)
    }

    pub fn label(&self) -> String {
        model::label(&self.target(), &self.name())
    }

    pub fn is_deleted(&self) -> bool {
        self.deletedstate.is_some_and(|state| state != 0)
    }

    fn is_platform_user(&self) -> bool {
        let is_person = !self.is_team && self.applicationid.is_none();
        let has_its_name = self.display_name.as_deref().is_some_and(|name| PLATFORM_USERS.contains(&name));
        is_person && has_its_name && self.domainname.as_deref().is_none_or(str::is_empty)
    }

    fn is_microsofts(&self) -> bool {
        let is_service = self.applicationid.is_some() && !self.is_ours();
        self.is_platform_user()
            || self.accessmode.is_some_and(|mode| MICROSOFTS_MODES.contains(&mode))
            || is_service && self.domainname.as_deref().is_some_and(builtin::is_microsofts_application)
    }

    /// `None` unless it is a group's team, of a kind that is known.
    pub fn membership(&self) -> Option<GroupMembership> {
        self.entra_group.as_ref().and(MEMBERSHIPS.get(usize::from(self.membershiptype.unwrap_or(0)))).copied()
    }

    pub fn is_ours(&self) -> bool {
        self.applicationid.as_ref().is_some_and(|it| model::own_id(SERVICE_USER, it.as_str()) == self.id.as_str())
    }

    pub fn root_roles(&self) -> impl Iterator<Item = &Id> {
        self.roles.iter().map(|copy| &copy.root)
    }

    pub fn link(&self) -> String {
        format!("{}({})", self.directory().set, self.id)
    }
}

async fn completed(api: &Api, directory: &Directory, mut rows: Vec<PrincipalRow>) -> Result<Vec<PrincipalRow>> {
    for row in &mut rows {
        row.is_team = directory.is_of_teams();
        let owner = row.link();
        let list = |relation: &str, columns| List::of(&format!("{owner}/{relation}"), columns);
        complete(api, &mut row.roles, row.more_roles.take(), list(directory.roles, ROLE_COLUMNS)).await?;
        complete(api, &mut row.profiles, row.more_profiles.take(), list(directory.profiles, PROFILE_COLUMNS)).await?;
        match &mut row.teams {
            Some(teams) => complete(api, teams, row.more_teams.take(), list(MEMBERSHIP, "teamid")).await?,
            None if row.is_team => {}
            None => return Err(EngineError::unavailable("a list of users came without their teams")),
        }
    }
    // Of two users for one application, the one that is not deleted comes last, and so counts.
    rows.sort_by_key(|row| !row.is_deleted());
    Ok(rows)
}

/// An expanded collection can carry a link even when it is whole. One that was cut short is read directly.
async fn complete<T: DeserializeOwned>(api: &Api, rows: &mut Vec<T>, more: Option<String>, whole: List) -> Result<()> {
    if rows.len() >= PAGE || more.is_some_and(|link| link.contains("skiptoken")) {
        *rows = api.rows(&whole).await?;
    }
    Ok(())
}

pub async fn principals_among(
    api: &Api,
    from: &Directory,
    column: &str,
    values: BTreeSet<&str>,
) -> Result<Vec<PrincipalRow>> {
    completed(api, from, api.rows_among(&from.list(), column, values).await?).await
}

pub async fn find_principal(api: &Api, target: &Target) -> Result<Option<PrincipalRow>> {
    let (directory, column) = match &*target.kind {
        TEAM => (&TEAM_ROWS, "teamid"),
        USER => (&USERS, "systemuserid"),
        _ => (&USERS, "applicationid"),
    };
    Ok(principals_among(api, directory, column, [target.id.as_str()].into()).await?.pop())
}

/// They are recorded with the roles, whose keys they need.
pub async fn list_principals(api: &Api, observed: &mut Observed) -> Result<Vec<PrincipalRow>> {
    let mut principals = completed(api, &USERS, api.rows(&USERS.list()).await?).await?;
    principals.extend(completed(api, &TEAM_ROWS, api.rows(&TEAM_ROWS.list()).await?).await?);
    group_teams::record_groups(&principals, observed);
    for kind in [USER, SERVICE_USER, TEAM, ENTRA_GROUP] {
        observed.mark_listed(kind);
    }
    Ok(principals)
}

pub async fn read_principals(client: &Client, query: &Query, observed: &mut Observed) -> Result<()> {
    let groups = ids(query, ENTRA_GROUP).collect();
    let mut principals = principals_among(&client.api, &TEAM_ROWS, GROUP_COLUMN, groups).await?;
    group_teams::record_groups(&principals, observed);
    for (kind, directory, id_column, name_column) in [
        (USER, &USERS, "systemuserid", "domainname"),
        (SERVICE_USER, &USERS, "applicationid", "fullname"),
        (TEAM, &TEAM_ROWS, "teamid", "name"),
    ] {
        principals.extend(principals_among(&client.api, directory, name_column, names(query, kind).collect()).await?);
        let found: BTreeSet<Target> =
            principals.iter().filter(|it| !it.is_deleted()).map(PrincipalRow::target).collect();
        let rest = ids(query, kind).filter(|id| !found.contains(&Target::new(kind, *id))).collect();
        principals.extend(principals_among(&client.api, directory, id_column, rest).await?);
    }
    record_principals(client, &principals, &roles_of(&client.api, &principals).await?, observed);
    Ok(())
}

/// One user, and the teams through which it may hold roles.
pub async fn read_with_teams(client: &Client, user: &str, observed: &mut Observed) -> Result<()> {
    let mut principals = principals_among(&client.api, &USERS, "systemuserid", [user].into()).await?;
    let teams = principals.iter().flat_map(|user| user.teams.iter().flatten()).map(|team| team.teamid.as_str());
    let teams = principals_among(&client.api, &TEAM_ROWS, "teamid", teams.collect()).await?;
    principals.extend(teams);
    record_principals(client, &principals, &roles_of(&client.api, &principals).await?, observed);
    Ok(())
}

async fn roles_of(api: &Api, principals: &[PrincipalRow]) -> Result<Vec<RoleRow>> {
    let held = principals.iter().flat_map(PrincipalRow::root_roles).map(Id::as_str).collect();
    api.rows_among(&root_roles(), "roleid", held).await
}

pub fn record_principals(client: &Client, principals: &[PrincipalRow], roles: &[RoleRow], observed: &mut Observed) {
    let roles: BTreeMap<&Id, Vec<String>> = roles
        .iter()
        .map(|role| (&role.roleid, model::role_values(&roles::role_key(&client.own_names, role), &role.name)))
        .collect();
    // A role that the list of roles lacks is held all the same.
    let values = |copy: &RoleCopy| roles.get(&copy.root).cloned().unwrap_or_else(|| vec![copy.root.to_string()]);
    for it in principals {
        let (own, others): (Vec<&RoleCopy>, Vec<&RoleCopy>) = it.roles.iter().partition(|copy| copy.unit == it.unit);
        let in_unit = |copy: &RoleCopy| Some(model::role_in_unit(values(copy).first()?, copy.unit.as_str()));
        let is_disabled = it.isdisabled == Some(true);
        let needs_licence =
            it.applicationid.is_none() && it.accessmode.is_some_and(|mode| LICENSED_MODES.contains(&mode));
        let mut object = Object::named(it.name())
            .with(IN_UNIT, [it.unit.as_str()])
            .with(ROLES, own.into_iter().flat_map(values))
            .with(ROLES_IN_OTHER_UNITS, others.into_iter().filter_map(in_unit))
            .with(PROFILES, it.profiles.iter().map(|profile| profiles::profile_key(&client.own_names, profile)))
            .with(TEAMS, it.teams.iter().flatten().map(|team| team.teamid.as_str()))
            .with(ACCOUNT, (it.is_ours() && !is_disabled).then_some(ENABLED))
            .flag(IS_OURS, it.is_ours())
            .flag(IS_DISABLED, is_disabled)
            .flag(IS_UNLICENSED, needs_licence && it.islicensed == Some(false))
            .flag(IS_DELETED, it.is_deleted())
            .flag(HAS_LEFT, it.azurestate.is_some_and(|state| state != 0))
            .flag(IS_MICROSOFTS, it.is_microsofts())
            .flag(IS_ACCESS_TEAM, it.teamtype == Some(ACCESS_TEAM))
            .flag(IS_OPERATOR, client.caller.is(&it.id));
        if let Some((group, membership)) = it.entra_group.as_ref().zip(it.membership()) {
            object = object.with(OF_GROUP, [group.as_str()]).with(model::MEMBERSHIP, [format!("{membership:?}")]);
        }
        observed.insert(it.target(), object);
    }
}
