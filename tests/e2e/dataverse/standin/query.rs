//! `$select`, `$filter`, `$expand` and paging. A column or a form that it does not know is a 400.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::seed::{GLOBAL, OPERATOR};
use super::store::{Environment, SHARES, columns, comparable, related_set, text};
use super::wire::{Answer, BAD_QUERY, Call, Fault, keyed, require};

enum Test {
    /// The column has one of the values.
    Among(String, BTreeSet<String>),
    StartsWith(String, String),
    /// The column has this time or a later one.
    Since(String, String),
    Any(Vec<Test>),
}

impl Test {
    fn passes(&self, row: &Value) -> bool {
        match self {
            Self::Among(column, values) => values.contains(&comparable(&row[column])),
            Self::StartsWith(column, prefix) => text(row, column).to_lowercase().starts_with(prefix),
            Self::Since(column, time) => text(row, column) >= time.as_str(),
            Self::Any(tests) => tests.iter().any(|test| test.passes(row)),
        }
    }
}

/// Splits where `separator` is outside quotes and brackets.
fn split<'a>(text: &'a str, separator: &str) -> Vec<&'a str> {
    let (mut parts, mut start, mut depth, mut quoted) = (Vec::new(), 0, 0, false);
    for (i, c) in text.char_indices() {
        quoted ^= c == '\'';
        depth += i32::from(!quoted && c == '(') - i32::from(!quoted && c == ')');
        if !quoted && depth == 0 && i >= start && text[i..].starts_with(separator) {
            parts.push(&text[start..i]);
            start = i + separator.len();
        }
    }
    parts.push(&text[start..]);
    parts
}

fn unquote(literal: &str) -> Result<String, Fault> {
    let inner = literal.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\'')).ok_or(BAD_QUERY)?;
    require(!inner.replace("''", "").contains('\''), BAD_QUERY)?;
    Ok(inner.replace("''", "'").to_lowercase())
}

/// A wildcard would be honoured by Dataverse. Here it is refused, so that none goes unnoticed.
fn unescape(pattern: &str) -> Result<String, Fault> {
    let (mut literal, mut chars) = (String::new(), pattern.chars());
    while let Some(c) = chars.next() {
        require(c != '%' && c != '_', BAD_QUERY)?;
        literal.push(if c == '[' { chars.next().filter(|_| chars.next() == Some(']')).ok_or(BAD_QUERY)? } else { c });
    }
    Ok(literal)
}

fn parse(set: &str, clause: &str, call: &Call<'_>) -> Result<Test, Fault> {
    let known = |column: &str| columns(set).contains(&column).then(|| column.to_owned()).ok_or(BAD_QUERY);
    match keyed(clause) {
        ("", any) => {
            split(any, " or ").into_iter().map(|it| parse(set, it, call)).collect::<Result<_, _>>().map(Test::Any)
        }
        ("Microsoft.Dynamics.CRM.In", "PropertyName=@p1,PropertyValues=@p2") => {
            let name = unquote(call.option("@p1")?)?;
            let values: Vec<String> = serde_json::from_str(call.option("@p2")?).map_err(|_| BAD_QUERY)?;
            require(!values.is_empty() && !name.starts_with('_'), BAD_QUERY)?;
            let column = known(&name).or_else(|_| known(&format!("_{name}_value")))?;
            Ok(Test::Among(column, values.iter().map(|value| value.to_lowercase()).collect()))
        }
        ("startswith", arguments) => {
            let (column, prefix) = arguments.split_once(',').ok_or(BAD_QUERY)?;
            Ok(Test::StartsWith(known(column)?, unescape(&unquote(prefix)?)?))
        }
        _ if !clause.contains('\'') && clause.contains(" ge ") => {
            let (column, time) = clause.split_once(" ge ").ok_or(BAD_QUERY)?;
            Ok(Test::Since(known(column)?, time.parse::<jiff::Timestamp>().map_err(|_| BAD_QUERY)?.to_string()))
        }
        _ => {
            let (column, value) = clause.split_once(" eq ").ok_or(BAD_QUERY)?;
            let value = if value.starts_with('\'') { unquote(value)? } else { value.to_owned() };
            Ok(Test::Among(known(column)?, [value].into()))
        }
    }
}

fn selection<'a>(set: &str, selected: &'a str) -> Result<Vec<&'a str>, Fault> {
    let (selected, known): (Vec<&str>, _) = (selected.split(',').collect(), columns(set));
    require(selected.iter().all(|column| known.contains(column)), BAD_QUERY).map(|()| selected)
}

