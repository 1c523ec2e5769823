//! Users, application users and teams, and what is assigned to them.
//!
//! Each is found by a filter or by its own id. Addressing one by its Entra id, even in a GET, would create it.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::odata::{Api, Id, List, PAGE, Request};
use super::profiles::ProfileRow;
use super::roles::{RoleRow, root_roles};
use super::{Client, batch, ids, names, profiles, roles};
use crate::engines::dataverse::model::{
    self, ACCOUNT, ENABLED, ENTRA_GROUP, IN_UNIT, IS_ACCESS_TEAM, IS_DELETED, IS_DISABLED, IS_OPERATOR, IS_OURS,
    IS_UNLICENSED, PROFILE, PROFILES, ROLES, SERVICE_USER, TEAM, TEAMS, USER,
};
use crate::engines::{EngineError, Result};
use crate::plan::{Change, Object, Observed, Query, Target};

const ROLE_COLUMNS: &str = "roleid,_parentrootroleid_value";
const PROFILE_COLUMNS: &str = "fieldsecurityprofileid,name";
const MEMBERSHIP: &str = "teammembership_association";
const NON_INTERACTIVE: u8 = 4;
/// The access modes that take a licence: read-write and read.
const LICENSED_MODES: [u8; 2] = [0, 2];
const ACCESS_TEAM: u8 = 1;

pub struct Directory {
    /// The table's logical name.
    pub table: &'static str,
    pub set: &'static str,
    roles: &'static str,
    profiles: &'static str,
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
            let columns = "teamid,name,teamtype,azureactivedirectoryobjectid,_businessunitid_value";
            return List::of(self.set, columns).expanding(&assigned);
        }
        let columns = "systemuserid,domainname,fullname,applicationid,isdisabled,islicensed,accessmode,deletedstate,\
            _businessunitid_value";
        List::of(self.set, columns).expanding(&format!("{assigned},{MEMBERSHIP}($select=teamid)"))
    }
}

