//! A Role as an Airflow role: its members, what it includes, and what is left when it goes.

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn an_included_role_is_copied_and_an_included_builtin_role_is_a_second_membership() {
    let (scene, _operator) = serve().await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    airflow.add_membership("bob", "Viewer").await;
    let before = airflow.unmanaged().await;
    bed.apply(ROLE, "base", giving(&["Jobs.can_read"], &[])).await;
    bed.apply(POLICY, "policy", airflow.policy(LEDGER, "base")).await;
    let leads = json!({"includes": [role("base"), builtin("Viewer")], "subjects": [user("alice")]});
    bed.apply(ROLE, "leads", leads).await;
    bed.ready(ROLE, "leads").await;
    eventually("Alice may edit", async || airflow.allows("alice", "edit", LEDGER).await).await;
    let copied = [format!("DAG:{LEDGER}.can_edit"), "Jobs.can_read".to_owned()];
    assert_eq!(Vec::from_iter(airflow.pairs(&derived(bed, "leads")).await), copied);
    assert_eq!(Vec::from_iter(airflow.memberships("alice").await), ["Viewer", &derived(bed, "leads"), STAFF]);

    for (kind, name) in [(ROLE, "leads"), (POLICY, "policy"), (ROLE, "base")] {
        bed.delete(kind, name).await;
    }
    assert_eq!(airflow.unmanaged().await, before);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_role_cannot_say_in_airflow_is_refused_with_no_write() {
    let (scene, _operator) = serve().await;
    let rule = |more: Value| json!({"rules": [with(json!({"permissions": ["Jobs.can_read"]}), more)]});
    let cases = [
        (rule(json!({"effect": "Deny"})), "Deny"),
        (rule(json!({"conditions": [{"key": "tag", "operator": "In", "values": ["a"]}]})), "conditions"),
        (rule(json!({"depth": "User"})), "depth"),
        (json!({"subjects": [{"kind": "Group", "name": "sre"}]}), "Group"),
        (json!({"subjects": [builtin("Viewer")]}), "BuiltinRole"),
    ];
    for (spec, cause) in cases {
        scene.bed.apply(ROLE, "team", spec).await;
        let refused = scene.bed.failing(ROLE, "team", "Unsupported").await;
        assert!(ready_message(&refused).contains(cause), "{refused:#}");
    }
    scene.assert_no_writes();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_permission_that_airflow_does_not_know_blocks_no_revocation() {
    let (scene, _operator) = serve().await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    bed.apply(ROLE, "team", giving(&["DAGs.can_edit"], &["alice"])).await;
    bed.ready(ROLE, "team").await;
    bed.apply(ROLE, "team", giving(&["No Such Thing.can_read"], &["alice"])).await;
    assert!(ready_message(&not_ready(bed, ROLE, "team").await).contains("No Such Thing"));
    eventually("Alice is out", async || !airflow.allows("alice", "edit", LEDGER).await).await;

    // Nor does it block a policy that writes to the same role.
    bed.apply(POLICY, "policy", airflow.policy(LEDGER, "team")).await;
    eventually("Alice is in by the policy", async || airflow.allows("alice", "edit", LEDGER).await).await;
    bed.delete(POLICY, "policy").await;
    assert!(!airflow.allows("alice", "edit", LEDGER).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_role_that_dag_code_may_name_is_emptied_but_not_deleted() {
    let (scene, _operator) = serve().await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    bed.apply(ROLE, "sre", with(giving(&["Jobs.can_read"], &["alice"]), json!({"externalName": "sre"}))).await;
    bed.ready(ROLE, "sre").await;
    airflow.put_dag("guarded", "access_control={'sre': {'can_read'}}").await;
    assert!(airflow.allows("alice", "view", "guarded").await);

    bed.delete(ROLE, "sre").await;
    assert!(!airflow.pairs("sre").await.contains("Jobs.can_read"));
    airflow.parse().await;
    assert!(!airflow.allows("alice", "view", "guarded").await);
    // This gets a 404 once the DAG names a missing role.
    airflow.add_run("guarded").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_users_own_role_has_no_other_member_and_is_made_again_if_deleted() {
    let (scene, _operator) = serve().await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    let before = airflow.unmanaged().await;
    bed.apply(POLICY, "policy", viewers(json!({"id": LEDGER}), &["alice"])).await;
    bed.ready(POLICY, "policy").await;
    let own = airflow.roles_with(&format!("DAG:{LEDGER}.can_read")).await.pop().unwrap();
    airflow.add_membership("bob", &own).await;
    bed.scan().await;
    eventually("Bob is out", async || !airflow.allows("bob", "view", LEDGER).await).await;

    airflow.delete(&format!("{}/{own}", server::ROLES)).await;
    bed.scan().await;
    eventually("Alice is back in", async || airflow.allows("alice", "view", LEDGER).await).await;
    bed.delete(POLICY, "policy").await;
    assert_eq!(airflow.unmanaged().await, before);
}
