//! Sends each of one Engine's notices to where it belongs.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use super::{EngineMetrics, Events, audit};
use crate::api::{Key, Kind};
use crate::engines::Result;
use crate::plan::Change;
use crate::reconcile::{Notice, ResourceSummary};

pub struct Reporter {
    engine: String,
    events: Events,
    metrics: Arc<EngineMetrics>,
    /// A resource is counted in the metrics for as long as its summary is held here.
    summaries: Mutex<HashMap<Key, Arc<ResourceSummary>>>,
}

impl Reporter {
    pub fn new(engine: String, events: Events, metrics: Arc<EngineMetrics>) -> Self {
        Self { engine, events, metrics, summaries: Mutex::default() }
    }

    pub fn report(&self, notice: Notice) {
        match notice {
            Notice::Event { key, uid, is_warning, reason, note } => {
                if is_warning && key.kind == Kind::Engine {
                    tracing::warn!(engine = self.engine, reason, message = note);
                }
                self.events.publish(&key, &uid, is_warning, &reason, &note);
            }
            Notice::LeftBehind { key, generation, inventory, by_force } => {
                if by_force {
                    tracing::warn!(resource = %key, "its finalizer was removed by force, so its grants stay in the engine");
                }
                audit::left_behind(&self.engine, &key, generation, &inventory);
            }
            Notice::Summary(key, summary) => {
                let mut summaries = self.summaries.lock().unwrap_or_else(PoisonError::into_inner);
                match summary {
                    Some(summary) => summaries.insert(key, self.metrics.count(summary)),
                    None => summaries.remove(&key),
                };
            }
            Notice::Service(service) => self.metrics.set_service(service),
            Notice::Corrected(count) => _ = self.metrics.corrections.inc_by(count),
            Notice::Revoked(time) => self.metrics.time_to_revoke.observe(time.as_secs_f64()),
            Notice::Enforced(time) => self.metrics.time_to_enforce.observe(time.as_secs_f64()),
            Notice::Unmanaged(counts) => self.metrics.set_unmanaged(counts),
            Notice::ScanSucceeded => self.metrics.scan_succeeded(),
        }
    }

    pub fn audit(&self, change: &Change, generation_of: &dyn Fn(&Key) -> i64, result: &Result<()>) {
        if let Err(error) = result {
            tracing::warn!(engine = self.engine, object = change.description, field = %change.field, %error, "a write failed");
        }
        audit::write(&self.engine, change, generation_of, result);
    }
}
