//! One run: a few episodes of edits and faults, and then calm, in which the engine must settle and all writes stop.

use std::time::Duration;

use fastrand::Rng;
use tokio_util::task::AbortOnDropHandle;

use super::checks::{self, Checks};
use super::engine::Fault;
use super::generate::{self, Generator};
use super::models::{self, Fact};
use super::operator::Operator;
use super::specs::{BYSTANDER, NAMESPACES, RUNNER, Subject, WORKFLOWS, workflow_id};
use super::world::{Failure, Shared, Weather, World};
use crate::api::{Key, Kind};
use crate::plan::Target;

/// Edits come in the first seconds of an episode, and passing faults in the first twenty. It is longer than the
/// interval between scans, and than any backoff that those faults can build up.
const EPISODE: Duration = Duration::from_secs(130);
const FAULTS: Duration = Duration::from_secs(20);
const EPISODES: u32 = 4;

/// Some expiries come amid the faults. The others come three seconds before a check, which so finds any that is late.
fn expiries() -> Vec<i64> {
    let starts = (0..EPISODES).map(|episode| (EPISODE * episode).as_secs().cast_signed());
    starts.flat_map(|start| [start + 6, start + EPISODE.as_secs().cast_signed() - 3]).collect()
}

/// What a run has beside the edits and faults that all have.
#[derive(Clone, Copy, PartialEq)]
pub enum Variant {
    Plain,
    /// The fields that [`generate::Switches`] sets.
    Switches,
    /// Polls that miss and repeat changes, and scans so slow that revocations come before the first one ends. Every other
    /// run has the switches too.
    Polls,
}

/// Returns a digest of all that happened.
pub async fn run(seed: u64, variant: Variant) -> Result<u64, Failure> {
    let has_switches = variant == Variant::Switches || variant == Variant::Polls && seed / 8 % 2 == 1;
    let mut rng = Rng::with_seed(seed);
    // The engine that cannot be written has the least to show, so it gets one run in seventeen.
    let among_five = if seed % 17 == 16 { 4 } else { seed % 17 % 4 };
    // The sixth takes a share that has none of the seeds which earlier regressions were found with.
    let model = models::ALL[usize::try_from(if seed % 8 == 7 { 5 } else { among_five }).unwrap()];
    let shared = Shared::new(model, rng.fork(), generate::tenants(&mut rng));
    grant_by_hand(&mut shared.lock(), &mut rng);
    let _clock = has_switches.then(|| use_switches(&shared, seed, expiries()));
    if variant == Variant::Polls {
        shared.lock().poll_every(3);
        shared.lock().scan_delay = Duration::from_secs(rng.u64(..6));
    }
    let shards = 1 + usize::from(rng.u8(..4) == 0);
    let mut operators: Vec<Option<Operator>> = (0..shards).map(|shard| Some(Operator::start(&shared, shard))).collect();

    for episode in 0..EPISODES {
        set_faults(&mut shared.lock(), &mut rng);
        if variant == Variant::Polls {
            let weather = &mut shared.lock().weather;
            (weather.missed_changes, weather.repeated_changes) = (rng.u8(..3) * 50, rng.u8(..3) * 50);
        }
        let mut edited = Vec::new();
        for _ in 0..if episode == 0 { 9 } else { rng.u8(2..7) } {
            let pause = [0, 0, 0, 20, 100, 400, 1500][rng.usize(..7)];
            tokio::time::sleep(Duration::from_millis(rng.u64(..=pause))).await;
            match rng.u8(..20) {
                0 | 1 => operators[rng.usize(..shards)] = None,
                2..5 if shards > 1 && episode > 0 => {
                    let world = &mut *shared.lock();
                    world.touch_engine(1 - world.shard);
                }
                _ => act(&mut shared.lock(), &mut rng, &mut edited, episode == 0),
            }
        }
        for (shard, operator) in operators.iter_mut().enumerate() {
            tokio::time::sleep(Duration::from_millis(rng.u64(..400))).await;
            if operator.is_none() || rng.u8(..6) == 0 {
                drop(operator.take());
                *operator = Some(Operator::start(&shared, shard));
            }
        }
        shared.sleep_until(EPISODE * episode + FAULTS).await;
        shared.lock().weather = Weather::default();
        settle(&shared, episode).await?;
    }

    heal(&mut shared.lock());
    settle(&shared, EPISODES).await?;
    let writes = shared.lock().writes;
    shared.sleep_until(EPISODE * (EPISODES + 2)).await;
    let world = &mut *shared.lock();
    world.require(if world.writes == writes { Ok(()) } else { Err("it has converged, and still writes".to_owned()) });
    let is_busy = |reason: &str| ["Progressing", "EngineUnavailable"].contains(&reason);
    let busy = world.cluster.objects.iter().find(|(_, object)| {
        object.condition("Suspended").is_null() && object.condition("Ready")["reason"].as_str().is_none_or(is_busy)
    });
    world.require(busy.map_or(Ok(()), |(key, _)| Err(format!("{key} has come to no result"))));
    world.verdict()
}

