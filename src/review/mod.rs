//! Answers for reviewers, from the same core that the operator uses. Pure: no client, no async, no clock.

mod census;
mod diff;
mod escalation;
mod import;
mod matrix;
mod powers;
mod question;
mod render;
mod report;
mod shift;
mod survey;
#[cfg(test)]
mod tests;

pub use census::Census;
pub use diff::compare;
pub use escalation::warn_of_escalations;
pub use import::{Adopted, adopt};
pub use question::{Live, Question, Ruling};
pub use render::{Setting, settings};
pub use report::{DriftRow, Report};
pub use shift::{Effect, Shift};
pub use survey::{Ask, Definitions, Imported, ImportedPolicy, Survey};
