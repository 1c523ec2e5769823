//! Finds rows, and records in a reading whether a row that is not there is absent or only hidden.

use std::collections::{BTreeMap, BTreeSet};

use super::table::{ID, Keyed, Listing, Row, Select, Tables};
use crate::engines::Result;
use crate::engines::servicenow::query;
use crate::plan::{Observed, Query, Target};

pub const HIDDEN: &str = "ACLs hide it from the Engine's account";

pub fn ids_of(rows: &[Row]) -> BTreeSet<&str> {
    rows.iter().map(|row| row.text(ID)).collect()
}

pub fn warn_of_hidden(observed: &mut Observed, table: &str) {
    observed.warnings.push(format!("ACLs hide rows of {table} from the Engine's account, and those are not governed"));
}

pub fn note_listing(observed: &mut Observed, kind: &'static str, table: &str, listing: &Listing) {
    if listing.complete { observed.mark_listed(kind) } else { warn_of_hidden(observed, table) }
}

/// The rows that a query asks for, by name and by id. What is absent or hidden is marked as such.
pub async fn look_up(
    tables: &Tables,
    select: Select<'_>,
    kind: &'static str,
    name: &str,
    query: &Query,
    observed: &mut Observed,
) -> Result<Vec<Row>> {
    let names = query.names.iter().filter(|(of, name)| *of == kind && !name.contains('*'));
    let by_name = tables.by(select, name, &names.map(|(_, name)| name.as_str()).collect()).await?;
    for name in by_name.keys() {
        observed.mark_searched(kind, name);
    }
    let mut rows: BTreeMap<String, Row> =
        by_name.into_values().flatten().map(|row| (row.text(ID).to_owned(), row)).collect();
    let ids: BTreeSet<&str> = query.ids(kind).filter(|id| !rows.contains_key(*id)).collect();
    let mut by_id = tables.by(select, ID, &ids).await?;
    for id in ids {
        match by_id.remove(id).map(|mut rows| rows.pop()) {
            Some(Some(row)) => _ = rows.insert(id.to_owned(), row),
            Some(None) => observed.mark_absent(Target::new(kind, id)),
            None => observed.mark_unreadable(Target::new(kind, id), HIDDEN),
        }
    }
    Ok(rows.into_values().collect())
}

#[derive(Clone, Copy)]
pub enum Wanted<'a> {
    All,
    Only(&'a Query),
}

impl Wanted<'_> {
    /// The rows of another table that belong to these workflows.
    pub async fn related(
        self,
        tables: &Tables,
        select: Select<'_>,
        column: &str,
        keys: &BTreeSet<&str>,
    ) -> Result<Keyed> {
        match self {
            Self::All => tables.by_most(select, column, keys).await,
            Self::Only(_) => tables.by(select, column, keys).await,
        }
    }

    /// Workflows of one kind. A glob, or a name that no query can hold, is matched against the whole list.
    pub async fn rows(
        self,
        tables: &Tables,
        select: Select<'_>,
        kind: &'static str,
        name: &str,
        observed: &mut Observed,
    ) -> Result<Vec<Row>> {
        let mut rows = Vec::new();
        if let Self::Only(query) = self {
            rows = look_up(tables, select, kind, name, query, observed).await?;
            let is_plain = |name: &str| !name.contains('*') && query::objection(name).is_none();
            if query.names.iter().all(|(of, name)| *of != kind || is_plain(name)) {
                return Ok(rows);
            }
        }
        let listing = tables.list(select).await?;
        note_listing(observed, kind, select.table, &listing);
        rows.extend(listing.rows);
        Ok(rows)
    }
}
