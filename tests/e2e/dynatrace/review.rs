//! Live answers, against the stand-in's own verdicts.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::fixture::*;
use super::standin::Binding;
use crate::contract::{Fixture, Scene};
use crate::support::*;

/// Those who certainly may, by name.
async fn who_can(scene: &Scene<Dynatrace>, question: &str) -> BTreeSet<String> {
    let answer = scene.ask(&format!("who-can {question} --live -o json")).await.json();
    assert_eq!(answer["complete"], true, "{answer:#}");
    answer["subjects"].as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap().to_owned()).collect()
}

/// Alice's group runs the public workflow within a boundary, and Bob's by a template.
async fn bounded_scene() -> Scene<Dynatrace> {
    let scene = Scene::<Dynatrace>::bare(Bed::new().await).await;
    let (sre, dev) = (scene.add_group("sre", "SCIM", &scene.alice), scene.add_group("dev", "SCIM", &scene.bob));
    let runner = scene.add_policy("Runner", &format!("ALLOW {RUN};"));
    let template = format!("ALLOW {RUN} WHERE global:environmentId = \"${{bindParam:in}}\";");
    let template = scene.add_policy("Template", &template);
    {
        let state = &mut *scene.state();
        state.workflow(&scene.workflow).is_private = false;
        let boundaries = vec![state.account.add_boundary("Here", "global:environmentId = 'abc12345';")];
        state.account.bind(&runner, &sre, Binding { boundaries, ..Binding::default() });
        let parameters = [("in".to_owned(), "abc12345".to_owned())].into();
        state.account.bind(&template, &dev, Binding { parameters, is_account_wide: true, ..Binding::default() });
    }
    scene
}

