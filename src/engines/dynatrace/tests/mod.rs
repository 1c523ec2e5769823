mod offline;

use serde_json::{Value, json};

use super::language::meaning;
use super::model::{self};
use super::permissions::{ADMIN, READ, RUN, USE_SERVICE_USER, WRITE};
use super::rules::Dynatrace;
use crate::api::{Kind, Reason, SubjectKind, Verb, WORKFLOW, compact};
use crate::engines::marker::NamedMarker;
use crate::grants::testing::{at, key, trusting};
use crate::grants::{Asker, Attributes, Catalog, Findings, Rules, SubjectId, View};
use crate::plan::{Context, Direction, InFlight, Object, Observed, Plan, Planner, Target, TargetIndex};
use crate::review::{AccessReader, Ask, Reading};

fn plan(catalog: &mut Catalog, observed: &Observed) -> Plan {
    catalog.admit();
    let planner = Planner { cx: Context { view: View::of(catalog, at(100)), observed }, engine: &Dynatrace };
    let mut target_index = TargetIndex::default();
    catalog.keys().iter().for_each(|key| _ = planner.index(key, &mut target_index));
    planner.plan(&catalog.keys(), &mut target_index, InFlight::NOTHING)
}

fn alice() -> Value {
    json!([{"kind": "User", "name": "alice@example.com"}])
}

/// What `validate` finds in one Role.
fn findings(spec: Value) -> Findings {
    let mut catalog = trusting(&Dynatrace);
    let key = catalog.declare(Kind::Role, "role", spec);
    plan(&mut catalog, &Observed::assumed()).outcomes.remove(&key).unwrap().desired.findings
}

fn conditional(permission: &str, key: &str, operator: &str, value: &str) -> Value {
    json!({"rules": [{"permissions": [permission], "conditions": [{"key": key, "operator": operator, "values": [value]}]}]})
}

#[test]
fn mistakes_are_refused_with_a_way_out() {
    use Reason::{InvalidSpec, Unsupported};
    let pasted = |text: &str| json!({"dynatrace": {"statements": text}});
    let many: Vec<String> =
        (0..101).map(|i| format!("ALLOW storage:logs:read WHERE storage:host.name = 'h{i}';")).collect();
    for (spec, reason, expected) in [
        (
            json!({"rules": [{"permissions": ["automation:workflow:read"]}]}),
            InvalidSpec,
            "did you mean automation:workflows:read?",
        ),
        (json!({"rules": [{"permissions": ["automation:workflows:*"]}]}), InvalidSpec, "no wildcard"),
        (
            conditional(WRITE, "automation:workflowType", "Equals", "SIMPLE"),
            InvalidSpec,
            "did you mean automation:workflow-type?",
        ),
        (conditional(WRITE, "automation:workflow-type", "Equals", "simple"), InvalidSpec, "did you mean SIMPLE?"),
        (conditional(WRITE, "automation:workflow-type", "NotEquals", "SIMPLE"), Unsupported, "use Equals or In"),
        (conditional(RUN, "automation:workflow-id", "Equals", "1"), InvalidSpec, "use a WorkflowPolicy"),
        (
            conditional("storage:logs:read", "storage:host", "Equals", "x\"; ALLOW a:b:c"),
            InvalidSpec,
            "could end its string",
        ),
        (conditional("storage:logs:read", "storage:host", "Equals", "${bindParam:x}"), Unsupported, "template"),
        (
            pasted("ALLOW a:b:c;\n  ALLOW automation:workflows:wirte;"),
            InvalidSpec,
            "line 2, column 3: automation:workflows:wirte",
        ),
        (json!({"externalName": "ops (deny)"}), InvalidSpec, "kept for flowgrant"),
        (json!({"dynatrace": {"statements": many.join("\n")}, "subjects": alice()}), Unsupported, "101 statements"),
    ] {
        let problems = findings(spec).problems;
        assert!(
            matches!(&problems[..], [it] if it.reason == reason && it.to_string().contains(expected)),
            "{problems:?}"
        );
    }
}

#[test]
fn a_permission_that_dynatrace_may_have_added_only_warns() {
    let found = findings(json!({"rules": [{"permissions": ["automation:templates:manage", "storage:logs:read"]}]}));
    assert_eq!((found.problems.len(), found.warnings.len()), (0, 1));
}

