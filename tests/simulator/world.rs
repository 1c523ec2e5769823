//! All that one run consists of, behind one lock: the cluster, the engine, the faults and what has been observed.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use fastrand::Rng;
use serde_json::Value;
use tokio::time::Instant;

use super::checks::Checks;
use super::cluster::Cluster;
use super::engine::{Engine, Fault};
use super::evaluator::{Declared, State};
use super::generate::Switches;
use super::models::Model;
use super::operator::Watch;
use super::specs::{Body, Spec, Tenants, engine_json, engine_key};
use crate::api::{self, Key, compact};
use crate::plan::Target;

/// The seconds between scans.
const INTERVAL: u64 = 100;

pub struct Failure {
    pub cause: String,
    pub trace: Vec<String>,
}

/// Faults that pass. Each number is a chance in a hundred, for each call.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
    pub failed_calls: u8,
    pub lost_replies: u8,
    pub stale_reads: u8,
    pub failed_saves: u8,
    /// For each object, in each poll.
    pub missed_changes: u8,
    pub repeated_changes: u8,
    /// How far a watch may fall behind.
    pub max_lag: Duration,
}

pub struct World {
    pub model: &'static dyn Model,
    pub rng: Rng,
    pub cluster: Cluster,
    pub engine: Engine,
    pub checks: Checks,
    pub weather: Weather,
    /// Faults that last.
    pub broken: BTreeMap<Target, Fault>,
    pub tenants: Tenants,
    /// The shard that the Engine's label names.
    pub shard: usize,
    pub watches: Vec<Watch>,
    /// How many writes the engine and the cluster have been sent.
    pub writes: usize,
    /// How much longer than usual a scan takes.
    pub scan_delay: Duration,
    /// In seconds. Zero switches polls off.
    poll_interval: u64,
    /// If set, it is given each spec before that is applied.
    pub switches: Option<Switches>,
    /// Each spec that has been applied, by the text under which a status would keep it.
    history: BTreeMap<(Key, String), Spec>,
    started: Instant,
    trace: Vec<(Duration, String)>,
    failure: Option<String>,
}

#[derive(Clone)]
pub struct Shared(Arc<Mutex<World>>);

impl Shared {
    pub fn new(model: &'static dyn Model, rng: Rng, tenants: Tenants) -> Self {
        let mut world = World {
            model,
            rng,
            cluster: Cluster::default(),
            engine: Engine::new(model.seed()),
            checks: Checks::default(),
            weather: Weather::default(),
            broken: BTreeMap::new(),
            tenants: Tenants::new(),
            shard: 0,
            watches: Vec::new(),
            writes: 0,
            scan_delay: Duration::ZERO,
            poll_interval: 0,
            switches: None,
            history: BTreeMap::new(),
            started: Instant::now(),
            trace: Vec::new(),
            failure: None,
        };
        world.set_tenants(tenants);
        Self(Arc::new(Mutex::new(world)))
    }

    pub fn lock(&self) -> MutexGuard<'_, World> {
        self.0.lock().unwrap()
    }

    /// The time that a call takes one way.
    pub async fn latency(&self) {
        let milliseconds = self.lock().rng.u64(1..40);
        tokio::time::sleep(Duration::from_millis(milliseconds)).await;
    }

    pub async fn sleep_until(&self, time: Duration) {
        let started = self.lock().started;
        tokio::time::sleep_until(started + time).await;
    }
}

impl World {
    pub fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    pub fn second(&self) -> i64 {
        self.elapsed().as_secs().cast_signed()
    }

    pub fn chance(&mut self, percent: u8) -> bool {
        percent > 0 && self.rng.u8(..100) < percent
    }

    pub fn note(&mut self, what: String) {
        self.trace.push((self.elapsed(), what));
    }

    /// Only the first failure of a run counts.
    pub fn require(&mut self, result: Result<(), String>) {
        if let (Err(cause), None) = (result, &self.failure) {
            self.note(format!("FAILED: {cause}"));
            self.failure = Some(cause);
        }
    }

