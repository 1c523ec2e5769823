//! Against the real Airflow. Each test has a server of its own.

mod accounts;
mod agreement;
mod example;
mod expiry;
mod fixture;
mod import;
mod names;
mod other_writers;
mod paging;
mod policies;
mod refusals;
mod roles;
mod selectors;
mod server;
mod service_users;
mod stories;

pub use fixture::Airflow;
use fixture::{STAFF, VERBS};
use serde_json::{Value, json};

use crate::contract::{Fixture, Scene};
use crate::support::*;

contract!(Airflow);

/// The DAG of every scene.
const LEDGER: &str = "restart_ledger";
const NOTHING: [&str; 0] = [];

/// Alice, Bob and [`LEDGER`], with no resources yet and an operator running.
async fn serve() -> (Scene<Airflow>, Operator) {
    let scene = Scene::<Airflow>::bare(Bed::new().await).await;
    let operator = scene.bed.operator();
    scene.bed.ready(ENGINE, &scene.bed.id).await;
    (scene, operator)
}

fn may(subject: Value, verbs: &[&str]) -> Value {
    with(subject, json!({"verbs": verbs}))
}

/// A policy that lets these users view what one selector matches.
fn viewers(selector: Value, users: &[&str]) -> Value {
    let access: Vec<_> = users.iter().map(|name| may(user(name), &["view"])).collect();
    json!({"workflows": Value::from([selector]), "access": access})
}

/// A Role that gives these users global permissions.
fn giving(permissions: &[&str], users: &[&str]) -> Value {
    json!({"rules": [{"permissions": permissions}], "subjects": users.iter().map(|name| user(name)).collect::<Vec<_>>()})
}

/// The Airflow role of a Role in the bed's namespace.
fn derived(bed: &Bed, name: &str) -> String {
    format!("flowgrant.{}.{name}", bed.id)
}

fn warnings(object: &Value) -> String {
    object["status"]["warnings"].to_string()
}

/// Waits until it has been tried and is not Ready, whatever the reason.
async fn not_ready(bed: &Bed, kind: &str, name: &str) -> Value {
    let has_failed = |object: &Value| {
        let ready = condition(object, "Ready");
        ready["status"] == "False" && ready["reason"] != "Progressing"
    };
    bed.until(kind, name, "not Ready", has_failed).await
}

/// Runs a command, with the Engine, its Secret and the resources from the cluster.
async fn ask(bed: &Bed, arguments: &[&str], stdin: &str) -> Output {
    flowgrant(&[arguments, &["--engine", &bed.id, "--operator-namespace", &bed.id]].concat(), stdin).await
}

/// Lets three scans come by the interval, since one that is asked for also retries what was given up. Returns the
/// writes since the calls were last taken.
async fn after_routine_scans(bed: &Bed) -> Vec<Call> {
    let mut calls = bed.proxy.take_calls();
    let before = calls.len();
    bed.edit(ENGINE, &bed.id, json!({"interval": "1s"})).await;
    eventually("three scans have begun", async || {
        calls.extend(bed.proxy.take_calls());
        calls[before..].iter().filter(|call| call.path == "/api/v2/version").count() >= 3
    })
    .await;
    calls.into_iter().filter(Airflow::is_write).collect()
}
