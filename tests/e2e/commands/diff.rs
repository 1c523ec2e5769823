use super::*;

async fn git(folder: &Folder, line: &str) {
    let mut command = Command::new("git");
    command.current_dir(&folder.0).env("GIT_CONFIG_GLOBAL", "/dev/null").env("GIT_CONFIG_NOSYSTEM", "1");
    command.args(["-c", "user.name=Test", "-c", "user.email=test@example.com"]).args(line.split(' '));
    run(&mut command, "").await.succeeded();
}

async fn commit(folder: &Folder) {
    git(folder, "add .").await;
    git(folder, "commit --allow-empty -m next").await;
}

fn listing(users: &[&str]) -> String {
    manifests([holders("all", "noc", &["alice", "carol"]), policy("p", "Restart", users.iter().map(|name| user(name)))])
}

#[tokio::test]
async fn revisions_and_folders_give_the_same_answer_and_a_widening_fails_the_gate() {
    let folder = Folder::new();
    git(&folder, "init --initial-branch main").await;
    commit(&folder).await;
    folder.write("ops/access/team/é.yaml", listing(&["alice"]));
    folder.write("ops/access/.hidden/broken.yaml", "{");
    commit(&folder).await;
    folder.write("ops/access/team/é.yaml", listing(&["carol"]));
    commit(&folder).await;
    folder.write("before/all.yaml", listing(&["alice"]));

    let expected = "Widenings on Engine keep\n+ carol gains run on workflow \"Restart\"\n\n\
        Narrowings on Engine keep\n- alice loses run on workflow \"Restart\"\n\n1 widening, 1 narrowing\n";
    for versions in
        ["before ops/access", "main~1 ops/access/", "main~1:ops main", "main~1 main", "main~1 ops/access/team/é.yaml"]
    {
        assert_eq!(folder.run(&format!("diff {versions}")).await.succeeded().stdout, expected, "{versions}");
    }
    let below = run(folder.command("diff main~1 .").current_dir(folder.0.path().join("ops")), "").await;
    assert_eq!(below.stdout, expected);

    let gated = folder.run("diff main~1 main --fail-on widening -o json").await;
    assert_eq!((gated.code, &gated.json()["changes"][0]["verbs"]), (1, &json!(["run"])));
    folder.run("diff main~1 main --fail-on escalation").await.succeeded();
    assert_eq!(folder.run("diff main ops --fail-on any").await.succeeded().stdout, "no change in access\n");
    assert_fails(&folder.run("diff main~2 main --fail-on widening").await, 1, "carol gains role noc through all");
    folder.write("narrower.yaml", listing(&[]));
    folder.run("diff before narrower.yaml --fail-on widening").await.succeeded();

    assert_fails(&folder.run("diff mian ops").await, 2, "neither a path nor a git revision");
    folder.write("main/x.yaml", "");
    assert_fails(&folder.run("diff main ops").await, 2, "both a path and a git revision");
    std::os::unix::fs::symlink("../before", folder.0.path().join("ops/more")).unwrap();
    commit(&folder).await;
    assert_fails(&folder.run("diff HEAD:ops before").await, 2, "links to a folder");
}

#[tokio::test]
async fn a_version_that_is_empty_or_broken_never_passes_the_gate() {
    let folder = Folder::new();
    folder.write("good.yaml", listing(&["alice"]));
    folder.write("broken.yaml", listing(&["alice"]).replace("\"access\"", "\"acess\""));
    folder.write("empty/other.yaml", "apiVersion: v1\nkind: ConfigMap\n");
    for versions in ["good.yaml empty", "empty good.yaml"] {
        assert_fails(&folder.run(&format!("diff {versions}")).await, 2, "no flowgrant.dev resources in empty");
    }
    assert_fails(&folder.run("diff good.yaml broken.yaml --fail-on widening").await, 2, "unknown field \"acess\"");
    assert!(folder.run("diff broken.yaml good.yaml").await.succeeded().stderr.contains("broken.yaml has errors"));
}

#[tokio::test]
async fn a_large_change_still_fits_in_a_comment() {
    let folder = Folder::new();
    let users: Vec<String> = (0..1000).map(|i| format!("someone-with-a-long-name-{i}@example.com")).collect();
    folder.write("old.yaml", manifests([]));
    folder.write("new.yaml", manifests([holders("all", "noc", &users)]));
    let comment = folder.run("diff old.yaml new.yaml -o markdown").await.succeeded().stdout;
    assert!(comment.starts_with("### Workflow access: 1000 widenings") && comment.len() < 65_536);
    assert!(comment.contains("```\n\n") && comment.contains("more do not fit here"));
}

