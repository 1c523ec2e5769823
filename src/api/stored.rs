//! An object as the API server stores it. Spec and status are decoded later and apart, so that one bad object stops
//! no watch, and a bad spec loses no inventory.

use std::borrow::Cow;
use std::collections::BTreeMap;

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::core::{ApiResource, DynamicResourceScope, ObjectMeta};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::{Declared, Key, Kind, RECONCILE_ANNOTATIONS, SavedState, Spec, Status};

#[derive(Clone, Debug, Deserialize)]
pub struct Stored {
    #[serde(deserialize_with = "needed_metadata")]
    pub metadata: ObjectMeta,
    spec: Option<Box<RawValue>>,
    status: Option<Box<RawValue>>,
}

/// Skips `managedFields` and other people's annotations, which are most of an object's size.
fn needed_metadata<'de, D: Deserializer<'de>>(deserializer: D) -> Result<ObjectMeta, D::Error> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Needed {
        name: Option<String>,
        namespace: Option<String>,
        uid: Option<String>,
        resource_version: Option<String>,
        generation: Option<i64>,
        creation_timestamp: Option<Time>,
        deletion_timestamp: Option<Time>,
        finalizers: Option<Vec<String>>,
        #[serde(default)]
        annotations: BTreeMap<String, String>,
    }
    let Needed {
        name,
        namespace,
        uid,
        resource_version,
        generation,
        creation_timestamp,
        deletion_timestamp,
        finalizers,
        annotations,
    } = Needed::deserialize(deserializer)?;
    let annotations =
        Some(annotations.into_iter().filter(|(name, _)| RECONCILE_ANNOTATIONS.contains(&name.as_str())).collect());
    Ok(ObjectMeta {
        annotations,
        creation_timestamp,
        deletion_timestamp,
        finalizers,
        generation,
        name,
        namespace,
        resource_version,
        uid,
        ..ObjectMeta::default()
    })
}

fn parse<'a, T: Deserialize<'a> + Default>(raw: Option<&'a RawValue>) -> T {
    raw.and_then(|raw| serde_json::from_str(raw.get()).ok()).unwrap_or_default()
}

/// A namespaced resource's status, decoded.
pub struct StoredStatus {
    /// Without what went into `saved`.
    pub rest: Status,
    pub saved: SavedState,
    /// If the saved state is damaged, its fields as they were, to be written back untouched.
    pub undecoded: Map<String, Value>,
}

impl Stored {
    pub fn key(&self, kind: Kind) -> Key {
        Key::new(
            kind,
            self.metadata.namespace.as_deref().unwrap_or_default(),
            self.metadata.name.as_deref().unwrap_or_default(),
        )
    }

    pub fn version(&self) -> u64 {
        self.metadata.resource_version.as_deref().and_then(|version| version.parse().ok()).unwrap_or(u64::MAX)
    }

    pub fn generation(&self) -> i64 {
        self.metadata.generation.unwrap_or_default()
    }

    pub fn is_deleting(&self) -> bool {
        self.metadata.deletion_timestamp.is_some()
    }

    pub fn created(&self) -> Option<Timestamp> {
        self.metadata.creation_timestamp.as_ref().map(|time| time.0)
    }

    /// The reconcile request. With both annotations set it has both values, so that a change to either shows.
    pub fn request(&self) -> Option<String> {
        let values: Vec<&str> =
            self.metadata.annotations.iter().flat_map(BTreeMap::values).map(String::as_str).collect();
        (!values.is_empty()).then(|| values.join(","))
    }

    pub fn spec(&self) -> Value {
        parse(self.spec.as_deref())
    }

    pub fn status(&self) -> Value {
        parse(self.status.as_deref())
    }

