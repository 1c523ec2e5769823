//! The jobs that flowgrant is installed for, each with Keep's own verdict at every step.

use reqwest::Method;

use super::*;

const FAR: [&str; 2] = ["2098-01-01T00:00:00Z", "2099-01-01T00:00:00Z"];

fn remaining(object: &Value) -> String {
    object["status"]["remainingAccess"].to_string()
}

#[tokio::test(flavor = "multi_thread")]
async fn someone_leaves() {
    let (bed, keep, operator) = serve(Bed::new().await).await;
    let (erin, ann) = (keep.add_user_with("erin", "admin").await, keep.add_user_with("ann", "admin").await);
    let (workflow, key_name) = (keep.add_workflow("Payroll").await, format!("{}-ci", bed.id));
    let (key, session) = (keep.make_key(&erin, &key_name, "admin").await, keep.sign_in(&erin).await);
    bed.apply(ROLE, "admins", giving("admin", &[&ann, &erin])).await;
    bed.apply(POLICY, "payroll", listing(&workflow, &[])).await;
    bed.ready(ROLE, "admins").await;
    bed.ready(POLICY, "payroll").await;
    assert_eq!(keep.run_as(&erin, &workflow).await, 200);

    let plan = bed.plan(&[(ROLE, "admins", giving("admin", &[&ann]))], &[]).await.succeeded().stdout;
    assert!(plan.contains(&format!("the API key {key_name}, which {erin} made, still has the role admin")), "{plan}");
    assert!(plan.contains("KEEP_JWT_SECRET"), "{plan}");

    bed.apply(ROLE, "admins", giving("admin", &[&ann])).await;
    assert!(remaining(&bed.ready(ROLE, "admins").await).contains(&key_name));
    assert_eq!(keep.run_as(&erin, &workflow).await, 401, "Keep refuses a user whose role it does not know");
    assert_eq!([keep.run_with_key(&key, &workflow).await, keep.run_in_session(&session, &workflow).await], [200; 2]);
    let event = bed.event("admins", "AccessRemains").await;
    assert!(event.contains(&key_name) && event.contains("a session"), "{event}");

    // Only the status remembers whom the Role has revoked.
    assert!(!bed.published(&operator).await.contains(&key));
    drop(operator);
    let _operator = bed.operator();
    assert!(remaining(&bed.reconcile(ROLE, "admins").await).contains(&key_name));

    Keep::call(keep.as_admin(Method::DELETE, &format!("/settings/apikey/{key_name}"))).await;
    assert_eq!(keep.run_with_key(&key, &workflow).await, 401);
    bed.scan().await;
    let role = bed.until(ROLE, "admins", "rid of the key", |role| !remaining(role).contains(&key_name)).await;
    assert!(remaining(&role).contains("a session"), "no read shows whether a session has ended");
}

#[tokio::test(flavor = "multi_thread")]
async fn someone_is_on_call_for_a_while() {
    let (bed, keep, operator) = serve(Bed::new().await).await;
    // A Role gives Ann her usual role, and Ben has his by hand.
    let (ann, ben) = (keep.add_user("ann").await, keep.add_user_with("ben", "noc").await);
    let (closed, usual) = (keep.add_workflow("Payroll").await, keep.add_workflow("Report").await);
    let verdicts = async |workflow| [keep.run_as(&ann, workflow).await, keep.run_as(&ben, workflow).await];
    let rota = async |start: &str, end: &str| {
        let subjects = [&ann, &ben].map(|name| between(user(name), start, end));
        bed.apply(ROLE, "on-call", json!({"temporary": true, "includes": [builtin("admin")], "subjects": subjects}))
            .await;
        bed.ready(ROLE, "on-call").await
    };
    bed.apply(ROLE, "staff", giving("noc", &[&ann])).await;
    bed.apply(POLICY, "payroll", listing(&closed, &[])).await;
    rota(FAR[0], FAR[1]).await;
    bed.ready(ROLE, "staff").await;
    bed.ready(POLICY, "payroll").await;
    assert_eq!([verdicts(&closed).await, verdicts(&usual).await], [[403; 2], [200; 2]]);

    let start = in_seconds(3);
    rota(&start, FAR[1]).await;
    eventually("the shift has begun", async || verdicts(&closed).await == [200; 2]).await;
    assert!(bed.event("on-call", "GrantStarted").await.contains(&start));
    let staff = bed.reconcile(ROLE, "staff").await;
    assert_eq!([&condition(&staff, "Ready")["status"], &condition(&staff, "Drifted")["status"]], ["True", "False"]);

    // The shift ends while no operator runs.
    drop(operator);
    let end = in_seconds(2);
    let subjects = [&ann, &ben].map(|name| between(user(name), &start, &end));
    bed.edit(ROLE, "on-call", json!({"subjects": subjects})).await;
    until_past(&end).await;
    assert_eq!(verdicts(&closed).await, [200; 2]);
    let operator = bed.operator();
    let over = bed.ready(ROLE, "on-call").await;
    assert_eq!([verdicts(&closed).await, verdicts(&usual).await], [[403; 2], [200; 2]]);
    let writes: Vec<_> = operator.writes().iter().map(|it| json!([it["before"], it["after"]])).collect();
    assert_eq!(writes, vec![json!([["admin"], ["noc"]]); 2], "nobody is locked out on the way back");
    assert!(over["status"]["warnings"].to_string().contains("what has expired gives nothing"), "{over:#}");

    let end = in_seconds(6);
    rota(&start, &end).await;
    assert!(bed.event("on-call", "GrantExpired").await.contains("from [admin] to [noc]"));
    eventually("the second shift is over", async || verdicts(&closed).await == [403; 2]).await;
    assert_eq!(verdicts(&usual).await, [200; 2]);
}

