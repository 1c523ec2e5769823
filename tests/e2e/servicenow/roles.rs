//! Assignments, custom roles and content filters.

use serde_json::{Value, json};

use super::fixture::*;
use super::standin::*;
use crate::contract::Fixture;
use crate::support::*;

fn filter(column: &str, prefix: &str) -> Value {
    let conditions = json!([{"key": column, "operator": "StartsWith", "values": [prefix]}]);
    json!({"serviceNow": {"contentFilters": [{"name": "ours", "table": DEFINITIONS, "conditions": conditions}]}})
}

#[tokio::test(flavor = "multi_thread")]
async fn a_custom_role_contains_its_closure_and_leaves_nothing_behind() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    let untouched = engine.unmanaged().await;
    bed.apply(ROLE, "base", with(giving(&["pd_operator"], &[]), json!({"externalName": "u_base"}))).await;
    let leads = json!({"externalName": "u_lead", "includes": [role("base"), builtin("pd_cancel")], "subjects": [user("alice")]});
    bed.apply(ROLE, "leads", leads).await;
    let _operator = bed.operator();
    bed.ready(ROLE, "base").await;
    bed.ready(ROLE, "leads").await;
    assert_eq!(engine.lock().db.direct_roles("alice"), ["u_lead"]);
    assert_eq!(engine.lock().db.contained("u_lead"), ["pd_cancel", "pd_operator", "u_base"]);

    {
        let db = &mut engine.lock().db;
        db.insert(
            CONTAINS,
            &[("role", &db.id(ROLES, "u_base").unwrap()), ("contains", &db.id(ROLES, "admin").unwrap())],
        );
        assert!(db.holds("alice", "admin"));
    }
    bed.scan().await;
    eventually("the hand edit is undone", async || !engine.lock().db.holds("alice", "admin")).await;

    bed.delete(ROLE, "base").await;
    assert_eq!(engine.lock().db.contained("u_lead"), ["pd_cancel"]);
    bed.delete(ROLE, "leads").await;
    assert_eq!(engine.unmanaged().await, untouched);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_role_that_others_made_is_never_taken_over_or_given() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    let limited = bed.namespace("limited").await;
    let tenants =
        json!([{"namespaces": [bed.id]}, {"namespaces": [limited], "limits": {"builtinRoles": ["pd_cancel"]}}]);
    bed.engine(with(engine.engine_spec(), json!({"tenants": tenants}))).await;
    let named = |name: &str| with(giving(&["pd_cancel"], &[user("alice")]), json!({"externalName": name}));
    bed.apply(ROLE, "squatter", named("itil")).await;
    bed.apply(ROLE, "outer", json!({"includes": [role("squatter")], "subjects": [user("bob")]})).await;
    bed.apply(ROLE, &format!("{limited}/inventor"), named("checked_by_a_script")).await;
    let _operator = bed.operator();
    bed.failing(ROLE, "squatter", "Conflict").await;
    bed.failing(ROLE, "outer", "Conflict").await;
    bed.failing(ROLE, &format!("{limited}/inventor"), "Forbidden").await;
    for name in ["outer", "squatter"] {
        bed.delete(ROLE, name).await;
    }
    assert!(scene.take_writes().iter().all(|call| call.path.contains(USER_ROLES)));
    let db = &engine.lock().db;
    assert!(db.contained("itil").is_empty() && db.direct_roles("alice").is_empty() && !db.holds("bob", "itil"));
}

