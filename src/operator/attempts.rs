//! Writes that have not been seen to work. They decide when a change is tried again, and what waits for it.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::Duration;

use jiff::Timestamp;

use super::queue::{FIRST_RETRY, LONGEST_RETRY_OF_REVOCATION, after, backoff};
use super::record::digest;
use crate::api::{InventoryItem, Key, Reason};
use crate::engines::{EngineError, Result};
use crate::grants::Problem;
use crate::plan::{Change, Direction, Observed, Target};

const LONGEST_RETRY: Duration = Duration::from_mins(10);
const RETRY_OF_REJECTION: (Duration, Duration) = (Duration::from_mins(10), Duration::from_hours(6));
/// Grants wait this long for a revocation that is failing. After that, one broken target must not block the rest.
const LONGEST_WAIT_FOR_REVOCATION: Duration = Duration::from_secs(15);

struct Attempt {
    change: Change,
    /// `None` if the engine accepted the write.
    error: Option<EngineError>,
    tries: u32,
    not_before: Timestamp,
    /// Until then, the write may yet show up in the engine.
    settles: Timestamp,
    holds_others_until: Timestamp,
}

#[derive(Default)]
pub struct Attempts {
    open: HashMap<(Target, String), Attempt>,
    /// Digests of the grants that we made lately, with when they settle. A read that lags may still lack them.
    granted: HashMap<u64, Timestamp>,
    /// Resources that changed and could not be planned in full, with how long they hold others. Each may hide a
    /// revocation.
    unread: HashMap<Key, Timestamp>,
    /// Resources with a change that was not tried, and is left to a retry: its direction, and how long it holds others.
    deferred: HashMap<Key, (Direction, Timestamp)>,
}

fn grant(kind: &str, id: &str, field: &str, value: &str) -> u64 {
    digest(&(kind, id, field, value))
}

fn slot(change: &Change) -> (Target, String) {
    (change.target.clone(), change.field.clone())
}

impl Attempts {
    pub fn record(&mut self, change: &Change, result: Result<()>, settling_time: Duration) {
        let earlier = self.open.remove(&slot(change)).filter(|earlier| earlier.change.after == change.after);
        let tries = earlier.as_ref().map_or(1, |earlier| earlier.tries + 1);
        let may_show_up = matches!(result, Ok(()) | Err(EngineError::Unavailable(_)));
        let wait = match &result {
            Err(EngineError::Rejected(..)) => backoff(tries, RETRY_OF_REJECTION.0, RETRY_OF_REJECTION.1),
            Err(EngineError::Throttled(pause)) => *pause,
            Err(EngineError::Stale) if tries == 1 => Duration::ZERO,
            Err(_) if change.direction == Direction::Narrows => {
                backoff(tries, FIRST_RETRY, LONGEST_RETRY_OF_REVOCATION)
            }
            Err(EngineError::Stale) => backoff(tries, FIRST_RETRY, LONGEST_RETRY),
            // Repeating a creation that did work, and does not show yet, would make a duplicate.
            Ok(()) | Err(EngineError::Unavailable(_)) => {
                backoff(tries, settling_time, LONGEST_RETRY.max(settling_time))
            }
        };
        let attempt = Attempt {
            change: change.clone(),
            error: result.err(),
            tries,
            not_before: after(wait),
            settles: after(if may_show_up { settling_time } else { Duration::ZERO }),
            holds_others_until: earlier
                .map_or_else(|| after(LONGEST_WAIT_FOR_REVOCATION), |earlier| earlier.holds_others_until),
        };
        let of_change = |value: &String| grant(&change.target.kind, &change.target.id, &change.field, value);
        if self.granted.len() == self.granted.capacity() {
            let now = Timestamp::now();
            self.granted.retain(|_, settles| now < *settles);
        }
        self.granted.extend(change.added().map(|value| (of_change(value), attempt.settles)));
        for value in change.removed() {
            self.granted.remove(&of_change(value));
        }
        self.open.insert(slot(change), attempt);
    }

    /// Takes an inventory for grants that were made lately, as by the operator before this one.
    pub fn inherit(&mut self, inventory: &[InventoryItem], settles: Timestamp) {
        for item in inventory {
            let grants = item.targets.iter().flat_map(|id| item.grants.iter().map(move |held| (id, &held.value)));
            self.granted.extend(grants.map(|(id, value)| (grant(&item.kind, id, &item.field, value), settles)));
        }
    }

    /// Whether `observed` lacks a grant of this inventory that we made lately, so that its absence proves nothing.
    pub fn lags(&self, inventory: &[InventoryItem], observed: &Observed, now: Timestamp) -> bool {
        let mut slots = inventory.iter().flat_map(|item| item.targets.iter().map(move |id| (item, id)));
        !self.granted.is_empty()
            && slots.any(|(item, id)| {
                let content = observed.field(&Target::new(item.kind.clone(), id), &item.field);
                let mut missing =
                    item.grants.iter().filter(|held| content.is_some_and(|content| !content.contains(&held.value)));
                missing.any(|held| {
                    self.granted
                        .get(&grant(&item.kind, id, &item.field, &held.value))
                        .is_some_and(|settles| now < *settles)
                })
            })
    }

