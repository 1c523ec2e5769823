//! Desired + observed + inventory -> ordered changes. Pure: no client, no async, no clock.
//!
//! Every engine is seen as objects with fields, and every field as a set of strings. An engine's [`Translate`] turns
//! each resource into [`Claim`]s on such fields. All the rest is the same for every engine: merging the claims of
//! different resources, mode, suspension, expiry, the inventory, and the order of writes.

mod assignment;
mod change;
mod claim;
mod claiming;
mod context;
mod desired;
mod draft;
mod exclusive;
mod in_flight;
mod matching;
mod merge;
mod observed;
mod order;
mod outcome;
mod oversize;
mod planner;
mod target;
mod target_index;
#[cfg(test)]
mod tests;
mod translate;
mod unmanaged;
mod upcoming;
mod values;
mod way_in;

pub use assignment::{Assignment, Assignments};
pub use change::{Change, Direction, show};
pub use claim::{Claim, ClaimState};
pub use context::Context;
pub use desired::Desired;
pub use in_flight::InFlight;
pub use observed::{Lookup, Object, Observed, Query};
pub use outcome::Outcome;
pub use planner::{Plan, Planner};
pub use target::Target;
pub use target_index::{TargetIndex, remembered_targets};
pub use translate::{Exposure, Governed, StoredGrant, Translate, Workflow};
pub use unmanaged::unmanaged;
pub use values::{Values, values};
pub use way_in::{WayIn, look_for_ways_in};
