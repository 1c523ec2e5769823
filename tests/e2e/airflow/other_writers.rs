//! DAG code, a server's start, logins and people all write to the same roles as the operator.

use std::sync::Arc;

use reqwest::Method;

use super::server::pairs_of;
use super::*;

/// A policy for Alice's team on [`LEDGER`] and on `calm`, until the code of the first has undone it often enough.
/// In `access_control`, `TEAM` stands for the team's role.
async fn in_conflict_with(access_control: &str) -> (Scene<Airflow>, Operator) {
    let (scene, operator) = serve().await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    airflow.put_dag("calm", "").await;
    airflow.create_role("analysts", NOTHING).await;
    airflow.add_membership("bob", "analysts").await;
    bed.apply(ROLE, "team", json!({"subjects": [user("alice")]})).await;
    bed.apply(POLICY, "policy", json!({"workflows": [{"name": "*"}], "access": [may(role("team"), &["view"])]})).await;
    bed.scan().await;
    bed.ready(POLICY, "policy").await;
    bed.edit(ENGINE, &bed.id, json!({"interval": "1s"})).await;

    let access_control = access_control.replace("TEAM", &derived(bed, "team"));
    airflow.write_dag_file(LEDGER, &format!("dag = DAG({LEDGER:?}, access_control={access_control})"));
    let is_conflict = async || condition(&bed.get(POLICY, "policy").await.unwrap(), "Ready")["reason"] == "Conflict";
    let mut parses = 0;
    while !is_conflict().await {
        assert!(parses < 4, "the operator is still fighting");
        airflow.parse().await;
        parses += 1;
        eventually("the operator has answered the parse", async || {
            is_conflict().await || airflow.allows("alice", "list runs", LEDGER).await
        })
        .await;
        // The next parse must undo a correction that the operator has seen in place.
        after_routine_scans(bed).await;
    }
    assert!(parses >= 2, "a single change is only drift");
    let message = ready_message(&bed.failing(POLICY, "policy", "Conflict").await).to_owned();
    assert!(message.contains("access_control") && message.contains(LEDGER) && !message.contains("calm"), "{message}");
    bed.proxy.take_calls();
    (scene, operator)
}

