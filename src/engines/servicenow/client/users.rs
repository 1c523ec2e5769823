//! Reads users with their roles, and makes and disables service users.

use std::collections::{BTreeMap, BTreeSet};

use super::links::USER_ROLES;
use super::memberships::MEMBERSHIPS;
use super::reading::{HIDDEN, ids_of, look_up, note_listing, warn_of_hidden};
use super::table::{ID, Keyed, Row, Select, Tables};
use super::time_limited::TimeLimited;
use crate::api::Reason;
use crate::engines::servicenow::model::{
    self, ACCOUNT, EVERY_HOLDER, GROUPS, HAS_HIDDEN_GROUPS, INHERITANCE, INHERITED, INTERACTIVE, IS_DISABLED,
    IS_MACHINE, LINGERING, MANAGED_FOR, OPERATOR, ROLES, SERVICE_USER, SYS_ID, USER, WEB_SERVICE_ONLY,
};
use crate::engines::{EngineError, Result, marker};
use crate::plan::{Change, Object, Observed, Query, Target, Values};

const NAME: &str = "user_name";
const MACHINE: &str = "web_service_access_only";
const USERS: Select<'static> = Select::of("sys_user", &[NAME]).wanting(&["active", "locked_out", MACHINE, "source"]);
/// The direct rows, each with the same of its user.
const HOLDERS: Select<'static> = USER_ROLES.select.wanting(&[
    "state",
    "user.user_name",
    "user.active",
    "user.locked_out",
    "user.web_service_access_only",
    "user.source",
]);
const INHERITED_ROWS: Select<'static> = USER_ROLES.select.only("inherited", "true");

/// What is known of some users' rows in other tables.
#[derive(Default)]
struct Rows {
    direct: Keyed,
    inherited: Keyed,
    memberships: Keyed,
}

impl Rows {
    /// `prefix` leads from `row` to the user's columns.
    fn user(&self, id: &str, row: &Row, prefix: &str) -> Object {
        let column = |name: &str| row.get(&format!("{prefix}{name}"));
        let (is_active, is_machine) = (column("active") != Some("false"), column(MACHINE) == Some("true"));
        // Single sign-on can let in an account that has no User ID.
        let name = column(NAME).filter(|name| !name.is_empty());
        let mut user = Object::named(name.map_or_else(|| model::unnamed_user(id), str::to_owned))
            .flag(IS_MACHINE, is_machine)
            .flag(IS_DISABLED, !is_active || column("locked_out") == Some("true"));
        if let Some(namespace) = column("source").and_then(marker::namespace_in) {
            let account = model::account(if is_machine { WEB_SERVICE_ONLY } else { INTERACTIVE }, namespace);
            user = user.with(MANAGED_FOR, [namespace]).with(ACCOUNT, is_active.then_some(account));
        }
        if let Some(roles) = USER_ROLES.roles(&self.direct, id) {
            user = user.with(ROLES, roles).with(LINGERING, Values::new());
        }
        if let Some(roles) = USER_ROLES.roles(&self.inherited, id) {
            user = user.with(INHERITED, roles);
        }
        if let Some(rows) = self.memberships.get(id) {
            user = user.with(GROUPS, rows.iter().map(|row| row.text("group")).filter(|group| !group.is_empty()));
        }
        user
    }
}

/// An account also appears as a service user if it is one, or `asked` for as one.
fn insert(id: &str, user: Object, asked: bool, observed: &mut Observed) {
    if asked || user.is(IS_MACHINE) || user.field(MANAGED_FOR).is_some() {
        let account = user.field(ACCOUNT).cloned().unwrap_or_default();
        observed.insert(Target::new(SERVICE_USER, &user.name), user.clone().with(SYS_ID, [id]).with(ACCOUNT, account));
    }
    observed.insert(Target::new(USER, id), user);
}

/// Those who hold a role directly. An instance may have far more users than that, and far more inherited rows.
pub async fn read_holders(tables: &Tables, observed: &mut Observed) -> Result<()> {
    let listing = tables.list(HOLDERS).await?;
    // A row can outlive its user, whose columns then come back empty.
    let exists = |row: &&Row| !(row.text("user.user_name").is_empty() && row.text("user.active").is_empty());
    let is_shown = |row: &&Row| row.get("user.user_name").is_some();
    if listing.complete && listing.rows.iter().all(|row| is_shown(&row)) {
        observed.mark_searched(USER, EVERY_HOLDER);
    }
    let named = listing.rows.iter().filter(is_shown).filter(exists);
    let holders: BTreeMap<&str, &Row> = named.map(|row| (row.text(USER_ROLES.holder), row)).collect();
    let mut rows = Rows::default();
    if listing.complete {
        for row in &listing.rows {
            rows.direct.entry(row.text(USER_ROLES.holder).to_owned()).or_default().push(row.clone());
        }
    } else {
        // Their roles stay unknown, so the users that resources name are read one batch at a time.
        warn_of_hidden(observed, HOLDERS.table);
    }
    for (id, row) in holders {
        insert(id, rows.user(id, row, "user."), false, observed);
    }
    Ok(())
}

