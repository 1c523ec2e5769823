//! Turns a spec in force into effective grants: Roles expanded, expired subjects dropped, each with its chain.

use std::collections::BTreeMap;

use super::confinement::how_to_allow;
use super::graph::keep_longest;
use super::index::{actor_of, default_name, external_name, included_roles};
use super::subject::earlier;
use super::{Audience, Closure, Findings, Holdings, Reach, SubjectId, Tenancy, View, did_you_mean, listing};
use crate::api::{GrantSpec, Key, Kind, PolicySpec, Reason, RoleSpec, Spec, Subject, SubjectKind, Verb};

/// A Role gives its whole closure to the subjects that it names.
///
/// The holders of a Role that includes this one are not in `audience`: that Role gives them the same in its own
/// closure. So the resource that names a subject is the one whose mode and limits apply to the grant.
pub struct ResolvedRole<'a> {
    pub key: &'a Key,
    pub spec: &'a RoleSpec,
    pub tenancy: Tenancy<'a>,
    pub external_name: String,
    pub closure: Closure<'a>,
    pub audience: Audience,
    /// Limits have taken someone out of `audience`. A Deny that reaches them must stay.
    pub has_barred_subjects: bool,
}

impl ResolvedRole<'_> {
    /// Whether its name in the engine is the one that no other Role can have.
    pub fn is_named_by_default(&self) -> bool {
        self.external_name == default_name(self.key)
    }
}

pub struct ResolvedPolicy<'a> {
    pub key: &'a Key,
    pub spec: &'a PolicySpec,
    /// `None` if the policy leaves access alone.
    pub access: Option<BTreeMap<SubjectId, BTreeMap<Verb, Reach>>>,
    /// The owner, or its holders if it is a Role.
    pub owners: Audience,
    /// Limits have taken someone out of `owners`, so the Role as a whole cannot be made the owner.
    pub has_barred_owners: bool,
    /// The identity whose consent the policy needs.
    pub actor: Option<SubjectId>,
}

impl ResolvedPolicy<'_> {
    /// How `access` gives `holder` a verb.
    pub fn granting<'s>(&'s self, holder: &'s Holdings<'_>, verb: Verb) -> Option<(&'s SubjectId, &'s Reach)> {
        let access = self.access.as_ref()?;
        holder.identities.iter().find_map(|identity| Some((identity, access.get(identity)?.get(&verb)?)))
    }

    /// How `holder` is among the owners.
    pub fn owning<'s>(&'s self, holder: &'s Holdings<'_>) -> Option<(&'s SubjectId, &'s Reach)> {
        holder.identities.iter().find_map(|identity| Some((identity, self.owners.get(identity)?)))
    }
}

/// A grant that has neither expired nor lost its service user to another.
pub struct ResolvedGrant<'a> {
    pub key: &'a Key,
    pub spec: &'a GrantSpec,
    pub service_user: SubjectId,
    pub observes: bool,
    /// No one's expiry is later than the grant's own.
    pub granted_to: Audience,
}

/// What an audience is given, which decides the limit that it must be within.
#[derive(Clone, Copy)]
pub enum Terms {
    /// A place on a workflow's list, or in a team.
    Listed,
    /// A role or a rule.
    Empowered,
}

