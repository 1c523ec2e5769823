//! Adopting a Keep that was set up by hand, and the care that is taken of its key.

use super::*;
use crate::contract::Scene;
use crate::keep::Keep;

#[tokio::test(flavor = "multi_thread")]
async fn a_hand_configured_keep_is_imported_whole_and_then_plans_no_change() {
    let (scene, folder) = (Scene::<Keep>::bare(Bed::alone().await).await, Folder::new());
    let (keep, alice, id) = (&scene.engine, &scene.alice, &scene.bed.id);
    keep.set_role(alice, "noc").await;
    let upload =
        async |name: &str, list: &str| keep.upload(&keep.definition(name, &format!("permissions: {list}"))).await;
    let restart = upload("Restart a", &format!("[{alice}, workflowrunner]")).await;
    upload("Restart b", &format!("[' WorkflowRunner', admin, {alice}]")).await;
    let twins = [upload("Twin", "[admin]").await, upload("Twin", "[admin]").await];
    upload("Odd: *\n# \"name\"", "['no', '007']").await;
    upload("Malformed", "[1]").await;

    let imported = scene.command_alone(&folder, &format!("import -n {id}")).await.succeeded().stdout;
    let grouped = format!(
        "\
metadata:
  name: {id}-restart
  namespace: {id}
spec:
  engineRef: {{name: {id}}}
  mode: Observe
  workflows:
    - {{name: {id} Restart a}}
    - {{name: {id} Restart b}}
  access:
    - {{kind: User, name: {alice}, verbs: [run]}}
    - {{kind: BuiltinRole, name: workflowrunner, verbs: [run]}}
"
    );
    assert!(imported.contains(&grouped), "{imported}");
    assert!(
        twins.iter().all(|twin| imported.lines().any(|line| line.contains(twin) && line.ends_with(" Twin"))),
        "{imported}"
    );
    assert!(imported.contains(&format!("# - workflow \"{id} Malformed\": its permissions are not a list of names")));
    kubectl(&["apply", "--dry-run=server", "-f", "-"], &imported).await.succeeded();

    let enforced = imported.replace("mode: Observe", "mode: Enforce");
    for manifests in [&enforced, &imported] {
        folder.write("imported.yaml", manifests);
        let planned = scene.command_alone(&folder, "plan -f imported.yaml --exit-code").await.succeeded();
        assert!(planned.stdout.starts_with(&format!("Engine {id}: no changes")), "{planned:?}");
        assert!(!planned.stdout.contains("not written"), "{planned:?}");
    }
    keep.edit(&restart, json!({"permissions": [alice, "eve", "workflowrunner"]})).await;
    let drifted = scene.command_alone(&folder, "plan -f imported.yaml --exit-code").await;
    assert_fails(&drifted, 1, &format!("not written (Observe) workflow \"{id} Restart a\": permissions"));
    assert!(drifted.stdout.contains("\n  - eve\n"), "{drifted:?}");
    scene.assert_no_writes();
}

#[tokio::test(flavor = "multi_thread")]
async fn credentials_go_only_to_the_engine_that_they_are_for() {
    let (scene, folder) = (Scene::<Keep>::bare(Bed::new().await).await, Folder::new());
    let (bed, elsewhere) = (&scene.bed, Proxy::default());
    let mut engine = bed.get(ENGINE, &bed.id).await.unwrap();
    folder.write("both/engine.json", engine.to_string());
    engine["spec"]["keep"]["url"] = json!(elsewhere.before(&testbed_var("KEEP_URL")).await);
    engine["metadata"]["name"] = json!("other");
    folder.write("both/other.json", engine.to_string());

    let from_cluster = folder.run(&format!("plan -f both/other.json --operator-namespace {}", bed.id)).await;
    assert_fails(&from_cluster, 2, "for another address than the file gives");
    bed.put(SECRET, "unused", json!({"stringData": {"apiKey": "another program's"}})).await.unwrap();
    engine["spec"]["credentialsRef"]["name"] = json!("unused");
    folder.write("unused.json", engine.to_string());
    let unused = folder.run(&format!("plan -f unused.json --operator-namespace {}", bed.id)).await;
    assert_fails(&unused, 2, "no Engine in the cluster uses the Secret");
    let mut command = folder.command("check -f both -o json");
    command.env("KUBECONFIG", "/dev/null").env("FLOWGRANT_API_KEY", "unnamed");
    command.env(format!("FLOWGRANT_{}_API_KEY", bed.id.to_uppercase()), testbed_var("KEEP_API_KEY"));
    let checked = run(&mut command, "").await.json();
    assert_eq!([&checked["engines"][0]["ok"], &checked["engines"][1]["ok"]], [false, true], "{checked:#}");
    assert!(elsewhere.take_calls().is_empty());
}
