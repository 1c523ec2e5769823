//! Policy boundaries: conditions that a binding adds to its policy's Allow statements.

use std::collections::{BTreeMap, BTreeSet};

use super::super::reference;
use super::meaning::{self, normal_condition};
use super::parser::parse_boundary;
use super::printer;
use crate::api::{Rule, RuleCondition};

/// A boundary's conditions. `None` if they cannot be read.
pub type Boundary = Option<Vec<RuleCondition>>;

/// No boundary within Dynatrace's limit of ten conditions makes more copies of a statement than this.
const MAX_COPIES: usize = 64;

pub fn of_text(query: &str) -> Boundary {
    Some(parse_boundary(query).ok()?.into_iter().map(|(_, condition)| condition).collect())
}

/// The one text of all the queries that differ only in order, spacing and comments. `None` if it does not parse.
pub fn normal_text(query: &str) -> Option<String> {
    let conditions: BTreeSet<_> = of_text(query)?.iter().map(normal_condition).collect();
    let lines = conditions.iter().map(|condition| Some(printer::condition(condition).ok()? + ";"));
    Some(lines.collect::<Option<Vec<_>>>()?.join("\n"))
}

/// What a rule with one permission amounts to under a binding's boundaries. Each boundary is applied alone and the
/// results add up, so a second one can only widen.
pub fn apply(rule: Rule, boundaries: &[Boundary]) -> Vec<Rule> {
    let Some(permission) = rule.permissions.first().filter(|_| !rule.denies() && !boundaries.is_empty()) else {
        return vec![rule];
    };
    let additions = boundaries.iter().flat_map(|boundary| additions(permission, boundary.as_deref()));
    additions.map(|added| Rule { conditions: [rule.conditions.clone(), added].concat(), ..rule.clone() }).collect()
}

/// Whether a boundary is known to leave an Allow of this permission as it is.
pub fn spares(permission: &str, boundary: &Boundary) -> bool {
    additions(permission, boundary.as_deref()).iter().all(Vec::is_empty)
}

/// The conditions that one boundary adds to each copy of an Allow. Those with one key are alternatives, and those with
/// a key that the permission does not take are skipped.
fn additions(permission: &str, boundary: Option<&[RuleCondition]>) -> Vec<Vec<RuleCondition>> {
    let Some(conditions) = boundary else { return vec![vec![meaning::not_understood()]] };
    let mut by_key = BTreeMap::<&str, Vec<RuleCondition>>::new();
    for condition in conditions {
        let key = condition.key.as_str();
        let is_known = reference::all_keys().contains_key(key);
        match reference::keys_of(permission).filter(|_| is_known).map(|keys| keys.contains_key(key)) {
            Some(false) => {}
            // The permission may not take this key, and then the Allow stands without it.
            None if !reference::is_global(key) => {
                by_key.entry(key).or_insert_with(|| vec![meaning::not_understood()]).push(condition.clone());
            }
            _ => by_key.entry(key).or_default().push(condition.clone()),
        }
    }
    let count = by_key.values().fold(1, |count: usize, alternatives| count.saturating_mul(alternatives.len()));
    if count > MAX_COPIES {
        return vec![vec![meaning::not_understood()]];
    }
    by_key.into_values().fold(vec![Vec::new()], |copies, alternatives| {
        let extended = |copy: Vec<RuleCondition>| {
            alternatives.iter().map(move |condition| copy.iter().chain([condition]).cloned().collect())
        };
        copies.into_iter().flat_map(extended).collect()
    })
}
