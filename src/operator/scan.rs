//! A reading of the whole engine, made beside the Engine's loop.

use std::collections::BTreeSet;
use std::sync::Arc;

use tokio::sync::{oneshot, watch};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::engines::http::giving_way;
use crate::engines::{Adapter, EngineError, Preflight, Result};
use crate::plan::{Observed, Target};

/// The preflight counts even if the scan then fails, since it may say why.
pub type Scanned = (Option<Preflight>, Result<Observed>);

/// Dropping it ends the scan.
pub struct Scan {
    result: oneshot::Receiver<Scanned>,
    _stop: DropGuard,
    /// What was read since it began, and so may be newer than what it brings.
    pub meanwhile: Observed,
}

impl Scan {
    /// It has a thread of its own: decoding a large engine on one of the runtime's would hold up every socket. A pool's
    /// thread would keep the memory afterwards.
    pub fn start(adapter: Result<Arc<dyn Adapter>>, managed: Vec<Target>, editing: watch::Receiver<bool>) -> Self {
        let (stop, runtime) = (CancellationToken::new(), tokio::runtime::Handle::current());
        let reading = stop.clone().run_until_cancelled_owned(giving_way(editing, read(adapter, managed)));
        let (sender, result) = oneshot::channel();
        let work = move || {
            if let Some(scanned) = runtime.block_on(reading) {
                _ = sender.send(scanned);
            }
        };
        if let Err(error) = std::thread::Builder::new().name("scan".to_owned()).spawn(work) {
            tracing::error!(%error, "cannot start a thread for a scan");
        }
        Self { result, _stop: stop.drop_guard(), meanwhile: Observed::default() }
    }

    pub async fn ended(&mut self) -> Scanned {
        (&mut self.result).await.unwrap_or_else(|_| {
            (None, Err(EngineError::unavailable("the scan failed in flowgrant itself; see its log")))
        })
    }
}

async fn read(adapter: Result<Arc<dyn Adapter>>, managed: Vec<Target>) -> Scanned {
    let adapter = match adapter {
        Ok(adapter) => adapter,
        Err(error) => return (None, Err(error)),
    };
    match adapter.preflight().await {
        Ok(preflight) => (Some(preflight), adapter.scan(&BTreeSet::from_iter(managed)).await),
        Err(error) => (None, Err(error)),
    }
}
