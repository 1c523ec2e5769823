//! Answers for reviewers, from the same core that the operator uses. Pure: no client, no async, no clock.

mod access_reader;
mod diff;
mod entitlements;
mod escalation;
mod import;
mod known;
mod live;
mod matrix;
mod member_index;
mod powers;
mod question;
mod reading;
mod render;
mod report;
#[cfg(test)]
mod tests;
mod timeline;
mod unseen;

pub use access_reader::{AccessReader, ApiKey, Ask, Definitions, Imported, ImportedPolicy, Orphan, Tie};
pub use diff::{AccessChange, Effect, compare};
pub use entitlements::{Declaration, Holding, Profile, Thing};
pub use escalation::warn_of_escalations;
pub use import::{Adopted, adopt};
pub use known::{Known, Listing, Unknown, all_of, any_of};
pub use live::{Live, anyone, gaps_in_workflows, workflow_kinds};
pub use member_index::MemberIndex;
pub use question::{Basis, Question, Ruling};
pub use reading::{Reading, Seen};
pub use render::{Setting, next_start, settings};
pub use report::{DriftRow, Report};
pub use unseen::Unseen;
