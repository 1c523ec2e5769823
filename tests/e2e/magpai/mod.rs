//! Against a stand-in for Magpai.

mod fixture;
mod standin;

use fixture::Magpai;
use serde_json::{Value, json};

use crate::contract::{Fixture, RESOURCES, Scene};
use crate::support::*;
use crate::unreadable::Trial;

// The rest of the contract is about writes.
contract!(
    Magpai:
    converged_is_silent_even_after_a_restart,
    wiped_statuses_are_adopted_again_without_a_write,
    an_unreadable_engine_shows_in_status_and_revokes_nothing,
    wrong_credentials_revoke_nothing_and_rotation_needs_no_restart
);

/// Each as `field: observed -> desired`.
fn drift(resource: &Value) -> Vec<String> {
    let describe = |item: &Value| {
        let [field, observed, desired] = ["field", "observed", "desired"].map(|part| item[part].as_str().unwrap());
        format!("{field}: {observed} -> {desired}")
    };
    resource["status"]["drift"]["items"].as_array().into_iter().flatten().map(describe).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn magpai_never_gets_a_post() {
    let (scene, _operator) = Scene::<Magpai>::converged().await;
    let bed = &scene.bed;
    scene.engine.let_in(&scene.bob, &scene.workflow).await;
    let untouched = scene.engine.unmanaged().await;
    bed.scan().await;
    assert_eq!(condition(&bed.ready(POLICY, "policy").await, "Drifted")["status"], "True");
    for (kind, name) in RESOURCES {
        bed.edit(kind, name, json!({"mode": "Enforce"})).await;
        assert!(ready_message(&bed.failing(kind, name, "Unsupported").await).contains("set mode: Observe"));
    }
    bed.scan().await;
    for (kind, name) in RESOURCES {
        bed.delete(kind, name).await;
    }
    let calls = bed.proxy.take_calls();
    assert!(calls.iter().any(|call| call.path.ends_with(&scene.workflow)));
    assert!(calls.iter().all(|call| call.method == "GET"), "{calls:?}");
    assert_eq!(scene.engine.unmanaged().await, untouched);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_commands_send_only_get_and_claim_no_more_than_they_see() {
    let scene = Scene::<Magpai>::bare(Bed::new().await).await;
    scene.declare(json!({})).await;
    scene.engine.let_in(&scene.bob, &scene.workflow).await;
    let command = async |arguments: &[&str]| {
        let usual = ["--engine", &scene.bed.id, "--operator-namespace", &scene.bed.id, "-o", "json"];
        flowgrant(&[arguments, &usual].concat(), "").await
    };
    command(&["check"]).await.succeeded();
    let plan = command(&["plan"]).await.json()["engines"][0].take();
    assert_eq!(plan["changes"], json!([]));
    assert_eq!(plan["held"][0]["field"], "visibility");
    assert_eq!(plan["unverifiable"][0]["field"], "members");
    let members = command(&["who-can", "member", "--live"]).await;
    assert_eq!((members.code, &members.json()["subjects"][0]["basis"]), (2, &json!("unverified")));
    assert_eq!(
        command(&["import", "-n", &scene.bed.id]).await.succeeded().json()["items"][0]["spec"]["visibility"],
        "Team"
    );
    command(&["report", "--live"]).await.succeeded();
    scene.assert_no_writes();
}

#[tokio::test(flavor = "multi_thread")]
async fn settings_that_the_reply_has_are_compared() {
    let (scene, _operator) = Scene::<Magpai>::converged().await;
    let bed = &scene.bed;
    assert_eq!(condition(&bed.ready(POLICY, "policy").await, "Drifted")["status"], "False");

    let settings =
        json!({"visibility": "Admin", "runAs": {"kind": "Initiator"}, "showOnHomePage": true, "archived": true});
    bed.edit(POLICY, "policy", settings).await;
    let policy = bed.ready(POLICY, "policy").await;
    let expected = [
        "archived: [false] -> [true]",
        "runAsContext: [owner] -> [initiator]",
        "showOnHomePage: [false] -> [true]",
        "visibility: [owner] -> [admin]",
    ];
    assert_eq!(drift(&policy), expected);
    assert!(policy["status"]["warnings"].to_string().contains("set visibility to admin in Magpai"));

    let applied = json!({"visibility": "admin", "runAsContext": "initiator", "showOnHomePage": true, "archived": true});
    scene.engine.set(&scene.workflow, &applied);
    assert_eq!(condition(&bed.reconcile(POLICY, "policy").await, "Drifted")["status"], "False");
}

#[tokio::test(flavor = "multi_thread")]
async fn what_no_reply_shows_is_unknown_and_listed_for_a_person() {
    let (scene, _operator) = Scene::<Magpai>::converged().await;
    let bed = &scene.bed;
    let runners = bed.ready(ROLE, "runners").await;
    assert_eq!(condition(&runners, "Drifted")["status"], "Unknown");
    assert_eq!(drift(&runners), ["members: unknown -> [alice@example.com, bob@example.com]"]);

    // A value of another type, a reply without settings, and the 400 of an archived workflow.
    for (hides, settings) in [(false, json!({"visibility": 1})), (true, json!({})), (true, json!({"archived": true}))] {
        scene.engine.standin.lock().hides_settings = hides;
        scene.engine.set(&scene.workflow, &settings);
        let policy = bed.reconcile(POLICY, "policy").await;
        assert_eq!(condition(&policy, "Drifted")["status"], "Unknown");
        assert_eq!(condition(&policy, "Ready")["status"], "True");
        assert_eq!(drift(&policy), ["visibility: unknown -> [owner]"]);
    }
    scene.engine.standin.lock().workflows.clear();
    assert_eq!(condition(&bed.reconcile(POLICY, "policy").await, "Ready")["reason"], "ReferenceNotFound");
}

#[tokio::test(flavor = "multi_thread")]
async fn lending_the_owners_access_to_the_team_is_warned_of() {
    let (scene, _operator) = Scene::<Magpai>::converged().await;
    let lends = async |spec: Value| {
        scene.bed.edit(POLICY, "policy", spec).await;
        scene.bed.ready(POLICY, "policy").await["status"]["warnings"].to_string().contains("the owner's access")
    };
    assert!(!lends(json!({})).await);
    assert!(lends(json!({"visibility": "Team"})).await, "the context is the one that Magpai shows");
    assert!(lends(json!({"runAs": {"kind": "Owner"}})).await);
    assert!(!lends(json!({"runAs": {"kind": "Initiator"}})).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn nobody_runs_what_is_archived_and_the_commands_say_who_archived_it() {
    let scene = Scene::<Magpai>::bare(Bed::new().await).await;
    scene.declare(json!({})).await;
    scene.bed.edit(POLICY, "policy", json!({"visibility": "Team", "archived": false})).await;
    let archived = json!({"archived": true, "archivedAt": "2026-05-04T03:02:01Z", "archivedBy": "user-7"});
    scene.engine.set(&scene.workflow, &archived);
    for (arguments, code) in [
        (&["can-i", "run", &scene.workflow, "--as", &scene.bob, "--live"][..], 1),
        (&["plan"], 0),
        (&["import", "-n", &scene.bed.id], 0),
    ] {
        let usual = ["--engine", &scene.bed.id, "--operator-namespace", &scene.bed.id, "-o", "json"];
        let output = flowgrant(&[arguments, &usual].concat(), "").await;
        assert!(output.stdout.contains("archived by user-7 at 2026-05-04T03:02:01Z"), "{output:?}");
        assert_eq!(output.code, code, "{output:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_live_answer_goes_by_the_visibility_in_the_reply_and_not_the_policys() {
    let scene = Scene::<Magpai>::bare(Bed::new().await).await;
    scene.declare(json!({})).await;
    for (declared, shown, is_allowed) in [("Admin", "team", true), ("Team", "admin", false)] {
        scene.bed.edit(POLICY, "policy", json!({"visibility": declared})).await;
        scene.engine.set(&scene.workflow, &json!({"visibility": shown}));
        let usual = ["--live", "--engine", &scene.bed.id, "--operator-namespace", &scene.bed.id];
        let ask = async |arguments: &[&str]| flowgrant(&[arguments, &usual].concat(), "").await;
        let answer = ask(&["can-i", "view", &scene.workflow, "--as", &scene.bob, "-o", "json"]).await.json();
        assert_eq!((&answer["allowed"], &answer["basis"]), (&json!(is_allowed), &json!("unverified")), "{answer:#}");
        let table = ask(&["report", "-o", "csv"]).await.succeeded().stdout;
        assert_eq!(
            table.lines().any(|row| row.contains(&scene.bob) && row.contains("\"view\"")),
            is_allowed,
            "{table}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_would_need_a_write_or_a_list_is_refused_or_said_to_be_unseen() {
    let (scene, _operator) = Scene::<Magpai>::converged().await;
    let bed = &scene.bed;
    let engine = bed.until_unmanaged(&[]).await;
    assert!(engine["status"]["unmanaged"]["unseen"].to_string().contains("members, admins"), "{engine:#}");

    let later = between(user(&scene.bob), "2098-01-01T00:00:00Z", "2099-01-01T00:00:00Z");
    bed.edit(ROLE, "runners", json!({"subjects": [user(&scene.alice), later]})).await;
    let runners = bed.ready(ROLE, "runners").await;
    assert_eq!(drift(&runners), ["members: unknown -> [alice@example.com]"]);
    assert!(runners["status"]["warnings"].to_string().contains("a start grants nothing"));
    for (field, instead) in [("exclusive", "by hand"), ("temporary", "startsAt and expiresAt")] {
        bed.apply(ROLE, field, json!({"mode": "Observe", "includes": [builtin("admin")], field: true})).await;
        assert!(ready_message(&bed.failing(ROLE, field, "Unsupported").await).contains(instead));
    }

    let rest =
        json!({"mode": "Observe", "fallback": true, "workflows": [{"id": scene.workflow}], "visibility": "Admin"});
    bed.apply(POLICY, "rest", rest).await;
    assert!(drift(&bed.ready(POLICY, "rest").await).is_empty());
    bed.delete(POLICY, "policy").await;
    bed.until(POLICY, "rest", "in charge", |rest| drift(rest) == ["visibility: [owner] -> [admin]"]).await;
}

#[tokio::test]
async fn the_example_answers_the_manuals_questions_and_has_no_escalation() {
    assert_eq!(crate::servicenow::example::ask_as_the_manual_does("magpai").await, [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn no_failed_read_hides_anybody() {
    let scene = Scene::<Magpai>::with_bob_let_in().await;
    let policy = scene.bed.get(POLICY, "policy").await.unwrap();
    Trial::new(&scene, &[&scene.bob]).with_manifest(policy).run().await;
}
