//! Where a pass has left each of its resources, and when the rest of the work is taken up again.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use jiff::Timestamp;

use super::attempts::Attempts;
use super::backoff::after;
use super::gate::{Gate, Hold};
use crate::api::Key;
use crate::engines::{EngineError, SECRET};
use crate::grants::Problem;
use crate::plan::{Change, Direction, Observed, Outcome};

pub const APPLYING: &str = "applying changes";
/// For a change that waits for something with no time of its own.
const ASK_AGAIN: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub struct PassReport {
    pub outcome: Outcome,
    /// What is still being done, if anything.
    pub pending: Option<String>,
    /// False if the engine could not be read.
    pub was_read: bool,
    /// Why the first item of its drift is not written, if it never will be as things stand.
    pub drift_hold: Option<Hold>,
    /// Its writes that a read has shown to be made.
    pub confirmed: Vec<Change>,
    /// Try again, later after each failure.
    pub retry: bool,
    /// Try again at this time, when a change that is left falls due.
    pub retry_at: Option<Timestamp>,
}

impl PassReport {
    /// For a resource that was planned. `is_unsettled` while a write for it may yet show up.
    pub fn planned(mut outcome: Outcome, observed: &Observed, is_unsettled: bool, is_unsaved: bool) -> Self {
        let unsaved = "the intent cannot be saved in the cluster, so nothing new is granted";
        let causes = is_unsaved.then(|| unsaved.to_owned()).into_iter().chain(unreadable(&outcome, observed));
        let problems: Vec<Problem> = causes.map(|cause| EngineError::unavailable(cause).as_problem()).collect();
        let pending = (is_unsettled || outcome.makes_room || outcome.hands_over).then(|| APPLYING.to_owned());
        // What an actor holds is the engine's answer, which may lag behind the write that grants it.
        let awaits_rights = outcome.desired.consent.as_ref().is_some_and(|it| !it.status.not_held.is_empty());
        let retry = pending.is_some() || !problems.is_empty() || awaits_rights;
        outcome.desired.findings.problems.extend(problems);
        Self { outcome, pending, was_read: true, retry, ..Self::default() }
    }

    /// For a resource whose engine could not be asked. All that it remembers stays as it is.
    pub fn unread(mut outcome: Outcome, problem: Problem, retry: bool) -> Self {
        outcome.desired.findings.problems.push(problem);
        Self { outcome, retry, ..Self::default() }
    }

    pub fn problems(&mut self) -> &mut Vec<Problem> {
        &mut self.outcome.desired.findings.problems
    }

    fn retry_by(&mut self, time: Timestamp) {
        self.retry_at = Some(self.retry_at.map_or(time, |known| known.min(time)));
    }
}

/// `the permissions of workflow "Restart"`. A Secret's field has a name that only an inventory can use.
pub fn setting_of(change: &Change) -> String {
    let field = if change.target.kind == SECRET { "content" } else { &change.field };
    format!("the {field} of {}", change.description)
}

fn unreadable(outcome: &Outcome, observed: &Observed) -> Option<String> {
    let unknown = &outcome.desired.unknown;
    let by_id = unknown.targets.first().map(|target| (observed.describe(target), observed.why_unreadable(target)));
    let (what, cause) = by_id.or_else(|| unknown.names.first().map(|(kind, name)| (format!("{kind} {name}"), None)))?;
    Some(format!("cannot read {what}: {}", cause.unwrap_or("the engine does not show it")))
}

/// What becomes of the changes that a pass has not made. Each map has the direction of a resource's first such change.
#[derive(Default)]
pub struct Leftovers {
    /// These go back into the queue: they ran out of time, or must follow another batch.
    pub requeued: BTreeMap<Key, Direction>,
    /// These are left to a retry without having been tried, so other resources' grants wait for them.
    pub deferred: BTreeMap<Key, Direction>,
}

/// Adds to the reports what each of `changes` waits for. The report of a resource that has only waited for the queue
/// is removed, since it has no news.
pub fn report_leftovers(
    reports: &mut BTreeMap<Key, PassReport>,
    changes: &[Change],
    (gate, attempts): (&Gate<'_>, &Attempts),
    unsaved: &BTreeSet<Key>,
    was_interrupted: bool,
    now: Timestamp,
) -> Leftovers {
    let (mut leftovers, mut begun) = (Leftovers::default(), BTreeSet::new());
    for change in changes {
        let (hold, revocation) = (gate.hold(change), gate.revocation_within(change));
        let problem = revocation.iter().chain([change]).find_map(|change| attempts.problem(change, now));
        let next_try = hold.and_then(Hold::until).filter(|time| now < *time);
        let next_revocation =
            revocation.map(|it| gate.hold(&it).and_then(Hold::until).unwrap_or(after(now, ASK_AGAIN)));
        for key in &change.resources {
            let Some(report) = reports.get_mut(key) else { continue };
            report.problems().extend(problem.clone());
            match hold.filter(|hold| !matches!(hold, Hold::Backoff(_))) {
                Some(hold) => report.pending = Some(format!("{APPLYING}; some wait, because {hold}")),
                None => _ = report.pending.get_or_insert_with(|| APPLYING.to_owned()),
            }
            begun.extend((hold != Some(Hold::Queue)).then_some(key));
            if let Some(time) = next_try {
                report.retry_by(next_revocation.map_or(time, |sooner| sooner.min(time)));
            } else if was_interrupted || hold == Some(Hold::Queue) {
                leftovers.requeued.entry(key.clone()).or_insert(change.direction);
            } else {
                leftovers.deferred.entry(key.clone()).or_insert(change.direction);
                // A status that cannot be written is retried by its own backoff.
                if !unsaved.contains(key) {
                    report.retry_by(after(now, ASK_AGAIN));
                }
            }
        }
    }
    reports.retain(|key, report| {
        !leftovers.requeued.contains_key(key) || begun.contains(key) || !report.confirmed.is_empty()
    });
    leftovers
}
