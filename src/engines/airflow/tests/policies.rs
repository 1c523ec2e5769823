use serde_json::json;

use super::{NONE, Scene, editing, role, user, with};
use crate::api::{Kind, Reason, WORKFLOW};
use crate::engines::airflow::model::{ACCESS, IS_DELETED, LAST_PARSED, MEMBERS, ROLE, ROLES, UNDONE, USER};
use crate::grants::testing::at;
use crate::plan::Target;

const ALICE: &str = "flowgrant.user_alice";

fn edit_dag(scene: &mut Scene, id: &str, field: &'static str, content: &[&str]) {
    scene.observed.amend(&Target::new(WORKFLOW, id), |dag| dag.with(field, content.iter().copied()));
}

#[test]
fn a_verb_is_refused_unless_what_it_brings_along_is_given_for_as_long() {
    let entry = |verbs: &[&str], until: i64| with(with(user("alice"), "verbs", verbs), "expiresAt", at(until));
    for (access, is_accepted) in [
        (vec![entry(&["run"], 900)], false),
        (vec![entry(&["run"], 900), entry(&["edit"], 800)], false),
        (vec![entry(&["run"], 900), with(user("bob"), "verbs", ["edit"])], false),
        (vec![entry(&["restart", "edit"], 900)], false),
        (vec![entry(&["share"], 900)], false),
        (vec![entry(&["run"], 800), entry(&["edit", "restart", "cancel"], 900)], true),
    ] {
        let mut scene = Scene::new();
        let policy = scene.declare(Kind::WorkflowPolicy, "p", json!({"workflows": [{"id": "a"}], "access": access}));
        assert_eq!(scene.reasons(&policy).contains(&Reason::Unsupported), !is_accepted, "{access:?}");
        assert_eq!(scene.converge().is_empty(), !is_accepted);
    }
}

#[test]
fn rights_go_on_every_holding_role_and_strays_go_before_any_role_is_made() {
    let mut scene = Scene::new();
    edit_dag(&mut scene, "a", ACCESS, &["DAG.can_delete to Op"]);
    scene.declare(Kind::Role, "team", json!({}));
    scene.declare(Kind::Role, "leads", json!({"includes": [role("team")], "externalName": "leads"}));
    scene.declare(Kind::WorkflowPolicy, "p", editing([role("team"), user("alice")]));
    assert_eq!(scene.converge()[0], "Narrows access a");
    assert_eq!(scene.editors(), ["flowgrant.ns.team", ALICE, "leads"]);
    assert_eq!(scene.get(WORKFLOW, "a", ACCESS).len(), 3);

    scene.set_member("bob", ALICE, true);
    scene.converge();
    assert_eq!(scene.get(ROLE, ALICE, MEMBERS), ["alice"]);
}

#[test]
fn a_role_whose_members_nobody_keeps_carries_no_grant_to_a_former_one() {
    let mut scene = Scene::new();
    scene.declare(Kind::Role, "team", json!({"subjects": [user("alice"), user("bob")]}));
    scene.declare(Kind::WorkflowPolicy, "p", editing([role("team")]));
    scene.converge();
    scene.declare(Kind::Role, "team", json!({"subjects": [user("alice"), user("bob")], "mode": "Observe"}));
    assert_eq!(scene.converge(), NONE);
    scene.declare(Kind::Role, "team", json!({"subjects": [user("alice")], "mode": "Observe"}));
    scene.converge();
    assert_eq!(scene.editors(), [ALICE]);
}

#[test]
fn grants_end_early_by_the_cache_even_while_suspended() {
    for (cache, end, suspend) in [("30s", 67, false), ("30s", 67, true), ("0s", 100, false)] {
        let mut scene = Scene::with_block(&json!({"url": "https://airflow.example.com", "permissionCache": cache}));
        let lapsing = |name| with(user(name), "expiresAt", at(100));
        let specs =
            [(Kind::Role, json!({"subjects": [lapsing("bob")]})), (Kind::WorkflowPolicy, editing([lapsing("alice")]))];
        for suspend in [false, suspend] {
            for (kind, spec) in &specs {
                scene.declare(*kind, "x", with(spec.clone(), "suspend", suspend));
            }
            scene.converge();
        }
        assert!(scene.plan().outcomes.values().all(|outcome| outcome.desired.next_expiry == Some(at(end))));
        scene.now = end - 1;
        assert_eq!((scene.converge(), scene.editors()), (vec![], vec![ALICE.to_owned()]));
        scene.now = end;
        scene.converge();
        assert_eq!([scene.editors(), scene.get(USER, "alice", ROLES), scene.get(USER, "bob", ROLES)], [NONE; 3]);
    }
}

