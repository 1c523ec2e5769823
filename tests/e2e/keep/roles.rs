use std::sync::{Arc, Mutex};

use axum::body::to_bytes;
use reqwest::Method;

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_revoked_user_can_do_nothing_whatever_they_had_before() {
    let (bed, keep, _operator) = serve(Bed::new().await).await;
    let (alice, open) = (keep.add_user_with("alice", "admin").await, keep.add_workflow("open").await);
    bed.apply(ROLE, "r", giving("webhook", &[&alice])).await;
    bed.ready(ROLE, "r").await;
    assert_eq!(keep.role_of(&alice).await, "webhook");
    bed.delete(ROLE, "r").await;
    assert_eq!(keep.run_in_session(&keep.sign_in(&alice).await, &open).await, 401);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_second_role_is_a_conflict_that_heals_when_the_first_lets_go() {
    let (bed, keep, _operator) = serve(Bed::new().await).await;
    let (alice, bob) = (keep.add_user("alice").await, keep.add_user("bob").await);
    bed.apply(ROLE, "first", giving("noc", &[&alice])).await;
    bed.ready(ROLE, "first").await;
    bed.apply(ROLE, "second", giving("admin", &[&alice, &bob])).await;
    assert!(ready_message(&bed.failing(ROLE, "second", "Conflict").await).contains("/first"));
    assert!(bed.event("second", "Conflict").await.contains(&alice));
    assert_eq!([keep.role_of(&alice).await, keep.role_of(&bob).await], ["noc", "admin"]);

    bed.edit(ROLE, "first", json!({"subjects": []})).await;
    bed.ready(ROLE, "second").await;
    assert_eq!(keep.role_of(&alice).await, "admin");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_missing_user_holds_up_nobody_and_is_picked_up_later() {
    let (bed, keep, _operator) = serve(Bed::new().await).await;
    let (alice, late) = (keep.add_user("alice").await, format!("late@{}.example.com", bed.id));
    bed.apply(ROLE, "r", giving("noc", &[&late, &alice])).await;
    bed.failing(ROLE, "r", "ReferenceNotFound").await;
    eventually("Alice has her role", async || keep.role_of(&alice).await == "noc").await;
    keep.add_user("late").await;
    bed.scan().await;
    bed.ready(ROLE, "r").await;
    assert_eq!(keep.role_of(&late).await, "noc");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limited_namespace_gets_no_more_than_its_engine_allows() {
    let (bed, keep, _operator) = serve(Bed::new().await).await;
    let limit = async |roles: Value, workflows: &str| {
        let tenants =
            json!([{"namespaces": [bed.id], "limits": {"builtinRoles": roles, "workflows": [keep.named(workflows)]}}]);
        bed.edit(ENGINE, &bed.id, json!({"tenants": tenants})).await;
        bed.ready(ENGINE, &bed.id).await;
    };
    limit(json!(["noc", "webhook"]), "ours").await;
    let (alice, root) = (keep.add_user("alice").await, keep.add_user_with("root", "admin").await);
    let (ours, theirs) = (keep.add_workflow("ours").await, keep.add_workflow("theirs").await);
    let stranger = format!("{}/r", bed.namespace("stranger").await);
    bed.apply(ROLE, "promote", giving("admin", &[&alice])).await;
    bed.apply(ROLE, "demote", giving("noc", &[&alice, &root])).await;
    bed.apply(ROLE, &stranger, giving("noc", &[&root])).await;
    bed.apply(POLICY, "all", json!({"workflows": [{"name": keep.named("*")}], "access": [runs(user(&alice))]})).await;
    for (kind, name) in [(ROLE, "promote"), (ROLE, "demote"), (ROLE, &stranger), (POLICY, "all")] {
        bed.failing(kind, name, "Forbidden").await;
    }
    let state = async || {
        json!([
            keep.role_of(&alice).await,
            keep.role_of(&root).await,
            keep.permissions(&ours).await,
            keep.permissions(&theirs).await
        ])
    };
    eventually("only what is allowed is applied", async || state().await == json!(["noc", "admin", [alice], null]))
        .await;

    limit(json!(["webhook"]), "nothing").await;
    eventually("tighter limits revoke", async || {
        state().await == json!(["flowgrant-revoked", "admin", ["admin"], null])
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_last_admin_stays_until_there_is_another() {
    let (bed, keep, _operator) = serve(Bed::alone().await).await;
    for row in keep
        .get("/auth/users")
        .await
        .as_array()
        .unwrap()
        .iter()
        .filter(|row| row["role"] == "admin" && row["email"] != "keep")
    {
        keep.set_role(row["email"].as_str().unwrap(), "webhook").await;
    }
    bed.apply(ROLE, "admins", giving("admin", &["keep"])).await;
    bed.ready(ROLE, "admins").await;
    bed.begin_deleting(ROLE, "admins").await;
    assert!(ready_message(&bed.failing(ROLE, "admins", "Forbidden").await).contains("last admin"));
    assert_eq!(keep.role_of("keep").await, "admin");

    keep.add_user_with("successor", "admin").await;
    bed.scan().await;
    bed.gone(ROLE, "admins").await;
    let revoked = keep.role_of("keep").await;
    keep.set_role("keep", "admin").await;
    assert_eq!(revoked, "flowgrant-revoked");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_custom_role_that_keep_does_not_store_is_refused_once_and_given_to_nobody() {
    let (bed, keep, operator) = serve(Bed::new().await).await;
    let alice = keep.add_user("alice").await;
    bed.apply(ROLE, "r", giving("noc", &[&alice])).await;
    bed.ready(ROLE, "r").await;
    bed.apply(ROLE, "r", json!({"rules": [{"permissions": ["execute:workflows"]}], "subjects": [user(&alice)]})).await;
    assert!(ready_message(&bed.failing(ROLE, "r", "Unsupported").await).contains("did not store it"));
    after_routine_scans(&bed).await;
    assert_eq!(
        operator.writes().iter().filter(|write| write["field"] == "scopes").count(),
        1,
        "a rejection is not retried by scans"
    );
    assert_eq!(keep.role_of(&alice).await, "noc", "the last good state stays");
}

/// Keycloak mode needs a paid licence, so here the proxy stands in for its role store.
#[tokio::test(flavor = "multi_thread")]
async fn a_custom_role_that_is_stored_is_given_kept_up_and_removed() {
    let (bed, keep, _operator) = serve(Bed::new().await).await;
    let stored = Arc::new(Mutex::new(None::<Value>));
    let store = stored.clone();
    bed.proxy.intercept(move |call, forward| {
        let store = store.clone();
        async move {
            if !call.path.starts_with("/auth/roles") {
                forward.await
            } else if call.method == Method::GET {
                let mut roles: Vec<Value> =
                    serde_json::from_slice(&to_bytes(forward.await.into_body(), usize::MAX).await.unwrap()).unwrap();
                roles.extend(store.lock().unwrap().clone());
                json_reply(200, &json!(roles))
            } else {
                *store.lock().unwrap() =
                    serde_json::from_slice(&call.body).ok().map(|role| with(role, json!({"id": "1"})));
                json_reply(200, &json!({}))
            }
        }
    });
    let alice = keep.add_user("alice").await;
    for scopes in [json!(["execute:workflows"]), json!(["read:alert"])] {
        bed.apply(ROLE, "r", json!({"rules": [{"permissions": scopes}], "subjects": [user(&alice)]})).await;
        bed.ready(ROLE, "r").await;
        assert_eq!(stored.lock().unwrap().as_ref().unwrap()["scopes"], scopes);
        assert_eq!(keep.role_of(&alice).await, format!("flowgrant.{}.r", bed.id));
    }
    bed.delete(ROLE, "r").await;
    assert_eq!(keep.role_of(&alice).await, "flowgrant-revoked");
    assert_eq!(*stored.lock().unwrap(), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_keep_that_is_too_old_to_change_a_role_is_named_as_the_cause() {
    let (bed, keep, operator) = serve(Bed::new().await).await;
    let alice = keep.add_user("alice").await;
    let check = async || flowgrant(&["check", "--engine", &bed.id, "--operator-namespace", &bed.id], "").await;
    assert!(!check().await.succeeded().stdout.contains("upgrade"));

    bed.proxy.intercept(|call, forward| async move {
        match (call.method.as_str(), call.path.as_str()) {
            ("GET", "/") => json_reply(200, &json!({"version": "0.54.1"})),
            ("PUT", _) => json_reply(501, &json!({"detail": "Not implemented"})),
            _ => forward.await,
        }
    });
    let warning = "Keep 0.54.1 cannot change a user's role, so no Role can; upgrade it to 0.54.2 or later";
    assert!(check().await.succeeded().stdout.contains(warning));
    bed.scan().await;
    assert!(bed.ready(ENGINE, &bed.id).await["status"]["warnings"].to_string().contains(warning));
    bed.apply(ROLE, "r", json!({"includes": [builtin("noc")], "subjects": [user(&alice)]})).await;
    assert!(ready_message(&bed.failing(ROLE, "r", "Unsupported").await).contains("upgrade Keep to 0.54.2"));
    assert!(operator.log().contains("a write failed"));
}
