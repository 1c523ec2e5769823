//! The promises of `docs/reference/concepts.md`, checked at every write and whenever the operator has had time to settle.
//!
//! Where the manual leaves the outcome to timing, the evaluator gives bounds: what must be there, and what may be.

mod hand_set;
mod holders;
mod settled;
mod writes;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

pub use settled::when_settled;
pub use writes::{Landing, after_write, before_write};

use self::hand_set::HandSet;
use super::cluster::Object;
use super::evaluator::{Contested, Declared, State};
use super::models::{Fact, Facts};
use super::specs::{Expiry, Tenants};
use crate::api::Key;

/// What the checks remember. An episode is the time from one settled state to the next.
#[derive(Default)]
pub struct Checks {
    /// Every state that the operator may have acted on in this episode, starting with the last settled one.
    states: Vec<State>,
    /// The engine's facts when the episode began, and after each edit by hand since.
    earlier_facts: Vec<Facts>,
    /// What each resource may have granted since it last settled as enforced, with the latest expiry.
    granted: BTreeMap<(Key, Fact), Expiry>,
    /// Facts that no resource answers for: made by hand, or left behind by `Retain`, `Observe` or a broken object.
    unowned: Facts,
    /// Workflows that may have a list from a policy which is suspended, observes, or was retained.
    unenforced: BTreeSet<u8>,
    /// Hand-made facts that nobody has had the right to touch.
    untouchable: Facts,
    hand_set: HandSet,
    holders: BTreeMap<Contested, Key>,
    /// What was made by hand in this episode. The operator need not know of it before its next scan.
    drift: Facts,
    /// Objects as the Engine's shard had saved them in this episode, before its former shard wrote over that.
    pub overwritten: Vec<(Key, Object)>,
    /// When a call first failed in this episode.
    first_fault: Option<Duration>,
}

fn is_live(expiry: Expiry, second: i64) -> bool {
    expiry.is_none_or(|expiry| second < expiry)
}

impl Checks {
    /// `facts` are the engine's before the operator first runs.
    pub fn new(state: State, facts: Facts) -> Self {
        let untouchable = facts.iter().filter(|fact| matches!(fact, Fact::Holds(..))).cloned().collect();
        let (earlier_facts, hand_set) = (vec![facts.clone()], HandSet::new(&facts));
        Self { states: vec![state], earlier_facts, unowned: facts, untouchable, hand_set, ..Self::default() }
    }

    /// Entries that start at this second are about to give something.
    pub fn note_start(&mut self, second: i64) {
        let starts_now = |state: &&State| {
            let mut specs = state.resources.values().filter_map(|(_, last_good)| last_good.as_ref());
            specs.any(|spec| spec.late.as_ref().is_some_and(|(_, start)| *start == second))
        };
        let later: Vec<State> =
            self.states.iter().filter(starts_now).map(|it| State { second, ..it.clone() }).collect();
        for state in later {
            self.note_grants(&state);
            self.states.push(state);
        }
    }

    pub fn note_fault(&mut self, time: Duration) {
        self.first_fault = Some(self.first_fault.map_or(time, |first| first.min(time)));
    }

    fn note_unowned(&mut self, fact: &Fact) {
        self.drift.insert(fact.clone());
        self.unowned.insert(fact.clone());
    }

    pub fn note_hand_edit(&mut self, edited: &Fact, before: &Facts, after: Facts) {
        // Where workflows list roles, it is a right of its own even if the person had it through another role.
        let is_second_way = self.states[0].traits.lists_by_role && matches!(edited, Fact::Listed(..));
        for made in after.iter().filter(|fact| !before.contains(fact) || is_second_way && *fact == edited) {
            self.note_unowned(made);
        }
        self.untouchable.retain(|fact| fact != edited && after.contains(fact));
        self.hand_set.note_hand_edit(edited);
        self.earlier_facts.push(after);
    }

