//! Plans some resources, in the light of the others that touch the same objects.

use std::collections::{BTreeMap, BTreeSet};

use rayon::iter::Either;
use rayon::prelude::*;

use super::claiming::desired_by;
use super::desired::WriteMode;
use super::draft::{Draft, Slot};
use super::merge::Claimant;
use super::oversize::MAX_INVENTORY_BYTES;
use super::{
    Assignment, Change, Context, Desired, Direction, InFlight, Outcome, Query, Target, TargetIndex, Translate, claim,
    order,
};
use crate::api::{InventoryItem, Key, json_size};
use crate::grants::{Entry, Findings};

#[derive(Debug, Default)]
pub struct Plan {
    /// The writes to the engine, in the order in which to make them.
    pub changes: Vec<Change>,
    pub outcomes: BTreeMap<Key, Outcome>,
}

impl Plan {
    pub fn unknown(&self) -> Query {
        let mut query = Query::default();
        self.outcomes.values().for_each(|outcome| query.extend(outcome.desired.unknown.clone()));
        query
    }
}

#[derive(Clone, Copy)]
pub struct Planner<'a> {
    pub cx: Context<'a>,
    pub engine: &'a dyn Translate,
}

impl Planner<'_> {
    /// Updates the index for a resource, even one that is gone. Returns what it wants, and who shares its targets.
    pub fn index(self, key: &Key, target_index: &mut TargetIndex) -> (Desired, BTreeSet<Key>) {
        let Some(entry) = self.cx.view.catalog.get(key) else {
            return (Desired::default(), target_index.record(key, []));
        };
        let mut desired = desired_by(self.cx, self.engine, entry);
        let items = || desired.claims.iter().map(|claim| &claim.item).chain(&entry.saved.inventory);
        let claimed = items().flat_map(|item| item.targets.iter().map(|id| (item.kind.as_str(), id.as_str())));
        let claimed = claimed.chain(desired.excluded.iter().map(|it| (&*it.target.kind, it.target.id.as_str())));
        let support = self.engine.support();
        let governed = desired.reads.targets.iter().filter(|target| support.is_workflow(&target.kind));
        let neighbours =
            target_index.record(key, claimed.chain(governed.map(|target| (&*target.kind, target.id.as_str()))));
        let targets: Vec<Target> = items().flat_map(claim::targets).collect();
        desired.reads.targets.extend(targets);
        (desired, neighbours)
    }

    /// Plans the resources in `scope`. Every resource of the catalog must be in `target_index` already.
    pub fn plan(self, scope: &BTreeSet<Key>, target_index: &mut TargetIndex, in_flight: InFlight<'_>) -> Plan {
        let plan = self.plan_with(scope, &BTreeSet::new(), target_index, in_flight);
        let overflows = |outcome: &Outcome| {
            outcome.revoking
                && outcome.desired.write_mode == WriteMode::Enforce
                && json_size(&outcome.inventory) + json_size(&outcome.desired.matched) > MAX_INVENTORY_BYTES
        };
        let full: BTreeSet<&Key> = plan.outcomes.iter().filter(|(_, it)| overflows(it)).map(|(key, _)| key).collect();
        if full.is_empty() { plan } else { self.plan_with(scope, &full, target_index, in_flight) }
    }

    /// Splits each change that both revokes and grants on an identity into those two steps. A plan that is applied in
    /// turns with others needs this, since their changes could combine with its own.
    pub fn split_replacements(self, plan: &mut Plan) {
        let replacing = plan.changes.extract_if(.., |change| change.direction == Direction::Replaces).collect();
        plan.changes.extend(order::sequence(self.cx, self.engine, replacing, false));
        plan.changes.sort_by_key(|change| change.step);
    }

    /// Plans every resource for its findings alone, and returns them in no order with those of `also`. `also` runs in
    /// parallel with the part of planning that uses one thread.
    pub fn review(self, also: impl FnOnce() -> Vec<(Key, Findings)> + Send) -> Vec<(Key, Findings)> {
        let entries: Vec<&Entry> = self.cx.view.catalog.entries().collect();
        let (mut findings, merged): (Vec<_>, BTreeSet<Key>) = entries.into_par_iter().partition_map(|entry| {
            let key = entry.declared.key.clone();
            match self.review_alone(entry) {
                Some(findings) => Either::Left((key, findings)),
                None => Either::Right(key),
            }
        });
        let (plan, more) = rayon::join(|| self.plan(&merged, &mut TargetIndex::default(), InFlight::NOTHING), also);
        findings.extend(plan.outcomes.into_iter().map(|(key, outcome)| (key, outcome.desired.findings)).chain(more));
        findings
    }

    /// The findings of a resource that claims only workflows. Matching settles who holds those, so it needs no merge
    /// with other resources. `None` for any other resource.
    fn review_alone(self, entry: &Entry) -> Option<Findings> {
        if entry.role().is_some_and(|role| !role.rules.is_empty()) || entry.grant().is_some() {
            return None;
        }
        let Desired { claims, mut findings, .. } = desired_by(self.cx, self.engine, entry);
        findings.sort();
        claims.iter().all(|claim| self.engine.support().is_workflow(&claim.item.kind)).then_some(findings)
    }

    /// Makes one plan, in which the resources in `full` only revoke, to make room in their inventories.
    fn plan_with(
        self,
        scope: &BTreeSet<Key>,
        full: &BTreeSet<&Key>,
        target_index: &mut TargetIndex,
        in_flight: InFlight<'_>,
    ) -> Plan {
        let catalog = self.cx.view.catalog;
        let mut desired_by_key = BTreeMap::new();
        let mut neighbours = BTreeSet::new();
        for entry in scope.iter().filter_map(|key| catalog.get(key)) {
            let (mut desired, found) = self.index(&entry.declared.key, target_index);
            if full.contains(&entry.declared.key) {
                desired.write_mode = WriteMode::Shrink;
                desired
                    .findings
                    .warn("spec", "a status cannot record both the old and the new grants, so the old go first");
            }
            neighbours.extend(found);
            desired_by_key.insert(&entry.declared.key, (entry, desired));
        }
        let context = neighbours.difference(scope).filter_map(|key| catalog.get(key));
        let context: Vec<_> = context.map(|entry| (entry, desired_by(self.cx, self.engine, entry))).collect();

        let mut slots = BTreeMap::<Slot<'_>, Vec<Claimant<'_>>>::new();
        for (entry, desired) in desired_by_key.values() {
            add_claimants(&mut slots, entry, desired, true);
        }
        for (entry, desired) in &context {
            add_claimants(&mut slots, entry, desired, false);
        }
        let mut draft = Draft::new(self.cx, self.engine, desired_by_key.keys().copied(), in_flight);
        let changes = slots.into_iter().filter_map(|(slot, claimants)| draft.add(slot, claimants)).collect();
        let changes = order::sequence(self.cx, self.engine, draft.without_vetoed(changes), true);

        let finished = draft.into_outcomes();
        let outcomes = desired_by_key.into_iter().zip(finished).map(|((key, (_, mut desired)), mut outcome)| {
            desired.findings.extend(std::mem::take(&mut outcome.desired.findings));
            desired.findings.sort();
            desired.unknown.extend(std::mem::take(&mut outcome.desired.unknown));
            desired.expire_with(&outcome.inventory, self.cx.view.now);
            (desired.claims, desired.excluded) = (Vec::new(), Vec::new());
            (key.clone(), Outcome { desired, makes_room: full.contains(key), ..outcome })
        });
        Plan { changes, outcomes: outcomes.collect() }
    }
}

