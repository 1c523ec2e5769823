//! Roles as security roles and column security profiles.

use serde_json::json;

use super::fixture::*;
use super::standin::*;
use crate::contract::Fixture;
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn depths_go_down_as_well_as_up_and_implicit_privileges_are_not_drift() {
    let stage = Stage::new().await;
    let bed = &stage.bed;
    let rules = |depth| json!({"rules": [rule(&["prvreadworkflow"], depth), rule(&["prvReadWorkflow"], "User")]});
    bed.apply(ROLE, "auditors", with(rules("Organization"), json!({"externalName": "Auditors"}))).await;
    let _operator = bed.operator();
    for (name, depth) in [("Organization", 3), ("BusinessUnit", 1), ("ParentChild", 2), ("User", 0)] {
        bed.edit(ROLE, "auditors", rules(name)).await;
        bed.ready(ROLE, "auditors").await;
        let env = stage.env();
        assert_eq!(env.depth(&env.root_role("Auditors").unwrap(), "prvReadWorkflow"), Some(depth));
    }
    let id = stage.env().root_role("Auditors").unwrap();
    assert_eq!(stage.env().depth(&id, "prvReadSdkMessage"), Some(GLOBAL));
    stage.env().set_privilege(&id, "prvReadPluginType", None);
    stage.assert_settled().await;

    stage.env().set_privilege(&id, "prvDeleteWorkflow", Some(GLOBAL));
    bed.edit(ROLE, "auditors", json!({"rules": [rule(&["prvReadPluginType"], "Organization")]})).await;
    bed.ready(ROLE, "auditors").await;
    let held = ["prvDeleteWorkflow", "prvReadWorkflow", "prvReadPluginType"].map(|name| stage.env().depth(&id, name));
    assert_eq!(held, [None, None, Some(GLOBAL)]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_privilege_that_the_environment_refuses_is_named_and_the_rest_applies() {
    let stage = Stage::new().await;
    stage.env().add_privilege("prvReadpay_Rate", GLOBAL);
    let rules = [rule(&["prvReadpay_Rate", "prvReadWorkflow", "prvWriteWorkfow"], "User")];
    stage.bed.apply(ROLE, "r", json!({"externalName": "R", "rules": rules})).await;
    let _operator = stage.bed.operator();
    assert_eq!(stage.told(ROLE, "r", "prvReadpay_Rate cannot be held at User depth").await, "Unsupported");
    stage.bed.edit(ROLE, "r", json!({"rules": [rule(&["prvReadWorkflow", "prvWriteWorkfow"], "User")]})).await;
    assert_eq!(stage.told(ROLE, "r", "did you mean prvWriteWorkflow?").await, "ReferenceNotFound");
    let env = stage.env();
    let held = ["prvReadWorkflow", "prvReadpay_Rate"].map(|name| env.depth(&env.root_role("R").unwrap(), name));
    assert_eq!(held, [Some(BASIC), None]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_role_in_a_child_unit_reaches_only_that_subtree_even_when_copies_come_late() {
    let stage = Stage::new().await;
    let nils = stage.env().add_user(&email("nils"), NORDICS);
    let fay = stage.env().add_user(&email("fay"), FINANCE);
    stage.env().quirks.copies_late = true;
    let spec = json!({
        "externalName": "Sellers", "dataverse": {"businessUnit": "Sales"},
        "rules": [rule(&["prvReadWorkflow"], "ParentChild")], "subjects": [person("nils")],
    });
    stage.bed.apply(ROLE, "sellers", spec).await;
    let _operator = stage.bed.operator();
    stage.told(ROLE, "sellers", "has no copy of the role yet").await;
    stage.env().copy_roles();
    stage.bed.ready(ROLE, "sellers").await;
    assert_eq!(stage.env().find("roles", "name", "Sellers").len(), 2);

    stage.bed.edit(ROLE, "sellers", json!({"subjects": [person("nils"), person("fay")]})).await;
    stage.told(ROLE, "sellers", "fay@example.com is outside the business unit").await;
    stage
        .bed
        .edit(ROLE, "sellers", json!({"subjects": [person("nils")], "dataverse": {"businessUnit": "Finance"}}))
        .await;
    stage.told(ROLE, "sellers", "cannot move").await;
    assert_eq!([&nils, &fay].map(|user| stage.env().roles_of(user).len()), [1, 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn teams_hold_roles_and_built_in_ones_resolve_whatever_they_are_called() {
    let stage = Stage::new().await;
    let group = "9c0ffee0-0000-4000-8000-000000000001";
    let ops = stage.env().add_team(json!({"name": "Ops", "_businessunitid_value": FINANCE}), &[]);
    let entra = stage.env().add_team(json!({"name": "SRE", "teamtype": 2, "azureactivedirectoryobjectid": group}), &[]);
    stage.env().add_team(json!({"name": "Ad hoc", "teamtype": 1}), &[]);
    stage.env().quirks.cuts_expansions = true;
    let before = stage.env().snapshot();
    let spec = json!({
        "includes": [builtin("Desktop flows machine user"), builtin("System Administrator")],
        "subjects": [team("Ops"), team(&group.to_uppercase()), team("Ad hoc")],
    });
    stage.bed.apply(ROLE, "teams", spec).await;
    let _operator = stage.bed.operator();
    stage.told(ROLE, "teams", "Ad hoc is an access team").await;
    stage.bed.scan().await;
    stage.assert_settled().await;
    for team in [&ops, &entra] {
        assert_eq!(stage.env().roles_of(team), ["Computerbenutzer", "Systemadministrator"]);
    }
    stage.bed.delete(ROLE, "teams").await;
    assert_eq!(stage.env().snapshot(), before);
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_trusted_namespace_adopts_a_role_and_nobody_edits_a_managed_one() {
    let stage = Stage::new().await;
    let (bed, limited) = (&stage.bed, stage.bed.namespace("limited").await);
    let tenants = json!([{"namespaces": [bed.id]}, {"namespaces": [limited], "limits": {"permissions": ["*"]}}]);
    bed.engine(with(stage.engine.engine_spec(), json!({"tenants": tenants}))).await;
    let legacy = stage.env().add_role_row(json!({"name": "Legacy"}), &[("prvWriteWorkflow", GLOBAL)]);
    let before = stage.env().snapshot();
    let named = |name| json!({"externalName": name, "rules": [rule(&["prvReadWorkflow"], "User")]});
    let theirs = format!("{limited}/grab");
    bed.apply(ROLE, &theirs, named("Legacy")).await;
    let vendor = stage.env().add_role_row(json!({"name": "Vendor", "ismanaged": true}), &[]);
    bed.apply(ROLE, "vendor", named("Vendor")).await;
    let _operator = bed.operator();
    bed.failing(ROLE, &theirs, "Forbidden").await;
    assert_eq!(stage.told(ROLE, "vendor", "is managed").await, "Unsupported");
    bed.delete(ROLE, &theirs).await;
    assert_eq!(stage.env().snapshot()["privileges"][&legacy], before["privileges"][&legacy]);
    assert_eq!(stage.env().depth(&vendor, "prvReadWorkflow"), None);

    bed.apply(ROLE, "legacy", named("Legacy")).await;
    bed.ready(ROLE, "legacy").await;
    assert_eq!(
        ["prvReadWorkflow", "prvWriteWorkflow"].map(|name| stage.env().depth(&legacy, name)),
        [Some(BASIC), None]
    );
    bed.delete(ROLE, "legacy").await;
    assert_eq!(stage.env().depth(&legacy, "prvReadWorkflow"), None, "an adopted role is emptied, and stays");
}

#[tokio::test(flavor = "multi_thread")]
async fn renaming_a_user_or_a_role_by_hand_lets_no_grant_escape() {
    let stage = Stage::new().await;
    let [alice, bob] = stage.people(["alice", "bob"]);
    let custom = stage.env().add_role_row(json!({"name": "Custom"}), &[]);
    stage.readers(&[person("alice"), person("bob")]).await;
    stage.bed.edit(ROLE, "readers", json!({"includes": [builtin("Custom")]})).await;
    let operator = stage.bed.operator();
    stage.bed.ready(ROLE, "readers").await;
    assert_eq!(stage.env().roles_of(&bob), ["Custom", "Readers"]);
    drop(operator);

    let ours = stage.env().root_role("Readers").unwrap();
    stage.env().update("roles", &ours, &json!({"name": "Renamed"}));
    stage.env().update("roles", &custom, &json!({"name": "Also renamed"}));
    stage.env().update("systemusers", &alice, &json!({"domainname": email("alicia")}));
    stage.bed.edit(ROLE, "readers", json!({"includes": [], "subjects": []})).await;
    let _operator = stage.bed.operator();
    stage.bed.ready(ROLE, "readers").await;
    assert_eq!([&alice, &bob].map(|user| stage.env().roles_of(user).len()), [0, 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_operator_never_takes_its_own_role_away() {
    let stage = Stage::new().await;
    let spec = json!({"includes": [builtin("System Administrator")], "subjects": [application(CLIENT_ID)]});
    stage.bed.apply(ROLE, "admins", spec).await;
    let _operator = stage.bed.operator();
    stage.bed.ready(ROLE, "admins").await;
    stage.bed.edit(ROLE, "admins", json!({"subjects": []})).await;
    assert_eq!(stage.told(ROLE, "admins", "the operator's own access").await, "Forbidden");
    assert_eq!(stage.env().roles_of(OPERATOR), ["Systemadministrator"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn column_security_follows_the_block_and_leaves_nothing_behind() {
    let stage = Stage::new().await;
    let [alice] = stage.people(["alice"]);
    stage.env().secured_columns.extend(["flowsession.outputs".into(), "flowsession.inputs".into()]);
    let before = stage.env().snapshot();
    let column = |name: &str, allow: &[&str]| json!({"table": "flowsession", "column": name, "allow": allow});
    let block = |columns: &[serde_json::Value]| json!({"dataverse": {"columns": columns}});
    let allowed = || {
        [("outputs", "canread"), ("outputs", "canupdate"), ("inputs", "cancreate")]
            .map(|(column, action)| stage.env().may_use_column(&alice, &format!("flowsession.{column}"), action))
    };
    let both = [column("outputs", &["read", "update"]), column("inputs", &["create"])];
    stage.bed.apply(ROLE, "secrets", block(&both)).await;
    stage.bed.apply(ROLE, "leads", json!({"includes": [role("secrets")], "subjects": [person("alice")]})).await;
    let _operator = stage.bed.operator();
    eventually("Alice has the columns", async || allowed() == [true; 3]).await;

    stage.bed.edit(ROLE, "secrets", block(&[column("outputs", &["read"]), column("context", &["read"])])).await;
    assert_eq!(stage.told(ROLE, "leads", "a column is not secured").await, "Unsupported");
    assert_eq!(allowed(), [true, false, false], "the refusal holds up no revocation");
    stage.bed.delete(ROLE, "leads").await;
    stage.bed.delete(ROLE, "secrets").await;
    assert_eq!(stage.env().snapshot(), before);
}
