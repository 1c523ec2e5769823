//! The reads that are made beside the Engine's loop: a scan of the whole engine, and a poll for what has changed.

use std::collections::BTreeSet;
use std::sync::Arc;

use tokio::sync::{oneshot, watch};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::Environment;
use crate::engines::http::giving_way;
use crate::engines::{Adapter, EngineError, Result};
use crate::plan::{Observed, Query, Target};
use crate::reconcile::{Poll, Polled, ScanResult};

/// At most one read. Dropping it ends that read.
pub struct Background<T>(Option<(oneshot::Receiver<Result<T>>, DropGuard)>);

impl<T: Send + 'static> Background<T> {
    pub const IDLE: Self = Self(None);

    /// Each of its calls waits for a moment while `serving_edit` is true.
    pub fn start(
        environment: &dyn Environment,
        serving_edit: watch::Receiver<bool>,
        read: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Self {
        let (stop, (sender, result)) = (CancellationToken::new(), oneshot::channel());
        let read = stop.clone().run_until_cancelled_owned(giving_way(serving_edit, read));
        environment.run_aside(Box::pin(async move {
            if let Some(result) = read.await {
                _ = sender.send(result);
            }
        }));
        Self(Some((result, stop.drop_guard())))
    }

    /// Waits for ever while there is no read.
    pub async fn ended(&mut self) -> Result<T> {
        let Some((result, _)) = &mut self.0 else { return std::future::pending().await };
        let result = result.await;
        self.0 = None;
        result.unwrap_or_else(|_| Err(EngineError::unavailable("the read failed in flowgrant itself; see its log")))
    }
}

pub async fn scan(adapter: Result<Arc<dyn Adapter>>, managed: Vec<Target>) -> Result<ScanResult> {
    let adapter = adapter?;
    let preflight = Some(adapter.preflight().await?);
    Ok(ScanResult { preflight, reading: adapter.scan(&BTreeSet::from_iter(managed)).await })
}

pub async fn poll(adapter: Result<Arc<dyn Adapter>>, Poll { since, mut also }: Poll) -> Result<Polled> {
    let adapter = adapter?;
    also.extend(adapter.changed_since(since).await?);
    let query = Query { targets: also, ..Query::default() };
    let reading = if query.is_empty() { Observed::default() } else { adapter.read(&query).await? };
    Ok(Polled { targets: query.targets, reading })
}
