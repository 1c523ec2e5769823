//! Finds the fields in which two specs differ, without knowing what any of them means.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::engine::{THE_ENGINE, is_absent};
use super::fields::{Weight, weight};
use super::{AccessChange, Effect, Versions};
use crate::api::{Kind, RoleSpec};
use crate::grants::{Entry, listing};

/// The values under each path of a spec, each with its positions in the lists on the way.
type Leaves<'a> = BTreeMap<String, Vec<(Vec<usize>, &'a Value)>>;

/// A spec that was added, removed or edited.
pub(super) struct SpecEdit {
    pub kind: Kind,
    pub resource: String,
    /// Null in the version that lacks the resource.
    pub old: Value,
    pub new: Value,
    /// The names that the engines' own blocks have in these specs.
    pub blocks: Vec<&'static str>,
}

pub(super) fn all(versions: Versions<'_>) -> Vec<SpecEdit> {
    let own = [versions.old, versions.new].map(|catalog| catalog.rules().support().block);
    let blocks: Vec<&str> = RoleSpec::block_names().chain(own).collect();
    let edit = |kind, resource, old, new| SpecEdit { kind, resource, old, new, blocks: blocks.clone() };
    let (old, new) = (versions.old.engine(), versions.new.engine());
    let is_edited = old != new && !is_absent(old) && !is_absent(new);
    let engine = is_edited.then(|| edit(Kind::Engine, THE_ENGINE.to_owned(), json!(old), json!(new)));
    let resources = versions.resources().filter_map(|(key, old, new)| {
        let [old, new] = [old, new].map(|entry: Option<&Entry>| entry.map(|entry| entry.declared.spec.as_ref().ok()));
        (old != new).then(|| edit(key.kind, key.to_string(), json!(old), json!(new)))
    });
    engine.into_iter().chain(resources).collect()
}

impl SpecEdit {
    fn is_in_place(&self) -> bool {
        !self.old.is_null() && !self.new.is_null()
    }

    fn changed_paths(&self) -> BTreeSet<String> {
        let [old, new] = [&self.old, &self.new].map(|spec| {
            let mut leaves = Leaves::new();
            gather(spec, "", &mut Vec::new(), &mut leaves);
            leaves
        });
        old.keys().chain(new.keys()).filter(|path| old.get(*path) != new.get(*path)).cloned().collect()
    }

    /// A widening for each changed field that is not weighed elsewhere.
    pub fn widenings(&self) -> Vec<AccessChange> {
        let widening = |path: String| {
            let why = match weight(self.kind, &path, &self.blocks) {
                None => "which diff cannot weigh, so it counts as a widening",
                Some(Weight::Widens(why)) => why,
                Some(Weight::WidensInPlace(why)) if self.is_in_place() => why,
                Some(_) => return None,
            };
            Some(AccessChange::remark(Effect::Widens, &self.resource, &format!("changes spec.{path}, {why}")))
        };
        self.changed_paths().into_iter().filter_map(widening).collect()
    }

    /// What to say of this edit if it makes no other difference.
    pub fn without_effect(&self) -> AccessChange {
        let paths = self.changed_paths();
        let fields: BTreeSet<&str> = paths.iter().filter_map(|path| path.split('.').next()).collect();
        let what = match (self.old.is_null(), self.new.is_null()) {
            (true, _) => "is added".to_owned(),
            (_, true) => "is removed".to_owned(),
            _ if fields.is_empty() => "is edited".to_owned(),
            _ => format!("changes {}", listing(fields.iter().map(|field| format!("spec.{field}")), 5)),
        };
        AccessChange::remark(Effect::Enforcement, &self.resource, &format!("{what}, and nobody gains access by that"))
    }
}

fn gather<'a>(value: &'a Value, path: &str, positions: &mut Vec<usize>, leaves: &mut Leaves<'a>) {
    match value {
        Value::Null => {}
        Value::Object(fields) if fields.values().any(|field| !field.is_null()) => {
            for (name, field) in fields {
                gather(field, format!("{path}.{name}").trim_start_matches('.'), positions, leaves);
            }
        }
        Value::Array(items) if items.iter().any(Value::is_object) => {
            for (position, item) in items.iter().enumerate() {
                positions.push(position);
                gather(item, path, positions, leaves);
                positions.pop();
            }
        }
        leaf => leaves.entry(path.to_owned()).or_default().push((positions.clone(), leaf)),
    }
}
