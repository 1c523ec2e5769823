//! Servers that flowgrant cannot manage. The old ones are stand-ins, since the test bed has only one release.

use std::collections::BTreeSet;

use axum::Router;
use axum::body::to_bytes;
use axum::extract::Request;
use reqwest::Method;

use super::server::{AirflowServer, ROLES, pairs_of};
use super::*;

/// Both `check` and the Engine's status must give the cause, and nothing may be written.
async fn assert_refused(bed: &Bed, connection: Value, causes: &[&str]) {
    bed.credentials(AirflowServer::admin_credentials()).await;
    bed.engine(connection).await;
    bed.apply(ROLE, "team", giving(&["Jobs.can_read"], &[])).await;
    let _operator = bed.operator();
    let engine = bed.failing(ENGINE, &bed.id, "Unsupported").await;
    not_ready(bed, ROLE, "team").await;
    let checked = ask(bed, &["check"], "").await;
    assert_eq!(checked.code, 1, "{checked:?}");
    for cause in causes {
        assert!(ready_message(&engine).contains(cause) && checked.stdout.contains(cause), "{engine:#} {checked:?}");
    }
    bed.scan().await;
    let writes: Vec<_> = bed.proxy.take_calls().into_iter().filter(Airflow::is_write).collect();
    assert!(writes.is_empty(), "{writes:?}");
}

/// Airflow 2 has no `/auth/token` and no `/api/v2`, and takes no bearer token on the paths that it shares with 3.
fn airflow_2(request: &Request) -> axum::response::Response {
    let problem = |status: u16, title: &str| {
        json_reply(status, &json!({"title": title, "status": status, "detail": null, "type": "about:blank"}))
    };
    match request.uri().path() {
        "/api/v1/version" => json_reply(200, &json!({"version": "2.11.2", "git_version": null})),
        path if path.starts_with("/api/v1/") || path.starts_with("/auth/fab/v1/") => problem(403, "Forbidden"),
        _ => html_page(404),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn airflow_2_is_refused_before_any_write() {
    let bed = Bed::new().await;
    let server = Server::start(Router::new().fallback(async |request: Request| airflow_2(&request))).await;
    assert_refused(&bed, json!({"airflow": {"url": bed.proxy.before(&server.url).await}}), &["Airflow 2"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_default_auth_manager_is_refused_before_any_write() {
    let (bed, passwords) = (Bed::new().await, tempfile::NamedTempFile::new().unwrap());
    let name = testbed_var("AIRFLOW_USERNAME");
    std::fs::write(&passwords, json!({&name: testbed_var("AIRFLOW_PASSWORD")}).to_string()).unwrap();
    let settings = json!({
        "AIRFLOW__CORE__AUTH_MANAGER": "airflow.api_fastapi.auth.managers.simple.simple_auth_manager.SimpleAuthManager",
        "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_USERS": format!("{name}:admin"),
        "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE": passwords.path(),
    });
    let airflow = Airflow::on(AirflowServer::start(settings).await, &bed).await;
    assert_refused(&bed, airflow.engine_spec(), &["auth_manager", "FabAuthManager"]).await;
}

/// Makes the real server give another version for its FAB provider.
fn show_provider(bed: &Bed, version: &'static str) {
    bed.proxy.intercept(move |call, forward| async move {
        let reply = forward.await;
        if !call.path.starts_with("/api/v2/providers") {
            return reply;
        }
        let mut page: Value = serde_json::from_slice(&to_bytes(reply.into_body(), usize::MAX).await.unwrap()).unwrap();
        let providers = page["providers"].as_array_mut().unwrap().iter_mut();
        for provider in providers.filter(|row| row["package_name"] == "apache-airflow-providers-fab") {
            provider["version"] = json!(version);
        }
        json_reply(200, &page)
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn a_provider_before_3_8_1_is_refused_before_any_write() {
    let bed = Bed::new().await;
    let airflow = Airflow::start(&bed).await;
    show_provider(&bed, "3.8.0");
    assert_refused(&bed, airflow.engine_spec(), &["3.8.0", "3.8.1"]).await;
    // Compared as text, some of these would fall on the wrong side.
    for (version, code) in [("2.10.0", 1), ("3.7.12", 1), ("3.8.1", 0), ("3.10.0", 0), ("10.0.0", 0)] {
        show_provider(&bed, version);
        assert_eq!(ask(&bed, &["check"], "").await.code, code, "{version}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_patch_that_is_echoed_but_removes_nothing_is_not_taken_for_a_revocation() {
    let (scene, _operator) = Scene::<Airflow>::converged().await;
    let (bed, team) = (&scene.bed, derived(&scene.bed, "team"));
    // This is how an old provider answers a PATCH that only takes away.
    bed.proxy.intercept(|call, forward| async move {
        if call.method == Method::PATCH && call.path.starts_with(ROLES) {
            let echo: Value = serde_json::from_slice(&call.body).unwrap();
            assert_eq!(pairs_of(&echo), BTreeSet::new());
            return json_reply(200, &echo);
        }
        forward.await
    });
    scene.take_writes();
    bed.edit(POLICY, "policy", json!({"access": []})).await;
    let policy = not_ready(bed, POLICY, "policy").await;
    assert!(!scene.take_writes().is_empty());
    assert!(policy["status"]["inventory"].to_string().contains(&team), "it must still answer for the grant");

    bed.proxy.heal();
    bed.ready(POLICY, "policy").await;
    assert_eq!(scene.who_runs().await, [false, false]);
}
