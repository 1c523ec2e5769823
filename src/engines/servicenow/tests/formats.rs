//! The texts that the instance stores and is sent: permissions and encoded queries.

use proptest::prelude::*;
use serde_json::json;

use crate::api::blocks::ContentFilter;
use crate::api::{Operator, RuleCondition};
use crate::engines::servicenow::model::{self, DEFAULTS, GROUP, MALFORMED, ROLE, USER};
use crate::engines::servicenow::permission::{ACTIONS, Document, Names, entry, parse_entry};
use crate::engines::servicenow::query;
use crate::grants::testing::seeded;
use crate::plan::{Values, values};

#[test]
fn a_filter_without_alternatives_keeps_the_text_that_instances_have_stored() {
    let conditions = json!([
        {"key": "label", "operator": "StartsWith", "values": ["Pay"]},
        {"key": "sys_scope.name", "operator": "NotIn", "values": ["a", "b"]},
    ]);
    let filter = serde_json::from_value(json!({"name": "a", "table": "t", "conditions": conditions})).unwrap();
    assert_eq!(query::of_filter(&filter).unwrap(), "labelSTARTSWITHPay^sys_scope.nameNOT INa,b");
}

#[test]
fn an_empty_or_strange_permission_is_not_read_as_nobody() {
    for (text, marker) in [
        ("", DEFAULTS),
        ("{}", DEFAULTS),
        (r#"{"VIEW":[]}"#, DEFAULTS),
        ("[]", MALFORMED),
        (r#"{"VIEW":1}"#, MALFORMED),
    ] {
        assert_eq!(Document::parse(text).entries(&Names::new()), values([marker]), "{text}");
    }
}

fn entries() -> impl Strategy<Value = Values> {
    let one = (0..ACTIONS.len(), prop::sample::select(&[USER, GROUP, ROLE][..]), "[ab: ]{1,2}");
    prop::collection::btree_set(one.prop_map(|(action, kind, name)| entry(ACTIONS[action].0, kind, &name)), 0..8)
        .prop_map(Values::from_iter)
}

fn text() -> impl Strategy<Value = String> {
    let pieces = ["a", "B", ",", "^", "^OR", "=", "IN", " ", "\n", "javascript:", "JAVASCRIPT:"];
    prop::collection::vec(prop::sample::select(pieces.to_vec()), 0..4).prop_map(|pieces| pieces.concat())
}

const OPERATORS: [Operator; 8] = [
    Operator::Equals,
    Operator::NotEquals,
    Operator::In,
    Operator::NotIn,
    Operator::StartsWith,
    Operator::EndsWith,
    Operator::Contains,
    Operator::NotContains,
];

fn conditions(count: std::ops::Range<usize>) -> impl Strategy<Value = Vec<RuleCondition>> {
    let parts = ("[a-c]{1,2}", prop::sample::select(&OPERATORS[..]), "(a|=|IN|NQ|OR|EQ|LIKE){1,2}");
    prop::collection::vec(
        parts.prop_map(|(key, operator, value)| RuleCondition { key, operator, values: vec![value] }),
        count,
    )
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn a_permission_reads_back_as_written_and_never_as_the_defaults(states in prop::collection::vec(entries(), 1..4)) {
        let mut names = Names::from([((ROLE, "0".to_owned()), model::ADMIN.to_owned())]);
        let (mut document, mut before) = (Document::parse("{}"), Values::new());
        for after in states {
            let added = after.difference(&before).filter_map(|entry| parse_entry(entry));
            let added: Vec<_> = added.map(|(verb, kind, name)| (verb, kind, format!("id of {name}"))).collect();
            names.extend(added.iter().map(|(_, kind, id)| ((*kind, id.clone()), id["id of ".len()..].to_owned())));
            document = Document::parse(&document.rewritten(&names, &after, &added, "0"));
            prop_assert_eq!(&document.entries(&names), &after);
            before = after;
        }
    }

    #[test]
    fn each_alternative_of_a_filter_has_all_its_conditions(all in conditions(0..3), any in conditions(1..4)) {
        let filter = ContentFilter { conditions: all.clone(), any_of: Some(any.clone()), ..ContentFilter::default() };
        let text = query::of_filter(&filter).unwrap();
        let expected = any.iter().map(|one| all.iter().chain([one]).cloned().collect()).collect();
        prop_assert_eq!(query::parse(&text), Some(expected));
        prop_assert_eq!(query::columns_of(&text), all.iter().chain(&any).map(|it| it.key.as_str()).collect());
    }

    #[test]
    fn a_query_asks_for_exactly_its_values(given in prop::collection::vec(text(), 1..4)) {
        let given: Vec<&str> = given.iter().map(String::as_str).collect();
        if let Some(query) = query::any_of("name", &given) {
            let asked: Vec<&str> = match query.strip_prefix("nameIN") {
                Some(list) => list.split([',', '^']).collect(),
                None => query.split('^').map(|term| term.split_once('=').unwrap().1).collect(),
            };
            prop_assert_eq!(asked, given);
            prop_assert!(!query.to_lowercase().contains("javascript:"));
        }
    }

    #[test]
    fn a_condition_is_one_term_on_its_own_column(key in "[a-b_.^=N]{1,3}", values in prop::collection::vec(text(), 1..3)) {
        for operator in OPERATORS {
            if let Ok(term) = query::term(&RuleCondition { key: key.clone(), operator, values: values.clone() }) {
                prop_assert_eq!(Vec::from_iter(query::columns_of(&term)), [key.as_str()]);
                prop_assert!(!term.contains('^') && (!operator.takes_list() || term.split(',').count() == values.len()));
            }
        }
    }
}
