//! Reads groups with their roles, and makes and deactivates our own.

use std::collections::BTreeSet;

use super::links::{GRANTED_BY, GROUP_ROLES};
use super::reading::{HIDDEN, ids_of, look_up, note_listing};
use super::table::{ID, Keyed, Row, Select, Tables};
use crate::api::Reason;
use crate::engines::servicenow::model::{
    GROUP, GROUPS, INHERITED, IS_DISABLED, LINGERING, MADE_FOR, MANAGED_FOR, OWN_GROUP, ROLES, SOURCE,
};
use crate::engines::{EngineError, Result, marker};
use crate::plan::{Change, Object, Observed, Query, Target, Values};

const SELECT: Select<'static> = Select::of("sys_user_group", &["name"]).wanting(&["parent", "active", "source"]);

pub async fn read_all(tables: &Tables, observed: &mut Observed) -> Result<()> {
    let listing = tables.list(SELECT).await?;
    let roles = tables.by_most(GROUP_ROLES.select, GROUP_ROLES.holder, &ids_of(&listing.rows)).await?;
    note_listing(observed, GROUP, SELECT.table, &listing);
    insert(&listing.rows, &roles, &BTreeSet::new(), observed);
    Ok(())
}

pub async fn read(tables: &Tables, query: &Query, observed: &mut Observed) -> Result<()> {
    let own: BTreeSet<&str> = query.ids(OWN_GROUP).collect();
    let mut query = query.clone();
    query.names.extend(own.iter().map(|name| (GROUP, (*name).to_owned())));
    let rows = look_up(tables, SELECT, GROUP, "name", &query, observed).await?;
    for name in &own {
        if observed.has_searched(GROUP, name) {
            observed.mark_absent(Target::new(OWN_GROUP, *name));
        } else {
            observed.mark_unreadable(Target::new(OWN_GROUP, *name), HIDDEN);
        }
    }
    insert(&rows, &tables.by(GROUP_ROLES.select, GROUP_ROLES.holder, &ids_of(&rows)).await?, &own, observed);
    Ok(())
}

/// A group also appears under its name if we made it, or it was `asked` for in that way.
fn insert(rows: &[Row], roles: &Keyed, asked: &BTreeSet<&str>, observed: &mut Observed) {
    for row in rows {
        let (id, name, is_active) = (row.text(ID), row.text("name"), row.get("active") != Some("false"));
        let made_for = marker::namespace_in(row.text("source"));
        let parent = row.get("parent").map(|parent| Some(parent).filter(|parent| !parent.is_empty()));
        let mut group = Object::named(name).flag(IS_DISABLED, !is_active);
        if let Some(parent) = parent {
            group = group.with(GROUPS, parent);
        }
        if made_for.is_none() && !row.text("source").is_empty() {
            group = group.with(SOURCE, [row.text("source")]);
        }
        // Without that column, a child's own rows cannot be told from the copies of its parent's.
        let is_told = |links: &&Vec<Row>| parent == Some(None) || links.iter().all(|it| it.get(GRANTED_BY).is_some());
        if let Some((links, own)) = roles.get(id).filter(is_told).zip(GROUP_ROLES.roles(roles, id)) {
            let copied = GROUP_ROLES.copied_roles(links);
            group = group.with(ROLES, own).with(INHERITED, copied).with(LINGERING, Values::new());
        }
        observed.insert(Target::new(GROUP, id), group);
        if made_for.is_some() || asked.contains(name) {
            let own = Object::named(name).with(MADE_FOR, made_for).with(MANAGED_FOR, made_for.filter(|_| is_active));
            observed.insert(Target::new(OWN_GROUP, name), own);
        }
    }
}

/// A group is deactivated rather than deleted, since tasks and other records refer to it.
pub async fn create_or_deactivate(tables: &Tables, change: &Change) -> Result<()> {
    let name = &change.target.id;
    let marker = marker::for_namespace(change.after.iter().chain(&change.before).next().map_or("", String::as_str));
    let active = if change.after.is_empty() { "false" } else { "true" };
    match &tables.all_for(SELECT, "name", name).await?[..] {
        [] if change.after.is_empty() => Ok(()),
        [] => tables.insert(SELECT.table, &[("name", name), ("source", &marker), ("active", active)]).await.map(drop),
        [group] if group.get("source") == Some(&marker) => {
            tables.update(SELECT.table, group.text(ID), &[("active", active)]).await
        }
        _ => Err(EngineError::rejected(Reason::Conflict, "flowgrant did not make this group")),
    }
}
