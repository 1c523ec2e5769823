//! What must hold once the operator has had time to settle: the engine matches the specs, but for broken objects.

use std::collections::{BTreeMap, BTreeSet};

use super::writes::WAIT_FOR_REVOCATION;
use super::{Checks, hand_set, holders, is_live};
use crate::api::{Key, Kind};
use crate::plan::Target;
use crate::simulator::evaluator::{Contested, State};
use crate::simulator::models::{Fact, Facts};
use crate::simulator::specs::{Body, Expiry, Subject, workflow_id};
use crate::simulator::world::World;

/// Ends an episode, and begins the next.
pub fn when_settled(world: &mut World) {
    let (state, facts) = (world.state(), world.model.facts(&world.engine.store));
    let is_broken = |workflow| world.broken.contains_key(&Target::new("workflow", workflow_id(workflow)));
    let holders = holders::check_admission(&state).and_then(|()| holders::find(world, &state, is_broken));
    let result = holders.and_then(|holders| {
        let settled = Settled { world, state: &state, holders };
        let mut unenforced = world.checks.unenforced.clone();
        unenforced.retain(|workflow| !settled.is_governed(*workflow));
        let unowned = settled.check(&facts)?;
        hand_set::check_exclusive(world, &state, &facts)?;
        Ok((settled.holders, unowned, unenforced, world.checks.hand_set.settle(world, &state, &facts)?))
    });
    match result {
        Ok((holders, unowned, unenforced, hand_set)) => {
            let (checks, second) = (&world.checks, world.second());
            let mut granted = checks.granted.clone();
            granted.retain(|(key, fact), _| {
                matches!(fact, Fact::Denied(_)) && facts.contains(fact)
                    || !state.enforces(key) && state.resources.contains_key(key)
                    || may_keep(checks, &state, key)
            });
            granted.retain(|(key, _), expiry| is_live(*expiry, second) || state.observes(key) || state.traits.has_deny);
            let untouchable = checks.untouchable.clone();
            let (states, earlier_facts) = (vec![state.clone()], vec![facts]);
            world.checks = Checks {
                states,
                earlier_facts,
                granted,
                unowned,
                unenforced,
                untouchable,
                hand_set,
                holders,
                ..Checks::default()
            };
            world.checks.note_grants(&state);
            if !world.broken.is_empty() {
                world.checks.note_fault(std::time::Duration::ZERO);
            }
        }
        Err(cause) => world.require(Err(cause)),
    }
}

/// Whether a resource may keep what it once granted, although its spec no longer gives that.
pub fn may_keep(checks: &Checks, state: &State, key: &Key) -> bool {
    let is_gone = state.resources.get(key).is_none_or(|(declared, _)| declared.is_deleting);
    let retains = |state: &State| state.observes(key) || state.resources.get(key).is_some_and(|(it, _)| it.spec.retain);
    state.observes(key)
        || state.is_suspended(key)
        || is_gone && checks.states.iter().any(retains)
        // A Role that gives two roles where a person has one is in conflict with itself, and changes nothing.
        || state.traits.has_one_role && builtins_of(state, key).len() > 1
}

fn builtins_of(state: &State, key: &Key) -> BTreeSet<u8> {
    state.closure(key).0.iter().filter_map(|role| role.builtin).collect()
}

/// Whether a policy that holds a workflow makes its list exactly what the policy gives.
pub fn sets_the_list(state: &State, policy: &Key) -> bool {
    let Some(Body::Policy { access, .. }) = state.in_force(policy).map(|spec| spec.body) else { return false };
    let has_owner = match access.first() {
        Some((Subject::Role(role), _)) => state.in_force(role).is_some() && !state.bars_anyone(policy),
        other => other.is_some(),
    };
    state.enforces(policy) && (has_owner || !state.traits.lists_by_owner)
}

struct Settled<'a> {
    world: &'a World,
    state: &'a State,
    holders: BTreeMap<Contested, Key>,
}

