//! Security roles, their privileges, and the business units that they are copied into.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;
use serde_json::{Value, json};

use super::managed_roles::Privileges;
use super::odata::{Api, Id, List, NAMESPACE, Request};
use super::own_names::OwnNames;
use super::{Client, batch, errors, names};
use crate::api::Depth;
use crate::engines::dataverse::builtin;
use crate::engines::dataverse::model::{
    self, ALL_DEPTHS, AS_THEIR_OWN, CREATED_IN, DEPTHS, IMPLICIT_PRIVILEGES, IN_UNIT, INHERITANCE, IS_MANAGED, IS_OURS,
    MAX_NAME_LENGTH, PRIVILEGE, PRIVILEGES, ROLE, ROOT, TEAM_ONLY, UNIT,
};
use crate::engines::http::counting;
use crate::engines::{EngineError, Result};
use crate::plan::{Change, Object, Observed, Query, Target};

/// An administrator's privileges take about a megabyte.
const ROLES_IN_A_BATCH: usize = 20;
/// Starts the name of a role of ours that Dataverse would not delete.
const RETIRED: &str = "(retired) ";
/// In the order of [`ALL_DEPTHS`].
const WIRE_DEPTHS: [&str; 4] = ["Basic", "Local", "Deep", "Global"];

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct RolePrivileges {
    role_privileges: Vec<RolePrivilege>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct RolePrivilege {
    privilege_name: String,
    depth: String,
}

impl RolePrivileges {
    pub fn reaches_every_row(&self, privilege: &str) -> bool {
        let is_it = |held: &&RolePrivilege| held.privilege_name.eq_ignore_ascii_case(privilege);
        self.role_privileges.iter().filter(is_it).any(|held| held.depth() == Some(Depth::Organization))
    }

    fn values(&self) -> Privileges {
        [false, true].map(|implicit| {
            let here = self.role_privileges.iter().filter(|it| builtin::is_implicit(&it.privilege_name) == implicit);
            here.map(RolePrivilege::value).collect()
        })
    }
}

impl RolePrivilege {
    /// `None` for one that no rule can have, such as a record filter.
    fn depth(&self) -> Option<Depth> {
        WIRE_DEPTHS.into_iter().zip(ALL_DEPTHS).find(|(wire, _)| *wire == self.depth).map(|(_, depth)| depth)
    }

    fn value(&self) -> String {
        match self.depth() {
            Some(depth) => model::privilege(&self.privilege_name, depth),
            None if self.depth == "RecordFilter" => format!("{}: RecordFilter", self.privilege_name),
            None => format!("{}: an unknown depth", self.privilege_name),
        }
    }
}

#[derive(Deserialize)]
pub struct RoleRow {
    pub roleid: Id,
    pub name: String,
    ismanaged: bool,
    isinherited: Option<u8>,
    #[serde(rename = "_businessunitid_value")]
    unit: Id,
    #[serde(rename = "_roletemplateid_value")]
    template: Option<Id>,
}

#[derive(Deserialize)]
struct UnitRow {
    businessunitid: Id,
    name: String,
    #[serde(rename = "_parentbusinessunitid_value")]
    parent: Option<Id>,
}

#[expect(clippy::struct_excessive_bools, reason = "the table's columns")]
#[derive(Deserialize)]
struct PrivilegeRow {
    privilegeid: Id,
    name: String,
    canbebasic: bool,
    canbelocal: bool,
    canbedeep: bool,
    canbeglobal: bool,
}

impl PrivilegeRow {
    fn list() -> List {
        List::of("privileges", "privilegeid,name,canbebasic,canbelocal,canbedeep,canbeglobal")
    }

    fn record(self, observed: &mut Observed) {
        let allowed = ALL_DEPTHS.into_iter().zip([self.canbebasic, self.canbelocal, self.canbedeep, self.canbeglobal]);
        let depths = allowed.filter(|(_, allowed)| *allowed).map(|(depth, _)| format!("{depth:?}"));
        observed
            .insert(Target::new(PRIVILEGE, self.name.to_lowercase()), Object::named(self.name).with(DEPTHS, depths));
    }
}

fn units() -> List {
    List::of("businessunits", "businessunitid,name,_parentbusinessunitid_value")
}

pub fn root_roles() -> List {
    List::of("roles", "roleid,name,ismanaged,isinherited,_businessunitid_value,_roletemplateid_value")
        .filter("_parentroleid_value eq null")
}

pub async fn list_units(api: &Api, observed: &mut Observed) -> Result<()> {
    let units: Vec<UnitRow> = api.rows(&units()).await?;
    if units.iter().filter(|unit| unit.parent.is_none()).count() > 1 {
        return Err(EngineError::unavailable("a list of business units came without their parents"));
    }
    for unit in units {
        let object = Object::named(unit.name).with(IN_UNIT, unit.parent.as_ref().map(Id::as_str));
        observed.insert(Target::new(UNIT, unit.businessunitid.as_str()), object);
    }
    observed.mark_listed(UNIT);
    Ok(())
}

pub async fn root_unit(api: &Api) -> Result<Id> {
    let roots = api.rows::<UnitRow>(&units().filter("_parentbusinessunitid_value eq null")).await?;
    let root = roots.into_iter().next().map(|root| root.businessunitid);
    root.ok_or_else(|| EngineError::unavailable("the environment shows no root business unit"))
}

pub async fn list_privileges(api: &Api, observed: &mut Observed) -> Result<()> {
    api.rows::<PrivilegeRow>(&PrivilegeRow::list()).await?.into_iter().for_each(|row| row.record(observed));
    observed.mark_listed(PRIVILEGE);
    Ok(())
}

pub async fn read_privileges(api: &Api, query: &Query, observed: &mut Observed) -> Result<()> {
    let rows: Vec<PrivilegeRow> = api.rows_among(&PrivilegeRow::list(), "name", query.ids(PRIVILEGE).collect()).await?;
    for row in rows {
        row.record(observed);
    }
    Ok(())
}

fn own_role_name(own_names: &OwnNames, role: &RoleRow) -> Option<String> {
    own_names.get(ROLE, role.roleid.as_str(), role.name.strip_prefix(RETIRED).unwrap_or(&role.name))
}

/// The id of a root role's [`Target`].
pub fn role_key(own_names: &OwnNames, role: &RoleRow) -> String {
    let is_it = |known: &&builtin::KnownRole| {
        let id = if known.by_template { role.template.as_ref().filter(|_| role.ismanaged) } else { Some(&role.roleid) };
        id.is_some_and(|id| id.as_str() == known.id)
    };
    let known = || builtin::ROLES.iter().find(is_it).map(|known| known.name.to_owned());
    own_role_name(own_names, role).or_else(known).unwrap_or_else(|| role.roleid.to_string())
}

/// The root roles with these keys.
pub async fn roles_keyed(api: &Api, keys: BTreeSet<&str>) -> Result<Vec<RoleRow>> {
    let (mut own_ids, mut ids, mut templates) = (Vec::new(), BTreeSet::new(), BTreeSet::new());
    for key in keys {
        match builtin::role(key) {
            Some(known) if known.by_template => _ = templates.insert(known.id),
            Some(known) => _ = ids.insert(known.id),
            None if model::is_id(key) => _ = ids.insert(key),
            None => own_ids.push(model::own_id(ROLE, key)),
        }
    }
    ids.extend(own_ids.iter().map(String::as_str));
    let mut rows: Vec<RoleRow> = api.rows_among(&root_roles(), "roleid", ids).await?;
    let by_template: Vec<RoleRow> = api.rows_among(&root_roles(), "roletemplateid", templates).await?;
    rows.extend(by_template.into_iter().filter(|role| role.ismanaged));
    Ok(rows)
}

/// `roles` are all the root roles. Of the many managed ones, only those in `held` have their privileges read, and
/// those only now and then.
pub async fn record_all_roles(
    client: &Client,
    roles: &[RoleRow],
    held: &BTreeSet<&Id>,
    observed: &mut Observed,
) -> Result<()> {
    let (mut known, mut outdated) = (Vec::new(), Vec::new());
    for role in roles.iter().filter(|role| role.ismanaged) {
        match client.managed_roles.recent(&role.roleid) {
            None if held.contains(&role.roleid) => outdated.push(role),
            privileges => known.push((role, privileges)),
        }
    }
    // Counted apart, so that what the Engine's status says of a scan's cost does not change from one to the next.
    known.extend(counting(with_privileges(client, outdated)).await.0?);
    known.extend(with_privileges(client, roles.iter().filter(|role| !role.ismanaged).collect()).await?);
    record_roles(client, known, observed).await?;
    observed.mark_listed(ROLE);
    Ok(())
}

pub async fn read_roles(client: &Client, query: &Query, observed: &mut Observed) -> Result<()> {
    let mut roles = roles_keyed(&client.api, query.ids(ROLE).collect()).await?;
    let named: Vec<RoleRow> = client.api.rows_among(&root_roles(), "name", names(query, ROLE).collect()).await?;
    let known: BTreeSet<Id> = roles.iter().map(|role| role.roleid.clone()).collect();
    roles.extend(named.into_iter().filter(|role| !known.contains(&role.roleid)));
    record_roles(client, with_privileges(client, roles.iter().collect()).await?, observed).await
}

type ReadRole<'r> = (&'r RoleRow, Option<Privileges>);

