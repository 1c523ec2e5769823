mod formats;

use serde_json::{Value, json};

use super::model::{self, CONTAINS, DEFINITION, FILTER, FLOW, GROUP, LINGERING, MANAGED_FOR, ROLE, ROLES, USER};
use super::rules::ServiceNow;
use crate::api::{Kind, Reason, SubjectKind, Verb, WORKFLOW};
use crate::grants::testing::{at, trusting};
use crate::grants::{Asker, Attributes, Catalog, Findings, Rules, SubjectId, View};
use crate::plan::{Context, InFlight, Object, Observed, Plan, Planner, Target, TargetIndex, Values};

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

fn joining(group: &str, subjects: &Value) -> Value {
    json!({"serviceNow": {"group": {"name": group}}, "subjects": subjects})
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
        (joining("a^b", &json!([])), Reason::InvalidSpec, "spec.serviceNow.group.name"),
        (joining("a", &json!([{"kind": "Group", "name": "b"}])), Reason::Unsupported, "spec.subjects[0].kind"),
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
        (
            json!({"workflows": [{"name": "w"}], "access": [
                {"kind": "User", "name": "a", "verbs": ["run"]},
                {"kind": "User", "name": "a", "verbs": ["view"], "startsAt": "2099-01-01T00:00:00Z"},
            ]}),
            "spec.access[0].verbs",
        ),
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
        "in ServiceNow's published tree for Australia, pd_author contains playbook.write contains playbook.designer_access \
         contains pd_shared.user"
    );
    assert!(holds("u_author").allowed && !holds("pd_cancel").allowed);
    let policy = view.policy(&key, &mut Findings::default());
    let allowed =
        Verb::ALL.into_iter().filter(|verb| ServiceNow.may(view, &holder, *verb, WORKFLOW, policy.as_ref()).allowed);
    assert_eq!(allowed.collect::<Vec<_>>(), [Verb::View, Verb::Edit, Verb::Delete]);
}

#[test]
fn without_an_instance_roles_lists_and_groups_decide_together() {
    let mut catalog = trusting(&ServiceNow);
    let people = [
        ("author", &["pd_author"][..]),
        ("expert", &["itil"]),
        ("both", &["pd_author", "itil"]),
        ("writer", &["playbook.write", "itil"]),
        ("auditor", &["admin", "snc_read_only"]),
        ("root", &["admin"]),
        ("fay", &["flow_admin"]),
        ("rita", &["fd_read"]),
    ];
    for (name, roles) in people {
        let includes: Vec<Value> = roles.iter().map(|role| builtin(role)).collect();
        catalog.declare(Kind::Role, name, json!({"includes": includes, "subjects": [{"kind": "User", "name": name}]}));
    }
    catalog.declare(Kind::Role, "desk", joining("Desk", &json!([{"kind": "User", "name": "member"}])));
    let of_desk = json!({"includes": [builtin("pd_restarter")], "subjects": [{"kind": "Group", "name": "Desk"}]});
    catalog.declare(Kind::Role, "of-desk", of_desk);
    let policies = [
        (DEFINITION, json!("ActivityDefinition"), json!([{"kind": "BuiltinRole", "name": "itil", "verbs": ["edit"]}])),
        (
            WORKFLOW,
            Value::Null,
            json!([
                {"kind": "BuiltinRole", "name": "public", "verbs": ["view"]},
                {"kind": "Group", "name": "Desk", "verbs": ["view", "run"]},
            ]),
        ),
    ]
    .map(|(kind, of, access)| {
        let spec = json!({"workflows": [{"name": "w", "type": of}], "access": access});
        (kind, catalog.declare(Kind::WorkflowPolicy, &kind.to_lowercase(), spec))
    });
    catalog.admit();
    let view = View::of(&catalog, at(0));
    for (kind, verb, expected) in [
        (DEFINITION, Verb::View, "both writer auditor root"),
        (DEFINITION, Verb::Edit, "both writer root"),
        (WORKFLOW, Verb::View, "author expert both writer auditor root fay rita member stranger"),
        (WORKFLOW, Verb::Run, "auditor root member"),
        (WORKFLOW, Verb::Restart, "auditor root member"),
        (WORKFLOW, Verb::Delete, "author both writer root"),
        (FLOW, Verb::View, "auditor root fay rita"),
        (FLOW, Verb::Edit, "root fay"),
    ] {
        let key = policies.iter().find(|(of, _)| *of == kind).map(|(_, key)| key);
        let policy = key.and_then(|key| view.policy(key, &mut Findings::default()));
        let allowed = people.map(|(name, _)| name).into_iter().chain(["member", "stranger"]).filter(|name| {
            let holder = view.holdings(&Asker::from(SubjectId::new(SubjectKind::User, *name)));
            ServiceNow.may(view, &holder, verb, kind, policy.as_ref()).allowed
        });
        assert_eq!(allowed.collect::<Vec<_>>().join(" "), expected, "{verb} {kind}");
    }
}

