//! Answers for reviewers, from the same core that the operator uses. Pure: no client, no async, no clock.

mod access_change;
mod access_reader;
mod diff;
mod escalation;
mod import;
mod matrix;
mod member_index;
mod powers;
mod question;
mod render;
mod report;
#[cfg(test)]
mod tests;

pub use access_change::{AccessChange, Effect};
pub use access_reader::{AccessReader, Ask, Definitions, Imported, ImportedPolicy};
pub use diff::compare;
pub use escalation::warn_of_escalations;
pub use import::{Adopted, adopt};
pub use member_index::MemberIndex;
pub use question::{Live, Question, Ruling};
pub use render::{Setting, settings};
pub use report::{DriftRow, Report};
