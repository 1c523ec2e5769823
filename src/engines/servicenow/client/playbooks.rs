//! Reads and writes playbooks' runtime permissions.

use std::collections::BTreeSet;

use super::reading::{Wanted, ids_of};
use super::table::{ID, Keyed, Row, Select, Tables};
use super::{role_table, users};
use crate::api::WORKFLOW;
use crate::engines::servicenow::model::{
    ADMIN, DEFAULTS, GROUP, HAS_PUBLIC_ACCESS, IS_ON_DEMAND, NEEDS_ZURICH, OPEN_STAGES, PERMISSION, ROLE, SCOPE, USER,
};
use crate::engines::servicenow::permission::{Document, Names, parse_entry};
use crate::engines::{EngineError, Result};
use crate::plan::{Change, Object, Observed, Target};

pub const TABLE: &str = "sys_pd_process_definition";
const PLAYBOOKS: Select<'static> =
    Select::of(TABLE, &["label"]).wanting(&["permission", "execution_type", "sys_scope", "public_access"]);
const STAGES: Select<'static> = Select::of("sys_pd_lane", &["process_definition", "label", "permission"]);
const GROUPS: Select<'static> = Select::of("sys_user_group", &["name"]);

/// The names of the records that still exist. One that is hidden from us shows by its id, as one that is gone does.
pub async fn names_of(tables: &Tables, references: Vec<(&'static str, String)>) -> Result<Names> {
    let mut names = Names::new();
    for (kind, table, column) in
        [(USER, "sys_user", "user_name"), (GROUP, GROUPS.table, "name"), (ROLE, "sys_user_role", "name")]
    {
        let ids: BTreeSet<&str> = references.iter().filter(|(of, _)| *of == kind).map(|(_, id)| id.as_str()).collect();
        let rows = tables.by(Select::of(table, &[column]), ID, &ids).await?.into_values().flatten();
        names.extend(rows.map(|row| ((kind, row.text(ID).to_owned()), row.text(column).to_owned())));
    }
    Ok(names)
}

fn document(row: &Row) -> Option<Document> {
    row.get("permission").map(Document::parse)
}

pub async fn read(tables: &Tables, wanted: Wanted<'_>, observed: &mut Observed) -> Result<()> {
    let rows = wanted.rows(tables, PLAYBOOKS, WORKFLOW, "label", observed).await?;
    let documents: Vec<Option<Document>> = rows.iter().map(document).collect();
    if !documents.is_empty() && documents.iter().all(Option::is_none) {
        observed.warnings.push(format!("no playbook shows its permission column: {NEEDS_ZURICH}"));
    }
    let names = names_of(tables, documents.iter().flatten().flat_map(Document::references).collect()).await?;
    // Stages are never written, so their table may be closed to us.
    let stages = match wanted.related(tables, STAGES, "process_definition", &ids_of(&rows)).await {
        Err(EngineError::Rejected(..)) => Keyed::new(),
        stages => stages?,
    };
    let has_entries = |stage: &&Row| !Document::parse(stage.text("permission")).entries(&names).contains(DEFAULTS);
    for (row, document) in rows.iter().zip(documents) {
        let mut playbook = Object::named(row.text("label"))
            .flag(HAS_PUBLIC_ACCESS, row.is("public_access"))
            .flag(IS_ON_DEMAND, row.get("execution_type") == Some("on_demand"));
        if let Some(scope) = row.get("sys_scope") {
            playbook = playbook.with(SCOPE, [scope]);
        }
        if let Some(stages) = stages.get(row.text(ID)) {
            playbook = playbook.with(OPEN_STAGES, stages.iter().filter(has_entries).map(|stage| stage.text("label")));
        }
        if let Some(document) = document {
            playbook = playbook.with(PERMISSION, document.entries(&names));
        }
        observed.insert(Target::new(WORKFLOW, row.text(ID)), playbook);
    }
    Ok(())
}

/// Writes that one column. Setting `active` or `status` would not publish the playbook.
pub async fn set_permission(tables: &Tables, change: &Change) -> Result<()> {
    let document = document(&tables.one(PLAYBOOKS, ID, &change.target.id).await?).ok_or(EngineError::Stale)?;
    let names = names_of(tables, document.references().collect()).await?;
    if document.entries(&names) != change.before {
        return Err(EngineError::Stale);
    }
    let mut added: Vec<(_, &str, String)> = Vec::new();
    let mut ids = Names::new();
    for (verb, kind, name) in change.added().filter_map(|entry| parse_entry(entry)) {
        let id = match (ids.get(&(kind, name.to_owned())), kind) {
            (Some(id), _) => id.clone(),
            (None, USER) => users::id_of(tables, name).await?,
            (None, GROUP) => tables.one(GROUPS, "name", name).await?.text(ID).to_owned(),
            (None, _) => role_table::id_of(tables, name).await?,
        };
        ids.insert((kind, name.to_owned()), id.clone());
        added.push((verb, kind, id));
    }
    let text = document.rewritten(&names, &change.after, &added, &role_table::id_of(tables, ADMIN).await?);
    tables.update(PLAYBOOKS.table, &change.target.id, &[("permission", &text)]).await
}
