//! Gathers a plan field by field: the change that each field needs, and what that means for each resource.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use foldhash::HashMap;
use jiff::Timestamp;

use super::desired::WriteMode;
use super::merge::{Circumstances, Claimant, Field, Grants, SettledClaims};
use super::values::Interner;
use super::way_in::Revoked;
use super::{Change, ClaimState, Context, InFlight, Outcome, StoredGrant, Target, Translate, Values, show};
use crate::api::{DriftItem, InventoryGrant, InventoryItem, Key, Ownership, Reason};
use crate::grants::{Entry, Problem, listing};

/// Kind, id and field.
pub(super) type Slot<'a> = (&'a str, &'a str, &'a str);

/// An inventory item without its targets: kind, field, ownership, grants, and the value that they replaced.
type ItemContent<'a> = (&'a str, &'a str, Ownership, Grants<'a>, Option<String>);

/// One resource's outcome so far. Its `desired` holds only what planning finds.
#[derive(Default)]
struct Partial<'a> {
    outcome: Outcome,
    /// Targets with the same grants share an item.
    inventory: BTreeMap<ItemContent<'a>, Vec<String>>,
    revoked: Revoked,
    /// Hand-made grants that it declares, and may not adopt.
    not_adopted: Vec<String>,
}

/// Stands for the claimants of a field: the addresses of their inventory items, and whether limits allow the workflow.
type Signature = Vec<(*const InventoryItem, bool)>;

pub(super) struct Draft<'a> {
    cx: Context<'a>,
    engine: &'a dyn Translate,
    in_flight: InFlight<'a>,
    partials: BTreeMap<Key, Partial<'a>>,
    /// Workflows with the same claimants are settled once, so that the work does not grow with workflows times subjects.
    settled: HashMap<Signature, Rc<Field<'a>>>,
    interner: Interner,
}

