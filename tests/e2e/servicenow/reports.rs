//! Faults that people have reported of other tools for ServiceNow.

use axum::http::Method;
use serde_json::json;

use super::fixture::*;
use super::standin::*;
use crate::contract::Fixture;
use crate::support::*;

/// <https://github.com/ConductorOne/baton-servicenow/pull/59>
#[tokio::test(flavor = "multi_thread")]
async fn a_page_that_acls_have_emptied_is_not_the_last() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    let late = {
        let mut instance = engine.lock();
        // These sort first, and fill the first page.
        for i in 0..2000 {
            let id = instance.db.insert(PLAYBOOKS, &[("sys_id", &format!("-{i}")), ("label", "Secret")]);
            instance.traps.hidden_rows.insert((PLAYBOOKS, id));
        }
        instance.db.insert(PLAYBOOKS, &[("label", "Payments late")])
    };
    bed.apply(POLICY, "late", json!({"workflows": [{"name": "Payments *"}], "access": []})).await;
    let _operator = bed.operator();
    let policy = bed.ready(POLICY, "late").await;
    assert_eq!(policy["status"]["matched"][0]["ids"], json!([late]));
    assert!(warnings(&policy).contains("ACLs hide some"), "{policy:#}");
    assert!(warnings(&bed.ready(ENGINE, &bed.id).await).contains(PLAYBOOKS));
}

/// <https://github.com/ConductorOne/baton-servicenow/pull/59>
#[tokio::test(flavor = "multi_thread")]
async fn a_hidden_row_is_neither_absent_nor_revoked_and_others_are_still_served() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    let row = engine.lock().db.grant("alice", "pd_cancel");
    bed.apply(ROLE, "managers", giving(&["pd_cancel"], &[user("alice")])).await;
    let _operator = bed.operator();
    bed.ready(ROLE, "managers").await;

    engine.lock().traps.hidden_rows.insert((USER_ROLES, row));
    bed.edit(ROLE, "managers", json!({"subjects": [user("alice"), user("bob")]})).await;
    let role = bed.failing(ROLE, "managers", "EngineUnavailable").await;
    assert!(ready_message(&role).contains("alice"), "{role:#}");
    eventually("Bob has his row", async || engine.lock().db.direct_roles("bob") == ["pd_cancel"]).await;
    assert_eq!(engine.lock().db.direct_roles("alice"), ["pd_cancel"], "no second row");

    bed.begin_deleting(ROLE, "managers").await;
    bed.until(ROLE, "managers", "stuck", |role| ready_message(role).contains("cannot revoke yet")).await;
    engine.lock().traps.hidden_rows.clear();
    bed.gone(ROLE, "managers").await;
    assert!(engine.lock().db.direct_roles("alice").is_empty());
}

/// <https://github.com/ConductorOne/baton-servicenow/pull/60>
#[tokio::test(flavor = "multi_thread")]
async fn ids_that_were_set_by_hand_work_like_any_other() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    {
        let db = &mut engine.lock().db;
        db.insert(ROLES, &[("sys_id", "Role Of,Old/1"), ("name", "legacy")]);
        db.insert(USERS, &[("sys_id", "Carol_ID"), ("user_name", "carol")]);
        db.insert(USER_ROLES, &[("sys_id", "Link/#1?"), ("user", "Carol_ID"), ("role", "Role Of,Old/1")]);
    }
    bed.apply(ROLE, "legacy", giving(&["legacy"], &[user("carol"), user("bob")])).await;
    let _operator = bed.operator();
    bed.ready(ROLE, "legacy").await;
    assert_eq!(scene.take_writes().len(), 1, "Carol's row is adopted");
    assert!(engine.lock().db.holds("bob", "legacy"));
    bed.delete(ROLE, "legacy").await;
    assert!(!engine.lock().db.holds("carol", "legacy"));
}

/// <https://github.com/echelon-ai-labs/servicenow-mcp/pull/16>, <https://github.com/serac-labs/serac/issues/326>
#[tokio::test(flavor = "multi_thread")]
async fn users_and_groups_go_to_their_own_tables_and_ready_needs_the_pair() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    engine.lock().db.add_group("Desk, level 2", &["bob"], &[]);
    // A perfect reply, and nothing stored.
    bed.proxy.intercept(async |call, forward| {
        if call.method != Method::POST || !call.path.contains("/table/") {
            return forward.await;
        }
        let row = with(serde_json::from_slice(&call.body).unwrap(), json!({"sys_id": "imagined"}));
        json_reply(201, &json!({"result": row}))
    });
    bed.apply(ROLE, "managers", giving(&["pd_cancel"], &[user("alice"), group("Desk, level 2")])).await;
    let _operator = bed.operator();
    assert!(ready_message(&bed.failing(ROLE, "managers", "EngineUnavailable").await).contains("does not show it"));

    bed.proxy.heal();
    bed.ready(ROLE, "managers").await;
    let db = &engine.lock().db;
    assert_eq!(db.direct_roles("alice"), ["pd_cancel"]);
    assert_eq!(db.group_roles("Desk, level 2"), ["pd_cancel"]);
    assert!(db.holds("bob", "pd_cancel") && db.direct_roles("bob").is_empty());
}

