//! What a namespace may do in an engine, although the operator could do anything.

use std::sync::Arc;

use super::{Findings, Support, glob};
use crate::api::{EngineSpec, IncludeKind, Key, Limits, PolicySpec, Reason, RoleSpec, Spec, SubjectKind};

#[derive(Clone, Copy, Debug)]
pub enum Tenancy<'a> {
    Trusted,
    Limited(&'a Limits),
    Stranger,
}

impl<'a> Tenancy<'a> {
    pub fn of(engine: &'a EngineSpec, namespace: &str) -> Self {
        match engine.tenants.iter().find(|tenant| glob::any(&tenant.namespaces, namespace)) {
            Some(tenant) => tenant.limits.as_ref().map_or(Self::Trusted, Self::Limited),
            None => Self::Stranger,
        }
    }

    fn allows(self, list: impl FnOnce(&Limits) -> &[String], text: &str) -> bool {
        match self {
            Self::Trusted => true,
            Self::Limited(limits) => glob::any(list(limits), text),
            Self::Stranger => false,
        }
    }

    pub fn allows_permission(self, permission: &str) -> bool {
        self.allows(|limits| &limits.permissions, permission)
    }

    pub fn allows_builtin_role(self, role: &str) -> bool {
        self.allows(|limits| &limits.builtin_roles, role)
    }

    pub fn allows_workflow(self, name_or_id: &str) -> bool {
        self.allows(|limits| &limits.workflows, name_or_id)
    }

    pub fn allows_actor(self, name: &str) -> bool {
        self.allows(|limits| &limits.actors, name)
    }

    /// The part of `spec` that is within the limits, with a problem for each part that is not.
    ///
    /// A new spec with any such problem is refused. The part matters when limits tighten around a spec that is
    /// already in force. Workflows are checked later, once the selectors have matched.
    pub(super) fn confine(self, key: &Key, spec: &Spec, support: &Support, findings: &mut Findings) -> Option<Spec> {
        let mut fence = Fence { tenancy: self, key, findings };
        match (self, spec) {
            (Self::Trusted, _) => Some(spec.clone()),
            (Self::Stranger, _) => {
                let message = format!("namespace {} is not a tenant of this Engine", key.namespace);
                findings
                    .problem(Reason::Forbidden, "spec.engineRef", message)
                    .help("the Engine's owner can add it to spec.tenants");
                None
            }
            (_, Spec::Role(role)) => Some(Spec::Role(shared_if_equal(role, fence.role(role, support)))),
            (_, Spec::Policy(policy)) => Some(Spec::Policy(shared_if_equal(policy, fence.policy(policy, support)))),
            (_, Spec::Grant(grant)) => {
                fence.actor(&grant.service_user.name, "spec.serviceUser.name").then(|| spec.clone())
            }
        }
    }
}

fn shared_if_equal<T: PartialEq>(original: &Arc<T>, confined: T) -> Arc<T> {
    if **original == confined { original.clone() } else { Arc::new(confined) }
}

struct Fence<'a> {
    tenancy: Tenancy<'a>,
    key: &'a Key,
    findings: &'a mut Findings,
}

impl Fence<'_> {
    fn forbid(&mut self, path: impl Into<String>, what: &str, help: &str) -> bool {
        let message = format!("namespace {} may not {what}", self.key.namespace);
        self.findings.problem(Reason::Forbidden, path, message).help(help);
        false
    }

    fn actor(&mut self, name: &str, path: &str) -> bool {
        self.tenancy.allows_actor(name)
            || self.forbid(path, &format!("act as {name}"), "the Engine's owner can add it to limits.actors")
    }

    fn policy(&mut self, policy: &PolicySpec, support: &Support) -> PolicySpec {
        let mut policy = policy.clone();
        policy.run_as.take_if(|run_as| run_as.name.as_ref().is_some_and(|name| !self.actor(name, "spec.runAs.name")));
        policy.owner.take_if(|owner| {
            support.owner_is_actor
                && owner.kind == SubjectKind::ServiceUser
                && !self.actor(&owner.name, "spec.owner.name")
        });
        policy
    }

    /// Included Roles are in the same namespace and confined in their turn, so this confines the whole closure.
    fn role(&mut self, role: &RoleSpec, support: &Support) -> RoleSpec {
        const TRUSTED_ONLY: &str = "only a namespace without limits may";
        let mut confined = RoleSpec { includes: Vec::new(), rules: Vec::new(), ..role.clone() };
        for (i, include) in role.includes.iter().enumerate() {
            let path = || format!("spec.includes[{i}]");
            let allowed = match include.kind {
                IncludeKind::Role => {
                    include.namespace.as_ref().is_none_or(|namespace| *namespace == self.key.namespace)
                        || self.forbid(path(), "include another namespace's Role", TRUSTED_ONLY)
                }
                IncludeKind::BuiltinRole => {
                    self.tenancy.allows_builtin_role(&include.name)
                        || self.forbid(
                            path(),
                            &format!("grant the role {}", include.name),
                            "the Engine's owner can add it to limits.builtinRoles",
                        )
                }
            };
            confined.includes.extend(allowed.then(|| include.clone()));
        }
        for (i, rule) in role.rules.iter().enumerate() {
            let mut rule = rule.clone();
            // Dropping a Deny would widen access, so one that is in force stays.
            let denies = rule.denies();
            rule.permissions.retain(|permission| {
                self.tenancy.allows_permission(permission)
                    || self.forbid(
                        format!("spec.rules[{i}]"),
                        &format!("use the permission {permission}"),
                        "the Engine's owner can add it to limits.permissions",
                    )
                    || denies
            });
            confined.rules.extend((!rule.permissions.is_empty()).then_some(rule));
        }
        // No limit can list what these blocks grant.
        if confined.dataverse.take().is_some() | confined.service_now.take().is_some() {
            self.forbid(format!("spec.{}", support.block), &format!("use the {} block", support.block), TRUSTED_ONLY);
        }
        confined
    }
}
