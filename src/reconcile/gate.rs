//! May this change be written now? [`Gate::hold`] is the one place that says.

use std::collections::{BTreeSet, HashMap};
use std::fmt;

use jiff::Timestamp;

use super::attempts::Attempts;
use crate::api::Key;
use crate::grants::Catalog;
use crate::plan::{Change, Direction, Target};

/// Why a change may not be written now. Only the first four can hold back a change that removes values for good.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    /// Its resource is in Observe mode.
    Observe,
    /// Its resource is suspended, and this is no expiry, deletion or tenant limit.
    Suspended,
    /// A problem in its resource's status rules it out, such as a conflict or the engine's veto.
    Blocked,
    /// A write to this very field has failed, or may still show up. It is tried again at this time.
    Backoff(Timestamp),
    /// It adds or sets aside a value that the resource's status does not record yet, so a crash could lose track of it.
    IntentUnsaved,
    /// A restriction that it must not be made without has failed, and is tried again at this time.
    Restriction(Timestamp),
    /// The last operator stopped while writing for its resource, and that write may still show up.
    EarlierOperator,
    /// Changed resources that may revoke something are still queued.
    Queue,
    /// A change that takes access away must be made first.
    Revocation,
}

impl Hold {
    /// One word, for `plan`'s output.
    pub fn name(self) -> &'static str {
        match self {
            Self::Observe => "Observe",
            Self::Suspended => "Suspended",
            Self::Blocked => "Blocked",
            Self::Backoff(_) => "Backoff",
            Self::IntentUnsaved => "IntentUnsaved",
            Self::Restriction(_) => "Restriction",
            Self::EarlierOperator => "EarlierOperator",
            Self::Queue => "Queue",
            Self::Revocation => "Revocation",
        }
    }

    /// When it is worth asking again, if that is known.
    pub fn until(self) -> Option<Timestamp> {
        if let Self::Backoff(time) | Self::Restriction(time) = self { Some(time) } else { None }
    }
}

/// For a status, so it holds nothing that changes from one try to the next.
impl fmt::Display for Hold {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Observe => "the mode is Observe",
            Self::Suspended => "the resource is suspended",
            Self::Blocked => "a problem rules it out",
            Self::Backoff(_) => "the last write to it has yet to show, or to be tried again",
            Self::IntentUnsaved => "its inventory must be saved first",
            Self::Restriction(_) => "a restriction that belongs with it has failed",
            Self::EarlierOperator => "a write by the last operator may still show up",
            Self::Queue | Self::Revocation => "revocations go first",
        })
    }
}

/// What the operator knows beside the plan. `plan` knows none of it, and takes every write to work at once.
#[derive(Clone, Copy)]
pub struct Progress<'a> {
    pub attempts: &'a Attempts,
    /// The latest direction that may overtake the resources that are still queued.
    pub queue_ceiling: Direction,
    /// The latest direction that may overtake the revocations that have failed or were put off.
    pub barrier_ceiling: Direction,
    /// Resources whose status lacks the inventory that is planned for them.
    pub unsaved: &'a BTreeSet<Key>,
    /// Resources for which a write by the last operator may still show up.
    pub inheriting: &'a BTreeSet<Key>,
}

/// Judges the changes of one plan, at one instant.
pub struct Gate<'a> {
    catalog: &'a Catalog,
    changes: &'a [Change],
    progress: Option<Progress<'a>>,
    now: Timestamp,
    by_target: HashMap<&'a Target, Vec<&'a Change>>,
    failed_restrictions: Vec<(&'a Change, Timestamp)>,
    /// The earliest direction of a change that waits only for a moment. Later ones are safe only after it.
    first_waiting: Direction,
}

impl<'a> Gate<'a> {
    pub fn new(catalog: &'a Catalog, changes: &'a [Change], progress: Option<Progress<'a>>, now: Timestamp) -> Self {
        let mut by_target = HashMap::<_, Vec<_>>::new();
        for change in changes {
            by_target.entry(&change.target).or_default().push(change);
        }
        let failed_restrictions = progress.iter().flat_map(|it| it.attempts.failed_restrictions()).collect();
        let mut gate =
            Self { catalog, changes, progress, now, by_target, failed_restrictions, first_waiting: Direction::Widens };
        let waits = |change: &&Change| matches!(gate.hold(change), Some(Hold::IntentUnsaved | Hold::EarlierOperator));
        gate.first_waiting = changes.iter().filter(waits).map(|it| it.direction).min().unwrap_or(Direction::Widens);
        gate
    }

