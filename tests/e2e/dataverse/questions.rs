//! The manual's questions, and what a review says of what it could not read.

use serde_json::json;

use super::commands::EXAMPLE;
use super::fixture::*;
use super::standin::*;
use crate::contract::Scene;
use crate::support::*;
use crate::unreadable::Trial;

#[tokio::test]
async fn the_example_gives_the_answers_that_the_manual_says() {
    let manual = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/engines/dataverse.md")).unwrap();
    let questions =
        manual.lines().filter_map(|line| line.strip_prefix("flowgrant ")?.split_once(" -f examples/dataverse"));
    let questions: Vec<(&str, &str)> = questions.collect();
    assert_eq!(questions.len(), 5);
    for (question, comment) in questions {
        // Every other part is within quotes.
        let parts = question.split('"').enumerate();
        let words = parts.flat_map(|(i, part)| if i % 2 == 0 { part.split_whitespace().collect() } else { vec![part] });
        let answer = flowgrant(&words.chain(["-f", EXAMPLE]).collect::<Vec<_>>(), "").await;
        assert_eq!(
            answer.stdout.split_whitespace().next(),
            comment.split_whitespace().last(),
            "{question}: {answer:?}"
        );
    }
}

#[tokio::test]
async fn nobody_runs_as_an_owner_and_a_cloud_flows_editor_uses_its_connections() {
    let example = flowgrant(&["validate", "-f", EXAMPLE, "-o", "json"], "").await.succeeded().json();
    assert!(!example.to_string().contains("escalation"), "{example:#}");

    let editing = [rule(&["prvReadWorkflow", "prvWriteWorkflow", "prvReadflowmachine", "prvWriteflowmachine"], "User")];
    let editors = manifest(ROLE, "editors", json!({"rules": editing, "subjects": [person("ed"), person("olga")]}));
    for (kind, run_as, owner, warns) in [
        (None, Some("Owner"), team("Ops"), true),
        (None, None, person("olga"), true),
        (None, Some("Initiator"), person("olga"), false),
        (Some("DesktopFlow"), None, person("olga"), false),
        (Some("Machine"), None, person("olga"), false),
    ] {
        let spec = json!({
            "workflows": [{"name": "Pay", "type": kind}], "owner": owner, "runAs": run_as.map(|kind| json!({"kind": kind})),
            "access": [may(person("ed"), &["view", "run", "edit"])],
        });
        let (engine, policy) = (format!("{EXAMPLE}/engine.yaml"), manifest(POLICY, "p", spec));
        let said = flowgrant(&["validate", "-f", &engine, "-f", "-", "-o", "json"], editors.clone() + &policy).await;
        let said = said.succeeded().stdout;
        let found = ["escalation", "uses its stored connections", "runs as"].map(|text| said.contains(text));
        assert_eq!(found, [warns, warns, false], "{said}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_list_is_incomplete_while_a_groups_team_holds_a_role() {
    let standin = StandIn::start().await;
    let group = "9c0ffee0-0000-4000-8000-000000000001";
    let sre = standin.env().add_team(json!({"name": "SRE", "teamtype": 2, "azureactivedirectoryobjectid": group}), &[]);
    let flow = standin.env().add_flow("Invoices", CLOUD);
    standin.env().add_user(&email("ann"), SALES);
    let who_can = async || live(&standin, &["who-can", "view", &flow, "--live", "-o", "json"], "").await.json();
    assert_eq!(who_can().await["complete"], true);
    standin.env().assign(&sre, ADMINISTRATORS);
    assert_says(&who_can().await["unseen"], "the team SRE lists a member");
    for name in ["SRE", group, &sre] {
        live(&standin, &["can-i", "view", &flow, "--as", &email("ann"), "--as-group", name, "--live"], "")
            .await
            .succeeded();
    }
}

/// Bob has a share, Tess has her role and her share from a team, and Nils reaches the flow from a unit above it.
#[tokio::test(flavor = "multi_thread")]
async fn no_failed_read_hides_anyone() {
    let scene = Scene::<Dataverse>::with_bob_let_in().await;
    let (tess, nils) = (email("tess"), email("nils"));
    {
        let mut env = scene.engine.standin.env();
        env.quirks.page_size = 5000;
        let runners = env.root_role(&format!("flowgrant.{}.runners", scene.bed.id)).unwrap();
        let people = [&tess, &nils].map(|name| env.add_user(name, SALES));
        let ops = env.add_team(json!({"name": "Ops"}), &[&people[0]]);
        env.assign(&ops, &runners);
        env.share("workflow", &scene.workflow, &ops, READ);
        let deep = env.add_role_row(json!({"name": "Deep"}), &[("prvReadWorkflow", 2)]);
        [&runners, &deep].into_iter().for_each(|role| env.assign(&people[1], role));
        env.update("workflows", &scene.workflow, &json!({"_owningbusinessunit_value": NORDICS}));
    }
    Trial::new(&scene, &[&scene.bob, &tess, &nils]).run().await;
}
