//! The CRDs, on the real API server.

use serde_json::{Value, json};

use crate::keep::runs;
use crate::support::*;

#[tokio::test]
async fn a_mistake_within_one_object_is_refused_at_apply_and_by_validate() {
    let bed = Bed::new().await;
    let engine =
        |more| with(json!({"keep": {"url": "https://keep.example.com"}, "credentialsRef": {"name": "keep"}}), more);
    let spec = |more| with(json!({"engineRef": {"name": "keep"}}), more);
    let policy = |more| spec(with(json!({"workflows": [{"name": "w"}]}), more));
    let (bot, condition) = (
        json!({"kind": "ServiceUser", "name": "bot"}),
        json!({"key": "k", "operator": "Equals", "values": ["a", "b"]}),
    );
    for (kind, spec, message) in [
        (ENGINE, engine(json!({"keep": null})), "give exactly one of keep"),
        (ENGINE, engine(json!({"magpai": {"team": "t"}})), "give exactly one of keep"),
        (ENGINE, engine(json!({"interval": "5 minutes"})), "interval must be from 1s to 24h"),
        (ENGINE, engine(json!({"interval": "0s"})), "interval must be from 1s to 24h"),
        (ENGINE, engine(json!({"requestsPerMinute": 0})), "requestsPerMinute"),
        (ROLE, spec(json!({"subjects": [with(user("a"), json!({"namespace": "x"}))]})), "only a Role has a namespace"),
        (ROLE, spec(json!({"subjects": [with(user("a"), json!({"expiresAt": "tomorrow"}))]})), "expiresAt"),
        (
            ROLE,
            spec(json!({"subjects": [between(user("a"), &in_seconds(9), &in_seconds(5))]})),
            "must be before expiresAt",
        ),
        (
            ROLE,
            spec(json!({"temporary": true, "subjects": [user("a")]})),
            "every subject of a temporary Role needs expiresAt",
        ),
        (ROLE, spec(json!({"subjects": vec![user("a"); 1001]})), "1000"),
        (
            ROLE,
            spec(json!({"rules": [{"permissions": ["read:x"], "conditions": [condition]}]})),
            "takes exactly one value",
        ),
        (POLICY, policy(json!({"workflows": []})), "workflows"),
        (POLICY, policy(json!({"workflows": [{"name": "w", "id": "1"}]})), "give exactly one of name and id"),
        (POLICY, policy(json!({"workflows": [{"name": "w*"}], "runAs": bot})), "cannot select workflows by glob"),
        (POLICY, policy(json!({"runAs": {"kind": "Owner", "name": "a"}})), "Owner, Initiator and System take none"),
        (POLICY, policy(json!({"requires": ["x"]})), "requires is checked against an identity"),
        (POLICY, policy(json!({"access": [with(user("a"), json!({"verbs": ["fly"]}))]})), "fly"),
        (POLICY, policy(json!({"acess": []})), "acess"),
        (GRANT, spec(json!({})), "serviceUser"),
    ] {
        let manifest = json!({"apiVersion": "flowgrant.dev/v1alpha1", "kind": kind, "metadata": {"name": bed.id, "namespace": bed.id}, "spec": spec});
        let applied = kubectl(&["apply", "--dry-run=server", "-f", "-"], manifest.to_string()).await;
        assert!(applied.code != 0 && applied.stderr.contains(message), "{message}: {applied:?}");
        let validated = flowgrant(&["validate", "-f", "-", "-o", "json"], manifest.to_string()).await.json();
        let mut invalid =
            validated["diagnostics"].as_array().unwrap().iter().filter(|found| found["reason"] == "InvalidSpec");
        assert!(invalid.any(|found| found.to_string().contains(message)), "{message}: {validated:#}");
    }
}

#[tokio::test]
async fn a_resource_cannot_move_to_another_engine_or_an_engine_to_another_product() {
    let bed = Bed::new().await;
    bed.apply(ROLE, "r", json!({})).await;
    let moved = bed.put(ROLE, "r", json!({"spec": {"engineRef": {"name": "other"}}})).await;
    assert!(moved.unwrap_err().to_string().contains("engineRef cannot be changed"));
    bed.engine(json!({"keep": {"url": "http://127.0.0.1:1"}})).await;
    let changed = bed
        .put(
            ENGINE,
            &bed.id,
            json!({"spec": {"serviceNow": {"url": "http://127.0.0.1:1"}, "credentialsRef": {"name": "x"}}}),
        )
        .await;
    assert!(changed.unwrap_err().to_string().contains("cannot become another product"));
}

#[tokio::test]
async fn a_stored_spec_is_what_was_applied_and_a_new_status_is_not_yet_healthy() {
    let bed = Bed::new().await;
    let spec = json!({"engineRef": {"name": bed.id}, "workflows": [{"name": "w"}], "access": [runs(user("a"))]});
    bed.apply(POLICY, "p", spec.clone()).await;
    let stored = bed.get(POLICY, "p").await.unwrap();
    assert_eq!((&stored["spec"], &stored["status"]), (&spec, &json!({"observedGeneration": -1})));
}

#[tokio::test]
async fn kubectl_finds_the_kinds_by_short_name_and_category_and_explains_them() {
    let bed = Bed::new().await;
    bed.apply(ROLE, "r", json!({})).await;
    bed.apply(POLICY, "p", json!({"workflows": [{"name": "w"}]})).await;
    let get = async |what| kubectl(&["get", what, "-n", &bed.id], "").await.succeeded().stdout;
    assert!(get("wfrole").await.contains(&bed.id) && !get("role").await.contains(&bed.id));
    assert!(get("flowgrant").await.contains("workflowpolicy.flowgrant.dev/p"));
    let table = get("wfpolicy").await;
    assert_eq!(
        table.split_whitespace().take(9).collect::<Vec<_>>(),
        ["NAME", "ENGINE", "MODE", "READY", "REASON", "DRIFTED", "CONSENT", "AGE", "MESSAGE"]
    );
    assert!(kubectl(&["explain", "wfpolicy.spec.access"], "").await.succeeded().stdout.contains("means nobody"));
}

#[test]
fn every_spec_field_is_documented_and_bounded_and_has_no_default() {
    fn check(schema: &Value, path: &str) {
        assert!(schema["default"].is_null(), "{path} has a default");
        let bounded = ["maxItems", "maxLength", "enum", "format"].iter().any(|keyword| !schema[keyword].is_null());
        assert!(bounded || !["array", "string"].contains(&schema["type"].as_str().unwrap()), "{path} has no bound");
        for (name, field) in schema["properties"].as_object().into_iter().flatten() {
            assert!(field["description"].is_string(), "{path}.{name} has no description");
            check(field, &format!("{path}.{name}"));
        }
        schema.get("items").into_iter().for_each(|items| check(items, path));
    }
    for crd in flowgrant::crds() {
        check(
            &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"],
            crd["metadata"]["name"].as_str().unwrap(),
        );
        assert!(crd.to_string().len() < 262_144 / 4, "client-side apply keeps a copy in an annotation");
    }
}
