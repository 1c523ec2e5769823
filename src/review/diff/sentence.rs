//! Puts differences into words. Those that differ only in their objects or verbs are told as one.

use std::collections::{BTreeMap, BTreeSet};

use super::Side;
use super::access_change::{AccessChange, Effect, Period};
use crate::api::Verb;
use crate::grants::listing;

/// What one version gives and the other does not, apart from the things that it is over.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Right {
    /// An escalation path. Those that only start a workflow sort last.
    Path {
        only_starts: bool,
        steps: String,
    },
    Verb(Verb),
    /// A place on a workflow's list, without the role that this product also asks for.
    Listed(Verb, &'static str),
    /// The words before the noun, and the noun: `use of`, `service user`.
    Other(&'static str, &'static str),
    /// All the words before some workflows, and those after them.
    Phrase(String, String),
}

/// When the versions differ.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct When {
    pub periods: Vec<Period>,
    /// The only period begins where the old version stops giving what the new one goes on giving.
    pub is_extension: bool,
    /// The only period ends because the old version changes then, and not because the new one begins to give the same.
    pub ends_in_old_version: bool,
}

impl Default for When {
    fn default() -> Self {
        Self { periods: vec![Period::default()], is_extension: false, ends_in_old_version: false }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Sentence {
    pub effect: Effect,
    pub subject: String,
    pub right: Right,
    /// The version that has the right.
    pub side: Side,
    pub via: String,
    pub when: When,
}

#[derive(Default)]
pub(super) struct Sentences(pub BTreeMap<Sentence, BTreeSet<String>>);

impl Sentences {
    pub fn add(&mut self, sentence: Sentence, objects: impl IntoIterator<Item = String>) {
        let mut objects = objects.into_iter().peekable();
        if objects.peek().is_some() {
            self.0.entry(sentence).or_default().extend(objects);
        }
    }

    pub fn into_access_changes(self) -> impl Iterator<Item = AccessChange> {
        let mut merged = BTreeMap::<_, Vec<Verb>>::new();
        for (mut sentence, objects) in self.0 {
            let verb = match &mut sentence.right {
                Right::Verb(verb) | Right::Listed(verb, _) => Some(std::mem::replace(verb, Verb::View)),
                _ => None,
            };
            merged.entry((sentence, objects)).or_default().extend(verb);
        }
        merged.into_iter().map(|((sentence, objects), verbs)| sentence.tell(verbs, objects.into_iter().collect()))
    }
}

impl Sentence {
    /// Says that only the version on `side` gives `subject` a right, from now on.
    pub fn new(side: Side, subject: impl Into<String>, right: Right) -> Self {
        let (subject, via, when) = (subject.into(), String::new(), When::default());
        Self { effect: side.effect(), subject, right, side, via, when }
    }

    fn tell(self, verbs: Vec<Verb>, objects: Vec<String>) -> AccessChange {
        AccessChange {
            summary: self.summary(&listing(&verbs, verbs.len()), &objects),
            effect: self.effect,
            escalation: matches!(self.right, Right::Path { .. }),
            subject: self.subject,
            verbs,
            objects,
            via: Some(self.via).filter(|via| !via.is_empty()),
            periods: self.when.periods,
        }
    }

    fn summary(&self, verbs: &str, objects: &[String]) -> String {
        let Self { subject, via, side, .. } = self;
        let through = match objects {
            _ if via.is_empty() => String::new(),
            [only] if only == via => format!(" through Role {via}"),
            _ => format!(" through {via}"),
        };
        let (action, time) = self.action_and_time();
        let workflows = count("workflow", objects);
        match &self.right {
            Right::Path { steps, .. } => {
                let lead = if *side == Side::New { "new" } else { "closed" };
                format!("{lead} escalation path: {subject} can reach {}{time}: {steps}", listing(objects, 3))
            }
            Right::Verb(_) => format!("{subject} {action} {verbs} on {workflows}{through}{time}"),
            Right::Listed(..) if *side == Side::Old => {
                format!("{subject} is no longer listed for {verbs} on {workflows}{through}{time}")
            }
            Right::Listed(_, product) => {
                let listed = if self.when.is_extension { "stays on" } else { "is added to" };
                let them = if workflows.starts_with("workflow ") { "it" } else { "them" };
                format!(
                    "{subject} {listed} the list of {workflows}{through}{time}, but can {verbs} {them} only with a \
                     role in {product} that allows that. No Role in these files gives one"
                )
            }
            Right::Other(lead, noun) => {
                let what = format!("{lead} {}", count(noun, objects));
                format!("{subject} {action} {}{through}{time}", what.trim_start())
            }
            Right::Phrase(before, after) => format!("{subject} {before} {workflows}{through}{time}{after}"),
        }
    }

    fn action_and_time(&self) -> (&'static str, String) {
        let action = if self.side == Side::New { "gains" } else { "loses" };
        match (self.side, &self.when.periods[..]) {
            (Side::New, [Period { from: Some(was), until }]) if self.when.is_extension => {
                let end = until.map_or_else(|| "for good".to_owned(), |until| format!("until {until}"));
                ("keeps", format!(" {end} instead of until {was}"))
            }
            // What is taken away would have ended then in any case.
            (Side::Old, [only]) if self.when.ends_in_old_version => (action, during(Period { until: None, ..*only })),
            (_, [first, second]) => (action, format!("{}, and{}", during(*first), during(*second))),
            (_, [first, between @ .., last]) => {
                let more = between.len() + 1;
                (action, format!("{}, and {more} more times, the last{}", during(*first), during(*last)))
            }
            (_, periods) => (action, periods.iter().copied().map(during).collect()),
        }
    }
}

fn during(Period { from, until }: Period) -> String {
    [from.map(|at| format!(" from {at}")), until.map(|at| format!(" until {at}"))].into_iter().flatten().collect()
}

/// Names one object, or counts several. Patterns are counted apart, since only the engine knows how many workflows
/// match.
fn count(noun: &str, objects: &[String]) -> String {
    let patterns = objects.iter().filter(|object| noun == "workflow" && object.contains('*')).count();
    let plural = |count| if count == 1 { "" } else { "s" };
    match (objects, objects.len() - patterns) {
        ([only], 0) => format!("workflows matching {only:?}"),
        ([only], _) if noun == "workflow" => format!("workflow {only:?}"),
        ([only], _) => format!("{noun} {only}").trim_start().to_owned(),
        (_, 0) => format!("workflows matching {patterns} patterns"),
        (_, named) if patterns == 0 => format!("{named} {noun}s"),
        (_, named) => {
            format!("{named} workflow{} and those matching {patterns} pattern{}", plural(named), plural(patterns))
        }
    }
}
