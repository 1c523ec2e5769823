//! Turns a spec in force into effective grants: Roles expanded, expired subjects dropped, each with its chain.

use std::collections::BTreeMap;

use super::graph::keep_longest;
use super::index::{Topic, actor_of, external_name, included_roles};
use super::subject::earlier;
use super::{Audience, Closure, Entry, Findings, Holdings, Reach, SubjectId, Tenancy, View, did_you_mean};
use crate::api::{GrantSpec, Key, Kind, PolicySpec, Reason, RoleSpec, Subject, SubjectKind, Verb};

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
}

pub struct ResolvedPolicy<'a> {
    pub key: &'a Key,
    pub spec: &'a PolicySpec,
    /// `None` if the policy leaves access alone.
    pub access: Option<BTreeMap<SubjectId, BTreeMap<Verb, Reach>>>,
    /// The owner, or its holders if it is a Role.
    pub owners: Audience,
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

/// A grant that has neither expired nor lost its service user to an older one.
pub struct ResolvedGrant<'a> {
    pub key: &'a Key,
    pub spec: &'a GrantSpec,
    pub service_user: SubjectId,
    pub observes: bool,
    /// No one's expiry is later than the grant's own.
    pub granted_to: Audience,
}

impl<'a> View<'a> {
    /// `None` if no spec is in force, or another Role has the same name in the engine.
    pub fn role(self, key: &Key, findings: &mut Findings) -> Option<ResolvedRole<'a>> {
        let role = self.role_without_audience(key, findings)?;
        Some(ResolvedRole { audience: self.audience(key, &role.spec.subjects), ..role })
    }

    /// For when only what a Role gives matters.
    pub fn role_without_audience(self, key: &Key, findings: &mut Findings) -> Option<ResolvedRole<'a>> {
        let entry = self.catalog.get(key)?;
        let (key, spec) = (&entry.declared.key, entry.role()?);
        for (i, included) in included_roles(key, spec) {
            self.expect_role(&included, || format!("spec.includes[{i}].name"), findings);
        }
        self.expect_roles(key, &spec.subjects, "subjects", findings);
        let external_name = external_name(key, spec);
        if let Some(rival) = self.namesake(entry, &external_name) {
            let message = format!("{rival} is called {external_name} in the engine already");
            findings.problem(Reason::Conflict, "spec.externalName", message).help("choose another externalName");
            return None;
        }
        let (closure, audience) = (self.closure(key), Audience::new());
        Some(ResolvedRole { key, spec, tenancy: self.catalog.tenancy(key), external_name, closure, audience })
    }

    /// A Role with a better right to a name in the engine: the one that has it by default, else the oldest.
    fn namesake(self, entry: &Entry, name: &str) -> Option<Key> {
        entry.role()?.external_name.as_ref()?;
        let name = name.to_lowercase();
        let by_default = name.strip_prefix("flowgrant.").and_then(|rest| rest.split_once('.'));
        let rightful = by_default.map(|(namespace, name)| Key::new(Kind::Role, namespace, name)).or_else(|| {
            let oldest =
                self.catalog.mentioning(&Topic::ExternalName(name)).min_by_key(|rival| rival.declared.seniority());
            oldest.map(|rival| rival.declared.key.clone())
        });
        rightful.filter(|rightful| *rightful != entry.declared.key)
    }

    pub fn policy(self, key: &Key, findings: &mut Findings) -> Option<ResolvedPolicy<'a>> {
        let entry = self.catalog.get(key)?;
        let (key, spec) = (&entry.declared.key, entry.policy()?);
        let access = spec.access.as_ref().map(|entries| {
            let subjects: Vec<Subject> = entries.iter().map(crate::api::Access::subject).collect();
            self.expect_roles(key, &subjects, "access", findings);
            let mut access = BTreeMap::<SubjectId, BTreeMap<Verb, Reach>>::new();
            for (entry, subject) in entries.iter().zip(&subjects) {
                for (holder, reach) in self.audience(key, [subject]) {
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
        Some(ResolvedPolicy { key, spec, access, owners: self.audience(key, &owner), actor })
    }

    pub fn grant(self, key: &Key, findings: &mut Findings) -> Option<ResolvedGrant<'a>> {
        let entry = self.catalog.get(key)?;
        let (key, spec) = (&entry.declared.key, entry.grant()?);
        let name = &spec.service_user.name;
        if let Some(rival) =
            self.catalog.grant_of(name).map(|oldest| &oldest.declared.key).filter(|oldest| *oldest != key)
        {
            let message = format!("the service user {name} belongs to the older {rival}");
            findings
                .problem(Reason::Conflict, "spec.serviceUser.name", message)
                .help("a service user has one grant: merge the two");
            return None;
        }
        if !self.is_live(spec.expires_at) {
            findings.warn("spec.expiresAt", "the grant has expired, and gives nothing");
            return None;
        }
        self.expect_roles(key, &spec.granted_to, "grantedTo", findings);
        let mut granted_to = self.audience(key, &spec.granted_to);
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
        const MOST_TO_SEARCH: usize = 2000;
        let (state, help) = match self.catalog.get(role) {
            Some(entry) if entry.in_force.is_some() => return,
            Some(entry) if entry.declared.deleting => ("is being deleted", "remove the reference".to_owned()),
            Some(_) => ("is refused, so it gives nothing yet", "mend that Role first".to_owned()),
            None => {
                let known = self.catalog.entries.keys().filter(|_| self.catalog.entries.len() <= MOST_TO_SEARCH);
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
