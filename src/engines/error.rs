use std::time::Duration;

use crate::api::Reason;
use crate::grants::Problem;

pub type Result<T> = std::result::Result<T, EngineError>;

/// Why a call failed. The text goes into statuses, Events and logs, so it holds no secret, no body of a reply or a
/// workflow, and nothing that changes from one try to the next, such as a time or a request id.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum EngineError {
    /// It may work next time. A write that fails in this way may have been made all the same.
    #[error("{0}")]
    Unavailable(String),
    #[error("the engine asked for fewer requests")]
    Throttled(Duration),
    /// The engine will say the same again, so it is retried rarely.
    #[error("{1}")]
    Rejected(Reason, String),
    /// The server is of a version or a kind that cannot be managed at all.
    #[error("{0}")]
    Incompatible(String),
    /// The object is no longer as the change expected, and was left alone.
    #[error("it changed in the engine while it was being written")]
    Stale,
}

impl EngineError {
    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::Unavailable(message.into())
    }

    pub fn rejected(reason: Reason, message: impl Into<String>) -> Self {
        Self::Rejected(reason, message.into())
    }

    pub fn reason(&self) -> Reason {
        match self {
            Self::Unavailable(_) | Self::Stale => Reason::EngineUnavailable,
            Self::Throttled(_) => Reason::Throttled,
            Self::Rejected(reason, _) => *reason,
            Self::Incompatible(_) => Reason::Unsupported,
        }
    }

    pub fn as_problem(&self) -> Problem {
        Problem::new(self.reason(), "", self.to_string())
    }
}
