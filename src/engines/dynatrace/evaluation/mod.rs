//! Whether statements give a permission: for a request, from the manifests, and from an account's bindings.

pub mod bound;
pub mod declared;
mod request;
#[cfg(test)]
mod tests;

pub use request::Request;

use super::language::meaning::{self, NOT_UNDERSTOOD};
use super::reference;
use crate::api::{Rule, RuleCondition};
use crate::plan::Values;

/// What some rules say of one permission. `S` tells where a rule comes from.
#[derive(Debug)]
pub enum Outcome<S> {
    Allowed(S),
    Denied(S),
    /// By a Deny on a Grail table, whose conditions Dynatrace drops.
    DeniedWholeTable(S),
    /// An Allow applies, and so does this Deny if its condition holds, which the request does not decide.
    MaybeDenied(S, RuleCondition),
    /// This Allow applies if its condition holds, which the request does not decide.
    MaybeAllowed(S, RuleCondition),
    /// This Allow's condition fails, and no other Allow applies.
    Unmet(S, RuleCondition),
    Lacking,
}

impl<S> Outcome<S> {
    /// `None` if it depends on something that is not known.
    pub fn is_allowed(&self) -> Option<bool> {
        match self {
            Self::Allowed(_) => Some(true),
            Self::MaybeDenied(..) | Self::MaybeAllowed(..) => None,
            Self::Denied(_) | Self::DeniedWholeTable(_) | Self::Unmet(..) | Self::Lacking => Some(false),
        }
    }
}

/// Weighs the rules that name `permission`. A Deny wins.
pub fn weigh<S>(rules: impl IntoIterator<Item = (Rule, S)>, permission: &str, request: &Request) -> Outcome<S> {
    let (mut best, mut doubt) = (Outcome::Lacking, None);
    for (rule, source) in rules.into_iter().filter(|(rule, _)| rule.permissions.iter().any(|it| it == permission)) {
        let first = |result| rule.conditions.iter().find(|condition| request.meets(condition) == result).cloned();
        // That these conditions are dropped is known only at second hand, so it closes no escalation path.
        let is_whole = reference::reads_grail_table(permission)
            && !request.foresees
            && !rule.conditions.is_empty()
            && !rule.conditions.contains(&meaning::not_understood());
        match (rule.denies(), first(Some(false)), first(None), &best) {
            (true, ..) if is_whole => return Outcome::DeniedWholeTable(source),
            (true, None, None, _) => return Outcome::Denied(source),
            (true, None, Some(open), _) => doubt = doubt.or(Some((source, open))),
            (false, None, None, Outcome::Lacking | Outcome::Unmet(..) | Outcome::MaybeAllowed(..)) => {
                best = Outcome::Allowed(source);
            }
            (false, None, Some(open), Outcome::Lacking | Outcome::Unmet(..)) => {
                best = Outcome::MaybeAllowed(source, open);
            }
            (false, Some(failed), _, Outcome::Lacking) => best = Outcome::Unmet(source, failed),
            _ => {}
        }
    }
    match (best, doubt) {
        (Outcome::Allowed(_), Some((source, open))) => Outcome::MaybeDenied(source, open),
        (best, _) => best,
    }
}

/// Whether a normal form gives `permission` for certain.
pub fn allows(normal: &Values, permission: &str, request: &Request) -> bool {
    let rules = meaning::rules_for(normal, permission).map(|rule| (rule, ()));
    weigh(rules, permission, request).is_allowed() == Some(true)
}

/// A condition, in words that follow a permission.
fn describe(RuleCondition { key, operator, values }: &RuleCondition) -> String {
    if key == NOT_UNDERSTOOD {
        "under a boundary or a condition that flowgrant cannot evaluate".to_owned()
    } else {
        format!("where {key} {operator:?} {}", values.join(", "))
    }
}

const WHOLE_TABLE: &str = "Dynatrace drops the conditions of a Deny on a Grail table";
