//! What Dynatrace documents: its permissions, their condition keys, and what its default policies give.
//!
//! No API lists these and Dynatrace adds to them, so whatever is missing here is unknown, not wrong.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use super::permissions::USE_SERVICE_USER;
use crate::api::Operator;

/// The date of `reference.txt`, for messages.
pub const DATE: &str = "March 2026";

pub const ENVIRONMENT_ID: &str = "global:environmentId";
pub const LEVEL_ID: &str = "global:levelId";
pub const USER_GROUP: &str = "global:userGroup";
pub const USER_ID: &str = "global:userId";
pub const USERNAME_DOMAIN: &str = "global:usernameDomain";
pub const DAY: &str = "global:date";
pub const DATE_TIME: &str = "global:date-time";
pub const TIME_OF_DAY: &str = "global:time-of-day";
pub const WEEK_DAY: &str = "global:week-day";

/// The keys that every permission takes.
pub const GLOBAL_KEYS: [&str; 9] =
    [ENVIRONMENT_ID, LEVEL_ID, USER_GROUP, USER_ID, USERNAME_DOMAIN, DAY, DATE_TIME, TIME_OF_DAY, WEEK_DAY];
/// The keys that a value may stand for, as in `${global:userId}`.
pub const GLOBAL_PLACEHOLDERS: [&str; 3] = [LEVEL_ID, USER_GROUP, USER_ID];

const GRAIL_TABLES: [&str; 13] = [
    "application.snapshots",
    "bizevents",
    "entities",
    "events",
    "logs",
    "metrics",
    "security.events",
    "smartscape",
    "spans",
    "system",
    "user.events",
    "user.replays",
    "user.sessions",
];

/// Condition keys, each with its operators.
pub type Keys = BTreeMap<&'static str, Vec<Operator>>;

static PERMISSIONS: LazyLock<BTreeMap<&'static str, Keys>> = LazyLock::new(|| {
    let operator = |name: &str| serde_json::from_value(name.into()).ok();
    let paragraphs = include_str!("reference.txt").split("\n\n").filter(|paragraph| !paragraph.starts_with('#'));
    let rows = paragraphs.flat_map(|paragraph| {
        let (keys, names): (Vec<&str>, Vec<&str>) = paragraph.lines().partition(|line| line.starts_with(' '));
        let keys = keys.into_iter().filter_map(|line| line.trim().split_once(' '));
        let keys: Keys = keys.map(|(key, names)| (key, names.split(' ').filter_map(operator).collect())).collect();
        names.into_iter().flat_map(str::split_whitespace).map(move |permission| (permission, keys.clone()))
    });
    rows.collect()
});

/// For each key, the operators that at least one permission takes it with.
static ALL_KEYS: LazyLock<Keys> = LazyLock::new(|| {
    let mut all = Keys::new();
    for (key, operators) in PERMISSIONS.values().flatten() {
        let known = all.entry(key).or_default();
        known.extend(operators);
        known.sort();
        known.dedup();
    }
    all
});

pub fn permissions() -> impl Iterator<Item = &'static str> {
    PERMISSIONS.keys().copied()
}

/// A permission's own keys. `None` if the permission is unknown.
pub fn keys_of(permission: &str) -> Option<&'static Keys> {
    PERMISSIONS.get(permission)
}

pub fn all_keys() -> &'static Keys {
    &ALL_KEYS
}

pub fn is_global(key: &str) -> bool {
    key.starts_with("global:")
}

/// `None` if the key's operators are not documented.
pub fn operators_of(key: &str) -> Option<&'static [Operator]> {
    use Operator::{Equals, GreaterThan, In, LessThan, NotEquals};
    match key {
        DAY => Some(&[Equals, LessThan, GreaterThan]),
        DATE_TIME | TIME_OF_DAY => Some(&[LessThan, GreaterThan]),
        WEEK_DAY => Some(&[Equals, NotEquals, In]),
        _ => ALL_KEYS.get(key).map(Vec::as_slice),
    }
}

/// Whether it reads one of Grail's tables. Dynatrace drops the conditions of a Deny on those.
pub fn reads_grail_table(permission: &str) -> bool {
    let table = permission.strip_prefix("storage:").and_then(|rest| rest.strip_suffix(":read"));
    table.is_some_and(|table| GRAIL_TABLES.contains(&table))
}

/// The least that one of Dynatrace's default policies allows. Only the account has its whole text.
pub fn given_by_default_policy(name: &str) -> &'static [&'static str] {
    match name {
        "Pro User" | "Admin User" => &[USE_SERVICE_USER],
        _ => &[],
    }
}

/// Whether it is known without the account if this policy lets its holders use service users. The default policies
/// for reading data give nothing else.
pub fn tells_use_of_service_users(policy: &str) -> bool {
    let data = ["Entities", "Events", "Logs", "Metrics", "Spans", "User Sessions"];
    !given_by_default_policy(policy).is_empty() || policy.strip_prefix("Read ").is_some_and(|it| data.contains(&it))
}
