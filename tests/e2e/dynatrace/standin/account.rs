//! An account's people, groups, policies and bindings, and what follows from them.

use std::collections::{BTreeMap, BTreeSet};

use super::statements::{self, Condition, Statement};

#[derive(Clone, Debug)]
pub struct User {
    pub email: String,
    /// Only a service user has one.
    pub name: Option<String>,
    pub description: String,
    pub groups: BTreeSet<String>,
}

#[derive(Clone, Debug)]
pub struct Group {
    pub name: String,
    pub description: String,
    pub owner: &'static str,
    pub members: BTreeSet<String>,
}

#[derive(Clone, Debug)]
pub struct Policy {
    pub name: String,
    pub description: String,
    pub text: String,
    pub is_global: bool,
    pub statements: Vec<Statement>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Binding {
    pub parameters: BTreeMap<String, String>,
    pub metadata: BTreeMap<String, String>,
    pub boundaries: Vec<String>,
    pub is_account_wide: bool,
}

#[derive(Clone, Debug)]
pub struct Boundary {
    pub name: String,
    pub query: String,
    pub conditions: Vec<Condition>,
    pub metadata: serde_json::Value,
}

/// Each map is by UUID.
#[derive(Clone, Debug, Default)]
pub struct Account {
    pub users: BTreeMap<String, User>,
    pub groups: BTreeMap<String, Group>,
    pub policies: BTreeMap<String, Policy>,
    pub boundaries: BTreeMap<String, Boundary>,
    /// By group, then policy.
    pub bindings: BTreeMap<String, BTreeMap<String, Vec<Binding>>>,
    pub(super) uids: BTreeMap<String, String>,
    ids: u64,
}

impl Account {
    pub fn new_id(&mut self) -> String {
        self.ids += 1;
        format!("00000000-0000-4000-8000-{:012x}", self.ids)
    }

    fn add(&mut self, uid: String, email: String, name: Option<&str>, description: &str) -> String {
        self.uids.insert(email.to_lowercase(), uid.clone());
        let user = User { email, name: name.map(Into::into), description: description.into(), groups: BTreeSet::new() };
        self.users.insert(uid.clone(), user);
        uid
    }

    pub fn add_user(&mut self, email: &str) -> String {
        let uid = self.new_id();
        self.add(uid, email.to_owned(), None, "")
    }

    pub fn add_service_user(&mut self, name: &str, description: &str) -> String {
        let uid = self.new_id();
        self.add(uid.clone(), format!("{uid}@service.sso.dynatrace.com"), Some(name), description)
    }

    pub fn add_group(&mut self, name: &str, owner: &'static str) -> String {
        let uuid = self.new_id();
        self.groups.insert(
            uuid.clone(),
            Group { name: name.into(), description: String::new(), owner, members: BTreeSet::new() },
        );
        uuid
    }

    pub fn add_policy(&mut self, name: &str, text: &str) -> String {
        let uuid = self.new_id();
        let policy = Policy {
            name: name.into(),
            description: String::new(),
            text: String::new(),
            is_global: false,
            statements: Vec::new(),
        };
        self.policies.insert(uuid.clone(), policy);
        self.rewrite(&uuid, text);
        uuid
    }

    pub fn rewrite(&mut self, policy: &str, text: &str) {
        let policy = self.policies.get_mut(policy).unwrap();
        (policy.text, policy.statements) = (text.to_owned(), statements::parse(text).unwrap());
    }

    pub fn add_boundary(&mut self, name: &str, query: &str) -> String {
        let uuid = self.new_id();
        self.put_boundary(&uuid, name, query, serde_json::json!({}));
        uuid
    }

    pub fn put_boundary(&mut self, uuid: &str, name: &str, query: &str, metadata: serde_json::Value) {
        let conditions = statements::parse_boundary(query).unwrap();
        self.boundaries.insert(uuid.into(), Boundary { name: name.into(), query: query.into(), conditions, metadata });
    }

    pub fn join(&mut self, group: &str, uid: &str) {
        self.groups.get_mut(group).unwrap().members.insert(uid.to_owned());
        self.users.get_mut(uid).unwrap().groups.insert(group.to_owned());
    }

    pub fn leave(&mut self, group: &str, uid: &str) {
        _ = self.groups.get_mut(group).map(|group| group.members.remove(uid));
        _ = self.users.get_mut(uid).map(|user| user.groups.remove(group));
    }

    pub fn bind(&mut self, policy: &str, group: &str, binding: Binding) {
        self.bindings.entry(group.to_owned()).or_default().entry(policy.to_owned()).or_default().push(binding);
    }

    /// Policy, group and binding.
    pub fn all_bindings(&self) -> impl Iterator<Item = (&String, &String, &Binding)> {
        self.bindings.iter().flat_map(|(group, policies)| {
            policies.iter().flat_map(move |(policy, all)| all.iter().map(move |binding| (policy, group, binding)))
        })
    }

    pub fn uid(&self, email: &str) -> String {
        self.uids[&email.to_lowercase()].clone()
    }

    pub fn group(&self, name: &str) -> Option<String> {
        self.groups.iter().find(|(_, group)| group.name == name).map(|(uuid, _)| uuid.clone())
    }

    pub fn policy(&self, name: &str) -> Option<String> {
        self.policies.iter().find(|(_, policy)| policy.name == name).map(|(uuid, _)| uuid.clone())
    }

    pub fn service_users(&self, name: &str) -> Vec<String> {
        self.users.iter().filter(|(_, user)| user.name.as_deref() == Some(name)).map(|(uid, _)| uid.clone()).collect()
    }

    pub(super) fn statements_of(&self, uid: &str) -> impl Iterator<Item = Statement> {
        let bound = self.users[uid].groups.iter().filter_map(|group| self.bindings.get(group)).flatten();
        let bindings = bound.flat_map(|(policy, bindings)| bindings.iter().map(move |binding| (policy, binding)));
        bindings.flat_map(|(policy, binding)| {
            let boundaries: Vec<&[Condition]> =
                binding.boundaries.iter().map(|uuid| &self.boundaries[uuid].conditions[..]).collect();
            self.policies[policy].statements.iter().flat_map(move |it| it.bound(&binding.parameters, &boundaries))
        })
    }

    pub fn holds(&self, uid: &str, permission: &str, attributes: &[(&str, &str)]) -> bool {
        let applying = self.statements_of(uid).filter(|statement| {
            statement.permissions.iter().any(|named| named == permission)
                && statement.conditions.iter().all(|condition| condition.holds(attributes))
        });
        applying.map(|statement| statement.effect).collect::<BTreeSet<_>>() == ["ALLOW".to_owned()].into()
    }

    pub fn may_use(&self, uid: &str, service_user: &str) -> bool {
        self.holds(uid, "iam:service-users:use", &[("iam:service-user-email", &self.users[service_user].email)])
    }
}