    /// A digest of all that has happened, or the first failure.
    pub fn verdict(&self) -> Result<u64, Failure> {
        let Some(cause) = self.failure.clone() else {
            let mut hasher = DefaultHasher::new();
            self.trace.hash(&mut hasher);
            return Ok(hasher.finish());
        };
        let events = self.trace.iter().map(|(time, what)| format!("{:8.3} {what}", time.as_secs_f64()));
        let statuses = self.cluster.objects.iter().map(|(key, object)| {
            let (ready, inventory) = (object.condition("Ready"), object.inventory());
            format!(
                "{key}: {} {}, awaiting {}, has {inventory:?}",
                ready["reason"], ready["message"], object.status["awaiting"]
            )
        });
        Err(Failure { cause, trace: events.chain(statuses).collect() })
    }

    pub fn apply(&mut self, key: &Key, mut spec: Spec) {
        if let Some(switches) = &mut self.switches {
            switches.set(self.model.traits(), key, &mut spec);
        }
        if let Body::Role(role) = &mut spec.body {
            // There, a named Role without subjects stands for members from a login, which the evaluator does not know.
            role.name.take_if(|_| self.model.traits().lists_by_role && role.subjects.is_empty());
        }
        let json = spec.to_json(key, self.model);
        self.note(format!("apply {key}: {json}"));
        let as_kept = compact(&api::Spec::decode(key.kind, &json).unwrap()).to_string();
        self.history.insert((key.clone(), as_kept), spec.clone());
        self.cluster.apply(key, json, Some(spec));
        self.publish();
    }

    pub fn delete(&mut self, key: &Key) {
        self.note(format!("delete {key}"));
        self.cluster.delete(key);
        self.publish();
    }

    pub fn set_tenants(&mut self, tenants: Tenants) {
        self.note(format!("limits: {tenants:?}"));
        self.cluster.apply(&engine_key(), engine_json(self.model, &tenants, INTERVAL, self.poll_interval), None);
        self.tenants = tenants;
        self.publish();
    }

    /// Moves the Engine to a shard, and asks for a fresh read of it.
    pub fn touch_engine(&mut self, shard: usize) {
        self.note(format!("the Engine is annotated, and labelled for shard {shard}"));
        self.shard = shard;
        self.cluster.update(&engine_key(), |engine| engine.request += 1);
        self.publish();
    }

    /// Gives the cluster's latest changes to every watch.
    pub fn publish(&mut self) {
        for (key, object) in std::mem::take(&mut self.cluster.changes) {
            for watch in &mut self.watches {
                let lag = self.weather.max_lag.mul_f64(self.rng.f64());
                watch.enqueue(&key, object.as_ref(), (self.shard, &self.tenants), lag);
            }
        }
    }

    /// The resources as the cluster holds them, each with the spec that its status says is in force.
    pub fn state(&self) -> State {
        let resources = self.cluster.objects.iter().filter_map(|(key, object)| {
            let kept = |text: &Value| {
                let applied = self.history.get(&(key.clone(), text.as_str()?.to_owned()));
                Some(applied.unwrap_or_else(|| panic!("{key} keeps a spec that was never applied: {text}")).clone())
            };
            let declared = Declared { spec: object.spec.clone()?, is_deleting: object.is_deleting };
            Some((key.clone(), (declared, kept(&object.status["lastGoodSpec"]))))
        });
        let (traits, tenants) = (self.model.traits(), self.tenants.clone());
        State { traits, tenants, resources: resources.collect(), second: self.second() }
    }

    /// From now on, an engine that can be polled is.
    pub fn poll_every(&mut self, seconds: u64) {
        self.poll_interval = seconds;
        self.set_tenants(self.tenants.clone());
    }

    /// From now on, specs also use `startsAt`, `temporary`, `exclusive` and `fallback`.
    pub fn use_switches(&mut self, seed: u64, times: Vec<i64>) {
        let engine = api::decode(&engine_json(self.model, &self.tenants, INTERVAL, 0)).unwrap();
        let may_be_exclusive = crate::engines::product_of(&engine).unwrap().rules.support().exclusive;
        self.switches = Some(Switches { rng: Rng::with_seed(!seed), times, may_be_exclusive });
    }
}
