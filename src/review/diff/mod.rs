//! The change in access between two versions of one Engine's resources.
//!
//! Whatever can leave anyone more access, now or later, is a widening. Where the manifests do not show which way an
//! edit goes, it is one too.

mod access_change;
mod controls;
mod engine;
mod exclusive;
mod fields;
mod governors;
mod in_force;
mod sentence;
mod settings;
mod spec_edit;
#[cfg(test)]
mod tests;
mod timeline;
mod unnamed_holders;
mod walk;

use std::collections::HashMap;

use jiff::Timestamp;

pub use access_change::{AccessChange, Effect};
use sentence::Sentences;
use timeline::Timelines;

use super::{AccessReader, MemberIndex};
use crate::api::Key;
use crate::grants::{Catalog, Entry, View};

/// One of the two versions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Side {
    New,
    Old,
}

impl Side {
    const BOTH: [Self; 2] = [Self::New, Self::Old];

    /// The effect of access that only this version gives.
    fn effect(self) -> Effect {
        if self == Self::New { Effect::Widens } else { Effect::Narrows }
    }

    fn other(self) -> Self {
        if self == Self::New { Self::Old } else { Self::New }
    }
}

#[derive(Clone, Copy)]
struct Versions<'a> {
    old: &'a Catalog,
    new: &'a Catalog,
}

impl<'a> Versions<'a> {
    fn get(self, side: Side) -> &'a Catalog {
        if side == Side::New { self.new } else { self.old }
    }

    /// Each resource of either version, as it was and as it is.
    fn resources(self) -> impl Iterator<Item = (Key, Option<&'a Entry>, Option<&'a Entry>)> {
        let mut keys = self.old.keys();
        keys.append(&mut self.new.keys());
        keys.into_iter().map(move |key| {
            let (old, new) = (self.old.get(&key), self.new.get(&key));
            (key, old, new)
        })
    }
}

/// Every change in access from `old` to `new`, at `now` or later. Widenings come first, and among them the new
/// escalation paths. The list is empty only if no spec differs.
///
/// A version without the Engine has the default `EngineSpec`.
pub fn compare(old: &Catalog, new: &Catalog, access_reader: &dyn AccessReader, now: Timestamp) -> Vec<AccessChange> {
    let versions = Versions { old, new };
    let mut sentences = Sentences::default();
    let batches = governors::batches(versions);
    for batch in &batches {
        settings::compare(versions, batch, &mut sentences);
    }
    exclusive::compare(versions, now, &mut sentences);
    engine::compare_tenants(versions, &mut sentences);
    compare_over_time(versions, &batches, access_reader, now, &mut sentences);

    let mut changes: Vec<AccessChange> = sentences.into_access_changes().collect();
    changes.extend(engine::compare_settings(old.engine(), new.engine(), new.rules()));
    changes.extend(controls::compare(versions, now));
    let edits = spec_edit::all(versions);
    changes.extend(edits.iter().flat_map(spec_edit::SpecEdit::widenings));
    if changes.is_empty() {
        changes.extend(edits.iter().map(spec_edit::SpecEdit::without_effect));
    }
    // A path is also new when someone loses the direct way to what it leads to. If nothing else widens, that is why.
    if !changes.iter().any(|change| change.effect == Effect::Widens && !change.escalation) {
        changes.iter_mut().filter(|it| it.effect == Effect::Widens).for_each(|it| it.effect = Effect::Enforcement);
    }
    changes.sort_by_key(|change| (change.effect, !change.escalation));
    changes
}

/// Compares what each subject has, at each instant from which that may differ.
fn compare_over_time(
    declared: Versions<'_>,
    batches: &[governors::Batch],
    access_reader: &dyn AccessReader,
    now: Timestamp,
    sentences: &mut Sentences,
) {
    let [new, old] = Side::BOTH.map(|side| unnamed_holders::add(declared, side));
    let versions = Versions { old: old.as_ref().unwrap_or(declared.old), new: new.as_ref().unwrap_or(declared.new) };
    let members = MemberIndex::subjects_of(&[versions.old, versions.new]);
    let timelines = Timelines::new(versions, &members, now);
    let mut found = HashMap::new();
    for (instant, chosen) in timelines.instants() {
        let askers: Vec<_> = chosen.iter().map(|member| members[*member].clone()).collect();
        let [new, old] = Side::BOTH.map(|side| MemberIndex::new(View::of(versions.get(side), instant), askers.clone()));
        let differences = walk::differences(&old, &new, batches, access_reader);
        found.extend(differences.into_iter().map(|(member, sentences)| ((chosen[member], instant), sentences)));
    }
    timelines.date(found, sentences);
}

/// The ways in which an object that only one resource can hold may pass from an `old` claimant to a `new` one. The
/// manifests do not show which claimant holds it, but a holder keeps it against those that it held it against before.
fn handovers<T: PartialEq + Copy>(old: &[T], new: &[T]) -> Vec<(T, T)> {
    let pairs = old.iter().flat_map(|from| new.iter().map(move |to| (*from, *to)));
    pairs.filter(|(from, to)| from == to || !new.contains(from) || !old.contains(to)).collect()
}
