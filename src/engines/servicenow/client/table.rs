//! The Table API, without its traps: pages that ACLs shorten, query terms that are ignored, fields that are dropped.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use jiff::Timestamp;
use reqwest::header::{ACCEPT, CONTENT_TYPE};
use reqwest::{Method, RequestBuilder, StatusCode};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::paging::{self, PageSizes};
use crate::api::Reason;
use crate::engines::http::{Http, Reply};
use crate::engines::servicenow::query;
use crate::engines::{EngineError, Result};

/// Bytes of keys in one query. Escaping can triple them, and servers commonly stop at a URL of 8 KiB.
const KEYS_PER_QUERY: usize = 2400;
const JSON: &str = "application/json";
pub const ID: &str = "sys_id";
pub const UPDATED: &str = "sys_updated_on";

#[derive(Clone, Deserialize)]
pub struct Row(Map<String, Value>);

impl Row {
    /// `None` if the column is hidden from us, or does not exist.
    pub fn get(&self, column: &str) -> Option<&str> {
        match self.0.get(column)? {
            Value::Null => Some(""),
            Value::Bool(value) => Some(if *value { "true" } else { "false" }),
            value => value.as_str().or_else(|| value["value"].as_str()),
        }
    }

    /// For a column that the [`Select`] needs, and that is therefore there.
    pub fn text(&self, column: &str) -> &str {
        self.get(column).unwrap_or_default()
    }

    pub fn is(&self, column: &str) -> bool {
        self.get(column) == Some("true")
    }
}

/// What to read of a table. Every row comes with its id.
#[derive(Clone, Copy)]
pub struct Select<'a> {
    pub table: &'a str,
    /// A row without one of these counts as hidden.
    pub needs: &'a [&'a str],
    pub wants: &'a [&'a str],
    /// A column and its value. It must be among `needs`.
    pub only: Option<(&'a str, &'a str)>,
}

impl<'a> Select<'a> {
    pub const fn of(table: &'a str, needs: &'a [&'a str]) -> Self {
        Self { table, needs, wants: &[], only: None }
    }

    pub const fn wanting(self, wants: &'a [&'a str]) -> Self {
        Self { wants, ..self }
    }

    pub const fn only(self, column: &'a str, value: &'a str) -> Self {
        Self { only: Some((column, value)), ..self }
    }
}

pub struct Listing {
    pub rows: Vec<Row>,
    /// False if rows were hidden or moved between pages. Nothing then follows from a row's absence.
    pub complete: bool,
}

/// Rows by the value of one column. A key is here only if all its rows are, even when that is none.
pub type Keyed = HashMap<String, Vec<Row>>;

fn keyed(keys: &[&str], column: &str, rows: Vec<Row>) -> Keyed {
    let mut keyed: Keyed = keys.iter().map(|key| ((*key).to_owned(), Vec::new())).collect();
    for row in rows {
        if let Some(rows) = keyed.get_mut(row.text(column)) {
            rows.push(row);
        }
    }
    keyed
}

/// Groups the keys that can be asked for, so that each group fits in a URL.
fn batches<'k>(column: &str, keys: &BTreeSet<&'k str>) -> Vec<Vec<&'k str>> {
    let safe = keys.iter().copied().filter(|key| query::objection(key).is_none());
    let (words, others): (Vec<&str>, Vec<&str>) = safe.partition(|key| query::is_word(key));
    let split = |keys: Vec<&'k str>, overhead: usize| {
        let longest = keys.iter().map(|key| key.len()).max().unwrap_or_default();
        keys.chunks((KEYS_PER_QUERY / (longest + overhead)).max(1)).map(<[_]>::to_vec).collect::<Vec<_>>()
    };
    [split(words, 1), split(others, column.len() + "=^OR".len())].concat()
}

#[derive(Deserialize)]
struct Envelope<T> {
    result: T,
    /// A transaction that is cancelled midway adds this after the rows that it has sent.
    error: Option<Value>,
}

#[derive(Clone)]
pub struct Tables {
    pub http: Http,
    page_sizes: PageSizes,
}

impl Tables {
    pub fn new(http: Http) -> Self {
        Self { http, page_sizes: PageSizes::default() }
    }

    fn request(&self, method: Method, path: &[&str]) -> RequestBuilder {
        self.http.request(method, &[&["api", "now", "v2", "table"], path].concat()).header(ACCEPT, JSON)
    }

    pub async fn list(&self, select: Select<'_>) -> Result<Listing> {
        self.search(select, None).await
    }

