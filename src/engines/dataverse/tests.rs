use proptest::prelude::*;
use serde_json::{Value, json};

use super::model::{self, ALL_DEPTHS, DESKTOP_FLOW, MACHINE, PRIVILEGES, ROLE, Right, SERVICE_USER, TEAM, USER};
use super::rules::Dataverse;
use crate::api::{Kind, Reason, SubjectKind, Verb, WORKFLOW};
use crate::grants::testing::{at, seeded, trusting};
use crate::grants::{Asker, Attributes, Findings, Rules, SubjectId, View};
use crate::plan::{Change, Context, Observed, Planner, Target, Translate, Values};

const ID: &str = "0b6f5c1e-8a52-4f0e-9d3b-2f4f6f1f7a10";

fn findings(kind: Kind, spec: Value) -> Findings {
    let mut catalog = trusting(&Dataverse);
    catalog.declare(kind, "it", spec);
    catalog.admit();
    let cx = Context { view: View::of(&catalog, at(100)), observed: &Observed::assumed() };
    Planner { cx, engine: &Dataverse }.review(Vec::new).remove(0).1
}

#[test]
fn what_dataverse_cannot_do_is_refused_without_asking_it() {
    use Reason::{InvalidSpec, Unsupported};
    let rule = |name: &str, depth: Option<&str>| json!({"rules": [{"permissions": [name], "depth": depth}]});
    let column = json!({"dataverse": {"columns": [{"table": "a.b", "column": "c", "allow": ["read"]}]}});
    let over_stock_role = json!({"externalName": "app opener", "rules": [{"permissions": ["prvA"], "depth": "User"}]});
    let teams = |teams: &[Value]| json!({"dataverse": {"groupTeams": teams}});
    let twice = [json!({"group": ID}), json!({"group": ID, "membership": "MembersAndGuests"})];
    let by_glob = json!({"workflows": [{"name": "a*"}], "owner": {"kind": "ServiceUser", "name": ID}});
    let on_machine = json!({"workflows": [{"name": "a", "type": "Machine"}], "runAs": {"kind": "Owner"}});
    let of_person =
        json!({"workflows": [{"name": "a"}], "owner": {"kind": "User", "name": "a"}, "requires": ["prvFlow"]});
    for (kind, spec, reason, path) in [
        (Kind::Role, rule("prvReadWorkflow", None), InvalidSpec, "spec.rules[0]"),
        (Kind::Role, rule("prv*", Some("User")), InvalidSpec, "spec.rules[0].permissions[0]"),
        (Kind::Role, rule("prvReadUser", Some("User")), Unsupported, "spec.rules[0].permissions[0]"),
        (Kind::Role, rule("prvFlow", Some("ParentChild")), Unsupported, "spec.rules[0].permissions[0]"),
        (Kind::Role, rule("prvreadsolution", Some("User")), Unsupported, "spec.rules[0].permissions[0]"),
        (Kind::Role, rule("prvAppendToWebResource", Some("ParentChild")), Unsupported, "spec.rules[0].permissions[0]"),
        (Kind::Role, rule("prvExportToExcel", Some("User")), Unsupported, "spec.rules[0].permissions[0]"),
        (Kind::Role, over_stock_role, Unsupported, "spec.externalName"),
        (Kind::Role, teams(&[json!({"group": "SRE"})]), InvalidSpec, "spec.dataverse.groupTeams[0].group"),
        (Kind::Role, teams(&twice), InvalidSpec, "spec.dataverse.groupTeams[1]"),
        (Kind::Role, json!({"externalName": "basic user"}), Unsupported, "spec.externalName"),
        (Kind::Role, json!({"externalName": format!("{ID} is mine")}), InvalidSpec, "spec.externalName"),
        (Kind::Role, column, InvalidSpec, "spec.dataverse.columns[0].table"),
        (Kind::WorkflowPolicy, json!({"workflows": [{"id": ID.to_uppercase()}]}), InvalidSpec, "spec.workflows[0].id"),
        (Kind::WorkflowPolicy, by_glob, InvalidSpec, "spec.workflows[0].name"),
        (Kind::WorkflowPolicy, on_machine, Unsupported, "spec.workflows[0].type"),
        (Kind::WorkflowPolicy, of_person, Unsupported, "spec.requires"),
        (
            Kind::ServiceUserGrant,
            json!({"serviceUser": {"name": "bot", "create": true}}),
            InvalidSpec,
            "spec.serviceUser.name",
        ),
    ] {
        let problems = findings(kind, spec.clone()).problems;
        assert_eq!(problems.iter().map(|it| (it.reason, &*it.path)).collect::<Vec<_>>(), [(reason, path)], "{spec}");
    }
}

