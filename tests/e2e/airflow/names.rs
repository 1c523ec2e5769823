//! Names that Airflow accepts but cannot use, matches loosely, or knows twice.

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn long_names_that_differ_only_at_the_end_get_roles_of_their_own_that_postgres_could_hold() {
    let (scene, _operator) = serve().await;
    let (bed, airflow, long) = (&scene.bed, &scene.engine, "x".repeat(60));
    let users = ["a", "b"].map(|end| format!("{long}{end}"));
    for (name, permission) in users.iter().zip(["DAGs.can_edit", "Jobs.can_read"]) {
        airflow.add_user(name).await;
        bed.apply(ROLE, name, giving(&[permission], &[name])).await;
        bed.ready(ROLE, name).await;
    }
    let access = [may(user(&users[0]), &["delete"]), may(user(&users[1]), &["view"])];
    bed.apply(POLICY, "policy", json!({"workflows": [{"id": LEDGER}], "access": access})).await;
    bed.ready(POLICY, "policy").await;
    airflow.add_run(LEDGER).await;
    assert_eq!(airflow.verbs(&users[0], LEDGER).await, ["edit", "delete"]);
    assert_eq!(airflow.verbs(&users[1], LEDGER).await, ["view"]);
    let roles = airflow.roles().await;
    assert!(roles.keys().all(|name| name.chars().count() <= 64), "{:?}", roles.keys());
}

#[tokio::test(flavor = "multi_thread")]
async fn an_external_name_that_cannot_work_or_is_built_in_is_refused_with_no_write() {
    let (scene, _operator) = serve().await;
    for name in ["Admin", "Op", "User", "Viewer", "Public", "a/b", "..", &"x".repeat(65)] {
        let spec = with(giving(&["Jobs.can_read"], &["alice"]), json!({"externalName": name}));
        scene.bed.apply(ROLE, "team", spec).await;
        let refused = not_ready(&scene.bed, ROLE, "team").await;
        assert_eq!(condition(&refused, "Stalled")["status"], "True", "{name}: {refused:#}");
    }
    scene.assert_no_writes();
}

#[tokio::test(flavor = "multi_thread")]
async fn names_that_need_escaping_in_a_path_are_granted_and_revoked() {
    const ODD: &str = "zoë o'neil+50%?#";
    let (scene, _operator) = serve().await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    airflow.create_user(ODD, "zoe@example.com", &[STAFF]).await;
    bed.apply(ROLE, "team", json!({"externalName": "R&D 100%?", "subjects": [user(ODD)]})).await;
    let access = [may(role("team"), &["edit"]), may(user(ODD), &["view"])];
    bed.apply(POLICY, "policy", json!({"workflows": [{"id": LEDGER}], "access": access})).await;
    for (kind, name) in [(ROLE, "team"), (POLICY, "policy")] {
        bed.ready(kind, name).await;
    }
    airflow.add_run(LEDGER).await;
    assert_eq!(airflow.verbs(ODD, LEDGER).await, ["view", "edit"]);
    bed.delete(POLICY, "policy").await;
    bed.delete(ROLE, "team").await;
    assert_eq!(Vec::from_iter(&airflow.users().await[ODD]), [STAFF]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_name_never_gives_access_to_an_account_that_it_was_not_meant_for() {
    let (scene, _operator) = serve().await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    // One account's name is another's address.
    airflow.create_user("alice@example.com", "mallory@example.com", &[STAFF]).await;
    bed.scan().await;
    bed.apply(POLICY, "policy", viewers(json!({"id": LEDGER}), &["alice@example.com", "bob"])).await;
    assert!(ready_message(&not_ready(bed, POLICY, "policy").await).contains("alice@example.com"));
    let viewing = async || {
        let (users, pair) = (airflow.users().await, format!("DAG:{LEDGER}.can_read"));
        let roles = airflow.roles_with(&pair).await;
        let holders = users.into_iter().filter(|(_, held)| roles.iter().any(|role| held.contains(role)));
        holders.map(|(name, _)| name).collect::<Vec<_>>()
    };
    eventually("only Bob is in", async || viewing().await == ["bob"]).await;

    let users = airflow.users().await.len();
    bed.apply(POLICY, "policy", viewers(json!({"id": LEDGER}), &["ali", "nobody"])).await;
    assert!(ready_message(&bed.failing(POLICY, "policy", "ReferenceNotFound").await).contains("ali"));
    assert_eq!((viewing().await, airflow.users().await.len()), (vec![], users));
}

#[tokio::test(flavor = "multi_thread")]
async fn two_spellings_of_one_account_do_not_fight_and_removing_one_keeps_the_other() {
    let (scene, _operator) = serve().await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    let settled = async |users: &[&str]| {
        bed.apply(ROLE, "team", giving(&["DAGs.can_edit"], users)).await;
        bed.until(ROLE, "team", "settled", |team| condition(team, "Ready")["reason"] != "Progressing").await;
        bed.scan().await;
        scene.take_writes();
        bed.scan().await;
        scene.assert_no_writes();
        airflow.allows("alice", "edit", LEDGER).await
    };
    assert!(settled(&["alice", "ALICE"]).await);
    assert!(settled(&["alice"]).await);
    assert!(!settled(&[]).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_role_or_user_that_can_be_listed_but_not_written_is_named_and_is_never_ready() {
    let (scene, _operator) = serve().await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    airflow.create_role("eu/analysts", [format!("DAG:{LEDGER}.can_read")]).await;
    airflow.create_user("eu/carol", "carol@example.com", &["eu/analysts"]).await;
    airflow.let_in("bob", LEDGER).await;
    bed.scan().await;
    bed.apply(POLICY, "policy", viewers(json!({"id": LEDGER}), &["alice"])).await;
    bed.apply(ROLE, "team", giving(&["DAGs.can_edit"], &["eu/carol"])).await;
    assert!(ready_message(&not_ready(bed, POLICY, "policy").await).contains("eu/analysts"));
    assert!(ready_message(&not_ready(bed, ROLE, "team").await).contains("eu/carol"));
    eventually("the other roles are served", async || {
        airflow.allows("alice", "view", LEDGER).await && !airflow.allows("bob", "edit", LEDGER).await
    })
    .await;
    assert!(airflow.allows("eu/carol", "view", LEDGER).await && !airflow.allows("eu/carol", "edit", LEDGER).await);
}