    /// Why `change` may not be written now, or `None` if it may.
    ///
    /// It is one of the plan's changes, the [revocation](Change::revocation) within one, or an item of a resource's
    /// drift. The planner has left out of its changes all that a resource's mode or problems forbid.
    pub fn hold(&self, change: &Change) -> Option<Hold> {
        if change.is_withheld {
            let entry = change.resources.first().and_then(|key| self.catalog.get(key));
            return Some(match entry {
                Some(entry) if entry.observes() => Hold::Observe,
                Some(entry) if entry.declared.controls.suspend => Hold::Suspended,
                _ => Hold::Blocked,
            });
        }
        let progress = self.progress?;
        let is_among = |resources: &BTreeSet<Key>| change.resources.iter().any(|key| resources.contains(key));
        let gives = change.direction != Direction::Narrows;
        if let Some(time) = self.next_try(progress.attempts, change) {
            Some(Hold::Backoff(time))
        } else if let Some(time) = self.awaited_restriction(change).filter(|_| gives) {
            Some(Hold::Restriction(time))
        } else if change.direction > progress.queue_ceiling {
            Some(Hold::Queue)
        } else if gives && is_among(progress.inheriting) {
            Some(Hold::EarlierOperator)
        } else if is_among(progress.unsaved) && (change.added().next().is_some() || self.sets_aside(change)) {
            Some(Hold::IntentUnsaved)
        } else if change.direction > progress.barrier_ceiling.min(self.first_waiting) {
            Some(Hold::Revocation)
        } else {
            None
        }
    }

    /// Whether it removes a hand-set value only for a temporary grant's sake, so that the value must come back.
    fn sets_aside(&self, change: &Change) -> bool {
        let is_removed = |value: &String| change.removed().any(|removed| removed == value);
        change.resources.iter().all(|key| {
            let items = self.catalog.get(key).into_iter().flat_map(|entry| &entry.saved.inventory);
            let mut replacing = items.filter(|item| item.replaced.as_ref().is_some_and(is_removed));
            replacing.any(|item| item.kind == change.target.kind && item.targets.contains(&change.target.id))
        })
    }

    /// The changes that may be written now, in order. Of one that must wait, the part that revokes goes ahead.
    pub fn writable(&self) -> Vec<Change> {
        let writable = self.changes.iter().filter_map(|change| match self.hold(change) {
            None => Some(change.clone()),
            Some(_) => self.revocation_within(change).filter(|revocation| self.hold(revocation).is_none()),
        });
        let mut writable: Vec<Change> = writable.collect();
        writable.sort_by_key(|change| change.step);
        writable
    }

    /// The part of a held change that is worth a write of its own.
    pub fn revocation_within(&self, change: &Change) -> Option<Change> {
        match self.hold(change)? {
            // The whole change is on its way, or will be as soon as it is safe to write this field at all.
            Hold::Backoff(_) if !self.progress?.attempts.keeps_failing(change) => None,
            Hold::EarlierOperator => None,
            _ => change.revocation(),
        }
    }

    /// A change also waits for those that must be one write with it, and for its own narrowing half.
    fn next_try(&self, attempts: &Attempts, change: &Change) -> Option<Timestamp> {
        let others = self.by_target.get(&change.target).into_iter().flatten().filter(|other| {
            change.joint && other.joint
                || other.field == change.field && other.direction < change.direction && !attempts.was_accepted(other)
        });
        others.copied().chain([change]).filter_map(|change| attempts.next_try(change, self.now)).max()
    }

    /// A grant waits for a failed restriction of its own resource however long that takes, if the two combine: on one
    /// object, or as a Deny does with an Allow.
    fn awaited_restriction(&self, change: &Change) -> Option<Timestamp> {
        let support = self.catalog.rules().support();
        let awaited = self.failed_restrictions.iter().filter(|(failed, _)| {
            (failed.target == change.target || support.deny && !support.is_workflow(&failed.target.kind))
                && failed.resources.iter().any(|key| change.resources.contains(key))
        });
        awaited.map(|(_, next_try)| *next_try).max()
    }
}

#[cfg(test)]
mod tests;
