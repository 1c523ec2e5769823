//! Which lists and role assignments have changed lately. A row that was deleted leaves no trace here.

use std::collections::BTreeSet;
use std::time::Duration;

use jiff::Timestamp;

use super::links::{GROUP_ROLES, USER_ROLES};
use super::table::{ID, Select, Tables, UPDATED};
use super::{definitions, playbooks};
use crate::api::WORKFLOW;
use crate::engines::servicenow::model::{DEFINITION, GROUP, USER};
use crate::engines::{EngineError, Result};
use crate::plan::Target;

/// A row is stamped before its transaction commits.
const CLOCK_SLACK: Duration = Duration::from_secs(10);

/// Each table, with the kind of object that one of its rows is about, and the column that has that object's id.
const WATCHED: [(Select<'static>, &str, &str); 4] = [
    (Select::of(playbooks::TABLE, &[UPDATED]), WORKFLOW, ID),
    (Select::of(definitions::TABLE, &[UPDATED]), DEFINITION, ID),
    (USER_ROLES.select.wanting(&[UPDATED]), USER, USER_ROLES.holder),
    (GROUP_ROLES.select.wanting(&[UPDATED]), GROUP, GROUP_ROLES.holder),
];

pub async fn changed_since(tables: &Tables, since: Timestamp) -> Result<BTreeSet<Target>> {
    let since = tables.http.start_of_changes(since, CLOCK_SLACK);
    let mut changed = BTreeSet::new();
    for (select, kind, column) in WATCHED {
        match tables.updated_since(select, since).await {
            // The scans warn of a table that is missing or closed.
            Err(EngineError::Rejected(..)) => {}
            rows => changed.extend(rows?.iter().map(|row| Target::new(kind, row.text(column)))),
        }
    }
    Ok(changed)
}
