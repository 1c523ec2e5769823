//! Turns the end of a pass into timers, statuses and the removal of finalizers.

use std::collections::BTreeMap;

use jiff::Timestamp;

use super::Reconciler;
use crate::api::{EventReason, Key, Kind, Reason};
use crate::grants::{Problem, listing};
use crate::plan::Outcome;
use crate::reconcile::deletion::{self, Deletion};
use crate::reconcile::notice::Notice;
use crate::reconcile::object::{ClusterWrite, Saved};
use crate::reconcile::queue::Batch;
use crate::reconcile::report::PassReport;

impl Reconciler {
    /// The one exit of every pass. It sets the timers, and returns the writes of statuses and finalizers.
    pub fn handle_reports(&mut self, mut reports: BTreeMap<Key, PassReport>, now: Timestamp) -> Vec<ClusterWrite> {
        for (key, report) in &mut reports {
            let Some((resource, (_, saved))) = self.resources.with_spec(key) else { continue };
            if saved.damaged {
                let message = "the inventory cannot be read, so nothing is written";
                let help =
                    "it may come from a later release; upgrade, or delete the resource with deletionPolicy: Retain";
                report.outcome.desired.findings.problem(Reason::InvalidSpec, "status", message).help(help);
            }
            let holds_grants = !saved.inventory.is_empty();
            let retry = resource.handle_report(key, report, holds_grants, (now, &mut self.rng), &mut self.notices);
            self.schedule.set_timers(key, retry, report.outcome.desired.next_deadline(), now);
        }
        self.mark_unmanaged_outdated(now);
        // A status that rests on so little of the engine could call a workflow missing, or a resource Ready.
        if self.awaits_first_scan() {
            return Vec::new();
        }
        // Whether a Role may go depends on the others' reports, so all are taken in first.
        reports.into_iter().filter_map(|(key, report)| self.final_write(&key, report, now)).collect()
    }

    /// `saved` is `None` if the write failed.
    pub fn handle_saved(&mut self, key: &Key, saved: Option<Saved>, now: Timestamp) {
        match (self.engine.as_mut().filter(|_| key.kind == Kind::Engine), self.resources.get_mut(key), saved) {
            (Some(engine), _, Some(saved)) => self.notices.extend(engine.handle_saved(saved)),
            (Some(engine), _, None) => engine.handle_unsaved(now, &mut self.rng),
            (_, Some(resource), Some(saved)) => resource.handle_saved(key, saved, &mut self.notices),
            (_, Some(resource), None) => {
                self.schedule.retry_by(key, resource.handle_unsaved(key, now, &mut self.rng, &mut self.notices));
            }
            (None, None, _) => {}
        }
    }

    pub(super) fn report_missing_engine(&mut self, batch: Batch, now: Timestamp) -> Vec<ClusterWrite> {
        self.schedule.queue().served(&batch.keys);
        let state = if self.engine.is_some() { "is refused" } else { "does not exist" };
        let message = format!("Engine {} {state}", self.name);
        let problem = Problem::new(Reason::ReferenceNotFound, "spec.engineRef.name", message);
        let reports =
            batch.keys.into_iter().map(|key| (key, PassReport::unread(Outcome::default(), problem.clone(), false)));
        self.handle_reports(reports.collect(), now)
    }

    /// The last write of a pass for one resource: its status, or the removal of its finalizer.
    fn final_write(&mut self, key: &Key, mut report: PassReport, now: Timestamp) -> Option<ClusterWrite> {
        let deletion =
            deletion::progress(key, &self.resources, self.session.as_ref().map(|it| it.product.rules), &report);
        let (resource, spec @ (_, saved)) = self.resources.with_spec(key)?;
        let object = resource.object();
        match deletion {
            Some(_) if !object.has_finalizer() => return None,
            Some(Deletion::Complete) => return object.set_finalizer(key, false),
            Some(Deletion::Retained) => {
                let (generation, inventory) = (object.generation(), saved.inventory.clone());
                let grants: usize = inventory.iter().map(|item| item.targets.len() * item.grants.len()).sum();
                let note = format!("{grants} grants stay in the engine; the audit log lists them");
                self.notices.push(Notice::LeftBehind { key: key.clone(), generation, inventory, by_force: false });
                self.notices.push(object.announce(key, EventReason::Retained, note));
                return object.set_finalizer(key, false);
            }
            Some(Deletion::LeavesInertObjects) => {
                let left =
                    saved.inventory.iter().flat_map(|it| it.targets.iter().map(|id| format!("{} {id}", it.kind)));
                let note = format!("all access is revoked, but {} could not be deleted", listing(left, 3));
                self.notices.push(object.announce(key, EventReason::NotCleanedUp, note));
                return object.set_finalizer(key, false);
            }
            Some(Deletion::WaitsFor(other)) => {
                report.pending = Some(format!("waiting until {other} has revoked what this Role gave"));
                self.schedule.retry_by(key, resource.wait_for_dependents(now, &mut self.rng));
            }
            Some(Deletion::Revoking) => _ = report.pending.get_or_insert_with(|| "revoking its grants".to_owned()),
            None => {}
        }
        report.outcome.desired.findings.sort();
        resource.set_status(spec, &report, false, now, &mut self.notices)
    }
}
