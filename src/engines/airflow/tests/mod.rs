//! The engine's rules and claims, against a reading that each test edits by hand.

mod policies;
mod reviews;
mod roles;

use serde_json::{Value, json};

use super::model::{
    self, ACCESS, ACCOUNTS, ALL_PERMISSIONS, EMAIL, EXISTS, LAST_PARSED, LOGIN, MADE_FOR, MEMBERS, PERMISSIONS, ROLE,
    ROLES, UNDONE, USER,
};
use super::permissions::BUILTIN_ROLES;
use super::rules::Airflow;
use crate::api::{Key, Kind, Reason, WORKFLOW};
use crate::grants::testing::at;
use crate::grants::{Catalog, View};
use crate::plan::{Change, Context, InFlight, Object, Observed, Plan, Planner, Target, TargetIndex};

const NONE: [&str; 0] = [];

/// An Airflow with the users `alice` and `bob` and the DAGs `a` and `b`. The namespace `team` has limits.
struct Scene {
    catalog: Catalog,
    observed: Observed,
    now: i64,
}

fn user(name: &str) -> Value {
    json!({"kind": "User", "name": name})
}

fn role(name: &str) -> Value {
    json!({"kind": "Role", "name": name})
}

fn with(mut subject: Value, field: &str, value: impl serde::Serialize) -> Value {
    subject[field] = json!(value);
    subject
}

fn editing(subjects: impl IntoIterator<Item = Value>) -> Value {
    let access: Vec<Value> = subjects.into_iter().map(|subject| with(subject, "verbs", ["edit"])).collect();
    json!({"workflows": [{"id": "a"}], "access": access})
}

impl Scene {
    fn new() -> Self {
        Self::with_block(&json!({"url": "https://airflow.example.com"}))
    }

    fn with_block(block: &Value) -> Self {
        let limits = json!({"permissions": ["Pools.*"], "workflows": ["a"], "subjects": ["alice"]});
        let tenants = json!([{"namespaces": ["team"], "limits": limits}, {"namespaces": ["*"]}]);
        let engine = json!({"airflow": block, "credentialsRef": {"name": "secret"}, "tenants": tenants});
        let catalog = Catalog::new(serde_json::from_value(engine).unwrap(), &Airflow);
        let mut scene = Self { catalog, observed: Observed::default(), now: 0 };
        for kind in [ROLE, USER, LOGIN, WORKFLOW] {
            scene.observed.mark_listed(kind);
        }
        for name in BUILTIN_ROLES {
            scene.add_role(name);
        }
        for name in ["alice", "bob"] {
            scene.add_user(name, &format!("{name}@example.com"));
        }
        for id in ["a", "b"] {
            let dag = Object::named(id)
                .with(ACCESS, NONE)
                .with(model::FIXED_ACCESS, NONE)
                .with(UNDONE, NONE)
                .with(LAST_PARSED, ["0"]);
            scene.observed.insert(Target::new(WORKFLOW, id), dag);
        }
        scene
    }

    fn add_role(&mut self, name: &str) {
        self.observed.insert(Target::new(ROLE, name), model::empty_role(name));
    }

    fn add_user(&mut self, name: &str, email: &str) {
        let user = Object::named(name).with(ROLES, NONE).with(MADE_FOR, NONE).with(EMAIL, [email]);
        self.observed.insert(Target::new(USER, name), user);
        for login in [name, email] {
            self.toggle(LOGIN, login, ACCOUNTS, name, true);
        }
    }

    fn get(&self, kind: &'static str, id: &str, field: &str) -> Vec<String> {
        self.observed.field(&Target::new(kind, id), field).map(|content| content.to_vec()).unwrap_or_default()
    }

    fn toggle(&mut self, kind: &'static str, id: &str, field: &'static str, value: &str, is_there: bool) {
        let mut content = self.get(kind, id, field);
        content.retain(|held| held != value);
        content.extend(is_there.then(|| value.to_owned()));
        self.observed.amend(&Target::new(kind, id), |object| object.with(field, content));
    }

    fn set_member(&mut self, user: &str, role: &str, is_member: bool) {
        self.toggle(USER, user, ROLES, role, is_member);
        self.toggle(ROLE, role, MEMBERS, user, is_member);
    }

    fn set_permission(&mut self, role: &str, permission: &str, is_held: bool) {
        for field in [PERMISSIONS, ALL_PERMISSIONS] {
            self.toggle(ROLE, role, field, permission, is_held);
        }
    }

    fn declare(&mut self, kind: Kind, name: &str, spec: Value) -> Key {
        let key = self.catalog.declare(kind, name, spec);
        self.catalog.admit();
        key
    }

    fn view(&self) -> View<'_> {
        View::of(&self.catalog, at(self.now))
    }

    fn plan(&self) -> Plan {
        let planner = Planner { cx: Context { view: self.view(), observed: &self.observed }, engine: &Airflow };
        planner.plan(&self.catalog.keys(), &mut TargetIndex::default(), InFlight::NOTHING)
    }

    fn write(&mut self, change: &Change) {
        let (target, id) = (&change.target, &change.target.id);
        for (value, is_added) in change.removed().map(|it| (it, false)).chain(change.added().map(|it| (it, true))) {
            match change.field.as_str() {
                EXISTS if is_added => self.add_role(id),
                EXISTS => self.observed.mark_absent(target.clone()),
                ROLES => self.set_member(id, value, is_added),
                MEMBERS => self.set_member(value, id, is_added),
                PERMISSIONS | ALL_PERMISSIONS => self.set_permission(id, value, is_added),
                _ => self.observed.apply(change),
            }
        }
    }

    /// Plans and writes until nothing is left. Returns the writes, as `Direction field id`.
    fn converge(&mut self) -> Vec<String> {
        let mut written = Vec::new();
        for _ in 0..6 {
            let plan = self.plan();
            for (key, outcome) in &plan.outcomes {
                self.catalog.remember(key, outcome.planned());
            }
            if plan.changes.is_empty() {
                return written;
            }
            for change in &plan.changes {
                written.push(format!("{:?} {} {}", change.direction, change.field, change.target.id));
                self.write(change);
            }
        }
        panic!("it does not settle: {written:?}");
    }

    fn reasons(&self, key: &Key) -> Vec<Reason> {
        self.plan().outcomes[key].desired.findings.problems.iter().map(|problem| problem.reason).collect()
    }

    /// The roles that may edit the DAG `a`.
    fn editors(&self) -> Vec<String> {
        let access = self.get(WORKFLOW, "a", ACCESS);
        access.iter().filter_map(|value| Some(value.strip_prefix("DAG.can_edit to ")?.to_owned())).collect()
    }
}