    pub fn engine_name(&self) -> String {
        #[derive(Default, Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Spec {
            engine_ref: crate::api::NameRef,
        }
        parse::<Spec>(self.spec.as_deref()).engine_ref.name
    }

    /// Whether the spec has changed since the status was written.
    pub fn is_unserved(&self) -> bool {
        #[derive(Default, Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Served {
            observed_generation: i64,
        }
        parse::<Served>(self.status.as_deref()).observed_generation != self.generation()
    }

    pub fn declared(&self, kind: Kind) -> Declared {
        Declared::decode(self.key(kind), self.created(), self.is_deleting(), &self.spec())
    }

    pub fn decode_status(&self, declared: &Declared) -> StoredStatus {
        let mut fields = if let Value::Object(fields) = self.status() { fields } else { Map::new() };
        let remembered: Map<String, Value> = ["inventory", "matched", "awaiting", "remainingAccess", "lastGoodSpec"]
            .into_iter()
            .filter_map(|name| fields.remove_entry(name))
            .collect();
        let rest = Status::deserialize(fields).unwrap_or_default();
        let saved = Status::deserialize(&remembered).ok().and_then(|status| {
            let decode = |json: &str| Spec::decode(declared.key.kind, &serde_json::from_str(json).ok()?).ok();
            let last_good = status.last_good_spec.as_deref().map_or(Some(None), |json| decode(json).map(Some))?;
            // Nearly always the two are equal, and then they share their memory.
            let last_good =
                last_good.map(|spec| declared.spec.clone().ok().filter(|declared| *declared == spec).unwrap_or(spec));
            let Status { inventory, matched, awaiting, remaining_access, .. } = status;
            Some(SavedState { last_good, inventory, matched, awaiting, remaining_access, damaged: false })
        });
        match saved {
            Some(saved) => StoredStatus { rest, saved, undecoded: Map::new() },
            None => StoredStatus {
                rest,
                saved: SavedState { damaged: true, ..SavedState::default() },
                undecoded: remembered,
            },
        }
    }
}

impl kube::Resource for Stored {
    type DynamicType = ApiResource;
    type Scope = DynamicResourceScope;

    fn kind(resource: &ApiResource) -> Cow<'_, str> {
        resource.kind.as_str().into()
    }

    fn group(resource: &ApiResource) -> Cow<'_, str> {
        resource.group.as_str().into()
    }

    fn version(resource: &ApiResource) -> Cow<'_, str> {
        resource.version.as_str().into()
    }

    fn plural(resource: &ApiResource) -> Cow<'_, str> {
        resource.plural.as_str().into()
    }

    fn meta(&self) -> &ObjectMeta {
        &self.metadata
    }

    fn meta_mut(&mut self) -> &mut ObjectMeta {
        &mut self.metadata
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Clusters hold statuses of this form, so it may be added to, and never changed.
    #[test]
    fn a_stored_memory_opens_whole() {
        let spec = json!({
            "engineRef": {"name": "keep"},
            "workflows": [{"name": "Restart *"}],
            "access": [{"kind": "User", "name": "dana", "verbs": ["run"], "expiresAt": "2027-01-16T00:00:00Z"}],
        });
        let inventory = json!([{
            "kind": "workflow", "targets": ["7"], "field": "permissions", "ownership": "Whole",
            "grants": [{"value": "dana", "expiresAt": "2027-01-16T00:00:00Z"}],
        }]);
        let matched = json!([{"selector": "workflow name=Restart *", "ids": ["7"]}]);
        let status = json!({"inventory": inventory, "matched": matched, "lastGoodSpec": spec.to_string()});
        let object = json!({"metadata": {"name": "p", "namespace": "ns"}, "spec": {"workflows": 0}, "status": status});
        let stored: Stored = serde_json::from_str(&object.to_string()).unwrap();

        let saved = stored.decode_status(&stored.declared(Kind::WorkflowPolicy)).saved;
        assert_eq!(crate::api::compact(&(&saved.last_good, &saved.inventory)), json!([spec, inventory]));
        let Some(Spec::Policy(policy)) = &saved.last_good else { panic!("not a policy") };
        assert_eq!(saved.matched[0].selector, policy.workflows[0].to_string());
    }
}
