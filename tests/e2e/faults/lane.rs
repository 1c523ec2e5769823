//! One engine, taken through a create, an update, a revocation and a deletion, with the same fault in each.
//!
//! Every call passes through here one at a time, so that the engine can be asked who has access after every write.

use std::cell::{Cell, RefCell};

use axum::response::Response;
use futures::FutureExt;
use reqwest::Method;
use serde_json::json;
use tempfile::NamedTempFile;
use tokio::sync::{Notify, mpsc, oneshot};

use super::injection::{Fault, History, Reply};
use crate::contract::{Fixture, RESOURCES, Scene};
use crate::support::*;

#[derive(Clone, Copy, Debug)]
pub struct Lane {
    pub fault: Fault,
    /// Which of a phase's calls to the engine and writes to the cluster it hits. For a kill, two points stand for each
    /// call: before it, and after.
    pub point: usize,
    /// The next edit comes as soon as the fault has struck, without waiting for the operator to recover.
    pub overlaps: bool,
    /// Whether to create, update, revoke and delete.
    pub phases: [bool; 4],
    /// If set, the engine is polled every second, and its replies are dated ahead by this many hours. The polls then miss
    /// every change if that is positive, and repeat every change if it is negative.
    pub polls_ahead: Option<i64>,
    pub sabotage: Option<Sabotage>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sabotage {
    LoseInventory,
    /// The operator is told that a revocation is made when it is not, so the grant that follows comes first.
    DelayRevocation,
}

struct Held {
    to_engine: bool,
    call: Call,
    forward: Forward,
    reply: oneshot::Sender<Response>,
}

struct Run<F> {
    lane: Lane,
    scene: Scene<F>,
    kubeconfig: NamedTempFile,
    operator: RefCell<Option<Operator>>,
    /// Counts down to the fault.
    calls_left: Cell<Option<usize>>,
    struck: Notify,
    schedules: Cell<usize>,
    /// Whether any state since the last convergence lets Alice, and Bob, run the workflow.
    allowed: Cell<[bool; 2]>,
}

impl Lane {
    /// Returns how often the fault struck, or what went wrong.
    pub async fn run<F: Fixture>(self) -> Result<usize, String> {
        let (scene, cluster) = (Scene::<F>::bare(Bed::new().await).await, Proxy::default());
        let (sender, calls) = mpsc::unbounded_channel();
        for (proxy, to_engine) in [(&scene.bed.proxy, true), (&cluster, false)] {
            let sender = sender.clone();
            proxy.intercept(move |call, forward| {
                if !to_engine && call.method != Method::PATCH {
                    return forward;
                }
                let (reply, replied) = oneshot::channel();
                _ = sender.send(Held { to_engine, call, forward, reply });
                replied.map(|reply| reply.unwrap_or_else(|_| broken_connection())).boxed()
            });
        }
        let run = Run {
            lane: self,
            scene,
            kubeconfig: cluster.before_cluster().await,
            operator: RefCell::default(),
            calls_left: Cell::default(),
            struck: Notify::new(),
            schedules: Cell::default(),
            allowed: Cell::default(),
        };
        tokio::select! {
            violation = run.relay(calls) => Err(violation),
            result = run.script() => result.map(|()| run.schedules.get()),
        }
    }
}

impl<F: Fixture> Run<F> {
    fn restart(&self) {
        self.operator.take();
        self.operator.replace(Some(Operator::spawn(
            self.scene.bed.operator_command().env("KUBECONFIG", self.kubeconfig.path()),
        )));
    }

