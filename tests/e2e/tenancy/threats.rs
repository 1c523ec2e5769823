//! The threat model of `docs/guides/multi-tenancy.md`: the rows that no other test covers, and that every row names a test.

use std::path::Path;

use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde_json::json;

use super::{limit_teams, role_in};
use crate::contract::Fixture;
use crate::keep::{giving, listing, runs, serve};
use crate::support::*;

fn sources(folder: &Path) -> String {
    let read =
        |path: &Path| if path.is_dir() { sources(path) } else { std::fs::read_to_string(path).unwrap_or_default() };
    std::fs::read_dir(folder).unwrap().map(|entry| read(&entry.unwrap().path())).collect()
}

#[test]
fn each_row_of_the_threat_model_names_a_test() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let (page, code) =
        (std::fs::read_to_string(root.join("docs/guides/multi-tenancy.md")).unwrap(), sources(&root.join("tests")));
    let table = page.lines().skip_while(|line| !line.starts_with("| They try to")).skip(2);
    let rows: Vec<&str> = table.take_while(|line| line.starts_with('|')).collect();
    assert!(rows.len() > 10, "the table has moved");
    for row in rows {
        let test = row.trim_end_matches(['|', ' ', '`']).rsplit('`').next().unwrap();
        assert!(code.contains(&format!("fn {test}(")) || code.contains(&format!("fn {test}<")), "{row}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tenant_reaches_no_role_team_or_workflow_beyond_its_limits() {
    let (bed, keep, _operator) = serve(Bed::new().await).await;
    let (team, eve) = (bed.namespace("team").await, keep.add_user("eve").await);
    let (own, foreign) = (keep.add_workflow("Team one").await, keep.add_workflow("Platform one").await);
    limit_teams(&bed, json!({"builtinRoles": ["noc", "webhook"], "workflows": [keep.named("Team *")]})).await;
    bed.apply(ROLE, "admins", giving("admin", &[])).await;
    let with_eve = |include| json!({"includes": [include], "subjects": [user(&eve)]});
    for (kind, name, spec) in [
        (ROLE, "deep", giving("admin", &[])),
        (ROLE, "direct", giving("admin", &[&eve])),
        (ROLE, "joining", with_eve(role_in(&bed.id, "admins"))),
        (POLICY, "by-id", listing(&foreign, &[&eve])),
        (POLICY, "by-glob", json!({"workflows": [{"name": keep.named("*")}], "access": [runs(user(&eve))]})),
    ] {
        bed.apply(kind, &format!("{team}/{name}"), spec).await;
        bed.failing(kind, &format!("{team}/{name}"), "Forbidden").await;
    }
    bed.apply(ROLE, &format!("{team}/nested"), with_eve(role("deep"))).await;
    bed.failing(ROLE, &format!("{team}/nested"), "ReferenceNotFound").await;
    assert_eq!(keep.role_of(&eve).await, "webhook");
    assert_eq!([keep.permissions(&own).await, keep.permissions(&foreign).await], [json!([eve]), json!(null)]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tenant_runs_no_workflow_as_someone_beyond_its_actors() {
    let (scene, _operator) = crate::contract::Scene::<crate::dynatrace::Dynatrace>::running().await;
    let name = format!("{}/p", scene.bed.namespace("team").await);
    limit_teams(&scene.bed, json!({"workflows": ["*"], "actors": ["team-*"]})).await;
    scene.state().account.add_service_user("team-other", "");
    scene.take_writes();
    for (actor, reason) in [(user(&scene.alice), "Forbidden"), (service_user("team-other"), "ConsentMissing")] {
        scene.bed.apply(POLICY, &name, json!({"workflows": [{"id": scene.workflow}], "runAs": actor})).await;
        scene.bed.failing(POLICY, &name, reason).await;
    }
    scene.assert_no_writes();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_status_in_a_create_or_an_update_is_ignored() {
    let bed = Bed::new().await;
    let inventory = json!([{"kind": "user", "targets": ["ann"], "field": "role", "ownership": "Single", "grants": [{"value": "noc"}]}]);
    for mode in ["Enforce", "Observe"] {
        let object = json!({"spec": {"engineRef": {"name": bed.id}, "mode": mode}, "status": {"inventory": inventory}});
        bed.put(ROLE, "forged", object).await.unwrap();
        assert_eq!(bed.get(ROLE, "forged").await.unwrap()["status"], json!({"observedGeneration": -1}));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_redirect_does_not_take_the_credentials_elsewhere() {
    let ((bed, _keep, _operator), elsewhere) = (serve(Bed::new().await).await, Proxy::default());
    let url = elsewhere.before(&testbed_var("KEEP_URL")).await;
    bed.proxy.answer(
        |_| true,
        move || (StatusCode::TEMPORARY_REDIRECT, [("location", format!("{url}/whoami"))]).into_response(),
    );
    bed.reconcile(ENGINE, &bed.id).await;
    bed.failing(ENGINE, &bed.id, "EngineUnavailable").await;
    assert!(elsewhere.take_calls().is_empty());
}
