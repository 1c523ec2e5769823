//! Turns what an Engine's loop does into measurements.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use super::conditions::{self, READY};
use super::finish::Ending;
use super::metrics::{EngineMetrics, Service, Standing};
use super::session::{Health, Session};
use super::worker::{Resource, Worker};
use crate::api::{Kind, Truth};
use crate::plan::Direction;

/// What the metrics remember of one resource.
#[derive(Debug, Default)]
pub struct Measured {
    standing: Option<Arc<Standing>>,
    /// The oldest change that is not yet known to be in the engine.
    changed_at: Option<Timestamp>,
    wrote: bool,
    /// Access was taken away, and the time for that is not yet recorded.
    narrowed: bool,
}

impl Measured {
    pub fn changed(&mut self, at: Timestamp) {
        self.changed_at.get_or_insert(at);
    }
}

impl Worker {
    pub(super) fn measure_engine(&self) {
        let session = self.session.as_ref();
        self.metrics.set_service(self.engine.as_ref().map(|_| Service {
            up: session.is_some_and(|it| it.health == Health::Up && it.preflight.missing_rights.is_empty()),
            interval: session.map_or(Duration::ZERO, Session::interval),
        }));
    }

    /// When the changes that are about to be admitted began to wait: the oldest of their edits and expiries.
    pub(super) fn waiting_since(&self, now: Timestamp) -> Timestamp {
        [self.metrics.take_oldest_edit(), self.expiries.next()].into_iter().flatten().fold(now, Timestamp::min)
    }
}

impl Resource {
    /// Call it before the status is saved. A change that needed no write is not timed.
    pub(super) fn measure_pass(&mut self, metrics: &EngineMetrics, ending: &Ending) {
        if self.carried.was_applied(self.record.generation) {
            metrics.corrections.inc_by(ending.confirmed.iter().map(|change| u64::from(change.restores)).sum());
        }
        let (measured, report) = (&mut self.measured, &ending.report);
        let Some(changed_at) = measured.changed_at else { return };
        let seconds = Timestamp::now().duration_since(changed_at).as_secs_f64().max(0.0);
        measured.wrote |= !ending.confirmed.is_empty();
        measured.narrowed |= ending.confirmed.iter().any(|change| change.direction == Direction::Narrows);
        if report.seen && !report.outcome.revoking && std::mem::take(&mut measured.narrowed) {
            metrics.time_to_revoke.observe(seconds);
        }
        if report.seen && report.pending.is_none() {
            measured.changed_at = None;
            if std::mem::take(&mut measured.wrote) {
                metrics.time_to_enforce.observe(seconds);
            }
        }
    }

    /// Call it after the status is saved.
    pub(super) fn measure_standing(&mut self, metrics: &EngineMetrics, kind: Kind) {
        let find = |name| conditions::find(&self.carried.conditions, name);
        let is = |name, truth| find(name).is_some_and(|condition| condition.status == truth);
        // A suspended resource keeps its old Ready. A condition read from the cluster need not be in our words.
        let reason = find("Suspended").or_else(|| find(READY)).map(|condition| condition.reason.as_str());
        let reason = reason.filter(|reason| reason.bytes().all(|byte| byte.is_ascii_alphabetic()));
        self.measured.standing = Some(metrics.count(Standing {
            kind,
            reason: reason.unwrap_or("Unknown").to_owned(),
            drifted: is("Drifted", Truth::True),
            lacks_consent: is("Consented", Truth::False),
            revoking: self.may_revoke,
        }));
    }
}
