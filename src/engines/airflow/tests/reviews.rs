use serde_json::{Value, json};

use super::{Scene, editing, role, user, with};
use crate::api::{Kind, Reason, SubjectKind, Verb, WORKFLOW};
use crate::engines::PRODUCTS;
use crate::engines::airflow::model::{ACCESS, VERBS};
use crate::engines::airflow::rules::Airflow;
use crate::grants::testing::{at, trusting};
use crate::grants::{Findings, SubjectId};
use crate::plan::Target;
use crate::review::{AccessReader, Live, Question, adopt, compare};

/// The verbs that someone has on the DAG `a`, each with the mark that the answer has, if any.
fn verbs(scene: &Scene, name: &str, is_live: bool) -> Vec<(Verb, Option<&'static str>)> {
    let (view, live) = (scene.view(), is_live.then(|| Live::new(&Airflow, &scene.observed)));
    let rulings = VERBS.into_iter().filter_map(|verb| {
        let entry = view.catalog.policy_of(WORKFLOW, "a", "a", &[]);
        let policy = entry.and_then(|entry| view.policy(&entry.declared.key, &mut Findings::default()));
        let question = Question::Workflow { verb, target: Target::new(WORKFLOW, "a"), policy };
        let ruling = question.put(view, &SubjectId::new(SubjectKind::User, name).into(), live.as_ref());
        ruling.allowed.then_some((verb, ruling.basis.mark()))
    });
    rulings.collect()
}

#[test]
fn a_global_right_turns_edit_into_run_under_each_name_of_the_account() {
    let mut scene = Scene::new();
    let subjects = [user("alice@example.com"), user("bob")];
    scene.declare(Kind::Role, "r", json!({"rules": [{"permissions": ["DAG Runs.can_create"]}], "subjects": subjects}));
    scene.declare(Kind::WorkflowPolicy, "p", editing([user("alice@example.com")]));
    scene.converge();
    let declared = [(Verb::Run, None), (Verb::Edit, None)];
    for (name, is_live) in [("alice@example.com", false), ("Alice@example.com", true), ("alice", true)] {
        assert_eq!(verbs(&scene, name, is_live), declared, "{name}");
    }
    assert_eq!([verbs(&scene, "bob", false), verbs(&scene, "bob", true)], [[]; 2]);

    scene.set_permission("Viewer", "DAGs.can_read", true);
    scene.set_member("bob", "Viewer", true);
    assert_eq!(verbs(&scene, "bob", true), [(Verb::View, Some("unmanaged"))]);
}

#[test]
fn the_builtin_roles_are_known_without_asking() {
    for (name, count) in [("Public", 0), ("Viewer", 1), ("User", 6), ("Op", 6), ("Admin", 6), ("hand-made", 0)] {
        let mut scene = Scene::new();
        let spec = json!({"includes": [{"kind": "BuiltinRole", "name": name}], "subjects": [user("alice")]});
        scene.declare(Kind::Role, "r", spec);
        assert_eq!(verbs(&scene, "alice", false).len(), count, "{name}");
    }
}

#[test]
fn an_import_plans_no_change_and_names_what_it_leaves_out() {
    let mut scene = Scene::new();
    for name in ["sre", "SRE", "a/b"] {
        scene.add_role(name);
        scene.set_permission(name, "Pools.can_read", true);
        scene.set_member("alice", name, true);
        for right in ["DAG.can_edit", "DAG Run.can_edit"] {
            scene.toggle(WORKFLOW, "a", ACCESS, &format!("{right} to {name}"), true);
        }
    }
    scene.set_member("bob", "Viewer", true);
    scene.toggle(WORKFLOW, "b", ACCESS, "DAG Run.can_create to sre", true);
    let imported = Airflow.import(&scene.observed);
    assert_eq!((imported.roles.len(), imported.policies.len()), (4, 1));
    assert_eq!(imported.left_out.len(), 3, "{:?}", imported.left_out);
    assert!(imported.left_out[2].starts_with("the DAG b: no verbs give exactly"));
    for mode in ["Observe", "Enforce"] {
        for it in adopt(&imported, "engine", scene.catalog.rules().support(), &scene.observed) {
            scene.declare(it.kind, &it.name, with(it.spec, "mode", mode));
        }
        for outcome in scene.plan().outcomes.values() {
            assert_eq!((&outcome.drift[..], &outcome.desired.findings.problems[..]), (&[][..], &[][..]));
        }
    }
}

/// The summaries of what changes when some resources are declared beside a Role for members from a login.
fn diff(before: &[(Kind, Value)], after: &[(Kind, Value)]) -> Vec<String> {
    let [before, after] = [before, after].map(|resources| {
        let mut scene = Scene::new();
        scene.declare(Kind::Role, "login", json!({"externalName": "sre"}));
        for (kind, spec) in resources {
            scene.declare(*kind, "x", spec.clone());
        }
        scene.catalog
    });
    compare(&before, &after, &Airflow, at(0)).into_iter().map(|change| change.summary).collect()
}

#[test]
fn a_diff_tells_a_tag_from_a_name_and_shows_members_from_a_login() {
    let policy = |selector: Value| [(Kind::WorkflowPolicy, with(editing([role("login")]), "workflows", [selector]))];
    let changes = diff(&policy(json!({"name": "pay"})), &policy(json!({"tag": "pay"})));
    assert_eq!(changes.len(), 3, "{changes:?}");
    assert!(changes[0].starts_with("BuiltinRole sre gains edit") && changes[0].contains("tag=pay"), "{changes:?}");
    assert!(changes[2].starts_with("BuiltinRole sre loses edit") && !changes[2].contains("tag="), "{changes:?}");
}

#[test]
fn editing_users_is_an_escalation_path() {
    let role = json!({"rules": [{"permissions": ["Users.can_edit"]}], "subjects": [user("bob")]});
    assert_eq!(
        diff(&[], &[(Kind::Role, role)])[0],
        "new escalation path: bob can reach all that an admin may do: change who holds what with Users.can_edit through x"
    );
}

#[test]
fn every_other_engine_refuses_a_tag() {
    for product in PRODUCTS {
        let mut catalog = trusting(product.rules);
        let policy =
            catalog.declare(Kind::WorkflowPolicy, "p", json!({"workflows": [{"tag": "pay"}], "mode": "Observe"}));
        catalog.admit();
        let problems = &catalog.get(&policy).unwrap().findings.problems;
        let is_refused =
            problems.iter().any(|it| it.reason == Reason::Unsupported && it.path == "spec.workflows[0].tag");
        assert_eq!(is_refused, product.rules.support().block != "airflow");
    }
}
