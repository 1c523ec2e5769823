use serde_json::{Value, json};

use super::*;
use crate::grants::testing::Anything;

const ADMINS: &str = "role/a: {includes: [{kind: BuiltinRole, name: admin}], subjects: [{kind: User, name: ann}]}";
const CLOSED: &str = "policy/p: {workflows: [{name: A}], access: []}";

fn with(resource: &str, field: &str) -> String {
    resource.replacen('{', &format!("{{{field}, "), 1)
}

#[test]
fn leaving_enforcement_widens_and_so_does_beginning_to_grant() {
    for (field, leaving, returning) in
        [("mode: Observe", "is no longer enforced", "is now enforced"), ("suspend: true", "is suspended", "is resumed")]
    {
        for resource in [ADMINS, CLOSED] {
            assert_fails_gate("keep", resource, (resource, &with(resource, field)), leaving);
        }
        assert_fails_gate("keep", &with(ADMINS, field), (&format!("{field}, "), ""), returning);
        assert_passes_gate("keep", &with(CLOSED, field), (&format!("{field}, "), ""));
        assert_passes_gate("keep", &with(ADMINS, field), ("{kind: User, name: ann}", ""));
    }
}

#[test]
fn grants_that_outlive_their_resource_widen() {
    let retaining = with(ADMINS, "deletionPolicy: Retain");
    assert_fails_gate("keep", ADMINS, (ADMINS, &retaining), "will leave its grants");
    assert_fails_gate("keep", ADMINS, (ADMINS, &retaining.replace("role/a", "role/b")), "will leave its grants");
    assert_passes_gate("keep", &retaining, (&retaining, ADMINS));
    for leaving in [retaining, with(ADMINS, "mode: Observe")] {
        assert_fails_gate("keep", &leaving, (&leaving, "{}"), "is removed, but its grants stay");
    }
    assert_passes_gate("keep", ADMINS, (ADMINS, "{}"));
}

#[test]
fn an_enforced_copy_of_what_is_only_observed_widens() {
    let listing = CLOSED.replace("[]", "[{kind: User, name: ann, verbs: [run]}]");
    for (resource, words) in [(ADMINS, "ann gains role admin through copy"), (&listing, "ann is added to the list")] {
        let (observing, copy) =
            (with(resource, "mode: Observe"), resource.replace("/a:", "/copy:").replace("/p:", "/q:"));
        assert_fails_gate("keep", &observing, (&observing, &format!("{observing}\n{copy}")), words);
    }
}

#[test]
fn a_suspended_role_may_still_have_holders_and_rights_that_it_no_longer_declares() {
    let yaml =
        format!("role/s: {{suspend: true}}\nrole/r: {{includes: [{{kind: Role, name: s}}], subjects: []}}\n{CLOSED}");
    let listed = ("access: []", "access: [{kind: Role, name: s, verbs: [run]}]");
    assert_fails_gate("keep", &yaml, listed, "anyone who held the suspended role ns/s is added to the list");
    let joined = ("subjects: []", "subjects: [{kind: User, name: ann}]");
    assert_fails_gate("keep", &yaml, joined, "ann gains what is still in force of the suspended Role ns/s");
}

#[test]
fn the_loser_of_a_conflict_may_be_the_holder_in_the_cluster() {
    let grant =
        |name| format!("grant/{name}: {{serviceUser: {{name: bot}}, consent: {{permissions: ['{name}:*']}}}}\n");
    let yaml = grant("a") + &grant("b");
    assert_fails_gate("dynatrace", &yaml, ("'b:*'", "'*'"), "ServiceUserGrant ns/b has a Conflict");
    assert_fails_gate("dynatrace", &yaml, (&grant("b"), ""), "ServiceUserGrant ns/b has a Conflict");
    assert_fails_gate("dynatrace", &yaml, (&grant("a"), ""), "no longer has a Conflict");
}

fn engine_changes(old: Value, new: Value) -> Vec<String> {
    let [old, new] = [old, new].map(|mut spec| {
        spec["credentialsRef"] = json!({"name": "secret"});
        Catalog::new(serde_json::from_value(spec).unwrap(), &Anything)
    });
    told("keep", &old, &new)
}

#[test]
fn slower_or_less_safe_calls_to_the_engine_widen_and_the_reverse_does_not() {
    for (field, tight, loose) in [
        ("interval", json!(null), json!("24h")),
        ("interval", json!("90s"), json!("2m")),
        ("requestsPerMinute", json!(600), json!(1)),
        ("allowInsecureHttp", json!(null), json!(true)),
    ] {
        let [tight, loose] = [tight, loose].map(|value| json!({field: value}));
        assert!(
            matches!(&engine_changes(tight.clone(), loose.clone())[..], [it] if it.starts_with("Widens")),
            "{loose}"
        );
        assert!(matches!(&engine_changes(loose, tight.clone())[..], [it] if !it.starts_with("Widens")), "{tight}");
    }
    assert!(engine_changes(json!({}), json!({"requestsPerMinute": 1}))[0].starts_with("Widens"));
    assert_eq!(
        engine_changes(json!({}), json!({"interval": "300s"})),
        ["Enforcement: the Engine changes spec.interval, and nobody gains access by that"]
    );
}

#[test]
fn slower_polls_or_none_widen_and_quicker_ones_do_not() {
    let changes = |old: Option<&str>, new: Option<&str>| {
        let [old, new] = [old, new].map(|interval| {
            let spec = json!({"credentialsRef": {"name": "secret"}, "pollInterval": interval});
            Catalog::new(serde_json::from_value(spec).unwrap(), super::product("keep").rules)
        });
        told("keep", &old, &new)
    };
    for (quick, slow) in [(None, Some("0s")), (None, Some("6s")), (Some("1s"), None), (Some("1h"), Some("0s"))] {
        assert!(matches!(&changes(quick, slow)[..], [it] if it.starts_with("Widens")), "{slow:?}");
        assert!(matches!(&changes(slow, quick)[..], [it] if it.starts_with("Enforcement")), "{quick:?}");
    }
}
