//! Every folder in examples/ that holds our resources, on a cluster of its own.
//!
//! Keep's example converges on the real Keep. The other Engines are given no Secret, so that they call nobody, and their
//! resources settle on saying so.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use tokio::process::Command;

use super::cluster::FreshCluster;
use super::{checkout, documents, read, stream};
use crate::contract::Fixture;
use crate::keep::Keep;
use crate::support::*;

fn entries(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

/// Each folder's manifests, as `kubectl apply -f FOLDER` reads them.
fn examples() -> BTreeMap<String, String> {
    let folders = entries(&checkout("examples")).into_iter().filter(|path| path.is_dir() && !path.ends_with("gitops"));
    let manifests = |folder: PathBuf| {
        let files = entries(&folder).into_iter().filter(|file| file.extension().is_some_and(|end| end == "yaml"));
        let texts: Vec<_> = files.map(|file| std::fs::read_to_string(file).unwrap()).collect();
        (folder.file_name().unwrap().to_str().unwrap().to_owned(), texts.join("\n---\n"))
    };
    folders.map(manifests).collect()
}

fn ours(yaml: &str) -> Vec<Value> {
    documents(yaml).into_iter().filter(|object| object["apiVersion"] == "flowgrant.dev/v1alpha1").collect()
}

/// Makes what the example expects to find in Keep, under names that no other test uses.
async fn on_real_keep(bed: &Bed, keep: &Keep, example: &str) -> String {
    for name in ["alice", "bob", "carol"] {
        keep.add_user_with(name, "noc").await;
    }
    for name in ["Payments restart ledger", "Payments failover"] {
        keep.add_workflow(name).await;
    }
    bed.put(SECRET, "keep", json!({"stringData": keep.credentials()})).await.unwrap();
    let url = ours(example).iter().find_map(|object| Some(object["spec"]["keep"]["url"].as_str()?.to_owned())).unwrap();
    example
        .replace(&url, keep.engine_spec()["keep"]["url"].as_str().unwrap())
        .replace("@example.com", &format!("@{}.example.com", bed.id))
        .replace("Payments ", &keep.named("Payments "))
        .replace("payments-bot", &format!("payments-{}", bed.id))
}

/// Waits until each is Ready, or knows that its Engine has no Secret. Returns the statuses, without their times.
async fn settled(bed: &Bed, objects: &[Value], connects: bool) -> Vec<Value> {
    let mut statuses = Vec::new();
    for object in objects {
        let text = |field: &Value| field.as_str().unwrap_or_default().to_owned();
        let name = format!("{}/{}", text(&object["metadata"]["namespace"]), text(&object["metadata"]["name"]));
        let has_settled = |it: &Value| match condition(it, "Ready") {
            ready if connects => ready["status"] == "True",
            ready => ready["reason"] == "EngineUnavailable" && ready_message(it).contains("the Secret"),
        };
        let mut status = bed.until(&text(&object["kind"]), &name, "settled", has_settled).await["status"].take();
        for condition in status["conditions"].as_array_mut().unwrap() {
            condition["lastTransitionTime"].take();
        }
        // A key that is made again has another name.
        let inventory = status["inventory"].as_array_mut().into_iter().flatten();
        inventory.filter(|item| item["kind"] == "secret").for_each(|item| _ = item["grants"][0]["value"].take());
        statuses.push(with(status, json!({"lastScanFailure": {"at": null}})));
    }
    statuses
}

async fn round_trip(cluster: &FreshCluster, bed: &Bed, example: &str, connects: bool) {
    let (all, mut objects) = (documents(example), ours(example));
    assert!(!objects.is_empty());
    let (apply, delete) = ("kubectl apply --server-side -f -", "kubectl delete --timeout=2m -f -");
    cluster.run(apply, &stream(&all)).await.succeeded();
    let forward = settled(bed, &objects, connects).await;
    for diff in ["kubectl diff -f -", "kubectl diff --server-side -f -"] {
        assert_eq!(cluster.run(diff, example).await.succeeded().stdout, "");
    }
    cluster.run(delete, &stream(&objects)).await.succeeded();

    // One at a time, so that the operator sees each without those that it refers to.
    for object in objects.iter().rev() {
        cluster.run(apply, &object.to_string()).await.succeeded();
    }
    let start = std::time::Instant::now();
    let mut reverse = settled(bed, &objects, connects).await;
    while reverse != forward && start.elapsed() < PATIENCE {
        reverse = settled(bed, &objects, connects).await;
    }
    assert_eq!(reverse, forward);
    objects.reverse();
    cluster.run(delete, &stream(&objects)).await.succeeded();
}

#[tokio::test(flavor = "multi_thread")]
async fn every_example_stays_as_it_was_applied_and_ends_the_same_in_reverse_order() {
    let cluster = FreshCluster::start().await;
    cluster.apply_crds().await;
    let bed = cluster.bed().await;
    let _operator = Operator::spawn(Operator::command().args(["-n", &bed.id]).env("KUBECONFIG", &cluster.kubeconfig));
    let mut examples = examples();
    let keep_example = examples.remove("keep").unwrap();
    for example in examples.values() {
        round_trip(&cluster, &bed, example, false).await;
    }
    let keep = Keep::start(&bed).await;
    round_trip(&cluster, &bed, &on_real_keep(&bed, &keep, &keep_example).await, true).await;
}

/// Helm's validator is the library that kubeconform uses, so a chart of nothing but the schema can judge an object.
async fn check_against_schema(object: &Value) -> Output {
    let chart = tempfile::tempdir().unwrap();
    let schema = format!("schemas/flowgrant.dev/{}_v1alpha1.json", object["kind"].as_str().unwrap().to_lowercase());
    std::fs::write(chart.path().join("values.schema.json"), read(&schema)).unwrap();
    std::fs::write(chart.path().join("Chart.yaml"), "{apiVersion: v2, name: schema, version: 1.0.0}").unwrap();
    run(Command::new("helm").args(["template", "--values=-"]).arg(chart.path()), object.to_string()).await
}

#[tokio::test]
async fn the_json_schemas_take_every_example_and_refuse_a_misspelt_field() {
    for object in examples().values().flat_map(|example| ours(example)) {
        check_against_schema(&object).await.succeeded();
    }
    for object in ours(&examples()["keep"]) {
        let refused = check_against_schema(&with(object, json!({"spec": {"suspended": true}}))).await;
        assert!(refused.code != 0 && refused.stderr.contains("suspended"), "{refused:?}");
    }
}
