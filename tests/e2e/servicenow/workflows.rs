//! Playbook permissions and Required Roles.

use serde_json::{Value, json};

use super::fixture::*;
use super::standin::*;
use crate::contract::Fixture;
use crate::support::*;

fn requiring(subjects: &[Value]) -> Value {
    let access: Vec<Value> = subjects.iter().map(|it| with(it.clone(), json!({"verbs": ["edit"]}))).collect();
    json!({"workflows": [{"type": "ActivityDefinition", "name": "Refund"}], "access": access})
}

#[tokio::test(flavor = "multi_thread")]
async fn playbook_permissions_are_only_compared_until_the_engine_opts_in() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    let by_hand = json!({
        "VIEW": [{"source": "USER_CRITERIA", "id": "everyone"}, {"source": "USER", "mapping": "{{trigger.caller}}"}],
        "LANE_RESTART": [{"source": "USER_ROLE", "id": "theirs"}],
    });
    engine.lock().db.update(PLAYBOOKS, &scene.workflow, &[("permission", &by_hand.to_string())]);
    for (label, permission) in [("Intake", "{}"), ("Review", r#"{"VIEW":[{"source":"USER_ROLE","id":"theirs"}]}"#)] {
        engine
            .lock()
            .db
            .insert(STAGES, &[("process_definition", &scene.workflow), ("label", label), ("permission", permission)]);
    }
    let desk = engine.lock().db.add_group("Desk", &[], &[]);
    bed.edit(ENGINE, &bed.id, json!({"serviceNow": {"writePlaybookPermissions": null}})).await;
    let access = json!([with(group("Desk"), json!({"verbs": ["view", "cancel"]}))]);
    bed.apply(POLICY, "policy", json!({"workflows": [{"name": "Restart ledger"}], "access": access})).await;
    let _operator = bed.operator();
    let policy = bed.failing(POLICY, "policy", "Unsupported").await;
    assert!(ready_message(&policy).contains("writePlaybookPermissions"));
    assert!(warnings(&policy).contains("no policy governs: Review\""));
    let drift = &policy["status"]["drift"]["items"][0];
    assert_eq!(drift["desired"], "[cancel: group Desk, view: group Desk]");
    assert_eq!(drift["observed"], "[view: USER {{trigger.caller}}, view: USER_CRITERIA everyone]");
    scene.assert_no_writes();

    bed.engine(engine.engine_spec()).await;
    bed.ready(POLICY, "policy").await;
    let admin = json!({"source": "USER_ROLE", "id": engine.lock().db.id(ROLES, "admin")});
    let both = json!([{"source": "USER_GROUP", "id": desk}, admin]);
    let written = json!({"VIEW": both, "CANCEL": both, "LAUNCH": [admin], "RESTART": [admin], "LANE_RESTART": by_hand["LANE_RESTART"]});
    let [write] = &scene.take_writes()[..] else { panic!("one write") };
    let body: Value = serde_json::from_slice(&write.body).unwrap();
    assert_eq!(body.as_object().unwrap().len(), 1, "neither active nor status is set");
    assert_eq!(serde_json::from_str::<Value>(body["permission"].as_str().unwrap()).unwrap(), written);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_triggered_playbook_takes_a_custom_role_but_no_people() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    engine.lock().db.update(PLAYBOOKS, &scene.workflow, &[("execution_type", "record_driven")]);
    scene.declare(json!({})).await;
    let _operator = bed.operator();
    assert!(ready_message(&bed.failing(POLICY, "policy", "Unsupported").await).contains("externalName"));

    bed.edit(ROLE, "team", json!({"externalName": "u_team"})).await;
    scene.all_ready().await;
    assert_eq!(scene.who_runs().await, [true, false]);
    assert!(!engine.lock().db.column(PLAYBOOKS, &scene.workflow, "permission").contains("\"USER\""));
    bed.delete(ROLE, "team").await;
    assert_eq!(scene.who_runs().await, [false, false]);
}

