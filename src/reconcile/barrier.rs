//! Revocations that are known or suspected, and not made yet. For a while, other resources' grants wait for them.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use jiff::Timestamp;

use super::attempts::{Attempts, MAX_WAIT_FOR_REVOCATION};
use super::backoff::after;
use crate::api::Key;
use crate::plan::Direction;

#[derive(Default)]
pub struct Barrier {
    /// Resources that changed and could not be planned in full, with the time until which each holds others back.
    unread: HashMap<Key, Timestamp>,
    /// Resources with a change that is left to a retry: its direction, and the time until which it holds others back.
    deferred: HashMap<Key, (Direction, Timestamp)>,
}

impl Barrier {
    pub fn mark_unread(&mut self, resource: &Key, now: Timestamp) {
        self.unread.entry(resource.clone()).or_insert(after(now, MAX_WAIT_FOR_REVOCATION));
    }

    pub fn mark_read(&mut self, resource: &Key) {
        self.unread.remove(resource);
    }

    pub fn is_unread(&self, resource: &Key) -> bool {
        self.unread.contains_key(resource)
    }

    /// `next` is the direction of the first change that a pass has left untried, if any. The change itself may have to
    /// wait for `settling_time`.
    pub fn defer(&mut self, resource: &Key, next: Option<Direction>, settling_time: Duration, now: Timestamp) {
        let earlier = self.deferred.remove(resource);
        if let Some(next) = next.filter(|next| *next < Direction::Widens) {
            let until = earlier.map_or(after(now, settling_time + MAX_WAIT_FOR_REVOCATION), |(_, until)| until);
            self.deferred.insert(resource.clone(), (next, until));
        }
    }

    pub fn forget(&mut self, resource: &Key) {
        self.unread.remove(resource);
        self.deferred.remove(resource);
    }

    /// The latest direction in which `batch` may write now. What it has deferred itself is in its own plan's order.
    pub fn ceiling(&self, attempts: &Attempts, batch: &BTreeSet<Key>, now: Timestamp) -> Direction {
        if self.unread.values().any(|until| now < *until) {
            return Direction::Narrows;
        }
        let failing = attempts.failing(now).map(|change| change.direction);
        failing.chain(self.deferred_outside(batch, now)).min().unwrap_or(Direction::Widens)
    }

    /// Whether a resource outside `batch` has a change to come that the batch's own could combine with.
    pub fn awaits_others(&self, attempts: &Attempts, batch: &BTreeSet<Key>, now: Timestamp) -> bool {
        let failing = attempts.failing(now).filter(|change| !change.resources.iter().any(|key| batch.contains(key)));
        let mut directions = failing.map(|change| change.direction).chain(self.deferred_outside(batch, now));
        directions.any(|direction| direction < Direction::Widens)
    }

    fn deferred_outside(&self, batch: &BTreeSet<Key>, now: Timestamp) -> impl Iterator<Item = Direction> {
        let holding = self.deferred.iter().filter(move |(key, (_, until))| now < *until && !batch.contains(key));
        holding.map(|(_, (direction, _))| *direction)
    }
}
