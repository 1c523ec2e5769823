//! What one subject holds and another does not.

use std::collections::BTreeMap;

use crate::api::{Operator, Rule, RuleCondition, SubjectKind};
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
}

/// All that `holder` has and `other` lacks.
pub(super) fn surplus<'h>(holder: &'h Holdings<'_>, other: &Holdings<'_>) -> Vec<Surplus<'h>> {
    let mut others = BTreeMap::<&str, Vec<&Rule>>::new();
    for (rule, _) in other.rules() {
        for permission in &rule.permissions {
            others.entry(permission).or_default().push(rule);
        }
    }
    let mut found = BTreeMap::<(Power, String), &Reach>::new();
    for (role, reach) in &holder.builtin_roles {
        let is_itself = holder.subject.kind == SubjectKind::BuiltinRole && *role == holder.subject.name;
        if !is_itself && !other.builtin_roles.contains_key(role) {
            found.insert((Power::BuiltinRole, role.clone()), reach);
        }
    }
    for (rule, reach) in holder.rules() {
        let power = if rule.denies() { Power::Deny } else { Power::Permission };
        for permission in &rule.permissions {
            if !others.get(permission.as_str()).into_iter().flatten().any(|other| covers(other, rule)) {
                found.entry((power, qualified(permission, rule))).or_insert(reach);
            }
        }
    }
    found.into_iter().map(|((power, name), reach)| Surplus { power, name, reach }).collect()
}

/// Whether `wider` applies wherever `rule` does.
fn covers(wider: &Rule, rule: &Rule) -> bool {
    wider.denies() == rule.denies()
        && wider.depth >= rule.depth
        && wider.conditions.iter().all(|needed| rule.conditions.iter().any(|given| implies(given, needed)))
}

/// Whether `needed` is sure to hold wherever `given` does.
fn implies(given: &RuleCondition, needed: &RuleCondition) -> bool {
    use Operator::{Equals, In, Match, NotEquals, NotIn};
    let is_within =
        |part: &RuleCondition, whole: &RuleCondition| part.values.iter().all(|it| whole.values.contains(it));
    given.key == needed.key
        && match (given.operator, needed.operator) {
            (Equals | In, Equals | In) | (Match, Match) => is_within(given, needed),
            (NotEquals | NotIn, NotEquals | NotIn) => is_within(needed, given),
            _ => given == needed,
        }
}

fn qualified(permission: &str, rule: &Rule) -> String {
    let describe = |it: &RuleCondition| format!("{} {:?} {}", it.key, it.operator, it.values.join(", "));
    let conditions = rule.conditions.iter().map(describe).collect::<Vec<_>>().join(" and ");
    let depth = rule.depth.map(|depth| format!(" at depth {depth:?}")).unwrap_or_default();
    format!("{permission}{depth}{}{conditions}", if conditions.is_empty() { "" } else { " where " })
}
