//! Random resources for one Engine, in terms that fit every product, and random edits of them.

use std::collections::BTreeMap;

use fastrand::Rng;
use serde_json::{Value, json};

use crate::api::{Declared, Key, Kind, compact};
use crate::engines::Product;
use crate::grants::Catalog;
use crate::grants::testing::at;

pub const PEOPLE: u8 = 3;
const ROLES: u8 = 4;
/// The resources after the Roles are policies, and the last is a grant. The last policy is in a limited namespace.
const GRANT: u8 = 8;
/// The seconds at which anything begins or ends. The edit is made at the first.
pub const INSTANTS: [i64; 4] = [0, 10, 20, 30];
pub const WORKFLOWS: [&str; 4] = ["Pay a", "Pay b", "Ops a", "Misc z"];
/// Each selector with the workflows that it picks. The last is only for a fallback, since no manifest shows that it
/// picks the same workflow as the id.
pub const SELECTORS: [(&str, &str, &[usize]); 7] = [
    ("id", "f1000000-0000-4000-8000-000000000003", &[3]),
    ("name", "Pay a", &[0]),
    ("name", "Ops a", &[2]),
    ("name", "Pay *", &[0, 1]),
    ("name", "* a", &[0, 2]),
    ("name", "*", &[0, 1, 2, 3]),
    ("name", "Misc *", &[3]),
];

/// What a product has. These are spelt out here, and not taken from its rules.
#[expect(clippy::struct_excessive_bools, reason = "a table of independent yes-or-no facts")]
#[derive(Clone, Copy, Debug, Default)]
pub struct Traits {
    pub block: &'static str,
    /// The second has all that the first has, and more.
    pub builtin_roles: [&'static str; 3],
    /// The verbs of an entry in `access`. None if there is no such list.
    pub verbs: &'static [&'static str],
    pub has_one_role: bool,
    pub has_deny: bool,
    pub has_owner: bool,
    pub has_visibility: bool,
    /// Nothing is written, and people make the engine follow the manifests.
    pub is_read_only: bool,
}

