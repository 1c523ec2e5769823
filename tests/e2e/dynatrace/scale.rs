//! What scans cost, in calls.

use std::collections::BTreeSet;

use serde_json::json;

use super::fixture::*;
use super::standin::{Behaviour, Binding};
use crate::contract::{Fixture, Scene};
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_scan_of_5000_managed_workflows_takes_at_most_100_calls() {
    let scene = Scene::<Dynatrace>::bare(Bed::new().await).await;
    let ids: Vec<_> =
        (0..5000).map(|i| scene.state().add_workflow(&format!("Batch {i}"), &scene.engine.author)).collect();
    let _operator = scene.bed.operator();
    let spec = json!({"workflows": [{"name": "Batch *"}], "owner": user("author@example.com"), "visibility": "Owner"});
    let policy = scene.apply_until_ready(POLICY, "batches", spec).await;
    assert_eq!(policy["status"]["matched"][0]["ids"].as_array().unwrap().len(), 5000);

    scene.engine.let_in(&scene.bob, &ids[4999]).await;
    scene.bed.proxy.take_calls();
    scene.bed.reconcile(ENGINE, &scene.bed.id).await;
    scene
        .bed
        .until(POLICY, "batches", "corrected", |policy| policy["status"]["drift"]["lastCorrected"].is_object())
        .await;
    let calls = scene.bed.proxy.take_calls().iter().filter(|call| call.path.starts_with("/platform")).count();
    println!("{calls} Automation calls");
    assert!((50..=100).contains(&calls), "{calls} calls");
}

/// At the real quota, so the scan takes over a minute.
#[tokio::test(flavor = "multi_thread")]
async fn with_200_policies_a_scan_keeps_the_quota_and_an_edit_overtakes_it() {
    let scene = Scene::<Dynatrace>::bare(Bed::new().await).await;
    scene.bed.engine(with(scene.engine.engine_spec(), json!({"requestsPerMinute": null}))).await;
    scene.state().behaviour = Behaviour::default();
    let _operator = scene.bed.operator();
    scene
        .apply_until_ready(
            ROLE,
            "runners",
            json!({"rules": [allow(&[RUN])], "subjects": [user(&scene.alice), user(&scene.bob)]}),
        )
        .await;
    {
        let account = &mut scene.state().account;
        let group = account.group("readers").unwrap();
        for i in account.policies.len()..200 {
            let policy = account.add_policy(&format!("other {i}"), "ALLOW storage:logs:read;");
            account.bind(&policy, &group, Binding::default());
        }
    }
    scene.bed.proxy.take_calls();
    let mut read = BTreeSet::new();
    let mut policies_read = || {
        let paths = scene.bed.proxy.take_calls().into_iter().map(|call| call.path);
        read.extend(paths.filter(|path| path.contains("/repo/account/") && path.contains("/policies/")));
        read.len()
    };
    scene
        .bed
        .patch(
            ENGINE,
            &scene.bed.id,
            json!({"metadata": {"annotations": {"flowgrant.dev/reconcile-requested-at": "1"}}}),
        )
        .await;
    eventually("the scan is under way", async || policies_read() >= 10).await;

    scene.bed.edit(ROLE, "runners", json!({"subjects": [user(&scene.alice)]})).await;
    eventually("Bob's right is revoked", async || !scene.holds(&scene.bob, RUN)).await;
    assert!(policies_read() < 200, "the edit waited for the scan");
    for count in [100, 200] {
        eventually("the scan goes on", async || policies_read() >= count).await;
    }
    scene.bed.until(ENGINE, &scene.bed.id, "scanned", |engine| engine["status"]["lastHandledReconcileAt"] == "1").await;
    assert_eq!(scene.state().throttled, 0);
}
