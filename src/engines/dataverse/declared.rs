//! The facts for a decision, as far as the manifests show them. They say nothing of business units.

use super::builtin::{self, ADMINISTRATOR};
use super::decide::{Held, Holder, Row};
use super::model::Right;
use super::stock::{self, Shipped};
use crate::api::{Depth, Rule, Verb};
use crate::grants::{Decision, Holdings, Reach, ResolvedPolicy, listing};

/// What the manifests give someone, with Microsoft's roles as they are shipped.
pub struct Declared<'a>(pub &'a Holdings<'a>);

fn held(depth: Depth, via: String) -> Held<'static> {
    Held { depth, unit: None, only_for: None, via }
}

impl Declared<'_> {
    pub fn as_administrator(&self) -> Option<&Reach> {
        self.0.builtin_roles.iter().find(|(name, _)| builtin::role_key(name) == ADMINISTRATOR).map(|(_, reach)| reach)
    }

    /// The ways that are the same in every environment: by a rule, or as an administrator.
    pub fn held_for_certain(&self, privilege: &str) -> Vec<Held<'static>> {
        let naming = |rule: &Rule| rule.permissions.iter().any(|name| name.eq_ignore_ascii_case(privilege));
        let by_rules = self.0.rules().filter(|(rule, _)| naming(rule));
        let everything = |reach: &Reach| held(Depth::Organization, format!(" as {ADMINISTRATOR}{}", reach.explain()));
        by_rules
            .filter_map(|(rule, reach)| Some(held(rule.depth?, reach.explain())))
            .chain(self.as_administrator().map(everything))
            .collect()
    }

    /// Adds to a no what it took the built-in roles for. `is_covered` is whether [`stock`] has the privileges in question.
    pub fn qualify(&self, mut decision: Decision, is_covered: bool) -> Decision {
        if decision.allowed || self.as_administrator().is_some() {
            return decision;
        }
        let (known, unknown): (Vec<_>, Vec<_>) =
            self.0.builtin_roles.keys().partition(|role| is_covered && stock::is_known(role));
        if !known.is_empty() {
            decision
                .because
                .push(format!("that counts {} as Microsoft ships it; --live can differ", listing(known, 3)));
        }
        if !unknown.is_empty() {
            let roles = listing(unknown, 3);
            decision.because.push(format!("only the environment can tell what comes with {roles}; ask with --live"));
        }
        decision
    }
}

impl Holder for Declared<'_> {
    fn name(&self) -> &str {
        &self.0.subject.name
    }

    fn held(&self, privilege: &str) -> Vec<Held<'_>> {
        let shipped = self.0.builtin_roles.iter().filter_map(|(role, reach)| {
            let Shipped::At(depth) = stock::shipped(role, privilege) else { return None };
            Some(held(depth, format!(" from {role}, as Microsoft ships it{}", reach.explain())))
        });
        self.held_for_certain(privilege).into_iter().chain(shipped).collect()
    }
}

pub struct DeclaredRow<'a> {
    pub holder: &'a Holdings<'a>,
    pub kind: &'a str,
    pub policy: Option<&'a ResolvedPolicy<'a>>,
}

impl Row for DeclaredRow<'_> {
    fn kind(&self) -> &str {
        self.kind
    }

    fn tie(&self, right: Right, _: Option<&str>) -> Option<String> {
        let policy = self.policy?;
        if let Some((owner, _)) = policy.owning(self.holder) {
            return Some(format!("{} makes {owner} the owner", policy.key));
        }
        let mut verbs = Verb::ALL.into_iter().filter(|verb| Right::shared_by(*verb, self.kind).contains(&right));
        let (subject, reach) = verbs.find_map(|verb| policy.granting(self.holder, verb))?;
        Some(format!("{} shares it with {subject}{}", policy.key, reach.explain()))
    }

    fn is_in(&self, _: &str, _: bool) -> bool {
        false
    }
}
