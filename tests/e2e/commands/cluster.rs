//! How the commands find the cluster, what they say when they cannot, and `reconcile`.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::task::AbortOnDropHandle;

use super::*;
use crate::contract::Fixture;
use crate::keep::{listing, serve};

fn kubeconfig() -> Value {
    serde_json::from_slice(&std::fs::read(testbed_var("KUBECONFIG")).unwrap()).unwrap()
}

/// A command that reaches the API server and gets its 404, in an environment that names no cluster and no proxy.
fn ask_for_a_missing_engine(folder: &Folder, flags: &str) -> Command {
    let mut command = folder.command(format!("reconcile engine no-such-engine {flags}").trim_end());
    command.env_clear().env("HOME", folder.0.path());
    command
}

#[track_caller]
fn assert_one_line(output: &Output, words: &str) {
    assert_fails(output, 2, words);
    assert_eq!(output.stderr.lines().count(), 1, "{output:?}");
    assert!(output.stderr.matches(words).count() == 1 && !output.stderr.contains('{'), "{output:?}");
}

/// An HTTP proxy that tunnels to the test bed's API server alone, and counts its tunnels.
async fn tunnel(count: Arc<AtomicUsize>) -> (String, AbortOnDropHandle<()>) {
    let server = kubeconfig()["clusters"][0]["cluster"]["server"].as_str().unwrap().replace("https://", "");
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let serving = async move {
        loop {
            let (mut client, mut head) = (BufReader::new(listener.accept().await.unwrap().0), String::new());
            while client.read_line(&mut head).await.unwrap() > "\r\n".len() {}
            assert!(head.starts_with(&format!("CONNECT {server} ")), "{head}");
            count.fetch_add(1, Ordering::Relaxed);
            let mut upstream = TcpStream::connect(&server).await.unwrap();
            client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
            _ = tokio::io::copy_bidirectional(&mut client, &mut upstream).await;
        }
    };
    (url, AbortOnDropHandle::new(tokio::spawn(serving)))
}

#[tokio::test]
async fn the_api_server_is_reached_through_https_proxy_unless_no_proxy_lists_it() {
    let (folder, tunnels) = (Folder::new(), Arc::<AtomicUsize>::default());
    let (proxy, _serving) = tunnel(tunnels.clone()).await;
    folder.write("config", kubeconfig().to_string());
    for (no_proxy, expected) in [("127.0.0.0/8", 0), ("example.com", 1)] {
        let mut command = ask_for_a_missing_engine(&folder, "--kubeconfig config");
        let asked = run(command.env("HTTPS_PROXY", &proxy).env("NO_PROXY", no_proxy), "").await;
        assert_one_line(&asked, "\"no-such-engine\" not found");
        assert_eq!(tunnels.load(Ordering::Relaxed), expected);
    }
}

#[tokio::test]
async fn a_cluster_that_cannot_be_used_gets_one_line_with_the_cause() {
    let (folder, mut closed) = (Folder::new(), kubeconfig());
    let port = TcpListener::bind("127.0.0.1:0").await.unwrap().local_addr().unwrap();
    closed["clusters"][0]["cluster"]["server"] = json!(format!("https://{port}"));
    folder.write("closed", closed.to_string());
    folder.write("broken", "users:\n- user: {token: hunter2\n");
    for (flags, cause) in [
        ("", "there is no kubeconfig; give one with --kubeconfig"),
        ("--kubeconfig absent", "No such file or directory"),
        ("--kubeconfig broken", "cannot be parsed"),
        ("--kubeconfig closed --context other", "has no context \"other\""),
        ("--kubeconfig closed", "Connection refused"),
    ] {
        let asked = run(&mut ask_for_a_missing_engine(&folder, flags), "").await;
        assert_one_line(&asked, cause);
        assert!(!asked.stderr.contains("hunter2"));
    }
}

