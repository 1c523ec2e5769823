//! Writes to users: their roles, and the accounts and passwords of service users.

use std::collections::BTreeSet;

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use reqwest::{Method, StatusCode};
use secrecy::{ExposeSecret, SecretString};
use serde_json::{Value, json};

use super::api::Api;
use super::halving::Halving;
use super::wire::{Listed, Named, User};
use crate::api::Reason;
use crate::engines::airflow::names;
use crate::engines::{Credentials, EngineError, Result, marker};
use crate::plan::Change;

fn random_password() -> Result<SecretString> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).map_err(|_| EngineError::unavailable("the system gives no random numbers"))?;
    // The ending satisfies a site that asks for several classes of character.
    Ok(format!("{}-Aa1", URL_SAFE_NO_PAD.encode(bytes)).into())
}

async fn patch(api: &Api, username: &str, field: &str, value: Value) -> Result<()> {
    let body = json!({field: value});
    let reply = api.send_to::<User>(Method::PATCH, username, &[("update_mask", field)], Some(&body)).await?;
    if reply.status == StatusCode::BAD_REQUEST && field == "roles" {
        return Err(EngineError::rejected(Reason::ReferenceNotFound, "Airflow has no such role"));
    }
    reply.success().map(drop)
}

/// A write replaces all of a user's roles and has no version check, so they are read just before it.
async fn edit_roles(api: &Api, username: &str, removed: &[&String], added: &[&String]) -> Result<()> {
    let held = api.one::<User>(username).await?.roles;
    let kept = held.iter().filter(|role| !removed.contains(&&role.name)).cloned();
    let next: BTreeSet<Named> = kept.chain(added.iter().map(|name| Named { name: (*name).clone() })).collect();
    if next == held { Ok(()) } else { patch(api, username, "roles", json!(next)).await }
}

pub async fn set_roles(api: &Api, change: &Change) -> Result<()> {
    let username = &change.target.id;
    let (removed, added): (Vec<_>, Vec<_>) = (change.removed().collect(), change.added().collect());
    if added.is_empty() {
        return edit_roles(api, username, &removed, &[]).await;
    }
    let mut halving = Halving::new(added.len(), added.len());
    while let Some(range) = halving.next_range() {
        let result = edit_roles(api, username, &removed, added.get(range.clone()).unwrap_or_default()).await;
        halving.record(range, &result);
    }
    halving.into_results().into_iter().collect::<Result<()>>().map_err(|error| match error {
        // The role's creation has just failed, and is tried again soon.
        EngineError::Rejected(Reason::ReferenceNotFound, cause) => EngineError::Unavailable(cause),
        other => other,
    })
}

/// One member who cannot be removed does not keep the others in.
pub async fn remove_members(api: &Api, change: &Change) -> Result<()> {
    let mut result = Ok(());
    for username in change.removed() {
        result = result.and(edit_roles(api, username, &[&change.target.id], &[]).await);
    }
    result
}

pub async fn set_account(api: &Api, change: &Change) -> Result<()> {
    let username = &change.target.id;
    let Some(namespace) = change.after.first() else {
        own_account(api, username).await?;
        return api.send_to::<User>(Method::DELETE, username, &[], None).await?.success().map(drop);
    };
    // Nobody learns this password. The one for the Secret is set when that is written.
    let body = json!({
        "username": username,
        "email": names::service_email(username, namespace),
        "first_name": username,
        "last_name": marker::PLAIN,
        "password": random_password()?.expose_secret(),
        "roles": [{"name": names::personal_role(username)}],
    });
    let reply = api.send(Method::POST, User::PATH, &[], Some(&body)).await?;
    match reply.status {
        StatusCode::CONFLICT => Err(EngineError::Stale),
        StatusCode::BAD_REQUEST => Err(EngineError::unavailable("its role has not been made yet")),
        _ => reply.success().map(drop),
    }
}

async fn own_account(api: &Api, username: &str) -> Result<User> {
    let user = api.one::<User>(username).await?;
    match names::made_for(username, &user.email) {
        Some(_) => Ok(user),
        None => Err(EngineError::rejected(Reason::Conflict, format!("flowgrant did not make the user {username}"))),
    }
}

/// Gives a service user a new password, since Airflow shows none. Signing in with it is the only way to read it back.
pub async fn issue_password(api: &Api, reference: &str) -> Result<Credentials> {
    let (username, created) = reference.split_once(' ').unwrap_or((reference, ""));
    if own_account(api, username).await?.created_on.unwrap_or_default() != created {
        return Err(EngineError::Stale);
    }
    let password = random_password()?;
    patch(api, username, "password", json!(password.expose_secret())).await?;
    if api.sign_in(username, &password).await?.is_none() {
        let message = format!("Airflow does not let {username} sign in with its password, as under OAuth or LDAP");
        return Err(EngineError::rejected(Reason::Unsupported, message));
    }
    Ok(Credentials([("username".to_owned(), username.into()), ("password".to_owned(), password)].into()))
}
