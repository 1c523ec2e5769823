use serde_json::{Value, json};

use super::Catalog;
use crate::api::{Declared, Depth, EngineSpec, Key, Kind, Reason, Verb};
use crate::grants::testing::{Anything, at, catalog, key, trusting};
use crate::grants::{Decision, Findings, Holdings, Planned, ResolvedPolicy, Rules, Support, View};

fn roles(names: &[&str]) -> Value {
    names.iter().map(|name| json!({"kind": "Role", "name": name})).collect()
}

fn including(names: &[&str]) -> Value {
    json!({"includes": roles(names)})
}

fn reasons(catalog: &Catalog, key: &Key) -> Vec<Reason> {
    catalog.get(key).unwrap().findings.problems.iter().map(|problem| problem.reason).collect()
}

/// Admits `existing`, then all of `edits` at once. Returns the names of the Roles that are refused for a cycle.
fn refused_for_cycles(existing: &[(&str, Value)], edits: &[(&str, Value)]) -> Vec<String> {
    let mut catalog = trusting(&Anything);
    for specs in [existing, edits] {
        for (name, spec) in specs {
            catalog.declare(Kind::Role, name, spec.clone());
        }
        catalog.admit();
    }
    let refused = catalog.keys().into_iter().filter(|key| reasons(&catalog, key) == [Reason::RoleCycle]);
    refused.map(|key| key.name.clone()).collect()
}

#[test]
fn an_edit_that_closes_a_cycle_alone_does_not_take_another_edit_with_it() {
    let existing = [("a", json!({})), ("b", json!({})), ("c", including(&["a"])), ("d", json!({}))];
    for a in [
        including(&["a", "b"]),
        including(&["c", "b"]),
        json!({"includes": roles(&["b"]), "subjects": roles(&["a"])}),
        json!({"includes": roles(&["d", "b"]), "subjects": roles(&["d"])}),
    ] {
        assert_eq!(refused_for_cycles(&existing, &[("a", a.clone()), ("b", including(&["a"]))]), ["a"], "{a}");
    }
    assert_eq!(refused_for_cycles(&[], &[("a", including(&["a", "b"])), ("b", including(&["a"]))]), ["a"]);
}

#[test]
fn both_edits_are_refused_if_a_cycle_needs_both() {
    let edits = [("a", including(&["b"])), ("b", including(&["a"]))];
    assert_eq!(refused_for_cycles(&[], &edits), ["a", "b"]);
    assert_eq!(refused_for_cycles(&[("a", json!({})), ("b", json!({}))], &edits), ["a", "b"]);
}

#[test]
fn a_link_that_another_edit_removes_closes_no_cycle() {
    let existing = [("a", json!({})), ("b", including(&["a"]))];
    assert_eq!(refused_for_cycles(&existing, &[("a", including(&["b"])), ("b", json!({}))]), [""; 0]);
}

#[test]
fn a_cycle_through_a_missing_role_is_refused_before_that_role_arrives() {
    let existing = [("a", json!({})), ("b", json!({"subjects": roles(&["missing"]), "includes": roles(&["a"])}))];
    assert_eq!(refused_for_cycles(&existing, &[("a", including(&["missing"]))]), ["a"]);
}

#[test]
fn an_edit_that_gave_way_to_a_refused_edit_is_accepted() {
    let naming = |namespaces: &[&str]| {
        let subjects = namespaces.iter().map(|namespace| json!({"kind": "Role", "name": "r", "namespace": namespace}));
        json!({"subjects": subjects.collect::<Value>()})
    };
    let mut catalog = trusting(&Anything);
    // The middle Role would close one cycle with the oldest, and another with the youngest.
    let specs =
        [("old/r", naming(&["middle"])), ("middle/r", naming(&["old", "young"])), ("young/r", naming(&["middle"]))];
    let keys = specs.map(|(name, spec)| catalog.declare(Kind::Role, name, spec));
    catalog.admit();
    assert_eq!(keys.map(|key| reasons(&catalog, &key)), [vec![], vec![Reason::RoleCycle], vec![]]);
}

#[test]
fn an_edit_that_is_refused_for_a_cycle_keeps_nobody_from_a_name() {
    let mut catalog = trusting(&Anything);
    for name in ["cyclic", "sound"] {
        catalog.declare(Kind::Role, name, json!({}));
    }
    admit_and_plan(&mut catalog);
    catalog.declare(Kind::Role, "cyclic", json!({"externalName": "ops", "includes": roles(&["cyclic"])}));
    let sound = catalog.declare(Kind::Role, "sound", json!({"externalName": "ops"}));
    admit_and_plan(&mut catalog);
    assert_eq!(reasons(&catalog, &sound), []);
    assert_eq!(catalog.get(&sound).unwrap().role().unwrap().external_name.as_deref(), Some("ops"));
}

#[test]
fn the_edits_to_blame_are_found_among_thousands_in_one_cycle() {
    const ROLES: usize = 3000;
    let mut catalog = trusting(&Anything);
    let role = |i: usize| key(Kind::Role, &format!("r{i}"));
    let mut put = |edited: bool| {
        // Each Role includes the next. The edits make even Roles include the first, and odd ones skip ahead.
        for i in 0..ROLES {
            let added = edited.then(|| role(if i % 2 == 0 { 0 } else { i + 2 }));
            let includes = [role(i + 1)].into_iter().chain(added).map(|it| json!({"kind": "Role", "name": it.name}));
            let spec = json!({"engineRef": {"name": "engine"}, "includes": includes.collect::<Value>()});
            catalog.put(Declared::decode(role(i), None, false, &spec), None);
        }
        catalog.admit();
    };
    put(false);
    put(true);
    assert!((0..ROLES).all(|i| reasons(&catalog, &role(i)).is_empty() == (i % 2 == 1)));
}

