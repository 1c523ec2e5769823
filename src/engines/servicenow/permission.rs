//! A playbook's `permission` column: a JSON object from actions to lists of entries. The vendor's SDK writes this form,
//! but it is no published API.

use std::collections::{BTreeMap, HashMap};

use serde_json::{Value, json};

use super::model::{ADMIN, DEFAULTS, GROUP, MALFORMED, ROLE, USER};
use crate::api::Verb;
use crate::plan::{Values, values};

pub const ACTIONS: [(Verb, &str); 4] =
    [(Verb::View, "VIEW"), (Verb::Run, "LAUNCH"), (Verb::Cancel, "CANCEL"), (Verb::Restart, "RESTART")];
const SOURCES: [(&str, &str); 3] = [(USER, "USER"), (GROUP, "USER_GROUP"), (ROLE, "USER_ROLE")];

/// The names of users, groups and roles, by kind and `sys_id`.
pub type Names = HashMap<(&'static str, String), String>;

/// `run: group Payments`.
pub fn entry(verb: Verb, kind: &str, name: &str) -> String {
    format!("{verb}: {kind} {name}")
}

/// The verb, kind and name of an entry that names a user, a group or a role.
pub fn parse_entry(entry: &str) -> Option<(Verb, &'static str, &str)> {
    let (verb, subject) = entry.split_once(": ")?;
    let (kind, name) = subject.split_once(' ')?;
    let (verb, _) = ACTIONS.into_iter().find(|(known, _)| known.as_str() == verb)?;
    Some((verb, SOURCES.into_iter().find(|(known, _)| *known == kind)?.0, name))
}

/// `None` if the column has another form.
pub struct Document(Option<BTreeMap<String, Vec<Value>>>);

fn reference(raw: &Value) -> Option<(&'static str, String)> {
    let (kind, _) = SOURCES.into_iter().find(|(_, source)| raw["source"] == *source)?;
    Some((kind, raw["id"].as_str()?.to_owned())).filter(|_| raw["mapping"].is_null())
}

/// Criteria, data pills and records that are gone keep ServiceNow's own word for their source.
fn describe(verb: Verb, raw: &Value, names: &Names) -> String {
    if let Some(((kind, _), name)) = reference(raw).and_then(|key| names.get_key_value(&key)) {
        return entry(verb, kind, name);
    }
    let source = raw["source"].as_str().unwrap_or("?").to_uppercase();
    entry(verb, &source, raw["mapping"].as_str().or(raw["id"].as_str()).unwrap_or("?"))
}

impl Document {
    pub fn parse(text: &str) -> Self {
        Self(if text.trim().is_empty() { Some(BTreeMap::new()) } else { serde_json::from_str(text).ok() })
    }

    fn list(&self, action: &str) -> impl Iterator<Item = &Value> {
        self.0.as_ref().and_then(|actions| actions.get(action)).into_iter().flatten()
    }

    /// The records whose names [`Self::entries`] needs.
    pub fn references(&self) -> impl Iterator<Item = (&'static str, String)> {
        ACTIONS.into_iter().flat_map(|(_, action)| self.list(action)).filter_map(reference)
    }

    pub fn entries(&self, names: &Names) -> Values {
        match &self.0 {
            None => values([MALFORMED]),
            Some(actions) if actions.values().all(Vec::is_empty) => values([DEFAULTS]),
            Some(_) => ACTIONS
                .into_iter()
                .flat_map(|(verb, action)| self.list(action).map(move |raw| describe(verb, raw, names)))
                .filter(|entry| !matches!(parse_entry(entry), Some((_, ROLE, ADMIN))))
                .collect(),
        }
    }

    /// The column's text with only the `kept` entries, and the `added` ones, given by verb, kind and id. Other actions
    /// stay as they are. Each of the four lists gets `admin`, since an empty one might fall back to the defaults.
    pub fn rewritten(&self, names: &Names, kept: &Values, added: &[(Verb, &str, String)], admin: &str) -> String {
        let mut actions = self.0.clone().unwrap_or_default();
        for (verb, action) in ACTIONS {
            let list = actions.entry(action.to_owned()).or_default();
            list.retain(|raw| kept.contains(&describe(verb, raw, names)));
            let new = added.iter().filter(|(of, ..)| *of == verb).map(|(_, kind, id)| (*kind, id.as_str()));
            for (kind, id) in new.chain([(ROLE, admin)]) {
                let source = SOURCES.into_iter().find(|(known, _)| *known == kind).map(|(_, source)| source);
                list.push(json!({"source": source, "id": id}));
            }
        }
        json!(actions).to_string()
    }
}
