//! What the operator does for any engine. Keep plays the engine.

use std::sync::Arc;

use reqwest::Method;
use serde_json::{Value, json};
use tokio::sync::watch;

use crate::contract::{Fixture, RESOURCES, Scene};
use crate::keep::{Keep, giving, listing, runs, serve};
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn an_invalid_edit_leaves_the_last_good_access_in_force_across_a_restart() {
    let (scene, operator) = Scene::<Keep>::converged().await;
    let bed = &scene.bed;
    bed.edit(POLICY, "policy", json!({"visibility": "Owner", "access": [runs(user(&scene.bob))]})).await;
    bed.edit(ROLE, "team", json!({"includes": [role("team")], "subjects": []})).await;
    bed.edit(ENGINE, &bed.id, json!({"keep": {"url": "not a URL"}})).await;
    assert!(ready_message(&bed.failing(POLICY, "policy", "Unsupported").await).contains("use access"));
    assert_eq!(condition(&bed.failing(ROLE, "team", "RoleCycle").await, "Stalled")["status"], "True");
    bed.failing(ENGINE, &bed.id, "InvalidSpec").await;
    assert_eq!(scene.who_runs().await, [true, false]);
    bed.edit(ROLE, "team", json!({"suspend": true})).await;
    assert_eq!(condition(&bed.failing(ROLE, "team", "RoleCycle").await, "Stalled")["status"], "True");

    drop(operator);
    scene.engine.let_in(&scene.bob, &scene.workflow).await;
    let _operator = bed.operator();
    scene.until_runs([true, false]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_suspended_resource_is_not_corrected_but_still_expires() {
    let (bed, keep, _operator) = serve(Bed::new().await).await;
    let id = keep.add_workflow("frozen").await;
    let expiry = in_seconds(10);
    let lapsing = with(runs(user("dana")), json!({"expiresAt": expiry}));
    bed.apply(POLICY, "p", json!({"workflows": [{"id": id}], "access": [runs(user("alice")), lapsing]})).await;
    bed.ready(POLICY, "p").await;
    bed.edit(POLICY, "p", json!({"suspend": true, "access": [runs(user("eve"))]})).await;
    bed.ready(POLICY, "p").await;
    keep.let_in("intruder", &id).await;
    assert_eq!(condition(&bed.reconcile(POLICY, "p").await, "Drifted")["status"], "True");
    eventually("only Dana has gone", async || keep.permissions(&id).await == json!(["alice", "intruder"])).await;
    assert!(jiff::Timestamp::now() >= expiry.parse().unwrap(), "she went early");

    bed.edit(POLICY, "p", json!({"suspend": false})).await;
    bed.ready(POLICY, "p").await;
    assert_eq!(keep.permissions(&id).await, json!(["eve"]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_resource_that_turns_to_observe_reports_drift_and_is_applying_nothing() {
    let (scene, _operator) = Scene::<Keep>::converged().await;
    scene.bed.edit(POLICY, "policy", json!({"mode": "Observe"})).await;
    scene.bed.ready(POLICY, "policy").await;
    scene.engine.edit(&scene.workflow, json!({"permissions": null})).await;
    scene.bed.scan().await;
    let policy =
        scene.bed.until(POLICY, "policy", "drifted", |policy| condition(policy, "Drifted")["status"] == "True").await;
    assert_eq!(condition(&policy, "Ready")["reason"], "Observed");
    assert_eq!(scene.who_runs().await, [true, true]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_undecodable_object_stops_no_other_keeps_its_grants_and_can_be_deleted() {
    let scene = Scene::<Keep>::bare(Bed::alone().await).await;
    let bed = &scene.bed;
    scene.declare(json!({})).await;
    let operator = bed.operator();
    scene.all_ready().await;
    drop(operator);

    // As if a later release's CRD had let in a kind of subject that this one does not know.
    let kinds =
        "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/subjects/items/properties/kind/enum";
    let patch_crd = async |operation: Value| {
        kubectl(
            &[
                "patch",
                "crd",
                "roles.flowgrant.dev",
                "--type=json",
                "--field-manager=kubectl",
                "-p",
                &json!([operation]).to_string(),
            ],
            "",
        )
        .await
        .succeeded()
    };
    patch_crd(json!({"op": "add", "path": format!("{kinds}/0"), "value": "Robot"})).await;
    let spec = json!({"spec": {"engineRef": {"name": bed.id}, "subjects": [{"kind": "Robot", "name": "r"}]}});
    eventually("the API server takes it", async || bed.put(ROLE, "team", spec.clone()).await.is_ok()).await;
    patch_crd(json!({"op": "remove", "path": format!("{kinds}/0")})).await;

    let _operator = bed.operator();
    assert!(ready_message(&bed.failing(ROLE, "team", "InvalidSpec").await).contains("subjects[0].kind"));
    bed.reconcile(POLICY, "policy").await;
    assert_eq!(scene.who_runs().await, [true, false]);
    bed.delete(ROLE, "team").await;
    assert_eq!(scene.who_runs().await, [false, false]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_status_that_cannot_be_decoded_is_kept_and_causes_no_write() {
    let (scene, operator) = Scene::<Keep>::converged().await;
    drop(operator);
    let later = json!({"fromALaterRelease": true}).to_string();
    scene.bed.patch_status(ROLE, "runners", json!({"lastGoodSpec": later})).await;
    let inventory = scene.bed.ready(ROLE, "runners").await["status"]["inventory"].take();
    scene.bed.edit(ROLE, "runners", json!({"subjects": []})).await;
    scene.take_writes();
    let _operator = scene.bed.operator();
    let status = scene.bed.failing(ROLE, "runners", "InvalidSpec").await["status"].take();
    assert_eq!((&status["inventory"], &status["lastGoodSpec"]), (&inventory, &json!(later)));
    scene.assert_no_writes();
}

#[tokio::test(flavor = "multi_thread")]
async fn without_credentials_only_what_granted_nothing_is_deleted_until_retain_is_set() {
    let (scene, _operator) = Scene::<Keep>::converged().await;
    let bed = &scene.bed;
    bed.apply(ROLE, "idle", json!({"subjects": [user("nobody")]})).await;
    bed.ready(ROLE, "idle").await;
    bed.delete(SECRET, &bed.id).await;
    assert!(ready_message(&bed.failing(ENGINE, &bed.id, "EngineUnavailable").await).contains("does not exist"));
    bed.delete(ROLE, "idle").await;

    bed.begin_deleting(ROLE, "runners").await;
    let stuck = bed.failing(ROLE, "runners", "EngineUnavailable").await;
    assert!(ready_message(&stuck).contains("deletionPolicy: Retain") && ready_message(&stuck).contains("Secret"));
    bed.edit(ROLE, "runners", json!({"deletionPolicy": "Retain"})).await;
    bed.gone(ROLE, "runners").await;
    assert!(bed.event("runners", "Retained").await.contains("2 grants"));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_engine_outlives_the_resources_that_use_it() {
    let (scene, _operator) = Scene::<Keep>::converged().await;
    let bed = &scene.bed;
    bed.begin_deleting(ENGINE, &bed.id).await;
    bed.failing(ENGINE, &bed.id, "Progressing").await;
    for (kind, name) in RESOURCES {
        bed.delete(kind, name).await;
    }
    bed.gone(ENGINE, &bed.id).await;
    assert_eq!(scene.who_runs().await, [false, false]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_resource_waits_for_its_engine_and_heals_when_it_arrives() {
    let bed = Bed::alone().await;
    let keep = Keep::start(&bed).await;
    let id = keep.add_workflow("early").await;
    bed.apply(POLICY, "p", listing(&id, &["alice"])).await;
    // Only an operator that serves every Engine can know that one is missing. Earlier tests' Engines name Secrets that
    // are not in this namespace, so it calls none of them.
    let _operator = Operator::spawn(Operator::command().args(["--namespace", &bed.id]));
    assert!(ready_message(&bed.failing(POLICY, "p", "ReferenceNotFound").await).contains("does not exist"));
    bed.credentials(keep.credentials()).await;
    bed.engine(keep.engine_spec()).await;
    bed.ready(POLICY, "p").await;
    assert_eq!(keep.permissions(&id).await, json!(["alice"]));
}

#[tokio::test(flavor = "multi_thread")]
async fn deleting_a_namespace_revokes_all_that_it_granted() {
    let (bed, keep, _operator) = serve(Bed::new().await).await;
    let (alice, id, namespace) =
        (keep.add_user("alice").await, keep.add_workflow("doomed").await, bed.namespace("doomed").await);
    bed.edit(ENGINE, &bed.id, json!({"tenants": [{"namespaces": [namespace]}]})).await;
    let bot = json!({"kind": "ServiceUser", "name": namespace});
    let resources = [
        (ROLE, json!({"includes": [builtin("noc")], "subjects": [user(&alice), bot]})),
        (POLICY, keep.policy(&id, "it")),
        (GRANT, json!({"serviceUser": {"name": namespace, "create": true}, "credentialsSecretName": "key"})),
    ];
    for (kind, spec) in &resources {
        bed.apply(kind, &format!("{namespace}/it"), spec.clone()).await;
    }
    for (kind, _) in &resources {
        bed.ready(kind, &format!("{namespace}/it")).await;
    }
    bed.delete(NAMESPACE, &namespace).await;
    assert_eq!(
        (keep.role_of(&alice).await.as_str(), keep.permissions(&id).await),
        ("flowgrant-revoked", json!(["admin"]))
    );
    assert!(!keep.get("/settings/apikeys").await.to_string().contains(&namespace));
}

#[tokio::test(flavor = "multi_thread")]
async fn intent_is_saved_before_the_engine_is_written() {
    let (bed, keep, operator) = serve(Bed::new().await).await;
    let id = keep.add_workflow("intended").await;
    let (written, mut is_written) = watch::channel(false);
    bed.proxy.intercept(move |call, forward| {
        let written = written.clone();
        async move {
            let reply = forward.await;
            if call.method == Method::PUT {
                written.send_replace(true);
                std::future::pending::<()>().await;
            }
            reply
        }
    });
    bed.apply(POLICY, "p", listing(&id, &["alice"])).await;
    is_written.wait_for(|written| *written).await.unwrap();
    drop(operator);
    bed.proxy.heal();
    bed.begin_deleting(POLICY, "p").await;
    let _operator = bed.operator();
    bed.gone(POLICY, "p").await;
    assert_eq!(keep.permissions(&id).await, json!(["admin"]));
}

#[tokio::test(flavor = "multi_thread")]
async fn ready_needs_the_engine_to_show_the_write_and_one_bad_target_blocks_no_other() {
    let (bed, keep, _operator) = serve(Bed::new().await).await;
    let (deaf, sound) = (keep.add_workflow("deaf").await, keep.add_workflow("sound").await);
    let path = format!("/workflows/{deaf}");
    bed.proxy.answer(
        move |call| call.method == Method::PUT && call.path == path,
        || json_reply(201, &json!({"revision": 2})),
    );
    bed.apply(POLICY, "p", json!({"workflows": [{"name": keep.named("*")}], "access": []})).await;
    assert!(ready_message(&bed.failing(POLICY, "p", "EngineUnavailable").await).contains("does not show it"));
    assert_eq!(keep.permissions(&sound).await, json!(["admin"]));
    bed.proxy.heal();
    bed.ready(POLICY, "p").await;
    assert_eq!(keep.permissions(&deaf).await, json!(["admin"]));
}

#[tokio::test(flavor = "multi_thread")]
async fn revocations_go_first() {
    let (scene, operator) = Scene::<Keep>::converged().await;
    drop(operator);
    let carol = scene.engine.add_user("carol").await;
    scene.bed.edit(ROLE, "runners", giving("noc", &[&carol, &scene.bob])).await;
    scene.bed.edit(ROLE, "team", json!({"subjects": [user(&scene.alice), user(&scene.bob)]})).await;
    let operator = scene.bed.operator();
    scene.all_ready().await;
    scene.until_runs([false, true]).await;
    let written: Vec<Value> = operator.writes().into_iter().map(|mut write| write["target"]["id"].take()).collect();
    let last = |id: &str| written.iter().rposition(|written| written == id).unwrap();
    assert!(last(&scene.alice) < last(&carol).min(last(&scene.workflow)), "{written:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_edit_does_not_overtake_a_new_restriction_even_among_more_than_a_batch() {
    for bystanders in [0, 520] {
        let Scene { bed, engine, bob, workflow, .. } = &Scene::<Keep>::bare(Bed::new().await).await;
        bed.apply(ROLE, "runners", giving("noc", &[])).await;
        let operator = bed.operator();
        bed.ready(ROLE, "runners").await;
        drop(operator);
        for number in 0..bystanders {
            bed.apply(ROLE, &format!("team-{number}"), json!({})).await;
        }
        bed.apply(POLICY, "policy", listing(workflow, &[])).await;
        bed.edit(ROLE, "runners", giving("noc", &[bob])).await;

        let operator = bed.operator();
        bed.ready(ROLE, "runners").await;
        bed.ready(POLICY, "policy").await;
        let written: Vec<Value> = operator.writes().into_iter().map(|mut write| write["target"]["id"].take()).collect();
        assert!(written.ends_with(&[json!(workflow), json!(bob)]), "{written:?}");
        assert!(!engine.may_run(bob, workflow).await);
        // They would slow every later test's operator, which lists the whole cluster.
        drop(operator);
        for number in 0..bystanders {
            bed.patch(ROLE, &format!("team-{number}"), json!({"metadata": {"finalizers": null}})).await;
            bed.begin_deleting(ROLE, &format!("team-{number}")).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_grant_waits_for_a_restriction_that_waits_for_a_dead_operators_write() {
    let Scene { bed, alice, bob, workflow, .. } = &Scene::<Keep>::bare(Bed::new().await).await;
    bed.apply(POLICY, "policy", listing(workflow, &[bob])).await;
    let operator = bed.operator();
    bed.ready(POLICY, "policy").await;
    bed.proxy.intercept(
        async |call, forward| if Keep::is_write(&call) { std::future::pending().await } else { forward.await },
    );
    bed.apply(POLICY, "policy", listing(workflow, &[alice])).await;
    bed.failing(POLICY, "policy", "Progressing").await;
    drop(operator);
    bed.proxy.heal();

    let operator = bed.operator();
    bed.reconcile(ENGINE, &bed.id).await;
    bed.apply(ROLE, "runners", giving("noc", &[bob])).await;
    bed.ready(ROLE, "runners").await;
    bed.ready(POLICY, "policy").await;
    let written: Vec<Value> = operator.writes().into_iter().map(|mut write| write["target"]["id"].take()).collect();
    assert!(written.ends_with(&[json!(workflow), json!(bob)]), "{written:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_edit_is_served_while_a_scan_hangs_and_a_dead_engine_delays_no_other() {
    let (scene, _operator) = Scene::<Keep>::converged().await;
    let bed = &scene.bed;
    let silent = Server::start(axum::Router::new().fallback(std::future::pending::<()>)).await;
    let dead = json!({"keep": {"url": silent.url}, "credentialsRef": {"name": bed.id}});
    bed.put(ENGINE, &format!("{}-dead", bed.id), json!({"metadata": {"labels": {"bed": bed.id}}, "spec": dead}))
        .await
        .unwrap();

    let (hanging, mut is_hanging) = watch::channel(false);
    let hanging = Arc::new(hanging);
    bed.proxy.intercept(move |call, forward| {
        let hanging = hanging.clone();
        async move {
            if call.path == "/workflows/query" && serde_json::from_slice::<Value>(&call.body).unwrap()["cel"] == "" {
                hanging.send_replace(true);
                std::future::pending::<()>().await;
            }
            forward.await
        }
    });
    bed.patch(ENGINE, &bed.id, json!({"metadata": {"annotations": {"reconcile.fluxcd.io/requestedAt": "now"}}})).await;
    is_hanging.wait_for(|hanging| *hanging).await.unwrap();
    bed.edit(ROLE, "team", json!({"subjects": [user(&scene.bob)]})).await;
    scene.until_runs([false, true]).await;
    assert!(
        bed.ready(ENGINE, &bed.id).await["status"]["lastHandledReconcileAt"].is_null(),
        "the scan was still under way"
    );
}

/// The API server is the test bed's one server with TLS, so it plays an engine that knows no Keep key.
#[tokio::test(flavor = "multi_thread")]
async fn a_private_certificate_is_trusted_only_with_ca_crt() {
    let bed = Bed::new().await;
    let config = kube::Config::infer().await.unwrap();
    bed.credentials(json!({"apiKey": "none"})).await;
    bed.engine(json!({"keep": {"url": config.cluster_url.to_string()}})).await;
    let _operator = bed.operator();
    bed.until(ENGINE, &bed.id, "distrustful", |engine| ready_message(engine).contains("certificate")).await;
    let root = std::fs::read_to_string(format!("{}/apiserver.crt", testbed_var("TESTBED"))).unwrap();
    bed.credentials(json!({"apiKey": "none", "ca.crt": root})).await;
    bed.until(ENGINE, &bed.id, "answered", |engine| ready_message(engine).contains("was answered with 403")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn retry_after_is_honoured_by_every_call() {
    let (scene, _operator) = Scene::<Keep>::converged().await;
    scene.bed.proxy.answer(
        |_| true,
        || axum::response::IntoResponse::into_response(([("retry-after", "3000")], json_reply(429, &json!({})))),
    );
    scene.bed.edit(ROLE, "team", json!({"subjects": []})).await;
    scene.bed.failing(POLICY, "policy", "Throttled").await;
    scene.bed.proxy.take_calls();
    scene.bed.edit(ROLE, "runners", json!({"subjects": []})).await;
    scene.bed.failing(ROLE, "runners", "Throttled").await;
    assert_eq!(scene.bed.proxy.take_calls().len(), 0);
}
