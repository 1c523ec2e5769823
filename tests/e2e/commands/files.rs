//! `validate`, `who-can` and `render` on files, and the reader held against kubectl.

use super::*;

const MISTAKEN: &str = "\
apiVersion: flowgrant.dev/v1alpha1
kind: WorkflowPolicy
metadata: {name: extra, namespace: payments}
spec:
  engineRef: {name: keep}
  workflows: [{name: Payments close}]
  access:
    - {kind: Role, name: oncall, verbs: [run]}
  suspended: true
";

#[tokio::test]
async fn validate_shows_every_problem_at_its_place() {
    let text = flowgrant(&["validate", "-f", KEEP_EXAMPLES, "-f", "-"], MISTAKEN).await;
    assert_fails(
        &text,
        1,
        "\
error[InvalidSpec]: unknown field \"suspended\"
 --> <stdin>:9:3, WorkflowPolicy payments/extra, spec.suspended
9 |   suspended: true
  |   ^^^^^^^^^^^^^^^
  = help: did you mean suspend?
",
    );
    let found = flowgrant(&["validate", "-f", KEEP_EXAMPLES, "-f", "-", "-o", "json"], MISTAKEN).await.json();
    let errors: Vec<&Value> =
        found["diagnostics"].as_array().unwrap().iter().filter(|it| it["severity"] == "error").collect();
    assert_eq!(errors.len(), 2);
    assert_eq!(
        *errors[0],
        json!({
            "severity": "error", "reason": "ReferenceNotFound", "resource": "WorkflowPolicy payments/extra",
            "message": "Role payments/oncall does not exist for this Engine", "suggestion": "did you mean on-call?",
            "file": "<stdin>", "line": 8, "column": 20, "field": "spec.access[0].name",
        })
    );
}

#[tokio::test]
async fn validate_warns_of_an_escalation_and_still_passes() {
    let input = manifests([holders("editors", "workflowrunner", &["eve"]), policy("p", "Failover", [])]);
    let output = flowgrant(&["validate", "-f", "-"], input).await.succeeded();
    assert!(output.stdout.contains("warning: escalation: eve can reach run on \"Failover\""), "{output:?}");
}

#[tokio::test]
async fn a_folder_without_our_resources_is_an_error_for_every_command() {
    let folder = Folder::new();
    folder.write("rbac.yaml", "apiVersion: rbac.authorization.k8s.io/v1\nkind: Role\nmetadata: {name: a}\n");
    for command in ["validate", "can-i run a --as b", "who-can run a", "plan", "import", "render", "report", "check"] {
        assert_fails(&folder.run(&format!("{command} -f .")).await, 2, "no flowgrant.dev resources in .");
    }
}

#[tokio::test]
async fn who_can_gives_each_chain_and_names_those_who_lack_something() {
    let folder = Folder::new();
    let team = resource(ROLE, "on-call", json!({"subjects": [user("alice"), user("zed")]}));
    folder.write(
        "all.yaml",
        manifests([holders("all", "noc", &["alice", "bob"]), team, policy("p", "Re*", [role("on-call")])]),
    );
    assert_eq!(
        folder.run("who-can run Restart -f .").await.succeeded().stdout,
        "\
User alice
  WorkflowPolicy ns/p lists User alice through on-call
  has execute:workflows from the role noc through all
1 subject
Caveat: the engine may also allow it through a role that was set by hand, or an API key; add --live to ask it

Named for it, but lacking something:
User zed
  no Role gives zed a Keep role
"
    );
    let readers = folder.run("who-can read:workflows -f . -o json").await.succeeded().json();
    assert_eq!(
        readers["subjects"].as_array().unwrap().iter().map(|it| &it["name"]).collect::<Vec<_>>(),
        ["alice", "bob"]
    );
    assert_fails(&folder.run("who-can edit Restart -f .").await, 1, "nobody");
    assert_fails(&folder.run("who-can rnu Restart -f .").await, 2, "did you mean run?");
}

