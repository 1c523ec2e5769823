//! Service users, actors and consent.

use std::time::Duration;

use serde_json::{Value, json};

use super::fixture::*;
use super::standin::Binding;
use crate::contract::{Fixture, Scene};
use crate::support::*;

const LOGS: &str = "storage:logs:read";

fn grant(scene: &Scene<Dynatrace>) -> Value {
    json!({
        "serviceUser": {"name": "bot", "create": true},
        "grantedTo": [user("author@example.com"), user(&scene.alice)],
        "consent": {"permissions": ["storage:*:read"]},
    })
}

fn running_as(scene: &Scene<Dynatrace>, actor: &Value, requires: &[&str]) -> Value {
    json!({"workflows": [{"id": scene.workflow}], "visibility": "Owner", "runAs": actor, "requires": requires})
}

fn actor(scene: &Scene<Dynatrace>) -> String {
    scene.state().workflow(&scene.workflow).actor.clone()
}

/// A workflow that runs as a new service user, whose uid is returned.
async fn automated(lag: Duration) -> (Scene<Dynatrace>, Operator, String) {
    let scene = Scene::<Dynatrace>::bare(Bed::new().await).await;
    scene.state().behaviour.lag = lag;
    scene.bed.apply(POLICY, "policy", running_as(&scene, &service_user("bot"), &[LOGS])).await;
    scene.bed.apply(ROLE, "bot", json!({"rules": [allow(&[LOGS, RUN])], "subjects": [service_user("bot")]})).await;
    scene.bed.apply(GRANT, "bot", grant(&scene)).await;
    let operator = scene.bed.operator();
    for (kind, name) in [(GRANT, "bot"), (ROLE, "bot"), (POLICY, "policy")] {
        scene.bed.ready(kind, name).await;
    }
    let [bot] = scene.state().account.service_users("bot").try_into().unwrap();
    assert_eq!(actor(&scene), bot);
    (scene, operator, bot)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_grant_makes_a_service_user_and_lets_only_its_grantees_use_it() {
    let (scene, _operator, bot) = automated(Duration::ZERO).await;
    let (alice, bob, other) = (scene.uid(&scene.alice), scene.uid(&scene.bob), scene.state().operator.clone());
    let may_use = |uid: &str, service_user: &str| scene.state().account.may_use(uid, service_user);
    assert!(may_use(&alice, &bot) && !may_use(&bob, &bot) && !may_use(&alice, &other));
    assert_eq!(scene.bed.ready(POLICY, "policy").await["status"]["consent"]["state"], "Granted");
    let status = scene.bed.reconcile(GRANT, "bot").await;
    assert_eq!(status["status"]["excess"], json!([RUN]));
    assert!(!warnings(&status).contains("Pro User"));

    let everyone = scene.add_group("everyone", "ALL_USERS", &scene.bob);
    let broad = scene.state().account.add_policy("Pro User", "ALLOW iam:service-users:use;");
    scene.state().account.bind(&broad, &everyone, Binding { is_account_wide: true, ..Binding::default() });
    scene.bed.scan().await;
    scene.bed.until(GRANT, "bot", "warned", |grant| warnings(grant).contains("Pro User (bound to everyone)")).await;

    scene.bed.delete(GRANT, "bot").await;
    scene
        .bed
        .until(POLICY, "policy", "without consent", |policy| policy["status"]["consent"]["state"] == "Missing")
        .await;
    assert!(scene.state().account.service_users("bot").is_empty());
    assert_eq!(scene.state().account.policy(&scene.named("bot (use)")), None);
    assert_eq!(actor(&scene), bot, "no other actor is chosen");
}

#[tokio::test(flavor = "multi_thread")]
async fn late_reads_make_one_service_user_and_its_consent_arrives_without_a_scan() {
    automated(Duration::from_millis(1500)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_existing_service_user_has_one_grant_under_any_name_and_is_never_deleted() {
    let (scene, _operator) = Scene::running().await;
    scene.state().behaviour.largest_page = 2;
    let uids = ["twin", "twin", "bot"].map(|name| scene.state().account.add_service_user(name, ""));
    let unmanaged = scene.engine.unmanaged().await;
    scene.apply_until_ready(GRANT, "bot", grant(&scene)).await;
    assert!(scene.state().account.may_use(&scene.engine.author, &uids[2]));

    let naming = |name: &str| json!({"serviceUser": {"name": name}, "grantedTo": [user(&scene.bob)]});
    assert_says(&scene.apply_until_failing(GRANT, "by-id", naming(&uids[2]), "Conflict").await, "belongs to the older");
    assert_says(&scene.apply_until_failing(GRANT, "twin", naming("twin"), "Conflict").await, "more than one");
    scene.apply_until_ready(GRANT, "twin", naming(&format!("{}@service.sso.dynatrace.com", uids[1]))).await;
    let bob = scene.uid(&scene.bob);
    assert_eq!(uids.each_ref().map(|uid| scene.state().account.may_use(&bob, uid)), [false, true, false]);
    for name in ["by-id", "twin", "bot"] {
        scene.bed.delete(GRANT, name).await;
    }
    assert_eq!(scene.engine.unmanaged().await, unmanaged);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_service_user_is_handed_back_only_after_a_grantee_s_edit_or_a_request() {
    let (scene, _operator, bot) = automated(Duration::ZERO).await;
    let take_over = |email: &str| {
        let uid = scene.uid(email);
        scene.state().edit(&uid, false, &scene.workflow, &json!({"actor": uid, "isPrivate": false})).unwrap();
        uid
    };
    take_over(&scene.alice);
    scene.bed.scan().await;
    eventually("the service user is back", async || actor(&scene) == bot).await;

    let bob = take_over(&scene.bob);
    scene.bed.scan().await;
    scene.bed.failing(POLICY, "policy", "Forbidden").await;
    // Closing the workflow makes the operator its last editor, which must not clear Bob's edit.
    eventually("it is private again", async || scene.state().workflow(&scene.workflow).is_private).await;
    scene.bed.scan().await;
    let policy = scene.bed.failing(POLICY, "policy", "Forbidden").await;
    assert_says(ready_message(&policy), "changes by User bob@example.com");
    assert_eq!(policy["status"]["drift"]["items"][0]["field"], "actor");
    assert_eq!(actor(&scene), bob);

    scene.bed.reconcile(POLICY, "policy").await;
    scene.bed.ready(POLICY, "policy").await;
    assert_eq!(actor(&scene), bot);

    // The request covered that edit alone.
    take_over(&scene.bob);
    scene.bed.scan().await;
    scene.bed.failing(POLICY, "policy", "Forbidden").await;
    assert_eq!(actor(&scene), bob);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_owner_never_has_the_old_actor() {
    let (scene, _operator) = Scene::running().await;
    let (author, bob) = (scene.engine.author.clone(), scene.uid(&scene.bob));
    scene.apply_until_ready(GRANT, "bot", grant(&scene)).await;
    let state = || {
        let workflow = scene.state().workflow(&scene.workflow).clone();
        (workflow.owner, workflow.is_private, workflow.actor)
    };
    scene.take_writes();

    let names_an_actor =
        |call: &Call| Dynatrace::is_write(call) && String::from_utf8_lossy(&call.body).contains("actor");
    scene.bed.proxy.answer(names_an_actor, || json_reply(400, &json!({"error": {"code": 400}})));
    let handed_over = json!({"owner": user(&scene.bob), "visibility": "Team"});
    scene.bed.apply(POLICY, "policy", with(running_as(&scene, &service_user("bot"), &[]), handed_over)).await;
    scene.bed.failing(POLICY, "policy", "Unsupported").await;
    assert_eq!(state(), (author.clone(), true, author));

    scene.take_writes();
    scene.bed.proxy.heal();
    scene.bed.reconcile(POLICY, "policy").await;
    scene.bed.ready(POLICY, "policy").await;
    let bot = scene.state().account.service_users("bot").remove(0);
    assert_eq!((state(), scene.take_writes().len()), ((bob, false, bot), 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_edit_in_admin_mode_is_remembered_after_the_operator_s_own_patch() {
    let scene = Scene::<Dynatrace>::bare(Bed::new().await).await;
    let bob = scene.uid(&scene.bob);
    scene.state().edit(&bob, true, &scene.workflow, &json!({"isPrivate": false})).unwrap();
    scene.bed.apply(GRANT, "bot", grant(&scene)).await;
    scene.bed.apply(POLICY, "policy", running_as(&scene, &service_user("bot"), &[])).await;
    let mut operator = scene.bed.operator();
    scene.bed.ready(GRANT, "bot").await;
    eventually("it is private again", async || scene.state().workflow(&scene.workflow).is_private).await;
    operator.terminate().await;
    let _operator = scene.bed.operator();
    scene.bed.scan().await;
    assert_says(ready_message(&scene.bed.failing(POLICY, "policy", "Forbidden").await), "User bob@example.com");
    assert_eq!(actor(&scene), scene.engine.author);
    scene.bed.delete(POLICY, "policy").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn grants_and_denials_made_outside_git_count_for_consent() {
    let (scene, _operator) = Scene::running().await;
    scene.apply_until_ready(GRANT, "bot", grant(&scene)).await;
    let spec = running_as(&scene, &service_user("bot"), &[LOGS]);
    assert_says(
        &scene.apply_until_failing(POLICY, "policy", spec, "ConsentMissing").await,
        "does not hold storage:logs:read",
    );
    assert_eq!(actor(&scene), scene.engine.author);

    // More than a page of permissions, with the one that matters last.
    let filler: Vec<String> = (0..150).map(|i| format!("settings:thing{i}:read")).collect();
    let bot = scene.state().account.service_users("bot").remove(0);
    let group = scene.add_group("bots", "LOCAL", &format!("{bot}@service.sso.dynatrace.com"));
    let policy = scene.state().account.add_policy("By hand", &format!("ALLOW {}, {LOGS};", filler.join(", ")));
    scene.state().account.bind(&policy, &group, Binding::default());
    scene.bed.ready(POLICY, "policy").await;
    assert_eq!(actor(&scene), bot);

    scene.state().account.rewrite(&policy, &format!("ALLOW {LOGS}; DENY {LOGS};"));
    scene.bed.scan().await;
    assert_eq!(
        scene.bed.failing(POLICY, "policy", "ConsentMissing").await["status"]["consent"]["notHeld"],
        json!([LOGS])
    );
}

/// terraform-provider-dynatrace#447: no API manages a person's authorization settings.
#[tokio::test(flavor = "multi_thread")]
async fn a_person_s_consent_is_never_called_granted() {
    let (scene, _operator) = Scene::running().await;
    let policy =
        scene.apply_until_ready(POLICY, "policy", running_as(&scene, &user("author@example.com"), &[LOGS])).await;
    assert_eq!(policy["status"]["consent"]["state"], "Unverifiable");
    assert_says(&condition(&policy, "Consented")["message"].to_string(), "must switch on storage:logs:read");
    assert_says(&warnings(&policy), "prefer a service user");
    assert!(scene.bed.proxy.take_calls().iter().all(|call| !call.path.contains("authorizations")));

    // Bob's edit makes him the actor, and his code must not run as the author unseen.
    let bob = scene.uid(&scene.bob);
    scene.state().edit(&bob, false, &scene.workflow, &json!({"title": "Edited"})).unwrap();
    scene.state().behaviour.any_person_may_be_actor = true;
    scene.bed.scan().await;
    scene.bed.failing(POLICY, "policy", "Forbidden").await;
    assert_eq!(actor(&scene), bob);
    scene.bed.reconcile(POLICY, "policy").await;
    eventually("the author is the actor again", async || actor(&scene) == scene.engine.author).await;
}

/// dynatrace-configuration-as-code#1039: a deployment failed because its actor was not a service user.
#[tokio::test(flavor = "multi_thread")]
async fn a_refused_actor_shows_dynatrace_s_reason_and_is_not_tried_again() {
    let (scene, _operator) = Scene::running().await;
    scene
        .apply_until_failing(
            POLICY,
            "policy",
            running_as(&scene, &service_user(&scene.alice), &[]),
            "ReferenceNotFound",
        )
        .await;
    scene.apply_until_failing(POLICY, "policy", running_as(&scene, &user(&scene.alice), &[]), "Forbidden").await;
    scene.assert_no_writes();

    scene
        .bed
        .patch(POLICY, "policy", json!({"metadata": {"annotations": {"flowgrant.dev/reconcile-requested-at": "1"}}}))
        .await;
    let explained = |policy: &Value| ready_message(policy).contains("actor: Only a service user can be chosen.");
    scene.bed.until(POLICY, "policy", "refused", explained).await;
    assert_eq!(scene.take_writes().len(), 1);
}
