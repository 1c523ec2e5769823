//! The contract through Dynatrace's own API alone, so that it can run against a real tenant.
//!
//! The feature `dynatrace-tenant` adds that run. Without it, the same fixture is tested against the stand-in.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use reqwest::{Method, StatusCode};
use serde_json::{Value, json};

use super::fixture::{Dynatrace, RUN, allow, owned_by};
use super::standin::{self, StandIn};
use crate::contract::Fixture;
use crate::support::*;

const SCOPES: &str = "automation:workflows:read automation:workflows:write automation:workflows:admin \
    account-idm-read account-idm-write iam-policies-management iam:policies:read iam:policies:write \
    iam:bindings:read iam:effective-permissions:read";

struct Settings {
    environment: String,
    account: String,
    client_id: String,
    client_secret: String,
    /// Test users are invited at this address, with a `+` suffix.
    email: String,
    /// Of the environment, the account API and the token endpoint.
    urls: [String; 3],
}

impl Settings {
    fn of_tenant() -> Self {
        let names = ["DT_ENVIRONMENT_ID", "DT_ACCOUNT_UUID", "DT_CLIENT_ID", "DT_CLIENT_SECRET", "DT_TEST_EMAIL"];
        let [environment, account, client_id, client_secret, email] = names.map(|name| {
            std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set: see docs/engines/dynatrace.md"))
        });
        let urls = [&format!("{environment}.apps"), "api", "sso"].map(|host| format!("https://{host}.dynatrace.com"));
        Self { environment, account, client_id, client_secret, email, urls }
    }

    fn of(stand_in: &StandIn) -> Self {
        let [environment, account, client_id, client_secret, email] =
            [standin::ENVIRONMENT, standin::ACCOUNT, standin::CLIENT_ID, standin::CLIENT_SECRET, "tester@example.com"]
                .map(Into::into);
        Self {
            environment,
            account,
            client_id,
            client_secret,
            email,
            urls: [(); 3].map(|()| stand_in.server.url.clone()),
        }
    }
}

pub struct Tenant<const REAL: bool> {
    id: String,
    settings: Settings,
    proxied_urls: Vec<String>,
    http: reqwest::Client,
    token: Mutex<Option<(String, Instant)>>,
    /// The URLs of the users and workflows that it made.
    made: Mutex<Vec<String>>,
    stand_in: Option<StandIn>,
}

impl<const REAL: bool> Tenant<REAL> {
    fn identities(&self, path: &str) -> String {
        format!("{}/iam/v1/accounts/{}/{path}", self.settings.urls[1], self.settings.account)
    }

    fn environment(&self, api: &str, path: &str) -> String {
        format!("{}/iam/v1/{api}/environment/{}/{path}", self.settings.urls[1], self.settings.environment)
    }

    /// `path` is empty, or a slash and an id.
    fn workflows(&self, path: &str) -> String {
        format!("{}/platform/automation/v1/workflows{path}?adminAccess=true", self.settings.urls[0])
    }

    async fn token(&self) -> String {
        if let Some((token, _)) =
            self.token.lock().unwrap().clone().filter(|(_, at)| at.elapsed() < Duration::from_mins(2))
        {
            return token;
        }
        let Settings { account, client_id, client_secret, urls, .. } = &self.settings;
        let resource = format!("urn:dtaccount:{account}");
        let form = [
            ("grant_type", "client_credentials"),
            ("client_id", client_id),
            ("client_secret", client_secret),
            ("scope", SCOPES),
            ("resource", &resource),
        ];
        let reply = self.http.post(format!("{}{}", urls[2], standin::TOKEN_PATH)).form(&form).send().await.unwrap();
        let token = reply.error_for_status().unwrap().json::<Value>().await.unwrap()["access_token"]
            .as_str()
            .unwrap()
            .to_owned();
        self.token.lock().unwrap().insert((token, Instant::now())).0.clone()
    }

    async fn try_call(&self, method: Method, url: &str, body: Option<Value>) -> reqwest::Result<Value> {
        loop {
            // The operator draws on the same quota.
            tokio::time::sleep(Duration::from_millis(if REAL { 700 } else { 0 })).await;
            let request = self.http.request(method.clone(), url).bearer_auth(self.token().await);
            let reply = body.iter().fold(request, reqwest::RequestBuilder::json).send().await?;
            if reply.status() != StatusCode::TOO_MANY_REQUESTS {
                return Ok(reply.error_for_status()?.json().await.unwrap_or_default());
            }
        }
    }

    async fn get(&self, url: &str) -> Value {
        self.try_call(Method::GET, url, None).await.unwrap()
    }

    async fn rows(&self, url: &str, field: &str) -> Vec<Value> {
        let mut rows = self.get(url).await[field].as_array().unwrap().clone();
        rows.sort_by_key(Value::to_string);
        rows
    }

    /// Removes all that it made, and what a failed test left of the operator's work.
    async fn tidy(&self) {
        let mut urls = std::mem::take(&mut *self.made.lock().unwrap());
        let is_ours = |row: &&Value| row["name"].as_str().unwrap().starts_with(&format!("flowgrant.{}.", self.id));
        let uuids = |rows: Vec<Value>| {
            rows.iter().filter(is_ours).map(|row| row["uuid"].as_str().unwrap().to_owned()).collect::<Vec<_>>()
        };
        let groups = uuids(self.rows(&self.identities("groups"), "items").await);
        urls.extend(groups.iter().map(|uuid| self.identities(&format!("groups/{uuid}"))));
        let policies = uuids(self.rows(&self.environment("repo", "policies/aggregate"), "policyOverviewList").await);
        let Settings { urls: [_, api, _], account, .. } = &self.settings;
        urls.extend(
            policies.iter().map(|uuid| format!("{api}/iam/v1/repo/account/{account}/policies/{uuid}?force=false")),
        );
        for url in urls {
            if let Err(error) = self.try_call(Method::DELETE, &url, None).await {
                eprintln!("remove this by hand: {error}");
            }
        }
    }
}

