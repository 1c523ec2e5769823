//! Two replicas and one Lease, against the real Keep.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::http::Method;
use jiff::SignedDuration;
use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use kube::Api;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use super::cluster::Link;
use crate::contract::{Fixture, Scene};
use crate::keep::Keep;
use crate::support::*;

/// Long enough that a busy machine does not depose a leader by accident.
const SECONDS: u32 = 12;
/// No test waits this long, so only a release can hand over.
const FOR_EVER: u32 = 3600;

fn replica(bed: &Bed, seconds: u32) -> std::process::Command {
    let mut command = bed.operator_command();
    command.args(["--lease=test", "--listen=127.0.0.1:0", &format!("--lease-seconds={seconds}")]);
    command
}

async fn lease(bed: &Bed) -> LeaseSpec {
    Api::<Lease>::namespaced(bed.client.clone(), &bed.id).get("test").await.unwrap().spec.unwrap()
}

struct Pair {
    scene: Scene<Keep>,
    leader: Operator,
    standby: Operator,
    /// The leader's way to the API server.
    link: Link,
}

impl Pair {
    async fn converged(seconds: u32) -> Self {
        let (scene, link) = (Scene::<Keep>::bare(Bed::new().await).await, Link::new().await);
        let leader = Operator::spawn(replica(&scene.bed, seconds).env("KUBECONFIG", link.kubeconfig.path()));
        leader.until_readiness(200, "leading").await;
        let standby = Operator::spawn(&mut replica(&scene.bed, seconds));
        standby.until_readiness(200, "standing by").await;
        scene.declare(json!({})).await;
        scene.all_ready().await;
        assert_eq!(scene.who_runs().await, [true, false]);
        assert!(standby.writes().is_empty());
        scene.take_writes();
        Self { scene, leader, standby, link }
    }
}

async fn set_team(scene: &Scene<Keep>, members: &[&String]) {
    let subjects: Vec<_> = members.iter().map(|name| user(name)).collect();
    scene.bed.edit(ROLE, "team", json!({"subjects": subjects})).await;
}