impl<'a> View<'a> {
    /// `None` if no spec is in force, or another Role has the same name in the engine.
    pub fn role(self, key: &Key, findings: &mut Findings) -> Option<ResolvedRole<'a>> {
        let role = self.role_without_audience(key, findings)?;
        let mut audience = self.audience(key, &role.spec.subjects);
        let terms = if self.empowers(&role.closure) { Terms::Empowered } else { Terms::Listed };
        let barred = self.bar(key, &mut audience, terms, "spec.subjects", findings);
        let last_good = self.catalog.get(key).and_then(|entry| entry.saved.last_good.as_ref());
        let cut = matches!(last_good, Some(Spec::Role(last)) if last.subjects.len() > role.spec.subjects.len());
        Some(ResolvedRole { audience, has_barred_subjects: barred || cut, ..role })
    }

    /// Whether holding these Roles means having a role or a rule in the engine.
    pub(super) fn empowers(self, closure: &Closure<'_>) -> bool {
        closure.roles.iter().filter_map(|entry| entry.role()).any(|role| self.catalog.rules.empowers(role))
    }

    /// Takes out of `audience` whoever is beyond the limits of `resource`, and returns whether anyone was.
    ///
    /// Admission has checked the subjects that a spec names. This checks those that a named Role stands for.
    pub fn bar(
        self,
        resource: &Key,
        audience: &mut Audience,
        terms: Terms,
        path: &str,
        findings: &mut Findings,
    ) -> bool {
        let (tenancy, support) = (self.catalog.tenancy(resource), self.catalog.rules.support());
        if tenancy.is_trusted() {
            return false;
        }
        let is_allowed = |subject: &SubjectId| match terms {
            Terms::Listed => tenancy.allows_subject(subject.kind, &subject.name, support),
            Terms::Empowered => tenancy.may_empower(subject.kind, &subject.name, support),
        };
        let barred: Vec<_> = audience.extract_if(.., |subject, _| !is_allowed(subject)).collect();
        let Some((first, _)) = barred.first() else { return false };
        let whom = listing(barred.iter().map(|(subject, reach)| format!("{subject}{}", reach.via.through())), 3);
        let message = format!("namespace {} may not grant anything to {whom}", resource.namespace);
        findings.problem(Reason::Forbidden, path, message).help(how_to_allow(first.kind));
        true
    }

    /// For when only what a Role gives matters.
    pub fn role_without_audience(self, key: &Key, findings: &mut Findings) -> Option<ResolvedRole<'a>> {
        let entry = self.catalog.get(key)?;
        let (key, spec) = (&entry.declared.key, entry.role()?);
        for (i, included) in included_roles(key, spec) {
            self.expect_role(&included, || format!("spec.includes[{i}].name"), findings);
        }
        self.expect_roles(key, &spec.subjects, "subjects", findings);
        if let Some(conflict) = self.catalog.name_conflict(entry) {
            findings.problems.push(conflict);
            return None;
        }
        Some(ResolvedRole {
            key,
            spec,
            tenancy: self.catalog.tenancy(key),
            external_name: external_name(key, spec),
            closure: self.closure(key),
            audience: Audience::new(),
            has_barred_subjects: false,
        })
    }

    pub fn policy(self, key: &Key, findings: &mut Findings) -> Option<ResolvedPolicy<'a>> {
        let entry = self.catalog.get(key)?;
        let (key, spec) = (&entry.declared.key, entry.policy()?);
        let access = spec.access.as_ref().map(|entries| {
            let subjects: Vec<Subject> = entries.iter().map(crate::api::Access::subject).collect();
            self.expect_roles(key, &subjects, "access", findings);
            let mut access = BTreeMap::<SubjectId, BTreeMap<Verb, Reach>>::new();
            for (entry, subject) in entries.iter().zip(&subjects) {
                let mut audience = self.audience(key, [subject]);
                self.bar(key, &mut audience, Terms::Listed, "spec.access", findings);
                for (holder, reach) in audience {
                    let verbs = access.entry(holder).or_default();
                    entry.verbs.iter().for_each(|verb| keep_longest(verbs, *verb, reach.clone()));
                }
            }
            access
        });
        let owner = spec.owner.as_ref().map(crate::api::Owner::subject);
        if let Some(owner) = owner.as_ref().filter(|owner| owner.kind == SubjectKind::Role) {
            self.expect_role(
                &key.role(owner.namespace.as_deref(), &owner.name),
                || "spec.owner.name".to_owned(),
                findings,
            );
        }
        let actor = actor_of(spec, self.catalog.rules.support());
        let mut owners = self.audience(key, &owner);
        let has_barred_owners = self.bar(key, &mut owners, Terms::Listed, "spec.owner", findings);
        Some(ResolvedPolicy { key, spec, access, owners, has_barred_owners, actor })
    }

    pub fn grant(self, key: &Key, findings: &mut Findings) -> Option<ResolvedGrant<'a>> {
        let entry = self.catalog.get(key)?;
        let (key, spec) = (&entry.declared.key, entry.grant()?);
        let name = &spec.service_user.name;
        if let Some(conflict) = self.catalog.name_conflict(entry) {
            findings.problems.push(conflict);
            return None;
        }
        if !self.is_live(spec.expires_at) {
            findings.warn("spec.expiresAt", "the grant has expired, and gives nothing");
            return None;
        }
        self.expect_roles(key, &spec.granted_to, "grantedTo", findings);
        let mut granted_to = self.audience(key, &spec.granted_to);
        self.bar(key, &mut granted_to, Terms::Empowered, "spec.grantedTo", findings);
        for reach in granted_to.values_mut() {
            reach.expires_at = earlier(reach.expires_at, spec.expires_at);
        }
        Some(ResolvedGrant {
            key,
            spec,
            service_user: SubjectId::new(SubjectKind::ServiceUser, name),
            observes: entry.observes(),
            granted_to,
        })
    }

    /// Whether a Role may treat as its own an object that flowgrant made, where the engine's marker does not say for
    /// which namespace. One that another resource left behind still gives its holders their access.
    pub fn may_adopt_object(self, role: &Key, kind: &str, id: &str) -> bool {
        self.catalog.tenancy(role).may_adopt() || self.catalog.get(role).is_some_and(|it| it.has_object(kind, id))
    }

    /// The live grant for a service user.
    pub fn grant_for(self, service_user: &str) -> Option<ResolvedGrant<'a>> {
        self.grant(&self.catalog.grant_of(service_user)?.declared.key, &mut Findings::default())
    }

    fn expect_roles(self, resource: &Key, subjects: &[Subject], field: &str, findings: &mut Findings) {
        for (i, subject) in subjects.iter().enumerate() {
            if subject.kind == SubjectKind::Role && self.is_live(subject.expires_at) {
                let role = resource.role(subject.namespace.as_deref(), &subject.name);
                self.expect_role(&role, || format!("spec.{field}[{i}].name"), findings);
            }
        }
    }

    fn expect_role(self, role: &Key, path: impl FnOnce() -> String, findings: &mut Findings) {
        /// Past this, a search for near spellings would make a missing Role costly.
        const MAX_TO_SEARCH: usize = 2000;
        let (state, help) = match self.catalog.get(role) {
            Some(entry) if entry.in_force.is_some() => return,
            Some(entry) if entry.declared.deleting => ("is being deleted", "remove the reference".to_owned()),
            Some(_) => ("is refused, so it gives nothing yet", "mend that Role first".to_owned()),
            None => {
                let known = self.catalog.entries.keys().filter(|_| self.catalog.entries.len() <= MAX_TO_SEARCH);
                let siblings = known.filter(|key| key.kind == Kind::Role && key.namespace == role.namespace);
                let suggestion = did_you_mean(&role.name, siblings.map(|key| key.name.as_str()));
                (
                    "does not exist for this Engine",
                    suggestion.unwrap_or_else(|| "create it, with the same engineRef".to_owned()),
                )
            }
        };
        findings.problem(Reason::ReferenceNotFound, path(), format!("{role} {state}")).help(help);
    }
}
