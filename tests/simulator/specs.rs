//! The resources of a run, in terms that fit every engine, and as the JSON that a user would apply.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::models::Model;
use crate::api::{Key, Kind, compact};
use crate::grants::testing::at;

pub const PLATFORM: &str = "platform";
pub const NAMESPACES: [&str; 3] = [PLATFORM, "team-a", "team-b"];
/// Specs name the people below this number. This one has a built-in role by hand, and is never named.
pub const BYSTANDER: u8 = 3;
pub const WORKFLOWS: u8 = 3;
pub const BOTS: u8 = 2;
/// The built-in role that lets its holders run workflows. The other one, 1, does not.
pub const RUNNER: u8 = 0;

/// A time in seconds from the start of the run, or never.
pub type Expiry = Option<i64>;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    Person(u8),
    Bot(u8),
    Role(Key),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Role {
    pub builtin: Option<u8>,
    pub denies: bool,
    pub includes: Option<Key>,
    pub subjects: Vec<(Subject, Expiry)>,
    pub name: Option<u8>,
    pub exclusive: bool,
    pub temporary: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Selector {
    Id(u8),
    Name(u8),
    All,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Body {
    Role(Role),
    Policy { selector: Selector, access: Vec<(Subject, Expiry)> },
    Grant { bot: u8, expiry: Expiry },
}

#[expect(clippy::struct_excessive_bools, reason = "each is a switch of the spec")]
#[derive(Clone, Debug, PartialEq)]
pub struct Spec {
    pub body: Body,
    pub observe: bool,
    pub suspend: bool,
    pub retain: bool,
    pub take_over: bool,
    pub is_malformed: bool,
    /// Only for a policy.
    pub fallback: bool,
    /// A subject whose entries start at this second.
    pub late: Option<(Subject, i64)>,
}

/// Each list has the numbers that a namespace may use.
#[derive(Clone, Debug, PartialEq)]
pub struct Limits {
    pub builtins: Vec<u8>,
    pub workflows: Vec<u8>,
    pub bots: Vec<u8>,
    pub people: Option<Vec<u8>>,
}

/// The limits of every namespace but the platform's.
pub type Tenants = BTreeMap<&'static str, Limits>;

pub fn workflow_name(number: u8) -> String {
    format!("Workflow {number}")
}

pub fn workflow_id(number: u8) -> String {
    format!("f1000000-0000-4000-8000-{number:012}")
}

pub fn person(number: u8) -> String {
    format!("person-{number}@example.com")
}

/// It has the form of an id where the engine asks for that, and only there.
pub fn bot(model: &dyn Model, number: u8) -> String {
    if model.traits().bots_go_by_id { format!("b0700000-0000-4000-8000-{number:012}") } else { format!("bot-{number}") }
}

impl Selector {
    pub fn selects(self, workflow: u8) -> bool {
        matches!(self, Self::All) || self == Self::Id(workflow) || self == Self::Name(workflow)
    }
}

fn subject_json(model: &dyn Model, (subject, expiry): &(Subject, Expiry)) -> Value {
    let expires_at = expiry.map(at);
    match subject {
        Subject::Person(number) => json!({"kind": "User", "name": person(*number), "expiresAt": expires_at}),
        Subject::Bot(number) => json!({"kind": "ServiceUser", "name": bot(model, *number), "expiresAt": expires_at}),
        Subject::Role(key) => {
            json!({"kind": "Role", "name": key.name, "namespace": key.namespace, "expiresAt": expires_at})
        }
    }
}

impl Spec {
    pub fn of(body: Body) -> Self {
        Self {
            body,
            observe: false,
            suspend: false,
            retain: false,
            take_over: false,
            is_malformed: false,
            fallback: false,
            late: None,
        }
    }

    pub fn role(&self) -> Option<&Role> {
        if let Body::Role(role) = &self.body { Some(role) } else { None }
    }

    pub fn start_of(&self, subject: &Subject) -> Option<i64> {
        self.late.as_ref().filter(|(late, _)| late == subject).map(|(_, start)| *start)
    }

    pub fn subjects(&self) -> &[(Subject, Expiry)] {
        match &self.body {
            Body::Role(role) => &role.subjects,
            Body::Policy { access, .. } => access,
            Body::Grant { .. } => &[],
        }
    }

    pub fn is_temporary(&self) -> bool {
        self.role().is_some_and(|role| role.temporary)
    }

    pub fn to_json(&self, key: &Key, model: &dyn Model) -> Value {
        let entry = |entry: &(Subject, Expiry)| {
            let mut json = subject_json(model, entry);
            json["startsAt"] = json!(self.start_of(&entry.0).map(at));
            json
        };
        let subjects = |list: &[(Subject, Expiry)]| list.iter().map(entry).collect::<Vec<_>>();
        let mut spec = match &self.body {
            Body::Role(role) => {
                let builtin = role.builtin.map(|it| json!({"kind": "BuiltinRole", "name": model.builtin_role(it)}));
                let included =
                    role.includes.iter().map(|it| json!({"kind": "Role", "name": it.name, "namespace": it.namespace}));
                let name = role.name.map(|number| format!("name_{number}"));
                let spec = json!({
                    "includes": included.chain(builtin).collect::<Vec<_>>(),
                    "rules": model.rules(role),
                    "subjects": subjects(&role.subjects),
                    "exclusive": role.exclusive.then_some(true),
                    "temporary": role.temporary.then_some(true),
                    "externalName": if self.is_malformed { Some(" padded".to_owned()) } else { name },
                });
                model.with_own_block(key, role, spec)
            }
            Body::Policy { selector, access } => {
                let mut spec = model.policy(subjects(access));
                spec["workflows"] = json!([match selector {
                    _ if self.is_malformed => json!({"id": "not an id"}),
                    Selector::Id(number) => json!({"id": workflow_id(*number)}),
                    Selector::Name(number) => json!({"name": workflow_name(*number)}),
                    Selector::All => json!({"name": "Workflow *"}),
                }]);
                spec
            }
            Body::Grant { bot: number, expiry } => json!({
                "serviceUser": {"name": if self.is_malformed { "*".to_owned() } else { bot(model, *number) }, "create": true},
                "expiresAt": expiry.map(at),
                "credentialsSecretName": model.traits().has_one_role.then(|| format!("key-{number}")),
            }),
        };
        spec["engineRef"] = json!({"name": "engine"});
        spec["mode"] = json!(self.observe.then_some("Observe"));
        spec["suspend"] = json!(self.suspend.then_some(true));
        spec["takeOver"] = json!(self.take_over.then_some(true));
        spec["fallback"] = json!(self.fallback.then_some(true));
        spec["deletionPolicy"] = json!(self.retain.then_some("Retain"));
        compact(&spec)
    }
}

pub fn engine_key() -> Key {
    Key::new(Kind::Engine, "", "engine")
}

pub fn engine_json(model: &dyn Model, tenants: &Tenants, interval: u64, poll_interval: u64) -> Value {
    let limited = tenants.iter().map(|(namespace, limits)| {
        let builtins = limits.builtins.iter().map(|it| model.builtin_role(*it));
        json!({"namespaces": [namespace], "limits": {
            "permissions": ["*"],
            "builtinRoles": builtins.chain(["name_*"]).collect::<Vec<_>>(),
            "workflows": limits.workflows.iter().map(|it| workflow_name(*it)).collect::<Vec<_>>(),
            "actors": limits.bots.iter().map(|it| bot(model, *it)).collect::<Vec<_>>(),
            "subjects": limits.people.as_ref().map(|people| people.iter().map(|it| person(*it)).collect::<Vec<_>>()),
        }})
    });
    let mut spec = model.connection();
    spec["credentialsRef"] = json!({"name": "secret"});
    spec["interval"] = json!(format!("{interval}s"));
    spec["pollInterval"] = json!(format!("{poll_interval}s"));
    spec["tenants"] = limited.chain([json!({"namespaces": [PLATFORM]})]).collect();
    compact(&spec)
}
