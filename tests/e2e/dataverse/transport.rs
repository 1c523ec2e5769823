//! Signing in, paging, batches, the service protection limits, and the cost of a scan.

use axum::response::IntoResponse;
use serde_json::json;

use super::fixture::*;
use super::standin::*;
use crate::contract::{Fixture, Scene};
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_scan_of_5000_shared_flows_and_50_roles_costs_at_most_150_calls() {
    let stage = Stage::new().await;
    let names: Vec<String> = (0..50).map(|i| email(&format!("user{i}"))).collect();
    let mut last = (String::new(), String::new());
    {
        let mut env = stage.env();
        (0..7000).for_each(|i| env.add_privilege(&format!("prvReadtable{i}"), BASIC));
        let users: Vec<String> = names.iter().map(|name| env.add_user(name, SALES)).collect();
        for (i, user) in users.iter().enumerate() {
            let role = env.add_role_row(json!({"name": format!("Role {i}")}), &[("prvReadWorkflow", BASIC)]);
            env.assign(user, &role);
        }
        for i in 0..5000 {
            last = (env.add_flow(&format!("Flow {i}"), CLOUD), users[3].clone());
            users[..3].iter().for_each(|user| env.share("workflow", &last.0, user, READ));
        }
    }
    for (i, name) in names.iter().enumerate() {
        let rules = [rule(&["prvReadWorkflow"], "User")];
        let spec = json!({"externalName": format!("Role {i}"), "rules": rules, "subjects": [user(name)]});
        stage.bed.apply(ROLE, &format!("role-{i}"), spec).await;
    }
    let access: Vec<_> = names[..3].iter().map(|name| may(user(name), &["run"])).collect();
    stage.bed.apply(POLICY, "all", json!({"workflows": [{"name": "Flow *"}], "access": access})).await;
    let _operator = stage.bed.operator();
    stage.bed.ready(POLICY, "all").await;
    for i in 0..50 {
        stage.bed.ready(ROLE, &format!("role-{i}")).await;
    }

    // The corrected share shows that the scan got as far as the last page.
    for hides_share_table in [false, true] {
        stage.env().quirks.hides_share_table = hides_share_table;
        stage.env().share("workflow", &last.0, &last.1, READ);
        stage.bed.proxy.take_calls();
        stage.bed.reconcile(ENGINE, &stage.bed.id).await;
        eventually("the share is revoked", async || stage.env().mask(&last.0, &last.1) == 0).await;
        stage.bed.ready(POLICY, "all").await;
        let calls = stage.bed.proxy.take_calls();
        println!("{} calls, with hides_share_table: {hides_share_table}", calls.len());
        assert!(calls.len() <= 150, "{} calls", calls.len());
        assert_eq!(calls.iter().filter(|call| is_write(call)).count(), 1);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn it_converges_through_429s() {
    let scene = Scene::<Dataverse>::bare(Bed::new().await).await;
    scene.engine.standin.env().quirks = Quirks { quota: Some(9), ..Quirks::default() };
    scene.declare(json!({})).await;
    let _operator = scene.bed.operator();
    scene.all_ready().await;
    assert_eq!(scene.who_runs().await, [true, false]);
    assert!(scene.engine.standin.env().throttled >= 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reading_with_parts_missing_plans_nothing() {
    let (scene, _operator) = Scene::<Dataverse>::converged().await;
    let (bed, id) = (&scene.bed, &scene.bed.id);
    let inventory = bed.ready(POLICY, "policy").await["status"]["inventory"].take();
    scene.take_writes();
    let fails_with = async |cause: &str| {
        bed.reconcile(ENGINE, id).await;
        bed.until(ENGINE, id, cause, |it| it["status"]["lastScanFailure"]["message"].to_string().contains(cause)).await
    };
    // With a second role that is not managed, each scan has a batch.
    scene.engine.standin.env().add_role_row(json!({"name": "By hand"}), &[]);
    let empty = || ([("content-type", "multipart/mixed; boundary=b")], "--b--\r\n").into_response();
    bed.proxy.answer(|call| call.path.ends_with("$batch"), empty);
    fails_with("does not answer each of its requests").await;
    bed.proxy.answer(|call| call.path.contains("skiptoken"), || json_reply(200, &json!({})));
    fails_with("not what this API documents").await;
    bed.proxy.heal();

    scene.engine.standin.env().set_privilege(ADMINISTRATORS, "prvReadWorkflow", Some(BASIC));
    let engine = fails_with("see only a part").await;
    assert!(engine["status"].to_string().contains("give the application user prvReadWorkflow"), "{engine:#}");
    bed.edit(POLICY, "policy", json!({"deletionPolicy": "Revoke"})).await;
    assert_eq!(bed.failing(POLICY, "policy", "EngineUnavailable").await["status"]["inventory"], inventory);
    scene.assert_no_writes();
}

#[tokio::test(flavor = "multi_thread")]
async fn workload_identity_signs_in_only_at_the_operators_own_authority() {
    let bed = Bed::new().await;
    let (engine, elsewhere) = (Dataverse::start(&bed).await, Dataverse::start(&bed).await);
    let token = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&token, format!("{FEDERATED_TOKEN}\n")).unwrap();
    bed.credentials(json!({"clientId": CLIENT_ID})).await;
    bed.engine(elsewhere.engine_spec()).await;
    let mut command = bed.operator_command();
    command.env("AZURE_FEDERATED_TOKEN_FILE", token.path());
    command.env("AZURE_AUTHORITY_HOST", engine.engine_spec()["dataverse"]["url"].as_str().unwrap());
    let operator = Operator::spawn(&mut command);
    assert!(ready_message(&bed.failing(ENGINE, &bed.id, "EngineUnavailable").await).contains("AZURE_AUTHORITY_HOST"));
    assert!(bed.proxy.take_calls().is_empty());

    bed.engine(engine.engine_spec()).await;
    bed.ready(ENGINE, &bed.id).await;
    assert!(!bed.published(&operator).await.contains(FEDERATED_TOKEN));
}
