//! Each engine as a few objects in memory, in the form in which its adapter reads and writes them.
//!
//! The kinds, fields and values are spelt out here, and not taken from the adapters: inventories store them.

mod airflow;
mod dataverse;
mod dynatrace;
mod keep;
mod magpai;
mod servicenow;

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::specs::{PLATFORM, Role, Subject};
use crate::api::Key;
use crate::engines::Result;
use crate::plan::{Change, Object, Target, Values};

pub const ALL: [&dyn Model; 6] = [
    &keep::Keep,
    &dynatrace::Dynatrace,
    &dataverse::Dataverse,
    &servicenow::ServiceNow,
    &magpai::Magpai,
    &airflow::Airflow,
];

/// One piece of access, in terms that fit every engine.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fact {
    /// A person or a bot has this built-in role.
    Holds(Subject, u8),
    /// A person may run no workflow, whatever else they have.
    Denied(u8),
    /// A person is on a workflow's list.
    Listed(u8, u8),
    /// A workflow has no list, so every runner may run it.
    Open(u8),
    /// A bot has an account or a key that works.
    Active(u8),
}

pub type Facts = BTreeSet<Fact>;

#[expect(clippy::struct_excessive_bools, reason = "a table of independent yes-or-no facts")]
#[derive(Clone, Copy, Default)]
pub struct Traits {
    pub is_read_only: bool,
    /// A person has one role, and a bot is a key that needs one.
    pub has_one_role: bool,
    pub has_deny: bool,
    /// A role is held through a group. An exclusive Role unbinds a hand-made group, even if a Role names its members.
    pub binds_groups: bool,
    /// A workflow's list is its one owner, who stays when the policy goes.
    pub lists_by_owner: bool,
    /// A workflow's list names roles, so a person is on it through their memberships. A name of one's choice is for
    /// trusted namespaces only.
    pub lists_by_role: bool,
    pub bots_go_by_id: bool,
    /// A write checks what the field holds, and replaces it whole. Reads of such an engine never lag.
    pub verifies: bool,
}

pub trait Model: Sync {
    fn traits(&self) -> Traits;

    /// The Engine's connection block.
    fn connection(&self) -> Value;

    fn builtin_role(&self, number: u8) -> &'static str;

    /// A Role's `rules`.
    fn rules(&self, _role: &Role) -> Value {
        Value::Null
    }

    /// A Role's spec, with some of it said through the engine's own block instead.
    fn with_own_block(&self, _key: &Key, _role: &Role, spec: Value) -> Value {
        spec
    }

    /// What it takes to run a workflow.
    fn verbs(&self) -> &'static [&'static str] {
        &["view", "run"]
    }

    /// A policy, without its selectors, that lets these subjects run a workflow.
    fn policy(&self, mut subjects: Vec<Value>) -> Value {
        for subject in &mut subjects {
            subject["verbs"] = json!(self.verbs());
        }
        json!({"access": subjects})
    }

    /// The kinds that a scan lists in full.
    fn kinds(&self) -> &'static [&'static str];

    /// The objects that a read brings along with this one.
    fn read_with(&self, _store: &Store, _target: &Target) -> Vec<Target> {
        Vec::new()
    }

    /// The people, the built-in roles and the workflows, with nothing granted.
    fn seed(&self) -> Store;

    /// Makes a field hold `content`, with all that follows from that in the engine.
    fn write(&self, store: &mut Store, change: &Change, content: Values) -> Result<()>;

    fn facts(&self, store: &Store) -> Facts;

    /// Makes `fact` true or false behind the operator's back. It is a person's role, or a place on a list.
    fn edit_by_hand(&self, store: &mut Store, fact: &Fact, holds: bool);

    /// The object that holds a person's roles, if there is such.
    fn person_object(&self, _number: u8) -> Option<Target> {
        None
    }
}

#[derive(Clone, Default)]
pub struct Store(pub BTreeMap<Target, Object>);

impl Store {
    pub fn add(&mut self, kind: &'static str, id: impl Into<String>, object: Object) {
        self.0.insert(Target::new(kind, id), object);
    }

    pub fn has(&self, kind: &'static str, id: &str) -> bool {
        self.0.contains_key(&Target::new(kind, id))
    }

    /// Empty if there is no such object.
    pub fn get(&self, kind: &'static str, id: &str, field: &str) -> Values {
        self.field(&Target::new(kind, id), field)
    }

    pub fn field(&self, target: &Target, field: &str) -> Values {
        self.0.get(target).and_then(|object| object.field(field)).cloned().unwrap_or_default()
    }

    /// Does nothing if there is no such object.
    pub fn set(&mut self, target: &Target, field: &str, content: Values) {
        if let Some(object) = self.0.get_mut(target) {
            *object = std::mem::take(object).with(field.to_owned(), content);
        }
    }

    pub fn toggle(&mut self, target: &Target, field: &str, value: &str, is_there: bool) {
        let mut content = self.field(target, field);
        if is_there {
            content.insert(value.to_owned());
        } else {
            content.remove(value);
        }
        self.set(target, field, content);
    }

    /// Takes a value out of this field of every object, as deleting what it refers to does.
    pub fn remove_everywhere(&mut self, field: &str, value: &str) {
        let holders = self.0.iter().filter(|(_, object)| object.field(field).is_some_and(|it| it.contains(value)));
        for target in holders.map(|(target, _)| target.clone()).collect::<Vec<_>>() {
            self.toggle(&target, field, value, false);
        }
    }
}

/// The number of a Role's own name, if it may use what is closed to limited namespaces. Such a Role is never included.
fn trusted_name(key: &Key, role: &Role) -> Option<u8> {
    role.name.filter(|_| key.namespace == PLATFORM && !role.exclusive)
}

pub const NONE: [&str; 0] = [];
