//! Lists that look whole and are not.

use axum::body::to_bytes;
use futures::{StreamExt, stream};

use super::server::{DAGS, ROLES, USERS};
use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn more_than_100_dags_roles_and_users_are_all_seen() {
    const MANY: usize = 104;
    let scene = Scene::<Airflow>::bare(Bed::new().await).await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    let many = format!("for n in range({MANY}): globals()[f'd{{n}}'] = DAG(f'many_{{n:03}}', tags=['many'])");
    airflow.write_dag_file("many", &many);
    airflow.parse().await;
    let fill = stream::iter(0..MANY).for_each_concurrent(2, async |number| {
        airflow.create_role(&format!("filler-{number:03}"), NOTHING).await;
        airflow.add_user(&format!("filler-{number:03}")).await;
    });
    fill.await;
    // These come last, both by name and by age.
    let last_dag = &format!("many_{:03}", MANY - 1);
    for name in ["zoe", "zygmunt", "zz-reader"] {
        airflow.add_user(name).await;
    }
    airflow.create_role("zz-stray", [format!("DAG:{last_dag}.can_read")]).await;
    airflow.create_role("zz-global", ["DAGs.can_read", "DAG Runs.can_read"]).await;
    airflow.add_membership("zygmunt", "zz-stray").await;
    airflow.add_membership("zz-reader", "zz-global").await;
    for path in [DAGS, ROLES, USERS] {
        let page = airflow.get(&format!("{path}?limit=1000")).await;
        let rows = page[path.rsplit('/').next().unwrap()].as_array().unwrap().len();
        assert!(rows == 100 && page["total_entries"].as_u64() > Some(100), "{path} was not cut");
    }

    bed.apply(POLICY, "policy", viewers(json!({"tag": "many"}), &["zoe"])).await;
    let _operator = bed.operator();
    assert!(warnings(&bed.ready(POLICY, "policy").await).contains("zz-global"));
    let visible = airflow.request(reqwest::Method::GET, DAGS).bearer_auth(airflow.token("zoe").await).send().await;
    assert_eq!(visible.unwrap().json::<Value>().await.unwrap()["total_entries"], MANY);
    assert!(!airflow.allows("zygmunt", "view", last_dag).await);

    let zoes = airflow.roles_with(&format!("DAG:{last_dag}.can_read")).await.pop().unwrap();
    airflow.add_membership("zygmunt", &zoes).await;
    bed.scan().await;
    eventually("the stray member is out", async || !airflow.allows("zygmunt", "view", last_dag).await).await;

    assert!(ask(bed, &["check"], "").await.succeeded().stdout.contains(&format!("{} workflows", MANY + 1)));
    let found = ask(bed, &["who-can", "view", last_dag, "--live", "-o", "json"], "").await.succeeded().json();
    let people = found["subjects"].as_array().unwrap().iter().filter(|subject| subject["kind"] == "User");
    let mut names: Vec<_> = people.map(|subject| subject["name"].as_str().unwrap()).collect();
    names.sort_unstable();
    assert_eq!(names, ["admin", "zoe", "zz-reader"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_list_with_fewer_rows_than_it_counts_is_a_failed_read() {
    let (scene, _operator) = Scene::<Airflow>::converged().await;
    let bed = &scene.bed;
    scene.take_writes();
    for path in [DAGS, ROLES, USERS] {
        bed.proxy.intercept(move |call, forward| async move {
            let reply = forward.await;
            if !call.path.starts_with(&format!("{path}?")) {
                return reply;
            }
            let mut page: Value =
                serde_json::from_slice(&to_bytes(reply.into_body(), usize::MAX).await.unwrap()).unwrap();
            page[path.rsplit('/').next().unwrap()].as_array_mut().unwrap().pop();
            json_reply(200, &page)
        });
        bed.reconcile(ENGINE, &bed.id).await;
        bed.failing(ENGINE, &bed.id, "EngineUnavailable").await;
        assert_eq!(ask(bed, &["plan"], "").await.code, 2, "{path}");
        bed.proxy.heal();
        bed.reconcile(ENGINE, &bed.id).await;
        bed.ready(ENGINE, &bed.id).await;
    }
    scene.all_ready().await;
    scene.assert_no_writes();
}
