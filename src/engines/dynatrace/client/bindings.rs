//! The bindings of policies to groups, and the marks by which ours are recognised.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use reqwest::Method;
use serde::Deserialize;
use serde_json::Value;
use uuid::Uuid;

use super::super::language::template::Parameters;
use super::super::model::{BINDING, GROUPS, TERMS};
use super::super::terms::{Terms, binding_target};
use super::account::Account;
use super::directory::{Directory, Item};
use crate::engines::Result;
use crate::plan::{Object, Observed, Query, Target};

/// The key in the metadata of our plain bindings. Its value is the group's name, so that a rename does not hide one.
const PLAIN_MARK: &str = "flowgrant";
/// The keys in the metadata of our other bindings: the group and terms that were declared, the environment whose Engine
/// made it, and a hash of the two, by which a call picks it from the pair's bindings.
const DECLARED_MARK: &str = "flowgrant-declared";
const ENVIRONMENT_MARK: &str = "flowgrant-environment";
const ID_MARK: &str = "flowgrant-id";

/// The metadata of a binding that we make.
pub fn mark(group: &str, terms: &Terms, environment: &str) -> Parameters {
    if terms.field() == GROUPS {
        return [(PLAIN_MARK.to_owned(), group.to_owned())].into();
    }
    let declared = terms.encode(group);
    let id = Uuid::new_v5(&Uuid::NAMESPACE_OID, format!("{environment} {declared}").as_bytes()).to_string();
    let marks = [(DECLARED_MARK, declared), (ENVIRONMENT_MARK, environment.to_owned()), (ID_MARK, id)];
    marks.into_iter().map(|(key, value)| (key.to_owned(), value)).collect()
}

/// One policy, bound to one group. Both, and the boundaries, are UUIDs.
#[derive(Clone, Debug)]
pub struct Binding {
    pub policy: String,
    pub group: String,
    pub account_wide: bool,
    pub parameters: Parameters,
    pub metadata: Parameters,
    boundaries: Vec<String>,
    /// If it is ours, the name of the group and the terms that we bound.
    pub marked: Option<(String, Terms)>,
}

impl Binding {
    /// Its terms as they are, with `name` naming each boundary. `None` if it cannot name one.
    fn terms(&self, name: impl Fn(&str) -> Option<String>) -> Option<Terms> {
        let boundaries: BTreeSet<String> = self.boundaries.iter().map(|uuid| name(uuid)).collect::<Option<_>>()?;
        Some(Terms {
            account_wide: self.account_wide,
            boundaries: boundaries.into_iter().collect(),
            parameters: self.parameters.clone(),
            metadata: if self.marked.is_some() { Parameters::new() } else { self.metadata.clone() },
        })
    }

    /// Its terms as they are. A boundary whose name is unknown or ambiguous goes by its UUID.
    pub fn actual_terms(&self, directory: &Directory) -> Terms {
        self.terms(|uuid| Some(directory.boundaries.id_of(uuid).to_owned())).unwrap_or_default()
    }

    /// The group and the terms under which a policy's fields have it. `None` if that takes boundaries that are unread.
    pub fn declared_as(&self, directory: &Directory) -> Option<(String, Terms)> {
        let present = directory.groups.id_of(&self.group).to_owned();
        match &self.marked {
            Some((name, terms)) if directory.groups.get(name).is_none() => Some((name.clone(), terms.clone())),
            Some((_, terms)) => Some((present, terms.clone())),
            None => Some((present, self.terms(|uuid| directory.boundaries.name_of(uuid))?)),
        }
    }

    /// For one of ours with terms: its object, and whether those have been changed.
    pub fn object(&self, directory: &Directory) -> Option<(Target, Object, bool)> {
        self.marked.as_ref().filter(|(_, terms)| terms.field() != GROUPS)?;
        let (group, declared) = self.declared_as(directory)?;
        let actual = self.terms(|uuid| directory.boundaries.name_of(uuid)).unwrap_or_else(|| {
            // While their names cannot be read, boundaries can only be counted.
            let actual = self.actual_terms(directory);
            let is_same = actual.boundaries.len() == declared.boundaries.len();
            Terms { boundaries: if is_same { &declared } else { &actual }.boundaries.clone(), ..actual }
        });
        let target = binding_target(directory.policies.id_of(&self.policy), &declared.encode(&group));
        let object = Object::named(&target.id).with(TERMS, [actual.encode(&group)]);
        Some((target, object, actual != declared))
    }