pub async fn read_everyone(tables: &Tables, observed: &mut Observed) -> Result<()> {
    let listing = tables.list(USERS).await?;
    let ids = ids_of(&listing.rows);
    let rows = Rows {
        direct: tables.by_most(USER_ROLES.select, USER_ROLES.holder, &ids).await?,
        inherited: tables.by_most(INHERITED_ROWS, USER_ROLES.holder, &ids).await?,
        memberships: tables.by_most(MEMBERSHIPS, "user", &ids).await?,
    };
    let time_limited = TimeLimited::read(tables, observed).await?;
    note_listing(observed, USER, USERS.table, &listing);
    for row in &listing.rows {
        let id = row.text(ID);
        insert(id, time_limited.add_to(id, rows.user(id, row, "")), false, observed);
    }
    Ok(())
}

pub async fn read(tables: &Tables, query: &Query, observed: &mut Observed) -> Result<()> {
    let (accounts, heirs): (BTreeSet<&str>, BTreeSet<&str>) =
        (query.ids(SERVICE_USER).collect(), query.ids(INHERITANCE).collect());
    let mut query = query.clone();
    query.names.extend(accounts.iter().map(|name| (USER, (*name).to_owned())));
    query.targets.extend(heirs.iter().map(|id| Target::new(USER, *id)));
    let users = look_up(tables, USERS, USER, NAME, &query, observed).await?;
    let mut rows = Rows {
        direct: tables.by(USER_ROLES.select, USER_ROLES.holder, &ids_of(&users)).await?,
        inherited: tables.by(INHERITED_ROWS, USER_ROLES.holder, &heirs).await?,
        memberships: tables.by(MEMBERSHIPS, "user", &ids_of(&users)).await?,
    };
    // Inheritance only informs, so hidden rows must not keep a Role from being Ready.
    for id in heirs {
        rows.inherited.entry(id.to_owned()).or_default();
    }
    for name in &accounts {
        if observed.has_searched(USER, name) {
            observed.mark_absent(Target::new(SERVICE_USER, *name));
        } else {
            observed.mark_unreadable(Target::new(SERVICE_USER, *name), HIDDEN);
        }
    }
    for row in &users {
        let id = row.text(ID);
        let user = rows.user(id, row, "").flag(HAS_HIDDEN_GROUPS, !rows.memberships.contains_key(id));
        insert(id, user, accounts.contains(row.text(NAME)), observed);
    }
    Ok(())
}

/// The account with this name, with all its roles. `None` if it may not see them.
pub async fn operator(tables: &Tables, name: &str) -> Result<Option<(Target, Object)>> {
    let found = tables.by(USERS, NAME, &BTreeSet::from([name])).await?.remove(name).unwrap_or_default();
    let [user] = &found[..] else { return Ok(None) };
    let (id, ids) = (user.text(ID), ids_of(&found));
    let rows = tables.by(Select { only: None, ..USER_ROLES.select }, USER_ROLES.holder, &ids).await?;
    let groups = tables.by(MEMBERSHIPS, "user", &ids).await?.remove(id);
    Ok(USER_ROLES.roles(&rows, id).map(|roles| {
        let mut operator = Object::named(name).with(SYS_ID, [id]).with(ROLES, roles);
        if let Some(groups) = groups {
            operator = operator.with(GROUPS, groups.iter().map(|row| row.text("group")));
        }
        (Target::new(OPERATOR, OPERATOR), operator)
    }))
}

pub async fn id_of(tables: &Tables, name: &str) -> Result<String> {
    Ok(tables.one(USERS, NAME, name).await?.text(ID).to_owned())
}

/// A service user's roles were planned by name, maybe before anyone had that name.
pub async fn set_roles_of_service_user(tables: &Tables, change: &Change) -> Result<()> {
    let user = tables.one(USERS, NAME, &change.target.id).await?;
    if !user.is(MACHINE) && change.added().next().is_some() {
        return Err(EngineError::Stale);
    }
    USER_ROLES.apply(tables, user.text(ID), change).await
}

/// An account is disabled rather than deleted, since the records that it made refer to it. Locking it ends its sessions.
pub async fn set_account(tables: &Tables, change: &Change) -> Result<()> {
    let name = &change.target.id;
    let namespace = change.after.iter().chain(&change.before).find_map(|it| model::namespace_of_account(it));
    let marker = marker::for_namespace(namespace.unwrap_or_default());
    let enabled = [("active", "true"), ("locked_out", "false"), (MACHINE, "true")];
    match (&tables.all_for(USERS, NAME, name).await?[..], change.after.is_empty()) {
        ([], true) => Ok(()),
        ([], false) => {
            let fields = [&enabled[..], &[(NAME, name), ("source", &marker)]].concat();
            tables.insert(USERS.table, &fields).await.map(drop)
        }
        ([user], disable) if user.get("source") == Some(&marker) => {
            let fields: &[_] = if disable { &[("active", "false"), ("locked_out", "true")] } else { &enabled };
            tables.update(USERS.table, user.text(ID), fields).await
        }
        _ => Err(EngineError::rejected(Reason::Conflict, "flowgrant did not make this account")),
    }
}
