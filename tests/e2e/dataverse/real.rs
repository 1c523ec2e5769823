//! The contract's fixture for an environment that can be reached only through its Web API.
//!
//! The `real-dataverse` feature runs the whole contract against the one that `DATAVERSE_URL` names, as
//! `docs/engines/dataverse.md` describes. Without it, the fixture is rehearsed against the stand-in.

use std::sync::Mutex;

use axum::Router;
use axum::extract::Request;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use reqwest::Method;
use serde_json::{Value, json};

use super::fixture::{self, CLOUD, email, may, rule};
use super::standin::{CLIENT_ID, CLIENT_SECRET, SALES, StandIn};
use crate::contract::Fixture;
use crate::support::*;

const NAMESPACE: &str = "Microsoft.Dynamics.CRM";

struct Settings {
    url: String,
    token_url: String,
    client_id: String,
    client_secret: String,
    /// The sign-in names of two licensed people who hold no role.
    users: [String; 2],
}

impl Settings {
    fn from_environment() -> Self {
        let var = |name: &str| {
            std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set: see docs/engines/dataverse.md"))
        };
        Self {
            url: var("DATAVERSE_URL").trim_end_matches('/').to_owned(),
            token_url: var("DATAVERSE_TOKEN_URL"),
            client_id: var("DATAVERSE_CLIENT_ID"),
            client_secret: var("DATAVERSE_CLIENT_SECRET"),
            users: ["DATAVERSE_ALICE", "DATAVERSE_BOB"].map(var),
        }
    }

    fn of(standin: &StandIn) -> Self {
        let (url, users) = (standin.url().to_owned(), ["alice", "bob"].map(email));
        for name in &users {
            standin.env().add_user(name, SALES);
        }
        standin.env().quirks.page_size = 50;
        Self {
            token_url: format!("{url}/token"),
            url,
            client_id: CLIENT_ID.into(),
            client_secret: CLIENT_SECRET.into(),
            users,
        }
    }
}

pub struct WebApi<const REAL: bool> {
    settings: Settings,
    id: String,
    proxied_url: String,
    http: reqwest::Client,
    token: String,
    flows: Mutex<Vec<String>>,
    _servers: (Server, Option<StandIn>),
}

/// The operator knows the environment by the proxy's address, so this swaps the two in scopes and links.
async fn bridge(http: reqwest::Client, url: String, token_url: String, request: Request) -> Response {
    let (mut head, body) = request.into_parts();
    let proxy = format!("http://{}", head.headers.remove(header::HOST).unwrap().to_str().unwrap());
    head.headers.remove(header::CONTENT_LENGTH);
    let encoded = |url: &str| url::form_urlencoded::byte_serialize(url.as_bytes()).collect::<String>();
    let body = axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default();
    let body = String::from_utf8_lossy(&body).replace(&proxy, &url).replace(&encoded(&proxy), &encoded(&url));
    let to = if head.uri == "/token" { token_url } else { format!("{url}{}", head.uri) };
    let Ok(reply) = http.request(head.method, to).headers(head.headers).body(body).send().await else {
        return broken_connection();
    };
    let (status, mut headers) = (reply.status(), reply.headers().clone());
    headers.remove(header::CONTENT_LENGTH);
    headers.remove(header::TRANSFER_ENCODING);
    reply
        .text()
        .await
        .map_or_else(|_| broken_connection(), |it| (status, headers, it.replace(&url, &proxy)).into_response())
}

impl<const REAL: bool> WebApi<REAL> {
    async fn call(&self, method: Method, link: &str, body: Option<Value>) -> Value {
        let link = if link.starts_with("http") {
            link.to_owned()
        } else {
            format!("{}/api/data/v9.2/{link}", self.settings.url)
        };
        let request = self.http.request(method, &link).bearer_auth(&self.token);
        let request = request.header("OData-Version", "4.0").header("Consistency", "Strong");
        let reply = if let Some(body) = body { request.json(&body) } else { request }.send().await.unwrap();
        let (status, text) = (reply.status(), reply.text().await.unwrap());
        // Dataverse refuses to work out the access of a user who has no role.
        assert!(status.is_success() || text.contains("0x80042f09"), "{link}: {status}: {text}");
        serde_json::from_str(&text).unwrap_or_default()
    }

    async fn rows(&self, link: &str) -> Vec<Value> {
        let (mut rows, mut next) = (Vec::new(), Some(link.to_owned()));
        while let Some(link) = next {
            let mut page = self.call(Method::GET, &link, None).await;
            rows.append(page["value"].as_array_mut().unwrap());
            next = page["@odata.nextLink"].as_str().map(str::to_owned);
        }
        rows
    }

    async fn user_id(&self, name: &str) -> String {
        let found = self.rows(&format!("systemusers?$select=systemuserid&$filter=domainname eq '{name}'")).await;
        found.first().unwrap_or_else(|| panic!("the environment has no {name}"))["systemuserid"]
            .as_str()
            .unwrap()
            .to_owned()
    }

    async fn root_roles(&self) -> Vec<Value> {
        self.rows("roles?$select=roleid,name&$filter=_parentroleid_value eq null").await
    }

