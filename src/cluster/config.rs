//! Finds the cluster as kubectl does.

use std::path::PathBuf;

use anyhow::{anyhow, bail};
use kube::Config;
use kube::config::{KubeConfigOptions, Kubeconfig, KubeconfigError};

/// What a user has said about which cluster to use. The rest comes from the environment.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct ClusterChoice {
    /// The kubeconfig file to use [default: $KUBECONFIG, else ~/.kube/config]
    #[arg(long, value_name = "PATH")]
    kubeconfig: Option<PathBuf>,
    /// The kubeconfig context to use
    #[arg(long)]
    context: Option<String>,
}

impl ClusterChoice {
    /// Whether anything names a cluster: a flag, a kubeconfig that is not empty, or a pod's environment.
    pub fn is_configured(&self) -> bool {
        self.is_in_kubeconfig() || std::env::var_os("KUBERNETES_SERVICE_HOST").is_some()
    }

    fn is_in_kubeconfig(&self) -> bool {
        let default = std::env::home_dir().map(|home| home.join(".kube").join("config"));
        let paths = std::env::var_os("KUBECONFIG").filter(|paths| !paths.is_empty());
        let paths = paths.map_or_else(|| Vec::from_iter(default), |paths| std::env::split_paths(&paths).collect());
        self.kubeconfig.is_some()
            || self.context.is_some()
            || paths.iter().any(|path| path.metadata().is_ok_and(|file| file.len() > 0))
    }

    pub(super) async fn config(&self) -> anyhow::Result<Config> {
        if !self.is_configured() {
            bail!("there is no kubeconfig; give one with --kubeconfig or KUBECONFIG");
        }
        if !self.is_in_kubeconfig() {
            return Config::incluster().map_err(|error| anyhow!("cannot use the pod's service account: {error}"));
        }
        let file = self.kubeconfig.as_ref().map_or_else(Kubeconfig::read, Kubeconfig::read_from).map_err(explain)?;
        let options = KubeConfigOptions { context: self.context.clone(), ..KubeConfigOptions::default() };
        Config::from_custom_kubeconfig(file, &options).await.map_err(explain)
    }
}

/// The error as one line. kube's own errors repeat their causes, and quote the lines of a file that may hold a token.
fn explain(error: KubeconfigError) -> anyhow::Error {
    match error {
        KubeconfigError::ReadConfig(cause, path) => anyhow!("cannot read the kubeconfig {}: {cause}", path.display()),
        KubeconfigError::Parse(_) => anyhow!("the kubeconfig cannot be parsed; `kubectl config view` shows where"),
        KubeconfigError::CurrentContextNotSet => anyhow!("the kubeconfig has no current context; give --context"),
        KubeconfigError::LoadContext(name) => {
            anyhow!("the kubeconfig has no context {name:?}; `kubectl config get-contexts` lists those that it has")
        }
        other => anyhow!("cannot use the kubeconfig: {other}"),
    }
}
