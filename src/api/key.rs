//! The kinds, and the name of one resource.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{BuildHasher, Hash, Hasher};
use std::ops::Deref;
use std::sync::{Arc, LazyLock};

use foldhash::fast::RandomState;
use serde::{Serialize, Serializer};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Kind {
    Engine,
    Role,
    ServiceUserGrant,
    WorkflowPolicy,
}

impl Kind {
    pub const ALL: [Self; 4] = [Self::Engine, Self::Role, Self::ServiceUserGrant, Self::WorkflowPolicy];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Engine => "Engine",
            Self::Role => "Role",
            Self::ServiceUserGrant => "ServiceUserGrant",
            Self::WorkflowPolicy => "WorkflowPolicy",
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// Names a resource. It carries its hash, so that a lookup need not fetch the names from memory.
#[derive(Clone, PartialEq, Eq)]
pub struct Key {
    hash: u64,
    parts: Arc<KeyParts>,
}

#[derive(Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct KeyParts {
    pub kind: Kind,
    /// Empty for an Engine.
    pub namespace: String,
    pub name: String,
}

impl Key {
    pub fn new(kind: Kind, namespace: &str, name: &str) -> Self {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);
        let parts = KeyParts { kind, namespace: namespace.to_owned(), name: name.to_owned() };
        Self { hash: HASHER.hash_one(&parts), parts: Arc::new(parts) }
    }

    pub fn engine(name: &str) -> Self {
        Self::new(Kind::Engine, "", name)
    }

    /// The Role that a reference in this resource means.
    pub fn role(&self, namespace: Option<&str>, name: &str) -> Self {
        Self::new(Kind::Role, namespace.unwrap_or(&self.namespace), name)
    }
}

impl Deref for Key {
    type Target = KeyParts;

    fn deref(&self) -> &KeyParts {
        &self.parts
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.hash);
    }
}

impl Ord for Key {
    fn cmp(&self, other: &Self) -> Ordering {
        self.parts.cmp(&other.parts)
    }
}

impl PartialOrd for Key {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            Kind::Engine => write!(f, "Engine {}", self.name),
            kind => write!(f, "{kind} {}/{}", self.namespace, self.name),
        }
    }
}

impl Serialize for Key {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
