use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use serde_json::{Value, json};

use super::testing::{Anything, at, catalog, key, seeded, trusting};
use super::*;
use crate::api::{ConsentState, EngineSpec, Key, Kind, Reason, SubjectKind};

fn user(name: &str) -> Value {
    json!({"kind": "User", "name": name})
}

fn role(name: &str) -> Value {
    json!({"kind": "Role", "name": name})
}

fn asker(name: &str) -> Asker {
    SubjectId::new(SubjectKind::User, name).into()
}

fn reasons(catalog: &Catalog, key: &Key) -> Vec<Reason> {
    catalog.get(key).unwrap().findings.problems.iter().map(|problem| problem.reason).collect()
}

fn holders(catalog: &Catalog, name: &str) -> Audience {
    View::of(catalog, at(0)).audience(&key(Kind::Role, name), [&serde_json::from_value(role(name)).unwrap()])
}

fn names(audience: &Audience) -> Vec<&str> {
    audience.keys().map(|subject| subject.name.as_str()).collect()
}

const NEVER: i64 = i64::MAX;

/// A graph with no cycle: whoever holds a Role can only come to hold those with lower numbers.
#[derive(Clone, Debug)]
struct Graph {
    /// User, Role and expiry.
    members: Vec<(u8, u8, i64)>,
    /// Holder, held, and whether the held names the holder as a subject, until when. Otherwise the holder includes it.
    edges: Vec<(u8, u8, Option<i64>)>,
}

const ROLES: u8 = 7;

fn graphs() -> impl Strategy<Value = Graph> {
    let expiry = || prop_oneof![Just(NEVER), 8..14_i64];
    let edge = (1..ROLES, 0..ROLES, prop::option::of(expiry()))
        .prop_map(|(holder, held, named)| (holder, held % holder, named));
    (prop::collection::vec((0..4_u8, 0..ROLES, expiry()), 0..10), prop::collection::vec(edge, 0..12))
        .prop_map(|(members, edges)| Graph { members, edges })
}

impl Graph {
    fn spec(&self, number: u8) -> Value {
        let until = |mut subject: Value, expiry: i64| {
            subject["expiresAt"] = json!((expiry != NEVER).then(|| at(expiry)));
            subject
        };
        let users = self
            .members
            .iter()
            .filter(|member| member.1 == number)
            .map(|(name, _, expiry)| until(user(&format!("u{name}")), *expiry));
        let roles = self
            .edges
            .iter()
            .filter(|edge| edge.1 == number)
            .filter_map(|(holder, _, named)| Some(until(role(&format!("r{holder}")), (*named)?)));
        let includes = self
            .edges
            .iter()
            .filter(|edge| edge.0 == number && edge.2.is_none())
            .map(|edge| role(&format!("r{}", edge.1)));
        json!({"subjects": users.chain(roles).collect::<Vec<_>>(), "includes": includes.collect::<Vec<_>>(), "rules": [{"permissions": [format!("p{number}")]}]})
    }

    /// Deliberately naive: applies every edge until nothing changes.
    fn held_at(&self, second: i64) -> BTreeSet<(u8, u8)> {
        let mut held: BTreeSet<(u8, u8)> =
            self.members.iter().filter(|member| second < member.2).map(|member| (member.0, member.1)).collect();
        for _ in 0..ROLES {
            for (holder, role, _) in self.edges.iter().filter(|edge| second < edge.2.unwrap_or(NEVER)) {
                let users: Vec<u8> = held.iter().filter(|(_, has)| has == holder).map(|(user, _)| *user).collect();
                held.extend(users.into_iter().map(|user| (user, *role)));
            }
        }
        held
    }

    /// Each user's Roles at second 10, with the second at which they stop holding each.
    fn expected(&self) -> BTreeMap<(String, String), Option<jiff::Timestamp>> {
        let lapse = |pair| (10..15).find(|second| !self.held_at(*second).contains(&pair)).map(at);
        self.held_at(10)
            .into_iter()
            .map(|pair| ((format!("u{}", pair.0), format!("r{}", pair.1)), lapse(pair)))
            .collect()
    }
}

