//! All that a driver takes from outside, so that a test can run it in one process and in virtual time.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::future::BoxFuture;
use futures::{StreamExt, stream};
use jiff::Timestamp;

use crate::api::{EngineSpec, Key};
use crate::engines::{Adapter, Credentials, Product, Result};
use crate::plan::Change;
use crate::reconcile::{ClusterWrite, Notice, Saved};

/// The API server serves the most with this many writes in flight.
const CONCURRENT_SAVES: usize = 32;

/// One Engine's way to the cluster, the engine, the clock and the telemetry.
#[async_trait]
pub trait Environment: Send + Sync {
    fn now(&self) -> Timestamp;

    /// Zero for a time that has passed.
    fn time_until(&self, time: Timestamp) -> Duration {
        time.duration_since(self.now()).try_into().unwrap_or_default()
    }

    /// A write that fails may have been made all the same.
    async fn save(&self, write: ClusterWrite) -> anyhow::Result<Saved>;

    /// The Engine's Secret, with a version that changes when it does.
    async fn credentials(&self, spec: &EngineSpec) -> Result<(Credentials, String)>;

    /// Builds a client. It makes no call.
    fn connect(&self, product: &Product, spec: EngineSpec, credentials: Credentials) -> Result<Arc<dyn Adapter>>;

    /// Runs work that is heavy on the processor where it delays no other.
    fn run_aside(&self, work: BoxFuture<'static, ()>);

    fn report(&self, notice: Notice);

    /// Records a write to the engine, whatever came of it.
    fn audit(&self, change: &Change, generation_of: &dyn Fn(&Key) -> i64, result: &Result<()>);
}

/// Makes the writes concurrently. One that fails is logged, and has `None`.
pub async fn save_all(environment: &dyn Environment, writes: Vec<ClusterWrite>) -> Vec<(Key, Option<Saved>)> {
    let save = |write: ClusterWrite| async {
        let key = write.key.clone();
        let saved = environment.save(write).await;
        let saved =
            saved.inspect_err(|error| tracing::warn!(resource = %key, %error, "cannot update it in the cluster"));
        (key, saved.ok())
    };
    stream::iter(writes).map(save).buffer_unordered(CONCURRENT_SAVES).collect().await
}
