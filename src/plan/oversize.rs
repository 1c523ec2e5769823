//! The limit on what one resource may claim, and what is left of its claims beyond that limit.

use foldhash::HashSet;

use super::Claim;
use crate::api::InventoryItem;

/// The most that a resource's inventory and matches may take up. With the spec, its copy and kubectl's, the object
/// then stays under the 1.5 MiB that etcd stores.
pub(super) const MAX_INVENTORY_BYTES: usize = 512 * 1024;

/// What an inventory has. A resource that is too large claims only within this, so it still revokes what it drops.
#[derive(Debug)]
pub(super) struct Inventoried {
    /// Kind, field and id.
    slots: HashSet<(String, String, String)>,
    values: HashSet<String>,
}

impl Inventoried {
    pub fn of(inventory: &[InventoryItem]) -> Self {
        let slots = inventory
            .iter()
            .flat_map(|item| item.targets.iter().map(|id| (item.kind.clone(), item.field.clone(), id.clone())));
        let values = inventory.iter().flat_map(|item| &item.grants).map(|grant| grant.value.clone());
        Self { slots: slots.collect(), values: values.collect() }
    }

    pub fn cut(&self, claim: &mut Claim) {
        let InventoryItem { kind, field, targets, grants, .. } = &mut claim.item;
        targets.retain(|id| self.slots.contains(&(kind.clone(), field.clone(), id.clone())));
        grants.retain(|grant| self.values.contains(&grant.value));
        targets.shrink_to_fit();
        grants.shrink_to_fit();
    }
}
