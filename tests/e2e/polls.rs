//! Between scans, the operator asks what has changed. No scan comes in these tests unless one is asked for.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use futures::FutureExt;
use serde_json::{Value, json};

use crate::contract::{Fixture, Scene};
use crate::dataverse::Dataverse;
use crate::keep::Keep;
use crate::servicenow::ServiceNow;
use crate::support::*;

/// The first call of a poll.
fn is_poll(call: &Call) -> bool {
    let body = String::from_utf8_lossy(&call.body);
    body.contains("last_updated")
        || call.path.contains("modifiedon")
        || call.path.contains("sys_pd_process_definition?sysparm_query=sys_updated_on")
}

impl<F: Fixture> Scene<F> {
    async fn polled() -> (Self, Operator) {
        let (scene, operator) = Self::converged().await;
        scene.poll_every("1s").await;
        (scene, operator)
    }

    /// An edit of the Engine brings a scan, which is over when this returns.
    async fn poll_every(&self, interval: &str) {
        self.bed.edit(ENGINE, &self.bed.id, json!({"pollInterval": interval})).await;
        self.bed.scan().await;
    }

    /// Waits for some polls, and returns all calls meanwhile.
    async fn three_polls(&self) -> Vec<Call> {
        let mut calls = Vec::new();
        self.bed.proxy.take_calls();
        eventually("three polls have begun", async || {
            calls.extend(self.bed.proxy.take_calls());
            calls.iter().filter(|call| is_poll(call)).count() >= 3
        })
        .await;
        calls
    }
}

async fn undoes_a_hand_edit_and_is_silent_otherwise<F: Fixture>() {
    let (scene, _operator) = Scene::<F>::polled().await;
    for _ in 0..2 {
        scene.engine.let_in(&scene.bob, &scene.workflow).await;
        scene.until_runs([true, false]).await;
    }
    assert!(scene.bed.event("policy", "DriftCorrected").await.contains("Restart ledger"));
    scene.three_polls().await;
    let versions = scene.bed.versions().await;
    assert!(!scene.three_polls().await.iter().any(F::is_write));
    assert_eq!(scene.bed.versions().await, versions);
}

/// The operator takes the engine's time from its replies. A wrong one makes it ask for too little, or too much.
async fn leaves_a_missed_change_to_the_scan_and_writes_nothing_for_a_repeated_one<F: Fixture>() {
    let ((scene, _operator), hours) = (Scene::<F>::polled().await, Arc::new(AtomicI64::new(1)));
    let ahead = hours.clone();
    scene.bed.proxy.intercept(move |_, forward| {
        let ahead = ahead.clone();
        forward.map(move |reply| dated_ahead(reply, ahead.load(Ordering::Relaxed)))
    });
    scene.three_polls().await;
    scene.engine.let_in(&scene.bob, &scene.workflow).await;
    scene.three_polls().await;
    assert_eq!(scene.who_runs().await, [true, true], "the polls have missed it");
    scene.bed.scan().await;
    scene.until_runs([true, false]).await;
    scene.bed.event("policy", "DriftCorrected").await;

    hours.store(-1, Ordering::Relaxed);
    scene.three_polls().await;
    let versions = scene.bed.versions().await;
    assert!(!scene.three_polls().await.iter().any(F::is_write));
    assert_eq!(scene.bed.versions().await, versions);
}

macro_rules! for_each_polled_engine {
    ($($test:ident),+) => {$(
        mod $test {
            #[tokio::test(flavor = "multi_thread")]
            async fn keep() {
                super::$test::<super::Keep>().await;
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn dataverse() {
                super::$test::<super::Dataverse>().await;
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn servicenow() {
                super::$test::<super::ServiceNow>().await;
            }
        }
    )+};
}

for_each_polled_engine!(
    undoes_a_hand_edit_and_is_silent_otherwise,
    leaves_a_missed_change_to_the_scan_and_writes_nothing_for_a_repeated_one
);

#[tokio::test(flavor = "multi_thread")]
async fn by_default_a_workflow_that_is_uploaded_to_keep_is_closed_by_the_policy_that_selects_it() {
    let (scene, _operator) = Scene::<Keep>::converged().await;
    let (bed, keep) = (&scene.bed, &scene.engine);
    bed.edit(ENGINE, &bed.id, json!({"pollInterval": null})).await;
    bed.apply(POLICY, "rest", json!({"fallback": true, "workflows": [{"name": keep.named("*")}], "access": []})).await;
    bed.ready(POLICY, "rest").await;
    bed.scan().await;
    let uploaded = keep.add_workflow("Export").await;
    eventually("Keep refuses Bob", async || keep.run_as(&scene.bob, &uploaded).await == 403).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_role_that_is_given_by_hand_in_servicenow_is_taken_back_by_an_exclusive_role() {
    let (scene, _operator) = Scene::<ServiceNow>::polled().await;
    let spec = json!({"exclusive": true, "includes": [builtin("pd_operator")], "subjects": [user(&scene.alice)]});
    scene.bed.apply(ROLE, "operators", spec).await;
    scene.bed.ready(ROLE, "operators").await;
    scene.engine.add_user("mallory").await;
    scene.engine.lock().db.grant("mallory", "pd_operator");
    eventually("Mallory has lost it", async || !scene.engine.lock().db.holds("mallory", "pd_operator")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn polls_that_keep_failing_are_a_warning_and_the_engine_stays_ready() {
    let (scene, _operator) = Scene::<ServiceNow>::polled().await;
    let (bed, warns) = (&scene.bed, |engine: &Value| engine["status"]["warnings"].to_string().contains("query_range"));
    scene.engine.lock().traps.ignored_terms.insert(("sys_user_has_role", "sys_updated_on".to_owned()));
    let engine = bed.until(ENGINE, &bed.id, "warning of its polls", warns).await;
    assert_eq!(condition(&engine, "Ready")["status"], "True");

    scene.engine.lock().traps.ignored_terms.clear();
    scene.engine.let_in(&scene.bob, &scene.workflow).await;
    scene.until_runs([true, false]).await;
    bed.until(ENGINE, &bed.id, "rid of the warning", |engine| !warns(engine)).await;
}
