//! The image's own files, run by bubblewrap as a kubelet would run the chart's pod.
//!
//! The image is built here with the debug binary, unless `FLOWGRANT_IMAGE` names an OCI archive.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::process::Command;

use super::cluster::FreshCluster;
use super::{checkout, documents, forget_own_package};
use crate::contract::{Fixture, Scene};
use crate::keep::Keep;
use crate::support::*;

const OPERATOR_NAMESPACE: &str = "flowgrant-system";
const SERVICE_ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";

fn read_json(path: &Path) -> Value {
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

fn texts(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array().into_iter().flatten().map(|item| item.as_str().unwrap())
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

struct Image {
    folder: TempDir,
    /// The entry point, the variables and the user.
    config: Value,
}

impl Image {
    async fn unpacked() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let given = std::env::var_os("FLOWGRANT_IMAGE").map(PathBuf::from);
        let archive = given.clone().unwrap_or_else(|| folder.path().join("image.tar"));
        if given.is_none() {
            let mut build = Command::new(checkout("hack/image.sh"));
            build.arg(&archive).env("PROFILE", "dev").env("SOURCE_DATE_EPOCH", "0");
            build.env("CARGO_TARGET_DIR", Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap());
            forget_own_package(&mut build);
            run(&mut build, "").await.succeeded();
        }
        let extract = async |archive: &Path, into: &Path| {
            std::fs::create_dir_all(into).unwrap();
            run(Command::new("tar").arg("-xf").arg(archive).arg("-C").arg(into), "").await.succeeded();
        };
        extract(&archive, folder.path()).await;
        let blob = |it: &Value| folder.path().join("blobs").join(it["digest"].as_str().unwrap().replace(':', "/"));
        let manifest = read_json(&blob(&read_json(&folder.path().join("index.json"))["manifests"][0]));
        for layer in items(&manifest["layers"]) {
            extract(&blob(layer), &folder.path().join("root")).await;
        }
        Self { config: read_json(&blob(&manifest["config"]))["config"].take(), folder }
    }

    fn root(&self) -> PathBuf {
        self.folder.path().join("root")
    }

    /// Mounts a folder with these files. As in a container runtime, the mount point is made first.
    fn mount(&self, sandbox: &mut std::process::Command, path: &str, files: &[(&str, &str)]) {
        let source = self.folder.path().join("volumes").join(path.trim_start_matches('/'));
        for folder in [&source, &self.root().join(path.trim_start_matches('/'))] {
            std::fs::create_dir_all(folder).unwrap();
        }
        for (name, content) in files {
            std::fs::write(source.join(name), content).unwrap();
        }
        sandbox.arg("--ro-bind").arg(source).arg(path);
    }

    /// The container of `pod`, on the host's network.
    async fn command(&self, pod: &Value, cluster: &FreshCluster) -> std::process::Command {
        let (container, mut sandbox) = (&pod["containers"][0], std::process::Command::new("bwrap"));
        let (user, group) =
            (pod["securityContext"]["runAsUser"].to_string(), pod["securityContext"]["runAsGroup"].to_string());
        assert_eq!(self.config["User"], format!("{user}:{group}"));
        assert_eq!(container["securityContext"]["readOnlyRootFilesystem"], true);
        assert_eq!(container["securityContext"]["capabilities"], json!({"drop": ["ALL"]}));
        sandbox.args(["--unshare-user", "--unshare-pid", "--as-pid-1", "--die-with-parent", "--cap-drop", "ALL"]);
        sandbox.args(["--uid", &user, "--gid", &group, "--clearenv", "--ro-bind"]).arg(self.root()).arg("/");
        for folder in ["dev", "proc"] {
            std::fs::create_dir(self.root().join(folder)).unwrap();
        }
        sandbox.args(["--dev", "/dev", "--proc", "/proc"]);
        std::fs::write(self.root().join("etc/hosts"), "127.0.0.1 keep.keep.svc\n").unwrap();

        let server = read_json(&cluster.kubeconfig)["clusters"][0]["cluster"].take();
        let authority = std::fs::read_to_string(server["certificate-authority"].as_str().unwrap()).unwrap();
        let account = pod["serviceAccountName"].as_str().unwrap();
        let token = cluster.ok(&format!("kubectl -n {OPERATOR_NAMESPACE} create token {account}")).await.stdout;
        let files = [("token", token.trim()), ("ca.crt", &authority), ("namespace", OPERATOR_NAMESPACE)];
        self.mount(&mut sandbox, SERVICE_ACCOUNT, &files);
        items(&container["volumeMounts"])
            .for_each(|it| self.mount(&mut sandbox, it["mountPath"].as_str().unwrap(), &[]));

        let (host, port) = server["server"].as_str().unwrap().trim_start_matches("https://").split_once(':').unwrap();
        let of_image = texts(&self.config["Env"]).map(|variable| variable.split_once('=').unwrap());
        let of_kubelet =
            [("KUBERNETES_SERVICE_HOST", host), ("KUBERNETES_SERVICE_PORT", port), ("HOSTNAME", "flowgrant-0")];
        let of_pod = items(&container["env"]).map(|it| (it["name"].as_str().unwrap(), it["value"].as_str().unwrap()));
        for (name, value) in of_image.chain(of_kubelet).chain(of_pod) {
            sandbox.args(["--setenv", name, value]);
        }
        sandbox.args(texts(&self.config["Entrypoint"])).args(texts(&container["args"]));
        sandbox
    }
}

/// Applies the chart, and returns its pod's spec.
async fn install(cluster: &FreshCluster) -> Value {
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let values = json!({
        "fullnameOverride": "flowgrant",
        "listen": {"address": "127.0.0.1", "port": port},
        "extraEnv": [{"name": "NO_PROXY", "value": ".svc"}],
        "extraVolumes": [{"name": "more", "emptyDir": {}}],
        "extraVolumeMounts": [{"name": "more", "mountPath": "/more"}],
    });
    let rendered = super::chart::helm(&["template", "-n", OPERATOR_NAMESPACE], &values).await.succeeded().stdout;
    cluster.ok("kubectl apply -f deploy/operator/namespace.yaml").await;
    cluster.run("kubectl apply --server-side -f -", &rendered).await.succeeded();
    cluster.ok("kubectl wait --for=condition=Established --timeout=2m -f crds").await;
    let mut deployment = documents(&rendered).into_iter().find(|object| object["kind"] == "Deployment").unwrap();
    deployment["spec"]["template"]["spec"].take()
}

/// What the kernel says of the process in the sandbox, whose id is returned.
fn confined_process(sandbox: &Operator) -> String {
    let children = std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", sandbox.pid()));
    let id = children.unwrap().trim().to_owned();
    let shown = |file: &str| std::fs::read_to_string(format!("/proc/{id}/{file}")).unwrap();
    assert!(shown("status").contains("CapEff:\t0000000000000000") && shown("status").contains("NoNewPrivs:\t1"));
    assert_eq!(shown("uid_map").split_whitespace().next(), Some("65532"));
    let written = std::fs::write(format!("/proc/{id}/root/file"), "");
    assert_eq!(written.unwrap_err().kind(), std::io::ErrorKind::ReadOnlyFilesystem);
    id
}

#[tokio::test(flavor = "multi_thread")]
async fn the_image_enforces_a_policy_as_the_charts_pod_and_stops_cleanly() {
    run(Command::new(checkout("hack/apt-install.sh")).args(["bwrap", "bubblewrap"]), "").await.succeeded();
    let image = Image::unpacked().await;
    let files = run(Command::new("find").args([".", "-type", "f"]).current_dir(image.root()), "").await.stdout;
    let files = files.lines().collect::<std::collections::BTreeSet<_>>();
    assert_eq!(files, ["./LICENSE", "./etc/ssl/certs/ca-certificates.crt", "./flowgrant"].into());

    let cluster = FreshCluster::start().await;
    let pod = install(&cluster).await;
    let scene = Scene::<Keep>::bare(cluster.bed().await).await;
    let (bed, secret) = (&scene.bed, json!({"stringData": scene.engine.credentials()}));
    bed.put(SECRET, &format!("{OPERATOR_NAMESPACE}/{}", bed.id), secret).await.unwrap();
    // A static binary has no library to resolve names with, other than the one that is linked in.
    let url = scene.engine.engine_spec()["keep"]["url"].as_str().unwrap().replace("127.0.0.1", "keep.keep.svc");
    bed.edit(ENGINE, &bed.id, json!({"keep": {"url": url}})).await;
    scene.declare(json!({})).await;

    let mut sandbox = Operator::spawn(&mut image.command(&pod, &cluster).await);
    for probe in ["livenessProbe", "readinessProbe"] {
        let path = pod["containers"][0][probe]["httpGet"]["path"].as_str().unwrap();
        eventually(probe, async || sandbox.get(path).await.0 == 200).await;
    }
    assert!(sandbox.url().await.ends_with(&pod["containers"][0]["ports"][0]["containerPort"].to_string()));
    scene.all_ready().await;
    assert_eq!(scene.who_runs().await, [true, false]);

    // As the first process of its namespace, it gets only the signals that it handles.
    run(Command::new("kill").args(["-s", "TERM", &confined_process(&sandbox)]), "").await.succeeded();
    sandbox.until_clean_exit().await;
    assert!(sandbox.log().contains("released the Lease") && !sandbox.log().contains("forbidden"), "{}", sandbox.log());
}
