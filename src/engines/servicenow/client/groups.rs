//! Reads groups with their roles.

use super::links::GROUP_ROLES;
use super::reading::{ids_of, look_up, note_listing};
use super::table::{ID, Keyed, Row, Select, Tables};
use crate::engines::Result;
use crate::engines::servicenow::model::{GROUP, GROUPS, IS_DISABLED, LINGERING, ROLES};
use crate::plan::{Object, Observed, Query, Target, Values};

const SELECT: Select<'static> = Select::of("sys_user_group", &["name"]).wanting(&["parent", "active"]);

pub async fn read_all(tables: &Tables, observed: &mut Observed) -> Result<()> {
    let listing = tables.list(SELECT).await?;
    let roles = tables.by_most(GROUP_ROLES.select, GROUP_ROLES.holder, &ids_of(&listing.rows)).await?;
    note_listing(observed, GROUP, SELECT.table, &listing);
    insert(&listing.rows, &roles, observed);
    Ok(())
}

pub async fn read(tables: &Tables, query: &Query, observed: &mut Observed) -> Result<()> {
    let rows = look_up(tables, SELECT, GROUP, "name", query, observed).await?;
    insert(&rows, &tables.by(GROUP_ROLES.select, GROUP_ROLES.holder, &ids_of(&rows)).await?, observed);
    Ok(())
}

fn insert(rows: &[Row], roles: &Keyed, observed: &mut Observed) {
    for row in rows {
        let mut group = Object::named(row.text("name"))
            .with(GROUPS, row.get("parent").filter(|parent| !parent.is_empty()))
            .flag(IS_DISABLED, row.get("active") == Some("false"));
        if let Some(roles) = GROUP_ROLES.roles(roles, row.text(ID)) {
            group = group.with(ROLES, roles).with(LINGERING, Values::new());
        }
        observed.insert(Target::new(GROUP, row.text(ID)), group);
    }
}
