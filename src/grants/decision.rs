//! Yes-or-no answers that carry their reasons, and the test of a rule's condition.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use super::glob;
use crate::api::{Operator, RuleCondition};

/// The attributes of a request, for conditions to test.
pub type Attributes = BTreeMap<String, String>;

#[derive(Clone, Debug, PartialEq)]
pub struct Decision {
    pub allowed: bool,
    /// The chain that allows it, or what is missing.
    pub because: Vec<String>,
}

impl Decision {
    pub fn yes(because: impl Into<String>) -> Self {
        Self { allowed: true, because: vec![because.into()] }
    }

    pub fn no(because: impl Into<String>) -> Self {
        Self { allowed: false, because: vec![because.into()] }
    }

    /// Yes if every part is. A no keeps only the reasons of the parts that said no.
    pub fn all(parts: impl IntoIterator<Item = Self>) -> Self {
        let (yes, no): (Vec<Self>, Vec<Self>) = parts.into_iter().partition(|part| part.allowed);
        let allowed = no.is_empty();
        Self { allowed, because: if allowed { yes } else { no }.into_iter().flat_map(|part| part.because).collect() }
    }
}

/// Whether an attribute with this value passes a condition.
pub fn is_met(condition: &RuleCondition, value: &str) -> bool {
    let compare = |bound: &str| match (
        value.parse::<f64>(),
        bound.parse::<f64>(),
        value.parse::<jiff::Timestamp>(),
        bound.parse(),
    ) {
        (Ok(value), Ok(bound), ..) => value.partial_cmp(&bound),
        (.., Ok(value), Ok(bound)) => Some(value.cmp(&bound)),
        _ => Some(value.cmp(bound)),
    };
    let any = condition.values.iter().any(|given| match condition.operator {
        Operator::Equals | Operator::NotEquals | Operator::In | Operator::NotIn => value == given,
        Operator::StartsWith | Operator::NotStartsWith => value.starts_with(given),
        Operator::Contains | Operator::NotContains => value.contains(given),
        Operator::EndsWith => value.ends_with(given),
        Operator::Match => glob::matches(given, value),
        Operator::LessThan => compare(given) == Some(Ordering::Less),
        Operator::GreaterThan => compare(given) == Some(Ordering::Greater),
    });
    any != matches!(
        condition.operator,
        Operator::NotEquals | Operator::NotIn | Operator::NotStartsWith | Operator::NotContains
    )
}
