//! Tokens, rights and passing faults.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use serde_json::{Value, json};

use super::fixture::*;
use super::standin::TOKEN_PATH;
use crate::contract::{Fixture, Scene};
use crate::support::*;

async fn missing_rights(scene: &Scene<Dynatrace>) -> Value {
    scene.bed.failing(ENGINE, &scene.bed.id, "EngineUnavailable").await["status"]["missingRights"].take()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_engine_names_a_missing_scope() {
    let scene = Scene::<Dynatrace>::bare(Bed::new().await).await;
    scene.state().behaviour.lacks_scopes.insert("account-idm-write");
    let _operator = scene.bed.operator();
    assert_eq!(
        missing_rights(&scene).await,
        json!(["the OAuth client lacks the scope account-idm-write: create one that has it"])
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn without_the_admin_permission_no_call_falls_back() {
    let scene = Scene::<Dynatrace>::bare(Bed::new().await).await;
    let policy = scene.state().account.policy("flowgrant operator").unwrap();
    scene.state().account.rewrite(&policy, &format!("ALLOW automation:workflows:read, {WRITE};"));
    scene.state().workflow(&scene.workflow).is_private = false;
    let _operator = scene.bed.operator();
    assert_says(&missing_rights(&scene).await.to_string(), "lacks automation:workflows:admin");
    let private = json!({"workflows": [{"id": scene.workflow}], "visibility": "Owner"});
    scene.apply_until_failing(POLICY, "policy", private, "EngineUnavailable").await;
    let calls = scene.bed.proxy.take_calls();
    assert!(
        calls.iter().filter(|call| call.path.contains("/workflows")).all(|call| call.path.contains("adminAccess=true"))
    );
    assert_eq!(scene.state().workflow(&scene.workflow).actor, scene.engine.author);
}

/// dynatrace-configuration-as-code#2002 and terraform-provider-dynatrace#491: runs that failed at the quota, and
/// requests that outlived their token while they waited.
#[tokio::test(flavor = "multi_thread")]
async fn a_429_is_waited_out_with_a_fresh_token() {
    let scene = Scene::<Dynatrace>::bare(Bed::new().await).await;
    scene.state().behaviour.quota = Some((12, Duration::from_secs(3)));
    scene.state().behaviour.token_life = Duration::from_secs(2);
    scene.declare(json!({})).await;
    let _operator = scene.bed.operator();
    scene.all_ready().await;
    assert_eq!(scene.who_runs().await, [true, false]);

    let calls = scene.bed.proxy.take_calls();
    let (account_calls, throttled) =
        (calls.iter().filter(|call| call.path.starts_with("/iam")).count(), scene.state().throttled);
    assert!((1..account_calls / 2).contains(&throttled), "{throttled} of {account_calls} calls were throttled");
    assert!(calls.iter().filter(|call| call.path == TOKEN_PATH).count() > 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_is_reused_and_replaced_when_it_is_revoked() {
    let (scene, _operator) = Scene::<Dynatrace>::converged().await;
    assert_eq!(scene.state().tokens.len(), 2, "one for each API");
    scene.state().tokens.clear();
    scene.apply_until_ready(ROLE, "team", json!({"subjects": [user(&scene.bob)]})).await;
    scene.until_runs([false, true]).await;
}

/// terraform-provider-dynatrace#235: an occasional 504 failed whole runs.
#[tokio::test(flavor = "multi_thread")]
async fn a_gateway_timeout_is_neither_absence_nor_a_reason_to_create_twice() {
    let (scene, _operator) = Scene::running().await;
    let unmanaged = scene.engine.unmanaged().await;
    let reads = Arc::new(AtomicUsize::new(0));
    scene.bed.proxy.intercept(move |call, forward| {
        let fails = Dynatrace::is_write(&call)
            || call.method == "GET" && reads.fetch_add(1, Ordering::Relaxed).is_multiple_of(5);
        async move {
            let reply = forward.await;
            if fails { json_reply(504, &json!({})) } else { reply }
        }
    });
    let grant = json!({"serviceUser": {"name": "bot", "create": true}, "grantedTo": [user(&scene.alice)]});
    scene.apply_until_ready(GRANT, "bot", grant).await;
    let [bot] = scene.state().account.service_users("bot").try_into().unwrap();
    let alice = scene.uid(&scene.alice);
    assert!(scene.state().account.may_use(&alice, &bot));
    scene.bed.delete(GRANT, "bot").await;
    assert_eq!(scene.engine.unmanaged().await, unmanaged);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refusal_shows_its_message_in_each_of_its_forms() {
    let (scene, _operator) = Scene::running().await;
    let violations = json!({"constraintViolations": [{"message": "why"}]});
    for (i, (status, body)) in [
        (400, json!({"error": {"message": "why"}})),
        (403, json!({"error": {"message": "why, Bearer eyJsecret"}})),
        (409, json!({"message": "why"})),
        (412, json!({"error": true, "message": "why"})),
        (400, json!({"error": {"message": "invalid", "details": violations}})),
    ]
    .into_iter()
    .enumerate()
    {
        scene.bed.proxy.answer(Dynatrace::is_write, move || json_reply(status, &body));
        let name = format!("role-{i}");
        scene.bed.apply(ROLE, &name, json!({"rules": [allow(&[RUN])], "subjects": [group("readers")]})).await;
        let role = scene.bed.until(ROLE, &name, "told why", |role| ready_message(role).contains("why")).await;
        assert!(!role.to_string().contains("eyJsecret"));
    }
}
