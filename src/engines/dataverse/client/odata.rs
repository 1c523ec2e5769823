//! OData as Dataverse speaks it: queries in which names stay text, paging, and writes.

use std::collections::{BTreeSet, HashSet};
use std::fmt;

use reqwest::{Method, RequestBuilder};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::errors;
use crate::engines::http::{DailyBudget, Http, Reply};
use crate::engines::{EngineError, Result};

pub const NAMESPACE: &str = "Microsoft.Dynamics.CRM";
pub const PAGE: usize = 5000;
/// The room for values in one URL, well within the 32 KB that Dataverse takes.
const MAX_LIST_LENGTH: usize = 12_000;

/// A row's id. Nothing else that the server sent is put in a URL unescaped.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub struct Id(String);

impl TryFrom<String> for Id {
    type Error = uuid::Error;

    fn try_from(text: String) -> std::result::Result<Self, Self::Error> {
        Ok(Self(uuid::Uuid::try_parse(&text)?.to_string()))
    }
}

impl Id {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

pub fn escape(text: &str) -> String {
    url::form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>().replace('+', "%20")
}

fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// A filter in which none of `prefix` is a wildcard.
pub fn starts_with(column: &str, prefix: &str) -> String {
    let literal = |c: char| if matches!(c, '%' | '_' | '[') { format!("[{c}]") } else { c.to_string() };
    format!("startswith({column},{})", quote(&prefix.chars().map(literal).collect::<String>()))
}

/// A query on one entity set.
#[derive(Clone)]
pub struct List {
    link: String,
    filters: Vec<String>,
    with_drafts: bool,
}

impl List {
    pub fn of(set: &str, columns: &str) -> Self {
        Self { link: format!("{set}?$select={columns}"), filters: Vec::new(), with_drafts: false }
    }

    pub fn expanding(self, relations: &str) -> Self {
        Self { link: format!("{}&$expand={}", self.link, escape(relations)), ..self }
    }

    pub fn filter(mut self, filter: impl Into<String>) -> Self {
        self.filters.push(filter.into());
        self
    }

    /// Also the rows that were never published. A published row that has a draft may then show as that draft.
    pub fn with_drafts(self) -> Self {
        Self { with_drafts: true, ..self }
    }

    fn among(&self, column: &str, values: &[&str]) -> Self {
        let link = format!("{}&@p1={}&@p2={}", self.link, escape(&quote(column)), escape(&json!(values).to_string()));
        Self { link, ..self.clone() }.filter(format!("{NAMESPACE}.In(PropertyName=@p1,PropertyValues=@p2)"))
    }

    fn link(&self) -> String {
        match self.filters.join(" and ") {
            filter if filter.is_empty() => self.link.clone(),
            filter => format!("{}&$filter={}", self.link, escape(&filter)),
        }
    }
}

pub struct Request {
    pub method: Method,
    /// Relative to the API's base.
    pub link: String,
    pub body: Option<Value>,
    /// The error codes which mean that there was nothing to do.
    pub moot: &'static [&'static str],
    /// Whether it also sees what is not published.
    pub with_drafts: bool,
}

impl Request {
    pub fn get(link: String) -> Self {
        Self { method: Method::GET, link, body: None, moot: &[], with_drafts: false }
    }

    pub fn post(link: impl Into<String>, body: Value) -> Self {
        Self { method: Method::POST, link: link.into(), body: Some(body), moot: &[], with_drafts: false }
    }

    pub fn create(link: impl Into<String>, body: Value) -> Self {
        Self { moot: &[errors::DUPLICATE, errors::APPLICATION_HAS_A_USER], ..Self::post(link, body) }
    }

    pub fn update(link: String, body: Value) -> Self {
        Self { method: Method::PATCH, ..Self::post(link, body) }
    }

    pub fn delete(link: String) -> Self {
        Self { method: Method::DELETE, ..Self::get(link) }.unless_gone()
    }

    pub fn unless_gone(self) -> Self {
        Self { moot: &[errors::NOT_FOUND], ..self }
    }

