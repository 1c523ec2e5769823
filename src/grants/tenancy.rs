//! What a namespace may do in an engine, although the operator could do anything.

use super::{Support, glob};
use crate::api::{Depth, EngineSpec, Limits, SubjectKind};

#[derive(Clone, Copy, Debug, PartialEq)]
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

    /// Whether the namespace may list this subject on a workflow or in a team. A service user is limited only as an
    /// actor.
    pub fn allows_subject(self, kind: SubjectKind, name: &str, support: &Support) -> bool {
        match (self, kind) {
            (Self::Stranger, _) => false,
            (_, SubjectKind::Role | SubjectKind::ServiceUser) => true,
            (Self::Limited(Limits { subjects: Some(subjects), .. }), SubjectKind::User) if support.ignores_case => {
                glob::any_ignoring_case(subjects, name)
            }
            (Self::Limited(Limits { subjects: Some(subjects), .. }), _) => glob::any(subjects, name),
            _ => true,
        }
    }

    /// Whether the namespace may give this subject a role or a rule.
    pub fn may_empower(self, kind: SubjectKind, name: &str, support: &Support) -> bool {
        if kind == SubjectKind::ServiceUser {
            self.allows_actor(name)
                || name.strip_prefix(support.service_user_prefix).is_some_and(|plain| self.allows_actor(plain))
        } else {
            self.allows_subject(kind, name, support)
        }
    }

    /// Whether the namespace may open a workflow to people whom it does not name.
    pub fn allows_everyone(self) -> bool {
        match self {
            Self::Limited(Limits { subjects: Some(subjects), .. }) => subjects.iter().any(|pattern| pattern == "*"),
            other => !matches!(other, Self::Stranger),
        }
    }

    pub fn deepest(self) -> Depth {
        self.limits().and_then(|limits| limits.depth).unwrap_or(Depth::Organization)
    }

    /// Whether the namespace may adopt a grant that was made by hand, by declaring the same grant.
    pub fn may_adopt(self) -> bool {
        self.is_trusted() || self.limits().is_some_and(|limits| limits.adopt == Some(true))
    }

    pub fn is_trusted(self) -> bool {
        matches!(self, Self::Trusted)
    }

    pub fn limits(self) -> Option<&'a Limits> {
        if let Self::Limited(limits) = self { Some(limits) } else { None }
    }
}
