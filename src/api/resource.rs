//! A namespaced resource of any of the three kinds, as the core sees it.

use std::io;
use std::sync::Arc;

use jiff::Timestamp;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{
    DeletionPolicy, GrantSpec, InventoryItem, Key, Kind, Matched, Mode, PolicySpec, RemainingAccess, RoleSpec, Span,
};

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Spec {
    Role(Arc<RoleSpec>),
    Policy(Arc<PolicySpec>),
    Grant(Arc<GrantSpec>),
}

impl Spec {
    pub fn decode(kind: Kind, spec: &Value) -> Result<Self, String> {
        match kind {
            Kind::Role => decode(spec).map(Self::Role),
            Kind::WorkflowPolicy => decode(spec).map(Self::Policy),
            Kind::ServiceUserGrant => decode(spec).map(Self::Grant),
            Kind::Engine => Err("an Engine is not a namespaced resource".to_owned()),
        }
    }

    pub fn mode(&self) -> Mode {
        match self {
            Self::Role(spec) => spec.mode,
            Self::Policy(spec) => spec.mode,
            Self::Grant(spec) => spec.mode,
        }
        .unwrap_or_default()
    }

    /// The name of the field that lists the spec's subjects, and each subject's span.
    pub fn spans(&self) -> (&'static str, Vec<Span>) {
        match self {
            Self::Role(spec) => ("subjects", spec.subjects.iter().map(super::Subject::span).collect()),
            Self::Policy(spec) => ("access", spec.access.iter().flatten().map(super::Access::span).collect()),
            Self::Grant(spec) => ("grantedTo", spec.granted_to.iter().map(super::Subject::span).collect()),
        }
    }

    pub fn takes_over(&self) -> bool {
        match self {
            Self::Role(spec) => spec.take_over,
            Self::Policy(spec) => spec.take_over,
            Self::Grant(spec) => spec.take_over,
        }
        .unwrap_or_default()
    }
}

/// Decodes with an error that names the field.
pub fn decode<T: DeserializeOwned>(value: &Value) -> Result<T, String> {
    T::deserialize(value).or_else(|_| serde_path_to_error::deserialize(value).map_err(|error| error.to_string()))
}

/// JSON without the nulls and empty lists that mean "not given".
pub fn compact(value: &impl Serialize) -> Value {
    fn strip(value: &mut Value, parent: &str) {
        match value {
            Value::Object(fields) => fields.retain(|name, field| {
                strip(field, name);
                let empty_differs_from_absent = matches!(
                    (parent, name.as_str()),
                    (_, "access" | "namespaces") | ("limits", "subjects") | ("matched", "ids")
                );
                !(field.is_null() || field.as_array().is_some_and(Vec::is_empty) && !empty_differs_from_absent)
            }),
            Value::Array(items) => items.iter_mut().for_each(|item| strip(item, parent)),
            _ => {}
        }
    }
    let mut value = serde_json::to_value(value).unwrap_or_default();
    strip(&mut value, "");
    value
}

/// The length of `value` as JSON.
pub fn json_size(value: &impl Serialize) -> usize {
    struct Counter(usize);
    impl io::Write for Counter {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0 += bytes.len();
            Ok(bytes.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let mut counter = Counter(0);
    serde_json::to_writer(&mut counter, value).map_or(0, |()| counter.0)
}

/// The switches that must work even when the rest of a spec cannot be decoded.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Controls {
    pub mode: Mode,
    pub suspend: bool,
    pub deletion_policy: DeletionPolicy,
}

impl Controls {
    pub fn read(spec: &Value) -> Self {
        Self {
            mode: if spec["mode"] == "Observe" { Mode::Observe } else { Mode::Enforce },
            suspend: spec["suspend"] == true,
            deletion_policy: if spec["deletionPolicy"] == "Retain" {
                DeletionPolicy::Retain
            } else {
                DeletionPolicy::Revoke
            },
        }
    }
}

/// What a resource's status remembers from earlier passes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SavedState {
    pub last_good: Option<Spec>,
    pub inventory: Vec<InventoryItem>,
    pub matched: Vec<Matched>,
    /// Sorted. See [`super::Status::awaiting`].
    pub awaiting: Vec<String>,
    pub remaining_access: Vec<RemainingAccess>,
    /// A part of it could not be decoded, so nothing follows from what is missing here.
    pub damaged: bool,
}

/// A resource as it was declared.
#[derive(Clone, Debug, PartialEq)]
pub struct Declared {
    pub key: Key,
    pub engine: String,
    /// Settles who gets an object that nobody holds yet. A manifest that was never applied has none, and counts as the newest.
    pub created: Option<Timestamp>,
    pub deleting: bool,
    /// A reconcile request is waiting. It confirms a correction that an engine will not make unasked.
    pub requested: bool,
    pub controls: Controls,
    /// Or why it cannot be decoded.
    pub spec: Result<Spec, String>,
    /// Of the spec, as JSON.
    pub size: usize,
}

impl Declared {
    pub fn decode(key: Key, created: Option<Timestamp>, deleting: bool, spec: &Value) -> Self {
        Self {
            engine: spec["engineRef"]["name"].as_str().unwrap_or_default().to_owned(),
            controls: Controls::read(spec),
            spec: Spec::decode(key.kind, spec),
            size: json_size(spec),
            key,
            created,
            deleting,
            requested: false,
        }
    }

    /// Sorts the older resource first; the name settles a tie.
    pub fn seniority(&self) -> (Timestamp, &Key) {
        (self.created.unwrap_or(Timestamp::MAX), &self.key)
    }
}
