//! A stand-in for Dynatrace's token endpoint, account API and Automation API, on one port.
//!
//! It is strict where the API is documented, and has a switch in [`Behaviour`] where it is not.

mod account;
mod automation;
mod bindings;
mod iam;
mod statements;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::io::Write;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

pub use account::{Account, Binding};
pub use automation::Workflow;
use axum::body::Bytes;
use axum::extract::{Path, Query};
use axum::http::{HeaderMap, Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router, routing};
use serde_json::{Value, json};

use crate::support::Server;

pub const ACCOUNT: &str = "11111111-2222-4333-8444-555555555555";
pub const ENVIRONMENT: &str = "abc12345";
pub const CLIENT_ID: &str = "dt0s02.STANDIN";
pub const CLIENT_SECRET: &str = "dt0s02.STANDIN.SECRET";
pub const TOKEN_PATH: &str = "/sso/oauth2/token";
const TIME: &str = "2026-01-01T00:00:00Z";

#[expect(clippy::struct_excessive_bools, reason = "each is one open question")]
pub struct Behaviour {
    /// The most calls to the account API in so long a time. `None` switches the quota off.
    pub quota: Option<(usize, Duration)>,
    pub token_life: Duration,
    /// How long a write to the account takes to show in reads.
    pub lag: Duration,
    pub largest_page: usize,
    pub lacks_scopes: BTreeSet<&'static str>,
    pub admin_mode_keeps_actor: bool,
    /// Whether an administrator may name another person as the actor.
    pub any_person_may_be_actor: bool,
    pub ignores_owner: bool,
    /// Whether a `PUT` whose filter matches no binding makes one.
    pub put_creates_bindings: bool,
    pub groups_show_service_users: bool,
    pub boundaries_keep_metadata: bool,
}

impl Default for Behaviour {
    fn default() -> Self {
        Self {
            quota: Some((200, Duration::from_mins(1))),
            token_life: Duration::from_mins(5),
            lag: Duration::ZERO,
            largest_page: 100,
            lacks_scopes: BTreeSet::new(),
            admin_mode_keeps_actor: true,
            any_person_may_be_actor: false,
            ignores_owner: false,
            put_creates_bindings: true,
            groups_show_service_users: true,
            boundaries_keep_metadata: true,
        }
    }
}

#[derive(Default)]
pub struct State {
    pub behaviour: Behaviour,
    pub account: Account,
    pub workflows: Vec<Workflow>,
    /// The uid of the OAuth client's user.
    pub operator: String,
    /// Calls that were refused for the quota.
    pub throttled: usize,
    pub tokens: HashMap<String, (Instant, String)>,
    positions: HashMap<String, usize>,
    account_calls: VecDeque<Instant>,
    /// The account as it was before each recent write.
    past: VecDeque<(Instant, Account)>,
}

struct Call<'a> {
    method: &'a str,
    query: &'a [(String, String)],
    body: &'a Value,
}

impl Call<'_> {
    fn parameter(&self, name: &str) -> Option<&str> {
        self.query.iter().find(|(given, _)| given == name).map(|(_, value)| value.as_str())
    }

    fn number(&self, name: &str, usual: usize) -> usize {
        self.parameter(name).map_or(usual, |text| text.parse().unwrap())
    }

    fn text(&self, field: &str) -> &str {
        self.body[field].as_str().unwrap_or_default()
    }
}

/// A status and a body, which is `null` for none.
type Reply = (u16, Value);

pub struct StandIn {
    pub server: Server,
    state: Arc<Mutex<State>>,
}

impl StandIn {
    pub async fn start() -> Self {
        let mut state = State::default();
        state.operator = state.account.add_service_user("flowgrant", "");
        let rights = "ALLOW automation:workflows:read, automation:workflows:write, automation:workflows:admin;
            ALLOW iam:service-users:use;";
        let policy = state.account.add_policy("flowgrant operator", rights);
        let group = state.account.add_group("flowgrant operator", "LOCAL");
        state.account.join(&group, &state.operator);
        state.account.bind(&policy, &group, Binding::default());

        let state = Arc::new(Mutex::new(state));
        let shared = state.clone();
        let handle =
            async move |method: Method, uri: Uri, Path(path): Path<String>, headers: HeaderMap, body: Bytes| {
                shared.lock().unwrap().serve(&method, &uri, &path, &headers, &body)
            };
        Self { server: Server::start(Router::new().route("/{*path}", routing::any(handle))).await, state }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }
}

impl State {
    /// Reads show `earlier` until `behaviour.lag` is set back, as if they had moved to a replica that is behind.
    pub fn fall_behind(&mut self, earlier: Account) {
        self.behaviour.lag = Duration::MAX;
        self.past.push_front((Instant::now(), earlier));
    }

