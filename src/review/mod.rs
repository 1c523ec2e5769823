//! Answers for reviewers, from the same core that the operator uses. Pure: no client, no async, no clock.

mod survey;

pub use survey::{Ask, Imported, ImportedPolicy, Survey};
