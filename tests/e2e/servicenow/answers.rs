//! What `--live` says of access that was all given by hand.

use serde_json::json;

use super::fixture::*;
use super::standin::*;
use crate::contract::Scene;
use crate::unreadable::Trial;

/// Each question is as `USER VERB WORKFLOW`, with `yes`, `no` or `unknown`.
async fn assert_answers(scene: &Scene<ServiceNow>, expected: &[(&str, &str)]) {
    let mut given = Vec::new();
    for (question, _) in expected {
        let words: Vec<&str> = question.splitn(3, ' ').collect();
        let answer = command(scene, &[&["can-i", "--live", "--as"], &words[..]].concat(), "").await.json();
        let firm = if answer["allowed"] == true { "yes" } else { "no" };
        given.push((*question, if answer["basis"] == "unverified" { "unknown" } else { firm }));
    }
    assert_eq!(given, expected);
}

/// Makes any user or role that is missing.
fn give(db: &mut Database, user: &str, roles: &[&str]) -> String {
    let id = db.id(USERS, user).unwrap_or_else(|| db.insert(USERS, &[("user_name", user)]));
    for role in roles {
        db.id(ROLES, role).unwrap_or_else(|| db.add_role(role, &[]));
        db.grant(user, role);
    }
    id
}

#[tokio::test(flavor = "multi_thread")]
async fn everyone_passes_public_and_nobody_passes_nobody() {
    let scene = scene().await;
    {
        let db = &mut scene.engine.lock().db;
        db.add_role("nobody", &[]);
        let public = json!([{"source": "USER_ROLE", "id": db.add_role("public", &[])}]);
        let permission = json!({"VIEW": public, "LAUNCH": public}).to_string();
        db.update(PLAYBOOKS, &scene.workflow, &[("permission", &permission)]);
    }
    let expected = [
        ("alice run Restart ledger", "yes"),
        ("stranger view Restart ledger", "yes"),
        ("alice cancel Restart ledger", "no"),
        ("alice public", "yes"),
        ("integration nobody", "no"),
    ];
    assert_answers(&scene, &expected).await;
    for arguments in [&["who-can", "run", "Restart ledger", "--live"][..], &["report", "--live"]] {
        assert!(command(&scene, arguments, "").await.succeeded().stdout.contains("(anyone)"), "{arguments:?}");
    }
    assert!(command(&scene, &["import", "-n", &scene.bed.id], "").await.stdout.contains("open to everyone"));
}

