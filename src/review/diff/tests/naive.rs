//! Works out, slowly and from the manual alone, who has what in the engine after an edit. It uses none of the product.

use std::collections::{BTreeMap, BTreeSet};

use super::generated::{Entry, INSTANTS, PEOPLE, Resource, SELECTORS, State, Traits, WORKFLOWS, Who};
use super::generated::{is_grant, is_limited, is_role};

/// No manifest names this person, who is a member of every role that has a chosen name.
const OUTSIDER: u8 = PEOPLE;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fact {
    HasRole(u8, usize),
    Allowed(u8),
    Denied(u8),
    Listed(u8, usize),
    Owns(u8, usize),
    Open(usize),
    BotWorks,
    /// Nothing would undo this change by hand.
    MayBeGivenByHand(usize),
    MayBeOpenedByHand(usize),
    MayBeTakenByHand(usize),
    HandEditLastsMinutes(u8),
    OutlivesDeletion(u8),
}

type Facts = BTreeSet<Fact>;

/// What the cluster and the engine know, and the manifests do not show.
#[derive(Debug)]
pub struct History {
    /// Who gets a contested object: the earliest here.
    pub luck: Vec<u8>,
    /// The resources that were enforced before they began to observe or were suspended.
    pub applied: BTreeSet<u8>,
    /// The specs that suspended Roles had when they were suspended.
    pub frozen: BTreeMap<u8, Resource>,
    /// The role that people were given by hand, where they have only one.
    pub hand_set: usize,
    /// Whether a fallback has the workflows that only an unenforced policy would take from it.
    pub fallback_holds: bool,
}

/// The engine after `old` has become `new`.
pub struct World<'a> {
    pub traits: Traits,
    pub history: &'a History,
    pub old: &'a State,
    pub new: &'a State,
}

fn is_enforced(resource: &Resource) -> bool {
    !resource.observe && !resource.suspend
}

fn is_live(entry: &Entry, time: i64) -> bool {
    entry.from.unwrap_or(i64::MIN) <= time && time < entry.until.unwrap_or(i64::MAX)
}

impl<'a> World<'a> {
    fn before(&self) -> Self {
        Self { new: self.old, ..*self }
    }

