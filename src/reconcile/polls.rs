//! When the engine is next asked what has changed. A poll only finds sooner what the next scan would find.

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;
use jiff::Timestamp;

use super::backoff::{Backoff, after};
use crate::engines::{EngineError, Result};
use crate::plan::{Lookup, Observed, Target};

const MAX_BACKOFF: Duration = Duration::from_mins(10);
/// Fewer failures in a row than this are not worth a write to the Engine's status.
const FAILURES_TO_WARN_OF: u32 = 3;

/// Read the objects that have changed since this time, and `also` these.
pub struct Poll {
    pub since: Timestamp,
    pub also: BTreeSet<Target>,
}

pub struct Polled {
    pub targets: BTreeSet<Target>,
    pub reading: Observed,
}

struct UnderWay {
    began: Timestamp,
    /// What passes have read or written meanwhile. It may be newer than what the poll brings, or older.
    read_meanwhile: Observed,
}

#[derive(Default)]
pub struct Polls {
    /// What changed before this time has been read.
    since: Timestamp,
    /// Objects that have changed, and of which the last poll may not have left the latest reading.
    doubtful: BTreeSet<Target>,
    under_way: Option<UnderWay>,
    /// The wait for the next poll counts from here.
    waits_from: Timestamp,
    /// How many have failed in a row, and why the last one did.
    failing: Option<(u32, EngineError)>,
}

impl Polls {
    pub fn is_under_way(&self) -> bool {
        self.under_way.is_some()
    }

    /// `None` while one is under way.
    pub fn next(&self, interval: Duration) -> Option<Timestamp> {
        self.under_way.is_none().then(|| after(self.waits_from, interval))
    }

    pub fn start(&mut self, now: Timestamp) -> Poll {
        self.under_way = Some(UnderWay { began: now, read_meanwhile: Observed::default() });
        // The wall clock may have been set back.
        Poll { since: self.since.min(now), also: self.doubtful.clone() }
    }

    /// A scan reads all that a poll would, so it takes the place of one.
    pub fn handle_scan_start(&mut self, now: Timestamp) {
        (self.under_way, self.waits_from) = (None, self.waits_from.max(now));
    }

    pub fn handle_good_scan(&mut self, began: Timestamp) {
        self.since = self.since.max(began);
    }

    pub fn handle_reading(&mut self, reading: &Observed) {
        self.under_way.iter_mut().for_each(|poll| poll.read_meanwhile.merge(reading.clone()));
    }

    /// Returns what the poll has read, with what was read meanwhile laid over it. `None` if it has failed, and then the
    /// next one asks for the same changes again.
    pub fn finish(&mut self, result: Result<Polled>, now: Timestamp, rng: &mut Rng) -> Option<Polled> {
        let UnderWay { began, read_meanwhile } = self.under_way.take()?;
        let mut polled = match result {
            Ok(polled) => polled,
            Err(error) => {
                let failures = self.failing.take().map_or(1, |(failures, _)| failures.saturating_add(1));
                let asked = if let EngineError::Throttled(pause) = error { pause } else { Duration::ZERO };
                let backoff = Backoff { first: Duration::from_secs(1), max: MAX_BACKOFF }.delay(failures, rng);
                (self.waits_from, self.failing) = (after(now, backoff.max(asked)), Some((failures, error)));
                return None;
            }
        };
        let was_read = |target: &&Target| {
            !matches!(read_meanwhile.get(target), Lookup::Unknown) || read_meanwhile.why_unreadable(target).is_some()
        };
        self.doubtful = polled.targets.iter().filter(was_read).cloned().collect();
        (self.since, self.waits_from, self.failing) = (self.since.max(began), now, None);
        polled.reading.merge(read_meanwhile);
        Some(polled)
    }

    pub fn warning(&self) -> Option<String> {
        let (_, error) = self.failing.as_ref().filter(|(failures, _)| *failures >= FAILURES_TO_WARN_OF)?;
        Some(format!("polls are failing, so a change by hand lasts until the next scan: {error}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::grants::testing::at;
    use crate::plan::Object;

    const INTERVAL: Duration = Duration::from_secs(5);

    fn reading(names: &[(&str, &str)]) -> Observed {
        let mut observed = Observed::default();
        for (id, name) in names {
            observed.insert(Target::new("workflow", *id), Object::named(*name));
        }
        observed
    }

    fn after_a_scan() -> Polls {
        let mut polls = Polls::default();
        polls.handle_scan_start(at(0));
        polls.handle_good_scan(at(0));
        polls
    }

    #[test]
    fn an_object_that_a_pass_has_read_meanwhile_keeps_that_reading_and_is_read_again() {
        let (mut polls, [a, b]) = (after_a_scan(), ["a", "b"].map(|id| Target::new("workflow", id)));
        polls.start(at(5));
        polls.handle_reading(&reading(&[("a", "by the pass")]));
        let polled = Polled { targets: [a.clone(), b.clone()].into(), reading: reading(&[("a", "old"), ("b", "new")]) };
        let merged = polls.finish(Ok(polled), at(6), &mut Rng::with_seed(1)).unwrap().reading;
        assert_eq!([&a, &b].map(|it| merged.get(it).seen().unwrap().name.as_str()), ["by the pass", "new"]);

        assert_eq!(polls.next(INTERVAL), Some(at(11)));
        let next = polls.start(at(11));
        assert_eq!((next.since, next.also), (at(5), [a].into()));
    }

    #[test]
    fn a_poll_that_fails_or_is_abandoned_loses_no_change_and_only_lasting_failure_is_told() {
        let mut polls = after_a_scan();
        polls.start(at(5));
        polls.handle_scan_start(at(6));
        assert!(!polls.is_under_way());
        for (second, warns) in [(20, false), (40, false), (60, true)] {
            assert_eq!(polls.start(at(second)).since, at(0));
            polls.finish(Err(EngineError::unavailable("refused")), at(second), &mut Rng::with_seed(1));
            assert!(polls.next(INTERVAL) > Some(at(second + 5)));
            assert_eq!(polls.warning().is_some(), warns);
        }
        polls.handle_good_scan(at(70));
        assert_eq!(polls.start(at(80)).since, at(70));
    }
}
