//! The adapter. A scan lists whole tables, and a read asks for many keys in each query.

mod changes;
mod definitions;
mod filters;
mod flows;
mod groups;
mod keys;
mod links;
mod memberships;
mod openings;
mod paging;
mod playbooks;
mod reading;
mod role_table;
mod roles;
mod table;
mod time_limited;
mod users;

use std::collections::BTreeSet;
use std::time::Duration;

use async_trait::async_trait;
use jiff::Timestamp;
use secrecy::ExposeSecret;
use serde_json::Value;
use tokio::sync::RwLock;

use self::definitions::Definitions;
use self::links::{GROUP_ROLES, USER_ROLES};
use self::reading::{Wanted, note_listing};
use self::table::{ID, Select, Tables};
use super::model::{
    self, ACCOUNT, ADMIN, APPLICATION, CONTAINS, DEFINITION, DELEGATION, EVERY_USER, FILTER, FLOW, GROUP, GROUPS,
    MANAGED_FOR, MEMBERSHIP, OPENS, OWN_GROUP, PERMISSION, REQUIRED_ROLES, ROLE, ROLES, ROSTER, SCOPE, SERVICE_USER,
    STATE, USER, USER_ADMIN, items,
};
use crate::api::{Reason, WORKFLOW};
use crate::engines::http::{Auth, Budget, ClientCredentials, ClientProof, Http};
use crate::engines::{Adapter, Connection, Credentials, EngineError, Preflight, Result};
use crate::plan::{Change, Object, Observed, Query, Target};

const DELEGATIONS: Select<'static> = Select::of(
    "sys_scope_permission_set_role_assignment",
    &["scope", "scope.name", "permission_set.name", "role.name"],
);

struct Client {
    tables: Tables,
    definitions: Definitions,
    /// With basic auth.
    username: Option<String>,
    writes_playbooks: bool,
    /// ServiceNow counts the ways in which a user inherits each role, and concurrent changes corrupt that count. A
    /// change to one user's roles shares this lock; any other that may reach a user has it alone.
    inheritance: RwLock<()>,
}

pub fn connect(connection: &Connection) -> Result<Box<dyn Adapter>> {
    let instance = connection.spec.service_now.clone().unwrap_or_default();
    let url = instance.url.trim_end_matches('/');
    let auth = auth(url, &connection.credentials)?;
    let username = if let Auth::Basic { username, .. } = &auth { Some(username.expose_secret().into()) } else { None };
    // An instance has no quota until its admins write a rule, and then says so with 429.
    let tables = Tables::new(Http::new(connection, url, auth, Budget::of(url, connection.spec.requests_per_minute))?);
    Ok(Box::new(Client {
        definitions: Definitions { tables: tables.clone(), column: instance.required_roles },
        tables,
        username,
        writes_playbooks: instance.write_playbook_permissions == Some(true),
        inheritance: RwLock::default(),
    }))
}

fn auth(url: &str, credentials: &Credentials) -> Result<Auth> {
    match (credentials.get("clientId"), credentials.get("username")) {
        (Some(client_id), _) => {
            let proof = ClientProof::Secret(credentials.require("clientSecret")?);
            Ok(ClientCredentials::auth(format!("{url}/oauth_token.do"), client_id, proof, Vec::new()))
        }
        (None, Some(username)) => Ok(Auth::Basic { username, password: credentials.require("password")? }),
        (None, None) => Err(EngineError::unavailable(
            "the Engine's Secret has no credentials: give clientId and clientSecret, or username and password",
        )),
    }
}

impl Client {
    /// `None` if the instance does not say who we are. The call for that is not documented, so it may be missing.
    async fn operator(&self) -> Result<Option<(Target, Object)>> {
        let http = &self.tables.http;
        let reply = http.read(http.get(&["api", "now", "ui", "user", "current_user"])).await?;
        let current: Value =
            if reply.status.is_server_error() { reply.json()? } else { reply.json().unwrap_or_default() };
        match current["result"]["user_name"].as_str().or(self.username.as_deref()) {
            Some(name) => users::operator(&self.tables, name).await,
            None => Ok(None),
        }
    }

