//! The stand-in, set up and asked behind the operator's back.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, MutexGuard};

use reqwest::Method;
use serde_json::{Value, json};

use super::standin::{self, Binding, StandIn, State};
use crate::contract::{Fixture, Scene};
use crate::support::*;

pub const RUN: &str = "automation:workflows:run";
pub const WRITE: &str = "automation:workflows:write";
pub const LOGS: &str = "storage:logs:read";
pub const NAMESPACE_KEY: &str = "storage:k8s.namespace.name";

pub struct Dynatrace {
    pub stand_in: Arc<StandIn>,
    proxied_url: String,
    /// The uid of the person who makes the workflows.
    pub author: String,
}

pub fn group(name: &str) -> Value {
    json!({"kind": "Group", "name": name})
}

pub fn allow(permissions: &[&str]) -> Value {
    json!({"permissions": permissions})
}

pub fn deny(permissions: &[&str]) -> Value {
    json!({"permissions": permissions, "effect": "Deny"})
}

pub fn warnings(object: &Value) -> String {
    object["status"]["warnings"].to_string()
}

pub fn owned_by(workflow: &str, team: &str) -> Value {
    json!({"workflows": [{"id": workflow}], "owner": role(team), "visibility": "Owner"})
}

impl Fixture for Dynatrace {
    const DELETING_A_POLICY_REVOKES: bool = false;

    async fn start(bed: &Bed) -> Self {
        let stand_in = Arc::new(StandIn::start().await);
        let proxied_url = bed.proxy.before(&stand_in.server.url).await;
        let author = {
            let state = &mut *stand_in.state();
            state.behaviour.quota = None;
            let author = state.account.add_user("author@example.com");
            let (readers, policy) = (
                state.account.add_group("readers", "SCIM"),
                state.account.add_policy("Reader", "ALLOW storage:logs:read;"),
            );
            state.account.join(&readers, &author);
            state.account.bind(&policy, &readers, Binding::default());
            author
        };
        Self { stand_in, proxied_url, author }
    }

    fn engine_spec(&self) -> Value {
        let url = &self.proxied_url;
        json!({"requestsPerMinute": 1_000_000, "dynatrace": {
            "environmentId": standin::ENVIRONMENT, "accountUuid": standin::ACCOUNT,
            "environmentUrl": url, "accountApiUrl": url, "tokenUrl": format!("{url}{}", standin::TOKEN_PATH),
        }})
    }

    fn credentials(&self) -> Value {
        json!({"clientId": standin::CLIENT_ID, "clientSecret": standin::CLIENT_SECRET})
    }

    fn is_write(call: &Call) -> bool {
        call.method != Method::GET && call.path != standin::TOKEN_PATH
    }

    /// The account keeps the capital, as it does for people whom an identity provider made.
    async fn add_user(&self, name: &str) -> String {
        self.stand_in.state().account.add_user(&format!("{name}@Example.com"));
        format!("{name}@example.com")
    }

    async fn add_workflow(&self, name: &str) -> String {
        self.stand_in.state().add_workflow(name, &self.author)
    }

    fn runner_role(&self) -> Value {
        json!({"rules": [allow(&["automation:workflows:read", RUN])]})
    }

    fn with_own_block(&self, role: Value) -> Value {
        let boundary = json!({"query": format!("{NAMESPACE_KEY} = \"pay\";")});
        let block = json!({
            "level": "Account",
            "statements": "ALLOW storage:spans:read WHERE storage:k8s.cluster.name = \"${bindParam:cluster}\";",
            "parameters": {"cluster": "eu-1"},
            "bindings": [{"policy": "Reader", "boundaries": [boundary]}],
        });
        with(role, json!({"dynatrace": block}))
    }

    fn policy(&self, workflow: &str, team: &str) -> Value {
        owned_by(workflow, team)
    }

    async fn may_run(&self, user: &str, workflow: &str) -> bool {
        let state = self.stand_in.state();
        state.may_run(&state.account.uid(user), workflow)
    }

