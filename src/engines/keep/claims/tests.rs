//! A user's one role, under temporary and exclusive Roles.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::super::model::{
    ACTS_AS, API_KEY, IS_OPERATOR, KEY, LEFTOVER, PERMISSIONS, ROLES, SERVICE_USER, USER, USER_ROLE,
};
use super::super::rules::{Account, Keep};
use crate::api::{Key, Kind, Reason, SubjectKind, WORKFLOW};
use crate::grants::testing::{at, catalog, key};
use crate::grants::{Catalog, SubjectId, View};
use crate::plan::{Context, InFlight, Object, Observed, Plan, Planner, Target, TargetIndex, unmanaged};

const END: i64 = 100;

struct World {
    catalog: Catalog,
    observed: Observed,
    second: i64,
    /// Each role that a write has given to a user, or `-` for none.
    written: Vec<String>,
}

fn giving(role: &str, users: &[&str]) -> Value {
    let subjects: Vec<_> = users.iter().map(|name| json!({"kind": "User", "name": name})).collect();
    json!({"includes": [{"kind": "BuiltinRole", "name": role}], "subjects": subjects})
}

fn shift(role: &str, start: i64, end: i64) -> Value {
    let mut spec = giving(role, &["ann"]);
    spec["temporary"] = json!(true);
    (spec["subjects"][0]["startsAt"], spec["subjects"][0]["expiresAt"]) = (json!(at(start)), json!(at(end)));
    spec
}

fn with(mut spec: Value, field: &str, value: Value) -> Value {
    spec[field] = value;
    spec
}

impl World {
    /// The namespaces `team` and `other` may give any role but admin.
    fn new(users: &[(&str, &str)]) -> Self {
        let limits = json!({"builtinRoles": ["noc", "webhook", "workflowrunner"], "workflows": ["*"]});
        let tenants = json!([{"namespaces": ["ns"]}, {"namespaces": ["team", "other"], "limits": limits}]);
        let mut world =
            Self { catalog: catalog(&Keep, tenants), observed: Observed::default(), second: 0, written: Vec::new() };
        for (name, role) in users {
            world.set_by_hand(name, role);
        }
        for kind in [USER, KEY, SERVICE_USER] {
            world.observed.mark_listed(kind);
        }
        world
    }

    fn set_by_hand(&mut self, name: &str, role: &str) {
        self.observed.insert(Target::new(USER, name), Object::named(name).with(USER_ROLE, [role]));
    }

    fn planner(&self) -> Planner<'_> {
        let cx = Context { view: View::of(&self.catalog, at(self.second)), observed: &self.observed };
        Planner { cx, engine: &Keep }
    }

    /// Plans and writes for the resources in `scope`, until nothing is left to do.
    fn serve(&mut self, scope: &BTreeSet<Key>) -> Plan {
        self.catalog.admit();
        for round in 0.. {
            let mut target_index = TargetIndex::default();
            self.catalog.keys().iter().for_each(|key| _ = self.planner().index(key, &mut target_index));
            let plan = self.planner().plan(scope, &mut target_index, InFlight::NOTHING);
            plan.outcomes.iter().for_each(|(key, outcome)| self.catalog.remember(key, outcome.planned()));
            if plan.changes.is_empty() && round > 0 {
                return plan;
            }
            assert!(round < 5, "it does not come to rest: {:?}", plan.changes);
            for change in &plan.changes {
                self.observed.apply(change);
                self.written.push(change.after.first().map_or("-", String::as_str).to_owned());
            }
        }
        unreachable!()
    }

    fn apply(&mut self, name: &str, spec: Value) -> Plan {
        self.catalog.declare(Kind::Role, name, spec);
        self.serve(&self.catalog.keys())
    }

    /// Serves only the Role whose timer has come, as the operator may.
    fn end_shift(&mut self, name: &str) {
        self.second = END;
        self.serve(&[key(Kind::Role, name)].into());
    }

    fn unmanaged(&self) -> Vec<String> {
        unmanaged(self.planner().cx, &Keep).items.iter().map(ToString::to_string).collect()
    }

    fn role_of(&self, name: &str) -> Option<&str> {
        self.observed.get(&Target::new(USER, name)).seen()?.scalar(USER_ROLE)
    }
}

fn reasons(plan: &Plan) -> Vec<Reason> {
    plan.outcomes.values().flat_map(|outcome| &outcome.desired.findings.problems).map(|it| it.reason).collect()
}

fn warnings(plan: &Plan) -> Vec<&str> {
    plan.outcomes.values().flat_map(|it| &it.desired.findings.warnings).map(|it| it.message.as_str()).collect()
}

