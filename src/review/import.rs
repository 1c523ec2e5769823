//! Turns an engine's present access into resources that observe it.

use std::collections::{BTreeMap, HashSet};

use serde_json::{Value, json};

use super::{Imported, ImportedPolicy};
use crate::api::{self, Kind, PolicySpec, Selector, compact};
use crate::grants::Support;
use crate::plan::{Observed, Target};

/// Keeps a policy's spec and inventory well within their limits, and its file readable.
const MAX_WORKFLOWS: usize = 200;
const MAX_NAME_LENGTH: usize = 256;

#[derive(Debug)]
pub struct Adopted {
    pub kind: Kind,
    pub name: String,
    pub spec: Value,
    /// The names of the workflows that it selects by id.
    pub names_by_id: BTreeMap<String, String>,
}

/// Builds the resources for an import. Workflows with equal access share a policy.
pub fn adopt(imported: &Imported, engine: &str, support: &Support, observed: &Observed) -> Vec<Adopted> {
    let resource = |kind, name: &str, mut spec: Value| {
        spec["engineRef"] = json!({"name": engine});
        spec["mode"] = json!(api::Mode::Observe);
        Adopted { kind, name: name.to_owned(), spec, names_by_id: BTreeMap::new() }
    };
    let roles = imported.roles.iter().map(|(name, spec)| resource(Kind::Role, name, compact(spec)));
    let grants = imported.grants.iter().map(|(name, spec)| resource(Kind::ServiceUserGrant, name, compact(spec)));
    let mut adopted: Vec<Adopted> = roles.chain(grants).collect();

    let name_of = |target: &Target| observed.get(target).found().map_or("", |object| object.name.as_str());
    let mut groups = BTreeMap::<String, Vec<&ImportedPolicy>>::new();
    for policy in &imported.policies {
        groups.entry(compact(&policy.spec).to_string()).or_default().push(policy);
    }
    let order = |policy: &ImportedPolicy| (name_of(&policy.workflow), policy.workflow.clone());
    for group in groups.values_mut() {
        group.sort_by_key(|policy| order(policy));
    }
    let mut parts: Vec<_> = groups.values().flat_map(|group| group.chunks(MAX_WORKFLOWS)).collect();
    parts.sort_by_key(|part| order(part[0]));

    let mut taken = HashSet::new();
    for part in parts {
        let names: Vec<&str> = part.iter().map(|policy| name_of(&policy.workflow)).collect();
        let name = api::free_object_name(&title(&names), |name| taken.contains(name));
        let workflows: Vec<_> = part.iter().map(|policy| selector(policy, support, observed)).collect();
        let ids = workflows.iter().zip(&names).filter_map(|(it, name)| Some((it.id.clone()?, (*name).to_owned())));
        let names_by_id = ids.filter(|(_, name)| !name.is_empty()).collect();
        let spec = compact(&PolicySpec { workflows, ..part[0].spec.clone() });
        adopted.push(Adopted { names_by_id, ..resource(Kind::WorkflowPolicy, &name, spec) });
        taken.insert(name);
    }
    adopted
}

/// Selects a workflow by name if the name is unique, since a reviewer can read it. Anyone can give a workflow a name,
/// so a policy that hands out an identity selects by id.
fn selector(policy: &ImportedPolicy, support: &Support, observed: &Observed) -> Selector {
    let target = &policy.workflow;
    let workflow_type = support.workflow_types.iter().copied().find(|it| it.object_kind() == target.kind);
    let by_id = Selector { name: None, id: Some(target.id.clone()), tag: None, workflow_type };
    let kind = by_id.object_kind();
    let hands_out_identity = policy.spec.run_as.as_ref().is_some_and(|run_as| run_as.name.is_some())
        || support.owner_is_actor && policy.spec.owner.is_some();
    let name = observed.get(target).found().map(|object| &object.name).filter(|name| {
        !hands_out_identity
            && (1..=MAX_NAME_LENGTH).contains(&name.len())
            && !name.contains(|c: char| c == '*' || c.is_control())
            && observed.has_searched(kind, name)
            && observed.matching(kind, name).nth(1).is_none()
    });
    name.map_or(by_id, |name| Selector { name: Some(name.clone()), id: None, tag: None, workflow_type })
}

/// The words that all the names start with, or else the first name.
fn title(names: &[&str]) -> String {
    let first = names.first().copied().unwrap_or_default();
    let is_shared = |(i, word): &(usize, &str)| names.iter().all(|name| name.split(' ').nth(*i) == Some(word));
    let shared: Vec<&str> = first.split(' ').enumerate().take_while(is_shared).map(|(_, word)| word).collect();
    if shared.is_empty() { format!("{first} and others") } else { shared.join(" ") }
}
