use proptest::prelude::*;
use serde_json::{Value, json};

use super::model::{self, CONTAINS, DEFAULTS, FILTER, GROUP, LINGERING, MALFORMED, MANAGED_FOR, ROLE, ROLES, USER};
use super::permission::{ACTIONS, Document, Names, entry, parse_entry};
use super::query;
use super::rules::ServiceNow;
use crate::api::{Kind, Operator, Reason, RuleCondition, SubjectKind, Verb, WORKFLOW};
use crate::grants::testing::{at, seeded, trusting};
use crate::grants::{Asker, Attributes, Catalog, Findings, Rules, SubjectId, View};
use crate::plan::{Context, InFlight, Object, Observed, Plan, Planner, Target, TargetIndex, Values, values};

fn builtin(name: &str) -> Value {
    json!({"kind": "BuiltinRole", "name": name})
}

fn alice() -> Value {
    json!({"kind": "User", "name": "alice"})
}

fn plan(catalog: &mut Catalog, observed: &Observed) -> Plan {
    catalog.admit();
    let planner = Planner { cx: Context { view: View::of(catalog, at(0)), observed }, engine: &ServiceNow };
    planner.plan(&catalog.keys(), &mut TargetIndex::default(), InFlight::NOTHING)
}

fn findings(kind: Kind, spec: Value) -> Findings {
    let mut catalog = trusting(&ServiceNow);
    let key = catalog.declare(kind, "it", spec);
    plan(&mut catalog, &Observed::assumed()).outcomes.remove(&key).unwrap().desired.findings
}

fn filtering(condition: &Value) -> Value {
    json!({"serviceNow": {"contentFilters": [{"name": "a", "table": "sys_pd_activity_definition", "conditions": [condition]}]}})
}

#[test]
fn what_cannot_be_enforced_is_refused_at_its_field() {
    let condition = |key, operator, value| filtering(&json!({"key": key, "operator": operator, "values": [value]}));
    let policy = |of: Value, mut subject: Value, verbs: Value| {
        subject["verbs"] = verbs;
        json!({"workflows": [{"name": "w", "type": of}], "access": [subject]})
    };
    let (activity, in_filter) = (json!("ActivityDefinition"), "spec.serviceNow.contentFilters[0].conditions[0]");
    let roles = [
        (json!({"includes": [builtin("security_admin")]}), Reason::Unsupported, "spec.includes[0].name"),
        (json!({"includes": [builtin("snc_internal"), builtin("snc_external")]}), Reason::Conflict, "spec.includes"),
        (json!({"rules": [{"permissions": ["pd_author"]}]}), Reason::Unsupported, "spec.rules"),
        (json!({"subjects": [builtin("itil")]}), Reason::Unsupported, "spec.subjects[0].kind"),
        (json!({"subjects": [{"kind": "Group", "name": "a^NQb"}]}), Reason::InvalidSpec, "spec.subjects[0].name"),
        (json!({"externalName": "pd_author"}), Reason::Conflict, "spec.externalName"),
        (json!({"externalName": "a,admin"}), Reason::InvalidSpec, "spec.externalName"),
        (condition("label", "Equals", "a^NQactive=true"), Reason::InvalidSpec, in_filter),
        (condition("label", "Equals", "javascript:gs.now()"), Reason::InvalidSpec, in_filter),
        (condition("label", "In", "a,b"), Reason::InvalidSpec, in_filter),
        (condition("labelISNOTEMPTY", "Equals", "a"), Reason::InvalidSpec, in_filter),
        (condition("label", "Match", "a*"), Reason::InvalidSpec, in_filter),
    ];
    let policies = [
        (json!({"workflows": [{"name": "w"}], "runAs": {"kind": "System"}}), "spec.runAs"),
        (policy(json!("Flow"), alice(), json!(["run"])), "spec.access"),
        (policy(Value::Null, alice(), json!(["run"])), "spec.access[0].verbs"),
        (policy(Value::Null, alice(), json!(["view", "edit"])), "spec.access[0].verbs"),
        (policy(activity.clone(), builtin("itil"), json!(["view"])), "spec.access[0].verbs"),
        (policy(activity, alice(), json!(["edit"])), "spec.access[0].kind"),
    ];
    let roles = roles.into_iter().map(|(spec, reason, path)| (Kind::Role, spec, reason, path));
    let policies = policies.into_iter().map(|(spec, path)| (Kind::WorkflowPolicy, spec, Reason::Unsupported, path));
    for (kind, spec, reason, path) in roles.chain(policies) {
        let problems = findings(kind, spec.clone()).problems;
        assert_eq!(problems.iter().map(|it| (it.reason, &*it.path)).collect::<Vec<_>>(), [(reason, path)], "{spec}");
    }
}

