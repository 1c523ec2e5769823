//! The chart and the plain manifests. No pod can start here, so the operator runs as a process, with the arguments
//! and the token that its pod would have.

use serde_json::{Value, json};
use tempfile::NamedTempFile;
use tokio::process::Command;

use super::cluster::FreshCluster;
use super::{checkout, declare_bot, documents, read, stream};
use crate::contract::{Fixture, Scene};
use crate::keep::Keep;
use crate::support::*;

pub(super) async fn helm(arguments: &[&str], values: &Value) -> Output {
    testbed_var("TESTBED");
    let values = with(json!({"image": {"repository": "localhost/flowgrant"}}), values.clone());
    let mut command = Command::new("helm");
    command.args(arguments).arg(checkout("charts/flowgrant")).args(["--values=-", "--kube-version=1.33.0"]);
    run(&mut command, values.to_string()).await
}

fn everything() -> Value {
    let on = json!({"enabled": true, "labels": {"release": "prometheus"}});
    json!({
        "image": {"digest": format!("sha256:{}", "0".repeat(64)), "pullSecrets": [{"name": "pull"}]},
        "engineSelector": "shard in (a, b),tier!=test",
        "secretNamespaces": ["default"],
        "admissionPolicy": {"enabled": true, "namespaces": ["platform"], "groups": ["platform \"admins\""]},
        "rbac": {"aggregateToView": true, "aggregateToEdit": true},
        "serviceAccount": {"annotations": {"azure.workload.identity/client-id": "0"}},
        "monitoring": {"serviceMonitor": on, "alerts": on, "dashboard": on},
        "networkPolicy": {"enabled": true, "metricsFrom": [{"podSelector": {}}], "egress": [{"ports": [{"port": 443}]}]},
        "commonLabels": {"team": "platform", "release": "flowgrant", "app.kubernetes.io/name": "ignored"},
        "deploymentAnnotations": {"owner": "platform"},
        "podLabels": {"azure.workload.identity/use": "true"},
        "podAnnotations": {"a": "b"},
        "priorityClassName": "system-cluster-critical",
        "nodeSelector": {"pool": "system"},
        "tolerations": [{"operator": "Exists"}],
        "extraEnv": [{"name": "NO_PROXY", "value": ".svc"}],
        "extraVolumes": [{"name": "more", "emptyDir": {}}],
        "extraVolumeMounts": [{"name": "more", "mountPath": "/more"}],
    })
}

/// Runs Helm as the manual says, and stands in for the controller that would report the Deployment as rolled out.
async fn release(cluster: &FreshCluster, verb: &str, values: &Value) {
    let roll_out = async {
        loop {
            let found = cluster.run("kubectl -n flowgrant-system get deployment flowgrant -o json", "").await;
            let is_known = cluster.run("kubectl get wfengine", "").await.code == 0;
            if let Some(deployment) = serde_json::from_str::<Value>(&found.stdout).ok().filter(|_| is_known) {
                let status = json!({"status": {
                    "observedGeneration": deployment["metadata"]["generation"],
                    "replicas": 2, "updatedReplicas": 2, "readyReplicas": 2, "availableReplicas": 2,
                    "conditions": [
                        {"type": "Available", "status": "True"},
                        {"type": "Progressing", "status": "True", "reason": "NewReplicaSetAvailable"},
                    ],
                }});
                cluster
                    .ok(&format!(
                        "kubectl -n flowgrant-system patch deployment flowgrant --subresource=status -p {status}"
                    ))
                    .await;
            }
            tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        }
    };
    let (line, values) =
        (format!("helm {verb} flowgrant charts/flowgrant -n flowgrant-system --wait --values=-"), values.to_string());
    tokio::select! {
        helm = cluster.run(&line, &values) => drop(helm.succeeded()),
        () = roll_out => {}
    }
}

struct Pod {
    operator: Operator,
    kubeconfig: NamedTempFile,
}

