//! Every folder in examples/ that holds our resources, on a cluster of its own.
//!
//! Keep's example converges on the real Keep, and Dynatrace's on its stand-in. The other Engines are given no Secret, so
//! that they call nobody, and their resources settle on saying so.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use tokio::process::Command;

use super::cluster::FreshCluster;
use super::{checkout, documents, read, stream};
use crate::contract::{Fixture, Scene};
use crate::dynatrace::Dynatrace;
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

/// Only the numbers, since an object that is made again has another id.
fn grants_by_field(inventory: &Value) -> BTreeMap<String, usize> {
    let mut counts = BTreeMap::new();
    for item in inventory.as_array().into_iter().flatten() {
        let length = |list: &str| item[list].as_array().map_or(0, Vec::len);
        *counts.entry(format!("{} {}", item["kind"], item["field"])).or_default() +=
            length("targets") * length("grants");
    }
    counts
}

/// Waits until each is Ready, or knows that its Engine has no Secret. Returns the statuses, without times and copies of specs.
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
        status["inventory"] = json!(grants_by_field(&status["inventory"]));
        statuses.push(with(
            status,
            json!({"lastScanFailure": {"at": null}, "lastGoodSpec": null, "lastHandledReconcileAt": null}),
        ));
    }
    statuses
}

const APPLY: &str = "kubectl apply --server-side -f -";
const DELETE: &str = "kubectl delete --timeout=2m -f -";

/// Applies an example, checks that the cluster still matches it once settled, and deletes it. Returns the statuses.
async fn forward(cluster: &FreshCluster, bed: &Bed, example: &str, connects: bool) -> Vec<Value> {
    let objects = ours(example);
    assert!(!objects.is_empty());
    cluster.run(APPLY, &stream(&documents(example))).await.succeeded();
    settled(bed, &objects, connects).await;
    for diff in ["kubectl diff -f -", "kubectl diff --server-side -f -"] {
        assert_eq!(cluster.run(diff, example).await.succeeded().stdout, "");
    }
    // A resource may have settled before one that it refers to arrived. Two scans get the operator past that.
    for engine in objects.iter().filter(|object| object["kind"] == ENGINE).flat_map(|engine| [engine; 2]) {
        bed.reconcile(ENGINE, engine["metadata"]["name"].as_str().unwrap()).await;
    }
    let statuses = settled(bed, &objects, connects).await;
    cluster.run(DELETE, &stream(&objects)).await.succeeded();
    statuses
}

async fn assert_same_in_reverse(cluster: &FreshCluster, bed: &Bed, example: &str, connects: bool, forward: &[Value]) {
    let objects = ours(example);
    // One at a time, so that the operator sees each without those that come before it.
    for object in objects.iter().rev() {
        cluster.run(APPLY, &object.to_string()).await.succeeded();
    }
    let start = std::time::Instant::now();
    let mut reverse = settled(bed, &objects, connects).await;
    while reverse != forward && start.elapsed() < PATIENCE {
        reverse = settled(bed, &objects, connects).await;
    }
    assert_eq!(reverse, forward);
    cluster.run(DELETE, &stream(&objects)).await.succeeded();
}

async fn operated_cluster(bed: Bed) -> (FreshCluster, Bed, Operator) {
    let cluster = FreshCluster::start().await;
    cluster.apply_crds().await;
    let bed = cluster.adopt(bed).await;
    let operator = Operator::spawn(Operator::command().args(["-n", &bed.id]).env("KUBECONFIG", &cluster.kubeconfig));
    (cluster, bed, operator)
}

#[tokio::test(flavor = "multi_thread")]
async fn every_example_stays_as_it_was_applied_and_ends_the_same_in_reverse_order() {
    // A workflow that another test deletes while Keep is listed would put a warning into one of the two statuses.
    let (cluster, bed, _operator) = &operated_cluster(Bed::alone().await).await;
    let mut examples = examples();
    let keep = Keep::start(bed).await;
    let on_keep = on_real_keep(bed, &keep, &examples.remove("keep").unwrap()).await;
    for (example, connects) in examples.values().map(|example| (example, false)).chain([(&on_keep, true)]) {
        let statuses = forward(cluster, bed, example, connects).await;
        assert_same_in_reverse(cluster, bed, example, connects, &statuses).await;
    }
}

/// A new stand-in, with what Dynatrace's example expects to find.
async fn with_stand_in(bed: Bed) -> Scene<Dynatrace> {
    let engine = Dynatrace::start(&bed).await;
    let (alice, bob) = (engine.add_user("alice").await, engine.add_user("bob").await);
    let workflow = engine.add_workflow("Payments triage errors").await;
    engine.add_workflow("Payments report weekly").await;
    bed.put(SECRET, "dynatrace", json!({"stringData": engine.credentials()})).await.unwrap();
    let scene = Scene { bed, engine, alice, bob, workflow };
    scene.add_policy("Read Logs", "ALLOW storage:logs:read;");
    scene.add_group("payments-sre", "SCIM", "author@example.com");
    scene.add_group("payments-support", "SCIM", &scene.engine.add_user("support").await);
    scene
}

fn connected(scene: &Scene<Dynatrace>) -> String {
    let mut objects = documents(&examples()["dynatrace"]);
    for engine in objects.iter_mut().filter(|object| object["kind"] == ENGINE) {
        engine["spec"] = with(engine["spec"].take(), scene.engine.engine_spec());
    }
    stream(&objects)
}

#[tokio::test(flavor = "multi_thread")]
async fn the_dynatrace_example_converges_to_the_same_in_either_order() {
    let (cluster, bed, _operator) = operated_cluster(Bed::new().await).await;
    let scene = with_stand_in(bed).await;
    let statuses = forward(&cluster, &scene.bed, &connected(&scene), true).await;
    // Another tenant, since owners and actors outlast their policies.
    let scene = with_stand_in(scene.bed).await;
    assert_same_in_reverse(&cluster, &scene.bed, &connected(&scene), true, &statuses).await;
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