pub fn traits(block: &'static str) -> Traits {
    let with = |builtin_roles, verbs| Traits { block, builtin_roles, verbs, ..Traits::default() };
    match block {
        "keep" => Traits { has_one_role: true, has_visibility: true, ..with(["noc", "admin", "webhook"], &["run"]) },
        "dynatrace" => Traits { has_deny: true, has_owner: true, has_visibility: true, ..with(["A", "B", "C"], &[]) },
        "dataverse" => {
            Traits { has_owner: true, ..with(["Basic User", "System Administrator", "Hand-made"], &["view", "run"]) }
        }
        "serviceNow" => with(["pd_author", "admin", "pd_cancel"], &["view", "run"]),
        "airflow" => with(["Viewer", "Admin", "hand-made"], &["edit", "run"]),
        "magpai" => Traits {
            has_owner: true,
            has_visibility: true,
            is_read_only: true,
            ..with(["member", "admin", "member"], &[])
        },
        other => panic!("say what {other} has"),
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Who {
    Person(u8),
    Role(u8),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Entry {
    pub who: Who,
    pub from: Option<i64>,
    pub until: Option<i64>,
}

/// A resource of any kind. Its number says which, and so which fields count.
#[expect(clippy::struct_excessive_bools, reason = "each is a switch of the spec")]
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Resource {
    pub observe: bool,
    pub suspend: bool,
    pub retain: bool,
    /// A Role's subjects, or a policy's list.
    pub entries: Vec<Entry>,

    pub builtin: Option<usize>,
    /// A rule for one permission, which allows it if true.
    pub rule: Option<bool>,
    pub includes: Option<u8>,
    pub temporary: bool,
    pub exclusive: bool,
    pub is_named: bool,

    pub selectors: Vec<usize>,
    pub fallback: bool,
    pub has_list: bool,
    pub owner: Option<u8>,
    pub is_open: Option<bool>,

    pub expiry: Option<i64>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct State {
    pub resources: BTreeMap<u8, Resource>,
    pub interval: u8,
    /// The limited namespace may govern `Pay *` alone.
    pub is_confined: bool,
}

pub fn is_role(number: u8) -> bool {
    number < ROLES
}

pub fn is_grant(number: u8) -> bool {
    number == GRANT
}

pub fn is_limited(number: u8) -> bool {
    number == GRANT - 1
}

pub struct Generator {
    pub rng: Rng,
    pub traits: Traits,
    pub has_exclusive: bool,
}

impl Generator {
    fn one_in(&mut self, n: u8) -> bool {
        self.rng.u8(..n) == 0
    }

    fn bound(&mut self) -> Option<i64> {
        self.one_in(2).then(|| INSTANTS[self.rng.usize(1..INSTANTS.len())])
    }

    fn entry(&mut self, number: u8) -> Entry {
        // Holding leads only from a lower number to a higher one, so there is no cycle.
        let is_role = number > 0 && self.one_in(3);
        let who =
            if is_role { Who::Role(self.rng.u8(..number.min(ROLES))) } else { Who::Person(self.rng.u8(..PEOPLE)) };
        Entry { who, from: self.bound().map(|it| it - 10), until: self.bound() }
    }

    pub fn resource(&mut self, number: u8) -> Resource {
        let mut resource = Resource { has_list: true, selectors: vec![0], ..Resource::default() };
        for _ in 0..14 {
            self.change(number, &mut resource);
        }
        resource.entries.push(self.entry(number));
        (resource.observe, resource.suspend, resource.retain) = (self.one_in(6), self.one_in(8), self.one_in(10));
        self.tidy(number, resource)
    }

    fn change(&mut self, number: u8, it: &mut Resource) {
        let position = self.rng.usize(..it.entries.len().max(1));
        match (self.rng.u8(..20), is_role(number)) {
            (0, _) => it.observe ^= true,
            (1, _) => it.suspend ^= true,
            (2, _) => it.retain ^= true,
            (3..=7, _) if is_grant(number) => it.expiry = self.bound(),
            (3 | 4, _) => it.entries.push(self.entry(number)),
            (5 | 6, _) if !it.entries.is_empty() => _ = it.entries.remove(position),
            (7, _) if !it.entries.is_empty() => it.entries[position].from = self.bound().map(|it| it - 10),
            (8 | 9, _) if !it.entries.is_empty() => it.entries[position].until = self.bound(),
            (10..=12, true) => it.builtin = (!self.one_in(4)).then(|| self.rng.usize(..3)),
            (13 | 14, true) => it.rule = (!self.one_in(3)).then(|| self.rng.bool()),
            (15, true) => it.includes = self.one_in(2).then(|| self.rng.u8(number + 1..=ROLES)),
            (16 | 17, true) => it.temporary ^= true,
            (18, true) => it.exclusive ^= true,
            (_, true) => it.is_named = self.one_in(3),
            (10..=13, false) => {
                it.selectors = (0..self.rng.u8(1..3)).map(|_| self.rng.usize(..SELECTORS.len())).collect();
            }
            (14 | 15, false) => it.fallback ^= true,
            (16, false) => it.has_list = !self.one_in(3),
            (17 | 18, false) => it.owner = (!self.one_in(3)).then(|| self.rng.u8(..PEOPLE)),
            (_, false) => it.is_open = (!self.one_in(3)).then(|| self.rng.bool()),
        }
    }

    /// Takes out what the product lacks, and what would be refused.
    fn tidy(&self, number: u8, mut it: Resource) -> Resource {
        let traits = self.traits;
        it.temporary &= !traits.is_read_only;
        for entry in &mut it.entries {
            entry.until = entry.until.or(it.temporary.then_some(30));
            entry.from = entry.from.filter(|from| entry.until.is_none_or(|until| *from < until));
        }
        it.rule = it.rule.filter(|_| traits.has_deny);
        it.includes = it.includes.filter(|included| is_role(*included));
        it.exclusive &= self.has_exclusive && it.builtin.is_some();
        it.is_named &= traits.has_deny;
        it.owner = it.owner.filter(|_| traits.has_owner);
        it.is_open = it.is_open.filter(|is_open| traits.has_visibility && (*is_open || traits.verbs.is_empty()));
        it.has_list &= !is_role(number) && !traits.verbs.is_empty() && it.is_open.is_none();
        if traits.is_read_only {
            (it.selectors, it.observe, it.suspend) = (vec![0], false, false);
            it.builtin = it.builtin.map(|role| role % 2);
        }
        it.selectors.dedup();
        it.fallback |= it.selectors.contains(&(SELECTORS.len() - 1));
        it
    }

    fn number(&mut self) -> u8 {
        self.rng.u8(..GRANT + u8::from(!self.traits.is_read_only))
    }

    pub fn state(&mut self) -> State {
        let numbers: Vec<u8> = (0..self.rng.u8(2..12)).map(|_| self.number()).collect();
        let resources = numbers.into_iter().map(|number| (number, self.resource(number))).collect();
        State { resources, interval: 5, is_confined: self.one_in(4) }
    }

    /// A state that differs in one or two things. It may also move or copy a resource to another name.
    pub fn edit(&mut self, old: &State) -> State {
        let mut new = old.clone();
        let rounds = 1 + u8::from(self.one_in(4));
        for _ in 0..rounds {
            let number = self.number();
            let kin = new.resources.keys().copied().find(|it| !is_role(*it) && !is_grant(*it) || *it < number);
            let kin = kin.filter(|it| is_role(*it) == is_role(number) && !is_grant(number));
            match (self.rng.u8(..24), new.resources.remove(&number), kin) {
                (0, Some(it), _) => (new.interval, _) = (self.rng.u8(1..10), new.resources.insert(number, it)),
                (1, Some(it), _) => (new.is_confined, _) = (!new.is_confined, new.resources.insert(number, it)),
                (2..=5, Some(_), _) => {}
                (_, Some(mut it), _) => {
                    self.change(number, &mut it);
                    new.resources.insert(number, self.tidy(number, it));
                }
                (way @ 0..=11, None, Some(kin)) => {
                    let copy = Resource { observe: self.one_in(3), includes: None, ..new.resources[&kin].clone() };
                    new.resources.insert(number, self.tidy(number, copy));
                    new.resources.retain(|it, _| *it != kin || way > 5);
                }
                (_, None, _) => _ = new.resources.insert(number, self.resource(number)),
            }
        }
        new
    }
}

fn subject(entry: Entry) -> Value {
    let (kind, name, namespace) = match entry.who {
        Who::Person(number) => ("User", format!("p{number}"), None),
        Who::Role(number) => ("Role", format!("r{number}"), Some("ns")),
    };
    let (from, until) = (entry.from.map(at), entry.until.map(at));
    json!({"kind": kind, "name": name, "namespace": namespace, "startsAt": from, "expiresAt": until})
}

fn spec(traits: Traits, number: u8, it: &Resource) -> (Kind, Value) {
    let subjects = it.entries.iter().copied().map(subject);
    if is_role(number) {
        let builtin = it.builtin.map(|role| json!({"kind": "BuiltinRole", "name": traits.builtin_roles[role]}));
        let included = it.includes.map(|role| json!({"kind": "Role", "name": format!("r{role}")}));
        let rule =
            |allows| json!([{"permissions": ["storage:logs:read"], "effect": if allows { "Allow" } else { "Deny" }}]);
        let spec = json!({
            "includes": builtin.into_iter().chain(included).collect::<Value>(), "rules": it.rule.map(rule),
            "subjects": subjects.collect::<Value>(), "temporary": it.temporary, "exclusive": it.exclusive,
            "externalName": it.is_named.then(|| format!("name{number}")),
        });
        return (Kind::Role, spec);
    }
    if is_grant(number) {
        let service_user = json!({"name": "b0700000-0000-4000-8000-000000000000", "create": true});
        let service_user = if traits.has_deny { json!({"name": "bot", "create": true}) } else { service_user };
        let secret = traits.has_one_role.then_some("key");
        let spec =
            json!({"serviceUser": service_user, "expiresAt": it.expiry.map(at), "credentialsSecretName": secret});
        return (Kind::ServiceUserGrant, spec);
    }
    let listed = subjects.map(|mut entry| {
        entry["verbs"] = json!(traits.verbs);
        entry
    });
    let spec = json!({
        "workflows": it.selectors.iter().map(|it| json!({SELECTORS[*it].0: SELECTORS[*it].1})).collect::<Value>(),
        "fallback": it.fallback, "access": it.has_list.then(|| listed.collect::<Value>()),
        "owner": it.owner.map(|person| json!({"kind": "User", "name": format!("p{person}")})),
        "visibility": it.is_open.map(|is_open| if is_open { "Team" } else { "Owner" }),
    });
    (Kind::WorkflowPolicy, spec)
}

/// A state as `diff` would read it from files.
pub fn catalog(product: &Product, traits: Traits, state: &State) -> Catalog {
    let limits = json!({"workflows": [if state.is_confined { "Pay *" } else { "*" }]});
    let engine = json!({
        "credentialsRef": {"name": "secret"}, "interval": format!("{}m", state.interval),
        "tenants": [{"namespaces": ["ns"]}, {"namespaces": ["team"], "limits": limits}],
    });
    let mut catalog = Catalog::new(serde_json::from_value(engine).unwrap(), product.rules);
    for (number, resource) in &state.resources {
        let (kind, mut spec) = spec(traits, *number, resource);
        spec["engineRef"] = json!({"name": "engine"});
        spec["mode"] = json!((resource.observe || traits.is_read_only).then_some("Observe"));
        spec["suspend"] = json!(resource.suspend);
        spec["deletionPolicy"] = json!(resource.retain.then_some("Retain"));
        let key = Key::new(kind, if is_limited(*number) { "team" } else { "ns" }, &format!("r{number}"));
        catalog.put(Declared::decode(key, None, false, &compact(&spec)), None);
    }
    catalog.admit();
    let refused = catalog.entries().find(|entry| !entry.findings.problems.is_empty());
    assert!(refused.is_none(), "{refused:#?}");
    catalog
}
