//! The operator: a thin shell that gives each Engine's [`crate::reconcile::Reconciler`] a cluster, an engine and a clock.
//!
//! ```text
//! watches ─► router ─► driver (one for each Engine) ◄─► Reconciler
//!                        └─► Environment: API server, engine, clock ─► telemetry
//! ```

pub mod driver;
mod lease;
mod live;
mod telemetry;
mod watches;

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;

pub use lease::Election;
use lease::Elector;
use live::Process;
use telemetry::{Events, Metrics, Phase};
use tokio_util::sync::CancellationToken;

use crate::cluster::Cluster;

#[derive(Clone)]
pub struct Settings {
    /// Serve only the Engines with these labels.
    pub engine_selector: Option<String>,
    /// Without one, this process takes itself for the only one that serves its Engines.
    pub election: Option<Election>,
    /// Where to serve probes and metrics.
    pub listen: Option<SocketAddr>,
}

/// Runs until `stopping` is cancelled and the writes in hand are finished.
pub async fn run(cluster: Cluster, settings: Settings, stopping: CancellationToken) -> anyhow::Result<()> {
    let metrics = Arc::<Metrics>::default();
    let _endpoints = match settings.listen {
        Some(address) => Some(telemetry::serve(address, metrics.clone()).await?),
        None => None,
    };
    // Each term starts from the cluster alone, since another leader may have been at work in between.
    let serve = |term, stopping| {
        metrics.enter(Phase::Listing);
        let events = Events::start(cluster.client.clone());
        let process = Process { cluster: cluster.clone(), events, metrics: metrics.clone(), term };
        watches::route(Arc::new(process), settings.engine_selector.clone(), stopping)
    };
    let Some(election) = settings.election.clone() else { return serve(None, stopping).await };

    let mut elector = Elector::new(&cluster, election);
    let reached = |reached| metrics.enter(if reached { Phase::Standby } else { Phase::CutOff });
    while let Some(term) = stopping.run_until_cancelled(elector.acquire(reached)).await {
        let deposed = stopping.child_token();
        let mut work = pin!(serve(Some(term.clone()), deposed.clone()));
        let deadline = tokio::select! {
            biased;
            deadline = elector.hold(&term) => deadline,
            ended = &mut work => {
                // After a failure other loops may still have writes under way, so the Lease is left to run out.
                ended?;
                elector.release(&term).await;
                break;
            }
        };
        tracing::warn!("lost the Lease, so nothing more is written");
        metrics.enter(Phase::CutOff);
        deposed.cancel();
        // A write that was already sent gets a moment to reach the audit log.
        tokio::time::timeout_at(deadline, work).await.unwrap_or(Ok(()))?;
    }
    Ok(())
}
