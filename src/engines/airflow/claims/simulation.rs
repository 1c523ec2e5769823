//! What Airflow shows after some changes, so that `plan` can tell those that follow.

use crate::engines::airflow::model::{self, ACCOUNTS, CREATED, EXISTS, LOGIN, MADE_FOR, ROLES};
use crate::engines::{SECRET, secret_fields};
use crate::plan::{Change, Object, Observed, Target};

/// A DAG's rights may wait for a new role, and a Secret follows its account.
pub fn after(before: &Observed, changes: &[Change]) -> Option<Observed> {
    if !changes.iter().any(|change| [EXISTS, MADE_FOR].contains(&change.field.as_str())) {
        return None;
    }
    let mut observed = before.clone();
    for change @ Change { target, .. } in changes {
        let login = Target::new(LOGIN, &target.id);
        match (change.field.as_str(), change.after.is_empty()) {
            (EXISTS | secret_fields::HOLDS, true) => observed.mark_absent(target.clone()),
            (EXISTS, false) => observed.insert(target.clone(), model::empty_role(&target.id)),
            (MADE_FOR, true) => [target.clone(), login].into_iter().for_each(|gone| observed.mark_absent(gone)),
            (MADE_FOR, false) => {
                let user = Object::named(&target.id).with(MADE_FOR, &change.after).with(ROLES, [""; 0]);
                observed.insert(target.clone(), user.with(CREATED, ["<time of creation>"]));
                observed.insert(login, Object::named(&target.id).with(ACCOUNTS, [&target.id]));
            }
            _ => observed.apply(change),
        }
        if target.kind == SECRET && !change.after.is_empty() {
            let grant = change.resources.first().map(|grant| &grant.name);
            observed.amend(target, |secret| secret.with(secret_fields::GRANT, grant));
        }
    }
    Some(observed)
}
