//! Calls to Airflow's REST API and to the FAB provider's, behind the [`Adapter`] trait.

mod api;
mod compatibility;
mod halving;
mod reading;
mod roles;
#[cfg(test)]
mod tests;
mod users;
mod wire;

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use reqwest::Method;
use tokio::sync::{Mutex, RwLock};

use self::api::{Api, Login};
use self::compatibility::Server;
use self::reading::Dags;
use self::roles::Roles;
use self::wire::{Dag, Role, User};
use super::model::{
    self, ACCESS, ALL_PERMISSIONS, EXISTS, LOGIN, MADE_FOR, MEMBERS, PERMISSIONS, ROLE, ROLES, USER, WEBSITE,
};
use crate::api::blocks::AirflowConnection;
use crate::api::{Reason, WORKFLOW};
use crate::engines::http::{Auth, Budget, Http};
use crate::engines::{Adapter, Connection, Credentials, EngineError, Preflight, Result};
use crate::plan::{Change, Observed, Query, Target};

/// With more DAGs than this to read, listing them all takes fewer calls on most servers.
const MAX_DAGS_READ_SINGLY: usize = 4;
/// Enough for few writes to each role, and few enough for an expiry not to wait long behind them.
const DAGS_IN_BATCH: usize = 250;

struct Client {
    api: Api,
    logins_set_roles: bool,
    permission_cache: Duration,
    /// Set while the last check found the server compatible. Nothing is read or written without that.
    server: Mutex<Option<Server>>,
    only_adds: AtomicBool,
    /// Changes to different roles can remove the same member, so each of those takes this alone.
    memberships: RwLock<()>,
}

pub fn connect(connection: &Connection) -> Result<Box<dyn Adapter>> {
    let airflow = connection.spec.airflow.as_ref();
    let url = airflow.map_or("", |airflow| &airflow.url);
    let login = Login::from_secret(&connection.credentials)?;
    // Airflow limits only failed logins.
    let budget = Budget::of(url.trim_end_matches('/'), connection.spec.requests_per_minute);
    Ok(Box::new(Client {
        api: Api::new(Http::new(connection, url, Auth::None, budget)?, login),
        logins_set_roles: model::logins_set_roles(&connection.spec),
        permission_cache: airflow.and_then(AirflowConnection::cache_time).unwrap_or_default(),
        server: Mutex::default(),
        only_adds: AtomicBool::default(),
        memberships: RwLock::default(),
    }))
}

impl Client {
    /// The server, once it has been found compatible. A revocation is tried even while scans fail, so every call asks.
    async fn server(&self, afresh: bool) -> Result<Server> {
        let known = self.server.lock().await.clone().filter(|_| !afresh);
        let checked = match known {
            Some(server) => Ok(server),
            None => compatibility::check(&self.api).await,
        };
        if matches!(checked, Ok(_) | Err(EngineError::Incompatible(_))) {
            *self.server.lock().await = checked.clone().ok();
        }
        match checked? {
            Server { provider: None, .. } if self.only_adds.load(Ordering::Relaxed) => {
                Err(compatibility::old_provider("this FAB provider"))
            }
            server => Ok(server),
        }
    }

    fn roles<'a>(&'a self, server: &'a Server) -> Roles<'a> {
        Roles { api: &self.api, server, only_adds: &self.only_adds }
    }

    /// `asked` is `None` for all of them.
    async fn dags<'a>(&self, asked: Option<BTreeSet<&'a str>>) -> Result<Dags<'a>> {
        self.require_every_dag().await?;
        let mut found = Vec::new();
        for id in asked.iter().flatten() {
            // The filter also finds longer and similar ids. Unlike a DAG's own path, it works for one that fails to load.
            let similar = self.api.list::<Dag>(&[("dag_id_pattern", id)]).await?;
            found.extend(similar.into_iter().filter(|dag| dag.id == *id));
        }
        if asked.is_none() {
            found = self.api.list(&[]).await?;
        }
        self.require_every_dag().await?;
        Ok(Dags { found, asked })
    }

    async fn require_every_dag(&self) -> Result<()> {
        if compatibility::sees_every_dag(&self.api).await? {
            return Ok(());
        }
        Err(EngineError::unavailable("the credentials lack DAGs.can_read, so Airflow would list only some DAGs"))
    }

    /// The roles are read after the DAGs, so that they show all that the DAGs' last parse has done.
    async fn observe(&self, server: &Server, dags: Option<Dags<'_>>, with_identities: bool) -> Result<Observed> {
        let mut observed = Observed::default();
        let roles = self.api.list::<Role>(&[]).await?;
        let operator: User = self.api.send_to::<User>(Method::GET, &server.own_username, &[], None).await?.json()?;
        if let Some(dags) = dags {
            reading::add_dags(&mut observed, dags, &roles, &operator);
        }
        if with_identities {
            let users = self.api.list::<User>(&[]).await?;
            reading::add_users(&mut observed, &users, &operator);
            reading::add_roles(&mut observed, &roles, &users, &operator, self.logins_set_roles);
        }
        Ok(observed)
    }
}

