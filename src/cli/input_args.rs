//! The flags that say where a command's resources come from.

use std::path::PathBuf;

use anyhow::{anyhow, bail};
use jiff::Timestamp;

use super::input::Input;
use super::loader::Loader;
use super::progress::Progress;
use crate::cluster::{Cluster, ClusterChoice, Refused};
use crate::grants::listing;
use crate::{api, manifests};

#[derive(clap::Args)]
pub struct InputArgs {
    /// A file, a folder, or - for standard input. Repeat it for more. Without it, the cluster is read
    #[arg(short = 'f', long = "filename", value_name = "PATH")]
    pub files: Vec<PathBuf>,
    /// The namespace of manifests that name none
    #[arg(short, long, default_value = "default")]
    pub namespace: String,
    #[command(flatten)]
    pub cluster: ClusterChoice,
    /// Answer as of this time, such as 2027-01-31T17:00:00Z [default: now]
    #[arg(long, value_name = "TIME")]
    pub at: Option<Timestamp>,
}

impl InputArgs {
    pub fn now(&self) -> Timestamp {
        self.at.unwrap_or_else(Timestamp::now)
    }

    pub fn load(&self) -> anyhow::Result<Input> {
        if self.files.is_empty() {
            let loading = async { self.load_over(Some(&Cluster::connect(&self.cluster, None).await?), false).await };
            return super::block_on(loading).map_err(|error| anyhow!("{error:#}; to read files instead, use -f"));
        }
        Ok(self.read_files()?.finish())
    }

    /// The cluster's resources as they would be once the files are applied.
    pub async fn load_over(&self, cluster: Option<&Cluster>, prune: bool) -> anyhow::Result<Input> {
        let mut loader = if self.files.is_empty() { Loader::default() } else { self.read_files()? };
        if let Some(cluster) = cluster {
            let _progress = Progress::of("reading the cluster");
            match loader.add_cluster(cluster, prune).await.map_err(with_missing_role) {
                Err(error) if !self.files.is_empty() => bail!("{error:#}; to leave the cluster out, use --no-cluster"),
                read => read?,
            }
        }
        if loader.input.resources == 0 && loader.input.diagnostics.is_empty() {
            bail!("the cluster has no {} resources", api::GROUP);
        }
        Ok(loader.finish())
    }

    fn read_files(&self) -> anyhow::Result<Loader> {
        let mut loader = Loader::default();
        loader.add_sources(&manifests::gather(&self.files)?, &self.namespace);
        if loader.input.resources == 0 && loader.input.diagnostics.is_empty() {
            bail!("no {} resources in {}", api::GROUP, listing(self.files.iter().map(|path| path.display()), 5));
        }
        Ok(loader)
    }
}

/// An answer depends on every namespace's resources, so a right in one namespace is not enough.
fn with_missing_role(error: anyhow::Error) -> anyhow::Error {
    match Refused::code_of(&error) {
        Some(403) => anyhow!("{error:#}; ask for a ClusterRoleBinding to flowgrant-viewer"),
        _ => error,
    }
}
