//! What becomes of a role that was set by hand: a temporary Role gives it back, and an exclusive one takes it away.

use crate::api::Key;
use crate::simulator::cluster::Object;
use crate::simulator::evaluator::State;
use crate::simulator::models::{Fact, Facts};
use crate::simulator::specs::Subject;
use crate::simulator::world::World;

#[derive(Clone, Default)]
pub struct HandSet {
    /// Roles that only temporary Roles have had the right to replace, and that must therefore come back.
    must_return: Facts,
    /// Roles that no resource answered for when a temporary Role replaced them, and that may therefore come back.
    pub may_return: Facts,
}

fn person_of(fact: &Fact) -> Option<u8> {
    if let Fact::Holds(Subject::Person(who), _) = fact { Some(*who) } else { None }
}

/// The ownership of each item of an inventory that is about this person's one role.
fn ownerships<'a>(world: &World, object: &'a Object, who: u8) -> Vec<&'a str> {
    let id = world.model.person_object(who).unwrap().id;
    let items = object.status["inventory"].as_array().into_iter().flatten();
    let items = items
        .filter(|item| item["field"] == "role" && item["targets"].as_array().unwrap().contains(&id.as_str().into()));
    items.map(|item| item["ownership"].as_str().unwrap()).collect()
}

/// The resources whose inventory has a person's one role with this ownership.
fn owners<'w>(world: &'w World, who: u8, ownership: &'w str) -> impl Iterator<Item = &'w Key> {
    world
        .cluster
        .objects
        .iter()
        .filter(move |(_, it)| ownerships(world, it, who).contains(&ownership))
        .map(|(key, _)| key)
}

/// Whether an exclusive Role may revoke it in `state`, now or once an entry has expired.
pub fn may_be_excluded(state: &State, fact: &Fact) -> bool {
    let is_given_for_good = || state.resources.keys().any(|key| state.gives(key).contains(&(fact.clone(), None)));
    matches!(fact, Fact::Holds(_, role) if state.is_exclusive(*role))
        && (state.traits.binds_groups || !is_given_for_good())
}

/// Whether a write for a temporary Role may give `value` although that Role's inventory does not list it as a grant.
pub fn is_return(world: &World, writers: &[&Object], grant: [&str; 4]) -> bool {
    let [_, id, _, value] = grant;
    let items = writers.iter().flat_map(|writer| writer.status["inventory"].as_array().into_iter().flatten());
    let mut temporary =
        items.filter(|it| it["ownership"] == "Temporary" && it["targets"].as_array().unwrap().contains(&id.into()));
    let mut everyone = world.cluster.objects.values().chain(world.checks.overwritten.iter().map(|(_, object)| object));
    let is_declared = everyone.any(|other| other.inventory().contains(&grant) && !other.finalizers.is_empty());
    temporary.any(|item| is_declared || item["replaced"] == value)
}

/// Notes the roles that a write has taken away and that may come back.
pub fn note_lost(world: &mut World, lost: Facts) {
    if !world.model.traits().has_one_role {
        return;
    }
    for fact in lost {
        let Some(who) = person_of(&fact) else { continue };
        let may_observe = |key: &Key| world.checks.states.iter().any(|state| state.observes(key));
        let is_hand_set = world.checks.unowned.contains(&fact) || owners(world, who, "Single").all(may_observe);
        if is_hand_set && owners(world, who, "Temporary").next().is_some() {
            world.checks.hand_set.may_return.insert(fact);
        }
    }
}

impl HandSet {
    pub fn new(facts: &Facts) -> Self {
        Self {
            must_return: facts.iter().filter(|fact| person_of(fact).is_some()).cloned().collect(),
            ..Self::default()
        }
    }

    pub fn note_hand_edit(&mut self, edited: &Fact) {
        self.must_return.retain(|fact| person_of(fact) != person_of(edited));
    }

    pub fn note_state(&mut self, state: &State) {
        let lasting = state.resources.keys().filter(|key| !state.observes(key) && !state.is_temporary(key));
        let given: Vec<_> = lasting.flat_map(|key| state.gives(key)).filter_map(|(fact, _)| person_of(&fact)).collect();
        self.must_return.retain(|fact| {
            !given.contains(&person_of(fact).unwrap())
                && !matches!(fact, Fact::Holds(_, role) if state.is_exclusive(*role))
        });
    }

    /// Checks a settled engine, and returns what is to be remembered from then on.
    pub fn settle(&self, world: &World, state: &State, facts: &Facts) -> Result<Self, String> {
        let mut next = self.clone();
        if !state.traits.has_one_role {
            return Ok(next);
        }
        let is_broken = |who| world.broken.contains_key(&world.model.person_object(who).unwrap());
        // A Role that is retained or moved between shards can leave its own role behind, which then looks hand-set.
        next.must_return.retain(|fact| {
            facts.contains(fact) || owners(world, person_of(fact).unwrap(), "Temporary").next().is_some()
        });
        for who in self.must_return.iter().filter_map(person_of).filter(|who| !is_broken(*who)) {
            if !facts.iter().any(|fact| person_of(fact) == Some(who))
                && owners(world, who, "Temporary").all(|key| state.enforces(key))
            {
                return Err(format!("person {who} has not got back the role that was set by hand"));
            }
        }
        next.may_return.retain(|fact| {
            let who = person_of(fact).unwrap();
            owners(world, who, "Temporary").next().is_some()
                && owners(world, who, "Single").all(|key| state.observes(key))
        });
        Ok(next)
    }
}

/// Nobody holds an exclusive role unless a Role gives it to them, or still answers for it.
pub fn check_exclusive(world: &World, state: &State, facts: &Facts) -> Result<(), String> {
    let is_given = |fact: &Fact| {
        let mut given = state.resources.keys().flat_map(|key| state.gives(key));
        given.any(|(given, expiry)| given == *fact && super::is_live(expiry, world.second()))
            || world.checks.granted.keys().any(|(key, granted)| {
                granted == fact
                    && state.resources.contains_key(key)
                    && super::settled::may_keep(&world.checks, state, key)
            })
    };
    // A Role whose name is held by another is not in force, and says so.
    let has_its_name = |key: &Key| world.cluster.objects.get(key).is_some_and(|it| it.status["awaiting"].is_null());
    let may_lack_a_deny = |key: &Key| state.traits.has_deny && state.closure(key).1;
    let excludes = |key: &Key| has_its_name(key) && !state.lacks_a_team(key) && !may_lack_a_deny(key);
    let is_stray = |fact: &&Fact| {
        matches!(fact, Fact::Holds(Subject::Person(_), role) if state.excluders(*role).any(excludes)) && !is_given(fact)
    };
    let stray = facts.iter().find(is_stray).filter(|_| world.broken.is_empty());
    stray.map_or(Ok(()), |fact| Err(format!("the engine still has {fact:?}, although that role is exclusive")))
}
