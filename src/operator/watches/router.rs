//! Starts a driver for each Engine that is named anywhere, and ends it once nothing names that Engine.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use anyhow::Context as _;
use futures::StreamExt;
use jiff::Timestamp;
use kube::ResourceExt;
use kube::runtime::watcher::Event;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::streams::{Watched, watch_all};
use crate::api::{Kind, Stored};
use crate::operator::driver::{Driver, Mailbox, mailbox};
use crate::operator::live::{LiveEnvironment, Process};
use crate::operator::telemetry::Phase;
use crate::reconcile::{Reconciler, WatchEvent};

struct Router {
    process: Arc<Process>,
    is_shard: bool,
    stopping: CancellationToken,
    /// By the Engine's name.
    mailboxes: HashMap<String, Mailbox>,
    drivers: JoinSet<()>,
    listed: BTreeSet<Kind>,
    /// A driver with nothing left to serve reports its Engine's name, and how many events it has received.
    idle: mpsc::UnboundedSender<(String, u64)>,
}

/// Runs until `stopping` is cancelled and every driver has ended.
pub async fn route(
    process: Arc<Process>,
    engine_selector: Option<String>,
    stopping: CancellationToken,
) -> anyhow::Result<()> {
    let (idle, mut idle_drivers) = mpsc::unbounded_channel();
    let mut watches = watch_all(&process, engine_selector.as_ref());
    let mut router = Router {
        process,
        is_shard: engine_selector.is_some(),
        stopping: stopping.clone(),
        mailboxes: HashMap::new(),
        drivers: JoinSet::new(),
        listed: BTreeSet::new(),
        idle,
    };
    loop {
        tokio::select! {
            () = stopping.cancelled() => break,
            // A driver that died would leave its Engine unserved without a word.
            Some(ended) = router.drivers.join_next() => ended.context("an Engine's loop failed")?,
            Some((name, received)) = idle_drivers.recv() => {
                if router.mailboxes.get(&name).is_some_and(|mailbox| mailbox.sent() == received) {
                    router.mailboxes.remove(&name);
                }
            }
            Some(watched) = watches.next() => router.handle(watched),
        }
    }
    while let Some(ended) = router.drivers.join_next().await {
        ended.context("an Engine's loop failed")?;
    }
    Ok(())
}

impl Router {
    fn handle(&mut self, watched: Watched) {
        let (kind, event) = match watched {
            Watched::Secret(name) => return self.broadcast(|| WatchEvent::SecretChanged(name.clone())),
            Watched::Resource(kind, event) => (kind, *event),
        };
        let engine_of = |object: &Stored| if kind == Kind::Engine { object.name_any() } else { object.engine_name() };
        match event {
            Event::Init => self.broadcast(|| WatchEvent::Listing(kind)),
            Event::InitApply(object) | Event::Apply(object) => {
                self.send(engine_of(&object), WatchEvent::Seen(kind, Box::new(object)));
            }
            Event::Delete(object) => self.send(engine_of(&object), WatchEvent::Gone(object.key(kind))),
            Event::InitDone => {
                self.broadcast(|| WatchEvent::Listed(kind));
                if self.listed.insert(kind) && self.is_synced() {
                    tracing::info!("every kind is listed");
                    self.process.metrics.enter(Phase::Serving);
                    self.broadcast(|| WatchEvent::Synced);
                }
            }
        }
    }

    fn is_synced(&self) -> bool {
        self.listed.len() == Kind::ALL.len()
    }

    fn broadcast(&mut self, event: impl Fn() -> WatchEvent) {
        self.mailboxes.values_mut().for_each(|mailbox| mailbox.send(event(), Timestamp::now()));
    }

    fn send(&mut self, engine: String, event: WatchEvent) {
        let is_synced = self.is_synced();
        let mailbox = self.mailboxes.entry(engine).or_insert_with_key(|name| {
            let (mut mailbox, inbox) = mailbox();
            let reconciler = Reconciler::new(name.clone(), self.is_shard, fastrand::Rng::new());
            let environment = Arc::new(LiveEnvironment::new(name, self.process.clone()));
            let (driver, idle, name) =
                (Driver::new(reconciler, environment, inbox, self.stopping.clone()), self.idle.clone(), name.clone());
            self.drivers.spawn(driver.run(move |received| _ = idle.send((name.clone(), received))));
            if is_synced {
                mailbox.send(WatchEvent::Synced, Timestamp::now());
            }
            mailbox
        });
        mailbox.send(event, Timestamp::now());
    }
}
