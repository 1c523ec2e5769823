//! Subjects, and the way by which a grant reaches one.

use std::fmt;
use std::sync::Arc;

use jiff::Timestamp;

use crate::api::{Key, Span, Subject, SubjectKind};

/// A subject's kind and name, without the expiry that a spec may give it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SubjectId {
    pub kind: SubjectKind,
    /// For a Role, `namespace/name`.
    pub name: String,
}

impl SubjectId {
    pub fn new(kind: SubjectKind, name: impl Into<String>) -> Self {
        Self { kind, name: name.into() }
    }

    pub fn of_role(role: &Key) -> Self {
        Self::new(SubjectKind::Role, format!("{}/{}", role.namespace, role.name))
    }

    /// The subject that `resource` names.
    pub fn named_by(resource: &Key, subject: &Subject) -> Self {
        match subject.kind {
            SubjectKind::Role => Self::of_role(&resource.role(subject.namespace.as_deref(), &subject.name)),
            kind => Self::new(kind, &subject.name),
        }
    }

    /// Whether this equals `Self::named_by(resource, subject)`. It allocates only for a Role.
    pub(super) fn is_named_by(&self, resource: &Key, subject: &Subject) -> bool {
        self.kind == subject.kind
            && if self.kind == SubjectKind::Role {
                *self == Self::named_by(resource, subject)
            } else {
                self.name == subject.name
            }
    }
}

impl fmt::Display for SubjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind, self.name)
    }
}

/// The Roles between a subject and a grant. Chains share their links, so a deep graph stays linear in size.
#[derive(Clone, Debug, Default)]
pub struct Chain {
    newest: Option<Arc<Link>>,
    /// Whether the newest link is the one furthest from the subject.
    from_subject: bool,
}

#[derive(Debug)]
struct Link {
    role: Key,
    older: Option<Arc<Link>>,
}

/// Drops a chain in a loop. The default drop would recurse once per link, and overflow the stack on a deep one.
impl Drop for Link {
    fn drop(&mut self) {
        while let Some(mut link) = self.older.take().and_then(Arc::into_inner) {
            self.older = link.older.take();
        }
    }
}

impl Chain {
    /// One step further on a walk from a grant to its subjects.
    pub(super) fn toward_subject(&self, role: &Key) -> Self {
        Self { newest: Some(Arc::new(Link { role: role.clone(), older: self.newest.clone() })), from_subject: false }
    }

    /// One step further on a walk from a subject to its grants.
    pub(super) fn toward_grant(&self, role: &Key) -> Self {
        Self { from_subject: true, ..self.toward_subject(role) }
    }

    pub fn is_empty(&self) -> bool {
        self.newest.is_none()
    }

    /// The chain's Roles, starting from the one that names the subject.
    pub fn roles(&self) -> Vec<&Key> {
        let links = std::iter::successors(self.newest.as_deref(), |link| link.older.as_deref());
        let mut roles: Vec<&Key> = links.map(|link| &link.role).collect();
        if self.from_subject {
            roles.reverse();
        }
        roles
    }

    /// ` through leads > on-call`, or nothing for a direct grant.
    pub fn through(&self) -> String {
        if self.is_empty() { String::new() } else { format!(" through {self}") }
    }
}

/// `leads > on-call`. Namespaces appear only if the chain crosses one, and a long chain loses its middle.
impl fmt::Display for Chain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const ENDS: usize = 4;
        let roles = self.roles();
        let crosses = roles.windows(2).any(|pair| pair[0].namespace != pair[1].namespace);
        let name = |role: &&Key| if crosses { SubjectId::of_role(role).name } else { role.name.clone() };
        let names: Vec<String> = if roles.len() > 2 * ENDS + 1 {
            let (head, tail) = (&roles[..ENDS], &roles[roles.len() - ENDS..]);
            let gap = format!("({} more)", roles.len() - 2 * ENDS);
            head.iter().map(name).chain([gap]).chain(tail.iter().map(name)).collect()
        } else {
            roles.iter().map(name).collect()
        };
        f.write_str(&names.join(" > "))
    }
}

/// How a grant reaches a subject, and for how long.
#[derive(Clone, Debug, Default)]
pub struct Reach {
    pub via: Chain,
    /// When the last link of the chain began, if any has a start.
    pub starts_at: Option<Timestamp>,
    pub expires_at: Option<Timestamp>,
}

impl Reach {
    pub fn new(via: Chain, Span { starts_at, expires_at }: Span) -> Self {
        Self { via, starts_at, expires_at }
    }

    pub fn span(&self) -> Span {
        Span { starts_at: self.starts_at, expires_at: self.expires_at }
    }

    /// The expiry, in a form that sorts "never" last.
    pub fn until(&self) -> Timestamp {
        self.expires_at.unwrap_or(Timestamp::MAX)
    }

    /// ` through leads > on-call until 2027-01-16T00:00:00Z`, with the parts that apply.
    pub fn explain(&self) -> String {
        let until = self.expires_at.map(|at| format!(" until {at}")).unwrap_or_default();
        format!("{}{until}", self.via.through())
    }
}

/// The earlier of two expiries, where `None` means never.
pub(super) fn earlier(a: Option<Timestamp>, b: Option<Timestamp>) -> Option<Timestamp> {
    a.into_iter().chain(b).min()
}