    /// `select` must include [`UPDATED`]. Its values, in queries and in replies, are in UTC.
    pub async fn updated_since(&self, select: Select<'_>, since: Timestamp) -> Result<Vec<Row>> {
        let since = since.strftime("%Y-%m-%d %H:%M:%S").to_string();
        let rows = self.search(select, Some(query::at_least(UPDATED, &since))).await?.rows;
        if rows.iter().any(|row| row.text(UPDATED) < since.as_str()) {
            return Err(EngineError::unavailable(format!(
                "the instance ignores a query on {}.{UPDATED}; let the Engine's account pass its query_range ACL",
                select.table
            )));
        }
        Ok(rows)
    }

    /// The instance drops a term that it cannot use and runs the rest, so callers check each row against `term`.
    async fn search(&self, select: Select<'_>, term: Option<String>) -> Result<Listing> {
        let only = select.only.map(|(column, value)| format!("{column}={value}"));
        let query = term.into_iter().chain(only).chain([format!("ORDERBY{ID}")]).collect::<Vec<_>>().join("^");
        let fields = [&[ID], select.needs, select.wants].concat().join(",");
        let (mut rows, mut seen, mut totals) = (Vec::new(), HashSet::new(), BTreeSet::new());
        let (mut offset, mut limit) = (0, self.page_sizes.of(select.table));
        while totals.first().is_none_or(|total| offset < *total) {
            let request = self.request(Method::GET, &[select.table]).query(&[
                ("sysparm_query", query.as_str()),
                ("sysparm_fields", &fields),
                ("sysparm_exclude_reference_link", "true"),
                ("sysparm_suppress_pagination_header", "true"),
                ("sysparm_limit", &limit.to_string()),
                ("sysparm_offset", &offset.to_string()),
            ]);
            let Some((page, total)) = self.page(select.table, request, &mut limit).await? else { continue };
            let readable = page.into_iter().filter(|row| select.needs.iter().all(|it| row.get(it).is_some()));
            rows.extend(readable.filter(|row| row.get(ID).is_some_and(|id| seen.insert(id.to_owned()))));
            totals.insert(total);
            // ACLs remove rows after the page is cut, so a short or empty one is not the last.
            offset += limit;
        }
        rows.retain(|row| select.only.is_none_or(|(column, value)| row.text(column) == value));
        Ok(Listing { rows, complete: totals == BTreeSet::from([seen.len()]) })
    }

    /// `None` if the page may be too large for the instance. `limit` is then the size to ask for next.
    async fn page(&self, table: &str, request: RequestBuilder, limit: &mut usize) -> Result<Option<(Vec<Row>, usize)>> {
        let reading = self.http.read(request.timeout(paging::REQUEST_TIMEOUT));
        let Some(smaller) = paging::next_size(*limit) else { return page(explained(reading.await?)?).map(Some) };
        // The client would ask for the same page again after its own timeout.
        if let Ok(reply) = tokio::time::timeout(paging::PATIENCE, reading).await {
            let reply = reply?;
            let was_cancelled = paging::was_cancelled(&reply);
            let reply = if was_cancelled || reply.status.is_server_error() { reply } else { explained(reply)? };
            match page(reply) {
                Ok(page) => return Ok(Some(page)),
                Err(_) if was_cancelled => self.page_sizes.remember(table, smaller),
                Err(_) => {}
            }
        }
        *limit = smaller;
        Ok(None)
    }

    /// The rows for each key. Where some are hidden it asks for half the keys at a time, to find whose they are.
    pub async fn by(&self, select: Select<'_>, column: &str, keys: &BTreeSet<&str>) -> Result<Keyed> {
        let mut pending = batches(column, keys);
        let mut found = Keyed::new();
        while let Some(mut batch) = pending.pop() {
            let listing = self.search(select, query::any_of(column, &batch)).await?;
            let was_asked = |row: &Row| batch.iter().any(|key| key.eq_ignore_ascii_case(row.text(column)));
            if listing.complete {
                found.extend(keyed(&batch, column, listing.rows));
            } else if batch.len() > 1 && listing.rows.iter().all(was_asked) {
                let half = batch.split_off(batch.len() / 2);
                pending.extend([batch, half]);
            }
        }
        Ok(found)
    }

    /// As [`Self::by`], for keys that cover most of the table.
    pub async fn by_most(&self, select: Select<'_>, column: &str, keys: &BTreeSet<&str>) -> Result<Keyed> {
        let listing = self.list(select).await?;
        if listing.complete {
            return Ok(keyed(&keys.iter().copied().collect::<Vec<_>>(), column, listing.rows));
        }
        self.by(select, column, keys).await
    }

    /// All the rows for one key, as a write needs them.
    pub async fn all_for(&self, select: Select<'_>, column: &str, key: &str) -> Result<Vec<Row>> {
        self.by(select, column, &BTreeSet::from([key])).await?.remove(key).ok_or_else(|| hidden(select.table))
    }