#[test]
fn an_environment_id_cannot_send_the_token_elsewhere() {
    let block = json!({"environmentId": "example.com/", "accountUuid": "urn:dtaccount:1"});
    let engine = serde_json::from_value(json!({"dynatrace": block, "credentialsRef": {"name": "secret"}})).unwrap();
    let mut found = Findings::default();
    Dynatrace.check_engine(&engine, &mut found);
    assert_eq!(found.problems.len(), 2);
}

#[test]
fn long_names_stay_apart_and_their_markers_fit() {
    let [one, other] = ["a", "b"].map(|end| model::name_for(&key(Kind::Role, &("x".repeat(250) + end)), model::OWNERS));
    assert!(one != other && one.ends_with(model::OWNERS));
    let (namespace, environment) = ("n".repeat(63), "e".repeat(40));
    let marker = NamedMarker { name: &one, namespace: &namespace };
    let text = marker.text(&environment);
    assert!(text.len() <= 255);
    assert_eq!((NamedMarker::parse(&text, &environment), NamedMarker::parse(&text, "e")), (Some(marker), None));
}

/// Alice is in `sre`, which may run and owns `w1`. Bob is in `dev`, whose binding has a boundary that was not read.
fn account() -> Observed {
    let mut observed = Observed::default();
    let mut add = |kind, id: &str, fields: &[(&'static str, &[&str])]| {
        let object = fields
            .iter()
            .fold(Object::named(id), |object, (field, values)| object.with(*field, values.iter().copied()));
        observed.insert(Target::new(kind, id), object);
        observed.mark_listed(kind);
    };
    add(model::USER, "alice@example.com", &[(model::UID, &["a"])]);
    add(model::USER, "bob@example.com", &[(model::UID, &["b"])]);
    add(
        model::SERVICE_USER,
        "bot",
        &[(model::UID, &["s"]), (model::KNOWN_AS, &["bot"]), (model::EMAIL, &["s@example.com"])],
    );
    add(model::RIGHTS, "s", &[(model::STATEMENTS, &["ALLOW storage:logs:read"])]);
    add(model::GROUP, "sre", &[(model::MEMBERS, &["User alice@example.com"]), (model::POLICIES, &["Runner"])]);
    add(model::GROUP, "dev", &[(model::MEMBERS, &["User bob@example.com"]), (model::POLICIES, &["Runner"])]);
    let text = meaning::of_text(&format!(
        "ALLOW {RUN}; ALLOW {USE_SERVICE_USER} WHERE iam:service-user-email = 's@example.com'"
    ));
    let statements: Vec<&str> = text.iter().map(String::as_str).collect();
    let bounded = r#"{"group":"dev","boundaries":["unread"]}"#;
    let bound: [(_, &[&str]); 3] = [
        (model::GROUPS, &["sre"]),
        (model::REACHES, &["sre", "dev"]),
        (model::ACTUAL_BINDINGS, &[r#"{"group":"sre"}"#, bounded]),
    ];
    add(model::ACCOUNT, model::ACCOUNT, &[(model::READ_AT, &["2027-01-15T12:00:00Z"]), (model::ENVIRONMENT, &["e"])]);
    add(model::POLICY, "Runner", &[&bound[..], &[(model::STATEMENTS, &statements)]].concat());
    add(
        WORKFLOW,
        "w1",
        &[
            (model::OWNER, &["Group sre"]),
            (model::VISIBILITY, &["Owner"]),
            (model::ACTOR, &["ServiceUser bot"]),
            (model::TYPE, &[]),
        ],
    );
    add(
        WORKFLOW,
        "w2",
        &[
            (model::OWNER, &["0f"]),
            (model::VISIBILITY, &["Team"]),
            (model::ACTOR, &["User bob@example.com"]),
            (model::TYPE, &[]),
        ],
    );
    observed
}

#[test]
fn an_import_plans_no_change_and_names_what_it_leaves_out() {
    let (observed, mut catalog) = (account(), trusting(&Dynatrace));
    assert!(Dynatrace.wanted(&observed).is_empty());
    let imported = Dynatrace.import(&observed);
    assert_eq!(
        [imported.roles.len(), imported.grants.len(), imported.policies.len(), imported.left_out.len()],
        [1, 1, 2, 3]
    );
    imported.roles.iter().for_each(|(name, spec)| _ = catalog.declare(Kind::Role, name, compact(spec)));
    imported.grants.iter().for_each(|(name, spec)| _ = catalog.declare(Kind::ServiceUserGrant, name, compact(spec)));
    for policy in &imported.policies {
        let mut spec = compact(&policy.spec);
        spec["workflows"] = json!([{"id": policy.workflow.id}]);
        catalog.declare(Kind::WorkflowPolicy, &policy.workflow.id, spec);
    }
    let plan = plan(&mut catalog, &observed);
    assert_eq!(plan.changes, []);
    assert!(
        plan.unknown().is_empty() && plan.outcomes.values().all(|it| it.desired.findings.problems.is_empty()),
        "{plan:?}"
    );
}

#[test]
fn live_answers_follow_bindings_and_admit_what_they_cannot_tell() {
    let (observed, private, public) = (account(), Target::new(WORKFLOW, "w1"), Target::new(WORKFLOW, "w2"));
    let answers = |ask| -> Vec<_> {
        let reading = Reading::of(&observed);
        let (people, _) = Dynatrace.people(reading).into_parts();
        people.iter().map(|asker| Some(Dynatrace.decide(reading, asker, ask).ok()?.allowed)).collect()
    };
    assert_eq!(answers(Ask::Workflow(Verb::Run, &private)), [Some(true), Some(false), Some(false)]);
    assert_eq!(answers(Ask::Workflow(Verb::Run, &public)), [Some(true), None, Some(false)]);
    assert_eq!(answers(Ask::Workflow(Verb::Edit, &public)), [Some(false); 3]);
    assert_eq!(answers(Ask::Use("bot")), [Some(true), None, Some(false)]);
    assert_eq!(
        answers(Ask::Permission("storage:logs:read", &Attributes::new())),
        [Some(false), Some(false), Some(true)]
    );
}

#[test]
fn a_deny_is_in_place_before_the_allow_and_outlasts_a_missing_role() {
    let (mut observed, mut catalog) = (account(), trusting(&Dynatrace));
    let included =
        catalog.declare(Kind::Role, "no-admin", json!({"rules": [{"permissions": [ADMIN], "effect": "Deny"}]}));
    let spec = json!({"rules": [{"permissions": [READ]}], "includes": [{"kind": "Role", "name": "no-admin"}], "subjects": alice()});
    let role = catalog.declare(Kind::Role, "role", spec);
    let mut first = plan(&mut catalog, &observed);
    for change in &first.changes {
        let restricts = change.target.id.ends_with(model::DENY) || change.field == model::MANAGED_FOR;
        assert_eq!(change.direction, if restricts { Direction::Narrows } else { Direction::Widens }, "{change:?}");
        let object = observed.get(&change.target).found().cloned().unwrap_or_default();
        observed.insert(
            change.target.clone(),
            object.with(change.field.clone(), &change.after).with(model::MANAGED_FOR, ["ns"]),
        );
    }
    assert_eq!(first.changes.len(), 8);
    catalog.remember(&role, first.outcomes.remove(&role).unwrap().planned());
    catalog.remove(&included);
    assert_eq!(plan(&mut catalog, &observed).changes, []);
}

#[test]
fn a_role_that_a_group_holds_cannot_own_a_workflow() {
    let mut catalog = trusting(&Dynatrace);
    catalog.declare(Kind::Role, "team", json!({"subjects": [{"kind": "Group", "name": "sre"}]}));
    let spec = json!({"workflows": [{"id": "w2"}], "owner": {"kind": "Role", "name": "team"}});
    let policy = catalog.declare(Kind::WorkflowPolicy, "policy", spec);
    let plan = plan(&mut catalog, &account());
    assert!(plan.changes.is_empty() && plan.outcomes[&policy].desired.findings.has(Reason::Unsupported));
}

#[test]
fn a_deny_beats_a_service_user_grant() {
    let mut catalog = trusting(&Dynatrace);
    catalog.declare(Kind::ServiceUserGrant, "bot", json!({"serviceUser": {"name": "bot"}, "grantedTo": alice()}));
    let may_use = |catalog: &mut Catalog| {
        catalog.admit();
        let view = View::of(catalog, at(100));
        Dynatrace
            .may_use(view, &view.holdings(&Asker::from(SubjectId::new(SubjectKind::User, "alice@example.com"))), "bot")
            .allowed
    };
    assert!(may_use(&mut catalog));
    catalog.declare(
        Kind::Role,
        "barred",
        json!({"rules": [{"permissions": [USE_SERVICE_USER], "effect": "Deny"}], "subjects": alice()}),
    );
    assert!(!may_use(&mut catalog));
}
