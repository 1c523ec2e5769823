//! What must hold of every single write to the engine.

use std::time::Duration;

use super::{Checks, hand_set, is_live};
use crate::plan::{Change, Target};
use crate::simulator::engine::Fault;
use crate::simulator::evaluator::{Contested, State, runs};
use crate::simulator::models::{Fact, Facts, Store};
use crate::simulator::specs::{Subject, WORKFLOWS, workflow_id};
use crate::simulator::world::World;

/// The manual's limit: for this long, grants wait for a revocation that is failing.
pub const WAIT_FOR_REVOCATION: Duration = Duration::from_secs(15);
/// A write that was planned just before an expiry may land this many seconds after it.
const IN_FLIGHT: i64 = 4;

pub fn before_write(world: &mut World, shard: usize, change: &Change) {
    let result = check_before(world, shard, change);
    world.require(result.map_err(|cause| format!("the write to the {} of {} {cause}", change.field, change.target)));
}

fn check_before(world: &World, shard: usize, change: &Change) -> Result<(), String> {
    let states = &world.checks.states;
    if matches!(world.broken.get(&change.target), Some(Fault::Unreadable)) && !world.model.traits().verifies {
        return Err("rests on a read that failed".to_owned());
    }
    if change.resources.iter().any(|key| states.iter().all(|state| state.observes(key))) {
        return Err("is made for a resource in Observe mode".to_owned());
    }
    // No Lease guards a move between shards, so the former one serves until its watch has shown the move.
    if shard != world.shard {
        return Ok(());
    }
    let overwritten = world.checks.overwritten.iter().filter(|(key, _)| change.resources.contains(key));
    let stored = change.resources.iter().filter_map(|key| world.cluster.objects.get(key));
    let objects: Vec<_> = stored.chain(overwritten.map(|(_, object)| object)).collect();
    let is_setting = ["owner", "visibility", "exists", "teamOfOwners"].contains(&change.field.as_str());
    for value in change.added().filter(|_| !is_setting) {
        let grant = [&change.target.kind, &*change.target.id, &change.field, value];
        let is_saved =
            objects.iter().any(|object| object.inventory().contains(&grant) && !object.finalizers.is_empty());
        if !is_saved && !hand_set::is_return(world, &objects, grant) {
            return Err(format!("adds {value}, which no resource with a finalizer has saved in its inventory"));
        }
    }
    Ok(())
}

/// How a write has reached the engine.
#[derive(Clone, Copy)]
pub struct Landing {
    /// Its reply was lost, so later writes may have overtaken it.
    pub is_late: bool,
    pub is_by_former_shard: bool,
    pub sent: Duration,
}

pub fn after_write(world: &mut World, old_store: &Store, landing: Landing) {
    let (before, after) = (world.model.facts(old_store), world.model.facts(&world.engine.store));
    for gained in after.difference(&before) {
        if comes_with_an_unenforced_right(world, old_store, gained)
            || comes_with_a_left_binding(world, old_store, gained)
            || world.checks.hand_set.may_return.contains(gained)
        {
            world.checks.note_unowned(gained);
        }
    }
    hand_set::note_lost(world, &before - &after);
    let result = check_after(world, old_store, (&before, &after), landing);
    world.require(result);
    // The former shard can put back what its successor has revoked and forgotten.
    if landing.is_by_former_shard {
        world.checks.unowned.extend(after.difference(&before).cloned());
    }
}

fn check_after(
    world: &World,
    old_store: &Store,
    (before, after): (&Facts, &Facts),
    landing: Landing,
) -> Result<(), String> {
    let has_given_up_order =
        world.checks.first_fault.is_some_and(|first| first.is_zero() || world.elapsed() >= first + WAIT_FOR_REVOCATION);
    let (checks, second) = (&world.checks, world.second() - IN_FLIGHT);
    if let Some(lost) = checks.untouchable.iter().find(|fact| !after.contains(fact)) {
        return Err(format!("a write took away {lost:?}, which was made by hand"));
    }
    for gained in after.difference(before).filter(|fact| !matches!(fact, Fact::Denied(_))) {
        let is_granted = checks.granted.iter().any(|((_, fact), expiry)| fact == gained && is_live(*expiry, second));
        let is_excused = || {
            comes_with_an_object(world, gained)
                || checks.hand_set.may_return.contains(gained)
                || comes_with_an_unenforced_right(world, old_store, gained)
                || comes_with_a_left_binding(world, old_store, gained)
                || has_given_up_order && comes_with_a_role(world, old_store, gained)
                || landing.is_late && checks.earlier_facts.iter().any(|facts| facts.contains(gained))
        };
        if matches!(gained, Fact::Open(_)) || !is_granted && !is_excused() {
            return Err(format!("a write gave {gained:?}, which no spec within its limits gives"));
        }
    }
    if has_given_up_order {
        return Ok(());
    }
    let (ran, runs_now) = (runs(before), runs(after));
    let is_allowed = |pair @ &(who, workflow): &(u8, u8)| {
        // No grant waits for a restriction on a workflow that cannot be read.
        let fault = world.broken.get(&Target::new("workflow", workflow_id(workflow)));
        let is_new_owner = !checks.earlier_facts[0].contains(&Fact::Listed(who, workflow));
        let has_the_old_owner =
            may_keep_an_old_owner(world, workflow) && (is_new_owner || has_another_policy(world, workflow));
        matches!(fault, Some(Fault::Unreadable | Fault::FailsReads))
            || has_the_old_owner
            || checks.earlier_facts.iter().any(|facts| runs(facts).contains(pair))
            || checks.states.iter().any(|state| runs(&most_access(checks, state)).contains(pair))
    };
    match runs_now.difference(&ran).find(|pair| !is_allowed(pair)) {
        Some((who, workflow)) => {
            Err(format!("person {who} can run workflow {workflow}, which no state on the way allows"))
        }
        None => Ok(()),
    }
}

