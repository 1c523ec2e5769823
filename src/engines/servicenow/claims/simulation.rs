//! What ServiceNow shows after some changes, so that `plan` can tell those that follow.

use crate::engines::servicenow::model::{
    self, ACCOUNT, CONTAINS, GROUP, IS_MACHINE, LINGERING, MADE_FOR, MANAGED_FOR, OWN_GROUP, ROLE, ROLES, SERVICE_USER,
};
use crate::plan::{Change, Object, Observed, Target, Values};

/// A playbook or an activity definition lists a role or an account once that has been made, and a group gets
/// its roles and members then.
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
                SERVICE_USER => observed.insert(target.clone(), without_roles(new)),
                OWN_GROUP => {
                    observed.insert(Target::new(GROUP, model::future_id(&target.id)), without_roles(new.clone()));
                    observed.insert(target.clone(), new.with(MADE_FOR, &change.after));
                }
                _ => {}
            }
        }
        observed.apply(change);
        match (change.field.as_str(), change.after.first()) {
            (MANAGED_FOR, None) if target.kind == ROLE => observed.mark_absent(target.clone()),
            (ACCOUNT, Some(account)) => observed.amend(target, |user| {
                user.flag(IS_MACHINE, true).with(MANAGED_FOR, model::namespace_of_account(account))
            }),
            _ => {}
        }
    }
    Some(observed)
}

fn without_roles(holder: Object) -> Object {
    holder.with(ROLES, Values::new()).with(LINGERING, Values::new())
}
