//! Every command says what it could not see, in every format.

use axum::response::IntoResponse;

use super::browser::Browser;
use super::*;
use crate::contract::Scene;
use crate::keep::Keep;

#[tokio::test]
async fn an_offline_no_says_what_may_still_allow_it() {
    let folder = Folder::new();
    let resources = [
        holders("all", "noc", &["alice"]),
        policy("closed", "Closed", []),
        with(policy("watched", "Watched", []), json!({"spec": {"mode": "Observe"}})),
        with(policy("paused", "Paused", []), json!({"spec": {"suspend": true}})),
        resource(POLICY, "by-id", json!({"workflows": [{"id": "0b6f5c1e-8a52-4f0e-9d3b-2f4f6f1f7a10"}], "access": []})),
    ];
    folder.write("all.yaml", manifests(resources));
    let (by_hand, ungoverned) = ("a role that was set by hand", "no policy is known to govern this workflow");
    let cases: [(&str, &[&str]); 5] = [
        ("run Closed", &[by_hand]),
        ("run Watched", &[by_hand, "WorkflowPolicy ns/watched (in Observe mode)"]),
        ("run Paused", &[by_hand, "WorkflowPolicy ns/paused (suspended)"]),
        ("run Renamed", &[by_hand, ungoverned, "WorkflowPolicy ns/by-id may govern it by id"]),
        ("share Closed", &[]),
    ];
    for (question, caveats) in cases {
        for command in [format!("can-i {question} --as alice"), format!("who-can {question}")] {
            let text = folder.run(&format!("{command} -f all.yaml")).await;
            let json = folder.run(&format!("{command} -f all.yaml -o json")).await.json();
            assert!(text.code == 1 && text.stdout.starts_with("no"), "{text:?}");
            assert_eq!(json["caveats"].as_array().unwrap().len(), caveats.len(), "{json:#}");
            assert!(caveats.iter().all(|it| text.stdout.contains(it) && json.to_string().contains(it)), "{text:?}");
        }
    }
    let yes = folder.run("can-i view Closed --as alice -f all.yaml").await.succeeded().stdout;
    assert!(!yes.contains("Caveat"), "{yes}");
    let table = folder.run("report -f all.yaml -o csv").await.succeeded().stdout;
    let is_said = |text| table.lines().any(|row| row.contains("\"\",\"caveat\"") && row.contains(text));
    assert!([by_hand, "no policy selects", "ns/watched (in Observe mode)"].into_iter().all(is_said), "{table}");
}

/// From now on Keep lists this one workflow with YAML that cannot be read, counts one more, and has only this user.
fn spoil_keep(scene: &Scene<Keep>) {
    let (workflow, user) = (scene.workflow.clone(), scene.bob.clone());
    scene.bed.proxy.intercept(move |call, forward| {
        let row = json!({"id": workflow, "name": "Restart", "workflow_raw": "{", "revision": 1, "disabled": false});
        let reply = match call.path.as_str() {
            "/workflows/query" => Some(json!({"count": 2, "results": [row]})),
            "/auth/users" => Some(json!([{"email": user, "role": "noc"}])),
            "/settings/apikeys" => Some(json!({"apiKeys": []})),
            _ => None,
        };
        async move { if let Some(reply) = reply { axum::Json(reply).into_response() } else { forward.await } }
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn what_the_engine_did_not_show_is_in_every_command_and_format() {
    let (scene, folder) = (Scene::<Keep>::bare(Bed::new().await).await, Folder::new());
    spoil_keep(&scene);
    let (bob, workflow) = (&scene.bob, &scene.workflow);
    let (list, unlisted) = ("did not show the permissions of the workflow Restart", "did not list every workflow");
    let cases: [(String, i32, &[&str]); 7] = [
        (format!("who-can run {workflow} --live"), 2, &[list]),
        ("who-can view Restart --live".to_owned(), 0, &[unlisted]),
        ("who-can edit Other --live".to_owned(), 2, &[unlisted]),
        (format!("can-i run {workflow} --as {bob} --live"), 1, &[list]),
        (format!("can-i --list --as {bob} --live"), 0, &[list, unlisted]),
        (format!("import -n {}", scene.bed.id), 0, &[unlisted]),
        ("check".to_owned(), 0, &[unlisted]),
    ];
    for (line, code, causes) in cases {
        let text = scene.command_alone(&folder, &line).await;
        let json = scene.command_alone(&folder, &format!("{line} -o json")).await.json();
        let json = if line == "check" { &json["engines"][0] } else { &json };
        assert!(text.code == code && !text.stdout.contains("nobody") && json["complete"] == false, "{line}: {text:?}");
        for cause in causes {
            assert!(text.stdout.contains(cause) && json["unseen"].to_string().contains(cause), "{line}: {text:?}");
        }
    }
    let everyone = scene.command_alone(&folder, &format!("who-can run {workflow} --live -o json")).await.json();
    assert_eq!([&everyone["subjects"], &everyone["undecided"][0]["name"]], [&json!([]), &json!(bob)]);
    let certain = scene.command_alone(&folder, "who-can use bot --live").await;
    assert_eq!((certain.code, certain.stdout.as_str()), (1, "nobody\n"));

    let table = scene.command_alone(&folder, "report --live -o csv").await.succeeded().stdout;
    let has_row = |parts: [&str; 2]| table.lines().any(|row| parts.iter().all(|part| row.contains(part)));
    assert!(has_row([bob, "\"run\",\"unknown\""]) && has_row(["\"not seen\"", unlisted]), "{table}");
    let html = scene.command_alone(&folder, "report --live").await.succeeded().stdout;
    let mut page = Browser::open(&folder.write("review.html", html)).await;
    assert!(page.texts("#unseen h2").await[0].contains("incomplete"));
    assert!(page.texts("#unseen li").await.iter().any(|text| text.contains(list)));
    assert_eq!(page.texts("#matrix td").await, ["V?"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_gate_on_unmanaged_access_does_not_pass_what_it_could_not_read() {
    let (scene, folder) = (Scene::<Keep>::bare(Bed::new().await).await, Folder::new());
    spoil_keep(&scene);
    let gate = "plan --no-cluster --fail-on-unmanaged";
    assert_fails(&scene.command_alone(&folder, gate).await, 1, "has the role noc");
    let in_scene = json!({"metadata": {"namespace": scene.bed.id}, "spec": {"engineRef": {"name": scene.bed.id}}});
    folder.write("staff.json", with(holders("staff", "noc", &[&scene.bob]), in_scene).to_string());
    let with_bob_named = scene.command_alone(&folder, &format!("{gate} -f staff.json")).await;
    assert_fails(&with_bob_named, 2, "may have unmanaged access: not every workflow");
}
