//! Reading the account: lists for all that they give, and one call for each policy's text or group's members.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use futures::{StreamExt, TryStreamExt, stream};
use reqwest::{Method, RequestBuilder};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::super::language::meaning;
use super::super::model::{
    ACCOUNT, GROUP, MEMBERS, POLICY, POLICY_COUNT, REACHES, RIGHTS, SERVICE_USER, STATEMENTS, USER,
};
use super::directory::{BINDING_MARK, Binding, Bindings, Directory, Item, Listing};
use super::errors::{accepted, is_absent, missing_right};
use crate::api::blocks::DynatraceConnection;
use crate::engines::http::Http;
use crate::engines::{EngineError, Result};
use crate::plan::{Object, Observed, Query, Target};

const READS_AT_ONCE: usize = 4;
/// How long the reply to a creation stands in for lists that do not show the object yet.
const MAX_LAG: Duration = Duration::from_mins(2);

pub struct Account {
    pub(super) http: Http,
    pub(super) uuid: String,
    pub(super) environment: String,
    state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct State {
    pub directory: Directory,
    /// Groups and service users that we created, and no list has shown yet.
    pub unlisted: Vec<(&'static str, Item, Instant)>,
    /// The uids whose rights have been read, and those of them that a write may have changed since.
    pub rights_read: BTreeSet<String>,
    pub rights_outdated: BTreeSet<String>,
    /// Ids that fresh lists did not explain, such as those of people who have left.
    strangers: HashSet<String>,
}

#[derive(Deserialize)]
struct Items {
    count: usize,
    items: Vec<Item>,
}

impl Items {
    fn whole(self, what: &str) -> Result<Vec<Item>> {
        if self.items.len() < self.count { Err(partial(what)) } else { Ok(self.items) }
    }
}

fn partial(what: &str) -> EngineError {
    EngineError::unavailable(format!("Dynatrace listed only some of the {what}"))
}

impl Account {
    pub fn new(http: Http, block: &DynatraceConnection) -> Self {
        Self {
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

    async fn fetch<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T> {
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
            (self.account_level(Method::GET, &["limits"]), "policies"),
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

    async fn list_users(&self) -> Result<()> {
        let mut users = self.fetch::<Items>(self.identities(Method::GET, &["users"])).await?.whole("users")?;
        for user in &mut users {
            user.name = user.email.as_deref().map(str::to_lowercase);
        }
        let users = self.listing(USER, users);
        self.state().directory.users = users;
        Ok(())
    }

    pub(super) async fn list_groups(&self) -> Result<()> {
        let groups = self.fetch::<Items>(self.identities(Method::GET, &["groups"])).await?.whole("groups")?;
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

    async fn list_bindings(&self, request: RequestBuilder) -> Result<Arc<Bindings>> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Level {
            policy_bindings: Vec<Row>,
        }
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Row {
            policy_uuid: String,
            groups: Vec<String>,
            parameters: Option<BTreeMap<String, serde_json::Value>>,
            metadata: Option<BTreeMap<String, serde_json::Value>>,
            boundaries: Option<Vec<String>>,
        }
        let mut bindings = Bindings::default();
        for row in self.fetch::<Level>(request).await?.policy_bindings {
            let metadata = row.metadata.unwrap_or_default();
            let is_qualified =
                !row.parameters.unwrap_or_default().is_empty() || !row.boundaries.unwrap_or_default().is_empty();
            for group in row.groups {
                let mark = metadata.get(BINDING_MARK).and_then(|name| Some(name.as_str()?.to_owned()));
                bindings.add(Binding {
                    policy: row.policy_uuid.clone(),
                    group,
                    mark,
                    has_metadata: !metadata.is_empty(),
                    is_qualified,
                });
            }
        }
        Ok(Arc::new(bindings))
    }

    /// With the environment's bindings, and the count that the account's limit applies to.
    async fn list_policies(&self, observed: &mut Observed) -> Result<()> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Overview {
            policy_overview_list: Vec<Item>,
        }
        let request = self.environment_level(Method::GET, &["policies", "aggregate"]);
        let policies = self.fetch::<Overview>(request).await?.policy_overview_list;
        let count = policies.iter().filter(|policy| policy.level_type.as_deref() != Some("global")).count();
        observed.insert(Target::new(ACCOUNT, ACCOUNT), Object::default().with(POLICY_COUNT, [count.to_string()]));
        let policies = self.listing(POLICY, policies);
        let bindings = self.list_bindings(self.environment_level(Method::GET, &["bindings"])).await?;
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

    pub async fn scan(&self, managed: &BTreeSet<Target>, observed: &mut Observed) -> Result<()> {
        tokio::try_join!(
            self.list_users(),
            self.list_groups(),
            self.list_service_users(),
            self.list_policies(observed)
        )?;
        let inherited = self.list_bindings(self.account_level(Method::GET, &["bindings"])).await?;
        self.state().directory.inherited = inherited;
        let directory = self.directory();

        directory.users.items().for_each(|user| observed.insert(Target::new(USER, &user.id), user.as_user()));
        for name in
            directory.service_users.items().flat_map(|user| [&user.id, &user.uuid].into_iter().chain(&user.email))
        {
            note(observed, Target::new(SERVICE_USER, name), directory.service_user_object(name));
        }
        let groups =
            directory.groups.items().map(|group| (Target::new(GROUP, &group.id), directory.group_object(group)));
        let policies = directory.policies.items().map(|it| (Target::new(POLICY, &it.id), directory.policy_object(it)));
        let mut detailed = Vec::new();
        for (target, object) in groups.chain(policies) {
            // Any policy that is bound may let people use a service user.
            if managed.contains(&target) || object.scalar(REACHES).is_some() {
                detailed.push(target.clone());
            }
            observed.insert(target, object);
        }
        self.read_details(&directory, detailed, observed).await?;
        for kind in [USER, SERVICE_USER, GROUP, POLICY] {
            observed.mark_listed(kind);
        }
        Ok(())
    }

    pub async fn read(&self, query: &Query, observed: &mut Observed) -> Result<()> {
        let wants_policies = query.wants(POLICY);
        tokio::try_join!(
            when(query.wants(USER), self.list_users()),
            when(query.wants(SERVICE_USER), self.list_service_users()),
            when(query.wants(GROUP) || wants_policies, self.list_groups()),
            when(wants_policies, self.list_policies(observed)),
        )?;
        let directory = self.directory();
        for email in query.ids(USER) {
            note(observed, Target::new(USER, email), directory.users.get(email).map(Item::as_user));
        }
        for name in query.ids(SERVICE_USER) {
            note(observed, Target::new(SERVICE_USER, name), directory.service_user_object(name));
        }
        for (_, name) in query.names.iter().filter(|(kind, _)| *kind == GROUP) {
            note(observed, Target::new(GROUP, name), directory.groups.get(name).map(|it| directory.group_object(it)));
            observed.mark_searched(GROUP, name);
        }
        let outdated = self.state().rights_outdated.clone();
        for uid in &outdated {
            observed.mark_unreadable(Target::new(RIGHTS, uid), "they may have changed");
        }
        let detailed = query.targets.iter().filter(|target| [GROUP, POLICY, RIGHTS].contains(&&*target.kind));
        self.read_details(&directory, detailed.cloned().collect(), observed).await?;
        self.state().rights_outdated.retain(|uid| !outdated.contains(uid));
        Ok(())
    }

    /// Reads the objects that take a call of their own.
    async fn read_details(&self, directory: &Directory, targets: Vec<Target>, observed: &mut Observed) -> Result<()> {
        let reads = targets.into_iter().map(|target| async move {
            let object = match &*target.kind {
                GROUP => self.group(directory, &target.id).await?,
                POLICY => self.policy(directory, &target.id).await?,
                _ => self.rights(&target.id).await?,
            };
            Result::Ok((target, object))
        });
        let found: Vec<_> =
            stream::iter(reads.collect::<Vec<_>>()).buffer_unordered(READS_AT_ONCE).try_collect().await?;
        for (target, object) in found {
            note(observed, target, object);
        }
        Ok(())
    }

    /// A listed group that cannot be read has unknown members, not none.
    async fn group(&self, directory: &Directory, id: &str) -> Result<Option<Object>> {
        let Some(group) = directory.groups.get(id) else { return Ok(None) };
        let object = directory.group_object(group);
        let request = self.identities(Method::GET, &["groups", &group.uuid, "users"]);
        let Some(members) = self.fetch_if_present::<Items>(request).await? else { return Ok(Some(object)) };
        let members = members.whole("members of a group")?;
        let directory = self.explaining(members.iter().map(|member| member.uuid.as_str()).collect()).await?;
        let member = |member: Item| {
            let by_email = || format!("User {}", member.email.as_deref().unwrap_or(&member.uuid).to_lowercase());
            directory.identity(&member.uuid).unwrap_or_else(by_email)
        };
        Ok(Some(object.with(MEMBERS, members.into_iter().map(member))))
    }

    async fn policy(&self, directory: &Directory, id: &str) -> Result<Option<Object>> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Text {
            statement_query: String,
        }
        let Some(policy) = directory.policies.get(id) else { return Ok(None) };
        let [level_type, level_id] =
            [&policy.level_type, &policy.level_id].map(|part| part.as_deref().unwrap_or_default());
        let request = self.http.get(&["iam", "v1", "repo", level_type, level_id, "policies", &policy.uuid]);
        let object = directory.policy_object(policy);
        Ok(Some(match self.fetch_if_present::<Text>(request).await? {
            Some(text) => object.with(STATEMENTS, meaning::of_text(&text.statement_query)),
            None => object,
        }))
    }
}

async fn when(wanted: bool, call: impl Future<Output = Result<()>>) -> Result<()> {
    if wanted { call.await } else { Ok(()) }
}

fn note(observed: &mut Observed, target: Target, object: Option<Object>) {
    match object {
        Some(object) => observed.insert(target, object),
        None => observed.mark_absent(target),
    }
}