/// Earlier tests have left users and keys behind, which an exclusive Role would have to revoke first.
async fn remove_others_users_and_keys(keep: &Keep) {
    let (users, keys) = (keep.get("/auth/users").await, keep.get("/settings/apikeys").await);
    let users = users.as_array().unwrap().iter().map(|it| it["email"].as_str().unwrap()).filter(|name| *name != "keep");
    let keys = keys["apiKeys"].as_array().unwrap().iter().map(|key| key["reference_id"].as_str().unwrap());
    let paths = users.map(|name| vec!["auth", "users", name]).chain(keys.map(|name| vec!["settings", "apikey", name]));
    for path in paths {
        let mut url = url::Url::parse("http://localhost").unwrap();
        url.path_segments_mut().unwrap().extend(path);
        Keep::call(keep.as_admin(Method::DELETE, url.path())).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn someone_adds_an_admin_and_opens_a_workflow_by_hand() {
    let bed = Bed::alone().await;
    let keep = Keep::start(&bed).await;
    remove_others_users_and_keys(&keep).await;
    bed.credentials(keep.credentials()).await;
    bed.engine(keep.engine_spec()).await;
    let operator = Operator::spawn(bed.operator_command().arg("--listen=127.0.0.1:0"));
    let (ann, closed) = (keep.add_user_with("ann", "noc").await, keep.add_workflow("Payroll").await);
    let admins = giving("admin", &["keep"]);
    bed.apply(ROLE, "admins", admins.clone()).await;
    bed.apply(ROLE, "staff", giving("noc", &[&ann])).await;
    bed.apply(POLICY, "payroll", listing(&closed, &[])).await;
    // Whatever else is in this Keep is named in Git, and left as it is.
    let others = keep.get("/workflows").await;
    let others = others.as_array().unwrap().iter().filter(|it| it["id"] != *closed).map(|it| json!({"id": it["id"]}));
    bed.apply(POLICY, "others", json!({"mode": "Observe", "workflows": others.collect::<Vec<_>>()})).await;
    bed.until_unmanaged(&[]).await;
    assert_eq!(bed.plan(&[], &["--exit-code", "--fail-on-unmanaged"]).await.code, 0);

    let (mallory, open) = (keep.add_user_with("mallory", "admin").await, keep.add_workflow("Backdoor").await);
    let key_name = format!("{}-spare", bed.id);
    let key = keep.make_key(&mallory, &key_name, "admin").await;
    let verdicts = async || {
        [keep.run_as(&mallory, &closed).await, keep.run_with_key(&key, &closed).await, keep.run_as(&ann, &open).await]
    };
    let by_hand = [
        format!("User {mallory}"),
        format!("the key {key_name} of {mallory}"),
        format!("workflow {:?}", keep.named("Backdoor")),
    ];
    let engine = bed.until_unmanaged(&by_hand).await;
    assert_eq!(condition(&engine, "Ready")["status"], "True");
    operator
        .until_metric(&format!("flowgrant_engine_unmanaged{{engine=\"{}\",kind=\"Key\"}}", bed.id), Some(1.0))
        .await;
    let plan = bed.plan(&[], &["--fail-on-unmanaged"]).await;
    assert!(plan.code == 1 && by_hand.iter().all(|name| plan.stdout.contains(name)), "{plan:?}");
    assert_eq!(verdicts().await, [200; 3]);

    let exclusive = with(admins, json!({"exclusive": true}));
    let plan = bed.plan(&[(ROLE, "admins", exclusive.clone())], &["-o", "json"]).await.succeeded().json();
    let targets: Vec<_> =
        plan["engines"][0]["changes"].as_array().unwrap().iter().map(|it| &it["target"]["id"]).collect();
    assert_eq!(targets, [&key_name, &mallory]);
    bed.apply(ROLE, "admins", with(exclusive.clone(), json!({"mode": "Observe"}))).await;
    assert_eq!(bed.ready(ROLE, "admins").await["status"]["drift"]["count"], 2);

    // A read that fails is no proof that Git does not name someone.
    bed.proxy.answer(|call| call.path == "/settings/apikeys", || html_page(500));
    bed.apply(ROLE, "admins", exclusive).await;
    bed.failing(ROLE, "admins", "EngineUnavailable").await;
    assert_eq!(verdicts().await, [200; 3]);
    bed.proxy.heal();

    let everything_else = json!({"fallback": true, "workflows": [{"name": "*"}], "access": []});
    bed.apply(POLICY, "rest", everything_else).await;
    bed.until_unmanaged(&[]).await;
    bed.ready(ROLE, "admins").await;
    bed.ready(POLICY, "rest").await;
    assert_eq!(verdicts().await, [401, 401, 403]);

    keep.set_role(&mallory, "admin").await;
    bed.scan().await;
    assert!(bed.event("admins", "DriftCorrected").await.contains(&mallory));
    assert_eq!([keep.role_of(&mallory).await, keep.role_of("keep").await], ["flowgrant-revoked", "admin"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_workflow_passes_to_and_from_a_fallback_in_one_write() {
    let (bed, keep, operator) = serve(Bed::new().await).await;
    let (ann, ben) = (keep.add_user_with("ann", "noc").await, keep.add_user_with("ben", "noc").await);
    let workflow = keep.add_workflow("Payroll").await;
    let rest = json!({"fallback": true, "workflows": [{"name": keep.named("*")}], "access": [runs(user(&ann))]});
    bed.apply(POLICY, "rest", rest.clone()).await;
    bed.ready(POLICY, "rest").await;
    bed.apply(POLICY, "second", rest).await;
    bed.failing(POLICY, "second", "Conflict").await;
    bed.delete(POLICY, "second").await;

    bed.apply(POLICY, "own", with(listing(&workflow, &[&ben]), json!({"mode": "Observe"}))).await;
    assert_eq!(bed.ready(POLICY, "own").await["status"]["drift"]["count"], 1);
    bed.scan().await;
    assert_eq!(keep.run_as(&ann, &workflow).await, 200, "a policy that only observes takes nothing from the fallback");

    bed.apply(POLICY, "own", listing(&workflow, &[&ben])).await;
    bed.ready(POLICY, "own").await;
    assert_eq!([keep.run_as(&ann, &workflow).await, keep.run_as(&ben, &workflow).await], [403, 200]);
    assert_eq!(condition(&bed.reconcile(POLICY, "rest").await, "Ready")["status"], "True");
    bed.delete(POLICY, "own").await;
    assert_eq!([keep.run_as(&ann, &workflow).await, keep.run_as(&ben, &workflow).await], [200, 403]);
    let lists: Vec<_> = operator.writes().iter().map(|write| write["after"].clone()).collect();
    assert_eq!(lists, [json!([ann]), json!([ben]), json!([ann])]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_policy_says_when_its_names_no_longer_mean_what_they_did() {
    let (bed, keep, _operator) = serve(Bed::new().await).await;
    let (by_id, by_name) = (keep.add_workflow("Payroll").await, keep.add_workflow("Old report").await);
    let (alice, misspelt) = (keep.add_user("alice").await, format!("alcie@{}.example.com", bed.id));
    bed.apply(POLICY, "by-id", listing(&by_id, &[&alice, &misspelt])).await;
    bed.apply(POLICY, "by-name", json!({"workflows": [{"name": keep.named("Old report")}], "access": []})).await;
    bed.scan().await;
    let warnings = bed.ready(POLICY, "by-id").await["status"]["warnings"].to_string();
    assert!(warnings.contains(&format!("Keep has no user {misspelt}")), "{warnings}");
    assert!(!warnings.contains(&format!("Keep has no user {alice}")), "{warnings}");
    bed.ready(POLICY, "by-name").await;

    keep.edit(&by_name, json!({"name": keep.named("New report")})).await;
    Keep::call(keep.as_admin(Method::DELETE, &format!("/workflows/{by_id}"))).await;
    let copy = keep.add_workflow("Payroll").await;
    bed.scan().await;
    let lost = bed.failing(POLICY, "by-id", "ReferenceNotFound").await;
    assert!([&keep.named("Payroll"), &copy].iter().all(|it| ready_message(&lost).contains(*it)), "{lost:#}");
    let tells_the_new_name = |policy: &Value| policy["status"]["warnings"].to_string().contains("New report");
    bed.until(POLICY, "by-name", "aware of the rename", tells_the_new_name).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_first_write_that_comes_late_is_no_correction() {
    let (bed, keep, _operator) = serve(Bed::new().await).await;
    let (held, late) = (keep.add_workflow("Held").await, keep.add_workflow("Late").await);
    bed.apply(POLICY, "older", listing(&held, &[])).await;
    bed.ready(POLICY, "older").await;
    bed.proxy.answer(|call| call.method == Method::PUT, || html_page(500));
    bed.apply(POLICY, "all", json!({"workflows": [{"name": keep.named("*")}], "access": []})).await;
    bed.failing(POLICY, "all", "Conflict").await;
    bed.proxy.heal();
    let policy = bed.until(POLICY, "all", "in sync", |policy| condition(policy, "Drifted")["status"] == "False").await;
    assert_eq!(keep.permissions(&late).await, json!(["admin"]));
    assert!(policy["status"]["drift"]["lastCorrected"].is_null(), "{policy:#}");
}
