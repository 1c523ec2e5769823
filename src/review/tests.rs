use std::collections::BTreeSet;

use proptest::prelude::*;
use serde_json::{Value, json};

use super::escalation::{Escalation, escalations};
use super::{MemberIndex, warn_of_escalations};
use crate::api::{Kind, SubjectKind, Verb, WORKFLOW, compact};
use crate::engines::{PRODUCTS, Product};
use crate::grants::testing::{at, catalog, seeded};
use crate::grants::{Catalog, Findings, View};

pub(super) fn product(block: &str) -> &'static Product {
    PRODUCTS.iter().find(|product| product.rules.support().block == block).unwrap()
}

/// `yaml` maps `role/NAME`, `policy/NAME` and `grant/NAME` to specs, and `tenants` to the Engine's.
pub(super) fn load(block: &str, yaml: &str) -> Catalog {
    let mut resources: serde_json::Map<String, Value> = serde_yaml::from_str(yaml).unwrap();
    let mut catalog =
        catalog(product(block).rules, resources.remove("tenants").unwrap_or(json!([{"namespaces": ["*"]}])));
    for (key, spec) in resources {
        let (kind, name) = key.split_once('/').unwrap();
        let kind = Kind::ALL.into_iter().find(|known| known.as_str().to_lowercase().ends_with(kind)).unwrap();
        catalog.declare(kind, name, spec);
    }
    catalog.admit();
    assert!(catalog.entries().all(|entry| entry.in_force.is_some()), "{:?}", catalog.entries().collect::<Vec<_>>());
    catalog
}

fn paths(block: &str, yaml: &str) -> Vec<String> {
    let catalog = load(block, yaml);
    let member_index = MemberIndex::new(View::of(&catalog, at(0)), MemberIndex::subjects_of(&[&catalog]));
    let found = escalations(&member_index, product(block).access_reader);
    let warned = warn_of_escalations(View::of(&catalog, at(0)), product(block).access_reader);
    assert_eq!(warned.iter().all(|(_, findings)| findings.warnings.is_empty()), found.is_empty());
    found.iter().map(Escalation::summary).collect()
}

pub(super) const KEEP: &str = "
tenants: [{namespaces: [ns]}, {namespaces: ['team-*'], limits: {workflows: ['Team *']}}]
role/responders:
  includes: [{kind: BuiltinRole, name: noc}]
  subjects: [{kind: User, name: alice}, {kind: User, name: carol}]
role/on-call: {subjects: [{kind: User, name: alice, expiresAt: '2030-01-01T00:00:00Z'}]}
role/leads: {includes: [{kind: Role, name: on-call}], subjects: []}
policy/restarts: {workflows: [{name: A}, {name: B}], access: [{kind: Role, name: on-call, verbs: [run]}]}
";

pub(super) const DYNATRACE: &str = "
role/user:
  rules: [{permissions: [automation:workflows:read, automation:workflows:run]}]
  subjects: [{kind: User, name: alice}, {kind: User, name: bob}]
role/logs: {rules: [{permissions: [storage:logs:read]}], subjects: [{kind: ServiceUser, name: bot}]}
grant/bot: {serviceUser: {name: bot}, grantedTo: [], consent: {permissions: ['storage:logs:read']}}
policy/triage:
  {workflows: [{name: T}], owner: {kind: User, name: alice}, visibility: Owner, runAs: {kind: ServiceUser, name: bot}}
";

#[test]
fn running_a_workflow_reaches_what_its_actor_holds() {
    let path = |who| format!("{who} can reach storage:logs:read: run \"T\", which runs as ServiceUser bot");
    assert_eq!(paths("dynatrace", DYNATRACE), [path("alice")]);
    assert_eq!(
        paths("dynatrace", &DYNATRACE.replace("visibility: Owner", "visibility: Team")),
        [path("alice"), path("bob")]
    );
    let holds_it_too =
        DYNATRACE.replace("subjects: [{kind: ServiceUser", "subjects: [{kind: User, name: alice}, {kind: ServiceUser");
    assert_eq!(paths("dynatrace", &holds_it_too), [""; 0]);

    let denied = "role/denied: {subjects: [{kind: User, name: alice}], rules: [{effect: Deny, \
        permissions: [storage:logs:read], conditions: [{key: 'storage:host.name', operator: Equals, values: [a]}]}]}";
    assert_eq!(paths("dynatrace", &format!("{holds_it_too}{denied}")), [path("alice")]);
}

#[test]
fn a_path_goes_on_through_a_service_user_that_is_used_but_not_one_that_is_only_run() {
    let yaml = DYNATRACE.replace("grantedTo: []", "grantedTo: [{kind: User, name: bob}]")
        + "role/events: {rules: [{permissions: [storage:events:write]}], subjects: [{kind: ServiceUser, name: root}]}\n\
           grant/root: {serviceUser: {name: root}, grantedTo: [{kind: Role, name: logs}]}";
    let found = paths("dynatrace", &yaml);
    let onward = "bob can reach storage:events:write: use ServiceUser bot, then use ServiceUser root through logs";
    assert!(found.contains(&onward.to_owned()), "{found:#?}");
    assert_eq!(found.iter().filter(|path| path.starts_with("alice")).count(), 1, "{found:#?}");
}

#[test]
fn an_editor_can_lift_only_the_lists_that_keep_them_out() {
    assert_eq!(paths("keep", KEEP), [""; 0]);
    assert_eq!(paths("keep", &KEEP.replace("name: noc", "name: admin")), [""; 0]);
    assert_eq!(
        paths("keep", &KEEP.replace("name: noc", "name: workflowrunner")),
        [
            "carol can reach run on \"A\", run on \"B\": edit the workflow with workflowrunner through responders, then remove its restriction"
        ]
    );
}

