//! One question about access, answered from the resources and, if it has been read, from the engine.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{AccessReader, Ask, Reading};
use crate::api::{SubjectKind, Verb};
use crate::grants::{Asker, Attributes, Decision, Holdings, ResolvedPolicy, SubjectId, View};
use crate::plan::{Observed, Target};

/// A question, made ready to be put for any number of subjects.
pub enum Question<'a> {
    /// Without a live reading, the target's id is whatever the workflow was called by.
    Workflow {
        verb: Verb,
        target: Target,
        policy: Option<ResolvedPolicy<'a>>,
    },
    Use(String),
    Permission(String, Attributes),
}

/// An engine as it was just read.
pub struct Live<'a> {
    pub access_reader: &'a dyn AccessReader,
    pub observed: &'a Observed,
    pub people: Vec<Asker>,
    /// The positions in `people` of those who also go by another name, such as an email beside a login.
    aliases: BTreeMap<SubjectId, usize>,
}

/// What an answer rests on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Basis {
    /// The resources say so, and the engine agrees if it was asked.
    Declared,
    /// The engine allows it, and the resources do not account for that.
    Unmanaged,
    /// The resources allow it, and the engine does not.
    NotInForce,
    /// The engine does not show enough to tell.
    Unverified,
    /// A policy names them, and no Role gives the rest that it takes. They may hold that outside Git.
    Incomplete,
}

#[derive(Debug, Serialize)]
pub struct Ruling {
    pub allowed: bool,
    pub basis: Basis,
    pub because: Vec<String>,
}

impl Basis {
    /// The label to show beside an answer. `None` for `Declared`, which needs none.
    pub fn mark(self) -> Option<&'static str> {
        match self {
            Self::Declared => None,
            Self::Unmanaged => Some("unmanaged"),
            Self::NotInForce => Some("declared, not in force"),
            Self::Unverified => Some("unverified"),
            Self::Incomplete => Some("named, but needs more"),
        }
    }
}

impl Ruling {
    /// Combines the resources' answer with the engine's. The engine's wins, where it gives one.
    pub(super) fn of(declared: Decision, engine: Option<Decision>) -> Self {
        let (basis, decision) = match engine {
            None => (Basis::Unverified, declared),
            Some(engine) if engine.allowed && declared.allowed => (Basis::Declared, declared),
            Some(engine) if engine.allowed => (Basis::Unmanaged, engine),
            Some(engine) if declared.allowed => (Basis::NotInForce, engine),
            Some(engine) => (Basis::Declared, engine),
        };
        Self { allowed: decision.allowed, basis, because: decision.because }
    }

    /// Whether a list of who has access should show it.
    pub fn is_notable(&self) -> bool {
        self.allowed || self.basis == Basis::NotInForce
    }
}

impl<'a> Live<'a> {
    pub fn new(access_reader: &'a dyn AccessReader, observed: &'a Observed) -> Self {
        let (mut people, _) = access_reader.people(Reading::of(observed)).into_parts();
        people.sort_by(|a, b| a.subject.cmp(&b.subject));
        let aliases = people.iter().enumerate().flat_map(|(i, person)| {
            person.also.iter().filter(|also| is_account(also)).map(move |alias| (alias.clone(), i))
        });
        Self { access_reader, observed, aliases: aliases.collect(), people }
    }

    pub fn person(&self, view: View<'_>, subject: &SubjectId) -> Option<&Asker> {
        let exact = self.people.binary_search_by(|person| person.subject.cmp(subject)).ok();
        let ignores_case = view.catalog.rules().support().ignores_case;
        let by_alias = || {
            let name = if ignores_case { subject.name.to_lowercase() } else { subject.name.clone() };
            self.aliases.get(&SubjectId::new(subject.kind, name)).copied()
        };
        exact.or_else(by_alias).map(|i| &self.people[i]).or_else(|| {
            let same_kind = self.people.iter().filter(|person| person.subject.kind == subject.kind);
            let mut candidates = same_kind.filter(|_| ignores_case);
            candidates.find(|person| person.subject.name.eq_ignore_ascii_case(&subject.name))
        })
    }

