//! The Web API behind the [`Adapter`] trait.

mod auth;
mod batch;
mod connections;
mod errors;
mod odata;
mod principals;
mod profiles;
mod records;
mod rights;
mod roles;
mod shares;

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::AtomicBool;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use async_trait::async_trait;
use tokio::sync::OnceCell;

use self::odata::Api;
use super::model::{
    self, ACCOUNT, COLUMNS, CREATED_IN, EXISTS, IMPLICIT_PRIVILEGES, OWNER, PRIVILEGES, PROFILE, PROFILES, ROLE, ROLES,
    SHARES,
};
use crate::api::Reason;
use crate::engines::{Adapter, Connection, EngineError, Preflight, Result};
use crate::plan::{Change, Observed, Query, Target};

struct Client {
    api: Api,
    /// The id of the operator's own user.
    caller: OnceCell<String>,
    /// Whether the credentials were last seen to read every row.
    sees_all: AtomicBool,
    /// The names of our roles and profiles, by id, so that one which is renamed by hand is still known.
    own_names: Mutex<HashMap<String, String>>,
}

pub fn connect(connection: &Connection) -> Result<Box<dyn Adapter>> {
    let api = auth::api(connection, &auth::WorkloadIdentity::from_environment())?;
    Ok(Box::new(Client { api, caller: OnceCell::new(), sees_all: AtomicBool::new(false), own_names: Mutex::default() }))
}

impl Client {
    fn own_names(&self) -> MutexGuard<'_, HashMap<String, String>> {
        self.own_names.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn learn_names(&self, targets: &BTreeSet<Target>) {
        let named = targets.iter().filter(|it| [ROLE, PROFILE].contains(&&*it.kind) && !model::is_id(&it.id));
        self.own_names().extend(named.map(|target| (model::own_id(&target.kind, &target.id), target.id.clone())));
    }

    /// The name that a role or a profile was created under, if it is ours.
    fn own_name(&self, kind: &str, id: &str, stored: &str) -> Option<String> {
        if model::own_id(kind, stored) == id { Some(stored.to_owned()) } else { self.own_names().get(id).cloned() }
    }
}

#[async_trait]
impl Adapter for Client {
    async fn preflight(&self) -> Result<Preflight> {
        Ok(Preflight { version: None, missing_rights: self.missing_rights().await? })
    }

    async fn scan(&self, managed: &BTreeSet<Target>) -> Result<Observed> {
        self.learn_names(managed);
        self.check_sight().await?;
        let mut observed = Observed::default();
        self.list_units(&mut observed).await?;
        self.list_privileges(&mut observed).await?;
        self.list_profiles(&mut observed).await?;
        let principals = self.list_principals(&mut observed).await?;
        self.list_roles(&principals, &mut observed).await?;
        self.list_records(&principals, &mut observed).await?;
        Ok(observed)
    }

    async fn read(&self, query: &Query) -> Result<Observed> {
        self.learn_names(&query.targets);
        self.require_sight().await?;
        let mut observed = Observed::default();
        // Each reader then fills in those that it finds, and any that fails, fails the whole reading.
        query.targets.iter().for_each(|target| observed.mark_absent(target.clone()));
        query.names.iter().for_each(|(kind, name)| observed.mark_searched(kind, name));
        if query.wants(model::UNIT) {
            self.list_units(&mut observed).await?;
        }
        self.read_privileges(query, &mut observed).await?;
        self.read_profiles(query, &mut observed).await?;
        self.read_roles(query, &mut observed).await?;
        self.read_principals(query, &mut observed).await?;
        self.read_records(query, &mut observed).await?;
        self.read_connections(query, &mut observed).await?;
        Ok(observed)
    }

    async fn apply(&self, change: &Change) -> Result<()> {
        match change.field.as_str() {
            CREATED_IN => self.set_role_exists(change).await,
            PRIVILEGES | IMPLICIT_PRIVILEGES => self.set_privileges(change).await,
            EXISTS => self.set_profile_exists(change).await,
            COLUMNS => self.set_columns(change).await,
            ROLES => self.set_roles(change).await,
            PROFILES => self.set_profiles(change).await,
            ACCOUNT => self.set_account(change).await,
            OWNER => self.set_owner(change).await,
            SHARES => self.set_shares(change).await,
            other => Err(EngineError::rejected(Reason::Unsupported, format!("Dataverse has no {other} to set"))),
        }
    }

    /// Reads skip Dataverse's cache, and nothing can be created twice, so this allows only for a request on its way.
    fn settling_time(&self) -> Duration {
        Duration::from_secs(5)
    }
}

fn names<'a>(query: &'a Query, kind: &'a str) -> impl Iterator<Item = &'a str> {
    query.names.iter().filter(move |(of, _)| *of == kind).map(|(_, name)| name.as_str())
}

/// The ids of one kind that can be a row's.
fn ids<'a>(query: &'a Query, kind: &'a str) -> impl Iterator<Item = &'a str> {
    query.ids(kind).filter(|id| model::is_id(id))
}