fn project(row: &Value, selected: &[&str]) -> Value {
    selected.iter().map(|column| ((*column).to_owned(), row[*column].clone())).collect()
}

impl Environment {
    pub(super) fn list(&self, set: &str, call: &Call<'_>) -> Answer {
        require(set != SHARES || !self.quirks.hides_share_table, Fault(403, "0x80040220"))?;
        let selected = selection(set, call.option("$select")?)?;
        let clauses = call.option("$filter").map(|filter| split(filter, " and ")).unwrap_or_default();
        let tests = clauses.into_iter().map(|clause| parse(set, clause, call)).collect::<Result<Vec<_>, _>>()?;
        let (key, after) = (columns(set)[0], call.option("$skiptoken").unwrap_or_default());
        let sees_drafts = call.header("mscrm.includeunpublished") == "true";
        let candidates: Box<dyn Iterator<Item = &Value>> = match tests.last() {
            _ if set == "workflows" && sees_drafts && !self.drafts.is_empty() => {
                Box::new(self.rows_after(set, after).flat_map(|row| self.latest_versions(row)))
            }
            Some(Test::Among(column, values)) if call.option("@p2").is_ok() => {
                let ids: BTreeSet<String> = values.iter().flat_map(|value| self.find(set, column, value)).collect();
                Box::new(ids.into_iter().filter(|id| id.as_str() > after).filter_map(|id| self.row(set, &id)))
            }
            _ => Box::new(self.rows_after(set, after)),
        };
        // Without the privilege at full depth, a list is simply shorter.
        let sees_flows = set != "workflows" || self.deepest(OPERATOR, "prvReadWorkflow") == Some(GLOBAL);
        let is_draft = |row: &Value| row["category"] == 6 && row["statecode"] == 0;
        let mut rows = candidates
            .filter(|row| sees_flows && (sees_drafts || !is_draft(row)) && tests.iter().all(|test| test.passes(row)));

        let asked = call.header("prefer").strip_prefix("odata.maxpagesize=").and_then(|size| size.parse().ok());
        let page: Vec<&Value> = rows.by_ref().take(self.quirks.page_size.min(asked.unwrap_or(5000))).collect();
        let shown = page.iter().map(|row| self.expanded(set, text(row, key), project(row, &selected), call));
        let mut answer = json!({"value": shown.collect::<Result<Vec<_>, _>>()?});
        if let Some(last) = page.last().filter(|_| rows.next().is_some()) {
            let query = call.uri.query().and_then(|query| query.split("&$skiptoken=").next()).unwrap_or_default();
            answer["@odata.nextLink"] = format!("{}{set}?{query}&$skiptoken={}", call.base, text(last, key)).into();
        }
        Ok(answer)
    }

    fn latest_versions<'a>(&'a self, published: &'a Value) -> impl Iterator<Item = &'a Value> {
        let draft = self.drafts.get(text(published, "workflowid"));
        draft.into_iter().chain(Some(published).filter(|_| draft.is_none() || self.quirks.lists_both_versions))
    }

    fn expanded(&self, set: &str, id: &str, mut row: Value, call: &Call<'_>) -> Answer {
        for (relation, options) in
            call.option("$expand").map(|it| split(it, ",")).unwrap_or_default().into_iter().map(keyed)
        {
            let selected = options.strip_prefix("$select=").ok_or(BAD_QUERY)?;
            let mut related = self.related(relation, id, selected)?;
            let is_cut = self.quirks.cuts_expansions && related.len() > 1;
            related.truncate(if is_cut { 1 } else { usize::MAX });
            let rest = if is_cut { "&$skiptoken=1" } else { "" };
            row[format!("{relation}@odata.nextLink")] =
                format!("{}{set}({id})/{relation}?{options}{rest}", call.base).into();
            row[relation] = related.into();
        }
        Ok(row)
    }

    fn related(&self, relation: &str, id: &str, selected: &str) -> Result<Vec<Value>, Fault> {
        let selected = selection(related_set(relation).ok_or(BAD_QUERY)?, selected)?;
        Ok(self.linked(relation, id).into_iter().map(|row| project(row, &selected)).collect())
    }

    pub(super) fn list_related(&self, relation: &str, id: &str, call: &Call<'_>) -> Answer {
        Ok(json!({"value": self.related(relation, id, call.option("$select")?)?}))
    }
}
