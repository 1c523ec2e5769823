//! Reaching an audience: its groups are bound as they are, and its people through a group of ours.

use jiff::Timestamp;

use super::super::model::{
    AMBIGUOUS, FEDERATED, GROUP, GROUPS, KNOWN_AS, MANAGED_FOR, MEMBERS, POLICIES, POLICY, REACHES, SERVICE_USER,
    STATEMENTS, TERMS, USER,
};
use super::super::terms::{Terms, binding_target};
use super::policy_named;
use crate::api::{Ownership, Reason, SubjectKind};
use crate::grants::{Audience, Findings, SubjectId, listing};
use crate::plan::{Claim, Context, Desired, Lookup, Object, Target, Values};

type Grants = Vec<(String, Option<Timestamp>)>;

pub fn target_of(subject: &SubjectId) -> Target {
    let kind = match subject.kind {
        SubjectKind::Group => GROUP,
        SubjectKind::ServiceUser => SERVICE_USER,
        _ => USER,
    };
    Target::new(kind, &subject.name)
}

/// A subject as fields name it. `None`, with a problem, unless the account has exactly one such.
pub fn resolve(cx: Context<'_>, subject: &SubjectId, path: &str, desired: &mut Desired) -> Option<SubjectId> {
    let name = &subject.name;
    let (object, what, help) = match subject.kind {
        SubjectKind::Group => {
            (desired.find(cx, GROUP, name)?.pop().map(|(_, it)| it), "group", "names are case-sensitive")
        }
        kind => {
            let lookup = desired.object(cx, &target_of(subject));
            if matches!(lookup, Lookup::Unknown) {
                return None;
            } else if kind == SubjectKind::User {
                (lookup.found(), "user", "invite them first; flowgrant creates no people")
            } else {
                (lookup.found(), "service user", "a ServiceUserGrant with create: true makes one")
            }
        }
    };
    match object {
        Some(object) if object.is(AMBIGUOUS) => {
            let message = format!("the account has more than one {what} called {name}");
            desired.findings.problem(Reason::Conflict, path, message).help("name it by its email");
        }
        Some(object) => return Some(SubjectId::new(subject.kind, object.scalar(KNOWN_AS).unwrap_or(name))),
        None => {
            desired
                .findings
                .problem(Reason::ReferenceNotFound, path, format!("the account has no {what} {name}"))
                .help(help);
        }
    }
    None
}

/// The part of an audience that the account knows.
#[derive(Default)]
pub struct Holders {
    pub groups: Grants,
    /// Groups that are not there by this name. One that was renamed keeps the bindings that it has.
    missing_groups: Grants,
    pub people: Grants,
    /// A name could mean several identities, so it cannot be told who is to stay.
    pub in_doubt: bool,
}

impl Holders {
    pub fn of(cx: Context<'_>, audience: &Audience, path: &str, desired: &mut Desired) -> Self {
        let mut holders = Self::default();
        for (subject, reach) in audience {
            match (resolve(cx, subject, path, desired), subject.kind) {
                (Some(group), SubjectKind::Group) => holders.groups.push((group.name, reach.expires_at)),
                (None, SubjectKind::Group) => holders.missing_groups.push((subject.name.clone(), reach.expires_at)),
                (Some(person), _) => holders.people.push((person.to_string(), reach.expires_at)),
                (None, _) => holders.in_doubt |= cx.observed.get(&target_of(subject)).found().is_some(),
            }
        }
        holders
    }
}

/// The claims that give some policies to some holders, under one name.
pub struct Bundle<'a> {
    pub name: String,
    pub namespace: &'a str,
    pub holders: &'a Holders,
    pub claims: Vec<Claim>,
    /// Whether its own policy is bound for the whole account.
    pub account_wide: bool,
    /// Its name is taken, or its holders are in doubt.
    pub is_blocked: bool,
}

impl<'a> Bundle<'a> {
    pub fn new(name: String, namespace: &'a str, holders: &'a Holders) -> Self {
        Self { name, namespace, holders, claims: Vec::new(), account_wide: false, is_blocked: holders.in_doubt }
    }