/// <https://www.servicenow.com/community/incident-management-forum/remove-the-inherited-roles-from-the-user/td-p/3420895>,
/// <https://github.com/ConductorOne/baton-servicenow/pull/56>
#[tokio::test(flavor = "multi_thread")]
async fn only_direct_rows_are_written_and_what_remains_is_named_while_it_lasts() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    let desk = engine.lock().db.add_group("Desk", &["alice"], &["playbook.admin"]);
    bed.apply(ROLE, "authors", giving(&["pd_author"], &[user("alice"), user("bob")])).await;
    let operator = bed.operator();
    bed.ready(ROLE, "authors").await;
    assert_eq!(engine.lock().db.direct_roles("alice"), ["pd_author"], "an inherited row is no direct grant");

    scene.take_writes();
    bed.edit(ROLE, "authors", json!({"subjects": []})).await;
    let remains = [r#"user "alice" still has pd_author through the group Desk > playbook.admin"#];
    assert_eq!(remaining(&bed.ready(ROLE, "authors").await), remains);
    assert_eq!(scene.take_writes().len(), 2);
    assert!(engine.lock().db.direct_roles("alice").is_empty());

    drop(operator);
    let _operator = bed.operator();
    bed.scan().await;
    assert_eq!(remaining(&bed.ready(ROLE, "authors").await), remains);

    engine.lock().db.delete_where(MEMBERS, "group", &desk);
    bed.scan().await;
    let role = bed.ready(ROLE, "authors").await;
    assert!(remaining(&role).is_empty() && role["status"]["inventory"].is_null(), "{role:#}");
    scene.assert_no_writes();
}

/// <https://github.com/jacebenson/jsn/issues/157>
#[tokio::test(flavor = "multi_thread")]
async fn a_dropped_field_is_named_and_its_orphan_is_removed_once() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    let before = engine.lock().db.rows(USER_ROLES);
    engine.lock().traps.dropped_fields.insert((USER_ROLES, "role".into()));
    bed.edit(ENGINE, &bed.id, json!({"interval": "1s"})).await;
    bed.apply(ROLE, "managers", giving(&["pd_cancel"], &[user("alice")])).await;
    let _operator = bed.operator();
    let role = bed.failing(ROLE, "managers", "Unsupported").await;
    assert!(ready_message(&role).contains("did not store role"), "{role:#}");

    let mut calls = Vec::new();
    eventually("several scans have followed", async || {
        calls.extend(bed.proxy.take_calls());
        let since = calls.iter().skip_while(|call| call.method != Method::DELETE);
        since.filter(|call| call.path.contains(&format!("{FLOWS}?"))).count() > 3
    })
    .await;
    let writes: Vec<&Method> =
        calls.iter().filter(|call| <ServiceNow>::is_write(call)).map(|call| &call.method).collect();
    assert_eq!(writes, [Method::POST, Method::DELETE]);
    assert_eq!(engine.lock().db.rows(USER_ROLES), before);
}

/// <https://github.com/serac-labs/serac/issues/176>
#[tokio::test(flavor = "multi_thread")]
async fn a_flow_is_judged_by_its_published_snapshot_and_never_written() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    let snapshot = engine.lock().db.insert(SNAPSHOTS, &[("run_as", "system")]);
    engine.lock().db.insert(FLOWS, &[("name", "Refund"), ("run_as", "user"), ("master_snapshot", &snapshot)]);
    engine.lock().db.insert(FLOWS, &[("name", "Never compiled"), ("run_as", "system")]);
    let policy = |name| json!({"workflows": [{"type": "Flow", "name": name}], "runAs": {"kind": "Initiator"}});
    bed.apply(POLICY, "refund", policy("Refund")).await;
    bed.apply(POLICY, "draft", with(policy("Never compiled"), json!({"mode": "Observe"}))).await;
    let _operator = bed.operator();

    let refund = bed.failing(POLICY, "refund", "Unsupported").await;
    assert_eq!(refund["status"]["drift"]["items"][0]["observed"], "[System]");
    assert!(ready_message(&refund).contains("only its draft runs as Initiator; activate the flow again"));
    assert_eq!(bed.ready(POLICY, "draft").await["status"]["drift"]["items"][0]["observed"], "[Not published]");

    engine.lock().db.update(SNAPSHOTS, &snapshot, &[("run_as", "user"), ("run_with_roles", "some-role")]);
    bed.scan().await;
    let refund = bed.ready(POLICY, "refund").await;
    assert_eq!(condition(&refund, "Drifted")["status"], "False");
    assert!(warnings(&refund).contains("roles of its own"));
    scene.assert_no_writes();
}
