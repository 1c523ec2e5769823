//! The stand-in as an engine for the contract. Each workflow is Alice's, and only its creator sees it.

use axum::http::Method;
use serde_json::{Value, json};

use super::standin::{API_KEY, StandIn, TEAM};
use crate::contract::Fixture;
use crate::support::*;

const CREATOR: &str = "alice@example.com";

pub struct Magpai {
    pub standin: StandIn,
    proxied_url: String,
}

impl Magpai {
    pub fn set(&self, workflow: &str, settings: &Value) {
        json_patch::merge(self.standin.lock().workflows.entry(workflow.to_owned()).or_default(), settings);
    }
}

impl Fixture for Magpai {
    const WRITES: bool = false;

    async fn start(bed: &Bed) -> Self {
        let standin = StandIn::start().await;
        Self { proxied_url: bed.proxy.before(&standin.server.url).await, standin }
    }

    fn engine_spec(&self) -> Value {
        json!({"magpai": {"team": TEAM, "url": self.proxied_url}})
    }

    fn credentials(&self) -> Value {
        json!({"apiKey": API_KEY})
    }

    fn is_write(call: &Call) -> bool {
        call.method != Method::GET
    }

    async fn add_user(&self, name: &str) -> String {
        format!("{name}@example.com")
    }

    async fn add_workflow(&self, name: &str) -> String {
        let id = format!("workflow-{}", self.standin.lock().workflows.len());
        let settings =
            json!({"visibility": "owner", "runAsContext": "owner", "showOnHomePage": false, "archived": false});
        self.set(&id, &with(settings, json!({"id": id, "name": name})));
        id
    }

    fn runner_role(&self) -> Value {
        json!({"includes": [builtin("member")]})
    }

    fn policy(&self, workflow: &str, _: &str) -> Value {
        json!({"workflows": [{"id": workflow}], "visibility": "Owner"})
    }

    async fn may_run(&self, user: &str, workflow: &str) -> bool {
        let visibility = &self.standin.lock().workflows[workflow]["visibility"];
        visibility == "team" || visibility == "owner" && user == CREATOR
    }

    async fn let_in(&self, _: &str, workflow: &str) {
        self.set(workflow, &json!({"visibility": "team"}));
    }

    async fn unmanaged(&self) -> Value {
        let team = self.standin.lock();
        json!([team.workflows, team.runs])
    }
}
