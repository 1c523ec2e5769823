//! The operator's own account: what it needs, how it signs in, and that it is never changed.

use reqwest::Method;

use super::server::{PASSWORD, USERS};
use super::*;

const READS: [&str; 4] = ["Roles.can_read", "Users.can_read", "DAGs.can_read", "Providers.can_read"];
const WRITES: [&str; 4] = ["Roles.can_create", "Roles.can_edit", "Roles.can_delete", "Users.can_edit"];

/// A scene whose Engine signs in as `operator`, who holds just these through the role `operators`.
async fn signed_in_with(pairs: &[&str]) -> Scene<Airflow> {
    let scene = Scene::<Airflow>::bare(Bed::new().await).await;
    scene.engine.create_role("operators", pairs).await;
    scene.engine.create_user("operator", "operator@example.com", &["operators"]).await;
    scene.bed.credentials(json!({"username": "operator", "password": PASSWORD})).await;
    scene
}

fn logins(calls: &[Call]) -> usize {
    calls.iter().filter(|call| call.path == "/auth/token").count()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_test_beds_variables_lead_to_an_airflow_that_passes_check() {
    let spec = json!({"airflow": {"url": testbed_var("AIRFLOW_URL")}, "credentialsRef": {"name": "airflow"}});
    let engine =
        json!({"apiVersion": "flowgrant.dev/v1alpha1", "kind": ENGINE, "metadata": {"name": "a"}, "spec": spec});
    let mut check = tokio::process::Command::new(BINARY);
    check.args(["check", "-f", "-"]).env("KUBECONFIG", "/dev/null");
    for key in ["USERNAME", "PASSWORD"] {
        check.env(format!("FLOWGRANT_{key}"), testbed_var(&format!("AIRFLOW_{key}")));
    }
    assert!(run(&mut check, engine.to_string()).await.succeeded().stdout.contains("3.3.2"));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_reads_are_enough_to_observe_and_four_writes_more_to_enforce() {
    let scene = signed_in_with(&READS).await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    scene.declare(json!({"mode": "Observe"})).await;
    let _operator = bed.operator();
    assert_eq!(condition(&bed.ready(ROLE, "runners").await, "Drifted")["status"], "True");
    let checked = ask(bed, &["check"], "").await.stdout;
    assert!(WRITES.iter().all(|right| checked.contains(right)), "{checked}");
    scene.assert_no_writes();

    airflow.set_pairs("operators", [READS, WRITES].concat()).await;
    let before = airflow.unmanaged().await;
    bed.scan().await;
    scene.declare(json!({"mode": "Enforce"})).await;
    scene.all_ready().await;
    scene.until_runs([true, false]).await;
    for (kind, name) in crate::contract::RESOURCES.into_iter().rev() {
        bed.delete(kind, name).await;
    }
    assert_eq!(airflow.unmanaged().await, before);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dag_list_is_not_trusted_without_the_right_to_read_every_dag() {
    let scene = signed_in_with(&[READS, WRITES].concat()).await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    airflow.put_dag("seen", "").await;
    bed.apply(POLICY, "policy", viewers(json!({"name": "restart_*"}), &["alice"])).await;
    let _operator = bed.operator();
    bed.ready(POLICY, "policy").await;
    scene.take_writes();

    let partial = [READS, WRITES].concat().into_iter().map(|pair| pair.replace("DAGs.", "DAG:seen."));
    airflow.set_pairs("operators", partial).await;
    bed.reconcile(ENGINE, &bed.id).await;
    assert!(not_ready(bed, ENGINE, &bed.id).await["status"].to_string().contains("DAGs.can_read"));
    let checked = ask(bed, &["check"], "").await;
    assert!(checked.code == 1 && checked.stdout.contains("DAGs.can_read"), "{checked:?}");
    assert_eq!(ask(bed, &["import", "-n", &bed.id], "").await.code, 2);
    assert_ne!(condition(&bed.reconcile(POLICY, "policy").await, "Ready")["status"], "True");
    scene.assert_no_writes();
}

#[tokio::test(flavor = "multi_thread")]
async fn the_operators_own_account_and_roles_are_never_changed() {
    let scene = signed_in_with(&[&READS[..], &WRITES, &["Users.can_create", "Users.can_delete"]].concat()).await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    let own = async || (airflow.memberships("operator").await, airflow.pairs("operators").await);
    let before = own().await;
    let _operator = bed.operator();
    let resources = [
        (ROLE, "joined", giving(&["Jobs.can_read"], &["operator"])),
        (ROLE, "adopted", with(giving(&["Jobs.can_read"], &[]), json!({"externalName": "operators"}))),
        (POLICY, "listed", viewers(json!({"id": LEDGER}), &["operator"])),
    ];
    for (kind, name, spec) in resources {
        bed.apply(kind, name, spec).await;
        assert!(ready_message(&not_ready(bed, kind, name).await).contains("operator"), "{name}");
        assert_eq!(own().await, before, "{name}");
        bed.delete(kind, name).await;
    }
    let grant = json!({"serviceUser": {"name": "operator", "create": true}, "credentialsSecretName": "stolen"});
    bed.apply(GRANT, "own", grant).await;
    not_ready(bed, GRANT, "own").await;
    assert_eq!(bed.get(SECRET, "stolen").await, None);
    bed.delete(GRANT, "own").await;
    assert_eq!(own().await, before);
    assert!(airflow.sign_in("operator", PASSWORD).await.is_some());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_is_kept_until_it_is_void_and_a_refused_password_locks_nobody_out() {
    let scene = signed_in_with(&[READS, WRITES].concat()).await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    let set_password = async |password: &str| {
        let path = format!("{USERS}/operator?update_mask=password");
        airflow.call(Method::PATCH, &path, json!({"password": password})).await;
    };
    scene.declare(json!({})).await;
    let _operator = bed.operator();
    scene.all_ready().await;
    bed.scan().await;
    assert_eq!(logins(&bed.proxy.take_calls()), 1);

    // Setting a password voids the account's tokens, which then get 403 and not 401.
    set_password(PASSWORD).await;
    bed.edit(ROLE, "team", json!({"subjects": [user("bob")]})).await;
    scene.until_runs([false, true]).await;
    bed.scan().await;
    assert_eq!(logins(&bed.proxy.take_calls()), 1);

    // Five failures would lock out every user at the operator's address.
    set_password("another password").await;
    bed.edit(ENGINE, &bed.id, json!({"interval": "1s"})).await;
    bed.failing(ENGINE, &bed.id, "EngineUnavailable").await;
    for subjects in [json!([]), json!([user("alice")])].iter().cycle().take(6) {
        bed.edit(ROLE, "team", json!({"subjects": subjects})).await;
        bed.failing(ROLE, "team", "EngineUnavailable").await;
        bed.reconcile(ENGINE, &bed.id).await;
    }
    assert!(airflow.sign_in("alice", PASSWORD).await.is_some());
}
