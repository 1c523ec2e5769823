//! Answers who holds what at one instant, without the subjects whose time has not begun or is over.

mod consent;
mod graph;
mod holdings;
mod resolve;

use jiff::Timestamp;

pub use consent::Verdict;
pub use graph::{Audience, Closure};
pub use holdings::{Asker, Holdings};
pub use resolve::{ResolvedGrant, ResolvedPolicy, ResolvedRole, Terms};

use super::{Attributes, Catalog, Decision, Findings};
use crate::api::{Key, Span, Subject, SubjectKind};

/// The catalog at one instant.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub catalog: &'a Catalog,
    pub now: Timestamp,
    /// What the asker has given for conditions to test.
    pub with: &'a Attributes,
    /// Decisions say what could hold, now or later: an undecided Allow applies, and an undecided Deny does not.
    pub foresees: bool,
}

impl<'a> View<'a> {
    pub fn of(catalog: &'a Catalog, now: Timestamp) -> Self {
        Self { catalog, now, with: const { &Attributes::new() }, foresees: false }
    }

    pub fn is_live(self, span: Span) -> bool {
        span.contains(self.now)
    }

    /// Whom `subjects`, as named by `resource`, stand for now.
    pub fn audience<'s>(self, resource: &Key, subjects: impl IntoIterator<Item = &'s Subject>) -> Audience {
        graph::audience(self, resource, subjects)
    }

    /// Everyone who holds `role`: its own subjects, and the holders of the Roles that include it.
    pub fn holders(self, role: &Key) -> Audience {
        self.audience(role, [&Subject::new(SubjectKind::Role, &role.name)])
    }

    /// A Role whose holders would hold `role` too, and that is missing or refused.
    pub fn missing_holder_role(self, role: &Key) -> Option<Key> {
        graph::missing_holder_role(self, role)
    }

    /// All that `role` gives, with the Roles that it includes.
    pub fn closure(self, role: &Key) -> Closure<'a> {
        graph::closure(self, role)
    }

    /// All the Roles and built-in roles that `asker` holds.
    pub fn holdings(self, asker: &Asker) -> Holdings<'a> {
        holdings::holdings(self, asker)
    }

    /// Whether some Role gives `holder` one of the engine's own roles now, even a Role that only observes.
    pub fn gives_builtin_role(self, holder: &Asker, role: &str) -> bool {
        self.holdings(holder).builtin_roles.contains_key(role)
    }

    /// Whether an enforced Role takes this built-in role from all to whom no Role gives it.
    pub fn is_exclusive(self, role: &str) -> bool {
        let mut enforced = self.catalog.exclusive_roles().filter(|entry| entry.writes());
        enforced.any(|entry| self.closure(&entry.declared.key).builtin_roles.contains(role))
    }

    /// Whether a ServiceUserGrant lets `holder` use its service user.
    pub fn granted_use(self, holder: &Holdings<'_>, service_user: &str) -> Decision {
        holdings::granted_use(self, holder, service_user)
    }

    /// What a Role gives, and to whom. `None` if no spec is in force, or another Role holds its name in the engine.
    pub fn role(self, key: &Key, findings: &mut Findings) -> Option<ResolvedRole<'a>> {
        resolve::role(self, key, findings)
    }

    /// As [`Self::role`], with `audience` left empty, for callers that need only what the Role gives.
    pub fn role_without_audience(self, key: &Key, findings: &mut Findings) -> Option<ResolvedRole<'a>> {
        resolve::role_without_audience(self, key, findings)
    }

    /// A policy with its Roles expanded to their holders. `None` if no spec is in force.
    pub fn policy(self, key: &Key, findings: &mut Findings) -> Option<ResolvedPolicy<'a>> {
        resolve::policy(self, key, findings)
    }

    /// A grant with its Roles expanded. `None` if it is not in force, has expired, or another holds its service user.
    pub fn grant(self, key: &Key, findings: &mut Findings) -> Option<ResolvedGrant<'a>> {
        resolve::grant(self, key, findings)
    }

    /// The live grant for a service user.
    pub fn grant_for(self, service_user: &str) -> Option<ResolvedGrant<'a>> {
        self.grant(&self.catalog.grant_of(service_user)?.declared.key, &mut Findings::default())
    }

    /// Takes out of `audience` whoever is beyond the tenant limits of `resource`, and returns whether anyone was.
    pub fn bar(
        self,
        resource: &Key,
        audience: &mut Audience,
        terms: Terms,
        path: &str,
        findings: &mut Findings,
    ) -> bool {
        resolve::bar(self, resource, audience, terms, path, findings)
    }

    /// Whether a Role may treat as its own an object that flowgrant made, where the engine's marker does not say for
    /// which namespace. One that another resource left behind still gives its holders their access.
    pub fn may_adopt_object(self, role: &Key, kind: &str, id: &str) -> bool {
        self.catalog.tenancy(role).may_adopt() || self.catalog.get(role).is_some_and(|it| it.has_object(kind, id))
    }

    /// Whether a policy's actor holds, and has consented to, what the policy requires. `None` if it names no identity.
    /// `holds` says whether the actor holds a permission.
    pub fn consent(
        self,
        policy: &ResolvedPolicy<'_>,
        holds: impl Fn(&str) -> bool,
        findings: &mut Findings,
    ) -> Option<Verdict> {
        consent::consent(self, policy, holds, findings)
    }
}
