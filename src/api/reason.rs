//! The reasons of conditions and Events. The manual's reference is generated from the comments on their variants.

use std::fmt;

use serde::Serialize;

/// Why something is not as declared: one vocabulary for conditions, Events, metrics and the CLI.
///
/// The order is that of importance. A status names the first that applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
pub enum Reason {
    /// The spec contradicts itself or cannot be read.
    InvalidSpec,
    /// Roles lead back to themselves through `includes` or subjects.
    RoleCycle,
    /// The namespace may not do this, or it would lock the operator out.
    Forbidden,
    /// The engine cannot enforce this.
    Unsupported,
    /// Another resource holds the same workflow, name, service user or setting.
    Conflict,
    /// The engine cannot be read or written. The operator tries again.
    EngineUnavailable,
    /// The engine has asked the operator to wait.
    Throttled,
    /// A resource, a subject or a workflow that the spec names does not exist.
    ReferenceNotFound,
    /// The actor does not hold, or has not consented to, what the workflows require.
    ConsentMissing,
}

impl Reason {
    /// Only an edit can mend it.
    pub fn stalls(self) -> bool {
        self <= Self::Conflict
    }

    /// Trying again may mend it.
    pub fn is_transient(self) -> bool {
        matches!(self, Self::EngineUnavailable | Self::Throttled)
    }
}

/// The reason of a condition that tells of no failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StateReason {
    /// `Ready` is true: the engine shows what is declared.
    Reconciled,
    /// `Ready` is true: the resource has been compared with the engine, and nothing is written for it.
    Observed,
    /// An Engine's `Ready` is true: the last scan succeeded.
    Connected,
    /// `Ready` is unknown and `Reconciling` is true: writes or reads are under way.
    Progressing,
    /// `Suspended` is true, and `Ready` stays as it was.
    Suspended,
    /// `Drifted` is true: the engine differs from the spec.
    Drifted,
    /// `Drifted` is false.
    InSync,
    /// `Drifted` is unknown, since the engine's settings cannot be read.
    Unreadable,
    /// `Consented` is true.
    Granted,
    /// `Consented` is unknown: the actor is a person, and no API shows a person's consent.
    Unverifiable,
}

/// The reason of an Event that goes with no condition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventReason {
    /// An edit was written to the engine. A new resource's first writes get no Event.
    Applied,
    /// An entry's `startsAt` has come, and the grant was made.
    GrantStarted,
    /// An entry's `expiresAt` has come, and the grant was revoked.
    GrantExpired,
    /// A warning: a revocation has left another way in, such as a key or a session.
    AccessRemains,
    /// A warning: a change that was made in the engine was set back.
    DriftCorrected,
    /// A warning: the resource was deleted, and its grants stay.
    Retained,
    /// A warning: the resource was deleted and its access is revoked, but an object such as a Secret is left.
    NotCleanedUp,
}

impl EventReason {
    pub fn is_warning(self) -> bool {
        !matches!(self, Self::Applied | Self::GrantStarted | Self::GrantExpired)
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

impl fmt::Display for StateReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

impl fmt::Display for EventReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}