    /// The engine's people, and those of `named` whom it does not list. A group whose members are listed is left out.
    pub fn everyone(&self, view: View<'_>, named: Vec<Asker>) -> Vec<Asker> {
        let is_missing = |subject: &SubjectId| match subject.kind {
            SubjectKind::User | SubjectKind::ServiceUser => self.person(view, subject).is_none(),
            _ => !self.people.iter().any(|person| person.also.contains(subject)),
        };
        let missing = named.into_iter().filter(|asker| is_missing(&asker.subject));
        self.people.iter().cloned().chain(missing).collect()
    }

    /// What the engine decides for someone, who is `person` if it lists them.
    pub(super) fn decide(&self, subject: &SubjectId, person: Option<&Asker>, ask: Ask<'_>) -> Option<Decision> {
        if let Some(decision) = self.access_reader.decide_for_anyone(Reading::of(self.observed), ask) {
            return Some(decision);
        }
        match person {
            Some(person) => self.access_reader.decide(Reading::of(self.observed), person, ask).ok(),
            None if subject.kind == SubjectKind::User && !self.people.is_empty() => {
                Some(Decision::no(format!("the engine has no user {}", subject.name)))
            }
            None => None,
        }
    }
}

fn is_account(subject: &SubjectId) -> bool {
    matches!(subject.kind, SubjectKind::User | SubjectKind::ServiceUser)
}

/// The asker with their groups and other names, but without their built-in roles. Resources may rely on a group's
/// members, but a role that was given by hand is no part of what they declare.
pub(super) fn as_declared(asker: &Asker) -> Asker {
    let kept = asker.also.iter().filter(|also| also.kind == SubjectKind::Group || is_account(also));
    Asker { subject: asker.subject.clone(), also: kept.cloned().collect() }
}

impl Question<'_> {
    pub fn put(&self, view: View<'_>, asker: &Asker, live: Option<&Live<'_>>) -> Ruling {
        let Some(live) = live else {
            let Decision { allowed, because } = self.by_resources(view, &view.holdings(asker));
            return Ruling { allowed, basis: Basis::Declared, because };
        };
        let mut person = live.person(view, &asker.subject).cloned();
        if let Some(person) = &mut person {
            let more: Vec<_> = asker.also.iter().filter(|also| !person.also.contains(also)).cloned().collect();
            person.also.extend(more);
        }
        let ask = match self {
            Self::Workflow { verb, target, .. } => Ask::Workflow(*verb, target),
            Self::Use(service_user) => Ask::Use(service_user),
            Self::Permission(permission, with) => Ask::Permission(permission, with),
        };
        let engine = live.decide(&asker.subject, person.as_ref(), ask);
        let known = person.as_ref().unwrap_or(asker);
        let holder = view.holdings(&if engine.is_some() { as_declared(known) } else { known.clone() });
        Ruling::of(self.by_resources(view, &holder), engine)
    }

    /// Whether the policy names `holder` for the verb or as an owner, even if they lack another right that it takes.
    pub fn names(&self, holder: &Holdings<'_>) -> bool {
        let Self::Workflow { verb, policy: Some(policy), .. } = self else { return false };
        policy.granting(holder, *verb).or_else(|| policy.owning(holder)).is_some()
    }

    fn by_resources(&self, view: View<'_>, holder: &Holdings<'_>) -> Decision {
        let rules = view.catalog.rules();
        match self {
            Self::Workflow { verb, target, policy } => rules.may(view, holder, *verb, &target.kind, policy.as_ref()),
            Self::Use(service_user) => rules.may_use(view, holder, service_user),
            Self::Permission(permission, with) => rules.holds(view, holder, permission, with),
        }
    }
}
