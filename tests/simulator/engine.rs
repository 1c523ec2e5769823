//! An engine's API in memory: an [`Adapter`] over a model's objects, with the faults of the run.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use async_trait::async_trait;
use jiff::Timestamp;

use super::checks::{self, Landing};
use super::models::Store;
use super::world::{Shared, World};
use crate::api::Reason;
use crate::engines::{Adapter, EngineError, Preflight, Result};
use crate::grants::glob;
use crate::plan::{Change, Object, Observed, Query, Target};

pub const SETTLING_TIME: Duration = Duration::from_secs(3);
/// Every write shows in reads this long after it was sent, which is less than the settling time.
const MAX_DELAY: Duration = Duration::from_millis(2500);

/// A lasting fault of one object.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    RejectsWrites,
    FailsWrites,
    Unreadable,
    /// A read that asks for it fails as a whole.
    FailsReads,
    /// A read that asks for it takes a minute.
    AnswersLate,
}

pub struct Engine {
    pub store: Store,
    past: Vec<RecentWrite>,
    /// Each object as the last poll found it, with the time of the poll that first found it so.
    stamps: BTreeMap<Target, (Object, Duration)>,
    /// Every object that a read has asked for.
    pub asked: Query,
}

struct RecentWrite {
    sent: Duration,
    landed: Duration,
    store_before: Store,
}

impl Engine {
    pub fn new(store: Store) -> Self {
        Self { store, past: Vec::new(), stamps: BTreeMap::new(), asked: Query::default() }
    }
}

/// With the number of the shard that uses it.
pub struct SimulatedAdapter(pub Shared, pub usize);

fn unavailable() -> EngineError {
    EngineError::unavailable("the engine did not answer")
}

/// The store as a read finds it.
fn readable(world: &mut World) -> Result<Store> {
    if world.chance(world.weather.failed_calls) {
        world.checks.note_fault(world.elapsed());
        world.note("a read fails".to_owned());
        return Err(unavailable());
    }
    let is_stale = !world.model.traits().verifies && world.chance(world.weather.stale_reads);
    let as_of = world.elapsed().saturating_sub(MAX_DELAY.mul_f64(world.rng.f64()));
    let shown = world.engine.past.iter().rfind(|write| write.sent + MAX_DELAY <= world.elapsed());
    let as_of = shown.map_or(as_of, |write| as_of.max(write.landed));
    let hidden = world.engine.past.iter().find(|write| is_stale && write.landed > as_of);
    let stale = hidden.map(|write| write.store_before.clone());
    if stale.is_some() {
        world.note(format!("a read shows the engine as of {as_of:.3?}"));
    }
    Ok(stale.unwrap_or_else(|| world.engine.store.clone()))
}

fn show(world: &mut World, store: &Store, target: &Target, observed: &mut Observed) {
    match (world.broken.get(target), store.0.get(target)) {
        (Some(Fault::Unreadable | Fault::FailsReads), _) => {
            world.checks.note_fault(world.elapsed());
            observed.mark_unreadable(target.clone(), "it is broken");
        }
        (_, Some(object)) => observed.insert(target.clone(), object.clone()),
        (_, None) => observed.mark_absent(target.clone()),
    }
}

/// Makes the changes of one write, all or none. Most engines add and remove single values.
fn land(world: &mut World, changes: &[Change], landing: Landing) -> Result<()> {
    let (model, mut store) = (world.model, world.engine.store.clone());
    for change in changes {
        let mut content = store.field(&change.target, &change.field);
        change.removed().for_each(|value| content.remove(value));
        content.extend(change.added().cloned());
        let is_setting = ["owner", "visibility"].contains(&change.field.as_str());
        model.write(
            &mut store,
            change,
            if model.traits().verifies || is_setting { change.after.clone() } else { content },
        )?;
    }
    let (now, before) = (world.elapsed(), std::mem::replace(&mut world.engine.store, store));
    checks::after_write(world, &before, landing);
    world.engine.past.retain(|write| write.landed + MAX_DELAY > now);
    world.engine.past.push(RecentWrite { sent: landing.sent, landed: now, store_before: before });
    Ok(())
}

impl SimulatedAdapter {
    async fn write(&self, changes: Vec<Change>) -> Result<()> {
        {
            let world = &mut *self.0.lock();
            world.writes += 1;
            for change in &changes {
                checks::before_write(world, self.1, change);
            }
        }
        self.0.latency().await;
        let result = self.receive(changes);
        self.0.latency().await;
        result
    }