#[tokio::test]
async fn render_writes_the_list_once_and_check_only_tells() {
    let folder = Folder::new();
    let lapsing = with(user("bob"), json!({"expiresAt": "2030-01-01T00:00:00Z"}));
    folder.write("access.yaml", manifests([policy("p", "Rotate *", [user("alice"), lapsing])]));
    let file = |list| format!("\u{feff}# ours\r\nworkflow:\r\n  name: Rotate keys # weekly\r\n{list}  steps: []\r\n");
    folder.write("flows/rotate.yaml", file(""));
    folder.write("flows/other.yaml", "workflow: {name: Other}");
    let render = async |more: &str| folder.run(&format!("render flows -f access.yaml --at {more}")).await;

    assert_fails(&render("2029-01-01T00:00:00Z --check").await, 1, "stale      flows/rotate.yaml");
    assert_eq!(folder.read("flows/rotate.yaml"), file(""));
    assert!(
        render("2029-01-01T00:00:00Z").await.succeeded().stdout.contains("render it again at 2030-01-01T00:00:00Z")
    );
    assert_eq!(folder.read("flows/rotate.yaml"), file("  permissions: [alice, bob]\r\n"));
    let files = render("2029-01-01T00:00:00Z --check -o json").await.succeeded().json()["files"].take();
    assert_eq!([&files[0]["state"], &files[1]["state"]], ["ungoverned", "current"]);

    folder.write("flows/z.yaml", "{name: Rotate all, steps: []}");
    assert_fails(&render("2030-01-01T00:00:00Z").await, 2, "cannot be edited safely");
    assert_eq!(folder.read("flows/rotate.yaml"), file("  permissions: [alice, bob]\r\n"), "all files or none");
    folder.write("flows/z.yaml", "");
    render("2030-01-01T00:00:00Z").await.succeeded();
    assert_eq!(folder.read("flows/rotate.yaml"), file("  permissions: [alice]\r\n"));
}

#[tokio::test]
async fn render_knows_of_fallbacks_and_of_a_start_in_a_nested_role() {
    let folder = Folder::new();
    let starting = |at: &str| json!({"subjects": [with(user("bob"), json!({"startsAt": at}))]});
    let resources = [
        resource(ROLE, "unrelated", starting("2029-06-01T00:00:00Z")),
        resource(ROLE, "rota", starting("2030-01-01T00:00:00Z")),
        resource(ROLE, "team", json!({"subjects": [user("alice"), role("rota")]})),
        policy("p", "Rotate", [role("team")]),
        with(policy("rest", "*", []), json!({"spec": {"fallback": true}})),
    ];
    folder.write("access.yaml", manifests(resources));
    folder.write("flows/rotate.yaml", "workflow:\n  name: Rotate\n");
    folder.write("flows/other.yaml", "workflow:\n  name: Other\n");
    let said = folder.run("render flows -f access.yaml --at 2029-01-01T00:00:00Z").await.succeeded().stdout;
    assert!(said.contains("ns/p; render it again at 2030-01-01T00:00:00Z, when a grant starts"), "{said}");
    assert!(
        folder.read("flows/rotate.yaml").contains("[alice]") && folder.read("flows/other.yaml").contains("[admin]")
    );
}

#[tokio::test]
async fn render_prints_magpais_settings() {
    let examples = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/magpai");
    assert!(flowgrant(&["render", "-f", examples], "").await.succeeded().stdout.contains("\n  visibility: "));
    assert_fails(
        &flowgrant(&["render", examples, "-f", examples], "").await,
        2,
        "Magpai loads no workflows from files",
    );
}

