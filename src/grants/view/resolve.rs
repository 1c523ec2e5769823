//! Turns a spec in force into effective grants: Roles expanded, expired subjects dropped, each with its chain.

use std::collections::BTreeMap;

use super::graph::keep_longest;
use super::{Audience, Closure, Holdings, View};
use crate::api::{GrantSpec, Key, Kind, PolicySpec, Reason, RoleSpec, Span, Spec, Subject, SubjectKind, Verb};
use crate::grants::confinement::how_to_allow;
use crate::grants::index::{actor_of, default_name, external_name, included_roles};
use crate::grants::subject::earlier;
use crate::grants::{Findings, Reach, SubjectId, Tenancy, did_you_mean, glob, listing};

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
    /// Tenant limits removed someone from `audience`. A Deny that already applies to them must stay in the engine.
    pub has_barred_subjects: bool,
}

impl ResolvedRole<'_> {
    /// Whether its name in the engine is the default, `flowgrant.NAMESPACE.NAME`, which no other Role can have.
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
    /// Tenant limits removed someone from `owners`, so the Role as a whole cannot be made the owner.
    pub has_barred_owners: bool,
    /// The identity whose consent the policy needs.
    pub actor: Option<SubjectId>,
}

impl ResolvedPolicy<'_> {
    /// The identity of `holder` to which `access` gives `verb`, and by which chain.
    pub fn granting<'s>(&'s self, holder: &'s Holdings<'_>, verb: Verb) -> Option<(&'s SubjectId, &'s Reach)> {
        let access = self.access.as_ref()?;
        holder.identities.iter().find_map(|identity| Some((identity, access.get(identity)?.get(&verb)?)))
    }

    /// The identity of `holder` that is among the owners, and by which chain.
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
    /// Who may use the service user. No one's expiry is later than the grant's own.
    pub granted_to: Audience,
}

impl ResolvedGrant<'_> {
    pub fn covers_namespace(&self, namespace: &str) -> bool {
        match self.spec.consent.as_ref().and_then(|consent| consent.namespaces.as_ref()) {
            Some(namespaces) => glob::any(namespaces, namespace),
            None => namespace == self.key.namespace,
        }
    }

    pub fn consents_to(&self, permission: &str) -> bool {
        self.spec.consent.as_ref().is_some_and(|consent| glob::any(&consent.permissions, permission))
    }
}

/// What an audience is given, which decides the limit that it must be within.
#[derive(Clone, Copy)]
pub enum Terms {
    /// A place on a workflow's list, or in a team.
    Listed,
    /// A role or a permission rule in the engine.
    Empowered,
}

/// Resolves what a Role gives, and to whom. `None` if no spec is in force, or another Role holds its name.
pub(super) fn role<'a>(view: View<'a>, key: &Key, findings: &mut Findings) -> Option<ResolvedRole<'a>> {
    let role = role_without_audience(view, key, findings)?;
    let mut audience = view.audience(key, &role.spec.subjects);
    let terms = if empowers(view, &role.closure) { Terms::Empowered } else { Terms::Listed };
    let barred = bar(view, key, &mut audience, terms, "spec.subjects", findings);
    let last_good = view.catalog.get(key).and_then(|entry| entry.saved.last_good.as_ref());
    let cut = matches!(last_good, Some(Spec::Role(last)) if last.subjects.len() > role.spec.subjects.len());
    Some(ResolvedRole { audience, has_barred_subjects: barred || cut, ..role })
}

/// Whether holding these Roles means having a role or a rule in the engine.
fn empowers(view: View<'_>, closure: &Closure<'_>) -> bool {
    closure.roles.iter().filter_map(|entry| entry.role()).any(|role| view.catalog.rules().empowers(role))
}

