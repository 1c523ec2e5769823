//! The commands that read an engine, held to one standard for every engine.

use std::collections::{BTreeMap, BTreeSet};

use super::*;
use crate::contract::{Fixture, RESOURCES, Scene};

impl<F: Fixture> Scene<F> {
    /// Runs a command with the Engine and its Secret from the cluster.
    pub(super) async fn command(&self, folder: &Folder, line: &str) -> Output {
        folder.run(&format!("{line} --engine {id} --operator-namespace {id}", id = self.bed.id)).await
    }

    /// Runs a command with no cluster: the Engine from a file, and credentials from the environment.
    pub(super) async fn command_alone(&self, folder: &Folder, line: &str) -> Output {
        folder.write("engine.json", self.bed.get(ENGINE, &self.bed.id).await.unwrap().to_string());
        let mut command = folder.command(&format!("{line} -f engine.json"));
        command.envs(crate::unreadable::variables(&self.engine.credentials()));
        run(command.env("KUBECONFIG", "/dev/null"), "").await
    }
}

/// Target, field and contents of each change, whether planned or in the audit log. Changes to one field count as one,
/// since an operator that has just started revokes before its first scan, and grants after it.
fn essence<'a>(changes: impl IntoIterator<Item = &'a Value>) -> BTreeSet<String> {
    let mut by_field = BTreeMap::<String, Value>::new();
    for it in changes {
        let parts = json!([it["target"]["kind"], it["target"]["id"], it["field"], it["before"], null]);
        let field = format!("{} {} {}", parts[0], parts[1], parts[2]);
        by_field.entry(field).or_insert(parts)[4] = it["after"].clone();
    }
    by_field.values().map(Value::to_string).collect()
}

/// A value that the engine chooses is planned as a description in angle brackets.
fn foretells(planned: &str, written: &str) -> bool {
    match planned.split_once('<').and_then(|(head, rest)| Some((head, rest.split_once('>')?.1))) {
        Some((head, tail)) => written.starts_with(head) && written.ends_with(tail),
        None => planned == written,
    }
}

async fn import_then_plan_shows_no_change<F: Fixture>() {
    let (scene, folder) = (Scene::<F>::converged().await.0, Folder::new());
    scene.engine.add_workflow("Another").await;
    scene.engine.let_in(&scene.bob, &scene.workflow).await;
    scene.take_writes();
    let imported = scene.command(&folder, &format!("import -n {}", scene.bed.id)).await.succeeded().stdout;
    let name = scene.engine.workflow_name("Restart ledger");
    assert!(imported.contains("mode: Observe") && imported.contains(&name), "{imported}");
    folder.write("imported.yaml", &imported);
    scene.command_alone(&folder, "plan -f imported.yaml --exit-code").await.succeeded();
    kubectl(&["apply", "--dry-run=server", "-f", "-"], imported).await.succeeded();
    scene.assert_no_writes();
}

/// Plans, lets the operator work, and compares the two.
pub(super) async fn assert_planned<F: Fixture>(scene: &Scene<F>, planned: &Output, remaining: &[(&str, &str)]) {
    assert_eq!(planned.code, 1, "{planned:?}");
    scene.assert_no_writes();
    let mut operator = scene.bed.operator();
    for (kind, name) in remaining {
        scene.bed.ready(kind, name).await;
    }
    scene.bed.scan().await;
    let folder = Folder::new();
    eventually("nothing is left to plan", async || scene.command(&folder, "plan --exit-code").await.code == 0).await;
    operator.terminate().await;
    let (planned, written) =
        (essence(planned.json()["engines"][0]["changes"].as_array().unwrap()), essence(&operator.writes()));
    let agree = planned.len() == written.len() && planned.iter().zip(&written).all(|(a, b)| foretells(a, b));
    assert!(agree, "planned {planned:#?}, written {written:#?}");
    assert!(!scene.take_writes().is_empty());
}

async fn plan_prints_what_the_operator_then_does<F: Fixture>() {
    let (scene, folder) = (Scene::<F>::bare(Bed::new().await).await, Folder::new());
    let bed = &scene.bed;
    scene.declare(json!({"mode": "Observe"})).await;
    let observed = scene.command(&folder, "plan -o json").await.succeeded().json()["engines"][0].take();
    assert_eq!((&observed["changes"], &observed["held"][0]["why"]), (&json!([]), &json!("Observe")));

    scene.declare(json!({})).await;
    assert_planned(&scene, &scene.command(&folder, "plan --exit-code -o json").await, &RESOURCES).await;

    // A pull request moves the team from Alice to Bob.
    let mut team = bed.get(ROLE, "team").await.unwrap();
    team["spec"]["subjects"] = json!([user(&scene.bob)]);
    folder.write("access/team.json", team.to_string());
    let planned = scene.command(&folder, "plan -f access --exit-code -o json").await;
    bed.edit(ROLE, "team", json!({"subjects": [user(&scene.bob)]})).await;
    assert_planned(&scene, &planned, &RESOURCES).await;
    assert_eq!(scene.who_runs().await, [false, true]);

    // The next one removes a file, which only the inventory can show.
    folder.write("access/policy.json", bed.get(POLICY, "policy").await.unwrap().to_string());
    scene.command(&folder, "plan -f access --exit-code").await.succeeded();
    let planned = scene.command(&folder, "plan -f access --prune --exit-code -o json").await;
    bed.begin_deleting(ROLE, "runners").await;
    assert_planned(&scene, &planned, &RESOURCES[1..]).await;
}

