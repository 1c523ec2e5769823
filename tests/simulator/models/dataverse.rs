use serde_json::{Value, json};

use super::{Fact, Facts, Model, NONE, Store, Traits, trusted_name};
use crate::api::Key;
use crate::engines::{EngineError, Result};
use crate::plan::{Change, Object, Target, Values};
use crate::simulator::specs::{BOTS, BYSTANDER, Role, Subject, WORKFLOWS, bot, person, workflow_id, workflow_name};

pub struct Dataverse;

const ENTRA_GROUP: &str = "9c0ffee0-0000-4000-8000-000000000001";
/// The id that the operator asks for when it creates the team of that group's owners.
const OWNERS_TEAM: &str = "c4be748c-eb91-5ba3-bab8-a290f35128c7";

fn user(who: u8) -> Target {
    Target::new("user", format!("05e70000-0000-4000-8000-{who:012}"))
}

fn share(who: u8) -> String {
    format!("User {}: Read", person(who))
}

impl Model for Dataverse {
    fn traits(&self) -> Traits {
        Traits { bots_go_by_id: true, ..Traits::default() }
    }

    fn connection(&self) -> Value {
        json!({"dataverse": {"url": "https://dataverse.example.com", "tenantId": "example.com"}})
    }

    fn builtin_role(&self, number: u8) -> &'static str {
        ["Basic User", "Environment Maker"][usize::from(number)]
    }

    /// A Role with a name of its own gets a rule, so that it becomes a security role.
    fn rules(&self, role: &Role) -> Value {
        json!(role.name.map(|_| [json!({"permissions": ["prvReadflowsession"], "depth": "User"})]))
    }

    /// The Role is also given to the owners of a group that has no people here.
    fn with_own_block(&self, key: &Key, role: &Role, mut spec: Value) -> Value {
        if trusted_name(key, role).is_some() && !role.temporary {
            spec["dataverse"] = json!({"groupTeams": [{"group": ENTRA_GROUP, "membership": "Owners"}]});
            spec["subjects"]
                .as_array_mut()
                .unwrap()
                .push(json!({"kind": "Group", "name": format!("{ENTRA_GROUP} (Owners)")}));
        }
        spec
    }

    fn kinds(&self) -> &'static [&'static str] {
        &["user", "serviceUser", "team", "entraGroup", "securityRole", "privilege", "workflow"]
    }

    fn read_with(&self, store: &Store, target: &Target) -> Vec<Target> {
        store.field(target, "teams").iter().map(|team| Target::new("team", team)).collect()
    }

    fn seed(&self) -> Store {
        let mut store = Store::default();
        for who in 0..=BYSTANDER {
            store.0.insert(user(who), Object::named(person(who)).with("roles", NONE));
        }
        for name in [0, 1].map(|role| self.builtin_role(role)) {
            store.add("securityRole", name, Object::named(name).with("privileges", NONE));
        }
        store.add("privilege", "prvreadflowsession", Object::named("prvReadflowsession").with("depths", ["User"]));
        for number in 0..WORKFLOWS {
            let flow = Object::named(workflow_name(number)).with("owner", ["User author"]).with("shares", NONE);
            store.add("workflow", workflow_id(number), flow);
        }
        store
    }

    fn write(&self, store: &mut Store, change: &Change, content: Values) -> Result<()> {
        let (target, field) = (&change.target, change.field.as_str());
        let ours = Object::named(&target.id).flag("ours", true);
        match (field, store.0.contains_key(target)) {
            ("businessUnit", _) if content.is_empty() => {
                store.0.remove(target);
                store.remove_everywhere("roles", &target.id);
            }
            ("businessUnit", false) => {
                store.0.insert(target.clone(), ours.with("privileges", NONE).with("implicitPrivileges", NONE));
            }
            ("teamOfOwners", false) => {
                let team = Object::named("Owners").with("group", [ENTRA_GROUP]).with("membership", ["Owners"]);
                store.add("team", OWNERS_TEAM, team.with("roles", NONE));
                store.0.insert(target.clone(), Object::named(ENTRA_GROUP).with("teams", [OWNERS_TEAM]));
            }
            ("account", exists) => {
                let user = if exists { store.0[target].clone() } else { ours.with("roles", NONE) };
                store.0.insert(target.clone(), user.with("disabled", content.is_empty().then_some("true")));
            }
            ("roles", _) if change.added().any(|role| !store.has("securityRole", role)) => {
                return Err(EngineError::unavailable("no such role"));
            }
            (_, false) if !content.is_empty() => return Err(EngineError::unavailable("no such row")),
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
            let roles = (0..2).filter(|role| store.field(&target, "roles").contains(self.builtin_role(*role)));
            facts.extend(roles.map(|role| Fact::Holds(subject.clone(), role)));
        }
        facts.extend(
            (0..BOTS).filter(|who| !store.get("serviceUser", &bot(self, *who), "account").is_empty()).map(Fact::Active),
        );
        for workflow in 0..WORKFLOWS {
            let shares = store.get("workflow", &workflow_id(workflow), "shares");
            facts.extend(
                (0..=BYSTANDER).filter(|who| shares.contains(&share(*who))).map(|who| Fact::Listed(who, workflow)),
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
                store.toggle(&Target::new("workflow", workflow_id(workflow)), "shares", &share(who), holds);
            }
            _ => unreachable!(),
        }
    }

    fn person_object(&self, number: u8) -> Option<Target> {
        Some(user(number))
    }
}
