//! A reading of the whole engine, made beside the Engine's loop.

use std::collections::BTreeSet;
use std::sync::Arc;

use tokio::sync::{oneshot, watch};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::Environment;
use crate::engines::http::giving_way;
use crate::engines::{Adapter, EngineError, Result};
use crate::plan::Target;
use crate::reconcile::ScanResult;

/// Dropping it ends the scan.
pub struct Scan {
    result: oneshot::Receiver<ScanResult>,
    _stop: DropGuard,
}

impl Scan {
    /// Each of its calls waits for a moment while `serving_edit` is true.
    pub fn start(
        environment: &dyn Environment,
        adapter: Result<Arc<dyn Adapter>>,
        managed: Vec<Target>,
        serving_edit: watch::Receiver<bool>,
    ) -> Self {
        let (stop, (sender, result)) = (CancellationToken::new(), oneshot::channel());
        let reading = stop.clone().run_until_cancelled_owned(giving_way(serving_edit, read(adapter, managed)));
        environment.run_aside(Box::pin(async move {
            if let Some(scanned) = reading.await {
                _ = sender.send(scanned);
            }
        }));
        Self { result, _stop: stop.drop_guard() }
    }

    pub async fn ended(&mut self) -> ScanResult {
        let failed = |_| failure(EngineError::unavailable("the scan failed in flowgrant itself; see its log"));
        (&mut self.result).await.unwrap_or_else(failed)
    }
}

fn failure(error: EngineError) -> ScanResult {
    ScanResult { preflight: None, reading: Err(error) }
}

async fn read(adapter: Result<Arc<dyn Adapter>>, managed: Vec<Target>) -> ScanResult {
    let adapter = match adapter {
        Ok(adapter) => adapter,
        Err(error) => return failure(error),
    };
    match adapter.preflight().await {
        Ok(preflight) => {
            ScanResult { preflight: Some(preflight), reading: adapter.scan(&BTreeSet::from_iter(managed)).await }
        }
        Err(error) => failure(error),
    }
}
