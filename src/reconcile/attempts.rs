//! Writes that a read has not yet confirmed. They decide when a change is tried again.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use fastrand::Rng;
use jiff::Timestamp;

use super::backoff::{Backoff, after};
use super::report::setting_of;
use crate::api::{Key, Reason};
use crate::engines::{EngineError, Result};
use crate::grants::Problem;
use crate::plan::{Change, Direction, Observed, Target};

/// How long grants wait for a revocation that is failing or unread. One broken object must not block a whole Engine.
pub const MAX_WAIT_FOR_REVOCATION: Duration = Duration::from_secs(15);
const MAX_RETRY: Duration = Duration::from_mins(10);
const REJECTED_GRANT: Backoff = Backoff { first: Duration::from_mins(10), max: Duration::from_hours(6) };
const REJECTED_REVOCATION: Backoff = Backoff { first: Duration::from_mins(1), max: MAX_RETRY };

struct Attempt {
    change: Change,
    /// `None` if the engine accepted the write.
    error: Option<EngineError>,
    tries: u32,
    next_try: Timestamp,
    /// Until then, the write may yet show up in the engine.
    settles: Timestamp,
    /// Until then, an earlier write with other content, whose reply was lost, may yet land over it.
    may_be_undone_until: Timestamp,
    /// Until then, its failure holds back other objects' changes of a later direction.
    holds_others_until: Timestamp,
}

impl Attempt {
    /// Until when this write, or one before it, may land over `later`.
    fn may_undo_until(&self, later: &Change) -> Timestamp {
        let is_unanswered = matches!(self.error, Some(EngineError::Unavailable(_)));
        if is_unanswered && self.change.after != later.after { self.settles } else { self.may_be_undone_until }
    }
}

/// The object, the field, and whether the change narrows. A failing grant so never delays a revocation beside it.
type Slot = (Target, String, bool);

fn slot(change: &Change) -> Slot {
    (change.target.clone(), change.field.clone(), change.direction == Direction::Narrows)
}

fn other_half(change: &Change) -> Slot {
    (change.target.clone(), change.field.clone(), change.direction != Direction::Narrows)
}

#[derive(Default)]
pub struct Attempts(BTreeMap<Slot, Attempt>);

impl Attempts {
    /// Returns the time until which the write may yet show up.
    pub fn record(
        &mut self,
        change: &Change,
        result: Result<()>,
        settling_time: Duration,
        now: Timestamp,
        rng: &mut Rng,
    ) -> Timestamp {
        let to_the_field = [slot(change), other_half(change)].into_iter().filter_map(|slot| self.0.get(&slot));
        let may_be_undone_until =
            to_the_field.map(|earlier| earlier.may_undo_until(change)).fold(Timestamp::MIN, Ord::max);
        // Resources that take turns at a broken field each write other content, and that is still one failure.
        let goes_on =
            |earlier: &Attempt| earlier.change.after == change.after || earlier.error.is_some() && result.is_err();
        let earlier = self.0.remove(&slot(change)).filter(goes_on);
        // Other content has not waited for the backoff, so a short burst of it must not lengthen that.
        let counts = |earlier: &Attempt| earlier.change.after == change.after || earlier.holds_others_until <= now;
        let tries = earlier.as_ref().filter(|earlier| counts(earlier)).map_or(1, |earlier| earlier.tries + 1);
        let narrows = change.direction == Direction::Narrows;
        let wait = match &result {
            Err(EngineError::Rejected(..) | EngineError::Incompatible(_)) if narrows => {
                REJECTED_REVOCATION.delay(tries, rng)
            }
            Err(EngineError::Rejected(..) | EngineError::Incompatible(_)) => REJECTED_GRANT.delay(tries, rng),
            Err(EngineError::Throttled(pause)) => *pause,
            Err(EngineError::Stale) if tries == 1 => Duration::ZERO,
            Err(_) if narrows => Backoff::REVOCATION.delay(tries, rng),
            Err(EngineError::Stale) => Backoff { max: MAX_RETRY, ..Backoff::ROUTINE }.delay(tries, rng),
            // Repeating a creation that did work, and does not show yet, would make a duplicate.
            Ok(()) | Err(EngineError::Unavailable(_)) => {
                Backoff { first: settling_time, max: MAX_RETRY.max(settling_time) }.delay(tries, rng)
            }
        };
        let may_show_up = matches!(result, Ok(()) | Err(EngineError::Unavailable(_)));
        let settles = if may_show_up { after(now, settling_time) } else { now.max(may_be_undone_until) };
        // The later of two writes to a field replaces what the earlier one was to show.
        if may_show_up && self.0.get(&other_half(change)).is_some_and(|other| other.error.is_none()) {
            self.0.remove(&other_half(change));
        }
        let holds_others_until = earlier.map_or(after(now, MAX_WAIT_FOR_REVOCATION), |it| it.holds_others_until);
        let (change, error, next_try) = (change.clone(), result.err(), after(now, wait));
        let attempt = Attempt { change, error, tries, next_try, settles, may_be_undone_until, holds_others_until };
        self.0.insert(slot(&attempt.change), attempt);
        settles
    }

