//! One Engine's loop, which decides what to do next.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use jiff::Timestamp;
use tokio::sync::{mpsc, watch};

use super::Shared;
use super::engine::EngineObject;
use super::intake::Message;
use super::measure::Measured;
use super::metrics::EngineMetrics;
use super::queue::{Cause, Queue, Timers, after};
use super::record::Record;
use super::scan::Scanned;
use super::session::{Health, Session};
use super::status::Carried;
use crate::api::{Declared, Key, Kind, Memory};

/// Timers follow the wall clock, which can jump, so no sleep is long.
const LONGEST_SLEEP: Duration = Duration::from_secs(5);
/// A revocation that still fails after these joins the background work, so that it cannot use up the request budget.
const PRESSING_TRIES: u32 = 5;

pub struct Inbox {
    pub messages: mpsc::UnboundedReceiver<Message>,
    /// Set by the router, so that background work can give way at once.
    pub edit_waiting: watch::Sender<bool>,
    pub idle: mpsc::UnboundedSender<(String, u64)>,
    pub received: u64,
}

/// All that the loop keeps of a namespaced resource, beside its entry in the catalog.
#[derive(Debug, Default)]
pub struct Resource {
    pub record: Record,
    pub carried: Carried,
    /// A digest of the inventory that the cluster is known to hold.
    pub saved_inventory: u64,
    /// The last operator stopped while writing for it, so one of those writes may yet show up.
    pub found_applying: bool,
    /// Its last pass left changes for later, and it has not changed since. The next need not read all of it again.
    pub resumes: bool,
    /// Passes in a row that left work undone.
    pub tries: u32,
    /// Something that it depends on has changed, and it may still have grants to revoke for that.
    pub may_revoke: bool,
    /// For a Role that is being deleted: the resources that granted something through it.
    pub dependents: Vec<Key>,
    pub measured: Measured,
}

pub struct Worker {
    pub(super) name: String,
    pub(super) shared: Arc<Shared>,
    pub(super) metrics: Arc<EngineMetrics>,
    pub(super) inbox: Inbox,
    pub(super) engine: Option<EngineObject>,
    pub(super) session: Option<Session>,
    pub(super) resources: HashMap<Key, Box<Resource>>,
    /// The resources, while there is no session to hold them.
    pub(super) parked: HashMap<Key, (Declared, Memory)>,
    pub(super) queue: Queue,
    pub(super) retries: Timers,
    pub(super) expiries: Timers,
    /// What has changed since the last admission, and how pressing that is.
    pub(super) changed: HashMap<Key, Cause>,
    pub(super) unlisted: HashSet<Key>,
    pub(super) synced: bool,
    pub(super) check_secret: bool,
    pub(super) write_engine_at: Option<Timestamp>,
}

impl Worker {
    pub(super) fn new(name: String, shared: Arc<Shared>, inbox: Inbox, synced: bool) -> Self {
        Self {
            metrics: shared.metrics.engine(&name),
            name,
            shared,
            inbox,
            engine: None,
            session: None,
            resources: HashMap::new(),
            parked: HashMap::new(),
            queue: Queue::default(),
            retries: Timers::default(),
            expiries: Timers::default(),
            changed: HashMap::new(),
            unlisted: HashSet::new(),
            synced,
            check_secret: false,
            write_engine_at: None,
        }
    }

    pub async fn run(mut self) {
        while !self.shared.stopping.is_cancelled() {
            self.inbox.edit_waiting.send_replace(false);
            while let Ok(message) = self.inbox.messages.try_recv() {
                self.receive(message);
            }
            if let Some(scanned) = self.session.as_mut().and_then(|session| session.scanned().now_or_never()) {
                self.take_scan(scanned);
            }
            if self.synced && self.work().await {
                // A pass that needed no call has not let the watches run.
                tokio::task::yield_now().await;
            } else if !self.wait().await {
                return;
            }
        }
    }

    /// Does the next piece of work, if there is any.
    async fn work(&mut self) -> bool {
        self.measure_engine();
        self.tend_engine().await;
        if !self.can_serve() {
            return false;
        }
        self.admit();
        let Some(batch) = self.queue.next_batch() else { return false };
        self.reconcile(batch).await;
        true
    }

    /// With a selector, an Engine that we do not see may be another install's.
    pub(super) fn is_ours(&self) -> bool {
        self.engine.is_some() || self.shared.settings.engine_selector.is_none()
    }

    fn can_serve(&self) -> bool {
        self.synced && self.is_ours() && self.session.as_ref().is_none_or(|session| session.health != Health::Unknown)
    }

