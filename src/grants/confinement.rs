//! Cuts a spec down to its namespace's limits.

use std::sync::Arc;

use super::{Findings, Rules, Tenancy};
use crate::api::{
    GrantSpec, Include, IncludeKind, Key, PolicySpec, Reason, RoleSpec, Rule, Spec, SubjectKind, Visibility,
};

const TRUSTED_ONLY: &str = "only a namespace without limits may";

/// The part of `spec` that is within the limits, with a problem for each part that is not.
///
/// A new spec with any such problem is refused. The part matters when limits tighten around a spec that is already
/// in force. Workflows, and the subjects that a named Role stands for, are checked once they are known.
pub(super) fn confine(
    tenancy: Tenancy<'_>,
    key: &Key,
    spec: &Spec,
    rules: &dyn Rules,
    findings: &mut Findings,
) -> Option<Spec> {
    let mut check = LimitCheck { tenancy, key, rules, findings };
    match tenancy {
        Tenancy::Trusted => return Some(spec.clone()),
        Tenancy::Stranger => {
            let message = format!("namespace {} is not a tenant of this Engine", key.namespace);
            findings
                .problem(Reason::Forbidden, "spec.engineRef", message)
                .help("the Engine's owner can add it to spec.tenants");
            return None;
        }
        Tenancy::Limited(_) if spec.takes_over() => {
            check.forbid("spec.takeOver", "take over what others hold", TRUSTED_ONLY);
        }
        Tenancy::Limited(_) => {}
    }
    Some(match spec {
        Spec::Role(role) => Spec::Role(shared_if_equal(role, check.role(role))),
        Spec::Policy(policy) => Spec::Policy(shared_if_equal(policy, check.policy(policy))),
        Spec::Grant(grant) => Spec::Grant(shared_if_equal(grant, check.grant(grant)?)),
    })
}

/// How to allow a subject that the limits refuse.
pub(super) fn how_to_allow(kind: SubjectKind) -> &'static str {
    if kind == SubjectKind::ServiceUser {
        "the Engine's owner can add it to limits.actors"
    } else {
        "the Engine's owner can add it to limits.subjects"
    }
}

fn shared_if_equal<T: PartialEq>(original: &Arc<T>, confined: T) -> Arc<T> {
    if **original == confined { original.clone() } else { Arc::new(confined) }
}

/// The items for which `is_allowed` holds. It is told each one's position.
fn allowed<T: Clone>(items: &[T], mut is_allowed: impl FnMut(usize, &T) -> bool) -> Vec<T> {
    items.iter().enumerate().filter(|(i, item)| is_allowed(*i, item)).map(|(_, item)| item.clone()).collect()
}

struct LimitCheck<'a> {
    tenancy: Tenancy<'a>,
    key: &'a Key,
    rules: &'a dyn Rules,
    findings: &'a mut Findings,
}

