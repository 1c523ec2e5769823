use serde_json::{Value, json};

use super::document::{Settings, list_text, with_permissions};
use super::model::{EVERYONE, IS_OPERATOR, MALFORMED, ROLE, USER, USER_ROLE};
use super::rules::Keep;
use crate::api::{Kind, Reason};
use crate::grants::View;
use crate::grants::testing::{at, trusting};
use crate::plan::{Context, InFlight, Object, Observed, Planner, Target, TargetIndex, values};

#[test]
fn a_list_is_read_as_keep_reads_it() {
    for (yaml, expected) in [
        ("name: x", vec![EVERYONE]),
        ("permissions:", vec![EVERYONE]),
        ("permissions: []", vec![EVERYONE]),
        ("permissions: ''", vec![EVERYONE]),
        ("permissions: [admin]", vec![]),
        ("permissions: [' NOC ', Admin, Everyone]", vec!["everyone", "noc"]),
        ("workflow: {permissions: [noc]}", vec!["noc"]),
        ("alert: {permissions: [noc]}", vec!["noc"]),
        ("permissions: noc", vec![MALFORMED]),
        ("permissions: [noc, 123]", vec![MALFORMED, "noc"]),
    ] {
        assert_eq!(Settings::parse(yaml).unwrap().permissions(), values(expected), "{yaml}");
    }
}

#[test]
fn only_an_explicit_everyone_is_written_as_an_empty_list() {
    assert_eq!(list_text(&values([EVERYONE])), "[]");
    assert_eq!(list_text(&values([""; 0])), r#"["admin"]"#);
    assert_eq!(list_text(&values([MALFORMED])), r#"["admin"]"#);
}

#[test]
fn a_name_stays_one_entry() {
    let names = values(["yes", "a\", \"noc", "b\\", "c]\nsteps: []", "zoë\u{2028}x", "12:30"]);
    let edited = with_permissions("workflow:\n  name: x\n", &names, false).unwrap();
    assert_eq!(edited.lines().count(), 3);
    assert_eq!(Settings::parse(&edited).unwrap().permissions(), names);
}

#[test]
fn only_the_list_is_edited() {
    let alice = values(["alice"]);
    for (before, after) in [
        (
            "  permissions:\n  - noc\n  steps:\n  - permissions: é\n",
            "  permissions: [\"alice\"]\n  steps:\n  - permissions: é\n",
        ),
        ("  text: |\n    permissions: [x]\n", "  text: |\n    permissions: [x]\n  permissions: [\"alice\"]\n"),
        ("  text: |+\n    kept\n\n...\n", "  text: |+\n    kept\n\n  permissions: [\"alice\"]\n"),
        ("  \"permissions\": null\n  on: 'yes'\n", "  permissions: [\"alice\"]\n  on: 'yes'\n"),
    ] {
        assert_eq!(
            with_permissions(&format!("workflow:\n{before}"), &alice, false),
            Some(format!("workflow:\n{after}"))
        );
    }
    for unexpected in ["", "workflow: {name: x}\n", "workflow:\n- x\n", "workflow:\n  name: [x\n", "name: x\n"] {
        assert_eq!(with_permissions(unexpected, &alice, false), None, "{unexpected}");
    }
    let ends_amid_a_kept_field = "workflow:\n  permissions: &list\n  - ";
    assert_eq!(with_permissions(ends_amid_a_kept_field, &alice, false), None);
    for misread in ["workflow:\n &anchor:\n  id: x\n", "workflow:\n ?\n  permissions"] {
        assert_eq!(with_permissions(misread, &alice, false), None, "{misread}");
    }
    for more in ["other:\n", "other:\n  id: y\n", "---\nworkflow:\n  id: y\n"] {
        assert_eq!(with_permissions(&format!("workflow:\n  id: x\n{more}"), &alice, false), None, "{more}");
    }
}

#[test]
fn neither_the_last_admin_nor_the_operator_is_demoted() {
    for (operator, demoted) in [("", vec!["a", "b"]), ("a", vec!["b", "c"])] {
        let mut observed = Observed::default();
        for name in ["a", "b", "c"] {
            observed.insert(
                Target::new(USER, name),
                Object::named(name).with(USER_ROLE, ["admin"]).flag(IS_OPERATOR, name == operator),
            );
        }
        let mut catalog = trusting(&Keep);
        let subjects = ["a", "b", "c"].map(|name| json!({"kind": "User", "name": name}));
        let role = catalog.declare(
            Kind::Role,
            "all",
            json!({"includes": [{"kind": "BuiltinRole", "name": "noc"}], "subjects": subjects}),
        );
        let scope = catalog.admit().into_iter().collect();
        let planner = Planner { cx: Context { view: View::of(&catalog, at(0)), observed: &observed }, engine: &Keep };
        let plan = planner.plan(&scope, &mut TargetIndex::default(), InFlight::NOTHING);
        assert_eq!(plan.changes.iter().map(|change| change.target.id.as_str()).collect::<Vec<_>>(), demoted);
        assert_eq!(plan.outcomes[&role].desired.findings.problems[0].reason, Reason::Forbidden);
    }
}

/// The changes of every round, as `kind id`, and the reasons of the problems that are left.
fn forecast(users: &[(&str, &str)], roles: &[(&str, Value)]) -> (Vec<String>, Vec<Reason>) {
    let mut observed = Observed::default();
    for (name, role) in users {
        observed.insert(Target::new(USER, *name), Object::named(*name).with(USER_ROLE, [*role]));
    }
    observed.mark_listed(ROLE);
    let mut catalog = trusting(&Keep);
    for (name, spec) in roles {
        catalog.declare(Kind::Role, name, spec.clone());
    }
    let scope = catalog.admit().into_iter().collect();
    let planner = Planner { cx: Context { view: View::of(&catalog, at(0)), observed: &observed }, engine: &Keep };
    let plan = crate::reconcile::forecast(planner, &scope).plan;
    let problems = plan.outcomes.values().flat_map(|outcome| &outcome.desired.findings.problems);
    (plan.changes.iter().map(|change| change.target.to_string()).collect(), problems.map(|it| it.reason).collect())
}

#[test]
fn a_forecast_gives_a_custom_role_once_it_is_stored() {
    let role = json!({
        "externalName": "runner",
        "rules": [{"permissions": ["execute:workflows"]}],
        "subjects": [{"kind": "User", "name": "a"}],
    });
    let (changes, problems) = forecast(&[("a", "webhook")], &[("runner", role)]);
    assert_eq!(changes, ["role runner", "user a"]);
    assert_eq!(problems, []);
}

#[test]
fn a_forecast_lets_the_last_admin_go_only_after_another_has_come() {
    let giving = |role, user| json!({"includes": [{"kind": "BuiltinRole", "name": role}], "subjects": [{"kind": "User", "name": user}]});
    let users = [("a", "admin"), ("b", "webhook")];
    let (changes, problems) = forecast(&users, &[("old", giving("noc", "a")), ("new", giving("admin", "b"))]);
    assert_eq!(changes, ["user b", "user a"]);
    assert_eq!(problems, []);

    let (changes, problems) = forecast(&users, &[("old", giving("noc", "a")), ("new", giving("noc", "b"))]);
    assert_eq!(changes, ["user b"]);
    assert_eq!(problems, [Reason::Forbidden]);
}