#[test]
fn a_user_returns_to_what_their_usual_role_says_when_the_shift_ends() {
    let suspended = with(giving("noc", &["ann"]), "suspend", json!(true));
    for (meanwhile, expected) in [
        (giving("noc", &["ann"]), "noc"),
        (suspended, "noc"),
        (giving("webhook", &["ann"]), "webhook"),
        (giving("noc", &[]), "-"),
    ] {
        // The usual Role is in a namespace that may not touch an admin.
        let mut world = World::new(&[("ann", "webhook"), ("root", "admin")]);
        world.apply("team/staff", giving("noc", &["ann"]));
        assert_eq!(reasons(&world.apply("on-call", shift("admin", 0, END))), []);
        assert_eq!(reasons(&world.apply("team/staff", meanwhile)), []);
        world.end_shift("on-call");
        assert_eq!(world.written, ["noc", "admin", expected]);
    }
}

#[test]
fn a_hand_set_role_comes_back_unless_git_has_had_its_say_since() {
    type Meanwhile = fn(&mut World);
    let cases: [(Meanwhile, Option<&str>); 5] = [
        (|_| (), Some("noc")),
        (|world| world.set_by_hand("ann", "webhook"), Some("webhook")),
        (|world| _ = world.apply("staff", with(giving("noc", &[]), "exclusive", json!(true))), None),
        (|world| _ = world.apply("staff", with(giving("webhook", &["ann"]), "mode", json!("Observe"))), Some("noc")),
        (
            |world| {
                // The temporary Role is not planned between the two edits.
                for users in [&["ann"][..], &[]] {
                    let staff = world.catalog.declare(Kind::Role, "staff", giving("noc", users));
                    world.serve(&[staff].into());
                }
            },
            None,
        ),
    ];
    for (i, (meanwhile, expected)) in cases.into_iter().enumerate() {
        let mut world = World::new(&[("ann", "noc"), ("root", "admin")]);
        world.apply("on-call", shift("admin", 0, END));
        meanwhile(&mut world);
        world.serve(&[key(Kind::Role, "on-call")].into());
        assert_eq!(world.role_of("ann"), Some("admin"));
        world.end_shift("on-call");
        assert_eq!(world.role_of("ann"), expected, "case {i}");
    }
}

#[test]
fn the_next_shift_takes_over_the_role_to_return_to() {
    for next in ["admin", "workflowrunner"] {
        let mut world = World::new(&[("ann", "noc"), ("root", "admin")]);
        world.apply("first", shift("admin", 0, 50));
        world.apply("second", shift(next, 50, END));
        world.second = 50;
        assert_eq!(reasons(&world.serve(&world.catalog.keys())), []);
        assert_eq!(world.role_of("ann"), Some(next));
        world.end_shift("second");
        assert_eq!(world.role_of("ann"), Some("noc"));
    }
}

#[test]
fn a_limited_namespace_replaces_only_what_is_within_its_limits_and_its_own() {
    for (hand_set, given_by, refusal) in [
        ("noc", None, None),
        ("webhook", Some("team/staff"), None),
        ("admin", None, Some(Reason::Forbidden)),
        ("webhook", Some("other/staff"), Some(Reason::Conflict)),
        ("webhook", Some("staff"), Some(Reason::Conflict)),
    ] {
        let mut world = World::new(&[("ann", hand_set)]);
        if let Some(name) = given_by {
            world.apply(name, giving("noc", &["ann"]));
        }
        let usual = world.role_of("ann").unwrap().to_owned();
        assert_eq!(reasons(&world.apply("team/on-call", shift("workflowrunner", 0, END))), Vec::from_iter(refusal));
        assert_eq!(world.role_of("ann"), Some(if refusal.is_some() { &usual } else { "workflowrunner" }));
        if given_by.is_some() {
            let view = world.planner().cx.view;
            let answer = Account::of(view, &view.holdings(&SubjectId::new(SubjectKind::User, "ann").into()));
            assert_eq!(Some(answer.unwrap().role.as_str()), world.role_of("ann"), "can-i agrees with the operator");
        }
        world.end_shift("team/on-call");
        assert_eq!(world.role_of("ann"), Some(usual.as_str()));
    }
}

#[test]
fn a_conflict_between_two_shifts_shows_before_they_start() {
    let mut world = World::new(&[]);
    world.observed = Observed::assumed();
    for (name, spec) in
        [("staff", giving("noc", &["ann"])), ("a", shift("admin", 10, 30)), ("b", shift("workflowrunner", 20, 40))]
    {
        world.catalog.declare(Kind::Role, name, spec);
    }
    world.catalog.admit();
    let [(role, findings)] = &world.planner().review_upcoming()[..] else { panic!("not one finding") };
    assert_eq!(role.name, "b");
    assert!(findings.warnings[0].message.starts_with("from 1970-01-01T00:00:20Z on, this will be a Conflict"));
}

#[test]
fn two_shifts_in_a_row_end_together() {
    let (mut world, mut rota) = (World::new(&[("ann", "noc")]), shift("admin", 0, 50));
    let later = [shift("admin", 70, 90), shift("admin", 50, 60)].map(|mut spec| spec["subjects"][0].take());
    rota["subjects"].as_array_mut().unwrap().extend(later);
    let plan = world.apply("on-call", rota);
    assert_eq!(plan.outcomes[&key(Kind::Role, "on-call")].inventory[0].grants[0].expires_at, Some(at(60)));
}