    fn serve(&mut self, method: &Method, uri: &Uri, path: &str, headers: &HeaderMap, body: &[u8]) -> Response {
        if uri.path() == TOKEN_PATH {
            return respond(self.issue_token(body));
        }
        let Query(query) = Query::<Vec<(String, String)>>::try_from_uri(uri).unwrap();
        let body = serde_json::from_slice(body).unwrap_or_default();
        let call = Call { method: method.as_str(), query: &query, body: &body };
        let segments: Vec<&str> = path.split('/').collect();
        let token = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.strip_prefix("Bearer "));
        let scopes = token.and_then(|token| self.tokens.get(token)).filter(|(until, _)| Instant::now() < *until);
        let Some((_, scopes)) = scopes.cloned() else {
            return respond((401, json!({"error": {"message": "token expired"}})));
        };
        let mut needed = needed_scopes(&call, &segments).into_iter();
        if let Some(needed) = needed.find(|needed| !scopes.split(' ').any(|scope| scope == needed)) {
            return respond((403, json!({"error": {"message": "no scope", "details": {"missingScopes": [needed]}}})));
        }
        let reply = match segments[..] {
            ["platform", "automation", "v1", ref rest @ ..] => self.serve_automation(&call, rest),
            ["iam", "v1", ref rest @ ..] => match self.wait_for_quota() {
                Some(seconds) => {
                    return ([(header::RETRY_AFTER, seconds)], respond((429, Value::Null))).into_response();
                }
                None => self.serve_account(&call, rest),
            },
            _ => panic!("Dynatrace has no {method} {uri}"),
        };
        record(
            &json!({"method": call.method, "path": uri.path(), "query": query, "body": body, "status": reply.0, "scopes": scopes}),
            &reply.1,
        );
        respond(reply)
    }

    fn issue_token(&mut self, form: &[u8]) -> Reply {
        let as_query = format!("/?{}", String::from_utf8_lossy(form)).parse().unwrap();
        let Query(form) = Query::<BTreeMap<String, String>>::try_from_uri(&as_query).unwrap();
        let resource = format!("urn:dtaccount:{ACCOUNT}");
        let expected = [
            ("grant_type", "client_credentials"),
            ("client_id", CLIENT_ID),
            ("client_secret", CLIENT_SECRET),
            ("resource", &resource),
        ];
        let scopes = form.get("scope").cloned().unwrap_or_default();
        if expected.iter().any(|(name, value)| form.get(*name).is_none_or(|given| given != value))
            || scopes.split(' ').any(|scope| self.behaviour.lacks_scopes.contains(scope))
        {
            return (400, json!({"error": "invalid_request"}));
        }
        let (token, life) = (format!("token-{}", self.account.new_id()), self.behaviour.token_life);
        self.tokens.insert(token.clone(), (Instant::now() + life, scopes.clone()));
        (
            200,
            json!({"access_token": token, "token_type": "Bearer", "expires_in": life.as_secs(), "scope": scopes, "resource": resource}),
        )
    }

    /// The seconds to wait, if the quota is used up.
    fn wait_for_quota(&mut self) -> Option<u64> {
        let (most, window) = self.behaviour.quota?;
        self.account_calls.retain(|at| at.elapsed() < window);
        if self.account_calls.len() < most {
            self.account_calls.push_back(Instant::now());
            return None;
        }
        self.throttled += 1;
        Some(window.saturating_sub(self.account_calls[0].elapsed()).as_secs() + 1)
    }

    fn serve_account(&mut self, call: &Call<'_>, path: &[&str]) -> Reply {
        let lag = self.behaviour.lag;
        self.past.retain(|(at, _)| at.elapsed() < lag);
        if call.method == "GET" {
            let seen = self.past.front().map_or(&self.account, |(_, past)| past);
            return seen.read(call, path, &self.behaviour);
        }
        self.past.extend((!lag.is_zero()).then(|| (Instant::now(), self.account.clone())));
        self.account.write(call, path, &self.behaviour)
    }
}

/// As the API's description lists them for each operation.
fn needed_scopes(call: &Call<'_>, path: &[&str]) -> Vec<String> {
    let action = if call.method == "GET" { "read" } else { "write" };
    let own = match path {
        ["platform", ..] => return vec![format!("automation:workflows:{action}")],
        ["iam", "v1", "accounts", ..] => return vec![format!("account-idm-{action}")],
        ["iam", "v1", "resolution", ..] => Some("effective-permissions"),
        ["iam", "v1", "repo", _, _, "policies", "aggregate"] => None,
        _ => path.get(5).copied(),
    };
    ["iam-policies-management".to_owned()].into_iter().chain(own.map(|own| format!("iam:{own}:{action}"))).collect()
}

fn respond((status, body): Reply) -> Response {
    let status = StatusCode::from_u16(status).unwrap();
    if body.is_null() { status.into_response() } else { (status, Json(body)).into_response() }
}

/// Keeps each exchange for `.ci/dynatrace`, which checks it against Dynatrace's OpenAPI files.
fn record(request: &Value, reply: &Value) {
    let Some(path) = std::env::var_os("DYNATRACE_EXCHANGES") else { return };
    let mut file = std::fs::OpenOptions::new().create(true).append(true).open(path).unwrap();
    file.write_all(format!("{}\n", json!([request, reply])).as_bytes()).unwrap();
}
