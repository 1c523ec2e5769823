//! Owners and visibility.

use serde_json::{Value, json};

use super::fixture::*;
use crate::contract::{Fixture, Scene};
use crate::support::*;

fn public(name: &str) -> Value {
    json!({"workflows": [{"name": name}], "visibility": "Team"})
}

/// terraform-provider-dynatrace#373, #1063 and #579: `false` taken for unset, a full body that a simple workflow
/// refuses, and a new property that made every plan dirty.
#[tokio::test(flavor = "multi_thread")]
async fn only_the_access_fields_are_sent_and_compared() {
    let (scene, _operator) = Scene::running().await;
    scene.state().workflow(&scene.workflow).rest["type"] = json!("SIMPLE");
    let policy = scene
        .apply_until_ready(POLICY, "policy", with(public("Restart ledger"), json!({"owner": user(&scene.bob)})))
        .await;
    assert_says(&warnings(&policy), "past executions keep");

    let writes = scene.take_writes();
    let bodies: Value = writes.iter().map(|call| serde_json::from_slice::<Value>(&call.body).unwrap()).collect();
    assert_eq!(bodies, json!([{"owner": scene.uid(&scene.bob), "ownerType": "USER", "isPrivate": false}]));
    assert!(writes.iter().all(|call| call.method == "PATCH" && call.path.ends_with("?adminAccess=true")));
    assert_eq!(scene.state().workflow(&scene.workflow).actor, scene.engine.author);

    scene.state().workflow(&scene.workflow).rest["guide"] = json!("");
    scene.bed.scan().await;
    scene.assert_no_writes();
}

/// terraform-provider-dynatrace#772: an export lost the workflows whose triggers it could not decode.
#[tokio::test(flavor = "multi_thread")]
async fn no_workflow_is_dropped_in_silence() {
    let (scene, _operator) = Scene::running().await;
    let (odd, broken) =
        (scene.engine.add_workflow("Report odd").await, scene.engine.add_workflow("Report broken").await);
    scene.state().workflow(&odd).rest["trigger"] = json!({"eventTrigger": {"tags": [[["a"], 7]]}});
    scene.state().workflow(&broken).rest["isPrivate"] = json!("perhaps");
    scene.apply_until_ready(POLICY, "reports", public("Report *")).await;
    assert!(!scene.state().workflow(&odd).is_private);
    scene.bed.scan().await;
    assert_says(&warnings(&scene.bed.ready(ENGINE, &scene.bed.id).await), &broken);
    let by_id = json!({"workflows": [{"id": broken}], "visibility": "Owner"});
    assert_says(&scene.apply_until_failing(POLICY, "broken", by_id, "EngineUnavailable").await, "cannot read");
}

/// terraform-provider-dynatrace#517: an owner that did not take gave endless drift.
#[tokio::test(flavor = "multi_thread")]
async fn a_write_that_does_not_take_is_reported_and_not_hammered() {
    let (scene, _operator) = Scene::running().await;
    scene.state().behaviour.ignores_owner = true;
    let spec = json!({"workflows": [{"id": scene.workflow}], "owner": user(&scene.bob)});
    assert_says(&scene.apply_until_failing(POLICY, "policy", spec, "EngineUnavailable").await, "does not show it");
    assert!(scene.take_writes().len() <= 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn writing_stops_if_admin_mode_turns_out_to_take_the_actor() {
    let (scene, _operator) = Scene::running().await;
    scene.state().behaviour.admin_mode_keeps_actor = false;
    let other = scene.engine.add_workflow("Other").await;
    scene.apply_until_ready(POLICY, "first", public("Restart ledger")).await;
    assert_says(
        &scene.apply_until_failing(POLICY, "second", public("Other"), "Unsupported").await,
        "changed a workflow's actor",
    );
    assert_eq!(scene.state().workflow(&other).actor, scene.engine.author);
    assert_says(ready_message(&scene.bed.reconcile(ENGINE, &scene.bed.id).await), "changed a workflow's actor");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_owning_role_stands_for_all_its_holders_even_after_the_policy_goes() {
    let (scene, _operator) = Scene::running().await;
    let subjects = json!({"subjects": [user(&scene.alice), user(&scene.bob)]});
    scene.apply_until_ready(ROLE, "runners", with(scene.engine.runner_role(), subjects)).await;
    scene.apply_until_ready(ROLE, "team", json!({"subjects": [user(&scene.alice)]})).await;
    scene.apply_until_ready(ROLE, "leads", json!({"includes": [role("team")], "subjects": [user(&scene.bob)]})).await;
    scene.apply_until_ready(POLICY, "policy", owned_by(&scene.workflow, "team")).await;
    assert_eq!(scene.who_runs().await, [true, true]);

    scene.bed.delete(POLICY, "policy").await;
    assert_eq!(scene.who_runs().await, [true, true]);
    scene.bed.delete(ROLE, "leads").await;
    scene.until_runs([true, false]).await;
    scene.bed.delete(ROLE, "team").await;
    assert_eq!(scene.state().account.group(&scene.named("team (owners)")), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deletion_between_two_pages_hides_no_workflow() {
    let scene = Scene::<Dynatrace>::bare(Bed::new().await).await;
    scene.state().behaviour.largest_page = 2;
    let mut ids = Vec::new();
    for i in 0..5 {
        ids.push(scene.engine.add_workflow(&format!("Report {i}")).await);
    }
    let (stand_in, first) = (scene.engine.stand_in.clone(), ids.remove(0));
    scene.bed.proxy.intercept(move |call, forward| {
        if call.path.contains("offset=2&search") {
            stand_in.state().delete_workflow(&first);
        }
        forward
    });
    let _operator = scene.bed.operator();
    let policy = scene.apply_until_ready(POLICY, "reports", public("Report *")).await;
    assert_eq!(policy["status"]["matched"][0]["ids"], json!(ids));
}
