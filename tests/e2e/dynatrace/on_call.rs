//! Grants that begin later, Roles for a while, and a policy for all other workflows.

use serde_json::json;

use super::fixture::*;
use super::standin::Binding;
use crate::contract::{Fixture, Scene};
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_rota_that_is_merged_ahead_gives_nothing_until_it_starts() {
    let (scene, _operator) = Scene::running().await;
    scene.add_policy("Read Logs", "ALLOW storage:logs:read;");
    scene.add_group("sre", "SCIM", &scene.bob);
    let rota = |start: i64| {
        let span = json!({"startsAt": in_seconds(start), "expiresAt": in_seconds(start + 8)});
        let within = json!({"policy": "Read Logs", "boundaries": [{"query": format!("{NAMESPACE_KEY} = 'pay';")}]});
        json!({
            "temporary": true, "rules": [allow(&[RUN])], "dynatrace": {"bindings": [within]},
            "subjects": [with(user(&scene.alice), span.clone()), with(group("sre"), span)],
        })
    };
    let has = || [&scene.alice, &scene.bob].map(|email| [scene.holds(email, RUN), scene.reads_logs(email)[0]]);
    scene.apply_until_ready(ROLE, "on-call", rota(3600)).await;
    assert_eq!(has(), [[false; 2]; 2]);
    scene.bed.apply(ROLE, "on-call", rota(3)).await;
    eventually("the shift begins", async || has() == [[true; 2]; 2]).await;
    eventually("the shift ends", async || has() == [[false; 2]; 2]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_temporary_role_leaves_a_binding_that_was_made_by_hand() {
    let (scene, _operator) = Scene::running().await;
    let (policy, sre) =
        (scene.add_policy("Runner", &format!("ALLOW {RUN};")), scene.add_group("sre", "SCIM", &scene.alice));
    scene.state().account.bind(&policy, &sre, Binding::default());
    let shift = json!({"expiresAt": in_seconds(8)});
    let subjects = [with(group("sre"), shift.clone()), with(user(&scene.bob), shift)];
    scene
        .bed
        .apply(ROLE, "on-call", json!({"temporary": true, "includes": [builtin("Runner")], "subjects": subjects}))
        .await;
    eventually("the shift begins", async || scene.holds(&scene.bob, RUN)).await;
    eventually("the shift ends", async || !scene.holds(&scene.bob, RUN)).await;
    scene.bed.delete(ROLE, "on-call").await;
    assert_eq!(scene.state().account.bindings[&sre][&policy], [Binding::default()]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fallback_closes_the_other_workflows_and_none_is_open_in_between() {
    let (scene, _operator) = Scene::<Dynatrace>::converged().await;
    let other = scene.engine.add_workflow("Other").await;
    scene.engine.let_in(&scene.bob, &other).await;
    let (bob, workflow) = (scene.uid(&scene.bob), scene.workflow.clone());
    let breaches = count_breaches(&scene, move |state| !state.may_run(&bob, &workflow));
    let rest =
        json!({"fallback": true, "workflows": [{"name": "*"}], "owner": group("readers"), "visibility": "Owner"});
    scene.apply_until_ready(POLICY, "rest", rest).await;
    assert_eq!((scene.engine.may_run(&scene.bob, &other).await, scene.who_runs().await), (false, [true, false]));

    scene.bed.delete(POLICY, "policy").await;
    scene.until_runs([false, false]).await;
    assert_eq!(breaches.load(std::sync::atomic::Ordering::Relaxed), 0);
}