#[tokio::test(flavor = "multi_thread")]
async fn a_boundary_or_a_parameter_is_evaluated_and_one_that_is_unread_is_never_nobody() {
    let scene = bounded_scene().await;
    let question = format!("run {}", scene.workflow);
    assert_eq!(who_can(&scene, &question).await, [scene.alice.clone(), scene.bob.clone()].into());

    scene.state().behaviour.lacks_scopes.insert("iam:boundaries:read");
    let dev = scene.state().account.group("dev").unwrap();
    scene.state().account.bindings.remove(&dev);
    let answer = scene.ask(&format!("who-can {question} --live")).await;
    assert_eq!(answer.code, 2, "{answer:?}");
    let table = scene.ask("report --live -o csv").await;
    for said in [answer, table].map(|output| output.stdout + &output.stderr) {
        for part in [&scene.alice, "the policy Runner", "iam:boundaries:read"] {
            assert_says(&said, part);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn text_that_does_not_parse_is_read_from_the_statements_of_the_reply() {
    let scene = bounded_scene().await;
    let runner = scene.state().account.policy("Runner").unwrap();
    scene.state().account.policies.get_mut(&runner).unwrap().text += " UNLESS";
    let question = format!("run {}", scene.workflow);
    assert!(who_can(&scene, &question).await.contains(&scene.alice));

    scene.state().account.policies.get_mut(&runner).unwrap().statements.clear();
    let answer = scene.ask(&format!("who-can {question} --live")).await;
    for part in [&scene.alice, "the policy Runner"] {
        assert_says(&answer.stdout, part);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_group_whose_members_are_not_shown_leaves_the_answer_open() {
    let scene = bounded_scene().await;
    let sre = scene.state().account.group("sre").unwrap();
    scene.bed.proxy.answer(move |call| call.path.contains(&sre), || json_reply(404, &json!({})));
    let answer = scene.ask(&format!("can-i run {} --as {} --live", scene.workflow, scene.alice)).await;
    assert_says(&answer.stdout, "the members of the group sre were not read");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_account_supplies_the_askers_id_domain_and_groups_and_a_service_users_operators_are_read() {
    let scene = Scene::<Dynatrace>::bare(Bed::new().await).await;
    let (everyone, bare) =
        (scene.add_group("all", "ALL_USERS", &scene.bob), scene.add_group("bare", "SCIM", &scene.bob));
    let policy = scene.add_policy(
        "Own",
        r#"ALLOW storage:spans:read WHERE storage:dt.security_context = "${global:userId}";
        ALLOW storage:events:read WHERE storage:dt.security_context IN ("${global:userGroup}");
        ALLOW storage:entities:read WHERE global:usernameDomain = "example.com" AND storage:dt.security_context = "x";
        ALLOW storage:buckets:read WHERE storage:bucket-name startsWith "app_";"#,
    );
    {
        let account = &mut scene.state().account;
        account.bind(&policy, &everyone, Binding::default());
        let bot = account.add_service_user("bot", "");
        account.join(&everyone, &bot);
    }
    let context = |table: &str, value: &str| format!("storage:{table}:read --with storage:dt.security_context={value}");
    assert_eq!(who_can(&scene, &context("spans", &scene.uid(&scene.alice))).await, [scene.alice.clone()].into());
    assert_eq!(who_can(&scene, &context("events", &bare)).await, [scene.bob.clone()].into());
    assert_eq!(who_can(&scene, &context("entities", "x")).await.len(), 3);
    assert!(who_can(&scene, "storage:buckets:read --with storage:bucket-name=app_logs").await.contains("bot"));
    assert!(who_can(&scene, "storage:buckets:read --with storage:bucket-name=audit").await.is_empty());
}

/// The stand-in expands statements as Dynatrace's page on boundaries does, and shares no code with the product.
#[tokio::test(flavor = "multi_thread")]
async fn who_can_agrees_with_the_stand_in_on_a_seeded_account() {
    const KEYS: [&str; 3] = [NAMESPACE_KEY, "storage:dt.security_context", "storage:bucket-name"];
    const PERMISSIONS: [&str; 3] = ["storage:spans:read", "storage:entities:read", "storage:buckets:read"];
    let scene = Scene::<Dynatrace>::bare(Bed::new().await).await;
    let (mut random, mut people) = (fastrand::Rng::with_seed(7), Vec::new());
    let policies = [
        format!("ALLOW {};", PERMISSIONS.join(", ")),
        format!("ALLOW {} WHERE {} IN (\"${{bindParam:p}}\");", PERMISSIONS[..2].join(", "), KEYS[1]),
        format!("ALLOW {}; DENY {} WHERE {} = \"a\";", PERMISSIONS[2], PERMISSIONS[2], KEYS[2]),
        format!("DENY {} WHERE {} = \"a\";", PERMISSIONS[0], KEYS[0]),
    ]
    .map(|text| scene.add_policy(&format!("policy {}", text.len()), &text));
    for i in 0..40 {
        let email = scene.engine.add_user(&format!("person{i}")).await;
        let group = scene.add_group(&format!("group {i}"), "SCIM", &email);
        let account = &mut scene.state().account;
        for _ in 0..random.usize(1..3) {
            let mut binding = Binding { is_account_wide: random.bool(), ..Binding::default() };
            binding.parameters.insert("p".into(), ["a", "b", "a,b"][random.usize(..3)].into());
            for j in 0..random.usize(..3) {
                let lines = (0..random.usize(1..4))
                    .map(|_| format!("{} = '{}';", KEYS[random.usize(..3)], random.char('a'..='b')));
                binding.boundaries.push(account.add_boundary(&format!("b{j}"), &lines.collect::<Vec<_>>().join("\n")));
            }
            account.bind(&policies[[0, 0, 0, 1, 1, 2, 3][random.usize(..7)]], &group, binding);
        }
        people.push(email);
    }
    for permission in PERMISSIONS {
        for values in [["a", "a", "b"], ["b", "a", "a"], ["a", "b", "b"]] {
            let with: Vec<(&str, &str)> = KEYS.into_iter().zip(values).collect();
            let flags: Vec<String> = with.iter().map(|(key, value)| format!("--with {key}={value}")).collect();
            let found = who_can(&scene, &format!("{permission} {}", flags.join(" "))).await;
            let account = &scene.state().account;
            let holders = people.iter().filter(|email| account.holds(&account.uid(email), permission, &with));
            assert_eq!(found, holders.cloned().collect(), "{permission} {with:?}");
            assert!((5..35).contains(&found.len()), "the case tells too little: {}", found.len());
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leavers_list_has_what_they_own_and_what_runs_as_them() {
    let scene = Scene::<Dynatrace>::bare(Bed::new().await).await;
    let answer = scene.ask("can-i --list --as author@example.com --live -o json").await.json();
    let live = answer["engines"][0]["live"].as_array().unwrap();
    let kinds: BTreeSet<&str> = live.iter().filter_map(|it: &Value| it["kind"].as_str()).collect();
    assert!(kinds.contains("owner") && kinds.contains("actor"), "{answer:#}");
}

#[tokio::test(flavor = "multi_thread")]
async fn no_failed_read_hides_anyone() {
    let scene = bounded_scene().await;
    {
        let state = &mut *scene.state();
        let (alice, sre) = (state.account.uid(&scene.alice), state.account.group("sre").unwrap());
        let workflow = state.workflow(&scene.workflow);
        (workflow.actor, workflow.owner) = (alice, sre);
    }
    let trial = crate::unreadable::Trial::new(&scene, &[&scene.alice, &scene.bob]);
    trial.optional("/bindings", "boundaries").optional("/bindings", "parameters").run().await;
}
