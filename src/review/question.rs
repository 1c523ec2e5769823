//! One question about access, answered from the resources and, if it has been read, from the engine.

use serde::Serialize;

use super::{Ask, Known, Live, Unknown};
use crate::api::{SubjectKind, Verb};
use crate::grants::{Asker, Attributes, Decision, Holdings, ResolvedPolicy, SubjectId, View};
use crate::plan::Target;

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
    /// The resources do not allow it, and the engine does not show enough to tell whether it does.
    Unknown,
}

#[derive(Debug, Serialize)]
pub struct Ruling {
    pub allowed: bool,
    pub basis: Basis,
    pub because: Vec<String>,
    /// Why the engine's answer is not known, if it is not.
    #[serde(skip)]
    pub unknown: Option<Unknown>,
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
            Self::Unknown => Some("unknown"),
        }
    }
}

impl Ruling {
    /// Combines the resources' answer with the engine's. The engine's wins, where it gives one.
    pub(super) fn of(declared: Decision, engine: Known<Decision>) -> Self {
        let (basis, decision, unknown) = match engine {
            Err(cause) => (Basis::Unverified, declared, Some(cause)),
            Ok(engine) if engine.allowed && declared.allowed => (Basis::Declared, declared, None),
            Ok(engine) if engine.allowed => (Basis::Unmanaged, engine, None),
            Ok(engine) if declared.allowed => (Basis::NotInForce, engine, None),
            Ok(engine) => (Basis::Declared, engine, None),
        };
        Self { allowed: decision.allowed, basis, because: decision.because, unknown }
    }

    pub fn is_certain_yes(&self) -> bool {
        self.allowed && self.unknown.is_none()
    }

    /// Whether a list of who has access should show it.
    pub fn is_notable(&self) -> bool {
        self.allowed || matches!(self.basis, Basis::NotInForce | Basis::Unknown)
    }

    /// For a list of who has access, which must not pass over an account of which the engine's answer is unknown.
    #[must_use]
    pub fn or_undecided(self) -> Self {
        match &self.unknown {
            Some(cause) if !self.allowed => Self { basis: Basis::Unknown, because: vec![cause.to_string()], ..self },
            _ => self,
        }
    }
}

pub(super) fn is_account(subject: &SubjectId) -> bool {
    matches!(subject.kind, SubjectKind::User | SubjectKind::ServiceUser)
}

/// The asker with their groups and other names, but without their built-in roles. Resources may rely on a group's
/// members, but a role that was given by hand is no part of what they declare.
pub(super) fn as_declared(asker: &Asker) -> Asker {
    let kept = asker.also.iter().filter(|also| also.kind == SubjectKind::Group || is_account(also));
    Asker { subject: asker.subject.clone(), also: kept.cloned().collect() }
}

impl Question<'_> {
    pub fn ask(&self) -> Ask<'_> {
        match self {
            Self::Workflow { verb, target, .. } => Ask::Workflow(*verb, target),
            Self::Use(service_user) => Ask::Use(service_user),
            Self::Permission(permission, with) => Ask::Permission(permission, with),
        }
    }

    pub fn put(&self, view: View<'_>, asker: &Asker, live: Option<&Live<'_>>) -> Ruling {
        let Some(live) = live else {
            let Decision { allowed, because } = self.by_resources(view, &view.holdings(asker));
            return Ruling { allowed, basis: Basis::Declared, because, unknown: None };
        };
        let person = live.account(view, asker);
        let engine = live.decide(&asker.subject, person.as_ref(), self.ask());
        let known = person.as_ref().unwrap_or(asker);
        let holder = view.holdings(&if engine.is_ok() { as_declared(known) } else { known.clone() });
        let policy = if let Self::Workflow { policy, .. } = self { policy.as_ref() } else { None };
        let ruling = live.rule((&holder, policy), self.ask(), self.by_resources(view, &holder), engine);
        live.with_keys(&known.subject, self.ask(), ruling)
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
