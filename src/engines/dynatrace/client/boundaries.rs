//! Policy boundaries. They take scopes that an OAuth client need not have, so they are read with a token of their own,
//! only when something has one, and a failure leaves all else readable.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use reqwest::{Method, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::super::language::{boundary, meaning};
use super::super::model::{AMBIGUOUS, BOUNDARY, OURS, QUERY};
use super::account::{Account, partial};
use super::auth::{BOUNDARY_READ_SCOPE, BOUNDARY_WRITE_SCOPE};
use super::errors::{self, accepted, removed};
use crate::engines::marker::NamedMarker;
use crate::engines::{EngineError, Result};
use crate::plan::{Change, Object, Observed, Query, Target};

const PAGE_SIZE: usize = 100;
/// The key of our marker in a boundary's metadata. A boundary has no description.
const MARKER: &str = "flowgrant";

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Boundary {
    uuid: String,
    name: String,
    #[serde(rename = "boundaryQuery")]
    query: String,
    #[serde(default)]
    metadata: Value,
    #[serde(skip)]
    is_ours: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Boundaries {
    by_uuid: HashMap<String, Boundary>,
    by_name: BTreeMap<String, Vec<String>>,
    /// Why the last list failed.
    failure: Option<String>,
}

impl Boundaries {
    fn new(account: &Account, mut all: Vec<Boundary>) -> Self {
        // Ours has a UUID that follows from its name, which tells it from a copy even if Dynatrace keeps no metadata.
        for boundary in &mut all {
            let marker = boundary.metadata[MARKER].as_str().and_then(|it| NamedMarker::parse(it, &account.environment));
            let name = marker.map_or(&*boundary.name, |marker| marker.name).to_owned();
            if boundary.uuid == own_uuid(account, &name) {
                (boundary.name, boundary.is_ours) = (name, true);
            }
        }
        all.sort_by_key(|boundary| !boundary.is_ours);
        let mut boundaries = Self::default();
        for boundary in all {
            boundaries.add(boundary);
        }
        boundaries
    }

    fn add(&mut self, mut boundary: Boundary) {
        if !boundary.is_ours && self.named(&boundary.name).any(|first| first.is_ours) {
            boundary.name.clone_from(&boundary.uuid);
        }
        if !self.by_uuid.contains_key(&boundary.uuid) {
            self.by_name.entry(boundary.name.clone()).or_default().push(boundary.uuid.clone());
        }
        self.by_uuid.insert(boundary.uuid.clone(), boundary);
    }

    fn named(&self, name: &str) -> impl Iterator<Item = &Boundary> + use<'_> {
        self.by_name.get(name).into_iter().flatten().filter_map(|uuid| self.by_uuid.get(uuid))
    }

    /// `None` while the list has not shown it.
    pub fn name_of(&self, uuid: &str) -> Option<String> {
        self.by_uuid.get(uuid).map(|boundary| boundary.name.clone())
    }

    /// Its name if that means it alone, and else its UUID.
    pub fn id_of<'a>(&'a self, uuid: &'a str) -> &'a str {
        self.by_uuid.get(uuid).filter(|it| self.uuid_of(&it.name).is_some()).map_or(uuid, |it| &it.name)
    }

    /// `None` unless exactly one has this name.
    pub fn uuid_of(&self, name: &str) -> Option<&str> {
        if let [uuid] = &self.by_name.get(name)?[..] { Some(uuid) } else { None }
    }

    /// Notes all of them, or why those in `query` and in `bound` cannot be read.
    pub fn note<'a>(&self, query: &'a Query, bound: impl Iterator<Item = &'a str>, observed: &mut Observed) {
        if let Some(cause) = &self.failure {
            observed.warnings.push(format!("policy boundaries cannot be read: {cause}"));
            for id in query.ids(BOUNDARY).chain(bound) {
                observed.mark_unreadable(Target::new(BOUNDARY, id), cause);
            }
            return;
        }
        for boundary in self.by_uuid.values() {
            let (id, text) = (self.id_of(&boundary.uuid), boundary::normal_text(&boundary.query));
            let object = Object::named(id).flag(OURS, boundary.is_ours).flag(AMBIGUOUS, id != boundary.name);
            let text = text.unwrap_or_else(|| meaning::UNPARSED.to_owned());
            observed.insert(Target::new(BOUNDARY, id), object.with(QUERY, [text]));
            if id != boundary.name {
                let name = &boundary.name;
                observed.insert(Target::new(BOUNDARY, name), Object::named(name).flag(AMBIGUOUS, true));
            }
        }
        observed.mark_listed(BOUNDARY);
    }
}

fn own_uuid(account: &Account, name: &str) -> String {
    account.derived_uuid(&format!("boundary/{name}"))
}

/// Says which scope to look at, since a refused token request does not.
fn naming(scope: &str, error: EngineError) -> EngineError {
    match error {
        EngineError::Unavailable(cause) => {
            EngineError::unavailable(format!("{cause} (for this the OAuth client needs the scope {scope})"))
        }
        other => other,
    }
}

/// Lists them into the account's directory. Only being throttled is an error.
pub async fn list(account: &Account) -> Result<()> {
    let boundaries = match fetch(account).await {
        Ok(all) => Boundaries::new(account, all),
        Err(error @ EngineError::Throttled(_)) => return Err(error),
        Err(error) => {
            Boundaries { failure: Some(naming(BOUNDARY_READ_SCOPE, error).to_string()), ..Boundaries::default() }
        }
    };
    account.state().directory.boundaries = Arc::new(boundaries);
    Ok(())
}

async fn fetch(account: &Account) -> Result<Vec<Boundary>> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Page {
        content: Vec<Boundary>,
        total_count: usize,
    }
    let mut all = BTreeMap::new();
    for number in 1.. {
        let request =
            account.account_level(Method::GET, &["boundaries"]).query(&[("page", number), ("size", PAGE_SIZE)]);
        let (page, known) = (accepted(account.boundary_reader.read(request).await?)?.json::<Page>()?, all.len());
        all.extend(page.content.into_iter().map(|boundary| (boundary.uuid.clone(), boundary)));
        if all.len() >= page.total_count {
            break;
        } else if all.len() == known {
            return Err(partial("boundaries"));
        }
    }
    Ok(all.into_values().collect())
}

/// Creates, corrects or deletes a boundary of ours. No call from here can reach another.
pub async fn set_query(account: &Account, change: &Change) -> Result<()> {
    let (name, uuid) = (&change.target.id, own_uuid(account, &change.target.id));
    let write =
        async |request| account.boundary_writer.write(request).await.map_err(|it| naming(BOUNDARY_WRITE_SCOPE, it));
    let Some(query) = change.after.first() else {
        let reply = write(account.account_level(Method::DELETE, &["boundaries", &uuid])).await?;
        if errors::is(&reply, StatusCode::BAD_REQUEST) || errors::is(&reply, StatusCode::CONFLICT) {
            return Err(EngineError::unavailable(
                "it is still in use; take it off the bindings that flowgrant did not make",
            ));
        }
        return removed(reply);
    };
    let namespace = change.resources.first().map_or("", |key| &key.namespace);
    let metadata = json!({MARKER: NamedMarker { name, namespace }.text(&account.environment)});
    let body = json!({"name": name, "boundaryQuery": query, "metadata": metadata});
    accepted(write(account.account_level(Method::PUT, &["boundaries", &uuid]).json(&body)).await?)?;
    let written = Boundary { uuid, name: name.clone(), query: query.clone(), metadata, is_ours: true };
    Arc::make_mut(&mut account.state().directory.boundaries).add(written);
    Ok(())
}
