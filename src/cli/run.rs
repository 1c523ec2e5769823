use std::io::IsTerminal;
use std::net::SocketAddr;
use std::time::Duration;

use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

use super::Answer;
use crate::api::{OBJECT_NAME_FORM, is_object_name};
use crate::cluster::{Cluster, ClusterChoice};
use crate::operator::{self, Election, Settings};

/// Run the operator
///
/// The audit log goes to standard output, one JSON line for each write to an engine. Other logs go to standard error.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  flowgrant run --namespace flowgrant-system\n  flowgrant run --lease flowgrant --listen 0.0.0.0:8080 --log-format json"
)]
pub struct Args {
    /// The operator's own namespace, which holds the Engines' Secrets [default: the pod's, else the kubeconfig's]
    #[arg(short, long)]
    namespace: Option<String>,
    #[command(flatten)]
    cluster: ClusterChoice,
    /// Serve only the Engines that match this label selector
    #[arg(long, value_name = "SELECTOR")]
    engine_selector: Option<String>,
    /// Work only while holding this Lease, so that replicas can stand by. Give each shard its own
    #[arg(long, value_name = "NAME", value_parser = lease_name)]
    lease: Option<String>,
    /// How long a standby waits for a leader that has gone silent
    #[arg(long, value_name = "SECONDS", default_value_t = 15, requires = "lease")]
    #[arg(value_parser = clap::value_parser!(u64).range(3..=3600))]
    lease_seconds: u64,
    /// Serve /healthz, /readyz and /metrics on this address
    #[arg(long, value_name = "IP:PORT")]
    listen: Option<SocketAddr>,
    /// The form of the log on standard error
    #[arg(long, default_value = "text", value_parser = ["text", "json"])]
    log_format: String,
    /// How much to log
    #[arg(long, default_value = "info", value_parser = ["error", "warn", "info", "debug"])]
    log_level: String,
}

fn lease_name(name: &str) -> Result<String, &'static str> {
    is_object_name(name).then(|| name.to_owned()).ok_or(OBJECT_NAME_FORM)
}

pub(super) fn run(args: Args) -> anyhow::Result<Answer> {
    // Libraries stay quiet: kube logs the replies that it cannot decode, and those can be Secrets.
    let filter = EnvFilter::new(format!("off,flowgrant={}", args.log_level));
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr);
    if args.log_format == "json" {
        log.json().flatten_event(true).init();
    } else {
        log.with_ansi(std::io::stderr().is_terminal()).init();
    }
    let election = args.lease.map(|lease| Election { lease, duration: Duration::from_secs(args.lease_seconds) });
    let settings = Settings { engine_selector: args.engine_selector, election, listen: args.listen };
    super::block_on(async {
        let stopping = CancellationToken::new();
        tokio::spawn(stop_on_signal(stopping.clone())?);
        let cluster = Cluster::connect(&args.cluster, args.namespace).await?;
        tracing::info!(version = env!("CARGO_PKG_VERSION"), namespace = cluster.namespace, "starting");
        Box::pin(operator::run(cluster, settings, stopping)).await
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