    /// The query that picks it from its pair's bindings. Others that have all of this are picked too.
    pub fn filter(&self) -> Vec<(String, String)> {
        let is_ours = self.marked.is_some();
        let metadata = self.metadata.iter().filter(|(key, _)| !is_ours || [PLAIN_MARK, ID_MARK].contains(&&***key));
        let metadata = metadata.map(|(key, value)| (format!("metadata[{key}]"), value.clone()));
        let parameters = self.parameters.iter().filter(|_| !is_ours);
        metadata.chain(parameters.map(|(key, value)| (format!("parameters[{key}]"), value.clone()))).collect()
    }

    /// Whether a call that is meant for `meant` would reach this one.
    pub fn is_picked_with(&self, meant: &Self) -> bool {
        let has = |(name, value): &(String, String)| {
            let given = |map: &str| name.strip_prefix(map)?.strip_prefix('[')?.strip_suffix(']');
            let found = given("metadata").and_then(|key| self.metadata.get(key));
            found.or_else(|| self.parameters.get(given("parameters")?)) == Some(value)
        };
        (&self.policy, &self.group, self.account_wide) == (&meant.policy, &meant.group, meant.account_wide)
            && meant.filter().iter().all(has)
    }
}

#[derive(Debug, Default)]
pub struct Bindings {
    by_policy: HashMap<String, Vec<Binding>>,
    by_group: HashMap<String, Vec<String>>,
}

impl Bindings {
    pub fn of<'a>(&'a self, policy: &'a Item) -> impl Iterator<Item = &'a Binding> {
        policy.uuids().filter_map(|uuid| self.by_policy.get(uuid)).flatten()
    }

    pub fn policies_of(&self, group: &str) -> impl Iterator<Item = &String> {
        self.by_group.get(group).into_iter().flatten()
    }

    pub fn all(&self) -> impl Iterator<Item = &Binding> {
        self.by_policy.values().flatten()
    }

    /// The UUIDs of the boundaries that they have.
    pub fn boundaries(&self) -> impl Iterator<Item = &str> {
        self.all().flat_map(|binding| &binding.boundaries).map(String::as_str)
    }
}

/// The bindings of the environment, and of the whole account.
pub async fn list(account: &Account) -> Result<Bindings> {
    let (own, inherited) = tokio::try_join!(fetch(account, false, &[]), fetch(account, true, &[]))?;
    let mut bindings = Bindings::default();
    for binding in own.into_iter().chain(inherited) {
        bindings.by_group.entry(binding.group.clone()).or_default().push(binding.policy.clone());
        bindings.by_policy.entry(binding.policy.clone()).or_default().push(binding);
    }
    Ok(bindings)
}

/// Those of one level, or with `pair` those of one policy and one group there.
pub async fn fetch(account: &Account, account_wide: bool, pair: &[&str]) -> Result<Vec<Binding>> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Level {
        policy_bindings: Vec<Row>,
    }
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Row {
        policy_uuid: String,
        groups: Vec<String>,
        parameters: Option<BTreeMap<String, Value>>,
        metadata: Option<BTreeMap<String, Value>>,
        boundaries: Option<Vec<String>>,
    }
    let texts = |map: Option<BTreeMap<String, Value>>| -> Parameters {
        let text = |value: Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        map.into_iter().flatten().map(|(key, value)| (key, text(value))).collect()
    };
    let request = account.level(account_wide, Method::GET, &[&["bindings"], pair].concat());
    let rows = account.fetch::<Level>(request).await?.policy_bindings.into_iter().flat_map(|row| {
        let metadata = texts(row.metadata);
        let binding = Binding {
            policy: row.policy_uuid,
            group: String::new(),
            account_wide,
            parameters: texts(row.parameters),
            marked: read_mark(&metadata, account_wide, &account.environment),
            metadata,
            boundaries: row.boundaries.unwrap_or_default(),
        };
        row.groups.into_iter().map(move |group| Binding { group, ..binding.clone() })
    });
    Ok(rows.collect())
}

fn read_mark(metadata: &Parameters, account_wide: bool, environment: &str) -> Option<(String, Terms)> {
    let (group, terms) = match metadata.get(PLAIN_MARK) {
        Some(group) => (group.clone(), Terms::default()),
        None => Terms::decode(metadata.get(DECLARED_MARK)?)?,
    };
    let is_whole = mark(&group, &terms, environment).iter().all(|(key, value)| metadata.get(key) == Some(value));
    (is_whole && terms.account_wide == account_wide).then_some((group, terms))
}

/// Notes our bindings whose terms have been changed, and those that are asked for.
pub fn note(directory: &Directory, query: &Query, observed: &mut Observed) {
    for (target, object, is_changed) in directory.bindings.all().filter_map(|binding| binding.object(directory)) {
        if is_changed || query.targets.contains(&target) && observed.get(&target).seen().is_none() {
            observed.insert(target, object);
        }
    }
    observed.mark_listed(BINDING);
}
