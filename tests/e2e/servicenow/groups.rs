//! Roles that are given through a group, and groups below other groups.

use serde_json::{Value, json};

use super::fixture::*;
use super::standin::*;
use crate::support::*;

fn through(name: &str, roles: &[&str], subjects: &[Value]) -> Value {
    with(giving(roles, subjects), json!({"serviceNow": {"group": {"name": name}}}))
}

fn creating(spec: Value) -> Value {
    with(spec, json!({"serviceNow": {"group": {"create": true}}}))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_role_moves_its_users_to_a_new_group_as_planned_and_leaves_it_inactive() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    bed.apply(ROLE, "authors", giving(&["pd_author"], &[user("alice")])).await;
    let operator = bed.operator();
    bed.ready(ROLE, "authors").await;
    drop(operator);

    let subjects = [user("alice"), service_user("bot")];
    bed.apply(ROLE, "authors", creating(through("Authors", &["pd_author"], &subjects))).await;
    bed.apply(GRANT, "bot", json!({"serviceUser": {"name": "bot", "create": true}})).await;
    let plan = command(&scene, &["plan"], "").await.succeeded().json();
    let mut planned = names(&plan["engines"][0]["changes"], "/target/kind");
    planned.sort();
    assert_eq!(planned, ["group", "membership", "membership", "ownGroup", "serviceUser", "user"], "{plan:#}");
    let operator = bed.operator();
    assert!(remaining(&bed.ready(ROLE, "authors").await).is_empty());
    let mut written = names(&json!(operator.writes()), "/target/kind");
    written.sort();
    assert_eq!(written, planned);
    assert_eq!(engine.lock().db.members("Authors"), ["alice", "bot"]);
    assert!(engine.lock().db.direct_roles("alice").is_empty() && engine.lock().db.holds("alice", "pd_author"));

    let imported = command(&scene, &["import", "-n", &bed.id], "").await.succeeded();
    command(&scene, &["plan", "-f", "-", "--exit-code"], &imported.stdout).await.succeeded();

    bed.delete(ROLE, "authors").await;
    let group = engine.lock().db.id(GROUPS, "Authors").unwrap();
    assert!(engine.lock().db.members("Authors").is_empty() && engine.lock().db.group_roles("Authors").is_empty());
    assert_eq!(engine.lock().db.column(GROUPS, &group, "active"), "false");
    bed.apply(ROLE, "authors", through("Authors", &["pd_author"], &[user("bob")])).await;
    bed.ready(ROLE, "authors").await;
    assert_eq!(engine.lock().db.column(GROUPS, &group, "active"), "true");
}

#[tokio::test(flavor = "multi_thread")]
async fn others_members_stay_and_neither_a_rename_nor_a_second_row_escapes() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    let desk = engine.lock().db.add_group("Desk", &["bob"], &["itil"]);
    engine.lock().db.update(GROUPS, &desk, &[("source", "ldap:cn=desk")]);
    bed.apply(ROLE, "desk", creating(through("Desk", &["pd_cancel"], &[user("alice")]))).await;
    let _operator = bed.operator();
    let warned = warnings(&bed.ready(ROLE, "desk").await);
    assert!(warned.contains("also get itil") && warned.contains("ldap:cn=desk"), "{warned}");
    {
        let db = &mut engine.lock().db;
        assert!(db.holds("alice", "pd_cancel"));
        let alice = db.id(USERS, "alice").unwrap();
        db.insert(MEMBERS, &[("group", &desk), ("user", &alice)]);
        db.update(USERS, &alice, &[("user_name", "renamed")]);
        db.update(GROUPS, &desk, &[("name", "Help desk")]);
    }
    bed.delete(ROLE, "desk").await;
    let db = &engine.lock().db;
    assert_eq!((db.members("Help desk"), db.group_roles("Help desk")), (vec!["bob".into()], vec!["itil".into()]));
    assert_eq!(db.column(GROUPS, &desk, "active"), "true");
}

