//! Calls to the Automation API of an environment, and to the IAM API of its account.

mod account;
mod auth;
mod binding_writes;
mod bindings;
mod boundaries;
mod directory;
mod errors;
mod members;
mod reads;
mod rights;
mod workflows;
mod writes;

use std::collections::BTreeSet;

use async_trait::async_trait;

use self::account::Account;
use self::auth::OAuthClient;
use self::workflows::Workflows;
use super::model::{
    ACTOR, BINDING, BINDINGS, BOUNDARY, BOUNDED_BINDINGS, GROUP, GROUPS, MANAGED_FOR, MEMBERS, OPERATOR, POLICY, QUERY,
    SERVICE_USER, STATEMENTS, TERMS,
};
use crate::api::{Reason, WORKFLOW};
use crate::engines::http::{Budget, Http};
use crate::engines::{Adapter, Connection, EngineError, Preflight, Result};
use crate::plan::{Change, Observed, Query, Target};

/// The account API's quota. The Automation API documents none.
const REQUESTS_PER_MINUTE: i32 = 200;

struct Client {
    oauth: OAuthClient,
    account: Account,
    workflows: Workflows,
}

pub fn connect(connection: &Connection) -> Result<Box<dyn Adapter>> {
    let block = connection.spec.dynatrace.clone().unwrap_or_default();
    let usual_url = format!("https://{}.apps.dynatrace.com", block.environment_id);
    let environment_url = block.environment_url.as_deref().unwrap_or(&usual_url);
    let account_url = block.account_api_url.as_deref().unwrap_or("https://api.dynatrace.com");

    let given = connection.spec.requests_per_minute;
    let tenant = format!("{} {}", account_url.trim_end_matches('/'), block.account_uuid.to_lowercase());
    let account_budget = Budget::of(&tenant, given.or(Some(REQUESTS_PER_MINUTE)));
    let automation_budget = if given.is_some() { account_budget.clone() } else { Budget::of(environment_url, None) };

    let oauth = OAuthClient::new(connection, &block)?;
    let automation = Http::new(connection, environment_url, oauth.auth(auth::AUTOMATION_SCOPES), automation_budget)?;
    let iam = Http::new(connection, account_url, oauth.auth(auth::ACCOUNT_SCOPES), account_budget)?;
    let account = Account::new(iam, &oauth, &block);
    Ok(Box::new(Client { oauth, account, workflows: Workflows::new(automation) }))
}

#[async_trait]
impl Adapter for Client {
    async fn preflight(&self) -> Result<Preflight> {
        let probed =
            async { Ok([self.workflows.missing_rights().await?, self.account.missing_rights().await?].concat()) };
        let missing_rights = match probed.await {
            Ok(missing) => missing,
            Err(error) => Some(self.oauth.missing_scopes().await).filter(|missing| !missing.is_empty()).ok_or(error)?,
        };
        Ok(Preflight { version: None, missing_rights })
    }

    async fn scan(&self, managed: &BTreeSet<Target>) -> Result<Observed> {
        let mut observed = Observed::default();
        reads::scan(&self.account, managed, &mut observed).await?;
        self.workflows.scan(&self.account, &mut observed).await?;
        self.workflows.read_own_groups(&self.account, &mut observed).await;
        Ok(observed)
    }

    async fn read(&self, query: &Query) -> Result<Observed> {
        let mut observed = Observed::default();
        Box::pin(reads::read(&self.account, query, &mut observed)).await?;
        if query.wants(OPERATOR) {
            self.workflows.read_own_groups(&self.account, &mut observed).await;
        }
        if query.wants(WORKFLOW) {
            self.workflows.read(query, &self.account, &mut observed).await?;
        }
        Ok(observed)
    }

    async fn apply(&self, change: &Change) -> Result<()> {
        if change.target.kind == WORKFLOW {
            return self.apply_jointly(&[change]).await;
        }
        let (account, id) = (&self.account, &change.target.id);
        let result = match (&*change.target.kind, change.field.as_str(), change.after.first()) {
            (POLICY, STATEMENTS, _) => writes::set_statements(account, change).await,
            (POLICY, GROUPS | BINDINGS | BOUNDED_BINDINGS, _) => binding_writes::set_bindings(account, change).await,
            (BINDING, TERMS, _) => binding_writes::restore_terms(account, change).await,
            (BOUNDARY, QUERY, _) => boundaries::set_query(account, change).await,
            (POLICY, MANAGED_FOR, None) => writes::delete_policy(account, id).await,
            (GROUP, MEMBERS, _) => writes::set_members(account, change).await,
            (GROUP, MANAGED_FOR, Some(namespace)) => writes::create_group(account, id, namespace).await,
            (GROUP, MANAGED_FOR, None) => writes::delete_group(account, id).await,
            (SERVICE_USER, MANAGED_FOR, Some(namespace)) => writes::create_service_user(account, id, namespace).await,
            (SERVICE_USER, MANAGED_FOR, None) => writes::delete_service_user(account, id).await,
            (kind, field, _) => {
                Err(EngineError::rejected(Reason::Unsupported, format!("a {kind} has no {field} to set")))
            }
        };
        account.outdate_rights();
        result
    }

    async fn apply_jointly(&self, changes: &[&Change]) -> Result<()> {
        self.workflows.patch(changes, &self.account).await
    }

    /// Whether an actor may be set depends on who edited last, so that change is planned from a fresh read.
    fn verifies(&self, change: &Change) -> bool {
        change.target.kind == WORKFLOW && change.field != ACTOR && !change.joint
    }
}
