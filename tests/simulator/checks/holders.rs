//! Which spec is in force, and who holds each contested object. The statuses say so, and the rules here judge that.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::api::Key;
use crate::simulator::evaluator::{Contested, State};
use crate::simulator::specs::{BOTS, Body, Selector, WORKFLOWS, bot, workflow_id};
use crate::simulator::world::World;

/// Whether a spec in force closes a cycle, or names what another does.
pub fn clashes(state: &State, key: &Key) -> bool {
    let is_shared =
        |object: &Contested| !matches!(object, Contested::Workflow(_)) && state.claimants(*object).len() > 1;
    state.is_in_cycle(key) || state.claims(key).iter().any(is_shared)
}

/// A declared spec is in force, unless the manual gives a reason why not. A refused spec is no such reason.
pub fn check_admission(state: &State) -> Result<(), String> {
    for (key, (declared, last_good)) in &state.resources {
        if last_good.as_ref().is_some_and(|spec| spec.is_malformed) || state.is_in_cycle(key) {
            return Err(format!("{key} has a spec in force that is malformed, or closes a cycle"));
        }
        let waits = declared.is_deleting || declared.spec.suspend && last_good.is_some();
        if waits || last_good.as_ref() == Some(&declared.spec) || !state.is_valid(key, &declared.spec) {
            continue;
        }
        let mut accepted = state.clone();
        accepted.resources.get_mut(key).unwrap().1 = Some(declared.spec.clone());
        if !clashes(&accepted, key) && !closes_a_cycle_with_its_neighbours(&accepted, key) {
            return Err(format!("the spec of {key} is not in force, and nothing speaks against it"));
        }
    }
    Ok(())
}

/// Edits of one namespace that close a cycle together are all refused.
fn closes_a_cycle_with_its_neighbours(state: &State, key: &Key) -> bool {
    let neighbours = state.resources.keys().filter(|other| other.namespace == key.namespace && *other != key);
    let neighbours: Vec<&Key> = neighbours.filter(|it| state.is_valid(it, &state.resources[*it].0.spec)).collect();
    (1..1_usize << neighbours.len()).any(|choice| {
        let mut together = state.clone();
        for (_, neighbour) in neighbours.iter().enumerate().filter(|(i, _)| choice >> i & 1 == 1) {
            let (declared, last_good) = together.resources.get_mut(*neighbour).unwrap();
            *last_good = Some(declared.spec.clone());
        }
        together.is_in_cycle(key)
    })
}

fn says_it_holds(world: &World, state: &State, key: &Key, object: Contested) -> bool {
    let status = &world.cluster.objects[key].status;
    let has = |list: &Value, text: &str| list.as_array().is_some_and(|list| list.contains(&json!(text)));
    match object {
        Contested::Name(number) => !has(&status["awaiting"], &format!("name name_{number}")),
        Contested::Bot(number) => !has(&status["awaiting"], &format!("serviceUser {}", bot(world.model, number))),
        Contested::Workflow(number) => {
            let by_id = matches!(state.in_force(key).unwrap().body, Body::Policy { selector: Selector::Id(_), .. });
            let id = workflow_id(number);
            !has(&status["awaiting"], &format!("workflow {id}")) && (by_id || has(&status["matched"][0]["ids"], &id))
        }
    }
}

fn may_displace(state: &State, challenger: &Key, holder: &Key) -> bool {
    if state.is_fallback(challenger) != state.is_fallback(holder) {
        return state.is_fallback(holder) && state.enforces(challenger);
    }
    let takes_over = state.in_force(challenger).is_some_and(|spec| spec.take_over) && !state.is_trusted(holder);
    state.enforces(challenger) && (takes_over || state.observes(holder))
}

/// Each object that is asked for has exactly one holder, and that is the last one unless it let go or was displaced.
pub fn find(world: &World, state: &State, is_broken: impl Fn(u8) -> bool) -> Result<BTreeMap<Contested, Key>, String> {
    let workflows = (0..WORKFLOWS).filter(|workflow| !is_broken(*workflow)).map(Contested::Workflow);
    let mut holders = BTreeMap::new();
    for object in (0..2).map(Contested::Name).chain((0..BOTS).map(Contested::Bot)).chain(workflows) {
        let claimants = state.claimants(object);
        let mut holding: Vec<_> = claimants.iter().filter(|key| says_it_holds(world, state, key, object)).collect();
        // An observer compares itself with a workflow that a fallback keeps.
        if holding.iter().any(|key| state.is_fallback(key) && !state.observes(key)) {
            holding.retain(|key| state.is_fallback(key) || !state.observes(key));
        }
        let holder = match holding[..] {
            [] if claimants.is_empty() => continue,
            [holder] => *holder,
            ref others => return Err(format!("{object:?} is asked for by {claimants:?}, and held by {others:?}")),
        };
        if let Some(former) = world.checks.holders.get(&object).filter(|former| *former != holder) {
            let has_lost = |state: &State| {
                !state.claims(former).contains(&object)
                    || state.observes(former)
                    || state.is_fallback(former) && state.claimants(object).iter().any(|it| !state.is_fallback(it))
                    || state.claimants(object).iter().any(|rival| may_displace(state, rival, former))
            };
            if !world.checks.states.iter().any(has_lost) {
                return Err(format!("{holder} has taken {object:?} from {former}"));
            }
        }
        let is_due = |rival: &&&Key| {
            let has_grants = !world.cluster.objects[holder].inventory().is_empty();
            let is_kin = state.is_trusted(rival) || rival.namespace == holder.namespace;
            **rival != holder
                && may_displace(state, rival, holder)
                && (is_kin || !has_grants || state.is_fallback(rival) != state.is_fallback(holder))
        };
        if let Some(rival) = claimants.iter().find(is_due) {
            return Err(format!("{holder} keeps {object:?}, although {rival} displaces it"));
        }
        holders.insert(object, holder.clone());
    }
    Ok(holders)
}
