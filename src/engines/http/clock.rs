//! How far an engine's clock is from ours, by the `Date` header of its replies.

use std::sync::atomic::{AtomicI64, Ordering};

use jiff::{SignedDuration, Timestamp};

#[derive(Default)]
pub struct EngineClock {
    milliseconds_ahead: AtomicI64,
}

impl EngineClock {
    /// The header is cut to the second, and older than the reply's arrival. So the engine's time is never overestimated.
    pub fn record(&self, date: Timestamp, arrived: Timestamp) {
        self.milliseconds_ahead.store(date.as_millisecond() - arrived.as_millisecond(), Ordering::Relaxed);
    }

    /// What the engine's clock showed at our `time`, at the earliest.
    pub fn at(&self, time: Timestamp) -> Timestamp {
        let ahead = SignedDuration::from_millis(self.milliseconds_ahead.load(Ordering::Relaxed));
        time.checked_add(ahead).unwrap_or(time)
    }
}
