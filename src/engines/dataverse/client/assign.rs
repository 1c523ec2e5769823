//! The writes to a principal: its roles, its profiles, and an application user's account.

use std::collections::BTreeSet;

use serde_json::json;

use super::odata::{Api, List, Request};
use super::principals::{PrincipalRow, ROLE_COLUMNS, RoleCopy, USERS, find_principal};
use super::{Client, batch, roles};
use crate::engines::dataverse::model::{self, PROFILE, SERVICE_USER};
use crate::engines::{EngineError, Result};
use crate::plan::Change;

const NON_INTERACTIVE: u8 = 4;

fn association(api: &Api, principal: &PrincipalRow, relation: &str, row: &str) -> Request {
    let reference = json!({"@odata.id": format!("{}{row}", api.base)});
    Request::create(format!("{}/{relation}/$ref", principal.link()), reference)
}

fn dissociation(principal: &PrincipalRow, copy: &RoleCopy) -> Request {
    Request::delete(format!("{}/{}({})/$ref", principal.link(), principal.directory().roles, copy.roleid))
}

/// It gives and takes only the copies that are in the principal's own business unit.
pub async fn set_roles(client: &Client, change: &Change) -> Result<()> {
    let principal = find_principal(&client.api, &change.target).await?.ok_or(EngineError::Stale)?;
    let held = || principal.roles.iter().filter(|copy| copy.unit == principal.unit);
    let keys = change.added().chain(change.removed()).map(String::as_str).filter(|value| !model::is_caption(value));
    let roles = roles::roles_keyed(&client.api, keys.collect()).await?;
    let (added, removed): (Vec<_>, Vec<_>) =
        roles.iter().partition(|it| change.after.contains(&roles::role_key(&client.own_names, it)));
    let taking = held().filter(|copy| removed.iter().any(|role| role.roleid == copy.root));
    batch::write_all(&client.api, taking.map(|copy| dissociation(&principal, copy)).collect()).await?;

    let in_unit = List::of("roles", ROLE_COLUMNS).filter(format!("_businessunitid_value eq {}", principal.unit));
    let roots = added.iter().map(|role| role.roleid.as_str()).collect();
    let copies: Vec<RoleCopy> = client.api.rows_among(&in_unit, "parentrootroleid", roots).await?;
    let relation = principal.directory().roles;
    let giving = copies.iter().filter(|copy| held().all(|held| held.root != copy.root));
    let giving = giving.map(|copy| association(&client.api, &principal, relation, &format!("roles({})", copy.roleid)));
    batch::write_all(&client.api, giving.collect()).await?;
    if copies.len() < change.added().filter(|value| !model::is_caption(value)).count() {
        return Err(EngineError::unavailable("its business unit has no copy of the role yet"));
    }
    Ok(())
}

/// Only an exclusive Role asks for this.
pub async fn take_roles_in_other_units(client: &Client, change: &Change) -> Result<()> {
    let principal = find_principal(&client.api, &change.target).await?.ok_or(EngineError::Stale)?;
    let removed: BTreeSet<(&str, &str)> = change.removed().filter_map(|it| model::parse_role_in_unit(it)).collect();
    let mut taking = Vec::new();
    for role in roles::roles_keyed(&client.api, removed.iter().map(|(key, _)| *key).collect()).await? {
        let key = roles::role_key(&client.own_names, &role);
        let copies = principal.roles.iter().filter(|copy| copy.root == role.roleid && copy.unit != principal.unit);
        let copies = copies.filter(|copy| removed.contains(&(key.as_str(), copy.unit.as_str())));
        taking.extend(copies.map(|copy| dissociation(&principal, copy)));
    }
    batch::write_all(&client.api, taking).await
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
