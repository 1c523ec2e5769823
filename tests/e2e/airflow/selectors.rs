//! Which DAGs a policy governs, as DAGs come, change and go.

use super::server::DAGS;
use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn tags_and_names_match_exactly_and_a_new_dag_is_governed_from_the_next_scan() {
    let (scene, _operator) = serve().await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    let dags = [
        ("tagged", "tags=['other', 'payments']"),
        ("longer_tag", "tags=['payments-eu']"),
        ("capital_tag", "tags=['Payments']"),
        ("payments", ""),
        ("pay_a", ""),
        ("payxa", ""),
        ("PAY_B", ""),
        ("displayed", "dag_display_name='pay_c'"),
    ];
    for (number, (id, arguments)) in dags.iter().enumerate() {
        airflow.write_dag_file(&format!("file{number}"), &format!("dag = DAG({id:?}, {arguments})"));
    }
    airflow.parse().await;
    bed.scan().await;
    for (name, selector) in [("alice", json!({"tag": "payments"})), ("bob", json!({"name": "pay_*"}))] {
        bed.apply(POLICY, name, viewers(selector, &[name])).await;
        bed.ready(POLICY, name).await;
    }
    for (id, _) in dags {
        let viewing = [airflow.allows("alice", "view", id).await, airflow.allows("bob", "view", id).await];
        assert_eq!(viewing, [id == "tagged", id == "pay_a"], "{id}");
    }

    // The cluster's statuses say what a tag has matched, so the engine need not be asked.
    ask(bed, &["can-i", "view", "tagged", "--as", "alice"], "").await.succeeded();

    airflow.put_dag("late", "tags=['payments']").await;
    bed.scan().await;
    eventually("the new DAG is granted", async || airflow.allows("alice", "view", "late").await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dag_that_loses_its_tag_goes_stale_or_is_deleted_is_still_revoked() {
    const IDS: [&str; 3] = ["untagged", "stale", "deleted"];
    let (scene, mut operator) = serve().await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    for id in IDS {
        airflow.put_dag(id, "tags=['payments']").await;
    }
    bed.scan().await;
    bed.apply(POLICY, "policy", viewers(json!({"tag": "payments"}), &["alice", "bob"])).await;
    bed.ready(POLICY, "policy").await;
    operator.terminate().await;

    airflow.write_dag_file("stale", "raise RuntimeError('a broken DAG')");
    airflow.write_dag_file("deleted", "");
    airflow.put_dag("untagged", "").await;
    airflow.delete(&format!("{DAGS}/deleted")).await;
    assert_eq!(airflow.list(DAGS, "dag_id").await.into_keys().collect::<Vec<_>>(), [LEDGER, "untagged"]);
    airflow.create_role("analysts", IDS.map(|id| format!("DAG:{id}.can_read"))).await;
    airflow.add_membership("alice", "analysts").await;
    bed.apply(POLICY, "policy", viewers(json!({"tag": "payments"}), &["bob"])).await;
    let _operator = bed.operator();
    bed.ready(POLICY, "policy").await;

    // The pairs outlive a DAG, so the old holders would have a new one of the same id.
    for id in IDS {
        airflow.put_dag(id, "").await;
        assert!(!airflow.allows("alice", "view", id).await, "{id}");
    }
    bed.delete(POLICY, "policy").await;
    for id in IDS {
        assert_eq!(airflow.roles_with(&format!("DAG:{id}.can_read")).await, NOTHING);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dag_that_is_stale_before_its_first_policy_is_governed() {
    let (scene, _operator) = serve().await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    airflow.let_in("bob", LEDGER).await;
    airflow.write_dag_file(LEDGER, "raise RuntimeError('a broken DAG')");
    airflow.parse().await;
    assert_eq!(airflow.get(DAGS).await["total_entries"], 0);
    bed.scan().await;
    bed.apply(POLICY, "policy", viewers(json!({"name": "restart_*"}), &["alice"])).await;
    bed.ready(POLICY, "policy").await;
    assert!(airflow.allows("alice", "view", LEDGER).await && !airflow.allows("bob", "edit", LEDGER).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dag_that_is_not_parsed_yet_blocks_no_other_and_is_granted_once_it_is() {
    let (scene, _operator) = serve().await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    let both = json!({"workflows": [{"id": LEDGER}, {"id": "coming"}]});
    for (name, other) in [("alice", "bob"), ("bob", "alice")] {
        bed.apply(POLICY, "policy", with(viewers(Value::Null, &[name]), both.clone())).await;
        assert!(ready_message(&bed.failing(POLICY, "policy", "ReferenceNotFound").await).contains("coming"));
        assert!(airflow.allows(name, "view", LEDGER).await && !airflow.allows(other, "view", LEDGER).await);
    }
    assert!(scene.take_writes().iter().all(|write| !String::from_utf8_lossy(&write.body).contains("coming")));

    airflow.put_dag("coming", "").await;
    bed.scan().await;
    bed.ready(POLICY, "policy").await;
    assert!(airflow.allows("bob", "view", "coming").await);
}

#[tokio::test]
async fn every_other_engine_refuses_a_tag() {
    for engine in ["keep", "dynatrace", "dataverse", "servicenow", "magpai"] {
        let spec = json!({"engineRef": {"name": engine}, "workflows": [{"tag": "payments"}], "access": []});
        let metadata = json!({"name": "tagged", "namespace": "payments"});
        let policy =
            json!({"apiVersion": "flowgrant.dev/v1alpha1", "kind": POLICY, "metadata": metadata, "spec": spec});
        let file = format!("{}/examples/{engine}/engine.yaml", env!("CARGO_MANIFEST_DIR"));
        let found = flowgrant(&["validate", "-f", &file, "-f", "-", "-o", "json"], policy.to_string()).await.json();
        let refuses = |it: &Value| it["reason"] == "Unsupported" && it["field"].to_string().contains("workflows[0]");
        assert!(found["diagnostics"].as_array().unwrap().iter().any(refuses), "{engine}: {found:#}");
    }
}