async fn live_answers_mark_what_was_granted_by_hand<F: Fixture>() {
    let (scene, folder) = (Scene::<F>::converged().await.0, Folder::new());
    let ask = async |more: &str| {
        scene.command(&folder, &format!("can-i run {} --as {}{more}", scene.workflow, scene.bob)).await
    };
    assert_eq!(ask(" --live").await.code, 1);
    scene.engine.let_in(&scene.bob, &scene.workflow).await;
    scene.take_writes();
    assert!(ask(" --live").await.succeeded().stdout.starts_with("yes (unmanaged)\n"));
    assert_eq!(ask("").await.code, 1);

    let found =
        scene.command(&folder, &format!("who-can run {} --live -o json", scene.workflow)).await.succeeded().json();
    let basis =
        |name: &str| found["subjects"].as_array().unwrap().iter().find(|it| it["name"] == name).map(|it| &it["basis"]);
    assert_eq!(basis(&scene.bob), Some(&json!("unmanaged")), "{found:#}");
    assert_eq!(basis(&scene.alice).is_some(), scene.who_runs().await[0], "{found:#}");

    let table = scene.command(&folder, "report --live -o csv").await.succeeded().stdout;
    let cell = format!("\"{}\",\"run\",\"unmanaged\"", scene.workflow);
    assert!(table.lines().any(|row| row.contains(&scene.bob) && row.contains(&cell)), "{table}");
    assert_ne!(scene.command(&folder, "report --live -o json").await.succeeded().json()["drift"], json!([]));
    scene.assert_no_writes();
}

async fn check_names_the_step_that_fails_and_plan_gives_no_answer<F: Fixture>() {
    let (scene, folder) = (Scene::<F>::bare(Bed::new().await).await, Folder::new());
    scene.declare(json!({})).await;
    let passed = scene.command(&folder, "check").await.succeeded().stdout;
    assert!(passed.contains(&format!("from the Secret {0}/{0}", scene.bed.id)), "{passed}");
    assert!(scene.command_alone(&folder, "check").await.succeeded().stdout.contains("from the variables FLOWGRANT_*"));

    scene.bed.proxy.answer(|_| true, || html_page(200));
    assert_fails(&scene.command(&folder, "check").await, 1, "HTML");
    assert_fails(&scene.command(&folder, "plan").await, 2, "HTML");
    scene.bed.proxy.heal();

    let right = scene.engine.credentials();
    let secrets = ["apiKey", "clientSecret", "password"].into_iter().filter(|key| right[key].is_string());
    scene.bed.credentials(with(right.clone(), secrets.map(|key| (key, "a-wrong-secret")).collect())).await;
    let refused = scene.command(&folder, "check -o json").await;
    assert_eq!((refused.code, &refused.json()["engines"][0]["ok"]), (1, &json!(false)));
    assert!(!format!("{refused:?}").contains("a-wrong-secret"));
    scene.assert_no_writes();
}

macro_rules! commands {
    ($engine:ident, $fixture:ty) => {
        commands!($engine, $fixture: import_then_plan_shows_no_change, plan_prints_what_the_operator_then_does,
            live_answers_mark_what_was_granted_by_hand, check_names_the_step_that_fails_and_plan_gives_no_answer);
    };
    ($engine:ident, $fixture:ty: $($test:ident),+) => {
        mod $engine {
            $(
                #[tokio::test(flavor = "multi_thread")]
                async fn $test() {
                    super::$test::<$fixture>().await;
                }
            )+
        }
    };
}

// Other tests change the one Keep, so its import is tested alone.
commands!(keep, crate::keep::Keep: plan_prints_what_the_operator_then_does, live_answers_mark_what_was_granted_by_hand,
    check_names_the_step_that_fails_and_plan_gives_no_answer);
commands!(airflow, crate::airflow::Airflow);
commands!(dynatrace, crate::dynatrace::Dynatrace);
commands!(dataverse, crate::dataverse::Dataverse);
commands!(servicenow, crate::servicenow::ServiceNow);