#[test]
fn a_stock_role_is_not_filled_with_included_rules_either() {
    let mut catalog = trusting(&Dataverse);
    catalog.declare(Kind::Role, "rules", json!({"rules": [{"permissions": ["prvA"], "depth": "User"}]}));
    let spec = json!({"externalName": "App Opener", "includes": [{"kind": "Role", "name": "rules"}]});
    let key = catalog.declare(Kind::Role, "it", spec);
    catalog.admit();
    let cx = Context { view: View::of(&catalog, at(100)), observed: &Observed::assumed() };
    let reviewed = Planner { cx, engine: &Dataverse }.review(Vec::new);
    assert!(reviewed.iter().any(|(role, findings)| *role == key && findings.has(Reason::Unsupported)), "{reviewed:?}");
}

#[test]
fn a_limit_on_an_application_users_name_covers_it_with_its_prefix() {
    let tenants = json!([{"namespaces": ["ns"], "limits": {"actors": ["bot"], "builtinRoles": ["*"]}}]);
    for (name, is_allowed) in [("bot", true), ("# bot", true), ("# other", false)] {
        let mut catalog = crate::grants::testing::catalog(&Dataverse, tenants.clone());
        let grant = catalog.declare(Kind::ServiceUserGrant, "g", json!({"serviceUser": {"name": name}}));
        let includes = [json!({"kind": "BuiltinRole", "name": "Basic User"})];
        let subjects = [json!({"kind": "ServiceUser", "name": name})];
        let role = catalog.declare(Kind::Role, "r", json!({"includes": includes, "subjects": subjects}));
        catalog.admit();
        let is_forbidden = [grant, role].map(|key| catalog.get(&key).unwrap().findings.has(Reason::Forbidden));
        assert_eq!(is_forbidden, [!is_allowed; 2], "{name}");
    }
}

#[test]
fn what_only_looks_like_something_refused_is_accepted() {
    let alike = ["prvReadpay_Solution", "prvReadUserQuery", "prvActivateSynchronousWorkflow"];
    let teams = ["Members", "Owners"].map(|membership| json!({"group": ID, "membership": membership}));
    let subjects = [json!({"kind": "Group", "name": ID})];
    for spec in [
        json!({"rules": [{"permissions": alike, "depth": "User"}]}),
        json!({"externalName": "Delegate"}),
        json!({"includes": [{"kind": "BuiltinRole", "name": "Basic User"}], "dataverse": {"groupTeams": teams}, "subjects": subjects}),
    ] {
        assert_eq!(findings(Kind::Role, spec.clone()), Findings::default(), "{spec}");
    }
}

#[test]
fn microsofts_roles_count_as_they_are_shipped_and_the_answer_says_so() {
    for (role, verb, kind, allowed, because) in [
        ("system customizer", Verb::Edit, WORKFLOW, true, "as Microsoft ships it"),
        ("Power Automate Operator", Verb::Run, DESKTOP_FLOW, true, "as Microsoft ships it"),
        ("Power Automate Operator", Verb::Append, WORKFLOW, false, "prvWriteWorkflow"),
        ("Power Automate Operator", Verb::Run, MACHINE, false, "prvAppendToflowmachine"),
        ("Environment Maker", Verb::View, WORKFLOW, false, "only owned and shared rows"),
        ("Basic User", Verb::View, MACHINE, false, "counts Basic User as Microsoft ships it"),
        ("Sales Manager", Verb::View, WORKFLOW, false, "only the environment can tell what comes with Sales Manager"),
    ] {
        let mut catalog = trusting(&Dataverse);
        let subjects = [json!({"kind": "User", "name": "ann"})];
        catalog.declare(
            Kind::Role,
            "r",
            json!({"includes": [{"kind": "BuiltinRole", "name": role}], "subjects": subjects}),
        );
        catalog.admit();
        let view = View::of(&catalog, at(100));
        let holder = view.holdings(&Asker::from(SubjectId::new(SubjectKind::User, "ann")));
        let decision = Dataverse.may(view, &holder, verb, kind, None);
        assert!(decision.allowed == allowed && decision.because.join("\n").contains(because), "{role}: {decision:?}");
        let elsewhere = Dataverse.holds(view, &holder, "prvReadAccount", &Attributes::new());
        assert!(elsewhere.because.join("\n").contains("only the environment can tell"), "{role}: {elsewhere:?}");
    }
}

#[test]
fn view_alone_is_said_to_allow_running_a_flow() {
    for (verbs, kind, warns) in [
        (json!(["view"]), None, true),
        (json!(["view", "run"]), None, false),
        (json!(["view"]), Some("Machine"), false),
    ] {
        let spec = json!({"workflows": [{"name": "a", "type": kind}], "access": [{"kind": "User", "name": "a", "verbs": verbs}]});
        let warnings = findings(Kind::WorkflowPolicy, spec).warnings;
        assert_eq!(warnings.iter().any(|it| it.message.contains("one right")), warns, "{warnings:?}");
    }
}

