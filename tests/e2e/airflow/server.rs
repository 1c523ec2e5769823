//! A real Airflow for one test alone, used as its admin and its DAG authors would use it.
//!
//! A permission is written as `Resource.action`, such as `DAG:ledger.can_read`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::sync::Mutex;

use crate::support::testbed_var;

pub const PASSWORD: &str = "a test password";
pub const ROLES: &str = "/auth/fab/v1/roles";
pub const USERS: &str = "/auth/fab/v1/users";
pub const DAGS: &str = "/api/v2/dags";

/// It ends when this is dropped. `hack/airflow_copies.py` is the other side.
pub struct AirflowServer {
    pub url: String,
    dags: PathBuf,
    control: Mutex<BufReader<TcpStream>>,
    http: reqwest::Client,
    admin_token: String,
}

async fn exchange(control: &mut BufReader<TcpStream>, line: &str) -> String {
    control.write_all(format!("{line}\n").as_bytes()).await.unwrap();
    let mut reply = String::new();
    control.read_line(&mut reply).await.unwrap();
    assert!(!reply.is_empty(), "{line} failed: see airflow-copies.log in the test bed");
    reply
}

pub fn pairs_of(role: &Value) -> BTreeSet<String> {
    let name = |part: &Value| part["name"].as_str().unwrap().to_owned();
    let actions = role["actions"].as_array().unwrap();
    actions.iter().map(|pair| format!("{}.{}", name(&pair["resource"]), name(&pair["action"]))).collect()
}

fn roles_of(user: &Value) -> BTreeSet<String> {
    user["roles"].as_array().into_iter().flatten().map(|role| role["name"].as_str().unwrap().to_owned()).collect()
}

fn role_body(name: &str, pairs: impl IntoIterator<Item: AsRef<str>>) -> Value {
    let actions = pairs.into_iter().map(|pair| {
        let (resource, action) = pair.as_ref().rsplit_once('.').unwrap();
        json!({"action": {"name": action}, "resource": {"name": resource}})
    });
    json!({"name": name, "actions": actions.collect::<Value>()})
}

fn role_list(roles: impl IntoIterator<Item: AsRef<str>>) -> Value {
    roles.into_iter().map(|role| json!({"name": role.as_ref()})).collect()
}

impl AirflowServer {
    /// `settings` are Airflow's variables, with null for its default. Any at all make the start take several seconds.
    pub async fn start(settings: Value) -> Self {
        let mut control = BufReader::new(TcpStream::connect(testbed_var("AIRFLOW_COPIES")).await.unwrap());
        let place: Value = serde_json::from_str(&exchange(&mut control, &settings.to_string()).await).unwrap();
        let mut server = Self {
            url: place["url"].as_str().unwrap().to_owned(),
            dags: place["dags"].as_str().unwrap().into(),
            control: Mutex::new(control),
            // Airflow may reset a connection after a 500.
            http: reqwest::Client::builder().no_proxy().tls_certs_only([]).pool_max_idle_per_host(0).build().unwrap(),
            admin_token: String::new(),
        };
        let token = server.sign_in(&testbed_var("AIRFLOW_USERNAME"), &testbed_var("AIRFLOW_PASSWORD")).await;
        server.admin_token = token.expect("the admin's password was refused");
        server
    }

    pub fn admin_credentials() -> Value {
        json!({"username": testbed_var("AIRFLOW_USERNAME"), "password": testbed_var("AIRFLOW_PASSWORD")})
    }

    /// Runs `dags reserialize` or `sync-perm`.
    pub async fn command(&self, line: &str) {
        exchange(&mut *self.control.lock().await, line).await;
    }

    /// Parses every DAG file, as the DAG processor does about every 30 seconds.
    pub async fn parse(&self) {
        self.command("dags reserialize").await;
    }

    pub fn write_dag_file(&self, name: &str, code: &str) {
        std::fs::write(self.dags.join(format!("{name}.py")), format!("from airflow.sdk import DAG\n{code}\n")).unwrap();
    }

