//! Reads and writes users, roles and API keys.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use reqwest::{Method, StatusCode};
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use serde_json::json;
use tokio::sync::Mutex;
use tokio::time::Instant;
use uuid::Uuid;

use super::super::model::{
    self, ACTS_AS, ADMIN, API_KEY, EDIT_SCOPE, EDITORS, IS_OPERATOR, IS_OURS, KEY, KEY_REFERENCE, LEFTOVER, NO_ROLE,
    ROLE, ROLES, SCOPES, SERVER, SERVICE_USER, USER, USER_ROLE,
};
use crate::api::Reason;
use crate::engines::http::{Auth, Http};
use crate::engines::{EngineError, Result, marker};
use crate::plan::{Change, Object, Observed, Target, Values};

/// Keep can only list all users. One list serves the check before each write for this long.
const USERS_FRESH_FOR: Duration = Duration::from_secs(1);

pub struct Identities {
    http: Http,
    own_key: SecretString,
    users: Mutex<Option<(Instant, BTreeMap<String, Values>)>>,
}

#[derive(Deserialize)]
struct Role {
    id: String,
    name: String,
    description: String,
    scopes: BTreeSet<String>,
}

/// Keep lists the secrets in clear, so this has no `Debug`.
#[derive(Deserialize)]
struct ApiKey {
    reference_id: String,
    created_by: String,
    role: String,
    secret: String,
}

/// The keys, and any account, under one service user's identity.
#[derive(Default)]
struct ServiceUser {
    held: Values,
    references: Values,
    roles: Values,
}

impl ApiKey {
    /// We name a key `NAMESPACE.RANDOM`. The name of a deleted key cannot be used again, hence the random part.
    fn value(&self) -> String {
        model::api_key(&self.role, self.reference_id.split('.').next().unwrap_or_default())
    }

    fn reference(&self) -> String {
        format!(
            "{}#{:08x}",
            self.reference_id,
            Uuid::new_v5(&Uuid::NAMESPACE_OID, self.secret.as_bytes()).as_fields().0
        )
    }
}

impl Identities {
    pub fn new(http: Http, own_key: SecretString) -> Self {
        Self { http, own_key, users: Mutex::default() }
    }

    fn is_own(&self, key: &ApiKey) -> bool {
        key.secret == self.own_key.expose_secret()
    }

    /// Each user's role, as a set that is empty if we revoked it.
    async fn list_users(&self) -> Result<BTreeMap<String, Values>> {
        #[derive(Deserialize)]
        struct User {
            email: String,
            /// Keep writes null for no role. A row without the field does not say that the user has none.
            #[serde(deserialize_with = "Option::deserialize")]
            role: Option<String>,
        }
        let users: Vec<User> = self.http.read(self.http.get(&["auth", "users"])).await?.json()?;
        Ok(users
            .into_iter()
            .map(|user| (user.email, user.role.into_iter().filter(|role| role != NO_ROLE).collect()))
            .collect())
    }

    async fn list_roles(&self) -> Result<Vec<Role>> {
        self.http.read(self.http.get(&["auth", "roles"])).await?.json()
    }

