//! Whom a workflow's own settings let in.

use crate::api::{Verb, WORKFLOW};
use crate::engines::servicenow::model::{
    DEFAULTS, DEFINITION, HAS_PUBLIC_ACCESS, MALFORMED, PERMISSION, PUBLIC, REQUIRED_ROLES, ROLE,
};
use crate::engines::servicenow::permission;
use crate::plan::{Exposure, Workflow};

pub fn of(Workflow { target, object }: &Workflow<'_>) -> Exposure {
    let open = |words: &str| Exposure::Open(words.to_owned());
    match (&*target.kind, object.field(PERMISSION), object.field(REQUIRED_ROLES)) {
        (WORKFLOW, ..) if object.is(HAS_PUBLIC_ACCESS) => open("has public access, so it can start without a sign-in"),
        (WORKFLOW, Some(list), _) if list.contains(DEFAULTS) => {
            open("has no permissions of its own, so the platform's defaults decide who may see and start it")
        }
        (WORKFLOW, Some(list), _) if list.contains(&permission::entry(Verb::View, ROLE, PUBLIC)) => {
            open("lists the role public, which everyone passes")
        }
        (WORKFLOW, Some(list), _) if list.contains(MALFORMED) => Exposure::Unknown,
        (DEFINITION, _, Some(list)) if list.contains(DEFAULTS) || list.contains(PUBLIC) => {
            open("requires no role, so every playbook author can use it")
        }
        (WORKFLOW, None, _) | (DEFINITION, _, None) => Exposure::Unknown,
        // A flow has no list, and only roles open it.
        _ => Exposure::Closed,
    }
}
