use proptest::prelude::*;
use proptest::sample::select;

use super::super::evaluation::{Request, allows};
use super::meaning::{self, UNPARSED};
use super::{check_round_trip, parse, print};
use crate::api::{Effect, Operator, Rule, RuleCondition};
use crate::grants::testing::{at, seeded};
use crate::grants::{Attributes, is_met};
use crate::plan::values;

fn rules_of(text: &str) -> Vec<Rule> {
    parse(text).unwrap().into_iter().map(|(_, rule)| rule).collect()
}

#[test]
fn spacing_comments_case_and_quotes_are_free() {
    let text = "// a comment\r\nallow\n a:b:c , d.e:f-g:h_i where k:Some.Key='x // y' and k:b not\tIN(\"1\",'2');DENY a:b:c WHERE null";
    assert_eq!(
        print(&rules_of(text)).unwrap(),
        "ALLOW a:b:c, d.e:f-g:h_i WHERE k:Some.Key = \"x // y\" AND k:b NOT IN (\"1\", \"2\");\nDENY a:b:c;"
    );
}

#[test]
fn an_error_says_where_it_is_and_what_was_expected() {
    for (text, error) in [
        ("PERMIT a:b:c;", "line 1, column 1: expected ALLOW or DENY, found `PERMIT`"),
        ("ALLOW a:b:*;", "line 1, column 7: expected a permission like automation:workflows:read, found `a:b:`"),
        ("ALLOW a:b:c\nALLOW a:b:d;", "line 2, column 1: expected `,`, WHERE or `;`, found `ALLOW`"),
        ("ALLOW a:b:c WHERE k:a == 'x';", "line 1, column 24: expected a string in quotes, found `=`"),
        ("ALLOW a:b:c WHERE k:a = 'é' OR k:a = 'y';", "line 1, column 29: expected AND or `;`, found `OR`"),
        ("ALLOW a:b:c WHERE k:a IN ('x'", "line 1, column 30: expected `,` or `)`, found the end"),
        ("ALLOW a:b:c WHERE k:a = \"x;\nDENY a:b:c;", "line 1, column 25: this string is not closed"),
        (r#"ALLOW a:b:c WHERE k:a = "x\"y";"#, r"line 1, column 27: a string cannot hold '\\'"),
    ] {
        assert_eq!(parse(text).unwrap_err().to_string(), error);
    }
}

#[test]
fn texts_that_mean_the_same_have_one_normal_form() {
    for (one, other) in [
        ("ALLOW a:b:c, a:b:d;", "allow a:b:d; ALLOW a:b:c; ALLOW a:b:c"),
        (
            "ALLOW a:b:c WHERE shared:app-id IN ('x') AND k:b IN ('2', '1');",
            "ALLOW a:b:c WHERE k:b IN ('1', '2') AND shared:app-id = 'x';",
        ),
        ("ALLOW a:b:c; ALLOW a:b:c WHERE k:a = 'x';", "ALLOW a:b:c;"),
        (&meaning::text(&values::<&str>([])), ""),
    ] {
        assert_eq!(meaning::of_text(one), meaning::of_text(other));
    }
    assert_ne!(meaning::of_text("ALLOW a:b:c; DENY a:b:c WHERE k:a = 'x';"), meaning::of_text("ALLOW a:b:c;"));
    assert_eq!(meaning::of_text("ALLOW a:b:c UNLESS"), values([UNPARSED]));
}

#[test]
fn a_list_of_one_stays_a_list_unless_its_key_is_known_to_take_the_plain_form() {
    for condition in [r#"oauth2:scopes NOT IN ("x")"#, r#"k:a IN ("x")"#, r#"shared:app-id IN ("${global:userGroup}")"#]
    {
        let text = format!("ALLOW a:b:c WHERE {condition};");
        assert_eq!(meaning::text(&meaning::of_text(&text)), text);
    }
}

#[test]
fn widening_a_list_keeps_what_it_gave() {
    let [before, after] =
        ["('x')", "('x', 'y')"].map(|list| meaning::of_text(&format!("ALLOW a:b:c WHERE k:a IN {list}")));
    assert_eq!(meaning::common_ground(&before, &after), before);
    assert_eq!(meaning::common_ground(&after, &before), before);
}

fn rules(permission: &'static str, key: &'static str, value: &'static str) -> impl Strategy<Value = Vec<Rule>> {
    use Operator::{Equals, GreaterThan, In, LessThan, Match, NotEquals, NotIn, NotStartsWith, StartsWith};
    let operator = select(vec![Equals, NotEquals, In, NotIn, StartsWith, NotStartsWith, Match, LessThan, GreaterThan]);
    let condition = (key, operator, prop::collection::vec(value, 1..4)).prop_map(|(key, operator, mut values)| {
        values.truncate(if operator.takes_list() { 3 } else { 1 });
        RuleCondition { key, operator, values }
    });
    let parts =
        (prop::collection::vec(permission, 1..3), prop::bool::weighted(0.25), prop::collection::vec(condition, 0..3));
    let rule = parts.prop_map(|(permissions, denies, conditions)| Rule {
        permissions,
        effect: denies.then_some(Effect::Deny),
        conditions,
        depth: None,
    });
    prop::collection::vec(rule, 0..6)
}

/// So few names and values that rules overlap.
fn overlapping_rules() -> impl Strategy<Value = Vec<Rule>> {
    rules("a:b:[cd]", "k:[ab]", "[xyz]")
}

/// The answer to each question that those rules can tell apart.
fn answers(allows: impl Fn(&str, &Attributes) -> bool) -> Vec<bool> {
    let pairs = ["x", "y", "z"].into_iter().flat_map(|a| ["x", "y", "z"].map(|b| [("k:a", a), ("k:b", b)]));
    let requests = pairs.map(|pair| pair.into_iter().map(|(key, value)| (key.to_owned(), value.to_owned())).collect());
    requests.flat_map(|with| ["a:b:c", "a:b:d"].map(|permission| allows(permission, &with))).collect()
}

fn as_written(rules: &[Rule]) -> Vec<bool> {
    answers(|permission, with| {
        let applying = || {
            rules.iter().filter(|rule| {
                rule.permissions.iter().any(|it| it == permission)
                    && rule.conditions.iter().all(|it| is_met(it, &with[&it.key]))
            })
        };
        applying().count() > 0 && !applying().any(Rule::denies)
    })
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn what_is_printed_parses_back(rules in rules("[a-z-]{1,4}:[a-z.]{1,4}:[A-Z_]{1,4}", "[a-z]{1,3}:[a-zA-Z.]{1,4}", "[a-zé ;,()/*=$]{0,8}")) {
        let text = print(&rules).unwrap();
        prop_assert_eq!(check_round_trip(&text), Ok(rules.len()));
        prop_assert_eq!(rules_of(&text), rules);
    }

    #[test]
    fn hostile_text_is_refused_or_stays_text(rules in rules("a:b:c(; ALLOW x:y:z){0,1}", "k:a", r#"(x|"|'|\\|\n|; ALLOW x:y:z| AND k:b = ){0,2}"#)) {
        for rule in rules {
            if let Ok(text) = print(std::slice::from_ref(&rule)) {
                prop_assert_eq!(rules_of(&text), [rule]);
            }
        }
    }

    #[test]
    fn no_text_panics(text in r#"(ALLOW |DENY |a:b:c|k:a| WHERE | AND | IN |NOT |[=,;()"'\né]|//|\PC){0,14}"#) {
        _ = check_round_trip(&text);
    }

    #[test]
    fn the_normal_form_decides_as_the_rules_do(rules in overlapping_rules()) {
        let normal = meaning::normal_form(&rules).unwrap();
        prop_assert_eq!(answers(|permission, with| allows(&normal, permission, &Request::at(at(0), with))), as_written(&rules));
        prop_assert_eq!(meaning::normal_form(rules.iter().rev()).unwrap(), normal);
    }

    #[test]
    fn common_ground_gives_only_what_both_give(before in overlapping_rules(), after in overlapping_rules()) {
        let common = meaning::common_ground(&meaning::normal_form(&before).unwrap(), &meaning::normal_form(&after).unwrap());
        let both = as_written(&before).into_iter().zip(as_written(&after));
        let given = answers(|permission, with| allows(&common, permission, &Request::at(at(0), with)));
        prop_assert!(given.into_iter().zip(both).all(|(given, (before, after))| !given || before && after));
    }
}
