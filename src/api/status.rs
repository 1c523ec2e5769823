//! What the operator writes back. `inventory`, `matched`, `awaiting`, `remainingAccess` and `lastGoodSpec` are its saved
//! state: every later release must be able to read them.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{RemainingAccess, Unmanaged};

/// What the operator last saw and did.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Status {
    /// The generation that this status describes; -1 until the operator has seen the resource.
    pub observed_generation: i64,
    /// `Ready`, `Reconciling` and `Stalled` as kstatus reads them, and `Drifted` and `Consented`.
    #[schemars(extend("x-kubernetes-list-type" = "atomic"))]
    pub conditions: Vec<Condition>,
    /// `Enforce`, `Observe` or `Suspended`, for `kubectl get`.
    pub mode: Option<String>,
    /// The start of the `Ready` condition's message, for `kubectl get`.
    pub summary: Option<String>,
    /// Where the engine differs from the spec.
    pub drift: Option<Drift>,
    /// Whether the actor holds, and has consented to, what the workflows require.
    pub consent: Option<ConsentStatus>,
    /// Who gets what, and through which chain of Roles.
    pub effective_grants: Option<EffectiveGrants>,
    /// The WorkflowPolicies that run as this service user.
    pub relied_on_by: Vec<String>,
    /// What the service user holds beyond its consent.
    pub excess: Vec<String>,
    /// True and worth knowing, but no failure.
    pub warnings: Vec<String>,
    /// The grants that this resource has revoked, and whose holders still have another way in.
    pub remaining_access: Vec<RemainingAccess>,
    /// Every grant that this resource answers for. It is saved before the engine is written, and never capped.
    pub inventory: Vec<InventoryItem>,
    /// The workflows that each selector has matched. They stay matched when renamed.
    pub matched: Vec<Matched>,
    /// The name, service user or workflows that the last accepted spec asks for, and that this resource does not hold.
    pub awaiting: Vec<String>,
    /// The last spec that was accepted, as JSON. It stays in force while the spec is refused or suspended.
    pub last_good_spec: Option<String>,
    /// The last reconcile request that was served.
    pub last_handled_reconcile_at: Option<String>,
}

/// Whether the engine can be reached and managed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct EngineStatus {
    /// The generation that this status describes; -1 until the operator has seen the resource.
    pub observed_generation: i64,
    /// `Ready`, `Reconciling` and `Stalled`, as kstatus reads them.
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The product, and its version if it tells.
    pub product: Option<String>,
    /// What the credentials lack, each with its fix.
    pub missing_rights: Vec<String>,
    /// The most recent run of failed scans.
    pub last_scan_failure: Option<ScanFailure>,
    /// The access in the engine that no resource names. It is no failure.
    pub unmanaged: Option<Unmanaged>,
    /// True and worth knowing, but no failure.
    pub warnings: Vec<String>,
    /// The last spec that was accepted, as JSON. It stays in force while the spec is refused.
    pub last_good_spec: Option<String>,
    /// The last reconcile request that was served.
    pub last_handled_reconcile_at: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ScanFailure {
    /// When scans began to fail in this way.
    #[schemars(with = "String", extend("format" = "date-time"))]
    pub at: Timestamp,
    /// The cause.
    pub message: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Condition {
    /// What the condition is about.
    #[serde(rename = "type")]
    pub name: String,
    /// Whether it holds.
    pub status: Truth,
    /// The cause, in one word.
    pub reason: String,
    /// The cause, for people.
    #[serde(default)]
    pub message: String,
    /// When `status` last changed.
    #[schemars(with = "String", extend("format" = "date-time"))]
    pub last_transition_time: Timestamp,
    /// The generation that the condition describes.
    #[serde(default)]
    pub observed_generation: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Truth {
    True,
    False,
    Unknown,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Drift {
    /// How many settings differ.
    pub count: i64,
    /// The first of them.
    pub items: Vec<DriftItem>,
    /// The last time that a change made in the engine was undone.
    pub last_corrected: Option<Correction>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct DriftItem {
    /// The object in the engine.
    pub target: String,
    /// Its setting.
    pub field: String,
    /// What is declared.
    pub desired: String,
    /// What the engine showed.
    pub observed: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Correction {
    /// When it was corrected.
    #[schemars(with = "String", extend("format" = "date-time"))]
    pub at: Timestamp,
    /// How many settings were corrected.
    pub count: i64,
    /// The first of them.
    #[serde(default)]
    pub items: Vec<DriftItem>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ConsentStatus {
    /// `Granted`; `Missing`, in which case the actor is not set; or `Unverifiable`, for a person.
    pub state: ConsentState,
    /// The identity that the workflows run as.
    pub actor: String,
    /// Required permissions that the actor does not hold.
    #[serde(default)]
    pub not_held: Vec<String>,
    /// Required permissions that the actor has not consented to, or that a person must switch on.
    #[serde(default)]
    pub not_consented: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ConsentState {
    Granted,
    Missing,
    Unverifiable,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct EffectiveGrants {
    /// How many there are.
    pub total: i64,
    /// The first of them.
    pub items: Vec<EffectiveGrant>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct EffectiveGrant {
    /// Who.
    pub subject: String,
    /// What.
    pub gets: String,
    /// The Roles in between, starting from the one that names the subject.
    pub via: Option<String>,
    /// When it lapses.
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub expires_at: Option<Timestamp>,
}

/// Each of `grants` in one field of each of `targets`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub struct InventoryItem {
    /// The kind of object in the engine.
    pub kind: String,
    /// The objects' ids.
    pub targets: Vec<String>,
    /// The setting that holds the grants.
    pub field: String,
    /// `Shared` with others; a `Single` value; a `Temporary` one; or a `Whole` list that is emptied when revoked.
    pub ownership: Ownership,
    /// What was put there.
    pub grants: Vec<InventoryGrant>,
    /// The value that was set by hand before a `Temporary` grant took its place, and that comes back afterwards.
    pub replaced: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct InventoryGrant {
    /// The value, as the engine holds it.
    pub value: String,
    /// When it is revoked, whatever has become of the spec.
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub expires_at: Option<Timestamp>,
}

// How a resource holds a field of an engine object:
//
//              | other values in the field | when no longer declared
//   Shared     | stay                      | our values go
//   Single     | are replaced              | our value goes
//   Temporary  | are replaced              | the value that it replaced comes back
//   Whole      | are removed               | the field is emptied
//   Setting    | are replaced              | nothing happens, so it is never in an inventory
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub enum Ownership {
    Shared,
    Single,
    Temporary,
    Whole,
    Setting,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Matched {
    /// The selector.
    pub selector: String,
    /// The ids of its workflows.
    pub ids: Vec<String>,
    /// For a selector by id: the name that its workflow was last seen with.
    pub name: Option<String>,
}

impl Matched {
    /// The kind of object that the selector picks.
    pub fn kind(&self) -> &str {
        self.selector.split_once(' ').map_or("", |(kind, _)| kind)
    }

    pub fn contains(&self, kind: &str, id: &str) -> bool {
        self.ids.binary_search_by(|matched| matched.as_str().cmp(id)).is_ok() && self.kind() == kind
    }
}
