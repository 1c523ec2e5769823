//! The teams that stand for an Entra group: one for each kind of membership.

use serde_json::{Value, json};

use super::fixture::*;
use super::standin::*;
use crate::support::*;

const GROUP: &str = "9c0ffee0-0000-4000-8000-000000000001";

fn add_group_team(env: &mut Environment, name: &str, membership: u8) -> String {
    let fields =
        json!({"name": name, "teamtype": 2, "azureactivedirectoryobjectid": GROUP, "membershiptype": membership});
    env.add_team(fields, &[])
}

/// The id of the group's team with this `membershiptype`.
fn team_with(env: &Environment, membership: u8) -> Option<String> {
    let teams = env.find("teams", "azureactivedirectoryobjectid", GROUP);
    teams.into_iter().find(|id| env.row("teams", id).unwrap()["membershiptype"] == membership)
}

fn declaring(membership: &str) -> Value {
    let teams = [json!({"group": GROUP, "membership": membership, "businessUnit": "Sales"})];
    json!({"dataverse": {"groupTeams": teams}, "subjects": [team(GROUP)]})
}

#[tokio::test(flavor = "multi_thread")]
async fn a_groups_id_means_its_members_and_never_only_its_guests_or_owners() {
    let stage = Stage::new().await;
    let guests = add_group_team(&mut stage.env(), "SRE guests", 3);
    stage.readers(&[team(GROUP)]).await;
    let _operator = stage.bed.operator();
    assert_eq!(stage.told(ROLE, "readers", "SRE guests (Guests)").await, "ReferenceNotFound");
    assert!(stage.env().roles_of(&guests).is_empty());

    let members = add_group_team(&mut stage.env(), "SRE members", 1);
    stage.bed.scan().await;
    stage.bed.ready(ROLE, "readers").await;
    assert_eq!([&guests, &members].map(|id| stage.env().roles_of(id).len()), [0, 1]);
    let all = add_group_team(&mut stage.env(), "SRE", 0);
    stage.bed.reconcile(ROLE, "readers").await;
    assert_eq!([&guests, &members, &all].map(|id| stage.env().roles_of(id).len()), [0, 0, 1]);
}

#[tokio::test(flavor = "multi_thread")]
async fn declared_teams_are_created_told_apart_through_other_roles_and_never_deleted() {
    let stage = Stage::new().await;
    stage.env().entra_groups.insert(GROUP.into(), "SRE".into());
    let everyone = add_group_team(&mut stage.env(), "All of SRE", 0);
    let flow = stage.env().add_flow("Invoices", CLOUD);
    stage.bed.apply(ROLE, "leads", declaring("Owners")).await;
    stage.bed.apply(ROLE, "staff", declaring("Members")).await;
    stage.readers(&[role("leads"), role("staff")]).await;
    let access = [may(role("leads"), &["run", "edit"]), may(role("staff"), &["run"])];
    stage.bed.apply(POLICY, "p", json!({"workflows": [{"id": flow}], "access": access})).await;
    let _operator = stage.bed.operator();
    let resources = [(POLICY, "p"), (ROLE, "readers"), (ROLE, "leads"), (ROLE, "staff")];
    for (kind, name) in resources {
        stage.bed.ready(kind, name).await;
    }
    let [members, owners] = [1, 2].map(|membership| team_with(&stage.env(), membership).unwrap());
    let held = || {
        let env = stage.env();
        [&everyone, &members, &owners].map(|id| (env.roles_of(id).len(), env.mask(&flow, id)))
    };
    assert_eq!(held(), [(0, 0), (1, READ), (1, READ | 2)]);
    assert_eq!(stage.env().row("teams", &owners).unwrap()["_businessunitid_value"], SALES);
    stage.assert_settled().await;

    for (kind, name) in resources {
        stage.bed.delete(kind, name).await;
    }
    assert_eq!(held(), [(0, 0); 3]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_group_that_entra_lacks_holds_up_nobody_else_and_limits_close_the_field() {
    let stage = Stage::new().await;
    let (bed, [alice], limited) = (&stage.bed, stage.people(["alice"]), stage.bed.namespace("limited").await);
    let tenants = json!([{"namespaces": [bed.id]}, {"namespaces": [limited], "limits": {"permissions": ["*"]}}]);
    bed.edit(ENGINE, &bed.id, json!({"tenants": tenants})).await;
    bed.apply(ROLE, &format!("{limited}/theirs"), declaring("Guests")).await;
    stage.readers(&[team(GROUP), person("alice")]).await;
    bed.edit(ROLE, "readers", json!({"dataverse": {"groupTeams": [{"group": GROUP}]}})).await;
    let _operator = bed.operator();
    bed.failing(ROLE, &format!("{limited}/theirs"), "Forbidden").await;
    stage.told(ROLE, "readers", "check that Microsoft Entra has this group").await;
    eventually("Alice has the role", async || stage.env().roles_of(&alice) == ["Readers"]).await;

    stage.env().entra_groups.insert(GROUP.into(), "SRE".into());
    bed.reconcile(ROLE, "readers").await;
    bed.ready(ROLE, "readers").await;
    let env = stage.env();
    assert_eq!((env.roles_of(&team_with(&env, 0).unwrap()), team_with(&env, 3)), (vec!["Readers".to_owned()], None));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_plan_shows_the_new_team_with_its_role_and_an_import_declares_those_that_are_there() {
    let standin = StandIn::start().await;
    let spec = with(declaring("Owners"), json!({"includes": [builtin("Desktop Flows Machine User")]}));
    let plan = planned(&standin, &manifest(ROLE, "leads", spec)).await;
    let fields: Vec<&Value> = plan["changes"].as_array().unwrap().iter().map(|change| &change["field"]).collect();
    assert_eq!(fields, ["teamOfOwners", "roles"], "{plan:#}");

    let owners = add_group_team(&mut standin.env(), "SRE owners", 2);
    standin.env().update("teams", &owners, &json!({"_businessunitid_value": SALES}));
    let imported = live(&standin, &["import", "-n", "finance", "-o", "json"], "").await.succeeded().json();
    let mut blocks = imported["items"].as_array().unwrap().iter().map(|item| &item["spec"]["dataverse"]);
    assert!(blocks.any(|block| *block == declaring("Owners")["dataverse"]), "{imported:#}");
}