#[test]
fn an_exclusive_role_spares_the_named_the_operator_and_the_last_admin() {
    let exclusive = with(giving("admin", &[]), "exclusive", json!(true));
    let mut world = World::new(&[("ann", "admin"), ("ben", "admin"), ("cy", "noc")]);
    for (name, is_operator) in [("ci", false), ("ours", true)] {
        let key = Object::named(name).with(USER_ROLE, ["admin"]).with(ACTS_AS, ["ann"]).flag(IS_OPERATOR, is_operator);
        world.observed.insert(Target::new(KEY, name), key);
    }
    world.apply("imported", with(giving("admin", &["ben"]), "mode", json!("Observe")));
    world.apply("admins", exclusive);
    assert_eq!(["ann", "ben", "cy"].map(|name| world.role_of(name)), [None, Some("admin"), Some("noc")]);
    let has_role = |name| !world.observed.field(&Target::new(KEY, name), USER_ROLE).unwrap().is_empty();
    assert_eq!(["ci", "ours"].map(has_role), [false, true]);

    let plan = world.apply("imported", with(giving("admin", &[]), "mode", json!("Observe")));
    assert_eq!((world.role_of("ben"), reasons(&plan)), (Some("admin"), Vec::new()));
    let expected = [
        "User ben is the last admin, and keeps the role admin",
        "the key ours of ann is the operator's own identity, and keeps the role admin",
    ];
    assert_eq!(warnings(&plan), expected);
}

#[test]
fn an_exclusive_role_revokes_nothing_on_a_partial_read_or_from_a_limited_namespace() {
    let exclusive = with(giving("noc", &[]), "exclusive", json!(true));
    let mut world = World::new(&[("ann", "noc"), ("ben", "noc")]);
    assert_eq!(reasons(&world.apply("team/staff", exclusive.clone())), [Reason::Forbidden]);
    world.observed.mark_unreadable(Target::new(USER, "ben"), "it is broken");
    assert!(reasons(&world.apply("staff", exclusive)).contains(&Reason::EngineUnavailable));
    assert_eq!(world.written, [""; 0]);
}

#[test]
fn an_exclusive_role_revokes_nothing_until_every_team_that_it_names_is_there() {
    let naming = |team: &str| json!([{"kind": "Role", "name": team}]);
    let mut world = World::new(&[("ann", "noc"), ("ben", "noc")]);
    let exclusive = with(giving("noc", &[]), "exclusive", json!(true));
    let plan = world.apply("staff", with(exclusive, "subjects", naming("sre")));
    assert_eq!(warnings(&plan), ["no other holder is revoked while Role ns/sre is missing, since it may name them"]);
    world.apply("sre", json!({"subjects": naming("leads")}));
    assert_eq!(world.written, [""; 0]);
    world.apply("leads", json!({"subjects": [{"kind": "User", "name": "ann"}]}));
    assert_eq!(["ann", "ben"].map(|name| world.role_of(name)), [Some("noc"), None]);
}

#[test]
fn an_admin_for_a_while_does_not_count_as_the_one_who_stays() {
    let mut world = World::new(&[("ann", "noc"), ("root", "admin")]);
    world.apply("on-call", shift("admin", 0, END));
    world.apply("admins", with(giving("admin", &[]), "exclusive", json!(true)));
    world.end_shift("on-call");
    assert_eq!(["ann", "root"].map(|name| world.role_of(name)), [Some("noc"), Some("admin")]);
}

#[test]
fn an_admin_who_poses_as_a_service_user_is_listed_and_revoked() {
    let mut world = World::new(&[("root", "admin")]);
    let impostors = [("keyed", "admin for ns"), ("signs-in", LEFTOVER)].map(|(name, held)| {
        let target = Target::new(SERVICE_USER, name);
        world.observed.insert(target.clone(), Object::named(name).with(API_KEY, [held]).with(ROLES, ["admin"]));
        target
    });
    world.apply("admins", giving("admin", &["root"]));
    assert_eq!(world.unmanaged(), ["ServiceUser keyed has the role admin", "ServiceUser signs-in has the role admin"]);
    world.apply("admins", with(giving("admin", &["root"]), "exclusive", json!(true)));
    assert_eq!(impostors.map(|target| world.observed.field(&target, API_KEY).unwrap().len()), [0, 0]);
}

#[test]
fn a_limited_namespace_cannot_hide_an_open_workflow_by_selecting_it() {
    for (policy, access, is_listed) in
        [("team/p", Value::Null, true), ("team/p", json!([]), false), ("p", Value::Null, false)]
    {
        let mut world = World::new(&[]);
        world.observed.insert(Target::new(WORKFLOW, "7"), Object::named("Pay").with(PERMISSIONS, ["Everyone"]));
        let spec = json!({"mode": "Observe", "workflows": [{"name": "Pay"}], "access": access});
        world.catalog.declare(Kind::WorkflowPolicy, policy, spec);
        world.catalog.admit();
        assert_eq!(world.unmanaged().len(), usize::from(is_listed), "{policy} {access}");
    }
}
