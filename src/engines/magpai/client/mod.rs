//! Sends nothing but GET: a POST to a workflow's path would run it.

use std::collections::BTreeSet;

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt, stream};
use reqwest::StatusCode;
use serde_json::{Map, Value};

use super::model::{ARCHIVED, ARCHIVED_AT, ARCHIVED_BY, ON_HOME_PAGE, RUN_AS, TEAM, VISIBILITY};
use crate::api::{Reason, WORKFLOW};
use crate::engines::http::{Auth, Budget, Http};
use crate::engines::{Adapter, Connection, EngineError, Preflight, Result};
use crate::plan::{Change, Object, Observed, Query, Target};

const DEFAULT_URL: &str = "https://magpai.app";
/// No call only checks a key, so we ask for a workflow that does not exist.
const NO_SUCH_WORKFLOW: &str = "flowgrant-preflight";

struct Client {
    http: Http,
    team: String,
}

pub fn connect(connection: &Connection) -> Result<Box<dyn Adapter>> {
    let magpai = connection.spec.magpai.clone().unwrap_or_default();
    let url = magpai.url.as_deref().unwrap_or(DEFAULT_URL).trim_end_matches('/');
    let auth = Auth::Header("x-api-key", connection.credentials.require("apiKey")?);
    // Magpai documents no quota.
    let budget = Budget::of(&format!("{url} {}", magpai.team), connection.spec.requests_per_minute);
    Ok(Box::new(Client { http: Http::new(connection, url, auth, budget)?, team: magpai.team }))
}

impl Client {
    /// `None` if the team has no such workflow.
    async fn workflow(&self, id: &str) -> Result<Option<Object>> {
        let reply = self.http.read(self.http.get(&["api", "v1", "team", &self.team, "workflow", id])).await?;
        match reply.status {
            _ if reply.body.trim_ascii_start().starts_with(b"<") => {}
            StatusCode::NOT_FOUND => return Ok(None),
            // Documented for running an archived workflow. That is no proof that this one is archived.
            StatusCode::BAD_REQUEST => return Ok(Some(Object::named(id))),
            StatusCode::FORBIDDEN => {
                let message = format!("the credentials belong to someone outside the team {}", self.team);
                return Err(EngineError::unavailable(message));
            }
            _ => {}
        }
        Ok(Some(settings_in(id, &reply.json()?)))
    }

    async fn workflows(&self, ids: Vec<String>) -> Result<Observed> {
        let read = async |id: String| Ok::<_, EngineError>((self.workflow(&id).await?, Target::new(WORKFLOW, id)));
        let found: Vec<_> = stream::iter(ids).map(read).buffer_unordered(self.concurrency()).try_collect().await?;
        let mut observed = Observed::default();
        observed.insert(Target::new(TEAM, &self.team), Object::named(&self.team));
        for (workflow, target) in found {
            match workflow {
                Some(object) => observed.insert(target, object),
                None => observed.mark_absent(target),
            }
        }
        Ok(observed)
    }
}

/// The reply's form is not published. A setting counts only at the top level, where Magpai's docs show it, and with
/// its documented type: deeper down, an input field may have the same name.
fn settings_in(id: &str, reply: &Map<String, Value>) -> Object {
    let word = |field| Some((field, reply.get(field)?.as_str()?.to_owned()));
    let switch = |field| Some((field, reply.get(field)?.as_bool()?.to_string()));
    let words = [VISIBILITY, RUN_AS, ARCHIVED_AT, ARCHIVED_BY].map(word);
    let settings = words.into_iter().chain([ON_HOME_PAGE, ARCHIVED].map(switch)).flatten();
    let name = reply.get("name").and_then(Value::as_str).unwrap_or(id);
    settings.fold(Object::named(name), |object, (field, value)| object.with(field, [value]))
}

#[async_trait]
impl Adapter for Client {
    async fn preflight(&self) -> Result<Preflight> {
        self.workflow(NO_SUCH_WORKFLOW).await.map(|_| Preflight::default())
    }

    async fn scan(&self, managed: &BTreeSet<Target>) -> Result<Observed> {
        let workflows = managed.iter().filter(|target| target.kind == WORKFLOW);
        self.workflows(workflows.map(|target| target.id.clone()).collect()).await
    }

    async fn read(&self, query: &Query) -> Result<Observed> {
        self.workflows(query.ids(WORKFLOW).map(str::to_owned).collect()).await
    }

    async fn apply(&self, _: &Change) -> Result<()> {
        Err(EngineError::rejected(Reason::Unsupported, "no API writes Magpai's settings"))
    }
}
