//! Drafts, connections and inherited shares, and the flows that belong to the platform or to someone who has left.

use serde_json::{Value, json};

use super::fixture::*;
use super::standin::*;
use crate::support::*;

fn connections(references: Value) -> Value {
    let mut definition = json!({"properties": {"definition": "workflow-body"}});
    definition["properties"]["connectionReferences"] = references;
    json!({"clientdata": definition.to_string()})
}

#[tokio::test(flavor = "multi_thread")]
async fn the_published_flow_counts_and_not_its_draft() {
    for lists_both_versions in [false, true] {
        let stage = Stage::new().await;
        let [alice] = stage.people(["alice"]);
        let _operator = stage.bed.operator();
        stage.bed.ready(ENGINE, &stage.bed.id).await;
        let flow = stage.env().add_flow("Invoices", CLOUD);
        stage.env().quirks.lists_both_versions = lists_both_versions;
        stage.env().update("workflows", &flow, &connections(json!({"mail": {"runtimeSource": "embedded"}})));
        let draft = with(connections(json!({"mail": {"runtimeSource": "invoker"}})), json!({"name": "Receipts"}));
        stage.env().save_draft(&flow, draft);

        // First by the reads of an edit, and then by a scan.
        let by_draft = json!({"workflows": [{"name": "Receipts"}], "access": [may(person("alice"), &["run"])]});
        stage.bed.apply(POLICY, "draft", by_draft).await;
        stage.bed.failing(POLICY, "draft", "ReferenceNotFound").await;
        stage.bed.scan().await;
        let spec = json!({"workflows": [{"name": "Invoices"}], "runAs": {"kind": "Initiator"}, "mode": "Observe"});
        stage.bed.apply(POLICY, "p", spec).await;
        assert_eq!(stage.bed.ready(POLICY, "p").await["status"]["drift"]["items"][0]["observed"], "[Owner]");
        assert_eq!(stage.env().mask(&flow, &alice), 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flow_with_both_kinds_of_connection_names_them() {
    let standin = StandIn::start().await;
    let flow = standin.env().add_flow("Invoices", CLOUD);
    let mixed = json!({"shared_mail": {"runtimeSource": "embedded"}, "shared_files": {"runtimeSource": "invoker"}});
    standin.env().update("workflows", &flow, &connections(mixed));
    for (kind, differs) in [("Initiator", "shared_mail"), ("Owner", "shared_files")] {
        let policy = manifest(POLICY, "p", json!({"workflows": [{"id": flow}], "runAs": {"kind": kind}}));
        let plan = planned(&standin, &policy).await;
        assert_says(&plan, &format!("set {differs} to"));
        assert_says(&plan, "a flow that needs both kinds takes no runAs");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_machine_inherits_is_not_shared_again_and_its_extras_go() {
    let stage = Stage::new().await;
    let [alice, eve] = stage.people(["alice", "eve"]);
    let group = stage.env().add_record("flowmachinegroups", json!({"name": "Robots"}));
    let [first, second] = ["R1", "R2"]
        .map(|name| stage.env().add_record("flowmachines", json!({"name": name, "_flowmachinegroupid_value": group})));
    stage.env().share("flowmachinegroup", &group, &alice, 17);
    stage.env().share("flowmachine", &second, &alice, 17);
    stage.env().share("flowmachine", &first, &eve, 17);
    let spec =
        json!({"workflows": [{"id": group, "type": "MachineGroup"}], "access": [may(person("alice"), &["run"])]});
    stage.bed.apply(POLICY, "p", spec).await;
    let operator = stage.bed.operator();
    stage.bed.ready(POLICY, "p").await;
    stage.bed.reconcile(POLICY, "p").await;
    assert_eq!(
        [(&first, &alice), (&second, &alice), (&first, &eve)].map(|it| stage.env().mask(it.0, it.1)),
        [0, 17, 0]
    );
    assert_eq!(operator.writes().len(), 1);

    stage.bed.delete(POLICY, "p").await;
    assert_eq!([&group, &first, &second].map(|id| stage.env().whole_mask(id, &alice)), [0; 3]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_glob_leaves_the_platform_its_own_flows() {
    let standin = StandIn::start().await;
    let theirs = {
        let mut env = standin.env();
        let olga = env.add_user(&email("olga"), ROOT);
        env.assign(&olga, ADMINISTRATORS);
        let system = env.add_user_row(json!({"fullname": "SYSTEM", "domainname": "", "isdisabled": true}));
        let [theirs, _] = ["Search helper", "Invoices"].map(|name| env.add_flow(name, CLOUD));
        env.set_owner("workflows", &theirs, &system);
        theirs
    };
    let owning = |selector: Value| manifest(POLICY, "p", json!({"workflows": [selector], "owner": person("olga")}));
    let plan = planned(&standin, &owning(json!({"name": "*"}))).await;
    assert_eq!(plan["changes"].as_array().unwrap().len(), 1, "{plan:#}");
    assert_says(&plan["changes"], "Invoices");
    assert_says(&plan, "SYSTEM owns");

    let plan = planned(&standin, &owning(json!({"id": theirs}))).await;
    assert_eq!(plan["changes"][0]["before"], json!(["User SYSTEM"]));
    assert_says(&live(&standin, &["import", "-n", "finance"], "").await.stdout, "SYSTEM is the platform's own");
}

/// A flow for each way in which an owner can be, or seem to be, gone.
fn add_flows_of_leavers(env: &mut Environment) {
    let [carl, rita] = ["carl", "rita"].map(|name| env.add_user(&email(name), ROOT));
    let lea = env.add_user_row(json!({"domainname": email("lea"), "isdisabled": true, "azurestate": 1}));
    let dan = env.add_user_row(json!({"domainname": email("dan"), "isdisabled": true}));
    let system = env.add_user_row(json!({"fullname": "SYSTEM", "isdisabled": true}));
    let team = env.add_team(json!({"name": "Ops"}), &[]);
    for (name, owner, shares) in [
        ("Orphan", &lea, vec![(&dan, CO_OWNER), (&rita, READ)]),
        ("Co-owned", &dan, vec![(&carl, CO_OWNER)]),
        ("Platform's", &system, vec![]),
        ("Team's", &team, vec![]),
    ] {
        let flow = env.add_flow(name, CLOUD);
        env.set_owner("workflows", &flow, owner);
        for (principal, mask) in shares {
            env.share("workflow", &flow, principal, mask);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_policy_warns_of_the_flows_whose_owner_has_left() {
    let standin = StandIn::start().await;
    add_flows_of_leavers(&mut standin.env());
    let spec = json!({"workflows": [{"name": "*"}], "runAs": {"kind": "Owner"}});
    let plan = planned(&standin, &manifest(POLICY, "p", spec)).await.to_string().replace('\\', "");
    assert_says(&plan, "\"Orphan\" is orphaned: its owner lea@example.com is deleted in Microsoft Entra");
    assert_says(&plan, "\"Co-owned\" has only co-owners left: its owner dan@example.com is disabled");
    assert!(!plan.contains("Platform's") && !plan.contains("Team's"), "{plan}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_report_lists_the_flows_whose_owner_has_left_in_every_form() {
    let standin = StandIn::start().await;
    add_flows_of_leavers(&mut standin.env());
    let report = async |form| live(&standin, &["report", "--live", "-o", form], "").await.succeeded();
    let orphans = report("json").await.json()["orphans"].take();
    let rows: Value =
        orphans.as_array().unwrap().iter().map(|it| json!([it["name"], it["owner"], it["coOwners"]])).collect();
    assert_eq!(rows, json!([["Co-owned", email("dan"), ["User carl@example.com"]], ["Orphan", email("lea"), []]]));
    let csv = report("csv").await.stdout;
    assert!(csv.lines().any(|line| line.contains("\"Orphan\"") && line.contains("\"orphaned\"")), "{csv}");
    assert_says(&report("html").await.stdout, "is deleted in Microsoft Entra");

    let listed = live(&standin, &["can-i", "--list", "--as", &email("lea"), "--live"], "").await;
    assert!(listed.stdout.contains("Orphan") && !listed.stdout.contains("Co-owned"), "{listed:?}");
}