#[tokio::test]
async fn someone_without_the_viewer_role_is_told_to_ask_for_it() {
    let (bed, folder, mut config) = (Bed::new().await, Folder::new(), kubeconfig());
    config["users"][0]["user"]["as"] = json!("team-lead");
    folder.write("config", config.to_string());
    let asked = folder.run(&format!("who-can run W -n {} --kubeconfig config", bed.id)).await;
    assert_one_line(&asked, "\"team-lead\" cannot list");
    assert!(asked.stderr.contains("ClusterRoleBinding to flowgrant-viewer"), "{asked:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn reconcile_returns_once_a_hand_edit_is_undone_and_says_when_it_is_not() {
    let ((bed, keep, mut operator), folder) = (serve(Bed::new().await).await, Folder::new());
    let (workflow, alice) = (keep.add_workflow("restart").await, keep.add_user("alice").await);
    bed.apply(POLICY, "p", listing(&workflow, &[&alice])).await;
    bed.ready(POLICY, "p").await;
    let reconcile = async |flags: &str| folder.run(&format!("reconcile wfpolicy p -n {}{flags}", bed.id)).await;

    keep.edit(&workflow, json!({"permissions": ["eve"]})).await;
    assert!(reconcile("").await.succeeded().stdout.ends_with("/p Reconciled: the engine shows what is declared\n"));
    assert_eq!(keep.permissions(&workflow).await, json!([alice]));
    assert_eq!(folder.run(&format!("reconcile engine {} -o json", bed.id)).await.succeeded().json()["ready"], true);

    bed.edit(POLICY, "p", json!({"workflows": [{"name": keep.named("absent")}]})).await;
    assert_fails(&reconcile("").await, 1, "ReferenceNotFound: ");
    bed.edit(POLICY, "p", json!({"suspend": true})).await;
    assert_fails(&reconcile("").await, 1, "Suspended: ");
    operator.terminate().await;
    assert_one_line(&reconcile(" --timeout 1s").await, "after 1s; is it running");
}

#[tokio::test(flavor = "multi_thread")]
async fn kubectl_get_shows_the_mode_the_reason_and_what_differs_in_a_short_row() {
    let (bed, keep, _operator) = serve(Bed::new().await).await;
    let workflow = keep.add_workflow("restart").await;
    bed.apply(POLICY, "observed", with(listing(&workflow, &["ann"]), json!({"mode": "Observe"}))).await;
    let absent = (0..9).map(|number| json!({"name": keep.named(&format!("absent {number}"))})).collect::<Vec<_>>();
    bed.apply(POLICY, "wrong", json!({"workflows": absent, "access": []})).await;
    bed.ready(POLICY, "observed").await;
    bed.failing(POLICY, "wrong", "ReferenceNotFound").await;

    let table = kubectl(&["get", "wfpolicy", "-n", &bed.id, "--no-headers"], "").await.succeeded().stdout;
    let rows =
        table.lines().map(|row| row.split_whitespace().skip(2).collect::<Vec<_>>().join(" ")).collect::<Vec<_>>();
    assert!(rows[0].starts_with("Observe True Observed True "), "{table}");
    assert!(rows[0].ends_with("restart\" differs in permissions; nothing is written"), "{table}");
    assert!(rows[1].starts_with("Enforce False ReferenceNotFound ") && rows[1].ends_with("..."), "{table}");
    assert!(table.lines().all(|row| row.len() < 170), "{table}");
}

#[tokio::test]
async fn version_agrees_with_the_flag() {
    let folder = Folder::new();
    let flag = folder.run("--version").await.succeeded().stdout;
    assert!(folder.run("version").await.succeeded().stdout.starts_with(flag.trim()));
    assert_eq!(folder.run("version -o json").await.succeeded().json()["version"], env!("CARGO_PKG_VERSION"));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_engine_takes_its_key_from_a_secret_that_has_it_under_another_name() {
    let (bed, _keep, _operator) = serve(Bed::new().await).await;
    bed.put(SECRET, "existing", json!({"stringData": {"ADMIN_KEY": testbed_var("KEEP_API_KEY")}})).await.unwrap();
    bed.edit(ENGINE, &bed.id, json!({"credentialsRef": {"name": "existing", "key": "KEY"}})).await;
    assert!(ready_message(&bed.failing(ENGINE, &bed.id, "EngineUnavailable").await).ends_with("has no key KEY"));
    bed.edit(ENGINE, &bed.id, json!({"credentialsRef": {"key": "ADMIN_KEY"}})).await;
    bed.ready(ENGINE, &bed.id).await;

    bed.proxy.answer(|_| true, || html_page(502));
    bed.reconcile(ENGINE, &bed.id).await;
    let engine = bed.failing(ENGINE, &bed.id, "EngineUnavailable").await;
    assert!(ready_message(&engine).ends_with("by a proxy or an ingress, which cannot reach the engine"), "{engine}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_workflow_name_that_is_nearly_right_gets_a_suggestion() {
    let folder = Folder::new();
    folder.write("all.yaml", manifests([policy("p", "Failover", [])]));
    for (name, is_suggested) in [("failover", true), ("Fialover", true), ("Failover", false), ("Export", false)] {
        let asked = folder.run(&format!("who-can run {name} -f all.yaml")).await;
        assert_eq!(asked.stderr.contains("did you mean Failover?"), is_suggested, "{asked:?}");
    }

    let (bed, keep, _operator) = serve(Bed::new().await).await;
    keep.add_workflow("Restart ledger").await;
    let name = keep.named("Restart ledger");
    for nearly in [name.to_uppercase(), name.replace("t l", "t\u{a0}l")] {
        bed.apply(POLICY, "p", json!({"workflows": [{"name": nearly}], "access": []})).await;
        let policy = bed.failing(POLICY, "p", "ReferenceNotFound").await;
        assert!(ready_message(&policy).contains(&format!("did you mean {name}?")), "{policy}");
    }
}
