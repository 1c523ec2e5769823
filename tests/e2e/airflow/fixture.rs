//! Airflow in the contract suite, and its own verdict on each verb.

use std::collections::HashMap;
use std::ops::Deref;

use reqwest::Method;
use serde_json::{Value, json};
use tokio::sync::Mutex;

use super::server::{AirflowServer, DAGS, PASSWORD, ROLES};
use crate::contract::Fixture;
use crate::support::*;

/// `delete` is last, since trying it removes the DAG.
pub const VERBS: [&str; 6] = ["view", "edit", "run", "restart", "cancel", "delete"];
/// A hand-made role that every user holds, and that opens no DAG. Each write to a user must carry it over.
pub const STAFF: &str = "staff";
const RUN: &str = "by_the_admin";

pub struct Airflow {
    server: AirflowServer,
    proxied_url: String,
    /// A token names its user and holds no rights, so one serves for a whole test.
    tokens: Mutex<HashMap<String, String>>,
}

impl Deref for Airflow {
    type Target = AirflowServer;

    fn deref(&self) -> &AirflowServer {
        &self.server
    }
}

impl Airflow {
    pub async fn on(server: AirflowServer, bed: &Bed) -> Self {
        Self { proxied_url: bed.proxy.before(&server.url).await, server, tokens: Mutex::default() }
    }

    pub async fn start_with(bed: &Bed, settings: Value) -> Self {
        let server = AirflowServer::start(settings).await;
        server.create_role(STAFF, ["Pools.can_read"]).await;
        Self::on(server, bed).await
    }

    pub async fn token(&self, user: &str) -> String {
        let mut tokens = self.tokens.lock().await;
        if !tokens.contains_key(user) {
            tokens.insert(user.to_owned(), self.sign_in(user, PASSWORD).await.unwrap());
        }
        tokens[user].clone()
    }

    /// Gives `restart` and `cancel` a run to work on.
    pub async fn add_run(&self, dag: &str) {
        let run = json!({"dag_run_id": RUN, "logical_date": null});
        self.call(Method::POST, &format!("{DAGS}/{dag}/dagRuns"), run).await;
    }

    /// Really does it, with this token. Pausing sets what is set already, and a deleted DAG is brought back.
    pub async fn allows_token(&self, token: &str, verb: &str, dag: &str) -> bool {
        let (method, path, body) = match verb {
            "view" => (Method::GET, String::new(), None),
            "list runs" => (Method::GET, "/dagRuns".to_owned(), None),
            "edit" => (Method::PATCH, "?update_mask=is_paused".to_owned(), Some(json!({"is_paused": true}))),
            "run" => (Method::POST, "/dagRuns".to_owned(), Some(json!({"logical_date": null}))),
            "restart" => (Method::POST, format!("/dagRuns/{RUN}/clear"), Some(json!({"dry_run": false}))),
            "cancel" => (Method::PATCH, format!("/dagRuns/{RUN}"), Some(json!({"state": "failed"}))),
            "delete" => (Method::DELETE, String::new(), None),
            _ => panic!("{verb} is not a verb"),
        };
        let request = self.request(method, &format!("{DAGS}/{dag}{path}")).bearer_auth(token);
        let reply = if let Some(body) = body { request.json(&body) } else { request }.send().await.unwrap();
        match reply.status().as_u16() {
            200 => true,
            204 => {
                self.parse().await;
                self.add_run(dag).await;
                true
            }
            403 => false,
            other => panic!("Airflow answered {verb} on {dag} with {other}: {}", reply.text().await.unwrap()),
        }
    }

    pub async fn allows(&self, user: &str, verb: &str, dag: &str) -> bool {
        self.allows_token(&self.token(user).await, verb, dag).await
    }

    /// All that Airflow lets a user do with a DAG that has had [`Self::add_run`].
    pub async fn verbs(&self, user: &str, dag: &str) -> Vec<&'static str> {
        let mut allowed = Vec::new();
        for verb in VERBS {
            allowed.extend(self.allows(user, verb, dag).await.then_some(verb));
        }
        allowed
    }

    /// The roles that hold a permission.
    pub async fn roles_with(&self, pair: &str) -> Vec<String> {
        self.roles().await.into_iter().filter(|(_, pairs)| pairs.contains(pair)).map(|(name, _)| name).collect()
    }
}

impl Fixture for Airflow {
    async fn start(bed: &Bed) -> Self {
        Self::start_with(bed, json!({})).await
    }

    /// The test bed's Airflow caches no rights.
    fn engine_spec(&self) -> Value {
        json!({"airflow": {"url": self.proxied_url, "permissionCache": "0s"}})
    }

    fn credentials(&self) -> Value {
        AirflowServer::admin_credentials()
    }

    fn is_write(call: &Call) -> bool {
        call.method != Method::GET && call.path != "/auth/token"
    }

    async fn add_user(&self, name: &str) -> String {
        self.create_user(name, &format!("{name}@example.com"), &[STAFF]).await;
        name.to_owned()
    }

    async fn add_workflow(&self, name: &str) -> String {
        let id = self.workflow_name(name);
        self.put_dag(&id, "").await;
        id
    }

    fn workflow_name(&self, name: &str) -> String {
        name.to_lowercase().replace(' ', "_")
    }

    /// It opens no DAG, but lets its holders trigger each that they may edit.
    fn runner_role(&self) -> Value {
        json!({"rules": [{"permissions": ["DAG Runs.can_create"]}]})
    }

    fn policy(&self, workflow: &str, team: &str) -> Value {
        json!({"workflows": [{"id": workflow}], "access": [with(role(team), json!({"verbs": ["edit"]}))]})
    }

    async fn may_run(&self, user: &str, workflow: &str) -> bool {
        self.allows(user, "run", workflow).await
    }

    async fn let_in(&self, user: &str, workflow: &str) {
        let name = format!("by-hand-{user}");
        if !self.roles().await.contains_key(&name) {
            self.call(Method::POST, ROLES, json!({"name": name, "actions": []})).await;
            self.add_membership(user, &name).await;
        }
        self.add_pair(&name, &format!("DAG:{workflow}.can_edit")).await;
    }

    /// The whole server. A role with an `externalName` outlives its Role, so an empty one does not count.
    async fn unmanaged(&self) -> Value {
        let mut roles = self.roles().await;
        roles.retain(|name, pairs| name.starts_with("flowgrant") || !pairs.is_empty());
        let dags = self.list(DAGS, "dag_id").await.into_iter();
        let dags: Vec<_> = dags.map(|(id, dag)| json!([id, dag["is_paused"], dag["tags"]])).collect();
        json!({"roles": roles, "users": self.users().await, "dags": dags})
    }
}