impl<'a> Draft<'a> {
    pub fn new<'k>(
        cx: Context<'a>,
        engine: &'a dyn Translate,
        scope: impl Iterator<Item = &'k Key>,
        in_flight: InFlight<'a>,
    ) -> Self {
        let partials = scope.map(|key| (key.clone(), Partial::default())).collect();
        Self { cx, engine, in_flight, partials, settled: HashMap::default(), interner: Interner::default() }
    }

    /// Adds one field to the outcomes of the resources in scope, and returns the change that it needs.
    pub fn add(&mut self, slot: Slot<'a>, claimants: Vec<Claimant<'a>>) -> Option<Change> {
        let (kind, id, name) = slot;
        let target = Target::new(kind.to_owned(), id);
        let observed = self.cx.observed.field(&target, name);
        let field = self.settle(&target, name, observed, claimants);
        let mut change = observed.and_then(|observed| self.change(&target, name, observed, field.desired(observed)));

        for settled in field.settled_claims.iter().filter(|settled| settled.claimant.in_scope) {
            let (entry, owes) = (settled.claimant.entry, !settled.owed.is_empty());
            let drift = observed.and_then(|it| self.change(&target, name, it, settled.desired_alone(it)));
            let takes_part = drift.is_some() && (settled.writes() || settled.revokes())
                || settled.ownership == Ownership::Whole && owes;
            let changing = change.as_mut().filter(|_| takes_part).map(|change| {
                let is_setting = settled.ownership == Ownership::Setting;
                let holds_the_same = if is_setting {
                    settled.inventoried.is_empty()
                } else {
                    settled.inventoried.keys().eq(settled.kept.keys())
                };
                change.resources.push(entry.declared.key.clone());
                change.restores &= holds_the_same && entry.has_matched(kind, id);
                let expired = settled.owed.iter().filter(|(_, end)| end.is_some_and(|end| end <= self.cx.view.now));
                change.expired.extend(expired.map(|(value, _)| (*value).to_owned()));
                self.interner.intern(&mut change.expired);
                &*change
            });
            self.note_revoked(&target, name, settled, changing);
            let still_owes = owes
                && (changing.is_some() || observed.is_none() || (self.in_flight.is_unsettled)(&entry.declared.key));
            // A suspended resource's drift stays withheld, even when this change revokes an expired value in that field.
            let is_withheld = changing.is_none() || entry.declared.controls.suspend && !entry.declared.deleting;
            let drift = drift.map(|drift| Change { is_withheld, ..drift });
            self.record(slot, &target, &field, settled, still_owes);
            self.report(&target, name, settled, observed.is_some(), drift);
        }
        let mut change = change.filter(|change| !change.resources.is_empty())?;
        change.revoked = self.revoked(&field, &change);
        Some(change)
    }

    fn note_revoked(&mut self, target: &Target, field: &str, settled: &SettledClaims<'_>, change: Option<&Change>) {
        let Some(partial) = self.partials.get_mut(&settled.claimant.entry.declared.key) else { return };
        let removed = change.into_iter().flat_map(Change::removed).map(String::as_str);
        let is_workflow = self.engine.support().is_workflow(&target.kind);
        partial.revoked.add(target, is_workflow, field, settled.owed.keys().copied().chain(removed));
        partial.outcome.revoking |= change.is_some() && !settled.strays.is_empty();
    }

    fn settle(
        &mut self,
        target: &Target,
        name: &str,
        observed: Option<&Values>,
        claimants: Vec<Claimant<'a>>,
    ) -> Rc<Field<'a>> {
        let (cx, engine) = (self.cx, self.engine);
        let is_workflow = engine.support().is_workflow(&target.kind);
        let may_govern = |claimant: &Claimant<'_>| {
            let is_allowed = |text: &str| cx.view.catalog.tenancy(&claimant.entry.declared.key).allows_workflow(text);
            claimant.entry.is_trusted
                || !claimant.claims.is_empty()
                || !is_workflow
                || is_allowed(&target.id)
                || cx.observed.get(target).found().is_none_or(|workflow| is_allowed(&workflow.name))
        };
        let is_within_limits = |claimant: &Claimant<'_>, value: &str| {
            may_govern(claimant)
                && engine.is_within_limits(cx, claimant.entry, StoredGrant { target, field: name, value })
        };
        let circumstances = Circumstances {
            now: cx.view.now,
            observed: observed.filter(|_| !is_workflow),
            is_within_limits: &is_within_limits,
            exists: cx.observed.get(target).seen().is_some(),
            is_forbidden: &|role| cx.view.is_exclusive(role),
            is_unsaved: self.in_flight.is_unsaved,
        };
        let items = claimants.iter().flat_map(|claimant| {
            let items = claimant.claims.iter().map(|claim| &claim.item).chain(claimant.inventoried.iter().copied());
            items.map(move |item| (item, claimant))
        });
        if !is_workflow || items.clone().any(|(item, _)| item.targets.len() == 1) {
            return Rc::new(Field::settle(claimants, &circumstances));
        }
        let signature = items.map(|(item, claimant)| (std::ptr::from_ref(item), may_govern(claimant))).collect();
        self.settled.entry(signature).or_insert_with(|| Rc::new(Field::settle(claimants, &circumstances))).clone()
    }

    fn change(&mut self, target: &Target, field: &str, before: &Values, mut after: Values) -> Option<Change> {
        if *before == after {
            return None;
        }
        self.interner.intern(&mut after);
        Some(Change {
            description: self.cx.observed.describe(target),
            inert: self.engine.is_inert(&target.kind),
            ..Change::new(target.clone(), field, before.clone(), after)
        })
    }

    /// See [`Change::revoked`]. Taking back a Deny gives access, so it is no revocation.
    fn revoked(&mut self, field: &Field<'_>, change: &Change) -> Option<Values> {
        let mut left = field.after_revocations(&change.before);
        if change.inert || left == change.before || left == change.after {
            return None;
        }
        self.interner.intern(&mut left);
        let revocation = Change { after: left, ..change.clone() };
        (self.engine.common_ground(self.cx, &revocation) == revocation.after).then_some(revocation.after)
    }

    /// Puts in a resource's inventory what it answers for in this field.
    fn record(&mut self, slot: Slot<'a>, target: &Target, field: &Field<'a>, settled: &SettledClaims<'a>, owes: bool) {
        let (cx, engine, (kind, id, name)) = (self.cx, self.engine, slot);
        let key = &settled.claimant.entry.declared.key;
        let Some(partial) = self.partials.get_mut(key) else { return };
        let is_setting = settled.ownership == Ownership::Setting;
        let mut grants = if is_setting { Grants::new() } else { settled.kept.clone() };
        match cx.observed.field(target, name) {
            // Nothing is adopted unseen.
            None => grants.retain(|value, _| settled.inventoried.contains_key(value)),
            // Whoever adopts a grant can revoke it, and so lock out someone whom an admin let in.
            Some(observed) if settled.ownership != Ownership::Whole && !may_adopt(cx, settled.claimant.entry) => {
                let hand_made = grants.extract_if(.., |value, _| {
                    (observed.contains(value)
                        || settled.replaced_by.is_some() && field.hand_set.as_deref() == Some(value))
                        && !settled.inventoried.contains_key(value)
                        && !field.is_inventoried(value)
                        && !engine.bears_our_marker(cx, StoredGrant { target, field: name, value })
                });
                let described = hand_made.map(|(value, _)| format!("{value} on {}", cx.observed.describe(target)));
                partial.not_adopted.extend(described);
            }
            Some(_) => {}
        }
        if owes {
            partial.outcome.revoking |= !engine.is_inert(kind);
            grants.extend(&settled.owed);
        }
        // Were a grant to leave this inventory before it is in its heir's, a crash or an edit could lose track of it.
        let may_be_granted = |value: &str| {
            cx.observed.field(target, name).is_none_or(|it| it.contains(value)) || (self.in_flight.is_unsettled)(key)
        };
        for (value, expiry) in field.handing_over(settled, self.in_flight.is_unsaved).filter(|it| may_be_granted(it.0))
        {
            grants.insert(value, expiry);
            partial.outcome.hands_over = true;
        }
        let is_temporary = settled.ownership == Ownership::Temporary;
        if grants.is_empty() && !is_temporary && field.has_outdated_note(self.in_flight.is_unsaved) {
            grants.extend(&settled.inventoried);
            partial.outcome.hands_over |= !grants.is_empty();
        }
        if !grants.is_empty() {
            let replaced = field.hand_set.clone().filter(|_| is_temporary);
            let inventoried = settled.claimant.inventoried.first().filter(|_| is_setting);
            let ownership = inventoried.map_or(settled.ownership, |inventoried| inventoried.ownership);
            partial.inventory.entry((kind, name, ownership, grants, replaced)).or_default().push(id.to_owned());
        }
    }

    fn report(
        &mut self,
        target: &Target,
        field: &str,
        settled: &SettledClaims<'_>,
        known: bool,
        drift: Option<Change>,
    ) {
        let (entry, observed) = (settled.claimant.entry, self.cx.observed);
        let Some(Partial { outcome, .. }) = self.partials.get_mut(&entry.declared.key) else { return };
        let findings = &mut outcome.desired.findings;
        if let Some(winner) = settled.lost_to {
            let (rival, object) = (&winner.declared.key, observed.describe(target));
            let message = format!("{rival} sets the {field} of {object} differently, and comes first");
            let help = entry.way_out(winner, "it can have only one: take it out of one of the two");
            findings.problem(Reason::Conflict, "spec", message).help(help);
        }
        if let Some(temporary) = settled.replaced_by.filter(|_| !settled.claimed.is_empty() && !observed.is_assumed()) {
            let (role, object) = (&temporary.declared.key, observed.describe(target));
            findings.warn("spec", format!("for now, the temporary {role} sets the {field} of {object}"));
        }
        let is_readable = || observed.get(target).found().is_some() && observed.why_unreadable(target).is_none();
        match settled.state {
            Some(ClaimState::Manual(_)) if !known && is_readable() => outcome.unverifiable.push(DriftItem {
                target: observed.describe(target),
                field: field.to_owned(),
                desired: show(&settled.claimed_values()),
                observed: "unknown".to_owned(),
            }),
            _ if !known => _ = outcome.desired.unknown.targets.insert(target.clone()),
            Some(ClaimState::Manual(instruction)) if drift.is_some() && !observed.is_assumed() => {
                let message = format!("{}: {}", observed.describe(target), shortened(instruction));
                if settled.claimant.write_mode == WriteMode::Observe {
                    findings.warn("spec", message);
                } else {
                    findings.problem(Reason::Unsupported, "", message);
                }
            }
            _ => {}
        }
        outcome.drift.extend(drift.map(|change| Change { resources: vec![entry.declared.key.clone()], ..change }));
    }

    /// Drops the changes that the engine's rules forbid. Of one that also revokes, that part is still made.
    pub fn without_vetoed(&mut self, changes: Vec<Change>) -> Vec<Change> {
        let vetoes = |changes: &[Change]| -> BTreeMap<usize, Problem> {
            self.engine.veto(self.cx, changes).into_iter().collect()
        };
        let (vetoed, mut vetoed_revocations) = (vetoes(&changes), BTreeSet::new());
        if changes.iter().any(|change| change.revoked.is_some()) {
            let revocations: Vec<Change> =
                changes.iter().map(|it| it.revocation().unwrap_or_else(|| it.clone())).collect();
            vetoed_revocations.extend(vetoes(&revocations).into_keys());
        }
        let allowed = changes.into_iter().enumerate().filter_map(|(i, mut change)| {
            change.revoked.take_if(|_| vetoed_revocations.contains(&i));
            let Some(problem) = vetoed.get(&i) else { return Some(change) };
            for key in &change.resources {
                let Some(Partial { outcome, .. }) = self.partials.get_mut(key) else { continue };
                outcome.desired.findings.problems.push(problem.clone());
                let same = outcome.drift.iter_mut().find(|it| it.target == change.target && it.field == change.field);
                if let Some(drift) = same {
                    drift.is_withheld = true;
                }
            }
            change.revocation()
        });
        allowed.collect()
    }

    /// In the order of the resources' keys.
    pub fn into_outcomes(self) -> Vec<Outcome> {
        let entries = self.partials.into_iter().filter_map(|(key, it)| Some((self.cx.view.catalog.get(&key)?, it)));
        entries.map(|(entry, partial)| partial.finish(self.cx, self.engine, entry)).collect()
    }
}