    /// The one row that the plan saw.
    pub async fn one(&self, select: Select<'_>, column: &str, key: &str) -> Result<Row> {
        let [row] = <[Row; 1]>::try_from(self.all_for(select, column, key).await?).map_err(|_| EngineError::Stale)?;
        Ok(row)
    }

    /// Those of `columns` that the table does not show. Only a row can tell, so an empty table lacks none.
    pub async fn lacking<'c>(&self, table: &str, columns: Vec<&'c str>) -> Result<Vec<&'c str>> {
        let fields = [&[ID], &columns[..]].concat().join(",");
        let request =
            self.request(Method::GET, &[table]).query(&[("sysparm_fields", &*fields), ("sysparm_limit", "20")]);
        let (rows, total) = page(explained(self.http.read(request).await?)?)?;
        Ok(columns.into_iter().filter(|it| total > 0 && rows.iter().all(|row| row.get(it).is_none())).collect())
    }

    async fn write(&self, method: Method, path: &[&str], fields: &[(&str, &str)]) -> Result<Row> {
        let columns: Vec<&str> = fields.iter().map(|(column, _)| *column).chain([ID]).collect();
        let request = self
            .request(method, path)
            .query(&[("sysparm_exclude_reference_link", "true"), ("sysparm_fields", &columns.join(","))])
            .json(&fields.iter().copied().collect::<BTreeMap<_, _>>());
        Ok(explained(self.http.write(request).await?)?.json::<Envelope<Row>>()?.result)
    }

    /// Returns the new row's id. A row that lacks some of `fields` is removed again.
    pub async fn insert(&self, table: &str, fields: &[(&str, &str)]) -> Result<String> {
        let row = self.write(Method::POST, &[table], fields).await?;
        let id = row.get(ID).filter(|id| !id.is_empty()).ok_or_else(|| hidden(table))?;
        if let Err(dropped) = check_stored(table, &row, fields) {
            self.delete(table, id).await?;
            return Err(dropped);
        }
        Ok(id.to_owned())
    }

    pub async fn update(&self, table: &str, id: &str, fields: &[(&str, &str)]) -> Result<()> {
        check_stored(table, &self.write(Method::PATCH, &[table, id], fields).await?, fields)
    }

    /// A 404 may mean gone or hidden. The read-back tells which.
    pub async fn delete(&self, table: &str, id: &str) -> Result<()> {
        let reply = self.http.write(self.request(Method::DELETE, &[table, id]).header(CONTENT_TYPE, JSON)).await?;
        if reply.status == StatusCode::NOT_FOUND && !is_html(&reply) { Ok(()) } else { explained(reply).map(drop) }
    }
}

fn hidden(table: &str) -> EngineError {
    EngineError::unavailable(format!("ACLs hide rows or columns of {table} from the Engine's account"))
}

fn is_html(reply: &Reply) -> bool {
    reply.body.trim_ascii_start().starts_with(b"<")
}

/// A 2xx, or an error with the cause that is usual for ServiceNow. A table that is missing or closed is `Rejected`.
fn explained(reply: Reply) -> Result<Reply> {
    let hint = match reply.status {
        _ if is_html(&reply) => "; a hibernating instance must be woken first",
        StatusCode::UNAUTHORIZED if reply.header("x-mfa_token").is_some() => "; the account is asked for MFA",
        StatusCode::UNAUTHORIZED => "; basic auth may need the role snc_basic_auth_api_access",
        StatusCode::FORBIDDEN if reply.call.starts_with("GET") => {
            let message = format!("{} was refused: the credentials may not read that table", reply.call);
            return Err(EngineError::rejected(Reason::Forbidden, message));
        }
        StatusCode::FORBIDDEN => ", or a business rule or data policy refused it",
        _ => return reply.success(),
    };
    reply.success().map_err(|error| EngineError::unavailable(format!("{error}{hint}")))
}

/// The rows, and how many there are on all pages together, hidden ones included.
fn page(reply: Reply) -> Result<(Vec<Row>, usize)> {
    let total = reply.header("x-total-count").and_then(|count| count.parse().ok());
    let unfinished = EngineError::unavailable(format!("the reply to {} is unfinished, or has no count", reply.call));
    let body: Envelope<Vec<Row>> = reply.json()?;
    Ok((body.result, total.filter(|_| body.error.is_none()).ok_or(unfinished)?))
}

fn check_stored(table: &str, row: &Row, fields: &[(&str, &str)]) -> Result<()> {
    let dropped = fields.iter().filter(|(column, value)| row.get(column) != Some(value));
    let dropped: Vec<&str> = dropped.map(|(column, _)| *column).collect();
    if dropped.is_empty() {
        return Ok(());
    }
    let message = format!(
        "ServiceNow accepted the write to {table} and did not store {}; check the account's roles and the field ACLs",
        dropped.join(", ")
    );
    Err(EngineError::rejected(Reason::Unsupported, message))
}
