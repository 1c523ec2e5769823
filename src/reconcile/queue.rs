//! Which resources to reconcile next.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::api::Key;
use crate::plan::Direction;

const MAX_BATCH_SIZE: usize = 512;

/// Why a resource is queued, most pressing first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    /// It, or something that it depends on, was edited, deleted, asked for, or has expired.
    Edit,
    /// It has never been served.
    New,
    /// A poll has found that one of its objects was changed in the engine.
    Poll,
    /// A rival for one of its objects has changed.
    Neighbour,
    /// Its last pass left work undone.
    Retry,
    /// A scan has brought a new reading of the engine.
    Scan,
}

impl Cause {
    /// Whether the last reading of the engine is too old to act on.
    pub fn needs_fresh_read(self) -> bool {
        matches!(self, Self::Edit | Self::New | Self::Retry)
    }

    /// Whether the work gives way to an edit.
    pub fn is_background(self) -> bool {
        self > Self::New
    }

    /// An edit's dependents are best ordered together. A background batch is what an edit may have to wait for.
    fn batch_size(self) -> usize {
        match self {
            Self::Edit => MAX_BATCH_SIZE,
            Self::New => 256,
            Self::Poll | Self::Neighbour | Self::Retry | Self::Scan => 16,
        }
    }
}

/// The resources of one pass.
#[derive(Debug, PartialEq)]
pub struct Batch {
    pub cause: Cause,
    pub keys: BTreeSet<Key>,
    /// Changes of a later direction wait for resources that are still queued.
    pub ceiling: Direction,
}

/// By cause, then first come, first served. A resource is queued once, under its most pressing cause.
///
/// A plan orders only the changes of its own batch, so the queue keeps the order between batches.
#[derive(Default)]
pub struct Queue {
    order: BTreeMap<(Cause, u64), Key>,
    places: HashMap<Key, (Cause, u64)>,
    arrivals: u64,
    /// Changed resources that others must not overtake, each with the earliest direction that it may still need.
    ahead: HashMap<Key, Direction>,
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

    /// Queues a resource that has changed. Until it is planned, it may hide a revocation, so no grant overtakes it.
    pub fn push_changed(&mut self, key: Key, cause: Cause) {
        self.push_unfinished(key, cause, Direction::Narrows);
    }

    /// Queues a resource that has changes left. `next` is the direction of the first.
    pub fn push_unfinished(&mut self, key: Key, cause: Cause, next: Direction) {
        if next < Direction::Widens {
            self.ahead.entry(key.clone()).and_modify(|known| *known = next.min(*known)).or_insert(next);
        }
        self.push(key, cause);
    }

    /// The cause under which a resource is queued behind all that nobody may overtake.
    pub fn last_cause_ahead(&self) -> Option<Cause> {
        self.ahead.keys().filter_map(|key| self.places.get(key)).map(|(cause, _)| *cause).max()
    }

    /// The cause of the next batch.
    pub fn next_cause(&self) -> Option<Cause> {
        self.order.first_key_value().map(|((cause, _), _)| *cause)
    }

    /// Changed resources go in one batch if they fit, whatever their causes.
    pub fn next_batch(&mut self) -> Option<Batch> {
        let cause = self.next_cause()?;
        let mut keys = self.first_of(cause);
        if self.ahead.len() <= MAX_BATCH_SIZE {
            keys.extend(self.ahead.keys().cloned());
        }
        self.remove(&keys);
        let is_left = |wanted: &Direction| self.ahead.iter().any(|(key, next)| next == wanted && !keys.contains(key));
        let ceiling = [Direction::Narrows, Direction::Replaces].into_iter().find(is_left).unwrap_or(Direction::Widens);
        Some(Batch { cause, keys, ceiling })
    }

    /// Edits and expiries alone, and only for what they take away.
    pub fn next_revocations(&mut self) -> Option<Batch> {
        let keys = self.first_of(Cause::Edit);
        self.remove(&keys);
        (!keys.is_empty()).then_some(Batch { cause: Cause::Edit, keys, ceiling: Direction::Narrows })
    }

    fn first_of(&self, cause: Cause) -> BTreeSet<Key> {
        self.order.range(..=(cause, u64::MAX)).take(cause.batch_size()).map(|(_, key)| key.clone()).collect()
    }

    fn remove(&mut self, keys: &BTreeSet<Key>) {
        for place in keys.iter().filter_map(|key| self.places.remove(key)) {
            self.order.remove(&place);
        }
    }

    /// Lets others overtake these resources again, since they have been planned or cannot be for now.
    pub fn served<'a>(&mut self, keys: impl IntoIterator<Item = &'a Key>) {
        keys.into_iter().for_each(|key| _ = self.ahead.remove(key));
        // Iterating over a map takes time in proportion to its capacity, not its length.
        if self.ahead.is_empty() {
            self.ahead.shrink_to_fit();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::Kind;

    fn key(number: usize) -> Key {
        Key::new(Kind::Role, "ns", &number.to_string())
    }

    #[test]
    fn an_edit_goes_ahead_of_a_scan_and_is_served_once() {
        let mut queue = Queue::default();
        (0..1000).for_each(|i| queue.push(key(i), Cause::Scan));
        queue.push(key(999), Cause::Edit);
        queue.push(key(999), Cause::Scan);
        let batch = Batch { cause: Cause::Edit, keys: [key(999)].into(), ceiling: Direction::Widens };
        assert_eq!(queue.next_batch(), Some(batch));
        let rest: Vec<Key> = std::iter::from_fn(|| queue.next_batch()).flat_map(|batch| batch.keys).collect();
        assert_eq!(rest.len(), 999);
        assert!(!rest.contains(&key(999)));
    }

    #[test]
    fn changed_resources_share_a_batch_or_else_hold_back_its_grants() {
        for (others, size, ceiling) in [(2, 3, Direction::Widens), (MAX_BATCH_SIZE, 1, Direction::Narrows)] {
            let mut queue = Queue::default();
            (1..=others).for_each(|i| queue.push_changed(key(i), if i == 1 { Cause::Scan } else { Cause::New }));
            queue.push_changed(key(0), Cause::Edit);
            let batch = queue.next_batch().unwrap();
            assert_eq!((batch.cause, batch.keys.len(), batch.ceiling), (Cause::Edit, size, ceiling));
        }
    }
}
