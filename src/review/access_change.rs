//! A change in access, as one sentence.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use crate::api::Verb;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Effect {
    Widens,
    Narrows,
    /// The change affects how far the resources are enforced, not what they give.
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
}

/// What is gained or lost, apart from the things that it is over.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Right {
    Verb(Verb),
    /// The words before the noun, and the noun: `use of`, `service user`.
    Other(&'static str, &'static str),
}

/// The parts of a sentence. Those that differ only in their objects or verbs are told as one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Sentence {
    pub effect: Effect,
    pub subject: String,
    pub right: Right,
    pub action: &'static str,
    pub via: String,
    /// Text to end the sentence with, such as an expiry.
    pub terms: String,
}

#[derive(Default)]
pub(super) struct Sentences(BTreeMap<Sentence, BTreeSet<String>>);

impl Sentences {
    pub fn add(&mut self, sentence: Sentence, objects: impl IntoIterator<Item = String>) {
        self.0.entry(sentence).or_default().extend(objects);
    }

    pub fn into_access_changes(self) -> impl Iterator<Item = AccessChange> {
        let mut merged = BTreeMap::<_, Vec<Verb>>::new();
        for (mut sentence, objects) in self.0.into_iter().filter(|(_, objects)| !objects.is_empty()) {
            let verb = match &mut sentence.right {
                Right::Verb(verb) => Some(std::mem::replace(verb, Verb::View)),
                Right::Other(..) => None,
            };
            merged.entry((sentence, objects)).or_default().extend(verb);
        }
        merged.into_iter().map(|((sentence, objects), verbs)| sentence.tell(verbs, objects.into_iter().collect()))
    }
}

impl Sentence {
    fn tell(self, verbs: Vec<Verb>, objects: Vec<String>) -> AccessChange {
        let Self { effect, subject, right, action, via, terms } = self;
        let listed = format!("{} on", verbs.iter().map(|verb| verb.as_str()).collect::<Vec<_>>().join(", "));
        let (lead, noun) = if let Right::Other(lead, noun) = right { (lead, noun) } else { (&*listed, "workflow") };
        let through = if via.is_empty() { String::new() } else { format!("through {via}") };
        let words = [&subject, action, lead, &count(noun, &objects), &through];
        let summary = words.into_iter().filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ") + &terms;
        AccessChange {
            effect,
            escalation: false,
            subject,
            summary,
            verbs,
            objects,
            via: Some(via).filter(|via| !via.is_empty()),
        }
    }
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
