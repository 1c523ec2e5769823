//! One Dynatrace account: builds requests to its IAM API, and caches its lists of users, groups and policies.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use reqwest::{Method, RequestBuilder};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use uuid::Uuid;

use super::super::model::{ACCOUNT, ENVIRONMENT, GROUP, POLICY, POLICY_COUNT, READ_AT, SERVICE_USER, USER};
use super::auth::{BOUNDARY_READ_SCOPE, BOUNDARY_WRITE_SCOPE, OAuthClient, POLICY_SCOPE};
use super::bindings;
use super::directory::{Directory, Item, Listing};
use super::errors::{accepted, is_absent, missing_right};
use super::members::Memberships;
use crate::api::blocks::DynatraceConnection;
use crate::engines::http::Http;
use crate::engines::{EngineError, Result};
use crate::plan::{Object, Observed, Target};

/// How long the reply to a creation stands in for lists that do not show the object yet.
const MAX_LAG: Duration = Duration::from_mins(2);

pub struct Account {
    pub(super) http: Http,
    pub(super) boundary_reader: Http,
    pub(super) boundary_writer: Http,
    pub(super) uuid: String,
    pub(super) environment: String,
    state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct State {
    pub directory: Directory,
    pub memberships: Memberships,
    /// Groups and service users that we created, and no list has shown yet.
    pub unlisted: Vec<(&'static str, Item, Instant)>,
    /// The uids whose rights have been read, and those of them that a write may have changed since.
    pub rights_read: BTreeSet<String>,
    pub rights_outdated: BTreeSet<String>,
    /// Ids that fresh lists did not explain, such as those of people who have left.
    strangers: HashSet<String>,
}

#[derive(Deserialize)]
pub(super) struct Items {
    count: usize,
    items: Vec<Item>,
}

impl Items {
    pub fn whole(self, what: &str) -> Result<Vec<Item>> {
        if self.items.len() < self.count { Err(partial(what)) } else { Ok(self.items) }
    }
}

pub(super) fn partial(what: &str) -> EngineError {
    EngineError::unavailable(format!("Dynatrace listed only some of the {what}"))
}

/// An item without what names or places it would be taken for another, or for none.
fn require(items: &[Item], what: &str, is_whole: impl Fn(&Item) -> bool) -> Result<()> {
    let lacking = || EngineError::unavailable(format!("the list of {what} lacks a field that this API documents"));
    items.iter().all(is_whole).then_some(()).ok_or_else(lacking)
}

impl Account {
    pub fn new(http: Http, oauth: &OAuthClient, block: &DynatraceConnection) -> Self {
        Self {
            boundary_reader: http.with_auth(oauth.auth(&[POLICY_SCOPE, BOUNDARY_READ_SCOPE])),
            boundary_writer: http.with_auth(oauth.auth(&[POLICY_SCOPE, BOUNDARY_WRITE_SCOPE])),
            http,
            uuid: block.account_uuid.clone(),
            environment: block.environment_id.clone(),
            state: Mutex::default(),
        }
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn directory(&self) -> Directory {
        self.state().directory.clone()
    }

    /// A request about users or groups.
    pub(super) fn identities(&self, method: Method, path: &[&str]) -> RequestBuilder {
        self.http.request(method, &[&["iam", "v1", "accounts", &self.uuid], path].concat())
    }

    /// A request about what is defined for the whole account.
    pub(super) fn account_level(&self, method: Method, path: &[&str]) -> RequestBuilder {
        self.http.request(method, &[&["iam", "v1", "repo", "account", &self.uuid], path].concat())
    }

    pub(super) fn environment_level(&self, method: Method, path: &[&str]) -> RequestBuilder {
        self.http.request(method, &[&["iam", "v1", "repo", "environment", &self.environment], path].concat())
    }

    pub(super) fn level(&self, account_wide: bool, method: Method, path: &[&str]) -> RequestBuilder {
        if account_wide { self.account_level(method, path) } else { self.environment_level(method, path) }
    }

    /// An object of ours gets a UUID that follows from its name, so that creating it twice makes one.
    pub(super) fn derived_uuid(&self, name: &str) -> String {
        let seed = format!("flowgrant.dev/{}/{}/{name}", self.uuid.to_lowercase(), self.environment);
        Uuid::new_v5(&Uuid::NAMESPACE_URL, seed.as_bytes()).to_string()
    }

    pub(super) async fn fetch<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T> {
        accepted(self.http.read(request).await?)?.json()
    }

    /// `None` if Dynatrace says that it does not exist.
    pub(super) async fn fetch_if_present<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<Option<T>> {
        let reply = self.http.read(request).await?;
        if is_absent(&reply) { Ok(None) } else { accepted(reply)?.json() }
    }

    pub async fn missing_rights(&self) -> Result<Vec<String>> {
        let probes = [
            (self.identities(Method::GET, &["service-users"]).query(&[("page-size", 1)]), "users and groups"),
            (self.environment_level(Method::GET, &["policies", "aggregate"]), "policies"),
        ];
        let mut missing = Vec::new();
        for (probe, what) in probes {
            let fix = format!("the OAuth client's user may not manage {what}: give it that right in the account");
            missing.extend(missing_right(self.http.read(probe).await?, &fix)?);
        }
        Ok(missing)
    }

    fn listing(&self, kind: &'static str, mut items: Vec<Item>) -> Arc<Listing> {
        let mut state = self.state();
        state.unlisted.retain(|(_, new, at)| at.elapsed() < MAX_LAG && !items.iter().any(|item| item.uuid == new.uuid));
        items.extend(state.unlisted.iter().filter(|(of, ..)| *of == kind).map(|(_, item, _)| item.clone()));
        Arc::new(Listing::new(items, &self.environment))
    }

    pub(super) async fn list_users(&self) -> Result<()> {
        let mut users = self.fetch::<Items>(self.identities(Method::GET, &["users"])).await?.whole("users")?;
        require(&users, "users", |user| user.email.is_some())?;
        for user in &mut users {
            user.name = user.email.as_deref().map(str::to_lowercase);
        }
        let users = self.listing(USER, users);
        self.state().directory.users = users;
        Ok(())
    }

    pub(super) async fn list_groups(&self) -> Result<()> {
        let groups = self.fetch::<Items>(self.identities(Method::GET, &["groups"])).await?.whole("groups")?;
        require(&groups, "groups", |group| group.name.is_some() && group.owner.is_some())?;
        let groups = self.listing(GROUP, groups);
        self.state().directory.groups = groups;
        Ok(())
    }

    pub(super) async fn list_service_users(&self) -> Result<()> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Page {
            results: Vec<Item>,
            total_count: usize,
        }
        let mut users = BTreeMap::new();
        for number in 1.. {
            let request =
                self.identities(Method::GET, &["service-users"]).query(&[("page", number), ("page-size", 1000)]);
            let (page, known) = (self.fetch::<Page>(request).await?, users.len());
            require(&page.results, "service users", |user| user.name.is_some() && user.email.is_some())?;
            users.extend(page.results.into_iter().map(|user| (user.uuid.clone(), user)));
            if users.len() >= page.total_count {
                break;
            } else if users.len() == known {
                return Err(partial("service users"));
            }
        }
        let users = self.listing(SERVICE_USER, users.into_values().collect());
        self.state().directory.service_users = users;
        Ok(())
    }

    /// With their bindings, and the count that the account's limit applies to.
    pub(super) async fn list_policies(&self, observed: &mut Observed) -> Result<()> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Overview {
            policy_overview_list: Vec<Item>,
        }
        let request = self.environment_level(Method::GET, &["policies", "aggregate"]);
        let policies = self.fetch::<Overview>(request).await?.policy_overview_list;
        require(&policies, "policies", |it| it.name.is_some() && it.level_type.is_some() && it.level_id.is_some())?;
        let count = policies.iter().filter(|policy| policy.level_type.as_deref() != Some("global")).count();
        let facts = [
            (POLICY_COUNT, count.to_string()),
            (ENVIRONMENT, self.environment.clone()),
            (READ_AT, Timestamp::now().to_string()),
        ];
        let account = facts.into_iter().fold(Object::default(), |account, (field, value)| account.with(field, [value]));
        observed.insert(Target::new(ACCOUNT, ACCOUNT), account);
        let policies = self.listing(POLICY, policies);
        let bindings = Arc::new(bindings::list(self).await?);
        let directory = &mut self.state().directory;
        (directory.policies, directory.bindings) = (policies, bindings);
        Ok(())
    }

    /// A directory that knows `ids`, unless the account does not.
    pub async fn explaining(&self, ids: BTreeSet<&str>) -> Result<Directory> {
        let is_new = |directory: &Directory, id: &str| {
            directory.groups.by_uuid(id).is_none() && directory.identity(id).is_none()
        };
        let unexplained: Vec<&str> = {
            let state = self.state();
            ids.into_iter().filter(|id| !state.strangers.contains(*id) && is_new(&state.directory, id)).collect()
        };
        if !unexplained.is_empty() {
            tokio::try_join!(self.list_users(), self.list_groups(), self.list_service_users())?;
            self.state().strangers.extend(unexplained.into_iter().map(str::to_owned));
        }
        Ok(self.directory())
    }

    /// Any write to the account may change anyone's rights, so the next read makes them unknown again.
    pub fn outdate_rights(&self) {
        let state = &mut *self.state();
        state.rights_outdated.append(&mut state.rights_read);
    }
}
