//! Reads workflows, and writes their lists.

use std::collections::{BTreeSet, HashSet};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use reqwest::{Method, StatusCode};
use serde::Deserialize;
use serde_json::json;

use super::super::document::{self, Settings};
use super::super::model::{PERMISSIONS, PROVISIONED};
use crate::api::{Reason, WORKFLOW};
use crate::engines::http::Http;
use crate::engines::{EngineError, Result};
use crate::plan::{Change, Object, Observed, Query, Target};

const PAGE: usize = 250;
/// Keep lists about this many workflows in the time that it takes to fetch one.
const ROWS_PER_FETCH: usize = 12;
/// So few are fetched in any case: in a small Keep the cost of a call outweighs that of its rows.
const ALWAYS_FETCHED: usize = 20;
/// Keep stamps a new workflow to the second, and before it commits.
const CLOCK_SLACK: Duration = Duration::from_secs(1);
const SAVES: usize = 5;

pub struct Workflows {
    http: Http,
    cache: Mutex<Cache>,
}

#[derive(Default)]
struct Cache {
    /// When the last list began whose rows were all passed on.
    listed_at: Option<Timestamp>,
    /// How many workflows the last whole list had.
    total: usize,
    /// Only lists tell which workflows are provisioned.
    provisioned: HashSet<String>,
}

#[derive(Deserialize)]
struct Row {
    id: String,
    name: Option<String>,
    workflow_raw: String,
    revision: u64,
    disabled: bool,
    #[serde(default)]
    provisioned: bool,
}

/// What a list showed.
struct Listing {
    ids: HashSet<String>,
    /// Keep counts the workflows that it cannot render, and leaves them out.
    count: usize,
    started: Timestamp,
}

impl Workflows {
    pub fn new(http: Http) -> Self {
        Self { http, cache: Mutex::default() }
    }

    fn cache(&self) -> MutexGuard<'_, Cache> {
        self.cache.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A workflow that is missing from a list may have slipped between two pages, so each of `ids` is looked up.
    pub async fn read_all(&self, ids: Vec<&str>, observed: &mut Observed) -> Result<()> {
        let listing = self.list("", observed).await?;
        self.cache().total = listing.count;
        match listing.count.saturating_sub(listing.ids.len()) {
            0 => observed.mark_listed(WORKFLOW),
            hidden => observed
                .warnings
                .push(format!("Keep's list leaves out {hidden} workflows that it cannot render; select those by id")),
        }
        self.complete(ids, &listing, observed).await
    }

    /// One query shows all that is new, renamed or rewritten since the last, and no user's text goes into it.
    pub async fn read_some(&self, query: &Query, observed: &mut Observed) -> Result<()> {
        let (ids, listed_at): (Vec<&str>, _) = (query.ids(WORKFLOW).collect(), self.cache().listed_at);
        let Some(listed_at) = listed_at else {
            // A revocation after a start must not wait for a list of everything.
            let is_by_id = ids.len() <= ALWAYS_FETCHED && query.names.iter().all(|(kind, _)| *kind != WORKFLOW);
            return if is_by_id { self.fetch_each(ids, observed).await } else { self.read_all(ids, observed).await };
        };
        let listing = self.list_since(listed_at, observed).await?;
        let most_to_fetch = ALWAYS_FETCHED.max(self.cache().total / ROWS_PER_FETCH);
        if ids.iter().filter(|id| !listing.ids.contains(**id)).count() > most_to_fetch {
            return self.read_all(ids, observed).await;
        }
        self.complete(ids, &listing, observed).await
    }

    pub async fn changed_since(&self, since: Timestamp) -> Result<BTreeSet<Target>> {
        let listing = self.list_since(since, &mut Observed::default()).await?;
        Ok(listing.ids.into_iter().map(|id| Target::new(WORKFLOW, id)).collect())
    }

    async fn list_since(&self, since: Timestamp, observed: &mut Observed) -> Result<Listing> {
        let since = self.http.start_of_changes(since, CLOCK_SLACK).strftime("%Y-%m-%d %H:%M:%S").to_string();
        self.list(&format!("last_updated >= '{since}'"), observed).await
    }

    async fn list(&self, filter: &str, observed: &mut Observed) -> Result<Listing> {
        #[derive(Deserialize)]
        struct Page {
            count: usize,
            results: Vec<Row>,
        }
        let mut listing = Listing { ids: HashSet::new(), count: 0, started: Timestamp::now() };
        let (mut offset, mut empty_pages) = (0, 0);
        loop {
            // The default order follows the latest run, and so shifts between pages.
            let query =
                json!({"cel": filter, "limit": PAGE, "offset": offset, "sort_by": "created_at", "sort_dir": "asc"});
            let reply = self.http.read(self.http.request(Method::POST, &["workflows", "query"]).json(&query)).await?;
            let page: Page = reply.json()?;
            empty_pages = if page.results.is_empty() { empty_pages + 1 } else { 0 };
            listing.count = page.count;
            for row in page.results {
                if row.provisioned {
                    self.cache().provisioned.insert(row.id.clone())
                } else {
                    self.cache().provisioned.remove(&row.id)
                };
                self.record(&row, observed);
                listing.ids.insert(row.id);
            }
            offset += PAGE;
            if offset >= listing.count || empty_pages > 2 {
                return Ok(listing);
            }
        }
    }

