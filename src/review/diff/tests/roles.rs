use serde_json::json;

use super::*;
use crate::api::Kind;
use crate::grants::testing::{Anything, trusting};

/// Ann has the role `usual`, and `lent` for a while.
fn on_call(usual: &str, lent: &str) -> String {
    format!(
        "role/usual: {{includes: [{{kind: BuiltinRole, name: {usual}}}], subjects: [{{kind: User, name: ann}}]}}\n\
         role/lent: {{temporary: true, includes: [{{kind: BuiltinRole, name: {lent}}}], \
         subjects: [{{kind: User, name: ann, expiresAt: '2030-01-01T00:00:00Z'}}]}}"
    )
}

#[test]
fn ending_a_temporary_role_sooner_widens_only_if_the_usual_one_has_more() {
    assert_passes_gate("keep", &on_call("noc", "admin"), ("2030", "2029"));
    let words = "ann gains role admin through usual from 2029-01-01T00:00:00Z until 2030-01-01T00:00:00Z";
    assert_fails_gate("keep", &on_call("admin", "noc"), ("2030", "2029"), words);
    assert_passes_gate("serviceNow", &on_call("admin", "pd_author"), ("2030", "2029"));

    let [admin, noc] = ["admin", "noc"].map(|lent| on_call("noc", lent).replacen("{kind: User, name: ann}", "", 1));
    assert_passes_gate("keep", &admin, ("2030", "2029"));
    assert_fails_gate("keep", &noc, ("2030", "2029"), "ann gains back a hand-set role that may allow more");
}

#[test]
fn toggling_temporary_widens_where_it_can_leave_more() {
    let ordinary = on_call("pd_cancel", "pd_author").replace("true", "false");
    assert_fails_gate("serviceNow", &ordinary, ("false", "true"), "becomes temporary");
    assert_passes_gate("serviceNow", &on_call("pd_cancel", "pd_author"), ("true", "false"));
    assert_fails_gate("keep", &on_call("admin", "noc"), ("true", "false"), "ann gains role admin");
}

#[test]
fn a_demotion_passes_the_gate_and_the_end_of_a_conflict_may_not() {
    let yaml = "role/a: {includes: [{kind: BuiltinRole, name: admin}], subjects: [{kind: User, name: ann}]}";
    assert_passes_gate("keep", yaml, ("admin", "noc"));
    assert_passes_gate("serviceNow", yaml, ("admin", "pd_author"));
    assert_fails_gate("keep", &yaml.replace("admin", "noc"), ("noc", "webhook"), "ann gains role webhook");
    let rival = yaml.replace("admin", "noc").replace("role/a", "role/b");
    assert_fails_gate("keep", &format!("{yaml}\n{rival}"), (&rival, ""), "ann gains role admin");
}

#[test]
fn a_built_in_role_that_is_no_longer_exclusive_widens() {
    let catalog = |(exclusive, roles, mode): (bool, &[&str], &str)| {
        let includes: Vec<_> = roles.iter().map(|name| json!({"kind": "BuiltinRole", "name": name})).collect();
        let mut catalog = trusting(&Anything);
        catalog.declare(Kind::Role, mode, json!({"exclusive": exclusive, "includes": includes, "mode": mode}));
        catalog.admit();
        catalog
    };
    let tight = catalog((true, &["a", "b"], "Enforce"));
    for (loose, roles) in [
        ((false, &["a", "b"][..], "Enforce"), "2 roles"),
        ((true, &["a"], "Enforce"), "role b"),
        ((true, &["a", "b"], "Observe"), "2 roles"),
    ] {
        let [gains, loses] =
            ["gains", "loses"].map(|it| format!("anyone whom no Role names {it} the right to hold {roles}"));
        assert_eq!(told("keep", &tight, &catalog(loose)), [format!("Widens: {gains}")]);
        assert!(told("keep", &catalog(loose), &tight).contains(&format!("Narrows: {loses}")));
    }
}

#[test]
fn a_role_of_a_chosen_name_may_have_members_and_rights_that_no_file_shows() {
    let yaml = "role/r: {externalName: SRE, rules: [{permissions: [prvReadWorkflow], depth: User}], subjects: []}";
    let words = "anyone else who has the role sre gains permission prvReadWorkflow at depth Organization";
    assert_fails_gate("dataverse", yaml, ("depth: User", "depth: Organization"), words);
    assert_fails_gate("dataverse", yaml, ("SRE", "Ops"), "changes spec.externalName");
    assert_fails_gate("dataverse", yaml, ("externalName: SRE, ", ""), "changes spec.externalName");
    assert_passes_gate("dataverse", &yaml.replace("User", "Organization"), ("Organization", "User"));

    let team =
        "role/r: {externalName: sre, rules: [{permissions: [DAGs.can_read]}], subjects: [{kind: User, name: ann}]}";
    assert_fails_gate("airflow", team, ("ann", "bo"), "bo gains role sre");
    assert_fails_gate("airflow", team, ("{permissions: [DAGs.can_read]}", ""), "has no rules left");
    assert_passes_gate("airflow", team, ("{kind: User, name: ann}", ""));
}