fn add_claimants<'a>(
    slots: &mut BTreeMap<Slot<'a>, Vec<Claimant<'a>>>,
    entry: &'a Entry,
    desired: &'a Desired,
    in_scope: bool,
) {
    let mut add = |slot: Slot<'a>, take_part: &dyn Fn(&mut Claimant<'a>)| {
        let claimants = if in_scope { Some(slots.entry(slot).or_default()) } else { slots.get_mut(&slot) };
        let Some(claimants) = claimants else { return };
        take_part(match claimants.last_mut() {
            Some(claimant) if std::ptr::eq(claimant.entry, entry) => claimant,
            _ => claimants.push_mut(Claimant::new(entry, desired.write_mode, in_scope)),
        });
    };
    let slots_of = |item: &'a InventoryItem| item.targets.iter().map(|id| (&*item.kind, &**id, &*item.field));
    for claim in &desired.claims {
        slots_of(&claim.item).for_each(|slot| add(slot, &|claimant| claimant.claims.push(claim)));
    }
    for item in &entry.saved.inventory {
        slots_of(item).for_each(|slot| add(slot, &|claimant| claimant.inventoried.push(item)));
    }
    for Assignment { target, field, value, .. } in &desired.excluded {
        add((&target.kind, &target.id, field), &|claimant| claimant.excluded.push(value));
    }
}
