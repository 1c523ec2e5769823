//! Watches the cluster, and hands each change to the loop of the Engine that it concerns.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use anyhow::Context as _;
use futures::stream::{self, BoxStream, StreamExt};
use k8s_openapi::api::core::v1::Secret;
use kube::core::PartialObjectMeta;
use kube::runtime::WatchStreamExt;
use kube::runtime::watcher::{self, Config, Event, watcher};
use kube::{Api, ResourceExt};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use super::Shared;
use super::intake::Message;
use super::metrics::{EngineMetrics, Phase};
use super::worker::{Inbox, Worker};
use crate::api::Kind;
use crate::cluster::Stored;

/// Small pages keep the peak of memory low while listing.
const PAGE: u32 = 200;

enum Watched {
    Resource(Kind, Box<Event<Stored>>),
    /// `None` if any may have changed.
    Secret(Option<String>),
}

struct Route {
    messages: mpsc::UnboundedSender<Message>,
    edit_waiting: watch::Sender<bool>,
    metrics: Arc<EngineMetrics>,
    sent: u64,
}

struct Router {
    shared: Arc<Shared>,
    routes: HashMap<String, Route>,
    workers: JoinSet<()>,
    listed: BTreeSet<Kind>,
    /// A worker with nothing left to serve reports its name, and how many messages it has had.
    idle: mpsc::UnboundedSender<(String, u64)>,
}

pub(super) async fn run(shared: Arc<Shared>) -> anyhow::Result<()> {
    let (idle, mut idlers) = mpsc::unbounded_channel();
    let mut watches =
        stream::select_all(Kind::ALL.map(|kind| watch_kind(&shared, kind)).into_iter().chain([watch_secrets(&shared)]));
    let mut router = Router {
        shared: shared.clone(),
        routes: HashMap::new(),
        workers: JoinSet::new(),
        listed: BTreeSet::new(),
        idle,
    };
    loop {
        tokio::select! {
            () = shared.stopping.cancelled() => break,
            // A loop that died would leave its Engine unserved without a word.
            Some(ended) = router.workers.join_next() => ended.context("an Engine's loop failed")?,
            Some((name, received)) = idlers.recv() => {
                if router.routes.get(&name).is_some_and(|route| route.sent == received) {
                    router.routes.remove(&name);
                }
            }
            Some(watched) = watches.next() => router.route(watched),
        }
    }
    while let Some(ended) = router.workers.join_next().await {
        ended.context("an Engine's loop failed")?;
    }
    Ok(())
}

fn watch_kind(shared: &Shared, kind: Kind) -> BoxStream<'static, Watched> {
    let label_selector = shared.settings.engine_selector.clone().filter(|_| kind == Kind::Engine);
    let events = watcher(shared.cluster.all(kind), Config { label_selector, ..Config::default().page_size(PAGE) })
        .default_backoff();
    events
        .filter_map(move |event| {
            std::future::ready(logged(kind.as_str(), event).map(|event| Watched::Resource(kind, Box::new(event))))
        })
        .boxed()
}

fn watch_secrets(shared: &Shared) -> BoxStream<'static, Watched> {
    let secrets =
        Api::<PartialObjectMeta<Secret>>::namespaced(shared.cluster.client.clone(), &shared.cluster.namespace);
    let changes = watcher(secrets, Config::default()).default_backoff().filter_map(|event| {
        std::future::ready(match logged("Secret", event) {
            Some(Event::Apply(secret) | Event::Delete(secret)) => Some(Watched::Secret(Some(secret.name_any()))),
            Some(Event::InitDone) => Some(Watched::Secret(None)),
            _ => None,
        })
    });
    changes.boxed()
}

fn logged<T>(kind: &str, event: watcher::Result<T>) -> Option<T> {
    let log = |error: &watcher::Error| match error {
        watcher::Error::WatchError(status) if status.code == 410 => tracing::debug!(kind, "listing again"),
        _ => tracing::warn!(kind, %error, "cannot watch; check that the CRDs are installed, and the RBAC"),
    };
    event.inspect_err(log).ok()
}

impl Router {
    fn route(&mut self, watched: Watched) {
        let (kind, event) = match watched {
            Watched::Secret(name) => return self.broadcast(|| Message::SecretChanged(name.clone())),
            Watched::Resource(kind, event) => (kind, *event),
        };
        let engine_of = |object: &Stored| if kind == Kind::Engine { object.name_any() } else { object.engine_name() };
        match event {
            Event::Init => self.broadcast(|| Message::Listing(kind)),
            Event::InitApply(object) | Event::Apply(object) => {
                // Adding our finalizer to a new object changes it too, and is no edit.
                let is_edit = object.is_unserved() && (object.generation() > 1 || object.finalizers().is_empty());
                self.send(engine_of(&object), Message::Seen(kind, Box::new(object)), is_edit);
            }
            Event::Delete(object) => self.send(engine_of(&object), Message::Gone(object.key(kind)), false),
            Event::InitDone => {
                self.broadcast(|| Message::Listed(kind));
                if self.listed.insert(kind) && self.is_synced() {
                    tracing::info!("every kind is listed");
                    self.shared.metrics.enter(Phase::Serving);
                    self.broadcast(|| Message::Synced);
                }
            }
        }
    }

    fn is_synced(&self) -> bool {
        self.listed.len() == Kind::ALL.len()
    }

    fn broadcast(&mut self, message: impl Fn() -> Message) {
        self.routes.values_mut().for_each(|route| route.send(message()));
    }

    fn send(&mut self, engine: String, message: Message, is_edit: bool) {
        let synced = self.is_synced();
        let route = self.routes.entry(engine).or_insert_with_key(|name| {
            let (messages, receiver) = mpsc::unbounded_channel();
            let edit_waiting = watch::Sender::new(false);
            let inbox =
                Inbox { messages: receiver, edit_waiting: edit_waiting.clone(), idle: self.idle.clone(), received: 0 };
            self.workers.spawn(Worker::new(name.clone(), self.shared.clone(), inbox, synced).run());
            Route { messages, edit_waiting, metrics: self.shared.metrics.engine(name), sent: 0 }
        });
        if is_edit {
            route.metrics.edit_arrived();
        }
        route.send(message);
        if is_edit {
            route.edit_waiting.send_replace(true);
        }
    }
}

impl Route {
    fn send(&mut self, message: Message) {
        self.sent += 1;
        // A worker that has ended is noticed through its task.
        _ = self.messages.send(message);
    }
}
