use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Subject, namespaced_spec};

namespaced_spec! {
    /// The service user, and the terms of its use. Its own permissions come from the Roles that name it.
    #[kube(kind = "ServiceUserGrant", shortname = "wfgrant")]
    #[kube(doc = "A service user, who may use it, and what it consents to.")]
    pub struct GrantSpec {
        /// The service user. Each has one grant: the one that holds it keeps it.
        pub service_user: ServiceUser,
        /// Who may choose the service user as a workflow's actor.
        #[serde(default)]
        #[schemars(length(max = 500))]
        pub granted_to: Vec<Subject>,
        /// What WorkflowPolicies may ask of the service user. Consent never adds to what it holds.
        pub consent: Option<Consent>,
        /// From this instant on (RFC 3339), the grant gives nothing.
        #[schemars(with = "Option<String>", extend("format" = "date-time"))]
        pub expires_at: Option<Timestamp>,
        /// The Secret, in this namespace, that receives Keep's `apiKey`, or Airflow's `username` and `password`. A
        /// Secret that flowgrant did not create is never overwritten.
        #[schemars(length(min = 1, max = 253))]
        pub credentials_secret_name: Option<String>,
    }
}

/// A non-interactive identity in the engine.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ServiceUser {
    /// Its name; or the email or id of one that exists. Roles and policies refer to it by this same text.
    #[schemars(length(min = 1, max = 256))]
    pub name: String,
    /// Create it if it is missing. Only a service user that flowgrant created is ever deleted or disabled.
    pub create: Option<bool>,
}

/// The terms on which workflows may run as a service user.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Consent {
    /// Globs of the namespaces whose WorkflowPolicies may run as it. Defaults to this namespace.
    #[schemars(length(max = 100), inner(length(min = 1, max = 63)))]
    pub namespaces: Option<Vec<String>>,
    /// Globs of the permissions that those workflows may require of it.
    #[serde(default)]
    #[schemars(length(max = 200), inner(length(min = 1, max = 256)))]
    pub permissions: Vec<String>,
}
