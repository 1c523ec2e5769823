//! Builds catalogs for tests.

use jiff::Timestamp;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};

use super::{Catalog, Decision, Holdings, ResolvedPolicy, Rules, Support, View};
use crate::api::{Declared, EngineSpec, Key, Kind, SubjectKind, Verb};

/// The same cases on every run, and no files written.
pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(0x666c_6f77), failure_persistence: None, ..Config::default() }
}

/// An instant, in seconds from the epoch.
pub fn at(second: i64) -> Timestamp {
    Timestamp::from_second(second).unwrap()
}

/// `name` may be `namespace/name`. The usual namespace is `ns`.
pub fn key(kind: Kind, name: &str) -> Key {
    let (namespace, name) = name.split_once('/').unwrap_or(("ns", name));
    Key::new(kind, namespace, name)
}

pub fn catalog(rules: &'static dyn Rules, tenants: Value) -> Catalog {
    let mut engine = json!({"credentialsRef": {"name": "secret"}});
    engine["tenants"] = tenants;
    Catalog::new(serde_json::from_value(engine).unwrap(), rules)
}

/// A catalog in which every namespace is trusted.
pub fn trusting(rules: &'static dyn Rules) -> Catalog {
    catalog(rules, json!([{"namespaces": ["*"]}]))
}

/// Stages a resource. A new one is younger than all before it.
pub(super) fn declare(catalog: &mut Catalog, kind: Kind, name: &str, mut spec: Value) -> Key {
    let key = key(kind, name);
    let newest = catalog.entries().filter_map(|entry| entry.declared.created).max().map_or(0, Timestamp::as_second);
    let created = catalog.get(&key).map_or(Some(at(newest + 1)), |entry| entry.declared.created);
    spec["engineRef"] = json!({"name": "engine"});
    catalog.put(Declared::decode(key.clone(), created, false, &spec), None);
    key
}

/// An engine that supports everything, so that only the core is under test.
pub struct Anything;

const KINDS: &[SubjectKind] =
    &[SubjectKind::User, SubjectKind::Group, SubjectKind::ServiceUser, SubjectKind::BuiltinRole, SubjectKind::Role];

impl Rules for Anything {
    fn support(&self) -> &'static Support {
        &Support {
            writes: true,
            ignores_case: true,
            role_subjects: KINDS,
            rules: true,
            deny: true,
            conditions: true,
            exclusive: true,
            access: KINDS,
            verbs: &Verb::ALL,
            run_as: &[crate::api::ActorKind::ServiceUser, crate::api::ActorKind::User],
            service_users: true,
            granted_to: KINDS,
            consent: true,
            ..Support::NOTHING
        }
    }

    fn instead_of(&self, _: &str) -> &'static str {
        ""
    }

    fn urls<'a>(&self, engine: &'a EngineSpec) -> Vec<(&'static str, &'a str)> {
        engine.keep.iter().map(|keep| ("spec.keep.url", keep.url.as_str())).collect()
    }

    fn may(&self, _: View<'_>, _: &Holdings<'_>, _: Verb, _: &str, _: Option<&ResolvedPolicy<'_>>) -> Decision {
        Decision::no("no workflows here")
    }
}
