//! Reads and writes who is in which group.

use std::collections::BTreeSet;

use super::playbooks::names_of;
use super::reading::HIDDEN;
use super::table::{ID, Row, Select, Tables};
use crate::engines::Result;
use crate::engines::servicenow::model::{self, GROUP, IS_MACHINE, MEMBER, MEMBERSHIP, ROSTER, STATE, USER};
use crate::plan::{Change, Object, Observed, Query, Target};

pub const MEMBERSHIPS: Select<'static> = Select::of("sys_user_grmember", &["user", "group"]);
const NAMED: Select<'static> = MEMBERSHIPS.wanting(&["user.user_name", "user.web_service_access_only", "group.name"]);
/// For more users than fit in one query, listing their groups takes fewer calls.
const FEW_USERS: usize = 50;

pub async fn read(tables: &Tables, query: &Query, observed: &mut Observed) -> Result<()> {
    let pairs: BTreeSet<(&str, &str)> = query.ids(MEMBERSHIP).map(model::parse_membership).collect();
    let mut groups: BTreeSet<&str> = query.ids(ROSTER).collect();
    if pairs.len() > FEW_USERS {
        groups.extend(pairs.iter().map(|(group, _)| group));
    }
    let by_group = tables.by(NAMED, "group", &groups).await?;
    let others = pairs.iter().filter(|(group, _)| !by_group.contains_key(*group));
    let by_user = tables.by(NAMED, "user", &others.map(|(_, user)| *user).collect()).await?;
    let asked = by_user.values().flatten().filter(|row| pairs.contains(&(row.text("group"), row.text("user"))));
    for row in by_group.values().flatten().chain(asked) {
        observed.insert(model::membership(row.text("group"), row.text("user")), member(row));
    }
    for group in groups {
        let is_named = |rows: &Vec<Row>| rows.iter().all(|row| row.get("user.user_name").is_some());
        if by_group.get(group).is_some_and(is_named) {
            observed.insert(Target::new(ROSTER, group), Object::default());
        } else {
            observed.mark_unreadable(Target::new(ROSTER, group), HIDDEN);
        }
    }

    let missing =
        pairs.into_iter().filter(|(group, user)| observed.get(&model::membership(group, user)).seen().is_none());
    let missing: Vec<(&str, &str)> = missing.collect();
    let records = missing.iter().flat_map(|(group, user)| [(GROUP, (*group).to_owned()), (USER, (*user).to_owned())]);
    let names = names_of(tables, records.collect()).await?;
    let name = |kind, id: &str| names.get(&(kind, id.to_owned())).map_or_else(|| id.to_owned(), String::clone);
    for (group, user) in missing {
        if by_group.contains_key(group) || by_user.contains_key(user) {
            observed.insert(model::membership(group, user), place(&name(USER, user), &name(GROUP, group), None));
        } else {
            observed.mark_unreadable(model::membership(group, user), HIDDEN);
        }
    }
    Ok(())
}

fn member(row: &Row) -> Object {
    let name = |column, id| row.get(column).filter(|name| !name.is_empty()).unwrap_or(row.text(id));
    place(name("user.user_name", "user"), name("group.name", "group"), Some(MEMBER))
        .flag(IS_MACHINE, row.is("user.web_service_access_only"))
}

fn place(user: &str, group: &str, state: Option<&str>) -> Object {
    Object::named(format!("{user} in {group}")).with(USER, [user]).with(STATE, state)
}

/// Reads the rows first, and deletes every copy: whether a pair can be stored twice is not documented.
pub async fn set(tables: &Tables, change: &Change) -> Result<()> {
    let (group, user) = model::parse_membership(&change.target.id);
    let mut rows = tables.all_for(MEMBERSHIPS, "user", user).await?;
    rows.retain(|row| row.text("group") == group);
    if change.after.is_empty() {
        for row in &rows {
            tables.delete(MEMBERSHIPS.table, row.text(ID)).await?;
        }
    } else if rows.is_empty() {
        tables.insert(MEMBERSHIPS.table, &[("user", user), ("group", group)]).await?;
    }
    Ok(())
}
