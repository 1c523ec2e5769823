//! Someone leaves, someone is on call, and someone lets people in by hand.

use serde_json::{Value, json};

use super::fixture::*;
use super::standin::*;
use crate::contract::{Fixture, Scene};
use crate::support::*;

fn exclusive(spec: Value) -> Value {
    with(spec, json!({"exclusive": true}))
}

#[tokio::test(flavor = "multi_thread")]
async fn someone_leaves_and_each_way_in_that_is_left_is_named() {
    let (scene, _operator) = Scene::<ServiceNow>::converged().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    {
        let db = &mut engine.lock().db;
        db.add_group("Everyone", &["alice"], &["snc_internal"]);
        db.grant("alice", "admin");
        let alice = db.id(USERS, "alice").unwrap();
        db.insert(API_KEYS, &[("name", "nightly"), ("user", &alice), ("token", "the-secret")]);
        db.insert(API_KEYS, &[("name", "retired"), ("user", &alice), ("active", "false")]);
        db.insert(OAUTH_CLIENTS, &[("name", "portal"), ("user", &alice), ("client_secret", "the-secret")]);
    }
    bed.scan().await;
    let by_group = r#"user "alice" still has snc_internal through the group Everyone"#;
    let runners = giving(&["snc_internal"], &[user("bob")]);
    let plan = bed.plan(&[(ROLE, "runners", runners.clone())], &[]).await.succeeded().stdout;
    assert!(plan.contains(by_group) && plan.contains("a session"), "{plan}");

    bed.apply(ROLE, "runners", runners).await;
    bed.edit(ROLE, "team", json!({"subjects": []})).await;
    assert_eq!(remaining(&bed.ready(ROLE, "runners").await), [by_group]);
    assert!(bed.event("runners", "AccessRemains").await.contains(by_group));
    let as_admin = r#"user "alice" can still run workflow "Restart ledger" with admin, which they have directly"#;
    bed.until(POLICY, "policy", "aware of the admin", |policy| remaining(policy).contains(&as_admin)).await;

    let all = command(&scene, &["can-i", "--list", "--as", "alice", "--live"], "").await.stdout;
    assert!(all.contains("nightly (API key)") && all.contains("portal (OAuth client)"), "{all}");
    assert!(!all.contains("retired") && !all.contains("the-secret"), "{all}");

    let alice = engine.lock().db.id(USERS, "alice").unwrap();
    engine.lock().db.update(USERS, &alice, &[("locked_out", "true")]);
    bed.scan().await;
    for (kind, name) in [(ROLE, "runners"), (POLICY, "policy")] {
        bed.until(kind, name, "rid of the ways in", |it| remaining(it).is_empty()).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn someone_is_on_call_and_ends_with_what_they_had() {
    for block in [Value::Null, json!({"group": {"name": "On call"}})] {
        let scene = scene().await;
        let (bed, engine) = (&scene.bed, &scene.engine);
        // Bob has it by hand, in the way in which the Role gives it.
        if block.is_null() {
            engine.lock().db.grant("bob", "pd_cancel");
        } else {
            engine.lock().db.add_group("On call", &["bob"], &["pd_cancel"]);
        }
        let holders = || ["alice", "bob"].map(|user| engine.lock().db.holds(user, "pd_cancel"));
        let rota = async |start: &str, end: &str| {
            let subjects = ["alice", "bob"].map(|name| between(user(name), start, end));
            let spec = with(giving(&["pd_cancel"], &subjects), json!({"temporary": true, "serviceNow": block}));
            bed.apply(ROLE, "on-call", spec).await;
        };
        rota("2098-01-01T00:00:00Z", "2099-01-01T00:00:00Z").await;
        let operator = bed.operator();
        bed.ready(ROLE, "on-call").await;
        assert_eq!(holders(), [false, true]);

        let start = in_seconds(2);
        rota(&start, "2099-01-01T00:00:00Z").await;
        eventually("the shift has begun", async || holders() == [true; 2]).await;
        bed.ready(ROLE, "on-call").await;

        drop(operator);
        let end = in_seconds(2);
        rota(&start, &end).await;
        until_past(&end).await;
        let _operator = bed.operator();
        bed.ready(ROLE, "on-call").await;
        assert_eq!(holders(), [false, true]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_place_on_a_list_starts_when_it_is_due() {
    let (scene, _operator) = Scene::<ServiceNow>::converged().await;
    let from = |name: &str, start: &str| with(user(name), json!({"verbs": ["view", "run"], "startsAt": start}));
    let access = [from("alice", "2098-01-01T00:00:00Z"), from("bob", &in_seconds(2))];
    scene.bed.edit(POLICY, "policy", json!({"access": access})).await;
    scene.until_runs([false, true]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_admin_who_is_added_by_hand_is_listed_and_then_revoked() {
    let (scene, _operator) = Scene::<ServiceNow>::converged().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    let custom = with(giving(&["admin"], &[user("alice")]), json!({"externalName": "u_root"}));
    bed.apply(ROLE, "roots", custom).await;
    bed.ready(ROLE, "roots").await;
    let usual = ["Group Bystanders", "User bystander"].map(String::from);
    bed.until_unmanaged(&usual).await;
    let row = {
        let db = &mut engine.lock().db;
        for name in ["admin", "carol", "dave"] {
            db.insert(USERS, &[("user_name", name)]);
        }
        db.add_group("Integrations", &[ACCOUNT], &["admin"]);
        db.add_group("Rogues", &["dave"], &["admin"]);
        db.grant("admin", "admin");
        db.grant("carol", "u_root");
        db.grant("bob", "admin")
    };
    let strays = ["Group Bystanders", "Group Rogues", "User bob", "User bystander", "User carol", "User carol"];
    bed.until_unmanaged(&strays.map(String::from)).await;
    let admins = || [ACCOUNT, "admin", "alice", "bob", "carol", "dave"].map(|it| engine.lock().db.holds(it, "admin"));

    engine.lock().traps.hidden_rows.insert((USER_ROLES, row));
    bed.scan().await;
    scene.take_writes();
    bed.apply(ROLE, "admins", exclusive(giving(&["admin"], &[]))).await;
    assert!(ready_message(&bed.failing(ROLE, "admins", "EngineUnavailable").await).contains("not all are known"));
    scene.assert_no_writes();

    engine.lock().traps.hidden_rows.clear();
    bed.scan().await;
    let spared = warnings(&bed.ready(ROLE, "admins").await);
    assert_eq!(admins(), [true, true, true, false, false, false]);
    assert_eq!(engine.lock().db.group_roles("Integrations"), ["admin"]);
    assert!(spared.contains("the Engine's own account") && spared.contains("ServiceNow's own accounts"), "{spared}");
    bed.until_unmanaged(&usual).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_exclusive_role_keeps_its_own_group_and_removes_who_was_put_in_it() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    engine.lock().db.add_group("Managers", &["bob"], &[]);
    engine.lock().db.grant("bystander", "playbook.admin");
    let spec = with(giving(&["pd_cancel"], &[user("alice")]), json!({"serviceNow": {"group": {"name": "Managers"}}}));
    bed.apply(ROLE, "managers", spec.clone()).await;
    let _operator = bed.operator();
    bed.ready(ROLE, "managers").await;
    bed.until_unmanaged(
        &["Group Bystanders", "User bob", "User bystander", "User bystander", "workflow \"Restart ledger\""]
            .map(String::from),
    )
    .await;

    bed.apply(ROLE, "managers", exclusive(spec)).await;
    assert!(warnings(&bed.ready(ROLE, "managers").await).contains("pd_cancel also comes with playbook.admin"));
    assert_eq!(engine.lock().db.members("Managers"), ["alice"]);
    scene.take_writes();
    bed.scan().await;
    scene.assert_no_writes();
    assert_eq!(["alice", "bob"].map(|user| engine.lock().db.holds(user, "pd_cancel")), [true, false]);
}

#[tokio::test(flavor = "multi_thread")]
async fn open_workflows_are_listed_until_a_fallback_closes_them() {
    let (scene, _operator) = Scene::<ServiceNow>::converged().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    let open = engine.add_workflow("Open").await;
    let definition = engine.lock().db.insert(DEFINITIONS, &[("label", "Refund")]);
    engine.lock().db.insert(FLOWS, &[("name", "Nightly")]);
    let found = ["Group Bystanders", "User bystander", "activityDefinition \"Refund\"", "workflow \"Open\""];
    let found = found.map(String::from);
    bed.until_unmanaged(&found).await;
    assert!(engine.may_run("bob", &open).await && engine.lock().db.may_use_definition("bystander", &definition));

    let everything = json!([{"name": "*"}, {"type": "ActivityDefinition", "name": "*"}]);
    bed.apply(POLICY, "rest", json!({"workflows": everything, "fallback": true, "access": []})).await;
    bed.ready(POLICY, "rest").await;
    bed.until_unmanaged(&found[..2]).await;
    assert!(!engine.may_run("bob", &open).await && !engine.lock().db.may_use_definition("bystander", &definition));
    assert_eq!(scene.who_runs().await, [true, false]);
}
