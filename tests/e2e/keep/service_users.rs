use base64::prelude::{BASE64_STANDARD, Engine};
use reqwest::Method;

use super::*;

fn bot(bed: &Bed) -> Value {
    json!({"kind": "ServiceUser", "name": bed.id})
}

async fn declare(bed: &Bed, keep_role: &str) {
    bed.apply(ROLE, "bots", json!({"includes": [builtin(keep_role)], "subjects": [bot(bed)]})).await;
    bed.apply(GRANT, "bot", json!({"serviceUser": {"name": bed.id, "create": true}, "credentialsSecretName": "bot"}))
        .await;
}

async fn delivered_key(bed: &Bed) -> Option<String> {
    let secret = bed.get(SECRET, "bot").await?;
    Some(String::from_utf8(BASE64_STANDARD.decode(secret["data"]["apiKey"].as_str()?).unwrap()).unwrap())
}

/// The roles of the service user's keys, and "account" if the user that made one is still there.
async fn traces(bed: &Bed, keep: &Keep) -> Vec<String> {
    let identity = format!("{}@flowgrant.invalid", bed.id);
    let keys = keep.get("/settings/apikeys").await["apiKeys"].take();
    let roles = keys
        .as_array()
        .unwrap()
        .iter()
        .filter(|key| key["created_by"] == identity)
        .map(|key| key["role"].as_str().unwrap().to_owned());
    roles.chain(keep.get("/auth/users").await.to_string().contains(&identity).then(|| "account".to_owned())).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_has_an_identity_of_its_own_and_goes_on_deletion() {
    let (bed, keep, operator) = serve(Bed::new().await).await;
    let (listed, system) = (keep.add_workflow("listed").await, keep.add_workflow("system").await);
    bed.apply(POLICY, "listed", json!({"workflows": [{"id": listed}], "access": [runs(bot(&bed))]})).await;
    bed.apply(POLICY, "system", listing(&system, &["system"])).await;
    declare(&bed, "noc").await;
    for (kind, name) in [(GRANT, "bot"), (ROLE, "bots"), (POLICY, "listed"), (POLICY, "system")] {
        bed.ready(kind, name).await;
    }
    let key = delivered_key(&bed).await.unwrap();
    assert_eq!([keep.run_with_key(&key, &listed).await, keep.run_with_key(&key, &system).await], [200, 403]);
    assert_eq!(traces(&bed, &keep).await, ["noc"]);
    assert!(!bed.published(&operator).await.contains(&key));

    bed.delete(GRANT, "bot").await;
    assert_eq!(keep.run_with_key(&key, &listed).await, 401);
    assert_eq!((delivered_key(&bed).await, traces(&bed, &keep).await), (None, vec![]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_follows_its_role_and_goes_on_expiry() {
    let (bed, keep, _operator) = serve(Bed::new().await).await;
    let open = keep.add_workflow("open").await;
    declare(&bed, "noc").await;
    bed.ready(GRANT, "bot").await;
    let first = delivered_key(&bed).await.unwrap();
    declare(&bed, "webhook").await;
    eventually("the key is replaced", async || delivered_key(&bed).await.is_some_and(|key| key != first)).await;
    let second = delivered_key(&bed).await.unwrap();
    assert_eq!([keep.run_with_key(&first, &open).await, keep.run_with_key(&second, &open).await], [401, 403]);

    bed.edit(GRANT, "bot", json!({"expiresAt": in_seconds(3)})).await;
    eventually("it has lapsed", async || delivered_key(&bed).await.is_none() && traces(&bed, &keep).await.is_empty())
        .await;
    bed.until(GRANT, "bot", "expired", |grant| grant["status"]["warnings"].to_string().contains("expired")).await;
    bed.ready(GRANT, "bot").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deleted_secret_and_a_rotated_key_are_delivered_again() {
    let (bed, keep, _operator) = serve(Bed::new().await).await;
    declare(&bed, "noc").await;
    bed.ready(GRANT, "bot").await;
    let key = delivered_key(&bed).await;
    bed.delete(SECRET, "bot").await;
    bed.reconcile(GRANT, "bot").await;
    assert_eq!(delivered_key(&bed).await, key);

    let keys = keep.get("/settings/apikeys").await["apiKeys"].take();
    let name = &keys.as_array().unwrap().iter().find(|row| row["secret"] == json!(key)).unwrap()["reference_id"];
    let rotated = Keep::call(keep.as_admin(Method::PUT, "/settings/apikey").json(&json!({"apiKeyId": name}))).await;
    bed.reconcile(GRANT, "bot").await;
    assert_eq!(json!(delivered_key(&bed).await), rotated["apiKey"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_secret_that_is_not_ours_is_never_written_or_deleted() {
    let (bed, keep, _operator) = serve(Bed::new().await).await;
    bed.put(SECRET, "bot", json!({"stringData": {"apiKey": "theirs"}})).await.unwrap();
    declare(&bed, "noc").await;
    bed.failing(GRANT, "bot", "Conflict").await;
    assert_eq!(traces(&bed, &keep).await, [""; 0], "no key is made that nobody would get");
    bed.delete(GRANT, "bot").await;
    assert_eq!(delivered_key(&bed).await.unwrap(), "theirs");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_crash_after_any_call_of_making_a_key_ends_with_exactly_one() {
    for path in ["/auth/users", "/signin", "/auth/users/", "/settings/apikey"] {
        let (bed, keep, operator) = serve(Bed::new().await).await;
        let (reached, mut has_reached) = tokio::sync::watch::channel(false);
        bed.proxy.intercept(move |call, forward| {
            let reached = reached.clone();
            async move {
                let reply = forward.await;
                if Keep::is_write(&call) && call.path.starts_with(path) {
                    reached.send_replace(true);
                    std::future::pending::<()>().await;
                }
                reply
            }
        });
        declare(&bed, "noc").await;
        has_reached.wait_for(|reached| *reached).await.unwrap();
        drop(operator);
        bed.proxy.heal();
        let _operator = bed.operator();
        bed.ready(GRANT, "bot").await;
        assert_eq!(traces(&bed, &keep).await, ["noc"], "{path}");
        assert_eq!(keep.run_with_key(&delivered_key(&bed).await.unwrap(), &keep.add_workflow("open").await).await, 200);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_operator_never_deletes_its_own_key_and_says_if_that_is_too_weak() {
    let (bed, keep, _operator) = serve(Bed::new().await).await;
    declare(&bed, "noc").await;
    bed.ready(GRANT, "bot").await;
    bed.credentials(json!({"apiKey": delivered_key(&bed).await})).await;
    assert!(
        bed.failing(ENGINE, &bed.id, "EngineUnavailable").await["status"]["missingRights"]
            .to_string()
            .contains("admin key")
    );
    bed.begin_deleting(GRANT, "bot").await;
    assert!(ready_message(&bed.failing(GRANT, "bot", "Forbidden").await).contains("operator's own key"));
    assert_eq!(traces(&bed, &keep).await, ["noc"]);

    bed.credentials(keep.credentials()).await;
    bed.gone(GRANT, "bot").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_is_changed_in_its_secret_or_removed_from_it_is_delivered_again_once() {
    let (bed, _keep, operator) = serve(Bed::new().await).await;
    declare(&bed, "noc").await;
    bed.ready(GRANT, "bot").await;
    let key = delivered_key(&bed).await.unwrap();
    for edit in [
        json!({"stringData": {"apiKey": "overwritten"}}),
        json!({"data": {"apiKey": null}}),
        // As after a restore from a backup, nothing says who wrote the key, and its value is right.
        json!({"metadata": {"managedFields": [{}]}}),
    ] {
        let before = operator.writes().len();
        bed.patch(SECRET, "bot", edit).await;
        bed.reconcile(GRANT, "bot").await;
        eventually("the Secret is written", async || operator.writes().len() > before).await;
        bed.ready(GRANT, "bot").await;
        assert_eq!(delivered_key(&bed).await.as_ref(), Some(&key));
    }

    let before = operator.writes();
    bed.patch(SECRET, "bot", json!({"metadata": {"labels": {"team": "a"}}, "stringData": {"url": "more"}})).await;
    bed.scan().await;
    assert_eq!(operator.writes(), before);

    bed.patch(SECRET, "bot", json!({"stringData": {"apiKey": "overwritten"}})).await;
    bed.delete(GRANT, "bot").await;
    assert!(bed.get(SECRET, "bot").await.is_none());
}
