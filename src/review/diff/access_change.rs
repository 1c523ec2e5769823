//! A change in access, as `diff` prints it.

use jiff::Timestamp;
use serde::Serialize;

use crate::api::Verb;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Effect {
    Widens,
    Narrows,
    /// Any other change. It gives nobody more access.
    Enforcement,
}

#[derive(Debug, Serialize)]
pub struct AccessChange {
    pub effect: Effect,
    pub escalation: bool,
    pub subject: String,
    pub summary: String,
    pub verbs: Vec<Verb>,
    /// The workflows, permissions or other things that the summary names or counts.
    pub objects: Vec<String>,
    /// The chain of Roles.
    pub via: Option<String>,
    /// When the two versions differ in this.
    pub periods: Vec<Period>,
}

/// From `from` up to, but not including, `until`. The default is from now on, for good.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Period {
    pub from: Option<Timestamp>,
    pub until: Option<Timestamp>,
}

impl AccessChange {
    /// A change to a whole resource. `what` follows its name.
    pub(super) fn remark(effect: Effect, subject: &dyn std::fmt::Display, what: &str) -> Self {
        Self {
            effect,
            escalation: false,
            subject: subject.to_string(),
            summary: format!("{subject} {what}"),
            verbs: Vec::new(),
            objects: Vec::new(),
            via: None,
            periods: vec![Period::default()],
        }
    }
}
