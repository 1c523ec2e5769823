//! The chart's two admission policies, on the real API server.

use serde_json::json;
use tempfile::NamedTempFile;

use super::cluster::FreshCluster;
use super::{chart, install_rbac, token_of};
use crate::contract::Fixture;
use crate::keep::{Keep, giving};
use crate::support::*;

const WAYS_TO_LEAVE_GRANTS: [(&str, &str); 3] = [
    (r#"{"spec": {"deletionPolicy": "Retain"}}"#, "deletionPolicy: Retain"),
    (r#"{"spec": {"mode": "Observe"}}"#, "mode: Observe"),
    (r#"{"metadata": {"finalizers": null}}"#, "finalizer"),
];

/// A ServiceAccount in `home` that has the chart's editor role in `namespaces`.
async fn editor(bed: &Bed, home: &str, namespaces: &[&str]) -> NamedTempFile {
    kubectl(&["-n", home, "create", "serviceaccount", "editor"], "").await.succeeded();
    let (role, account) = (format!("--clusterrole={}-editor", bed.id), format!("--serviceaccount={home}:editor"));
    for namespace in namespaces {
        kubectl(&["-n", namespace, "create", "rolebinding", home, &role, &account], "").await.succeeded();
    }
    token_of(home, "editor").await
}

async fn as_editor(token: &NamedTempFile, namespace: &str, arguments: &[&str], stdin: &str) -> Output {
    let kubeconfig = format!("--kubeconfig={}", token.path().display());
    kubectl(&[&[&kubeconfig, "-n", namespace], arguments].concat(), stdin).await
}

async fn try_patch(token: &NamedTempFile, namespace: &str, patch: &str) -> Output {
    as_editor(token, namespace, &["patch", "wfrole", "r", "--dry-run=server", "--type=merge", "-p", patch], "").await
}

#[tokio::test(flavor = "multi_thread")]
async fn an_editor_cannot_leave_grants_behind_once_the_admission_policy_is_on() {
    let bed = Bed::new().await;
    let (keep, team, admins) = (Keep::start(&bed).await, bed.namespace("team").await, bed.namespace("admins").await);
    let ann = keep.add_user("ann").await;
    bed.credentials(keep.credentials()).await;
    bed.engine(with(keep.engine_spec(), json!({"tenants": [{"namespaces": [bed.id, team]}]}))).await;
    let policy =
        json!({"enabled": true, "namespaces": [bed.id], "groups": [format!("system:serviceaccounts:{admins}")]});
    let own_token = install_rbac(&bed, &json!({"admissionPolicy": policy})).await;
    let _operator = Operator::spawn(bed.operator_command().env("KUBECONFIG", own_token.path()));
    let (editor, admin) = (editor(&bed, &team, &[&team, &bed.id]).await, editor(&bed, &admins, &[&team]).await);
    for (namespace, users) in [(&team, vec![ann.as_str()]), (&bed.id, vec![])] {
        bed.apply(ROLE, &format!("{namespace}/r"), giving("noc", &users)).await;
        bed.ready(ROLE, &format!("{namespace}/r")).await;
    }

    for (patch, named) in WAYS_TO_LEAVE_GRANTS {
        let is_denied = async || {
            let refusal = try_patch(&editor, &team, patch).await.stderr;
            refusal.contains("ValidatingAdmissionPolicy") && refusal.contains(named)
        };
        eventually(&format!("{named} is denied"), is_denied).await;
        try_patch(&editor, &bed.id, patch).await.succeeded();
        try_patch(&admin, &team, patch).await.succeeded();
    }
    try_patch(&editor, &team, r#"{"spec": {"suspend": true, "subjects": []}}"#).await.succeeded();
    for (field, is_allowed) in [(json!({"mode": "Observe"}), true), (json!({"deletionPolicy": "Retain"}), false)] {
        let spec = with(json!({"engineRef": {"name": bed.id}, "workflows": [{"name": "w"}]}), field);
        let new =
            json!({"apiVersion": "flowgrant.dev/v1alpha1", "kind": POLICY, "metadata": {"name": "p"}, "spec": spec});
        let created = as_editor(&editor, &team, &["create", "--dry-run=server", "-f", "-"], &new.to_string()).await;
        assert_eq!(created.code == 0, is_allowed, "{created:?}");
    }

    // The operator can still take its finalizer off, and so the namespace can go.
    bed.delete(NAMESPACE, &team).await;
    assert_eq!(keep.role_of(&ann).await, "flowgrant-revoked");
    kubectl(&["delete", "validatingadmissionpolicy,validatingadmissionpolicybinding", &bed.id], "").await.succeeded();
}

#[tokio::test]
async fn the_admission_policies_are_off_by_default() {
    assert!(!chart::helm(&["template"], &json!({})).await.succeeded().stdout.contains("AdmissionPolicy"));
}

#[tokio::test(flavor = "multi_thread")]
async fn with_the_finalizer_policy_a_resource_is_created_with_its_finalizer_and_still_goes() {
    let cluster = FreshCluster::start().await;
    cluster.apply_crds().await;
    let (bed, values) = (cluster.bed().await, json!({"finalizerPolicy": {"enabled": true}}));
    let policy = chart::helm(&["template", "--show-only=templates/finalizer-policy.yaml"], &values).await.succeeded();
    cluster.run("kubectl apply -f -", &policy.stdout).await.succeeded();
    let (ours, theirs) = ("flowgrant.dev/revoke", "example.com/other");
    let try_create = async |finalizers: &[&str]| {
        let metadata = json!({"name": "r", "finalizers": (!finalizers.is_empty()).then_some(finalizers)});
        let spec = json!({"engineRef": {"name": "absent"}});
        let role = json!({"apiVersion": "flowgrant.dev/v1alpha1", "kind": ROLE, "metadata": metadata, "spec": spec});
        cluster.run("kubectl create --dry-run=server -o json -f -", &role.to_string()).await
    };
    // The API server refuses a new CRD's resources until its admission plugin has loaded their schema.
    eventually("the policy is in force", async || try_create(&[]).await.stdout.contains(ours)).await;
    for (given, stored) in [(&[][..], json!([ours])), (&[theirs], json!([theirs, ours])), (&[ours], json!([ours]))] {
        assert_eq!(try_create(given).await.succeeded().json()["metadata"]["finalizers"], stored);
    }

    // A later apply, which lacks the finalizer, must not take it away. A resource without an Engine must not keep it.
    for subjects in [json!([]), json!([user("ann")])] {
        bed.apply(ROLE, "r", json!({"subjects": subjects})).await;
        assert_eq!(bed.get(ROLE, "r").await.unwrap()["metadata"]["finalizers"], json!([ours]));
    }
    let _operator = Operator::spawn(Operator::command().args(["-n", &bed.id]).env("KUBECONFIG", &cluster.kubeconfig));
    bed.delete(ROLE, "r").await;
}
