//! The test bed's Keep, used as its admin and its users would use it. Names carry the bed's id, since tests share it.

use std::sync::Mutex;

use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};

use crate::contract::Fixture;
use crate::support::*;

const PASSWORD: &str = "a test password";

pub struct Keep {
    id: String,
    proxied_url: String,
    http: reqwest::Client,
    workflows: Mutex<Vec<String>>,
}

impl Keep {
    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, format!("{}{path}", testbed_var("KEEP_URL")))
    }

    pub fn as_admin(&self, method: Method, path: &str) -> RequestBuilder {
        self.request(method, path).header("x-api-key", testbed_var("KEEP_API_KEY"))
    }

    pub async fn call(request: RequestBuilder) -> Value {
        let reply = request.send().await.unwrap();
        assert!(reply.status().is_success(), "{}: {}", reply.status(), reply.text().await.unwrap());
        reply.json().await.unwrap()
    }

    pub async fn get(&self, path: &str) -> Value {
        Self::call(self.as_admin(Method::GET, path)).await
    }

    /// A workflow's name in Keep.
    pub fn named(&self, name: &str) -> String {
        format!("{} {name}", self.id)
    }

    pub async fn add_user_with(&self, username: &str, role: &str) -> String {
        let name = format!("{username}@{}.example.com", self.id);
        Self::call(
            self.as_admin(Method::POST, "/auth/users")
                .json(&json!({"username": name, "password": PASSWORD, "role": role})),
        )
        .await;
        name
    }

    pub async fn set_role(&self, user: &str, role: &str) {
        Self::call(self.as_admin(Method::PUT, &format!("/auth/users/{user}")).json(&json!({"role": role}))).await;
    }

    pub async fn role_of(&self, user: &str) -> String {
        let users = self.get("/auth/users").await;
        users.as_array().unwrap().iter().find(|row| row["email"] == user).unwrap()["role"].as_str().unwrap().to_owned()
    }

    /// `more` is YAML for further top-level fields.
    pub fn definition(&self, name: &str, more: &str) -> String {
        let steps = "triggers: [{type: manual}]\nactions:\n- name: say\n  provider: {type: console, with: {message: workflow-body}}";
        format!("id: test\nname: {}\n{steps}\n{more}\n", json!(self.named(name)))
    }

    pub async fn upload(&self, yaml: &str) -> String {
        let form = format!(
            "--cut\r\nContent-Disposition: form-data; name=\"file\"; filename=\"w.yaml\"\r\n\r\n{yaml}\r\n--cut--\r\n"
        );
        let request = self
            .as_admin(Method::POST, "/workflows")
            .header("content-type", "multipart/form-data; boundary=cut")
            .body(form);
        let id = Self::call(request).await["workflow_id"].as_str().unwrap().to_owned();
        self.workflows.lock().unwrap().push(id.clone());
        id
    }

    pub fn save(&self, id: &str, yaml: String) -> RequestBuilder {
        self.as_admin(Method::PUT, &format!("/workflows/{id}")).header("content-type", "application/yaml").body(yaml)
    }

    pub async fn document(&self, id: &str) -> Value {
        let row = self.get(&format!("/workflows/{id}")).await;
        serde_yaml::from_str::<Value>(row["workflow_raw"].as_str().unwrap()).unwrap()["workflow"].take()
    }

    pub async fn edit(&self, id: &str, fields: Value) {
        Self::call(self.save(id, with(self.document(id).await, fields).to_string())).await;
    }

    pub async fn permissions(&self, id: &str) -> Value {
        self.document(id).await["permissions"].take()
    }

    /// A session holds the role that its user had when it began.
    pub async fn sign_in(&self, user: &str) -> String {
        let session =
            Self::call(self.request(Method::POST, "/signin").json(&json!({"username": user, "password": PASSWORD})))
                .await;
        session["accessToken"].as_str().unwrap().to_owned()
    }

    /// A key that a user makes for themselves, as in Keep's settings. Returns its secret.
    pub async fn make_key(&self, user: &str, name: &str, role: &str) -> String {
        let request = self.request(Method::POST, "/settings/apikey").bearer_auth(self.sign_in(user).await);
        let key = Self::call(request.json(&json!({"name": name, "role": role}))).await;
        key["secret"].as_str().unwrap().to_owned()
    }

    /// Keep's status code for a run in a new session.
    pub async fn run_as(&self, user: &str, id: &str) -> u16 {
        self.run_in_session(&self.sign_in(user).await, id).await
    }

    fn run(&self, id: &str) -> RequestBuilder {
        self.request(Method::POST, &format!("/workflows/{id}/run")).json(&json!({}))
    }

    pub async fn run_in_session(&self, token: &str, id: &str) -> u16 {
        self.run(id).bearer_auth(token).send().await.unwrap().status().as_u16()
    }

    pub async fn run_with_key(&self, key: &str, id: &str) -> u16 {
        self.run(id).header("x-api-key", key).send().await.unwrap().status().as_u16()
    }
}