/// Each name is put in a subject. Where kubectl reads text, so must we, and the same; else we must refuse it.
#[tokio::test]
async fn scalars_and_merge_keys_are_read_as_kubectl_reads_them() {
    let scalars = "y Y n yes Yes YES yEs no on On oN off OFF true True tRue null Null nUll ~ 0 -0 +1 007 08 0o17 0O17 0x1F \
        0X1f -0x1 0b11 0B11 0b2 0x 1_000 _1 1__0 12:30 1:2:3 1.5 1. .5 -.5 ._5 1_0.5 1e3 1E+3 1e 1e999 1.2.3 +inf -infinity nan 0x1p2 \
        9223372036854775808 99999999999999999999 0xFFFFFFFFFFFFFFFF 2027-01-31 2027-01-31T10:00:00Z 1,000 = + . 1a \
        'yes' \"1\" \"\\x41\\u00e9\" 'it''s' a#b !!str·yes !!str·1 !!int·\"1\" !other·yes !!binary·YQ==";
    let plain = scalars.split(' ').map(|scalar| format!("kind: User\n      name: {}", scalar.replace('·', " ")));
    let others = [
        "kind: User\n      name: >-\n        two\n        lines",
        "<<: {kind: User, name: merged}",
        "<<: {kind: User, name: merged}\n      name: own",
        "<<: [{name: first}, {kind: User, name: second}]",
        "<<: {<<: {name: inner}, kind: User}",
    ];
    let documents: Vec<String> = (plain.chain(others.map(str::to_owned)).enumerate())
        .map(|(i, subject)| {
            let head =
                format!("apiVersion: flowgrant.dev/v1alpha1\nkind: Role\nmetadata: {{name: r{i}, namespace: ns}}");
            format!("{head}\nspec:\n  engineRef: {{name: keep}}\n  subjects:\n    - {subject}\n")
        })
        .collect();
    let theirs =
        kubectl(&["label", "--local", "-f", "-", "a=b", "-o", "json"], documents.join("---\n")).await.succeeded();
    let theirs: Vec<Value> =
        serde_json::Deserializer::from_str(&theirs.stdout).into_iter().map(Result::unwrap).collect();
    assert_eq!(theirs.len(), documents.len());

    let mut disagreements = Vec::new();
    for (document, theirs) in documents.iter().zip(&theirs) {
        let ours = flowgrant(&["report", "-f", "-", "-o", "json"], format!("{}\n---\n{document}", manifests([]))).await;
        let ours = (ours.code == 0).then(|| ours.json()["matrix"]["subjects"][0]["name"].take());
        let theirs = Some(&theirs["spec"]["subjects"][0]["name"]).filter(|name| name.is_string());
        disagreements.extend((ours.as_ref() != theirs).then(|| (document.lines().last(), ours, theirs)));
    }
    assert_eq!(disagreements, []);
}

#[tokio::test]
async fn kustomize_output_and_a_dump_of_the_cluster_give_the_answer_that_the_files_give() {
    let (bed, folder) = (Bed::new().await, Folder::new());
    let resources = manifests([holders("all", "noc", &["alice", "bob"]), policy("p", "Restart", [user("alice")])]);
    let resources = resources
        .replace("\"ns\"", &format!("\"{}\"", bed.id))
        .replace("name\":\"keep", &format!("name\":\"{}", bed.id));
    let file = folder.write("clean.yaml", resources);
    folder.write("kustomization.yaml", "resources: [clean.yaml]\nconfigMapGenerator: [{name: other, literals: [a=b]}]");
    let (file, root) = (file.to_str().unwrap(), folder.0.path().to_str().unwrap());
    kubectl(&["apply", "-f", file], "").await.succeeded();

    let expected = folder.run("who-can run Restart -f clean.yaml").await.succeeded().stdout;
    assert_eq!(folder.run(&format!("who-can run Restart --engine {}", bed.id)).await.stdout, expected);
    let dump = |format| vec!["get", "-f", file, "--show-managed-fields", "-o", format];
    for producer in [vec!["kustomize", root], dump("yaml"), dump("json")] {
        let text = kubectl(&producer, "").await.succeeded().stdout;
        assert_eq!(flowgrant(&["who-can", "run", "Restart", "-f", "-"], text).await.succeeded().stdout, expected);
    }
}

#[tokio::test]
async fn it_works_as_a_kubectl_plugin_and_completes_its_commands() {
    let folder = Folder::new();
    std::os::unix::fs::symlink(BINARY, folder.0.path().join("kubectl-flowgrant")).unwrap();
    let mut command = Command::new("kubectl");
    command.env("PATH", format!("{}:{}", folder.0.path().display(), testbed_var("PATH")));
    let help = run(command.args(["flowgrant", "who-can", "--help"]), "").await.succeeded().stdout;
    assert!(help.contains("Usage: kubectl flowgrant who-can"), "{help}");

    let script = folder.run("completions bash").await.succeeded().stdout;
    let ask = "COMP_WORDS=(flowgrant wh); COMP_CWORD=1; _flowgrant flowgrant wh flowgrant; echo $COMPREPLY";
    assert_eq!(run(&mut Command::new("bash"), script + ask).await.succeeded().stdout, "who-can\n");
}

#[tokio::test]
async fn an_editor_who_can_lift_every_restriction_is_warned_of_once() {
    let folder = Folder::new();
    let policies = ["a", "b", "c"].map(|name| policy(name, name, []));
    folder.write(
        "all.yaml",
        manifests(policies.into_iter().chain([holders("workflowrunner", "workflowrunner", &["eve"])])),
    );
    let validated = folder.run("validate -f all.yaml").await.succeeded().stdout;
    let path = r#"run on "a", run on "b", run on "c": edit the workflow with workflowrunner, then"#;
    assert!(validated.contains(path) && validated.matches("escalation: ").count() == 1, "{validated}");
}
