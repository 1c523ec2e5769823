//! One Engine's loop as a state machine: events go in through `handle_*`, and work comes out of `next_job`.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use jiff::Timestamp;

use super::admission::admit;
use super::backoff::after;
use super::deletion::{self, Deletion};
use super::engine::EngineObject;
use super::notice::{Notice, Service};
use super::object::{ClusterWrite, Saved};
use super::pass::{Parts, Pass};
use super::queue::{Batch, Cause};
use super::recent_grants::shows_all;
use super::report::PassReport;
use super::resources::Resources;
use super::scans::{Health, ScanResult};
use super::schedule::Schedule;
use super::session::Session;
use super::unmanaged;
use crate::api::{EngineSpec, Key, Kind, Reason, Stored};
use crate::engines::{self, Product};
use crate::grants::{Catalog, Problem, listing};
use crate::plan::{Observed, Outcome, Target, remembered_targets, unmanaged};

/// What the watches tell the loop of the Engine that it concerns.
pub enum WatchEvent {
    Seen(Kind, Box<Stored>),
    Gone(Key),
    /// Whatever of this kind is not seen between `Listing` and `Listed` has gone.
    Listing(Kind),
    Listed(Kind),
    /// Every kind has been listed once. Before that, a missing resource means nothing.
    Synced,
    /// A Secret in the operator's namespace has changed; `None` if any may have.
    SecretChanged(Option<String>),
}

pub enum Job {
    /// Fetch the credentials, and call [`Reconciler::restart_scan`] if they have changed.
    CheckCredentials,
    /// Start to read the whole engine, and these objects in any case. The result is for [`Reconciler::handle_scan`].
    Scan(Vec<Target>),
    /// Make these writes, and tell [`Reconciler::handle_saved`] of each.
    Save(Vec<ClusterWrite>),
    /// Take the batch through [`Reconciler::begin_pass`], and give its reports to [`Reconciler::handle_reports`].
    Pass(Batch),
}

#[expect(clippy::struct_excessive_bools, reason = "each is independent of the others")]
pub struct Reconciler {
    name: String,
    /// Whether this operator serves only some Engines, so that one which it does not see may be another's.
    is_shard: bool,
    is_synced: bool,
    engine: Option<EngineObject>,
    /// True from the start of a list of Engines until it shows this one.
    is_engine_unlisted: bool,
    /// There is one exactly while `resources` has a catalog.
    session: Option<Session>,
    resources: Resources,
    schedule: Schedule,
    must_check_credentials: bool,
    /// When the oldest edit arrived that has not been admitted yet.
    oldest_edit: Option<Timestamp>,
    notices: Vec<Notice>,
    rng: Rng,
}

impl Reconciler {
    pub fn new(name: String, is_shard: bool, rng: Rng) -> Self {
        Self {
            name,
            is_shard,
            is_synced: false,
            engine: None,
            is_engine_unlisted: false,
            session: None,
            resources: Resources::default(),
            schedule: Schedule::default(),
            must_check_credentials: false,
            oldest_edit: None,
            notices: Vec::new(),
            rng,
        }
    }

    /// The engine to connect to, if there is an accepted Engine.
    pub fn connection(&self) -> Option<(&'static Product, &EngineSpec)> {
        Some((self.session.as_ref()?.product, self.resources.catalog()?.engine()))
    }

    /// Whether it has neither an Engine nor resources, so that its loop can end.
    pub fn is_idle(&self) -> bool {
        self.engine.is_none() && self.resources.is_empty()
    }

    /// Whether the result of the last [`Job::Scan`] is still wanted.
    pub fn is_scanning(&self) -> bool {
        self.session.as_ref().is_some_and(|session| session.scans.next().is_none())
    }

