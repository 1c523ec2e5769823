//! One namespace cannot change what another holds, and nothing but an object's own failure holds back a revocation.
//!
//! The bed's own namespace plays the platform team, which has no limits.

pub mod contract;
mod keep;
mod threats;

use serde_json::{Value, json};

use crate::support::*;

/// Limits that allow every permission, built-in role and workflow, and the service users whose names start with `team-`.
pub fn wide_limits() -> Value {
    json!({"permissions": ["*"], "builtinRoles": ["*"], "workflows": ["*"], "actors": ["team-*"]})
}

/// Gives every namespace that [`Bed::namespace`] makes these limits.
pub async fn limit_teams(bed: &Bed, limits: Value) {
    let tenants = json!([{"namespaces": [bed.id]}, {"namespaces": [format!("{}-*", bed.id)], "limits": limits}]);
    bed.edit(ENGINE, &bed.id, json!({"tenants": tenants})).await;
}

/// Creation times are kept to the second, so whatever is applied after this is younger than all before it.
pub async fn let_a_second_pass() {
    tokio::time::sleep(std::time::Duration::from_millis(1100)).await;
}

pub fn role_in(namespace: &str, name: &str) -> Value {
    with(role(name), json!({"namespace": namespace}))
}
