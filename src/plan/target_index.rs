//! Which resources claim or hold which engine objects, so that planning one resource finds the few that matter.

use std::collections::BTreeSet;
use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::quality::RandomState;

use super::{Target, claim};
use crate::api::Key;
use crate::grants::Catalog;

/// The objects that are in an inventory, or that a policy has matched or names by id.
pub fn remembered_targets(catalog: &Catalog) -> impl Iterator<Item = Target> {
    catalog.entries().flat_map(|entry| {
        let selectors = entry.policy().into_iter().flat_map(|policy| &policy.workflows);
        let workflows = selectors.flat_map(|selector| {
            entry.pinned(selector).iter().chain(&selector.id).map(|id| Target::new(selector.object_kind(), id))
        });
        entry.saved.inventory.iter().flat_map(claim::targets).chain(workflows)
    })
}

/// Objects are kept as hashes. A collision only brings an unrelated resource into a plan.
#[derive(Debug, Default)]
pub struct TargetIndex {
    hasher: RandomState,
    resources_by_target: HashMap<u64, Vec<Key>>,
    targets: HashMap<Key, Vec<u64>>,
}

impl TargetIndex {
    pub fn resources_of(&self, target: &Target) -> &[Key] {
        let hash = self.hasher.hash_one((&*target.kind, target.id.as_str()));
        self.resources_by_target.get(&hash).map_or(&[], Vec::as_slice)
    }

    /// Replaces a resource's targets, given as kind and id. Returns the other resources of the old and the new ones.
    pub fn record<'a>(&mut self, key: &Key, objects: impl IntoIterator<Item = (&'a str, &'a str)>) -> BTreeSet<Key> {
        let mut targets: Vec<u64> = objects.into_iter().map(|object| self.hasher.hash_one(object)).collect();
        targets.sort_unstable();
        targets.dedup();
        targets.shrink_to_fit();
        let mut neighbours = BTreeSet::new();
        for target in self.targets.remove(key).unwrap_or_default() {
            let Some(keys) = self.resources_by_target.get_mut(&target) else { continue };
            keys.retain(|other| other != key);
            neighbours.extend(keys.iter().cloned());
            if keys.is_empty() {
                self.resources_by_target.remove(&target);
            }
        }
        for target in &targets {
            let keys = self.resources_by_target.entry(*target).or_insert_with(|| Vec::with_capacity(1));
            neighbours.extend(keys.iter().cloned());
            keys.push(key.clone());
        }
        if !targets.is_empty() {
            self.targets.insert(key.clone(), targets);
        }
        neighbours
    }
}
