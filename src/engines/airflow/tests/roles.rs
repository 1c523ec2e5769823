use serde_json::{Value, json};

use super::{NONE, Scene, role, user, with};
use crate::api::{Kind, Reason};
use crate::engines::airflow::model::{EXISTS, IS_OPERATOR, MADE_FOR, MEMBERS, PERMISSIONS, ROLE, ROLES, USER};
use crate::engines::airflow::names;
use crate::grants::testing::{at, key};
use crate::plan::Target;

fn giving(permission: &str, subjects: &[Value]) -> Value {
    json!({"rules": [{"permissions": [permission]}], "subjects": subjects})
}

#[test]
fn derived_names_fit_the_database_and_stay_apart() {
    let long = |end: &str| names::role_of(&key(Kind::Role, &format!("ns/{}{end}", "x".repeat(60))));
    let made = [long("a"), long("b"), names::personal_role("a/b"), names::personal_role("a?b")];
    assert!(made.iter().all(|name| name.len() <= 64 && names::is_derived(name) && names::is_addressable(name)));
    assert_eq!(made.iter().collect::<std::collections::BTreeSet<_>>().len(), made.len());
    assert_eq!(names::role_of(&key(Kind::Role, "ns/sre")), "flowgrant.ns.sre");
    assert_eq!(names::personal_role("Alice@example.com"), "flowgrant.user_alice@example.com");
    assert_eq!(names::made_for("bot", &names::service_email("bot", "team")), Some("team"));
    assert_eq!(names::made_for("other", &names::service_email("bot", "team")), None);
}

#[test]
fn what_airflow_cannot_hold_is_refused_before_any_write() {
    for (spec, reason) in [
        (giving("DAG:a.can_read", &[]), Reason::Unsupported),
        (giving("DAG Run:a.can_create", &[]), Reason::Unsupported),
        (giving("DAGs.read", &[]), Reason::InvalidSpec),
        (giving("*.can_read", &[]), Reason::InvalidSpec),
        (json!({"externalName": "Viewer"}), Reason::Conflict),
        (json!({"externalName": "a/b"}), Reason::InvalidSpec),
        (json!({"externalName": "x".repeat(65)}), Reason::InvalidSpec),
        (json!({"externalName": "flowgrant.user_alice"}), Reason::InvalidSpec),
        (json!({"includes": [{"kind": "BuiltinRole", "name": "flowgrant.other.admins"}]}), Reason::InvalidSpec),
        (json!({"subjects": [{"kind": "Group", "name": "sre"}]}), Reason::Unsupported),
    ] {
        let mut scene = Scene::new();
        let role = scene.declare(Kind::Role, "r", spec.clone());
        assert_eq!((scene.reasons(&role), scene.converge()), (vec![reason], vec![]), "{spec}");
    }
}

#[test]
fn rules_are_copied_to_each_holding_role_and_a_builtin_role_is_a_second_membership() {
    let mut scene = Scene::new();
    scene.set_member("alice", "Op", true);
    scene.declare(Kind::Role, "login", json!({"externalName": "sre"}));
    scene.declare(Kind::Role, "team", json!({"subjects": [user("ALICE@example.com")]}));
    let viewer = json!([{"kind": "BuiltinRole", "name": "Viewer"}]);
    let spec = with(giving("Pools.can_edit", &[role("team"), role("login")]), "includes", viewer);
    let pools = scene.declare(Kind::Role, "pools", spec);
    scene.converge();
    for name in ["sre", "flowgrant.ns.team", "flowgrant.ns.pools"] {
        assert_eq!(scene.get(ROLE, name, PERMISSIONS), ["Pools.can_edit"], "{name}");
    }
    assert_eq!(scene.get(USER, "alice", ROLES), ["Op", "Viewer", "flowgrant.ns.team"]);

    scene.catalog.begin_deleting(&pools);
    scene.catalog.admit();
    scene.converge();
    assert_eq!([scene.get(ROLE, "sre", PERMISSIONS), scene.get(ROLE, "flowgrant.ns.pools", EXISTS)], [NONE; 2]);
    assert_eq!(scene.get(USER, "alice", ROLES), ["Op", "flowgrant.ns.team"]);
}