#[test]
fn every_member_of_a_roles_group_has_its_roles_and_a_limited_namespace_gets_no_group() {
    let tenants = json!([{"namespaces": ["ns"]}, {"namespaces": ["team"], "limits": {"builtinRoles": ["*"]}}]);
    let (mut catalog, mut desk) = (crate::grants::testing::catalog(&ServiceNow, tenants), joining("Desk", &json!([])));
    (desk["includes"], desk["externalName"]) = (json!([builtin("pd_author")]), json!("u_desk"));
    catalog.declare(Kind::Role, "desk", desk);
    let limited = catalog.declare(Kind::Role, "team/desk", joining("Admins", &json!([alice()])));
    catalog.admit();
    assert!(catalog.get(&limited).unwrap().findings.has(Reason::Forbidden));
    let view = View::of(&catalog, at(0));
    for (group, is_allowed) in [("Desk", true), ("Other", false)] {
        let also = vec![SubjectId::new(SubjectKind::Group, group)];
        let holder = view.holdings(&Asker { subject: SubjectId::new(SubjectKind::User, "bob"), also });
        let held = ["playbook.write", "u_desk"].map(|role| ServiceNow.holds(view, &holder, role, &Attributes::new()));
        assert_eq!(held.map(|it| it.allowed), [is_allowed; 2], "{group}");
    }
}

#[test]
fn public_and_flow_admin_are_warned_of() {
    let access = json!([{"kind": "BuiltinRole", "name": "public", "verbs": ["view"]}]);
    for (kind, spec, words) in [
        (Kind::WorkflowPolicy, json!({"workflows": [{"name": "w"}], "access": access}), "everyone passes"),
        (Kind::Role, json!({"includes": [builtin("flow_admin")]}), "flow_admin amounts to admin"),
        (Kind::Role, json!({"externalName": "flow_designer"}), "ServiceNow ships a role of this name"),
    ] {
        assert!(findings(kind, spec).warnings.iter().any(|it| it.message.contains(words)), "{words}");
    }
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
    let observed = instance(&[], &["playbook.admin", "pd_cancel"]);
    let inventory = plan(&mut catalog, &observed).outcomes.remove(&key).unwrap().inventory;
    catalog.remember(&key, crate::grants::Planned { inventory, ..Default::default() });
    catalog.declare(Kind::Role, "it", spec(json!([])));
    let remaining = plan(&mut catalog, &observed).outcomes.remove(&key).unwrap().remaining_access;
    assert_eq!(remaining[0].ways_in, ["group \"Desk\" still has pd_cancel through playbook.admin"]);

    let declared = json!({"includes": [builtin("playbook.admin")], "subjects": [{"kind": "Group", "name": "Desk"}]});
    catalog.declare(Kind::Role, "other", declared);
    assert_eq!(plan(&mut catalog, &observed).outcomes[&key].remaining_access, [], "what a Role gives is no way in");
}