    async fn script(&self) -> Result<(), String> {
        let Scene { bed, engine, alice, bob, .. } = &self.scene;
        let before = engine.unmanaged().await;
        let subjects = |users: &[&String]| json!({"subjects": users.iter().map(|name| user(name)).collect::<Vec<_>>()});

        if self.lane.polls_ahead.is_some() {
            bed.edit(ENGINE, &bed.id, json!({"pollInterval": "1s"})).await;
        }
        self.scene.declare(json!({})).await;
        self.begin([true, false]);
        self.restart();
        self.end([true, false]).await;

        if self.lane.phases[1] {
            self.begin([false, true]);
            bed.edit(ROLE, "team", subjects(&[bob])).await;
            self.end([false, true]).await;
        }
        if self.lane.phases[2] {
            self.begin([false, false]);
            bed.edit(ROLE, "runners", subjects(&[])).await;
            self.end([false, false]).await;
            // Whoever is on the team leaves it, and only then regains the general right. At no time do they have both.
            self.begin([false, false]);
            bed.edit(ROLE, "team", subjects(&[])).await;
            bed.edit(ROLE, "runners", subjects(&[alice, bob])).await;
            self.end([false, false]).await;
        }
        if self.lane.sabotage == Some(Sabotage::LoseInventory) {
            self.operator.take();
            bed.patch_status(ROLE, "runners", json!({"inventory": null})).await;
        }

        self.begin([false, false]);
        for (kind, name) in RESOURCES {
            bed.begin_deleting(kind, name).await;
        }
        if self.operator.borrow().is_none() {
            self.restart();
        }
        for (kind, name) in RESOURCES {
            bed.gone(kind, name).await;
        }
        let after = engine.unmanaged().await;
        if after == before && self.scene.who_runs().await == [false, false] {
            Ok(())
        } else {
            Err(format!("something was left behind or changed: {before} became {after}"))
        }
    }

    fn begin(&self, runs: [bool; 2]) {
        self.allowed.update(|allowed| [allowed[0] || runs[0], allowed[1] || runs[1]]);
        self.calls_left.set(Some(if self.lane.fault == Fault::Kill { self.lane.point / 2 } else { self.lane.point }));
    }

    async fn end(&self, runs: [bool; 2]) {
        let converged = async {
            self.scene.all_ready().await;
            self.scene.until_runs(runs).await;
            self.calls_left.set(None);
            // A resource is Ready also before it has heard of an edit to another.
            for (kind, name) in RESOURCES {
                self.scene.bed.reconcile(kind, name).await;
            }
            self.scene.all_ready().await;
            assert_eq!(self.scene.who_runs().await, runs, "{:?}", self.lane);
            self.allowed.set(runs);
        };
        tokio::select! {
            () = converged => {}
            () = self.struck.notified(), if self.lane.overlaps => {}
        }
    }

    /// Returns only with a violation.
    async fn relay(&self, mut calls: mpsc::UnboundedReceiver<Held>) -> String {
        let mut history = History::default();
        loop {
            let Held { to_engine, call, mut forward, reply } = calls.recv().await.unwrap();
            let writes = to_engine && F::is_write(&call);
            let closes_workflow =
                writes && self.allowed.get() == [false; 2] && call.path.contains(&self.scene.workflow);
            if closes_workflow && self.lane.sabotage == Some(Sabotage::DelayRevocation) {
                forward = std::future::ready(json_reply(201, &json!({"revision": 0}))).boxed();
            }
            let stale = history.recent(&call).filter(|_| to_engine && !writes);
            let is_due = self.calls_left.get() == Some(0) && (self.lane.fault != Fault::StaleRead || stale.is_some());
            self.calls_left.update(|left| left.filter(|_| !is_due).map(|left| left.saturating_sub(1)));
            let response = if is_due {
                self.strike(forward, stale).await
            } else {
                let answer = Reply::of(forward.await).await;
                history.record(&call, &answer);
                answer.whole()
            };
            if writes {
                let (runs, allowed) = (self.scene.who_runs().await, self.allowed.get());
                if runs[0] && !allowed[0] || runs[1] && !allowed[1] {
                    return format!(
                        "after {} {}, {runs:?} is what neither the old nor the new state gives",
                        call.method, call.path
                    );
                }
            }
            _ = reply.send(dated_ahead(response, self.lane.polls_ahead.unwrap_or(0)));
        }
    }

    async fn strike(&self, forward: Forward, stale: Option<Reply>) -> Response {
        self.schedules.update(|count| count + 1);
        let response = match (self.lane.fault, self.lane.fault.refusal(), stale) {
            (_, Some(refusal), _) => refusal,
            (Fault::StaleRead, _, Some(stale)) => stale.whole(),
            (Fault::HalfPage, ..) => Reply::of(forward.await).await.halved(),
            (Fault::Kill, ..) => {
                if self.lane.point % 2 == 1 {
                    forward.await;
                }
                self.restart();
                broken_connection()
            }
            _ => {
                forward.await;
                broken_connection()
            }
        };
        self.struck.notify_one();
        response
    }
}