    /// Writes or replaces a DAG, and parses it. `arguments` is Python, such as `tags=['payments']`.
    pub async fn put_dag(&self, id: &str, arguments: &str) {
        self.write_dag_file(id, &format!("dag = DAG({id:?}, {arguments})"));
        self.parse().await;
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, format!("{}{path}", self.url))
    }

    /// The token, or nothing if the password is refused.
    pub async fn sign_in(&self, username: &str, password: &str) -> Option<String> {
        let request = self.request(Method::POST, "/auth/token");
        let reply = request.json(&json!({"username": username, "password": password})).send().await.unwrap();
        if reply.status() == 401 {
            return None;
        }
        let session: Value = reply.error_for_status().unwrap().json().await.unwrap();
        Some(session["access_token"].as_str().unwrap().to_owned())
    }

    /// A call by the admin, which must succeed. A null `body` is not sent.
    pub async fn call(&self, method: Method, path: &str, body: Value) -> Value {
        let request = self.request(method, path).bearer_auth(&self.admin_token);
        let reply = if body.is_null() { request } else { request.json(&body) }.send().await.unwrap();
        let (status, text) = (reply.status(), reply.text().await.unwrap());
        assert!(status.is_success(), "{path}: {status} {text}");
        serde_json::from_str(&text).unwrap_or_default()
    }

    pub async fn get(&self, path: &str) -> Value {
        self.call(Method::GET, path, Value::Null).await
    }

    pub async fn delete(&self, path: &str) {
        self.call(Method::DELETE, path, Value::Null).await;
    }

    /// Every row of a list, by its `key`.
    pub async fn list(&self, path: &str, key: &str) -> BTreeMap<String, Value> {
        let (field, mut rows) = (path.rsplit('/').next().unwrap(), BTreeMap::new());
        loop {
            let page = self.get(&format!("{path}?limit=100&offset={}", rows.len())).await;
            let found = page[field].as_array().unwrap();
            rows.extend(found.iter().map(|row| (row[key].as_str().unwrap().to_owned(), row.clone())));
            if found.len() < 100 {
                return rows;
            }
        }
    }

    /// Each role, with its permissions.
    pub async fn roles(&self) -> BTreeMap<String, BTreeSet<String>> {
        self.list(ROLES, "name").await.into_iter().map(|(name, role)| (name, pairs_of(&role))).collect()
    }

    /// Each user, with their roles.
    pub async fn users(&self) -> BTreeMap<String, BTreeSet<String>> {
        self.list(USERS, "username").await.into_iter().map(|(name, user)| (name, roles_of(&user))).collect()
    }

    pub async fn pairs(&self, role: &str) -> BTreeSet<String> {
        pairs_of(&self.get(&format!("{ROLES}/{role}")).await)
    }

    pub async fn memberships(&self, user: &str) -> BTreeSet<String> {
        roles_of(&self.get(&format!("{USERS}/{user}")).await)
    }

    pub async fn create_role(&self, name: &str, pairs: impl IntoIterator<Item: AsRef<str>>) {
        self.call(Method::POST, ROLES, role_body(name, pairs)).await;
    }

    pub async fn set_pairs(&self, role: &str, pairs: impl IntoIterator<Item: AsRef<str>>) {
        self.call(Method::PATCH, &format!("{ROLES}/{role}?update_mask=actions"), role_body(role, pairs)).await;
    }

    pub async fn add_pair(&self, role: &str, pair: &str) {
        self.set_pairs(role, self.pairs(role).await.iter().map(String::as_str).chain([pair])).await;
    }

    /// Airflow makes no user without a role.
    pub async fn create_user(&self, name: &str, email: &str, roles: &[&str]) {
        let user = json!({
            "username": name, "email": email, "first_name": "Test", "last_name": "User", "password": PASSWORD,
            "roles": role_list(roles),
        });
        self.call(Method::POST, USERS, user).await;
    }

    pub async fn set_memberships(&self, user: &str, roles: impl IntoIterator<Item: AsRef<str>>) {
        let path = format!("{USERS}/{user}?update_mask=roles");
        self.call(Method::PATCH, &path, json!({"roles": role_list(roles)})).await;
    }

    pub async fn add_membership(&self, user: &str, role: &str) {
        let mut roles = self.memberships(user).await;
        roles.insert(role.to_owned());
        self.set_memberships(user, roles).await;
    }
}
