use std::sync::Mutex;

use reqwest::Method;

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn nothing_but_the_list_changes() {
    let (bed, keep, operator) = serve(Bed::new().await).await;
    let tricky = "consts:\n  word: 'yes'\n  mode: \"0755\"\n  time: '12:30'\n  template: \"{{ alert.name }}\"\n  \
        secret: workflow-body\n  zoë: ünï\nowners: &people [noc]\nx-unknown: {deep: [1, 2.5, null]}\nscript: |+\n  one\n    two\n\n";
    for more in [
        tricky.to_owned(),
        format!("{tricky}permissions: *people"),
        "permissions: &list [noc]\nowners: *list".to_owned(),
    ] {
        let id = keep.upload(&keep.definition("tricky", &more)).await;
        let (before, text) =
            (keep.document(&id).await, keep.get(&format!("/workflows/{id}")).await["workflow_raw"].take());
        bed.apply(POLICY, &id, listing(&id, &["alice@example.com"])).await;
        bed.ready(POLICY, &id).await;
        assert_eq!(keep.document(&id).await, with(before, json!({"permissions": ["alice@example.com"]})));
        if more == tricky {
            let now = keep.get(&format!("/workflows/{id}")).await["workflow_raw"].take();
            assert!(
                now.as_str().unwrap().starts_with(text.as_str().unwrap().trim_end_matches("...\n")),
                "quoting and order are kept"
            );
        }
    }
    assert!(!bed.published(&operator).await.contains("workflow-body"));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_switch_stays_as_it_is_and_so_does_whether_runs_are_skipped() {
    let (bed, keep, _operator) = serve(Bed::new().await).await;
    let toggle = async |id: &str| Keep::call(keep.as_admin(Method::PUT, &format!("/workflows/{id}/toggle"))).await;
    for (more, toggled) in [("", true), ("disabled: false", true), ("disabled: true", false), ("disabled: true", true)]
    {
        let id = keep.upload(&keep.definition("switched", more)).await;
        if toggled {
            toggle(&id).await;
        }
        // Keep skips the runs of a workflow whose text says `disabled: true`, whatever its switch.
        let state = async || {
            (
                keep.get(&format!("/workflows/{id}")).await["disabled"].take(),
                keep.document(&id).await["disabled"] == true,
            )
        };
        for name in ["alice@example.com", "bob@example.com"] {
            let before = state().await;
            bed.apply(POLICY, &id, listing(&id, &[name])).await;
            bed.ready(POLICY, &id).await;
            assert_eq!((keep.permissions(&id).await, state().await), (json!([name]), before), "{more} {toggled}");
            toggle(&id).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_edit_between_our_read_and_our_write_is_not_lost() {
    let (bed, keep, _operator) = serve(Bed::new().await).await;
    let id = keep.add_workflow("contended").await;
    let theirs = Mutex::new(Some(keep.save(&id, keep.definition("contended", "description: their edit"))));
    bed.proxy.intercept(move |call, forward| {
        let edit = theirs.lock().unwrap().take_if(|_| call.method == Method::PUT);
        async move {
            if let Some(edit) = edit {
                Keep::call(edit).await;
            }
            forward.await
        }
    });
    bed.apply(POLICY, "p", listing(&id, &["alice@example.com"])).await;
    bed.ready(POLICY, "p").await;
    let document = keep.document(&id).await;
    assert_eq!(
        (&document["description"], &document["permissions"]),
        (&json!("their edit"), &json!(["alice@example.com"]))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn no_way_of_taking_access_away_opens_a_workflow() {
    let (bed, keep, _operator) = serve(Bed::new().await).await;
    let (id, other) = (keep.add_workflow("closed").await, keep.add_workflow("other").await);
    let lapsed = with(runs(user("alice@example.com")), json!({"expiresAt": "2020-01-01T00:00:00Z"}));
    for edit in [
        json!({"access": []}),
        json!({"access": null}),
        json!({"access": [lapsed]}),
        json!({"workflows": [{"id": other}]}),
    ] {
        bed.apply(POLICY, "p", listing(&id, &["alice@example.com"])).await;
        bed.ready(POLICY, "p").await;
        bed.edit(POLICY, "p", edit.clone()).await;
        bed.ready(POLICY, "p").await;
        assert_eq!(keep.permissions(&id).await, json!(["admin"]), "{edit}");
    }
    bed.apply(POLICY, "p", json!({"workflows": [{"id": id}], "visibility": "Team"})).await;
    bed.ready(POLICY, "p").await;
    assert_eq!(keep.permissions(&id).await, json!([]), "only this opens it");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_workflow_is_found_without_a_scan_and_a_rename_does_not_escape() {
    let (bed, keep, _operator) = serve(Bed::new().await).await;
    let id = keep.add_workflow("it's \"new\"").await;
    bed.apply(POLICY, "p", json!({"workflows": [{"name": keep.named("it's \"new\"")}], "access": []})).await;
    bed.ready(POLICY, "p").await;
    keep.edit(&id, json!({"name": "free", "permissions": null})).await;
    bed.reconcile(POLICY, "p").await;
    assert_eq!(keep.permissions(&id).await, json!(["admin"]));

    Keep::call(keep.as_admin(Method::DELETE, &format!("/workflows/{id}"))).await;
    bed.reconcile(POLICY, "p").await;
    bed.failing(POLICY, "p", "ReferenceNotFound").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_provisioned_workflow_is_checked_and_its_fix_is_spelt_out() {
    let (bed, _keep, operator) = serve(Bed::new().await).await;
    let policy = |subject| json!({"workflows": [{"name": "Rotate certificates"}], "access": [runs(subject)]});
    bed.apply(POLICY, "p", policy(builtin("noc"))).await;
    bed.ready(POLICY, "p").await;
    bed.apply(POLICY, "p", policy(user("alice@example.com"))).await;
    let refused = bed.failing(POLICY, "p", "Unsupported").await;
    assert!(ready_message(&refused).contains(r#"in its file, set permissions: ["alice@example.com"]"#), "{refused:#}");
    assert_eq!(refused["status"]["drift"]["items"][0]["observed"], "[noc]");
    bed.delete(POLICY, "p").await;
    assert_eq!(operator.writes(), [Value::Null; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_workflow_that_keeps_list_leaves_out_is_not_taken_for_deleted() {
    let (bed, keep, _operator) = serve(Bed::alone().await).await;
    let id = keep.add_workflow("hidden").await;
    bed.apply(POLICY, "p", json!({"workflows": [{"name": keep.named("hidden")}], "access": [runs(builtin("noc"))]}))
        .await;
    bed.ready(POLICY, "p").await;
    Keep::call(keep.save(
        &id,
        json!({"id": "test", "name": keep.named("hidden"), "actions": null, "permissions": ["intruder"]}).to_string(),
    ))
    .await;
    let listed = keep.get("/workflows").await;
    assert!(!listed.to_string().contains(&id), "Keep can render this one after all");
    bed.scan().await;
    eventually("the list is restored", async || keep.permissions(&id).await == json!(["noc"])).await;
    assert!(bed.ready(ENGINE, &bed.id).await["status"]["warnings"].to_string().contains("cannot render"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_name_with_capitals_never_lets_its_lower_case_twin_in() {
    let (bed, keep, _operator) = serve(Bed::new().await).await;
    let id = keep.add_workflow("cased").await;
    bed.apply(ROLE, "team", json!({"subjects": [user("Bob@example.com"), user("alice@example.com"), user("noc")]}))
        .await;
    bed.apply(POLICY, "p", keep.policy(&id, "team")).await;
    assert!(ready_message(&bed.failing(POLICY, "p", "Unsupported").await).contains("Bob@example.com can never match"));
    assert_eq!(keep.permissions(&id).await, json!(["alice@example.com"]));
}

#[tokio::test(flavor = "multi_thread")]
async fn status_warns_of_what_the_list_does_not_stop() {
    // It makes editors, whom the status of every other test's policy would name.
    let (bed, keep, _operator) = serve(Bed::alone().await).await;
    let (id, editor) = (keep.add_workflow("guarded").await, keep.add_user_with("0-editor", "workflowrunner").await);
    bed.scan().await;
    bed.apply(POLICY, "p", listing(&id, &[])).await;
    let warnings = bed.ready(POLICY, "p").await["status"]["warnings"].to_string();
    keep.set_role(&editor, "webhook").await;
    assert!(warnings.contains("triggers") && warnings.contains(&editor), "{warnings}");
}
