//! Problems and warnings, each tied to the field that caused it.

use std::fmt::{self, Display};

use crate::api::Reason;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Problem {
    pub reason: Reason,
    /// Such as `spec.access[0].name`; empty if no one field is to blame.
    pub path: String,
    pub message: String,
    pub help: Option<String>,
}

impl Problem {
    pub fn new(reason: Reason, path: impl Into<String>, message: impl Into<String>) -> Self {
        Self { reason, path: path.into(), message: message.into(), help: None }
    }

    pub fn help(&mut self, help: impl Into<String>) {
        self.help = Some(help.into()).filter(|help| !help.is_empty());
    }
}

impl Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.path.is_empty() {
            write!(f, "{}: ", self.path)?;
        }
        f.write_str(&self.message)?;
        self.help.iter().try_for_each(|help| write!(f, " ({help})"))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Warning {
    pub path: String,
    pub message: String,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Findings {
    pub problems: Vec<Problem>,
    pub warnings: Vec<Warning>,
}

impl Findings {
    pub fn problem(&mut self, reason: Reason, path: impl Into<String>, message: impl Into<String>) -> &mut Problem {
        self.problems.push_mut(Problem::new(reason, path, message))
    }

    pub fn warn(&mut self, path: impl Into<String>, message: impl Into<String>) {
        self.warnings.push(Warning { path: path.into(), message: message.into() });
    }

    pub fn extend(&mut self, other: Self) {
        self.problems.extend(other.problems);
        self.warnings.extend(other.warnings);
    }

    pub fn has(&self, reason: Reason) -> bool {
        self.problems.iter().any(|problem| problem.reason == reason)
    }

    /// Sorts the most important findings first and drops duplicates, so that the order of discovery does not matter.
    pub fn sort(&mut self) {
        self.problems.sort();
        self.problems.dedup();
        self.warnings.sort();
        self.warnings.dedup();
    }
}

/// A suggestion, if one of `known` is a likely spelling of `word`.
pub fn did_you_mean<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<String> {
    let word = word.to_lowercase();
    let tolerance = (word.len() / 3).clamp(1, 3);
    let distances =
        known.into_iter().map(|candidate| (strsim::osa_distance(&word, &candidate.to_lowercase()), candidate));
    distances.min().filter(|(distance, _)| *distance <= tolerance).map(|(_, best)| format!("did you mean {best}?"))
}

/// Joins up to `most` items and counts the rest: `a, b, c and 4 more`.
pub fn listing<T: Display>(items: impl IntoIterator<Item = T>, most: usize) -> String {
    let mut items = items.into_iter();
    let shown: Vec<String> = items.by_ref().take(most).map(|item| item.to_string()).collect();
    match items.count() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}
