//! The Table API's ways of failing with a 200, and what a scan costs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::http::Method;
use serde_json::{Value, json};

use super::fixture::*;
use super::standin::*;
use crate::contract::Scene;
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn an_ignored_query_term_grants_and_revokes_nothing_wrong() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    engine.lock().db.grant("bob", "pd_cancel");
    engine.lock().db.add_group("Desk", &["alice"], &["pd_cancel"]);
    let terms = [(USERS, "user_name"), (ROLES, "name"), (USER_ROLES, "user"), (USER_ROLES, "inherited")];
    engine.lock().traps.ignored_terms.extend(terms.map(|(table, column)| (table, column.to_owned())));
    bed.apply(ROLE, "managers", giving(&["pd_cancel"], &[user("alice"), user("nobody"), user("BOB")])).await;
    let _operator = bed.operator();
    let role = bed.failing(ROLE, "managers", "ReferenceNotFound").await;
    assert!(ready_message(&role).contains("no user nobody") && ready_message(&role).contains("no user BOB"));
    eventually("Alice has her row", async || engine.lock().db.direct_roles("alice") == ["pd_cancel"]).await;

    bed.delete(ROLE, "managers").await;
    assert_eq!(scene.take_writes().len(), 2);
    assert!(engine.lock().db.direct_roles("alice").is_empty());
    assert_eq!(engine.lock().db.direct_roles("bob"), ["pd_cancel"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sleeping_instance_or_a_hidden_column_is_not_an_empty_one() {
    let (scene, _operator) = Scene::<ServiceNow>::converged().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    scene.take_writes();
    engine.lock().traps.hibernating = true;
    bed.reconcile(ENGINE, &bed.id).await;
    assert!(ready_message(&bed.failing(ENGINE, &bed.id, "EngineUnavailable").await).contains("hibernating"));

    let hidden_columns = [(USER_ROLES, "role".into()), (PLAYBOOKS, "permission".into())].into();
    engine.lock().traps = Traps { hidden_columns, ..Traps::default() };
    bed.scan().await;
    for (kind, name) in [(ROLE, "runners"), (POLICY, "policy")] {
        let resource = bed.until(kind, name, "unreadable", |it| ready_message(it).contains("cannot read")).await;
        assert_eq!(condition(&resource, "Drifted")["status"], "Unknown");
    }
    engine.lock().traps = Traps::default();
    bed.scan().await;
    scene.all_ready().await;
    scene.assert_no_writes();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cancelled_page_an_expired_token_and_a_429_are_asked_for_again() {
    let (scene, _operator) = Scene::<ServiceNow>::converged().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    {
        let mut instance = engine.lock();
        for i in 0..450 {
            instance.db.insert(PLAYBOOKS, &[("sys_id", &format!("-{i}")), ("label", "Other")]);
        }
        instance.traps = Traps { largest_page: Some(400), throttled_calls: 1, ..Traps::default() };
        instance.tokens.clear();
    }
    bed.scan().await;
    let status = bed.ready(ENGINE, &bed.id).await["status"].take();
    assert!(status["lastScanFailure"].is_null() && status["warnings"].is_null(), "{status:#}");
    scene.all_ready().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_reply_leaves_one_row() {
    let scene = scene().await;
    let lost = Arc::new(AtomicBool::new(false));
    let first = lost.clone();
    scene.bed.proxy.intercept(move |call, forward| {
        let loses =
            call.method == Method::POST && call.path.contains(USER_ROLES) && !first.swap(true, Ordering::SeqCst);
        async move { Some(forward.await).filter(|_| !loses).unwrap_or_else(broken_connection) }
    });
    scene.bed.apply(ROLE, "managers", giving(&["pd_cancel", "pd_operator"], &[user("alice")])).await;
    let _operator = scene.bed.operator();
    scene.bed.ready(ROLE, "managers").await;
    assert!(lost.load(Ordering::SeqCst));
    assert_eq!(scene.engine.lock().db.direct_roles("alice"), ["pd_cancel", "pd_operator"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn no_text_becomes_an_operator_or_a_script() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    let odd = "Close^ORlabel=javascript:gs.now()";
    let playbook = engine.lock().db.insert(PLAYBOOKS, &[("label", odd)]);
    let _operator = bed.operator();
    bed.ready(ENGINE, &bed.id).await;
    for (i, name) in ["x^ORuser_name=alice", "JavaScript:gs.getUserName()"].into_iter().enumerate() {
        bed.apply(ROLE, &format!("odd-{i}"), giving(&["pd_cancel"], &[user(name)])).await;
        bed.failing(ROLE, &format!("odd-{i}"), "InvalidSpec").await;
    }
    bed.apply(ROLE, "commas", giving(&["pd_cancel"], &[user("alice,bob"), user("nobody")])).await;
    bed.failing(ROLE, "commas", "ReferenceNotFound").await;
    bed.apply(POLICY, "odd", json!({"workflows": [{"name": odd}], "access": []})).await;
    assert_eq!(bed.ready(POLICY, "odd").await["status"]["matched"][0]["ids"], json!([playbook]));

    let calls = bed.proxy.take_calls();
    assert!(calls.iter().all(|call| !call.path.to_lowercase().contains("javascript")));
    assert!(!engine.lock().db.holds("alice", "pd_cancel") && !engine.lock().db.holds("bob", "pd_cancel"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_closed_table_holds_up_only_the_policies_that_need_it() {
    let scene = scene().await;
    let bed = &scene.bed;
    scene.engine.lock().traps.closed_tables.insert(PLAYBOOKS);
    bed.apply(ROLE, "managers", giving(&["pd_cancel"], &[user("alice")])).await;
    bed.apply(POLICY, "all", json!({"workflows": [{"name": "*"}], "access": []})).await;
    let _operator = bed.operator();
    bed.ready(ROLE, "managers").await;
    bed.failing(POLICY, "all", "EngineUnavailable").await;
    assert!(warnings(&bed.ready(ENGINE, &bed.id).await).contains(PLAYBOOKS));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_scan_of_5000_assignments_takes_at_most_100_calls() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    let names: Vec<String> = (0..5000).map(|i| format!("user{i}")).collect();
    let mut rows = Vec::new();
    for name in &names {
        let db = &mut engine.lock().db;
        db.insert(USERS, &[("user_name", name)]);
        rows.push(db.grant(name, "pd_cancel"));
    }
    for (i, part) in names.chunks(1000).enumerate() {
        let subjects: Vec<Value> = part.iter().map(|name| user(name)).collect();
        bed.apply(ROLE, &format!("part-{i}"), giving(&["pd_cancel"], &subjects)).await;
    }
    let _operator = bed.operator();
    for i in 0..5 {
        bed.ready(ROLE, &format!("part-{i}")).await;
    }
    scene.assert_no_writes();

    engine.lock().db.delete(USER_ROLES, &rows[4999]);
    bed.reconcile(ENGINE, &bed.id).await;
    eventually("the scan has found the one missing row", async || engine.lock().db.holds("user4999", "pd_cancel"))
        .await;
    bed.until(ROLE, "part-4", "corrected", |role| role["status"]["drift"]["lastCorrected"].is_object()).await;
    let calls = bed.proxy.take_calls().len();
    println!("a scan and one correction took {calls} calls");
    assert!(calls <= 100, "{calls}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_page_that_is_cancelled_in_any_status_shrinks_at_once_and_stays_small() {
    for status in [None, Some(400), Some(500)] {
        let scene = scene().await;
        let (bed, engine) = (&scene.bed, &scene.engine);
        {
            let mut instance = engine.lock();
            for i in 0..450 {
                instance.db.insert(PLAYBOOKS, &[("sys_id", &format!("-{i}")), ("label", "Other")]);
            }
            instance.traps = Traps { largest_page: Some(400), cancels_with: status, ..Traps::default() };
        }
        let _operator = bed.operator();
        bed.scan().await;
        let status = bed.ready(ENGINE, &bed.id).await["status"].take();
        assert!(status["lastScanFailure"].is_null() && status["warnings"].is_null(), "{status:#}");
        let calls = bed.proxy.take_calls();
        let is_large = |call: &&Call| call.path.contains(&format!("{PLAYBOOKS}?")) && call.path.contains("limit=2000");
        assert_eq!(calls.iter().filter(is_large).count(), 1);
    }
}
