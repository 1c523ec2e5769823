//! What one subject has, and what a leaver keeps.

use reqwest::Method;

use super::*;
use crate::contract::{Fixture, Scene};
use crate::keep::Keep;

/// Someone who made an admin key while they were an admin of Keep, and has been demoted since.
pub struct Leaver {
    pub name: String,
    key_name: String,
    key: String,
}

impl Leaver {
    pub async fn with_a_key(scene: &Scene<Keep>) -> Self {
        let (keep, key_name) = (&scene.engine, format!("{}-laptop", scene.bed.id));
        let name = keep.add_user_with("erin", "admin").await;
        let request = reqwest::Client::new().post(format!("{}/settings/apikey", testbed_var("KEEP_URL")));
        let request = request.bearer_auth(keep.sign_in(&name).await).json(&json!({"name": key_name, "role": "admin"}));
        let key = Keep::call(request).await["secret"].as_str().unwrap().to_owned();
        keep.set_role(&name, "flowgrant-revoked").await;
        assert!(!keep.may_run(&name, &scene.workflow).await);
        assert_eq!(keep.run_with_key(&key, &scene.workflow).await, 200);
        Self { name, key_name, key }
    }
}

/// Other tests share this Keep, and would see the key.
impl Drop for Leaver {
    fn drop(&mut self) {
        let url = format!("{}/settings/apikey/{}", testbed_var("KEEP_URL"), self.key_name);
        let deletion = reqwest::Client::new().delete(url).header("x-api-key", testbed_var("KEEP_API_KEY")).send();
        _ = tokio::task::block_in_place(|| tokio::runtime::Handle::current().block_on(deletion));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_is_its_makers_access_after_they_are_demoted_and_after_they_are_deleted() {
    let (scene, folder) = (Scene::<Keep>::bare(Bed::new().await).await, Folder::new());
    let (keep, workflow, leaver) = (&scene.engine, &scene.workflow, Leaver::with_a_key(&scene).await);
    let Leaver { name, key_name, key } = &leaver;
    let ask = async |line: &str| scene.command_alone(&folder, &format!("{line} --live")).await;
    for is_deleted in [false, true] {
        if is_deleted {
            Keep::call(keep.as_admin(Method::DELETE, &format!("/auth/users/{name}"))).await;
        }
        assert_eq!(keep.run_with_key(key, workflow).await, 200);
        let said = ask(&format!("can-i run {workflow} --as {name}")).await.succeeded().stdout;
        assert!(said.starts_with("yes (unmanaged)\n") && said.contains(key_name), "{said}");
        let everyone = ask(&format!("who-can run {workflow}")).await.succeeded().stdout;
        assert!(everyone.contains(&format!("User {name} (unmanaged)")), "{everyone}");
        assert!(everyone.contains("KEEP_DEFAULT_API_KEYS") && everyone.contains("sessions"), "{everyone}");
        let table = ask("report -o csv").await.succeeded().stdout;
        let parts = [name, workflow, key_name, "\"run\",\"unmanaged\""];
        assert!(table.lines().any(|row| parts.iter().all(|part| row.contains(part))), "{table}");
        let list = ask(&format!("can-i --list --as {name}")).await.succeeded().stdout;
        assert!(list.contains(&format!("has the key {key_name} (unmanaged)\n      has the role admin")), "{list}");
        assert_eq!(list.contains("has the account"), !is_deleted, "{list}");
        assert!(![said, everyone, table, list].concat().contains(key));
    }
    Keep::call(keep.as_admin(Method::DELETE, &format!("/settings/apikey/{key_name}"))).await;
    assert_eq!(keep.run_with_key(key, workflow).await, 401);
    assert_fails(&ask(&format!("can-i run {workflow} --as {name}")).await, 1, "KEEP_DEFAULT_API_KEYS");
}

const ROTA: &str = "\
apiVersion: flowgrant.dev/v1alpha1
kind: Role
metadata: {name: rota, namespace: ns}
spec:
  engineRef: {name: keep}
  temporary: true
  includes:
    - {kind: BuiltinRole, name: admin}
  subjects:
    - {kind: User, name: bob, expiresAt: '2031-01-01T00:00:00Z'}
    - {kind: User, name: dana, startsAt: '2030-01-02T00:00:00Z', expiresAt: '2030-01-03T00:00:00Z'}
";

#[tokio::test]
async fn the_list_gives_each_entry_with_its_line_and_its_time() {
    let folder = Folder::new();
    let team = resource(ROLE, "team", json!({"subjects": [user("dana")]}));
    folder.write("all.yaml", manifests([team, policy("p", "Restart *", [role("team")])]));
    folder.write("rota.yaml", ROTA);
    let list = async |more: &str| folder.run(&format!("can-i --list -f all.yaml -f rota.yaml {more}")).await;
    assert_eq!(
        list("--as dana --at 2030-01-01T00:00:00Z").await.succeeded().stdout,
        "\
Engine keep (Keep): User dana
  holds the Role ns/team
    all.yaml:3, Role ns/team spec.subjects[0]
  may run \"Restart *\" (needs more: no Role gives dana a Keep role)
    all.yaml:5, WorkflowPolicy ns/p spec.access[0], through Role ns/team
  holds the Role ns/rota from 2030-01-02T00:00:00Z until 2030-01-03T00:00:00Z (temporary)
    rota.yaml:11, Role ns/rota spec.subjects[1]
  holds the engine's role admin from 2030-01-02T00:00:00Z until 2030-01-03T00:00:00Z (temporary)
    rota.yaml:8, Role ns/rota spec.includes[0], through Role ns/rota
  Caveat: the engine may allow more through a role that was set by hand, or an API key; add --live to ask it
  Caveat: workflows that no policy selects are not shown
"
    );
    let later = list("--as dana --at 2030-01-03T00:00:00Z -o json").await.succeeded().json();
    let declared = later["engines"][0]["declared"].as_array().unwrap();
    let places: Vec<_> = declared.iter().map(|it| json!([it["kind"], it["file"], it["line"]])).collect();
    assert_eq!(
        json!([places, later["complete"]]),
        json!([[["role", "all.yaml", 3], ["workflow", "all.yaml", 5]], false])
    );
    assert_fails(&list("--as zed").await, 1, "nothing, as far as the resources show");
    assert_fails(&list("--as dana run Restart").await, 2, "cannot be used with");
    assert_fails(&folder.run("can-i --as dana -f all.yaml").await, 2, "required");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_engine_that_cannot_be_read_hides_no_other_and_makes_the_list_incomplete() {
    let (scene, folder) = (Scene::<Keep>::bare(Bed::new().await).await, Folder::new());
    let (bed, bob, broken) = (&scene.bed, &scene.bob, Proxy::default());
    scene.engine.set_role(bob, "noc").await;
    broken.answer(|_| true, || html_page(403));
    let url = broken.before(&testbed_var("KEEP_URL")).await;
    folder.write("both/a.yaml", manifests([holders("all", "noc", &[bob])]).replace("http://127.0.0.1:1", &url));
    folder.write("both/b.json", bed.get(ENGINE, &bed.id).await.unwrap().to_string());
    let list = async |more: &str| {
        let mut command = folder.command(&format!("can-i --list --as {bob} -f both --live{more}"));
        for engine in ["KEEP", &bed.id.to_uppercase()] {
            command.env(format!("FLOWGRANT_{engine}_API_KEY"), testbed_var("KEEP_API_KEY"));
        }
        run(command.env("KUBECONFIG", "/dev/null"), "").await
    };

    let both = list(" -o json").await;
    let (answer, [unread, read]) = (both.json(), [0, 1].map(|i| both.json()["engines"][i].take()));
    assert_eq!((both.code, &answer["complete"]), (2, &json!(false)));
    assert!(answer["unseen"].to_string().contains("Engine keep: cannot read Engine keep"), "{answer:#}");
    assert_eq!([&unread["live"], &unread["declared"][0]["names"]], [&Value::Null, &json!(["ns/all"])]);
    let shown = |name: &str| read["live"].as_array().unwrap().iter().find(|it| it["name"] == name || it["id"] == name);
    assert_eq!(shown("noc").unwrap()["basis"], "unmanaged");
    assert_eq!(shown(&scene.workflow).unwrap()["verbs"], json!(["view", "run"]));
    assert_fails(&list("").await, 2, "This list is incomplete.");
    assert!(!list(&format!(" --engine {}", bed.id)).await.succeeded().stdout.contains("Engine keep"));
}

#[tokio::test(flavor = "multi_thread")]
async fn import_remarks_on_a_listed_user_whom_keep_does_not_have() {
    let (scene, folder) = (Scene::<Keep>::bare(Bed::new().await).await, Folder::new());
    let (alice, gone) = (&scene.alice, format!("gone@{}.example.com", scene.bed.id));
    scene.engine.edit(&scene.workflow, json!({"permissions": [alice, gone]})).await;
    let imported = scene.command_alone(&folder, &format!("import -n {}", scene.bed.id)).await.stdout;
    let workflow = scene.engine.named("Restart ledger");
    assert!(imported.contains(&format!("# - Keep has no user {gone}, who is on the list of workflow \"{workflow}\"")));
    assert!(imported.contains(&format!("name: {gone},")) && !imported.contains(&format!("no user {alice}")));
}