#[tokio::test(flavor = "multi_thread")]
async fn elevated_roles_are_refused_however_deep_they_lie() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    engine.lock().db.insert(ROLES, &[("name", "vault_admin"), ("elevated_privilege", "true")]);
    engine.lock().db.add_role("harmless", &["vault_admin"]);
    let _operator = bed.operator();
    for (name, builtin, chain) in
        [("plain", "security_admin", "security_admin"), ("deep", "harmless", "harmless > vault_admin")]
    {
        bed.apply(ROLE, name, giving(&[builtin, "pd_cancel"], &[user("alice")])).await;
        assert!(ready_message(&bed.failing(ROLE, name, "Unsupported").await).contains(chain));
    }
    scene.assert_no_writes();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_renamed_user_loses_the_role_and_a_pending_row_is_left_to_its_approver() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    let pending = engine.lock().db.grant("bob", "pd_cancel");
    engine.lock().db.update(USER_ROLES, &pending, &[("state", "pending")]);
    bed.apply(ROLE, "managers", giving(&["pd_cancel"], &[user("alice"), user("bob")])).await;
    let _operator = bed.operator();
    assert!(ready_message(&bed.failing(ROLE, "managers", "Conflict").await).contains("state is not active"));
    assert!(engine.lock().db.holds("alice", "pd_cancel") && !engine.lock().db.holds("bob", "pd_cancel"));

    let alice = engine.lock().db.id(USERS, "alice").unwrap();
    engine.lock().db.update(USERS, &alice, &[("user_name", "someone.else")]);
    bed.scan().await;
    eventually("the grant is revoked", async || !engine.lock().db.holds("someone.else", "pd_cancel")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_operator_never_takes_away_its_own_role() {
    let scene = scene().await;
    let bed = &scene.bed;
    bed.apply(ROLE, "admins", giving(&["admin"], &[json!({"kind": "ServiceUser", "name": ACCOUNT})])).await;
    let _operator = bed.operator();
    bed.ready(ROLE, "admins").await;
    bed.edit(ROLE, "admins", json!({"subjects": []})).await;
    assert!(ready_message(&bed.failing(ROLE, "admins", "Forbidden").await).contains("own account"));
    scene.assert_no_writes();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_content_filter_is_made_mended_and_replaced() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    engine.lock().db.insert(DEFINITIONS, &[("label", "Payments refund")]);
    let stored = || {
        let db = &engine.lock().db;
        let role = format!("flowgrant.{}.authors", bed.id);
        let opened = db.rows(RULES).into_iter().filter(|rule| rule["role"] == role && rule["active"] == "true");
        (
            opened.map(|rule| db.column(CONTENT, &rule["resource"], "conditions")).collect::<Vec<_>>(),
            db.rows(CONTENT).len(),
        )
    };
    bed.apply(ROLE, "authors", with(giving(&["playbook.write"], &[user("alice")]), filter("label", "Payments"))).await;
    let _operator = bed.operator();
    assert!(bed.ready(ROLE, "authors").await["status"]["warnings"].is_null());
    assert_eq!(stored(), (vec!["labelSTARTSWITHPayments".to_owned()], 1));

    let definition = engine.lock().db.rows(CONTENT)[0]["sys_id"].clone();
    engine.lock().db.update(CONTENT, &definition, &[("conditions", "")]);
    bed.scan().await;
    eventually("it is mended", async || stored() == (vec!["labelSTARTSWITHPayments".to_owned()], 1)).await;

    bed.edit(ROLE, "authors", with(filter("label", "Refunds"), json!({"includes": [builtin("pd_author")]}))).await;
    assert!(warnings(&bed.ready(ROLE, "authors").await).contains("pd_author > playbook.activity_def_read"));
    assert_eq!(stored(), (vec!["labelSTARTSWITHRefunds".to_owned()], 1));

    // The instance would ignore this condition, and open everything.
    bed.edit(ROLE, "authors", filter("lable", "Payments")).await;
    assert!(ready_message(&bed.failing(ROLE, "authors", "InvalidSpec").await).contains("no column lable"));
    assert_eq!(stored(), (Vec::new(), 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_filter_opens_what_meets_all_conditions_and_one_alternative() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    let labels = ["A guided step", "Card refund", "Refund card", "Old guided step", "Old refund"];
    let ids = labels.map(|label| engine.lock().db.insert(DEFINITIONS, &[("label", label)]));
    let label = |operator, text| json!({"key": "label", "operator": operator, "values": [text]});
    let spec = |any_of: Value| {
        let filter =
            json!({"name": "ours", "table": DEFINITIONS, "conditions": [label("NotContains", "Old")], "anyOf": any_of});
        with(giving(&["playbook.write"], &[user("alice")]), json!({"serviceNow": {"contentFilters": [filter]}}))
    };
    bed.apply(ROLE, "authors", spec(json!([label("Contains", "guided"), label("EndsWith", "refund")]))).await;
    let _operator = bed.operator();
    bed.ready(ROLE, "authors").await;
    let opened = || ids.each_ref().map(|id| engine.lock().db.may_use_definition("alice", id));
    assert_eq!(opened(), [true, true, false, false, false]);
    for (label, expected) in labels.into_iter().zip(opened()) {
        let answer = command(&scene, &["can-i", "view", label, "--as", "alice", "--live"], "").await.json();
        assert_eq!(answer["allowed"], expected, "{label}: {answer:#}");
        assert_ne!(answer["basis"], "unverified", "{label}: {answer:#}");
    }

    // The instance would ignore the second alternative's condition, and open everything.
    let misspelt = json!({"key": "lable", "operator": "Contains", "values": ["refund"]});
    bed.apply(ROLE, "authors", spec(json!([label("Contains", "guided"), misspelt]))).await;
    assert!(ready_message(&bed.failing(ROLE, "authors", "InvalidSpec").await).contains("no column lable"));
    assert_eq!(opened(), [false; 5]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_protected_role_takes_its_applications_admin_to_assign() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    {
        let db = &mut engine.lock().db;
        let scope = db.insert(SCOPES, &[("name", "HR"), ("scoped_administration", "true")]);
        db.insert(ROLES, &[("name", "sn_hr_core.basic"), ("sys_scope", &scope)]);
        db.insert(ROLES, &[("name", "sn_hr_core.admin"), ("sys_scope", &scope), ("scoped_admin", "true")]);
        db.add_role("hr_desk", &["sn_hr_core.basic"]);
        db.grant("bob", "sn_hr_core.basic");
    }
    bed.apply(ROLE, "desk", giving(&["hr_desk"], &[user("alice")])).await;
    bed.apply(ROLE, "in-place", giving(&["sn_hr_core.basic"], &[user("bob")])).await;
    assert!(command(&scene, &["plan"], "").await.stdout.contains("only a holder of sn_hr_core.admin"));
    let as_admin = command(&scene, &["can-i", "sn_hr_core.admin", "--as", ACCOUNT, "--live"], "").await;
    assert_eq!(as_admin.json()["allowed"], false);
    let _operator = bed.operator();
    let refused = bed.failing(ROLE, "desk", "Forbidden").await;
    assert!(ready_message(&refused).contains("sn_hr_core.admin may assign hr_desk > sn_hr_core.basic"), "{refused:#}");
    bed.ready(ROLE, "in-place").await;
    scene.assert_no_writes();

    engine.lock().db.grant(ACCOUNT, "sn_hr_core.admin");
    bed.scan().await;
    bed.ready(ROLE, "desk").await;
    assert!(engine.lock().db.holds("alice", "sn_hr_core.basic"));
}