#[tokio::test(flavor = "multi_thread")]
async fn required_roles_gate_a_definition_and_make_nobody_an_author() {
    let scene = scene().await;
    {
        let db = &mut scene.engine.lock().db;
        give(db, "alice", &["pd_author"]);
        give(db, "bob", &["pd_author", "expert"]);
        give(db, "olga", &["expert"]);
        give(db, "wendy", &["playbook.write", "expert", "filtered"]);
        give(db, "walt", &["playbook.write", "expert"]);
        db.insert(DEFINITIONS, &[("label", "Refund"), (REQUIRED_ROLES, "expert"), ("sys_created_by", "bystander")]);
        db.insert(DEFINITIONS, &[("label", "Open")]);
        let content = db.insert(CONTENT, &[("table", DEFINITIONS), ("conditions", "labelSTARTSWITHRef^EQ")]);
        db.insert(RULES, &[("role", "filtered"), ("resource", &content)]);
    }
    let expected = [
        ("alice view Refund", "no"),
        ("bob edit Refund", "yes"),
        ("olga edit Refund", "no"),
        ("wendy view Refund", "yes"),
        // The docs and the platform's script differ on these two.
        ("walt view Refund", "unknown"),
        ("bystander view Refund", "unknown"),
        ("alice edit Open", "yes"),
        ("wendy edit Open", "no"),
    ];
    assert_answers(&scene, &expected).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_developer_is_judged_by_the_name_of_the_permission_set() {
    let scene = scene().await;
    {
        let db = &mut scene.engine.lock().db;
        let [scope, other] = ["Ledger", "Other"].map(|name| db.insert(SCOPES, &[("name", name)]));
        db.update(PLAYBOOKS, &scene.workflow, &[("sys_scope", &scope)]);
        db.insert(FLOWS, &[("name", "Nightly"), ("sys_scope", &scope)]);
        db.insert(FLOWS, &[("name", "Orphan"), ("sys_scope", &other)]);
        for (user, name) in [("ann", "All Metadata"), ("dan", "Delegated Admin"), ("rex", "Reporting"), ("una", "Ours")]
        {
            let role = db.add_role(&format!("sn_dd_{user}"), &["delegated_developer"]);
            let set = db.insert("sys_development_permission_set", &[("name", name)]);
            db.insert(DELEGATIONS, &[("scope", &scope), ("permission_set", &set), ("role", &role)]);
            give(db, user, &[&format!("sn_dd_{user}")]);
        }
        let set = db.id("sys_development_permission_set", "All Metadata").unwrap();
        db.insert(DELEGATIONS, &[("scope", &other), ("permission_set", &set), ("role", "gone")]);
    }
    let expected = [
        ("ann edit Restart ledger", "yes"),
        ("dan edit Nightly", "yes"),
        ("rex edit Nightly", "no"),
        ("una edit Restart ledger", "unknown"),
        ("rex edit Orphan", "unknown"),
        ("bob edit Orphan", "no"),
    ];
    assert_answers(&scene, &expected).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn read_only_roles_view_and_never_write() {
    let scene = scene().await;
    {
        let db = &mut scene.engine.lock().db;
        give(db, "alice", &["admin", "snc_read_only"]);
        give(db, "bob", &["fd_read_flows"]);
        db.insert(FLOWS, &[("name", "Nightly")]);
    }
    let expected = [
        ("alice delete Restart ledger", "no"),
        ("alice view Nightly", "yes"),
        ("integration edit Restart ledger", "yes"),
        ("integration snc_read_only", "no"),
        ("bob view Nightly", "yes"),
        ("bob edit Nightly", "no"),
        ("bob run Nightly", "unknown"),
    ];
    assert_answers(&scene, &expected).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_time_limited_role_counts_while_it_is_in_force() {
    let scene = scene().await;
    {
        let db = &mut scene.engine.lock().db;
        let admin = db.id(ROLES, "admin").unwrap();
        for (user, end) in [("alice", "2099-01-01 00:00:00"), ("bob", "2020-01-02 00:00:00"), ("carol", "")] {
            let user = give(db, user, &[]);
            let row = [("user", &*user), ("role", &admin), ("start_time", "2020-01-01 00:00:00"), ("end_time", end)];
            db.insert(TIME_LIMITED, &row);
        }
    }
    let expected = [("alice edit Restart ledger", "yes"), ("bob admin", "no"), ("carol admin", "unknown")];
    assert_answers(&scene, &expected).await;
    scene.engine.lock().traps.closed_tables.insert(TIME_LIMITED);
    assert_answers(&scene, &[("bob admin", "unknown")]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn no_failed_read_hides_anybody() {
    let scene = Scene::<ServiceNow>::with_bob_let_in().await;
    {
        let db = &mut scene.engine.lock().db;
        let scope = db.insert(SCOPES, &[("name", "Ledger")]);
        let (bob, carol, dave) = (give(db, "bob", &[]), give(db, "carol", &["playbook.write"]), give(db, "dave", &[]));
        let desk = db.add_group("Desk", &["carol"], &["itil"]);
        let entries = json!([{"source": "USER", "id": bob}, {"source": "USER_GROUP", "id": desk}]);
        let permission = json!({"VIEW": entries, "LAUNCH": entries}).to_string();
        db.update(PLAYBOOKS, &scene.workflow, &[("permission", &permission), ("sys_scope", &scope)]);
        let (admin, end) = (db.id(ROLES, "admin").unwrap(), "2099-01-01 00:00:00");
        db.insert(
            TIME_LIMITED,
            &[("user", &dave), ("role", &admin), ("start_time", "2020-01-01 00:00:00"), ("end_time", end)],
        );
        db.insert(API_KEYS, &[("name", "nightly"), ("user", &carol)]);

        db.insert(DEFINITIONS, &[("label", "Refund"), (REQUIRED_ROLES, "itil")]);
        let content = db.insert(CONTENT, &[("table", DEFINITIONS), ("conditions", "label=Refund")]);
        db.insert(RULES, &[("role", "itil"), ("resource", &content)]);
        let role = db.add_role("sn_dd_ledger", &["delegated_developer"]);
        let set = db.insert("sys_development_permission_set", &[("name", "Playbooks")]);
        db.insert(DELEGATIONS, &[("scope", &scope), ("permission_set", &set), ("role", &role)]);
        db.grant("bob", "sn_dd_ledger");
    }
    Trial::new(&scene, &["carol", "bob", "dave"]).run().await;
}
