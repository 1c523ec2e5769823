//! `examples/dynatrace`, at work.

use serde::Deserialize;
use serde_json::{Value, json};

use super::fixture::*;
use crate::contract::{Fixture, Scene};
use crate::support::*;

const FILES: [&str; 3] = [
    include_str!("../../../examples/dynatrace/roles.yaml"),
    include_str!("../../../examples/dynatrace/service-user.yaml"),
    include_str!("../../../examples/dynatrace/policies.yaml"),
];

#[tokio::test(flavor = "multi_thread")]
async fn the_example_gives_what_its_comments_say() {
    let scene = Scene::<Dynatrace>::bare(Bed::new().await).await;
    let (author, support) = ("author@example.com", scene.engine.add_user("support").await);
    scene.add_group("payments-sre", "SCIM", author);
    scene.add_group("payments-support", "SCIM", &support);
    scene.add_policy("Read Logs", "ALLOW storage:logs:read;");
    let triage = scene.engine.add_workflow("Payments triage errors").await;
    let report = scene.engine.add_workflow("Payments report weekly").await;
    let documents = FILES.into_iter().flat_map(serde_yaml::Deserializer::from_str);
    let objects: Vec<Value> = documents.map(|document| Value::deserialize(document).unwrap()).collect();
    let mut resources = Vec::new();
    for object in &objects {
        let (kind, name) = (object["kind"].as_str().unwrap(), object["metadata"]["name"].as_str().unwrap());
        scene.bed.apply(kind, name, with(object["spec"].clone(), json!({"engineRef": null}))).await;
        resources.push((kind, name));
    }
    let _operator = scene.bed.operator();
    for (kind, name) in resources {
        scene.bed.ready(kind, name).await;
    }

    let people = [&scene.alice, author, &scene.bob, &support].map(|email| scene.uid(email));
    assert_eq!(scene.reads_logs(&support), [true, false]);
    let mut state = scene.state();
    assert_eq!(people.each_ref().map(|uid| state.may_run(uid, &triage)), [true, true, false, false]);
    assert_eq!(people.each_ref().map(|uid| state.may_run(uid, &report)), [true, true, true, false]);
    let bob_writes = |kind| state.account.holds(&people[2], WRITE, &[("automation:workflow-type", kind)]);
    assert_eq!(["SIMPLE", "STANDARD"].map(bob_writes), [true, false]);
    assert_eq!(state.account.service_users("payments-triage-bot"), [state.workflow(&triage).actor.clone()]);
}

/// Each `flowgrant can-i` on the manual's page has its answer in a comment.
#[tokio::test]
async fn the_example_answers_the_questions_of_its_page() {
    let in_project = async |arguments: &str| {
        let mut command = tokio::process::Command::new(BINARY);
        let words = arguments.split('"').enumerate();
        let words = words.flat_map(|(i, part)| if i % 2 == 1 { vec![part] } else { part.split_whitespace().collect() });
        run(command.current_dir(env!("CARGO_MANIFEST_DIR")).args(words), "").await
    };
    let page = include_str!("../../../docs/engines/dynatrace.md").lines();
    let questions: Vec<_> = page.filter_map(|line| line.strip_prefix("flowgrant can-i ")?.split_once(" # ")).collect();
    assert!(questions.len() >= 5);
    for (question, answer) in questions {
        let output = in_project(&format!("can-i {question}")).await;
        assert!(
            output.stdout.starts_with(answer) && output.code == i32::from(answer == "no"),
            "{question}: {output:?}"
        );
    }
}
