//! What is due next: the resources that have changed, those that are queued, and those that wait for a time.

use std::collections::BTreeMap;

use jiff::Timestamp;

use super::queue::{Cause, Queue};
use super::timers::Timers;
use crate::api::Key;

#[derive(Default)]
pub struct Schedule {
    /// Resources that have changed since the last admission. What they affect is not known until the next.
    changed: BTreeMap<Key, Cause>,
    queue: Queue,
    retries: Timers,
    expiries: Timers,
}

/// What has come up since the schedule was last asked.
pub struct Due {
    pub changed: BTreeMap<Key, Cause>,
    pub retries: Vec<Key>,
    pub expired: Vec<Key>,
    /// When the first of `expired` fell due.
    pub first_expiry: Option<Timestamp>,
}

impl Schedule {
    pub fn queue(&mut self) -> &mut Queue {
        &mut self.queue
    }

    pub fn mark_changed(&mut self, key: Key, cause: Cause) {
        self.changed.entry(key).and_modify(|known| *known = cause.min(*known)).or_insert(cause);
    }

    /// What a resource that is gone has affected must still be planned.
    pub fn mark_gone(&mut self, key: &Key) {
        self.mark_changed(key.clone(), Cause::Edit);
        self.retries.set(key, None);
        self.expiries.set(key, None);
    }

    /// An expiry that fell due during the pass stays due, since the pass may have failed before it saw it.
    pub fn set_timers(&mut self, key: &Key, retry: Option<Timestamp>, expiry: Option<Timestamp>, now: Timestamp) {
        self.retries.set(key, retry);
        if self.expiries.get(key).is_none_or(|known| known > now) {
            self.expiries.set(key, expiry);
        }
    }

    pub fn retry_by(&mut self, key: &Key, time: Timestamp) {
        self.retries.set_at_latest(key, time);
    }

    pub fn expire_by(&mut self, key: &Key, time: Timestamp) {
        self.expiries.set_at_latest(key, time);
    }

    /// Whether there is an edit to serve, or a timer has fallen due.
    pub fn may_have_revocations(&self, now: Timestamp) -> bool {
        self.next_timer().is_some_and(|timer| timer <= now)
            || self.queue.next_cause() == Some(Cause::Edit)
            || self.changed.values().any(|cause| *cause == Cause::Edit)
    }

    pub fn take_due(&mut self, now: Timestamp) -> Due {
        Due {
            first_expiry: self.expiries.next().filter(|expiry| *expiry <= now),
            changed: std::mem::take(&mut self.changed),
            retries: self.retries.take_due(now),
            expired: self.expiries.take_due(now),
        }
    }

    pub fn next_expiry(&self) -> Option<Timestamp> {
        self.expiries.next()
    }

    pub fn next_timer(&self) -> Option<Timestamp> {
        self.retries.next().into_iter().chain(self.expiries.next()).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::Kind;
    use crate::grants::testing::{at, key};

    #[test]
    fn a_timer_falls_due_once_and_goes_with_its_resource() {
        let (mut schedule, [a, b]) = (Schedule::default(), ["a", "b"].map(|name| key(Kind::Role, name)));
        schedule.set_timers(&a, Some(at(9)), Some(at(5)), at(0));
        schedule.retry_by(&a, at(20));
        schedule.set_timers(&b, Some(at(1)), None, at(0));
        schedule.mark_gone(&b);
        assert_eq!(schedule.next_timer(), Some(at(5)));

        let due = schedule.take_due(at(6));
        assert_eq!((due.expired, due.first_expiry, due.retries), (vec![a], Some(at(5)), vec![]));
        assert_eq!(due.changed, [(b, Cause::Edit)].into());
        assert_eq!(schedule.next_timer(), Some(at(9)));
    }

    #[test]
    fn an_expiry_that_falls_due_during_a_pass_is_not_lost() {
        let (mut schedule, role) = (Schedule::default(), key(Kind::Role, "a"));
        schedule.set_timers(&role, None, Some(at(5)), at(0));
        schedule.set_timers(&role, None, Some(at(50)), at(6));
        assert_eq!(schedule.take_due(at(6)).expired, [role]);
    }
}
