//! Calls to Keep's REST API, behind the [`Adapter`] trait.

mod identities;
mod workflows;

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use async_trait::async_trait;
use jiff::Timestamp;
use serde::Deserialize;

use self::identities::Identities;
use self::workflows::Workflows;
use super::model::{KEY, ROLE, SERVICE_USER, USER};
use crate::api::{Reason, WORKFLOW};
use crate::engines::http::{Auth, Budget, Http};
use crate::engines::{Adapter, Connection, Credentials, EngineError, Preflight, Result, version};
use crate::plan::{Change, Observed, Query, Target};

/// Before this version, Keep answers 501 to a change of a user's role, even with its own database of users.
const FIRST_TO_SET_ROLES: &str = "0.54.2";

struct Client {
    http: Http,
    workflows: Workflows,
    identities: Identities,
    /// What the last preflight found wrong with the version. An old Keep still enforces policies, so it is no failure.
    version_warning: Mutex<Option<String>>,
}

pub fn connect(connection: &Connection) -> Result<Box<dyn Adapter>> {
    let url = connection.spec.keep.as_ref().map_or("", |keep| &keep.url);
    let key = connection.credentials.require("apiKey")?;
    // Keep has no quota unless its limiter is switched on.
    let budget = Budget::of(url.trim_end_matches('/'), connection.spec.requests_per_minute);
    let http = Http::new(connection, url, Auth::Header("x-api-key", key.clone()), budget)?;
    Ok(Box::new(Client {
        workflows: Workflows::new(http.clone()),
        identities: Identities::new(http.clone(), key),
        http,
        version_warning: Mutex::default(),
    }))
}

fn version_warning(version: &str) -> Option<String> {
    let numbers = version::numbers(version);
    (!numbers.is_empty() && numbers < version::numbers(FIRST_TO_SET_ROLES)).then(|| {
        let version = version::shown(version);
        format!(
            "Keep {version} cannot change a user's role, so no Role can; upgrade it to {FIRST_TO_SET_ROLES} or later"
        )
    })
}

#[async_trait]
impl Adapter for Client {
    async fn preflight(&self) -> Result<Preflight> {
        #[derive(Deserialize)]
        struct Root {
            version: String,
        }
        self.http.read(self.http.get(&["whoami"])).await?.json::<serde::de::IgnoredAny>()?;
        let version = self.http.read(self.http.get(&[])).await?.json::<Root>().ok().map(|root| root.version);
        *self.version_warning.lock().unwrap_or_else(PoisonError::into_inner) =
            version.as_deref().and_then(version_warning);
        let role = self.identities.own_role().await?.filter(|role| role != super::model::ADMIN);
        let missing = role.map(|role| {
            format!(
                "the key has the role {role}, and only admin can both list and write: put an admin key in the Secret"
            )
        });
        Ok(Preflight { version, missing_rights: Vec::from_iter(missing) })
    }

    async fn scan(&self, managed: &BTreeSet<Target>) -> Result<Observed> {
        let mut observed = Observed::default();
        self.identities.read(&mut observed).await?;
        observed.warnings.extend(self.version_warning.lock().unwrap_or_else(PoisonError::into_inner).clone());
        let ids = managed.iter().filter(|target| target.kind == WORKFLOW).map(|target| target.id.as_str());
        self.workflows.read_all(ids.collect(), &mut observed).await?;
        Ok(observed)
    }

    async fn read(&self, query: &Query) -> Result<Observed> {
        let mut observed = Observed::default();
        if [USER, ROLE, SERVICE_USER, KEY].iter().any(|kind| query.wants(kind)) {
            self.identities.read(&mut observed).await?;
        }
        if query.wants(WORKFLOW) {
            self.workflows.read_some(query, &mut observed).await?;
        }
        Ok(observed)
    }

    /// Keep keeps no time of change for users or keys.
    async fn changed_since(&self, since: Timestamp) -> Result<BTreeSet<Target>> {
        self.workflows.changed_since(since).await
    }

    async fn apply(&self, change: &Change) -> Result<()> {
        match &*change.target.kind {
            WORKFLOW => self.workflows.set_permissions(change).await,
            USER => self.identities.set_role(change).await,
            ROLE => self.identities.set_scopes(change).await,
            SERVICE_USER => self.identities.set_key(change).await,
            KEY if change.after.is_empty() => self.identities.delete_key(&change.target.id).await,
            other => Err(EngineError::rejected(Reason::Unsupported, format!("Keep has no {other}"))),
        }
    }

    async fn credentials(&self, reference: &str) -> Result<Credentials> {
        Ok(Credentials([("apiKey".to_owned(), self.identities.secret_of(reference).await?)].into()))
    }

    fn verifies(&self, change: &Change) -> bool {
        change.target.kind == WORKFLOW
    }

    /// Keep's reads are never stale. This allows only for a request that is still on its way.
    fn settling_time(&self) -> Duration {
        Duration::from_secs(3)
    }
}