#[test]
fn a_dag_stays_matched_without_its_tag_and_a_deleted_one_loses_every_right() {
    let mut scene = Scene::new();
    let tag = |scene: &mut Scene, id: &str, tags: &[&str]| {
        scene.observed.amend(&Target::new(WORKFLOW, id), |dag| dag.tagged(tags.iter().copied()));
    };
    tag(&mut scene, "a", &["pay"]);
    tag(&mut scene, "b", &["payroll"]);
    let spec = |who| with(editing([user(who)]), "workflows", json!([{"tag": "pay"}]));
    scene.declare(Kind::WorkflowPolicy, "p", spec("bob"));
    scene.converge();
    assert_eq!(scene.get(WORKFLOW, "b", ACCESS), NONE);

    tag(&mut scene, "a", &[]);
    scene.declare(Kind::WorkflowPolicy, "p", spec("alice"));
    let rival = scene.declare(Kind::WorkflowPolicy, "rival", editing([]));
    scene.converge();
    assert_eq!((scene.editors(), scene.reasons(&rival)), (vec![ALICE.to_owned()], vec![Reason::Conflict]));

    edit_dag(&mut scene, "a", IS_DELETED, &["true"]);
    scene.converge();
    assert_eq!(scene.editors(), NONE);
}

#[test]
fn a_tag_reaches_no_dag_beyond_the_limits() {
    let mut scene = Scene::new();
    for id in ["a", "b"] {
        scene.observed.amend(&Target::new(WORKFLOW, id), |dag| dag.tagged(["pay"]));
    }
    let spec = with(editing([user("alice")]), "workflows", json!([{"tag": "pay"}]));
    let policy = scene.declare(Kind::WorkflowPolicy, "team/p", spec);
    scene.converge();
    assert_eq!((scene.editors(), scene.get(WORKFLOW, "b", ACCESS)), (vec![ALICE.to_owned()], vec![]));
    assert_eq!(scene.reasons(&policy), [Reason::Forbidden]);
}

/// Each step is the time of the DAG's last parse, and whether its rights were wiped. Returns whether the policy has
/// stopped granting.
fn yields_after(steps: &[(&str, bool)]) -> (Scene, bool) {
    let mut scene = Scene::new();
    let policy = scene.declare(Kind::WorkflowPolicy, "p", editing([user("alice")]));
    scene.converge();
    for (parsed, is_wiped) in steps {
        edit_dag(&mut scene, "a", LAST_PARSED, &[parsed]);
        if *is_wiped {
            edit_dag(&mut scene, "a", ACCESS, &["DAG.can_read to Op"]);
        }
        scene.converge();
    }
    let yields = scene.reasons(&policy) == [Reason::Conflict];
    assert_eq!(scene.editors().is_empty(), yields);
    (scene, yields)
}

#[test]
fn only_what_each_parse_undoes_is_a_conflict() {
    assert!(!yields_after(&[("1", true)]).1);
    assert!(!yields_after(&[("0", true), ("0", true), ("0", true)]).1, "hand edits with no parse");
    assert!(!yields_after(&[("1", true), ("2", false), ("3", true), ("4", false), ("5", true)]).1, "corrections last");
    assert!(yields_after(&[("1", true), ("2", true)]).1);
    assert!(yields_after(&[("1", true), ("2", true), ("3", false), ("4", true)]).1);
}

#[test]
fn a_grant_that_is_slow_to_be_written_is_no_reversal() {
    let mut scene = Scene::new();
    let policy = scene.declare(Kind::WorkflowPolicy, "p", editing([user("alice")]));
    for _ in 0..2 {
        let intent = scene.plan().outcomes[&policy].planned();
        scene.catalog.remember(&policy, intent);
    }
    scene.converge();
    assert!(scene.plan().outcomes[&policy].inventory.iter().all(|item| item.field != UNDONE));
}

#[test]
fn in_a_conflict_the_difference_shows_and_an_expiry_still_revokes() {
    let mut scene = Scene::new();
    let policy =
        scene.declare(Kind::WorkflowPolicy, "p", editing([with(user("alice"), "expiresAt", at(100)), user("bob")]));
    let from_code = ["DAG.can_edit to Op", "DAG.can_edit to flowgrant.user_alice"];
    for parsed in ["1", "2"] {
        scene.converge();
        edit_dag(&mut scene, "a", LAST_PARSED, &[parsed]);
        edit_dag(&mut scene, "a", ACCESS, &from_code);
    }
    assert_eq!(scene.converge(), NONE);
    let outcome = &scene.plan().outcomes[&policy];
    assert!(outcome.desired.findings.problems[0].message.ends_with("the rights of Op stay"));
    assert_eq!(outcome.drift[0].before[..], from_code);
    scene.now = 100;
    scene.converge();
    assert_eq!((scene.editors(), scene.reasons(&policy)), (vec!["Op".to_owned()], vec![Reason::Conflict]));
}

#[test]
fn an_edit_or_a_request_ends_the_conflict() {
    let contested = || yields_after(&[("1", true), ("2", true)]).0;
    let mut scene = contested();
    scene.declare(Kind::WorkflowPolicy, "p", editing([user("bob")]));
    scene.converge();
    assert_eq!(scene.get(WORKFLOW, "a", ACCESS), ["DAG.can_edit to flowgrant.user_bob"]);

    let mut scene = contested();
    scene.catalog.keys().iter().for_each(|key| scene.catalog.set_requested(key, true));
    scene.converge();
    assert_eq!(scene.editors(), [ALICE]);
}
