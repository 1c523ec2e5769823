//! The watches as streams that never end: each tries again after a failure, and says whether it is failing.

use std::sync::Arc;
use std::time::Duration;

use futures::stream::{self, BoxStream, Stream, StreamExt};
use k8s_openapi::api::core::v1::Secret;
use kube::core::PartialObjectMeta;
use kube::runtime::watcher::{self, Config, Event, watcher};
use kube::{Api, ResourceExt};

use crate::api::{Kind, Stored};
use crate::operator::live::Process;
use crate::operator::telemetry::Metrics;
use crate::reconcile::Backoff;

/// Larger pages raise the peak of memory, and with smaller ones a revocation waits longer after a start.
const PAGE: u32 = 500;
const RETRY: Backoff = Backoff { first: Duration::from_millis(800), max: Duration::from_secs(30) };
/// A watch that has started again says nothing until something changes, so this long without an error counts as well.
const QUIET_PERIOD: Duration = Duration::from_secs(5);

pub enum Watched {
    Resource(Kind, Box<Event<Stored>>),
    /// `None` if any may have changed.
    Secret(Option<String>),
}

/// The four kinds everywhere, and the Secrets in the operator's own namespace.
pub fn watch_all(process: &Process, engine_selector: Option<&String>) -> impl Stream<Item = Watched> + Unpin + use<> {
    let (cluster, metrics) = (&process.cluster, &process.metrics);
    let kinds = Kind::ALL.map(|kind| {
        let label_selector = engine_selector.filter(|_| kind == Kind::Engine).cloned();
        let events = watcher(cluster.all(kind), Config { label_selector, ..Config::default().page_size(PAGE) });
        let events = retrying(kind.as_str(), events.boxed(), metrics.clone());
        events.map(move |event| Watched::Resource(kind, Box::new(event))).boxed()
    });
    let secrets = Api::<PartialObjectMeta<Secret>>::namespaced(cluster.client.clone(), &cluster.namespace);
    let secrets =
        retrying("Secret", watcher(secrets, Config::default()).boxed(), metrics.clone()).filter_map(|event| {
            std::future::ready(match event {
                Event::Apply(secret) | Event::Delete(secret) => Some(Watched::Secret(Some(secret.name_any()))),
                Event::InitDone => Some(Watched::Secret(None)),
                Event::Init | Event::InitApply(_) => None,
            })
        });
    stream::select_all(kinds.into_iter().chain([secrets.boxed()]))
}

/// kube's own backoff starts again with every event, and it announces each try at a list with one.
fn retrying<T: Send + 'static>(
    kind: &'static str,
    events: BoxStream<'static, watcher::Result<Event<T>>>,
    metrics: Arc<Metrics>,
) -> impl Stream<Item = Event<T>> {
    let failures = 0_u32;
    stream::unfold((events, metrics, failures), move |(mut events, metrics, mut failures)| async move {
        loop {
            // A single failure is common, as when the API server is replaced.
            metrics.set_watch_failing(kind, failures > 1);
            let next = if failures == 0 {
                Ok(events.next().await)
            } else {
                tokio::time::timeout(QUIET_PERIOD, events.next()).await
            };
            match next {
                Err(_quiet) => failures = 0,
                Ok(None) => return None,
                Ok(Some(Ok(event))) => {
                    failures = if matches!(event, Event::Apply(_) | Event::Delete(_)) { 0 } else { failures };
                    return Some((event, (events, metrics, failures)));
                }
                Ok(Some(Err(error))) => {
                    log(kind, &error);
                    failures += 1;
                    metrics.set_watch_failing(kind, failures > 1);
                    let delay = RETRY.delay(failures, &mut fastrand::Rng::new());
                    tokio::time::sleep(delay).await;
                }
            }
        }
    })
}

fn log(kind: &str, error: &watcher::Error) {
    match error {
        watcher::Error::WatchError(status) if status.code == 410 => tracing::debug!(kind, "listing again"),
        _ => tracing::warn!(kind, %error, "cannot watch; check that the CRDs are installed, and the RBAC"),
    }
}
