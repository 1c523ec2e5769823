//! `examples/airflow`, at work.

use serde::Deserialize;

use super::*;

const FILES: [&str; 4] = [
    include_str!("../../../examples/airflow/engine.yaml"),
    include_str!("../../../examples/airflow/roles.yaml"),
    include_str!("../../../examples/airflow/service-user.yaml"),
    include_str!("../../../examples/airflow/policies.yaml"),
];

#[tokio::test(flavor = "multi_thread")]
async fn the_example_gives_what_its_comments_say_within_its_limits() {
    let scene = Scene::<Airflow>::bare(Bed::new().await).await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    airflow.add_user("carol").await;
    airflow.put_dag("payments_settle", "tags=['payments']").await;
    airflow.put_dag("payments_failover", "").await;
    for dag in ["payments_settle", "payments_failover", LEDGER] {
        airflow.add_run(dag).await;
    }
    let documents = FILES.into_iter().flat_map(serde_yaml::Deserializer::from_str);
    let objects: Vec<Value> = documents.map(|document| Value::deserialize(document).unwrap()).collect();
    let tenant = with(objects[0]["spec"]["tenants"][1].clone(), json!({"namespaces": [bed.id]}));
    assert!(tenant["limits"].is_object());
    bed.edit(ENGINE, &bed.id, json!({"tenants": [tenant]})).await;
    let mut resources = Vec::new();
    for object in &objects[1..] {
        let (kind, name) = (object["kind"].as_str().unwrap(), object["metadata"]["name"].as_str().unwrap());
        bed.apply(kind, name, with(object["spec"].clone(), json!({"engineRef": null}))).await;
        resources.push((kind, name));
    }
    let _operator = bed.operator();
    for (kind, name) in resources {
        bed.ready(kind, name).await;
    }

    assert_eq!(airflow.verbs("alice", "payments_settle").await, ["view", "edit", "run", "restart", "cancel"]);
    assert_eq!(airflow.verbs("bob", "payments_settle").await, ["view"]);
    assert_eq!(airflow.verbs("carol", "payments_failover").await, ["view"]);
    assert_eq!(airflow.verbs("bob", "payments_failover").await, NOTHING);
    assert_eq!(airflow.verbs("alice", LEDGER).await, NOTHING);
    let bot = service_users::token(&scene, "payments-bot").await;
    assert!(airflow.allows_token(&bot, "run", "payments_settle").await);
    assert!(!airflow.allows_token(&bot, "view", "payments_failover").await);

    let request = airflow.request(reqwest::Method::GET, "/ui/dags").bearer_auth(airflow.token("bob").await);
    let listed: Value = request.send().await.unwrap().error_for_status().unwrap().json().await.unwrap();
    assert_eq!((&listed["total_entries"], &listed["dags"][0]["dag_id"]), (&json!(1), &json!("payments_settle")));
}
