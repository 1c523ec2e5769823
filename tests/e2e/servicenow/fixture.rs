//! The stand-in as an engine for the contract.

use std::sync::MutexGuard;

use axum::http::Method;
use serde_json::{Value, json};

use super::standin::*;
use crate::contract::{Fixture, Scene};
use crate::support::*;

/// With `CUSTOM`, it signs in with a password, and the runners' Role is a custom role with a content filter.
pub struct ServiceNow<const CUSTOM: bool = false> {
    standin: StandIn,
    proxied_url: String,
}

impl<const CUSTOM: bool> ServiceNow<CUSTOM> {
    pub fn lock(&self) -> MutexGuard<'_, Instance> {
        self.standin.lock()
    }
}

impl<const CUSTOM: bool> Fixture for ServiceNow<CUSTOM> {
    async fn start(bed: &Bed) -> Self {
        let standin = StandIn::start().await;
        {
            // What others granted, for `unmanaged` to watch.
            let db = &mut standin.lock().db;
            db.insert(USERS, &[("user_name", "bystander")]);
            db.grant("bystander", "snc_internal");
            db.add_group("Bystanders", &["bystander"], &["pd_author"]);
        }
        Self { proxied_url: bed.proxy.before(&standin.server.url).await, standin }
    }

    fn engine_spec(&self) -> Value {
        json!({"serviceNow": {"url": self.proxied_url, "writePlaybookPermissions": true}})
    }

    fn credentials(&self) -> Value {
        if CUSTOM {
            json!({"username": ACCOUNT, "password": PASSWORD})
        } else {
            json!({"clientId": CLIENT_ID, "clientSecret": CLIENT_SECRET})
        }
    }

    fn is_write(call: &Call) -> bool {
        call.method != Method::GET && call.path != "/oauth_token.do"
    }

    async fn add_user(&self, name: &str) -> String {
        self.lock().db.insert(USERS, &[("user_name", name)]);
        name.to_owned()
    }

    async fn add_workflow(&self, name: &str) -> String {
        self.lock().db.insert(PLAYBOOKS, &[("label", name)])
    }

    fn runner_role(&self) -> Value {
        let filters = CUSTOM.then(|| json!({"contentFilters": [{"name": "playbooks", "table": PLAYBOOKS}]}));
        with(json!({"includes": [builtin("snc_internal")]}), json!({"serviceNow": filters}))
    }

    fn policy(&self, workflow: &str, team: &str) -> Value {
        json!({"workflows": [{"id": workflow}], "access": [with(role(team), json!({"verbs": ["view", "run"]}))]})
    }

    async fn may_run(&self, user: &str, workflow: &str) -> bool {
        self.lock().db.may_launch(user, workflow)
    }

    async fn let_in(&self, user: &str, workflow: &str) {
        let db = &mut self.lock().db;
        let mut permission: Value = serde_json::from_str(&db.column(PLAYBOOKS, workflow, "permission")).unwrap();
        for action in ["VIEW", "LAUNCH"] {
            let mut list = permission[action].as_array().cloned().unwrap_or_default();
            list.push(json!({"source": "USER", "id": db.id(USERS, user)}));
            permission[action] = list.into();
        }
        db.update(PLAYBOOKS, workflow, &[("permission", &permission.to_string())]);
    }

    /// Every row, apart from the two lists that a policy leaves closed and the accounts that a grant leaves disabled.
    async fn unmanaged(&self) -> Value {
        let db = &self.lock().db;
        let rows = |table: &str| {
            let mut rows = db.rows(table);
            rows.retain(|row| table != USERS || row["source"].is_empty() || row["active"] == "true");
            for row in &mut rows {
                row.retain(|column, _| !["permission", REQUIRED_ROLES].contains(&column.as_str()));
            }
            json!(rows)
        };
        db.tables.keys().map(|table| (*table, rows(table))).collect()
    }
}

/// An instance with Alice, Bob and one playbook, and no resources yet.
pub async fn scene() -> Scene<ServiceNow> {
    Scene::bare(Bed::new().await).await
}

pub fn group(name: &str) -> Value {
    json!({"kind": "Group", "name": name})
}

pub fn giving(roles: &[&str], subjects: &[Value]) -> Value {
    json!({"includes": roles.iter().map(|role| builtin(role)).collect::<Vec<_>>(), "subjects": subjects})
}

pub fn warnings(object: &Value) -> String {
    object["status"]["warnings"].to_string()
}
