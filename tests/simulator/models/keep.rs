use serde_json::{Value, json};

use super::{Fact, Facts, Model, NONE, Store, Traits};
use crate::engines::Result;
use crate::plan::{Change, Object, Target, Values, values};
use crate::simulator::specs::{BOTS, BYSTANDER, Subject, WORKFLOWS, bot, person, workflow_id, workflow_name};

pub struct Keep;

impl Model for Keep {
    fn traits(&self) -> Traits {
        Traits { has_one_role: true, verifies: true, ..Traits::default() }
    }

    fn connection(&self) -> Value {
        json!({"keep": {"url": "https://keep.example.com"}})
    }

    fn builtin_role(&self, number: u8) -> &'static str {
        ["noc", "webhook"][usize::from(number)]
    }

    fn verbs(&self) -> &'static [&'static str] {
        &["run"]
    }

    fn kinds(&self) -> &'static [&'static str] {
        &["user", "role", "serviceUser", "key", "workflow"]
    }

    fn seed(&self) -> Store {
        let mut store = Store::default();
        for name in (0..=BYSTANDER).map(person) {
            store.add("user", &name, Object::named(&name).with("role", NONE));
        }
        for number in 0..WORKFLOWS {
            store.add(
                "workflow",
                workflow_id(number),
                Object::named(workflow_name(number)).with("permissions", ["Everyone"]),
            );
        }
        store
    }

    fn write(&self, store: &mut Store, change: &Change, content: Values) -> Result<()> {
        let (target, grant) = (&change.target, &change.resources[0]);
        match (&*target.kind, content.first()) {
            ("serviceUser" | "secret", None) => _ = store.0.remove(target),
            ("serviceUser", Some(key)) => {
                let object = Object::named(&target.id).with("apiKey", [key]);
                store.0.insert(target.clone(), object.with("keyReference", [format!("{} as {key}", target.id)]));
            }
            ("secret", Some(held)) => {
                store.0.insert(
                    target.clone(),
                    Object::named(&target.id).with("holds", [held]).with("grant", [&grant.name]),
                );
            }
            _ => store.set(target, &change.field, content),
        }
        Ok(())
    }

    fn facts(&self, store: &Store) -> Facts {
        let mut facts = Facts::new();
        let number_of = |role: &str| (0..2).find(|number| self.builtin_role(*number) == role);
        for who in 0..=BYSTANDER {
            let roles = store.get("user", &person(who), "role");
            facts.extend(
                roles.iter().filter_map(|role| number_of(role)).map(|role| Fact::Holds(Subject::Person(who), role)),
            );
        }
        for who in 0..BOTS {
            for key in store.get("serviceUser", &bot(self, who), "apiKey") {
                let role = number_of(key.split(' ').next().unwrap()).unwrap();
                facts.extend([Fact::Active(who), Fact::Holds(Subject::Bot(who), role)]);
            }
        }
        for workflow in 0..WORKFLOWS {
            let list = store.get("workflow", &workflow_id(workflow), "permissions");
            facts.extend(list.contains("Everyone").then_some(Fact::Open(workflow)));
            facts.extend(
                (0..=BYSTANDER).filter(|who| list.contains(&person(*who))).map(|who| Fact::Listed(who, workflow)),
            );
        }
        facts
    }

    fn edit_by_hand(&self, store: &mut Store, fact: &Fact, holds: bool) {
        match *fact {
            Fact::Holds(Subject::Person(who), role) => {
                let role = values(holds.then(|| self.builtin_role(role)));
                store.set(&Target::new("user", person(who)), "role", role);
            }
            Fact::Listed(who, workflow) => {
                let target = Target::new("workflow", workflow_id(workflow));
                store.toggle(&target, "permissions", "Everyone", false);
                store.toggle(&target, "permissions", &person(who), holds);
            }
            _ => unreachable!(),
        }
    }

    fn person_object(&self, number: u8) -> Option<Target> {
        Some(Target::new("user", person(number)))
    }
}