/// A role that has been deleted meanwhile is left out.
async fn with_privileges<'r>(client: &Client, roles: Vec<&'r RoleRow>) -> Result<Vec<ReadRole<'r>>> {
    let links = roles.iter().map(|role| format!("RetrieveRolePrivilegesRole(RoleId=@r)?@r={}", role.roleid)).collect();
    let answers = batch::get_all::<RolePrivileges>(&client.api, links, ROLES_IN_A_BATCH).await?;
    let read = roles.into_iter().zip(answers).filter_map(|(role, answer)| {
        let privileges = answer?.values();
        if role.ismanaged {
            client.managed_roles.remember(&role.roleid, &privileges);
        }
        Some((role, Some(privileges)))
    });
    Ok(read.collect())
}

async fn record_roles(client: &Client, roles: Vec<ReadRole<'_>>, observed: &mut Observed) -> Result<()> {
    let has_ours = roles.iter().any(|(role, _)| own_role_name(&client.own_names, role).is_some());
    let root = if has_ours { Some(root_unit(&client.api).await?) } else { None };
    for (role, privileges) in roles {
        let (key, is_ours) = (role_key(&client.own_names, role), own_role_name(&client.own_names, role).is_some());
        let unit = if root.as_ref() == Some(&role.unit) { ROOT } else { role.unit.as_str() };
        let mut object = Object::named(if model::is_id(&key) { &role.name } else { &key })
            .with(IN_UNIT, [role.unit.as_str()])
            .with(CREATED_IN, (is_ours && !role.name.starts_with(RETIRED)).then_some(unit))
            .with(INHERITANCE, [if role.isinherited == Some(0) { TEAM_ONLY } else { AS_THEIR_OWN }])
            .flag(IS_OURS, is_ours)
            .flag(IS_MANAGED, role.ismanaged);
        if let Some([named, implicit]) = privileges {
            object = object.with(PRIVILEGES, &named).with(IMPLICIT_PRIVILEGES, &implicit);
        }
        observed.insert(Target::new(ROLE, key), object);
    }
    Ok(())
}

