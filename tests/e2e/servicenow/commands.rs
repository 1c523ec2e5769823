//! The command line, on an instance whose access was all set by hand.

use serde_json::json;

use super::fixture::*;
use super::standin::*;
use crate::contract::Scene;

/// Alice is an author through her group, Bob may launch the playbook, and Dana is its application's developer.
async fn set_by_hand() -> Scene<ServiceNow> {
    let scene = scene().await;
    {
        let db = &mut scene.engine.lock().db;
        db.add_group("Authors", &["alice"], &["pd_author"]);
        for (user, role) in [("bob", "pd_cancel"), ("bob", "itil"), ("alice", "security_admin")] {
            db.grant(user, role);
        }
        let entries = json!([{"source": "USER", "id": db.id(USERS, "bob")}]);
        let permission = json!({"VIEW": entries, "LAUNCH": entries}).to_string();
        let scope = db.insert("sys_scope", &[("name", "Ledger")]);
        db.update(PLAYBOOKS, &scene.workflow, &[("permission", &permission), ("sys_scope", &scope)]);
        db.insert(
            PLAYBOOKS,
            &[("label", "By criteria"), ("permission", r#"{"VIEW":[{"source":"USER_CRITERIA","id":"c"}]}"#)],
        );
        db.insert(DEFINITIONS, &[("label", "Refund"), (REQUIRED_ROLES, "itil")]);
        let snapshot = db.insert(SNAPSHOTS, &[("run_as", "system")]);
        db.insert(FLOWS, &[("name", "Nightly"), ("master_snapshot", &snapshot)]);

        let role = db.add_role("sn_dd_ledger_playbooks", &["delegated_developer"]);
        let set = db.insert("sys_development_permission_set", &[("name", "Playbooks")]);
        db.insert(DELEGATIONS, &[("scope", &scope), ("permission_set", &set), ("role", &role)]);
        db.insert(USERS, &[("user_name", "dana")]);
        db.grant("dana", "sn_dd_ledger_playbooks");
    }
    scene
}

#[tokio::test(flavor = "multi_thread")]
async fn who_can_and_the_report_follow_the_instance_and_show_delegated_developers() {
    let scene = set_by_hand().await;
    command(&scene, &["check"], "").await.succeeded();
    let who_can = async |question: &[&str]| {
        command(&scene, &[&["who-can", "--live"], question].concat(), "").await.succeeded().json()["subjects"].take()
    };
    let editors = who_can(&["edit", "Restart ledger"]).await;
    assert_eq!(names(&editors, "/name"), ["alice", "bystander", "dana", ACCOUNT]);
    assert_eq!(editors[0]["because"], json!(["holds playbook.write through the group Authors > pd_author"]));
    assert_eq!(editors[2]["because"], json!(["is a delegated developer of Ledger with the permission Playbooks"]));
    assert_eq!(names(&who_can(&["edit", "By criteria"]).await, "/name"), ["alice", "bystander", ACCOUNT]);
    assert_eq!(names(&who_can(&["run", "Restart ledger"]).await, "/name"), ["bob", ACCOUNT]);
    assert_eq!(names(&who_can(&["playbook.designer_access"]).await, "/name"), ["alice", "bystander", ACCOUNT]);

    let report = command(&scene, &["report", "--live"], "").await.succeeded();
    assert!(report.stdout.contains("delegated developer of Ledger"));
    scene.assert_no_writes();
}

#[tokio::test(flavor = "multi_thread")]
async fn an_import_plans_no_change_and_says_what_it_left_out() {
    let scene = set_by_hand().await;
    let imported = command(&scene, &["import", "-n", &scene.bed.id], "").await.succeeded();
    let list = imported.json();
    let expected = ["admin", "itil", "pd-author", "pd-cancel", "nightly", "refund", "restart-ledger"];
    assert_eq!(names(&list["items"], "/metadata/name"), expected);
    for left_out in ["USER_CRITERIA", "security_admin", "snc_internal", "Playbooks: dana"] {
        assert!(list["leftOut"].to_string().contains(left_out), "{left_out}: {list:#}");
    }
    let enforced = imported.stdout.replace("\"Observe\"", "\"Enforce\"");
    command(&scene, &["plan", "-f", "-", "--exit-code"], &enforced).await.succeeded();

    scene.engine.lock().db.add_group("Late", &[], &[]);
    let plan = command(&scene, &["plan", "-f", "-"], &enforced.replace("\"Authors\"", "\"Late\"")).await.succeeded();
    assert_eq!(names(&plan.json()["engines"][0]["changes"], "/description"), ["group \"Late\""]);
    scene.assert_no_writes();
}