async fn assert_no_fight(scene: &Scene<Airflow>) {
    for _ in 0..2 {
        scene.engine.parse().await;
        let writes = after_routine_scans(&scene.bed).await;
        assert!(writes.is_empty(), "{writes:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn access_control_ends_in_a_conflict_that_outlasts_a_restart_until_a_reconcile_is_requested() {
    let (scene, operator) = in_conflict_with("{}").await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    drop(operator);
    let _operator = bed.operator();
    assert_no_fight(&scene).await;
    assert_eq!(condition(&bed.get(POLICY, "policy").await.unwrap(), "Ready")["reason"], "Conflict");
    assert!(!airflow.allows("alice", "view", LEDGER).await && airflow.allows("alice", "view", "calm").await);

    airflow.put_dag(LEDGER, "").await;
    bed.reconcile(POLICY, "policy").await;
    bed.ready(POLICY, "policy").await;
    assert!(airflow.allows("alice", "view", LEDGER).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_access_control_grants_is_not_fought_and_revocations_go_on() {
    let (scene, _operator) = in_conflict_with("{'analysts': {'can_read'}, 'TEAM': {'can_read'}}").await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    assert_no_fight(&scene).await;
    assert!(airflow.allows("alice", "view", LEDGER).await && airflow.allows("bob", "view", LEDGER).await);
    let policy = bed.failing(POLICY, "policy", "Conflict").await;
    let status = &policy["status"];
    assert!(
        status.to_string().contains("analysts") && condition(&policy, "Drifted")["status"] != "False",
        "{status:#}"
    );
    bed.edit(ROLE, "team", json!({"subjects": []})).await;
    eventually("Alice is out", async || !airflow.allows("alice", "view", LEDGER).await).await;

    // A new spec is worth a new try. What the code granted stays in Airflow after the code has gone.
    airflow.put_dag(LEDGER, "").await;
    bed.apply(POLICY, "policy", viewers(json!({"name": "*"}), &["alice"])).await;
    bed.ready(POLICY, "policy").await;
    for dag in [LEDGER, "calm"] {
        assert!(airflow.allows("alice", "view", dag).await && !airflow.allows("bob", "view", dag).await, "{dag}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn one_hand_edit_between_parses_is_only_drift() {
    let (scene, _operator) = Scene::<Airflow>::converged().await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    airflow.parse().await;
    airflow.set_pairs(&derived(bed, "team"), NOTHING).await;
    airflow.parse().await;
    after_routine_scans(bed).await;
    assert_eq!(condition(&bed.get(POLICY, "policy").await.unwrap(), "Stalled"), &Value::Null);
    scene.until_runs([true, false]).await;
    airflow.parse().await;
    after_routine_scans(bed).await;
    assert!(bed.ready(POLICY, "policy").await["status"]["drift"]["lastCorrected"].is_object());
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_server_start_adds_to_every_role_is_no_drift_and_is_carried_over() {
    const WEBSITE: &str = "Website.can_read";
    let (scene, _operator) = Scene::<Airflow>::converged().await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    airflow.command("sync-perm").await;
    assert!(airflow.pairs(&derived(bed, "runners")).await.contains(WEBSITE));
    scene.take_writes();
    bed.scan().await;
    scene.assert_no_writes();
    assert_eq!(condition(&bed.ready(ROLE, "runners").await, "Drifted")["status"], "False");

    bed.edit(ROLE, "runners", giving(&["Jobs.can_read"], &["alice"])).await;
    bed.ready(ROLE, "runners").await;
    assert_eq!(Vec::from_iter(airflow.pairs(&derived(bed, "runners")).await), ["Jobs.can_read", WEBSITE]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_keeps_what_was_added_by_hand_since_the_scan() {
    let (scene, _operator) = serve().await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    airflow.create_role("analysts", [format!("DAG:{LEDGER}.can_read")]).await;
    bed.scan().await;
    airflow.add_pair("analysts", "Variables.can_read").await;
    airflow.add_membership("alice", "analysts").await;

    bed.apply(POLICY, "policy", viewers(json!({"id": LEDGER}), &["alice"])).await;
    bed.ready(POLICY, "policy").await;
    assert_eq!(Vec::from_iter(airflow.pairs("analysts").await), ["Variables.can_read"]);
    let roles = airflow.memberships("alice").await;
    assert!(roles.contains("analysts") && roles.contains(STAFF), "{roles:?}");
    assert!(airflow.allows("alice", "view", LEDGER).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn no_patch_both_adds_and_removes_since_airflow_would_add_first() {
    let (scene, _operator) = serve().await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    bed.apply(ROLE, "team", giving(&["Jobs.can_read", "DAGs.can_edit"], &["alice"])).await;
    bed.ready(ROLE, "team").await;
    scene.take_writes();
    bed.apply(ROLE, "team", giving(&["Jobs.can_read", "DAG Runs.can_create"], &["alice"])).await;
    bed.ready(ROLE, "team").await;
    let sent = scene.take_writes().into_iter().map(|write| pairs_of(&serde_json::from_slice(&write.body).unwrap()));
    let sent: Vec<_> = sent.map(Vec::from_iter).collect();
    assert_eq!(sent, [&["Jobs.can_read"][..], &["DAG Runs.can_create", "Jobs.can_read"]]);
    assert!(!airflow.allows("alice", "edit", LEDGER).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_revocation_that_a_simultaneous_patch_undoes_is_made_again() {
    let (Scene { bed, engine, .. }, _operator) = Scene::<Airflow>::converged().await;
    let (airflow, team) = (Arc::new(engine), derived(&bed, "team"));
    // Someone read the role before the revocation, and saves it just after with one more pair.
    let mut theirs = airflow.pairs(&team).await;
    theirs.insert("Jobs.can_read".to_owned());
    let rival = Arc::new(tokio::sync::Mutex::new(Some((airflow.clone(), team.clone(), theirs))));
    let waiting = rival.clone();
    bed.proxy.intercept(move |call, forward| {
        let rival = waiting.clone();
        async move {
            let reply = forward.await;
            if call.method == Method::PATCH
                && let Some((airflow, team, theirs)) = rival.lock().await.take()
            {
                airflow.set_pairs(&team, theirs).await;
            }
            reply
        }
    });
    bed.edit(POLICY, "policy", json!({"access": []})).await;
    bed.ready(POLICY, "policy").await;
    assert!(rival.lock().await.is_none());
    assert!(!airflow.allows("alice", "edit", LEDGER).await, "Ready means read back");
}

#[tokio::test(flavor = "multi_thread")]
async fn where_logins_set_the_roles_no_user_is_written_and_a_mapped_role_gets_the_grants() {
    let (scene, _operator) = serve().await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    bed.edit(ENGINE, &bed.id, json!({"airflow": {"membership": "External"}})).await;
    bed.ready(ENGINE, &bed.id).await;
    bed.apply(ROLE, "members", giving(&["Jobs.can_read"], &["alice"])).await;
    bed.apply(POLICY, "direct", viewers(json!({"id": LEDGER}), &["alice"])).await;
    assert!(ready_message(&bed.failing(ROLE, "members", "Unsupported").await).contains("externalName"));
    bed.failing(POLICY, "direct", "Unsupported").await;
    bed.delete(POLICY, "direct").await;

    bed.apply(ROLE, "viewers", json!({})).await;
    bed.apply(ROLE, "mapped", json!({"externalName": "from-login", "includes": [role("viewers")]})).await;
    let access = [may(role("viewers"), &["view"])];
    bed.apply(POLICY, "policy", json!({"workflows": [{"id": LEDGER}], "access": access})).await;
    for (kind, name) in [(ROLE, "mapped"), (POLICY, "policy")] {
        bed.ready(kind, name).await;
    }
    // This is all that a login does.
    airflow.set_memberships("bob", ["from-login"]).await;
    bed.scan().await;
    assert!(airflow.allows("bob", "view", LEDGER).await && !airflow.allows("alice", "view", LEDGER).await);
    let writes = scene.take_writes();
    assert!(writes.iter().all(|write| !write.path.contains("/users")), "{writes:?}");
}