    /// Forgets the writes that the engine now shows for good, and returns them.
    pub fn confirm(&mut self, observed: &Observed, now: Timestamp) -> Vec<Change> {
        let shows = |change: &Change| {
            observed.field(&change.target, &change.field).is_some_and(|content| change.shows_in(content))
        };
        let confirmed = self.0.extract_if(.., |_, it| it.may_be_undone_until <= now && shows(&it.change));
        confirmed.map(|(_, attempt)| attempt.change).collect()
    }

    /// Forgets the settled attempts of the resources that were planned, unless `planned` may repeat them. A failed
    /// restriction that is no longer needed would otherwise hold back its field's other changes for good.
    pub fn forget_unplanned(&mut self, was_planned: impl Fn(&Key) -> bool, planned: &[Change], now: Timestamp) {
        let narrowing = planned.iter().filter(|it| it.direction == Direction::Narrows || it.revoked.is_some());
        let slots = planned.iter().map(|it| (it, false)).chain(narrowing.map(|it| (it, true)));
        let planned: HashSet<_> = slots.map(|(change, narrows)| (&change.target, &change.field, narrows)).collect();
        self.0.retain(|(target, field, narrows), attempt| {
            now < attempt.settles
                || planned.contains(&(target, field, *narrows))
                || !attempt.change.resources.iter().all(&was_planned)
        });
    }

    /// Lets the failed writes of some resources be tried again as soon as that is safe.
    pub fn reset_backoff(&mut self, is_meant: impl Fn(&Key) -> bool) {
        for attempt in self.0.values_mut().filter(|attempt| attempt.change.resources.iter().any(&is_meant)) {
            (attempt.next_try, attempt.tries) = (attempt.next_try.min(attempt.settles), 0);
        }
    }

    /// The writes that may yet show up in the engine.
    pub fn unsettled(&self, now: Timestamp) -> impl Iterator<Item = &Change> {
        self.0.values().filter(move |attempt| now < attempt.settles).map(|attempt| &attempt.change)
    }

    /// When `change` may be tried again, if not yet.
    pub fn next_try(&self, change: &Change, now: Timestamp) -> Option<Timestamp> {
        let own = self.attempt_at(change).map(|attempt| attempt.next_try);
        // A write that is on its way and takes away the same must not be undone by this one.
        let wider = self
            .0
            .get(&other_half(change))
            .filter(|wider| change.direction == Direction::Narrows && change.shows_in(&wider.change.after));
        own.max(wider.map(|wider| wider.settles)).filter(|time| now < *time)
    }

    pub fn was_accepted(&self, change: &Change) -> bool {
        self.attempt_at(change).is_some_and(|attempt| attempt.error.is_none())
    }

    /// Whether the engine has refused `change`, or has failed more than once to make it.
    pub fn keeps_failing(&self, change: &Change) -> bool {
        self.attempt_at(change).is_some_and(|attempt| match attempt.error {
            Some(EngineError::Rejected(..) | EngineError::Incompatible(_)) => true,
            Some(EngineError::Throttled(_)) => false,
            _ => attempt.tries > 1,
        })
    }

    /// The failed restrictions, each with its next try. A restriction, such as a Deny, narrows access by adding a value.
    pub fn failed_restrictions(&self) -> impl Iterator<Item = (&Change, Timestamp)> {
        let failed = self.0.values().filter(|it| it.error.is_some() && it.change.direction == Direction::Narrows);
        failed.filter(|it| it.change.added().next().is_some()).map(|attempt| (&attempt.change, attempt.next_try))
    }

    /// The writes that have lately begun to fail and may work next time, so that later changes should wait for them.
    pub fn failing(&self, now: Timestamp) -> impl Iterator<Item = &Change> {
        let may_pass = |attempt: &&Attempt| attempt.error.as_ref().is_some_and(|error| error.reason().is_transient());
        let recent = self.0.values().filter(may_pass).filter(move |attempt| now < attempt.holds_others_until);
        recent.map(|attempt| &attempt.change).filter(|change| !change.inert)
    }

    /// Why `change` is still to be made, unless it is simply on its way.
    pub fn problem(&self, change: &Change, now: Timestamp) -> Option<Problem> {
        let attempt = self.attempt_at(change)?;
        let (reason, cause) = match &attempt.error {
            Some(error) => (error.reason(), error.to_string()),
            None if attempt.tries <= 1 && now < attempt.next_try => return None,
            None => (Reason::EngineUnavailable, "the engine accepted the write, and does not show it".to_owned()),
        };
        Some(Problem::new(reason, "", format!("cannot set {}: {cause}", setting_of(change))))
    }

    fn attempt_at(&self, change: &Change) -> Option<&Attempt> {
        if self.0.is_empty() {
            return None;
        }
        self.0.get(&slot(change)).filter(|attempt| attempt.change.after == change.after)
    }
}