#[test]
fn a_narrower_condition_or_block_passes_the_gate() {
    let role = |fields: &str| format!("role/r: {{{fields}, subjects: [{{kind: User, name: ann}}]}}");
    let condition = "{key: 'storage:bucket-name', operator: In, values: [a, b]}";
    let rules = format!("rules: [{{permissions: [storage:logs:read], conditions: [{condition}]}}]");
    let columns = "dataverse: {columns: [{table: t, column: c, allow: [read, update]}]}";
    let filters = "serviceNow: {contentFilters: [{name: f, table: t, conditions: []}]}";
    for (block, fields, loose, tight) in [
        ("dynatrace", rules.as_str(), "[a, b]", "[a]"),
        ("dataverse", columns, "[read, update]", "[read]"),
        ("serviceNow", filters, "[]", "[{key: k, operator: Equals, values: [v]}]"),
    ] {
        assert_passes_gate(block, &role(fields), (loose, tight));
        assert_fails_gate(block, &role(&fields.replace(loose, tight)), (tight, loose), "ann gains");
    }
    let scoped = role("dataverse: {businessUnit: Sales}, rules: [{permissions: [prvReadWorkflow], depth: User}]");
    let moved = scoped.replace("role/r", "role/s").replace("dataverse: {businessUnit: Sales}, ", "");
    assert_fails_gate("dataverse", &scoped, (&scoped, &moved), "ann loses setting dataverse.businessUnit");
}

#[test]
fn mending_a_missing_include_releases_the_grants_that_waited() {
    let yaml = "role/r: {rules: [{permissions: [storage:logs:read]}], includes: [{kind: Role, name: gone}], \
                subjects: [{kind: User, name: ann}]}";
    assert_fails_gate("dynatrace", yaml, ("{kind: Role, name: gone}", ""), "ann gains permission storage:logs:read");
}

#[test]
fn lifting_a_role_that_restricts_widens_and_imposing_it_does_not() {
    let role = |name, holder| {
        format!("role/{name}: {{includes: [{{kind: BuiltinRole, name: {name}}}], subjects: [{holder}]}}").replacen(
            "snc_read_only",
            "frozen",
            1,
        )
    };
    let ann = "{kind: User, name: ann}";
    let [free, frozen] = ["", ann].map(|it| format!("{}\n{}", role("snc_read_only", it), role("admin", ann)));
    assert_fails_gate("serviceNow", &frozen, (&frozen, &free), "ann loses role snc_read_only");
    assert_fails_gate("serviceNow", &frozen, ("ann", "ann, expiresAt: '2030-01-01T00:00:00Z'"), "snc_read_only");
    assert_passes_gate("serviceNow", &free, (&free, &frozen));
}

#[test]
fn a_group_gains_what_its_role_includes_and_those_who_join_it_gain_what_it_has() {
    let desk = "role/desk: {serviceNow: {group: {name: Desk}}, includes: [], subjects: []}";
    let admin = "includes: [{kind: BuiltinRole, name: admin}]";
    assert_fails_gate("serviceNow", desk, ("includes: []", admin), "Group Desk gains role admin through desk");
    let yaml = format!("{desk}\nrole/admins: {{{admin}, subjects: [{{kind: Group, name: Desk}}]}}");
    let joining = ("subjects: []", "subjects: [{kind: User, name: ann}]");
    assert_fails_gate("serviceNow", &yaml, joining, "ann gains role admin through desk > admins");

    let listed = "policy/p: {workflows: [{name: W}], access: [{kind: Group, name: Desk, verbs: [view]}]}";
    assert_fails_gate("serviceNow", &format!("{desk}\n{listed}"), joining, "ann gains view on workflow \"W\"");
}

#[test]
fn naming_a_missing_role_suspends_exclusive_and_so_widens() {
    let yaml = "role/r: {exclusive: true, includes: [{kind: BuiltinRole, name: A}], subjects: []}";
    for edit in [("subjects: []", "subjects: [{kind: Role, name: gone}]"), ("A}", "A}, {kind: Role, name: gone}")] {
        assert_fails_gate("dynatrace", yaml, edit, "anyone whom no Role names gains the right to hold role A");
    }
}

#[test]
fn fewer_alternatives_values_or_a_first_boundary_pass_the_gate() {
    let role = |fields: &str| format!("role/r: {{{fields}, subjects: [{{kind: User, name: ann}}]}}");
    let [a, b] = ["a", "b"].map(|value| format!("{{key: k, operator: Contains, values: [{value}]}}"));
    let filter = |any_of: &str| format!("serviceNow: {{contentFilters: [{{name: f, table: t{any_of}}}]}}");
    let (either, only) = (filter(&format!(", anyOf: [{a}, {b}]")), filter(&format!(", anyOf: [{a}]")));
    let hosts = |list| {
        let statements = "ALLOW storage:logs:read WHERE storage:host.name IN ('${bindParam:p}');";
        format!("dynatrace: {{statements: \"{statements}\", parameters: {{p: '{list}'}}}}")
    };
    let bounded = "dynatrace: {bindings: [{policy: P, boundaries: [{name: B}]}]}".to_owned();
    for (block, loose, tight) in [
        ("serviceNow", &either, &only),
        ("serviceNow", &filter(""), &either),
        ("dynatrace", &hosts("x,y"), &hosts("x")),
        ("dynatrace", &"includes: [{kind: BuiltinRole, name: P}]".to_owned(), &bounded),
    ] {
        assert_passes_gate(block, &role(loose), (loose, tight));
        assert_fails_gate(block, &role(tight), (tight, loose), "ann gains");
    }
}

#[test]
fn another_part_of_an_entra_group_widens() {
    let group = "9c0ffee0-0000-4000-8000-000000000001";
    let yaml = format!(
        "role/r: {{includes: [{{kind: BuiltinRole, name: Basic User}}], subjects: [{{kind: Group, name: {group}}}], \
         dataverse: {{groupTeams: [{{group: {group}, membership: Owners}}]}}}}"
    );
    assert_fails_gate("dataverse", &yaml, ("Owners", "Members"), "(Members) gains role Basic User");
}
