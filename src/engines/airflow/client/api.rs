//! Signed calls to Airflow, and whole lists.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use reqwest::{Method, StatusCode};
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::wire::Listed;
use crate::api::Reason;
use crate::engines::airflow::names;
use crate::engines::http::{Http, Reply};
use crate::engines::{Credentials, EngineError, Result};

/// Five failed logins in 40 seconds lock out everyone who shares our address, so a refused password rests this long.
const REST_AFTER_REFUSAL: Duration = Duration::from_secs(30);
/// Airflow cuts a page to its own limit, which is 100 unless the site has raised it.
const PAGE_SIZE: &str = "500";
const LIST_TRIES: usize = 4;

pub enum Login {
    Password { username: SecretString, password: SecretString },
    Token(SecretString),
}

impl Login {
    pub fn from_secret(credentials: &Credentials) -> Result<Self> {
        match (credentials.get("username").zip(credentials.get("password")), credentials.get("token")) {
            (Some((username, password)), _) => Ok(Self::Password { username, password }),
            (None, Some(token)) => Ok(Self::Token(token)),
            (None, None) => {
                Err(EngineError::unavailable("the Engine's Secret has neither username and password, nor token"))
            }
        }
    }
}

enum Session {
    None,
    Open(SecretString),
    Refused { until: Instant },
}

pub struct Api {
    http: Http,
    login: Login,
    session: Mutex<Session>,
}

fn wrong_password() -> EngineError {
    EngineError::unavailable("Airflow does not accept the credentials; where people sign in with OAuth, use a token")
}

/// Airflow answers 403, not 401, to a token from before a change of password or of its signing key.
fn refuses_token(reply: &Reply) -> bool {
    let detail = || serde_json::from_slice::<Value>(&reply.body).unwrap_or_default()["detail"].take();
    reply.status == StatusCode::UNAUTHORIZED || reply.status == StatusCode::FORBIDDEN && detail() == "Invalid JWT token"
}

/// Whether the API itself says that there is no such thing. An unknown path gets a 404 too, with an HTML page.
pub fn is_not_found(reply: &Reply) -> bool {
    reply.status == StatusCode::NOT_FOUND
        && serde_json::from_slice::<Value>(&reply.body).is_ok_and(|body| body["detail"].is_string())
}

impl Api {
    pub fn new(http: Http, login: Login) -> Self {
        Self { http, login, session: Mutex::new(Session::None) }
    }

    pub async fn get_unsigned(&self, path: &[&str]) -> Result<Reply> {
        self.http.read(self.http.get(path)).await
    }

    pub async fn get(&self, path: &[&str], query: &[(&str, &str)]) -> Result<Reply> {
        self.send(Method::GET, path, query, None).await
    }

    /// A refused token means that the request went unread, so even a write is sent again after a new login.
    pub async fn send(
        &self,
        method: Method,
        path: &[&str],
        query: &[(&str, &str)],
        body: Option<&Value>,
    ) -> Result<Reply> {
        let mut refused = None;
        loop {
            let token = self.token(refused.as_ref()).await?;
            let mut request = self.http.request(method.clone(), path).query(query).bearer_auth(token.expose_secret());
            if let Some(body) = body {
                request = request.json(body);
            }
            let reply =
                if method == Method::GET { self.http.read(request).await? } else { self.http.write(request).await? };
            if !refuses_token(&reply) {
                return Ok(reply);
            } else if refused.replace(token).is_some() || matches!(self.login, Login::Token(_)) {
                return Err(EngineError::unavailable(
                    "Airflow does not accept the credentials: the token is invalid or has expired",
                ));
            }
        }
    }

    /// A login writes to the user's row, so a token is kept until it is `refused`.
    async fn token(&self, refused: Option<&SecretString>) -> Result<SecretString> {
        let (username, password) = match &self.login {
            Login::Token(token) => return Ok(token.clone()),
            Login::Password { username, password } => (username, password),
        };
        let mut session = self.session.lock().await;
        match &*session {
            Session::Open(token) if refused.is_none_or(|it| it.expose_secret() != token.expose_secret()) => {
                return Ok(token.clone());
            }
            Session::Refused { until } if Instant::now() < *until => return Err(wrong_password()),
            _ => {}
        }
        let token = self.sign_in(username.expose_secret(), password).await?;
        *session = token.clone().map_or(Session::Refused { until: Instant::now() + REST_AFTER_REFUSAL }, Session::Open);
        token.ok_or_else(wrong_password)
    }

