use std::collections::BTreeSet;

use proptest::prelude::*;
use serde_json::{Value, json};

use super::{Declaration, Thing, declared};
use crate::api::{Kind, Span, SubjectKind};
use crate::grants::testing::{Anything, at, seeded, trusting};
use crate::grants::{Asker, SubjectId, View};
use crate::review::tests::load;

/// Each entry as `Kind names: resource field`.
fn entries(block: &str, yaml: &str, asker: &Asker) -> Vec<String> {
    let catalog = load(block, yaml);
    let line = |it: &Declaration| format!("{:?} {}: {} {}", it.kind, it.names.join(" "), it.resource.name, it.field);
    declared::list(View::of(&catalog, at(0)), asker).iter().map(line).collect()
}

fn named(kind: SubjectKind, name: &str) -> Asker {
    SubjectId::new(kind, name).into()
}

#[test]
fn ownership_use_and_running_as_are_listed_for_a_person_a_group_and_a_service_user() {
    let yaml = "
role/team:
  subjects: [{kind: User, name: Ann@example.com}, {kind: User, name: bob@example.com}]
  rules: [{permissions: ['automation:workflows:run']}, {permissions: ['storage:logs:read'], effect: Deny}]
policy/owned: {workflows: [{name: A}], owner: {kind: Role, name: team}, runAs: {kind: ServiceUser, name: bot}}
policy/personal: {workflows: [{name: B}], runAs: {kind: User, name: ann@example.com}}
policy/open: {workflows: [{name: C}], visibility: Team}
grant/bot: {serviceUser: {name: bot}, grantedTo: [{kind: Group, name: sre}]}";
    let in_sre = vec![SubjectId::new(SubjectKind::Group, "sre")];
    assert_eq!(
        entries("dynatrace", yaml, &Asker { also: in_sre, ..named(SubjectKind::User, "ANN@example.com") }),
        [
            "Role ns/team: team spec.subjects[0]",
            "Permissions automation:workflows:run: team spec.rules[0]",
            "Denied storage:logs:read: team spec.rules[1]",
            "Workflow C: open spec.visibility",
            "Owner A: owned spec.owner",
            "Use bot: bot spec.grantedTo[0]",
            "Actor B: personal spec.runAs",
        ]
    );
    assert_eq!(
        entries("dynatrace", yaml, &named(SubjectKind::ServiceUser, "bot")),
        ["Grant bot: bot spec.serviceUser", "Actor A: owned spec.runAs"]
    );
}

#[test]
fn every_entry_is_listed_where_several_give_the_same_and_none_that_limits_bar() {
    let yaml = "
tenants: [{namespaces: [ns]}, {namespaces: [team], limits: {workflows: ['*'], subjects: [bob]}}]
role/all: {subjects: [{kind: User, name: ann}], includes: [{kind: BuiltinRole, name: noc}]}
policy/p:
  workflows: [{name: A}]
  access:
  - {kind: User, name: ann, verbs: [run]}
  - {kind: Role, name: all, verbs: [run]}
  - {kind: BuiltinRole, name: noc, verbs: [run]}
  - {kind: User, name: bob, verbs: [run]}
policy/team/barred: {workflows: [{name: B}], access: [{kind: Role, namespace: ns, name: all, verbs: [run]}]}";
    let found = entries("keep", yaml, &named(SubjectKind::User, "ann"));
    assert_eq!(found[2..], [0, 1, 2].map(|i| format!("Workflow A: p spec.access[{i}]")));
}

const ROLES: usize = 5;

/// A subject of the Role at `position`: Ann or an earlier Role, for some time.
fn subject(position: usize, (whom, start, length): (usize, Option<i64>, Option<i64>)) -> Value {
    let (kind, name) = if whom < position { ("Role", format!("r{whom}")) } else { ("User", "ann".to_owned()) };
    let end = length.map(|length| at(start.unwrap_or(0) + length));
    json!({"kind": kind, "name": name, "startsAt": start.map(at), "expiresAt": end})
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn the_listed_spans_are_the_times_at_which_each_role_is_held(
        roles in prop::collection::vec(
            prop::collection::vec((0..ROLES, prop::option::of(0..12_i64), prop::option::of(1..6_i64)), 0..4),
            ROLES,
        ),
        now in 0..6_i64,
    ) {
        let mut catalog = trusting(&Anything);
        for (i, subjects) in roles.into_iter().enumerate() {
            let subjects: Vec<Value> = subjects.into_iter().map(|it| subject(i, it)).collect();
            let spec = json!({"subjects": subjects, "rules": [{"permissions": ["p"]}]});
            catalog.declare(Kind::Role, &format!("r{i}"), spec);
        }
        catalog.admit();
        let ann = named(SubjectKind::User, "ann");
        let list = declared::list(View::of(&catalog, at(now)), &ann);
        for time in (now..20).map(at) {
            let holder = View::of(&catalog, time).holdings(&ann);
            let held: BTreeSet<_> = holder.roles.iter().map(|role| &role.entry.declared.key).collect();
            for kind in [Thing::Role, Thing::Permissions] {
                let spans = list.iter().filter(|it| it.kind == kind);
                let listed = spans.filter(|it| Span { starts_at: it.starts_at, expires_at: it.expires_at }.contains(time));
                prop_assert_eq!(&listed.map(|it| &it.resource).collect::<BTreeSet<_>>(), &held, "{:?} at {}", kind, time);
            }
        }
    }
}