    pub fn headers(&self) -> Vec<(&'static str, &'static str)> {
        let own: &[_] = match self.method {
            // Past both caches.
            Method::GET => &[("If-None-Match", "null"), ("Consistency", "Strong")],
            // Without it, a PATCH creates a row that is missing.
            Method::PATCH => &[("If-Match", "*")],
            _ => &[],
        };
        let drafts: &[_] = if self.with_drafts { &[("MSCRM.IncludeUnpublished", "true")] } else { &[] };
        [&[("Accept", "application/json"), ("OData-Version", "4.0"), ("OData-MaxVersion", "4.0")], own, drafts].concat()
    }

    /// `None` if there was nothing to do.
    pub fn outcome(&self, reply: Reply) -> Result<Option<Reply>> {
        if errors::is(&reply, self.moot) { Ok(None) } else { errors::check(reply).map(Some) }
    }
}

pub struct Api {
    pub http: Http,
    /// Ends with a slash.
    pub base: String,
    pub daily: DailyBudget,
}

impl Api {
    /// Each request that is built is about to be sent, and so is charged to the daily budget.
    pub fn build(&self, request: &Request) -> Result<RequestBuilder> {
        self.daily.spend(1);
        let builder = self.http.follow(request.method.clone(), &request.link)?;
        let builder = request.headers().into_iter().fold(builder, |builder, (name, value)| builder.header(name, value));
        Ok(if let Some(body) = &request.body { builder.json(body) } else { builder })
    }

    pub async fn get<T: DeserializeOwned>(&self, link: String) -> Result<T> {
        errors::check(self.http.read(self.build(&Request::get(link))?).await?)?.json()
    }

    pub async fn rows<T: DeserializeOwned>(&self, list: &List) -> Result<Vec<T>> {
        self.rows_unless(list, &[]).await.map(Option::unwrap_or_default)
    }

    /// `None` if Dataverse answers with one of `codes`.
    pub async fn rows_unless<T: DeserializeOwned>(
        &self,
        list: &List,
        codes: &'static [&'static str],
    ) -> Result<Option<Vec<T>>> {
        #[derive(Deserialize)]
        struct Page<T> {
            value: Vec<T>,
            #[serde(rename = "@odata.nextLink")]
            next: Option<String>,
        }
        let (mut rows, mut seen, mut next) = (Vec::new(), HashSet::new(), Some(list.link()));
        while let Some(link) = next {
            if !seen.insert(link.clone()) {
                return Err(EngineError::unavailable("the pages of a list lead in a circle"));
            }
            let request = Request { moot: codes, with_drafts: list.with_drafts, ..Request::get(link) };
            let paged = self.build(&request)?.header("Prefer", format!("odata.maxpagesize={PAGE}"));
            let Some(reply) = request.outcome(self.http.read(paged).await?)? else { return Ok(None) };
            let page: Page<T> = reply.json()?;
            rows.extend(page.value);
            next = page.next;
        }
        Ok(Some(rows))
    }

    /// The rows whose `column` is one of `values`. It makes no call if there are none.
    pub async fn rows_among<T: DeserializeOwned>(
        &self,
        list: &List,
        column: &str,
        values: BTreeSet<&str>,
    ) -> Result<Vec<T>> {
        let mut rows = Vec::new();
        for list in narrowed(list, column, values) {
            rows.extend(self.rows(&list).await?);
        }
        Ok(rows)
    }

    /// Whether it did anything.
    pub async fn write(&self, request: Request) -> Result<bool> {
        Ok(request.outcome(self.http.write(self.build(&request)?).await?)?.is_some())
    }
}

/// `list`, once for each part of `values` that fits in a URL.
pub fn narrowed(list: &List, column: &str, values: BTreeSet<&str>) -> Vec<List> {
    let (mut parts, mut room) = (Vec::<Vec<&str>>::new(), 0);
    for value in values {
        let length = escape(&format!("{},", json!(value))).len();
        if let Some(part) = parts.last_mut().filter(|_| length <= room) {
            part.push(value);
        } else {
            parts.push(vec![value]);
            room = MAX_LIST_LENGTH;
        }
        room = room.saturating_sub(length);
    }
    parts.iter().map(|part| list.among(column, part)).collect()
}
