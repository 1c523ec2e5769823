//! What has lapsed while no operator ran is revoked before the first scan has ended. Here it never ends.

use futures::FutureExt;
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use crate::airflow::Airflow;
use crate::contract::{Fixture, Scene};
use crate::dataverse::Dataverse;
use crate::dynatrace::Dynatrace;
use crate::keep::Keep;
use crate::servicenow::ServiceNow;
use crate::support::*;

/// Holds up the calls whose path has `part`, which only a scan makes, until the result is cancelled.
fn stall_scans(bed: &Bed, part: &'static str) -> CancellationToken {
    let released = CancellationToken::new();
    let waiting = released.clone();
    bed.proxy.intercept(move |call, forward| {
        if call.path.contains(part) { waiting.clone().cancelled_owned().then(|()| forward).boxed() } else { forward }
    });
    released
}

async fn revokes_first<F: Fixture>(only_in_a_scan: &'static str) {
    let (scene, mut operator) = Scene::<F>::converged().await;
    let (bed, expiry) = (&scene.bed, in_seconds(12));
    let subjects = [user(&scene.alice), with(user(&scene.bob), json!({"expiresAt": expiry}))];
    bed.edit(ROLE, "team", json!({"subjects": subjects})).await;
    for (kind, name) in [(ROLE, "team"), (POLICY, "policy")] {
        bed.reconcile(kind, name).await;
    }
    scene.all_ready().await;
    operator.terminate().await;
    until_past(&expiry).await;

    let released = stall_scans(bed, only_in_a_scan);
    let operator = bed.operator();
    scene.until_runs([true, false]).await;
    eventually("the revocation is in the audit log", async || !operator.writes().is_empty()).await;
    // No verdict rests on so little of the engine.
    let revoker = &operator.writes()[0]["resources"][0];
    bed.failing(revoker["kind"].as_str().unwrap(), revoker["name"].as_str().unwrap(), "Progressing").await;

    // An edit revokes at once too, and grants only after the scan.
    bed.edit(ROLE, "team", json!({"subjects": [user(&scene.bob)]})).await;
    scene.until_runs([false, false]).await;
    released.cancel();
    scene.until_runs([false, true]).await;
    scene.all_ready().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn keep_revokes_first() {
    revokes_first::<Keep>("/workflows/query").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn airflow_revokes_first() {
    revokes_first::<Airflow>("/roles/Admin").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn dynatrace_revokes_first() {
    revokes_first::<Dynatrace>("/workflows?").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn dataverse_revokes_first() {
    revokes_first::<Dataverse>("/flowmachinegroups").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn servicenow_revokes_first() {
    revokes_first::<ServiceNow>("/sys_hub_flow").await;
}

/// `admin` gives the Engine's own account the role that it depends on.
async fn keeps_its_own_role<F: Fixture>(admin: Value, only_in_a_scan: &'static str) {
    let (scene, mut operator) = Scene::<F>::converged().await;
    let bed = &scene.bed;
    bed.apply(ROLE, "admins", admin).await;
    bed.ready(ROLE, "admins").await;
    operator.terminate().await;
    for role in ["admins", "team"] {
        bed.edit(ROLE, role, json!({"subjects": []})).await;
    }

    let (released, operator) = (stall_scans(bed, only_in_a_scan), bed.operator());
    scene.until_runs([false, false]).await;
    released.cancel();
    bed.failing(ROLE, "admins", "Forbidden").await;
    assert!(operator.writes().iter().all(|write| write["resources"][0]["name"] != "admins"), "{}", operator.log());
}

#[tokio::test(flavor = "multi_thread")]
async fn an_early_revocation_never_locks_the_operator_out_of_dataverse() {
    let subject = service_user(crate::dataverse::standin::CLIENT_ID);
    let admin = json!({"includes": [builtin("System Administrator")], "subjects": [subject]});
    keeps_its_own_role::<Dataverse>(admin, "/flowmachinegroups").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_early_revocation_never_locks_the_operator_out_of_servicenow() {
    let subject = service_user(crate::servicenow::standin::ACCOUNT);
    keeps_its_own_role::<ServiceNow>(json!({"includes": [builtin("admin")], "subjects": [subject]}), "/sys_hub_flow")
        .await;
}