#[test]
fn a_derived_role_is_exact_and_a_chosen_one_keeps_its_other_members_and_outlives_its_resource() {
    let mut scene = Scene::new();
    scene.declare(Kind::Role, "derived", giving("Pools.can_edit", &[user("alice")]));
    let chosen =
        scene.declare(Kind::Role, "chosen", with(giving("Pools.can_edit", &[user("alice")]), "externalName", "sre"));
    scene.converge();
    for name in ["flowgrant.ns.derived", "sre"] {
        scene.set_member("bob", name, true);
        scene.set_permission(name, "DAGs.can_edit", true);
    }
    scene.converge();
    assert_eq!(scene.get(USER, "bob", ROLES), ["sre"]);
    for name in ["flowgrant.ns.derived", "sre"] {
        assert_eq!(scene.get(ROLE, name, PERMISSIONS), ["Pools.can_edit"]);
    }

    scene.catalog.begin_deleting(&chosen);
    scene.catalog.admit();
    scene.converge();
    assert_eq!(
        (scene.get(ROLE, "sre", MEMBERS), scene.get(ROLE, "sre", PERMISSIONS)),
        (vec!["bob".to_owned()], vec![])
    );
}

#[test]
fn a_name_that_comes_to_lead_to_two_accounts_gives_nothing_new_and_takes_nothing() {
    let mut scene = Scene::new();
    let team = scene.declare(Kind::Role, "team", json!({"subjects": [user("alice@example.com")]}));
    scene.converge();
    scene.add_user("alice@example.com", "other@example.com");
    assert_eq!((scene.converge(), scene.reasons(&team)), (vec![], vec![Reason::Conflict]));
    assert_eq!(scene.get(ROLE, "flowgrant.ns.team", MEMBERS), ["alice"]);
}

#[test]
fn a_limited_namespace_chooses_no_name_and_reaches_nobody_beyond_its_subjects() {
    let mut scene = Scene::new();
    let named = with(giving("Pools.can_edit", &[user("alice")]), "externalName", "sre");
    let named = scene.declare(Kind::Role, "team/named", named);
    assert_eq!((scene.converge(), scene.reasons(&named)), (vec![], vec![Reason::Forbidden]));

    scene.declare(Kind::Role, "both", json!({"subjects": [user("alice"), user("bob")]}));
    scene.declare(Kind::Role, "team/pools", giving("Pools.can_edit", &[with(role("both"), "namespace", "ns")]));
    let disguised = json!({"subjects": [{"kind": "ServiceUser", "name": "bob"}]});
    let disguised = scene.declare(Kind::Role, "team/disguised", disguised);
    scene.converge();
    assert_eq!(scene.get(ROLE, "flowgrant.ns.both", PERMISSIONS), NONE);
    assert_eq!(scene.get(ROLE, "flowgrant.team.pools", MEMBERS), ["alice"]);
    assert_eq!(scene.get(USER, "bob", ROLES), ["flowgrant.ns.both"]);
    assert_eq!(scene.reasons(&disguised), [Reason::Forbidden]);
}

#[test]
fn where_logins_set_the_roles_no_membership_is_written() {
    let mut scene = Scene::with_block(&json!({"url": "https://airflow.example.com", "membership": "External"}));
    let team = scene.declare(Kind::Role, "team", json!({"subjects": [user("alice")]}));
    let login = scene.declare(Kind::Role, "login", with(giving("Pools.can_edit", &[]), "externalName", "sre"));
    let bot = scene.declare(Kind::ServiceUserGrant, "bot", json!({"serviceUser": {"name": "bot", "create": true}}));
    assert_eq!(scene.converge(), ["Widens exists flowgrant.ns.team", "Widens exists sre", "Widens permissions sre"]);
    assert_eq!(
        [team, bot, login].map(|key| scene.reasons(&key)),
        [&[Reason::Unsupported][..], &[Reason::Unsupported], &[]]
    );
}

#[test]
fn the_operators_own_account_and_roles_are_never_changed() {
    let mut scene = Scene::new();
    scene.add_role("operator");
    for target in [Target::new(USER, "bob"), Target::new(ROLE, "operator")] {
        scene.observed.amend(&target, |object| object.flag(IS_OPERATOR, true));
    }
    let adopting = with(giving("Pools.can_edit", &[user("bob")]), "externalName", "operator");
    let adopting = scene.declare(Kind::Role, "adopting", adopting);
    assert_eq!((scene.converge(), scene.reasons(&adopting)), (vec![], vec![Reason::Forbidden; 2]));
}

#[test]
fn a_service_user_gets_its_role_first_and_goes_early_and_an_existing_account_is_only_named() {
    let mut scene = Scene::new();
    let grant = |name: &str| json!({"serviceUser": {"name": name, "create": true}, "expiresAt": at(100)});
    scene.declare(Kind::ServiceUserGrant, "bot", grant("bot"));
    scene.declare(Kind::ServiceUserGrant, "bob", grant("bob"));
    assert_eq!(scene.converge(), ["Widens exists flowgrant.user_bot", "Widens madeFor bot", "Widens roles bot"]);
    assert_eq!(scene.get(USER, "bot", MADE_FOR), ["ns"]);
    scene.now = 67;
    assert_eq!(scene.converge(), ["Narrows roles bot", "Narrows madeFor bot", "Narrows exists flowgrant.user_bot"]);
}