    fn receive(&self, changes: Vec<Change>) -> Result<()> {
        let world = &mut *self.0.lock();
        let (first, weather) = (&changes[0], world.weather);
        for Change { target, field, before, after, direction, resources, .. } in &changes {
            world.note(format!("{direction:?} {target} {field}: {:?} -> {:?} for {resources:?}", &**before, &**after));
        }
        let is_stale =
            world.model.traits().verifies && world.engine.store.field(&first.target, &first.field) != first.before;
        let landing = Landing { is_late: false, is_by_former_shard: self.1 != world.shard, sent: world.elapsed() };
        let result = match world.broken.get(&first.target).copied() {
            Some(Fault::RejectsWrites) => Err(EngineError::rejected(Reason::Unsupported, "it cannot be saved")),
            Some(_) => Err(unavailable()),
            None if is_stale => Err(EngineError::Stale),
            None if world.chance(weather.failed_calls) => Err(unavailable()),
            None if world.chance(weather.lost_replies) => {
                let (shared, delay) =
                    (self.0.clone(), MAX_DELAY.mul_f64(world.rng.f64() * f64::from(world.rng.u8(..2))));
                world.note(format!("  its reply is lost, and it lands in {delay:.3?}"));
                tokio::spawn(async move {
                    tokio::time::sleep(delay).await;
                    _ = land(&mut shared.lock(), &changes, Landing { is_late: true, ..landing });
                });
                Err(unavailable())
            }
            None => land(world, &changes, landing),
        };
        if let Err(error) = &result {
            world.note(format!("  fails: {error}"));
            // The manual promises no wait for a revocation that the engine rejects.
            let waited = if matches!(error, EngineError::Rejected(..)) { Duration::MAX } else { Duration::ZERO };
            world.checks.note_fault(world.elapsed().saturating_sub(waited));
        }
        result
    }
}

#[async_trait]
impl Adapter for SimulatedAdapter {
    async fn preflight(&self) -> Result<Preflight> {
        self.0.latency().await;
        Ok(Preflight::default())
    }

    async fn scan(&self, managed: &BTreeSet<Target>) -> Result<Observed> {
        self.0.latency().await;
        let mut observed = Observed::default();
        {
            let world = &mut *self.0.lock();
            let (store, kinds) = (readable(world)?, world.model.kinds());
            let listed = store.0.keys().filter(|target| kinds.contains(&&*target.kind));
            listed.chain(managed).for_each(|target| show(world, &store, target, &mut observed));
            for kind in kinds {
                observed.mark_listed(kind);
            }
        }
        // A scan takes long enough for edits to be served meanwhile.
        for _ in 0..10 {
            self.0.latency().await;
        }
        let delay = self.0.lock().scan_delay;
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        Ok(observed)
    }

    /// As in the real engines, an object that was deleted leaves no trace.
    async fn changed_since(&self, since: Timestamp) -> Result<BTreeSet<Target>> {
        self.0.latency().await;
        let world = &mut *self.0.lock();
        if world.chance(world.weather.failed_calls) {
            return Err(unavailable());
        }
        let (now, Engine { store, stamps, .. }) = (world.elapsed(), &mut world.engine);
        for (target, object) in &store.0 {
            if stamps.get(target).is_none_or(|(known, _)| known != object) {
                stamps.insert(target.clone(), (object.clone(), now));
            }
        }
        let is_recent = |stamp: Duration| Timestamp::UNIX_EPOCH + stamp >= since;
        let all: Vec<_> = stamps.iter().map(|(target, (_, stamp))| (target.clone(), is_recent(*stamp))).collect();
        let weather = world.weather;
        let shown = all.into_iter().filter(|(_, has_changed)| {
            if *has_changed { !world.chance(weather.missed_changes) } else { world.chance(weather.repeated_changes) }
        });
        Ok(shown.map(|(target, _)| target).collect())
    }

    async fn read(&self, query: &Query) -> Result<Observed> {
        self.0.latency().await;
        if query.targets.iter().any(|target| self.0.lock().broken.get(target) == Some(&Fault::AnswersLate)) {
            tokio::time::sleep(Duration::from_mins(1)).await;
        }
        let (world, mut observed) = (&mut *self.0.lock(), Observed::default());
        world.engine.asked.extend(query.clone());
        let store = readable(world)?;
        if query.targets.iter().any(|target| world.broken.get(target) == Some(&Fault::FailsReads)) {
            world.checks.note_fault(world.elapsed());
            return Err(unavailable());
        }
        for (kind, pattern) in &query.names {
            let named = store.0.iter().filter(|(target, it)| target.kind == *kind && glob::matches(pattern, &it.name));
            named.for_each(|(target, _)| show(world, &store, target, &mut observed));
            observed.mark_searched(kind, pattern);
        }
        let related: Vec<_> = query.targets.iter().flat_map(|target| world.model.read_with(&store, target)).collect();
        query.targets.iter().chain(&related).for_each(|target| show(world, &store, target, &mut observed));
        Ok(observed)
    }

    async fn apply(&self, change: &Change) -> Result<()> {
        self.write(vec![change.clone()]).await
    }

    async fn apply_jointly(&self, changes: &[&Change]) -> Result<()> {
        self.write(changes.iter().copied().cloned().collect()).await
    }

    fn verifies(&self, change: &Change) -> bool {
        self.0.lock().model.traits().verifies && change.target.kind == "workflow"
    }

    fn settling_time(&self) -> Duration {
        SETTLING_TIME
    }
}