/// Takes out of `audience` whoever is beyond the limits of `resource`, and returns whether anyone was.
///
/// Admission has checked the subjects that a spec names. This checks those that a named Role stands for.
pub(super) fn bar(
    view: View<'_>,
    resource: &Key,
    audience: &mut Audience,
    terms: Terms,
    path: &str,
    findings: &mut Findings,
) -> bool {
    let (tenancy, support) = (view.catalog.tenancy(resource), view.catalog.rules().support());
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

/// Resolves what a Role gives, and leaves `audience` empty.
pub(super) fn role_without_audience<'a>(
    view: View<'a>,
    key: &Key,
    findings: &mut Findings,
) -> Option<ResolvedRole<'a>> {
    let entry = view.catalog.get(key)?;
    let (key, spec) = (&entry.declared.key, entry.role()?);
    for (i, included) in included_roles(key, spec) {
        expect_role(view, &included, || format!("spec.includes[{i}].name"), findings);
    }
    expect_roles(view, key, &spec.subjects, "subjects", findings);
    if let Some(conflict) = view.catalog.name_conflict(entry) {
        findings.problems.push(conflict);
        return None;
    }
    Some(ResolvedRole {
        key,
        spec,
        tenancy: view.catalog.tenancy(key),
        external_name: external_name(key, spec),
        closure: view.closure(key),
        audience: Audience::new(),
        has_barred_subjects: false,
    })
}

pub(super) fn policy<'a>(view: View<'a>, key: &Key, findings: &mut Findings) -> Option<ResolvedPolicy<'a>> {
    let entry = view.catalog.get(key)?;
    let (key, spec) = (&entry.declared.key, entry.policy()?);
    let access = spec.access.as_ref().map(|entries| {
        let subjects: Vec<Subject> = entries.iter().map(crate::api::Access::subject).collect();
        expect_roles(view, key, &subjects, "access", findings);
        let mut access = BTreeMap::<SubjectId, BTreeMap<Verb, Reach>>::new();
        for (entry, subject) in entries.iter().zip(&subjects) {
            let mut audience = view.audience(key, [subject]);
            bar(view, key, &mut audience, Terms::Listed, "spec.access", findings);
            for (holder, reach) in audience {
                let verbs = access.entry(holder).or_default();
                entry.verbs.iter().for_each(|verb| keep_longest(verbs, *verb, reach.clone()));
            }
        }
        access
    });
    let owner = spec.owner.as_ref().map(crate::api::Owner::subject);
    if let Some(owner) = owner.as_ref().filter(|owner| owner.kind == SubjectKind::Role) {
        expect_role(
            view,
            &key.role(owner.namespace.as_deref(), &owner.name),
            || "spec.owner.name".to_owned(),
            findings,
        );
    }
    let actor = actor_of(spec, view.catalog.rules().support());
    let mut owners = view.audience(key, &owner);
    let has_barred_owners = bar(view, key, &mut owners, Terms::Listed, "spec.owner", findings);
    Some(ResolvedPolicy { key, spec, access, owners, has_barred_owners, actor })
}

pub(super) fn grant<'a>(view: View<'a>, key: &Key, findings: &mut Findings) -> Option<ResolvedGrant<'a>> {
    let entry = view.catalog.get(key)?;
    let (key, spec) = (&entry.declared.key, entry.grant()?);
    let name = &spec.service_user.name;
    if let Some(conflict) = view.catalog.name_conflict(entry) {
        findings.problems.push(conflict);
        return None;
    }
    if !view.is_live(Span::until(spec.expires_at)) {
        findings.warn("spec.expiresAt", "the grant has expired, and gives nothing");
        return None;
    }
    expect_roles(view, key, &spec.granted_to, "grantedTo", findings);
    let mut granted_to = view.audience(key, &spec.granted_to);
    bar(view, key, &mut granted_to, Terms::Empowered, "spec.grantedTo", findings);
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

fn expect_roles(view: View<'_>, resource: &Key, subjects: &[Subject], field: &str, findings: &mut Findings) {
    for (i, subject) in subjects.iter().enumerate() {
        if subject.kind == SubjectKind::Role && !subject.span().is_over(view.now) {
            let role = resource.role(subject.namespace.as_deref(), &subject.name);
            expect_role(view, &role, || format!("spec.{field}[{i}].name"), findings);
        }
    }
}

fn expect_role(view: View<'_>, role: &Key, path: impl FnOnce() -> String, findings: &mut Findings) {
    /// With more resources than this, a missing Role gets no spelling suggestion, since the search would be slow.
    const MAX_TO_SEARCH: usize = 2000;
    let (state, help) = match view.catalog.get(role) {
        Some(entry) if entry.in_force.is_some() => return,
        Some(entry) if entry.declared.deleting => ("is being deleted", "remove the reference".to_owned()),
        Some(_) => ("is refused, so it gives nothing yet", "mend that Role first".to_owned()),
        None => {
            let known = view
                .catalog
                .entries()
                .filter(|_| view.catalog.resource_count() <= MAX_TO_SEARCH)
                .map(|it| &it.declared.key);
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
