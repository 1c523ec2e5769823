//! Reads users with their roles, and makes and disables service users.

use std::collections::{BTreeMap, BTreeSet};

use super::links::USER_ROLES;
use super::reading::{HIDDEN, ids_of, look_up, note_listing, warn_of_hidden};
use super::table::{ID, Keyed, Row, Select, Tables};
use crate::api::Reason;
use crate::engines::servicenow::model::{
    self, ACCOUNT, EVERY_USER, GROUPS, INHERITANCE, INHERITED, INTERACTIVE, IS_DISABLED, IS_MACHINE, LINGERING,
    MANAGED_FOR, OPERATOR, ROLES, SERVICE_USER, SYS_ID, USER, WEB_SERVICE_ONLY,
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
const MEMBERSHIPS: Select<'static> = Select::of("sys_user_grmember", &["user", "group"]);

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
        let mut user = Object::named(column(NAME).unwrap_or_default())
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
            let groups = self.memberships.get(id).into_iter().flatten().map(|row| row.text("group"));
            user = user.with(INHERITED, roles).with(GROUPS, groups);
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
    let named = listing.rows.iter().filter(|row| row.get("user.user_name").is_some_and(|name| !name.is_empty()));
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
    note_listing(observed, USER, USERS.table, &listing);
    observed.mark_searched(USER, EVERY_USER);
    for row in listing.rows.iter().filter(|row| !row.text(NAME).is_empty()) {
        insert(row.text(ID), rows.user(row.text(ID), row, ""), false, observed);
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
        memberships: tables.by(MEMBERSHIPS, "user", &heirs).await?,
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
        insert(row.text(ID), rows.user(row.text(ID), row, ""), accounts.contains(row.text(NAME)), observed);
    }
    Ok(())
}

/// The account with this name, with all its roles. `None` if it may not see them.
pub async fn operator(tables: &Tables, name: &str) -> Result<Option<(Target, Object)>> {
    let found = tables.by(USERS, NAME, &BTreeSet::from([name])).await?.remove(name).unwrap_or_default();
    let [user] = &found[..] else { return Ok(None) };
    let (id, ids) = (user.text(ID), ids_of(&found));
    let rows = tables.by(Select { only: None, ..USER_ROLES.select }, USER_ROLES.holder, &ids).await?;
    let groups = tables.by(MEMBERSHIPS, "user", &ids).await?.remove(id).unwrap_or_default();
    Ok(USER_ROLES.roles(&rows, id).map(|roles| {
        let groups = groups.iter().map(|row| row.text("group"));
        let operator = Object::named(name).with(SYS_ID, [id]).with(ROLES, roles).with(GROUPS, groups);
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
