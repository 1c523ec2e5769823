use std::io::IsTerminal;

use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

use super::Answer;
use crate::cluster::Cluster;
use crate::operator::{self, Settings};

/// Run the operator
///
/// The audit log goes to standard output, one JSON line for each write to an engine. Other logs go to standard error.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  flowgrant run --namespace flowgrant-system")]
pub struct Args {
    /// The operator's own namespace, which holds the Engines' Secrets [default: the pod's, else the kubeconfig's]
    #[arg(short, long)]
    namespace: Option<String>,
    /// The kubeconfig context to use
    #[arg(long)]
    context: Option<String>,
    /// Serve only the Engines that match this label selector
    #[arg(long, value_name = "SELECTOR")]
    engine_selector: Option<String>,
    /// How much to log
    #[arg(long, default_value = "info", value_parser = ["error", "warn", "info", "debug"])]
    log_level: String,
}

pub(super) fn run(args: Args) -> anyhow::Result<Answer> {
    // Libraries stay quiet: kube logs the replies that it cannot decode, and those can be Secrets.
    let filter = EnvFilter::new(format!("off,flowgrant={}", args.log_level));
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .init();
    super::block_on(async {
        let stopping = CancellationToken::new();
        tokio::spawn(stop_on_signal(stopping.clone())?);
        let cluster = Cluster::connect(args.context, args.namespace).await?;
        tracing::info!(version = env!("CARGO_PKG_VERSION"), namespace = cluster.namespace, "starting");
        operator::run(cluster, Settings { engine_selector: args.engine_selector }, stopping).await
    })?;
    Ok(Answer::Yes)
}

fn stop_on_signal(stopping: CancellationToken) -> anyhow::Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    let mut terminate = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?;
    #[cfg(windows)]
    let mut terminate = tokio::signal::windows::ctrl_shutdown()?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = tokio::signal::ctrl_c() => {}
        }
        tracing::info!("stopping once the writes in hand are finished");
        stopping.cancel();
    })
}
