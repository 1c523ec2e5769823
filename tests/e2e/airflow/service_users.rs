//! Accounts that a ServiceUserGrant makes, and their passwords.

use base64::prelude::{BASE64_STANDARD, Engine};
use reqwest::Method;

use super::server::{PASSWORD, USERS};
use super::*;

fn grant() -> Value {
    json!({"serviceUser": {"name": "bot", "create": true}, "credentialsSecretName": "bot"})
}

/// The username and password in a Secret.
async fn delivered(bed: &Bed, secret: &str) -> Option<[String; 2]> {
    let secret = bed.get(SECRET, secret).await?;
    let text = |key| String::from_utf8(BASE64_STANDARD.decode(secret["data"][key].as_str()?).unwrap()).ok();
    Some([text("username")?, text("password")?])
}

/// Signs in with what a Secret holds.
pub async fn token(scene: &Scene<Airflow>, secret: &str) -> String {
    let [username, password] = delivered(&scene.bed, secret).await.unwrap();
    scene.engine.sign_in(&username, &password).await.expect("the Secret's password was refused")
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_account_holds_only_what_names_it_and_goes_on_deletion() {
    let (scene, operator) = serve().await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    let before = airflow.unmanaged().await;
    bed.apply(GRANT, "bot", grant()).await;
    bed.ready(GRANT, "bot").await;
    // With no role in the request, Airflow would choose one.
    let (roles, held) = (airflow.roles().await, airflow.memberships("bot").await);
    assert!(held.len() == 1 && held.iter().all(|role| roles[role].is_empty() && role != "Public"), "{held:?}");

    let access = [may(service_user("bot"), &["edit", "run"])];
    bed.apply(POLICY, "policy", json!({"workflows": [{"id": LEDGER}], "access": access})).await;
    bed.ready(POLICY, "policy").await;
    let token = token(&scene, "bot").await;
    assert!(airflow.allows_token(&token, "run", LEDGER).await && !airflow.allows_token(&token, "view", LEDGER).await);
    assert!(!bed.published(&operator).await.contains(&delivered(bed, "bot").await.unwrap()[1]));

    bed.delete(GRANT, "bot").await;
    assert!(!airflow.allows_token(&token, "run", LEDGER).await);
    bed.delete(POLICY, "policy").await;
    assert_eq!((delivered(bed, "bot").await, airflow.unmanaged().await), (None, before));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_secret_means_a_new_password_and_an_expiry_deletes_the_account() {
    let (scene, _operator) = serve().await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    bed.apply(GRANT, "bot", grant()).await;
    bed.apply(ROLE, "bots", with(giving(&["DAGs.can_edit"], &[]), json!({"subjects": [service_user("bot")]}))).await;
    for (kind, name) in [(GRANT, "bot"), (ROLE, "bots")] {
        bed.ready(kind, name).await;
    }
    let old = token(&scene, "bot").await;
    bed.delete(SECRET, "bot").await;
    bed.reconcile(GRANT, "bot").await;
    eventually("there is a new Secret", async || delivered(bed, "bot").await.is_some()).await;
    bed.ready(GRANT, "bot").await;
    let new = token(&scene, "bot").await;
    eventually("the new password has the Role", async || airflow.allows_token(&new, "edit", LEDGER).await).await;
    assert!(!airflow.allows_token(&old, "edit", LEDGER).await);

    bed.edit(GRANT, "bot", json!({"expiresAt": in_seconds(3)})).await;
    eventually("it has lapsed", async || {
        delivered(bed, "bot").await.is_none() && !airflow.users().await.contains_key("bot")
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_account_that_flowgrant_did_not_make_keeps_its_password_and_is_never_deleted() {
    let (scene, _operator) = serve().await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    let before = airflow.unmanaged().await;
    for name in ["alice", "ALICE"] {
        bed.apply(GRANT, "bot", with(grant(), json!({"serviceUser": {"name": name}}))).await;
        not_ready(bed, GRANT, "bot").await;
        assert_eq!(delivered(bed, "bot").await, None);
        bed.delete(GRANT, "bot").await;
    }
    assert!(airflow.sign_in("alice", PASSWORD).await.is_some());
    assert_eq!(airflow.unmanaged().await, before);

    for terms in [json!({"grantedTo": [user("alice")]}), json!({"consent": {"permissions": ["Jobs.can_read"]}})] {
        bed.apply(GRANT, "bot", with(grant(), terms)).await;
        bed.failing(GRANT, "bot", "Unsupported").await;
    }
    assert_eq!(airflow.unmanaged().await, before);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_crash_just_after_the_account_is_made_ends_with_a_password_that_works() {
    let (scene, operator) = serve().await;
    let (reached, mut has_reached) = tokio::sync::watch::channel(false);
    scene.bed.proxy.intercept(move |call, forward| {
        let reached = reached.clone();
        async move {
            let reply = forward.await;
            if call.method == Method::POST && call.path == USERS {
                reached.send_replace(true);
                std::future::pending::<()>().await;
            }
            reply
        }
    });
    scene.bed.apply(GRANT, "bot", grant()).await;
    eventually("the account is made", async || *has_reached.borrow_and_update()).await;
    drop(operator);
    scene.bed.proxy.heal();
    let _operator = scene.bed.operator();
    scene.bed.ready(GRANT, "bot").await;
    assert!(!scene.engine.allows_token(&token(&scene, "bot").await, "view", LEDGER).await);
    scene.bed.delete(GRANT, "bot").await;
    assert!(!scene.engine.users().await.contains_key("bot"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refusal_that_repeats_the_password_is_not_published() {
    let (scene, operator) = serve().await;
    let bed = &scene.bed;
    bed.proxy.intercept(|call, forward| async move {
        if call.method != Method::POST || call.path != USERS {
            return forward.await;
        }
        let input: Value = serde_json::from_slice(&call.body).unwrap();
        json_reply(422, &json!({"detail": [{"type": "missing", "msg": "Field required", "input": input}]}))
    });
    bed.apply(GRANT, "bot", grant()).await;
    not_ready(bed, GRANT, "bot").await;
    let sent = scene.take_writes().into_iter().find(|write| write.path == USERS).unwrap();
    let password = serde_json::from_slice::<Value>(&sent.body).unwrap()["password"].take();
    assert!(!bed.published(&operator).await.contains(password.as_str().unwrap()));
}
