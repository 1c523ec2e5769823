//! A ServiceUserGrant as an Airflow user with a role of its own, and a Secret that receives its password.

use super::accounts::{self, Account};
use super::expiry::End;
use super::own_roles::{self, blocked_unless};
use crate::api::{Ownership, Reason};
use crate::engines::airflow::model::{CREATED, LOGIN, MADE_FOR, USER};
use crate::engines::airflow::names;
use crate::engines::{SECRET, secret_fields};
use crate::grants::ResolvedGrant;
use crate::plan::{Claim, Context, Desired, Lookup, Object, Target};

const PATH: &str = "spec.serviceUser";

pub fn claim(cx: Context<'_>, grant: &ResolvedGrant<'_>, desired: &mut Desired) {
    let (name, namespace) = (&grant.service_user.name, &grant.key.namespace);
    let target = Target::new(USER, name);
    let account = Claim::on(&target, MADE_FOR, Ownership::Whole);
    let (user, login) = (desired.object(cx, &target), desired.object(cx, &Target::new(LOGIN, name.to_lowercase())));
    let is_free = matches!(login, Lookup::Absent | Lookup::Assumed) && grant.spec.service_user.create == Some(true);
    let may_exist = match user.seen().and_then(|user| user.scalar(MADE_FOR)) {
        Some(other) if other != namespace => {
            let message = format!("{name} was made for another namespace, which may know its password");
            desired.findings.problem(Reason::Conflict, PATH, message).help("choose another name");
            // The claim has this grant planned again when the other namespace lets go.
            return desired.claim(account.blocked());
        }
        Some(_) => true,
        None if is_free => may_create(cx, desired),
        None => return adopt(cx, grant, desired),
    };
    let Some(end) = End::before(cx, grant.spec.expires_at, desired) else { return };
    let is_usable = may_exist && deliver(cx, grant, user.seen(), end, desired);
    desired.claim(blocked_unless(is_usable, account.value(namespace, end.time())));
    // Airflow would give a user without a role the one that new registrations get.
    let member = if is_usable { Account::Usable(name.clone()) } else { Account::Unusable(vec![name.clone()]) };
    own_roles::claim_personal(cx, &names::personal_role(name), &member, end, desired);
}

fn may_create(cx: Context<'_>, desired: &mut Desired) -> bool {
    let Some((message, help)) = accounts::why_none_can_be_made(cx) else { return true };
    desired.findings.problem(Reason::Unsupported, "spec.serviceUser.create", message).help(help);
    false
}

/// An account that flowgrant did not make is only named. It is never deleted, and its password is never set.
fn adopt(cx: Context<'_>, grant: &ResolvedGrant<'_>, desired: &mut Desired) {
    let name = &grant.service_user.name;
    if !accounts::find(cx, grant.key, &grant.service_user, "spec.serviceUser.name", desired).is_usable() {
        return;
    }
    if grant.spec.credentials_secret_name.is_some() {
        let message = format!("Airflow has a user {name} that flowgrant did not make, so its password is left alone");
        desired.findings.problem(Reason::Conflict, PATH, message).help("choose another name");
    } else if grant.spec.expires_at.is_some() {
        desired.warn_if_live(
            cx,
            "spec.expiresAt",
            format!("flowgrant did not make {name}, so expiry will not delete it"),
        );
    }
}

/// Claims the Secret, if there is to be one. Returns false if the password could not be delivered.
fn deliver(cx: Context<'_>, grant: &ResolvedGrant<'_>, user: Option<&Object>, end: End, desired: &mut Desired) -> bool {
    let Some(secret_name) = &grant.spec.credentials_secret_name else { return true };
    let secret = Target::new(SECRET, format!("{}/{secret_name}", grant.key.namespace));
    let delivery = Claim::on(&secret, secret_fields::HOLDS, Ownership::Whole);
    if cx.observed.field(&secret, secret_fields::HOLDS).is_none() {
        desired.claim(delivery.blocked());
        return false;
    }
    let existing = desired.own_object(cx, &secret).seen();
    if existing
        .is_some_and(|it| it.is(secret_fields::FOREIGN) || it.scalar(secret_fields::GRANT) != Some(&grant.key.name))
    {
        let message = format!("the Secret {secret_name} was not made for this grant, and is left alone");
        desired
            .findings
            .problem(Reason::Conflict, "spec.credentialsSecretName", message)
            .help("choose another name, or delete that Secret");
        return false;
    }
    // The time of creation is part of it, so that an account that is made again gets a new password.
    let reference = user.map(|user| format!("{} {}", user.name, user.scalar(CREATED).unwrap_or_default()));
    let held = existing.and_then(|secret| secret.scalar(secret_fields::HOLDS)).map(str::to_owned);
    let is_known = reference.is_some();
    desired.claim(blocked_unless(is_known, delivery.values(reference.or(held).map(|value| (value, end.time())))));
    true
}
