//! Tables of text, indexed on every column, and the encoded queries that the adapter may send.

use std::collections::{BTreeMap, BTreeSet, HashMap};

pub type Row = BTreeMap<String, String>;

/// When the row was last written, in UTC.
pub const UPDATED: &str = "sys_updated_on";

#[derive(Default)]
pub struct Table {
    /// With their defaults. A column that is not here does not exist.
    pub columns: Row,
    rows: BTreeMap<String, Row>,
    /// By column and value in lower case: `=` ignores case, as it does on most instances.
    index: HashMap<(String, String), BTreeSet<String>>,
}

/// Rows match if one of the columns has one of its values.
type Alternatives<'a> = Vec<(&'a str, String)>;

impl Table {
    /// `columns` is like `name active=true`.
    pub fn new(columns: &str) -> Self {
        let columns =
            columns.split(' ').chain(["sys_id", UPDATED]).map(|column| column.split_once('=').unwrap_or((column, "")));
        Self { columns: columns.map(|(name, default)| (name.into(), default.into())).collect(), ..Self::default() }
    }

    pub fn get(&self, id: &str) -> Option<&Row> {
        self.rows.get(id)
    }

    pub fn rows(&self) -> impl Iterator<Item = &Row> {
        self.rows.values()
    }

    pub fn find(&self, column: &str, value: &str) -> impl Iterator<Item = &Row> + use<'_> {
        self.index.get(&(column.to_owned(), value.to_lowercase())).into_iter().flatten().map(|id| &self.rows[id])
    }

    /// Inserts or updates a row. Unknown columns vanish.
    pub fn put(&mut self, id: &str, fields: Row) {
        let mut row = self.remove(id).unwrap_or_else(|| self.columns.clone());
        row.extend(fields.into_iter().filter(|(column, _)| self.columns.contains_key(column)));
        row.insert("sys_id".into(), id.into());
        row.insert(UPDATED.into(), jiff::Timestamp::now().strftime("%Y-%m-%d %H:%M:%S").to_string());
        for (column, value) in &row {
            self.index.entry((column.clone(), value.to_lowercase())).or_default().insert(id.into());
        }
        self.rows.insert(id.into(), row);
    }

    pub fn remove(&mut self, id: &str) -> Option<Row> {
        let row = self.rows.remove(id)?;
        for (column, value) in &row {
            self.index.entry((column.clone(), value.to_lowercase())).or_default().remove(id);
        }
        Some(row)
    }

    /// The matching rows, in order of id. A term on a column that is unknown or `ignored` is dropped.
    pub fn select(&self, query: &str, ignored: &dyn Fn(&str) -> bool) -> Vec<&Row> {
        if let Some(rest) = query.strip_prefix("sys_updated_on>=") {
            let (since, rest) = rest.split_once('^').unwrap_or((rest, ""));
            let is_ignored = ignored(UPDATED);
            return self
                .select(rest, ignored)
                .into_iter()
                .filter(|row| is_ignored || row[UPDATED].as_str() >= since)
                .collect();
        }
        let mut clauses = parse(query);
        clauses
            .retain(|clause| clause.iter().all(|(column, _)| self.columns.contains_key(*column) && !ignored(column)));
        let Some((first, rest)) = clauses.split_first() else { return self.rows().collect() };
        let found = first.iter().flat_map(|(column, value)| self.find(column, value));
        let found: BTreeMap<&String, &Row> = found.map(|row| (&row["sys_id"], row)).collect();
        let meets = |row: &Row, clause: &Alternatives<'_>| {
            clause.iter().any(|(column, value)| row[*column].eq_ignore_ascii_case(value))
        };
        found.into_values().filter(|row| rest.iter().all(|clause| meets(row, clause))).collect()
    }
}

fn parse(query: &str) -> Vec<Alternatives<'_>> {
    let mut clauses: Vec<Alternatives<'_>> = Vec::new();
    for term in query.split('^').filter(|term| !term.is_empty() && *term != "ORDERBYsys_id") {
        let alternative = term.strip_prefix("OR");
        let term = alternative.unwrap_or(term);
        let (column, test) = term.split_at(term.find(|c: char| c == '=' || c.is_ascii_uppercase()).unwrap_or(0));
        let values: Vec<&str> = match (test.strip_prefix('='), test.strip_prefix("IN")) {
            (Some(value), _) => vec![value],
            (_, Some(list)) => list.split(',').collect(),
            _ => panic!("{term} is not an equality, and query ACLs may deny anything else"),
        };
        let tests = values.into_iter().map(|value| (column, value.to_owned()));
        match clauses.last_mut().filter(|_| alternative.is_some()) {
            Some(clause) => clause.extend(tests),
            None => clauses.push(tests.collect()),
        }
    }
    clauses
}
