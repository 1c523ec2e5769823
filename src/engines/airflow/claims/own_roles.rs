//! The Airflow roles that stand for Roles and for single users.

use std::collections::BTreeSet;

use super::accounts::Account;
use super::expiry::End;
use crate::api::{Ownership, Reason};
use crate::engines::airflow::model::{ALL_PERMISSIONS, EXISTS, MEMBERS, ROLE, ROLES, TRUE, USER};
use crate::engines::airflow::names;
use crate::engines::airflow::permissions::BUILTIN_ROLES;
use crate::grants::{ResolvedRole, did_you_mean};
use crate::plan::{Claim, Context, Desired, Lookup, Target};

pub enum OwnRole {
    /// The Role only hands out roles that Airflow has already, so it needs none of its own.
    None,
    /// flowgrant makes it, says who is in it, and deletes it.
    Derived(String),
    /// It may have been there before, may get members at login, and may be named in a DAG's code.
    Chosen(String),
    /// A namespace with limits has chosen a name, which alone can bring members and rights.
    Forbidden,
}

impl OwnRole {
    pub fn of(role: &ResolvedRole<'_>) -> Self {
        match names::chosen(role.spec) {
            Some(name) if role.tenancy.is_trusted() => Self::Chosen(name.to_owned()),
            Some(_) => Self::Forbidden,
            None if role.closure.rules.is_empty() && !role.closure.builtin_roles.is_empty() => Self::None,
            None => Self::Derived(names::role_of(role.key)),
        }
    }
}

pub fn blocked_unless(is_usable: bool, claim: Claim) -> Claim {
    if is_usable { claim } else { claim.blocked() }
}

/// Creates a role if it is missing, and never deletes it.
pub fn ensure(name: &str) -> Claim {
    Claim::on(&Target::new(ROLE, name), EXISTS, Ownership::Setting).value(TRUE, None)
}

/// Creates a role, and deletes it once no resource claims it so.
pub fn own(name: &str, end: End) -> Claim {
    Claim::on(&Target::new(ROLE, name), EXISTS, Ownership::Shared).value(TRUE, end.time())
}

/// Takes out of a field of a role whatever `belongs` does not hold for, and adds nothing.
///
/// Other resources give values there too, each under its own mode and limits, so no one of them can claim it whole.
pub fn remove_strays(cx: Context<'_>, role: &str, field: &str, belongs: impl Fn(&str) -> bool, desired: &mut Desired) {
    let target = Target::new(ROLE, role);
    desired.own_object(cx, &target);
    if let Some(content) = cx.observed.field(&target, field).filter(|content| !content.iter().all(|it| belongs(it))) {
        let kept = content.iter().filter(|value| belongs(value)).map(|value| (value.clone(), None));
        desired.claim(Claim::on(&target, field, Ownership::Setting).values(kept));
    }
}

/// Claims the role that has `account` as its only member, and no global permission.
pub fn claim_personal(cx: Context<'_>, role: &str, account: &Account, end: End, desired: &mut Desired) {
    let (usernames, is_usable) = (account.usernames(), account.is_usable());
    let membership = Claim::on_each(USER, usernames.to_vec(), ROLES, Ownership::Shared).value(role, end.time());
    desired.claim(blocked_unless(is_usable, own(role, end)));
    desired.claim(blocked_unless(is_usable, membership));
    remove_strays(cx, role, MEMBERS, |member| usernames.iter().any(|username| username == member), desired);
    remove_strays(cx, role, ALL_PERMISSIONS, |_| false, desired);
}

/// Those of `roles` that Airflow has. Each of the others is reported.
pub fn existing<'n>(
    cx: Context<'_>,
    roles: impl IntoIterator<Item = &'n str>,
    path: &str,
    desired: &mut Desired,
) -> BTreeSet<&'n str> {
    let found = roles.into_iter().filter(|name| {
        let lookup = desired.object(cx, &Target::new(ROLE, *name));
        if matches!(lookup, Lookup::Absent) {
            desired
                .findings
                .problem(Reason::ReferenceNotFound, path, format!("Airflow has no role {name}"))
                .help(did_you_mean(name, BUILTIN_ROLES).unwrap_or_default());
        }
        lookup.found().is_some()
    });
    found.collect()
}
