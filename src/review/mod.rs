//! Answers for reviewers, from the same core that the operator uses. Pure: no client, no async, no clock.

mod access_change;
mod access_reader;
mod diff;
mod escalation;
mod import;
mod known;
mod matrix;
mod member_index;
mod powers;
mod question;
mod reading;
mod render;
mod report;
#[cfg(test)]
mod tests;

pub use access_change::{AccessChange, Effect};
pub use access_reader::{AccessReader, ApiKey, Ask, Definitions, Imported, ImportedPolicy, Tie};
pub use diff::compare;
pub use escalation::warn_of_escalations;
pub use import::{Adopted, adopt};
pub use known::{Known, Listing, Unknown, all_of, any_of};
pub use member_index::MemberIndex;
pub use question::{Live, Question, Ruling};
pub use reading::{Reading, Seen};
pub use render::{Setting, settings};
pub use report::{DriftRow, Report};
