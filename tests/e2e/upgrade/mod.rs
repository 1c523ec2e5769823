//! This operator takes over what each released one left in the cluster and in the engine.
//!
//! `fixtures/` has a folder for each released format. To record one, run these tests with `FLOWGRANT_RECORD` set to the
//! folder's name and `FLOWGRANT_RECORD_WITH` to that release's binary.

mod recording;

use std::path::{Path, PathBuf};

use recording::Recording;
use serde_json::{Value, json};

use crate::contract::{Fixture, Scene, without_undeletable_rows};
use crate::support::*;
use crate::tenancy::{limit_teams, wide_limits};

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/e2e/upgrade/fixtures")
}

/// An engine that nothing has been written to, with a limited namespace beside the trusted one.
async fn scene<F: Fixture>() -> (Scene<F>, String) {
    let scene = Scene::<F>::bare(Bed::new().await).await;
    let team = scene.bed.namespace("team").await;
    limit_teams(&scene.bed, wide_limits()).await;
    (scene, team)
}

/// The resources of a recording, oldest first. `service_user` is a grant's spec, where `BED` stands for the bed's id.
fn resources<F: Fixture>(scene: &Scene<F>, team: &str, service_user: &Value) -> Vec<(&'static str, String, Value)> {
    let grant: Value = serde_json::from_str(&service_user.to_string().replace("BED", &scene.bed.id)).unwrap();
    let (name, lapsing) = (&grant["serviceUser"]["name"], json!({"expiresAt": "2099-01-01T00:00:00Z"}));
    let subjects = json!([user(&scene.alice), user(&scene.bob), crate::support::service_user(name.as_str().unwrap())]);
    let mut policy = scene.engine.policy(&scene.workflow, "team");
    policy["workflows"][0] =
        with(policy["workflows"][0].take(), json!({"id": null, "name": scene.engine.workflow_name("Restart ledger")}));
    vec![
        (ROLE, format!("{team}/team"), json!({"subjects": [with(user(&scene.alice), lapsing)]})),
        (POLICY, format!("{team}/policy"), policy),
        (GRANT, "bot".to_owned(), grant),
        (
            ROLE,
            "runners".to_owned(),
            with(scene.engine.runner_role(), json!({"externalName": "runners", "subjects": subjects})),
        ),
        (ROLE, "second".to_owned(), json!({"externalName": "runners"})),
    ]
}

async fn record<F: Fixture>(release: &Path, service_user: &Value) -> Recording {
    let (scene, team) = scene::<F>().await;
    let (bed, resources) = (&scene.bed, resources(&scene, &team, service_user));
    // The first release refuses a field that it does not know.
    bed.edit(ENGINE, &bed.id, json!({"pollInterval": null})).await;
    for (kind, name, spec) in &resources {
        bed.apply(kind, name, spec.clone()).await;
    }
    let calls = recording::listen(&bed.proxy);
    let mut command = std::process::Command::new(release);
    let mut operator = Operator::spawn(command.args(bed.operator_command().get_args()));
    let mut objects = Vec::new();
    for (kind, name, _) in &resources {
        _ = if name == "second" { bed.failing(kind, name, "Conflict").await } else { bed.ready(kind, name).await };
    }
    bed.scan().await;
    operator.terminate().await;
    for (kind, name, _) in &resources {
        objects.extend(bed.get(kind, name).await);
    }
    objects.extend(bed.get(SECRET, "key").await);
    Recording::new(&scene, std::mem::take(&mut *calls.lock().await), objects)
}

async fn takes_over<F: Fixture>(engine: &str, service_user: Value) {
    let file = format!("{engine}.json");
    if let Some((format, release)) = std::env::var_os("FLOWGRANT_RECORD").zip(std::env::var_os("FLOWGRANT_RECORD_WITH"))
    {
        record::<F>(release.as_ref(), &service_user).await.save(&fixtures().join(format).join(&file));
    }
    let formats: Vec<_> = std::fs::read_dir(fixtures()).unwrap().map(|format| format.unwrap().path()).collect();
    assert!(!formats.is_empty());
    for format in formats {
        let (scene, team) = scene::<F>().await;
        let (bed, unmanaged) = (&scene.bed, scene.engine.unmanaged().await);
        let restored = Recording::load(&format.join(&file)).restore(&scene).await;
        assert_eq!(scene.who_runs().await, [true, false], "the recording has been played");
        scene.take_writes();

        let operator = bed.operator();
        for (kind, name, before) in &restored {
            let after = bed.reconcile(kind, name).await["status"].take();
            for field in ["inventory", "matched", "lastGoodSpec"] {
                assert_eq!(after[field], before[field], "{kind} {name}: {field}");
            }
            assert_eq!(after["conditions"][0]["reason"], before["conditions"][0]["reason"], "{kind} {name}");
        }
        // What the old operator's resources held, they still hold against an older one.
        bed.edit(ROLE, &format!("{team}/team"), json!({"externalName": "runners"})).await;
        bed.failing(ROLE, &format!("{team}/team"), "Conflict").await;
        bed.scan().await;
        scene.assert_no_writes();
        assert_eq!(operator.writes(), [Value::Null; 0]);

        // What the old operator stored can be edited to use fields that it did not have.
        let stored = bed.ready(ROLE, "runners").await["spec"].take();
        bed.edit(ROLE, "runners", scene.engine.with_own_block(stored)).await;
        bed.ready(ROLE, "runners").await;
        assert_eq!(scene.who_runs().await, [true, false]);

        for (kind, name, _) in restored.iter().rev() {
            bed.delete(kind, name).await;
        }
        assert_eq!((scene.who_runs().await, bed.get(SECRET, "key").await), ([false, false], None));
        assert_eq!(without_undeletable_rows(scene.engine.unmanaged().await), unmanaged);
        let revoked: Vec<Value> = operator.writes().into_iter().map(|mut write| write["target"]["id"].take()).collect();
        let name = service_user["serviceUser"]["name"].as_str().unwrap().replace("BED", &bed.id);
        assert!(revoked.contains(&json!(name)), "{revoked:?}");
    }
}

fn created(name: &str) -> Value {
    json!({"serviceUser": {"name": name, "create": true}})
}

#[tokio::test(flavor = "multi_thread")]
async fn on_keep_nothing_is_written_and_all_can_be_revoked() {
    takes_over::<crate::keep::Keep>("keep", with(created("BED"), json!({"credentialsSecretName": "key"}))).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_airflow_nothing_is_written_and_all_can_be_revoked() {
    takes_over::<crate::airflow::Airflow>("airflow", with(created("bot"), json!({"credentialsSecretName": "key"})))
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_dynatrace_nothing_is_written_and_all_can_be_revoked() {
    takes_over::<crate::dynatrace::Dynatrace>("dynatrace", created("bot")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_dataverse_nothing_is_written_and_all_can_be_revoked() {
    takes_over::<crate::dataverse::Dataverse>("dataverse", created("b0700000-0000-4000-8000-000000000000")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_servicenow_nothing_is_written_and_all_can_be_revoked() {
    takes_over::<crate::servicenow::ServiceNow>("servicenow", created("bot")).await;
}
