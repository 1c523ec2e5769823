use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::api::cel;

pub const PERMISSION_CACHE_RANGE: &str = "permissionCache must be from 0s to 1h, written like 30s or 1m30s";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct AirflowConnection {
    /// The address of Airflow's API server, such as `http://airflow-api-server.airflow.svc:8080`.
    #[schemars(length(min = 1, max = 2048))]
    pub url: String,
    /// `Managed` (the default) lets flowgrant give users their roles. `External` says that logins set them, as with
    /// `AUTH_ROLES_SYNC_AT_LOGIN`, so that flowgrant manages only what each role may do.
    pub membership: Option<Membership>,
    /// Airflow's `[fab] cache_ttl`. A grant is taken back this long before it expires. Defaults to `30s`.
    #[schemars(length(max = 16), extend("x-kubernetes-validations" = [cel(
        "self.matches('^([0-9]{1,5}[hms])+$') && duration(self) <= duration('1h')",
        PERMISSION_CACHE_RANGE,
    )]))]
    pub permission_cache: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Membership {
    Managed,
    External,
}

impl AirflowConnection {
    /// `None` if `permissionCache` is malformed or out of range.
    pub fn cache_time(&self) -> Option<Duration> {
        let time = crate::api::parse_duration(self.permission_cache.as_deref().unwrap_or("30s"))?;
        (time <= Duration::from_hours(1)).then_some(time)
    }
}