/// All that resolving a Role yields.
fn summary(catalog: &Catalog, number: u8) -> String {
    let role =
        View::of(catalog, at(10)).role(&key(Kind::Role, &format!("r{number}")), &mut Findings::default()).unwrap();
    format!(
        "{:?} {:?}",
        role.closure.rules,
        role.audience.iter().map(|(subject, reach)| (subject, reach.expires_at)).collect::<Vec<_>>()
    )
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn the_role_graph_agrees_with_a_naive_evaluator(graph in graphs()) {
        let mut catalog = trusting(&Anything);
        let roles: Vec<Key> = (0..ROLES).map(|number| catalog.declare(Kind::Role, &format!("r{number}"), graph.spec(number))).collect();
        catalog.admit();
        let (view, expected) = (View::of(&catalog, at(10)), graph.expected());

        let (mut from_roles, mut from_users, mut granted) = (BTreeMap::new(), BTreeMap::new(), BTreeSet::new());
        for key in &roles {
            for (subject, reach) in view.audience(key, [&serde_json::from_value(role(&key.name)).unwrap()]) {
                prop_assert_eq!(reach.via.roles().pop(), Some(key));
                from_roles.insert((subject.name, key.name.clone()), reach.expires_at);
            }
            let resolved = view.role(key, &mut Findings::default()).unwrap();
            for subject in resolved.audience.keys() {
                granted.extend(resolved.closure.roles.iter().map(|given| (subject.name.clone(), given.declared.key.name.clone())));
            }
        }
        for name in (0..4).map(|number| format!("u{number}")) {
            for held in view.holdings(&asker(&name)).roles {
                prop_assert_eq!(held.reach.via.roles().pop(), Some(&held.entry.declared.key));
                from_users.insert((name.clone(), held.entry.declared.key.name.clone()), held.reach.expires_at);
            }
        }
        prop_assert_eq!(&from_roles, &expected);
        prop_assert_eq!(&from_users, &expected);
        prop_assert_eq!(granted, expected.into_keys().collect::<BTreeSet<_>>(), "what the Roles write must add up to the same");
    }

    #[test]
    fn an_edit_affects_every_role_whose_grants_it_changes(before in graphs(), after in graphs(), edited in 0..ROLES) {
        let mut catalog = trusting(&Anything);
        for number in 0..ROLES {
            catalog.declare(Kind::Role, &format!("r{number}"), before.spec(number));
        }
        catalog.admit();
        let old: Vec<String> = (0..ROLES).map(|number| summary(&catalog, number)).collect();
        catalog.declare(Kind::Role, &format!("r{edited}"), after.spec(edited));
        let affected = catalog.admit();
        for number in (0..ROLES).filter(|number| summary(&catalog, *number) != old[usize::from(*number)]) {
            let changed = key(Kind::Role, &format!("r{number}"));
            prop_assert!(affected.contains(&changed), "{}", changed);
        }
    }
}

#[test]
fn an_edit_affects_nothing_unrelated() {
    let mut catalog = trusting(&Anything);
    for i in 0..50 {
        catalog.declare(
            Kind::Role,
            &format!("team{i}"),
            json!({"subjects": [user("alice")], "includes": [role("base")]}),
        );
        let access = json!([{"kind": "Role", "name": format!("team{i}"), "verbs": ["run"]}]);
        catalog.declare(
            Kind::WorkflowPolicy,
            &format!("p{i}"),
            json!({"workflows": [{"name": format!("w{i}")}], "access": access}),
        );
    }
    catalog.declare(Kind::Role, "base", json!({}));
    catalog.admit();
    let team = catalog.declare(Kind::Role, "team7", json!({"subjects": [user("bob")], "includes": [role("base")]}));
    assert_eq!(BTreeSet::from_iter(catalog.admit()), BTreeSet::from([team, key(Kind::WorkflowPolicy, "p7")]));
}

#[test]
fn a_very_deep_chain_resolves_and_is_shown_short() {
    let mut catalog = trusting(&Anything);
    for i in 0..30_000 {
        let spec = json!({"engineRef": {"name": "engine"}, "includes": [role(&format!("r{}", i + 1))], "subjects": if i == 0 { json!([user("alice")]) } else { json!([]) }});
        catalog.put(crate::api::Declared::decode(key(Kind::Role, &format!("r{i}")), None, false, &spec), None);
    }
    catalog.admit();
    let via = holders(&catalog, "r29999").pop_first().unwrap().1.via;
    assert_eq!(via.to_string(), "r0 > r1 > r2 > r3 > (29992 more) > r29996 > r29997 > r29998 > r29999");
}

