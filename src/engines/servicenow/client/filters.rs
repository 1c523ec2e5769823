//! Reads and writes content filters: a definition of some content, and a rule that opens it to a role.

use std::collections::BTreeSet;

use super::definitions::items;
use super::reading::HIDDEN;
use super::table::{ID, Row, Select, Tables};
use crate::api::Reason;
use crate::engines::servicenow::model::{self, FILTER, INCOMPLETE, OPENS};
use crate::engines::servicenow::query;
use crate::engines::{EngineError, Result};
use crate::plan::{Change, Object, Observed, Target};

pub const DEFINITIONS: Select<'static> =
    Select::of("sys_hub_resource", &["name", "table", "conditions"]).wanting(&["resource_tags"]);
pub const RULES: Select<'static> = Select::of("sys_hub_resource_filter_rule", &["name", "role", "resource", "active"])
    .wanting(&["filter_type", "delegated_development_permission", "sys_scope"]);

/// The name of both records, which marks them as ours.
fn record_name(id: &str) -> String {
    format!("flowgrant:{id}")
}

/// `None` if tags have been added to it, which we never write.
fn content(definition: &Row) -> Option<String> {
    // The form adds this end mark when it is saved.
    let conditions = definition.text("conditions").trim_end_matches("^EQ");
    definition.text("resource_tags").is_empty().then(|| model::content(definition.text("table"), conditions))
}

/// The platform compares `role` with the names of a user's roles, so an id there opens nothing.
fn opens(rule: &Row, definition: &str, role: &str) -> bool {
    rule.is("active")
        && rule.text("resource") == definition
        && rule.text("filter_type") != "blacklist"
        && rule.text("delegated_development_permission").is_empty()
        && items(rule.text("role")).eq([role])
}

pub async fn read(tables: &Tables, ids: &BTreeSet<&str>, observed: &mut Observed) -> Result<()> {
    let keys: Vec<String> = ids.iter().map(|id| record_name(id)).collect();
    let keys = keys.iter().map(String::as_str).collect();
    let (definitions, rules) = (tables.by(DEFINITIONS, "name", &keys).await?, tables.by(RULES, "name", &keys).await?);
    for id in ids {
        let (target, name) = (Target::new(FILTER, *id), record_name(id));
        let content = match (definitions.get(&name).map(Vec::as_slice), rules.get(&name).map(Vec::as_slice)) {
            (None, _) | (_, None) => {
                observed.mark_unreadable(target, HIDDEN);
                continue;
            }
            (Some([]), Some([])) => {
                observed.mark_absent(target);
                continue;
            }
            (Some([definition]), Some([rule])) => {
                content(definition).filter(|_| opens(rule, definition.text(ID), model::role_of_filter(id)))
            }
            _ => None,
        };
        observed.insert(target, Object::named(*id).with(OPENS, [content.as_deref().unwrap_or(INCOMPLETE)]));
    }
    Ok(())
}

/// Leaves the one definition and the one rule that are wanted, or neither. A rule never outlives its definition.
pub async fn set(tables: &Tables, change: &Change) -> Result<()> {
    let (name, role) = (record_name(&change.target.id), model::role_of_filter(&change.target.id));
    let wanted = change.after.first();
    let mut definitions = tables.all_for(DEFINITIONS, "name", &name).await?;
    let mut rules = tables.all_for(RULES, "name", &name).await?;
    let fits = |definition: &mut Row| wanted.is_some() && content(definition).as_ref() == wanted;
    let definition = definitions.extract_if(.., fits).next().map(|row| row.text(ID).to_owned());
    let fits = |rule: &mut Row| definition.as_ref().is_some_and(|id| opens(rule, id, role));
    let has_rule = rules.extract_if(.., fits).next().is_some();
    for (table, rows) in [(RULES.table, rules), (DEFINITIONS.table, definitions)] {
        for row in rows {
            tables.delete(table, row.text(ID)).await?;
        }
    }
    let Some((table, conditions)) = wanted.filter(|_| !has_rule).map(|it| model::parse_content(it)) else {
        return Ok(());
    };
    let definition = if let Some(id) = definition {
        id
    } else {
        check_columns(tables, table, conditions).await?;
        tables.insert(DEFINITIONS.table, &[("name", &name), ("table", table), ("conditions", conditions)]).await?
    };
    let rule = [("name", name.as_str()), ("role", role), ("resource", &definition), ("active", "true")];
    tables.insert(RULES.table, &rule).await.map(drop)
}

/// ServiceNow ignores a condition on a column that does not exist, and would open more than was declared.
async fn check_columns(tables: &Tables, table: &str, conditions: &str) -> Result<()> {
    match &tables.lacking(table, Vec::from_iter(query::columns_of(conditions))).await?[..] {
        [] => Ok(()),
        lacking => Err(EngineError::rejected(
            Reason::InvalidSpec,
            format!("{table} shows no column {}, so that condition would be ignored", lacking.join(", ")),
        )),
    }
}
