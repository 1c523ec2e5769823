use std::collections::BTreeMap;

use jiff::Timestamp;
use proptest::prelude::*;
use proptest::sample::{select, subsequence};

use super::super::language::{boundary, meaning, parse};
use super::super::model::{ACTUAL_BINDINGS, BOUNDARY, GROUP, POLICIES, POLICY, QUERY, STATEMENTS};
use super::super::terms::Terms;
use super::{Request, bound};
use crate::api::SubjectKind;
use crate::grants::testing::seeded;
use crate::grants::{Asker, Attributes, SubjectId};
use crate::plan::{Object, Observed, Target};
use crate::review::Reading;

/// A Friday.
fn noon() -> Timestamp {
    "2027-01-15T12:00:00Z".parse().unwrap()
}

fn meets(condition: &str, with: &[(&str, &str)], foresees: bool) -> Option<bool> {
    let with = with.iter().map(|(key, value)| ((*key).to_owned(), (*value).to_owned())).collect();
    let mut request = Request::at(noon(), &with).in_environment(Some("abc12345"));
    request.foresees = foresees;
    request.meets(&parse(&format!("ALLOW a:b:c WHERE {condition}")).unwrap()[0].1.conditions[0])
}

#[test]
fn the_engine_and_the_clock_decide_now_and_only_what_is_final_for_later() {
    let (yes, no) = (Some(true), Some(false));
    for (condition, now, later) in [
        ("global:environmentId = 'abc12345'", yes, yes),
        ("global:environmentId = 'zzz99999'", no, no),
        ("global:date-time < '2027-01-15T13:00:00+01:00'", no, no),
        ("global:date-time < '2027-01-15T13:00:00Z'", yes, None),
        ("global:date-time > '2027-01-15T13:00:00Z'", no, None),
        ("global:date-time > '2027-01-15T13:00:00+02:00'", yes, yes),
        ("global:date = '2027-01-15Z'", yes, None),
        ("global:date = '2027-01-15+13:00'", no, no),
        ("global:date < '2027-01-15Z'", no, no),
        ("global:date > '2027-01-15Z'", no, None),
        ("global:date > '2027-01-14Z'", yes, yes),
        ("global:time-of-day > '13:00+02:00'", yes, None),
        ("global:time-of-day < '06:00-05:00'", no, None),
        ("global:time-of-day < '06:00'", None, None),
        ("global:week-day IN ('Thursday', 'Friday')", yes, None),
        ("global:week-day != 'Friday'", no, None),
        ("global:userId = 'x'", None, None),
    ] {
        assert_eq!([false, true].map(|foresees| meets(condition, &[], foresees)), [now, later], "{condition}");
    }
}

#[test]
fn given_values_override_the_clock_and_fill_placeholders() {
    let (yes, no, groups) = (Some(true), Some(false), ("global:userGroup", "g1,g2"));
    for (condition, with, expected) in [
        ("global:time-of-day > '08:00+02:00'", &[("global:time-of-day", "07:00Z")][..], yes),
        ("global:time-of-day > '08:00+02:00'", &[("global:time-of-day", "05:00")], no),
        ("global:time-of-day > '08:00+02:00'", &[("global:time-of-day", "soon")], None),
        ("global:date < '2027-03-01Z'", &[("global:date", "2027-03-01Z")], no),
        ("global:week-day = 'Saturday'", &[("global:date-time", "2027-01-15T23:30:00-01:00")], yes),
        ("global:week-day = 'Saturday'", &[("global:week-day", "Saturday")], yes),
        ("global:environmentId = 'abc12345'", &[("global:environmentId", "other")], no),
        ("global:userGroup = 'g2'", &[groups], yes),
        ("global:userGroup != 'g2'", &[groups], no),
        ("k:a IN ('${global:userGroup}')", &[groups, ("k:a", "g2")], yes),
        ("k:a = 'in-${global:levelId}'", &[("k:a", "in-abc12345")], yes),
        ("k:a = '${global:userId}'", &[("k:a", "${global:userId}")], None),
        ("k:a != '${bindParam:x}'", &[("k:a", "y")], None),
    ] {
        assert_eq!(meets(condition, with, false), expected, "{condition} {with:?}");
    }
}

const HOST: &str = "storage:host.name";
const CONTEXT: &str = "storage:dt.security_context";
const BUCKET: &str = "storage:bucket-name";
const DOMAIN: &str = "global:usernameDomain";
const KEYS: [&str; 4] = [HOST, CONTEXT, BUCKET, DOMAIN];
/// Each with the keys that Dynatrace's reference gives it. The last is one that flowgrant does not know.
const PERMISSIONS: [(&str, &[&str]); 5] = [
    ("storage:logs:read", &[HOST, CONTEXT, BUCKET]),
    ("storage:entities:read", &[CONTEXT]),
    ("storage:buckets:read", &[BUCKET]),
    ("automation:workflows:run", &[]),
    ("storage:novelties:read", &[HOST]),
];

/// A key, whether the test is negated, and a value. `P` stands for the binding's parameter.
type Line = (&'static str, bool, &'static str);

#[derive(Clone, Debug)]
struct Binding {
    /// Whether each denies, its permissions and its conditions.
    statements: Vec<(bool, Vec<&'static str>, Vec<Line>)>,
    parameter: &'static str,
    /// Each with whether it can be read.
    boundaries: Vec<(Vec<Line>, bool)>,
}

fn bindings() -> impl Strategy<Value = Vec<Binding>> {
    let lines = |values: Vec<&'static str>, count| {
        prop::collection::vec((select(&KEYS[..]), prop::bool::weighted(0.2), select(values)), count)
    };
    let permissions = subsequence(PERMISSIONS.map(|(name, _)| name).to_vec(), 1..=5);
    let statements =
        prop::collection::vec((prop::bool::weighted(0.15), permissions, lines(vec!["a", "b", "P"], 0..2)), 1..3);
    let boundaries = prop::collection::vec((lines(vec!["a", "b"], 1..5), prop::bool::weighted(0.9)), 0..3);
    let binding = (statements, select(vec!["a", "b", "a,b"]), boundaries);
    prop::collection::vec(
        binding.prop_map(|(statements, parameter, boundaries)| Binding { statements, parameter, boundaries }),
        1..3,
    )
}

