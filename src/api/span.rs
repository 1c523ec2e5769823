//! The time for which something is granted.

use jiff::Timestamp;

/// From `starts_at` up to, but not including, `expires_at`. An end that is not given is open.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Span {
    pub starts_at: Option<Timestamp>,
    pub expires_at: Option<Timestamp>,
}

impl Span {
    pub fn until(expires_at: Option<Timestamp>) -> Self {
        Self { starts_at: None, expires_at }
    }

    pub fn contains(self, time: Timestamp) -> bool {
        self.starts_at.is_none_or(|start| start <= time) && !self.is_over(time)
    }

    pub fn is_over(self, now: Timestamp) -> bool {
        self.expires_at.is_some_and(|end| end <= now)
    }

    /// The time that is in both spans.
    #[must_use]
    pub fn within(self, other: Self) -> Self {
        Self {
            starts_at: self.starts_at.max(other.starts_at),
            expires_at: self.expires_at.into_iter().chain(other.expires_at).min(),
        }
    }

    /// The ends that are given.
    pub fn bounds(self) -> impl Iterator<Item = Timestamp> {
        self.starts_at.into_iter().chain(self.expires_at)
    }
}
