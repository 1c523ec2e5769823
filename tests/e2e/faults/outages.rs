//! Whole servers and watches failing.

use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use futures::StreamExt;
use futures::future::join_all;
use reqwest::Method;
use serde_json::{Value, json};
use tokio::sync::{Notify, watch};

use crate::contract::{Fixture, Scene};
use crate::keep::{Keep, after_routine_scans, listing, serve};
use crate::support::*;

async fn restart(server: &str) {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/hack/testbed.py");
    run(tokio::process::Command::new("python3").args([script, "restart", server]), "").await.succeeded();
}

#[tokio::test(flavor = "multi_thread")]
async fn the_api_server_and_keep_restart_under_load() {
    let (bed, keep, _operator) = serve(Bed::alone().await).await;
    let mut workflows = Vec::new();
    for number in 0..30 {
        workflows.push(keep.add_workflow(&format!("load {number}")).await);
    }
    for server in ["apiserver", "keep"] {
        // Writes are held until all the edits are in, so that the restart comes while there is work in hand.
        let (release, released) = watch::channel(false);
        let writing = Arc::new(Notify::new());
        let notify = writing.clone();
        bed.proxy.intercept(move |call, forward| {
            let (mut released, notify) = (released.clone(), notify.clone());
            async move {
                if Keep::is_write(&call) {
                    notify.notify_one();
                    _ = released.wait_for(|released| *released).await.map(drop);
                }
                forward.await
            }
        });
        join_all(workflows.iter().map(|id| bed.apply(POLICY, id, listing(id, &[server])))).await;
        writing.notified().await;
        tokio::join!(restart(server), async {
            tokio::time::sleep(std::time::Duration::from_millis(300)).await;
            release.send_replace(true)
        });
        eventually("the API server serves our kinds", async || {
            bed.locate(POLICY, "").0.get(&workflows[0]).await.is_ok()
        })
        .await;
        for id in &workflows {
            bed.ready(POLICY, id).await;
            assert_eq!(keep.permissions(id).await, json!([server]));
        }
    }
    join_all(workflows.iter().map(|id| bed.delete(POLICY, id))).await;
    for id in &workflows {
        assert_eq!(keep.permissions(id).await, json!(["admin"]));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_planned_until_every_kind_is_listed() {
    let (scene, operator) = Scene::<Keep>::converged().await;
    drop(operator);
    scene.bed.proxy.take_calls();
    let cluster = Proxy::default();
    cluster.answer(|call| call.path.contains("/roles?"), || json_reply(500, &json!({})));
    let kubeconfig = cluster.before_cluster().await;
    let operator = Operator::spawn(scene.bed.operator_command().env("KUBECONFIG", kubeconfig.path()));
    eventually("it has failed to list Roles twice", async || operator.log().matches("cannot watch").count() >= 2).await;
    assert_eq!(scene.bed.proxy.take_calls().len(), 0);
    cluster.heal();
    scene.bed.scan().await;
    scene.assert_no_writes();
}

#[tokio::test(flavor = "multi_thread")]
async fn what_happened_while_a_watch_was_expired_is_caught_up_and_nothing_else_changes() {
    let (scene, operator) = Scene::<Keep>::converged().await;
    drop(operator);
    let (bed, cluster) = (&scene.bed, Proxy::default());
    bed.apply(ROLE, "leads", json!({"includes": [role("team")], "subjects": [user(&scene.bob)]})).await;
    let (expire, expired) = watch::channel(false);
    cluster.intercept(move |call, forward| {
        let mut expired = expired.clone();
        async move {
            if *expired.borrow() || !call.path.contains("watch=true") {
                return forward.await;
            }
            // A watch that shows nothing, and then ends as one does whose history has been compacted.
            let gone = json!({"type": "ERROR", "object": {"kind": "Status", "status": "Failure", "reason": "Expired", "code": 410}});
            let events = futures::stream::once(async move { expired.wait_for(|expired| *expired).await.map(|_| format!("{gone}\n")) });
            Response::new(Body::from_stream(events.boxed()))
        }
    });
    let kubeconfig = cluster.before_cluster().await;
    let operator = Operator::spawn(bed.operator_command().env("KUBECONFIG", kubeconfig.path()));
    scene.until_runs([true, true]).await;
    bed.ready(ROLE, "leads").await;

    bed.patch(ROLE, "leads", json!({"metadata": {"finalizers": null}})).await;
    bed.delete(ROLE, "leads").await;
    expire.send_replace(true);
    scene.until_runs([true, false]).await;
    bed.scan().await;
    assert_eq!(operator.writes().len(), 2, "Bob was let in, and out");
}

#[tokio::test(flavor = "multi_thread")]
async fn one_tenants_failing_resources_back_off_and_leave_the_budget_to_others() {
    let (bed, keep, _operator) = serve(Bed::new().await).await;
    let sound = keep.add_workflow("sound").await;
    let mut broken = Vec::new();
    for number in 0..10 {
        broken.push(keep.add_workflow(&format!("broken {number}")).await);
    }
    let path = format!("/workflows/{sound}");
    bed.proxy.answer(move |call| call.method == Method::PUT && call.path != path, || json_reply(422, &json!({})));
    bed.edit(ENGINE, &bed.id, json!({"requestsPerMinute": 1200})).await;
    for id in &broken {
        bed.apply(POLICY, id, listing(id, &[])).await;
        bed.apply(POLICY, &format!("missing-{id}"), listing(&format!("no-{id}"), &[])).await;
    }
    for id in &broken {
        bed.failing(POLICY, id, "Unsupported").await;
        bed.failing(POLICY, &format!("missing-{id}"), "ReferenceNotFound").await;
    }
    bed.apply(POLICY, "sound", listing(&sound, &["alice"])).await;
    bed.ready(POLICY, "sound").await;
    let writes = after_routine_scans(&bed).await;
    assert_eq!(writes.len(), broken.len() + 1, "each was tried once");
    assert_eq!(keep.permissions(&sound).await, Value::from(["alice"]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_that_keeps_failing_makes_the_operator_unready_until_it_works_again() {
    let (bed, cluster) = (Bed::new().await, Proxy::default());
    cluster.answer(|call| call.path.contains("/roles?") && call.path.contains("watch=true"), || html_page(403));
    let kubeconfig = cluster.before_cluster().await;
    let operator =
        Operator::spawn(bed.operator_command().arg("--listen=127.0.0.1:0").env("KUBECONFIG", kubeconfig.path()));
    operator.until_readiness(503, "cannot watch the kind Role").await;
    cluster.heal();
    operator.until_readiness(200, "leading").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_status_or_a_list_that_keeps_failing_is_tried_ever_less_often() {
    type Picks = fn(&Call) -> bool;
    // Without a backoff, each number of calls is reached in less than the time beside it.
    let cases: [(Picks, usize, u64); 2] = [
        (|call| call.path.contains("/workflowpolicies/p/status"), 10, 7),
        (|call| call.path.contains("/roles?") && !call.path.contains("watch=true"), 5, 11),
    ];
    for (fails, calls, least_seconds) in cases {
        let Scene { bed, workflow, .. } = &Scene::<Keep>::bare(Bed::new().await).await;
        bed.apply(POLICY, "p", listing(workflow, &["ann"])).await;
        let (cluster, start, mut seen) = (Proxy::default(), std::time::Instant::now(), 0);
        cluster.answer(fails, || html_page(403));
        let kubeconfig = cluster.before_cluster().await;
        let _operator = Operator::spawn(bed.operator_command().env("KUBECONFIG", kubeconfig.path()));
        eventually("it has tried often enough", async || {
            seen += cluster.take_calls().into_iter().filter(fails).count();
            seen >= calls
        })
        .await;
        assert!(start.elapsed().as_secs() >= least_seconds, "{calls} calls came within {:?}", start.elapsed());
    }
}
