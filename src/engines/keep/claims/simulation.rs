//! What Keep shows after some changes, so that `plan` can tell those that follow.

use super::super::model::{IS_OURS, KEY, KEY_REFERENCE, ROLE, SERVICE_USER};
use crate::api::WORKFLOW;
use crate::engines::{SECRET, secret_fields};
use crate::plan::{Change, Observed};

/// Users get a custom role once it is stored, a Secret follows its key, and a new admin lets the last one go.
pub fn after(before: &Observed, changes: &[Change]) -> Option<Observed> {
    if changes.iter().all(|change| change.target.kind == WORKFLOW) {
        return None;
    }
    let mut observed = before.clone();
    for change @ Change { target, .. } in changes {
        observed.apply(change);
        match &*target.kind {
            ROLE | SERVICE_USER | KEY | SECRET if change.after.is_empty() => observed.mark_absent(target.clone()),
            ROLE => observed.amend(target, |role| role.flag(IS_OURS, true)),
            SERVICE_USER if change.added().next().is_some() => {
                observed.amend(target, |key| key.with(KEY_REFERENCE, [format!("<new key of {}>", target.id)]));
            }
            SECRET => {
                let grant = change.resources.first().map(|grant| &grant.name);
                observed.amend(target, |secret| secret.with(secret_fields::GRANT, grant));
            }
            _ => {}
        }
    }
    Some(observed)
}
