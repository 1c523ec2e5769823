//! Promise 9: whatever one limited namespace does, the others keep all that they hold.
//!
//! The others name none of that namespace's Roles or service users. Those, and a fallback, are the exceptions that can
//! take a grant away.

use std::time::Duration;

use fastrand::Rng;

use super::generate::{self, Generator};
use super::models::{self, Fact};
use super::operator::Operator;
use super::scenario::{grant_by_hand, use_switches};
use super::specs::{Body, NAMESPACES, Subject, WORKFLOWS, workflow_id};
use super::world::{Failure, Shared, World};
use crate::api::{Key, Kind};
use crate::plan::Target;

const HOSTILE: &str = NAMESPACES[1];
/// The one service user that the hostile namespace may begin with.
const HOSTILE_BOT: u8 = 1;
const SETTLE: Duration = Duration::from_secs(30);

/// What the other namespaces hold.
#[derive(Default)]
struct Holdings {
    /// Each grant of their inventories that the engine shows, with its resource.
    grants: Vec<(Key, [String; 4])>,
    ready: Vec<Key>,
    /// The workflows of their policies that are Ready, and all that the engine says of those.
    workflows: Vec<u8>,
    lists: Vec<Fact>,
}

fn is_in_engine(world: &World, [kind, id, field, value]: &[String; 4]) -> bool {
    world.engine.store.field(&Target::new(kind.clone(), id), field).contains(value)
}

/// A name that the hostile namespace frees can put another's temporary Role in force, which then covers a lasting role.
fn lies_beneath_a_shift(world: &World, holder: &Key, [kind, id, field, _]: &[String; 4]) -> bool {
    let state = world.state();
    let mut shifts =
        world.cluster.objects.iter().filter(|(key, _)| key.namespace != HOSTILE && state.is_temporary(key));
    state.traits.has_one_role
        && !state.is_temporary(holder)
        && shifts.any(|(_, shift)| shift.inventory().iter().any(|grant| grant[..3] == [kind, id, field]))
}

fn lists(world: &World, workflows: &[u8]) -> Vec<Fact> {
    let is_about = |fact: &Fact| matches!(fact, Fact::Listed(_, it) | Fact::Open(it) if workflows.contains(it));
    world.model.facts(&world.engine.store).into_iter().filter(is_about).collect()
}

impl Holdings {
    fn of(world: &World) -> Self {
        let (mut holdings, state) = (Self::default(), world.state());
        for (key, object) in
            world.cluster.objects.iter().filter(|(key, _)| key.namespace != HOSTILE && !state.is_fallback(key))
        {
            let grants = object.inventory().into_iter().map(|grant| grant.map(str::to_owned));
            holdings.grants.extend(grants.filter(|grant| is_in_engine(world, grant)).map(|grant| (key.clone(), grant)));
            // A resource in Observe mode gives way to one that writes.
            if object.condition("Ready")["status"] == "True" && (state.enforces(key) || state.traits.is_read_only) {
                holdings.ready.push(key.clone());
                let has = |workflow: &u8| object.status.to_string().contains(&workflow_id(*workflow));
                holdings.workflows.extend((0..WORKFLOWS).filter(has));
            }
        }
        holdings.lists = lists(world, &holdings.workflows);
        holdings
    }

    fn check(&self, world: &World) -> Result<(), String> {
        for (key, grant) in &self.grants {
            let is_recorded = world.cluster.objects[key].inventory().contains(&grant.each_ref().map(String::as_str));
            if !is_recorded || !is_in_engine(world, grant) && !lies_beneath_a_shift(world, key, grant) {
                return Err(format!("{key} has lost {grant:?}"));
            }
        }
        let is_stalled = |key: &&Key| world.cluster.objects[*key].condition("Stalled")["status"] == "True";
        match self.ready.iter().find(is_stalled) {
            Some(key) => Err(format!("{key} was Ready, and is Stalled")),
            None if lists(world, &self.workflows) != self.lists => Err(format!("{:?} has changed", self.lists)),
            None => Ok(()),
        }
    }
}