/// Tests one request directly, where the product rewrites statements.
fn naively(bindings: &[Binding], (permission, takes): (&str, &[&str]), with: &Attributes) -> bool {
    let (mut allowed, mut denied) = (false, false);
    for binding in bindings {
        let holds = |(key, negated, value): &Line| {
            let listed = if *value == "P" { binding.parameter } else { value };
            listed.split(',').any(|value| value == with[*key]) != *negated
        };
        let lets_through = |lines: &[Line]| {
            let mut applying = lines.iter().filter(|(key, ..)| *key == DOMAIN || takes.contains(key));
            applying.all(|(key, ..)| lines.iter().any(|line| line.0 == *key && holds(line)))
        };
        let is_within =
            binding.boundaries.is_empty() || binding.boundaries.iter().any(|(lines, _)| lets_through(lines));
        for (denies, _, conditions) in binding.statements.iter().filter(|(_, named, _)| named.contains(&permission)) {
            let is_table = ["storage:logs:read", "storage:entities:read"].contains(&permission);
            denied |= *denies && (is_table || conditions.iter().all(holds));
            allowed |= !denies && is_within && conditions.iter().all(holds);
        }
    }
    allowed && !denied
}

fn account(bindings: &[Binding]) -> Observed {
    let line = |(key, negated, value): &Line| {
        format!("{key} {}IN ('{}')", if *negated { "NOT " } else { "" }, value.replace('P', "${bindParam:p}"))
    };
    let mut observed = Observed::default();
    for (i, binding) in bindings.iter().enumerate() {
        let statements = binding.statements.iter().map(|(denies, permissions, conditions)| {
            let conditions = conditions.first().map_or_else(|| "null".to_owned(), line);
            format!("{} {} WHERE {conditions};", if *denies { "DENY" } else { "ALLOW" }, permissions.join(","))
        });
        let mut terms = Terms { parameters: [("p".into(), binding.parameter.into())].into(), ..Terms::default() };
        for (j, (lines, is_readable)) in binding.boundaries.iter().enumerate() {
            let (name, query) = (format!("{i}.{j}"), lines.iter().map(|it| line(it) + ";").collect::<String>());
            if *is_readable {
                observed.insert(
                    Target::new(BOUNDARY, &name),
                    Object::named(&name).with(QUERY, boundary::normal_text(&query)),
                );
            }
            terms.boundaries.push(name);
        }
        let policy = Object::named(i.to_string()).with(STATEMENTS, meaning::of_text(&statements.collect::<String>()));
        let actual = [terms.encode("sre"), Terms::default().encode("sre 2")];
        observed.insert(Target::new(POLICY, i.to_string()), policy.with(ACTUAL_BINDINGS, actual));
    }
    let policies = (0..bindings.len()).map(|i| i.to_string());
    observed.insert(Target::new(GROUP, "sre"), Object::named("sre").with(POLICIES, policies));
    observed
}

fn by_product(observed: &Observed, permission: &str, with: &Attributes) -> Option<bool> {
    let also = vec![SubjectId::new(SubjectKind::Group, "sre")];
    let asker = Asker { subject: SubjectId::new(SubjectKind::User, "alice"), also };
    Some(bound::holds(Reading::of(observed), &asker, permission, &Request::at(noon(), with)).ok()?.allowed)
}

#[test]
fn a_second_boundary_frees_a_permission_that_lacks_its_key() {
    let statements = vec![(false, vec![PERMISSIONS[0].0, PERMISSIONS[1].0], Vec::new())];
    let boundaries = [HOST, CONTEXT].map(|key| (vec![(key, false, "a")], true)).to_vec();
    let observed = account(&[Binding { statements, parameter: "a", boundaries }]);
    let elsewhere = KEYS.into_iter().map(|key| (key.to_owned(), "b".to_owned())).collect();
    assert_eq!([0, 1].map(|i| by_product(&observed, PERMISSIONS[i].0, &elsewhere)), [Some(false), Some(true)]);
}

proptest! {
    #![proptest_config(seeded(150))]

    /// With all of it known, the answer is certain. Otherwise a certain answer holds whatever the rest is.
    #[test]
    fn boundaries_and_parameters_decide_as_a_naive_evaluator_does(bindings in bindings(), hidden in select(&KEYS[..])) {
        let observed = account(&bindings);
        let is_read = bindings.iter().flat_map(|it| &it.boundaries).all(|(_, is_readable)| *is_readable);
        for (number, permission) in (0..16).flat_map(|number| PERMISSIONS.map(|permission| (number, permission))) {
            let value = |bit: usize| ["a", "b"][(number >> bit) & 1].to_owned();
            let mut with: BTreeMap<_, _> = KEYS.iter().enumerate().map(|(bit, key)| ((*key).to_owned(), value(bit))).collect();
            let (expected, found) = (naively(&bindings, permission, &with), by_product(&observed, permission.0, &with));
            let may_be_open = !is_read || permission == PERMISSIONS[4];
            prop_assert!(found == Some(expected) || found.is_none() && may_be_open, "{permission:?} {with:?}: {found:?}");
            with.remove(hidden);
            prop_assert_ne!(by_product(&observed, permission.0, &with), Some(!expected), "{:?} {:?}", permission, with);
        }
    }
}