    /// Forgets the writes that the engine now shows, and returns them.
    pub fn confirm(&mut self, observed: &Observed) -> Vec<Change> {
        let shows = |change: &Change| {
            observed.field(&change.target, &change.field).is_some_and(|content| change.shows_in(content))
        };
        self.open.extract_if(|_, attempt| shows(&attempt.change)).map(|(_, attempt)| attempt.change).collect()
    }

    /// Forgets the settled attempts of `resources` that no change in `planned` repeats.
    pub fn forget_unplanned(&mut self, resources: impl Fn(&Key) -> bool, planned: &[Change], now: Timestamp) {
        let planned: HashSet<_> = planned.iter().map(slot).collect();
        self.open.retain(|slot, attempt| {
            now < attempt.settles || planned.contains(slot) || !attempt.change.resources.iter().all(&resources)
        });
    }

    /// Lets a resource's failed writes be tried again as soon as that is safe.
    pub fn hasten(&mut self, resource: impl Fn(&Key) -> bool) {
        for attempt in self.open.values_mut().filter(|attempt| attempt.change.resources.iter().any(&resource)) {
            (attempt.not_before, attempt.tries) = (attempt.not_before.min(attempt.settles), 0);
        }
    }

    pub fn unsettled(&self, now: Timestamp) -> impl Iterator<Item = &Change> {
        self.open.values().filter(move |attempt| now < attempt.settles).map(|attempt| &attempt.change)
    }

    /// When `change` may be tried again, if not yet.
    pub fn postponed(&self, change: &Change, now: Timestamp) -> Option<Timestamp> {
        self.same(change).map(|attempt| attempt.not_before).filter(|not_before| now < *not_before)
    }

    /// The next try of a failed restriction, such as a Deny, that `change` must not be made without. A restriction
    /// narrows by adding, and its resources' grants wait for it however long it takes.
    pub fn awaited_restriction(&self, change: &Change) -> Option<Timestamp> {
        let awaited = self.open.values().filter(|Attempt { change: failed, error, .. }| {
            error.is_some()
                && failed.direction == Direction::Narrows
                && change.direction != Direction::Narrows
                && failed.added().next().is_some()
                && failed.resources.iter().any(|key| change.resources.contains(key))
        });
        awaited.map(|attempt| attempt.not_before).max()
    }

    pub fn mark_unread(&mut self, resource: &Key) {
        self.unread.entry(resource.clone()).or_insert_with(|| after(LONGEST_WAIT_FOR_REVOCATION));
    }

    pub fn mark_read(&mut self, resource: &Key) {
        self.unread.remove(resource);
    }

    pub fn is_unread(&self, resource: &Key) -> bool {
        self.unread.contains_key(resource)
    }

    /// `next` is the direction of the first change that a pass has left untried, if any.
    pub fn defer(&mut self, resource: &Key, next: Option<Direction>, settling_time: Duration) {
        let earlier = self.deferred.remove(resource);
        if let Some(next) = next.filter(|next| *next < Direction::Widens) {
            let until = earlier.map_or_else(|| after(settling_time + LONGEST_WAIT_FOR_REVOCATION), |(_, until)| until);
            self.deferred.insert(resource.clone(), (next, until));
        }
    }

    /// Changes of a later direction than this must wait. What `batch` itself has deferred is in its plan's order.
    pub fn blocking(&self, batch: &BTreeSet<Key>, now: Timestamp) -> Option<Direction> {
        if self.unread.values().any(|holds_others_until| now < *holds_others_until) {
            return Some(Direction::Narrows);
        }
        let failing = self.failing(now).map(|change| change.direction);
        failing.chain(self.deferred_outside(batch, now)).min()
    }

    /// Whether a resource outside `batch` has a change to come that the batch's own could combine with.
    pub fn awaits_others(&self, batch: &BTreeSet<Key>, now: Timestamp) -> bool {
        let failing = self.failing(now).filter(|change| !change.resources.iter().any(|key| batch.contains(key)));
        let mut directions = failing.map(|change| change.direction).chain(self.deferred_outside(batch, now));
        directions.any(|direction| direction < Direction::Widens)
    }

    fn failing(&self, now: Timestamp) -> impl Iterator<Item = &Change> {
        let may_pass = |attempt: &&Attempt| attempt.error.as_ref().is_some_and(|error| error.reason().is_transient());
        self.open.values().filter(may_pass).filter(move |it| now < it.holds_others_until).map(|it| &it.change)
    }

    fn deferred_outside(&self, batch: &BTreeSet<Key>, now: Timestamp) -> impl Iterator<Item = Direction> {
        let holding = self.deferred.iter().filter(move |(key, (_, until))| now < *until && !batch.contains(key));
        holding.map(|(_, (direction, _))| *direction)
    }

    /// Why `change` is still to be made, unless it is simply on its way.
    pub fn problem(&self, change: &Change, now: Timestamp) -> Option<Problem> {
        let attempt = self.same(change)?;
        let (reason, cause) = match &attempt.error {
            Some(error) => (error.reason(), error.to_string()),
            None if attempt.tries <= 1 && now < attempt.not_before => return None,
            None => (Reason::EngineUnavailable, "the engine accepted the write, and does not show it".to_owned()),
        };
        Some(Problem::new(reason, "", format!("cannot set the {} of {}: {cause}", change.field, change.description)))
    }

    fn same(&self, change: &Change) -> Option<&Attempt> {
        if self.open.is_empty() {
            None
        } else {
            self.open.get(&slot(change)).filter(|attempt| attempt.change.after == change.after)
        }
    }
}