    async fn list_keys(&self) -> Result<Vec<ApiKey>> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Keys {
            api_keys: Vec<ApiKey>,
        }
        Ok(self.http.read(self.http.get(&["settings", "apikeys"])).await?.json::<Keys>()?.api_keys)
    }

    /// `None` for a key from `KEEP_DEFAULT_API_KEYS`, which Keep does not list.
    pub async fn own_role(&self) -> Result<Option<String>> {
        Ok(self.list_keys().await?.into_iter().find(|key| self.is_own(key)).map(|key| key.role))
    }

    pub async fn read(&self, observed: &mut Observed) -> Result<()> {
        let started = Instant::now();
        let (users, roles, keys) = futures::try_join!(self.list_users(), self.list_roles(), self.list_keys())?;
        let operator = keys.iter().find(|key| self.is_own(key));
        let is_operator = |identity: &str| operator.is_some_and(|key| key.created_by == identity);

        let editing: Vec<&String> = roles
            .iter()
            .filter(|role| role.name != ADMIN && role.scopes.contains(EDIT_SCOPE))
            .map(|role| &role.name)
            .collect();
        let editing_users = users
            .iter()
            .filter(|(_, role)| role.iter().any(|role| editing.contains(&role)))
            .map(|(name, _)| name.clone());
        let editing_keys =
            keys.iter().filter(|key| editing.contains(&&key.role)).map(|key| format!("a key of {}", key.created_by));
        observed
            .insert(Target::new(SERVER, SERVER), Object::default().with(EDITORS, editing_users.chain(editing_keys)));
        for key in keys.iter().filter(|key| model::service_user_of(&key.created_by).is_none()) {
            let object = Object::named(&key.reference_id).with(USER_ROLE, [&key.role]).with(ACTS_AS, [&key.created_by]);
            observed.insert(Target::new(KEY, &key.reference_id), object.flag(IS_OPERATOR, self.is_own(key)));
        }

        let mut service_users = BTreeMap::<&str, ServiceUser>::new();
        for (name, key) in keys.iter().filter_map(|key| Some((model::service_user_of(&key.created_by)?, key))) {
            let ServiceUser { held, references, roles } = service_users.entry(name).or_default();
            held.insert(if held.is_empty() { key.value() } else { LEFTOVER.to_owned() });
            references.insert(key.reference());
            roles.insert(key.role.clone());
        }
        for (name, role) in &users {
            match model::service_user_of(name) {
                Some(service_user) => {
                    let ServiceUser { held, roles, .. } = service_users.entry(service_user).or_default();
                    held.insert(LEFTOVER.to_owned());
                    roles.extend(role.clone());
                }
                None => observed.insert(
                    Target::new(USER, name),
                    Object::named(name).with(USER_ROLE, role).flag(IS_OPERATOR, is_operator(name)),
                ),
            }
        }
        for (name, ServiceUser { held, references, roles }) in service_users {
            let object = Object::named(name).with(API_KEY, held).with(KEY_REFERENCE, references).with(ROLES, roles);
            observed
                .insert(Target::new(SERVICE_USER, name), object.flag(IS_OPERATOR, is_operator(&model::identity(name))));
        }
        for role in roles {
            let object =
                Object::named(&role.name).with(SCOPES, role.scopes).flag(IS_OURS, role.description == marker::PLAIN);
            observed.insert(Target::new(ROLE, role.name), object);
        }
        for kind in [USER, ROLE, SERVICE_USER, KEY] {
            observed.mark_listed(kind);
        }
        *self.users.lock().await = Some((started, users));
        Ok(())
    }

    pub async fn set_role(&self, change: &Change) -> Result<()> {
        let name = &change.target.id;
        {
            let mut cached = self.users.lock().await;
            let (_, users) = match cached.take().filter(|(read, _)| read.elapsed() < USERS_FRESH_FOR) {
                Some(fresh) => cached.insert(fresh),
                None => cached.insert((Instant::now(), self.list_users().await?)),
            };
            // A limited namespace's right to this change was judged by the role that the user had then.
            if users.get(name) != Some(&change.before) {
                return Err(EngineError::Stale);
            }
            users.insert(name.clone(), change.after.clone());
        }
        let role = change.after.first().map_or(NO_ROLE, String::as_str);
        let request = self.http.request(Method::PUT, &["auth", "users", name]).json(&json!({"role": role}));
        let reply = self.http.write(request).await?;
        if reply.status == StatusCode::NOT_IMPLEMENTED {
            return Err(EngineError::rejected(
                Reason::Unsupported,
                format!(
                    "Keep cannot change this role: with AUTH_TYPE=DB, upgrade Keep to {} or later; with any other, \
                     set the role in the identity provider",
                    super::FIRST_TO_SET_ROLES
                ),
            ));
        }
        reply.success().map(drop)
    }

    pub async fn set_scopes(&self, change: &Change) -> Result<()> {
        let name = &change.target.id;
        let stored = self.list_roles().await?.into_iter().find(|role| role.name == *name);
        let body = json!({"name": name, "description": marker::PLAIN, "scopes": change.after});
        let request = match &stored {
            Some(role) if role.description != marker::PLAIN => {
                return Err(EngineError::rejected(Reason::Conflict, "flowgrant did not make this role"));
            }
            Some(role) if change.after.is_empty() => self.http.request(Method::DELETE, &["auth", "roles", &role.id]),
            Some(role) => self.http.request(Method::PUT, &["auth", "roles", &role.id]).json(&body),
            None if change.after.is_empty() => return Ok(()),
            None => self.http.request(Method::POST, &["auth", "roles"]).json(&body),
        };
        self.http.write(request).await?.success()?;
        if stored.is_none() && !self.list_roles().await?.iter().any(|role| role.name == *name) {
            let message = "Keep accepted the custom role and did not store it, as only its Keycloak mode does; include a built-in role instead";
            return Err(EngineError::rejected(Reason::Unsupported, message));
        }
        Ok(())
    }

    /// Leaves the service user with the one key that is wanted, or with none.
    pub async fn set_key(&self, change: &Change) -> Result<()> {
        let identity = model::identity(&change.target.id);
        let wanted = change.after.iter().find(|value| *value != LEFTOVER);
        let mut keys = self.list_keys().await?;
        keys.retain(|key| key.created_by == identity);
        let kept = keys.iter().position(|key| Some(&key.value()) == wanted).map(|i| keys.remove(i));
        for key in keys {
            self.delete_key(&key.reference_id).await?;
        }
        if change.before.contains(LEFTOVER) {
            self.delete_user(&identity).await?;
        }
        match wanted.and_then(|value| model::parse_api_key(value)) {
            Some((role, namespace)) if kept.is_none() => self.create_key(&identity, role, namespace).await,
            _ => Ok(()),
        }
    }

    /// A key acts as whoever made it, so an admin of that name exists for as long as signing in takes. Its password and
    /// token never leave this function. If we stop midway, the next read shows the account as a leftover.
    async fn create_key(&self, identity: &str, role: &str, namespace: &str) -> Result<()> {
        let password = random()?;
        let account = json!({"username": identity, "password": password, "role": ADMIN});
        let created = self.http.write(self.http.request(Method::POST, &["auth", "users"]).json(&account)).await;
        let signed_in = match created.and_then(crate::engines::http::Reply::success) {
            Ok(_) => self.sign_in(identity, &password).await,
            Err(error) => Err(error),
        };
        self.delete_user(identity).await?;
        let http = self.http.with_auth(Auth::Bearer(signed_in?));
        let key = json!({"name": format!("{namespace}.{}", &random()?[..12]), "role": role});
        http.write(http.request(Method::POST, &["settings", "apikey"]).json(&key)).await?.success().map(drop)
    }

    async fn sign_in(&self, username: &str, password: &str) -> Result<SecretString> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Session {
            access_token: String,
        }
        let http = self.http.with_auth(Auth::None);
        let reply = http
            .read(http.request(Method::POST, &["signin"]).json(&json!({"username": username, "password": password})))
            .await?;
        if reply.status == StatusCode::NOT_FOUND {
            return Err(EngineError::rejected(
                Reason::Unsupported,
                "Keep can give a key an identity of its own only with AUTH_TYPE=DB",
            ));
        }
        Ok(reply.json::<Session>()?.access_token.into())
    }

    pub async fn delete_key(&self, name: &str) -> Result<()> {
        self.http.write(self.http.request(Method::DELETE, &["settings", "apikey", name])).await?.success().map(drop)
    }

    async fn delete_user(&self, name: &str) -> Result<()> {
        self.http.write(self.http.request(Method::DELETE, &["auth", "users", name])).await?.success().map(drop)
    }

    pub async fn secret_of(&self, reference: &str) -> Result<SecretString> {
        let ours = self.list_keys().await?.into_iter().filter(|key| model::service_user_of(&key.created_by).is_some());
        ours.into_iter().find(|key| key.reference() == reference).map(|key| key.secret.into()).ok_or(EngineError::Stale)
    }
}

/// 128 bits from the operating system, in hexadecimal.
fn random() -> Result<String> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|error| EngineError::unavailable(format!("no random numbers: {error}")))?;
    Ok(format!("{:032x}", u128::from_be_bytes(bytes)))
}