#[tokio::test]
async fn an_edit_that_can_leave_more_access_fails_the_gate_though_it_grants_nothing() {
    let folder = Folder::new();
    let timed = with(user("ann"), json!({"expiresAt": "2030-01-01T00:00:00Z"}));
    let admins = resource(ROLE, "admins", json!({"includes": [builtin("admin")], "subjects": [timed]}));
    let old = manifests([admins, policy("listed", "Restart", [timed]), policy("closed", "Purge", [])]);
    folder.write("old.yaml", &old);
    let (role, list) = (r#""includes":"#, r#""workflows":[{"name":"Restart"}]"#);
    for (place, field, words) in [
        (role, r#""mode":"Observe""#, "Role ns/admins is no longer enforced, so its grants no longer expire"),
        (list, r#""mode":"Observe""#, "WorkflowPolicy ns/listed is no longer enforced"),
        (list, r#""suspend":true"#, "WorkflowPolicy ns/listed is suspended"),
        (list, r#""deletionPolicy":"Retain""#, "WorkflowPolicy ns/listed will leave its grants"),
        (r#""tenants":"#, r#""interval":"24h""#, "the Engine is scanned every 24h instead of every 5m"),
    ] {
        folder.write("new.yaml", old.replacen(place, &format!("{field},{place}"), 1));
        assert_fails(&folder.run("diff old.yaml new.yaml --fail-on widening").await, 1, &format!("+ {words}"));
    }
    folder.write("new.yaml", old.replace(r#""access":[]"#, r#""suspend":false"#));
    let ungoverned = "+ WorkflowPolicy ns/closed no longer governs access on workflow \"Purge\"";
    assert_fails(&folder.run("diff old.yaml new.yaml --fail-on widening").await, 1, ungoverned);
    folder.run("diff new.yaml old.yaml --fail-on widening").await.succeeded();

    folder.write("new.yaml", old.replace(role, &format!(r#""suspend":false,{role}"#)));
    let harmless = folder.run("diff old.yaml new.yaml --fail-on widening").await.succeeded().stdout;
    assert!(harmless.contains("! Role ns/admins changes spec.suspend") && harmless.ends_with("\n1 other change\n"));

    let second = manifests([]).replace(r#"{"name":"keep"},"spec""#, r#"{"name":"other"},"spec""#);
    folder.write("new.yaml", format!("{old}\n---\n{second}"));
    assert_fails(&folder.run("diff old.yaml new.yaml --fail-on widening").await, 1, "+ the Engine is new");
    folder.run("diff new.yaml old.yaml --fail-on widening").await.succeeded();
}

#[tokio::test]
async fn a_shift_that_is_merged_ahead_widens_until_it_is_over() {
    let folder = Folder::new();
    let (from, until) = ("2130-01-01T00:00:00Z", "2130-01-08T00:00:00Z");
    let shift = with(user("ann"), json!({"startsAt": from, "expiresAt": until}));
    let rota = resource(ROLE, "rota", json!({"temporary": true, "includes": [builtin("admin")], "subjects": [shift]}));
    folder.write("old.yaml", manifests([holders("all", "noc", &["ann"])]));
    folder.write("new.yaml", manifests([holders("all", "noc", &["ann"]), rota]));
    let gate = async |flags: &str| folder.run(&format!("diff old.yaml new.yaml --fail-on widening {flags}")).await;

    let ahead = gate("-o json").await;
    let expected = json!({"changes": [{
        "engine": "keep", "effect": "widens", "escalation": false, "subject": "ann", "verbs": [], "objects": ["admin"],
        "summary": format!("ann gains role admin through rota from {from} until {until}"), "via": "rota",
        "periods": [{"from": from, "until": until}],
    }]});
    assert_eq!((ahead.code, ahead.json()), (1, expected));
    assert_fails(&gate(&format!("--at {from}")).await, 1, &format!("ann gains role admin through rota until {until}"));
    gate(&format!("--at {until}")).await.succeeded();
    folder.run("diff new.yaml old.yaml --fail-on widening").await.succeeded();
}

#[tokio::test]
async fn a_path_that_a_demotion_opens_fails_only_the_gate_for_escalations() {
    let folder = Folder::new();
    for role in ["admin", "workflowrunner"] {
        folder.write(&format!("{role}.yaml"), manifests([holders("all", role, &["ann"]), policy("p", "Restart", [])]));
    }
    let gate = async |on| folder.run(&format!("diff admin.yaml workflowrunner.yaml --fail-on {on}")).await.code;
    assert_eq!([gate("escalation").await, gate("widening").await], [1, 0]);
}
