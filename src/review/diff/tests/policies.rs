use super::*;

const FALLBACK: &str = "
policy/rest: {workflows: [{name: '*'}], fallback: true, access: []}
policy/pay: {workflows: [{name: 'Pay *'}, {id: w1}], access: [{kind: User, name: ann, verbs: [run]}]}
";

#[test]
fn a_workflow_that_is_no_longer_governed_widens() {
    assert_eq!(
        changes("keep", "policy/p: {workflows: [{name: A}], access: []}", ", access: []", ""),
        ["Widens: WorkflowPolicy ns/p no longer governs access on workflow \"A\", so a change by hand would stay"]
    );
    assert_fails_gate("keep", KEEP, (", {name: B}", ""), "no longer governs access on workflow \"B\"");
    assert_fails_gate("keep", KEEP, ("{name: B}", "{id: B}"), "no longer governs access on workflow \"B\"");
    for (field, text) in [
        ("owner", "owner: {kind: User, name: alice}, "),
        ("visibility", "visibility: Owner, "),
        ("runAs", ", runAs: {kind: ServiceUser, name: bot}"),
    ] {
        assert_fails_gate("dynatrace", DYNATRACE, (text, ""), &format!("no longer governs {field} on"));
    }
}

#[test]
fn what_stays_in_the_engine_is_not_told_as_lost() {
    let found = changes("dynatrace", DYNATRACE, "owner: {kind: User, name: alice}, ", "");
    assert!(!found.iter().any(|it| it.contains("alice loses")), "{found:#?}");
}

#[test]
fn closing_a_workflow_narrows() {
    assert_eq!(
        changes("keep", "policy/p: {workflows: [{name: A}]}", "]}", "], access: []}"),
        ["Narrows: WorkflowPolicy ns/p now governs access on workflow \"A\""]
    );
    let list = "access: [{kind: Role, name: on-call, verbs: [run]}]";
    assert_passes_gate("keep", &KEEP.replace(list, "visibility: Team"), ("visibility: Team", list));
    let by_role = "{kind: BuiltinRole, name: noc, verbs";
    assert_passes_gate(
        "keep",
        &KEEP.replace("{kind: Role, name: on-call, verbs", by_role),
        (by_role, "{kind: User, name: carol, verbs"),
    );
    let open = DYNATRACE.replace("visibility: Owner", "visibility: Team");
    assert_passes_gate("dynatrace", &open, ("visibility: Team", "visibility: Owner"));
}

#[test]
fn taking_an_editor_off_a_list_shows_the_path_and_passes_the_gate() {
    let yaml = KEEP.replace("name: noc", "name: workflowrunner");
    let edit = ("{kind: Role, name: on-call, verbs: [run]}", "");
    assert_passes_gate("keep", &yaml, edit);
    assert!(changes("keep", &yaml, edit.0, edit.1).iter().any(|it| it.contains("new escalation path: alice")));
}

#[test]
fn a_workflow_that_passes_to_or_from_a_fallback_is_compared_with_it() {
    assert_passes_gate("keep", FALLBACK, (", {id: w1}", ""));
    let wide = FALLBACK.replace("access: []", "access: [{kind: User, name: bo, verbs: [run]}]");
    assert_fails_gate("keep", &wide, (", {id: w1}", ""), "bo is added to the list of workflow \"w1\"");
    for fallback in [FALLBACK.to_owned(), FALLBACK.replace("'*'", "'Ops *'")] {
        let adding = |policy| format!("policy/x: {{workflows: [{{id: w2}}]{policy}}}\npolicy/pay");
        assert_fails_gate("keep", &fallback, ("policy/pay", &adding("")), "ns/rest no longer governs access");
        let observing = adding(", access: [], mode: Observe");
        assert_fails_gate("keep", &fallback, ("policy/pay", &observing), "is not enforced and may take its place");
        assert_passes_gate("keep", &fallback, ("policy/pay", &adding(", access: []")));
    }
    let conflicting = FALLBACK.replace("fallback: true", "fallback: false");
    assert_fails_gate("keep", &conflicting, ("fallback: false", "fallback: true"), "ann is added to the list");
}

#[test]
fn either_of_two_policies_that_select_a_workflow_may_hold_it() {
    let yaml = "
        policy/a: {workflows: [{name: '*'}], access: []}
        policy/b: {workflows: [{name: B}], access: [] }";
    let edit = ("[] }", "[{kind: User, name: ann, verbs: [run]}]}");
    assert_fails_gate("keep", yaml, edit, "ann is added to the list of workflow \"B\"");
}

#[test]
fn tighter_limits_that_take_a_workflow_from_its_policy_widen() {
    let yaml = "
        tenants: [{namespaces: [ns], limits: {workflows: ['Pay *', 'Ops *', 'Idle *']}}]
        policy/p: {workflows: [{name: 'Pay a'}, {name: 'O*'}], access: []}";
    let exact = yaml.replace(", {name: 'O*'}", "");
    assert_fails_gate("keep", &exact, ("'Pay *', ", ""), "no longer governs access on workflow \"Pay a\"");
    assert_fails_gate("keep", yaml, ("'Ops *', ", ""), "no longer governs access on workflows matching \"Ops *\"");
    assert_passes_gate("keep", &exact, (", 'Idle *'", ""));
}

#[test]
fn fewer_conditions_on_an_actor_widen() {
    let requiring = DYNATRACE.replace("visibility: Owner", "requires: [storage:events:write], visibility: Owner");
    let words = "the actor is set on workflow \"T\" without consent to storage:events:write";
    assert_fails_gate("dynatrace", &requiring, ("storage:events:write", ""), words);
    assert_passes_gate("dynatrace", &requiring, ("storage:events:write", "storage:events:write, storage:logs:read"));

    let refusing = "grant/g: {serviceUser: {name: bot}, consent: {namespaces: []}}";
    assert_fails_gate("dynatrace", refusing, (", consent: {namespaces: []}", ""), "consent to serve namespace ns");
    assert_passes_gate("dynatrace", DYNATRACE, ("['storage:logs:read']", "[]"));
    assert_fails_gate("dynatrace", refusing, ("name: bot", "name: bot, create: true"), "spec.serviceUser.create");
}

#[test]
fn restoring_an_archived_workflow_widens_and_pinning_one_does_not() {
    let yaml = "policy/p: {mode: Observe, workflows: [{id: w}], archived: true, visibility: Admin}";
    assert_fails_gate("magpai", yaml, ("archived: true", "archived: false"), "everyone with access gains run");
    assert_fails_gate("magpai", yaml, ("archived: true, ", ""), "no longer governs archived");
    assert_fails_gate("magpai", yaml, ("Admin", "Owner"), "the owner gains access");
    assert_passes_gate("magpai", &yaml.replace("true", "false"), ("false", "true"));
    assert_passes_gate("magpai", yaml, ("archived", "showOnHomePage: true, archived"));
}

#[test]
fn where_two_globs_overlap_the_one_that_is_left_gets_the_workflows() {
    let closing = "policy/a: {workflows: [{name: '* ledger'}], access: []}";
    let yaml = format!("{FALLBACK}{closing}");
    assert_fails_gate("keep", &yaml, (closing, ""), "ann is added to the list");
    let apart = closing.replace("* ledger", "Ops *");
    assert_passes_gate("keep", &format!("{FALLBACK}{apart}"), (&apart, ""));
}