    async fn let_in(&self, _: &str, workflow: &str) {
        self.stand_in.state().edit(&self.author, true, workflow, &json!({"isPrivate": false})).unwrap();
    }

    /// All but the workflows' owners and visibility, which outlast a policy.
    async fn unmanaged(&self) -> Value {
        let state = self.stand_in.state();
        let account = &state.account;
        let workflows: Value = state.workflows.iter().map(|it| json!([it.id, it.title, it.actor, it.rest])).collect();
        let bindings: Vec<_> = account.all_bindings().collect();
        json!([
            workflows,
            format!("{:?}", (&account.users, &account.groups, &account.policies, &account.boundaries, bindings))
        ])
    }
}

impl Scene<Dynatrace> {
    /// With the operator at work, and nothing declared.
    pub async fn running() -> (Self, Operator) {
        let scene = Self::bare(Bed::new().await).await;
        let operator = scene.bed.operator();
        scene.bed.ready(ENGINE, &scene.bed.id).await;
        (scene, operator)
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.engine.stand_in.state()
    }

    pub fn uid(&self, email: &str) -> String {
        self.state().account.uid(email)
    }

    pub fn holds(&self, email: &str, permission: &str) -> bool {
        let account = &self.state().account;
        account.holds(&account.uid(email), permission, &[])
    }

    /// What the account calls a resource's policy and group.
    pub fn named(&self, resource: &str) -> String {
        format!("flowgrant.{}.{resource}", self.bed.id)
    }

    /// Returns its UUID.
    pub fn add_group(&self, name: &str, owner: &'static str, member: &str) -> String {
        let account = &mut self.state().account;
        let group = account.add_group(name, owner);
        account.join(&group, &account.uid(member));
        group
    }

    /// One of Dynatrace's default policies. Returns its UUID.
    pub fn add_policy(&self, name: &str, text: &str) -> String {
        let account = &mut self.state().account;
        let policy = account.add_policy(name, text);
        account.policies.get_mut(&policy).unwrap().is_global = true;
        policy
    }

    /// Which of the namespaces `pay` and `hr` someone may read the logs of.
    pub fn reads_logs(&self, email: &str) -> [bool; 2] {
        let account = &self.state().account;
        ["pay", "hr"].map(|namespace| account.holds(&account.uid(email), LOGS, &[(NAMESPACE_KEY, namespace)]))
    }

    /// Runs a command on the cluster's resources. `line` is split at spaces.
    pub async fn ask(&self, line: &str) -> Output {
        let line = format!("{line} --engine {id} --operator-namespace {id}", id = self.bed.id);
        flowgrant(&line.split(' ').collect::<Vec<_>>(), "").await
    }

    pub async fn apply_until_ready(&self, kind: &str, name: &str, spec: Value) -> Value {
        self.bed.apply(kind, name, spec).await;
        self.bed.ready(kind, name).await
    }

    /// Applies a resource, waits until it fails for `reason`, and returns the message.
    pub async fn apply_until_failing(&self, kind: &str, name: &str, spec: Value, reason: &str) -> String {
        self.bed.apply(kind, name, spec).await;
        ready_message(&self.bed.failing(kind, name, reason).await).to_owned()
    }
}

#[track_caller]
pub fn assert_says(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in {text:?}");
}

/// Counts the calls after which `holds` does not.
pub fn count_breaches(
    scene: &Scene<Dynatrace>,
    holds: impl Fn(&State) -> bool + Send + Sync + 'static,
) -> Arc<AtomicUsize> {
    let breaches = Arc::new(AtomicUsize::new(0));
    let shared = Arc::new((scene.engine.stand_in.clone(), holds, breaches.clone()));
    scene.bed.proxy.intercept(move |_, forward| {
        let shared = shared.clone();
        async move {
            let (reply, (stand_in, holds, breaches)) = (forward.await, &*shared);
            breaches.fetch_add(usize::from(!holds(&stand_in.state())), Ordering::Relaxed);
            reply
        }
    });
    breaches
}
