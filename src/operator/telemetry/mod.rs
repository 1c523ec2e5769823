//! What the operator tells the outside: Kubernetes Events, the audit log, metrics and probes.

mod audit;
mod endpoints;
mod events;
mod exposition;
mod metrics;
mod reporter;

pub use endpoints::serve;
pub use events::Events;
pub use metrics::{EngineMetrics, Metrics, Phase};
pub use reporter::Reporter;
