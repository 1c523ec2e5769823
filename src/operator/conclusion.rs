//! What a pass has left undone, and when that is taken up again.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use jiff::Timestamp;

use super::finish::Ending;
use super::pass::{APPLYING, Pass};
use super::queue::after;
use super::session::Session;
use super::status::Report;
use super::worker::Worker;
use crate::api::Key;
use crate::engines::EngineError;
use crate::grants::Problem;
use crate::plan::{Change, Observed, Plan, Query};

impl Worker {
    /// Turns what is left of the plan into each resource's report, and the time of its next try.
    pub(super) fn conclude(&mut self, session: &mut Session, pass: &mut Pass, plan: Plan) -> BTreeMap<Key, Ending> {
        let now = Timestamp::now();
        let unsettled = self.unsettled(session, &pass.batch, now);
        let waiting = self.queue_unfinished(session, pass, &plan.changes, now);
        let mut endings = BTreeMap::new();
        for (key, mut outcome) in plan.outcomes.into_iter().filter(|(key, _)| !waiting.contains(key)) {
            session.catalog.remember(&key, outcome.planned());
            let mut problems: Vec<Problem> = pass
                .unsaved
                .remove(&key)
                .into_iter()
                .chain(unreadable(&outcome.intent.unknown, &session.observed))
                .collect();
            let pending = (unsettled.contains(&key) || outcome.makes_room).then(|| APPLYING.to_owned());
            // What an actor holds is the engine's answer, which may lag behind the write that grants it.
            let awaits_rights = outcome.intent.consent.as_ref().is_some_and(|it| !it.status.not_held.is_empty());
            let retry = pending.is_some() || !problems.is_empty() || awaits_rights;
            outcome.intent.findings.problems.append(&mut problems);
            endings.insert(
                key,
                Ending {
                    report: Report { outcome, pending, seen: true },
                    retry,
                    not_before: None,
                    confirmed: Vec::new(),
                },
            );
        }
        let mut deferred = BTreeMap::new();
        for change in &plan.changes {
            let (problem, postponed) = (session.attempts.problem(change, now), postponed(session, change, now));
            for key in &change.resources {
                let Some(ending) = endings.get_mut(key) else { continue };
                ending.report.pending = Some(APPLYING.to_owned());
                ending.report.problems().extend(problem.clone());
                match postponed {
                    None if pass.interrupted || change.direction > pass.ceiling => {}
                    None => {
                        deferred.entry(key).or_insert(change.direction);
                        ending.not_before = Some(after(Duration::from_secs(1)));
                    }
                    Some(time) => ending.not_before = Some(ending.not_before.map_or(time, |known| known.min(time))),
                }
            }
        }
        let settling_time = session.settling_time();
        pass.batch.iter().for_each(|key| session.attempts.defer(key, deferred.get(key).copied(), settling_time));
        for change in std::mem::take(&mut pass.confirmed) {
            change
                .resources
                .iter()
                .for_each(|key| _ = endings.get_mut(key).map(|ending| ending.confirmed.push(change.clone())));
        }
        endings
    }

    /// Queues the resources whose changes ran out of time, or must wait for another batch's. Returns those for which
    /// the pass did nothing but wait, and so has nothing to report.
    fn queue_unfinished(&mut self, session: &Session, pass: &Pass, left: &[Change], now: Timestamp) -> HashSet<Key> {
        let (mut next, mut begun) = (BTreeMap::new(), HashSet::new());
        for change in left {
            let (is_due, is_held) = (postponed(session, change, now).is_none(), change.direction > pass.ceiling);
            for key in &change.resources {
                if is_due && (is_held || pass.interrupted) {
                    next.entry(key).or_insert(change.direction);
                }
                begun.extend((!is_due || !is_held).then_some(key));
            }
        }
        begun.extend(pass.confirmed.iter().flat_map(|change| &change.resources));
        let last = if next.is_empty() { None } else { self.queue.last_cause_ahead() };
        for (key, direction) in &next {
            let cause = last.filter(|_| *direction > pass.ceiling).map_or(pass.cause, |last| last.max(pass.cause));
            self.resources.entry((*key).clone()).and_modify(|it| it.resumes = pass.cause.needs_fresh_read());
            self.queue.push_unfinished((*key).clone(), cause, *direction);
        }
        next.into_keys().filter(|key| !begun.contains(key)).cloned().collect()
    }
}

fn postponed(session: &Session, change: &Change, now: Timestamp) -> Option<Timestamp> {
    let restriction = session.attempts.awaited_restriction(change).filter(|time| now < *time);
    session.attempts.postponed(change, now).max(restriction)
}

fn unreadable(unknown: &Query, observed: &Observed) -> Option<Problem> {
    let by_id = unknown.targets.first().map(|target| (observed.describe(target), observed.why_unreadable(target)));
    let (what, cause) = by_id.or_else(|| unknown.names.first().map(|(kind, name)| (format!("{kind} {name}"), None)))?;
    Some(
        EngineError::unavailable(format!("cannot read {what}: {}", cause.unwrap_or("the engine does not show it")))
            .as_problem(),
    )
}
