use std::fmt::Write as _;

use super::super::Versions;
use super::super::timeline::Timelines;
use super::*;

const SHIFT: &str = "
role/rota:
  includes: [{kind: BuiltinRole, name: noc}]
  subjects: [{kind: User, name: ann, startsAt: '2030-01-01T00:00:00Z', expiresAt: '2030-02-01T00:00:00Z'}]
";

#[test]
fn a_shift_that_has_not_begun_is_compared_for_its_own_time() {
    let cases: [(&str, &str, &[&str]); 5] = [
        (
            "name: ann",
            "name: bo",
            &[
                "Widens: bo gains role noc through rota from 2030-01-01T00:00:00Z until 2030-02-01T00:00:00Z",
                "Narrows: ann loses role noc through rota from 2030-01-01T00:00:00Z",
            ],
        ),
        (
            "2030-01",
            "2029-12",
            &["Widens: ann gains role noc through rota from 2029-12-01T00:00:00Z until 2030-01-01T00:00:00Z"],
        ),
        (
            "01-01T",
            "01-15T",
            &["Narrows: ann loses role noc through rota from 2030-01-01T00:00:00Z until 2030-01-15T00:00:00Z"],
        ),
        (
            ", expiresAt: '2030-02-01T00:00:00Z'",
            "",
            &["Widens: ann keeps role noc through rota for good instead of until 2030-02-01T00:00:00Z"],
        ),
        (
            "startsAt: '2030-01-01T00:00:00Z', ",
            "",
            &["Widens: ann gains role noc through rota until 2030-01-01T00:00:00Z"],
        ),
    ];
    for (old, new, expected) in cases {
        assert_eq!(changes("keep", SHIFT, old, new), expected, "{old} -> {new}");
    }
}

#[test]
fn a_deny_that_ends_sooner_or_begins_later_widens() {
    let yaml = SHIFT.replace(
        "includes: [{kind: BuiltinRole, name: noc}]",
        "rules: [{effect: Deny, permissions: [storage:logs:read]}]",
    );
    let lost = "ann loses a Deny on permission storage:logs:read through rota from";
    assert_fails_gate("dynatrace", &yaml, ("02-01T", "01-20T"), &format!("{lost} 2030-01-20"));
    assert_fails_gate("dynatrace", &yaml, ("01-01T", "01-20T"), &format!("{lost} 2030-01-01"));
    assert_passes_gate("dynatrace", &yaml, ("02-01T", "03-01T"));
}

#[test]
fn a_path_that_opens_only_when_the_actors_role_begins_is_found() {
    let yaml = DYNATRACE.replace("name: bot}]}", "name: bot, startsAt: '2030-01-01T00:00:00Z'}]}")
        + "role/base: {subjects: [{kind: ServiceUser, name: bot}]}";
    let path = "new escalation path: bob can reach storage:logs:read from 2030-01-01T00:00:00Z: run";
    assert_fails_gate("dynatrace", &yaml, ("visibility: Owner", "visibility: Team"), path);
}

#[test]
fn a_grant_that_lasts_longer_widens_on_every_engine() {
    let yaml = "grant/g: {serviceUser: {name: bot, create: true}, expiresAt: '2030-01-01T00:00:00Z'}";
    assert_fails_gate("serviceNow", yaml, ("2030", "2031"), "ServiceUser bot keeps an account until 2031");
    assert_passes_gate("serviceNow", yaml, ("2030", "2029"));
}

#[test]
fn a_years_rota_takes_one_comparison_and_one_sentence_for_each_person() {
    let mut shifts = String::new();
    for day in 1..=365 {
        let (start, end) = (at(day * 86_400), at((day + 1) * 86_400));
        write!(shifts, "{{kind: User, name: p{}, startsAt: '{start}', expiresAt: '{end}'}},", day % 10).unwrap();
    }
    let [old, new] = ["", &shifts].map(|shifts| {
        load("keep", &format!("role/rota: {{includes: [{{kind: BuiltinRole, name: admin}}], subjects: [{shifts}]}}"))
    });
    let found = told("keep", &old, &new);
    assert_eq!(found.len(), 10, "{found:#?}");
    assert_eq!(
        found[1],
        "Widens: p1 gains role admin through rota from 1970-01-02T00:00:00Z until 1970-01-03T00:00:00Z, and 36 more \
         times, the last from 1970-12-28T00:00:00Z until 1970-12-29T00:00:00Z"
    );
    assert_eq!(compare(&old, &new, product("keep").access_reader, at(0))[1].periods.len(), 37);
    let timelines = Timelines::new(Versions { old: &old, new: &new }, &MemberIndex::subjects_of(&[&new]), at(0));
    let sizes: Vec<usize> = timelines.instants().map(|(_, members)| members.len()).collect();
    assert_eq!(sizes, [10, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1]);
    let later = compare(&old, &new, product("keep").access_reader, at(364 * 86_400));
    assert_eq!(later.iter().map(|it| it.subject.as_str()).collect::<Vec<_>>(), ["p4", "p5"]);
}
