//! The client against replies that a healthy Airflow does not give. `tests/e2e` has the real server.

use std::sync::{Arc, Mutex};

use axum::extract::Request;
use axum::http::StatusCode;
use serde_json::{Value, json};

use super::connect;
use crate::api::{Reason, WORKFLOW};
use crate::engines::airflow::model::{ACCESS, EXISTS, PERMISSIONS, ROLE};
use crate::engines::{Adapter, Connection, Credentials, Supervisor};
use crate::plan::{Change, Target, Values, values};

struct Leader;

impl Supervisor for Leader {
    fn may_write(&self) -> bool {
        true
    }
}

type Answer = (u16, Value);
type Calls = Arc<Mutex<Vec<String>>>;

fn page(key: &str, items: &[Value], total: usize) -> Answer {
    (200, json!({key: items, "total_entries": total}))
}

fn providers(version: &str) -> Answer {
    page("providers", &[json!({"package_name": "apache-airflow-providers-fab", "version": version})], 1)
}

fn dags(ids: &[&str], total: usize) -> Answer {
    let dags: Vec<Value> = ids.iter().map(|id| json!({"dag_id": id, "tags": [], "is_stale": false})).collect();
    page("dags", &dags, total)
}

fn healthy(call: &str) -> Answer {
    match call.split('?').next().unwrap() {
        "GET /api/v2/version" => (200, json!({"version": "3.3.2"})),
        "POST /auth/token" => (201, json!({"access_token": "token"})),
        "GET /api/v2/providers" => providers("3.12.0"),
        "GET /api/v2/dags" => dags(&[], 0),
        "GET /auth/fab/v1/roles" => page("roles", &[], 0),
        "GET /auth/fab/v1/users" => page("users", &[], 0),
        "GET /auth/fab/v1/users/operator" => (200, json!({"username": "operator", "email": "o", "roles": []})),
        _ => (404, json!({"detail": "Not found"})),
    }
}

/// A client of a server that answers as a healthy one wherever `odd` does not. A string is sent as it is.
async fn serve(odd: impl Fn(&str) -> Option<Answer> + Clone + Send + Sync + 'static) -> (Box<dyn Adapter>, Calls) {
    let (calls, listener) = (Calls::default(), tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap());
    let (url, seen) = (format!("http://{}", listener.local_addr().unwrap()), calls.clone());
    let answer = move |request: Request| {
        let call = format!("{} {}", request.method(), request.uri());
        let (status, body) = odd(&call).unwrap_or_else(|| healthy(&call));
        seen.lock().unwrap().push(call);
        std::future::ready((
            StatusCode::from_u16(status).unwrap(),
            body.as_str().map_or(body.to_string(), str::to_owned),
        ))
    };
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(answer)).into_future());
    let spec = serde_json::from_value(json!({"airflow": {"url": url}, "credentialsRef": {"name": "s"}})).unwrap();
    let credentials =
        Credentials([("username".into(), "operator".into()), ("password".into(), "secret".into())].into());
    (connect(&Connection { name: String::new(), spec, credentials, supervisor: Arc::new(Leader) }).unwrap(), calls)
}

fn count(calls: &Calls, start: &str) -> usize {
    calls.lock().unwrap().iter().filter(|call| call.starts_with(start)).count()
}

fn creation() -> Change {
    Change::new(Target::new(ROLE, "r"), EXISTS, Values::new(), values(["true"]))
}

#[tokio::test]
async fn a_server_that_cannot_revoke_is_refused_before_any_write() {
    let html = || json!("<!doctype html>");
    for (odd, cause) in [
        (
            vec![("/api/v2/version", (404, html())), ("/api/v1/version", (200, json!({"version": "2.11.2"})))],
            "Airflow 2.11.2",
        ),
        (vec![("/auth/fab/v1/roles", (200, html()))], "FabAuthManager"),
        (vec![("/api/v2/providers", providers("3.8.0"))], "provider 3.8.0"),
    ] {
        let (client, calls) =
            serve(move |call| odd.iter().find(|(path, _)| call.contains(path)).map(|(_, answer)| answer.clone())).await;
        let creation = creation();
        let errors = [client.preflight().await.unwrap_err(), client.apply(&creation).await.unwrap_err()];
        for error in
            errors.into_iter().chain(client.apply_batch(&[&creation]).await.into_iter().map(Result::unwrap_err))
        {
            assert!(error.reason() == Reason::Unsupported && error.to_string().contains(cause), "{error}");
        }
        assert_eq!(count(&calls, "POST /auth/fab"), 0);
    }
}