    /// All that there is to tell since this was last called.
    pub fn take_notices(&mut self) -> Vec<Notice> {
        let is_up = |it: &Session| *it.scans.health() == Health::Up && it.preflight().missing_rights.is_empty();
        let interval = self.connection().map_or(Duration::ZERO, |(_, spec)| spec.interval_or_default());
        let service = self.engine.as_ref().map(|_| Service { up: self.session.as_ref().is_some_and(is_up), interval });
        self.notices.push(Notice::Service(service));
        std::mem::take(&mut self.notices)
    }

    /// The most pressing piece of work. With `None`, there is none before an event or [`Self::next_wake`].
    pub fn next_job(&mut self, now: Timestamp) -> Option<Job> {
        if !self.is_synced {
            return None;
        }
        if let Some((session, catalog)) = self.session.as_mut().zip(self.resources.catalog()) {
            if std::mem::take(&mut self.must_check_credentials) {
                return Some(Job::CheckCredentials);
            } else if session.start_scan_if_due(now) {
                return Some(Job::Scan(remembered_targets(catalog).collect()));
            }
        }
        let is_used = !self.resources.is_empty();
        if let Some(write) = self.engine.as_mut().and_then(|it| it.next_write(self.session.as_ref(), is_used, now)) {
            return Some(Job::Save(vec![write]));
        }
        if !self.can_serve() {
            return None;
        }
        admit(&mut self.resources, self.session.as_mut(), &mut self.schedule, self.oldest_edit.take(), now);
        let batch = self.schedule.queue().next_batch();
        if self.update_unmanaged(batch.is_none(), now) && batch.is_none() {
            return self.next_job(now);
        }
        let mut batch = batch?;
        let gone: Vec<Key> = batch.keys.extract_if(.., |key| self.resources.get(key).is_none()).collect();
        self.schedule.queue().served(&gone);
        Some(if self.session.is_some() { Job::Pass(batch) } else { Job::Save(self.report_missing_engine(batch, now)) })
    }

    /// When the next timer falls due.
    pub fn next_wake(&self) -> Option<Timestamp> {
        let timer = self.schedule.next_timer().filter(|_| self.can_serve());
        let (scan, update) = (self.session.as_ref().and_then(|it| it.scans.next()), self.engine.as_ref());
        let unmanaged = self.session.as_ref().and_then(|it| it.unmanaged.next_update()).filter(|_| self.can_serve());
        let times = [timer, scan, unmanaged, update.and_then(EngineObject::next_update)];
        times.into_iter().flatten().min().filter(|_| self.is_synced)
    }