/// What a Role can give on each engine.
fn powers(block: &str) -> Vec<Value> {
    let roles = |names: &[&str]| -> Vec<Value> {
        names.iter().map(|name| json!({"includes": [{"kind": "BuiltinRole", "name": name}]})).collect()
    };
    let automation = |verbs: &[&str]| json!({"rules": [{"permissions": verbs.iter().map(|verb| format!("automation:workflows:{verb}")).collect::<Vec<_>>()}]});
    let privileges =
        |depth| json!({"rules": [{"permissions": ["prvReadWorkflow", "prvWriteWorkflow"], "depth": depth}]});
    match block {
        "keep" => roles(&["noc", "admin", "workflowrunner"]),
        "airflow" => {
            let creating_runs = json!({"rules": [{"permissions": ["DAG Runs.can_create"]}]});
            [roles(&["Viewer", "User", "hand-made"]), vec![creating_runs]].concat()
        }
        "magpai" => roles(&["member", "admin"]),
        "serviceNow" => roles(&["pd_author", "playbook.admin", "pd_cancel"]),
        "dynatrace" => vec![automation(&["read", "run"]), automation(&["read", "write", "admin"])],
        "dataverse" => vec![privileges("User"), privileges("BusinessUnit"), privileges("Organization")],
        other => panic!("say what a Role can give on {other}"),
    }
}

pub(super) fn random_catalog(product: &Product, seed: u64) -> Catalog {
    let (support, mut rng) = (product.rules.support(), fastrand::Rng::with_seed(seed));
    let mut catalog = crate::grants::testing::trusting(product.rules);
    let powers = powers(support.block);
    let subject = |rng: &mut fastrand::Rng, kinds: &[SubjectKind]| {
        let kind = *rng.choice(kinds)?;
        let builtin = rng.choice(&powers)?["includes"][0]["name"].clone();
        let name = if kind == SubjectKind::BuiltinRole { builtin } else { json!(format!("n{}", rng.u8(0..4))) };
        Some(json!({"kind": kind, "name": name}))
    };
    for i in 0..4 {
        let mut role = rng.choice(&powers).filter(|_| i < 3).cloned().unwrap_or(json!({}));
        let users = (0..8).filter(|_| rng.u8(0..3) == 0).map(|i| json!({"kind": "User", "name": format!("n{i}")}));
        let mut subjects: Vec<Value> = users.collect();
        subjects.extend(subject(&mut rng, support.role_subjects).filter(|it| it["kind"] != "Role"));
        (role["subjects"], role["mode"]) = (json!(subjects), json!("Observe"));
        catalog.declare(Kind::Role, &format!("n{i}"), role);
    }
    for i in 0..6 {
        let entry = |rng: &mut fastrand::Rng| {
            let mut entry = subject(rng, support.access)?;
            entry["verbs"] = json!([rng.choice(support.verbs)]);
            Some(entry)
        };
        let access = (!support.access.is_empty() && rng.u8(0..4) > 0)
            .then(|| (0..rng.u8(0..3)).filter_map(|_| entry(&mut rng)).collect::<Vec<_>>());
        let visibility = rng.choice(support.visibility).filter(|_| access.is_none());
        let policy = json!({
            "mode": "Observe", "workflows": [{"id": format!("w{i}")}], "access": access, "visibility": visibility,
            "owner": subject(&mut rng, support.owner),
        });
        catalog.declare(Kind::WorkflowPolicy, &format!("p{i}"), compact(&policy));
    }
    catalog.admit();
    catalog
}

/// Subject, workflow and verb, found by asking for each in turn.
pub(super) fn asked_one_by_one(catalog: &Catalog) -> BTreeSet<(String, String, Verb)> {
    let (view, mut allowed) = (View::of(catalog, at(0)), BTreeSet::new());
    let verbs = MemberIndex::new(view, Vec::new()).verbs();
    for asker in MemberIndex::subjects_of(&[catalog]) {
        let holder = view.holdings(&asker);
        for policy in catalog.keys().iter().filter_map(|key| view.policy(key, &mut Findings::default())) {
            let may = |verb: &&Verb| catalog.rules().may(view, &holder, **verb, WORKFLOW, Some(&policy)).allowed;
            let (subject, workflow) = (super::member_index::label(&asker.subject), policy.spec.workflows[0].text());
            allowed.extend(verbs.iter().filter(may).map(|verb| (subject.clone(), workflow.to_owned(), *verb)));
        }
    }
    allowed
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn the_member_index_finds_whom_asking_one_by_one_finds(seed: u64) {
        for product in PRODUCTS {
            let catalog = random_catalog(product, seed);
            let member_index = MemberIndex::new(View::of(&catalog, at(0)), MemberIndex::subjects_of(&[&catalog]));
            let mut found = BTreeSet::new();
            for policy in catalog.keys().iter().filter_map(|key| member_index.view.policy(key, &mut Findings::default())) {
                for verb in member_index.verbs() {
                    let members = member_index.allowed(verb, WORKFLOW, Some(&policy)).flat_map(|(members, _)| members);
                    let workflow = policy.spec.workflows[0].text();
                    found.extend(members.map(|it| (super::member_index::label(member_index.subject(it)), workflow.to_owned(), verb)));
                }
            }
            prop_assert_eq!(found, asked_one_by_one(&catalog), "{}", product.rules.support().product);
        }
    }
}
