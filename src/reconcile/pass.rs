//! One pass over a batch of resources: read, plan, save the intent, write, read back.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;
use jiff::Timestamp;

use super::backoff::after;
use super::gate::{Gate, Hold, Progress};
use super::notice::Notice;
use super::object::{ClusterWrite, Saved};
use super::queue::{Batch, Cause};
use super::report::{APPLYING, PassReport, report_leftovers};
use super::resource::Resource;
use super::resources::Resources;
use super::rounds::{Rounds, Step};
use super::scans::Health;
use super::schedule::Schedule;
use super::session::Session;
use crate::api::Key;
use crate::engines::{EngineError, Result};
use crate::plan::{Change, Direction, InFlight, Observed, Outcome, Plan, Query, Target, Values};

/// The parts of the reconciler that a pass works on.
pub struct Parts<'a> {
    pub resources: &'a mut Resources,
    pub session: &'a mut Session,
    pub schedule: &'a mut Schedule,
    pub rng: &'a mut Rng,
    pub notices: &'a mut Vec<Notice>,
}

/// The driver calls [`Self::start`], follows [`Self::next_step`] until that is `Done`, and calls [`Self::finish`].
///
/// For a `Read`, it calls [`Self::handle_reading`]. For a `Write`, it saves [`Self::finalizers`] and
/// [`Self::intents`], makes [`Self::next_writes`] until there are none, and calls [`Self::end_round`].
pub struct Pass<'a> {
    parts: Parts<'a>,
    batch: Batch,
    plan: Plan,
    rounds: Rounds,
    round: Round,
    /// Writes that the engine has been seen to hold.
    confirmed: Vec<Change>,
    /// Resources for which a write to the cluster has failed. They may revoke, but not grant.
    unsavable: BTreeSet<Key>,
    was_interrupted: bool,
}

/// What has been written since the last plan.
#[derive(Default)]
struct Round {
    last_step: Option<(Direction, u8)>,
    /// The content that each write was to leave, by object and field. `None` if the write failed.
    written: BTreeMap<(Target, String), Option<Values>>,
}

impl<'a> Pass<'a> {
    pub(super) fn new(parts: Parts<'a>, batch: Batch) -> Self {
        for key in &batch.keys {
            let is_requested = parts.resources.get(key).is_some_and(Resource::is_requested);
            parts.resources.catalog_mut().into_iter().for_each(|catalog| catalog.set_requested(key, is_requested));
        }
        Self {
            parts,
            batch,
            plan: Plan::default(),
            rounds: Rounds::new(Query::default()),
            round: Round::default(),
            confirmed: Vec::new(),
            unsavable: BTreeSet::new(),
            was_interrupted: false,
        }
    }

    /// Whether it serves an edit, a deletion or an expiry, to which a scan gives way.
    pub fn is_urgent(&self) -> bool {
        self.batch.cause == Cause::Edit
    }

    /// Whether it comes before the first scan has ended. It then only revokes, and reads no more than that takes.
    pub fn is_early(&self) -> bool {
        self.parts.session.awaits_first_scan()
    }

    /// Whether it gives way to an edit.
    pub fn is_background(&self) -> bool {
        self.batch.cause.is_background()
    }

    /// Whether it may have something to revoke, which is worth some calls to an engine that seems to be down.
    pub fn may_revoke(&self) -> bool {
        let mut resources = self.batch.keys.iter().filter_map(|key| self.parts.resources.get(key));
        self.is_urgent() || self.batch.cause == Cause::Retry && resources.any(Resource::may_revoke)
    }

    /// When any resource's next grant expires. Background work gives way then, as it does to an edit.
    pub fn next_expiry(&self) -> Option<Timestamp> {
        self.parts.schedule.next_expiry()
    }

    /// Whether a failed read is worth asking again in parts, so that one unreadable object holds back neither another
    /// resource nor this one's other changes.
    pub fn should_read_in_parts(&self, query: &Query) -> bool {
        let has_work = self.may_revoke() || !self.plan.changes.is_empty();
        self.batch.keys.len() > 1 || has_work && query.halves().is_some()
    }