#[test]
fn the_edit_that_closes_a_cycle_is_refused_until_another_opens_it() {
    let mut catalog = trusting(&Anything);
    let a = catalog.declare(Kind::Role, "a", json!({"includes": [role("b")], "subjects": [user("alice")]}));
    let b = catalog.declare(Kind::Role, "b", json!({"subjects": [user("bob")]}));
    catalog.admit();
    catalog.declare(Kind::Role, "b", json!({"includes": [role("a")], "subjects": [user("eve")]}));
    catalog.admit();
    assert_eq!((reasons(&catalog, &a), reasons(&catalog, &b)), (vec![], vec![Reason::RoleCycle]));
    assert_eq!(names(&holders(&catalog, "b")), ["alice", "bob"]);

    catalog.declare(Kind::Role, "a", json!({"subjects": [user("alice")]}));
    assert!(catalog.admit().contains(&b));
    assert_eq!(reasons(&catalog, &b), []);
    assert_eq!(names(&holders(&catalog, "a")), ["alice", "eve"]);
}

#[test]
fn a_refused_or_suspended_edit_leaves_the_last_good_spec_in_force() {
    for edit in [
        json!({"subjects": [user(" eve")]}),
        json!({"subjects": 7}),
        json!({"subjects": [user("eve")], "suspend": true}),
    ] {
        let mut catalog = trusting(&Anything);
        catalog.declare(Kind::Role, "team", json!({"subjects": [user("Alice")]}));
        catalog.admit();
        catalog.declare(Kind::Role, "team", edit);
        catalog.admit();
        assert_eq!(names(&holders(&catalog, "team")), ["alice"]);
    }
}

#[test]
fn a_limited_namespace_gets_only_what_is_listed() {
    let limits = json!({"permissions": ["read:*"], "builtinRoles": ["noc"], "actors": ["team-*"]});
    let mut catalog = catalog(
        &Anything,
        json!([{"namespaces": ["platform"]}, {"namespaces": ["n*"], "limits": limits}, {"namespaces": ["ns"]}]),
    );
    let policy = |actor| json!({"workflows": [{"name": "w"}], "runAs": {"kind": "ServiceUser", "name": actor}});
    let foreign = json!({"includes": [{"kind": "Role", "name": "r", "namespace": "other"}]});
    for (kind, name, spec, allowed) in [
        (
            Kind::Role,
            "a",
            json!({"rules": [{"permissions": ["read:logs"]}], "includes": [{"kind": "BuiltinRole", "name": "noc"}]}),
            true,
        ),
        (Kind::Role, "b", json!({"rules": [{"permissions": ["write:logs"]}]}), false),
        (Kind::Role, "c", json!({"rules": [{"permissions": ["write:logs"], "effect": "Deny"}]}), false),
        (Kind::Role, "d", json!({"includes": [{"kind": "BuiltinRole", "name": "admin"}]}), false),
        (Kind::Role, "e", foreign.clone(), false),
        (Kind::Role, "platform/e", foreign, true),
        (Kind::Role, "stranger/f", json!({}), false),
        (Kind::WorkflowPolicy, "g", policy("team-bot"), true),
        (Kind::WorkflowPolicy, "h", policy("root-bot"), false),
        (Kind::ServiceUserGrant, "i", json!({"serviceUser": {"name": "root-bot"}}), false),
    ] {
        let key = catalog.declare(kind, name, spec);
        catalog.admit();
        assert_eq!(reasons(&catalog, &key), if allowed { vec![] } else { vec![Reason::Forbidden] }, "{name}");
        assert_eq!(catalog.get(&key).unwrap().in_force.is_some(), allowed, "{name}");
    }
}

#[test]
fn tighter_limits_cut_what_is_beyond_them_and_never_a_deny() {
    let mut catalog = trusting(&Anything);
    let rules = json!([{"permissions": ["read", "write"]}, {"permissions": ["delete"], "effect": "Deny"}]);
    catalog.declare(Kind::Role, "base", json!({"rules": rules}));
    let top = catalog.declare(Kind::Role, "top", json!({"includes": [role("base")]}));
    catalog.admit();
    let tenants = serde_json::from_value(json!([{"namespaces": ["ns"], "limits": {"permissions": ["read"]}}])).unwrap();
    catalog.set_engine(EngineSpec { tenants, ..catalog.engine().clone() });
    catalog.admit();
    let left: Vec<_> = View::of(&catalog, at(0))
        .closure(&top)
        .rules
        .into_iter()
        .map(|rule| (rule.denies(), rule.permissions.join(",")))
        .collect();
    assert_eq!(left, [(true, "delete".to_owned()), (false, "read".to_owned())]);
}

