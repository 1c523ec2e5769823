//! What statements mean, whatever their order, spacing and grouping.
//!
//! The normal form is a set of statements with one permission each, of which none is implied by another.

use std::collections::BTreeMap;

use super::super::reference;
use super::printer::{Unprintable, statement};
use super::template::is_template;
use super::{parse, print};
use crate::api::{Effect, Operator, Rule, RuleCondition};
use crate::plan::{Values, values};

/// Stands for a policy's text when that does not parse. It equals no declared policy.
pub const UNPARSED: &str = "statements that flowgrant cannot parse";
/// The key of a condition that stands for one which flowgrant cannot read or apply. No request decides it.
pub const NOT_UNDERSTOOD: &str = "other:condition";
/// A policy needs a statement, so one that is to give nothing gets this.
const NOTHING: &str = r#"ALLOW automation:workflows:read WHERE global:date-time < "2000-01-01T00:00:00Z""#;

pub fn normal_form<'a>(rules: impl IntoIterator<Item = &'a Rule>) -> Result<Values, Unprintable> {
    let mut by_permission = BTreeMap::<(&str, bool), Vec<Rule>>::new();
    for rule in rules {
        let mut conditions: Vec<_> = rule.conditions.iter().map(normal_condition).collect();
        conditions.sort();
        conditions.dedup();
        for permission in &rule.permissions {
            let single = Rule {
                permissions: vec![permission.clone()],
                effect: rule.denies().then_some(Effect::Deny),
                conditions: conditions.clone(),
                depth: None,
            };
            by_permission.entry((permission, rule.denies())).or_default().push(single);
        }
    }
    let mut normal = Values::new();
    for mut alike in by_permission.into_values() {
        alike.sort();
        let mut kept: Vec<Rule> = Vec::new();
        for rule in alike {
            if !kept.iter().any(|broad| covers(broad, &rule)) {
                kept.retain(|narrow| !covers(&rule, narrow));
                kept.push(rule);
            }
        }
        normal.extend(kept.iter().map(statement).collect::<Result<Vec<_>, _>>()?);
    }
    normal.remove(NOTHING);
    Ok(normal)
}

/// The normal form is also what is written. So a list of one value becomes a plain comparison only where the key is
/// known to take that, and never if the value is a placeholder, which may stand for a list.
pub fn normal_condition(condition: &RuleCondition) -> RuleCondition {
    let values = Vec::from_iter(values(&condition.values));
    let plain = match (condition.operator, &values[..]) {
        (Operator::In, [value]) if !is_template(value) => Some(Operator::Equals),
        (Operator::NotIn, [value]) if !is_template(value) => Some(Operator::NotEquals),
        _ => None,
    };
    let is_taken = |operator: &Operator| match reference::operators_of(&condition.key) {
        Some(operators) => operators.contains(operator),
        None => reference::is_global(&condition.key),
    };
    RuleCondition { key: condition.key.clone(), operator: plain.filter(is_taken).unwrap_or(condition.operator), values }
}

pub fn not_understood() -> RuleCondition {
    RuleCondition { key: NOT_UNDERSTOOD.to_owned(), operator: Operator::Equals, values: vec![String::new()] }
}

/// Whether `broad` applies wherever `narrow` does. It may miss a case, but never sees one that is not there.
fn covers(broad: &Rule, narrow: &Rule) -> bool {
    let within = |few: &[String], many: &[String]| few.iter().all(|value| many.contains(value));
    let implies = |tight: &RuleCondition, loose: &RuleCondition| {
        use Operator::{Equals, In, NotEquals, NotIn};
        tight.key == loose.key
            && match (tight.operator, loose.operator) {
                _ if tight.values.iter().chain(&loose.values).any(|value| is_template(value)) => tight == loose,
                (Equals | In, Equals | In) => within(&tight.values, &loose.values),
                (NotEquals | NotIn, NotEquals | NotIn) => within(&loose.values, &tight.values),
                _ => tight == loose,
            }
    };
    broad.permissions == narrow.permissions
        && broad.denies() == narrow.denies()
        && broad.conditions.iter().all(|loose| narrow.conditions.iter().any(|tight| implies(tight, loose)))
}

/// The normal form of a policy's text.
pub fn of_text(text: &str) -> Values {
    let normal = parse(text).ok().and_then(|statements| normal_form(statements.iter().map(|(_, rule)| rule)).ok());
    normal.unwrap_or_else(|| values([UNPARSED]))
}

/// The rules of a normal form.
pub fn rules<'a>(normal: impl IntoIterator<Item = &'a String>) -> impl Iterator<Item = Rule> {
    normal.into_iter().filter_map(|statement| Some(parse(statement).ok()?.pop()?.1))
}

/// Those that name `permission`.
pub fn rules_for<'a>(normal: &'a Values, permission: &'a str) -> impl Iterator<Item = Rule> {
    rules(normal.iter().filter(move |statement| statement.split(' ').nth(1) == Some(permission)))
}

/// As few statements as the language allows: permissions with the same effect and conditions share one.
pub fn grouped(normal: &Values) -> Vec<Rule> {
    let mut groups = BTreeMap::<_, Vec<String>>::new();
    for rule in rules(normal) {
        groups.entry((rule.effect, rule.conditions)).or_default().extend(rule.permissions);
    }
    groups
        .into_iter()
        .map(|((effect, conditions), permissions)| Rule { permissions, effect, conditions, depth: None })
        .collect()
}

/// The text to store for a normal form.
pub fn text(normal: &Values) -> String {
    print(&grouped(normal)).ok().filter(|text| !text.is_empty()).unwrap_or_else(|| format!("{NOTHING};"))
}

/// Allows only what both allow, and denies all that either denies, but for a rule that could not be written again.
pub fn common_ground(before: &Values, after: &Values) -> Values {
    let (before, after): (Vec<Rule>, Vec<Rule>) = (rules(before).collect(), rules(after).collect());
    let shared = [(&before, &after), (&after, &before)].into_iter().flat_map(|(side, other)| {
        side.iter().filter(move |rule| rule.denies() || other.iter().any(|broad| covers(broad, rule)))
    });
    normal_form(shared.filter(|rule| !rule.conditions.contains(&not_understood()))).unwrap_or_default()
}
