//! Access that Git does not name: listing it, revoking it, and naming it after a revocation.

use serde_json::{Value, json};

use super::fixture::*;
use super::standin::Binding;
use crate::contract::{Fixture, Scene};
use crate::support::*;

/// Each item that counts, as its name and its access.
async fn unmanaged(scene: &Scene<Dynatrace>) -> Vec<String> {
    scene.bed.scan().await;
    let engine = scene.bed.get(ENGINE, &scene.bed.id).await.unwrap();
    let items = engine["status"]["unmanaged"]["items"].as_array().into_iter().flatten();
    let text = |item: &Value| format!("{} {}", item["name"].as_str().unwrap(), item["access"].as_str().unwrap());
    items.filter(|item| item["exempt"].is_null()).map(text).collect()
}

/// Binds a policy by hand to a new group of one.
fn bind_by_hand(scene: &Scene<Dynatrace>, policy: &str, name: &str, member: &str, binding: Binding) -> String {
    let group = scene.add_group(name, "LOCAL", member);
    scene.state().account.bind(policy, &group, binding);
    group
}

#[tokio::test(flavor = "multi_thread")]
async fn the_engine_lists_hand_made_bindings_and_public_workflows() {
    let (scene, _operator) = Scene::<Dynatrace>::converged().await;
    assert_eq!(unmanaged(&scene).await, ["Group readers has the role Reader"]);
    let within = json!({"policy": "Reader", "boundaries": [{"query": format!("{NAMESPACE_KEY} = 'pay';")}]});
    let subjects = [group("readers"), user(&scene.bob)];
    scene.apply_until_ready(ROLE, "bounded", json!({"dynatrace": {"bindings": [within]}, "subjects": subjects})).await;
    assert_eq!(unmanaged(&scene).await, ["Group readers has the role Reader"], "that binding has no boundary");
    scene.apply_until_ready(ROLE, "plain", json!({"includes": [builtin("Reader")], "subjects": subjects})).await;
    assert_eq!(unmanaged(&scene).await, [""; 0]);

    let admin = scene.add_policy("Admin User", "ALLOW automation:workflows:admin;");
    bind_by_hand(&scene, &admin, "admins", &scene.bob, Binding { is_account_wide: true, ..Binding::default() });
    let other = scene.engine.add_workflow("Other").await;
    scene.engine.let_in(&scene.bob, &other).await;
    let found = unmanaged(&scene).await;
    assert!(found.len() == 2 && found.contains(&"Group admins has the role Admin User".to_owned()), "{found:?}");
    assert_says(&found.concat(), "workflow \"Other\" is public");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_exclusive_role_unbinds_other_groups_but_not_the_operators_nor_the_accounts() {
    let scene = Scene::<Dynatrace>::bare(Bed::new().await).await;
    let policy = scene.state().account.policy("flowgrant operator").unwrap();
    let (carol, dave) = (scene.engine.add_user("carol").await, scene.engine.add_user("dave").await);
    let boundaries = vec![scene.state().account.add_boundary("Simple", "automation:workflow-type = 'SIMPLE';")];
    let metadata = [("by".to_owned(), "terraform".to_owned())].into();
    bind_by_hand(&scene, &policy, "plain", &scene.bob, Binding::default());
    bind_by_hand(&scene, &policy, "bounded", &carol, Binding { metadata, boundaries, ..Binding::default() });
    bind_by_hand(&scene, &policy, "everywhere", &dave, Binding { is_account_wide: true, ..Binding::default() });
    let admins = || [&scene.alice, &scene.bob, &carol, &dave].map(|it| scene.holds(it, "automation:workflows:admin"));
    let spec =
        json!({"exclusive": true, "includes": [builtin("flowgrant operator")], "subjects": [user(&scene.alice)]});
    scene.bed.apply(ROLE, "admins", spec.clone()).await;
    let planned = scene.ask("plan").await.stdout;
    assert!(planned.contains("plain") && planned.contains("bounded"), "{planned}");

    // While the operator cannot tell its own groups, nobody is revoked.
    scene.bed.proxy.answer(|call| call.path.ends_with("/settings/user"), || json_reply(404, &json!({})));
    let _operator = scene.bed.operator();
    let failing = scene.bed.until(ROLE, "admins", "held back", |it| ready_message(it).contains("own user")).await;
    assert_eq!(admins()[1..], [true; 3], "{failing:#}");

    scene.bed.proxy.heal();
    scene.bed.scan().await;
    let role = scene.bed.ready(ROLE, "admins").await;
    assert_eq!(admins(), [true, false, false, true]);
    assert_says(&warnings(&role), "Group flowgrant operator holds the operator's own user");
    assert_says(&warnings(&role), "Group everywhere is bound for the whole account");

    scene.apply_until_ready(ROLE, "admins", with(spec, json!({"dynatrace": {"level": "Account"}}))).await;
    assert_eq!(admins(), [true, false, false, false]);
    scene.bed.ready(ENGINE, &scene.bed.id).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_exclusive_role_lifts_no_deny() {
    let (scene, _operator) = Scene::running().await;
    let policy = scene.add_policy("Careful", &format!("ALLOW {RUN}; DENY {LOGS};"));
    bind_by_hand(&scene, &policy, "careful", "author@example.com", Binding::default());
    let spec = json!({"exclusive": true, "includes": [builtin("Careful")], "subjects": [user(&scene.alice)]});
    assert_says(&warnings(&scene.apply_until_ready(ROLE, "careful", spec).await), "Group careful could gain access");
    assert!(!scene.holds("author@example.com", LOGS));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_revocation_names_the_bindings_that_it_leaves() {
    let (scene, _operator) = Scene::running().await;
    let policy = scene.add_policy("Runner", &format!("ALLOW {RUN};"));
    let sre = bind_by_hand(&scene, &policy, "sre", &scene.bob, Binding { is_account_wide: true, ..Binding::default() });
    let runners = |subjects: Value| json!({"rules": [allow(&[RUN])], "subjects": subjects});
    scene.bed.scan().await;
    scene
        .apply_until_ready(ROLE, "runners", runners(json!([user(&scene.alice), user(&scene.bob), group("sre")])))
        .await;
    let role = scene.apply_until_ready(ROLE, "runners", runners(json!([user(&scene.alice)]))).await;
    let remaining = role["status"]["remainingAccess"].to_string();
    assert_says(
        &remaining,
        &format!("Group sre keeps {RUN} through the policy Runner, bound to sre for the whole account"),
    );
    assert_says(
        &remaining,
        "User bob@example.com keeps some of it if they are in a group that has it outside Git: sre",
    );
    assert!(!remaining.contains("readers"), "{remaining}");

    scene.state().account.bindings.remove(&sre);
    scene.bed.scan().await;
    scene.bed.until(ROLE, "runners", "closed", |it| !it["status"].to_string().contains("Group sre keeps")).await;
}
