//! Plans some resources, in the light of the others that touch the same objects.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;

use super::intent::{LARGEST_INVENTORY, Stance};
use super::merge::{Field, Grants, Position, Stake};
use super::{
    Change, Context, Direction, Intent, Ledger, Query, Standing, Target, Translate, Values, claim, order, show,
};
use crate::api::{DriftItem, InventoryGrant, InventoryItem, Key, Ownership, Reason, json_size};
use crate::grants::{Entry, Findings};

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

/// Kind, id and field.
type Slot<'a> = (&'a str, &'a str, &'a str);

/// An outcome while it is gathered, field by field.
#[derive(Default)]
struct Draft<'a> {
    outcome: Outcome,
    findings: Findings,
    unknown: BTreeSet<Target>,
    /// Targets with the same grants share an item.
    inventory: BTreeMap<(&'a str, &'a str, Ownership, Grants<'a>), Vec<String>>,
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
        let mut drafts: BTreeMap<Key, Draft<'_>> =
            intents.keys().map(|key| ((*key).clone(), Draft::default())).collect();
        let changes =
            slots.into_iter().filter_map(|(slot, stakes)| self.settle(slot, stakes, &mut drafts, unsettled)).collect();
        let changes = order::sequence(self.cx, self.engine, self.without_vetoed(changes, &mut drafts), true);

        let finished: Vec<_> = drafts.into_values().map(Draft::finish).collect();
        let outcomes = intents.into_iter().zip(finished).map(|((key, (_, mut intent)), mut outcome)| {
            intent.findings.extend(std::mem::take(&mut outcome.intent.findings));
            intent.findings.sort();
            intent.unknown.extend(std::mem::take(&mut outcome.intent.unknown));
            let expiries = outcome.inventory.iter().flat_map(|item| &item.grants).filter_map(|grant| grant.expires_at);
            intent.next_expiry = expiries.chain(intent.next_expiry).filter(|at| *at > self.cx.view.now).min();
            intent.claims = Vec::new();
            (key.clone(), Outcome { intent, makes_room: full.contains(key), ..outcome })
        });
        Plan { changes, outcomes: outcomes.collect() }
    }

    /// Adds one field to the drafts of the resources in scope, and returns the change that it needs.
    fn settle<'s>(
        self,
        slot: Slot<'s>,
        stakes: Vec<Stake<'s>>,
        drafts: &mut BTreeMap<Key, Draft<'s>>,
        unsettled: &dyn Fn(&Key) -> bool,
    ) -> Option<Change> {
        let (kind, id, name) = slot;
        let target = Target::new(kind.to_owned(), id);
        let field = Field::settle(stakes, self.cx.view.now);
        let observed = self.cx.observed.field(&target, name);
        let mut change = observed.and_then(|observed| self.change(&target, name, observed, field.desired(observed)));

        for position in field.positions.iter().filter(|position| position.stake.in_scope) {
            let key = &position.stake.entry.declared.key;
            let Some(draft) = drafts.get_mut(key) else { continue };
            if let Some(winner) = position.lost_to {
                let message = format!(
                    "{} sets the {name} of {} differently, and comes first",
                    winner.declared.key,
                    self.cx.observed.describe(&target)
                );
                draft
                    .findings
                    .problem(Reason::Conflict, "spec", message)
                    .help("it can have only one: take it out of one of the two");
            }
            let owed = field.owed(position);
            let mut answers_for =
                if position.ownership == Ownership::Setting { Grants::new() } else { position.kept.clone() };
            let own = observed
                .and_then(|observed| self.change(&target, name, observed, field.desired_by(position, observed)));
            let takes_part = own.is_some() && (position.writes() || !owed.is_empty())
                || position.ownership == Ownership::Whole && !owed.is_empty();
            let changing = change.as_mut().filter(|_| takes_part).map(|change| {
                change.resources.push(key.clone());
                change.restores &=
                    position.held.keys().eq(answers_for.keys()) && position.stake.entry.has_matched(&target.kind, id);
            });
            if changing.is_some() || observed.is_none() || unsettled(key) {
                draft.outcome.revoking |= !owed.is_empty();
                answers_for.extend(owed);
            }
            if observed.is_none() {
                // Nothing is adopted unseen.
                answers_for.retain(|value, _| position.held.contains_key(value));
            }
            self.report(&target, name, position, observed.is_some(), own, draft);
            if !answers_for.is_empty() {
                let ownership = position
                    .stake
                    .held
                    .first()
                    .filter(|_| position.ownership == Ownership::Setting)
                    .map_or(position.ownership, |held| held.ownership);
                draft.inventory.entry((kind, name, ownership, answers_for)).or_default().push(id.to_owned());
            }
        }
        change.filter(|change| !change.resources.is_empty())
    }

    fn report(
        self,
        target: &Target,
        field: &str,
        position: &Position<'_>,
        known: bool,
        own: Option<Change>,
        draft: &mut Draft<'_>,
    ) {
        let stance = position.stake.stance;
        match position.standing {
            Some(Standing::Manual(_)) if !known && self.cx.observed.get(target).found().is_some() => {
                let desired = show(&super::values(position.claimed.keys().copied()));
                let target = self.cx.observed.describe(target);
                draft.outcome.unverifiable.push(DriftItem {
                    target,
                    field: field.to_owned(),
                    desired,
                    observed: "unknown".to_owned(),
                });
            }
            _ if !known => _ = draft.unknown.insert(target.clone()),
            Some(Standing::Manual(instruction)) if own.is_some() && !self.cx.observed.is_assumed() => {
                let message = format!("{}: {instruction}", self.cx.observed.describe(target));
                if stance == Stance::Observe {
                    draft.findings.warn("spec", message);
                } else {
                    draft.findings.problem(Reason::Unsupported, "", message);
                }
            }
            _ => {}
        }
        draft
            .outcome
            .drift
            .extend(own.map(|change| Change { resources: vec![position.stake.entry.declared.key.clone()], ..change }));
    }

    fn change(self, target: &Target, field: &str, before: &Values, after: Values) -> Option<Change> {
        (*before != after).then(|| Change {
            target: target.clone(),
            description: self.cx.observed.describe(target),
            field: field.to_owned(),
            before: before.clone(),
            after,
            resources: Vec::new(),
            direction: Direction::default(),
            step: Default::default(),
            joint: false,
            restores: true,
        })
    }

    fn without_vetoed(self, changes: Vec<Change>, drafts: &mut BTreeMap<Key, Draft<'_>>) -> Vec<Change> {
        let vetoes: BTreeMap<_, _> = self.engine.veto(self.cx, &changes).into_iter().collect();
        let allowed = changes.into_iter().enumerate().filter(|(i, change)| {
            let Some(problem) = vetoes.get(i) else { return true };
            for key in &change.resources {
                drafts.entry(key.clone()).and_modify(|draft| draft.findings.problems.push(problem.clone()));
            }
            false
        });
        allowed.map(|(_, change)| change).collect()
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

impl Draft<'_> {
    /// The intent of the result holds only what planning found.
    fn finish(mut self) -> Outcome {
        let grant =
            |(value, expires_at): (&str, Option<Timestamp>)| InventoryGrant { value: value.to_owned(), expires_at };
        let items = self.inventory.into_iter().map(|((kind, field, ownership, grants), targets)| InventoryItem {
            kind: kind.to_owned(),
            targets,
            field: field.to_owned(),
            ownership,
            grants: grants.into_iter().map(grant).collect(),
        });
        self.outcome.inventory = items.collect();
        self.outcome.intent.findings = self.findings;
        self.outcome.intent.unknown.targets = self.unknown;
        self.outcome
    }
}
