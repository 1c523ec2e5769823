//! The OAuth client, and finding out which scope it lacks.

use reqwest::{Method, StatusCode};
use secrecy::{ExposeSecret, SecretString};
use tokio::sync::OnceCell;

use super::super::permissions::{ADMIN, READ, USE_SERVICE_USER, WRITE};
use crate::api::blocks::DynatraceConnection;
use crate::engines::http::{Auth, Budget, ClientCredentials, ClientProof, Http};
use crate::engines::{Connection, Result};

pub const POLICY_SCOPE: &str = "iam-policies-management";
pub const BOUNDARY_READ_SCOPE: &str = "iam:boundaries:read";
pub const BOUNDARY_WRITE_SCOPE: &str = "iam:boundaries:write";
pub const AUTOMATION_SCOPES: &[&str] = &[READ, WRITE, ADMIN, USE_SERVICE_USER];
pub const ACCOUNT_SCOPES: &[&str] = &[
    "account-idm-read",
    "account-idm-write",
    POLICY_SCOPE,
    "iam:policies:read",
    "iam:policies:write",
    "iam:bindings:read",
    "iam:bindings:write",
    "iam:effective-permissions:read",
];

pub struct OAuthClient {
    http: Http,
    url: String,
    id: SecretString,
    secret: SecretString,
    resource: String,
    /// A client's scopes are fixed, and new credentials make a new adapter, so they are tried only once.
    refused_scopes: OnceCell<Vec<&'static str>>,
}

impl OAuthClient {
    pub fn new(connection: &Connection, block: &DynatraceConnection) -> Result<Self> {
        let url = block.token_url.as_deref().unwrap_or("https://sso.dynatrace.com/sso/oauth2/token");
        Ok(Self {
            http: Http::new(connection, url, Auth::None, Budget::of(url, None))?,
            url: url.to_owned(),
            id: connection.credentials.require("clientId")?,
            secret: connection.credentials.require("clientSecret")?,
            resource: format!("urn:dtaccount:{}", block.account_uuid),
            refused_scopes: OnceCell::new(),
        })
    }

    pub fn auth(&self, scopes: &[&str]) -> Auth {
        let parameters = vec![("scope", scopes.join(" ")), ("resource", self.resource.clone())];
        ClientCredentials::auth(self.url.clone(), self.id.clone(), ClientProof::Secret(self.secret.clone()), parameters)
    }

    /// A refused token request does not say which scope is to blame, so each is asked for alone.
    pub async fn missing_scopes(&self) -> Vec<String> {
        let all = [AUTOMATION_SCOPES, ACCOUNT_SCOPES].concat();
        let find = async || {
            let mut refused = Vec::new();
            if !self.is_granted(&all.join(" ")).await? {
                for scope in &all {
                    refused.extend((!self.is_granted(scope).await?).then_some(*scope));
                }
            }
            Result::Ok(refused)
        };
        // If it gets no scope at all, the credentials are wrong.
        let refused = self.refused_scopes.get_or_try_init(find).await.ok().filter(|refused| refused.len() < all.len());
        let missing = refused.into_iter().flatten();
        missing.map(|scope| format!("the OAuth client lacks the scope {scope}: create one that has it")).collect()
    }

    async fn is_granted(&self, scope: &str) -> Result<bool> {
        let form = [
            ("grant_type", "client_credentials"),
            ("client_id", self.id.expose_secret()),
            ("client_secret", self.secret.expose_secret()),
            ("scope", scope),
            ("resource", &self.resource),
        ];
        let reply = self.http.read(self.http.follow(Method::POST, &self.url)?.form(&form)).await?;
        if matches!(reply.status, StatusCode::BAD_REQUEST | StatusCode::UNAUTHORIZED) {
            return Ok(false);
        }
        reply.success().map(|_| true)
    }
}