    /// A test ends by killing its operator, so the roles that it made are still there.
    async fn tidy(&self) {
        let flows = self.flows.lock().unwrap().clone();
        let is_ours = |role: &Value| role["name"].as_str().unwrap().starts_with(&format!("flowgrant.{}.", self.id));
        let roles = self.root_roles().await.into_iter().filter(is_ours);
        let roles = roles.map(|role| format!("roles({})", role["roleid"].as_str().unwrap()));
        for link in roles.chain(flows.iter().map(|id| format!("workflows({id})"))) {
            self.call(Method::DELETE, &link, None).await;
        }
    }
}

impl<const REAL: bool> Fixture for WebApi<REAL> {
    async fn start(bed: &Bed) -> Self {
        let standin = if REAL { None } else { Some(StandIn::start().await) };
        let settings = standin.as_ref().map_or_else(Settings::from_environment, Settings::of);
        let http = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none()).build().unwrap();
        let form = [
            ("grant_type", "client_credentials"),
            ("client_id", &settings.client_id),
            ("client_secret", &settings.client_secret),
            ("scope", &format!("{}/.default", settings.url)),
        ];
        let issued: Value = http.post(&settings.token_url).form(&form).send().await.unwrap().json().await.unwrap();
        let token =
            issued["access_token"].as_str().unwrap_or_else(|| panic!("no token: {}", issued["error"])).to_owned();
        let (client, url, token_url) = (http.clone(), settings.url.clone(), settings.token_url.clone());
        let server =
            Server::start(Router::new().fallback(move |request| bridge(client, url, token_url, request))).await;
        let proxied_url = bed.proxy.before(&server.url).await;
        Self {
            settings,
            id: bed.id.clone(),
            proxied_url,
            http,
            token,
            flows: Mutex::default(),
            _servers: (server, standin),
        }
    }

    fn engine_spec(&self) -> Value {
        fixture::engine_spec(&self.proxied_url)
    }

    fn credentials(&self) -> Value {
        json!({"clientId": self.settings.client_id, "clientSecret": self.settings.client_secret})
    }

    fn is_write(call: &Call) -> bool {
        super::standin::is_write(call)
    }

    async fn add_user(&self, name: &str) -> String {
        self.settings.users[usize::from(name != "alice")].clone()
    }

    async fn add_workflow(&self, name: &str) -> String {
        let id = uuid::Builder::from_random_bytes(fastrand::u128(..).to_le_bytes()).into_uuid().to_string();
        let definition = json!({
            "$schema": "https://schema.management.azure.com/providers/Microsoft.Logic/schemas/2016-06-01/workflowdefinition.json#",
            "contentVersion": "1.0.0.0",
            "triggers": {"manual": {"type": "Request", "kind": "Button", "inputs": {"schema": {}}}},
            "actions": {"say": {"type": "Compose", "inputs": "workflow-body", "runAfter": {}}},
        });
        let data =
            json!({"properties": {"connectionReferences": {}, "definition": definition}, "schemaVersion": "1.0.0.0"});
        let flow = json!({
            "workflowid": id, "name": format!("{} {name}", self.id), "category": CLOUD, "type": 1,
            "primaryentity": "none", "clientdata": data.to_string(),
        });
        self.call(Method::POST, "workflows", Some(flow)).await;
        self.flows.lock().unwrap().push(id.clone());
        id
    }

    fn runner_role(&self) -> Value {
        json!({"rules": [rule(&["prvReadWorkflow"], "User")]})
    }

    fn policy(&self, workflow: &str, team: &str) -> Value {
        json!({"workflows": [{"id": workflow}], "access": [may(role(team), &["run"])]})
    }

    async fn may_run(&self, user: &str, workflow: &str) -> bool {
        let (user, target) = (self.user_id(user).await, format!("%7B'@odata.id':'workflows({workflow})'%7D"));
        let link = format!("systemusers({user})/{NAMESPACE}.RetrievePrincipalAccess(Target=@t)?@t={target}");
        self.call(Method::GET, &link, None).await["AccessRights"].to_string().contains("ReadAccess")
    }

    async fn let_in(&self, user: &str, workflow: &str) {
        let principal =
            json!({"@odata.type": format!("{NAMESPACE}.systemuser"), "systemuserid": self.user_id(user).await});
        let grant = json!({
            "Target": {"@odata.type": format!("{NAMESPACE}.workflow"), "workflowid": workflow},
            "PrincipalAccess": {"Principal": principal, "AccessMask": "ReadAccess"},
        });
        self.call(Method::POST, "GrantAccess", Some(grant)).await;
    }

    async fn unmanaged(&self) -> Value {
        let mut rows = self.root_roles().await;
        let flows = self.flows.lock().unwrap().clone();
        for id in flows {
            rows.extend(
                self.rows(&format!("workflows?$select=clientdata,statecode,_ownerid_value&$filter=workflowid eq {id}"))
                    .await,
            );
        }
        let mut rows: Vec<String> =
            rows.into_iter().map(|row| with(row, json!({"@odata.etag": null})).to_string()).collect();
        rows.sort();
        json!(rows)
    }
}

impl<const REAL: bool> Drop for WebApi<REAL> {
    fn drop(&mut self) {
        tokio::task::block_in_place(|| tokio::runtime::Handle::current().block_on(self.tidy()));
    }
}

mod rehearsal {
    use super::WebApi;

    contract!(
        WebApi<false>:
        a_hand_edit_is_undone_and_stays_on_record,
        edits_expiry_and_deletion_revoke_and_touch_nothing_else
    );
}

#[cfg(feature = "real-dataverse")]
mod environment {
    use super::WebApi;

    contract!(WebApi<true>);
}