/// Entries may now start and expire at these seconds. The checks are told of each for as long as the result is held.
pub fn use_switches(shared: &Shared, seed: u64, times: Vec<i64>) -> AbortOnDropHandle<()> {
    shared.lock().use_switches(seed, times.clone());
    let shared = shared.clone();
    AbortOnDropHandle::new(tokio::spawn(async move {
        for second in times {
            shared.sleep_until(Duration::from_millis(second.unsigned_abs() * 1000 - 1)).await;
            shared.lock().checks.note_start(second);
        }
    }))
}

async fn settle(shared: &Shared, episode: u32) -> Result<u64, Failure> {
    shared.sleep_until(EPISODE * (episode + 1)).await;
    let world = &mut *shared.lock();
    checks::when_settled(world);
    world.verdict()
}

/// The bystander has a role by hand, and so may someone whom the specs name.
pub fn grant_by_hand(world: &mut World, rng: &mut Rng) {
    for who in [BYSTANDER].into_iter().chain(rng.bool().then_some(0)) {
        world.model.edit_by_hand(&mut world.engine.store, &Fact::Holds(Subject::Person(who), RUNNER), true);
    }
    world.checks = Checks::new(world.state(), world.model.facts(&world.engine.store));
}

fn set_faults(world: &mut World, rng: &mut Rng) {
    let mut sometimes = |percent: u8| if rng.u8(..4) == 0 { percent } else { 0 };
    world.weather = Weather {
        failed_calls: sometimes(25),
        lost_replies: sometimes(30),
        stale_reads: sometimes(50),
        failed_saves: sometimes(25),
        max_lag: Duration::from_millis(u64::from(sometimes(200)) * 10),
        ..Weather::default()
    };
    world.note(format!("--- {:?}", world.weather));
    match rng.u8(..12) {
        0 | 1 => {
            let fault =
                [Fault::RejectsWrites, Fault::FailsWrites, Fault::Unreadable, Fault::FailsReads][rng.usize(..4)];
            world.broken.insert(Target::new("workflow", workflow_id(rng.u8(..WORKFLOWS))), fault);
        }
        2 => {
            let fault = if rng.bool() { Fault::RejectsWrites } else { Fault::FailsWrites };
            world.broken.extend(world.model.person_object(rng.u8(..BYSTANDER)).map(|person| (person, fault)));
        }
        3 => heal(world),
        _ => {}
    }
    world.note(format!("broken: {:?}", world.broken));
}

/// The annotation retries at once what the engine has rejected, as the manual says.
fn heal(world: &mut World) {
    if !std::mem::take(&mut world.broken).is_empty() {
        world.touch_engine(world.shard);
    }
}

/// One thing that a user or an admin does. A resource is edited at most once in an episode.
fn act(world: &mut World, rng: &mut Rng, edited: &mut Vec<Key>, only_creates: bool) {
    let (traits, namespace) = (world.model.traits(), rng.choice(NAMESPACES).unwrap());
    let existing: Vec<Key> = world.cluster.objects.keys().filter(|key| key.kind != Kind::Engine).cloned().collect();
    let (roll, known) = (if only_creates { 0 } else { rng.u8(..20) }, rng.choice(&existing).cloned());
    let key = known.filter(|_| roll > 2).unwrap_or_else(|| generate::key(rng, traits, namespace));
    let object = world.cluster.objects.get(&key).cloned();
    let roles = existing.into_iter().filter(generate::is_referable).collect();
    match roll {
        16 | 17 if !edited.iter().any(|key| key.kind == Kind::Engine) => {
            let mut tenants = world.tenants.clone();
            tenants.insert(NAMESPACES[rng.usize(1..3)], generate::limits(rng, 60));
            world.set_tenants(tenants);
            edited.push(super::specs::engine_key());
        }
        18 | 19 => edit_by_hand(world, rng),
        _ if edited.contains(&key) || object.as_ref().is_some_and(|object| object.is_deleting) => {}
        _ => {
            let mut generator = Generator { rng, traits, expiries: &expiries(), roles };
            match object.and_then(|object| object.spec) {
                Some(_) if roll == 15 => world.delete(&key),
                Some(spec) => world.apply(&key, generator.edit(&key, &spec)),
                None => world.apply(&key, generator.new_spec(&key)),
            }
            edited.push(key);
        }
    }
}

fn edit_by_hand(world: &mut World, rng: &mut Rng) {
    let (who, before) = (rng.u8(..BYSTANDER), world.model.facts(&world.engine.store));
    let (fact, holds) = match rng.u8(..3) {
        0 => (Fact::Holds(Subject::Person(who), rng.u8(..2)), false),
        roll => (Fact::Listed(who, rng.u8(..WORKFLOWS)), roll == 1),
    };
    world.note(format!("by hand: {fact:?} is made {holds}"));
    world.model.edit_by_hand(&mut world.engine.store, &fact, holds);
    world.checks.note_hand_edit(&fact, &before, world.model.facts(&world.engine.store));
}