impl Settled<'_> {
    /// Returns the facts that no resource answers for from now on.
    fn check(&self, facts: &Facts) -> Result<Facts, String> {
        let (checks, state) = (&self.world.checks, self.state);
        let enforced = state.resources.keys().filter(|key| state.enforces(key));
        let given: Vec<(&Key, Fact)> =
            enforced.flat_map(|key| self.given_by(key).map(move |fact| (key, fact))).collect();
        let kept: Facts = checks
            .granted
            .iter()
            .filter(|(slot, expiry)| self.is_kept(slot, **expiry))
            .map(|it| it.0.1.clone())
            .collect();

        let mut unowned = Facts::new();
        for fact in facts {
            let is_given = given.iter().any(|(_, given)| given == fact);
            let is_excused = match fact {
                _ if self.is_broken(fact) || self.comes_with_an_unenforced_name(fact) => true,
                Fact::Listed(_, workflow) | Fact::Open(workflow) if self.is_governed(*workflow) => false,
                Fact::Listed(..) if state.traits.lists_by_owner => true,
                _ => checks.unowned.contains(fact) || kept.contains(fact),
            };
            if !is_given && !is_excused {
                return Err(format!("the engine still has {fact:?}, which nothing gives"));
            }
            let is_left_behind = |(key, granted): &(Key, Fact)| {
                granted == fact && !state.resources.contains_key(key) && may_keep(checks, state, key)
            };
            let stays_unowned =
                checks.unowned.contains(fact) || checks.granted.keys().any(is_left_behind) || self.is_broken(fact);
            unowned.extend((is_excused && stays_unowned).then(|| fact.clone()));
        }
        let possible: Facts = given.iter().map(|(_, fact)| fact).chain(&kept).chain(&checks.unowned).cloned().collect();
        match given.iter().find(|(key, fact)| !facts.contains(fact) && self.must_have(key, fact, &possible)) {
            Some((key, fact)) => Err(format!("the engine lacks {fact:?}, which {key} gives")),
            None => self.check_statuses().map(|()| unowned),
        }
    }

    /// What a resource gives now, through the objects that it holds.
    fn given_by(&self, key: &Key) -> impl Iterator<Item = Fact> {
        let (claims, second) = (self.state.claims(key), self.world.second());
        let holds = move |object: &Contested| self.holders.get(object) == Some(key);
        let given = self.state.gives(key).into_iter().filter(move |(fact, expiry)| {
            is_live(*expiry, second)
                && match fact {
                    Fact::Listed(_, workflow) => holds(&Contested::Workflow(*workflow)),
                    _ => claims.iter().all(holds),
                }
        });
        given.map(|(fact, _)| fact)
    }

    /// Whether a resource may have kept something that it granted earlier.
    fn is_kept(&self, (key, fact): &(Key, Fact), expiry: Expiry) -> bool {
        let state = self.state;
        let is_beyond_reach = state.observes(key) || !state.resources.contains_key(key);
        // Tighter limits lift no Deny.
        let is_cut = || state.in_force(key) != state.resources[key].1;
        let is_in_doubt = state.in_force(key).is_some()
            && (is_cut() || state.closure(key).1 || state.bars_anyone(key) || self.reports_conflict(key));
        may_keep(&self.world.checks, state, key)
            && (is_beyond_reach || is_live(expiry, self.world.second()) && state.allows(key, fact))
            || matches!(fact, Fact::Denied(_)) && is_in_doubt
    }

    fn is_governed(&self, workflow: u8) -> bool {
        self.holders.get(&Contested::Workflow(workflow)).is_some_and(|policy| sets_the_list(self.state, policy))
    }

    /// Where workflows list roles, whoever is in a Role's named role counts as its holder, even if nobody revokes there.
    fn comes_with_an_unenforced_name(&self, fact: &Fact) -> bool {
        let (Fact::Listed(who, workflow), true) = (fact, self.state.traits.lists_by_role) else { return false };
        let (store, person) = (&self.world.engine.store, self.world.model.person_object(*who).unwrap());
        let list = store.field(&Target::new("workflow", workflow_id(*workflow)), "access");
        (0..2).any(|number| {
            let name = format!("name_{number}");
            self.holders.get(&Contested::Name(number)).is_some_and(|role| !self.state.enforces(role))
                && store.field(&person, "roles").contains(&name)
                && list.iter().any(|right| right.ends_with(&name))
        })
    }

    fn is_broken(&self, fact: &Fact) -> bool {
        if let (Fact::Listed(who, _), true) = (fact, self.state.traits.lists_by_role)
            && self.is_broken(&Fact::Holds(Subject::Person(*who), 0))
        {
            return true;
        }
        let target = match fact {
            Fact::Listed(_, workflow) | Fact::Open(workflow) => Some(Target::new("workflow", workflow_id(*workflow))),
            Fact::Holds(Subject::Person(who), _) => self.world.model.person_object(*who),
            _ => None,
        };
        target.is_some_and(|target| self.world.broken.contains_key(&target))
    }

    fn reports_conflict(&self, key: &Key) -> bool {
        self.world.cluster.objects[key].condition("Ready")["message"].as_str().is_some_and(|message| {
            ["was not made for", "did not make for", "was made for another", "may not call a role"]
                .iter()
                .any(|it| message.contains(it))
        })
    }

    /// Whether the engine must show something that an enforced resource gives. `possible` is all that it may show.
    fn must_have(&self, key: &Key, fact: &Fact, possible: &Facts) -> bool {
        let (state, traits) = (self.state, self.state.traits);
        // An object that another namespace has left behind under the same name is never taken over.
        let is_blocked = !state.claims(key).is_empty() && self.reports_conflict(key)
            || key.kind == Kind::Role && traits.has_deny && state.closure(key).1
            || traits.has_one_role && builtins_of(state, key).len() > 1;
        !is_blocked
            && !self.is_broken(fact)
            && !self.may_wait_for_a_revocation()
            && match fact {
                Fact::Listed(who, workflow) => self.is_governed(*workflow) && self.may_join_the_owners(key, *who),
                Fact::Holds(Subject::Bot(_), _) => false,
                Fact::Holds(subject, role) if traits.has_one_role => {
                    let other = Fact::Holds(subject.clone(), 1 - role);
                    !possible.contains(&other) || self.replaces(key, &other)
                }
                Fact::Active(bot) if traits.has_one_role => state.resources.keys().any(|role| {
                    let is_sound =
                        role.kind == Kind::Role && state.enforces(role) && builtins_of(state, role).len() == 1;
                    is_sound
                        && self.given_by(role).any(|it| matches!(it, Fact::Holds(Subject::Bot(who), _) if who == *bot))
                }),
                _ => true,
            }
    }

    /// Whether an entry has only just started, so that its grant may still wait for a revocation that keeps failing.
    fn may_wait_for_a_revocation(&self) -> bool {
        let recently = self.world.second() - WAIT_FOR_REVOCATION.as_secs().cast_signed()..=self.world.second();
        let mut starts = self.state.resources.keys().filter_map(|key| Some(self.state.in_force(key)?.late?.1));
        !self.world.broken.is_empty() && starts.any(|start| recently.contains(&start))
    }

    /// Whether `key` is a trusted temporary Role, and no other temporary one may have given `other`.
    fn replaces(&self, key: &Key, other: &Fact) -> bool {
        let (state, checks) = (self.state, &self.world.checks);
        let mut givers = checks.granted.keys().filter(|(_, fact)| fact == other).map(|(giver, _)| giver);
        let is_temporary = |giver: &Key| {
            // A temporary Role that finds its role set by hand is in place too, but records nothing.
            self.world.cluster.objects.get(giver).is_some_and(|it| it.status.to_string().contains("Temporary"))
                || state.is_temporary(giver) && checks.unowned.contains(other)
        };
        state.is_temporary(key) && state.is_trusted(key) && !givers.any(is_temporary)
    }

    /// The group of a Role that owns a workflow is within the limits of that Role's namespace.
    fn may_join_the_owners(&self, policy: &Key, who: u8) -> bool {
        let Some(Body::Policy { access, .. }) = self.state.in_force(policy).map(|spec| spec.body) else { return true };
        match access.first().filter(|_| self.state.traits.lists_by_owner) {
            Some((Subject::Role(owner), _)) => self.state.allows_subject(owner, &Subject::Person(who), false),
            _ => true,
        }
    }

    fn check_statuses(&self) -> Result<(), String> {
        for (key, object) in &self.world.cluster.objects {
            if object.status["observedGeneration"] != object.generation && !object.is_deleting {
                return Err(format!("the status of {key} is not of its latest spec"));
            }
            if object.is_deleting && self.world.broken.is_empty() {
                return Err(format!("{key} has not gone"));
            }
        }
        Ok(())
    }
}