    /// An operator's watches have shown it these resources and limits.
    pub fn note_seen(&mut self, seen: &BTreeMap<Key, Declared>, tenants: &Tenants, second: i64) {
        let Some(start) = self.states.first() else { return };
        let last_good = |key: &Key| start.resources.get(key).and_then(|(_, last_good)| last_good.clone());
        let resources = seen.iter().map(|(key, declared)| (key.clone(), (declared.clone(), last_good(key))));
        let unedited = State { traits: start.traits, tenants: tenants.clone(), resources: resources.collect(), second };

        // Wider limits can let in a spec that was refused, and that is then the last good one under a later edit.
        let mut admitted = unedited.clone();
        for (key, (declared, last_good)) in &mut admitted.resources {
            let mut accepted = self.states.iter().filter_map(|state| state.resources.get(key)?.1.as_ref());
            let between = accepted.rfind(|spec| **spec != declared.spec && Some(*spec) != last_good.as_ref());
            *last_good = between.cloned().or(last_good.take());
        }
        if admitted.resources != unedited.resources {
            self.note_admissions(&admitted);
        }
        self.note_admissions(&unedited);
    }

    /// Notes each state that can come of admitting the declared specs.
    fn note_admissions(&mut self, unedited: &State) {
        let declared = |key: &Key| &unedited.resources[key].0.spec;
        let may_be_accepted = |key: &&Key| {
            let (Declared { spec, is_deleting }, last_good) = &unedited.resources[*key];
            let waits = *is_deleting || spec.suspend && last_good.is_some();
            !waits
                && last_good.as_ref() != Some(spec)
                && self.states.iter().chain([unedited]).any(|it| it.is_valid(key, spec))
        };
        let edited: Vec<&Key> = unedited.resources.keys().filter(may_be_accepted).collect();
        let accepting = |keys: &mut dyn Iterator<Item = &Key>| {
            let mut state = unedited.clone();
            keys.for_each(|key| state.resources.get_mut(key).unwrap().1 = Some(declared(key).clone()));
            state
        };
        // Whether an edit that clashes with another is accepted depends on which came first, so both are tried.
        let all = accepting(&mut edited.iter().copied());
        let (doubtful, certain): (Vec<&Key>, Vec<&Key>) =
            edited.into_iter().partition(|key| !unedited.is_valid(key, declared(key)) || holders::clashes(&all, key));
        for choice in 0..1_usize << doubtful.len() {
            let chosen = doubtful.iter().enumerate().filter(|(i, _)| choice >> i & 1 == 1).map(|(_, key)| *key);
            let state = accepting(&mut chosen.chain(certain.iter().copied()));
            self.note_grants(&state);
            self.states.push(state);
        }
    }

    fn note_unenforced(&mut self, state: &State) {
        for key in state.resources.keys() {
            if state.observes(key) || state.is_suspended(key) || state.resources[key].0.spec.retain {
                let claims = self.states.iter().chain([state]).flat_map(|state| state.claims(key));
                self.unenforced.extend(claims.filter_map(Contested::workflow));
            }
        }
    }

    fn note_grants(&mut self, state: &State) {
        if state.traits.lists_by_role {
            self.note_unenforced(state);
        }
        self.hand_set.note_state(state);
        self.untouchable.retain(|fact| !hand_set::may_be_excluded(state, fact));
        for key in state.resources.keys().filter(|key| !state.observes(key)) {
            for (fact, expiry) in state.gives(key) {
                // A limited namespace adopts no hand-made role, but it may replace one where a person has only one.
                self.untouchable.retain(|hand_made| match (hand_made, &fact) {
                    (Fact::Holds(a, _), Fact::Holds(b, _)) if a == b && *hand_made != fact => {
                        !state.traits.has_one_role
                    }
                    _ => *hand_made != fact || !state.is_trusted(key) || state.is_temporary(key),
                });
                let slot = (key.clone(), fact);
                // A suspended resource grants nothing new, but takes a new expiry for what it has.
                if let Some(latest) = self.granted.get_mut(&slot) {
                    *latest = latest.zip(expiry).map(|(a, b)| a.max(b));
                } else if state.enforces(key) {
                    self.granted.insert(slot, expiry);
                }
            }
        }
    }
}
