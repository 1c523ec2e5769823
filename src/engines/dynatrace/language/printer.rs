use super::{is_attribute, is_permission, is_unquotable};
use crate::api::{Operator, Rule, RuleCondition};

/// A name or value that would not be read back as itself.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} cannot be written in a policy statement")]
pub struct Unprintable(String);

/// One statement on each line.
pub fn print(rules: &[Rule]) -> Result<String, Unprintable> {
    Ok(rules.iter().map(|rule| Ok(statement(rule)? + ";")).collect::<Result<Vec<_>, _>>()?.join("\n"))
}

/// Without its `;`.
pub(super) fn statement(rule: &Rule) -> Result<String, Unprintable> {
    let permissions = rule.permissions.join(", ");
    if rule.permissions.is_empty() || !rule.permissions.iter().all(|permission| is_permission(permission)) {
        return Err(Unprintable(permissions));
    }
    let effect = if rule.denies() { "DENY" } else { "ALLOW" };
    let conditions = rule.conditions.iter().map(condition).collect::<Result<Vec<_>, _>>()?.join(" AND ");
    let keyword = if conditions.is_empty() { "" } else { " WHERE " };
    Ok(format!("{effect} {permissions}{keyword}{conditions}"))
}

pub(super) fn condition(RuleCondition { key, operator, values }: &RuleCondition) -> Result<String, Unprintable> {
    if !is_attribute(key) || values.is_empty() || values.len() > 1 && !operator.takes_list() {
        return Err(Unprintable(key.clone()));
    }
    if let Some(value) = values.iter().find(|value| value.contains(is_unquotable)) {
        return Err(Unprintable(value.clone()));
    }
    let symbol = match operator {
        Operator::Equals => "=",
        Operator::NotEquals => "!=",
        Operator::In => "IN",
        Operator::NotIn => "NOT IN",
        Operator::StartsWith => "startsWith",
        Operator::NotStartsWith => "NOT startsWith",
        Operator::Match => "MATCH",
        Operator::LessThan => "<",
        Operator::GreaterThan => ">",
        Operator::Contains | Operator::NotContains | Operator::EndsWith => return Err(Unprintable(key.clone())),
    };
    let (open, close) = if operator.takes_list() { ("(", ")") } else { ("", "") };
    Ok(format!("{key} {symbol} {open}\"{}\"{close}", values.join("\", \"")))
}
