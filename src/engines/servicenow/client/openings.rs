//! Works out to which roles the content filtering rules open each activity definition, whoever made the rules.

use std::collections::{BTreeSet, HashMap};

use super::definitions::{TABLE, items};
use super::filters::{DEFINITIONS, RULES};
use super::table::{ID, Row, Select, Tables};
use crate::api::RuleCondition;
use crate::engines::Result;
use crate::engines::servicenow::model::{IN_DOUBT, OPENED_TO, OPENING};
use crate::engines::servicenow::query;
use crate::grants::is_met;
use crate::plan::{Object, Observed, Target};

/// A rule that is about activity definitions.
struct Filter<'a> {
    rule: &'a Row,
    content: &'a Row,
    /// `None` if they are more than flowgrant would write.
    alternatives: Option<Vec<Vec<RuleCondition>>>,
}

/// If any rule is hidden, no definition gets an opening.
pub async fn read(tables: &Tables, observed: &mut Observed) -> Result<()> {
    let (rules, contents) = (tables.list(RULES).await?, tables.list(DEFINITIONS).await?);
    if !rules.complete || !contents.complete {
        return Ok(());
    }
    let relevant = contents.rows.iter().filter(|content| [TABLE, "sys_metadata"].contains(&content.text("table")));
    let contents: HashMap<&str, &Row> = relevant.map(|content| (content.text(ID), content)).collect();
    let filters = rules.rows.iter().filter(|rule| rule.is("active")).filter_map(|rule| {
        let content = contents.get(rule.text("resource"))?;
        Some(Filter { rule, content, alternatives: query::parse(content.text("conditions")) })
    });
    let filters: Vec<Filter<'_>> = filters.collect();
    let conditions = filters.iter().flat_map(|filter| filter.alternatives.iter().flatten().flatten());
    let columns: BTreeSet<&str> = conditions.map(|it| it.key.as_str()).chain(["sys_scope"]).collect();
    for definition in tables.list(Select::of(TABLE, &[]).wanting(&Vec::from_iter(columns))).await?.rows {
        let roles = |verdict| {
            let alike = filters.iter().filter(|filter| filter.opens(&definition) == verdict);
            alike.flat_map(|filter| items(filter.rule.text("role"))).collect::<Vec<_>>()
        };
        let opening = Object::default().with(OPENED_TO, roles(Some(true))).with(IN_DOUBT, roles(None));
        observed.insert(Target::new(OPENING, definition.text(ID)), opening);
    }
    Ok(())
}

impl Filter<'_> {
    /// `None` if it may apply, or denies.
    fn opens(&self, definition: &Row) -> Option<bool> {
        let mut matches = false;
        for conditions in self.alternatives.as_ref()? {
            let met: Option<Vec<bool>> = conditions.iter().map(|it| meets(it, definition.get(&it.key)?)).collect();
            matches |= !met?.contains(&false);
        }
        let is_plain = self.content.get("resource_tags") == Some("")
            && self.rule.text("filter_type") != "blacklist"
            && self.rule.text("delegated_development_permission").is_empty()
            && ["", "global", definition.text("sys_scope")].contains(&self.rule.text("sys_scope"));
        (!matches || is_plain).then_some(matches)
    }
}

/// `None` if it depends on case, which instances treat differently.
fn meets(condition: &RuleCondition, value: &str) -> Option<bool> {
    let values = condition.values.iter().map(|it| it.to_lowercase()).collect();
    let in_any_case = is_met(&RuleCondition { values, ..condition.clone() }, &value.to_lowercase());
    (in_any_case == is_met(condition, value)).then_some(in_any_case)
}
