//! What a delegated developer's permission sets allow. They are told apart by the names in the vendor's docs.

use super::model::{DEFINITION, FLOW, ROLE, SCOPE, describe_delegation};
use crate::grants::Decision;
use crate::plan::Object;
use crate::review::{Known, Seen, Unknown};

const EVERYTHING: [&str; 3] = ["all file types", "all metadata", "delegated admin"];
const PLAYBOOKS: [&str; 2] = ["playbooks", "process automation designer"];
const FLOWS: [&str; 2] = ["workflow studio", "flow designer"];
const UNRELATED: [&str; 23] = [
    "allow scripting",
    "decision tables",
    "delete application",
    "integrations",
    "invite collaborators",
    "manage acls & roles",
    "manage collaborators",
    "manage update set",
    "mobile builders",
    "notifications",
    "publish to app repo",
    "publish to app store",
    "publish to update set",
    "reporting",
    "security management",
    "service catalog",
    "service portal",
    "source control",
    "submit for deployment",
    "tables & forms",
    "ui builder",
    "upgrade app",
    "workflow",
];

pub fn describe_holder(delegation: &Object) -> String {
    format!("is a delegated developer of {}", describe_delegation(delegation))
}

/// Whether it lets its holders edit the workflow. Any application's playbooks can use an activity definition.
pub fn covers(delegation: &Object, workflow: &Seen<'_>) -> Known<Decision> {
    let (name, kind) = (delegation.name.to_lowercase(), &*workflow.target.kind);
    let (own, other) = if kind == FLOW { (FLOWS, PLAYBOOKS) } else { (PLAYBOOKS, FLOWS) };
    if UNRELATED.contains(&&*name)
        || other.contains(&&*name)
        || kind != DEFINITION && delegation.scalar(SCOPE) != workflow.scalar(SCOPE)?
    {
        return Ok(Decision { allowed: false, because: Vec::new() });
    }
    let described = describe_delegation(delegation);
    if delegation.scalar(ROLE) == Some("") {
        Err(Unknown::because(format!("the role of the delegated developers of {described} is gone")))
    } else if own.contains(&&*name) || EVERYTHING.contains(&&*name) {
        Ok(Decision::yes(describe_holder(delegation)))
    } else {
        Err(Unknown::because(format!("what the delegated developers of {described} may edit is not documented")))
    }
}
