//! Plans some resources, in the light of the others that touch the same objects.

use std::collections::{BTreeMap, BTreeSet};

use super::draft::{Draft, Slot};
use super::intent::Stance;
use super::merge::Stake;
use super::oversize::LARGEST_INVENTORY;
use super::{Change, Context, Direction, Intent, Ledger, Query, Target, Translate, claim, order};
use crate::api::{DriftItem, InventoryItem, Key, json_size};
use crate::grants::{Entry, Planned};

#[derive(Debug, Default)]
pub struct Plan {
    /// In the order in which to make them.
    pub changes: Vec<Change>,
    pub outcomes: BTreeMap<Key, Outcome>,
}

/// Where one resource stands.
#[derive(Debug, Default)]
pub struct Outcome {
    /// With the problems of planning added.
    pub intent: Intent,
    /// To be saved before any change is made.
    pub inventory: Vec<InventoryItem>,
    /// What enforcing it would change, whether or not it may.
    pub drift: Vec<Change>,
    /// Settings that can be neither read nor written.
    pub unverifiable: Vec<DriftItem>,
    /// Its inventory holds grants that are to go, and are not yet known to be gone.
    pub revoking: bool,
    /// The inventory cannot hold both those and the new grants, which wait for a later plan.
    pub makes_room: bool,
}

impl Outcome {
    /// What the resource must remember of it.
    pub fn planned(&self) -> Planned {
        Planned {
            inventory: self.inventory.clone(),
            matched: self.intent.matched.clone(),
            awaiting: self.intent.awaiting.clone(),
            is_oversized: self.intent.is_oversized(),
        }
    }
}

impl Plan {
    pub fn unknown(&self) -> Query {
        let mut query = Query::default();
        self.outcomes.values().for_each(|outcome| query.extend(outcome.intent.unknown.clone()));
        query
    }
}

#[derive(Clone, Copy)]
pub struct Planner<'a> {
    pub cx: Context<'a>,
    pub engine: &'a dyn Translate,
}

