//! A control plane for one test alone, and other ways into one.

use std::path::{Path, PathBuf};
use std::process::Stdio;

use kube::config::{KubeConfigOptions, Kubeconfig};
use serde_json::{Value, json};
use tempfile::NamedTempFile;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::{Child, Command};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::checkout;
use crate::support::*;

/// It starts with no CRDs, and ends when this is dropped.
pub struct FreshCluster {
    pub kubeconfig: PathBuf,
    _testbed: Child,
}

impl FreshCluster {
    pub async fn start() -> Self {
        let mut command = Command::new("python3");
        command.arg(checkout("hack/testbed.py")).arg("cluster").stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut testbed = command.spawn().unwrap();
        let line = BufReader::new(testbed.stdout.take().unwrap()).lines().next_line().await.unwrap();
        Self { kubeconfig: line.expect("the control plane did not start").into(), _testbed: testbed }
    }

    /// A bed whose namespace and resources are in this cluster.
    pub async fn bed(&self) -> Bed {
        self.adopt(Bed::new().await).await
    }

    /// Moves a bed to this cluster.
    pub async fn adopt(&self, mut bed: Bed) -> Bed {
        let kubeconfig = Kubeconfig::read_from(&self.kubeconfig).unwrap();
        let config = kube::Config::from_custom_kubeconfig(kubeconfig, &KubeConfigOptions::default()).await.unwrap();
        bed.client = config.try_into().unwrap();
        bed.put(NAMESPACE, &bed.id, json!({})).await.unwrap();
        bed
    }

    /// Runs a command line, split at spaces, in the checkout.
    pub async fn run(&self, line: &str, stdin: &str) -> Output {
        let mut words = line.split(' ');
        let mut command = Command::new(words.next().unwrap());
        command.args(words).current_dir(checkout("")).env("KUBECONFIG", &self.kubeconfig);
        run(&mut command, stdin).await
    }

    pub async fn ok(&self, line: &str) -> Output {
        self.run(line, "").await.succeeded()
    }

    pub async fn apply_crds(&self) {
        self.ok("kubectl apply --server-side -f crds").await;
        self.ok("kubectl wait --for=condition=Established --timeout=2m -f crds").await;
    }

    /// A kubeconfig with a ServiceAccount's token, and no other credentials.
    pub async fn as_account(&self, namespace: &str, account: &str) -> NamedTempFile {
        let token = self.ok(&format!("kubectl -n {namespace} create token {account}")).await.stdout;
        edited(&self.kubeconfig, |config| config["users"][0]["user"] = json!({"token": token.trim()}))
    }
}

pub fn edited(kubeconfig: &Path, edit: impl FnOnce(&mut Value)) -> NamedTempFile {
    let mut config: Value = serde_json::from_slice(&std::fs::read(kubeconfig).unwrap()).unwrap();
    edit(&mut config);
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, config.to_string()).unwrap();
    file
}

/// A way to the test bed's API server that can go silent, as a network does.
pub struct Link {
    pub kubeconfig: NamedTempFile,
    up: watch::Sender<bool>,
    _relay: AbortOnDropHandle<()>,
}

impl Link {
    pub async fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut upstream = String::new();
        let kubeconfig = edited(testbed_var("KUBECONFIG").as_ref(), |config| {
            let server = &mut config["clusters"][0]["cluster"]["server"];
            upstream = server.as_str().unwrap().replace("https://", "");
            *server = json!(format!("https://{}", listener.local_addr().unwrap()));
        });
        let (up, state) = watch::channel(true);
        let relay = tokio::spawn(async move {
            loop {
                let (client, _) = listener.accept().await.unwrap();
                tokio::spawn(relay(client, TcpStream::connect(&upstream).await.unwrap(), state.clone()));
            }
        });
        Self { kubeconfig, up, _relay: AbortOnDropHandle::new(relay) }
    }

    pub fn set_up(&self, up: bool) {
        self.up.send_replace(up);
    }
}

async fn relay(mut client: TcpStream, mut server: TcpStream, mut up: watch::Receiver<bool>) {
    tokio::select! {
        biased;
        _ = up.wait_for(|up| !up) => {}
        _ = tokio::io::copy_bidirectional(&mut client, &mut server) => return,
    }
    // The connection stays open, so that only a timeout can tell.
    _ = up.wait_for(|up| *up).await;
}
