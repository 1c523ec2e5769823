//! What ServiceNow shows after some changes, so that `plan` can tell those that follow.

use crate::engines::servicenow::model::{
    self, ACCOUNT, CONTAINS, IS_MACHINE, LINGERING, MANAGED_FOR, ROLE, ROLES, SERVICE_USER,
};
use crate::plan::{Change, Object, Observed, Values};

/// A playbook or an activity definition lists a role or an account once that has been made.
pub fn after(before: &Observed, changes: &[Change]) -> Option<Observed> {
    let makes = |change: &Change| [MANAGED_FOR, ACCOUNT].contains(&change.field.as_str()) && !change.after.is_empty();
    if !changes.iter().any(makes) {
        return None;
    }
    let mut observed = before.clone();
    for change @ Change { target, .. } in changes {
        if observed.get(target).found().is_none() {
            let new = Object::named(&target.id);
            match &*target.kind {
                ROLE => observed.insert(target.clone(), new.with(CONTAINS, Values::new())),
                SERVICE_USER => {
                    observed.insert(target.clone(), new.with(ROLES, Values::new()).with(LINGERING, Values::new()));
                }
                _ => {}
            }
        }
        observed.apply(change);
        match (change.field.as_str(), change.after.first()) {
            (MANAGED_FOR, None) => observed.mark_absent(target.clone()),
            (ACCOUNT, Some(account)) => observed.amend(target, |user| {
                user.flag(IS_MACHINE, true).with(MANAGED_FOR, model::namespace_of_account(account))
            }),
            _ => {}
        }
    }
    Some(observed)
}