impl Planner<'_> {
    /// Brings the ledger up to date with a resource, even one that is gone. Returns its intent and its neighbours.
    pub fn index(self, key: &Key, ledger: &mut Ledger) -> (Intent, BTreeSet<Key>) {
        let Some(entry) = self.cx.view.catalog.get(key) else { return (Intent::default(), ledger.record(key, [])) };
        let mut intent = Intent::of(self.cx, self.engine, entry);
        let items = || intent.claims.iter().map(|claim| &claim.item).chain(&entry.memory.inventory);
        let staked = items().flat_map(|item| item.targets.iter().map(|id| (item.kind.as_str(), id.as_str())));
        let support = self.engine.support();
        let governed = intent.reads.targets.iter().filter(|target| support.is_workflow(&target.kind));
        let neighbours = ledger.record(key, staked.chain(governed.map(|target| (&*target.kind, target.id.as_str()))));
        let targets: Vec<Target> = items().flat_map(claim::targets).collect();
        intent.reads.targets.extend(targets);
        (intent, neighbours)
    }

    /// The ledger must have indexed every resource before.
    ///
    /// A resource is `unsettled` while a write for it may yet show up in the engine. It then keeps in its inventory
    /// even the grants that look gone.
    pub fn plan(self, scope: &BTreeSet<Key>, ledger: &mut Ledger, unsettled: &dyn Fn(&Key) -> bool) -> Plan {
        let plan = self.plan_with(scope, &BTreeSet::new(), ledger, unsettled);
        let overflows = |outcome: &Outcome| {
            outcome.revoking
                && outcome.intent.stance == Stance::Enforce
                && json_size(&outcome.inventory) + json_size(&outcome.intent.matched) > LARGEST_INVENTORY
        };
        let full: BTreeSet<&Key> = plan.outcomes.iter().filter(|(_, it)| overflows(it)).map(|(key, _)| key).collect();
        if full.is_empty() { plan } else { self.plan_with(scope, &full, ledger, unsettled) }
    }

    /// For a plan that is made in turns with others, whose changes could combine with its own.
    pub fn split_replacements(self, plan: &mut Plan) {
        let replacing = plan.changes.extract_if(.., |change| change.direction == Direction::Replaces).collect();
        plan.changes.extend(order::sequence(self.cx, self.engine, replacing, false));
        plan.changes.sort_by_key(|change| change.step);
    }

    /// The resources in `full` only revoke.
    fn plan_with(
        self,
        scope: &BTreeSet<Key>,
        full: &BTreeSet<&Key>,
        ledger: &mut Ledger,
        unsettled: &dyn Fn(&Key) -> bool,
    ) -> Plan {
        let catalog = self.cx.view.catalog;
        let mut intents = BTreeMap::new();
        let mut neighbours = BTreeSet::new();
        for entry in scope.iter().filter_map(|key| catalog.get(key)) {
            let (mut intent, found) = self.index(&entry.declared.key, ledger);
            if full.contains(&entry.declared.key) {
                intent.stance = Stance::Shrink;
                intent
                    .findings
                    .warn("spec", "a status cannot record both the old and the new grants, so the old go first");
            }
            neighbours.extend(found);
            intents.insert(&entry.declared.key, (entry, intent));
        }
        let context = neighbours.difference(scope).filter_map(|key| catalog.get(key));
        let context: Vec<_> = context.map(|entry| (entry, Intent::of(self.cx, self.engine, entry))).collect();

        let mut slots = BTreeMap::<Slot<'_>, Vec<Stake<'_>>>::new();
        for (entry, intent) in intents.values() {
            add_stakes(&mut slots, entry, intent, true);
        }
        for (entry, intent) in &context {
            add_stakes(&mut slots, entry, intent, false);
        }
        let mut draft = Draft::new(self.cx, self.engine, intents.keys().copied(), unsettled);
        let changes = slots.into_iter().filter_map(|(slot, stakes)| draft.add(slot, stakes)).collect();
        let changes = order::sequence(self.cx, self.engine, draft.without_vetoed(changes), true);

        let finished = draft.into_outcomes();
        let outcomes = intents.into_iter().zip(finished).map(|((key, (_, mut intent)), mut outcome)| {
            intent.findings.extend(std::mem::take(&mut outcome.intent.findings));
            intent.findings.sort();
            intent.unknown.extend(std::mem::take(&mut outcome.intent.unknown));
            intent.expire_with(&outcome.inventory, self.cx.view.now);
            intent.claims = Vec::new();
            (key.clone(), Outcome { intent, makes_room: full.contains(key), ..outcome })
        });
        Plan { changes, outcomes: outcomes.collect() }
    }
}

fn add_stakes<'a>(
    slots: &mut BTreeMap<Slot<'a>, Vec<Stake<'a>>>,
    entry: &'a Entry,
    intent: &'a Intent,
    in_scope: bool,
) {
    let claims = intent.claims.iter().map(|claim| (&claim.item, Some(claim)));
    for (item, claim) in claims.chain(entry.memory.inventory.iter().map(|item| (item, None))) {
        for id in &item.targets {
            let slot = (item.kind.as_str(), id.as_str(), item.field.as_str());
            let stakes = if in_scope { Some(slots.entry(slot).or_default()) } else { slots.get_mut(&slot) };
            let Some(stakes) = stakes else { continue };
            let stake = match stakes.last_mut() {
                Some(stake) if std::ptr::eq(stake.entry, entry) => stake,
                _ => stakes.push_mut(Stake {
                    entry,
                    stance: intent.stance,
                    in_scope,
                    claims: Vec::new(),
                    held: Vec::new(),
                }),
            };
            match claim {
                Some(claim) => stake.claims.push(claim),
                None => stake.held.push(item),
            }
        }
    }
}