    async fn read_delegations(&self, observed: &mut Observed) -> Result<()> {
        let listing = self.tables.list(DELEGATIONS).await?;
        note_listing(observed, DELEGATION, DELEGATIONS.table, &listing);
        for row in listing.rows {
            let delegation = Object::named(row.text("permission_set.name"))
                .with(SCOPE, [row.text("scope")])
                .with(APPLICATION, [row.text("scope.name")])
                .with(ROLE, [row.text("role.name")]);
            observed.insert(Target::new(DELEGATION, row.text(ID)), delegation);
        }
        Ok(())
    }

    async fn read_workflows(&self, kind: &str, wanted: Wanted<'_>, observed: &mut Observed) -> Result<()> {
        match kind {
            WORKFLOW => playbooks::read(&self.tables, wanted, observed).await,
            FLOW => flows::read(&self.tables, wanted, observed).await,
            _ => self.definitions.read(wanted, observed).await,
        }
    }

    async fn check_rights(&self) -> Result<Preflight> {
        self.tables.lacking("sys_user_role", Vec::new()).await?;
        let lacking = self
            .operator()
            .await?
            .filter(|(_, operator)| !items(operator, ROLES).any(|role| [ADMIN, USER_ADMIN].contains(&role)));
        let missing = lacking.map(|_| format!("the account cannot assign roles: give it {USER_ADMIN}"));
        Ok(Preflight { version: None, missing_rights: Vec::from_iter(missing) })
    }

    /// The Engine's own account, every group above it, and what each role contains.
    async fn read_operator(&self) -> Result<Observed> {
        let mut observed = Observed::default();
        let Some((target, operator)) = self.operator().await? else { return Ok(observed) };
        roles::read_all(&self.tables, &mut observed).await?;
        let groups_of = |holder: &Object| items(holder, GROUPS).map(|id| Target::new(GROUP, id)).collect::<Vec<_>>();
        let (mut unread, mut asked) = (groups_of(&operator), BTreeSet::new());
        while !unread.is_empty() {
            let query = Query { targets: unread.into_iter().collect(), ..Query::default() };
            groups::read(&self.tables, &query, &mut observed).await?;
            unread = query.targets.iter().filter_map(|group| observed.get(group).seen()).flat_map(groups_of).collect();
            asked.extend(query.targets);
            unread.retain(|group| !asked.contains(group));
        }
        observed.insert(target, operator);
        Ok(observed)
    }

    async fn read_all(&self, managed: &BTreeSet<Target>) -> Result<Observed> {
        let mut observed = Observed::default();
        roles::read_all(&self.tables, &mut observed).await?;
        groups::read_all(&self.tables, &mut observed).await?;
        users::read_holders(&self.tables, &mut observed).await?;
        match self.operator().await? {
            Some((target, operator)) => observed.insert(target, operator),
            None => observed.warnings.push(
                "the instance does not show the Engine's own account, so nothing keeps a Role from locking it out"
                    .to_owned(),
            ),
        }
        for kind in [WORKFLOW, DEFINITION, FLOW] {
            let mut part = Observed::default();
            tolerate(self.read_workflows(kind, Wanted::All, &mut part).await, part, &mut observed)?;
        }
        let filters = managed.iter().filter(|target| target.kind == FILTER).map(|target| target.id.as_str()).collect();
        let mut part = Observed::default();
        tolerate(filters::read(&self.tables, &filters, &mut part).await, part, &mut observed)?;
        let memberships = managed.iter().filter(|target| target.kind == MEMBERSHIP);
        let rosters = memberships.map(|target| Target::new(ROSTER, model::parse_membership(&target.id).0));
        memberships::read(&self.tables, &Query { targets: rosters.collect(), ..Query::default() }, &mut observed)
            .await?;
        Ok(observed)
    }

    async fn read_some(&self, query: &Query) -> Result<Observed> {
        let mut observed = Observed::default();
        if query.names.contains(&(USER, EVERY_USER.to_owned())) {
            users::read_everyone(&self.tables, &mut observed).await?;
            let (mut delegations, mut openings) = Default::default();
            tolerate(self.read_delegations(&mut delegations).await, delegations, &mut observed)?;
            tolerate(openings::read(&self.tables, &mut openings).await, openings, &mut observed)?;
            keys::read(&self.tables, &mut observed).await?;
        }
        users::read(&self.tables, query, &mut observed).await?;
        groups::read(&self.tables, query, &mut observed).await?;
        memberships::read(&self.tables, query, &mut observed).await?;
        roles::read(&self.tables, &query.ids(ROLE).collect(), &mut observed).await?;
        for kind in [WORKFLOW, DEFINITION, FLOW, FILTER].into_iter().filter(|kind| query.wants(kind)) {
            let mut part = Observed::default();
            let result = match kind {
                FILTER => filters::read(&self.tables, &query.ids(FILTER).collect(), &mut part).await,
                _ => self.read_workflows(kind, Wanted::Only(query), &mut part).await,
            };
            if let Some(cause) = tolerate(result, part, &mut observed)? {
                query.ids(kind).for_each(|id| observed.mark_unreadable(Target::new(kind, id), &cause));
            }
        }
        Ok(observed)
    }

