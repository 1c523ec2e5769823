//! One Engine's loop as a state machine: events go in through `handle_*`, and work comes out of `next_job`.

mod events;
mod reports;

use std::time::Duration;

pub use events::WatchEvent;
use fastrand::Rng;
use jiff::Timestamp;

use super::admission::admit;
use super::engine::EngineObject;
use super::notice::{Notice, Service};
use super::object::ClusterWrite;
use super::pass::{Parts, Pass};
use super::polls::{Poll, Polled};
use super::queue::{Batch, Cause};
use super::recent_grants::inherit_recent_grants;
use super::resources::Resources;
use super::scans::{Health, ScanResult};
use super::schedule::Schedule;
use super::session::Session;
use super::unmanaged;
use crate::api::{EngineSpec, Key};
use crate::engines::{self, Product};
use crate::plan::{Observed, Target, remembered_targets, unmanaged};

pub enum Job {
    /// Fetch the credentials, and call [`Reconciler::restart_scan`] if they have changed.
    CheckCredentials,
    /// Start to read the whole engine, and these objects in any case. The result is for [`Reconciler::handle_scan`].
    Scan(Vec<Target>),
    /// Start to read what has changed. The result is for [`Reconciler::handle_poll`].
    Poll(Poll),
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

    /// Whether the result of the last [`Job::Poll`] is still wanted.
    pub fn is_polling(&self) -> bool {
        self.session.as_ref().is_some_and(|session| session.polls.is_under_way())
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
        let is_early = self.awaits_first_scan();
        if !self.is_ours() || is_early && !self.schedule.may_have_revocations(now) {
            return None;
        }
        admit(&mut self.resources, self.session.as_mut(), &mut self.schedule, self.oldest_edit.take(), now);
        let batch = if is_early { self.next_early_batch(now) } else { self.schedule.queue().next_batch() };
        if self.update_unmanaged(batch.is_none(), now) && batch.is_none() {
            return self.next_job(now);
        }
        let Some(mut batch) = batch else { return self.start_poll_if_due(now).map(Job::Poll) };
        let gone: Vec<Key> = batch.keys.extract_if(.., |key| self.resources.get(key).is_none()).collect();
        self.schedule.queue().served(&gone);
        Some(if self.session.is_some() { Job::Pass(batch) } else { Job::Save(self.report_missing_engine(batch, now)) })
    }

    /// When the next timer falls due.
    pub fn next_wake(&self) -> Option<Timestamp> {
        let timer = self.schedule.next_timer().filter(|_| self.is_ours());
        let (scan, update) = (self.session.as_ref().and_then(|it| it.scans.next()), self.engine.as_ref());
        let scanned = self.session.as_ref().filter(|it| !it.awaits_first_scan());
        let unmanaged = scanned.and_then(|it| it.unmanaged.next_update());
        let times = [timer, scan, self.next_poll(), unmanaged, update.and_then(EngineObject::next_update)];
        times.into_iter().flatten().min().filter(|_| self.is_synced)
    }

    /// `None` if the Engine has gone since [`Job::Pass`] was given out.
    pub fn begin_pass(&mut self, batch: Batch) -> Option<Pass<'_>> {
        let Self { resources, session, schedule, rng, notices, .. } = self;
        Some(Pass::new(Parts { resources, session: session.as_mut()?, schedule, rng, notices }, batch))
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
            inherit_recent_grants(session, &self.resources, self.resources.iter().map(|(key, _)| key), now);
        }
        let served_early = std::mem::take(&mut session.served_early);
        for (key, resource) in self.resources.iter() {
            let has_waited = resource.may_revoke() || session.barrier.is_unread(key);
            let cause =
                if has_recovered && has_waited || served_early.contains(key) { Cause::Edit } else { Cause::Scan };
            self.schedule.queue().push(key.clone(), cause);
            // Claims depend on what the engine has, so they are indexed again with the first good reading.
            if before != Health::Up {
                self.schedule.mark_changed(key.clone(), cause);
            }
        }
        replaced
    }

    /// Queues the resources whose objects have changed.
    pub fn handle_poll(&mut self, result: engines::Result<Polled>, now: Timestamp) {
        let Some((session, catalog)) = self.session.as_mut().zip(self.resources.catalog()) else { return };
        let warning = session.polls.warning();
        let polled = session.polls.finish(result, now, &mut self.rng);
        if session.polls.warning() != warning {
            self.engine.iter_mut().for_each(EngineObject::mark_outdated);
        }
        if let Some(polled) = polled.filter(|polled| !polled.targets.is_empty()) {
            for key in session.handle_polled(polled, catalog) {
                self.schedule.queue().push(key, Cause::Poll);
            }
            self.mark_unmanaged_outdated(now);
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

    fn awaits_first_scan(&self) -> bool {
        self.session.as_ref().is_some_and(Session::awaits_first_scan)
    }

    /// What has expired or was edited while no operator ran does not wait for the first scan.
    fn next_early_batch(&mut self, now: Timestamp) -> Option<Batch> {
        let (session, batch) = self.session.as_mut().zip(self.schedule.queue().next_revocations())?;
        let newly_served: Vec<_> =
            batch.keys.iter().filter(|key| session.served_early.insert((*key).clone())).collect();
        inherit_recent_grants(session, &self.resources, newly_served, now);
        Some(batch)
    }

    fn next_poll(&self) -> Option<Timestamp> {
        self.session.as_ref()?.next_poll(self.resources.catalog()?.engine())
    }

    fn start_poll_if_due(&mut self, now: Timestamp) -> Option<Poll> {
        self.next_poll().filter(|due| *due <= now)?;
        Some(self.session.as_mut()?.polls.start(now))
    }
}
