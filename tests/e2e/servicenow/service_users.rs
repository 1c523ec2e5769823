//! Web-service-only accounts.

use serde_json::json;

use super::fixture::*;
use super::standin::*;
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn an_account_is_made_kept_web_only_and_disabled_when_its_grant_ends() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    bed.apply(ROLE, "bots", giving(&["pd_operator"], &[service_user("bot")])).await;
    let _operator = bed.operator();
    bed.failing(ROLE, "bots", "ReferenceNotFound").await;
    bed.apply(GRANT, "bot", json!({"serviceUser": {"name": "bot", "create": true}})).await;
    bed.ready(GRANT, "bot").await;
    bed.ready(ROLE, "bots").await;
    let id = engine.lock().db.id(USERS, "bot").unwrap();
    let state =
        || ["web_service_access_only", "active", "locked_out"].map(|it| engine.lock().db.column(USERS, &id, it));
    assert_eq!(state(), ["true", "true", "false"]);
    assert_eq!(engine.lock().db.direct_roles("bot"), ["pd_operator"]);

    engine.lock().db.update(USERS, &id, &[("web_service_access_only", "false")]);
    bed.scan().await;
    eventually("it is web-only again", async || state() == ["true", "true", "false"]).await;

    bed.edit(GRANT, "bot", json!({"expiresAt": in_seconds(2)})).await;
    eventually("it is disabled", async || state() == ["true", "false", "true"]).await;
    bed.edit(GRANT, "bot", json!({"expiresAt": null})).await;
    eventually("the same account is back", async || state() == ["true", "true", "false"]).await;
    bed.delete(GRANT, "bot").await;
    assert_eq!(state(), ["true", "false", "true"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_account_that_others_made_is_never_changed_and_a_person_is_refused() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    let machine = ("web_service_access_only", "true");
    engine.lock().db.insert(USERS, &[("user_name", "theirs"), machine]);
    engine.lock().db.insert(USERS, &[("user_name", "moved"), machine, ("source", "Managed by flowgrant for other")]);
    let _operator = bed.operator();
    for (name, create, reason) in [
        ("theirs", true, "Reconciled"),
        ("alice", true, "Unsupported"),
        ("moved", true, "Conflict"),
        ("missing", false, "ReferenceNotFound"),
    ] {
        bed.apply(GRANT, name, json!({"serviceUser": {"name": name, "create": create}})).await;
        bed.failing(GRANT, name, reason).await;
        bed.delete(GRANT, name).await;
    }
    bed.apply(ROLE, "mixed", giving(&["pd_cancel"], &[service_user("alice"), user("theirs")])).await;
    bed.failing(ROLE, "mixed", "Unsupported").await;
    scene.assert_no_writes();
}
