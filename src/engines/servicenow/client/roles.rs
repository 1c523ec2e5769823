//! Reads roles with what they contain, and makes and deletes our own.

use std::collections::{BTreeMap, BTreeSet};

use super::links::CONTAINMENT;
use super::reading::{HIDDEN, ids_of, note_listing};
use super::role_table::ROLES;
use super::table::{ID, Keyed, Row, Tables};
use crate::api::Reason;
use crate::engines::servicenow::model::{
    ASSIGNABLE_BY, CONTAINS, IS_AMBIGUOUS, IS_APPLICATION_ADMIN, IS_ELEVATED, MANAGED_FOR, PROTECTED_BY, ROLE,
};
use crate::engines::{EngineError, Result, marker};
use crate::plan::{Change, Object, Observed, Target};

pub async fn read_all(tables: &Tables, observed: &mut Observed) -> Result<()> {
    let listing = tables.list(ROLES).await?;
    let contained = tables.by_most(CONTAINMENT.select, CONTAINMENT.holder, &ids_of(&listing.rows)).await?;
    note_listing(observed, ROLE, ROLES.table, &listing);
    insert(&listing.rows, &contained, observed);
    Ok(())
}

pub async fn read(tables: &Tables, names: &BTreeSet<&str>, observed: &mut Observed) -> Result<()> {
    let found = tables.by(ROLES, "name", names).await?;
    for name in names {
        match found.get(*name) {
            None => observed.mark_unreadable(Target::new(ROLE, *name), HIDDEN),
            Some(_) => observed.mark_absent(Target::new(ROLE, *name)),
        }
    }
    let rows: Vec<Row> = found.into_values().flatten().collect();
    insert(&rows, &tables.by(CONTAINMENT.select, CONTAINMENT.holder, &ids_of(&rows)).await?, observed);
    Ok(())
}

fn insert(rows: &[Row], contained: &Keyed, observed: &mut Observed) {
    let mut by_name = BTreeMap::<&str, Vec<&Row>>::new();
    for row in rows {
        by_name.entry(row.text("name")).or_default().push(row);
    }
    for (name, rows) in by_name {
        let mut role = Object::named(name)
            .with(MANAGED_FOR, rows.iter().filter_map(|row| made_for(row)))
            .flag(IS_ELEVATED, rows.iter().any(|row| row.is("elevated_privilege")))
            .flag(IS_AMBIGUOUS, rows.len() > 1);
        if let Some(row) = rows.iter().find(|row| row.is("sys_scope.scoped_administration")) {
            role = role
                .with(PROTECTED_BY, [row.text("sys_scope")])
                .with(ASSIGNABLE_BY, row.get("assignable_by.name").filter(|name| !name.is_empty()))
                .flag(IS_APPLICATION_ADMIN, row.is("scoped_admin"));
        }
        let lists: Option<Vec<_>> = rows.iter().map(|row| CONTAINMENT.roles(contained, row.text(ID))).collect();
        if let Some(lists) = lists {
            role = role.with(CONTAINS, lists.into_iter().flatten());
        }
        observed.insert(Target::new(ROLE, name), role);
    }
}

fn made_for(role: &Row) -> Option<&str> {
    marker::namespace_in(role.get("description")?)
}

fn not_ours() -> EngineError {
    EngineError::rejected(Reason::Conflict, "its description does not say that flowgrant made it")
}

pub async fn set_containment(tables: &Tables, change: &Change) -> Result<()> {
    let role = tables.one(ROLES, "name", &change.target.id).await?;
    made_for(&role).ok_or_else(not_ours)?;
    CONTAINMENT.apply(tables, role.text(ID), change).await
}

pub async fn create_or_delete(tables: &Tables, change: &Change) -> Result<()> {
    let name = &change.target.id;
    let existing = tables.all_for(ROLES, "name", name).await?;
    match change.after.first() {
        Some(namespace) if existing.is_empty() => {
            tables.insert(ROLES.table, &[("name", name), ("description", &marker::for_namespace(namespace))]).await?;
        }
        Some(namespace) if existing.iter().all(|role| made_for(role) == Some(namespace)) => {}
        Some(_) => return Err(not_ours()),
        None => {
            for role in existing.iter().filter(|role| made_for(role).is_some_and(|it| change.before.contains(it))) {
                // Whether deleting a role takes these rows along is not documented.
                for row in tables.all_for(CONTAINMENT.select, CONTAINMENT.holder, role.text(ID)).await? {
                    tables.delete(CONTAINMENT.select.table, row.text(ID)).await?;
                }
                tables.delete(ROLES.table, role.text(ID)).await?;
            }
        }
    }
    Ok(())
}