#[tokio::test(flavor = "multi_thread")]
async fn required_roles_are_found_in_either_form_and_never_left_empty() {
    for (column_type, key) in [("glide_list", "name"), ("glide_list", ""), ("user_roles", ""), ("glide_list", "sys_id")]
    {
        let scene = scene().await;
        let (bed, engine) = (&scene.bed, &scene.engine);
        let entry = engine.lock().db.rows(DICTIONARY)[0]["sys_id"].clone();
        engine.lock().db.update(DICTIONARY, &entry, &[("internal_type", column_type), ("reference_key", key)]);
        let definition = engine.lock().db.insert(DEFINITIONS, &[("label", "Refund")]);
        let stored = || engine.lock().db.column(DEFINITIONS, &definition, REQUIRED_ROLES);
        let form = |role: &str| match key {
            "sys_id" => engine.lock().db.id(ROLES, role).unwrap(),
            _ => role.to_owned(),
        };
        bed.apply(POLICY, "refund", requiring(&[builtin("itil"), role("finance")])).await;
        bed.apply(ROLE, "finance", json!({"externalName": "u_finance"})).await;
        let _operator = bed.operator();
        bed.ready(POLICY, "refund").await;
        assert_eq!(stored(), format!("{},{}", form("itil"), form("u_finance")));
        bed.delete(POLICY, "refund").await;
        assert_eq!(stored(), form("admin"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn without_the_column_or_playbook_admin_nothing_is_written_and_status_says_why() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    {
        let db = &mut engine.lock().db;
        db.delete(DICTIONARY, &db.rows(DICTIONARY)[0]["sys_id"]);
        for element in ["u_one", "u_other"] {
            db.insert(DICTIONARY, &[("name", DEFINITIONS), ("element", element), ("column_label", "Required Roles")]);
        }
        db.insert(DEFINITIONS, &[("label", "Refund")]);
        let admin =
            db.tables[USER_ROLES].find("user", &db.id(USERS, ACCOUNT).unwrap()).next().unwrap()["sys_id"].clone();
        db.delete(USER_ROLES, &admin);
    }
    bed.apply(POLICY, "refund", requiring(&[builtin("itil")])).await;
    let _operator = bed.operator();
    let says = async |text: &str| bed.until(POLICY, "refund", text, |it| ready_message(it).contains(text)).await;
    assert_eq!(condition(&says("2 columns labelled Required Roles").await, "Drifted")["status"], "Unknown");
    assert!(
        bed.failing(ENGINE, &bed.id, "EngineUnavailable").await["status"]["missingRights"]
            .to_string()
            .contains("user_admin")
    );

    for (column, cause) in [("u_one", "does not show a column u_one"), (REQUIRED_ROLES, "only playbook.admin")] {
        bed.edit(ENGINE, &bed.id, json!({"serviceNow": {"requiredRoles": {"column": column, "stores": "Names"}}}))
            .await;
        says(cause).await;
    }
    scene.assert_no_writes();

    engine.lock().db.grant(ACCOUNT, "playbook.admin");
    bed.scan().await;
    bed.ready(POLICY, "refund").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_protected_definition_is_reported_and_left_alone() {
    let scene = scene().await;
    scene.engine.lock().db.insert(DEFINITIONS, &[("label", "Refund"), ("sys_policy", "read")]);
    scene.bed.apply(POLICY, "refund", requiring(&[builtin("itil")])).await;
    let _operator = scene.bed.operator();
    assert!(ready_message(&scene.bed.failing(POLICY, "refund", "Unsupported").await).contains("protects it"));
    scene.assert_no_writes();
}

#[tokio::test(flavor = "multi_thread")]
async fn with_the_dictionary_closed_the_usual_column_gets_names() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    engine.lock().traps.closed_tables.insert(DICTIONARY);
    let definition = engine.lock().db.insert(DEFINITIONS, &[("label", "Refund")]);
    bed.apply(ROLE, "authors", giving(&["pd_author"], &[user("alice"), user("bob")])).await;
    bed.apply(ROLE, "experts", giving(&["itil"], &[user("alice")])).await;
    bed.apply(POLICY, "refund", requiring(&[builtin("itil")])).await;
    let _operator = bed.operator();
    for (kind, name) in [(ROLE, "authors"), (ROLE, "experts"), (POLICY, "refund")] {
        bed.ready(kind, name).await;
    }
    assert_eq!(["alice", "bob"].map(|user| engine.lock().db.may_use_definition(user, &definition)), [true, false]);
}

#[tokio::test(flavor = "multi_thread")]
async fn public_access_is_warned_of_and_never_written() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    engine.lock().db.update(PLAYBOOKS, &scene.workflow, &[("public_access", "true")]);
    bed.apply(POLICY, "closed", json!({"workflows": [{"id": scene.workflow}], "access": []})).await;
    let _operator = bed.operator();
    assert!(warnings(&bed.ready(POLICY, "closed").await).contains("without signing in"));
    assert_eq!(engine.lock().db.column(PLAYBOOKS, &scene.workflow, "public_access"), "true");
    let answer = command(&scene, &["can-i", "run", "Restart ledger", "--as", "stranger", "--live"], "").await;
    assert!(answer.succeeded().stdout.contains("public access"));
    assert!(command(&scene, &["import", "-n", &bed.id], "").await.stdout.contains("has public access"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_release_without_playbook_permissions_is_named_as_the_cause() {
    let scene = scene().await;
    scene.engine.lock().traps.hidden_columns.insert((PLAYBOOKS, "permission".into()));
    scene.bed.apply(POLICY, "closed", json!({"workflows": [{"id": scene.workflow}], "access": []})).await;
    for name in ["check", "plan"] {
        let output = command(&scene, &[name], "").await;
        assert!(output.stdout.contains("Zurich with Playbooks 28.1"), "{output:?}");
    }
}
