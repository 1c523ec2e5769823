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
mod conditions;
mod engine;
mod events;
mod finish;
mod pass;
mod queue;
mod record;
mod router;
mod session;
mod status;
mod worker;

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use crate::cluster::Cluster;
use crate::engines::http::Supervisor;

pub struct Settings {
    /// Serve only the Engines with these labels.
    pub engine_selector: Option<String>,
}

/// What every Engine's loop shares.
struct Shared {
    cluster: Cluster,
    settings: Settings,
    events: events::Events,
    /// Once cancelled, no further write to an engine is begun.
    stopping: CancellationToken,
}

/// The operator's word to one Engine's HTTP client.
struct EngineSupervisor;

impl Supervisor for EngineSupervisor {
    fn may_write(&self) -> bool {
        true
    }
}

/// Runs until `stopping` is cancelled and the writes in hand are finished.
pub async fn run(cluster: Cluster, settings: Settings, stopping: CancellationToken) -> anyhow::Result<()> {
    let events = events::Events::start(cluster.client.clone());
    router::run(Arc::new(Shared { cluster, settings, events, stopping })).await
}
