//! Conditions as kstatus reads them. A transition time moves only when the truth does.

use std::fmt::Display;

use jiff::Timestamp;

use crate::api::{Condition, StateReason, Truth};
use crate::grants::Problem;

pub const READY: &str = "Ready";
const MAX_MESSAGE_LENGTH: usize = 1000;
const PROBLEMS_SHOWN: usize = 3;

pub struct Conditions<'a> {
    previous: &'a [Condition],
    generation: i64,
    now: Timestamp,
    list: Vec<Condition>,
}

pub fn find<'a>(conditions: &'a [Condition], name: &str) -> Option<&'a Condition> {
    conditions.iter().find(|condition| condition.name == name)
}

/// Kubernetes keeps times to the second.
pub fn whole_seconds(time: Timestamp) -> Timestamp {
    Timestamp::from_second(time.as_second()).unwrap_or(time)
}

pub fn shortened(text: &str) -> String {
    cut(text, MAX_MESSAGE_LENGTH)
}

pub fn cut(text: &str, bytes: usize) -> String {
    match text.floor_char_boundary(bytes) {
        end if end < text.len() => format!("{}...", &text[..end]),
        _ => text.to_owned(),
    }
}

impl<'a> Conditions<'a> {
    pub fn new(previous: &'a [Condition], generation: i64, now: Timestamp) -> Self {
        Self { previous, generation, now: whole_seconds(now), list: Vec::new() }
    }

    pub fn set(&mut self, name: &str, status: Truth, reason: impl Display, message: &str) {
        let unchanged = find(self.previous, name).filter(|previous| previous.status == status);
        self.list.push(Condition {
            name: name.to_owned(),
            status,
            reason: reason.to_string(),
            message: shortened(message),
            last_transition_time: unchanged.map_or(self.now, |previous| previous.last_transition_time),
            observed_generation: self.generation,
        });
    }

    pub fn keep(&mut self, name: &str) {
        self.list.extend(find(self.previous, name).cloned());
    }

    pub fn progressing(&mut self, message: &str) {
        self.set(READY, Truth::Unknown, StateReason::Progressing, message);
        self.set("Reconciling", Truth::True, StateReason::Progressing, message);
    }

    /// `problems` are sorted, most important first.
    pub fn failing(&mut self, first: &Problem, problems: &[Problem], prefix: &str) {
        let mut parts: Vec<String> = problems.iter().take(PROBLEMS_SHOWN).map(ToString::to_string).collect();
        parts
            .extend((problems.len() > PROBLEMS_SHOWN).then(|| format!("and {} more", problems.len() - PROBLEMS_SHOWN)));
        let message = format!("{prefix}{}", parts.join("; "));
        let reason = first.reason;
        self.set(READY, Truth::False, reason, &message);
        self.set(if first.reason.stalls() { "Stalled" } else { "Reconciling" }, Truth::True, reason, &message);
    }

    pub fn into_list(mut self) -> Vec<Condition> {
        self.list.shrink_to_fit();
        self.list
    }
}