/// The ids of the DAGs to read one by one, or `None` if all should be listed.
fn few_dags(query: &Query) -> Option<BTreeSet<&str>> {
    let names = query.names.iter().filter(|(kind, _)| *kind == WORKFLOW).map(|(_, name)| name.as_str());
    let ids: BTreeSet<&str> = query.ids(WORKFLOW).chain(names).collect();
    // Any other character is a glob's, or might mean something to the server's filter.
    let is_plain = |id: &&str| !id.is_empty() && id.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
    (ids.len() <= MAX_DAGS_READ_SINGLY && ids.iter().all(is_plain)).then_some(ids)
}

#[async_trait]
impl Adapter for Client {
    async fn preflight(&self) -> Result<Preflight> {
        let server = self.server(true).await?;
        let missing_rights = compatibility::missing_rights(&self.api, &server, !self.logins_set_roles).await?;
        let provider = server.provider.map(|provider| format!(" with FAB provider {provider}")).unwrap_or_default();
        Ok(Preflight { version: Some(server.version + &provider), missing_rights })
    }

    async fn scan(&self, _: &BTreeSet<Target>) -> Result<Observed> {
        let server = self.server(false).await?;
        let mut observed = self.observe(&server, Some(self.dags(None).await?), true).await?;
        observed.warnings.extend(server.provider.is_none().then(|| {
            "the FAB provider's version is unknown, and one before 3.8.1 cannot revoke: give the account \
             Providers.can_read"
                .to_owned()
        }));
        observed.warnings.extend(Some(self.permission_cache.as_secs()).filter(|seconds| *seconds > 0).map(|seconds| {
            format!("Airflow caches each user's rights, so a change may reach them up to {seconds}s after it is Ready")
        }));
        Ok(observed)
    }

    async fn read(&self, query: &Query) -> Result<Observed> {
        let with_identities = [ROLE, USER, LOGIN].iter().any(|kind| query.wants(kind));
        if !with_identities && !query.wants(WORKFLOW) {
            return Ok(Observed::default());
        }
        let server = self.server(false).await?;
        let dags = if query.wants(WORKFLOW) { Some(self.dags(few_dags(query)).await?) } else { None };
        self.observe(&server, dags, with_identities).await
    }

    async fn apply(&self, change: &Change) -> Result<()> {
        let server = self.server(false).await?;
        match change.field.as_str() {
            ACCESS => self.roles(&server).set_access(&[change]).await.into_iter().collect(),
            EXISTS => self.roles(&server).set_existence(change).await,
            PERMISSIONS | ALL_PERMISSIONS | WEBSITE => self.roles(&server).set_global_permissions(change).await,
            MADE_FOR => users::set_account(&self.api, change).await,
            ROLES => {
                let _shared = self.memberships.read().await;
                users::set_roles(&self.api, change).await
            }
            MEMBERS => {
                let _alone = self.memberships.write().await;
                users::remove_members(&self.api, change).await
            }
            other => Err(EngineError::rejected(Reason::Unsupported, format!("Airflow has no {other}"))),
        }
    }

    fn batch_size(&self, kind: &str) -> usize {
        if kind == WORKFLOW { DAGS_IN_BATCH } else { 0 }
    }

    async fn apply_batch(&self, changes: &[&Change]) -> Vec<Result<()>> {
        match self.server(false).await {
            Ok(server) => self.roles(&server).set_access(changes).await,
            Err(error) => vec![Err(error); changes.len()],
        }
    }

    async fn credentials(&self, reference: &str) -> Result<Credentials> {
        self.server(false).await?;
        users::issue_password(&self.api, reference).await
    }

    /// Airflow's reads are never stale. This allows only for a request that is still on its way.
    fn settling_time(&self) -> Duration {
        Duration::from_secs(3)
    }
}
