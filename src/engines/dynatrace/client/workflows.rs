//! Workflows, always in admin mode. Without it others' private workflows vanish, and a write makes us the actor.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use futures::{StreamExt, TryStreamExt, stream};
use reqwest::{Method, RequestBuilder};
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::super::model::{
    ACTOR, ACTOR_UID, EDITOR, EDITOR_UID, GROUPS, OPERATOR, OWNER, PRIVATE, PUBLIC, TYPE, UNREVIEWED, VISIBILITY,
};
use super::super::permissions::{ADMIN, READ, WRITE};
use super::account::Account;
use super::directory::Directory;
use super::errors::{accepted, is_absent, missing_right};
use crate::api::{Reason, WORKFLOW};
use crate::engines::http::{Http, Reply};
use crate::engines::{EngineError, Result};
use crate::plan::{Change, Object, Observed, Query, Target};

const BASE: [&str; 3] = ["platform", "automation", "v1"];
/// Each item carries its tasks, so a larger page could pass the limit on a reply's size.
const PAGE_SIZE: usize = 250;
const READS_AT_ONCE: usize = 8;
const TAKES_ACTOR: &str = "a write in admin mode changed a workflow's actor, so no more workflows are written until the \
    operator restarts: see the audit log";

pub struct Workflows {
    http: Http,
    /// The calls that the last full list took.
    pages: AtomicUsize,
    takes_actor: AtomicBool,
}

/// All that we read of a workflow. Its tasks and triggers are never decoded.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Row {
    title: String,
    owner: String,
    is_private: bool,
    actor: Option<String>,
    #[serde(rename = "type")]
    kind: Option<String>,
    modification_info: Option<Modification>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Modification {
    last_modified_by: Option<String>,
}

/// By id. `None` is a workflow that could not be decoded.
type Rows = BTreeMap<String, Option<Row>>;

impl Row {
    fn editor(&self) -> Option<&str> {
        self.modification_info.as_ref()?.last_modified_by.as_deref()
    }

    fn ids(&self) -> impl Iterator<Item = &str> {
        [Some(self.owner.as_str()), self.actor.as_deref(), self.editor()].into_iter().flatten()
    }

    fn object(&self, directory: &Directory) -> Object {
        let subject = |id: &str| {
            let group = directory.groups.by_uuid(id).map(|group| format!("Group {}", group.id));
            group.or_else(|| directory.identity(id)).unwrap_or_else(|| id.to_owned())
        };
        Object::named(&self.title)
            .with(OWNER, [subject(&self.owner)])
            .with(VISIBILITY, [if self.is_private { PRIVATE } else { PUBLIC }])
            .with(ACTOR, self.actor.as_deref().map(subject))
            .with(ACTOR_UID, &self.actor)
            .with(EDITOR, self.editor().map(subject))
            .with(EDITOR_UID, self.editor())
            .with(TYPE, &self.kind)
            .with(UNREVIEWED, None::<String>)
    }
}

impl Workflows {
    pub fn new(http: Http) -> Self {
        Self { http, pages: AtomicUsize::new(1), takes_actor: AtomicBool::new(false) }
    }

    fn request(&self, method: Method, id: Option<&str>) -> RequestBuilder {
        let path: Vec<&str> = BASE.into_iter().chain(["workflows"]).chain(id).collect();
        self.http.request(method, &path).query(&[("adminAccess", true)])
    }

    pub async fn missing_rights(&self) -> Result<Vec<String>> {
        let lacks = |permission| format!("the OAuth client's user lacks {permission}: bind a policy that allows it");
        let probe = self.http.read(self.request(Method::GET, None).query(&[("limit", 1)])).await?;
        let forbidden = missing_right(probe, &lacks(format!("{READ} or {ADMIN}")))?;
        // Nothing else shows the right to write without writing. The call is deprecated, so its failure means nothing.
        let held = self.http.read(self.http.get(&[&BASE[..], &["settings", "user-permissions"]].concat())).await?;
        let not_held = held.json::<Vec<String>>().into_iter().flat_map(|held| {
            [WRITE, ADMIN].into_iter().filter(move |needed| !held.iter().any(|permission| permission == needed))
        });
        let mut missing: Vec<String> = not_held.map(|permission| lacks(permission.to_owned())).collect();
        missing.extend(forbidden.filter(|_| missing.is_empty()));
        missing.extend(self.takes_actor.load(Ordering::Relaxed).then(|| TAKES_ACTOR.to_owned()));
        Ok(missing)
    }

    /// Notes the groups of the OAuth client's user. The call is deprecated, so its failure fails nothing else.
    pub async fn read_own_groups(&self, account: &Account, observed: &mut Observed) {
        #[derive(Deserialize)]
        struct Settings {
            groups: Vec<String>,
        }
        let reply = self.http.read(self.http.get(&[&BASE[..], &["settings", "user"]].concat())).await;
        let (target, listed) = (Target::new(OPERATOR, OPERATOR), account.directory().groups);
        match reply.and_then(accepted).and_then(Reply::json::<Settings>) {
            Ok(Settings { groups }) => {
                // The API does not say whether these are UUIDs or names.
                let known = groups.iter().filter_map(|group| listed.by_uuid(group).or_else(|| listed.get(group)));
                observed.insert(target, Object::named(OPERATOR).with(GROUPS, known.map(|group| &group.id)));
            }
            Err(error) => observed.mark_unreadable(target, error.to_string()),
        }
    }

