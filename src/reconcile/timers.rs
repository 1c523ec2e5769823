//! The times at which resources fall due.

use std::collections::{BTreeSet, HashMap};

use jiff::Timestamp;

use crate::api::Key;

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

    /// Sets the time, unless an earlier one is set already.
    pub fn set_at_latest(&mut self, key: &Key, time: Timestamp) {
        self.set(key, Some(self.times.get(key).map_or(time, |known| time.min(*known))));
    }

    pub fn get(&self, key: &Key) -> Option<Timestamp> {
        self.times.get(key).copied()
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