impl LimitCheck<'_> {
    /// Reports a Forbidden problem. Returns false, so that a caller can write `is_allowed || self.forbid(..)`.
    fn forbid(&mut self, path: impl Into<String>, what: &str, help: &str) -> bool {
        let message = format!("namespace {} may not {what}", self.key.namespace);
        self.findings.problem(Reason::Forbidden, path, message).help(help);
        false
    }

    fn actor(&mut self, name: &str, path: &str) -> bool {
        self.tenancy.may_empower(SubjectKind::ServiceUser, name, self.rules.support())
            || self.forbid(path, &format!("act as {name}"), how_to_allow(SubjectKind::ServiceUser))
    }

    fn subject(&mut self, kind: SubjectKind, name: &str, path: impl FnOnce() -> String) -> bool {
        self.tenancy.allows_subject(kind, name, self.rules.support())
            || self.forbid(path(), &format!("name {kind} {name}"), how_to_allow(kind))
    }

    fn empowered(&mut self, kind: SubjectKind, name: &str, path: impl FnOnce() -> String) -> bool {
        self.tenancy.may_empower(kind, name, self.rules.support())
            || self.forbid(path(), &format!("give a role or a rule to {kind} {name}"), how_to_allow(kind))
    }

    fn grant(&mut self, grant: &GrantSpec) -> Option<GrantSpec> {
        let granted_to = allowed(&grant.granted_to, |i, subject| {
            self.empowered(subject.kind, &subject.name, || format!("spec.grantedTo[{i}].name"))
        });
        self.actor(&grant.service_user.name, "spec.serviceUser.name").then(|| GrantSpec { granted_to, ..grant.clone() })
    }

    fn policy(&mut self, policy: &PolicySpec) -> PolicySpec {
        let mut policy = policy.clone();
        policy.run_as.take_if(|run_as| run_as.name.as_ref().is_some_and(|name| !self.actor(name, "spec.runAs.name")));
        policy.owner.take_if(|owner| {
            if self.rules.support().owner_is_actor && owner.kind == SubjectKind::ServiceUser {
                !self.actor(&owner.name, "spec.owner.name")
            } else {
                !self.subject(owner.kind, &owner.name, || "spec.owner.name".to_owned())
            }
        });
        policy.access = policy.access.map(|access| {
            allowed(&access, |i, entry| self.subject(entry.kind, &entry.name, || format!("spec.access[{i}].name")))
        });
        if policy.visibility == Some(Visibility::Team) && !self.tenancy.allows_everyone() {
            let help = "name who has access, or the Engine's owner can add * to limits.subjects";
            self.forbid("spec.visibility", "open a workflow to everyone", help);
            policy.visibility = None;
        }
        policy
    }

    /// Included Roles are in the same namespace and confined in their turn, so this confines the whole closure.
    fn role(&mut self, role: &RoleSpec) -> RoleSpec {
        let (rules, tenancy) = (self.rules, self.tenancy);
        let confined = rules.confine_block(role, tenancy, &mut |path, what, help| _ = self.forbid(path, what, help));
        for (block, _) in role.blocks().filter(|_| confined.is_none()) {
            self.forbid(format!("spec.{block}"), &format!("use the {block} block"), TRUSTED_ONLY);
        }
        let exclusive = role.exclusive.filter(|exclusive| {
            !exclusive || self.forbid("spec.exclusive", "take a role from those whom it does not name", TRUSTED_ONLY)
        });
        let empowers = self.rules.empowers(role);
        let subjects = allowed(&role.subjects, |i, subject| {
            let path = || format!("spec.subjects[{i}].name");
            if empowers {
                self.empowered(subject.kind, &subject.name, path)
            } else {
                self.subject(subject.kind, &subject.name, path)
            }
        });
        RoleSpec {
            exclusive,
            subjects,
            includes: allowed(&role.includes, |i, include| self.include(i, include)),
            rules: role.rules.iter().enumerate().filter_map(|(i, rule)| self.rule(i, rule)).collect(),
            ..confined.unwrap_or_else(|| role.without_blocks())
        }
    }

    fn include(&mut self, position: usize, include: &Include) -> bool {
        let path = || format!("spec.includes[{position}]");
        match include.kind {
            IncludeKind::Role => {
                include.namespace.as_ref().is_none_or(|namespace| *namespace == self.key.namespace)
                    || self.forbid(path(), "include another namespace's Role", TRUSTED_ONLY)
            }
            IncludeKind::BuiltinRole => {
                let help = "the Engine's owner can add it to limits.builtinRoles";
                self.tenancy.allows_builtin_role(&include.name)
                    || self.forbid(path(), &format!("grant the role {}", include.name), help)
            }
        }
    }

    fn rule(&mut self, position: usize, rule: &Rule) -> Option<Rule> {
        let path = || format!("spec.rules[{position}]");
        let permissions = allowed(&rule.permissions, |_, permission| {
            let help = "the Engine's owner can add it to limits.permissions";
            self.tenancy.allows_permission(permission)
                || self.forbid(path(), &format!("use the permission {permission}"), help)
                // Dropping a Deny would widen access, so one that is in force stays.
                || rule.denies()
        });
        let deepest = self.tenancy.deepest();
        if rule.depth > Some(deepest) {
            let help = "the Engine's owner can raise limits.depth";
            self.forbid(format!("{}.depth", path()), &format!("grant deeper than {deepest:?}"), help);
        }
        let depth = rule.depth.map(|depth| depth.min(deepest));
        (!permissions.is_empty()).then(|| Rule { permissions, depth, ..rule.clone() })
    }
}
