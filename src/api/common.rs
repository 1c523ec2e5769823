//! Fields that several kinds share.

use std::fmt;
use std::time::Duration;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Span;

/// A reference by name.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NameRef {
    /// The object's `metadata.name`.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Mode {
    #[default]
    Enforce,
    Observe,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum DeletionPolicy {
    #[default]
    Revoke,
    Retain,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub enum SubjectKind {
    User,
    Group,
    ServiceUser,
    BuiltinRole,
    Role,
}

impl fmt::Display for SubjectKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

/// Someone who is granted something.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [namespace_rule(), span_rule()]))]
pub struct Subject {
    /// `User` is an email or login. `BuiltinRole` is a role that the engine has already. `Role` is a flowgrant
    /// Role, and stands for all its holders.
    pub kind: SubjectKind,
    /// The name that the engine knows, or the Role's `metadata.name`.
    #[schemars(length(min = 1, max = 256))]
    pub name: String,
    /// The namespace of a `Role`. Defaults to this resource's.
    #[schemars(length(min = 1, max = 63))]
    pub namespace: Option<String>,
    /// Before this instant (RFC 3339), the subject has nothing through this entry.
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub starts_at: Option<Timestamp>,
    /// From this instant on (RFC 3339), the subject has nothing through this entry.
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub expires_at: Option<Timestamp>,
}

impl Subject {
    /// A subject with no namespace, start or expiry.
    pub fn new(kind: SubjectKind, name: impl Into<String>) -> Self {
        Self { kind, name: name.into(), namespace: None, starts_at: None, expires_at: None }
    }

    pub fn span(&self) -> Span {
        Span { starts_at: self.starts_at, expires_at: self.expires_at }
    }
}

pub const NAMESPACE_ONLY_FOR_ROLES: &str = "only a Role has a namespace";
pub const START_BEFORE_EXPIRY: &str = "startsAt must be before expiresAt";

pub(super) fn cel(rule: &str, message: &str) -> serde_json::Value {
    serde_json::json!({"rule": rule, "message": message})
}

pub(super) fn namespace_rule() -> serde_json::Value {
    cel("!has(self.__namespace__) || self.kind == 'Role'", NAMESPACE_ONLY_FOR_ROLES)
}

pub(super) fn span_rule() -> serde_json::Value {
    cel("!has(self.startsAt) || !has(self.expiresAt) || self.startsAt < self.expiresAt", START_BEFORE_EXPIRY)
}

/// Declares a namespaced kind's spec: the fields that all three share, then its own.
///
/// `#[serde(flatten)]` would do the same, but cannot refuse unknown fields.
macro_rules! namespaced_spec {
    ($(#[$attribute:meta])* pub struct $name:ident { $($fields:tt)* }) => {
        #[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize, schemars::JsonSchema, kube::CustomResource)]
        #[kube(group = "flowgrant.dev", version = "v1alpha1", namespaced, category = "flowgrant", status = "super::Status")]
        #[serde(rename_all = "camelCase", deny_unknown_fields)]
        $(#[$attribute])*
        pub struct $name {
            /// The Engine that this resource applies to. It cannot be changed.
            #[schemars(extend("x-kubernetes-validations" = [super::cel(
                "self == oldSelf",
                "engineRef cannot be changed: create a resource for the other Engine, then delete this one",
            )]))]
            pub engine_ref: super::NameRef,
            /// `Enforce` (the default) corrects the engine. `Observe` writes nothing, and publishes in
            /// `status.drift` what `Enforce` would change.
            pub mode: Option<super::Mode>,
            /// Stops writes to the engine, except for expiry, tenant limits and deletion.
            pub suspend: Option<bool>,
            /// What deleting this resource does to its grants: `Revoke` (the default) takes them back, `Retain`
            /// leaves them and records that in the audit log.
            pub deletion_policy: Option<super::DeletionPolicy>,
            /// Takes the names, workflows, users' roles and service users that this resource declares from any
            /// namespace with limits that holds them. Only a namespace without limits may set it.
            pub take_over: Option<bool>,
            $($fields)*
        }
    };
}
pub(super) use namespaced_spec;

/// Reads a time such as `30s` or `1h30m`.
pub(super) fn parse_duration(text: &str) -> Option<Duration> {
    let mut seconds = 0;
    for part in text.split_inclusive(['h', 'm', 's']) {
        let (digits, unit) = [('h', 3600), ('m', 60), ('s', 1)]
            .into_iter()
            .find_map(|(suffix, unit)| Some((part.strip_suffix(suffix)?, unit)))?;
        if digits.len() > 5 || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        seconds += digits.parse::<u64>().ok()? * unit;
    }
    (!text.is_empty()).then(|| Duration::from_secs(seconds))
}

pub const OBJECT_NAME_FORM: &str = "use lower-case letters, digits, - and ., with a letter or digit at each end";

/// Whether Kubernetes accepts `name` for an object.
pub fn is_object_name(name: &str) -> bool {
    let label = |label: &str| {
        !label.is_empty()
            && label.trim_matches('-') == label
            && label.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-')
    };
    name.len() <= 253 && name.split('.').all(label)
}

/// A name for an object that resembles `text`, and is not `taken`.
pub fn free_object_name(text: &str, taken: impl Fn(&str) -> bool) -> String {
    let lower = deunicode::deunicode(text).to_lowercase();
    let mut stem =
        lower.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect::<Vec<_>>().join("-");
    stem.truncate(50);
    let stem = Some(stem.trim_end_matches('-')).filter(|stem| !stem.is_empty()).unwrap_or("unnamed");
    let numbered = (2..u32::MAX).map(|number| format!("{stem}-{number}"));
    [stem.to_owned()].into_iter().chain(numbered).find(|name| !taken(name)).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_name_in_any_script_stays_readable() {
        for (text, name) in [("Überprüfung", "uberprufung"), ("Отчёт 2", "otchiot-2"), ("***", "unnamed")] {
            assert_eq!(super::free_object_name(text, |_| false), name);
        }
    }
}
