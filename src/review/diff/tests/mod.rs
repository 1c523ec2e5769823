mod enforcement;
mod fields;
mod generated;
mod naive;
mod policies;
mod properties;
mod roles;
mod time;

use proptest::prelude::*;

use super::compare;
use crate::api::WORKFLOW;
use crate::engines::PRODUCTS;
use crate::grants::Catalog;
use crate::grants::testing::{at, seeded};
use crate::review::member_index::label;
use crate::review::tests::{DYNATRACE, KEEP, asked_one_by_one, load, product, random_catalog};
use crate::review::{Effect, MemberIndex};

/// Each change from one catalog to another, with its effect.
fn told(block: &str, old: &Catalog, new: &Catalog) -> Vec<String> {
    let access_changes = compare(old, new, product(block).access_reader, at(0));
    access_changes.into_iter().map(|it| format!("{:?}: {}", it.effect, it.summary)).collect()
}

/// The changes from `yaml` to the same with one text replaced.
fn changes(block: &str, yaml: &str, old: &str, new: &str) -> Vec<String> {
    assert!(yaml.contains(old), "{old}");
    told(block, &load(block, yaml), &load(block, &yaml.replacen(old, new, 1)))
}

/// Asserts that an edit is a widening that is told with `words`.
#[track_caller]
fn assert_fails_gate(block: &str, yaml: &str, (old, new): (&str, &str), words: &str) {
    let found = changes(block, yaml, old, new);
    assert!(found.iter().any(|it| it.starts_with("Widens") && it.contains(words)), "{old} -> {new}: {found:#?}");
}

/// Asserts that an edit is told, and is no widening.
#[track_caller]
fn assert_passes_gate(block: &str, yaml: &str, (old, new): (&str, &str)) {
    let found = changes(block, yaml, old, new);
    assert!(!found.is_empty() && !found.iter().any(|it| it.starts_with("Widens")), "{old} -> {new}: {found:#?}");
}

#[test]
fn each_kind_of_edit_is_told_with_its_direction() {
    let cases: [(&str, &str, &[&str]); 10] = [
        (
            "subjects: []",
            "subjects: [{kind: User, name: carol}]",
            &["Widens: carol gains run on 2 workflows through leads > on-call"],
        ),
        (
            "subjects: []",
            "subjects: [{kind: User, name: zed}]",
            &[
                "Widens: zed is added to the list of 2 workflows through leads > on-call, but can run them only with a role in Keep that allows that. No Role in these files gives one",
            ],
        ),
        (
            "'2030",
            "'2031",
            &[
                "Widens: alice keeps run on 2 workflows through on-call until 2031-01-01T00:00:00Z instead of until 2030-01-01T00:00:00Z",
            ],
        ),
        ("'2030", "'2029", &["Narrows: alice loses run on 2 workflows through on-call from 2029-01-01T00:00:00Z"]),
        (
            "{name: B}",
            "{name: 'B*'}",
            &["Widens: alice gains run on workflows matching \"B*\" through on-call until 2030-01-01T00:00:00Z"],
        ),
        (
            "access: [{kind: Role, name: on-call, verbs: [run]}]",
            "access: []",
            &["Narrows: alice loses run on 2 workflows through on-call"],
        ),
        (
            "'Team *'",
            "'Team A*', 'Ops *'",
            &[
                "Widens: namespace team-* gains the right to govern workflows matching \"Ops *\"",
                "Narrows: namespace team-* loses the right to govern workflows matching \"Team *\"",
            ],
        ),
        (", limits: {workflows: ['Team *']}", "", &["Widens: namespace team-* gains the right to grant anything"]),
        (
            "{workflows: [{name: A}",
            "{mode: Observe, workflows: [{name: A}",
            &[
                "Widens: WorkflowPolicy ns/restarts is no longer enforced, so its grants no longer expire and a change by hand would stay",
            ],
        ),
        (
            "policy/restarts",
            "policy/renamed",
            &[
                "Enforcement: WorkflowPolicy ns/renamed is added, and nobody gains access by that",
                "Enforcement: WorkflowPolicy ns/restarts is removed, and nobody gains access by that",
            ],
        ),
    ];
    for (old, new, expected) in cases {
        assert_eq!(changes("keep", KEEP, old, new), expected, "{old} -> {new}");
    }
}

/// Asserts that the edit from `tight` to `loose` only widens access, and that the reverse edit only narrows it.
fn assert_widens(tight: &str, loose: &str) {
    for (old, new, effect) in [(tight, loose, "Widens"), (loose, tight, "Narrows")] {
        let found = changes("keep", old, old, new);
        assert!(!found.is_empty() && found.iter().all(|it| it.starts_with(effect)), "{old} -> {new}: {found:?}");
    }
}