    /// Why the last scan failed, if it did.
    pub fn outage(&self) -> Option<&EngineError> {
        if let Health::Down(error) = self.parts.session.scans.health() { Some(error) } else { None }
    }

    pub fn observed(&self) -> &Observed {
        self.parts.session.observed()
    }

    pub fn generation_of(&self, key: &Key) -> i64 {
        self.parts.resources.get(key).map_or(0, |resource| resource.object().generation())
    }

    /// Plans from what is known, to learn what must be read afresh. Each object that is to be written is read again
    /// first, unless the adapter `verifies` it as part of the write.
    pub fn start(&mut self, verifies: impl Fn(&Change) -> bool, now: Timestamp) {
        self.replan(now);
        let mut outdated = Query::default();
        for (key, outcome) in &self.plan.outcomes {
            let resumes = self.parts.resources.get_mut(key).is_some_and(|resource| resource.set_resumes(false));
            if self.batch.cause.needs_fresh_read() && !resumes {
                outdated.extend(outcome.desired.reads.clone());
            }
        }
        for change in self.imminent(now) {
            if verifies(&change) && self.outage().is_none() {
                outdated.targets.remove(&change.target);
            } else {
                outdated.targets.insert(change.target);
            }
        }
        self.rounds = Rounds::new(outdated);
    }

    pub fn next_step(&mut self) -> Step {
        loop {
            match self.rounds.next(&self.plan) {
                Step::Read(mut query) if self.is_early() => {
                    self.keep_to_inventories(&mut query);
                    if !query.is_empty() {
                        return Step::Read(query);
                    }
                }
                step => return step,
            }
        }
    }

    /// Looking for workflows by name can take as long as a scan, and there is nothing to revoke on one that is new.
    fn keep_to_inventories(&self, query: &mut Query) {
        let support = self.parts.session.product.rules.support();
        let saved = self.batch.keys.iter().filter_map(|key| self.parts.resources.spec(key));
        let items = saved.flat_map(|(_, saved)| &saved.inventory);
        let inventoried: BTreeSet<_> = items.flat_map(|it| it.targets.iter().map(|id| (&*it.kind, &**id))).collect();
        query.names.retain(|(kind, _)| !support.is_workflow(kind));
        query.targets.retain(|it| !support.is_workflow(&it.kind) || inventoried.contains(&(&*it.kind, &*it.id)));
    }

    pub fn handle_reading(&mut self, reading: Observed, now: Timestamp) {
        self.parts.session.handle_reading(reading);
        self.replan(now);
    }

    /// The writes that give each resource its finalizer, so that none can go with grants that it has not revoked.
    pub fn finalizers(&self) -> Vec<ClusterWrite> {
        let keys = self.batch.keys.difference(&self.unsavable);
        let objects = keys.filter_map(|key| Some((key, self.parts.resources.get(key)?.object())));
        objects.filter(|(_, it)| !it.is_deleting()).filter_map(|(key, it)| it.set_finalizer(key, true)).collect()
    }

    /// The writes that put this round's grants in the inventories. A grant is made only once its own has succeeded.
    pub fn intents(&mut self, now: Timestamp) -> Vec<ClusterWrite> {
        self.take_stock(now);
        // For each resource that is about to write: whether it only restores what the engine had.
        let mut writers = BTreeMap::<Key, bool>::new();
        for Change { resources, restores, .. } in self.imminent(now) {
            for key in resources {
                *writers.entry(key).or_insert(true) &= restores;
            }
        }
        let (Parts { resources, notices, .. }, mut writes) = (&mut self.parts, Vec::new());
        for (key, outcome) in self.plan.outcomes.iter_mut().filter(|(key, _)| writers.contains_key(key)) {
            resources.catalog_mut().into_iter().for_each(|catalog| catalog.remember(key, outcome.planned()));
            let Some((resource, spec)) = resources.with_spec(key) else { continue };
            if resource.has_intent(&outcome.inventory) || self.unsavable.contains(key) {
                continue;
            }
            if writers.get(key) == Some(&true) {
                resource.begin_correcting();
            }
            let pending = Some(APPLYING.to_owned());
            let mut report =
                PassReport { outcome: std::mem::take(outcome), pending, was_read: true, ..PassReport::default() };
            // Problems wait for the final status, which says that all that can be done has been.
            let problems = std::mem::take(report.problems());
            writes.extend(resource.set_status(spec, &report, true, now, notices));
            *report.problems() = problems;
            *outcome = report.outcome;
        }
        writes
    }

