//! A stand-in for Magpai's one workflow path. Whether a reply shows the settings is not documented, so it can do either.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use axum::extract::{Path, State};
use axum::http::{HeaderMap, Method, StatusCode};
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};

use crate::support::Server;

pub const TEAM: &str = "acme";
pub const API_KEY: &str = "stand-in-team-key";

#[derive(Default)]
pub struct Team {
    /// By id: each workflow's name and settings.
    pub workflows: BTreeMap<String, Value>,
    pub hides_settings: bool,
    pub runs: usize,
}

pub struct StandIn {
    pub server: Server,
    team: Arc<Mutex<Team>>,
}

impl StandIn {
    pub async fn start() -> Self {
        let team = Arc::<Mutex<Team>>::default();
        let router = Router::new().route("/api/v1/team/{slug}/workflow/{id}", get(workflow).post(workflow));
        Self { server: Server::start(router.with_state(team.clone())).await, team }
    }

    pub fn lock(&self) -> MutexGuard<'_, Team> {
        self.team.lock().unwrap()
    }
}

async fn workflow(
    State(team): State<Arc<Mutex<Team>>>,
    method: Method,
    headers: HeaderMap,
    Path((slug, id)): Path<(String, String)>,
) -> Result<Json<Value>, StatusCode> {
    if headers.get("x-api-key").is_none_or(|key| key != API_KEY) {
        return Err(StatusCode::UNAUTHORIZED);
    }
    let mut team = team.lock().unwrap();
    let workflow = team.workflows.get(&id).filter(|_| slug == TEAM).ok_or(StatusCode::NOT_FOUND)?.clone();
    if workflow["archived"] == true && (method == Method::POST || team.hides_settings) {
        return Err(StatusCode::BAD_REQUEST);
    }
    if method == Method::POST {
        team.runs += 1;
        return Ok(Json(json!({"runId": team.runs.to_string(), "workflowId": id, "status": "queued"})));
    }
    // An input may be named like a setting.
    let schema = json!({"id": id, "name": workflow["name"], "inputs": {"visibility": "team"}});
    Ok(Json(if team.hides_settings { schema } else { workflow }))
}
