//! Refuses a server that cannot be managed safely, and names the rights that the operator's account lacks.

use std::collections::BTreeSet;

use reqwest::{Method, StatusCode};
use serde::Deserialize;

use super::api::{Api, is_not_found};
use super::wire::{Listed, Permission, Provider, Role, User};
use crate::engines::version::{numbers, shown};
use crate::engines::{EngineError, Result};

const PROVIDER: &str = "apache-airflow-providers-fab";
/// Before this, a change to a role adds permissions and never removes one, although its reply says so.
const FIRST_PROVIDER: [u32; 3] = [3, 8, 1];

/// A server that has passed the checks.
#[derive(Clone)]
pub struct Server {
    pub version: String,
    /// `None` if the account may not list the providers.
    pub provider: Option<String>,
    pub own_username: String,
}

#[derive(Deserialize)]
struct Version {
    version: String,
}

pub fn old_provider(which: &str) -> EngineError {
    EngineError::Incompatible(format!(
        "{which} cannot take a permission away from a role; upgrade {PROVIDER} to 3.8.1 or later"
    ))
}

pub async fn check(api: &Api) -> Result<Server> {
    let version = airflow_version(api).await?;
    if numbers(&version).first().is_some_and(|major| *major < 3) {
        return Err(EngineError::Incompatible(format!(
            "this is Airflow {version}, whose API cannot take a permission away from a role; flowgrant needs Airflow 3"
        )));
    }
    // This comes before the login, which another auth manager may refuse for reasons of its own.
    let roles = api.get_unsigned(Role::PATH).await?;
    let is_page = roles.status.is_success() && roles.body.trim_ascii_start().starts_with(b"<");
    if is_page || matches!(roles.status, StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED) {
        return Err(EngineError::Incompatible(format!(
            "this Airflow has no API for roles; flowgrant needs FabAuthManager as [core] auth_manager, from {PROVIDER} \
             3.8.1 or later"
        )));
    }
    let provider = provider_version(api).await?;
    if let Some(old) = provider.as_ref().filter(|version| numbers(version)[..] < FIRST_PROVIDER[..]) {
        return Err(old_provider(&format!("the FAB provider {old}")));
    }
    Ok(Server { version, provider, own_username: api.own_username().await? })
}

async fn airflow_version(api: &Api) -> Result<String> {
    let reply = api.get_unsigned(&["api", "v2", "version"]).await?;
    if reply.status == StatusCode::NOT_FOUND
        && let Ok(old) = api.get_unsigned(&["api", "v1", "version"]).await?.json::<Version>()
    {
        return Ok(shown(&old.version));
    }
    Ok(shown(&reply.json::<Version>()?.version))
}

async fn provider_version(api: &Api) -> Result<Option<String>> {
    if api.get(Provider::PATH, &[("limit", "1")]).await?.status == StatusCode::FORBIDDEN {
        return Ok(None);
    }
    let providers = api.list::<Provider>(&[]).await?;
    Ok(providers.into_iter().find(|it| it.package_name == PROVIDER).map(|provider| shown(&provider.version)))
}

/// Whether Airflow shows the account every DAG. Without that right, a list of DAGs is silently partial.
///
/// It asks for an id that no DAG can have, so that the answer comes from the rights in Airflow's cache.
pub async fn sees_every_dag(api: &Api) -> Result<bool> {
    let reply = api.get(&["api", "v2", "dags", "no such DAG"], &[]).await?;
    match reply.status {
        StatusCode::FORBIDDEN => Ok(false),
        _ if is_not_found(&reply) => Ok(true),
        _ => reply.success().map(|_| true),
    }
}

/// Each with its fix.
pub async fn missing_rights(api: &Api, server: &Server, gives_roles: bool) -> Result<Vec<String>> {
    let mut missing = Vec::new();
    if !sees_every_dag(api).await? {
        missing.push("DAGs.can_read");
    }
    let own = api.send_to::<User>(Method::GET, &server.own_username, &[], None).await?;
    if own.status == StatusCode::FORBIDDEN {
        missing.push("Users.can_read");
        let roles = api.get(Role::PATH, &[("limit", "1")]).await?;
        missing.extend((roles.status == StatusCode::FORBIDDEN).then_some("Roles.can_read"));
    } else if let Some(held) = permissions_of(api, &own.json()?).await? {
        let writes = ["Roles.can_create", "Roles.can_edit", "Roles.can_delete"].into_iter();
        missing.extend(writes.chain(gives_roles.then_some("Users.can_edit")).filter(|right| !held.contains(*right)));
    } else {
        missing.push("Roles.can_read");
    }
    let describe = |right: &str| {
        let purpose = if right.ends_with("can_read") { "" } else { ", which only Observe can do without" };
        format!("the account lacks {right}{purpose}: add it to one of its roles")
    };
    Ok(missing.into_iter().map(describe).collect())
}

/// `None` if the account may not read roles.
async fn permissions_of(api: &Api, user: &User) -> Result<Option<BTreeSet<String>>> {
    let mut held = BTreeSet::new();
    for role in &user.roles {
        let reply = api.send_to::<Role>(Method::GET, &role.name, &[], None).await?;
        if reply.status == StatusCode::FORBIDDEN {
            return Ok(None);
        }
        held.extend(reply.json::<Role>()?.actions.iter().map(Permission::text));
    }
    Ok(Some(held))
}
