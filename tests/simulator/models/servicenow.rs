use serde_json::{Value, json};

use super::{Fact, Facts, Model, NONE, Store, Traits, trusted_name};
use crate::api::Key;
use crate::engines::{EngineError, Result};
use crate::plan::{Change, Object, Target, Values};
use crate::simulator::specs::{BOTS, BYSTANDER, Role, Subject, WORKFLOWS, bot, person, workflow_id, workflow_name};

pub struct ServiceNow;

const DEFAULTS: &str = "Platform defaults";

fn user(who: u8) -> Target {
    Target::new("user", format!("{who:032}"))
}

fn entry(who: u8) -> String {
    format!("run: user {}", person(who))
}

fn account(name: &str) -> Object {
    let fields = ["roles", "inheritedRoles", "groups", "remainsByInheritance"];
    fields.into_iter().fold(Object::named(name), |account, field| account.with(field, NONE))
}

/// The roles in an account's own rows, and in those of the groups that it has joined.
fn rows_of(store: &Store, account: &Target) -> Vec<String> {
    let id = store.field(account, "sysId").first().unwrap_or(&account.id).clone();
    let groups = store.0.keys().filter(|it| it.kind == "group" && store.has("membership", &format!("{}^{id}", it.id)));
    groups.chain([account]).flat_map(|holder| store.field(holder, "roles")).collect()
}

fn write_group(store: &mut Store, target: &Target, namespace: Values) {
    if !store.0.contains_key(target) {
        let id = format!("id of {}", target.id);
        store.add("group", &id, account(&target.id));
        store.add("roster", id, Object::default());
        store.0.insert(target.clone(), Object::named(&target.id).with("madeFor", &namespace));
    }
    store.set(target, "managedFor", namespace);
}

fn write_membership(store: &mut Store, target: &Target, state: Values) {
    let (_, id) = target.id.split_once('^').unwrap();
    let account = store.0.iter().find(|(it, account)| it.id == id || account.scalar("sysId") == Some(id));
    match account.filter(|_| !state.is_empty()) {
        Some((of, account)) => {
            let member = Object::named(&target.id).with("user", [&account.name]).with("state", state);
            store.0.insert(target.clone(), member.flag("isWebServiceOnly", of.kind == "serviceUser"));
        }
        None => _ = store.0.remove(target),
    }
}

impl Model for ServiceNow {
    fn traits(&self) -> Traits {
        Traits::default()
    }

    fn connection(&self) -> Value {
        json!({"serviceNow": {"url": "https://servicenow.example.com", "writePlaybookPermissions": true}})
    }

    fn builtin_role(&self, number: u8) -> &'static str {
        ["snc_internal", "pd_operator"][usize::from(number)]
    }

    fn with_own_block(&self, key: &Key, role: &Role, mut spec: Value) -> Value {
        let any_of = ["Contains", "EndsWith"].map(|it| json!({"key": "name", "operator": it, "values": ["pay"]}));
        spec["serviceNow"] = match trusted_name(key, role) {
            Some(0) => {
                json!({"contentFilters": [{"name": "f", "table": "sys_pd_activity_definition", "anyOf": any_of}]})
            }
            Some(_) => json!({"group": {"name": format!("Group {}", key.name), "create": true}}),
            None => Value::Null,
        };
        spec
    }

    fn kinds(&self) -> &'static [&'static str] {
        &[
            "user",
            "serviceUser",
            "group",
            "ownGroup",
            "membership",
            "roster",
            "role",
            "workflow",
            "contentFilter",
            "operator",
        ]
    }

    fn read_with(&self, store: &Store, target: &Target) -> Vec<Target> {
        let is_own_group = target.kind == "ownGroup" && store.0.contains_key(target);
        is_own_group.then(|| Target::new("group", format!("id of {}", target.id))).into_iter().collect()
    }

    fn seed(&self) -> Store {
        let mut store = Store::default();
        store.add("operator", "operator", Object::named("integration").with("roles", ["admin"]).with("groups", NONE));
        for who in 0..=BYSTANDER {
            store.0.insert(user(who), account(&person(who)));
        }
        for name in [0, 1].map(|role| self.builtin_role(role)) {
            store.add("role", name, Object::named(name).with("contains", NONE));
        }
        for number in 0..WORKFLOWS {
            let playbook = Object::named(workflow_name(number)).with("permission", [DEFAULTS]).flag("isOnDemand", true);
            store.add("workflow", workflow_id(number), playbook);
        }
        store
    }

    fn write(&self, store: &mut Store, change: &Change, content: Values) -> Result<()> {
        let (target, field) = (&change.target, change.field.as_str());
        match (field, store.0.contains_key(target)) {
            _ if target.kind == "ownGroup" => write_group(store, target, content.clone()),
            _ if target.kind == "membership" => write_membership(store, target, content.clone()),
            ("opens", _) if content.is_empty() => _ = store.0.remove(target),
            ("opens", false) => _ = store.0.insert(target.clone(), Object::named(&target.id)),
            ("managedFor", _) if content.is_empty() => {
                store.0.remove(target);
                store.remove_everywhere("roles", &target.id);
            }
            ("managedFor", false) => {
                store.0.insert(target.clone(), Object::named(&target.id).with("contains", NONE));
            }
            ("account", false) => {
                let user =
                    account(&target.id).flag("isWebServiceOnly", true).with("sysId", [format!("id of {}", target.id)]);
                store.0.insert(target.clone(), user.with("managedFor", [&change.resources[0].namespace]));
            }
            ("roles", _) if change.added().any(|role| !store.has("role", role)) => {
                return Err(EngineError::unavailable("no such role"));
            }
            (_, false) if !content.is_empty() => return Err(EngineError::unavailable("no such record")),
            _ => {}
        }
        store.set(target, field, content);
        Ok(())
    }

    fn facts(&self, store: &Store) -> Facts {
        let mut facts = Facts::new();
        let people = (0..=BYSTANDER).map(|who| (Subject::Person(who), user(who)));
        let bots = (0..BOTS).map(|who| (Subject::Bot(who), Target::new("serviceUser", bot(self, who))));
        for (subject, target) in people.chain(bots) {
            let rows = rows_of(store, &target);
            let has = |role: &str| rows.iter().any(|it| it == role || store.get("role", it, "contains").contains(role));
            facts.extend(
                (0..2).filter(|role| has(self.builtin_role(*role))).map(|role| Fact::Holds(subject.clone(), role)),
            );
        }
        facts.extend(
            (0..BOTS).filter(|who| !store.get("serviceUser", &bot(self, *who), "account").is_empty()).map(Fact::Active),
        );
        for workflow in 0..WORKFLOWS {
            let list = store.get("workflow", &workflow_id(workflow), "permission");
            facts.extend(list.contains(DEFAULTS).then_some(Fact::Open(workflow)));
            facts.extend(
                (0..=BYSTANDER).filter(|who| list.contains(&entry(*who))).map(|who| Fact::Listed(who, workflow)),
            );
        }
        facts
    }

    fn edit_by_hand(&self, store: &mut Store, fact: &Fact, holds: bool) {
        match *fact {
            Fact::Holds(Subject::Person(who), role) => {
                store.toggle(&user(who), "roles", self.builtin_role(role), holds);
            }
            Fact::Listed(who, workflow) => {
                let target = Target::new("workflow", workflow_id(workflow));
                store.toggle(&target, "permission", DEFAULTS, false);
                store.toggle(&target, "permission", &entry(who), holds);
            }
            _ => unreachable!(),
        }
    }

    fn person_object(&self, number: u8) -> Option<Target> {
        Some(user(number))
    }
}
