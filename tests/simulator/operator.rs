//! An operator's process: the real driver and reconciler, fed by watches that can lag.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::future::BoxFuture;
use jiff::Timestamp;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::cluster::Object;
use super::engine::SimulatedAdapter;
use super::evaluator::Declared;
use super::specs::Tenants;
use super::world::{Shared, World};
use crate::api::{EngineSpec, Key, Kind};
use crate::engines::{Adapter, Credentials, Product, Result};
use crate::operator::driver::{Driver, Environment, Mailbox, mailbox};
use crate::plan::Change;
use crate::reconcile::{ClusterWrite, Notice, Reconciler, Saved, WatchEvent};

/// Dropping it is a crash.
pub struct Operator {
    _tasks: [AbortOnDropHandle<()>; 2],
}

/// A change on its way to one operator. `tenants` are set for a version of the Engine that is this shard's.
struct Delivery {
    due: Instant,
    key: Key,
    object: Option<Object>,
    tenants: Option<Tenants>,
}

/// One operator's four watches. Each keeps the order of its own kind, and no order among the kinds.
pub struct Watch {
    shard: usize,
    mailbox: Mailbox,
    queues: BTreeMap<Kind, VecDeque<Delivery>>,
    wake: Arc<Notify>,
    /// What has been delivered.
    seen: BTreeMap<Key, Declared>,
    tenants: Option<Tenants>,
}

impl Watch {
    pub fn enqueue(&mut self, key: &Key, object: Option<&Object>, (shard, tenants): (usize, &Tenants), lag: Duration) {
        let object = object.filter(|_| key.kind != Kind::Engine || shard == self.shard).cloned();
        let tenants = (key.kind == Kind::Engine && object.is_some()).then(|| tenants.clone());
        let delivery = Delivery { due: Instant::now() + lag, key: key.clone(), object, tenants };
        self.queues.entry(key.kind).or_default().push_back(delivery);
        self.wake.notify_one();
    }

    /// Returns whether the operator has learnt of an edit.
    fn deliver_due(&mut self, now: Timestamp) -> bool {
        let mut has_news = false;
        for queue in self.queues.values_mut() {
            while let Some(Delivery { key, object, tenants, .. }) = queue.pop_front_if(|it| it.due <= Instant::now()) {
                let declared = object
                    .as_ref()
                    .and_then(|it| Some(Declared { spec: it.spec.clone()?, is_deleting: it.is_deleting }));
                if key.kind == Kind::Engine {
                    has_news |= std::mem::replace(&mut self.tenants, tenants) != self.tenants;
                } else if let Some(declared) = declared {
                    has_news |= self.seen.insert(key.clone(), declared.clone()) != Some(declared);
                } else {
                    has_news |= self.seen.remove(&key).is_some();
                }
                let seen = object.map(|object| WatchEvent::Seen(key.kind, object.stored(&key)));
                self.mailbox.send(seen.unwrap_or(WatchEvent::Gone(key)), now);
            }
        }
        has_news
    }
}

fn now(world: &World) -> Timestamp {
    Timestamp::UNIX_EPOCH + world.elapsed()
}

/// Hands over all that is due, and returns when more is.
fn deliver(world: &mut World, shard: usize) -> Option<Instant> {
    let (time, second) = (now(world), world.second());
    let watch = world.watches.iter_mut().find(|watch| watch.shard == shard)?;
    if let (true, Some(tenants)) = (watch.deliver_due(time), &watch.tenants) {
        world.checks.note_seen(&watch.seen, tenants, second);
    }
    watch.queues.values().filter_map(|queue| Some(queue.front()?.due)).min()
}

impl Operator {
    /// It begins with a list of every kind, as a real one does.
    pub fn start(shared: &Shared, shard: usize) -> Self {
        let (world, (mailbox, inbox), wake) = (&mut *shared.lock(), mailbox(), Arc::new(Notify::new()));
        world.note(format!("the operator of shard {shard} starts"));
        let (queues, seen) = Default::default();
        let mut watch = Watch { shard, mailbox, queues, wake: wake.clone(), seen, tenants: None };
        for (key, object) in &world.cluster.objects {
            watch.enqueue(key, Some(object), (world.shard, &world.tenants), Duration::ZERO);
        }
        world.watches.retain(|watch| watch.shard != shard);
        world.watches.push(watch);
        deliver(world, shard);
        let time = now(world);
        world.watches.last_mut().unwrap().mailbox.send(WatchEvent::Synced, time);

        let reconciler = Reconciler::new("engine".to_owned(), true, world.rng.fork());
        let driver =
            Driver::new(reconciler, Arc::new(Simulated(shared.clone(), shard)), inbox, CancellationToken::new());
        let shared = shared.clone();
        let watching = async move {
            loop {
                let next = deliver(&mut shared.lock(), shard).unwrap_or(Instant::now() + Duration::from_hours(1));
                _ = tokio::time::timeout_at(next, wake.notified()).await;
            }
        };
        Self { _tasks: [tokio::spawn(driver.run(|_| ())), tokio::spawn(watching)].map(AbortOnDropHandle::new) }
    }
}

/// With the number of its shard.
struct Simulated(Shared, usize);

#[async_trait]
impl Environment for Simulated {
    fn now(&self) -> Timestamp {
        now(&self.0.lock())
    }

    async fn save(&self, write: ClusterWrite) -> anyhow::Result<Saved> {
        self.0.latency().await;
        let result = {
            let world = &mut *self.0.lock();
            world.writes += 1;
            let (key, fails) = (write.key.clone(), world.chance(world.weather.failed_saves));
            let is_made = !fails || world.rng.bool();
            let of_the_owner =
                world.cluster.objects.get(&key).filter(|it| self.1 != world.shard && it.writer != self.1);
            world.checks.overwritten.extend(of_the_owner.map(|object| (key.clone(), object.clone())));
            let saved = is_made.then(|| world.cluster.write(write, self.1)).and_then(anyhow::Result::ok);
            let ready = world
                .cluster
                .objects
                .get(&key)
                .map_or("gone".to_owned(), |it| it.condition("Ready")["reason"].to_string());
            world.note(format!(
                "save {key}: {ready}, shard {}, made: {}, answered: {}",
                self.1,
                saved.is_some(),
                !fails
            ));
            world.publish();
            saved.filter(|_| !fails).ok_or_else(|| {
                world.checks.note_fault(world.elapsed());
                anyhow::anyhow!("the write failed")
            })
        };
        self.0.latency().await;
        result
    }

    async fn credentials(&self, _: &EngineSpec) -> Result<(Credentials, String)> {
        Ok((Credentials::default(), String::new()))
    }

    fn connect(&self, _: &Product, _: EngineSpec, _: Credentials) -> Result<Arc<dyn Adapter>> {
        Ok(Arc::new(SimulatedAdapter(self.0.clone(), self.1)))
    }

    fn run_aside(&self, work: BoxFuture<'static, ()>) {
        tokio::spawn(work);
    }

    fn report(&self, _: Notice) {}

    fn audit(&self, _: &Change, _: &dyn Fn(&Key) -> i64, _: &Result<()>) {}
}