#[tokio::test]
async fn a_provider_of_unknown_version_that_does_not_remove_gets_no_further_grant() {
    let (client, calls) = serve(|call| match call {
        _ if call.contains("/providers") => Some((403, json!({"detail": "Forbidden"}))),
        _ if call.contains("/roles/r") => Some((
            200,
            json!({"name": "r", "actions": [{"action": {"name": "can_edit"}, "resource": {"name": "Pools"}}]}),
        )),
        _ => None,
    })
    .await;
    let removal = Change::new(Target::new(ROLE, "r"), PERMISSIONS, values(["Pools.can_edit"]), Values::new());
    for change in [removal, creation()] {
        assert_eq!(client.apply(&change).await.unwrap_err().reason(), Reason::Unsupported);
    }
    assert_eq!(count(&calls, "POST /auth/fab"), 0);
}

#[tokio::test]
async fn a_role_that_has_gone_has_nothing_to_lose_and_can_gain_nothing() {
    let (client, calls) = serve(|_| None).await;
    let change = |before, after| Change::new(Target::new(WORKFLOW, "a"), ACCESS, before, after);
    let right = || values(["DAG.can_edit to gone"]);
    assert_eq!(client.apply(&change(right(), Values::new())).await, Ok(()));
    assert_eq!(client.apply(&change(Values::new(), right())).await.unwrap_err().reason(), Reason::EngineUnavailable);
    assert_eq!(count(&calls, "PATCH"), 0);
}

#[tokio::test]
async fn a_list_counts_only_if_its_pages_join_up_to_its_total() {
    for (second_page, found) in [
        (dags(&["b", "c"], 3), Some(3)),
        (dags(&["b", "c"], 4), None),
        (dags(&["c", "d"], 3), None),
        (dags(&["b"], 3), None),
        (dags(&["b", "a"], 3), None),
    ] {
        let (client, _) = serve(move |call| {
            let is_first = call.ends_with("offset=0");
            call.starts_with("GET /api/v2/dags?")
                .then(|| if is_first { dags(&["a", "b"], 3) } else { second_page.clone() })
        })
        .await;
        assert_eq!(client.scan(&[].into()).await.ok().map(|observed| observed.all(WORKFLOW).count()), found);
    }
}

#[tokio::test]
async fn a_reader_who_sees_only_some_dags_reads_none() {
    let (client, _) =
        serve(|call| call.starts_with("GET /api/v2/dags/").then(|| (403, json!({"detail": "Forbidden"})))).await;
    assert!(client.scan(&[].into()).await.unwrap_err().to_string().contains("DAGs.can_read"));
    assert!(client.preflight().await.unwrap().missing_rights[0].contains("DAGs.can_read"));
}

#[tokio::test]
async fn a_refused_password_rests_and_a_voided_token_is_replaced_once() {
    let (client, calls) = serve(|call| (call == "POST /auth/token").then(|| (401, json!({"detail": "no"})))).await;
    for _ in 0..3 {
        assert!(client.preflight().await.unwrap_err().to_string().contains("credentials"));
    }
    assert_eq!(count(&calls, "POST /auth/token"), 1);

    let (client, calls) =
        serve(|call| call.contains("/providers").then(|| (403, json!({"detail": "Invalid JWT token"})))).await;
    assert!(client.preflight().await.unwrap_err().to_string().contains("token is invalid"));
    assert_eq!(count(&calls, "POST /auth/token"), 2);
}
