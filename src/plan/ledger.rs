//! Which resources have a stake in which engine objects, so that planning one resource finds the few that matter.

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
        entry.memory.inventory.iter().flat_map(claim::targets).chain(workflows)
    })
}

/// Objects are kept as hashes. A collision only brings an unrelated resource into a plan.
#[derive(Debug, Default)]
pub struct Ledger {
    hasher: RandomState,
    stakeholders: HashMap<u64, Vec<Key>>,
    stakes: HashMap<Key, Vec<u64>>,
}

impl Ledger {
    /// Replaces a resource's stakes, given as kind and id. Returns the others with a stake in the old or new ones.
    pub fn record<'a>(&mut self, key: &Key, objects: impl IntoIterator<Item = (&'a str, &'a str)>) -> BTreeSet<Key> {
        let mut stakes: Vec<u64> = objects.into_iter().map(|object| self.hasher.hash_one(object)).collect();
        stakes.sort_unstable();
        stakes.dedup();
        stakes.shrink_to_fit();
        let mut neighbours = BTreeSet::new();
        for stake in self.stakes.remove(key).unwrap_or_default() {
            let Some(keys) = self.stakeholders.get_mut(&stake) else { continue };
            keys.retain(|other| other != key);
            neighbours.extend(keys.iter().cloned());
            if keys.is_empty() {
                self.stakeholders.remove(&stake);
            }
        }
        for stake in &stakes {
            let keys = self.stakeholders.entry(*stake).or_insert_with(|| Vec::with_capacity(1));
            neighbours.extend(keys.iter().cloned());
            keys.push(key.clone());
        }
        if !stakes.is_empty() {
            self.stakes.insert(key.clone(), stakes);
        }
        neighbours
    }
}