#[derive(Deserialize)]
struct RoleCopy {
    roleid: Id,
    #[serde(rename = "_parentrootroleid_value")]
    root: Id,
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
    unit: Id,
    #[serde(rename = "fullname", alias = "name")]
    display_name: Option<String>,
    domainname: Option<String>,
    applicationid: Option<Id>,
    isdisabled: Option<bool>,
    islicensed: Option<bool>,
    accessmode: Option<u8>,
    deletedstate: Option<u8>,
    teamtype: Option<u8>,
    #[serde(rename = "azureactivedirectoryobjectid")]
    entra_group: Option<Id>,
    #[serde(rename = "systemuserroles_association", alias = "teamroles_association")]
    roles: Vec<RoleCopy>,
    #[serde(rename = "systemuserroles_association@odata.nextLink", alias = "teamroles_association@odata.nextLink")]
    more_roles: Option<String>,
    #[serde(rename = "systemuserprofiles_association", alias = "teamprofiles_association")]
    profiles: Vec<ProfileRow>,
    #[serde(
        rename = "systemuserprofiles_association@odata.nextLink",
        alias = "teamprofiles_association@odata.nextLink"
    )]
    more_profiles: Option<String>,
    #[serde(rename = "teammembership_association", default)]
    teams: Vec<Membership>,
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
        let name = if self.is_team || self.applicationid.is_some() {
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

    fn is_ours(&self) -> bool {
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
        complete(api, &mut row.teams, row.more_teams.take(), list(MEMBERSHIP, "teamid")).await?;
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

async fn find_principal(api: &Api, target: &Target) -> Result<Option<PrincipalRow>> {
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
    record_entra_groups(&principals, observed);
    for kind in [USER, SERVICE_USER, TEAM, ENTRA_GROUP] {
        observed.mark_listed(kind);
    }
    Ok(principals)
}

pub async fn read_principals(client: &Client, query: &Query, observed: &mut Observed) -> Result<()> {
    let groups = ids(query, ENTRA_GROUP).collect();
    let mut principals = principals_among(&client.api, &TEAM_ROWS, "azureactivedirectoryobjectid", groups).await?;
    record_entra_groups(&principals, observed);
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

async fn roles_of(api: &Api, principals: &[PrincipalRow]) -> Result<Vec<RoleRow>> {
    let held = principals.iter().flat_map(PrincipalRow::root_roles).map(Id::as_str).collect();
    api.rows_among(&root_roles(), "roleid", held).await
}

pub fn record_principals(client: &Client, principals: &[PrincipalRow], roles: &[RoleRow], observed: &mut Observed) {
    let roles: BTreeMap<&Id, Vec<String>> = roles
        .iter()
        .map(|role| (&role.roleid, model::role_values(&roles::role_key(&client.own_names, role), &role.name)))
        .collect();
    for it in principals {
        let is_disabled = it.isdisabled == Some(true);
        let needs_licence =
            it.applicationid.is_none() && it.accessmode.is_some_and(|mode| LICENSED_MODES.contains(&mode));
        let object = Object::named(it.name())
            .with(IN_UNIT, [it.unit.as_str()])
            .with(ROLES, it.root_roles().filter_map(|root| roles.get(root)).flatten())
            .with(PROFILES, it.profiles.iter().map(|profile| profiles::profile_key(&client.own_names, profile)))
            .with(TEAMS, it.teams.iter().map(|team| team.teamid.as_str()))
            .with(ACCOUNT, (it.is_ours() && !is_disabled).then_some(ENABLED))
            .flag(IS_OURS, it.is_ours())
            .flag(IS_DISABLED, is_disabled)
            .flag(IS_UNLICENSED, needs_licence && it.islicensed == Some(false))
            .flag(IS_DELETED, it.is_deleted())
            .flag(IS_ACCESS_TEAM, it.teamtype == Some(ACCESS_TEAM))
            .flag(IS_OPERATOR, client.caller.is(&it.id));
        observed.insert(it.target(), object);
    }
}

fn association(api: &Api, principal: &PrincipalRow, relation: &str, row: &str) -> Request {
    let reference = json!({"@odata.id": format!("{}{row}", api.base)});
    Request::create(format!("{}/{relation}/$ref", principal.link()), reference)
}

pub async fn set_roles(client: &Client, change: &Change) -> Result<()> {
    let principal = find_principal(&client.api, &change.target).await?.ok_or(EngineError::Stale)?;
    let relation = principal.directory().roles;
    let keys = change.added().chain(change.removed()).map(String::as_str).filter(|value| !model::is_caption(value));
    let roles = roles::roles_keyed(&client.api, keys.collect()).await?;
    let (added, removed): (Vec<_>, Vec<_>) =
        roles.iter().partition(|it| change.after.contains(&roles::role_key(&client.own_names, it)));
    let taking = principal.roles.iter().filter(|copy| removed.iter().any(|role| role.roleid == copy.root));
    let taking = taking.map(|copy| Request::delete(format!("{}/{relation}({})/$ref", principal.link(), copy.roleid)));
    batch::write_all(&client.api, taking.collect()).await?;

    // A principal can hold only the copy that is in its own business unit.
    let in_unit = List::of("roles", ROLE_COLUMNS).filter(format!("_businessunitid_value eq {}", principal.unit));
    let roots = added.iter().map(|role| role.roleid.as_str()).collect();
    let copies: Vec<RoleCopy> = client.api.rows_among(&in_unit, "parentrootroleid", roots).await?;
    let giving = copies.iter().filter(|copy| principal.root_roles().all(|held| *held != copy.root));
    let giving = giving.map(|copy| association(&client.api, &principal, relation, &format!("roles({})", copy.roleid)));
    batch::write_all(&client.api, giving.collect()).await?;
    if copies.len() < change.added().filter(|value| !model::is_caption(value)).count() {
        return Err(EngineError::unavailable("its business unit has no copy of the role yet"));
    }
    Ok(())
}

pub async fn set_profiles(api: &Api, change: &Change) -> Result<()> {
    let principal = find_principal(api, &change.target).await?.ok_or(EngineError::Stale)?;
    let (relation, id) = (principal.directory().profiles, |name: &String| model::own_id(PROFILE, name));
    let taking =
        change.removed().map(|it| Request::delete(format!("{}/{relation}({})/$ref", principal.link(), id(it))));
    let giving =
        change.added().map(|it| association(api, &principal, relation, &format!("fieldsecurityprofiles({})", id(it))));
    batch::take_then_give(api, taking.collect(), giving.collect()).await
}

/// Where someone else has made the user meanwhile, the change is stale, and the next plan adopts that one.
pub async fn set_account(api: &Api, change: &Change) -> Result<()> {
    let (application, enables) = (&change.target.id, !change.after.is_empty());
    let request = match find_principal(api, &change.target).await? {
        Some(user) if user.is_ours() => {
            Request::update(user.link(), json!({"isdisabled": !enables, "applicationid": application}))
        }
        None if enables => {
            let user = json!({
                "systemuserid": model::own_id(SERVICE_USER, application), "applicationid": application,
                "accessmode": NON_INTERACTIVE, "isdisabled": false,
                "businessunitid@odata.bind": format!("businessunits({})", roles::root_unit(api).await?),
            });
            Request::create(USERS.set, user)
        }
        _ => return Err(EngineError::Stale),
    };
    api.write(request).await?.then_some(()).ok_or(EngineError::Stale)
}

fn record_entra_groups(principals: &[PrincipalRow], observed: &mut Observed) {
    let mut groups = BTreeMap::<&Id, Vec<&str>>::new();
    for (group, team) in principals.iter().filter(|it| it.is_team).filter_map(|it| Some((it.entra_group.as_ref()?, it)))
    {
        groups.entry(group).or_default().push(team.id.as_str());
    }
    for (group, teams) in groups {
        observed.insert(Target::new(ENTRA_GROUP, group.as_str()), Object::default().with(TEAMS, teams));
    }
}
