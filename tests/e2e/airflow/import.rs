//! Adopting an Airflow that was run by hand.

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_hand_run_airflow_imports_and_plans_no_change_even_when_enforced() {
    let scene = Scene::<Airflow>::bare(Bed::new().await).await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    for dag in ["pay_a", "pay_b", "odd.one", "half", "ungoverned"] {
        airflow.write_dag_file(dag, &format!("dag = DAG({dag:?}, tags=['hand'])"));
    }
    airflow.parse().await;
    let on = |dags: &[&str], pairs: &[&str]| -> Vec<String> {
        dags.iter().flat_map(|dag| pairs.iter().map(|pair| pair.replace("{}", dag))).collect()
    };
    let view = ["DAG:{}.can_read", "DAG Run:{}.can_read"];
    let operate = ["DAG:{}.can_edit", "DAG Run:{}.can_create", "DAG Run:{}.can_edit"];
    let mut readers = on(&["pay_a", "pay_b", "odd.one"], &view);
    readers.extend(["Task Logs.can_read", "Docs.menu_access"].map(str::to_owned));
    airflow.create_role("Payments Readers", readers).await;
    airflow.create_role("payments-ops", on(&["pay_a", "pay_b"], &[&view[..], &operate].concat())).await;
    airflow.create_role("cleaners", on(&["odd.one"], &["DAG:{}.can_delete"])).await;
    // No set of verbs gives just these.
    airflow.create_role("partial", on(&["half"], &["DAG:{}.can_read", "DAG Run:{}.can_create"])).await;
    airflow.create_role("auditors", ["DAGs.can_read", "Audit Logs.can_read"]).await;
    airflow.create_role("unused", NOTHING).await;
    airflow.add_user("carol").await;
    airflow.set_memberships("alice", ["Payments Readers", "payments-ops", "partial"]).await;
    airflow.set_memberships("bob", [STAFF, "Payments Readers", "cleaners", "Viewer"]).await;
    airflow.set_memberships("carol", ["auditors", "Op"]).await;
    airflow.command("sync-perm").await;
    let before = airflow.unmanaged().await;

    let imported = ask(bed, &["import", "-n", &bed.id], "").await.succeeded().stdout;
    let (left_out, manifests): (Vec<_>, Vec<_>) = imported.lines().partition(|line| line.starts_with('#'));
    for name in ["Payments Readers", "payments-ops", "auditors", "pay_a", "pay_b", "odd.one", "alice", "carol"] {
        assert!(manifests.concat().contains(name), "{name} is missing from {imported}");
    }
    assert!(left_out.concat().contains("half"), "{imported}");
    let enforced = imported.replace("mode: Observe", "mode: Enforce");
    assert_ne!(enforced, imported);
    for manifests in [&imported, &enforced] {
        let planned = ask(bed, &["plan", "-f", "-", "--exit-code"], manifests).await.succeeded();
        let expected = format!("Engine {}: no changes, 1 unmanaged\nunmanaged workflow half ", bed.id);
        assert!(planned.stdout.starts_with(&expected), "{}", planned.stdout);
    }

    kubectl(&["apply", "--kubeconfig", &testbed_var("KUBECONFIG"), "-f", "-"], &enforced).await.succeeded();
    let _operator = bed.operator();
    for kind in [ROLE, POLICY] {
        for object in bed.list(kind).await {
            bed.ready(kind, &object.metadata.name.unwrap()).await;
        }
    }
    scene.assert_no_writes();
    assert_eq!(airflow.unmanaged().await, before);

    // What was imported is now enforced.
    airflow.add_pair("cleaners", "DAG:pay_a.can_delete").await;
    bed.scan().await;
    eventually("the hand edit is undone", async || airflow.unmanaged().await == before).await;
}