    /// A policy of our own, bound to the holders.
    pub fn policy(&mut self, cx: Context<'_>, statements: Values, desired: &mut Desired) {
        let target = policy_named(&self.name);
        // Writing the statements creates the policy, so the marker is claimed only once it is there.
        if let Some(policy) = self.own(cx, &target, desired) {
            self.claims.push(Claim::on(&target, MANAGED_FOR, Ownership::Whole).value(self.namespace, None));
            let declared = self.holders.groups.iter().chain(&self.holders.missing_groups).map(|(group, _)| group);
            self.warn_of_others(&target, policy.field(REACHES), declared, &mut desired.findings);
        }
        let statements = statements.into_iter().map(|statement| (statement, None));
        self.claims.push(Claim::on(&target, STATEMENTS, Ownership::Whole).values(statements));
        self.bind(cx, &target, &Terms { account_wide: self.account_wide, ..Terms::default() }, desired);
    }

    /// The groups that it binds: the holders' own, and ours for the people among them.
    pub fn bound_groups(&self) -> Grants {
        let own = (!self.holders.people.is_empty()).then(|| (self.name.clone(), None));
        self.holders.groups.iter().cloned().chain(own).collect()
    }

    pub fn bind(&mut self, cx: Context<'_>, policy: &Target, terms: &Terms, desired: &mut Desired) {
        let values = |groups: Grants| -> Grants { groups.into_iter().map(|(it, at)| (terms.value(&it), at)).collect() };
        let (claim, bound) = (Claim::on(policy, terms.field(), Ownership::Shared), values(self.bound_groups()));
        // The policy's field shows a binding of ours as it was declared, so that it is revoked whatever has become of
        // it. A change to its terms shows on an object of its own.
        for (value, _) in bound.iter().filter(|_| terms.field() != GROUPS) {
            let binding = binding_target(&policy.id, value);
            if cx.observed.get(&binding).seen().is_some() {
                desired.reads.targets.insert(binding.clone());
                self.claims.push(Claim::on(&binding, TERMS, Ownership::Setting).value(value, None));
            }
        }
        self.claims.push(claim.clone().values(bound));
        if !self.holders.missing_groups.is_empty() {
            self.claims.push(claim.values(values(self.holders.missing_groups.clone())).blocked());
        }
    }

    /// A group of our own, with exactly the people among the holders. Call it after binding.
    pub fn group(&mut self, cx: Context<'_>, desired: &mut Desired) {
        let target = Target::new(GROUP, &self.name);
        if let Some(group) = self.own(cx, &target, desired) {
            let bound =
                self.claims.iter().filter(|claim| claim.item.kind == POLICY).flat_map(|claim| &claim.item.targets);
            self.warn_of_others(&target, group.field(POLICIES), bound, &mut desired.findings);
        }
        self.claims.push(Claim::on(&target, MANAGED_FOR, Ownership::Whole).value(self.namespace, None));
        self.claims.push(Claim::on(&target, MEMBERS, Ownership::Whole).values(self.holders.people.clone()));
    }

    /// The object, if it exists and is this namespace's. Anyone else's is never taken over.
    fn own<'o>(&mut self, cx: Context<'o>, target: &Target, desired: &mut Desired) -> Option<&'o Object> {
        let object = desired.own_object(cx, target).seen()?;
        let (cause, help) = if object.scalar(MANAGED_FOR) != Some(self.namespace) {
            ("was not made for this namespace and environment", "rename it in Dynatrace, or set another externalName")
        } else if object.is(FEDERATED) {
            ("now gets its members from an identity provider", "make it a local group again, or delete it")
        } else {
            return Some(object);
        };
        desired.findings.problem(Reason::Conflict, "spec", format!("the {target} {cause}")).help(help);
        self.is_blocked = true;
        None
    }

    fn warn_of_others<'d>(
        &self,
        target: &Target,
        bound: Option<&Values>,
        declared: impl Iterator<Item = &'d String>,
        findings: &mut Findings,
    ) {
        let mut others: Values = bound.into_iter().flatten().filter(|name| **name != self.name).cloned().collect();
        declared.for_each(|name| others.remove(name));
        if !others.is_empty() {
            let others = listing(&others, 5);
            findings.warn("spec", format!("the {target} is also bound to {others}, which this spec does not declare"));
        }
    }

    pub fn claim(self, desired: &mut Desired) {
        for claim in self.claims {
            desired.claim(if self.is_blocked { claim.blocked() } else { claim });
        }
    }
}
