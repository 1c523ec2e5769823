use serde_json::{Value, json};

use super::{Fact, Facts, Model, NONE, Store, Traits, trusted_name};
use crate::api::Key;
use crate::engines::{EngineError, Result};
use crate::plan::{Change, Object, Target, Values, values};
use crate::simulator::specs::{BOTS, BYSTANDER, Role, Subject, WORKFLOWS, bot, person, workflow_id, workflow_name};

pub struct Dynatrace;

const RUN: &str = "automation:workflows:run";
const BINDING_FIELDS: [&str; 3] = ["groups", "bindings", "boundedBindings"];

fn member(who: u8) -> String {
    format!("User {}", person(who))
}

/// The group that an admin has bound to a built-in policy.
fn hand_made_group(role: u8) -> String {
    format!("by hand {role}")
}

fn unbound(policy: Object) -> Object {
    BINDING_FIELDS.into_iter().fold(policy, |policy, field| policy.with(field, NONE))
}

/// Whether a policy is bound to a group that has this member.
fn reaches(store: &Store, policy: &Object, member: &str) -> bool {
    bound_groups(policy).any(|group| store.get("group", &group, "members").contains(member))
}

/// The binding that a value of one of a policy's fields stands for.
fn binding(field: &str, value: &str) -> Value {
    if field == "groups" { json!({"group": value}) } else { serde_json::from_str(value).unwrap() }
}

fn bindings(policy: &Object) -> impl Iterator<Item = Value> {
    BINDING_FIELDS
        .into_iter()
        .flat_map(|field| policy.field(field).into_iter().flatten().map(move |it| binding(field, it)))
}

fn bound_groups(policy: &Object) -> impl Iterator<Item = String> {
    bindings(policy).map(|binding| binding["group"].as_str().unwrap().to_owned())
}

fn write_boundary(store: &mut Store, target: &Target, query: Values) -> Result<()> {
    if !query.is_empty() {
        store.0.insert(target.clone(), Object::named(&target.id).flag("ours", true).with("query", query));
    } else if store.0.values().flat_map(bindings).any(|binding| binding["boundaries"][0] == target.id) {
        return Err(EngineError::unavailable("it is still in use"));
    } else {
        store.0.remove(target);
    }
    Ok(())
}

fn unbind_everywhere(store: &mut Store, group: &str) {
    for target in store.0.keys().filter(|target| target.kind == "policy").cloned().collect::<Vec<_>>() {
        for field in BINDING_FIELDS {
            let mut content = store.field(&target, field);
            content.retain(|value| binding(field, value)["group"] != group);
            store.set(&target, field, content);
        }
    }
}

impl Model for Dynatrace {
    fn traits(&self) -> Traits {
        Traits { has_deny: true, binds_groups: true, lists_by_owner: true, ..Traits::default() }
    }

    fn connection(&self) -> Value {
        json!({"dynatrace": {"environmentId": "abc12345", "accountUuid": "acc00000-0000-4000-8000-000000000000"}})
    }