#[test]
fn deny_wins_and_an_unknown_attribute_counts_against_the_asker() {
    let mut catalog = trusting(&Anything);
    let condition = |operator, value| json!([{"key": "k", "operator": operator, "values": [value]}]);
    let rules = json!([
        {"permissions": ["allow-if"], "conditions": condition("LessThan", "10")},
        {"permissions": ["deny-if"]},
        {"permissions": ["deny-if"], "effect": "Deny", "conditions": condition("NotStartsWith", "9")},
    ]);
    catalog.declare(Kind::Role, "r", json!({"rules": rules, "subjects": [user("alice")]}));
    catalog.admit();
    let holdings = View::of(&catalog, at(0)).holdings(&asker("ALICE"));
    for (value, expected) in [(None, false), (Some("9"), true), (Some("10"), false)] {
        let with = value.map(|value| ("k".to_owned(), value.to_owned())).into_iter().collect();
        assert_eq!(
            ["allow-if", "deny-if"].map(|permission| holdings.by_rules(permission, &with).allowed),
            [expected; 2],
            "{value:?}"
        );
    }
}

#[test]
fn consent_needs_a_live_grant_for_the_namespace_and_never_adds_a_permission() {
    use ConsentState::{Granted, Missing, Unverifiable};
    let mut catalog = trusting(&Anything);
    let grant = json!({"serviceUser": {"name": "bot"}, "consent": {"permissions": ["*:read"]}, "expiresAt": at(100)});
    catalog.declare(Kind::ServiceUserGrant, "bot", grant);
    for (name, kind, requires, second, expected) in [
        ("p", "ServiceUser", "logs:read", 99, (Granted, 0, 0)),
        ("p", "ServiceUser", "logs:read", 100, (Missing, 0, 1)),
        ("p", "ServiceUser", "logs:write", 0, (Missing, 0, 1)),
        ("p", "ServiceUser", "events:read", 0, (Missing, 1, 0)),
        ("other/p", "ServiceUser", "logs:read", 0, (Missing, 0, 1)),
        ("p", "User", "logs:write", 0, (Unverifiable, 0, 1)),
        ("p", "User", "events:read", 0, (Missing, 1, 1)),
    ] {
        let spec =
            json!({"workflows": [{"name": "w"}], "runAs": {"kind": kind, "name": "bot"}, "requires": [requires]});
        let key = catalog.declare(Kind::WorkflowPolicy, name, spec);
        catalog.admit();
        let (view, mut findings) = (View::of(&catalog, at(second)), Findings::default());
        let policy = view.policy(&key, &mut findings).unwrap();
        let status = view.consent(&policy, |permission| permission.starts_with("logs:"), &mut findings).unwrap().status;
        assert_eq!(
            (status.state, status.not_held.len(), status.not_consented.len()),
            expected,
            "{name} {kind} {requires} {second}"
        );
        assert_eq!(
            findings.problems.iter().any(|problem| problem.reason == Reason::ConsentMissing),
            status.state == Missing
        );
    }
}

#[test]
fn the_older_resource_keeps_a_service_user_or_an_external_name() {
    let mut catalog = trusting(&Anything);
    let grants =
        ["z", "a"].map(|name| catalog.declare(Kind::ServiceUserGrant, name, json!({"serviceUser": {"name": "bot"}})));
    let roles = [("z", "Ops"), ("a", "ops"), ("b", "flowgrant.other.role")]
        .map(|(name, external)| catalog.declare(Kind::Role, name, json!({"externalName": external})));
    catalog.admit();
    let (view, mut findings) = (View::of(&catalog, at(0)), Findings::default());
    assert_eq!(grants.map(|key| view.grant(&key, &mut findings).is_some()), [true, false]);
    assert_eq!(roles.map(|key| view.role(&key, &mut findings).is_some()), [true, false, false]);
    assert_eq!(findings.problems.iter().map(|problem| problem.reason).collect::<Vec<_>>(), [Reason::Conflict; 3]);
}

#[test]
fn credentials_travel_in_clear_only_where_that_was_asked_for() {
    for (url, insecure, accepted) in [
        ("https://keep.example.com/api", false, true),
        ("http://127.0.0.1:8080", false, true),
        ("http://[::1]:8080", false, true),
        ("http://keep.keep.svc:8080", false, true),
        ("http://keep.example.com", false, false),
        ("http://keep.svc.example.com", false, false),
        ("http://keep.example.com", true, true),
        ("https://admin:hunter2@keep.example.com", true, false),
        ("keep.example.com:8080", true, false),
    ] {
        let spec = json!({"keep": {"url": url}, "credentialsRef": {"name": "keep"}, "allowInsecureHttp": insecure});
        let problems = check_engine(&serde_json::from_value(spec).unwrap(), Some(&Anything)).problems;
        assert_eq!(problems.is_empty(), accepted, "{url}");
        assert!(!format!("{problems:?}").contains("hunter2"));
    }
}