    /// `saved` is `None` if the write to the cluster failed.
    pub fn handle_saved(&mut self, key: &Key, saved: Option<Saved>, now: Timestamp) {
        let Parts { resources, rng, notices, .. } = &mut self.parts;
        match (resources.get_mut(key), saved) {
            (Some(resource), Some(saved)) => resource.handle_saved(key, saved, notices),
            (Some(resource), None) => {
                resource.handle_unsaved(key, now, rng, notices);
                self.unsavable.insert(key.clone());
            }
            (None, _) => {}
        }
    }

    /// The next changes of this round that may be made together, by object. Empty once there are none.
    pub fn next_writes(&mut self, now: Timestamp) -> Vec<Vec<Change>> {
        let is_unsaved = |(key, outcome): &(&Key, &Outcome)| {
            self.unsavable.contains(key)
                || !self.parts.resources.get(key).is_some_and(|it| it.has_intent(&outcome.inventory))
        };
        let unsaved = self.plan.outcomes.iter().filter(is_unsaved).map(|(key, _)| key.clone()).collect();
        #[expect(clippy::redundant_closure_for_method_calls, reason = "the method alone fixes the gate's lifetime")]
        let mut writable = self.with_gate(&self.plan.changes, &unsaved, now, |gate| gate.writable());
        // A second write to a field in one round is sound only if it starts from what the first has left there.
        writable.retain(|change| {
            let earlier = self.round.written.get(&(change.target.clone(), change.field.clone()));
            Some(change.step) > self.round.last_step && earlier.is_none_or(|left| left.as_ref() == Some(&change.before))
        });
        let Some(step) = writable.first().map(|change| change.step) else { return Vec::new() };
        self.round.last_step = Some(step);
        let mut by_object = BTreeMap::<Target, Vec<Change>>::new();
        for change in writable.into_iter().take_while(|change| change.step == step) {
            by_object.entry(change.target.clone()).or_default().push(change);
        }
        by_object.into_values().collect()
    }

    pub fn handle_write(&mut self, change: &Change, result: Result<()>, now: Timestamp) {
        let Parts { session, rng, .. } = &mut self.parts;
        let was_accepted = result.is_ok();
        let left = was_accepted.then(|| change.after.clone());
        self.round.written.insert((change.target.clone(), change.field.clone()), left);
        let settling_time = session.settling_time.max(Duration::from_millis(100));
        let settles = session.attempts.record(change, result, settling_time, now, rng);
        session.recent_grants.record(change, was_accepted, settles, now);
    }

    /// `was_interrupted` if the driver left some writes, to let other work go first.
    pub fn end_round(&mut self, was_interrupted: bool) {
        let written = std::mem::take(&mut self.round).written;
        let targets: BTreeSet<Target> = written.into_keys().map(|(target, _)| target).collect();
        let mut unknown = Observed::default();
        for target in &targets {
            unknown.mark_unreadable(target.clone(), "it was not read back");
        }
        self.parts.session.handle_reading(unknown);
        self.rounds.wrote(targets, was_interrupted);
        self.was_interrupted = was_interrupted;
    }

    /// Puts the batch back in the queue, because an edit or an expiry has come before anything was written.
    pub fn give_way(self) {
        self.batch.keys.into_iter().for_each(|key| self.parts.schedule.queue().push(key, self.batch.cause));
    }

