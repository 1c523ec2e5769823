//! Builds inputs for the tests of this module.

use serde_json::Value;

use crate::api::{Kind, Stored};
use crate::grants::testing::key;
use crate::plan::{Change, Direction, Target, values};

pub fn stored(object: &Value) -> Stored {
    serde_json::from_str(&object.to_string()).unwrap()
}

/// A change to the list of the workflow `id`, for the policy `p`.
pub fn change(id: &str, before: &[&str], after: &[&str], direction: Direction) -> Change {
    Change {
        resources: vec![key(Kind::WorkflowPolicy, "p")],
        direction,
        step: (direction, 0),
        ..Change::new(
            Target::new("workflow", id),
            "list",
            values(before.iter().copied()),
            values(after.iter().copied()),
        )
    }
}