impl Fixture for Keep {
    async fn start(bed: &Bed) -> Self {
        // Keep closes a connection soon after its last use, and after any 500.
        let http = reqwest::Client::builder().pool_max_idle_per_host(0).build().unwrap();
        Self {
            id: bed.id.clone(),
            proxied_url: bed.proxy.before(&testbed_var("KEEP_URL")).await,
            http,
            workflows: Mutex::default(),
        }
    }

    fn engine_spec(&self) -> Value {
        json!({"keep": {"url": self.proxied_url}})
    }

    fn credentials(&self) -> Value {
        json!({"apiKey": testbed_var("KEEP_API_KEY")})
    }

    fn is_write(call: &Call) -> bool {
        call.method != Method::GET && call.path != "/workflows/query"
    }

    async fn add_user(&self, name: &str) -> String {
        self.add_user_with(name, "webhook").await
    }

    async fn add_workflow(&self, name: &str) -> String {
        self.upload(&self.definition(name, "")).await
    }

    fn workflow_name(&self, name: &str) -> String {
        self.named(name)
    }

    fn runner_role(&self) -> Value {
        json!({"includes": [builtin("noc")]})
    }

    fn policy(&self, workflow: &str, team: &str) -> Value {
        json!({"workflows": [{"id": workflow}], "access": [with(role(team), json!({"verbs": ["run"]}))]})
    }

    async fn may_run(&self, user: &str, workflow: &str) -> bool {
        match self.run_in_session(&self.sign_in(user).await, workflow).await {
            200 => true,
            401 | 403 => false,
            other => panic!("Keep answered a run with {other}"),
        }
    }

    async fn let_in(&self, user: &str, workflow: &str) {
        let mut list = self.permissions(workflow).await;
        list.as_array_mut().unwrap().push(user.into());
        self.edit(workflow, json!({"permissions": list})).await;
    }

    /// A revoked list and a revoked role are not what was there before, but they are as harmless.
    async fn unmanaged(&self) -> Value {
        let mut documents = Vec::new();
        let ids = self.workflows.lock().unwrap().clone();
        for id in ids {
            let mut document = self.document(&id).await;
            document
                .as_object_mut()
                .unwrap()
                .retain(|field, value| field != "permissions" || *value != json!(["admin"]));
            documents.push(document);
        }
        let mut users: Vec<Value> = serde_json::from_value(self.get("/auth/users").await).unwrap();
        users.retain(|user| {
            user["email"].as_str().unwrap().contains(&self.id)
                && user["role"] != "webhook"
                && user["role"] != "flowgrant-revoked"
        });
        json!([documents, users, self.role_of("keep").await])
    }
}

/// Every scan lists every workflow, so those of finished tests would slow the rest.
impl Drop for Keep {
    fn drop(&mut self) {
        let ids = std::mem::take(self.workflows.get_mut().unwrap());
        let deletions: Vec<_> =
            ids.iter().map(|id| self.as_admin(Method::DELETE, &format!("/workflows/{id}")).send()).collect();
        tokio::task::block_in_place(|| {
            for deletion in deletions {
                _ = tokio::runtime::Handle::current().block_on(deletion);
            }
        });
    }
}