impl Pod {
    /// Starts the Deployment's container, once the namespace's Pod Security level has let its pod in.
    async fn start(cluster: &FreshCluster, namespace: &str) -> Self {
        let deployment = cluster.ok(&format!("kubectl -n {namespace} get deployment flowgrant -o json")).await.json();
        let spec = &deployment["spec"]["template"]["spec"];
        let pod =
            json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "a", "namespace": namespace}, "spec": spec});
        cluster.run("kubectl create --dry-run=server -f -", &pod.to_string()).await.succeeded();

        let kubeconfig = cluster.as_account(namespace, spec["serviceAccountName"].as_str().unwrap()).await;
        let container = &spec["containers"][0];
        let listen = format!("--listen=0.0.0.0:{}", container["ports"][0]["containerPort"]);
        let mut arguments: Vec<&str> = container["args"].as_array().unwrap().iter().filter_map(Value::as_str).collect();
        *arguments.iter_mut().find(|argument| **argument == listen).unwrap() = "--listen=127.0.0.1:0";
        let operator =
            Operator::spawn(std::process::Command::new(BINARY).args(arguments).env("KUBECONFIG", kubeconfig.path()));
        for probe in ["readinessProbe", "livenessProbe"] {
            let path = container[probe]["httpGet"]["path"].as_str().unwrap();
            eventually(probe, async || operator.get(path).await.0 == 200).await;
        }
        Self { operator, kubeconfig }
    }

    async fn stop(mut self) {
        self.operator.terminate().await;
        let log = self.operator.log();
        assert!(log.contains("released the Lease") && !log.contains("forbidden"), "{log}");
    }
}

/// Each entry is a question for `kubectl auth can-i`, and its answer.
async fn assert_rights(cluster: &FreshCluster, who: &str, rights: &[(&str, bool)]) {
    for (question, allowed) in rights {
        let answer = cluster.run(&format!("kubectl auth can-i {who} {question}"), "").await;
        assert_eq!(answer.stdout.trim(), if *allowed { "yes" } else { "no" }, "{who} {question}: {answer:?}");
    }
}

async fn assert_least_privilege(cluster: &FreshCluster, pod: &Pod) {
    let token = format!("--kubeconfig={}", pod.kubeconfig.path().display());
    cluster.ok("kubectl create secret generic private").await;
    let refused = cluster.run(&format!("kubectl {token} -n default get secret private"), "").await;
    assert!(refused.stderr.contains("Forbidden"), "{refused:?}");
    let rights = [
        ("get secrets -n flowgrant-system", true),
        ("create secrets -n flowgrant-system", false),
        ("list secrets -A", false),
        ("patch secrets -n default", false),
        ("update leases/another -n flowgrant-system", false),
        ("delete roles.flowgrant.dev -A", false),
    ];
    assert_rights(cluster, &token, &rights).await;

    cluster.ok("kubectl create clusterrolebinding editor --clusterrole=flowgrant-editor --user=editor").await;
    cluster.ok("kubectl create clusterrolebinding viewer --clusterrole=flowgrant-viewer --user=viewer").await;
    let rights = [
        ("patch roles.flowgrant.dev", true),
        ("patch roles.flowgrant.dev --subresource=status", false),
        ("patch engines.flowgrant.dev -A", false),
    ];
    assert_rights(cluster, "--as=editor", &rights).await;
    assert_rights(cluster, "--as=viewer", &[("list workflowpolicies", true), ("patch workflowpolicies", false)]).await;
    let aggregated = cluster.ok("kubectl get clusterroles -l rbac.authorization.k8s.io/aggregate-to-edit").await;
    assert!(!aggregated.stdout.contains("flowgrant"));
}

