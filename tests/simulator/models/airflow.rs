use serde_json::{Value, json};

use super::{Fact, Facts, Model, NONE, Store, Traits};
use crate::engines::{EngineError, Result};
use crate::plan::{Change, Object, Target, Values};
use crate::simulator::specs::{BOTS, BYSTANDER, Role, Subject, WORKFLOWS, bot, person, workflow_id, workflow_name};

pub struct Airflow;

const TO_RUN: [&str; 2] = ["DAG.can_edit", "DAG Run.can_create"];

/// Each person has a role that an admin made, and gives rights through.
fn hand_made(who: u8) -> String {
    format!("hand-made-{who}")
}

fn add_role(store: &mut Store, name: &str) {
    let role = Object::named(name).with("exists", ["true"]).with("members", NONE);
    store.add("role", name, role.with("permissions", NONE).with("allPermissions", NONE).with("website", NONE));
}

fn add_user(store: &mut Store, name: &str, made_for: Values, role: &str) {
    store.add("user", name, Object::named(name).with("roles", NONE).with("madeFor", made_for));
    store.add("login", name, Object::named(name).with("accounts", [name]));
    set_member(store, name, role, true);
}

/// Airflow shows a membership on the user, and the adapter on the role too.
fn set_member(store: &mut Store, user: &str, role: &str, is_member: bool) {
    store.toggle(&Target::new("user", user), "roles", role, is_member);
    store.toggle(&Target::new("role", role), "members", user, is_member);
}

fn set_rights(store: &mut Store, workflow: u8, role: &str, are_given: bool) {
    for right in TO_RUN {
        store.toggle(
            &Target::new("workflow", workflow_id(workflow)),
            "access",
            &format!("{right} to {role}"),
            are_given,
        );
    }
}

impl Model for Airflow {
    fn traits(&self) -> Traits {
        Traits { lists_by_role: true, ..Traits::default() }
    }

    /// The evaluator knows no cache. The engine's unit tests cover that.
    fn connection(&self) -> Value {
        json!({"airflow": {"url": "https://airflow.example.com", "permissionCache": "0s"}})
    }

    fn builtin_role(&self, number: u8) -> &'static str {
        ["runners", "auditors"][usize::from(number)]
    }

    /// A Role that only includes a built-in role has no role of its own, so half of them get a rule beside it.
    fn rules(&self, role: &Role) -> Value {
        let has_rule = role.builtin.is_some() && role.subjects.len() % 2 == 1;
        json!(has_rule.then(|| [json!({"permissions": ["Task Logs.can_read"]})]))
    }

    fn verbs(&self) -> &'static [&'static str] {
        &["edit", "run"]
    }

    fn kinds(&self) -> &'static [&'static str] {
        &["user", "login", "role", "workflow"]
    }

    fn seed(&self) -> Store {
        let mut store = Store::default();
        (0..2).for_each(|role| add_role(&mut store, self.builtin_role(role)));
        for who in 0..=BYSTANDER {
            add_role(&mut store, &hand_made(who));
            add_user(&mut store, &person(who), Values::new(), &hand_made(who));
        }
        for number in 0..WORKFLOWS {
            let dag = Object::named(workflow_name(number)).with("access", NONE).with("undone", NONE);
            store.add("workflow", workflow_id(number), dag.with("lastParsed", ["once"]));
        }
        store
    }

    fn write(&self, store: &mut Store, change: &Change, content: Values) -> Result<()> {
        let (target, id, field) = (&change.target, &change.target.id, change.field.as_str());
        let needed: Vec<String> = match field {
            "roles" => change.added().cloned().collect(),
            "access" => change.added().map(|value| value.split_once(" to ").unwrap().1.to_owned()).collect(),
            "madeFor" => change.added().map(|_| format!("flowgrant.user_{id}")).collect(),
            _ => Vec::new(),
        };
        if needed.iter().any(|role| !store.has("role", role)) {
            return Err(EngineError::unavailable("no such role"));
        }
        match (field, store.0.contains_key(target)) {
            ("exists", _) if content.is_empty() => {
                store.0.remove(target);
                store.remove_everywhere("roles", id);
                (0..WORKFLOWS).for_each(|workflow| set_rights(store, workflow, id, false));
            }
            ("exists", false) => add_role(store, id),
            ("madeFor", _) if content.is_empty() => {
                store.0.retain(|other, _| other.id != *id || !["user", "login"].contains(&&*other.kind));
                store.remove_everywhere("members", id);
            }
            ("madeFor", false) => add_user(store, id, content, &needed[0]),
            (_, false) => return Err(EngineError::unavailable("no such object")),
            ("roles", _) => {
                change.removed().for_each(|role| set_member(store, id, role, false));
                change.added().for_each(|role| set_member(store, id, role, true));
            }
            ("members", _) => change.removed().for_each(|user| set_member(store, user, id, false)),
            ("permissions" | "allPermissions", _) => {
                store.set(target, "permissions", content.clone());
                store.set(target, "allPermissions", content);
            }
            _ => store.set(target, field, content),
        }
        Ok(())
    }

    fn facts(&self, store: &Store) -> Facts {
        let mut facts = Facts::new();
        let people = (0..=BYSTANDER).map(|who| (Subject::Person(who), person(who)));
        for (subject, name) in people.chain((0..BOTS).map(|who| (Subject::Bot(who), bot(self, who)))) {
            let roles = store.get("user", &name, "roles");
            let builtin = (0..2).filter(|role| roles.contains(self.builtin_role(*role)));
            facts.extend(builtin.map(|role| Fact::Holds(subject.clone(), role)));
            let may_run = |workflow: &u8| {
                let list = store.get("workflow", &workflow_id(*workflow), "access");
                TO_RUN.iter().all(|right| roles.iter().any(|role| list.contains(&format!("{right} to {role}"))))
            };
            match subject {
                Subject::Person(who) => facts.extend((0..WORKFLOWS).filter(may_run).map(|it| Fact::Listed(who, it))),
                Subject::Bot(who) => facts.extend(store.has("user", &name).then_some(Fact::Active(who))),
                Subject::Role(_) => unreachable!(),
            }
        }
        facts
    }

    fn edit_by_hand(&self, store: &mut Store, fact: &Fact, holds: bool) {
        match *fact {
            Fact::Holds(Subject::Person(who), role) => set_member(store, &person(who), self.builtin_role(role), holds),
            Fact::Listed(who, workflow) if holds => set_rights(store, workflow, &hand_made(who), true),
            Fact::Listed(who, workflow) => {
                store
                    .get("user", &person(who), "roles")
                    .iter()
                    .for_each(|role| set_rights(store, workflow, role, false));
            }
            _ => unreachable!(),
        }
    }

    fn person_object(&self, number: u8) -> Option<Target> {
        Some(Target::new("user", person(number)))
    }
}
