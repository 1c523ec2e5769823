//! Who gets what, and why. Pure: no client, no async, no clock.
//!
//! ```text
//! Declared ──admit──► Catalog ──View──► ResolvedRole, ResolvedPolicy, ResolvedGrant ──► crate::plan
//!   validate, limits,   the specs in      role graph, expiry,                        └─► Decision
//!   cycles              force, indexed    conflicts, consent
//! ```

mod admission;
mod catalog;
mod confinement;
mod consent;
mod cycles;
mod decide;
mod dependents;
mod finding;
pub mod glob;
mod graph;
mod holding;
mod index;
mod resolve;
mod rules;
mod subject;
mod support;
mod tenancy;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
mod validate;

pub use catalog::{Catalog, Entry, Planned, observes};
pub use consent::Verdict;
pub use decide::{Asker, Attributes, Decision, Holdings, is_met};
pub use finding::{Findings, Problem, did_you_mean, listing};
pub use graph::{Audience, Closure, View};
pub use holding::{awaited_service_user, awaited_workflow};
pub use resolve::{ResolvedGrant, ResolvedPolicy, ResolvedRole, Terms};
pub use rules::Rules;
pub use subject::{Reach, SubjectId};
pub use support::Support;
pub use tenancy::Tenancy;
pub use validate::{check_engine, check_spec};