    /// `None` if Airflow refuses the password.
    pub async fn sign_in(&self, username: &str, password: &SecretString) -> Result<Option<SecretString>> {
        #[derive(Deserialize)]
        struct Issued {
            access_token: String,
        }
        let body = json!({"username": username, "password": password.expose_secret()});
        let reply = self.http.read(self.http.request(Method::POST, &["auth", "token"]).json(&body)).await?;
        if reply.status == StatusCode::UNAUTHORIZED {
            return Ok(None);
        }
        Ok(Some(reply.json::<Issued>()?.access_token.into()))
    }

    /// The username of the operator's own account, in any case.
    pub async fn own_username(&self) -> Result<String> {
        #[derive(Deserialize)]
        struct Me {
            username: String,
        }
        match &self.login {
            Login::Password { username, .. } => Ok(username.expose_secret().to_owned()),
            // A token holds only a row's number, which the public API does not show.
            Login::Token(_) => Ok(self.get(&["ui", "auth", "me"], &[]).await?.json::<Me>()?.username),
        }
    }

    /// Calls the path of one role or user.
    pub async fn send_to<T: Listed>(
        &self,
        method: Method,
        name: &str,
        query: &[(&str, &str)],
        body: Option<&Value>,
    ) -> Result<Reply> {
        if !names::is_addressable(name) {
            let message =
                format!("Airflow lists {name:?} among its {}, but no URL of its API leads there; rename it", T::KEY);
            return Err(EngineError::rejected(Reason::Unsupported, message));
        }
        self.send(method, &[T::PATH, &[name]].concat(), query, body).await
    }

    /// The role or user of exactly this name. Airflow may match a name more loosely, and answer with another.
    pub async fn find<T: Listed>(&self, name: &str) -> Result<Option<T>> {
        let reply = self.send_to::<T>(Method::GET, name, &[], None).await?;
        let found = if is_not_found(&reply) { None } else { Some(reply.json::<T>()?) };
        Ok(found.filter(|found| found.id() == name))
    }

    /// As [`Self::find`], for one that must be there.
    pub async fn one<T: Listed>(&self, name: &str) -> Result<T> {
        self.find(name).await?.ok_or_else(|| {
            EngineError::unavailable(format!(
                "Airflow finds none of its {}, or several, under the name {name:?}",
                T::KEY
            ))
        })
    }

    /// Every item that `filter` lets through, or an error. A list that changes while it is read is read again.
    pub async fn list<T: Listed>(&self, filter: &[(&str, &str)]) -> Result<Vec<T>> {
        for _ in 0..LIST_TRIES {
            if let Some(items) = self.list_once(filter).await? {
                return Ok(items);
            }
        }
        Err(EngineError::unavailable(format!("Airflow's list of {} does not add up to its own total", T::KEY)))
    }

    /// Each page starts with the last item of the one before. That shows a shift which leaves the total as it was.
    async fn list_once<T: Listed>(&self, filter: &[(&str, &str)]) -> Result<Option<Vec<T>>> {
        let (mut items, mut expected, mut overlap) = (Vec::<T>::new(), None, 0);
        loop {
            let offset = (items.len() - overlap).to_string();
            let query = [T::QUERY, filter, &[("limit", PAGE_SIZE), ("offset", &offset)]].concat();
            let (page, total) = page::<T>(self.get(T::PATH, &query).await?)?;
            let is_aligned = overlap == 0 || page.first().map(T::id) == items.last().map(T::id);
            if *expected.get_or_insert(total) != total || !is_aligned || page.len() <= overlap && items.len() < total {
                return Ok(None);
            }
            let skipped = std::mem::replace(&mut overlap, usize::from(page.len() > 1));
            items.extend(page.into_iter().skip(skipped));
            if items.len() >= total {
                let distinct = items.iter().map(T::id).collect::<BTreeSet<_>>().len();
                return Ok((items.len() == total && distinct == total).then_some(items));
            }
        }
    }
}

/// The items of a page, and how many the whole list has.
fn page<T: Listed>(reply: Reply) -> Result<(Vec<T>, usize)> {
    let undocumented = EngineError::unavailable(format!("the reply to {} is not what this API documents", reply.call));
    let fields: HashMap<String, Box<RawValue>> = reply.json()?;
    let items = fields.get(T::KEY).and_then(|items| serde_json::from_str(items.get()).ok());
    items.zip(fields.get("total_entries").and_then(|total| total.get().parse().ok())).ok_or(undocumented)
}
