//! Bindings with boundaries, with parameters, and for the whole account.

use std::sync::atomic::Ordering;

use serde_json::{Value, json};

use super::fixture::*;
use super::standin::{Binding, State};
use crate::contract::{Fixture, Scene};
use crate::support::*;

const READ_LOGS: &str = "ALLOW storage:logs:read, storage:entities:read;";
const TEMPLATE: &str = r#"ALLOW storage:logs:read WHERE storage:k8s.namespace.name IN ("${bindParam:team}");"#;

fn only(namespace: &str) -> String {
    format!("{NAMESPACE_KEY} = \"{namespace}\";")
}

fn binding(entry: &Value, subjects: &[Value]) -> Value {
    json!({"dynatrace": {"bindings": [entry]}, "subjects": subjects})
}

fn within(boundaries: &[Value], subjects: &[Value]) -> Value {
    binding(&json!({"policy": "Read Logs", "boundaries": boundaries}), subjects)
}

fn reads(state: &State, email: &str, namespace: &str) -> bool {
    state.account.holds(&state.account.uid(email), LOGS, &[(NAMESPACE_KEY, namespace)])
}

fn edit_bindings(scene: &Scene<Dynatrace>, policy: &str, edit: impl Fn(&mut Binding)) {
    scene.state().account.bindings.values_mut().filter_map(|it| it.get_mut(policy)).flatten().for_each(edit);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_boundary_of_ours_is_made_first_and_goes_last() {
    let (scene, mut operator) = Scene::running().await;
    scene.state().behaviour.boundaries_keep_metadata = false;
    scene.add_policy("Read Logs", READ_LOGS);
    scene.add_group("sre", "SCIM", &scene.bob);
    let (unmanaged, people) = (scene.engine.unmanaged().await, [scene.alice.clone(), scene.bob.clone()]);
    let breaches = count_breaches(&scene, move |state| people.iter().all(|email| !reads(state, email, "vault")));
    let subjects = [user(&scene.alice), group("sre")];

    scene.apply_until_ready(ROLE, "logs", within(&[json!({"query": only("pay")})], &subjects)).await;
    assert_eq!([scene.reads_logs(&scene.alice), scene.reads_logs(&scene.bob)], [[true, false]; 2]);
    scene.apply_until_ready(ROLE, "logs", within(&[json!({"query": only("hr")})], &subjects)).await;
    assert_eq!((scene.reads_logs(&scene.bob), scene.state().account.boundaries.len()), ([false, true], 1));

    operator.terminate().await;
    scene.take_writes();
    let _operator = scene.bed.operator();
    let respelt = json!({"query": format!("// The same.\n{NAMESPACE_KEY} IN ('hr')")});
    scene.apply_until_ready(ROLE, "logs", within(&[respelt], &subjects)).await;
    scene.bed.scan().await;
    scene.assert_no_writes();

    scene.bed.delete(ROLE, "logs").await;
    assert_eq!((scene.engine.unmanaged().await, breaches.load(Ordering::Relaxed)), (unmanaged, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_bound_without_its_boundary() {
    let (scene, _operator) = Scene::running().await;
    scene.add_policy("Read Logs", READ_LOGS);
    scene.state().behaviour.largest_page = 1;
    let spec = within(&[json!({"name": "Payments"})], &[user(&scene.alice)]);
    let fails = async |reason: &str, part: &str| {
        scene.bed.reconcile(ROLE, "logs").await;
        assert_says(ready_message(&scene.bed.failing(ROLE, "logs", reason).await), part);
        scene.assert_no_writes();
    };
    scene.bed.apply(ROLE, "logs", spec).await;
    fails("ReferenceNotFound", "no boundary Payments").await;
    let twin = {
        let account = &mut scene.state().account;
        account.add_boundary("Payments", &only("pay"));
        account.add_boundary("Payments", &only("hr"))
    };
    fails("Conflict", "several boundaries are called Payments").await;

    scene.state().account.boundaries.remove(&twin);
    let unmanaged = scene.engine.unmanaged().await;
    scene.bed.reconcile(ROLE, "logs").await;
    scene.bed.ready(ROLE, "logs").await;
    assert_eq!(scene.reads_logs(&scene.alice), [true, false]);

    // A rename of the boundary does not hide the binding from its revocation.
    let rename = |name: &str| scene.state().account.boundaries.values_mut().for_each(|it| it.name = name.to_owned());
    rename("Renamed");
    scene.bed.delete(ROLE, "logs").await;
    rename("Payments");
    assert_eq!(scene.engine.unmanaged().await, unmanaged);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_without_the_boundary_scopes_serves_all_else_and_still_revokes() {
    let (scene, mut operator) = Scene::running().await;
    scene.add_policy("Read Logs", READ_LOGS);
    scene.state().account.add_boundary("Payments", &only("pay"));
    let logs = |subjects: &[Value]| within(&[json!({"name": "Payments"})], subjects);
    scene.add_group("sre", "SCIM", &scene.alice);
    scene.apply_until_ready(ROLE, "logs", logs(&[group("sre")])).await;
    operator.terminate().await;

    scene.state().behaviour.lacks_scopes.extend(["iam:boundaries:read", "iam:boundaries:write"]);
    let _operator = scene.bed.operator();
    scene.apply_until_ready(ROLE, "runners", json!({"rules": [allow(&[RUN])], "subjects": [user(&scene.bob)]})).await;
    scene.bed.ready(ENGINE, &scene.bed.id).await;
    let message = scene.apply_until_failing(ROLE, "logs", logs(&[user(&scene.bob)]), "EngineUnavailable").await;
    assert_says(&message, "iam:boundaries:read");
    eventually("Alice's is revoked", async || scene.reads_logs(&scene.alice) == [false; 2]).await;
    assert_eq!(scene.reads_logs(&scene.bob), [false; 2]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_boundary_that_is_taken_off_or_widened_by_hand_is_drift() {
    let (scene, _operator) = Scene::running().await;
    let policy = scene.add_policy("Read Logs", READ_LOGS);
    let unmanaged = scene.engine.unmanaged().await;
    scene.apply_until_ready(ROLE, "logs", within(&[json!({"query": only("pay")})], &[user(&scene.alice)])).await;
    let corrected = async |field: &str| {
        assert!(scene.reads_logs(&scene.alice)[1]);
        scene.bed.scan().await;
        let is_noted = |role: &Value| role["status"]["drift"]["lastCorrected"]["items"][0]["field"] == field;
        scene.bed.until(ROLE, "logs", "corrected", is_noted).await;
        assert_eq!(scene.reads_logs(&scene.alice), [true, false]);
    };
    edit_bindings(&scene, &policy, |binding| binding.boundaries.clear());
    corrected("terms").await;
    let (uuid, ours) = scene.state().account.boundaries.clone().pop_first().unwrap();
    scene.state().account.put_boundary(&uuid, "Renamed", &only("hr"), ours.metadata);
    corrected("query").await;

    edit_bindings(&scene, &policy, |binding| binding.boundaries.clear());
    scene.bed.delete(ROLE, "logs").await;
    assert_eq!(scene.engine.unmanaged().await, unmanaged);
}

#[tokio::test(flavor = "multi_thread")]
async fn one_policy_is_bound_to_one_group_with_different_parameters() {
    let (scene, _operator) = Scene::running().await;
    let policy = scene.add_policy("Team logs", TEMPLATE);
    scene.add_group("sre", "SCIM", &scene.alice);
    let unmanaged = scene.engine.unmanaged().await;
    let plain = json!({"includes": [builtin("Team logs")], "subjects": [group("sre")]});
    assert_says(&scene.apply_until_failing(ROLE, "pay", plain, "Unsupported").await, "the parameter team");
    scene.assert_no_writes();

    let team = |team: &str| binding(&json!({"policy": "Team logs", "parameters": {"team": team}}), &[group("sre")]);
    scene.apply_until_ready(ROLE, "pay", team("ledger,pay")).await;
    assert_eq!(scene.reads_logs(&scene.alice), [true, false]);
    scene.apply_until_ready(ROLE, "hr", team("hr")).await;
    assert_eq!(scene.reads_logs(&scene.alice), [true, true]);
    scene.bed.delete(ROLE, "hr").await;
    assert_eq!(scene.reads_logs(&scene.alice), [true, false]);

    edit_bindings(&scene, &policy, |binding| _ = binding.parameters.insert("team".into(), "hr".into()));
    scene.bed.reconcile(ROLE, "pay").await;
    eventually("the parameter is restored", async || scene.reads_logs(&scene.alice) == [true, false]).await;
    scene.bed.delete(ROLE, "pay").await;
    assert_eq!(scene.engine.unmanaged().await, unmanaged);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_role_moves_to_the_account_and_back_without_lifting_its_deny() {
    let (scene, _operator) = Scene::running().await;
    scene.add_policy("Read Logs", READ_LOGS);
    let unmanaged = scene.engine.unmanaged().await;
    scene
        .apply_until_ready(ROLE, "writers", json!({"rules": [allow(&[WRITE])], "subjects": [user(&scene.alice)]}))
        .await;
    let spec = |level: &str| {
        json!({
            "rules": [allow(&[RUN]), deny(&[WRITE])], "includes": [builtin("Read Logs")],
            "dynatrace": {"level": level}, "subjects": [user(&scene.alice)],
        })
    };
    let account_wide = || scene.state().account.all_bindings().filter(|(.., it)| it.is_account_wide).count();
    scene.apply_until_ready(ROLE, "runners", spec("Environment")).await;
    let alice = scene.uid(&scene.alice);
    let breaches = count_breaches(&scene, move |state| !state.account.holds(&alice, WRITE, &[]));
    for (level, count) in [("Account", 3), ("Environment", 0), ("Account", 3)] {
        scene.apply_until_ready(ROLE, "runners", spec(level)).await;
        assert_eq!((account_wide(), scene.holds(&scene.alice, RUN)), (count, true));
    }

    // While the levels are mixed, all that is bound stays.
    let mixed = with(spec("Environment"), json!({"includes": [builtin("Read Logs"), role("wide")]}));
    scene.apply_until_ready(ROLE, "wide", json!({"rules": [allow(&[RUN])], "dynatrace": {"level": "Account"}})).await;
    scene.take_writes();
    assert_says(&scene.apply_until_failing(ROLE, "runners", mixed, "Unsupported").await, "another dynatrace.level");
    scene.assert_no_writes();
    assert_eq!(breaches.load(Ordering::Relaxed), 0);
    for name in ["runners", "wide", "writers"] {
        scene.bed.delete(ROLE, name).await;
    }
    assert_eq!(scene.engine.unmanaged().await, unmanaged);
}

#[tokio::test(flavor = "multi_thread")]
async fn two_engines_of_one_account_keep_their_bindings_apart() {
    let (scene, _operator) = Scene::running().await;
    let (policy, sre) = (scene.add_policy("Read Logs", READ_LOGS), scene.add_group("sre", "SCIM", &scene.alice));
    let spec =
        json!({"includes": [builtin("Read Logs")], "dynatrace": {"level": "Account"}, "subjects": [group("sre")]});
    scene.apply_until_ready(ROLE, "logs", spec).await;
    let mut others = scene.state().account.bindings[&sre][&policy][0].clone();
    others.metadata.insert("flowgrant-environment".into(), "zzz99999".into());
    others.metadata.insert("flowgrant-id".into(), "another".into());
    scene.state().account.bind(&policy, &sre, others.clone());
    scene.bed.delete(ROLE, "logs").await;
    assert_eq!(scene.state().account.bindings[&sre][&policy], [others]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_binding_that_undoes_a_boundary_is_a_warning() {
    let scene = Scene::<Dynatrace>::bare(Bed::new().await).await;
    let (policy, sre) = (scene.add_policy("Read Logs", READ_LOGS), scene.add_group("sre", "SCIM", &scene.alice));
    let boundaries = vec![scene.state().account.add_boundary("Payments", &only("pay"))];
    scene.state().account.bind(&policy, &sre, Binding { boundaries, is_account_wide: true, ..Binding::default() });
    scene.bed.apply(ROLE, "logs", json!({"includes": [builtin("Read Logs")], "subjects": [group("sre")]})).await;
    assert_says(&scene.ask("plan").await.stderr, "makes Payments void");
    let _operator = scene.bed.operator();
    assert_says(&warnings(&scene.bed.ready(ROLE, "logs").await), "makes Payments void");

    let query = |text: &str| json!({"query": text});
    for (boundaries, part) in [
        (vec![query("automation:workflow-type = 'SIMPLE';")], "narrows nothing that Read Logs allows"),
        (
            vec![query(&only("pay")), query("storage:dt.security_context = 'x';")],
            "does not apply to storage:entities:read",
        ),
    ] {
        let role = scene.apply_until_ready(ROLE, "more", within(&boundaries, &[user(&scene.bob)])).await;
        assert_says(&warnings(&role), part);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn imported_bindings_are_adopted_as_they_are_and_can_be_revoked() {
    let scene = Scene::<Dynatrace>::bare(Bed::new().await).await;
    let (logs, template) = (scene.add_policy("Read Logs", READ_LOGS), scene.add_policy("Team logs", TEMPLATE));
    let (sre, dev) = (scene.add_group("sre", "SCIM", &scene.alice), scene.add_group("dev", "SCIM", &scene.bob));
    let pair = |key: &str, value: &str| [(key.to_owned(), value.to_owned())].into();
    {
        let account = &mut scene.state().account;
        let boundaries = vec![account.add_boundary("Payments", &only("pay"))];
        account.bind(&logs, &sre, Binding { boundaries, ..Binding::default() });
        account.bind(&logs, &dev, Binding { is_account_wide: true, ..Binding::default() });
        account.bind(&logs, &dev, Binding { metadata: pair("by", "terraform"), ..Binding::default() });
        account.bind(&template, &sre, Binding { parameters: pair("team", "hr"), ..Binding::default() });
    }
    let imported = scene.ask(&format!("import -n {}", scene.bed.id)).await.succeeded();
    assert_says(&format!("{}{}", imported.stdout, imported.stderr), "bound to dev, but the binding has metadata");
    let objects = serde_yaml::Deserializer::from_str(&imported.stdout).map(serde::Deserialize::deserialize);
    let roles: Vec<Value> =
        objects.map(Result::unwrap).filter(|it: &Value| it["spec"]["dynatrace"].is_object()).collect();
    assert_eq!(roles.len(), 3, "{}", imported.stdout);

    let _operator = scene.bed.operator();
    let name = |role: &Value| role["metadata"]["name"].as_str().unwrap().to_owned();
    for role in &roles {
        scene.apply_until_ready(ROLE, &name(role), with(role["spec"].clone(), json!({"mode": "Enforce"}))).await;
    }
    scene.assert_no_writes();
    for role in &roles {
        scene.bed.delete(ROLE, &name(role)).await;
    }
    assert_eq!(scene.reads_logs(&scene.alice), [false; 2]);
    assert_eq!(scene.state().account.bindings[&dev][&logs].iter().map(|it| it.metadata.len()).collect::<Vec<_>>(), [1]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_binding_is_posted_and_a_duplicate_of_our_own_is_no_failure() {
    let (scene, _operator) = Scene::running().await;
    scene.state().behaviour.put_creates_bindings = false;
    scene.bed.proxy.intercept(|call, forward| async move {
        let reply = forward.await;
        let is_binding = call.method == "POST" && call.path.contains("/bindings/");
        if is_binding { json_reply(409, &json!({"message": "it exists"})) } else { reply }
    });
    scene.apply_until_ready(ROLE, "runners", json!({"rules": [allow(&[RUN])], "subjects": [user(&scene.alice)]})).await;
    assert!(scene.holds(&scene.alice, RUN));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_condition_is_written_with_an_operator_that_its_key_takes() {
    let (scene, _operator) = Scene::running().await;
    let statements = r#"ALLOW oauth2:clients:manage WHERE oauth2:scopes NOT IN ("a:b:c");
        ALLOW storage:spans:read WHERE storage:dt.security_context IN ("${global:userGroup}");"#;
    let spec = json!({"dynatrace": {"statements": statements}, "subjects": [user(&scene.alice)]});
    scene.apply_until_ready(ROLE, "clients", spec).await;
    let account = &scene.state().account;
    let text = &account.policies[&account.policy(&scene.named("clients")).unwrap()].text;
    statements.lines().for_each(|statement| assert_says(text, statement.trim()));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_service_user_is_granted_and_revoked_although_no_group_lists_it() {
    let scene = Scene::<Dynatrace>::bare(Bed::new().await).await;
    scene.state().behaviour.groups_show_service_users = false;
    let bot = scene.state().account.add_service_user("bot", "");
    let runners = |subjects: Value| json!({"rules": [allow(&[RUN])], "subjects": subjects});
    for (subjects, runs) in [(json!([service_user("bot"), user(&scene.bob)]), true), (json!([user(&scene.bob)]), false)]
    {
        let mut operator = scene.bed.operator();
        scene.apply_until_ready(ROLE, "runners", runners(subjects)).await;
        assert_eq!(scene.state().account.holds(&bot, RUN, &[]), runs);
        operator.terminate().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limited_namespace_binds_the_policies_within_its_limits_and_loses_them_with_those() {
    let (scene, _operator) = Scene::running().await;
    scene.add_policy("Read Logs", READ_LOGS);
    let role = format!("{}/logs", scene.bed.namespace("team").await);
    crate::tenancy::limit_teams(&scene.bed, json!({"builtinRoles": ["Read Logs"]})).await;
    let spec = within(&[json!({"query": only("pay")})], &[user(&scene.alice)]);
    scene.apply_until_ready(ROLE, &role, spec).await;
    assert_eq!(scene.reads_logs(&scene.alice), [true, false]);

    scene.bed.edit(ROLE, &role, json!({"suspend": true})).await;
    crate::tenancy::limit_teams(&scene.bed, json!({"builtinRoles": ["Read Spans"]})).await;
    eventually("the binding is revoked", async || scene.reads_logs(&scene.alice) == [false; 2]).await;
}
