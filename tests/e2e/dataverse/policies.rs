//! Owners and shares of flows, machines and machine groups.

use serde_json::{Value, json};

use super::fixture::*;
use super::standin::*;
use crate::support::*;

const EVERYTHING: [&str; 7] = ["view", "edit", "delete", "share", "assign", "append", "appendTo"];

fn owner_of(stage: &Stage, set: &str, id: &str) -> Value {
    stage.env().row(set, id).unwrap()["_ownerid_value"].clone()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_owner_changes_and_the_whole_list_of_shares_follows() {
    let stage = Stage::new().await;
    let [olga, alice, eve] = stage.people(["olga", "alice", "eve"]);
    let (flow, everyone) = (stage.env().add_flow("Invoices", CLOUD), "0badc0de-0000-4000-8000-00000000000e");
    stage.env().quirks.shares_with_previous_owner = true;
    for principal in [&*eve, &alice, everyone] {
        stage.env().share("workflow", &flow, principal, CO_OWNER);
    }
    stage.readers(&[person("olga"), person("alice")]).await;
    let access = [may(role("readers"), &["run"])];
    stage
        .bed
        .apply(POLICY, "p", json!({"workflows": [{"name": "Invoices"}], "owner": person("olga"), "access": access}))
        .await;
    let _operator = stage.bed.operator();
    stage.bed.ready(POLICY, "p").await;
    let masks = || [&*olga, &alice, &eve, everyone, ADMIN].map(|principal| stage.env().mask(&flow, principal));
    assert_eq!((owner_of(&stage, "workflows", &flow), masks()), (json!(olga), [0, READ, 0, 0, 0]));
    stage.assert_settled().await;

    let swapped = json!({"owner": person("alice"), "access": [may(role("readers"), &EVERYTHING)]});
    stage.bed.edit(POLICY, "p", swapped).await;
    stage.bed.ready(POLICY, "p").await;
    assert_eq!((owner_of(&stage, "workflows", &flow), masks()), (json!(alice), [CO_OWNER, 0, 0, 0, 0]));
    stage.bed.delete(POLICY, "p").await;
    assert_eq!((owner_of(&stage, "workflows", &flow), masks()), (json!(alice), [0; 5]));
    assert_eq!(stage.env().row("workflows", &flow).unwrap()["statecode"], 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flow_that_cannot_be_reassigned_while_on_stays_on() {
    let stage = Stage::new().await;
    let [_, alice] = stage.people(["olga", "alice"]);
    let flow = stage.env().add_flow("Invoices", CLOUD);
    stage.env().quirks.refuses_to_reassign_active_flows = true;
    let spec =
        json!({"workflows": [{"id": flow}], "owner": person("olga"), "access": [may(person("alice"), &["run"])]});
    stage.bed.apply(POLICY, "p", spec).await;
    let _operator = stage.bed.operator();
    stage.told(POLICY, "p", "cannot become the owner without prvReadWorkflow").await;
    stage.readers(&[person("olga")]).await;
    assert_eq!(stage.told(POLICY, "p", "never switches a flow off").await, "Unsupported");
    assert_eq!(stage.env().row("workflows", &flow).unwrap()["statecode"], 1);
    assert_eq!(owner_of(&stage, "workflows", &flow), ADMIN);
    assert_eq!(stage.env().mask(&flow, &alice), READ);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_group_and_its_machines_stay_in_step() {
    let stage = Stage::new().await;
    let [alice, olga] = stage.people(["alice", "olga"]);
    stage.env().assign(&olga, MACHINE_USER);
    let group = |name, kind| stage.env().add_record("flowmachinegroups", json!({"name": name, "flowgrouptype": kind}));
    let machine =
        |name, group| stage.env().add_record("flowmachines", json!({"name": name, "_flowmachinegroupid_value": group}));
    let (robots, hidden) = (group("Robots", 545_940_001), group("Kiosk", 545_940_002));
    let (first, second, kiosk) = (machine("R1", &robots), machine("R2", &robots), machine("Kiosk", &hidden));
    let spec = json!({
        "workflows": [{"name": "Robots", "type": "MachineGroup"}, {"name": "Kiosk", "type": "Machine"}],
        "owner": person("olga"), "access": [may(person("alice"), &["run"])],
    });
    stage.bed.apply(POLICY, "robots", spec).await;
    let _operator = stage.bed.operator();
    stage.bed.ready(POLICY, "robots").await;
    assert_eq!([&robots, &first, &second, &kiosk, &hidden].map(|id| stage.env().whole_mask(id, &alice)), [17; 5]);
    assert_eq!(owner_of(&stage, "flowmachines", &second), olga);

    let joined = machine("R3", &robots);
    stage.env().leave_group(&second);
    stage.bed.scan().await;
    eventually("the shares follow", async || {
        [&joined, &second].map(|id| stage.env().whole_mask(id, &alice)) == [17, 0]
    })
    .await;

    stage.bed.apply(POLICY, "one", json!({"workflows": [{"name": "R1", "type": "Machine"}], "access": []})).await;
    assert_eq!(stage.told(POLICY, "one", "access is per group").await, "Unsupported");
    stage.bed.delete(POLICY, "one").await;
    assert_eq!(stage.env().whole_mask(&first, &alice), 17);
}

#[tokio::test(flavor = "multi_thread")]
async fn whose_connections_a_flow_uses_is_observed_and_never_written() {
    let stage = Stage::new().await;
    let flow = stage.env().add_flow("Invoices", CLOUD);
    stage.env().add_flow("Invoices without connections", CLOUD);
    let connect = |references: Value| {
        let definition = json!({"properties": {"definition": "workflow-body", "connectionReferences": references}});
        stage.env().update("workflows", &flow, &json!({"clientdata": definition.to_string()}));
    };
    connect(json!({"mail": {"runtimeSource": "embedded"}, "files": {"source": "Invoker"}}));
    let spec = json!({"workflows": [{"name": "Invoices*"}], "runAs": {"kind": "Initiator"}, "mode": "Observe"});
    stage.bed.apply(POLICY, "p", spec).await;
    let operator = stage.bed.operator();
    let drift = stage.bed.ready(POLICY, "p").await["status"]["drift"].take();
    assert_eq!((&drift["count"], &drift["items"][0]["observed"]), (&json!(1), &json!("[Owner, Initiator]")));

    stage.bed.edit(POLICY, "p", json!({"mode": "Enforce"})).await;
    assert_eq!(stage.told(POLICY, "p", "Provided by run-only user").await, "Unsupported");
    connect(json!({"mail": {"runtimeSource": "invoker"}}));
    stage.bed.scan().await;
    stage.bed.ready(POLICY, "p").await;
    assert!(!stage.bed.proxy.take_calls().iter().any(is_write));
    assert!(!stage.bed.published(&operator).await.contains("workflow-body"));
}

#[tokio::test(flavor = "multi_thread")]
async fn names_stay_text_and_reads_create_nobody() {
    let stage = Stage::new().await;
    let _operator = stage.bed.operator();
    stage.bed.ready(ENGINE, &stage.bed.id).await;
    // All of it is newer than the scan, so it can be found only by name.
    let awkward = "O'Neil\" ') or true or (' 100% a_b [x] +&#ü";
    let [person_id] = stage.people(["o'neil+x&y"]);
    let team_id = stage.env().add_team(json!({"name": awkward}), &[]);
    let flow = stage.env().add_flow(&format!("{awkward} 1"), CLOUD);
    let draft = stage.env().add_flow(awkward, DESKTOP);
    stage.env().update("workflows", &draft, &json!({"statecode": 0}));
    let classic = stage.env().add_flow(&format!("{awkward} 2"), 0);
    let other = stage.env().add_flow("Other", CLOUD);
    let users = stage.env().rows("systemusers").count();
    let spec = json!({
        "workflows": [{"name": format!("{awkward} *")}, {"name": awkward, "type": "DesktopFlow"}],
        "access": [may(person("O'Neil+x&y"), &["run"]), may(team(awkward), &["run"])],
    });
    stage.bed.apply(POLICY, "p", spec).await;
    stage.bed.ready(POLICY, "p").await;
    for principal in [&person_id, &team_id] {
        assert_eq!([&flow, &draft, &classic, &other].map(|id| stage.env().mask(id, principal)), [READ, READ, 0, 0]);
    }
    stage.bed.edit(POLICY, "p", json!({"access": [may(user("9c0ffee0-0000-4000-8000-000000000001"), &["run"])]})).await;
    stage.bed.failing(POLICY, "p", "ReferenceNotFound").await;
    assert_eq!(stage.env().rows("systemusers").count(), users);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_example_gives_a_desktop_flow_to_its_runners_and_nobody_else() {
    let stage = Stage::new().await;
    let [olga, alice, bob, audrey] = stage.people(["olga", "alice", "bob", "audrey"]);
    stage.env().add_team(json!({"name": "Accounts payable"}), &[&bob]);
    let [desktop, cloud] =
        [("Post invoices", DESKTOP), ("Invoice intake", CLOUD)].map(|it| stage.env().add_flow(it.0, it.1));
    let robots = stage.env().add_record("flowmachinegroups", json!({"name": "Invoice robots"}));
    stage.env().secured_columns.insert("flowsession.outputs".into());
    let mut applied = Vec::new();
    for file in ["roles", "policies", "service-user"] {
        let text =
            std::fs::read_to_string(format!("{}/examples/dataverse/{file}.yaml", env!("CARGO_MANIFEST_DIR"))).unwrap();
        for document in text.split("\n---\n").map(|text| serde_yaml::from_str::<Value>(text).unwrap()) {
            let [kind, name] =
                [&document["kind"], &document["metadata"]["name"]].map(|it| it.as_str().unwrap().to_owned());
            stage.bed.apply(&kind, &name, with(document["spec"].clone(), json!({"engineRef": null}))).await;
            applied.push((kind, name));
        }
    }
    let _operator = stage.bed.operator();
    for (kind, name) in &applied {
        stage.bed.ready(kind, name).await;
    }
    stage.assert_settled().await;
    let env = stage.env();
    assert_eq!([&olga, &alice, &bob, &audrey].map(|user| env.may_run(user, &desktop)), [true, true, true, false]);
    assert!(
        env.has_right(&audrey, "Read", "workflows", &desktop) && !env.has_right(&alice, "Write", "workflows", &desktop)
    );
    assert!(env.has_right(&bob, "AppendTo", "flowmachinegroups", &robots));
    let owner = env.row("workflows", &cloud).unwrap()["_ownerid_value"].as_str().unwrap();
    assert!(env.row("systemusers", owner).unwrap()["applicationid"].is_string());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_policy_that_would_outgrow_its_status_is_refused_before_any_write() {
    let stage = Stage::new().await;
    stage.people(["alice"]);
    for number in 0..7000 {
        stage.env().add_flow(&format!("Flow {number}"), CLOUD);
    }
    let policy = |glob: &str| json!({"workflows": [{"name": glob}], "access": [may(person("alice"), &["view"])]});
    stage.bed.apply(POLICY, "p", policy("Flow *")).await;
    let operator = stage.bed.operator();
    assert_eq!(stage.told(POLICY, "p", "more than the 512 KiB that a status can record").await, "Unsupported");
    assert!(!stage.bed.proxy.take_calls().iter().any(is_write));

    stage.bed.edit(POLICY, "p", policy("Flow 699*")).await;
    stage.bed.ready(POLICY, "p").await;
    assert_eq!(operator.writes().len(), 11);
}
