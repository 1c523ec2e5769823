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
