//! The real [`Environment`]: the API server, the engines' HTTP clients and the wall clock.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::future::BoxFuture;
use jiff::Timestamp;

use super::driver::Environment;
use super::lease::Term;
use super::telemetry::{EngineMetrics, Events, Metrics, Reporter};
use crate::api::{EngineSpec, Key, Stored};
use crate::cluster::{Cluster, Refused};
use crate::engines::{Adapter, CallOutcome, Connection, Credentials, Product, Result, Supervisor};
use crate::plan::Change;
use crate::reconcile::{ClusterWrite, Notice, Patch, Saved};

/// What every Engine's loop shares during one term as the leader.
pub struct Process {
    pub cluster: Cluster,
    pub events: Events,
    pub metrics: Arc<Metrics>,
    /// `None` without leader election.
    pub term: Option<Term>,
}

pub struct LiveEnvironment {
    engine: String,
    process: Arc<Process>,
    metrics: Arc<EngineMetrics>,
    reporter: Reporter,
}

impl LiveEnvironment {
    pub fn new(engine: &str, process: Arc<Process>) -> Self {
        let metrics = process.metrics.engine(engine);
        let reporter = Reporter::new(engine.to_owned(), process.events.clone(), metrics.clone());
        Self { engine: engine.to_owned(), process, metrics, reporter }
    }
}

#[async_trait]
impl Environment for LiveEnvironment {
    fn now(&self) -> Timestamp {
        Timestamp::now()
    }

    async fn save(&self, ClusterWrite { key, uid, if_version, patch }: ClusterWrite) -> anyhow::Result<Saved> {
        let cluster = &self.process.cluster;
        let saved = |object: Stored| Saved {
            version: object.version(),
            finalizers: object.metadata.finalizers.unwrap_or_default(),
        };
        match patch {
            Patch::Status(status) => cluster.replace_status(&key, &uid, if_version, status).await.map(saved),
            Patch::Finalizers { from, to } => {
                match cluster.replace_finalizers(&key, &uid, if_version, &from, &to).await {
                    // An object that is gone has lost its finalizer too.
                    Err(error) if to.len() < from.len() && Refused::code_of(&error) == Some(404) => {
                        Ok(Saved::default())
                    }
                    written => written.map(saved),
                }
            }
        }
    }

    async fn credentials(&self, spec: &EngineSpec) -> Result<(Credentials, String)> {
        self.process.cluster.credentials(spec).await
    }

    fn connect(&self, product: &Product, spec: EngineSpec, credentials: Credentials) -> Result<Arc<dyn Adapter>> {
        let supervisor = Arc::new(ClientHooks { term: self.process.term.clone(), metrics: self.metrics.clone() });
        let connection = Connection { name: self.engine.clone(), spec, credentials, supervisor };
        Ok(self.process.cluster.delivering((product.connect)(&connection)?).into())
    }

    /// The work gets a thread of its own. Decoding a large engine on one of the runtime's would hold up every socket,
    /// and a pool's thread would keep the memory afterwards.
    fn run_aside(&self, work: BoxFuture<'static, ()>) {
        let runtime = tokio::runtime::Handle::current();
        if let Err(error) = std::thread::Builder::new().name("scan".to_owned()).spawn(move || runtime.block_on(work)) {
            tracing::error!(%error, "cannot start a thread for a scan");
        }
    }

    fn report(&self, notice: Notice) {
        self.reporter.report(notice);
    }

    fn audit(&self, change: &Change, generation_of: &dyn Fn(&Key) -> i64, result: &Result<()>) {
        self.reporter.audit(change, generation_of, result);
    }
}

/// Lets an Engine's HTTP client check the Lease and record metrics.
struct ClientHooks {
    term: Option<Term>,
    metrics: Arc<EngineMetrics>,
}

impl Supervisor for ClientHooks {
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
