//! Compares what the engines' own blocks give a subject.
//!
//! Each item of a list in a block gives something. Any other field sets the scope of its Role.

use serde_json::Value;

use crate::grants::{Holdings, Reach};

pub(super) struct Setting {
    pub text: String,
    pub is_scope: bool,
    pub reach: Reach,
}

struct Item<'h> {
    field: String,
    value: Value,
    is_scope: bool,
    reach: &'h Reach,
}

/// The settings that `holder` has, and that none of `other`'s covers.
pub(super) fn surplus(holder: &Holdings<'_>, other: &Holdings<'_>) -> Vec<Setting> {
    let others = items(other);
    // An include gives a policy whole, and so covers a binding of it with any boundaries.
    let is_included = |binding: &Value| {
        binding["parameters"].is_null()
            && binding["policy"].as_str().is_some_and(|it| other.builtin_roles.contains_key(it))
    };
    let is_new = |item: &Item<'_>| {
        !is_included(&item.value) && !others.iter().any(|it| it.field == item.field && covers(&it.value, &item.value))
    };
    let new = items(holder).into_iter().filter(is_new);
    new.map(|it| Setting { text: format!("{} {}", it.field, it.value), is_scope: it.is_scope, reach: it.reach.clone() })
        .collect()
}

fn items<'h>(holder: &'h Holdings<'_>) -> Vec<Item<'h>> {
    let mut items = Vec::new();
    for role in &holder.roles {
        for (block, fields) in role.spec.blocks() {
            for (name, value) in fields.as_object().into_iter().flatten() {
                let values = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
                items.extend(values.iter().map(|item| Item {
                    field: format!("{block}.{name}"),
                    value: item.clone(),
                    is_scope: !value.is_array(),
                    reach: &role.reach,
                }));
            }
        }
    }
    items
}

/// Whether `wider` gives all that `item` does: it is the same, but for more in `allow`, fewer `conditions`, or more
/// alternatives in `boundaries` and `anyOf`, or none.
fn covers(wider: &Value, item: &Value) -> bool {
    let (Some(wider_fields), Some(fields)) = (wider.as_object(), item.as_object()) else { return wider == item };
    let is_within = |part: &Value, whole: &Value| {
        part.as_array().into_iter().flatten().all(|it| whole.as_array().is_some_and(|whole| whole.contains(it)))
    };
    wider_fields.keys().chain(fields.keys()).all(|name| match name.as_str() {
        "allow" => is_within(&item[name], &wider[name]),
        "conditions" => is_within(&wider[name], &item[name]),
        "boundaries" | "anyOf" => {
            wider[name].is_null() || !item[name].is_null() && is_within(&item[name], &wider[name])
        }
        _ => wider[name] == item[name],
    })
}
