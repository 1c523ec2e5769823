//! How long to wait before the next try.

use std::time::Duration;

use fastrand::Rng;
use jiff::Timestamp;

/// A wait that doubles with each failure.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    pub first: Duration,
    pub max: Duration,
}

impl Backoff {
    /// For work that may take access away, which is worth trying often.
    pub const REVOCATION: Self = Self { first: Duration::from_millis(500), max: Duration::from_secs(30) };
    pub const ROUTINE: Self = Self { first: Duration::from_millis(500), max: Duration::from_mins(5) };

    /// Up to a quarter longer at random, so that retries do not bunch.
    pub fn delay(self, failures: u32, rng: &mut Rng) -> Duration {
        let doubled = self.first.saturating_mul(1 << failures.saturating_sub(1).min(20));
        doubled.min(self.max).mul_f64(1.0 + rng.f64() / 4.0)
    }
}

/// The time `wait` after `now`. An engine can ask for any wait, so the sum must not overflow.
pub fn after(now: Timestamp, wait: Duration) -> Timestamp {
    now.checked_add(wait).unwrap_or(Timestamp::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_doubles_up_to_its_maximum() {
        for (failures, least) in [(1, 0.5), (2, 1.0), (4, 4.0), (7, 30.0), (u32::MAX, 30.0)] {
            let seconds = Backoff::REVOCATION.delay(failures, &mut Rng::with_seed(1)).as_secs_f64();
            assert!((least..=least * 1.25).contains(&seconds), "{failures}: {seconds}");
        }
        assert_eq!(after(Timestamp::UNIX_EPOCH, Duration::MAX), Timestamp::MAX);
    }
}
