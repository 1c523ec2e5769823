//! Which resources to reconcile next.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use jiff::Timestamp;

use crate::api::Key;

pub const FIRST_RETRY: Duration = Duration::from_millis(500);
pub const LONGEST_RETRY_OF_REVOCATION: Duration = Duration::from_secs(30);

/// Why a resource is queued, most pressing first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    /// It, or something that it depends on, was edited, deleted, asked for, or has expired.
    Edit,
    New,
    /// A rival for one of its objects has changed.
    Neighbour,
    Retry,
    Scan,
}

impl Cause {
    /// Whether the last reading of the engine is too old to act on.
    pub fn needs_fresh_read(self) -> bool {
        matches!(self, Self::Edit | Self::New | Self::Retry)
    }

    pub fn is_background(self) -> bool {
        self > Self::New
    }

    /// An edit's dependents are best ordered together. A background batch is what an edit may have to wait for.
    fn batch_size(self) -> usize {
        match self {
            Self::Edit => 512,
            Self::New => 256,
            Self::Neighbour | Self::Retry | Self::Scan => 16,
        }
    }
}

/// By cause, then first come, first served. A resource is queued once, under its most pressing cause.
#[derive(Default)]
pub struct Queue {
    order: BTreeMap<(Cause, u64), Key>,
    places: HashMap<Key, (Cause, u64)>,
    arrivals: u64,
}

impl Queue {
    pub fn push(&mut self, key: Key, cause: Cause) {
        match self.places.get(&key) {
            Some((queued, _)) if *queued <= cause => return,
            Some(place) => _ = self.order.remove(place),
            None => {}
        }
        self.arrivals += 1;
        self.places.insert(key.clone(), (cause, self.arrivals));
        self.order.insert((cause, self.arrivals), key);
    }

    pub fn next_batch(&mut self) -> Option<(Cause, BTreeSet<Key>)> {
        let (cause, _) = *self.order.first_key_value()?.0;
        let batch: BTreeSet<Key> = self
            .order
            .extract_if(..=(cause, u64::MAX), |_, _| true)
            .take(cause.batch_size())
            .map(|(_, key)| key)
            .collect();
        for key in &batch {
            self.places.remove(key);
        }
        Some((cause, batch))
    }
}

/// At most one time for each resource.
#[derive(Default)]
pub struct Timers {
    order: BTreeSet<(Timestamp, Key)>,
    times: HashMap<Key, Timestamp>,
}

impl Timers {
    pub fn set(&mut self, key: &Key, time: Option<Timestamp>) {
        if let Some(old) = self.times.remove(key) {
            self.order.remove(&(old, key.clone()));
        }
        if let Some(time) = time {
            self.times.insert(key.clone(), time);
            self.order.insert((time, key.clone()));
        }
    }

    pub fn next(&self) -> Option<Timestamp> {
        self.order.first().map(|(time, _)| *time)
    }

    pub fn take_due(&mut self, now: Timestamp) -> Vec<Key> {
        let due: Vec<Key> =
            self.order.iter().take_while(|(time, _)| *time <= now).map(|(_, key)| key.clone()).collect();
        for key in &due {
            self.set(key, None);
        }
        due
    }
}

/// Doubles from `first` with each failure, up to `longest`, with jitter so that retries do not bunch.
pub fn backoff(failures: u32, first: Duration, longest: Duration) -> Duration {
    first.saturating_mul(1 << failures.saturating_sub(1).min(20)).min(longest).mul_f64(1.0 + fastrand::f64() / 4.0)
}

pub fn after(wait: Duration) -> Timestamp {
    Timestamp::now().checked_add(wait).unwrap_or(Timestamp::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::Kind;

    #[test]
    fn an_edit_goes_ahead_of_a_scan_and_is_served_once() {
        let key = |i: u32| Key::new(Kind::Role, "ns", &i.to_string());
        let mut queue = Queue::default();
        (0..1000).for_each(|i| queue.push(key(i), Cause::Scan));
        queue.push(key(999), Cause::Edit);
        queue.push(key(999), Cause::Scan);
        assert_eq!(queue.next_batch(), Some((Cause::Edit, BTreeSet::from([key(999)]))));
        let rest: Vec<Key> = std::iter::from_fn(|| queue.next_batch()).flat_map(|(_, batch)| batch).collect();
        assert_eq!(rest.len(), 999);
        assert!(!rest.contains(&key(999)));
    }
}
