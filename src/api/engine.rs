use std::time::Duration;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::blocks::{
    AirflowConnection, DataverseConnection, DynatraceConnection, KeepConnection, MagpaiConnection, ServiceNowConnection,
};
use super::{Depth, EngineStatus, cel, parse_duration};

pub const ONE_CONNECTION: &str = "give exactly one of keep, dynatrace, dataverse, serviceNow, magpai and airflow";
pub const INTERVAL_RANGE: &str = "interval must be from 1s to 24h, written like 30s, 5m or 1h30m";
pub const POLL_INTERVAL_RANGE: &str = "pollInterval must be from 1s to 24h, written like 5s or 1m30s, or else 0s";

/// How to reach the engine, and what each namespace may do in it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(group = "flowgrant.dev", version = "v1alpha1", kind = "Engine", shortname = "wfengine", category = "flowgrant")]
#[kube(status = "EngineStatus", doc = "A workflow engine that flowgrant manages, and the namespaces that may use it.")]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [
    cel(
        "[has(self.keep), has(self.dynatrace), has(self.dataverse), has(self.serviceNow), has(self.magpai), \
         has(self.airflow)].exists_one(given, given)",
        ONE_CONNECTION,
    ),
    cel(
        "has(self.keep) == has(oldSelf.keep) && has(self.dynatrace) == has(oldSelf.dynatrace) && \
         has(self.dataverse) == has(oldSelf.dataverse) && has(self.serviceNow) == has(oldSelf.serviceNow) && \
         has(self.airflow) == has(oldSelf.airflow)",
        "an Engine cannot become another product: create a new Engine",
    ),
]))]
pub struct EngineSpec {
    /// A Keep server. The Secret holds an admin key as `apiKey`.
    pub keep: Option<KeepConnection>,
    /// A Dynatrace environment. The Secret holds `clientId` and `clientSecret`.
    pub dynatrace: Option<DynatraceConnection>,
    /// A Power Automate environment. The Secret holds `clientId`, and `clientSecret` unless workload identity is used.
    pub dataverse: Option<DataverseConnection>,
    /// A ServiceNow instance. The Secret holds `clientId` and `clientSecret`, or `username` and `password`.
    pub service_now: Option<ServiceNowConnection>,
    /// A Magpai team, which can only be observed. The Secret holds `apiKey`.
    pub magpai: Option<MagpaiConnection>,
    /// Apache Airflow 3 with the FAB auth manager. The Secret holds `username` and `password`, or `token`.
    pub airflow: Option<AirflowConnection>,
    /// A Secret in the operator's own namespace. An optional `ca.crt` key adds a trust root.
    pub credentials_ref: CredentialsRef,
    /// The time between drift scans, such as `30s` or `1h`. Defaults to `5m`.
    #[schemars(length(max = 16), extend("x-kubernetes-validations" = [cel(
        "self.matches('^([0-9]{1,5}[hms])+$') && duration(self) >= duration('1s') && duration(self) <= duration('24h')",
        INTERVAL_RANGE,
    )]))]
    pub interval: Option<String>,
    /// The time between polls, which ask the engine only what has changed. `0s` switches them off. Defaults to `5s` on
    /// Keep, and to `1m` on Dataverse and ServiceNow. The other engines cannot be polled.
    #[schemars(length(max = 16), extend("x-kubernetes-validations" = [cel(
        "self.matches('^([0-9]{1,5}[hms])+$') && duration(self) <= duration('24h')",
        POLL_INTERVAL_RANGE,
    )]))]
    pub poll_interval: Option<String>,
    /// The most requests to send in a minute, retries included. Defaults to the engine's documented quota.
    #[schemars(range(min = 1, max = 1_000_000))]
    pub requests_per_minute: Option<i32>,
    /// Accept plain HTTP to a host that is neither loopback nor `*.svc`. The credentials then travel in clear.
    pub allow_insecure_http: Option<bool>,
    /// The namespaces that may use this Engine. The first match wins; a namespace that matches none is Forbidden.
    #[serde(default)]
    #[schemars(length(max = 500))]
    pub tenants: Vec<Tenant>,
}

impl EngineSpec {
    pub fn connection_blocks(&self) -> usize {
        let given = [
            self.keep.is_some(),
            self.dynatrace.is_some(),
            self.dataverse.is_some(),
            self.service_now.is_some(),
            self.magpai.is_some(),
            self.airflow.is_some(),
        ];
        given.into_iter().filter(|given| *given).count()
    }

    /// The fields that a client is built from.
    #[must_use]
    pub fn connection(&self) -> Self {
        Self { tenants: Vec::new(), interval: None, poll_interval: None, ..self.clone() }
    }

    /// The time between scans, for a spec that has been accepted.
    pub fn interval_or_default(&self) -> Duration {
        self.scan_interval().unwrap_or(Duration::from_mins(5))
    }

    /// `None` if `interval` is malformed or out of range.
    pub fn scan_interval(&self) -> Option<Duration> {
        let interval = parse_duration(self.interval.as_deref().unwrap_or("5m"))?;
        (1..=86_400).contains(&interval.as_secs()).then_some(interval)
    }

    /// `None` if `pollInterval` is left out, malformed or out of range. Zero switches polls off.
    pub fn declared_poll_interval(&self) -> Option<Duration> {
        parse_duration(self.poll_interval.as_deref()?).filter(|interval| *interval <= Duration::from_hours(24))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CredentialsRef {
    /// The Secret's `metadata.name`.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
    /// The Secret's key that holds the API key, token, password or client secret, if it has another name there.
    #[schemars(length(min = 1, max = 253))]
    pub key: Option<String>,
}

/// Namespaces that share one set of limits.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Tenant {
    /// Globs of namespace names.
    #[schemars(length(min = 1, max = 100), inner(length(min = 1, max = 63)))]
    pub namespaces: Vec<String>,
    /// Without limits the namespaces are trusted with all that the credentials can do. With limits, whatever is
    /// not listed is Forbidden.
    pub limits: Option<Limits>,
}

/// All that a namespace may use. Every entry of a list is a glob, in which only `*` is special.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Limits {
    /// The permissions that its Roles may name.
    #[serde(default)]
    #[schemars(length(max = 500), inner(length(min = 1, max = 256)))]
    pub permissions: Vec<String>,
    /// The engine's own roles that its Roles may include.
    #[serde(default)]
    #[schemars(length(max = 500), inner(length(min = 1, max = 256)))]
    pub builtin_roles: Vec<String>,
    /// The names or ids of the workflows that its policies may govern.
    #[serde(default)]
    #[schemars(length(max = 500), inner(length(min = 1, max = 256)))]
    pub workflows: Vec<String>,
    /// The service users and people that it may run workflows as, and the service users that it may write a
    /// ServiceUserGrant for or give a role or a rule to.
    #[serde(default)]
    #[schemars(length(max = 500), inner(length(min = 1, max = 256)))]
    pub actors: Vec<String>,
    /// The people, groups and built-in roles that it may grant something to, or deny. Left out, it may name anyone.
    #[schemars(length(max = 500), inner(length(min = 1, max = 256)))]
    pub subjects: Option<Vec<String>>,
    /// The deepest `depth` that its rules may have. Left out, they may have any.
    pub depth: Option<Depth>,
    /// Lets it adopt grants that were made by hand, and so revoke them later. Defaults to false.
    pub adopt: Option<bool>,
}
