//! Adds and removes bindings, one call for each.

use reqwest::{Method, RequestBuilder, StatusCode};
use serde_json::{Value, json};

use super::super::language::template::Parameters;
use super::super::terms::Terms;
use super::account::Account;
use super::bindings::{self, Binding};
use super::directory::Directory;
use super::errors::{self, accepted, removed};
use super::writes::{Step, missing, policy_uuid, step_by_step};
use crate::api::Reason;
use crate::engines::{EngineError, Result};
use crate::plan::Change;

pub async fn set_bindings(account: &Account, change: &Change) -> Result<()> {
    let (policy, directory) = (&change.target.id, &account.directory());
    step_by_step(change, |step| async move {
        let (Step::Add(value) | Step::Remove(value)) = step;
        let declared = Terms::of_value(&change.field, value).ok_or_else(|| missing(value))?;
        match step {
            Step::Add(_) => bind(account, directory, policy, &declared).await,
            Step::Remove(_) => unbind(account, directory, policy, &declared).await,
        }
    })
    .await
}

/// A binding's body. It fails if a boundary is not known, so that nothing is ever bound without it.
fn body(directory: &Directory, terms: &Terms, metadata: &Parameters) -> Result<Value> {
    let uuid =
        |name: &String| directory.boundaries.uuid_of(name).ok_or_else(|| missing(&format!("the boundary {name}")));
    let boundaries = terms.boundaries.iter().map(uuid).collect::<Result<Vec<_>>>()?;
    Ok(json!({"parameters": terms.parameters, "metadata": metadata, "boundaries": boundaries}))
}

async fn bind(account: &Account, directory: &Directory, policy: &str, declared: &(String, Terms)) -> Result<()> {
    let (name, terms) = declared;
    let group = directory.groups.get(name).ok_or_else(|| missing(&format!("the group {name}")))?;
    let (policy, body) = (
        policy_uuid(account, directory, policy),
        body(directory, terms, &bindings::mark(name, terms, &account.environment))?,
    );
    let request = account.level(terms.account_wide, Method::POST, &["bindings", &policy, &group.uuid]);
    let reply = account.http.write(request.json(&body)).await?;
    if errors::is(&reply, StatusCode::BAD_REQUEST) || errors::is(&reply, StatusCode::CONFLICT) {
        // A duplicate is refused, and this may be our own, from a call whose reply was lost.
        let present = bindings::fetch(account, terms.account_wide, &[&policy, &group.uuid]).await;
        if present.iter().flatten().any(|binding| binding.marked.as_ref() == Some(declared)) {
            return Ok(());
        }
    }
    accepted(reply).map(drop)
}

fn request_for(account: &Account, method: Method, binding: &Binding) -> RequestBuilder {
    account.level(binding.account_wide, method, &["bindings", &binding.policy, &binding.group]).query(&binding.filter())
}

async fn unbind(account: &Account, directory: &Directory, policy: &str, declared: &(String, Terms)) -> Result<()> {
    let all = directory.policies.get(policy).into_iter().flat_map(|it| directory.bindings.of(it));
    let (mut meant, others): (Vec<_>, Vec<_>) =
        all.partition(|it| it.declared_as(directory).as_ref() == Some(declared));
    meant.sort_by_key(|binding| binding.marked.is_none());
    for binding in meant {
        if others.iter().any(|other| other.is_picked_with(binding)) {
            let message =
                format!("its binding to {} cannot be told from other bindings to it: remove it by hand", declared.0);
            return Err(EngineError::rejected(Reason::Conflict, message));
        }
        let request = request_for(account, Method::DELETE, binding).query(&[("forceMultiple", false)]);
        let reply = account.http.write(request).await?;
        // That is the answer for a binding that is gone already. The read-back shows whether it is.
        if !errors::is(&reply, StatusCode::BAD_REQUEST) {
            removed(reply)?;
        }
    }
    Ok(())
}

/// Gives a binding of ours the terms again that it was made with.
pub async fn restore_terms(account: &Account, change: &Change) -> Result<()> {
    let directory = &account.directory();
    let is_meant = |binding: &&Binding| binding.object(directory).is_some_and(|(target, ..)| target == change.target);
    let binding = directory.bindings.all().find(is_meant).ok_or(EngineError::Stale)?;
    let (_, terms) = binding.marked.as_ref().ok_or(EngineError::Stale)?;
    let request = request_for(account, Method::PUT, binding).json(&body(directory, terms, &binding.metadata)?);
    accepted(account.http.write(request).await?).map(drop)
}