    /// Returns false once the router has let this loop go.
    async fn wait(&mut self) -> bool {
        if self.engine.is_none() && self.resources.is_empty() {
            _ = self.inbox.idle.send((self.name.clone(), self.inbox.received));
        }
        let now = Timestamp::now();
        let next_scan = self.session.as_ref().filter(|session| !session.is_scanning()).map(|session| session.next_scan);
        let timers = [self.retries.next(), self.expiries.next()].into_iter().filter(|_| self.can_serve());
        let wake = timers.chain([next_scan, self.write_engine_at]).flatten().filter(|_| self.synced).min();
        let sleep = wake.map_or(LONGEST_SLEEP, |wake| {
            wake.duration_since(now).try_into().unwrap_or(Duration::ZERO).min(LONGEST_SLEEP)
        });
        let scanned = async {
            match &mut self.session {
                Some(session) => session.scanned().await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            message = self.inbox.messages.recv() => match message {
                Some(message) => self.receive(message),
                None => return false,
            },
            scanned = scanned => self.take_scan(scanned),
            () = tokio::time::sleep(sleep) => {}
            () = self.shared.stopping.cancelled() => {}
        }
        true
    }

    fn take_scan(&mut self, scanned: Scanned) {
        let Some(session) = &mut self.session else { return };
        let before = session.health.clone();
        session.take_scan(scanned);
        if session.health == Health::Up {
            self.metrics.scan_succeeded();
        }
        self.write_engine_at = Some(Timestamp::MIN);
        if session.health == Health::Up || session.health != before {
            let recovered = session.health == Health::Up && before != Health::Up;
            if recovered {
                session.attempts.hasten(|_| true);
                self.resources.iter().for_each(|(key, resource)| session.allow_for_lag(key, &resource.carried));
            }
            for (key, resource) in &self.resources {
                let waited = resource.may_revoke || session.attempts.is_unread(key);
                let cause = if recovered && waited { Cause::Edit } else { Cause::Scan };
                self.queue.push(key.clone(), cause);
                // Claims depend on what the engine has, so the ledger is built again with the first good reading.
                if before != Health::Up {
                    self.changed.entry(key.clone()).or_insert(cause);
                }
            }
        }
    }

    async fn tend_engine(&mut self) {
        let now = Timestamp::now();
        if let Some(session) = &mut self.session {
            if std::mem::take(&mut self.check_secret) && session.connect(&self.name, &self.shared).await != Ok(false) {
                session.scan_now();
            }
            if !session.is_scanning() && session.next_scan <= Timestamp::now() {
                session.start_scan(&self.name, &self.shared).await;
            }
        }
        if let (Some(_), Some(engine)) = (self.write_engine_at.take_if(|at| *at <= now), &mut self.engine)
            && let Err(error) = engine.write(&self.shared, self.session.as_ref(), self.resources.len()).await
        {
            tracing::warn!(engine = self.name, %error, "cannot update the Engine");
            self.write_engine_at = Some(after(Duration::from_secs(2)));
        }
    }

    /// Puts what has changed or expired in force, and queues all that it affects.
    fn admit(&mut self) {
        let now = Timestamp::now();
        let since = self.waiting_since(now);
        for key in self.retries.take_due(now) {
            let revokes = self
                .resources
                .get(&key)
                .is_some_and(|resource| resource.may_revoke && resource.tries <= PRESSING_TRIES);
            self.queue.push(key, if revokes { Cause::Edit } else { Cause::Retry });
        }
        let mut changed = std::mem::take(&mut self.changed);
        let Some(session) = &mut self.session else {
            return changed.into_iter().for_each(|(key, cause)| self.queue.push(key, cause));
        };

        for key in changed.keys().filter(|key| key.kind == Kind::Role) {
            if let Some(resource) = self.resources.get_mut(key).filter(|resource| resource.record.deleting) {
                resource.dependents.extend(
                    session.catalog.affected_by(std::slice::from_ref(key)).into_iter().filter(|other| other != key),
                );
            }
        }
        let mut edited: Vec<Key> =
            changed.iter().filter(|(_, cause)| **cause == Cause::Edit).map(|(key, _)| key.clone()).collect();
        edited.extend(self.expiries.take_due(now));
        let pressing = if edited.is_empty() { BTreeSet::new() } else { session.catalog.affected_by(&edited) };
        let usual = changed.values().min().map_or(Cause::Scan, |cause| (*cause).max(Cause::New));
        let mut affected = BTreeSet::from_iter(session.catalog.admit());
        affected.extend(changed.keys().chain(&pressing).cloned());

        let (planner, ledger) = session.planner(now);
        let mut neighbours = BTreeSet::new();
        for key in affected {
            let cause = if pressing.contains(&key) { Cause::Edit } else { changed.remove(&key).unwrap_or(usual) };
            let (_, found) = planner.index(&key, ledger);
            neighbours.extend(found.into_iter().filter(|_| cause != Cause::Scan));
            if let Some(resource) = self.resources.get_mut(&key) {
                resource.resumes = false;
                if cause == Cause::Edit {
                    (resource.may_revoke, resource.tries) = (true, 0);
                }
                if !cause.is_background() {
                    resource.measured.changed(since);
                }
                self.queue.push_changed(key, cause);
            }
        }
        for key in neighbours {
            self.queue.push(key, Cause::Neighbour);
        }
    }
}
