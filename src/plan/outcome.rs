//! What a plan found for one resource.

use super::{Change, Desired};
use crate::api::{DriftItem, InventoryItem, RemainingAccess};
use crate::grants::Planned;

/// One resource's part of a plan: what it wants, what it owns and how the engine differs.
#[derive(Debug, Default)]
pub struct Outcome {
    /// Its desired state, with the problems that planning found added to the findings.
    pub desired: Desired,
    /// Its new inventory, which must be saved before any change is made.
    pub inventory: Vec<InventoryItem>,
    /// What enforcing it would change, whether or not it may.
    pub drift: Vec<Change>,
    /// Settings that can be neither read nor written.
    pub unverifiable: Vec<DriftItem>,
    /// The ways in that its revocations leave, in this plan or in earlier ones.
    pub remaining_access: Vec<RemainingAccess>,
    /// Its inventory holds grants that are to go, and are not yet known to be gone.
    pub revoking: bool,
    /// Its inventory holds grants that another resource is taking over, and has not saved yet.
    pub hands_over: bool,
    /// A status cannot hold both the grants being revoked and the new ones, so the new ones wait for a later plan.
    pub makes_room: bool,
}

impl Outcome {
    /// The part of the outcome that goes into the resource's saved state.
    pub fn planned(&self) -> Planned {
        Planned {
            inventory: self.inventory.clone(),
            matched: self.desired.matched.clone(),
            awaiting: self.desired.awaiting.clone(),
            remaining_access: self.remaining_access.clone(),
            is_oversized: self.desired.is_oversized(),
        }
    }
}