    /// Turns what is left of the plan into each resource's report.
    pub fn finish(mut self, now: Timestamp) -> BTreeMap<Key, PassReport> {
        self.parts.schedule.queue().served(&self.batch.keys);
        let (Plan { changes, outcomes }, unsettled) = (std::mem::take(&mut self.plan), self.unsettled(now));
        let reports = outcomes.into_iter().map(|(key, outcome)| {
            let report =
                PassReport::planned(outcome, self.observed(), unsettled.contains(&key), self.unsavable.contains(&key));
            (key, report)
        });
        let mut reports: BTreeMap<Key, PassReport> = reports.collect();
        for change in std::mem::take(&mut self.confirmed) {
            change
                .resources
                .iter()
                .for_each(|key| _ = reports.get_mut(key).map(|it| it.confirmed.push(change.clone())));
        }
        let leftovers = self.with_gate(&changes, &self.unsavable, now, |gate| {
            for report in reports.values_mut() {
                report.drift_hold =
                    report.outcome.drift.first().filter(|it| it.is_withheld).and_then(|it| gate.hold(it));
            }
            let attempts = &self.parts.session.attempts;
            report_leftovers(&mut reports, &changes, (gate, attempts), &self.unsavable, self.was_interrupted, now)
        });

        let Parts { resources, session, schedule, .. } = self.parts;
        let cause = self.batch.cause;
        // Finding it walks over every changed resource, and after a start that is all of them.
        let last_ahead = if leftovers.requeued.is_empty() { None } else { schedule.queue().last_cause_ahead() };
        // The end of the first scan queues every resource, so what an early pass may not write can wait for that.
        let is_due = |(_, next): &(Key, Direction)| !session.awaits_first_scan() || *next == Direction::Narrows;
        for (key, direction) in leftovers.requeued.into_iter().filter(is_due) {
            resources.get_mut(&key).into_iter().for_each(|it| _ = it.set_resumes(cause.needs_fresh_read()));
            let behind = last_ahead.filter(|_| direction > self.batch.ceiling);
            schedule.queue().push_unfinished(key, behind.map_or(cause, |last| last.max(cause)), direction);
        }
        for key in &self.batch.keys {
            session.barrier.defer(key, leftovers.deferred.get(key).copied(), session.settling_time, now);
        }
        if let Some(catalog) = resources.catalog_mut() {
            for (key, report) in &reports {
                catalog.remember(key, report.outcome.planned());
            }
        }
        reports
    }

    /// As [`Self::finish`], when the engine could not be read.
    pub fn fail(self, error: &EngineError, now: Timestamp) -> BTreeMap<Key, PassReport> {
        let (is_up, Parts { resources, session, schedule, .. }) = (self.outage().is_none(), self.parts);
        schedule.queue().served(&self.batch.keys);
        let Some(catalog) = resources.catalog() else { return BTreeMap::new() };
        session.scans.handle_failed_read(catalog.engine().interval_or_default(), now);
        let is_revoking = |key: &Key| self.plan.outcomes.get(key).is_some_and(|outcome| outcome.revoking);
        for key in self.batch.keys.iter().filter(|key| self.batch.cause.needs_fresh_read() || is_revoking(key)) {
            session.barrier.mark_unread(key, now);
        }
        let (planner, target_index) = session.planner(catalog, now);
        let reports = self.batch.keys.into_iter().map(|key| {
            let (mut desired, _) = planner.index(&key, target_index);
            // Only admission's problems still count. The rest were found against a reading that is out of date.
            desired.findings.problems = catalog.get(&key).map(|it| it.findings.problems.clone()).unwrap_or_default();
            let inventory = catalog.get(&key).into_iter().flat_map(|entry| &entry.saved.inventory);
            desired.expire_with(inventory, now);
            // A scan that succeeds queues every resource, so in an outage only revocations need their own retries.
            let retry = is_up || resources.get(&key).is_some_and(Resource::may_revoke);
            (key, PassReport::unread(Outcome { desired, ..Outcome::default() }, error.as_problem(), retry))
        });
        reports.collect()
    }