#[test]
fn a_filter_is_pointless_only_beside_a_role_that_the_stock_rules_favour() {
    for (role, pointless) in [("pd_author", true), ("delegated_developer", true), ("playbook.write", false)] {
        let mut spec = filtering(&json!({"key": "sys_scope.name", "operator": "Equals", "values": ["Payments"]}));
        spec["includes"] = json!([builtin(role)]);
        let findings = findings(Kind::Role, spec);
        assert_eq!(findings.problems, []);
        assert_eq!(findings.warnings.iter().any(|it| it.message.contains("restricts nobody")), pointless, "{role}");
    }
}

#[test]
fn without_an_instance_the_published_tree_decides() {
    let mut catalog = trusting(&ServiceNow);
    catalog.declare(
        Kind::Role,
        "authors",
        json!({"externalName": "u_author", "includes": [builtin("pd_author")], "subjects": [alice()]}),
    );
    let access = json!([{"kind": "BuiltinRole", "name": "playbook.write", "verbs": ["view"]}]);
    let key = catalog.declare(Kind::WorkflowPolicy, "p", json!({"workflows": [{"name": "w"}], "access": access}));
    catalog.admit();
    let view = View::of(&catalog, at(0));
    let holder = view.holdings(&Asker::from(SubjectId::new(SubjectKind::User, "alice")));
    let holds = |role| ServiceNow.holds(view, &holder, role, &Attributes::new());
    assert_eq!(
        holds("pd_shared.user").because[1],
        "in ServiceNow's published tree, pd_author contains playbook.write contains pd_shared.user"
    );
    assert!(holds("u_author").allowed && !holds("pd_cancel").allowed);
    let policy = view.policy(&key, &mut Findings::default());
    let allowed =
        Verb::ALL.into_iter().filter(|verb| ServiceNow.may(view, &holder, *verb, WORKFLOW, policy.as_ref()).allowed);
    assert_eq!(allowed.collect::<Vec<_>>(), [Verb::View, Verb::Edit, Verb::Delete]);
}

fn holder(name: &str, roles: &[&str]) -> Object {
    Object::named(name).with(ROLES, roles.iter().copied()).with(LINGERING, Values::new())
}

/// Alice and the group Desk, with these roles, and a few stock roles.
fn instance(of_alice: &[&str], of_desk: &[&str]) -> Observed {
    let mut observed = Observed::default();
    observed.insert(Target::new(USER, "1"), holder("alice", of_alice));
    observed.insert(Target::new(GROUP, "2"), holder("Desk", of_desk));
    for (name, contains) in [("pd_cancel", None), ("playbook.admin", Some("pd_cancel"))] {
        observed.insert(Target::new(ROLE, name), Object::named(name).with(CONTAINS, contains));
    }
    for kind in [USER, GROUP, ROLE, FILTER] {
        observed.mark_listed(kind);
    }
    observed
}

#[test]
fn a_custom_role_is_made_before_it_is_given_and_deleted_after_it_is_taken() {
    let mut catalog = trusting(&ServiceNow);
    let mut spec = filtering(&json!({"key": "label", "operator": "Equals", "values": ["a"]}));
    (spec["externalName"], spec["includes"], spec["subjects"]) =
        (json!("u"), json!([builtin("pd_cancel")]), json!([alice()]));
    let key = catalog.declare(Kind::Role, "it", spec);
    let fields = |plan: &Plan| plan.changes.iter().map(|change| change.field.clone()).collect::<Vec<_>>();
    let mut making = plan(&mut catalog, &instance(&[], &[]));
    assert_eq!(fields(&making), [MANAGED_FOR, model::OPENS, CONTAINS, ROLES]);

    let mut made = instance(&["u"], &[]);
    made.insert(Target::new(ROLE, "u"), Object::named("u").with(MANAGED_FOR, ["ns"]).with(CONTAINS, ["pd_cancel"]));
    made.insert(Target::new(FILTER, "u/a"), Object::default().with(model::OPENS, [model::INCOMPLETE]));
    catalog.remember(&key, making.outcomes.remove(&key).unwrap().planned());
    catalog.begin_deleting(&key);
    assert_eq!(fields(&plan(&mut catalog, &made)), [ROLES, model::OPENS, CONTAINS, MANAGED_FOR]);
}