    async fn write(&self, change: &Change) -> Result<()> {
        let (tables, Target { kind, id }) = (&self.tables, &change.target);
        let _shared;
        let _alone;
        if [GROUP, ROLE, MEMBERSHIP].contains(&&**kind) {
            _alone = self.inheritance.write().await;
        } else {
            _shared = self.inheritance.read().await;
        }
        match (&**kind, change.field.as_str()) {
            (USER, ROLES) => USER_ROLES.apply(tables, id, change).await,
            (GROUP, ROLES) => GROUP_ROLES.apply(tables, id, change).await,
            (SERVICE_USER, ROLES) => users::set_roles_of_service_user(tables, change).await,
            (SERVICE_USER, ACCOUNT) => users::set_account(tables, change).await,
            (MEMBERSHIP, STATE) => memberships::set(tables, change).await,
            (OWN_GROUP, MANAGED_FOR) => groups::create_or_deactivate(tables, change).await,
            (ROLE, MANAGED_FOR) => roles::create_or_delete(tables, change).await,
            (ROLE, CONTAINS) => roles::set_containment(tables, change).await,
            (FILTER, OPENS) => filters::set(tables, change).await,
            (DEFINITION, REQUIRED_ROLES) => self.definitions.set_required_roles(change).await,
            (WORKFLOW, PERMISSION) if self.writes_playbooks => playbooks::set_permission(tables, change).await,
            (WORKFLOW, PERMISSION) => {
                Err(EngineError::rejected(Reason::Unsupported, "the Engine does not set writePlaybookPermissions"))
            }
            (kind, field) => Err(EngineError::rejected(Reason::Unsupported, format!("no API sets a {kind}'s {field}"))),
        }
    }
}

/// A table that is not installed, or is closed to us, leaves the rest of the instance manageable. Returns the cause.
///
/// `part` is what the read has found. It is dropped if the read has failed, since it may have marked its kind as listed
/// and added no record yet.
fn tolerate(result: Result<()>, mut part: Observed, observed: &mut Observed) -> Result<Option<String>> {
    match result {
        Ok(()) => {
            observed.warnings.append(&mut part.warnings);
            observed.merge(part);
            Ok(None)
        }
        Err(EngineError::Rejected(_, cause)) => {
            observed.warnings.push(format!("a table is missing or closed, so its records are not governed: {cause}"));
            Ok(Some(cause))
        }
        Err(error) => Err(error),
    }
}

/// A right that the account lacks can be given at any moment, so the call is worth repeating.
fn retryable(error: EngineError) -> EngineError {
    match error {
        EngineError::Rejected(Reason::Forbidden, cause) => EngineError::Unavailable(cause),
        other => other,
    }
}

#[async_trait]
impl Adapter for Client {
    async fn preflight(&self) -> Result<Preflight> {
        self.check_rights().await.map_err(retryable)
    }

    async fn scan(&self, managed: &BTreeSet<Target>) -> Result<Observed> {
        self.read_all(managed).await.map_err(retryable)
    }

    async fn read(&self, query: &Query) -> Result<Observed> {
        self.read_some(query).await.map_err(retryable)
    }

    async fn changed_since(&self, since: Timestamp) -> Result<BTreeSet<Target>> {
        changes::changed_since(&self.tables, since).await
    }

    async fn read_own_access(&self) -> Result<Observed> {
        self.read_operator().await.map_err(retryable)
    }

    async fn apply(&self, change: &Change) -> Result<()> {
        self.write(change).await.map_err(retryable)
    }

    fn verifies(&self, change: &Change) -> bool {
        [PERMISSION, REQUIRED_ROLES].contains(&change.field.as_str())
    }

    /// No delay in reads is documented. This allows for a write that is still on its way.
    fn settling_time(&self) -> Duration {
        Duration::from_secs(5)
    }
}