    fn builtin_role(&self, number: u8) -> &'static str {
        ["Runner", "Reader"][usize::from(number)]
    }

    fn rules(&self, role: &Role) -> Value {
        json!(role.denies.then(|| [json!({"permissions": [RUN], "effect": "Deny"})]))
    }

    /// Only a Role with a name of its own is never included, so that no exclusive Role relies on its `includes`.
    fn with_own_block(&self, key: &Key, role: &Role, mut spec: Value) -> Value {
        if let Some(number) = role.builtin.filter(|_| role.name.is_some() && !role.exclusive) {
            spec["includes"].as_array_mut().unwrap().pop();
            let mut binding = json!({"policy": self.builtin_role(number), "parameters": {"team": "sre"}});
            if number == 1 {
                binding["boundaries"] = json!([{"query": r#"global:environmentId = "abc12345";"#}]);
            }
            let is_account_wide = trusted_name(key, role) == Some(1) && role.includes.is_none();
            spec["dynatrace"] = json!({"bindings": [binding], "level": is_account_wide.then_some("Account")});
        }
        spec
    }

    fn policy(&self, subjects: Vec<Value>) -> Value {
        json!({"owner": subjects[0], "visibility": "Owner"})
    }

    fn kinds(&self) -> &'static [&'static str] {
        &["user", "serviceUser", "group", "policy", "workflow", "account", "operator", "boundary"]
    }

    fn seed(&self) -> Store {
        let mut store = Store::default();
        for name in (0..=BYSTANDER).map(person) {
            store.add("user", &name, Object::named(&name).with("uid", [&name]));
        }
        store.add("operator", "operator", Object::named("operator").with("groups", ["operators"]));
        for role in 0..2 {
            let (policy, group) = (self.builtin_role(role), hand_made_group(role));
            store.add("group", &group, Object::named(&group).with("members", NONE));
            let object = unbound(Object::named(policy)).with("statements", [format!("ALLOW {RUN}")]);
            store.add("policy", policy, object.with("groups", [group]));
        }
        for number in 0..WORKFLOWS {
            let workflow =
                Object::named(workflow_name(number)).with("owner", ["User author"]).with("visibility", ["Team"]);
            store.add("workflow", workflow_id(number), workflow);
        }
        store
    }

    fn write(&self, store: &mut Store, change: &Change, content: Values) -> Result<()> {
        let (target, field) = (&change.target, change.field.as_str());
        if target.kind == "boundary" {
            return write_boundary(store, target, content);
        }
        let ours = Object::named(&target.id).with("managedFor", [&change.resources[0].namespace]);
        let is_deletion = content.is_empty() && ["managedFor", "statements"].contains(&field);
        let owning_group = change.added().filter_map(|it| it.strip_prefix("Group ").filter(|_| field == "owner"));
        let bound: Vec<Value> =
            change.added().filter(|_| BINDING_FIELDS.contains(&field)).map(|it| binding(field, it)).collect();
        if owning_group.chain(bound.iter().filter_map(|it| it["group"].as_str())).any(|it| !store.has("group", it))
            || bound.iter().filter_map(|it| it["boundaries"][0].as_str()).any(|it| !store.has("boundary", it))
        {
            return Err(EngineError::unavailable("no such group or boundary"));
        }
        let is_bound = target.kind == "policy" && store.0.get(target).is_some_and(|it| bindings(it).next().is_some());
        if is_deletion && is_bound && field == "managedFor" {
            return Err(EngineError::unavailable("it is still bound"));
        }
        match (&*target.kind, store.0.contains_key(target)) {
            _ if is_deletion && is_bound => {}
            (kind, _) if is_deletion => {
                store.0.remove(target);
                match kind {
                    "group" => unbind_everywhere(store, &target.id),
                    "serviceUser" => store.remove_everywhere("members", &format!("ServiceUser {}", target.id)),
                    _ => {}
                }
            }
            ("policy", false) if field == "statements" => _ = store.0.insert(target.clone(), unbound(ours)),
            ("group", false) if field == "managedFor" => _ = store.0.insert(target.clone(), ours.with("members", NONE)),
            ("serviceUser", false) => {
                let user =
                    ours.with("knownAs", [&target.id]).with("email", [format!("{}@service.example.com", target.id)]);
                store.0.insert(target.clone(), user);
            }
            (_, false) if !content.is_empty() => return Err(EngineError::unavailable("no such object")),
            _ => {}
        }
        let is_known =
            |member: &String| member.strip_prefix("ServiceUser ").is_none_or(|it| store.has("serviceUser", it));
        let content = values(content.iter().filter(|value| is_known(value)));
        store.set(target, field, content);
        Ok(())
    }

    fn facts(&self, store: &Store) -> Facts {
        let mut facts = Facts::new();
        let people = (0..=BYSTANDER).map(|who| (Subject::Person(who), member(who)));
        let bots = (0..BOTS).map(|who| (Subject::Bot(who), format!("ServiceUser {}", bot(self, who))));
        for (subject, member) in people.chain(bots) {
            let policies = store.0.iter().filter(|(target, it)| target.kind == "policy" && reaches(store, it, &member));
            for (target, policy) in policies {
                let role = (0..2).find(|role| self.builtin_role(*role) == target.id);
                facts.extend(role.map(|role| Fact::Holds(subject.clone(), role)));
                if let (Subject::Person(who), Some(statement)) = (&subject, policy.scalar("statements")) {
                    facts.extend(statement.starts_with("DENY").then_some(Fact::Denied(*who)));
                }
            }
        }
        facts.extend((0..BOTS).filter(|who| store.has("serviceUser", &bot(self, *who))).map(Fact::Active));
        for workflow in 0..WORKFLOWS {
            let [owner, visibility] =
                ["owner", "visibility"].map(|it| store.get("workflow", &workflow_id(workflow), it));
            let owners =
                owner[0].strip_prefix("Group ").map_or(owner.clone(), |group| store.get("group", group, "members"));
            facts.extend(visibility.contains("Team").then_some(Fact::Open(workflow)));
            facts.extend(
                (0..=BYSTANDER).filter(|who| owners.contains(&member(*who))).map(|who| Fact::Listed(who, workflow)),
            );
        }
        facts
    }

    fn edit_by_hand(&self, store: &mut Store, fact: &Fact, holds: bool) {
        match *fact {
            Fact::Holds(Subject::Person(who), role) if holds => {
                let (policy, group) = (self.builtin_role(role), Target::new("group", hand_made_group(role)));
                // An exclusive Role may have unbound the group, and its former members are not to come back with it.
                if !store.get("policy", policy, "groups").contains(&group.id) {
                    store.set(&group, "members", Values::new());
                    store.toggle(&Target::new("policy", policy), "groups", &group.id, true);
                }
                store.toggle(&group, "members", &member(who), true);
            }
            Fact::Holds(Subject::Person(who), role) => {
                for group in bound_groups(&store.0[&Target::new("policy", self.builtin_role(role))].clone()) {
                    store.toggle(&Target::new("group", group), "members", &member(who), false);
                }
            }
            Fact::Listed(who, workflow) => {
                let owner = if holds { member(who) } else { "User author".to_owned() };
                store.set(&Target::new("workflow", workflow_id(workflow)), "owner", values([owner]));
            }
            _ => unreachable!(),
        }
    }
}