#[tokio::test(flavor = "multi_thread")]
async fn nobody_joins_a_group_that_would_give_more_than_can_be_granted() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    {
        let db = &mut engine.lock().db;
        let parent = db.add_group("Security", &[], &["security_admin"]);
        db.insert(GROUPS, &[("name", "Security EU"), ("parent", &parent)]);
        db.add_group("Shared", &[], &[]);
    }
    let limited = bed.namespace("limited").await;
    let tenants = json!([{"namespaces": [bed.id]}, {"namespaces": [limited], "limits": {"builtinRoles": ["*"]}}]);
    bed.edit(ENGINE, &bed.id, json!({"tenants": tenants})).await;
    bed.apply(ROLE, "first", through("Shared", &["pd_cancel"], &[user("alice")])).await;
    bed.apply(ROLE, "typo", giving(&["pd_operator"], &[user("bob")])).await;
    bed.apply(ROLE, "team", json!({"subjects": [group("Shared")]})).await;
    let _operator = bed.operator();
    bed.ready(ROLE, "first").await;
    bed.ready(ROLE, "typo").await;
    scene.take_writes();
    for (name, spec, reason) in [
        ("elevated", through("Security EU", &["pd_cancel"], &[user("bob")]), "Unsupported"),
        ("nested", through("Shared", &["pd_cancel"], &[role("team")]), "Unsupported"),
        ("a-second", through("Shared", &["admin"], &[user("bob")]), "Conflict"),
        ("typo", through("Shraed", &["pd_operator"], &[user("bob")]), "ReferenceNotFound"),
        (&format!("{limited}/theirs"), through("Shared", &["pd_cancel"], &[user("bob")]), "Forbidden"),
    ] {
        bed.apply(ROLE, name, spec).await;
        bed.failing(ROLE, name, reason).await;
    }
    bed.scan().await;
    bed.ready(ROLE, "first").await;
    scene.assert_no_writes();

    bed.apply(ROLE, "a-second", through("Shared", &["pd_cancel"], &[user("bob")])).await;
    bed.ready(ROLE, "a-second").await;
    bed.delete(ROLE, "first").await;
    assert_eq!(["alice", "bob"].map(|user| engine.lock().db.holds(user, "pd_cancel")), [false, true]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_operator_never_leaves_the_group_that_gives_it_its_roles() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    engine.lock().db.add_group("Integrations", &[ACCOUNT], &["admin"]);
    bed.apply(ROLE, "integrations", through("Integrations", &[], &[service_user(ACCOUNT)])).await;
    let _operator = bed.operator();
    bed.ready(ROLE, "integrations").await;
    bed.edit(ROLE, "integrations", json!({"subjects": []})).await;
    assert!(ready_message(&bed.failing(ROLE, "integrations", "Forbidden").await).contains("own account"));
    scene.assert_no_writes();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_row_that_a_child_has_from_its_parent_is_no_grant_and_is_never_deleted() {
    let scene = scene().await;
    let (bed, engine) = (&scene.bed, &scene.engine);
    let ops = {
        let db = &mut engine.lock().db;
        let ops = db.add_group("Ops", &[], &["pd_cancel"]);
        let child = db.add_group("Ops EU", &["alice"], &[]);
        db.update(GROUPS, &child, &[("parent", &ops)]);
        ops
    };
    let answer = command(&scene, &["can-i", "pd_cancel", "--as", "alice", "--live"], "").await.succeeded().json();
    assert_eq!(answer["because"], json!(["holds pd_cancel through the group Ops"]));
    assert!(!command(&scene, &["import", "-n", &bed.id], "").await.succeeded().stdout.contains("Ops EU"));

    bed.apply(ROLE, "eu", giving(&["pd_cancel"], &[group("Ops EU")])).await;
    let _operator = bed.operator();
    bed.ready(ROLE, "eu").await;
    assert_eq!(engine.lock().db.group_roles("Ops EU"), ["pd_cancel"; 2]);
    bed.edit(ROLE, "eu", json!({"subjects": []})).await;
    let role = bed.ready(ROLE, "eu").await;
    assert_eq!(remaining(&role), [r#"group "Ops EU" still has pd_cancel through the group Ops"#]);
    assert!(engine.lock().db.holds("alice", "pd_cancel"));

    engine.lock().db.delete_where(GROUP_ROLES, "group", &ops);
    bed.scan().await;
    assert!(remaining(&bed.ready(ROLE, "eu").await).is_empty() && !engine.lock().db.holds("alice", "pd_cancel"));
}
