use serde_json::{Value, json};

use super::super::fields::{Weight, weight};
use super::super::spec_edit::SpecEdit;
use super::*;
use crate::api::{Kind, crds};

fn blocks() -> Vec<&'static str> {
    PRODUCTS.iter().map(|product| product.rules.support().block).collect()
}

/// The path of every field of a kind's spec that holds a value, or a list of values.
fn paths(kind: Kind) -> Vec<String> {
    fn gather(schema: &Value, path: &str, found: &mut Vec<String>) {
        match schema.get("items").unwrap_or(schema)["properties"].as_object() {
            Some(fields) => fields.iter().for_each(|(name, field)| gather(field, &format!("{path}.{name}"), found)),
            None => found.push(path[1..].to_owned()),
        }
    }
    let mut found = Vec::new();
    gather(&crds::schema(kind)["properties"]["spec"], "", &mut found);
    found
}

#[test]
fn diff_has_been_taught_every_field_of_the_crds() {
    assert!(paths(Kind::Role).contains(&"rules.conditions.values".to_owned()));
    for kind in Kind::ALL {
        let unknown: Vec<String> = paths(kind).into_iter().filter(|it| weight(kind, it, &blocks()).is_none()).collect();
        assert!(unknown.is_empty(), "add these fields of {kind} to src/review/diff/fields.rs: {unknown:?}");
    }
}

#[test]
fn any_change_in_a_connection_block_widens() {
    let mut in_blocks = paths(Kind::Engine);
    in_blocks.retain(|path| blocks().iter().any(|block| path.starts_with(&format!("{block}."))));
    assert!(in_blocks.contains(&"airflow.permissionCache".to_owned()));
    for path in in_blocks {
        assert!(matches!(weight(Kind::Engine, &path, &blocks()), Some(Weight::Widens(_))), "{path}");
    }
}

#[test]
fn a_field_that_diff_has_not_been_taught_widens_however_it_changes() {
    let widenings = |old: &Value, new: &Value| -> Vec<String> {
        let (old, new) = (old.clone(), new.clone());
        let edit = SpecEdit { kind: Kind::Role, resource: "Role r".to_owned(), old, new, blocks: blocks() };
        edit.widenings().into_iter().map(|it| it.summary).collect()
    };
    for (path, with, without) in [
        ("novel", json!({"novel": false}), json!({"mode": "Observe"})),
        ("novel", json!({"novel": []}), Value::Null),
        ("novel", json!({"novel": {"inner": null}}), json!({"mode": "Observe"})),
        ("mod", json!({"mod": 1}), json!({"mod": 2})),
        ("dataverse.novel", json!({"dataverse": {"novel": 1}}), json!({"dataverse": {}})),
        (
            "subjects.novel",
            json!({"subjects": [{"name": "a", "novel": true}, {"name": "b"}]}),
            json!({"subjects": [{"name": "a"}, {"name": "b", "novel": true}]}),
        ),
    ] {
        let expected = [format!("Role r changes spec.{path}, which diff cannot weigh, so it counts as a widening")];
        assert_eq!(widenings(&with, &without), expected);
        assert_eq!(widenings(&without, &with), expected);
        assert_eq!(widenings(&with, &with), [""; 0]);
    }
}
