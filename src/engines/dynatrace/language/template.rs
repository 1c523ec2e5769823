//! Placeholders in a condition's values: `${bindParam:team}`, which a binding fills, and `${global:userId}`, which
//! Dynatrace fills for each request.

use std::collections::{BTreeMap, BTreeSet};

use crate::api::{Rule, RuleCondition};

pub type Parameters = BTreeMap<String, String>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Placeholder<'a> {
    Parameter(&'a str),
    /// All that is between the braces. It is empty if they are not closed.
    Other(&'a str),
}

pub fn is_template(value: &str) -> bool {
    value.contains("${")
}

/// Each placeholder of a value, with the text that follows it.
fn pieces(value: &str) -> impl Iterator<Item = (Placeholder<'_>, &str)> {
    value.split("${").skip(1).map(|piece| {
        let (inside, rest) = piece.split_once('}').unwrap_or(("", piece));
        (inside.strip_prefix("bindParam:").map_or(Placeholder::Other(inside), Placeholder::Parameter), rest)
    })
}

pub fn placeholders(value: &str) -> impl Iterator<Item = Placeholder<'_>> {
    pieces(value).map(|(placeholder, _)| placeholder)
}

/// The value with each placeholder replaced. `None` if `lookup` lacks one. What is put in is never read again.
pub fn replace<'a>(value: &'a str, lookup: impl Fn(Placeholder<'a>) -> Option<String>) -> Option<String> {
    let head = value.split("${").next().unwrap_or_default().to_owned();
    pieces(value).try_fold(head, |text, (placeholder, rest)| Some(text + &lookup(placeholder)? + rest))
}

/// The placeholder that a value consists of. Only such a one can stand for a list.
pub fn alone(value: &str) -> Option<Placeholder<'_>> {
    let mut pieces = pieces(value);
    let (placeholder, rest) = pieces.next()?;
    (value.starts_with("${") && rest.is_empty() && pieces.next().is_none()).then_some(placeholder)
}

/// The items of a list with commas.
pub fn items(list: &str) -> impl Iterator<Item = &str> {
    list.split(',').map(str::trim)
}

/// The condition with the parameters put in. A value that lacks one stays as it is.
pub fn fill(condition: &RuleCondition, parameters: &Parameters) -> RuleCondition {
    let values = condition.values.iter().flat_map(|value| {
        let filled = replace(value, |placeholder| match placeholder {
            Placeholder::Parameter(name) => parameters.get(name).cloned(),
            Placeholder::Other(inside) => (!inside.is_empty()).then(|| format!("${{{inside}}}")),
        });
        match filled {
            Some(list) if condition.operator.takes_list() && alone(value).is_some() && list.contains(',') => {
                items(&list).map(str::to_owned).collect()
            }
            filled => vec![filled.unwrap_or_else(|| value.clone())],
        }
    });
    RuleCondition { values: values.collect(), ..condition.clone() }
}

pub fn fill_rule(rule: &Rule, parameters: &Parameters) -> Rule {
    Rule { conditions: rule.conditions.iter().map(|condition| fill(condition, parameters)).collect(), ..rule.clone() }
}

/// The names of the parameters that some rules refer to.
pub fn parameters_in<'a>(rules: impl IntoIterator<Item = &'a Rule>) -> BTreeSet<&'a str> {
    let values = rules.into_iter().flat_map(|rule| &rule.conditions).flat_map(|condition| &condition.values);
    let named = values.flat_map(|value| placeholders(value)).filter_map(|placeholder| match placeholder {
        Placeholder::Parameter(name) => Some(name),
        Placeholder::Other(_) => None,
    });
    named.collect()
}