#[test]
fn the_manifests_decide_as_dataverse_does() {
    let mut catalog = trusting(&Dataverse);
    let user = |name: &str| json!({"kind": "User", "name": name});
    let rule = |names: &[&str], depth: &str| json!({"permissions": names, "depth": depth});
    let column = json!({"table": "flowsession", "column": "outputs", "allow": ["read"]});
    for (name, mut spec) in [
        ("reader", json!({"rules": [rule(&["prvreadworkflow", "prvAssignWorkflow", "prvReadflowmachine"], "User")]})),
        ("unit", json!({"rules": [rule(&["prvReadWorkflow"], "ParentChild")], "dataverse": {"columns": [column]}})),
        ("admin", json!({"includes": [{"kind": "BuiltinRole", "name": "system administrator"}]})),
    ] {
        spec["subjects"] = json!([user(name)]);
        catalog.declare(Kind::Role, name, spec);
    }
    let shared = |name| json!({"kind": "User", "name": name, "verbs": ["run", "assign"]});
    let spec = json!({"workflows": [{"name": "a"}], "access": [shared("reader"), shared("roleless")]});
    let policy = catalog.declare(Kind::WorkflowPolicy, "p", spec);
    catalog.admit();
    let view = View::of(&catalog, at(100));
    let policy = view.policy(&policy, &mut Findings::default());
    let holder = |name: &str| view.holdings(&Asker::from(SubjectId::new(SubjectKind::User, name)));
    for (name, verb, kind, allowed, because) in [
        ("reader", Verb::Run, WORKFLOW, true, "shares it with User reader"),
        ("reader", Verb::Run, DESKTOP_FLOW, false, "also takes prvReaddesktopflowbinary"),
        ("reader", Verb::Run, MACHINE, false, "does nothing without prvAppendToflowmachine"),
        ("reader", Verb::Assign, WORKFLOW, false, "prvWriteWorkflow"),
        ("roleless", Verb::View, WORKFLOW, false, "does nothing without prvReadWorkflow"),
        ("unit", Verb::View, WORKFLOW, false, "--live"),
        ("admin", Verb::Run, DESKTOP_FLOW, true, "System Administrator"),
        ("admin", Verb::Cancel, WORKFLOW, false, "has no cancel"),
    ] {
        let decision = Dataverse.may(view, &holder(name), verb, kind, policy.as_ref());
        assert!(decision.allowed == allowed && decision.because.join("\n").contains(because), "{name}: {decision:?}");
    }
    for (permission, depth, allowed) in [
        ("prvReadWorkflow", "BusinessUnit", true),
        ("prvReadWorkflow", "Organization", false),
        ("prvReadWorkflow", "Deep", false),
        ("flowsession.outputs:read", "User", true),
        ("flowsession.outputs:update", "User", false),
    ] {
        let with = Attributes::from([("depth".to_owned(), depth.to_owned())]);
        assert_eq!(Dataverse.holds(view, &holder("unit"), permission, &with).allowed, allowed, "{permission} {depth}");
    }
}

/// Objects in environments are found by these ids, so they can never change.
#[test]
fn own_ids_are_fixed() {
    assert_eq!(model::own_id(ROLE, "flowgrant.finance.auditor"), "9c1798c1-4f71-5361-8bb4-64ccbd9595aa");
}

fn privileges(depths: [Option<usize>; 3]) -> Values {
    let held = ["prvA", "prvAB", "prvB"].into_iter().zip(depths);
    held.filter_map(|(name, depth)| Some(model::privilege(name, ALL_DEPTHS[depth?]))).collect()
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn no_name_changes_what_a_share_means(name in r"(User|Group|Read|[ :()é]|: Write){1,8}", right in 0..7usize) {
        for (kind, key) in [(USER, &*name), (TEAM, ID), (SERVICE_USER, ID)] {
            let label = model::label(&Target::new(kind, ID), &name);
            let share = model::share(&label, Right::ALL[right]);
            prop_assert_eq!(model::parse_share(&share), Some((&*label, Right::ALL[right])));
            prop_assert_eq!(model::parse_label(&label), Some((kind, key)));
        }
    }

    #[test]
    fn the_step_between_two_roles_has_each_privilege_at_the_lesser_depth(
        before in proptest::array::uniform3(proptest::option::of(0..4usize)),
        after in proptest::array::uniform3(proptest::option::of(0..4usize)),
    ) {
        let change = Change::new(Target::new(ROLE, "r"), PRIVILEGES, privileges(before), privileges(after));
        let catalog = trusting(&Dataverse);
        let cx = Context { view: View::of(&catalog, at(0)), observed: &Observed::default() };
        prop_assert_eq!(Dataverse.common_ground(cx, &change), privileges([0, 1, 2].map(|i| before[i].min(after[i]))));
    }
}
