//! What a platform team meets: the chart, GitOps tools, failover, monitoring, and installing the binary.

mod admission;
mod chart;
mod cluster;
mod examples;
mod failover;
mod gitops;
mod image;
mod installs;
mod manual;
mod monitoring;

use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::support::*;

/// A Keep API key, delivered to the Secret `bot`. The grant and its Role have that name too.
async fn declare_bot(bed: &Bed) {
    let name = format!("{}-bot", bed.id);
    bed.apply(GRANT, "bot", json!({"serviceUser": {"name": name, "create": true}, "credentialsSecretName": "bot"}))
        .await;
    let subject = json!({"kind": "ServiceUser", "name": name});
    bed.apply(ROLE, "bot", json!({"includes": [builtin("noc")], "subjects": [subject]})).await;
}

/// Applies the chart's ServiceAccount and RBAC under the bed's name, and returns a kubeconfig with that account's token.
pub async fn install_rbac(bed: &Bed, values: &Value) -> NamedTempFile {
    let values = with(json!({"fullnameOverride": bed.id, "crds": {"install": false}}), values.clone());
    let rendered = chart::helm(&["template", "-n", &bed.id], &values).await.succeeded().stdout;
    let is_about_rights =
        |object: &&Value| ["Role", "Account", "Admission"].iter().any(|it| object["kind"].to_string().contains(it));
    kubectl(&["apply", "-f", "-"], stream(documents(&rendered).iter().filter(is_about_rights))).await.succeeded();
    token_of(&bed.id, &bed.id).await
}

/// A kubeconfig for the shared cluster with a ServiceAccount's token, and no other credentials.
async fn token_of(namespace: &str, account: &str) -> NamedTempFile {
    let token = kubectl(&["-n", namespace, "create", "token", account], "").await.succeeded().stdout;
    cluster::edited(testbed_var("KUBECONFIG").as_ref(), |config| {
        config["users"][0]["user"] = json!({"token": token.trim()});
    })
}

fn checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// What Cargo told this test about its own package would make another Cargo run the build scripts again.
fn forget_own_package(command: &mut tokio::process::Command) {
    let is_of_package = |name: &String| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
    for name in std::env::vars().map(|(name, _)| name).filter(is_of_package) {
        command.env_remove(name);
    }
}

fn read(path: &str) -> String {
    std::fs::read_to_string(checkout(path)).unwrap()
}

fn documents(yaml: &str) -> Vec<Value> {
    let all = serde_yaml::Deserializer::from_str(yaml).map(|document| Value::deserialize(document).unwrap());
    all.filter(|document| !document.is_null()).collect()
}

/// Several objects, as `kubectl -f -` reads them.
fn stream<'a>(objects: impl IntoIterator<Item = &'a Value>) -> String {
    objects.into_iter().map(|object| serde_yaml::to_string(object).unwrap()).collect::<Vec<_>>().join("---\n")
}
