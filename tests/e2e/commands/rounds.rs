//! `plan` where one change waits for another: each engine, from nothing, with a service user that is still to be made.

use super::engines::assert_planned;
use super::*;
use crate::airflow::Airflow;
use crate::contract::{Fixture, Scene};
use crate::dataverse::Dataverse;
use crate::dynatrace::Dynatrace;
use crate::keep::Keep;
use crate::servicenow::ServiceNow;

/// Returns the fields that were planned, in order.
async fn assert_foreseen<F: Fixture>(scene: &Scene<F>, resources: &[(&str, &str, Value)]) -> Vec<String> {
    for (kind, name, spec) in resources {
        scene.bed.apply(kind, name, spec.clone()).await;
    }
    let folder = Folder::new();
    // What the operator mends by itself is no problem.
    scene.command(&folder, "plan").await.succeeded();
    let planned = scene.command(&folder, "plan --exit-code -o json").await;
    let names: Vec<_> = resources.iter().map(|(kind, name, _)| (*kind, *name)).collect();
    assert_planned(scene, &planned, &names).await;
    let changes = planned.json()["engines"][0]["changes"].take();
    changes.as_array().unwrap().iter().map(|change| change["field"].as_str().unwrap().to_owned()).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn keep_delivers_a_key_once_it_is_made() {
    let scene = Scene::<Keep>::bare(Bed::new().await).await;
    let name = &scene.bed.id;
    let grant = json!({"serviceUser": {"name": name, "create": true}, "credentialsSecretName": "bot"});
    for keep_role in ["noc", "webhook"] {
        let bots = json!({"includes": [builtin(keep_role)], "subjects": [service_user(name)]});
        let fields = assert_foreseen(&scene, &[(ROLE, "bots", bots), (GRANT, "bot", grant.clone())]).await;
        assert_eq!(fields, ["apiKey", "holds"]);
    }
    scene.bed.begin_deleting(GRANT, "bot").await;
    scene.bed.begin_deleting(ROLE, "bots").await;
    assert_foreseen(&scene, &[]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn airflow_gives_a_new_account_a_new_role_and_a_dag() {
    let scene = Scene::<Airflow>::bare(Bed::new().await).await;
    let grant = json!({"serviceUser": {"name": "bot", "create": true}, "credentialsSecretName": "bot"});
    let runners = with(scene.engine.runner_role(), json!({"subjects": [user(&scene.alice), service_user("bot")]}));
    let policy = scene.engine.policy(&scene.workflow, "runners");
    assert_foreseen(&scene, &[(GRANT, "bot", grant), (ROLE, "runners", runners), (POLICY, "policy", policy)]).await;
    assert_eq!(scene.who_runs().await, [true, false]);

    for (kind, name) in [(POLICY, "policy"), (ROLE, "runners"), (GRANT, "bot")] {
        scene.bed.begin_deleting(kind, name).await;
    }
    assert_foreseen(&scene, &[]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn dynatrace_lets_a_new_service_user_hold_be_used_and_act() {
    const LOGS: &str = "storage:logs:read";
    let scene = Scene::<Dynatrace>::bare(Bed::new().await).await;
    let grant = json!({
        "serviceUser": {"name": "bot", "create": true},
        "grantedTo": [user("author@example.com")],
        "consent": {"permissions": [LOGS]},
    });
    let readers = json!({"rules": [{"permissions": [LOGS]}], "subjects": [user(&scene.alice), service_user("bot")]});
    let policy = json!({"workflows": [{"id": scene.workflow}], "runAs": service_user("bot"), "requires": [LOGS]});
    let fields =
        assert_foreseen(&scene, &[(GRANT, "bot", grant), (ROLE, "readers", readers), (POLICY, "policy", policy)]).await;
    assert_eq!(fields.last().unwrap(), "actor");

    // One service user gives way to another.
    let grant = json!({"serviceUser": {"name": "next", "create": true}, "grantedTo": [user("author@example.com")]});
    let readers = json!({"rules": [{"permissions": [LOGS]}], "subjects": [service_user("next")]});
    scene.bed.begin_deleting(POLICY, "policy").await;
    scene.bed.begin_deleting(GRANT, "bot").await;
    assert_foreseen(&scene, &[(GRANT, "next", grant), (ROLE, "readers", readers)]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn dataverse_gives_a_new_application_user_a_new_role_and_a_flow() {
    const APP: &str = "a99c1d00-0000-4000-8000-000000000002";
    let scene = Scene::<Dataverse>::bare(Bed::new().await).await;
    let grant = json!({"serviceUser": {"name": APP, "create": true}, "consent": {"permissions": ["prv*"]}});
    let runners = with(scene.engine.runner_role(), json!({"subjects": [user(&scene.alice), service_user(APP)]}));
    let policy = json!({"owner": service_user(APP), "requires": ["prvReadWorkflow"]});
    let policy = with(scene.engine.policy(&scene.workflow, "runners"), policy);
    let fields =
        assert_foreseen(&scene, &[(GRANT, "bot", grant), (ROLE, "runners", runners), (POLICY, "policy", policy)]).await;
    assert!(fields.contains(&"owner".to_owned()), "{fields:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn servicenow_gives_a_new_account_a_new_role_and_a_playbook() {
    let scene = Scene::<ServiceNow<true>>::bare(Bed::new().await).await;
    let grant = json!({"serviceUser": {"name": "bot", "create": true}});
    let runners = with(scene.engine.runner_role(), json!({"subjects": [user(&scene.alice), service_user("bot")]}));
    let policy = scene.engine.policy(&scene.workflow, "runners");
    let fields =
        assert_foreseen(&scene, &[(GRANT, "bot", grant), (ROLE, "runners", runners), (POLICY, "policy", policy)]).await;
    assert_eq!(fields.last().unwrap(), "permission");

    // The old role goes while the one that replaces it is made.
    let renamed =
        with(scene.engine.runner_role(), json!({"externalName": "runner", "subjects": [service_user("bot")]}));
    let fields = assert_foreseen(&scene, &[(ROLE, "runners", renamed)]).await;
    assert_eq!(fields.last().unwrap(), "permission");
}
