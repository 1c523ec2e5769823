//! A stand-in for an instance's Table API, with its traps. Until a test switches one on, it has no quota and hides nothing.

mod access;
mod platform;
mod store;

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};

use axum::body::Bytes;
use axum::extract::{Form, Path, Query, Request, State};
use axum::http::{HeaderMap, Method, StatusCode};
use axum::middleware::{self, Next};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::{get, patch, post};
use axum::{Json, Router};
pub use platform::*;
use serde_json::{Value, json};
use store::Row;
pub use store::UPDATED;

use crate::support::Server;

pub const CLIENT_ID: &str = "stand-in-client";
pub const CLIENT_SECRET: &str = "stand-in-client-secret";
pub const PASSWORD: &str = "stand-in-password";
/// `integration:stand-in-password`.
const BASIC: &str = "Basic aW50ZWdyYXRpb246c3RhbmQtaW4tcGFzc3dvcmQ=";

type Parameters = HashMap<String, String>;
/// Tables, each with a column or a row's id.
type Places = BTreeSet<(&'static str, String)>;

#[derive(Default)]
pub struct Traps {
    /// ACLs remove these after the page is cut. They still count.
    pub hidden_rows: Places,
    pub hidden_columns: Places,
    /// A query term on one of these is dropped, and the rest runs.
    pub ignored_terms: Places,
    /// A write succeeds without these.
    pub dropped_fields: Places,
    pub closed_tables: BTreeSet<&'static str>,
    /// A page with more rows than this is cancelled midway, after the 200 has been sent.
    pub largest_page: Option<usize>,
    /// Such a page gets this status instead, and no rows.
    pub cancels_with: Option<u16>,
    /// This many calls get 429.
    pub throttled_calls: usize,
    pub hibernating: bool,
}

pub struct Instance {
    pub db: Database,
    pub traps: Traps,
    /// Clear it to make them expire.
    pub tokens: BTreeSet<String>,
}

type Shared = Arc<Mutex<Instance>>;

pub struct StandIn {
    pub server: Server,
    instance: Shared,
}

impl StandIn {
    pub async fn start() -> Self {
        let instance = Instance { db: Database::stock(), traps: Traps::default(), tokens: BTreeSet::new() };
        let instance = Arc::new(Mutex::new(instance));
        let router = Router::new()
            .route("/api/now/v2/table/{table}", get(list).post(create))
            .route("/api/now/v2/table/{table}/{id}", patch(change).delete(change))
            .route("/api/now/ui/user/current_user", get(async || Json(json!({"result": {"user_name": ACCOUNT}}))))
            .route("/oauth_token.do", post(token))
            .layer(middleware::from_fn_with_state(instance.clone(), admit))
            .with_state(instance.clone());
        Self { server: Server::start(router).await, instance }
    }

    pub fn lock(&self) -> MutexGuard<'_, Instance> {
        self.instance.lock().unwrap()
    }
}

fn failure(status: u16, message: &str) -> Response {
    let body = json!({"error": {"message": message, "detail": null}, "status": "failure"});
    (StatusCode::from_u16(status).unwrap(), Json(body)).into_response()
}

fn has(places: &Places, table: &str, item: &str) -> bool {
    places.iter().any(|place| place.0 == table && place.1 == item)
}

async fn admit(State(instance): State<Shared>, request: Request, next: Next) -> Response {
    let refusal = instance.lock().unwrap().refuse(request.method(), request.uri().path(), request.headers());
    match refusal {
        _ if request.uri().to_string().len() > 8192 => failure(414, "URI too long"),
        Some(refusal) => refusal,
        None => next.run(request).await,
    }
}

impl Instance {
    fn refuse(&mut self, method: &Method, path: &str, headers: &HeaderMap) -> Option<Response> {
        let header = |name| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let table = path.strip_prefix("/api/now/v2/table/").and_then(|rest| rest.split('/').next());
        let token = header("authorization").strip_prefix("Bearer ").unwrap_or_default();
        Some(if self.traps.hibernating {
            Html("<html><title>Instance Hibernating page</title></html>").into_response()
        } else if path == "/oauth_token.do" {
            return None;
        } else if header("authorization") != BASIC && !self.tokens.contains(token) {
            failure(401, "User Not Authenticated")
        } else if self.traps.throttled_calls > 0 {
            self.traps.throttled_calls -= 1;
            ([("retry-after", "1")], failure(429, "Rate limit exceeded")).into_response()
        } else if method != Method::GET && [header("accept"), header("content-type")] != ["application/json"; 2] {
            failure(400, "Accept and Content-Type are required")
        } else if !self.db.tables.contains_key(table?) {
            failure(400, "Invalid table")
        } else if self.traps.closed_tables.contains(table?) {
            failure(403, "Insufficient rights to query records")
        } else {
            return None;
        })
    }

