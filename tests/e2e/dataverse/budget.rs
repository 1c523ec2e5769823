//! The daily allowance of requests, in which each part of a batch counts.

use serde_json::json;

use super::fixture::*;
use super::standin::*;
use crate::support::*;

fn add_held_roles(env: &mut Environment, are_managed: bool) {
    for i in 0..80 {
        let role = json!({"name": format!("Role {i}"), "ismanaged": are_managed});
        let role = env.add_role_row(role, &[("prvReadWorkflow", BASIC)]);
        env.assign(ADMIN, &role);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_later_scan_does_not_read_the_managed_roles_again() {
    let stage = Stage::new().await;
    add_held_roles(&mut stage.env(), true);
    let _operator = stage.bed.operator();
    let engine = stage.bed.ready(ENGINE, &stage.bed.id).await;
    assert!(engine["status"]["warnings"].is_null(), "{engine:#}");
    let first = std::mem::take(&mut stage.env().operations);
    stage.bed.reconcile(ENGINE, &stage.bed.id).await;
    let second = stage.env().operations;
    println!("the first scan took {first} operations, and the second {second}");
    assert!(first > 80 && second < 20, "{first}, then {second}");
}

#[tokio::test(flavor = "multi_thread")]
async fn check_warns_of_scans_that_would_use_up_the_tenants_allowance() {
    let standin = StandIn::start().await;
    let check = async || live(&standin, &["check"], "").await.succeeded().stdout;
    assert!(!check().await.contains("requestsPerDay"));
    add_held_roles(&mut standin.env(), false);
    assert_says(&check().await, "set dataverse.requestsPerDay");
}

#[tokio::test(flavor = "multi_thread")]
async fn scans_wait_for_the_daily_budget_and_revocations_do_not() {
    let stage = Stage::new().await;
    let (bed, [alice, bob]) = (&stage.bed, stage.people(["alice", "bob"]));
    bed.edit(ENGINE, &bed.id, json!({"interval": "1s", "dataverse": {"requestsPerDay": 100}})).await;
    let lapsing = with(person("bob"), json!({"expiresAt": "2099-01-01T00:00:00Z"}));
    stage.readers(&[person("alice"), lapsing]).await;
    let _operator = bed.operator();
    stage.warned(ENGINE, &bed.id, "to keep within requestsPerDay").await;
    bed.ready(ROLE, "readers").await;

    bed.edit(ROLE, "readers", json!({"subjects": [with(person("bob"), json!({"expiresAt": in_seconds(4)}))]})).await;
    eventually("both have lost it", async || [&alice, &bob].map(|it| stage.env().roles_of(it).len()) == [0, 0]).await;
    let scans = bed.proxy.take_calls().into_iter().filter(|call| call.path.contains("/flowmachinegroups"));
    assert_eq!(scans.count(), 1);
}
