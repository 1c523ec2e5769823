//! Metrics, probes and logs.

use std::collections::BTreeSet;

use axum::response::IntoResponse;
use serde_json::{Value, json};

use super::read;
use crate::contract::{Fixture, Scene};
use crate::dynatrace::Dynatrace;
use crate::keep::Keep;
use crate::support::*;

struct Watched {
    scene: Scene<Keep>,
    operator: Operator,
}

impl Watched {
    async fn converged() -> Self {
        let scene = Scene::<Keep>::bare(Bed::new().await).await;
        let operator =
            Operator::spawn(scene.bed.operator_command().args(["--listen=127.0.0.1:0", "--log-format=json"]));
        scene.declare(json!({})).await;
        scene.all_ready().await;
        let watched = Self { scene, operator };
        watched.until("resources", r#",kind="Role",reason="Reconciled""#, 2.0).await;
        watched.until("resources", r#",kind="WorkflowPolicy",reason="Reconciled""#, 1.0).await;
        watched
    }

    fn series(&self, name: &str, labels: &str) -> String {
        format!("flowgrant_{name}{{engine=\"{}\"{labels}}}", self.scene.bed.id)
    }

    async fn value(&self, name: &str, labels: &str) -> f64 {
        self.operator.metric(&self.series(name, labels)).await.unwrap()
    }

    async fn until(&self, name: &str, labels: &str, value: f64) {
        self.operator.until_metric(&self.series(name, labels), Some(value)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn drift_is_counted_without_naming_anyone_and_series_go_with_their_engine() {
    let watched = Watched::converged().await;
    let (scene, bed) = (&watched.scene, &watched.scene.bed);
    watched.until("engine_up", "", 1.0).await;
    watched.until("engine_scan_interval_seconds", "", 3600.0).await;
    assert!(watched.value("time_to_enforce_seconds_count", "").await >= 2.0);

    bed.edit(POLICY, "policy", json!({"mode": "Observe"})).await;
    bed.ready(POLICY, "policy").await;
    scene.engine.let_in(&scene.bob, &scene.workflow).await;
    bed.scan().await;
    watched.until("resources_drifted", "", 1.0).await;
    bed.edit(POLICY, "policy", json!({"mode": "Enforce"})).await;
    watched.until("resources_drifted", "", 0.0).await;
    watched.until("drift_corrections_total", "", 0.0).await;
    scene.engine.let_in(&scene.bob, &scene.workflow).await;
    bed.scan().await;
    watched.until("drift_corrections_total", "", 1.0).await;

    bed.put(ROLE, "stray", json!({"spec": {"engineRef": {"name": scene.alice}}})).await.unwrap();
    bed.scan().await;
    let page = watched.operator.get("/metrics").await.1;
    assert!(!page.contains("alice") && !page.contains("bob") && !page.contains("ledger"), "{page}");
    for line in watched.operator.log().lines() {
        assert!(serde_json::from_str::<Value>(line).is_ok_and(|line| line.is_object()), "{line}");
    }

    bed.delete(POLICY, "policy").await;
    watched.until("resources", r#",kind="WorkflowPolicy",reason="Reconciled""#, 0.0).await;
    for (kind, name) in [(ROLE, "team"), (ROLE, "runners"), (ENGINE, &bed.id)] {
        bed.delete(kind, name).await;
    }
    eventually("its series are gone", async || !watched.operator.get("/metrics").await.1.contains(&bed.id)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_revocation_that_waits_for_the_engine_shows_and_is_timed_from_the_edit() {
    let watched = Watched::converged().await;
    let (scene, bed) = (&watched.scene, &watched.scene.bed);
    let (count, sum) = ("time_to_revoke_seconds_count", "time_to_revoke_seconds_sum");
    let (count_before, sum_before) = (watched.value(count, "").await, watched.value(sum, "").await);
    bed.proxy.answer(|_| true, || json_reply(500, &json!({})));
    bed.edit(ROLE, "team", json!({"subjects": []})).await;
    watched.until("resources_revoking", "", 1.0).await;
    watched.until("engine_up", "", 0.0).await;
    assert!(watched.value("engine_calls_total", r#",outcome="server_error""#).await >= 1.0);

    let outage = std::time::Instant::now();
    bed.proxy.answer(|_| true, || (http::StatusCode::TOO_MANY_REQUESTS, [("retry-after", "1")]).into_response());
    eventually("a request has waited", async || watched.value("engine_throttled_seconds_total", "").await > 0.5).await;
    assert!(watched.value("engine_calls_total", r#",outcome="throttled""#).await >= 1.0);
    let outage = outage.elapsed().as_secs_f64();
    assert!(watched.value("engine_scan_age_seconds", "").await >= outage);

    bed.proxy.heal();
    bed.reconcile(ENGINE, &bed.id).await;
    watched.until(count, "", count_before + 1.0).await;
    assert_eq!(scene.who_runs().await, [false, false]);
    assert!(watched.value(sum, "").await - sum_before >= outage);
    watched.until("resources_revoking", "", 0.0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_policy_is_counted_for_as_long_as_it_lacks_consent() {
    let scene = Scene::<Dynatrace>::bare(Bed::new().await).await;
    let bed = &scene.bed;
    let operator = Operator::spawn(bed.operator_command().arg("--listen=127.0.0.1:0"));
    let series = format!("flowgrant_resources_missing_consent{{engine=\"{}\"}}", bed.id);
    let actor = json!({"kind": "ServiceUser", "name": "bot"});
    bed.apply(POLICY, "policy", json!({"workflows": [{"id": scene.workflow}], "runAs": actor})).await;
    operator.until_metric(&series, Some(1.0)).await;
    let grant = json!({"serviceUser": {"name": "bot", "create": true}, "grantedTo": [user("author@example.com")], "consent": {}});
    bed.apply(GRANT, "bot", grant).await;
    operator.until_metric(&series, Some(0.0)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn alerts_dashboard_and_manual_name_only_metrics_that_exist() {
    let names = |text: &str| -> BTreeSet<String> {
        let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        words.filter(|word| word.starts_with("flowgrant_")).map(str::to_owned).collect()
    };
    let page = Watched::converged().await.operator.get("/metrics").await.1;
    let series = names(&page.lines().filter(|line| !line.starts_with('#')).collect::<Vec<_>>().join("\n"));
    for file in ["charts/flowgrant/files/alerts.yaml", "charts/flowgrant/files/dashboard.json"] {
        let used = names(&read(file));
        assert!(!used.is_empty() && used.is_subset(&series), "{file}: {:?}", used.difference(&series));
    }
    let family =
        |name: &String| ["_bucket", "_sum", "_count"].iter().fold(name.clone(), |name, end| name.replace(end, ""));
    assert_eq!(names(&read("docs/reference/status.md")), series.iter().map(family).collect());
}

#[tokio::test(flavor = "multi_thread")]
async fn an_operator_that_cannot_list_is_alive_but_not_ready_and_says_why() {
    let bed = Bed::new().await;
    let arguments = ["-n", &bed.id, "--listen=127.0.0.1:0", "--engine-selector=not a selector"];
    let operator = Operator::spawn(Operator::command().args(arguments));
    eventually("it complains", async || operator.log().contains("unable to parse requirement")).await;
    assert_eq!(operator.get("/readyz").await.0, 503);
    assert_eq!(operator.get("/healthz").await.0, 200);

    let taken = operator.url().await.replace("http://", "");
    let refused = flowgrant(&["run", "-n", &bed.id, "--engine-selector=bed=none", "--listen", &taken], "").await;
    assert!(refused.code == 2 && refused.stderr.contains(&format!("cannot listen on {taken}")), "{refused:?}");
}

#[tokio::test]
async fn bad_flags_are_refused_by_name() {
    for (flags, cause) in [
        (["--lease=Not_A_Name", "--log-level=info"], "lower-case"),
        (["--lease=a", "--lease-seconds=1"], "--lease-seconds"),
        (["--lease-seconds=15", "--log-level=info"], "--lease <NAME>"),
        (["--listen=8080", "--log-level=info"], "--listen"),
    ] {
        let refused = flowgrant(&["run", "--context=none", flags[0], flags[1]], "").await;
        assert!(refused.code == 2 && refused.stderr.contains(cause), "{refused:?}");
    }
}