/// Only for a role of ours.
pub async fn let_members_inherit(api: &Api, change: &Change) -> Result<()> {
    let link = format!("roles({})", model::own_id(ROLE, &change.target.id));
    api.write(Request::update(link, json!({"isinherited": 1}))).await.map(drop)
}

pub async fn set_role_exists(api: &Api, change: &Change) -> Result<()> {
    let (name, id) = (&change.target.id, model::own_id(ROLE, &change.target.id));
    let rename = |name: String| api.write(Request::update(format!("roles({id})"), json!({"name": name})));
    let Some(unit) = change.after.first() else {
        // By now it is empty and taken from those we gave it to, so a refusal need not hold up a deletion.
        let deletion = Request::delete(format!("roles({id})"));
        let reply = api.http.write(api.build(&deletion)?).await?;
        if [400, 405, 409].contains(&reply.status.as_u16()) && !errors::is(&reply, deletion.moot) {
            return rename(RETIRED.chars().chain(name.chars()).take(MAX_NAME_LENGTH).collect()).await.map(drop);
        }
        return deletion.outcome(reply).map(drop);
    };
    let unit = if model::is_id(unit) { unit.clone() } else { root_unit(api).await?.to_string() };
    // With `isinherited`, a team's members hold its privileges as their own, as a Role's subjects do.
    let role = json!({
        "roleid": id, "name": name, "isinherited": 1, "businessunitid@odata.bind": format!("businessunits({unit})"),
    });
    if !api.write(Request::create("roles", role)).await? {
        rename(name.clone()).await?;
    }
    Ok(())
}

/// It adds and removes, since replacing the list would also drop privileges that Dataverse put there.
pub async fn set_privileges(api: &Api, change: &Change) -> Result<()> {
    let roles = roles_keyed(api, [change.target.id.as_str()].into()).await?;
    let role = roles.into_iter().find(|role| !role.ismanaged).ok_or(EngineError::Stale)?;
    let action = |name: &str| format!("roles({})/{NAMESPACE}.{name}", role.roleid);
    let (before, after) = (model::depths(&change.before), model::depths(&change.after));
    let changed = change.added().chain(change.removed()).map(|value| model::privilege_name(value));
    let at_another_depth: BTreeSet<&str> = change
        .removed()
        .filter(|it| model::parse_privilege(it).is_none())
        .map(|it| model::privilege_name(it))
        .collect();
    let rows: Vec<PrivilegeRow> = api.rows_among(&PrivilegeRow::list(), "name", changed.collect()).await?;
    let rows: BTreeMap<&str, &Id> = rows.iter().map(|row| (row.name.as_str(), &row.privilegeid)).collect();
    let (mut taking, mut added) = (Vec::new(), Vec::<Value>::new());
    for (name, id) in rows {
        // Adding is not known to lower a depth, so the deeper one goes first.
        if after.get(name) < before.get(name) || at_another_depth.contains(name) {
            let privilege = json!({"@odata.type": format!("{NAMESPACE}.privilege"), "privilegeid": id.as_str()});
            taking.push(Request::post(action("RemovePrivilegeRole"), json!({"Privilege": privilege})).unless_gone());
        }
        added.extend(after.get(name).map(|depth| {
            json!({
                "PrivilegeId": id.as_str(), "PrivilegeName": name, "Depth": WIRE_DEPTHS[*depth as usize],
                "BusinessUnitId": role.unit.as_str(),
            })
        }));
    }
    let giving = (!added.is_empty()).then(|| Request::post(action("AddPrivilegesRole"), json!({"Privileges": added})));
    batch::take_then_give(api, taking, Vec::from_iter(giving)).await
}
