//! How far a role reaches: from which unit, at which depth, and for whom in a team.

use serde_json::json;

use super::fixture::*;
use super::standin::*;
use crate::support::*;

const LOCAL: usize = 1;

#[tokio::test(flavor = "multi_thread")]
async fn another_units_copy_reaches_that_unit_and_is_neither_taken_for_ours_nor_revoked() {
    let stage = Stage::new().await;
    let ([ann], standin) = (stage.people(["ann"]), &stage.engine.standin);
    let readers = stage.env().add_role_row(json!({"name": "Unit readers"}), &[("prvReadWorkflow", LOCAL)]);
    stage.env().assign_from(&ann, &readers, FINANCE);
    let flows = [SALES, FINANCE].map(|unit| {
        let flow = stage.env().add_flow(unit, CLOUD);
        stage.env().update("workflows", &flow, &json!({"_owningbusinessunit_value": unit}));
        flow
    });
    let reads = || flows.each_ref().map(|flow| stage.env().has_right(&ann, "Read", "workflows", flow));
    for (flow, code) in flows.iter().zip([1, 0]) {
        let asked = live(standin, &["can-i", "view", flow, "--as", &email("ann"), "--live"], "").await;
        assert_eq!(asked.code, code, "{asked:?}");
    }
    let imported = live(standin, &["import", "-n", "finance"], "").await.succeeded().stdout;
    assert_says(&imported, "in the business unit Finance");
    assert!(!imported.contains("name: ann@example.com"), "{imported}");

    stage.bed.apply(ROLE, "r", json!({"includes": [builtin("Unit readers")], "subjects": [person("ann")]})).await;
    let _operator = stage.bed.operator();
    stage.warned(ROLE, "r", "also holds Unit readers in the business unit Finance").await;
    stage.bed.ready(ROLE, "r").await;
    assert_eq!(reads(), [true, true]);
    stage.bed.delete(ROLE, "r").await;
    assert_eq!(reads(), [false, true]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_record_filter_is_no_depth_that_can_be_declared_or_answered_for() {
    let stage = Stage::new().await;
    let ([ann], standin) = (stage.people(["ann"]), &stage.engine.standin);
    let privileges = [("prvReadWorkflow", RECORD_FILTER), ("prvReadflowsession", BASIC)];
    let role = stage.env().add_role_row(json!({"name": "Filtered"}), &privileges);
    stage.env().assign(&ann, &role);
    let flow = stage.env().add_flow("Invoices", CLOUD);
    let ask =
        async |verb| live(standin, &["can-i", verb, &flow, "--as", &email("ann"), "--live", "-o", "json"], "").await;
    assert_eq!(ask("view").await.json()["basis"], "unverified");
    assert_eq!(ask("delete").await.json()["basis"], "declared", "the filter has no bearing on this");
    let imported = live(standin, &["import", "-n", "finance"], "").await.succeeded().stdout;
    assert_says(&imported, "prvReadWorkflow: RecordFilter");
    assert!(!imported.contains("externalName: Filtered"), "{imported}");

    let rules = [rule(&["prvReadWorkflow", "prvReadflowsession"], "User")];
    stage.bed.apply(ROLE, "r", json!({"externalName": "Filtered", "rules": rules})).await;
    let _operator = stage.bed.operator();
    stage.bed.ready(ROLE, "r").await;
    assert_eq!(stage.env().depth(&role, "prvReadWorkflow"), Some(BASIC));
    stage.env().set_privilege(&role, "prvWriteWorkflow", Some(RECORD_FILTER));
    stage.bed.reconcile(ROLE, "r").await;
    assert_eq!(stage.env().depth(&role, "prvWriteWorkflow"), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn team_only_privileges_are_drift_on_our_role_and_a_warning_on_another() {
    let stage = Stage::new().await;
    let [ann] = stage.people(["ann"]);
    stage.env().add_team(json!({"name": "Ops"}), &[&ann]);
    let legacy = stage.env().add_role_row(json!({"name": "Legacy", "isinherited": 0}), &[("prvWriteWorkflow", BASIC)]);
    let flow = stage.env().add_flow("Invoices", CLOUD);
    stage.env().share("workflow", &flow, &ann, READ);
    stage.readers(&[team("Ops")]).await;
    stage.bed.edit(ROLE, "readers", json!({"includes": [builtin("Legacy")]})).await;
    let _operator = stage.bed.operator();
    stage.bed.ready(ROLE, "readers").await;
    let ours = stage.env().root_role("Readers").unwrap();
    stage.env().update("roles", &ours, &json!({"isinherited": 0}));
    assert!(!stage.env().may_run(&ann, &flow));
    let status = stage.bed.reconcile(ROLE, "readers").await["status"].take();
    assert!(stage.env().may_run(&ann, &flow));
    assert_says(&status["warnings"], "Legacy has team privileges only");
    assert_eq!(stage.env().row("roles", &legacy).unwrap()["isinherited"], 0);
}