    /// Adds those of `ids` that the list lacks.
    async fn complete(&self, mut ids: Vec<&str>, listing: &Listing, observed: &mut Observed) -> Result<()> {
        ids.retain(|id| !listing.ids.contains(*id));
        self.fetch_each(ids, observed).await?;
        self.cache().listed_at = Some(listing.started);
        Ok(())
    }

    async fn fetch_each(&self, ids: Vec<&str>, observed: &mut Observed) -> Result<()> {
        let ids: Vec<String> = ids.into_iter().map(str::to_owned).collect();
        let mut rows = stream::iter(ids).map(|id| async { Ok((self.fetch(&id).await, id)) }).buffer_unordered(4);
        while let Some((row, id)) = rows.try_next().await? {
            match row {
                Ok(Some(row)) => self.record(&row, observed),
                Ok(None) => observed.mark_absent(Target::new(WORKFLOW, id)),
                Err(throttled @ EngineError::Throttled(_)) => return Err(throttled),
                Err(error) => observed.mark_unreadable(Target::new(WORKFLOW, id), error.to_string()),
            }
        }
        Ok(())
    }

    fn record(&self, row: &Row, observed: &mut Observed) {
        let target = Target::new(WORKFLOW, &row.id);
        let object = Object::named(row.name.as_deref().unwrap_or_default())
            .flag(PROVISIONED, self.cache().provisioned.contains(&row.id));
        // Without its list it still matches selectors, so that its policy reports it.
        observed.insert(
            target,
            match Settings::parse(&row.workflow_raw) {
                Some(settings) => object.with(PERMISSIONS, settings.permissions()),
                None => object,
            },
        );
    }

    async fn fetch(&self, id: &str) -> Result<Option<Row>> {
        let reply = self.http.read(self.http.get(&["workflows", id])).await?;
        // A proxy's 404 says nothing about the workflow.
        let says_so = || {
            serde_json::from_slice::<serde_json::Value>(&reply.body)
                .is_ok_and(|body| body["detail"] == "Workflow not found")
        };
        if reply.status == StatusCode::NOT_FOUND && says_so() { Ok(None) } else { reply.json().map(Some) }
    }

    /// Keep can only replace a whole workflow, and checks no version. A revision that skips a number shows that we
    /// overwrote someone's edit, which its history still holds: we then save that edit again, with our list.
    pub async fn set_permissions(&self, change: &Change) -> Result<()> {
        let id = &change.target.id;
        let unreadable =
            || EngineError::rejected(Reason::Unsupported, "its YAML is not in a form that can be edited safely");
        let row = self.fetch(id).await?.ok_or(EngineError::Stale)?;
        let (mut yaml, mut revision, mut switched_off) = (row.workflow_raw, row.revision, row.disabled);
        let mut settings = Settings::parse(&yaml).ok_or_else(unreadable)?;
        if settings.permissions() != change.before {
            return Err(EngineError::Stale);
        }
        let mut overwritten = None;
        for _ in 0..SAVES {
            let saved = self
                .save(id, document::with_permissions(&yaml, &change.after, switched_off).ok_or_else(unreadable)?)
                .await;
            let saved = saved.inspect_err(|_| report_lost_edit(id, overwritten))?;
            if saved <= revision + 1 {
                // The save switched it off. It skips its runs either way, so the moment in between is harmless.
                if settings.skips_runs() && !switched_off {
                    self.http.write(self.http.request(Method::PUT, &["workflows", id, "toggle"])).await?.success()?;
                }
                return Ok(());
            }
            overwritten = Some(saved - 1);
            let theirs = self.http.read(self.http.get(&["workflows", id, "versions", &(saved - 1).to_string()])).await;
            yaml = theirs
                .and_then(crate::engines::http::Reply::json::<Row>)
                .inspect_err(|_| report_lost_edit(id, overwritten))?
                .workflow_raw;
            settings =
                Settings::parse(&yaml).ok_or_else(unreadable).inspect_err(|_| report_lost_edit(id, overwritten))?;
            (revision, switched_off) = (saved, settings.switches_off());
        }
        report_lost_edit(id, overwritten);
        Err(EngineError::Stale)
    }

    /// Returns the new revision.
    async fn save(&self, id: &str, yaml: String) -> Result<u64> {
        #[derive(Deserialize)]
        struct Saved {
            revision: u64,
        }
        let request =
            self.http.request(Method::PUT, &["workflows", id]).header("content-type", "application/yaml").body(yaml);
        Ok(self.http.write(request).await?.json::<Saved>()?.revision)
    }
}

fn report_lost_edit(workflow: &str, revision: Option<u64>) {
    if let Some(revision) = revision {
        tracing::error!(
            workflow,
            revision,
            "a concurrent edit was overwritten and could not be saved again; restore this revision in Keep"
        );
    }
}