#[tokio::test(flavor = "multi_thread")]
async fn helm_installs_upgrades_and_uninstalls_and_no_step_revokes() {
    let cluster = FreshCluster::start().await;
    let bed = cluster.bed().await;
    let engine = Keep::start(&bed).await;
    let (alice, bob) = (engine.add_user("alice").await, engine.add_user("bob").await);
    let workflow = engine.add_workflow("Restart ledger").await;
    let scene = Scene { bed, engine, alice, bob, workflow };
    let (bed, id) = (&scene.bed, scene.bed.id.as_str());
    cluster.ok("kubectl apply -f deploy/operator/namespace.yaml").await;
    bed.put(SECRET, "flowgrant-system/keep", json!({"stringData": scene.engine.credentials()})).await.unwrap();

    // One command, on a cluster that does not know our kinds, brings the CRDs and an Engine.
    let spec = json!({"credentialsRef": {"name": "keep"}, "interval": "2h", "tenants": [{"namespaces": [id]}]});
    let engines = json!({id: {"spec": with(scene.engine.engine_spec(), spec)}});
    let values = json!({"image": {"repository": "localhost/flowgrant"}, "engines": engines});
    release(&cluster, "install", &values).await;
    let pod = Pod::start(&cluster, "flowgrant-system").await;
    scene.declare(json!({})).await;
    scene.all_ready().await;
    assert_eq!(scene.who_runs().await, [true, false]);
    assert_least_privilege(&cluster, &pod).await;
    let uid = bed.ready(ENGINE, id).await["metadata"]["uid"].take();

    make_crd_older(&cluster).await;
    let values = with(values, json!({"secretNamespaces": [id], "engines": {id: {"spec": {"interval": "1h"}}}}));
    release(&cluster, "upgrade", &values).await;
    assert!(cluster.ok("kubectl get crd roles.flowgrant.dev -o yaml").await.stdout.contains("Drifted\")].status"));
    let (old, pod) = (pod, Pod::start(&cluster, "flowgrant-system").await);
    old.stop().await;
    let upgraded = bed.ready(ENGINE, id).await;
    assert_eq!((&upgraded["metadata"]["uid"], &upgraded["spec"]["interval"]), (&uid, &json!("1h")));
    use_every_right(&scene).await;
    assert_rights(
        &cluster,
        &format!("--kubeconfig={}", pod.kubeconfig.path().display()),
        &[(&format!("get secrets -n {id}"), false)],
    )
    .await;

    // The operator outlives the release for a moment, as its pod would.
    scene.take_writes();
    cluster.ok("helm uninstall flowgrant -n flowgrant-system").await;
    assert_eq!(
        cluster.ok("kubectl get deployments,clusterroles -A -l app.kubernetes.io/name=flowgrant").await.stdout,
        ""
    );
    let left = cluster.ok("kubectl get flowgrant -A -o yaml").await.stdout;
    assert!(left.matches("flowgrant.dev/revoke").count() == 4 && !left.contains("deletionTimestamp"), "{left}");
    drop(pod);

    release(&cluster, "install", &values).await;
    let pod = Pod::start(&cluster, "flowgrant-system").await;
    bed.scan().await;
    scene.assert_no_writes();
    assert_eq!(scene.who_runs().await, [true, false]);

    remove_everything_but_the_grants(&cluster).await;
    scene.assert_no_writes();
    pod.stop().await;
}