impl<const REAL: bool> Fixture for Tenant<REAL> {
    const DELETING_A_POLICY_REVOKES: bool = false;

    async fn start(bed: &Bed) -> Self {
        let stand_in = if REAL { None } else { Some(StandIn::start().await) };
        if let Some(stand_in) = &stand_in {
            stand_in.state().behaviour.quota = None;
        }
        let settings = stand_in.as_ref().map_or_else(Settings::of_tenant, Settings::of);
        let proxied_urls = futures::future::join_all(settings.urls.iter().map(|url| bed.proxy.before(url))).await;
        Self {
            id: bed.id.clone(),
            settings,
            proxied_urls,
            http: reqwest::Client::new(),
            token: Mutex::default(),
            made: Mutex::default(),
            stand_in,
        }
    }

    fn engine_spec(&self) -> Value {
        json!({"requestsPerMinute": if REAL { 150 } else { 1_000_000 }, "dynatrace": {
            "environmentId": self.settings.environment, "accountUuid": self.settings.account,
            "environmentUrl": self.proxied_urls[0], "accountApiUrl": self.proxied_urls[1],
            "tokenUrl": format!("{}{}", self.proxied_urls[2], standin::TOKEN_PATH),
        }})
    }

    fn credentials(&self) -> Value {
        json!({"clientId": self.settings.client_id, "clientSecret": self.settings.client_secret})
    }

    fn is_write(call: &Call) -> bool {
        Dynatrace::is_write(call)
    }

    async fn add_user(&self, name: &str) -> String {
        let email = self.settings.email.to_lowercase().replace('@', &format!("+{}-{name}@", self.id));
        self.try_call(Method::POST, &self.identities("users"), Some(json!({"email": email}))).await.unwrap();
        self.made.lock().unwrap().push(self.identities(&format!("users/{}", email.replace('+', "%2B"))));
        email
    }

    async fn add_workflow(&self, name: &str) -> String {
        let body = json!({"title": format!("{} {name}", self.id), "isPrivate": true});
        let id = self.try_call(Method::POST, &self.workflows(""), Some(body)).await.unwrap()["id"]
            .as_str()
            .unwrap()
            .to_owned();
        self.made.lock().unwrap().push(self.workflows(&format!("/{id}")));
        id
    }

    fn runner_role(&self) -> Value {
        json!({"rules": [allow(&["automation:workflows:read", RUN])]})
    }

    fn policy(&self, workflow: &str, team: &str) -> Value {
        owned_by(workflow, team)
    }

    /// No API acts as another person, so this follows from their effective permissions and the workflow's owner.
    async fn may_run(&self, user: &str, workflow: &str) -> bool {
        let is_user = |row: &Value| row["email"] == user;
        let uid = self.rows(&self.identities("users"), "items").await.into_iter().find(is_user).unwrap()["uid"].take();
        let query =
            format!("effectivepermissions?entityType=user&entityId={}&services=automation", uid.as_str().unwrap());
        let held = self.rows(&self.environment("resolution", &query), "effectivePermissions").await;
        let workflow = self.get(&self.workflows(&format!("/{workflow}"))).await;
        let members = self.identities(&format!("groups/{}/users", workflow["owner"].as_str().unwrap()));
        let members = self.try_call(Method::GET, &members, None).await.unwrap_or_default();
        held.iter().any(|row| row["permission"] == RUN && row["effects"][0]["effect"] == "ALLOW")
            && (workflow["isPrivate"] == false
                || members["items"].as_array().is_some_and(|all| all.iter().any(is_user)))
    }

    async fn let_in(&self, _: &str, workflow: &str) {
        self.try_call(Method::PATCH, &self.workflows(&format!("/{workflow}")), Some(json!({"isPrivate": false})))
            .await
            .unwrap();
    }

    async fn unmanaged(&self) -> Value {
        let mut all = Vec::new();
        for (url, field) in [
            (self.identities("groups"), "items"),
            (self.environment("repo", "policies/aggregate"), "policyOverviewList"),
            (self.environment("repo", "bindings"), "policyBindings"),
        ] {
            all.extend(self.rows(&url, field).await);
        }
        let workflows = self.rows(&format!("{}&search={}", self.workflows(""), self.id), "results").await;
        all.into_iter().chain(workflows.iter().map(|it| json!([it["title"], it["actor"], it["tasks"]]))).collect()
    }
}

impl<const REAL: bool> Drop for Tenant<REAL> {
    fn drop(&mut self) {
        tokio::task::block_in_place(|| tokio::runtime::Handle::current().block_on(self.tidy()));
        if let Some(state) = self.stand_in.as_ref().filter(|_| !std::thread::panicking()).map(StandIn::state) {
            let left = [state.account.users.len(), state.account.groups.len(), state.account.policies.len()];
            assert_eq!(
                (left, state.workflows.len()),
                ([1; 3], 0),
                "only the operator's own user, group and policy stay"
            );
        }
    }
}

mod rehearsal {
    use super::Tenant;

    contract!(Tenant<false>: a_hand_edit_is_undone_and_stays_on_record, edits_expiry_and_deletion_revoke_and_touch_nothing_else);
}

#[cfg(feature = "dynatrace-tenant")]
mod real {
    use super::Tenant;

    contract!(Tenant<true>);
}
