//! What the loop has to tell the outside: Kubernetes Events, audit lines, log lines and measurements.

use std::time::Duration;

use crate::api::{InventoryItem, Key, Kind};

#[derive(Debug, PartialEq)]
pub enum Notice {
    Event {
        key: Key,
        uid: String,
        is_warning: bool,
        reason: String,
        note: String,
    },
    /// A resource has gone, and its grants have not. `by_force` if someone else removed its finalizer.
    LeftBehind {
        key: Key,
        generation: i64,
        inventory: Vec<InventoryItem>,
        by_force: bool,
    },
    /// What a resource's status says now, or `None` once it is gone.
    Summary(Key, Option<ResourceSummary>),
    /// This many changes that were made in the engine have been undone.
    Corrected(u64),
    /// The time from an edit or an expiry until the engine showed all that it takes away.
    Revoked(Duration),
    /// The time from an edit or an expiry until the engine showed all of it.
    Enforced(Duration),
    /// How much access no resource names, in the order of [`crate::api::UnmanagedKind::ALL`].
    Unmanaged([usize; 3]),
    ScanSucceeded,
    /// `None` while there is no such Engine.
    Service(Option<Service>),
}

/// What a resource's status says, in few enough words to count by.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ResourceSummary {
    pub kind: Kind,
    /// Of the `Ready` condition.
    pub reason: String,
    pub drifted: bool,
    pub lacks_consent: bool,
    pub revoking: bool,
}

/// How an Engine that exists is being served.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Service {
    pub up: bool,
    pub interval: Duration,
}
