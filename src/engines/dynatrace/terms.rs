//! A binding with its terms, as the value of a field. Inventories store these values, so their form cannot change.

use serde::{Deserialize, Serialize};

use super::language::template::Parameters;
use super::model::{BINDING, BINDING_FIELDS, BINDINGS, BOUNDED_BINDINGS, GROUPS};
use crate::plan::{Object, Target, Values};

/// All that a binding says beside its policy and its group.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Terms {
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub account_wide: bool,
    /// Their names, in order and each once.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub boundaries: Vec<String>,
    #[serde(skip_serializing_if = "Parameters::is_empty")]
    pub parameters: Parameters,
    /// What someone else has noted on it. No Role can declare such a binding.
    #[serde(skip_serializing_if = "Parameters::is_empty")]
    pub metadata: Parameters,
}

/// The group comes first, so that one group's values are found without decoding the others.
#[derive(Serialize, Deserialize)]
struct Stored<G, T> {
    group: G,
    #[serde(flatten)]
    terms: T,
}

impl Terms {
    /// The field of a policy that holds bindings on these terms.
    pub fn field(&self) -> &'static str {
        match self {
            _ if !self.boundaries.is_empty() => BOUNDED_BINDINGS,
            _ if *self == Self::default() => GROUPS,
            _ => BINDINGS,
        }
    }

    /// A binding to `group`, as [`Self::field`] holds it.
    pub fn value(&self, group: &str) -> String {
        if self.field() == GROUPS { group.to_owned() } else { self.encode(group) }
    }

    /// The reverse of [`Self::value`].
    pub fn of_value(field: &str, value: &str) -> Option<(String, Self)> {
        if field == GROUPS { Some((value.to_owned(), Self::default())) } else { Self::decode(value) }
    }

    pub fn encode(&self, group: &str) -> String {
        serde_json::to_string(&Stored { group, terms: self }).unwrap_or_default()
    }

    pub fn decode(text: &str) -> Option<(String, Self)> {
        serde_json::from_str::<Stored<String, Self>>(text).ok().map(|stored| (stored.group, stored.terms))
    }

    /// The terms of each binding to `group` among some encoded ones.
    pub fn of_group<'a>(encoded: &'a Values, group: &str) -> impl Iterator<Item = Self> + use<'a> {
        let mut prefix = Self::default().encode(group);
        prefix.pop();
        let first = encoded.partition_point(|value| *value < prefix);
        let own = encoded[first..].iter().take_while(move |value| value.starts_with(&prefix));
        own.filter_map(|value| Some(Self::decode(value)?.1))
    }

    /// Words that follow a binding's group, with a space before them. They are empty for a plain binding.
    pub fn describe(&self) -> String {
        let parameters: Vec<String> = self.parameters.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let parts = [
            self.account_wide.then(|| " for the whole account".to_owned()),
            (!self.boundaries.is_empty()).then(|| format!(" within {}", self.boundaries.join(" or "))),
            (!parameters.is_empty()).then(|| format!(" with {}", parameters.join(", "))),
        ];
        parts.into_iter().flatten().collect()
    }
}

/// The group and the terms of each binding in those fields of a policy that are known.
pub fn bindings_of(policy: &Object) -> impl Iterator<Item = (String, Terms)> {
    BINDING_FIELDS.into_iter().flat_map(|field| {
        policy.field(field).into_iter().flatten().filter_map(move |value| Terms::of_value(field, value))
    })
}

/// The binding of ours that was made for `value` in a field of `policy`.
pub fn binding_target(policy: &str, value: &str) -> Target {
    Target::new(BINDING, format!("{value} of {policy}"))
}
