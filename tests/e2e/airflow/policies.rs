//! What each verb gives, and what comes with it unasked.

use super::*;
use crate::tenancy::{limit_teams, wide_limits};

#[tokio::test(flavor = "multi_thread")]
async fn each_set_of_verbs_gives_exactly_itself_on_that_dag_alone() {
    let (scene, _operator) = serve().await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    airflow.put_dag("other", "").await;
    for dag in [LEDGER, "other"] {
        airflow.add_run(dag).await;
    }
    let sets: [&[&str]; 6] =
        [&["view"], &["edit"], &["edit", "run"], &["edit", "restart", "cancel"], &["delete"], &VERBS];
    for verbs in sets {
        bed.apply(POLICY, "policy", json!({"workflows": [{"id": LEDGER}], "access": [may(user("alice"), verbs)]}))
            .await;
        bed.ready(POLICY, "policy").await;
        assert_eq!(airflow.verbs("alice", LEDGER).await, verbs);
        assert_eq!(airflow.allows("alice", "list runs", LEDGER).await, verbs.contains(&"view"));
    }
    assert_eq!((airflow.verbs("alice", "other").await, airflow.verbs("bob", LEDGER).await), (vec![], vec![]));
    let (roles, held) = (airflow.roles().await, airflow.memberships("alice").await);
    let pairs: Vec<_> = held.iter().filter(|role| *role != STAFF).flat_map(|role| &roles[role]).collect();
    assert!(pairs.iter().all(|pair| pair.contains(&format!(":{LEDGER}."))), "no global right is added: {pairs:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn what_airflow_cannot_give_exactly_is_refused_with_no_write() {
    let (scene, _operator) = serve().await;
    let (bed, alice) = (&scene.bed, |verbs: &[&str]| may(user("alice"), verbs));
    let until_2099 = json!({"expiresAt": "2099-01-01T00:00:00Z"});
    let cases = [
        (json!({"access": [alice(&["run"])]}), "edit"),
        (json!({"access": [alice(&["run"]), may(user("bob"), &["edit"])]}), "edit"),
        (json!({"access": [alice(&["run"]), with(alice(&["edit"]), until_2099)]}), "edit"),
        (json!({"access": [alice(&["edit", "restart"])]}), "cancel"),
        (json!({"access": [alice(&["edit", "cancel"])]}), "restart"),
        (json!({"access": [alice(&["restart", "cancel"])]}), "edit"),
        (json!({"access": [alice(&["share"])]}), "share"),
        (json!({"access": [may(json!({"kind": "Group", "name": "sre"}), &["view"])]}), "Group"),
        (json!({"owner": user("alice")}), "owner"),
        (json!({"visibility": "Team"}), "visibility"),
        (json!({"runAs": service_user("bot")}), "runAs"),
    ];
    for (terms, cause) in cases {
        bed.apply(POLICY, "policy", with(json!({"workflows": [{"id": LEDGER}]}), terms)).await;
        let policy = bed.failing(POLICY, "policy", "Unsupported").await;
        assert!(ready_message(&policy).contains(cause), "{policy:#}");
    }
    scene.assert_no_writes();
}

#[tokio::test(flavor = "multi_thread")]
async fn an_empty_list_clears_every_role_but_leaves_and_names_global_rights() {
    let (scene, _operator) = serve().await;
    let (bed, airflow) = (&scene.bed, &scene.engine);
    airflow.put_dag("other", "").await;
    let stray =
        ["DAG:{}.can_edit", "DAG Run:{}.can_delete", "DAG Run:{}.menu_access"].map(|it| it.replace("{}", LEDGER));
    airflow.create_role("analysts", stray.iter().map(String::as_str).chain(["DAG:other.can_read"])).await;
    airflow.add_pair("Public", &stray[0]).await;
    airflow.create_role("auditors", ["DAGs.can_read", "DAG Runs.can_read"]).await;
    airflow.add_membership("alice", "analysts").await;
    airflow.add_membership("bob", "auditors").await;

    bed.apply(POLICY, "policy", viewers(json!({"id": LEDGER}), &[])).await;
    bed.scan().await;
    let policy = bed.ready(POLICY, "policy").await;
    assert_eq!(Vec::from_iter(airflow.pairs("analysts").await), ["DAG:other.can_read"]);
    assert!(airflow.pairs("Public").await.is_empty());
    assert!(!airflow.allows("alice", "edit", LEDGER).await && airflow.allows("bob", "view", LEDGER).await);
    assert!(warnings(&policy).contains("auditors"), "{policy:#}");
    assert!(policy["status"]["effectiveGrants"].to_string().contains("auditors"), "{policy:#}");
    let said = ask(bed, &["can-i", "view", LEDGER, "--as", "bob", "--live"], "").await.succeeded().stdout;
    assert!(said.starts_with("yes (unmanaged)") && said.contains("auditors"), "{said}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_grant_to_the_public_role_and_a_viewer_without_the_reads_for_the_ui_are_warned_of() {
    let (scene, _operator) = serve().await;
    let bed = &scene.bed;
    let access = [may(builtin("Public"), &["view"])];
    bed.apply(POLICY, "policy", json!({"workflows": [{"id": LEDGER}], "access": access})).await;
    let policy = bed.ready(POLICY, "policy").await;
    assert!(warnings(&policy).contains("Public") && warnings(&policy).contains("auth_role_public"), "{policy:#}");

    bed.apply(POLICY, "policy", viewers(json!({"id": LEDGER}), &["alice"])).await;
    assert!(warnings(&bed.ready(POLICY, "policy").await).contains("HITL Detail"));
    let lists_dags = async || {
        let request = scene.engine.request(reqwest::Method::GET, "/ui/dags");
        request.bearer_auth(scene.engine.token("alice").await).send().await.unwrap().status().as_u16()
    };
    assert_eq!(lists_dags().await, 403);
    let reads = ["DAG Runs.can_read", "Task Instances.can_read", "HITL Detail.can_read"];
    bed.apply(ROLE, "ui", giving(&reads, &["alice"])).await;
    bed.ready(ROLE, "ui").await;
    assert_eq!(lists_dags().await, 200);
    assert!(!warnings(&bed.reconcile(POLICY, "policy").await).contains("HITL Detail"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limited_namespace_cannot_reach_beyond_its_dags() {
    let (scene, _operator) = serve().await;
    let (bed, airflow, team) = (&scene.bed, &scene.engine, scene.bed.namespace("team").await);
    airflow.put_dag("pay_a", "tags=['payments']").await;
    airflow.put_dag("hr_salaries", "tags=['payments', 'pay_x'], dag_display_name='pay_b'").await;
    airflow.create_role("hr", ["DAG:hr_salaries.can_read"]).await;
    limit_teams(bed, with(wide_limits(), json!({"workflows": ["pay*"]}))).await;
    bed.scan().await;
    assert!(warnings(&bed.ready(ENGINE, &bed.id).await).contains("DAGs."), "the limits admit every permission");

    // Authors choose tags and display names, so only the id counts.
    let policy = &format!("{team}/policy");
    bed.apply(POLICY, policy, viewers(json!({"tag": "payments"}), &["alice"])).await;
    bed.until(POLICY, policy, "settled", |it| condition(it, "Reconciling").is_null()).await;
    eventually("its own DAG is granted", async || airflow.allows("alice", "view", "pay_a").await).await;
    assert_eq!(airflow.roles_with("DAG:hr_salaries.can_read").await, ["hr"]);

    for pair in ["DAG:hr_salaries.can_read", "DAG Run:hr_salaries.can_create"] {
        bed.apply(ROLE, &format!("{team}/direct"), giving(&[pair], &["alice"])).await;
        let refused = bed.failing(ROLE, &format!("{team}/direct"), "Unsupported").await;
        assert!(ready_message(&refused).contains("WorkflowPolicy"), "{refused:#}");
    }
    // A name alone can bring members from a login, and rights from a DAG's code.
    for name in ["hr", "not-there-yet"] {
        bed.apply(ROLE, &format!("{team}/named"), json!({"externalName": name, "subjects": [user("alice")]})).await;
        bed.failing(ROLE, &format!("{team}/named"), "Forbidden").await;
    }
    assert!(!airflow.allows("alice", "view", "hr_salaries").await);
    assert!(!airflow.roles().await.contains_key("not-there-yet"));
}
