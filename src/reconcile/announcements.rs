//! The Events that tell of a resource's writes, and of why each was made.

use jiff::Timestamp;

use super::object::digest;
use super::report::{PassReport, setting_of};
use crate::api::{EventReason, RemainingAccess};
use crate::grants::listing;
use crate::plan::{Change, show};

/// What one resource must remember from pass to pass, to give each write its true cause.
#[derive(Debug, Default)]
pub struct Announcer {
    /// The starts up to this time have been dealt with.
    started: Option<Timestamp>,
    unapplied: Unapplied,
}

/// What the spec asks that has never been in the engine. Writing it later corrects nothing, although the status, which
/// gives a problem precedence over work in progress, no longer shows that it was pending.
#[derive(Debug, Default)]
enum Unapplied {
    #[default]
    Nothing,
    /// Digests of the objects and fields, sorted.
    Fields(Box<[u64]>),
    /// The engine could not be read.
    Everything,
}

impl Unapplied {
    fn covers(&self, change: &Change) -> bool {
        match self {
            Self::Nothing => false,
            Self::Fields(fields) => fields.binary_search(&field_of(change)).is_ok(),
            Self::Everything => true,
        }
    }
}

fn field_of(change: &Change) -> u64 {
    digest(&(&change.target, &change.field))
}

impl Announcer {
    /// `last_written` is when the operator last wrote for the resource, if it ever has.
    pub fn new(last_written: Option<Timestamp>) -> Self {
        Self { started: last_written, unapplied: Unapplied::Nothing }
    }

    /// Splits the confirmed writes into those that undid a change in the engine, and the others.
    pub fn tell_apart<'r>(&mut self, report: &'r PassReport, was_applied: bool) -> (Vec<&'r Change>, Vec<&'r Change>) {
        let is_first_write = |change: &Change| !was_applied || self.unapplied.covers(change);
        let parts = report.confirmed.iter().partition(|change| change.restores && !is_first_write(change));
        if report.was_read {
            let left = report.outcome.drift.iter().filter(|change| !change.is_withheld && is_first_write(change));
            let mut fields: Vec<u64> = left.map(field_of).collect();
            fields.sort_unstable();
            self.unapplied = if fields.is_empty() { Unapplied::Nothing } else { Unapplied::Fields(fields.into()) };
        } else if !was_applied {
            self.unapplied = Unapplied::Everything;
        }
        parts
    }

    /// `was_edited` is false for a new resource, whose first writes are no news: an Event for each would slow a large
    /// install by a third.
    pub fn events(
        &mut self,
        report: &PassReport,
        corrections: &[&Change],
        others: Vec<&Change>,
        was_edited: bool,
    ) -> Vec<(EventReason, String)> {
        let mut events = Vec::new();
        let mut announce = |reason, note| events.push((reason, note));
        if !corrections.is_empty() {
            announce(EventReason::DriftCorrected, describe(corrections));
        }
        let has_expired = |change: &&Change| change.removed().any(|value| change.expired.contains(value));
        let expiries: Vec<&Change> = others.iter().copied().filter(has_expired).collect();
        if !expiries.is_empty() {
            announce(EventReason::GrantExpired, format!("a grant expired: {}", describe(&expiries)));
        }
        let start = report.outcome.desired.last_start.as_ref().filter(|(at, _)| Some(*at) > self.started);
        let (starts, rest): (Vec<&Change>, Vec<&Change>) =
            others.into_iter().partition(|change| start.is_some() && change.added().next().is_some());
        if let Some((at, subjects)) = start.filter(|_| !starts.is_empty()) {
            let note = format!("a grant began at {at} for {}: {}", listing(subjects, 3), describe(&starts));
            announce(EventReason::GrantStarted, note);
        }
        if let Some((at, _)) = start.filter(|_| report.was_read && report.pending.is_none()) {
            self.started = Some(*at);
        }
        let rest: Vec<&Change> = rest.into_iter().filter(|change| !has_expired(change)).collect();
        if !rest.is_empty() && was_edited {
            announce(EventReason::Applied, describe(&rest));
        }
        if let Some(note) = ways_left(report) {
            announce(EventReason::AccessRemains, note);
        }
        events
    }
}

/// The ways in that the confirmed revocations have left.
fn ways_left(report: &PassReport) -> Option<String> {
    let revoked = report.outcome.remaining_access.iter().filter(|revoked| {
        report.confirmed.iter().any(|Change { target, field, before, after, .. }| {
            (&*target.kind, &target.id, field) == (&revoked.kind, &revoked.target, &revoked.field)
                && before.contains(&revoked.value)
                && !after.contains(&revoked.value)
        })
    });
    let ways_in: Vec<&str> = revoked.flat_map(RemainingAccess::all_ways_in).map(String::as_str).collect();
    (!ways_in.is_empty()).then(|| format!("a revocation leaves another way in: {}", ways_in.join("; ")))
}

fn describe(changes: &[&Change]) -> String {
    let each = changes.iter().map(|it| format!("{} from {} to {}", setting_of(it), show(&it.before), show(&it.after)));
    format!("set {}", listing(each, 3))
}
