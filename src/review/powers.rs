//! What one subject holds and another does not.

use std::collections::BTreeMap;

use jiff::Timestamp;

use crate::api::{Rule, RuleCondition};
use crate::grants::{Holdings, Reach};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Power {
    BuiltinRole,
    Permission,
    Deny,
}

pub(super) struct Surplus<'h> {
    pub power: Power,
    /// The role or permission, with any conditions and depth spelt out.
    pub name: String,
    pub reach: &'h Reach,
    /// If the other holds it too, but for less long: until when.
    pub other_until: Option<Timestamp>,
}

/// All that `holder` has, and `other` lacks or loses sooner.
pub(super) fn surplus<'h>(holder: &'h Holdings<'_>, other: &Holdings<'_>) -> Vec<Surplus<'h>> {
    let mut others = BTreeMap::<&str, Vec<(&Rule, &Reach)>>::new();
    for (rule, reach) in other.rules() {
        for permission in &rule.permissions {
            others.entry(permission).or_default().push((rule, reach));
        }
    }
    let mut found = BTreeMap::<(Power, String), (&Reach, Option<Timestamp>)>::new();
    let mut note = |power, name: &dyn Fn() -> String, reach: &'h Reach, other_until: Option<Timestamp>| {
        if other_until.is_none_or(|until| until < reach.until()) {
            let known = found.entry((power, name())).or_insert((reach, other_until));
            if known.0.until() < reach.until() {
                known.0 = reach;
            }
        }
    };
    for (role, reach) in holder.builtin_roles.iter().filter(|(role, _)| **role != holder.subject.name) {
        note(Power::BuiltinRole, &|| role.clone(), reach, other.builtin_roles.get(role).map(Reach::until));
    }
    for (rule, reach) in holder.rules() {
        for permission in &rule.permissions {
            let covering = others.get(permission.as_str()).into_iter().flatten().filter(|(it, _)| covers(it, rule));
            let power = if rule.denies() { Power::Deny } else { Power::Permission };
            note(power, &|| qualified(permission, rule), reach, covering.map(|(_, reach)| reach.until()).max());
        }
    }
    found.into_iter().map(|((power, name), (reach, other_until))| Surplus { power, name, reach, other_until }).collect()
}

/// Whether `wider` applies wherever `rule` does.
fn covers(wider: &Rule, rule: &Rule) -> bool {
    wider.denies() == rule.denies()
        && wider.depth >= rule.depth
        && wider.conditions.iter().all(|condition| rule.conditions.contains(condition))
}

fn qualified(permission: &str, rule: &Rule) -> String {
    let describe = |it: &RuleCondition| format!("{} {:?} {}", it.key, it.operator, it.values.join(", "));
    let conditions = rule.conditions.iter().map(describe).collect::<Vec<_>>().join(" and ");
    let depth = rule.depth.map(|depth| format!(" at depth {depth:?}")).unwrap_or_default();
    format!("{permission}{depth}{}{conditions}", if conditions.is_empty() { "" } else { " where " })
}
