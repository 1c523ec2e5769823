//! The stand-in as an engine for the contract.

use std::sync::MutexGuard;

use axum::http::Method;
use serde_json::{Value, json};

use super::standin::*;
use crate::contract::{Fixture, Scene};
use crate::support::*;

/// With `CUSTOM`, it signs in with a password, and the runners' Role is a custom role with a content filter. With
/// `GROUPED`, that Role is given through a group that it makes.
pub struct ServiceNow<const CUSTOM: bool = false, const GROUPED: bool = false> {
    standin: StandIn,
    proxied_url: String,
}

impl<const CUSTOM: bool, const GROUPED: bool> ServiceNow<CUSTOM, GROUPED> {
    pub fn lock(&self) -> MutexGuard<'_, Instance> {
        self.standin.lock()
    }
}

impl<const CUSTOM: bool, const GROUPED: bool> Fixture for ServiceNow<CUSTOM, GROUPED> {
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
        let block = (CUSTOM || GROUPED).then(|| own_block(CUSTOM, GROUPED));
        with(json!({"includes": [builtin("snc_internal")]}), json!({"serviceNow": block}))
    }

    fn with_own_block(&self, role: Value) -> Value {
        with(role, json!({"serviceNow": own_block(true, true)}))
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

    /// Every row, apart from the two lists that a policy leaves closed and the accounts and groups that are left inactive.
    async fn unmanaged(&self) -> Value {
        let db = &self.lock().db;
        let rows = |table: &str| {
            let mut rows = db.rows(table);
            rows.retain(|row| ![USERS, GROUPS].contains(&table) || row["source"].is_empty() || row["active"] == "true");
            for row in &mut rows {
                row.retain(|column, _| !["permission", REQUIRED_ROLES, UPDATED].contains(&column.as_str()));
            }
            json!(rows)
        };
        db.tables.keys().map(|table| (*table, rows(table))).collect()
    }
}

fn own_block(has_filter: bool, has_group: bool) -> Value {
    let any_of = ["Contains", "EndsWith"].map(|it| json!({"key": "label", "operator": it, "values": ["ledger"]}));
    let filters = has_filter.then(|| json!([{"name": "playbooks", "table": PLAYBOOKS, "anyOf": any_of}]));
    json!({"contentFilters": filters, "group": has_group.then(|| json!({"name": "Runners", "create": true}))})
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

pub fn remaining(object: &Value) -> Vec<&str> {
    let revoked = object["status"]["remainingAccess"].as_array().into_iter().flatten();
    revoked.flat_map(|it| it["waysIn"].as_array().into_iter().flatten()).map(|way| way.as_str().unwrap()).collect()
}

/// Runs a command that answers in JSON, with the Engine and its Secret from the cluster.
pub async fn command(scene: &Scene<ServiceNow>, arguments: &[&str], stdin: &str) -> Output {
    let usual = ["--engine", &scene.bed.id, "--operator-namespace", &scene.bed.id, "-o", "json"];
    flowgrant(&[arguments, &usual].concat(), stdin).await
}

pub fn names(list: &Value, pointer: &str) -> Vec<String> {
    list.as_array().unwrap().iter().map(|item| item.pointer(pointer).unwrap().as_str().unwrap().to_owned()).collect()
}
