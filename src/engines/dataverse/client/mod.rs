//! The Web API behind the [`Adapter`] trait.

mod assign;
mod auth;
mod batch;
mod changes;
mod connections;
mod errors;
mod group_teams;
mod labels;
mod managed_roles;
mod odata;
mod own_names;
mod pace;
mod principals;
mod profiles;
mod records;
mod rights;
mod roles;
mod shares;
mod tables;

use std::collections::BTreeSet;
use std::time::Duration;

use async_trait::async_trait;
use jiff::Timestamp;

#[cfg(feature = "internals")]
pub use self::batch::check_batch_reply;
use self::managed_roles::ManagedRoles;
use self::odata::Api;
use self::own_names::OwnNames;
use self::pace::Pace;
use self::principals::PrincipalRow;
use self::rights::Caller;
use super::model::{
    self, ACCOUNT, COLUMNS, CREATED_IN, ENTRA_GROUP, EXISTS, IMPLICIT_PRIVILEGES, INHERITANCE, OWNER, PRIVILEGES,
    PROFILES, ROLES, ROLES_IN_OTHER_UNITS, SHARES,
};
use crate::api::Reason;
use crate::engines::http::counting;
use crate::engines::{Adapter, Connection, EngineError, Preflight, Result};
use crate::plan::{Change, Observed, Query, Target};

struct Client {
    api: Api,
    caller: Caller,
    own_names: OwnNames,
    managed_roles: ManagedRoles,
    pace: Pace,
}

pub fn connect(connection: &Connection) -> Result<Box<dyn Adapter>> {
    let api = auth::api(connection, &auth::WorkloadIdentity::from_environment())?;
    Ok(Box::new(Client {
        api,
        caller: Caller::default(),
        own_names: OwnNames::default(),
        managed_roles: ManagedRoles::default(),
        pace: Pace::of(&connection.spec),
    }))
}

impl Client {
    async fn read_everything(&self) -> Result<Observed> {
        self.caller.check_sight(&self.api).await?;
        let mut observed = Observed::default();
        roles::list_units(&self.api, &mut observed).await?;
        roles::list_privileges(&self.api, &mut observed).await?;
        profiles::list_profiles(self, &mut observed).await?;
        let principals = principals::list_principals(&self.api, &mut observed).await?;
        let roles = self.api.rows(&roles::root_roles()).await?;
        principals::record_principals(self, &principals, &roles, &mut observed);
        let held = principals.iter().flat_map(PrincipalRow::root_roles).collect();
        roles::record_all_roles(self, &roles, &held, &mut observed).await?;
        records::list_records(&self.api, &principals, &mut observed).await?;
        Ok(observed)
    }
}

#[async_trait]
impl Adapter for Client {
    async fn preflight(&self) -> Result<Preflight> {
        let missing_rights = self.caller.missing_rights(&self.api).await.inspect_err(|_| self.pace.record_failure())?;
        Ok(Preflight { version: None, missing_rights })
    }

    async fn scan(&self, managed: &BTreeSet<Target>) -> Result<Observed> {
        self.own_names.learn(managed);
        self.pace.wait_to_scan(&self.api.daily).await;
        let (observed, requests) = counting(Box::pin(self.read_everything())).await;
        let mut observed = observed?;
        self.pace.record_success();
        // The preflight before it is one more.
        observed.warnings.extend(self.pace.warning(&self.api.daily, requests + 1));
        Ok(observed)
    }

    async fn read(&self, query: &Query) -> Result<Observed> {
        self.own_names.learn(&query.targets);
        self.caller.require_sight(&self.api).await?;
        let mut observed = Observed::default();
        // Each reader then fills in those that it finds, and any that fails, fails the whole reading.
        query.targets.iter().for_each(|target| observed.mark_absent(target.clone()));
        query.names.iter().for_each(|(kind, name)| observed.mark_searched(kind, name));
        if query.wants(model::UNIT) {
            roles::list_units(&self.api, &mut observed).await?;
        }
        roles::read_privileges(&self.api, query, &mut observed).await?;
        profiles::read_profiles(self, query, &mut observed).await?;
        roles::read_roles(self, query, &mut observed).await?;
        principals::read_principals(self, query, &mut observed).await?;
        records::read_records(&self.api, query, &mut observed).await?;
        connections::read_connections(&self.api, query, &mut observed).await?;
        Ok(observed)
    }

    async fn changed_since(&self, since: Timestamp) -> Result<BTreeSet<Target>> {
        changes::changed_since(&self.api, since).await
    }

    async fn read_own_access(&self) -> Result<Observed> {
        let mut observed = Observed::default();
        principals::read_with_teams(self, self.caller.id(&self.api).await?, &mut observed).await?;
        Ok(observed)
    }

    async fn apply(&self, change: &Change) -> Result<()> {
        match change.field.as_str() {
            CREATED_IN => roles::set_role_exists(&self.api, change).await,
            PRIVILEGES | IMPLICIT_PRIVILEGES => roles::set_privileges(&self.api, change).await,
            INHERITANCE => roles::let_members_inherit(&self.api, change).await,
            EXISTS => profiles::set_profile_exists(&self.api, change).await,
            COLUMNS => profiles::set_columns(&self.api, change).await,
            ROLES => assign::set_roles(self, change).await,
            ROLES_IN_OTHER_UNITS => assign::take_roles_in_other_units(self, change).await,
            PROFILES => assign::set_profiles(&self.api, change).await,
            ACCOUNT => assign::set_account(&self.api, change).await,
            OWNER => records::set_owner(&self.api, change).await,
            SHARES => shares::set_shares(&self.api, change).await,
            _ if change.target.kind == ENTRA_GROUP => group_teams::create_team(&self.api, change).await,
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
