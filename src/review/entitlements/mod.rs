//! All that one subject has on one Engine, for `can-i --list`.

mod declared;
mod in_engine;
#[cfg(test)]
mod tests;

use jiff::Timestamp;
use serde::Serialize;

use super::question::as_declared;
use super::{AccessReader, Basis, Live, Unseen};
use crate::api::{Key, Verb};
use crate::grants::{Asker, View};

/// The kinds of thing that a subject can have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Thing {
    Account,
    /// A ServiceUserGrant is about the subject.
    Grant,
    Group,
    Role,
    BuiltinRole,
    Permissions,
    Denied,
    /// What a Role gives in its engine's own block.
    Settings,
    Workflow,
    Owner,
    /// The right to choose a service user as an actor.
    Use,
    /// A workflow runs as the subject.
    Actor,
    Key,
}

/// What one entry of a resource gives the subject.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Declaration {
    pub kind: Thing,
    /// The roles, permissions, workflow selectors or service users.
    pub names: Vec<String>,
    pub verbs: Vec<Verb>,
    pub resource: Key,
    /// The entry's path, such as `spec.subjects[2]`.
    pub field: String,
    /// The group, the built-in role and the Roles that lead from the subject to the entry.
    pub through: Vec<String>,
    pub starts_at: Option<Timestamp>,
    pub expires_at: Option<Timestamp>,
    /// Whether it has yet to start.
    pub upcoming: bool,
    /// What qualifies it, such as a condition or Observe mode.
    pub notes: Vec<String>,
}

/// Something that the engine shows the subject to have.
#[derive(Debug, Serialize)]
pub struct Holding {
    pub kind: Thing,
    pub name: String,
    pub id: Option<String>,
    pub verbs: Vec<Verb>,
    /// `None` for a plain fact, which the resources may or may not account for.
    pub basis: Option<Basis>,
    pub because: Vec<String>,
}

pub struct Profile {
    pub declared: Vec<Declaration>,
    /// `None` if the engine was not read.
    pub in_engine: Option<Vec<Holding>>,
    pub unseen: Unseen,
}

impl Profile {
    pub fn of(view: View<'_>, access_reader: &dyn AccessReader, asker: &Asker, live: Option<&Live<'_>>) -> Self {
        let Some(live) = live else {
            let unseen = Unseen::by_resources(view, access_reader);
            return Self { declared: declared::list(view, asker), in_engine: None, unseen };
        };
        let account = live.account(view, asker);
        let (holdings, unseen) = in_engine::list(view, live, asker, account.as_ref());
        let known = as_declared(account.as_ref().unwrap_or(asker));
        Self { declared: declared::list(view, &known), in_engine: Some(holdings), unseen }
    }

    /// Whether the subject is known to have anything, now or later.
    pub fn has_any(&self) -> bool {
        !self.declared.is_empty() || self.in_engine.iter().flatten().any(|it| it.basis != Some(Basis::Unknown))
    }
}