/// A temporary Role adopts nothing, so that each subject ends with what they had.
fn may_adopt(cx: Context<'_>, entry: &Entry) -> bool {
    !entry.is_temporary() && cx.view.catalog.tenancy(&entry.declared.key).may_adopt()
}

/// An instruction may spell out a long list, and is repeated for each workflow.
fn shortened(instruction: &str) -> String {
    const MAX_LENGTH: usize = 1000;
    match instruction.floor_char_boundary(MAX_LENGTH) {
        end if end < instruction.len() => format!("{}...", &instruction[..end]),
        _ => instruction.to_owned(),
    }
}

impl Partial<'_> {
    fn finish(mut self, cx: Context<'_>, engine: &dyn Translate, entry: &Entry) -> Outcome {
        let grant =
            |(value, expires_at): (&str, Option<Timestamp>)| InventoryGrant { value: value.to_owned(), expires_at };
        let items =
            self.inventory.into_iter().map(|((kind, field, ownership, grants, replaced), targets)| InventoryItem {
                kind: kind.to_owned(),
                targets,
                field: field.to_owned(),
                ownership,
                grants: grants.into_iter().map(grant).collect(),
                replaced,
            });
        self.outcome.inventory = items.collect();
        if !self.not_adopted.is_empty() {
            let why = if entry.is_temporary() {
                "a temporary Role adopts nothing"
            } else {
                "the Engine's owner can set limits.adopt"
            };
            let message = format!(
                "granted outside Git, so neither an edit, an expiry nor a deletion here revokes it: {} ({why})",
                listing(&self.not_adopted, 3)
            );
            self.outcome.desired.findings.warn("spec", message);
        }
        let findings = &mut self.outcome.desired.findings;
        self.outcome.remaining_access =
            self.revoked.remaining_access(&entry.saved.remaining_access, (cx, engine), findings);
        self.outcome
    }
}
