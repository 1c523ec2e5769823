//! The operator: watches feed one loop per Engine, which keeps the engine and the statuses true.
//!
//! ```text
//! watches ─► router ─► worker ─► queue ─► pass: read ─► plan ─► save intent ─► apply ─► read back ─► status
//!                        ▲                                                       │
//!                        └── scan, in the background                             └─► audit log
//! ```

mod apply;
mod attempts;
mod audit;
mod conclusion;
mod conditions;
mod endpoints;
mod engine;
mod events;
mod exposition;
mod finish;
mod intake;
mod lease;
mod measure;
mod metrics;
mod pass;
mod queue;
mod record;
mod router;
mod scan;
mod session;
mod status;
mod worker;

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

pub use lease::Election;
use lease::{Elector, Term};
use metrics::{EngineMetrics, Metrics, Phase};
use tokio_util::sync::CancellationToken;

use crate::cluster::Cluster;
use crate::engines::http::{CallOutcome, Supervisor};

#[derive(Clone)]
pub struct Settings {
    /// Serve only the Engines with these labels.
    pub engine_selector: Option<String>,
    /// Without one, this process takes itself for the only one that serves its Engines.
    pub election: Option<Election>,
    /// Where to serve probes and metrics.
    pub listen: Option<SocketAddr>,
}

/// What every Engine's loop shares.
struct Shared {
    cluster: Cluster,
    settings: Settings,
    events: events::Events,
    metrics: Arc<Metrics>,
    term: Option<Term>,
    /// Once cancelled, no further write to an engine is begun.
    stopping: CancellationToken,
}

impl Shared {
    fn supervisor(&self, engine: &str) -> Arc<dyn Supervisor> {
        Arc::new(Oversight { term: self.term.clone(), metrics: self.metrics.engine(engine) })
    }
}

/// The operator's word to one Engine's HTTP client.
struct Oversight {
    term: Option<Term>,
    metrics: Arc<EngineMetrics>,
}

impl Supervisor for Oversight {
    fn may_write(&self) -> bool {
        self.term.as_ref().is_none_or(Term::is_current)
    }

    fn call_ended(&self, outcome: CallOutcome) {
        self.metrics.call_ended(outcome);
    }

    fn waited_for_budget(&self, time: Duration) {
        self.metrics.throttled_seconds.inc_by(time.as_secs_f64());
    }
}

/// Runs until `stopping` is cancelled and the writes in hand are finished.
pub async fn run(cluster: Cluster, settings: Settings, stopping: CancellationToken) -> anyhow::Result<()> {
    let metrics = Arc::<Metrics>::default();
    let _endpoints = match settings.listen {
        Some(address) => Some(endpoints::serve(address, metrics.clone()).await?),
        None => None,
    };
    // Each term starts from the cluster alone, since another leader may have been at work in between.
    let serve = |term, stopping| {
        metrics.enter(Phase::Listing);
        let (cluster, settings, metrics) = (cluster.clone(), settings.clone(), metrics.clone());
        let events = events::Events::start(cluster.client.clone());
        router::run(Arc::new(Shared { cluster, settings, events, metrics, term, stopping }))
    };
    let Some(election) = settings.election.clone() else { return serve(None, stopping).await };

    let mut elector = Elector::new(&cluster, election);
    let reached = |reached| metrics.enter(if reached { Phase::Standby } else { Phase::CutOff });
    while let Some(term) = stopping.run_until_cancelled(elector.acquire(reached)).await {
        let deposed = stopping.child_token();
        let mut work = pin!(serve(Some(term.clone()), deposed.clone()));
        let last_moment = tokio::select! {
            biased;
            last_moment = elector.hold(&term) => last_moment,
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
        tokio::time::timeout_at(last_moment, work).await.unwrap_or(Ok(()))?;
    }
    Ok(())
}
