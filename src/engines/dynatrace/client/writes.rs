//! Writing to the account. Each call adds or removes one binding or one membership, and none replaces a list.

use std::sync::Arc;
use std::time::{Duration, Instant};

use reqwest::{Method, RequestBuilder, StatusCode};
use serde_json::json;

use super::super::language::meaning;
use super::super::model::{DENY, GROUP, SERVICE_USER};
use super::account::Account;
use super::directory::{Directory, Item};
use super::errors::{self, accepted, removed};
use crate::api::Reason;
use crate::engines::marker::NamedMarker;
use crate::engines::{EngineError, Result};
use crate::plan::Change;

/// A large group takes minutes to fill within the quota, and revocations must not wait that long.
const MAX_RUN_OF_GRANTS: Duration = Duration::from_secs(10);

/// One value of a field that is written value by value.
#[derive(Clone, Copy)]
pub enum Step<'a> {
    Add(&'a str),
    Remove(&'a str),
}

pub fn missing(what: &str) -> EngineError {
    EngineError::unavailable(format!("the account does not show {what}"))
}

/// Makes the steps that take access away, and then those that give it. One that fails holds up none of its own kind.
pub async fn step_by_step<'a, F>(change: &'a Change, make: impl Fn(Step<'a>) -> F) -> Result<()>
where
    F: Future<Output = Result<()>>,
{
    let added: Vec<_> = change.added().map(|value| Step::Add(value)).collect();
    let removed: Vec<_> = change.removed().map(|value| Step::Remove(value)).collect();
    let (taking, giving) = if change.target.id.ends_with(DENY) { (added, removed) } else { (removed, added) };
    for (steps, time_allowed) in [(taking, Duration::MAX), (giving, MAX_RUN_OF_GRANTS)] {
        let (began, mut result) = (Instant::now(), Ok(()));
        for step in steps {
            if began.elapsed() > time_allowed {
                return result.and(Err(EngineError::Throttled(Duration::from_secs(1))));
            }
            result = result.and(make(step).await);
        }
        result?;
    }
    Ok(())
}

async fn send(account: &Account, request: RequestBuilder) -> Result<()> {
    accepted(account.http.write(request).await?).map(drop)
}

fn marker(account: &Account, name: &str, namespace: &str) -> String {
    NamedMarker { name, namespace }.text(&account.environment)
}

pub fn policy_uuid(account: &Account, directory: &Directory, name: &str) -> String {
    directory.policies.get(name).map_or_else(|| account.derived_uuid(name), |policy| policy.uuid.clone())
}

pub async fn set_statements(account: &Account, change: &Change) -> Result<()> {
    let (name, directory) = (&change.target.id, account.directory());
    // A policy that is still bound cannot be deleted, so it is left to give nothing.
    if change.after.is_empty() && try_deleting_policy(account, name).await? {
        return Ok(());
    }
    let namespace = change.resources.first().map_or("", |key| &key.namespace);
    let body = json!({"name": name, "description": marker(account, name, namespace), "statementQuery": meaning::text(&change.after)});
    send(
        account,
        account.account_level(Method::PUT, &["policies", &policy_uuid(account, &directory, name)]).json(&body),
    )
    .await
}

/// False if it is still bound. Forcing it would remove bindings that others made.
async fn try_deleting_policy(account: &Account, name: &str) -> Result<bool> {
    let request =
        account.account_level(Method::DELETE, &["policies", &policy_uuid(account, &account.directory(), name)]);
    let reply = account.http.write(request.query(&[("force", false)])).await?;
    if errors::is(&reply, StatusCode::BAD_REQUEST) { Ok(false) } else { removed(reply).map(|()| true) }
}

pub async fn delete_policy(account: &Account, name: &str) -> Result<()> {
    let message = "it is still bound; remove the bindings that flowgrant did not make, or use deletionPolicy: Retain";
    try_deleting_policy(account, name).await?.then_some(()).ok_or_else(|| EngineError::unavailable(message))
}

pub async fn set_members(account: &Account, change: &Change) -> Result<()> {
    let directory = &account.directory();
    let group = directory.groups.get(&change.target.id).ok_or_else(|| missing("the group"))?;
    if group.owner.as_deref() != Some("LOCAL") {
        return Err(EngineError::rejected(Reason::Conflict, "its members come from an identity provider"));
    }
    step_by_step(change, |step| async move {
        let (Step::Add(member) | Step::Remove(member)) = step;
        let known = directory.subject(member).and_then(|user| user.email.as_deref());
        let email = known.or_else(|| member.strip_prefix("User ")).ok_or_else(|| missing(member))?;
        if let Some(user) = directory.subject(member) {
            account.state().memberships.note_write(&user.uuid);
        }
        if matches!(step, Step::Add(_)) {
            return send(account, account.identities(Method::POST, &["users", email]).json(&[&group.uuid])).await;
        }
        let request = account.identities(Method::DELETE, &["users", email, "groups"]);
        removed(account.http.write(request.query(&[("group-uuid", &group.uuid)])).await?)
    })
    .await
}

pub async fn create_group(account: &Account, name: &str, namespace: &str) -> Result<()> {
    let body = json!([{"name": name, "description": marker(account, name, namespace)}]);
    let reply = account.http.write(account.identities(Method::POST, &["groups"]).json(&body)).await?;
    if errors::is(&reply, StatusCode::BAD_REQUEST) || errors::is(&reply, StatusCode::CONFLICT) {
        // Names are unique, so this may be our own group, from a call whose reply was lost.
        return accepted(reply).map(drop).map_err(|error| EngineError::unavailable(error.to_string()));
    }
    let [group] = accepted(reply)?.json::<[Item; 1]>()?;
    note_creation(account, GROUP, group);
    Ok(())
}

/// Names may repeat, so it looks once more before it creates.
pub async fn create_service_user(account: &Account, name: &str, namespace: &str) -> Result<()> {
    account.list_service_users().await?;
    if account.directory().service_user(name).is_some() {
        return Err(EngineError::Stale);
    }
    let body = json!({"name": name, "description": marker(account, name, namespace)});
    let reply = account.http.write(account.identities(Method::POST, &["service-users"]).json(&body)).await?;
    note_creation(account, SERVICE_USER, accepted(reply)?.json()?);
    Ok(())
}

fn note_creation(account: &Account, kind: &'static str, item: Item) {
    let state = &mut *account.state();
    let listing = if kind == GROUP { &mut state.directory.groups } else { &mut state.directory.service_users };
    if listing.by_uuid(&item.uuid).is_none() {
        Arc::make_mut(listing).add(item.clone(), &account.environment);
    }
    state.unlisted.push((kind, item, Instant::now()));
}

pub async fn delete_group(account: &Account, name: &str) -> Result<()> {
    delete_own(account, "groups", account.directory().groups.get(name)).await
}

pub async fn delete_service_user(account: &Account, name: &str) -> Result<()> {
    delete_own(account, "service-users", account.directory().service_user(name)).await
}

async fn delete_own(account: &Account, collection: &str, item: Option<&Item>) -> Result<()> {
    for uuid in item.into_iter().filter(|item| item.namespace.is_some()).flat_map(Item::uuids) {
        account.state().unlisted.retain(|(_, new, _)| new.uuid != *uuid);
        removed(account.http.write(account.identities(Method::DELETE, &[collection, uuid])).await?)?;
    }
    Ok(())
}