#[test]
fn what_a_group_keeps_through_another_role_is_named() {
    let mut catalog = trusting(&ServiceNow);
    let spec = |subjects: Value| json!({"includes": [builtin("pd_cancel")], "subjects": subjects});
    let key = catalog.declare(Kind::Role, "it", spec(json!([{"kind": "Group", "name": "Desk"}])));
    let observed = instance(&[], &["playbook.admin"]);
    let inventory = plan(&mut catalog, &observed).outcomes.remove(&key).unwrap().inventory;
    catalog.remember(&key, crate::grants::Planned { inventory, ..Default::default() });
    catalog.declare(Kind::Role, "it", spec(json!([])));
    let mut revoked = plan(&mut catalog, &observed);
    let outcome = revoked.outcomes.remove(&key).unwrap();
    assert_eq!(
        outcome.desired.findings.warnings[0].message,
        "pd_cancel was revoked, but group \"Desk\" still has pd_cancel through playbook.admin"
    );
    assert!(revoked.changes.is_empty() && outcome.drift.is_empty());

    catalog.remember(&key, outcome.planned());
    catalog.begin_deleting(&key);
    let deleted = plan(&mut catalog, &observed);
    assert!(deleted.changes.is_empty() && deleted.outcomes[&key].inventory.is_empty(), "a note holds up no deletion");
}

#[test]
fn an_empty_or_strange_permission_is_not_read_as_nobody() {
    for (text, marker) in [
        ("", DEFAULTS),
        ("{}", DEFAULTS),
        (r#"{"VIEW":[]}"#, DEFAULTS),
        ("[]", MALFORMED),
        (r#"{"VIEW":1}"#, MALFORMED),
    ] {
        assert_eq!(Document::parse(text).entries(&Names::new()), values([marker]), "{text}");
    }
}

fn entries() -> impl Strategy<Value = Values> {
    let one = (0..ACTIONS.len(), prop::sample::select(&[USER, GROUP, ROLE][..]), "[ab: ]{1,2}");
    prop::collection::btree_set(one.prop_map(|(action, kind, name)| entry(ACTIONS[action].0, kind, &name)), 0..8)
        .prop_map(Values::from_iter)
}

fn text() -> impl Strategy<Value = String> {
    let pieces = ["a", "B", ",", "^", "^OR", "=", "IN", " ", "\n", "javascript:", "JAVASCRIPT:"];
    prop::collection::vec(prop::sample::select(pieces.to_vec()), 0..4).prop_map(|pieces| pieces.concat())
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn a_permission_reads_back_as_written_and_never_as_the_defaults(states in prop::collection::vec(entries(), 1..4)) {
        let mut names = Names::from([((ROLE, "0".to_owned()), model::ADMIN.to_owned())]);
        let (mut document, mut before) = (Document::parse("{}"), Values::new());
        for after in states {
            let added = after.difference(&before).filter_map(|entry| parse_entry(entry));
            let added: Vec<_> = added.map(|(verb, kind, name)| (verb, kind, format!("id of {name}"))).collect();
            names.extend(added.iter().map(|(_, kind, id)| ((*kind, id.clone()), id["id of ".len()..].to_owned())));
            document = Document::parse(&document.rewritten(&names, &after, &added, "0"));
            prop_assert_eq!(&document.entries(&names), &after);
            before = after;
        }
    }

    #[test]
    fn a_query_asks_for_exactly_its_values(given in prop::collection::vec(text(), 1..4)) {
        let given: Vec<&str> = given.iter().map(String::as_str).collect();
        if let Some(query) = query::any_of("name", &given) {
            let asked: Vec<&str> = match query.strip_prefix("nameIN") {
                Some(list) => list.split([',', '^']).collect(),
                None => query.split('^').map(|term| term.split_once('=').unwrap().1).collect(),
            };
            prop_assert_eq!(asked, given);
            prop_assert!(!query.to_lowercase().contains("javascript:"));
        }
    }

    #[test]
    fn a_condition_is_one_term_on_its_own_column(key in "[a-b_.^=N]{1,3}", values in prop::collection::vec(text(), 1..3)) {
        for operator in [Operator::Equals, Operator::NotEquals, Operator::In, Operator::NotIn, Operator::StartsWith] {
            if let Ok(term) = query::term(&RuleCondition { key: key.clone(), operator, values: values.clone() }) {
                prop_assert_eq!(query::columns_of(&term).collect::<Vec<_>>(), [key.as_str()]);
                prop_assert!(!term.contains('^') && (!operator.takes_list() || term.split(',').count() == values.len()));
            }
        }
    }
}
