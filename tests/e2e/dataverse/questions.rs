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

/// Runs a command on the example's Engine and these manifests. `line` is split at commas.
async fn ask(line: &str, manifests: &[String]) -> Output {
    let engine = format!("{EXAMPLE}/engine.yaml");
    flowgrant(&line.split(',').chain(["-f", &engine, "-f", "-"]).collect::<Vec<_>>(), manifests.concat()).await
}

#[tokio::test]
async fn an_exact_name_beats_a_glob_of_another_type_and_a_tie_needs_the_type() {
    let access = [may(person("ann"), &["view"])];
    let selecting = |name, workflows| manifest(POLICY, name, json!({"workflows": workflows, "access": access}));
    let manifests = [
        manifest(ROLE, "basic", json!({"includes": [builtin("Basic User")], "subjects": [person("ann")]})),
        selecting("all", json!([{"name": "*"}, {"name": "Robots", "type": "MachineGroup"}, {"name": "Twin"}])),
        selecting("desktop", json!([{"name": "Post", "type": "DesktopFlow"}, {"name": "Twin", "type": "Machine"}])),
    ];
    for (question, code, words) in [
        ("Post", 0, "/desktop shares it"),
        ("Robots", 1, "prvReadflowmachinegroup"),
        ("Robots,--type,Workflow", 0, "/all shares it"),
        ("Twin", 2, "add --type"),
        ("Twin,--type,Machine", 1, "prvReadflowmachine"),
        ("Twin,--type,Playbook", 2, "its types are Workflow, DesktopFlow, Machine, MachineGroup"),
    ] {
        let said = ask(&format!("can-i,view,{question},--as,{}", email("ann")), &manifests).await;
        assert!(said.code == code && format!("{}{}", said.stdout, said.stderr).contains(words), "{question}: {said:?}");
    }
}

#[tokio::test]
async fn without_the_environment_an_asker_goes_by_each_spelling_of_their_name_and_group() {
    let group = "9c0ffee0-0000-4000-8000-000000000001";
    for (membership, asker, code) in [
        ("Members", format!("--as-group,{group}"), 0),
        ("Owners", format!("--as-group,{group}"), 1),
        ("MembersAndGuests", format!("--as-group,{group} (MembersAndGuests)"), 0),
        ("MembersAndGuests", format!("--as-group,{group} (Members)"), 0),
        ("Members", format!("--as-group,{group} (Guests)"), 1),
        ("Members", "--as,bot".to_owned(), 0),
        ("Members", "--as,other".to_owned(), 1),
    ] {
        let spec = json!({
            "rules": [rule(&["prvReadWorkflow"], "User")], "subjects": [team(group), service_user("# bot")],
            "dataverse": {"groupTeams": [{"group": group, "membership": membership}]},
        });
        let said = ask(&format!("can-i,prvReadWorkflow,{asker}"), &[manifest(ROLE, "readers", spec)]).await;
        assert_eq!(said.code, code, "{membership} {asker}: {said:?}");
    }
}

#[tokio::test]
async fn who_can_names_the_roles_whose_privileges_are_unknown() {
    let includes = ["Basic User", "Sales Manager"].map(builtin);
    let sales = manifest(ROLE, "sales", json!({"includes": includes, "subjects": [person("ann")]}));
    let said = ask("who-can,edit,Pay", &[sales]).await.stdout;
    assert!(said.contains("only the engine can tell what comes with Sales Manager\n"), "{said}");
}

#[tokio::test]
async fn a_rule_with_too_many_privileges_is_told_how_to_split() {
    let privileges: Vec<String> = (0..260).map(|number| format!("prvReadtable{number}")).collect();
    let large = manifest(ROLE, "large", json!({"rules": [rule(&privileges, "User")]}));
    let said = ask("validate", &[large]).await;
    assert!(said.code == 1 && said.stdout.contains("several rules, which may have the same depth"), "{said:?}");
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
        for role in [&runners, &deep] {
            env.assign(&people[1], role);
        }
        env.update("workflows", &scene.workflow, &json!({"_owningbusinessunit_value": NORDICS}));
    }
    Trial::new(&scene, &[&scene.bob, &tess, &nils]).run().await;
}