/// Adds Bob to the team, and holds back the engine's reply to the first such call for the workflow that follows.
/// Cancelling the result lets the reply through.
async fn stall_while_adding_bob(scene: &Scene<Keep>, method: Method) -> CancellationToken {
    let (stalled, resume) = (CancellationToken::new(), CancellationToken::new());
    let (path, taken) = (format!("/workflows/{}", scene.workflow), Arc::new(AtomicBool::new(false)));
    let tokens = (stalled.clone(), resume.clone());
    scene.bed.proxy.intercept(move |call, forward| {
        let stalls = call.method == method && call.path == path && !taken.swap(true, Ordering::SeqCst);
        let (stalled, resume) = tokens.clone();
        async move {
            let reply = forward.await;
            if stalls {
                stalled.cancel();
                resume.cancelled().await;
            }
            reply
        }
    });
    set_team(scene, &[&scene.alice, &scene.bob]).await;
    eventually("the leader calls the engine", async || stalled.is_cancelled()).await;
    resume
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_killed_in_mid_write_is_replaced_and_the_write_is_not_repeated() {
    let Pair { scene, leader, standby, .. } = &mut Pair::converged(SECONDS).await;
    let _never = stall_while_adding_bob(scene, Method::PUT).await;
    leader.signal("KILL");
    let before = lease(&scene.bed).await;

    standby.until_readiness(200, "leading").await;
    let after = lease(&scene.bed).await;
    assert_eq!((before.lease_transitions, after.lease_transitions), (Some(0), Some(1)));
    let waited = after.acquire_time.unwrap().0.duration_since(before.renew_time.unwrap().0);
    println!("the standby took over {waited:#} after the last renewal of a {SECONDS}s Lease");
    assert!(waited >= SignedDuration::from_secs(SECONDS.into()), "it took over early, after {waited:#}");
    scene.all_ready().await;
    scene.bed.scan().await;
    assert_eq!(scene.who_runs().await, [true, true]);
    assert_eq!(scene.take_writes().len(), 1);

    set_team(scene, &[&scene.bob]).await;
    scene.until_runs([false, true]).await;
}

/// The old leader is about to let Bob in. By the time it can, the new leader has been told to let nobody in.
async fn outlive_a_stalled_leader(pair: &Pair, resume: CancellationToken, wake: impl FnOnce()) {
    let Pair { scene, leader, standby, .. } = pair;
    let writes_before = leader.writes();
    set_team(scene, &[]).await;
    standby.until_readiness(200, "leading").await;
    scene.until_runs([false, false]).await;
    scene.all_ready().await;
    assert_eq!(scene.take_writes().len(), standby.writes().len());

    resume.cancel();
    wake();
    leader.until_readiness(200, "standing by").await;
    scene.bed.scan().await;
    scene.assert_no_writes();
    assert!(leader.writes()[writes_before.len()..].iter().all(|write| write["result"] == "failed"));
    assert_eq!(scene.who_runs().await, [false, false]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_that_is_cut_off_stops_first_and_can_lead_again_later() {
    let mut pair = Pair::converged(SECONDS).await;
    let resume = stall_while_adding_bob(&pair.scene, Method::GET).await;
    pair.link.set_up(false);
    pair.leader.until_readiness(503, "cannot reach the Lease").await;
    assert_eq!(pair.leader.get("/healthz").await.0, 200);
    assert_eq!(pair.leader.metric("flowgrant_leader").await, Some(0.0));
    outlive_a_stalled_leader(&pair, resume, || pair.link.set_up(true)).await;

    let stopped = pair.leader.logged_at("lost the Lease");
    assert!(stopped < lease(&pair.scene.bed).await.acquire_time.unwrap().0);

    pair.standby.terminate().await;
    set_team(&pair.scene, &[&pair.scene.bob]).await;
    pair.scene.until_runs([false, true]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_that_was_frozen_does_not_finish_its_old_plan() {
    let pair = Pair::converged(SECONDS).await;
    let resume = stall_while_adding_bob(&pair.scene, Method::GET).await;
    pair.leader.freeze().await;
    // The reply is waiting when it wakes, so the write races with the timer that ends its term.
    resume.cancel();
    outlive_a_stalled_leader(&pair, resume, || pair.leader.signal("CONT")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn sigterm_finishes_the_write_in_hand_and_then_releases_the_lease() {
    let Pair { scene, leader, standby, .. } = &mut Pair::converged(FOR_EVER).await;
    let (holder, writes_before) = (lease(&scene.bed).await.holder_identity, leader.writes().len());
    let resume = stall_while_adding_bob(scene, Method::PUT).await;
    leader.signal("TERM");
    eventually("it has the signal", async || leader.log().contains("stopping")).await;
    assert_eq!(lease(&scene.bed).await.holder_identity, holder);

    resume.cancel();
    leader.terminate().await;
    assert_eq!(leader.writes()[writes_before]["result"], "accepted");
    standby.until_readiness(200, "leading").await;
    scene.all_ready().await;
    scene.bed.scan().await;
    assert_eq!(scene.take_writes().len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn shards_lead_side_by_side_and_keep_to_their_own_engines() {
    let scene = Scene::<Keep>::bare(Bed::new().await).await;
    let bed = &scene.bed;
    let shard = |name: &str| {
        let selector = format!("--engine-selector=bed={},shard={name}", bed.id);
        Operator::spawn(Operator::command().args(["-n", &bed.id, "--lease", name, "--listen=127.0.0.1:0", &selector]))
    };
    let move_to = async |name| bed.patch(ENGINE, &bed.id, json!({"metadata": {"labels": {"shard": name}}})).await;
    move_to("east").await;
    let (east, west) = (shard("east"), shard("west"));
    east.until_readiness(200, "leading").await;
    west.until_readiness(200, "leading").await;
    scene.declare(json!({})).await;
    scene.all_ready().await;
    assert!(west.writes().is_empty());

    let (up, writes) = (format!("flowgrant_engine_up{{engine=\"{}\"}}", bed.id), east.writes().len());
    move_to("west").await;
    east.until_metric(&up, None).await;
    west.until_metric(&up, Some(1.0)).await;
    scene.engine.let_in(&scene.bob, &scene.workflow).await;
    bed.scan().await;
    scene.until_runs([true, false]).await;
    assert_eq!(east.writes().len(), writes);
}
