use serde::Serialize;

use super::{Target, Values};
use crate::api::{DriftItem, Key};
use crate::grants::listing;

/// What one field is to become. The plan, the drift status and the audit log are all made of these.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[expect(clippy::struct_excessive_bools, reason = "each is independent of the others")]
pub struct Change {
    pub target: Target,
    /// The target, for people.
    pub description: String,
    pub field: String,
    pub before: Values,
    pub after: Values,
    /// The resources that call for it.
    pub resources: Vec<Key>,
    pub direction: Direction,
    /// Changes with the same step may run together. A later step waits for the earlier ones.
    #[serde(skip)]
    pub step: (Direction, u8),
    /// It is made in one write with its object's other joint changes, which have the same step.
    #[serde(skip)]
    pub joint: bool,
    /// Nothing new was declared for this field, so it was the engine that moved.
    #[serde(skip)]
    pub restores: bool,
    /// For a change that takes back grants and also gives: the content with only the former done. It is written when
    /// the whole change has to wait.
    #[serde(skip)]
    pub revoked: Option<Values>,
    /// The values that go because their time is over.
    #[serde(skip)]
    pub expired: Values,
    /// The object gives no access by itself, so no other change waits for this one.
    #[serde(skip)]
    pub inert: bool,
    /// For an item of drift: the resource's mode or problems keep it out of the plan's changes.
    #[serde(skip)]
    pub is_withheld: bool,
}

/// What a change does to access, in the order in which changes are made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub enum Direction {
    Narrows,
    #[default]
    Replaces,
    Widens,
}

impl Change {
    /// A change that no resource calls for yet, and that has no place in an order.
    pub fn new(target: Target, field: &str, before: Values, after: Values) -> Self {
        Self {
            target,
            description: String::new(),
            field: field.to_owned(),
            before,
            after,
            resources: Vec::new(),
            direction: Direction::default(),
            step: Default::default(),
            joint: false,
            restores: true,
            revoked: None,
            expired: Values::new(),
            inert: false,
            is_withheld: false,
        }
    }

    /// The part of this change that only takes back grants, if it does that and more.
    pub fn revocation(&self) -> Option<Self> {
        let (after, direction) = (self.revoked.clone()?, Direction::Narrows);
        Some(Self { after, direction, step: (direction, 0), joint: false, revoked: None, ..self.clone() })
    }

    pub fn added(&self) -> impl Iterator<Item = &String> {
        self.after.difference(&self.before)
    }

    pub fn removed(&self) -> impl Iterator<Item = &String> {
        self.before.difference(&self.after)
    }

    /// Whether a field with this content shows the change as made.
    pub fn shows_in(&self, content: &Values) -> bool {
        self.added().all(|value| content.contains(value)) && !self.removed().any(|value| content.contains(value))
    }

    pub fn as_drift(&self) -> DriftItem {
        DriftItem {
            target: self.description.clone(),
            field: self.field.clone(),
            desired: show(self.added().chain(self.after.intersection(&self.before))),
            observed: show(self.removed().chain(self.after.intersection(&self.before))),
        }
    }
}

/// `[a, b]`, cut short for a status or a message.
pub fn show<'a>(values: impl IntoIterator<Item = &'a String>) -> String {
    const MAX_VALUE_LENGTH: usize = 200;
    let short = values.into_iter().map(|value| match value.floor_char_boundary(MAX_VALUE_LENGTH) {
        end if end < value.len() => format!("{}...", &value[..end]),
        _ => value.clone(),
    });
    format!("[{}]", listing(short, 10))
}