/// A group that owns a workflow gives it to whoever is in the group, and a member can outlast a failed revocation.
fn comes_with_an_object(world: &World, gained: &Fact) -> bool {
    let (Fact::Listed(_, workflow), true) = (gained, world.model.traits().lists_by_owner) else { return false };
    world.checks.first_fault.is_some() || may_keep_an_old_owner(world, *workflow)
}

fn has_other_roles(world: &World, old_store: &Store, who: u8) -> Option<bool> {
    let person = world.model.person_object(who)?;
    Some(old_store.field(&person, "roles") != world.engine.store.field(&person, "roles"))
}

/// What is added to a role reaches a person from whom that role is still to be revoked. Where workflows list roles, a
/// new member likewise gets the rights that are still to be revoked from the role.
fn comes_with_a_role(world: &World, old_store: &Store, gained: &Fact) -> bool {
    let traits = world.model.traits();
    match gained {
        Fact::Holds(Subject::Person(who), _) => {
            has_other_roles(world, old_store, *who) == Some(false) && !traits.has_one_role
        }
        Fact::Listed(..) => traits.lists_by_role,
        _ => false,
    }
}

/// Where workflows list roles, a new member gets the rights that a policy has left on the role.
fn comes_with_an_unenforced_right(world: &World, old_store: &Store, gained: &Fact) -> bool {
    let (Fact::Listed(who, workflow), true) = (gained, world.model.traits().lists_by_role) else { return false };
    world.checks.unenforced.contains(workflow) && has_other_roles(world, old_store, *who) == Some(true)
}

/// Where policies are bound to groups, a new member gets a binding that a Role has left on its group.
fn comes_with_a_left_binding(world: &World, old_store: &Store, gained: &Fact) -> bool {
    let Fact::Holds(_, role) = gained else { return false };
    let policy = world.model.builtin_role(*role);
    old_store.get("policy", policy, "groups").iter().any(|group| {
        let binding = ["policy", policy, "groups", group.as_str()];
        old_store.get("group", group, "members") != world.engine.store.get("group", group, "members")
            && world.cluster.objects.values().all(|object| !object.inventory().contains(&binding))
    })
}

/// An owner outlasts the policy that set it, until the workflow's next policy has been served.
fn may_keep_an_old_owner(world: &World, workflow: u8) -> bool {
    let was_open = world.checks.states.iter().any(|state| !is_closed(state, workflow));
    world.model.traits().lists_by_owner && (was_open || has_another_policy(world, workflow))
}

/// Whether the policies that ask for the workflow have changed in this episode.
fn has_another_policy(world: &World, workflow: u8) -> bool {
    let (states, object) = (&world.checks.states, Contested::Workflow(workflow));
    states.iter().any(|state| state.claimants(object) != states[0].claimants(object))
}

/// Whether the workflow's list is exactly what a policy gives, whichever policy holds it.
fn is_closed(state: &State, workflow: u8) -> bool {
    let policies = state.claimants(Contested::Workflow(workflow));
    !policies.is_empty() && policies.iter().all(|policy| super::settled::sets_the_list(state, policy))
}

/// The most that the engine may allow once it shows `state`.
fn most_access(checks: &Checks, state: &State) -> Facts {
    let closed: Vec<u8> = (0..WORKFLOWS).filter(|workflow| is_closed(state, *workflow)).collect();
    let stays = |fact: &&Fact| match fact {
        Fact::Listed(_, workflow) | Fact::Open(workflow) => !closed.contains(workflow),
        _ => true,
    };
    let owned_before = checks
        .earlier_facts
        .iter()
        .flatten()
        .filter(|it| state.traits.lists_by_owner && !matches!(it, Fact::Holds(..)));
    let frozen =
        checks.granted.keys().filter(|(key, _)| super::settled::may_keep(checks, state, key)).map(|(_, fact)| fact);
    let mut facts: Facts = checks.unowned.iter().chain(owned_before).chain(frozen).filter(stays).cloned().collect();
    facts.extend(checks.drift.iter().cloned());
    facts.retain(|fact| !matches!(fact, Fact::Denied(_)));
    for key in state.resources.keys().filter(|key| state.enforces(key)) {
        let is_certain =
            |expiry: &Option<i64>| expiry.is_none() && state.claims(key).is_empty() && !state.closure(key).1;
        let given = state
            .gives(key)
            .into_iter()
            .filter(|(fact, expiry)| !matches!(fact, Fact::Denied(_)) || is_certain(expiry));
        facts.extend(given.map(|(fact, _)| fact));
    }
    facts
}