/// The commands of `docs/guides/upgrade.md`.
async fn remove_everything_but_the_grants(cluster: &FreshCluster) {
    cluster.ok("kubectl wait flowgrant --all -A --for=condition=Ready --timeout=2m").await;
    let resources = cluster.ok("kubectl get wfpolicy,wfgrant,wfrole -A -o yaml").await.stdout;
    cluster
        .run(r#"kubectl patch -f - --type merge -p {"spec":{"deletionPolicy":"Retain"}}"#, &resources)
        .await
        .succeeded();
    cluster.ok("kubectl delete wfpolicy,wfgrant,wfrole --all -A --timeout=2m").await;
    cluster.ok("kubectl delete wfengine --all --timeout=2m").await;
}

/// As if the last release had no printer columns.
async fn make_crd_older(cluster: &FreshCluster) {
    let mut crd = cluster.ok("kubectl get crd roles.flowgrant.dev -o json").await.json();
    crd["spec"]["versions"][0]["additionalPrinterColumns"] = json!([]);
    cluster.run("kubectl apply --server-side --field-manager=helm -f -", &crd.to_string()).await.succeeded();
}

/// Secrets, Events and finalizers.
async fn use_every_right(scene: &Scene<Keep>) {
    let bed = &scene.bed;
    declare_bot(bed).await;
    bed.ready(GRANT, "bot").await;
    assert!(bed.get(SECRET, "bot").await.unwrap()["data"]["apiKey"].is_string());
    bed.delete(GRANT, "bot").await;
    bed.delete(ROLE, "bot").await;
    assert_eq!(bed.get(SECRET, "bot").await, None);

    scene.engine.let_in(&scene.bob, &scene.workflow).await;
    bed.scan().await;
    bed.event("policy", "DriftCorrected").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn kustomize_installs_an_operator_that_works_and_helm_can_take_over() {
    let cluster = FreshCluster::start().await;
    cluster.apply_crds().await;
    cluster.ok("kubectl apply --server-side -k deploy/operator").await;
    let (bed, pod) = (cluster.bed().await, Pod::start(&cluster, "flowgrant-system").await);
    bed.apply(ROLE, "early", json!({})).await;
    bed.failing(ROLE, "early", "ReferenceNotFound").await;
    cluster.ok("kubectl diff --server-side -k deploy/operator").await;
    pod.stop().await;

    let install =
        "helm install flowgrant charts/flowgrant -n flowgrant-system --set image.repository=localhost/flowgrant";
    cluster.ok(&format!("{install} --take-ownership --force-conflicts")).await;
    assert!(bed.get(ROLE, "early").await.is_some());
}

#[tokio::test(flavor = "multi_thread")]
async fn every_option_renders_what_the_api_server_accepts() {
    let bed = Bed::new().await;
    let values = with(everything(), json!({"crds": {"install": false}}));
    helm(&["lint", "--strict"], &json!({})).await.succeeded();
    helm(&["lint", "--strict"], &values).await.succeeded();
    let objects = documents(&helm(&["template", "shard", "-n", &bed.id], &values).await.succeeded().stdout);
    let (foreign, native): (Vec<&Value>, Vec<&Value>) =
        objects.iter().partition(|object| object["apiVersion"] == "monitoring.coreos.com/v1");
    kubectl(&["apply", "--server-side", "--dry-run=server", "-f", "-"], stream(native)).await.succeeded();
    assert_eq!(foreign.len(), 2);

    let of = |kind: &str| objects.iter().find(|object| object["kind"] == kind).unwrap();
    for object in objects.iter().chain([&of("Deployment")["spec"]["template"]]) {
        let labels = &object["metadata"]["labels"];
        assert_eq!([&labels["team"], &labels["app.kubernetes.io/name"]], ["platform", "flowgrant"], "{object}");
    }
    assert_eq!(of("ServiceMonitor")["metadata"]["labels"]["release"], "prometheus");
    assert_eq!(of("Deployment")["metadata"]["annotations"], values["deploymentAnnotations"]);
    let pod = &of("Deployment")["spec"]["template"]["spec"];
    for field in ["priorityClassName", "nodeSelector", "tolerations"] {
        assert_eq!(pod[field], values[field]);
    }
    let arguments = pod["containers"][0]["args"].as_array().unwrap();
    assert!(arguments.contains(&json!("--lease=shard-flowgrant")));
    assert!(arguments.contains(&json!("--engine-selector=shard in (a, b),tier!=test")));
    let monitor = of("ServiceMonitor");
    assert_eq!(monitor["spec"]["selector"]["matchLabels"], of("Service")["spec"]["selector"]);
    assert_eq!(monitor["spec"]["endpoints"][0]["port"], of("Service")["spec"]["ports"][0]["name"]);
    let scope = format!("job={}, namespace=\"{}\"", of("Service")["metadata"]["name"], bed.id);
    for rule in of("PrometheusRule")["spec"]["groups"][0]["rules"].as_array().unwrap() {
        assert!(rule["expr"].as_str().unwrap().contains(&scope), "{rule}");
    }
    let dashboard: Value = serde_json::from_str(of("ConfigMap")["data"]["flowgrant.json"].as_str().unwrap()).unwrap();
    assert_eq!(dashboard["uid"], "flowgrant");
    assert_eq!(of("NetworkPolicy")["spec"]["policyTypes"], json!(["Ingress", "Egress"]));
    assert_eq!(of("PodDisruptionBudget")["spec"]["maxUnavailable"], 1);
}

#[tokio::test]
async fn wrong_values_are_refused_by_name() {
    for (values, cause) in [
        (json!({"replica": 2}), "replica"),
        (json!({"leaseSeconds": 1}), "leaseSeconds"),
        (json!({"secretNamespaces": ["team-*"]}), "secretNamespaces"),
        (json!({"engines": {"keep": {"keep": {}}}}), "spec"),
        (json!({"image": {"repository": ""}}), "set image.repository"),
        (json!({"serviceAccount": {"create": false}}), "set serviceAccount.name"),
    ] {
        let refused = helm(&["template"], &values).await;
        assert!(refused.code != 0 && refused.stderr.contains(cause), "{refused:?}");
    }
}

#[tokio::test]
async fn the_gitops_examples_hold_values_that_the_chart_takes() {
    let argo =
        documents(&read("examples/gitops/argocd/operator.yaml"))[0]["spec"]["source"]["helm"]["valuesObject"].take();
    let flux = documents(&read("examples/gitops/flux/operator.yaml")).pop().unwrap()["spec"]["values"].take();
    for values in [argo, flux] {
        let rendered = helm(&["template"], &values).await.succeeded().stdout;
        assert!(rendered.contains("\nkind: Engine\n") && !rendered.contains("helm.sh/hook"));
        flowgrant(&["validate", "-f", "-"], rendered).await.succeeded();
    }
}

#[test]
fn the_chart_has_the_version_of_the_crate() {
    let chart = &documents(&read("charts/flowgrant/Chart.yaml"))[0];
    assert_eq!([&chart["version"], &chart["appVersion"]], [env!("CARGO_PKG_VERSION"); 2]);
}
