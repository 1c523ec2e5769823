//! The jobs that flowgrant is installed for, each with Airflow's own verdict at every step.

use super::*;

const FAR: [&str; 2] = ["2098-01-01T00:00:00Z", "2099-01-01T00:00:00Z"];

fn holding(airflow_role: &str, subjects: &[Value]) -> Value {
    json!({"includes": [builtin(airflow_role)], "subjects": subjects})
}

#[tokio::test(flavor = "multi_thread")]
async fn someone_leaves() {
    let (Scene { bed, engine: airflow, alice, bob, .. }, _operator) = serve().await;
    let views = async |name| airflow.allows(name, "view", LEDGER).await;
    airflow.set_memberships(&alice, ["Viewer"]).await;
    bed.apply(ROLE, "team", json!({"subjects": [user(&alice), user(&bob)]})).await;
    bed.apply(POLICY, "policy", json!({"workflows": [{"id": LEDGER}], "access": [may(role("team"), &["view"])]})).await;
    bed.ready(POLICY, "policy").await;
    bed.ready(ROLE, "team").await;
    assert!(views(&alice).await && views(&bob).await);

    let way_in = "alice still has the role Viewer, which no Role gives them";
    let plan = bed.plan(&[(ROLE, "team", json!({"subjects": [user(&bob)]}))], &[]).await.succeeded().stdout;
    assert!(plan.contains(way_in), "{plan}");
    bed.apply(ROLE, "team", json!({"subjects": [user(&bob)]})).await;
    assert!(bed.ready(ROLE, "team").await["status"]["remainingAccess"].to_string().contains(way_in));
    assert!(bed.event("team", "AccessRemains").await.contains(way_in));
    assert!(views(&alice).await, "a right on every DAG outlasts the revocation");

    bed.apply(ROLE, "viewers", with(holding("Viewer", &[]), json!({"exclusive": true}))).await;
    bed.ready(ROLE, "viewers").await;
    assert!(!views(&alice).await && views(&bob).await);
    bed.scan().await;
    bed.until(ROLE, "team", "rid of the way in", |team| team["status"]["remainingAccess"].is_null()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn someone_is_on_call_for_a_while() {
    let (Scene { bed, engine: airflow, alice, bob, .. }, operator) = serve().await;
    // Bob has the on-call role by hand already, and so must keep it.
    airflow.add_membership(&bob, "Op").await;
    let runs = async || [airflow.may_run(&alice, LEDGER).await, airflow.may_run(&bob, LEDGER).await];
    let rota = async |start: &str, end: &str| {
        let subjects = [&alice, &bob].map(|name| between(user(name), start, end));
        bed.apply(ROLE, "on-call", with(holding("Op", &subjects), json!({"temporary": true}))).await;
    };
    bed.apply(ROLE, "staff", holding("Viewer", &[user(&alice)])).await;
    rota(FAR[0], FAR[1]).await;
    bed.ready(ROLE, "staff").await;
    bed.ready(ROLE, "on-call").await;
    assert_eq!(runs().await, [false, true]);

    let start = in_seconds(3);
    rota(&start, FAR[1]).await;
    eventually("the shift has begun", async || runs().await == [true; 2]).await;
    assert!(bed.event("on-call", "GrantStarted").await.contains(&start));

    drop(operator);
    let end = in_seconds(2);
    rota(&start, &end).await;
    until_past(&end).await;
    assert_eq!(runs().await, [true; 2]);
    let _operator = bed.operator();
    bed.ready(ROLE, "on-call").await;
    assert_eq!(runs().await, [false, true]);
    assert!(airflow.allows(&alice, "view", LEDGER).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn someone_adds_an_admin_and_opens_a_workflow_by_hand() {
    let (Scene { bed, engine: airflow, alice, bob, .. }, _operator) = serve().await;
    let runs = async || [airflow.may_run(&alice, LEDGER).await, airflow.may_run(&bob, LEDGER).await];
    bed.apply(ROLE, "staff", holding(STAFF, &[user(&alice), user(&bob)])).await;
    let engine = bed.until_unmanaged(&[]).await;
    assert_eq!(engine["status"]["unmanaged"]["items"][0]["exempt"], "is the operator's own account");

    airflow.add_membership(&alice, "Admin").await;
    for pair in [format!("DAG:{LEDGER}.can_edit"), format!("DAG Run:{LEDGER}.can_create")] {
        airflow.add_pair(STAFF, &pair).await;
    }
    bed.until_unmanaged(&["User alice".to_owned(), format!("workflow {LEDGER}")]).await;
    assert_eq!(runs().await, [true; 2]);

    let admins = with(holding("Admin", &[]), json!({"exclusive": true}));
    let rest = json!({"fallback": true, "workflows": [{"name": "*"}], "access": []});
    let plan = bed.plan(&[(ROLE, "admins", admins.clone()), (POLICY, "rest", rest.clone())], &["-o", "json"]).await;
    let plan = plan.succeeded().json()["engines"][0].take();
    let targets: Vec<_> = plan["changes"].as_array().unwrap().iter().map(|it| &it["target"]["id"]).collect();
    assert_eq!(targets, [&alice, LEDGER]);
    assert_eq!(plan["unmanaged"]["count"], 0);

    bed.apply(ROLE, "admins", admins).await;
    bed.apply(POLICY, "rest", rest).await;
    let spared = warnings(&bed.ready(ROLE, "admins").await);
    assert!(spared.contains("User admin is the operator's own account, and keeps the role Admin"), "{spared}");
    bed.ready(POLICY, "rest").await;
    assert_eq!(runs().await, [false; 2]);
    bed.until_unmanaged(&[]).await;
}