    /// Unknown and hidden fields vanish. A reference is an object unless the caller asks otherwise.
    fn show(&self, table: &str, row: &Row, parameters: &Parameters) -> Value {
        let plain = parameters.get("sysparm_exclude_reference_link").is_some_and(|it| it == "true");
        let value = |field: &str| {
            let (column, onward) = field.split_once('.').map_or((field, None), |(column, rest)| (column, Some(rest)));
            let own = row.get(column).filter(|_| !has(&self.traps.hidden_columns, table, column))?;
            Some(match (target_of(column), onward) {
                (Some(target), Some(onward)) => match self.db.tables[target].get(own) {
                    _ if has(&self.traps.hidden_rows, target, own) => return None,
                    Some(referenced) => json!(referenced.get(onward)?),
                    None => json!(""),
                },
                (Some(_), None) if !plain && !own.is_empty() => json!({"link": "", "value": own}),
                (_, None) => json!(own),
                (None, Some(_)) => return None,
            })
        };
        let all = row.keys().cloned().collect::<Vec<_>>().join(",");
        let fields = parameters.get("sysparm_fields").unwrap_or(&all).split(',');
        fields.filter_map(|field| Some((field, value(field)?))).collect()
    }

    fn write(&mut self, table: &str, id: &str, body: &[u8], parameters: &Parameters) -> Json<Value> {
        let mut fields: Row = serde_json::from_slice(body).unwrap();
        let sets_required_roles = ["admin", "playbook.admin"].iter().any(|role| self.db.holds(ACCOUNT, role));
        fields.retain(|column, _| {
            !has(&self.traps.dropped_fields, table, column) && (column != REQUIRED_ROLES || sets_required_roles)
        });
        self.db.put(table, id, fields);
        Json(json!({"result": self.show(table, self.db.tables[table].get(id).unwrap(), parameters)}))
    }
}

async fn token(State(instance): State<Shared>, Form(form): Form<Parameters>) -> Response {
    let given = ["grant_type", "client_id", "client_secret"].map(|name| form.get(name).map_or("", String::as_str));
    if given != ["client_credentials", CLIENT_ID, CLIENT_SECRET] {
        return (
            StatusCode::UNAUTHORIZED,
            Json(json!({"error": "server_error", "error_description": "access_denied"})),
        )
            .into_response();
    }
    let mut instance = instance.lock().unwrap();
    let token = format!("token-{}", instance.db.new_id());
    instance.tokens.insert(token.clone());
    Json(json!({"access_token": token, "token_type": "Bearer", "expires_in": 1799})).into_response()
}

async fn list(
    State(instance): State<Shared>,
    Path(table): Path<String>,
    Query(parameters): Query<Parameters>,
) -> Response {
    let instance = instance.lock().unwrap();
    let number = |name: &str, default| parameters.get(name).map_or(default, |number| number.parse().unwrap());
    let query = parameters.get("sysparm_query").map_or("", String::as_str);
    let rows = instance.db.tables[&*table].select(query, &|column| has(&instance.traps.ignored_terms, &table, column));
    let window = rows.iter().skip(number("sysparm_offset", 0)).take(number("sysparm_limit", 10_000));
    let visible = window.filter(|row| !has(&instance.traps.hidden_rows, &table, &row["sys_id"]));
    let page: Vec<Value> = visible.map(|row| instance.show(&table, row, &parameters)).collect();
    let body = match instance.traps.largest_page.filter(|largest| page.len() > *largest) {
        Some(sent) => {
            if let Some(status) = instance.traps.cancels_with {
                return failure(status, "Transaction cancelled: maximum execution time exceeded");
            }
            json!({"result": page[..sent], "error": {"message": "Transaction cancelled"}, "status": "failure"})
        }
        None => json!({"result": page}),
    };
    ([("x-total-count", rows.len().to_string())], Json(body)).into_response()
}

async fn create(
    State(instance): State<Shared>,
    Path(table): Path<String>,
    Query(parameters): Query<Parameters>,
    body: Bytes,
) -> Response {
    let mut instance = instance.lock().unwrap();
    if instance.db.refuses_link(&table, &serde_json::from_slice(&body).unwrap()) {
        return failure(403, "Operation Failed");
    }
    let id = instance.db.new_id();
    (StatusCode::CREATED, instance.write(&table, &id, &body, &parameters)).into_response()
}

async fn change(
    State(instance): State<Shared>,
    method: Method,
    Path((table, id)): Path<(String, String)>,
    Query(parameters): Query<Parameters>,
    body: Bytes,
) -> Response {
    let mut instance = instance.lock().unwrap();
    let row = instance.db.tables[&*table].get(&id).filter(|_| !has(&instance.traps.hidden_rows, &table, &id));
    let Some(row) = row else { return failure(404, "No Record found") };
    if row.get("inherited").is_some_and(|it| it == "true") || row.get("sys_policy").is_some_and(|it| !it.is_empty()) {
        return failure(403, "Operation Failed");
    }
    if method == Method::DELETE {
        instance.db.delete(&table, &id);
        return StatusCode::NO_CONTENT.into_response();
    }
    instance.write(&table, &id, &body, &parameters).into_response()
}