    /// Pages go by offset, so a workflow that is added or deleted meanwhile can hide another. Then it starts again.
    async fn list(&self, search: Option<&str>) -> Result<Rows> {
        #[derive(Deserialize)]
        struct Page {
            count: usize,
            results: Vec<Box<RawValue>>,
        }
        #[derive(Deserialize)]
        struct Identified {
            id: String,
        }
        for _ in 0..3 {
            let (mut rows, mut offset, mut total) = (Rows::new(), 0, None);
            for pages in 1.. {
                let request = self.request(Method::GET, None).query(&[("limit", PAGE_SIZE), ("offset", offset)]);
                let request = request.query(&Vec::from_iter(search.map(|text| ("search", text))));
                let page: Page = accepted(self.http.read(request).await?)?.json()?;
                offset += page.results.len();
                rows.extend(page.results.iter().filter_map(|raw| {
                    Some((serde_json::from_str::<Identified>(raw.get()).ok()?.id, serde_json::from_str(raw.get()).ok()))
                }));
                if *total.get_or_insert(page.count) != page.count || rows.len() < offset {
                    break;
                } else if offset >= page.count {
                    self.pages.fetch_max(pages, Ordering::Relaxed);
                    return Ok(rows);
                } else if page.results.is_empty() {
                    break;
                }
            }
        }
        Err(EngineError::unavailable("the pages of the list of workflows do not add up to its count"))
    }

    /// The body of one workflow, unless it does not exist.
    async fn get(&self, id: &str) -> Result<Option<Box<RawValue>>> {
        let reply = self.http.read(self.request(Method::GET, Some(id))).await?;
        if is_absent(&reply) { Ok(None) } else { accepted(reply)?.json().map(Some) }
    }

    pub async fn scan(&self, account: &Account, observed: &mut Observed) -> Result<()> {
        note(self.list(None).await?, account, observed).await?;
        observed.mark_listed(WORKFLOW);
        Ok(())
    }

    pub async fn read(&self, query: &Query, account: &Account, observed: &mut Observed) -> Result<()> {
        let names: Vec<&String> =
            query.names.iter().filter(|(kind, _)| *kind == WORKFLOW).map(|(_, name)| name).collect();
        if names.len() + query.ids(WORKFLOW).count() > READS_AT_ONCE * self.pages.load(Ordering::Relaxed) {
            return self.scan(account, observed).await;
        }
        let mut rows = Rows::new();
        for name in names {
            rows.extend(
                self.list(name.split('*').max_by_key(|part| part.len()).filter(|part| !part.is_empty())).await?,
            );
            observed.mark_searched(WORKFLOW, name);
        }
        let rest = query.ids(WORKFLOW).filter(|id| !rows.contains_key(*id));
        let reads: Vec<_> = rest.map(|id| async move { Result::Ok((id, self.get(id).await?)) }).collect();
        for (id, body) in stream::iter(reads).buffer_unordered(READS_AT_ONCE).try_collect::<Vec<_>>().await? {
            match body {
                Some(body) => _ = rows.insert(id.to_owned(), serde_json::from_str(body.get()).ok()),
                None => observed.mark_absent(Target::new(WORKFLOW, id)),
            }
        }
        note(rows, account, observed).await
    }

    /// Sends only the fields that change in one workflow, so that nothing else can be overwritten.
    pub async fn patch(&self, changes: &[&Change], account: &Account) -> Result<()> {
        if self.takes_actor.load(Ordering::Relaxed) {
            return Err(EngineError::rejected(Reason::Unsupported, TAKES_ACTOR));
        }
        let Some(id) = changes.first().map(|change| &change.target.id) else { return Ok(()) };
        let row = self
            .get(id)
            .await?
            .and_then(|body| serde_json::from_str::<Row>(body.get()).ok())
            .ok_or(EngineError::Stale)?;
        let directory = account.explaining(row.ids().collect()).await?;
        let present = row.object(&directory);
        if changes.iter().any(|change| present.field(&change.field) != Some(&change.before)) {
            return Err(EngineError::Stale);
        }
        let mut body = json!({});
        for change in changes {
            let value = change.after.first().map_or("", String::as_str);
            let unknown = || EngineError::unavailable(format!("the account does not show {value}"));
            let uuid = || directory.subject(value).map(|subject| json!(subject.uuid)).ok_or_else(unknown);
            match change.field.as_str() {
                VISIBILITY => body["isPrivate"] = json!(value != PUBLIC),
                OWNER => {
                    body["owner"] = uuid()?;
                    body["ownerType"] = json!(if value.starts_with("Group ") { "GROUP" } else { "USER" });
                }
                _ => body["actor"] = uuid()?,
            }
        }
        let reply = accepted(self.http.write(self.request(Method::PATCH, Some(id)).json(&body)).await?)?;
        // That admin mode keeps the actor is documented for the app, and only inferred for the API.
        let is_ours = |after: &Row| after.actor != row.actor && after.actor.as_deref() == after.editor();
        if body.get("actor").is_none() && reply.json::<Row>().is_ok_and(|after| is_ours(&after)) {
            self.takes_actor.store(true, Ordering::Relaxed);
            return Err(EngineError::rejected(Reason::Unsupported, TAKES_ACTOR));
        }
        Ok(())
    }
}

async fn note(rows: Rows, account: &Account, observed: &mut Observed) -> Result<()> {
    const UNDECODED: &str = "its owner or visibility is not as this API documents";
    let directory = account.explaining(rows.values().flatten().flat_map(Row::ids).collect()).await?;
    for (id, row) in rows {
        if let Some(row) = row {
            observed.insert(Target::new(WORKFLOW, id), row.object(&directory));
        } else {
            observed.warnings.push(format!("workflow {id} cannot be read: {UNDECODED}"));
            observed.mark_unreadable(Target::new(WORKFLOW, id), UNDECODED);
        }
    }
    Ok(())
}