    /// `None` if the Engine has gone since [`Job::Pass`] was given out.
    pub fn begin_pass(&mut self, batch: Batch) -> Option<Pass<'_>> {
        let Self { resources, session, schedule, rng, notices, .. } = self;
        Some(Pass::new(Parts { resources, session: session.as_mut()?, schedule, rng, notices }, batch))
    }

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

    /// `settling_time` is how long the engine's writes may take to show in reads.
    pub fn handle_connected(&mut self, settling_time: Duration) {
        self.session.iter_mut().for_each(|session| session.settling_time = settling_time);
    }

    pub fn restart_scan(&mut self) {
        self.session.iter_mut().for_each(|session| session.scans.restart());
    }

    /// Queues every resource against the new reading. Returns the old one, which can take long to free.
    pub fn handle_scan(&mut self, scan: ScanResult, now: Timestamp) -> Option<Observed> {
        self.mark_unmanaged_outdated(now);
        let (session, catalog) = self.session.as_mut().zip(self.resources.catalog())?;
        let before = session.scans.health().clone();
        let replaced = session.handle_scan(scan, catalog.engine().interval_or_default(), now, &mut self.rng);
        self.engine.iter_mut().for_each(EngineObject::mark_outdated);
        let is_up = *session.scans.health() == Health::Up;
        self.notices.extend(is_up.then_some(Notice::ScanSucceeded));
        if !is_up && *session.scans.health() == before {
            return replaced;
        }
        let has_recovered = is_up && before != Health::Up;
        if has_recovered {
            session.attempts.reset_backoff(|_| true);
        }
        // Revocations are served even if the first scan fails.
        if has_recovered || before == Health::Unknown {
            inherit_recent_grants(session, catalog, &self.resources, now);
        }
        for (key, resource) in self.resources.iter() {
            let has_waited = resource.may_revoke() || session.barrier.is_unread(key);
            let cause = if has_recovered && has_waited { Cause::Edit } else { Cause::Scan };
            self.schedule.queue().push(key.clone(), cause);
            // Claims depend on what the engine has, so they are indexed again with the first good reading.
            if before != Health::Up {
                self.schedule.mark_changed(key.clone(), cause);
            }
        }
        replaced
    }

    /// `edited_at` is when the event arrived, if it is an edit.
    pub fn handle_event(&mut self, event: WatchEvent, edited_at: Option<Timestamp>, now: Timestamp) {
        self.oldest_edit = self.oldest_edit.or(edited_at);
        match event {
            WatchEvent::Seen(Kind::Engine, object) => self.see_engine(&object, now),
            WatchEvent::Seen(kind, object) => self.see_resource(kind, &object, now),
            WatchEvent::Gone(key) if key.kind == Kind::Engine => self.forget_engine(),
            WatchEvent::Gone(key) => self.forget_resource(&key, now),
            WatchEvent::Listing(Kind::Engine) => {
                self.is_engine_unlisted = true;
                self.engine.iter_mut().for_each(EngineObject::expect_list);
            }
            WatchEvent::Listing(kind) => self.resources.expect_list(kind),
            WatchEvent::Listed(Kind::Engine) if self.is_engine_unlisted => self.forget_engine(),
            WatchEvent::Listed(kind) => {
                self.resources.unlisted(kind).iter().for_each(|key| self.forget_resource(key, now))
            }
            WatchEvent::Synced => self.is_synced = true,
            WatchEvent::SecretChanged(name) => {
                let used = self.connection().map(|(_, spec)| &spec.credentials_ref.name);
                self.must_check_credentials |= name.is_none() || name.as_ref() == used;
            }
        }
    }

    fn mark_unmanaged_outdated(&mut self, now: Timestamp) {
        if let Some((session, catalog)) = self.session.as_mut().zip(self.resources.catalog()) {
            session.unmanaged.mark_outdated(catalog.resource_count() + session.observed().size(), now);
        }
    }

    /// Lists the unmanaged access again if that is due. Returns whether it did.
    fn update_unmanaged(&mut self, is_at_rest: bool, now: Timestamp) -> bool {
        let Some((session, catalog)) = self.session.as_mut().zip(self.resources.catalog()) else { return false };
        // While scans fail, the last list stands.
        if !session.unmanaged.take_if_due(is_at_rest, now) || *session.scans.health() != Health::Up {
            return false;
        }
        let (planner, _) = session.planner(catalog, now);
        let found = unmanaged(planner.cx, planner.engine);
        self.notices.push(Notice::Unmanaged(unmanaged::count_by_kind(&found)));
        self.engine.iter_mut().for_each(|engine| engine.set_unmanaged(unmanaged::for_status(&found)));
        true
    }

    fn is_ours(&self) -> bool {
        self.engine.is_some() || !self.is_shard
    }

    fn can_serve(&self) -> bool {
        self.is_ours() && self.session.as_ref().is_none_or(|session| *session.scans.health() != Health::Unknown)
    }

    fn see_engine(&mut self, object: &Stored, now: Timestamp) {
        if let Some(changed) = self.engine.as_mut().and_then(|engine| engine.update(object)) {
            if let Some(session) = self.session.as_mut().filter(|_| changed.request) {
                session.attempts.reset_backoff(|_| true);
                session.scans.restart();
            }
        } else {
            if !self.is_ours() {
                self.resources.begin_taking_over();
            }
            self.forget_engine();
            self.engine = Some(EngineObject::new(object.key(Kind::Engine), object));
        }
        self.is_engine_unlisted = false;
        let Some(spec) = self.engine.as_ref().and_then(EngineObject::in_force) else { return };
        match (self.session.as_mut().zip(self.resources.catalog_mut()), engines::product_of(spec)) {
            (Some((session, catalog)), _) if catalog.engine() != spec => {
                if catalog.engine().connection() != spec.connection() {
                    session.forget_readings();
                }
                session.scans.restart();
                // Tighter limits revoke, so they do not wait for the scan.
                for key in catalog.set_engine(spec.clone()) {
                    self.schedule.mark_changed(key, Cause::Edit);
                }
            }
            (None, Some(product)) => {
                self.resources.set_engine(Some((spec.clone(), product.rules)));
                self.session = Some(Session::new(product, now));
            }
            _ => {}
        }
    }

    fn forget_engine(&mut self) {
        (self.engine, self.session) = (None, None);
        self.resources.set_engine(None);
        self.resources.iter().for_each(|(key, _)| self.schedule.queue().push(key.clone(), Cause::Scan));
    }

    fn see_resource(&mut self, kind: Kind, object: &Stored, now: Timestamp) {
        let key = object.key(kind);
        // While another shard serves it, its status there is the truth, and nothing that we remember is.
        let updated = self.is_ours().then(|| self.resources.update(&key, object, &mut self.schedule, now)).flatten();
        let Some(changed) = updated else {
            if self.resources.get(&key).is_some_and(|known| !known.object().is_of(object)) {
                self.forget_resource(&key, now);
            }
            self.resources.insert(kind, object, &mut self.schedule, now);
            // A watch that lags can show a resource only after its Engine has come, and after another shard served it.
            if let Some(resource) = self.resources.get_mut(&key).filter(|_| self.is_shard) {
                resource.object_mut().begin_taking_over();
            }
            return;
        };
        if let Some(session) = self.session.as_mut().filter(|_| changed.spec || changed.request) {
            session.attempts.reset_backoff(|resource| *resource == key);
        }
    }

    fn forget_resource(&mut self, key: &Key, now: Timestamp) {
        let left_behind = self.resources.remove(key).filter(|_| self.is_ours());
        self.notices.extend(left_behind.into_iter().chain([Notice::Summary(key.clone(), None)]));
        self.schedule.mark_gone(key);
        self.mark_unmanaged_outdated(now);
        self.session.iter_mut().for_each(|session| session.barrier.forget(key));
        self.engine.iter_mut().filter(|_| self.resources.is_empty()).for_each(EngineObject::mark_outdated);
    }

    fn report_missing_engine(&mut self, batch: Batch, now: Timestamp) -> Vec<ClusterWrite> {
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
                self.notices.push(object.event(key, true, "Retained", note));
                return object.set_finalizer(key, false);
            }
            Some(Deletion::LeavesInertObjects) => {
                let left =
                    saved.inventory.iter().flat_map(|it| it.targets.iter().map(|id| format!("{} {id}", it.kind)));
                let note = format!("all access is revoked, but {} could not be deleted", listing(left, 3));
                self.notices.push(object.event(key, true, "NotCleanedUp", note));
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

/// If a resource was written for just before this operator took over, a read may still lack its grants. No status tells
/// of a retry or a correction that was under way, so any grant that is missing may be one of those.
fn inherit_recent_grants(session: &mut Session, catalog: &Catalog, resources: &Resources, now: Timestamp) {
    for (key, resource) in resources.iter() {
        let Some(inventory) = catalog.get(key).map(|entry| &entry.saved.inventory) else { continue };
        let written =
            if shows_all(session.observed(), inventory) { resource.last_written() } else { Some(session.started) };
        // A clock that was ahead must not make the wait any longer.
        let settles = written.map(|at| after(at.min(session.started), session.settling_time));
        if let Some(settles) = settles.filter(|settles| now < *settles) {
            session.recent_grants.inherit(inventory, settles);
        }
    }
}