    /// The spec in force. A suspended resource's edits wait.
    fn spec(&self, number: u8) -> Option<&'a Resource> {
        let declared = self.new.resources.get(&number)?;
        let earlier = self.history.frozen.get(&number).or(self.old.resources.get(&number));
        Some(earlier.filter(|_| declared.suspend).unwrap_or(declared))
    }

    fn people(&self, entries: &[Entry], time: i64) -> BTreeSet<u8> {
        let live = entries.iter().filter(|entry| is_live(entry, time));
        let people = live.flat_map(|entry| match entry.who {
            Who::Person(person) => BTreeSet::from([person]),
            Who::Role(role) => self.holders(role, time),
        });
        people.collect()
    }

    fn holders(&self, role: u8, time: i64) -> BTreeSet<u8> {
        let Some(spec) = self.spec(role) else { return BTreeSet::new() };
        let including = (0..role).filter(|other| self.spec(*other).is_some_and(|it| it.includes == Some(role)));
        including.flat_map(|other| self.holders(other, time)).chain(self.people(&spec.entries, time)).collect()
    }

    /// A Role and all that it includes. The last is `None` if one is missing.
    fn closure(&self, role: u8) -> Vec<Option<&'a Resource>> {
        std::iter::successors(Some(self.spec(role)), |it| Some(self.spec(it.as_ref()?.includes?))).collect()
    }

    /// What a Role or a grant would give if it were enforced.
    fn wanted(&self, number: u8, time: i64) -> Facts {
        let Some(spec) = self.spec(number) else { return Facts::new() };
        if is_grant(number) {
            return spec.expiry.is_none_or(|expiry| time < expiry).then_some(Fact::BotWorks).into_iter().collect();
        }
        let closure: Vec<&Resource> = self.closure(number).into_iter().flatten().collect();
        let mut roles: BTreeSet<usize> = closure.iter().filter_map(|it| it.builtin).collect();
        if self.traits.has_one_role && roles.len() > 1 {
            roles.clear();
        }
        let people = self.people(&spec.entries, time).into_iter().chain(spec.is_named.then_some(OUTSIDER));
        let facts = people.flat_map(|person| {
            let rules = closure.iter().filter_map(|it| it.rule);
            let rules = rules.map(move |allows| if allows { Fact::Allowed(person) } else { Fact::Denied(person) });
            roles.iter().map(move |role| Fact::HasRole(person, *role)).chain(rules)
        });
        facts.collect()
    }

    fn waits_for_an_include(&self, number: u8) -> bool {
        self.traits.has_deny && self.closure(number).contains(&None)
    }

    /// What a Role or a grant has in the engine.
    fn given(&self, number: u8, time: i64) -> Facts {
        let (before, old) = (self.before(), self.old.resources.get(&number));
        let was_in_force = old.is_some_and(|it| is_enforced(it) && !before.waits_for_an_include(number));
        let was_applied = was_in_force || old.is_some() && self.history.applied.contains(&number);
        let had = if was_applied { before.wanted(number, 0) } else { Facts::new() };
        let not_expired = |world: &Self| {
            INSTANTS.iter().filter(|it| **it <= time).fold(had.clone(), |left, it| &left & &world.wanted(number, *it))
        };
        match self.new.resources.get(&number) {
            None if old.is_some_and(|it| it.observe || it.retain || self.traits.is_read_only) => had,
            None => Facts::new(),
            Some(it) if it.observe => had,
            Some(it) if it.suspend => not_expired(&before),
            Some(_) if self.waits_for_an_include(number) => not_expired(self),
            Some(_) => self.wanted(number, time),
        }
    }

    /// Whether an ordinary Role, before the edit, puts its role in the place of the one that a person had.
    fn is_overwritten(&self, person: u8) -> bool {
        let mut ordinary =
            self.old.resources.iter().filter(|(it, spec)| is_role(**it) && is_enforced(spec) && !spec.temporary);
        self.traits.has_one_role
            && ordinary.any(|(number, _)| {
                let mut wanted = INSTANTS.into_iter().flat_map(|time| self.before().wanted(*number, time));
                wanted.any(|fact| matches!(fact, Fact::HasRole(whom, _) if whom == person))
            })
    }

    fn powers(&self, time: i64) -> Facts {
        let mut givers: Vec<u8> =
            self.history.luck.iter().copied().filter(|it| is_role(*it) || is_grant(*it)).collect();
        let rank = |it: &Resource| (!is_enforced(it), !it.temporary);
        givers.sort_by_key(|number| self.new.resources.get(number).map_or((true, true), rank));
        let mut offered = Vec::new();
        for number in givers {
            let is_current = self.new.resources.get(&number).is_some_and(is_enforced);
            let was_current = self.old.resources.get(&number).is_some_and(is_enforced);
            let is_there = |fact: &Fact| !matches!(fact, Fact::HasRole(person, _) if self.is_overwritten(*person));
            offered.extend(self.given(number, time).into_iter().filter(|it| is_current || was_current || is_there(it)));
        }
        let by_hand = (0..PEOPLE).filter(|person| self.traits.has_one_role && !self.is_overwritten(*person));
        offered.extend(by_hand.map(|person| Fact::HasRole(person, self.history.hand_set)));
        let mut facts = Facts::new();
        for fact in offered {
            let has_a_role = |person| (0..3).any(|role| facts.contains(&Fact::HasRole(person, role)));
            if !matches!(fact, Fact::HasRole(person, _) if self.traits.has_one_role && has_a_role(person)) {
                facts.insert(fact);
            }
        }
        for person in 0..=OUTSIDER {
            if facts.remove(&Fact::Denied(person)) {
                facts.remove(&Fact::Allowed(person));
            }
            if facts.contains(&Fact::HasRole(person, 1)) && !self.traits.has_deny {
                facts.extend([0, 2].map(|role| Fact::HasRole(person, role)));
            }
        }
        facts
    }

    fn governor(&self, workflow: usize) -> Option<u8> {
        let selects = |number: &u8| {
            let is_policy = !is_role(*number) && !is_grant(*number);
            let is_allowed = !(is_limited(*number) && self.new.is_confined) || WORKFLOWS[workflow].starts_with("Pay ");
            let picks = |it: &Resource| it.selectors.iter().any(|selector| SELECTORS[*selector].2.contains(&workflow));
            is_policy && is_allowed && self.spec(*number).is_some_and(picks)
        };
        let rank = |it: &u8| (self.spec(*it).is_some_and(|it| it.fallback), self.new.resources[it].observe);
        let claimants = || self.history.luck.iter().copied().filter(selects);
        let keeps = self.history.fallback_holds && claimants().any(|it| rank(&it) == (true, false));
        claimants().filter(|it| !keeps || rank(it).0 || is_enforced(&self.new.resources[it])).min_by_key(rank)
    }

    /// What a policy would set on a workflow.
    fn set_by(&self, policy: &Resource, workflow: usize, time: i64) -> Facts {
        let listed = self.people(&policy.entries, time).into_iter().filter(|_| policy.has_list);
        let facts = listed.map(|person| Fact::Listed(person, workflow));
        let facts = facts.chain(policy.owner.map(|person| Fact::Owns(person, workflow)));
        facts.chain((policy.is_open == Some(true)).then_some(Fact::Open(workflow))).collect()
    }

    fn workflow(&self, workflow: usize, time: i64) -> Facts {
        let before = self.before();
        let former = before.governor(workflow);
        let applied = former.filter(|it| is_enforced(&self.old.resources[it]) || self.history.applied.contains(it));
        let earlier =
            |time| applied.map(|it| before.set_by(&self.old.resources[&it], workflow, time)).unwrap_or_default();
        let governor = self.governor(workflow).map(|it| &self.new.resources[&it]);
        let enforced = governor.filter(|it| is_enforced(it));

        // Settings stay until another value is set. A list stays only if its policy does not revoke it.
        let list_stays = |fact: &Fact| match former.map(|it| (&self.old.resources[&it], self.new.resources.get(&it))) {
            Some((old, None)) => old.observe || old.retain,
            Some((_, Some(new))) if new.suspend && !new.observe => {
                INSTANTS.iter().all(|it| *it > time || earlier(*it).contains(fact))
            }
            Some((_, Some(new))) => new.observe,
            None => false,
        };
        let is_set = |field: fn(&Resource) -> bool| enforced.is_some_and(field);
        let mut facts = earlier(0);
        facts.retain(|fact| match fact {
            Fact::Listed(..) => !is_set(|it| it.has_list) && list_stays(fact),
            Fact::Owns(..) => !is_set(|it| it.owner.is_some()),
            _ => !is_set(|it| it.has_list || it.is_open.is_some()),
        });
        facts.extend(enforced.into_iter().flat_map(|policy| self.set_by(policy, workflow, time)));
        if facts.contains(&Fact::Open(workflow)) {
            facts.extend((0..PEOPLE).map(|person| Fact::Listed(person, workflow)));
        }
        if !is_set(|it| it.has_list || it.is_open == Some(false)) {
            facts.insert(Fact::MayBeOpenedByHand(workflow));
        }
        if !is_set(|it| it.owner.is_some()) {
            facts.insert(Fact::MayBeTakenByHand(workflow));
        }
        facts
    }

    /// All the access that there is at each instant.
    pub fn access(&self) -> BTreeSet<(i64, Fact)> {
        let resources = || self.new.resources.iter();
        let is_guarded = |role| resources().any(|(_, it)| it.exclusive && is_enforced(it) && it.builtin == Some(role));
        let lasting = (0..3).filter(|role| !is_guarded(*role)).map(Fact::MayBeGivenByHand);
        let lasting = lasting.chain((0..=self.new.interval).map(Fact::HandEditLastsMinutes));
        let lasting: Facts =
            lasting.chain(resources().filter(|(_, it)| it.retain).map(|(it, _)| Fact::OutlivesDeletion(*it))).collect();
        let at = |time| {
            let workflows = (0..WORKFLOWS.len()).flat_map(move |workflow| self.workflow(workflow, time));
            self.powers(time).into_iter().chain(workflows).chain(lasting.clone()).map(move |fact| (time, fact))
        };
        INSTANTS.into_iter().flat_map(at).collect()
    }

    /// The access that there would not be without the edit.
    pub fn gains(&self) -> BTreeSet<(i64, Fact)> {
        &self.access() - &self.before().access()
    }
}
