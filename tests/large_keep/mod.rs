//! A stand-in for a Keep with more workflows than the real one can be given in a benchmark's time.
//!
//! It serves the few routes that a policy on workflows needs, and it serves only the benchmark of memory.

use std::sync::{Arc, Mutex};

use axum::extract::{Path, State};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};

type Rows = Arc<Mutex<Vec<Value>>>;

#[derive(Deserialize)]
struct Page {
    cel: String,
    limit: usize,
    offset: usize,
}

fn id(number: usize) -> String {
    format!("00000000-0000-4000-8000-{number:012}")
}

fn number(id: &str) -> usize {
    id.rsplit('-').next().unwrap().parse().unwrap()
}

/// A filter asks for what has changed since the last list, and nobody else edits these workflows.
async fn query(State(rows): State<Rows>, Json(page): Json<Page>) -> Json<Value> {
    let rows = rows.lock().unwrap();
    let matching = if page.cel.is_empty() { &rows[..] } else { &[] };
    let results: Vec<&Value> = matching.iter().skip(page.offset).take(page.limit).collect();
    Json(json!({"count": matching.len(), "results": results}))
}

async fn read(State(rows): State<Rows>, Path(id): Path<String>) -> Json<Value> {
    Json(rows.lock().unwrap()[number(&id)].clone())
}

async fn save(State(rows): State<Rows>, Path(id): Path<String>, yaml: String) -> Json<Value> {
    let row = &mut rows.lock().unwrap()[number(&id)];
    (row["workflow_raw"], row["revision"]) = (json!(yaml), json!(row["revision"].as_u64().unwrap() + 1));
    Json(json!({"workflow_id": id, "revision": row["revision"]}))
}

/// Serves until the process ends, and returns its address. The workflows are called `Workflow 0` and so on.
pub async fn start(users: impl Iterator<Item = String>, workflows: usize) -> String {
    let rows = (0..workflows).map(|number| {
        let name = format!("Workflow {number}");
        let yaml = format!("workflow:\n  id: w{number}\n  name: {name}\n  triggers:\n  - type: manual\n");
        json!({"id": id(number), "name": name, "workflow_raw": yaml, "revision": 1, "disabled": false})
    });
    let fixed = |body: Value| get(async move || Json(body));
    let routes = Router::new()
        .route("/", fixed(json!({"version": "0.54.2"})))
        .route("/whoami", fixed(json!({"tenant_id": "keep"})))
        .route("/auth/users", fixed(users.map(|email| json!({"email": email, "role": "noc"})).collect()))
        .route("/auth/roles", fixed(json!([])))
        .route("/settings/apikeys", fixed(json!({"apiKeys": []})))
        .route("/workflows/query", post(query))
        .route("/workflows/{id}", get(read).put(save))
        .with_state(Arc::new(Mutex::new(rows.collect())));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, routes).into_future());
    url
}
