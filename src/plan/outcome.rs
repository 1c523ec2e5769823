//! What a plan found for one resource.

use super::{Change, Desired};
use crate::api::{DriftItem, InventoryItem};
use crate::grants::Planned;

/// Where one resource stands.
#[derive(Debug, Default)]
pub struct Outcome {
    /// With the problems of planning added.
    pub desired: Desired,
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
            matched: self.desired.matched.clone(),
            awaiting: self.desired.awaiting.clone(),
            is_oversized: self.desired.is_oversized(),
        }
    }
}