    fn replan(&mut self, now: Timestamp) {
        // The old plan is dropped first, since two at once would double the peak of memory.
        self.plan = Plan::default();
        self.confirmed.extend(self.parts.session.confirm_writes(now));
        let (unsettled, Parts { resources, session, .. }) = (self.unsettled(now), &mut self.parts);
        let takes_turns = self.batch.ceiling < Direction::Widens
            || session.barrier.awaits_others(&session.attempts, &self.batch.keys, now);
        let Some(catalog) = resources.catalog() else { return };
        let (planner, target_index) = session.planner(catalog, now);
        let in_flight =
            InFlight { is_unsettled: &|key| unsettled.contains(key), is_unsaved: &|key| resources.is_unsaved(key) };
        self.plan = planner.plan(&self.batch.keys, target_index, in_flight);
        if takes_turns {
            planner.split_replacements(&mut self.plan);
        }
    }

    /// Drops the attempts that the plan no longer repeats, and notes which resources could not be read in full.
    fn take_stock(&mut self, now: Timestamp) {
        let Parts { resources, session, .. } = &mut self.parts;
        let was_planned = |key: &Key| self.batch.keys.contains(key) || resources.get(key).is_none();
        session.attempts.forget_unplanned(was_planned, &self.plan.changes, now);
        for (key, outcome) in &self.plan.outcomes {
            let may_hide_a_revocation = outcome.revoking && is_lagging(resources, session, key, now);
            if outcome.desired.unknown.targets.iter().all(|it| session.product.rules.is_inert(&it.kind))
                && outcome.desired.unknown.names.is_empty()
                && !may_hide_a_revocation
            {
                session.barrier.mark_read(key);
            } else if self.batch.cause.needs_fresh_read() || outcome.revoking {
                session.barrier.mark_unread(key, now);
            }
        }
    }

    /// The changes that this round may come to write, once their intent is saved and its earlier steps are made.
    fn imminent(&self, now: Timestamp) -> Vec<Change> {
        self.with_gate(&self.plan.changes, &BTreeSet::new(), now, |gate| {
            let imminent = self.plan.changes.iter().filter_map(|change| match gate.hold(change) {
                None | Some(Hold::Revocation | Hold::Restriction(_)) => Some(change.clone()),
                Some(_) => gate.revocation_within(change).filter(|revocation| gate.hold(revocation).is_none()),
            });
            imminent.collect()
        })
    }

    fn with_gate<T: Default>(
        &self,
        changes: &[Change],
        unsaved: &BTreeSet<Key>,
        now: Timestamp,
        ask: impl FnOnce(&Gate<'_>) -> T,
    ) -> T {
        let Session { attempts, barrier, .. } = &*self.parts.session;
        let progress = Progress {
            attempts,
            queue_ceiling: self.batch.ceiling,
            barrier_ceiling: barrier.ceiling(attempts, &self.batch.keys, now),
            unsaved,
            inheriting: &self.inheriting(now).cloned().collect(),
        };
        self.parts.resources.catalog().map(|it| ask(&Gate::new(it, changes, Some(progress), now))).unwrap_or_default()
    }

    /// The resources for which a write by the last operator may yet show up.
    fn inheriting(&self, now: Timestamp) -> impl Iterator<Item = &Key> {
        let Parts { resources, session, .. } = &self.parts;
        self.batch.keys.iter().filter(move |key| {
            let found = resources.get(key).and_then(Resource::found_applying);
            found.is_some_and(|found| now < after(found.max(session.started), session.settling_time))
        })
    }

    /// The resources for which a write, ours or the last operator's, may yet show up.
    fn unsettled(&self, now: Timestamp) -> BTreeSet<Key> {
        let Parts { resources, session, .. } = &self.parts;
        let lagging = self.batch.keys.iter().filter(|key| is_lagging(resources, session, key, now));
        let ours = session.attempts.unsettled(now).flat_map(|change| &change.resources);
        ours.chain(lagging).chain(self.inheriting(now)).cloned().collect()
    }
}

/// Whether the reading lacks a grant that was lately made for this resource.
fn is_lagging(resources: &Resources, session: &Session, key: &Key, now: Timestamp) -> bool {
    let entry = resources.catalog().and_then(|catalog| catalog.get(key)).filter(|entry| !entry.observes());
    entry.is_some_and(|it| session.recent_grants.is_missing_any(&it.saved.inventory, session.observed(), now))
}
