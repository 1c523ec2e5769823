//! Signing requests, and OAuth client credentials.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use reqwest::header::HeaderValue;
use reqwest::{Client, RequestBuilder, StatusCode};
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::{DEFAULT_PAUSE, Reply};
use crate::engines::{EngineError, Result};

/// How long a failed token request answers for the requests that queued behind it.
const FAILURE_KEPT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub enum Auth {
    None,
    Header(&'static str, SecretString),
    Bearer(SecretString),
    Basic { username: SecretString, password: SecretString },
    OAuth(Arc<ClientCredentials>),
}

impl Auth {
    /// Also returns the token that it used, for [`Self::discard`].
    pub(super) async fn sign(
        &self,
        request: RequestBuilder,
        client: &Client,
    ) -> Result<(RequestBuilder, Option<SecretString>)> {
        let signed = match self {
            Self::None => request,
            Self::Header(name, secret) => {
                let mut value = HeaderValue::from_str(secret.expose_secret()).map_err(|_| {
                    EngineError::unavailable("the key in the Engine's Secret has characters that no key has")
                })?;
                value.set_sensitive(true);
                request.header(*name, value)
            }
            Self::Bearer(token) => request.bearer_auth(token.expose_secret()),
            Self::Basic { username, password } => {
                request.basic_auth(username.expose_secret(), Some(password.expose_secret()))
            }
            Self::OAuth(source) => {
                let token = source.token(client).await?;
                return Ok((request.bearer_auth(token.expose_secret()), Some(token)));
            }
        };
        Ok((signed, None))
    }

    /// Forgets a token that the engine refused, unless it has been replaced. Returns whether another can be had.
    pub(super) async fn discard(&self, refused: Option<SecretString>) -> bool {
        let (Self::OAuth(source), Some(refused)) = (self, refused) else { return false };
        source
            .cached
            .lock()
            .await
            .take_if(|(token, _)| token.as_ref().is_ok_and(|token| token.expose_secret() == refused.expose_secret()));
        true
    }
}

pub enum ClientProof {
    Secret(SecretString),
    /// A file that holds a federated token. It is read each time, since the kubelet rotates it.
    AssertionFile(PathBuf),
}

/// Gets tokens, once for all who wait, and renews each when four fifths of its life have passed.
pub struct ClientCredentials {
    url: String,
    client_id: SecretString,
    proof: ClientProof,
    /// Such as `scope`.
    parameters: Vec<(&'static str, String)>,
    cached: Mutex<Option<(Result<SecretString>, Instant)>>,
}

impl ClientCredentials {
    pub fn auth(
        url: String,
        client_id: SecretString,
        proof: ClientProof,
        parameters: Vec<(&'static str, String)>,
    ) -> Auth {
        Auth::OAuth(Arc::new(Self { url, client_id, proof, parameters, cached: Mutex::new(None) }))
    }

    async fn token(&self, client: &Client) -> Result<SecretString> {
        let mut cached = self.cached.lock().await;
        if let Some((token, _)) = cached.as_ref().filter(|(_, good_until)| Instant::now() < *good_until) {
            return token.clone();
        }
        let asked = Instant::now();
        let (token, good_until) = match self.request(client).await {
            Ok((token, life)) => (Ok(token), asked + life * 4 / 5),
            Err(EngineError::Throttled(pause)) => (Err(EngineError::Throttled(pause)), Instant::now() + pause),
            Err(error) => (Err(error), Instant::now() + FAILURE_KEPT),
        };
        cached.insert((token, good_until)).0.clone()
    }

    async fn request(&self, client: &Client) -> Result<(SecretString, Duration)> {
        #[derive(Deserialize)]
        struct Issued {
            access_token: String,
            expires_in: u32,
        }
        let assertion;
        let mut form = vec![("grant_type", "client_credentials"), ("client_id", self.client_id.expose_secret())];
        match &self.proof {
            ClientProof::Secret(secret) => form.push(("client_secret", secret.expose_secret())),
            ClientProof::AssertionFile(path) => {
                let unreadable =
                    |error| EngineError::unavailable(format!("cannot read the workload identity's token: {error}"));
                assertion = tokio::fs::read_to_string(path).await.map_err(unreadable)?;
                form.push(("client_assertion_type", "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"));
                form.push(("client_assertion", assertion.trim()));
            }
        }
        form.extend(self.parameters.iter().map(|(name, value)| (*name, value.as_str())));

        let reply = Reply::fetch(client.post(&self.url).form(&form)).await?;
        match reply.status {
            StatusCode::TOO_MANY_REQUESTS => Err(EngineError::Throttled(reply.retry_after().unwrap_or(DEFAULT_PAUSE))),
            StatusCode::BAD_REQUEST | StatusCode::UNAUTHORIZED => Err(refusal(&reply)),
            _ => reply
                .json::<Issued>()
                .map(|issued| (issued.access_token.into(), Duration::from_secs(issued.expires_in.into()))),
        }
    }
}

/// Names the OAuth error code, but not the description, which holds trace ids and may echo the request.
fn refusal(reply: &Reply) -> EngineError {
    let body: serde_json::Value = serde_json::from_slice(&reply.body).unwrap_or_default();
    let code = body["error"]
        .as_str()
        .filter(|code| code.len() < 40 && code.chars().all(|c| c.is_ascii_lowercase() || c == '_'));
    EngineError::unavailable(format!(
        "the token endpoint does not accept the credentials: {}",
        code.unwrap_or(reply.status.as_str())
    ))
}