#[test]
fn looser_tenant_limits_widen_and_tighter_ones_narrow() {
    let tenant = |limits| format!("tenants: [{{namespaces: [team], limits: {{{limits}}}}}]");
    for (tight, loose) in [
        ("subjects: [alice]", "subjects: [alice, bob]"),
        ("subjects: [alice]", "subjects: ['a*']"),
        ("subjects: [alice]", ""),
        ("subjects: []", ""),
        ("depth: User", "depth: BusinessUnit"),
        ("depth: ParentChild", ""),
        ("", "adopt: true"),
        ("adopt: false", "adopt: true"),
    ] {
        assert_widens(&tenant(tight), &tenant(loose));
    }
    for default in ["subjects: ['*']", "depth: Organization", "adopt: false"] {
        assert_eq!(
            changes("keep", &tenant(default), default, ""),
            ["Enforcement: the Engine changes spec.tenants, and nobody gains access by that"]
        );
    }
}

#[test]
fn the_order_of_tenants_counts_even_where_their_globs_overlap_only_in_part() {
    let (limited, trusted) = ("{namespaces: ['team-*'], limits: {}}", "{namespaces: ['*-ops']}");
    let [tight, loose] = [[limited, trusted], [trusted, limited]].map(|it| format!("tenants: [{}]", it.join(", ")));
    assert_widens(&tight, &loose);
    assert_eq!(
        changes("keep", &tight, &tight, &loose),
        ["Widens: namespace *-ops that also matches team-* gains the right to grant anything"]
    );
    assert_passes_gate("keep", &tight, ("'*-ops'", "platform-ops"));
    assert_widens("tenants: []", &format!("tenants: [{limited}]"));
}

#[test]
fn turning_on_take_over_widens_and_turning_it_off_narrows() {
    let grant = "grant/g: {serviceUser: {name: bot, create: true}, credentialsSecretName: key, ";
    for resource in ["role/r: {", "policy/p: {workflows: [{name: A}], ", grant] {
        assert_widens(&format!("{resource}takeOver: false}}"), &format!("{resource}takeOver: true}}"));
    }
    assert_eq!(
        changes("keep", "role/old: {}", "{}", "{}\nrole/new: {takeOver: true}"),
        ["Widens: Role ns/new gains the right to take over what limited namespaces hold"]
    );
    assert_passes_gate("keep", "role/r: {takeOver: false}", ("takeOver: false", ""));
}

#[test]
fn opening_a_workflow_widens_even_for_people_whom_nothing_names() {
    let found = changes("keep", KEEP, "access: [{kind: Role, name: on-call, verbs: [run]}]", "visibility: Team");
    assert!(
        found.contains(&"Widens: everyone who may use workflows gains access to 2 workflows".to_owned()),
        "{found:?}"
    );
    assert!(found.contains(&"Widens: carol gains run on 2 workflows".to_owned()), "{found:?}");
}

#[test]
fn dropping_a_deny_or_a_condition_widens_and_adding_one_does_not() {
    let plain = "{permissions: [storage:logs:read]}";
    let denied = format!("{plain}, {{effect: Deny, permissions: [storage:events:write]}}");
    let narrowed =
        "{permissions: [storage:logs:read], conditions: [{key: 'storage:bucket-name', operator: Equals, values: [a]}]}";
    for stricter in [&denied, narrowed] {
        let tightening = changes("dynatrace", DYNATRACE, plain, stricter);
        assert!(tightening.iter().any(|it| it.starts_with("Narrows: ServiceUser bot")), "{tightening:?}");
        assert!(!tightening.iter().any(|it| it.starts_with("Widens")), "{tightening:?}");
        let loosening = changes("dynatrace", &DYNATRACE.replacen(plain, stricter, 1), stricter, plain);
        assert!(loosening.iter().any(|it| it.starts_with("Widens: ServiceUser bot")), "{loosening:?}");
    }
}

#[test]
fn a_new_escalation_path_comes_first() {
    assert_eq!(
        changes("dynatrace", DYNATRACE, "visibility: Owner", "visibility: Team")[0],
        "Widens: new escalation path: bob can reach storage:logs:read: run \"T\", which runs as ServiceUser bot"
    );
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn no_new_yes_is_missing_from_a_diff(seeds: [u64; 2]) {
        for product in PRODUCTS {
            let [old, new] = seeds.map(|seed| random_catalog(product, seed));
            prop_assert!(compare(&new, &new, product.access_reader, at(0)).is_empty());
            let access_changes = compare(&old, &new, product.access_reader, at(0));
            let governed = |workflow: &str| old.policy_of(WORKFLOW, workflow, "", &[]).is_some();
            for (subject, workflow, verb) in asked_one_by_one(&new).difference(&asked_one_by_one(&old)) {
                let is_told = access_changes.iter().filter(|access_change| access_change.effect == Effect::Widens).any(|access_change| {
                    access_change.subject == *subject && access_change.verbs.contains(verb) && access_change.objects.contains(workflow)
                });
                // Someone may reach every workflow, whether or not a policy governs it. So may a built-in role,
                // whether or not a resource names it.
                let is_new = !MemberIndex::subjects_of(&[&old]).iter().any(|it| label(&it.subject) == *subject);
                prop_assert!(is_told || !governed(workflow) || is_new && subject.starts_with("BuiltinRole"), "{subject} {verb} {workflow}");
            }
        }
    }
}
