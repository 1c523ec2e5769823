//! What the commands say of manifests alone.

use serde_json::{Value, json};

use super::fixture::*;
use crate::support::*;

/// A bot that reads logs, a public workflow that runs as it, and Pat with a Role of this spec.
fn manifests(spec: &Value) -> String {
    let bot = service_user("bot");
    let resources = [
        (GRANT, "bot", json!({"serviceUser": {"name": "bot", "create": true}})),
        (ROLE, "bot", json!({"rules": [allow(&[LOGS])], "subjects": [bot]})),
        (POLICY, "report", json!({"workflows": [{"name": "Report"}], "visibility": "Team", "runAs": bot})),
        (ROLE, "pat", with(json!({"subjects": [user("pat@example.com")]}), spec.clone())),
    ];
    let objects = resources.map(|(kind, name, spec)| {
        let spec = with(spec, json!({"engineRef": {"name": "dynatrace"}}));
        let metadata = json!({"name": name, "namespace": "payments"});
        json!({"apiVersion": "flowgrant.dev/v1alpha1", "kind": kind, "metadata": metadata, "spec": spec}).to_string()
    });
    format!("{}---\n{}", include_str!("../../../examples/dynatrace/engine.yaml"), objects.join("\n---\n"))
}

/// `line` is split at spaces.
async fn ask(line: &str, spec: &Value) -> Output {
    flowgrant(&line.split(' ').chain(["-f", "-"]).collect::<Vec<_>>(), manifests(spec)).await
}

fn pasted(statements: &str) -> Value {
    json!({"dynatrace": {"statements": statements}})
}

#[tokio::test]
async fn parameters_are_read_from_files_and_must_be_text() {
    let statements = pasted("ALLOW storage:spans:read WHERE storage:host.name = '${bindParam:host}'");
    let spec = |host: Value| with(statements.clone(), json!({"dynatrace": {"parameters": {"host": host}}}));
    ask("can-i storage:spans:read --as pat@example.com --with storage:host.name=a", &spec(json!("a")))
        .await
        .succeeded();
    assert_says(&ask("validate -o json", &spec(json!(1))).await.stdout, "it must be text");
}

#[tokio::test]
async fn given_attributes_count_for_verbs_and_for_use() {
    let spec = pasted(&format!(
        "ALLOW {WRITE} WHERE automation:workflow-type = 'SIMPLE'; ALLOW iam:service-users:use WHERE global:userId = 'p'"
    ));
    for (question, code) in [
        ("edit Report --with automation:workflow-type=SIMPLE", 0),
        ("edit Report --with automation:workflow-type=STANDARD", 1),
        ("edit Report", 1),
        ("use bot --with global:userId=p", 0),
        ("use bot", 1),
    ] {
        assert_eq!(ask(&format!("can-i {question} --as pat@example.com"), &spec).await.code, code, "{question}");
    }
}

/// The exit code of `diff` for an edit of Pat's Role.
async fn gate(fail_on: &str, old: &Value, new: &Value) -> i32 {
    let folder = tempfile::tempdir().unwrap();
    let [old, new] = [("old.yaml", old), ("new.yaml", new)].map(|(name, spec)| {
        std::fs::write(folder.path().join(name), manifests(spec)).unwrap();
        folder.path().join(name).to_str().unwrap().to_owned()
    });
    flowgrant(&["diff", &old, &new, "--fail-on", fail_on, "--at", "2027-01-15T12:00:00Z"], "").await.code
}

#[tokio::test]
async fn only_a_condition_that_is_known_to_fail_closes_an_escalation_path() {
    const USE: &str = "iam:service-users:use";
    for (spec, is_path) in [
        (pasted(&format!("ALLOW {USE} WHERE global:environmentId = 'abc12345'")), true),
        (pasted(&format!("ALLOW {USE} WHERE global:date > '2030-01-01Z'")), true),
        (pasted(&format!("ALLOW {USE} WHERE iam:service-user-email = 'x@service.example.com'")), true),
        (pasted(&format!("ALLOW {USE}; DENY {USE} WHERE global:week-day = 'Friday'")), true),
        (pasted(&format!("ALLOW {WRITE} WHERE automation:workflow-type IN ('SIMPLE', 'STANDARD')")), true),
        (json!({"includes": [builtin("Pro User")]}), true),
        (pasted(&format!("ALLOW {USE} WHERE global:environmentId = 'zzz99999'")), false),
        (pasted(&format!("ALLOW {USE} WHERE global:date-time < '2020-01-01T00:00:00Z'")), false),
        (pasted(&format!("ALLOW {USE}; DENY {USE}")), false),
    ] {
        assert_eq!(gate("escalation", &json!({}), &spec).await, i32::from(is_path), "{spec}");
        assert_eq!(ask("validate -o json", &spec).await.stdout.contains("escalation: "), is_path, "{spec}");
    }
}

#[tokio::test]
async fn a_binding_widens_unless_it_is_only_bounded_more() {
    let bound = |names: &[&str], team: &str| {
        let boundaries: Vec<Value> = names.iter().map(|name| json!({"name": name})).collect();
        json!({"dynatrace": {"bindings": [{"policy": "P", "boundaries": boundaries, "parameters": {"team": team}}]}})
    };
    for (old, new, widens) in [
        (bound(&["a"], "x"), bound(&["a", "b"], "x"), true),
        (bound(&["a"], "x"), bound(&[], "x"), true),
        (bound(&["a"], "x"), bound(&["b"], "x"), true),
        (bound(&["a"], "x"), bound(&["a"], "y"), true),
        (bound(&["a"], "x"), with(bound(&["a"], "x"), json!({"dynatrace": {"level": "Account"}})), true),
        (bound(&[], "x"), bound(&["a"], "x"), false),
        (bound(&["a", "b"], "x"), bound(&["a"], "x"), false),
    ] {
        assert_eq!(gate("widening", &old, &new).await, i32::from(widens), "{old} to {new}");
    }
}
