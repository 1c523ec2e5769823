//! An API server in memory: objects with versions, generations and finalizers, and a log for the watches.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::specs::Spec;
use crate::api::{Key, Stored};
use crate::reconcile::{ClusterWrite, Patch, Saved};

#[derive(Clone)]
pub struct Object {
    /// The version at which it was created, which also orders the objects by age.
    uid: u64,
    version: u64,
    pub generation: i64,
    pub is_deleting: bool,
    pub finalizers: Vec<String>,
    pub request: u64,
    pub spec_json: Value,
    pub status: Value,
    /// The shard that last wrote the status.
    pub writer: usize,
    /// `None` for the Engine.
    pub spec: Option<Spec>,
}

#[derive(Default)]
pub struct Cluster {
    pub objects: BTreeMap<Key, Object>,
    /// Each change that the watches have not been given yet. `None` for an object that has gone.
    pub changes: Vec<(Key, Option<Object>)>,
    version: u64,
}

impl Object {
    pub fn stored(&self, key: &Key) -> Box<Stored> {
        let time = |second: u64| jiff::Timestamp::from_second(second.cast_signed()).unwrap();
        let metadata = json!({
            "name": key.name, "namespace": Some(&key.namespace).filter(|it| !it.is_empty()),
            "uid": self.uid.to_string(), "resourceVersion": self.version.to_string(), "generation": self.generation,
            "creationTimestamp": time(self.uid), "deletionTimestamp": self.is_deleting.then(|| time(0)),
            "finalizers": self.finalizers,
            "annotations": {"flowgrant.dev/reconcile-requested-at": self.request.to_string()},
        });
        let text = format!(r#"{{"metadata":{metadata},"spec":{},"status":{}}}"#, self.spec_json, self.status);
        serde_json::from_str(&text).unwrap()
    }

    pub fn condition(&self, name: &str) -> &Value {
        let mut conditions = self.status["conditions"].as_array().into_iter().flatten();
        conditions.find(|condition| condition["type"] == name).unwrap_or(&Value::Null)
    }

    /// Each grant of the inventory, as kind, id, field and value.
    pub fn inventory(&self) -> Vec<[&str; 4]> {
        fn each(list: &Value) -> impl Iterator<Item = &Value> + Clone {
            list.as_array().into_iter().flatten()
        }
        let grants = each(&self.status["inventory"]).flat_map(|item| {
            let values = each(&item["grants"]).map(|grant| &grant["value"]);
            each(&item["targets"])
                .flat_map(move |id| values.clone().map(move |it| [&item["kind"], id, &item["field"], it]))
        });
        grants.map(|grant| grant.map(|text| text.as_str().unwrap())).collect()
    }
}

impl Cluster {
    pub fn apply(&mut self, key: &Key, spec_json: Value, spec: Option<Spec>) {
        let (uid, status) = (self.version + 1, json!({"observedGeneration": -1}));
        self.objects.entry(key.clone()).or_insert_with(|| Object {
            uid,
            version: 0,
            generation: 0,
            is_deleting: false,
            finalizers: Vec::new(),
            request: 0,
            spec_json: Value::Null,
            status,
            writer: 0,
            spec: None,
        });
        self.update(key, |object| {
            object.generation += i64::from(object.spec_json != spec_json);
            (object.spec_json, object.spec) = (spec_json, spec);
        });
    }

    pub fn delete(&mut self, key: &Key) {
        self.update(key, |object| (object.is_deleting, object.generation) = (true, object.generation + 1));
    }

    /// An object that is being deleted goes with its last finalizer.
    pub fn update(&mut self, key: &Key, edit: impl FnOnce(&mut Object)) -> Saved {
        let object = self.objects.get_mut(key).unwrap();
        self.version += 1;
        object.version = self.version;
        edit(object);
        let saved = Saved { version: object.version, finalizers: object.finalizers.clone() };
        if object.is_deleting && object.finalizers.is_empty() {
            self.objects.remove(key);
        }
        self.changes.push((key.clone(), self.objects.get(key).cloned()));
        saved
    }

    pub fn write(
        &mut self,
        ClusterWrite { key, uid, if_version, patch }: ClusterWrite,
        shard: usize,
    ) -> anyhow::Result<Saved> {
        let object = self.objects.get(&key).filter(|object| object.uid.to_string() == uid);
        let object = object.filter(|object| if_version.is_none_or(|version| version == object.version));
        match (object, patch) {
            (Some(_), Patch::Status(status)) => {
                Ok(self.update(&key, |object| (object.status, object.writer) = (status, shard)))
            }
            (Some(object), Patch::Finalizers { from, to })
                if object.finalizers == from && !(object.is_deleting && to.len() > from.len()) =>
            {
                Ok(self.update(&key, |object| object.finalizers = to))
            }
            _ => anyhow::bail!("the object has changed or gone"),
        }
    }
}
