//! Against the real Keep.

mod agreement;
mod fixture;
mod roles;
mod service_users;
mod stories;
mod workflows;

pub use fixture::Keep;
use serde_json::{Value, json};

use crate::contract::Fixture;
use crate::support::*;

contract!(Keep);

/// A bed with its Engine applied and an operator running.
pub async fn serve(bed: Bed) -> (Bed, Keep, Operator) {
    let keep = Keep::start(&bed).await;
    bed.credentials(keep.credentials()).await;
    bed.engine(keep.engine_spec()).await;
    let operator = bed.operator();
    bed.ready(ENGINE, &bed.id).await;
    (bed, keep, operator)
}

/// Lets three scans come by the interval, since one that is asked for also retries what was rejected. Returns the
/// writes so far.
pub async fn after_routine_scans(bed: &Bed) -> Vec<Call> {
    let mut calls = bed.proxy.take_calls();
    let before = calls.len();
    bed.edit(ENGINE, &bed.id, json!({"interval": "1s"})).await;
    eventually("three scans have begun", async || {
        calls.extend(bed.proxy.take_calls());
        calls[before..].iter().filter(|call| call.path == "/whoami").count() >= 3
    })
    .await;
    calls.into_iter().filter(Keep::is_write).collect()
}

pub fn runs(subject: Value) -> Value {
    with(subject, json!({"verbs": ["run"]}))
}

/// A policy that lists these users on one workflow.
pub fn listing(workflow: &str, users: &[&str]) -> Value {
    json!({"workflows": [{"id": workflow}], "access": users.iter().map(|name| runs(user(name))).collect::<Vec<_>>()})
}

/// A Role that gives these users a built-in role.
pub fn giving(keep_role: &str, users: &[&str]) -> Value {
    json!({"includes": [builtin(keep_role)], "subjects": users.iter().map(|name| user(name)).collect::<Vec<_>>()})
}
