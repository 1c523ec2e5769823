//! A ServiceUserGrant is an API key in Keep, and a Secret that receives the key.

use super::super::model::{self, API_KEY, KEY_REFERENCE, SERVICE_USER};
use super::super::rules::Account;
use crate::api::{Ownership, Reason};
use crate::engines::{SECRET, secret_fields};
use crate::grants::{Asker, ResolvedGrant};
use crate::plan::{Claim, Context, Desired, Target, values};

pub fn claim(cx: Context<'_>, grant: &ResolvedGrant<'_>, desired: &mut Desired) {
    let (name, namespace) = (&grant.service_user.name, &grant.key.namespace);
    let Some(secret_name) = &grant.spec.credentials_secret_name else { return };
    let (key, secret) = (Target::new(SERVICE_USER, name), Target::new(SECRET, format!("{namespace}/{secret_name}")));
    let account = Account::of(cx.view, &cx.view.holdings(&Asker::from(grant.service_user.clone())));
    let Some(account) = account.ok().filter(|account| !account.observed || grant.observes) else {
        let message = format!("no enforced Role gives {name} a built-in role, and a Keep key needs one");
        desired
            .findings
            .problem(Reason::ReferenceNotFound, "spec.serviceUser", message)
            .help("name it as a ServiceUser subject of such a Role");
        return;
    };
    let wanted = model::api_key(&account.role, namespace);
    let expires_at = account.reach.expires_at.into_iter().chain(grant.spec.expires_at).min();
    let claim = Claim::on(&key, API_KEY, Ownership::Whole).value(&wanted, expires_at);
    let delivery = Claim::on(&secret, secret_fields::HOLDS, Ownership::Whole);
    if cx.observed.field(&secret, secret_fields::HOLDS).is_none() {
        // No key is made that could not be delivered, but one that is no longer wanted goes all the same.
        desired.claim(delivery.blocked());
        return desired.claim(claim.blocked());
    }
    let existing = desired.own_object(cx, &secret).seen();
    if existing.is_some_and(|secret| {
        secret.is(secret_fields::FOREIGN) || secret.scalar(secret_fields::GRANT) != Some(&grant.key.name)
    }) {
        let message = format!("the Secret {secret_name} was not made for this grant, and is left alone");
        desired
            .findings
            .problem(Reason::Conflict, "spec.credentialsSecretName", message)
            .help("choose another name, or delete that Secret");
        return desired.claim(claim.blocked());
    }
    desired.claim(claim);
    // The key's name is known only once it exists. Until then the Secret keeps what it has.
    let current = cx.observed.get(&key).found().filter(|key| key.field(API_KEY) == Some(&values([&wanted])));
    desired.claim(match current.and_then(|key| key.scalar(KEY_REFERENCE)) {
        Some(reference) => delivery.value(reference, expires_at),
        None => delivery
            .values(
                existing
                    .and_then(|secret| secret.scalar(secret_fields::HOLDS))
                    .map(|held| (held.to_owned(), expires_at)),
            )
            .blocked(),
    });
    let message = format!("the key acts as {}, and every Keep admin can read it", model::identity(name));
    desired.warn_if_live(cx, "spec.serviceUser", message);
}