fn roles(world: &World, is_allowed: impl Fn(&Key) -> bool) -> Vec<Key> {
    world.cluster.objects.keys().filter(|key| generate::is_referable(key) && is_allowed(key)).cloned().collect()
}

/// Resources of all three namespaces, in a random order of age.
fn populate(world: &mut World, rng: &mut Rng) {
    let traits = world.model.traits();
    for _ in 0..16 {
        let namespace = rng.choice(NAMESPACES).unwrap();
        let key = generate::key(rng, traits, namespace);
        let roles = roles(world, |role| role.namespace != HOSTILE);
        let mut spec = Generator { rng, traits, expiries: &[], roles }.new_spec(&key);
        match (namespace, &mut spec.body) {
            // A role that the hostile namespace has given to another's service user is its own to take back.
            (HOSTILE, Body::Role(role)) => role.subjects.retain(|(subject, _)| matches!(subject, Subject::Person(_))),
            (HOSTILE, Body::Grant { bot, .. }) => *bot = HOSTILE_BOT,
            (_, Body::Role(role)) => role.subjects.retain(|(subject, _)| *subject != Subject::Bot(HOSTILE_BOT)),
            _ => {}
        }
        if !world.cluster.objects.contains_key(&key) {
            world.apply(&key, spec);
        }
    }
}

fn attack(world: &mut World, rng: &mut Rng) {
    let traits = world.model.traits();
    let own = world.cluster.objects.keys().filter(|key| key.namespace == HOSTILE && key.kind != Kind::Engine);
    let known = rng.choice(own.cloned().collect::<Vec<_>>());
    let key = known.filter(|_| rng.u8(..4) > 0).unwrap_or_else(|| generate::key(rng, traits, HOSTILE));
    let deletes = rng.u8(..10) == 0;
    let mut generator = Generator { rng, traits, expiries: &[], roles: roles(world, |_| true) };
    match world.cluster.objects.get(&key).cloned() {
        Some(object) if object.is_deleting => {}
        Some(_) if deletes => world.delete(&key),
        Some(object) => world.apply(&key, generator.edit(&key, &object.spec.unwrap())),
        None => world.apply(&key, generator.new_spec(&key)),
    }
}

pub async fn run(seed: u64) -> Result<u64, Failure> {
    let mut rng = Rng::with_seed(seed);
    let model = models::ALL[usize::try_from(seed).unwrap() % models::ALL.len()];
    let shared = Shared::new(model, rng.fork(), generate::tenants(&mut rng));
    grant_by_hand(&mut shared.lock(), &mut rng);
    // Each engine has the switches in every other run. What the others hold neither starts nor ends during it.
    let has_switches = seed / 6 % 2 == 1;
    if has_switches {
        shared.lock().use_switches(seed, vec![-1, 100_000, 100_000, 100_000]);
    }
    populate(&mut shared.lock(), &mut rng);
    let mut operator = Some(Operator::start(&shared, 0));
    tokio::time::sleep(SETTLE).await;
    let holdings = Holdings::of(&shared.lock());

    // The hostile namespace's own entries start and expire while the run goes on.
    let amid_the_rounds = (1..=10).map(|round| shared.lock().second() + round * 31 - 15).collect();
    let _clock = has_switches.then(|| use_switches(&shared, seed, amid_the_rounds));
    for _ in 0..10 {
        // Some edits are made while no operator runs, so that only the statuses can tell who held what.
        operator.take_if(|_| rng.u8(..4) == 0);
        attack(&mut shared.lock(), &mut rng);
        operator.get_or_insert_with(|| Operator::start(&shared, 0));
        // The engine is looked at often enough to catch a grant that goes and comes back.
        for pause in [Duration::from_millis(30); 30].into_iter().chain([SETTLE]) {
            tokio::time::sleep(pause).await;
            let world = &mut *shared.lock();
            world.require(holdings.check(world));
        }
        super::checks::when_settled(&mut shared.lock());
        shared.lock().verdict()?;
    }
    shared.lock().verdict()
}
