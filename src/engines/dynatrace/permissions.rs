//! The permissions and condition keys that bear on workflows.

use crate::api::Verb;

pub const READ: &str = "automation:workflows:read";
pub const WRITE: &str = "automation:workflows:write";
pub const RUN: &str = "automation:workflows:run";
pub const ADMIN: &str = "automation:workflows:admin";
pub const USE_SERVICE_USER: &str = "iam:service-users:use";
pub const WORKFLOW_TYPE: &str = "automation:workflow-type";
pub const SERVICE_USER_EMAIL: &str = "iam:service-user-email";

pub const WORKFLOW_TYPES: [&str; 2] = ["SIMPLE", "STANDARD"];
pub const OF_WORKFLOWS: [&str; 9] = [
    READ,
    WRITE,
    RUN,
    ADMIN,
    "automation:rules:read",
    "automation:rules:write",
    "automation:calendars:read",
    "automation:calendars:write",
    USE_SERVICE_USER,
];

/// What the API asks for. The Workflows app needs more, but whoever has this can do without the app.
pub fn needed_for(verb: Verb) -> Option<&'static str> {
    match verb {
        Verb::View => Some(READ),
        Verb::Run | Verb::Cancel | Verb::Restart => Some(RUN),
        Verb::Edit | Verb::Delete | Verb::Share | Verb::Assign => Some(WRITE),
        Verb::Append | Verb::AppendTo => None,
    }
}
