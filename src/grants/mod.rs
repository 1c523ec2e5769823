//! Who gets what, and why. Pure: no client, no async, no clock.
//!
//! ```text
//! Declared ──admit──► Catalog ──View──► ResolvedRole, ResolvedPolicy, ResolvedGrant ──► crate::plan
//!   validate, limits,   the specs in      role graph, expiry,                        └─► Decision
//!   cycles              force, indexed    conflicts, consent
//! ```

mod awaiting;
mod catalog;
mod confinement;
mod decision;
mod entry;
mod finding;
pub mod glob;
mod index;
mod polling;
mod rules;
mod shifts;
mod spec_check;
mod subject;
mod support;
mod support_check;
mod tenancy;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
mod validate;
mod view;

pub use awaiting::{awaited_service_user, awaited_workflow};
pub use catalog::{Catalog, Planned};
pub use decision::{Attributes, Decision, is_met};
pub use entry::{Entry, observes};
pub use finding::{Findings, Problem, did_you_mean, listing};
pub use polling::Polling;
pub use rules::Rules;
pub use subject::{Reach, SubjectId};
pub use support::Support;
pub use tenancy::Tenancy;
pub use validate::{check_engine, check_spec};
pub use view::{Asker, Audience, Holdings, ResolvedGrant, ResolvedPolicy, ResolvedRole, Terms, Verdict, View};
