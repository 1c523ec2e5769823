use std::fmt;

use serde::Serialize;

/// Why something is not as declared: one vocabulary for conditions, Events, metrics and the CLI.
///
/// The order is that of importance. A status names the first that applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
pub enum Reason {
    InvalidSpec,
    RoleCycle,
    Forbidden,
    Unsupported,
    Conflict,
    EngineUnavailable,
    Throttled,
    ReferenceNotFound,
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

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}