/// Records what a plan would: that each resource holds the names which no other holds.
fn admit_and_plan(catalog: &mut Catalog) {
    catalog.admit();
    for key in catalog.keys() {
        let awaiting = catalog.awaited_by(catalog.get(&key).unwrap());
        catalog.remember(&key, Planned { awaiting, ..Planned::default() });
    }
}

fn has_its_name(catalog: &Catalog, role: &Key) -> bool {
    View::of(catalog, at(0)).role(role, &mut Findings::default()).is_some()
}

#[test]
fn a_holder_keeps_its_name_against_an_older_newcomer() {
    let mut catalog = trusting(&Anything);
    let holder = catalog.declare(Kind::Role, "holder", json!({"externalName": "ops"}));
    admit_and_plan(&mut catalog);
    let newcomer = key(Kind::Role, "newcomer");
    let spec = json!({"engineRef": {"name": "engine"}, "externalName": "Ops"});
    catalog.put(Declared::decode(newcomer.clone(), Some(at(0)), false, &spec), None);
    admit_and_plan(&mut catalog);
    assert_eq!([&holder, &newcomer].map(|role| has_its_name(&catalog, role)), [true, false]);

    catalog.remove(&holder);
    admit_and_plan(&mut catalog);
    assert!(has_its_name(&catalog, &newcomer));
}

#[test]
fn a_trusted_namespace_takes_a_name_only_with_take_over_and_only_from_a_limited_one() {
    for (holder, take_over, is_taken) in [("team/r", false, false), ("team/r", true, true), ("other/r", true, false)] {
        let tenants = json!([{"namespaces": ["team"], "limits": {}}, {"namespaces": ["*"]}]);
        let mut catalog = catalog(&Anything, tenants);
        let holder = catalog.declare(Kind::Role, holder, json!({"externalName": "ops"}));
        admit_and_plan(&mut catalog);
        let taker = catalog.declare(Kind::Role, "platform/r", json!({"externalName": "ops", "takeOver": take_over}));
        admit_and_plan(&mut catalog);
        let held = [&holder, &taker].map(|role| has_its_name(&catalog, role));
        assert_eq!(held, [!is_taken, is_taken], "{holder} {take_over}");
    }
}

#[test]
fn a_limited_namespace_may_not_set_take_over() {
    let mut catalog = catalog(&Anything, json!([{"namespaces": ["*"], "limits": {}}]));
    let role = catalog.declare(Kind::Role, "r", json!({"takeOver": true}));
    catalog.admit();
    assert_eq!(reasons(&catalog, &role), [Reason::Forbidden]);
}

/// An engine whose rules have a depth.
struct WithDepth;

impl Rules for WithDepth {
    fn support(&self) -> &'static Support {
        &Support { writes: true, rules: true, depth: true, ..Support::NOTHING }
    }

    fn instead_of(&self, _: &str) -> &'static str {
        ""
    }

    fn urls<'a>(&self, _: &'a EngineSpec) -> Vec<(&'static str, &'a str)> {
        Vec::new()
    }

    fn may(&self, _: View<'_>, _: &Holdings<'_>, _: Verb, _: &str, _: Option<&ResolvedPolicy<'_>>) -> Decision {
        Decision::no("no workflows here")
    }
}

fn tenants_with_depth(depth: Option<Depth>) -> Value {
    json!([{"namespaces": ["*"], "limits": {"permissions": ["*"], "depth": depth}}])
}

#[test]
fn a_rule_deeper_than_the_limit_is_refused() {
    for (limit, depth, is_allowed) in [
        (Some(Depth::BusinessUnit), Depth::User, true),
        (Some(Depth::BusinessUnit), Depth::BusinessUnit, true),
        (Some(Depth::BusinessUnit), Depth::ParentChild, false),
        (None, Depth::Organization, true),
    ] {
        let mut catalog = catalog(&WithDepth, tenants_with_depth(limit));
        let role = catalog.declare(Kind::Role, "r", json!({"rules": [{"permissions": ["read"], "depth": depth}]}));
        catalog.admit();
        let expected = if is_allowed { vec![] } else { vec![Reason::Forbidden] };
        assert_eq!(reasons(&catalog, &role), expected, "{limit:?} {depth:?}");
        assert_eq!(catalog.get(&role).unwrap().in_force.is_some(), is_allowed);
    }
}

#[test]
fn a_tighter_depth_limit_lowers_the_rules_in_force_until_it_is_lifted() {
    let mut catalog = catalog(&WithDepth, tenants_with_depth(None));
    let role = catalog.declare(Kind::Role, "r", json!({"rules": [{"permissions": ["read"], "depth": "ParentChild"}]}));
    catalog.admit();
    for (limit, expected) in [(Some(Depth::User), Depth::User), (None, Depth::ParentChild)] {
        let tenants = serde_json::from_value(tenants_with_depth(limit)).unwrap();
        catalog.set_engine(EngineSpec { tenants, ..catalog.engine().clone() });
        catalog.admit();
        assert_eq!(catalog.get(&role).unwrap().role().unwrap().rules[0].depth, Some(expected));
    }
}
