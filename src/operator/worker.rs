//! One Engine's loop: takes in what the watches saw, and decides what to do next.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use jiff::Timestamp;
use tokio::sync::{mpsc, watch};

use super::engine::EngineObject;
use super::measure::Measured;
use super::metrics::EngineMetrics;
use super::queue::{Cause, Queue, Timers, after};
use super::record::{Record, digest};
use super::session::{Health, Scanned, Session};
use super::status::Carried;
use super::{Shared, audit};
use crate::api::{Declared, Key, Kind, Memory};
use crate::cluster::{Stored, StoredStatus};
use crate::engines;

/// Timers follow the wall clock, which can jump, so no sleep is long.
const LONGEST_SLEEP: Duration = Duration::from_secs(5);
/// A revocation that still fails after these joins the background work, so that it cannot use up the request budget.
const PRESSING_TRIES: u32 = 5;

pub enum Message {
    Seen(Kind, Box<Stored>),
    Gone(Key),
    /// Whatever is not seen between these two has gone.
    Listing(Kind),
    Listed(Kind),
    /// Every kind has been listed once. Before that, a missing resource means nothing.
    Synced,
    SecretChanged(Option<String>),
}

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
    changed: HashMap<Key, Cause>,
    unlisted: HashSet<Key>,
    synced: bool,
    check_secret: bool,
    write_engine_at: Option<Timestamp>,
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
        let Some((cause, mut batch)) = self.queue.next_batch() else { return false };
        batch.retain(|key| self.resources.contains_key(key));
        self.reconcile(cause, batch).await;
        true
    }

    /// With a selector, an Engine that we do not see may be another install's.
    fn is_ours(&self) -> bool {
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

    fn receive(&mut self, message: Message) {
        self.inbox.received += 1;
        match message {
            Message::Seen(kind, object) => {
                let key = object.key(kind);
                self.unlisted.remove(&key);
                if kind == Kind::Engine { self.see_engine(key, &object) } else { self.see_resource(&key, &object) }
            }
            Message::Gone(key) => self.forget(&key),
            Message::Listing(kind) => {
                let resources = self.resources.iter_mut().map(|(key, resource)| (key.clone(), &mut resource.record));
                let engine = self.engine.as_mut().map(|engine| (Key::engine(&self.name), &mut engine.record));
                for (key, record) in resources.chain(engine).filter(|(key, _)| key.kind == kind) {
                    record.expect_list();
                    self.unlisted.insert(key);
                }
            }
            Message::Listed(kind) => {
                let gone: Vec<Key> = self.unlisted.extract_if(|key| key.kind == kind).collect();
                gone.iter().for_each(|key| self.forget(key));
            }
            Message::Synced => self.synced = true,
            Message::SecretChanged(name) => {
                let used = self.session.as_ref().map(|session| &session.catalog.engine().credentials_ref.name);
                self.check_secret |= name.is_none() || name.as_ref() == used;
            }
        }
    }

    fn see_engine(&mut self, key: Key, object: &Stored) {
        let engine = if let Some(mut engine) = self.engine.take().filter(|engine| engine.record.is_of(object)) {
            let news = engine.record.update(object);
            if news.spec {
                engine.judge(object);
            }
            if let Some(session) = self.session.as_mut().filter(|_| news.request) {
                session.attempts.hasten(|_| true);
                session.scan_now();
            }
            engine
        } else {
            self.end_session();
            EngineObject::new(key, object)
        };
        match (&mut self.session, engine.in_force.as_ref().and_then(|spec| Some((spec, engines::product_of(spec)?)))) {
            (Some(session), Some((spec, _))) if session.catalog.engine() != spec => session.set_spec(spec.clone()),
            (None, Some((spec, product))) => {
                let session = self.session.insert(Session::new(product, spec.clone()));
                std::mem::take(&mut self.parked)
                    .into_values()
                    .for_each(|(declared, memory)| session.catalog.put(declared, Some(memory)));
            }
            _ => {}
        }
        (self.engine, self.write_engine_at) = (Some(engine), Some(Timestamp::MIN));
    }

    fn end_session(&mut self) {
        let resources = self.session.take().into_iter().flat_map(|session| session.catalog.into_resources());
        self.parked.extend(resources.map(|(declared, memory)| (declared.key.clone(), (declared, memory))));
        self.resources.keys().for_each(|key| self.queue.push(key.clone(), Cause::Scan));
    }

    fn see_resource(&mut self, key: &Key, object: &Stored) {
        let Some((key, _)) = self.resources.get_key_value(key).filter(|(_, resource)| resource.record.is_of(object))
        else {
            return self.add_resource(key.kind, object);
        };
        let key = key.clone();
        let Some(news) = self.resources.get_mut(&key).map(|resource| resource.record.update(object)) else { return };
        if news.spec {
            self.put(Declared { key: key.clone(), ..object.declared(key.kind) }, None, Cause::Edit);
        }
        if let Some(session) = self.session.as_mut().filter(|_| news.spec || news.request) {
            session.attempts.hasten(|resource| *resource == key);
        }
        if let Some(resource) = self.resources.get_mut(&key).filter(|_| news.bookkeeping) {
            resource.saved_inventory = 0;
        }
        if news.request || news.bookkeeping {
            self.queue.push(key, if news.request { Cause::Edit } else { Cause::Neighbour });
        }
    }

    fn add_resource(&mut self, kind: Kind, object: &Stored) {
        let declared = object.declared(kind);
        self.forget(&declared.key);
        let StoredStatus { rest, memory, undecoded } = object.decode_status(&declared);
        let now = Timestamp::now();
        let lapsed = memory
            .inventory
            .iter()
            .flat_map(|item| &item.grants)
            .any(|grant| grant.expires_at.is_some_and(|at| at <= now));
        let cause = match (object.is_unserved(), memory.last_good.is_some()) {
            _ if lapsed || declared.deleting => Cause::Edit,
            (true, true) => Cause::Edit,
            (true, false) => Cause::New,
            (false, _) => Cause::Scan,
        };
        let carried = Carried::from_stored(rest, undecoded);
        let (record, saved_inventory, found_applying) =
            (Record::new(object), digest(&memory.inventory), carried.was_applying());
        self.resources.insert(
            declared.key.clone(),
            Box::new(Resource { record, carried, saved_inventory, found_applying, ..Resource::default() }),
        );
        self.put(declared, Some(memory), cause);
    }

    fn put(&mut self, declared: Declared, memory: Option<Memory>, cause: Cause) {
        let key = declared.key.clone();
        if let Some(session) = &mut self.session {
            session.catalog.put(declared, memory);
        } else {
            let memory = memory.or_else(|| Some(self.parked.remove(&key)?.1)).unwrap_or_default();
            self.parked.insert(key.clone(), (declared, memory));
        }
        self.changed.entry(key).and_modify(|known| *known = cause.min(*known)).or_insert(cause);
    }

    fn forget(&mut self, key: &Key) {
        if key.kind == Kind::Engine {
            self.engine = None;
            return self.end_session();
        }
        let Some(resource) = self.resources.remove(key) else { return };
        let parked = self.parked.remove(key).map(|(_, memory)| memory);
        let held = self.session.as_ref().and_then(|session| session.catalog.get(key)).map(|entry| &entry.memory);
        if let Some(memory) = held
            .or(parked.as_ref())
            .filter(|memory| !memory.inventory.is_empty() && resource.record.has_finalizer() && self.is_ours())
        {
            tracing::warn!(resource = %key, "its finalizer was removed by force, so its grants stay in the engine");
            audit::left_behind(&self.name, key, resource.record.generation, &memory.inventory);
        }
        if let Some(session) = &mut self.session {
            session.catalog.remove(key);
            session.attempts.mark_read(key);
        }
        self.changed.insert(key.clone(), Cause::Edit);
        self.retries.set(key, None);
        self.expiries.set(key, None);
        if self.resources.is_empty() {
            self.write_engine_at = Some(Timestamp::MIN);
        }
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
        let mut affected = session.catalog.admit();
        affected.extend(changed.keys().chain(&pressing).cloned());

        let (planner, ledger) = session.planner(now);
        let mut neighbours = BTreeSet::new();
        for key in affected {
            let cause = if pressing.contains(&key) { Cause::Edit } else { changed.remove(&key).unwrap_or(usual) };
            let (_, found) = planner.index(&key, ledger);
            neighbours.extend(found.into_iter().filter(|_| cause != Cause::Scan));
            if let Some(resource) = self.resources.get_mut(&key) {
                if cause == Cause::Edit {
                    (resource.may_revoke, resource.tries) = (true, 0);
                }
                if !cause.is_background() {
                    resource.measured.changed(since);
                }
                self.queue.push(key, cause);
            }
        }
        neighbours.into_iter().for_each(|key| self.queue.push(key, Cause::Neighbour));
    }
}
