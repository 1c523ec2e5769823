//! What went wrong for users of other tools that manage Dataverse. Each test names the public report behind it.

use reqwest::Method;
use serde_json::json;

use super::fixture::*;
use super::service_users::{APP, created, users_of_app};
use super::standin::*;
use crate::support::*;

/// <https://github.com/microsoft/terraform-provider-power-platform/issues/859>
#[tokio::test(flavor = "multi_thread")]
async fn an_unlicensed_user_is_named_at_once_and_the_others_carry_on() {
    let stage = Stage::new().await;
    let [alice, una] = stage.people(["alice", "una"]);
    stage.env().update("systemusers", &una, &json!({"islicensed": false, "isdisabled": true}));
    stage.readers(&[person("alice"), person("una")]).await;
    let _operator = stage.bed.operator();
    assert_eq!(stage.told(ROLE, "readers", "una@example.com is not licensed").await, "ReferenceNotFound");
    eventually("Alice has the role", async || stage.env().roles_of(&alice) == ["Readers"]).await;
    assert!(!stage.bed.proxy.take_calls().iter().any(|call| is_write(call) && call.path.contains(&una)));
    stage.assert_settled().await;

    stage.env().update("systemusers", &una, &json!({"islicensed": true, "isdisabled": false}));
    stage.bed.scan().await;
    stage.bed.ready(ROLE, "readers").await;
    assert_eq!(stage.env().roles_of(&una), ["Readers"]);
}

/// <https://github.com/microsoft/terraform-provider-power-platform/issues/617>
#[tokio::test(flavor = "multi_thread")]
async fn no_match_is_a_status_and_several_are_a_conflict() {
    let stage = Stage::new().await;
    let first = stage.env().add_team(json!({"name": "Ops"}), &[]);
    let flow = stage.env().add_flow("Invoices", CLOUD);
    stage.readers(&[person("nobody"), team("Ops")]).await;
    stage.bed.apply(POLICY, "p", json!({"workflows": [{"id": flow}], "access": [may(team("Ops"), &["run"])]})).await;
    let _operator = stage.bed.operator();
    assert_eq!(stage.told(ROLE, "readers", "has no User nobody@example.com").await, "ReferenceNotFound");
    stage.bed.ready(POLICY, "p").await;
    eventually("the team has the role", async || stage.env().roles_of(&first) == ["Readers"]).await;

    let second = stage.env().add_team(json!({"name": "Ops", "_businessunitid_value": SALES}), &[]);
    stage.bed.scan().await;
    for (kind, name) in [(ROLE, "readers"), (POLICY, "p")] {
        assert_eq!(stage.told(kind, name, "2 principals answer to Group Ops").await, "Conflict");
    }
    let held = || {
        let env = stage.env();
        [&first, &second].map(|id| (env.roles_of(id).len(), env.mask(&flow, id)))
    };
    assert_eq!(held(), [(1, READ), (0, 0)], "the last good state stays");
    stage.readers(&[team(&second)]).await;
    stage.bed.edit(POLICY, "p", json!({"access": [may(team(&second), &["run"])]})).await;
    eventually("the id settles it", async || held() == [(0, 0), (1, READ)]).await;
}

/// <https://github.com/microsoft/terraform-provider-power-platform/issues/623>
#[tokio::test(flavor = "multi_thread")]
async fn an_application_user_that_is_there_already_is_adopted() {
    let stage = Stage::new().await;
    // Someone else's creation gets in just ahead of ours.
    let url = format!("{}/api/data/v9.2/systemusers", stage.engine.standin.url());
    stage.bed.proxy.intercept(move |call, forward| {
        let theirs = json!({"applicationid": APP, "businessunitid@odata.bind": format!("businessunits({ROOT})")});
        let rival = reqwest::Client::new().post(&url).bearer_auth(TOKEN).header("odata-version", "4.0").json(&theirs);
        async move {
            if call.method == Method::POST && call.path.ends_with("/systemusers") {
                rival.send().await.unwrap();
            }
            forward.await
        }
    });
    stage.bed.apply(GRANT, "bot", created()).await;
    let _operator = stage.bed.operator();
    stage.bed.ready(GRANT, "bot").await;
    let [theirs] = &users_of_app(&stage)[..] else { panic!("there is not exactly one") };
    let id = theirs["systemuserid"].as_str().unwrap();

    for (state, cause) in [(json!({"isdisabled": true}), "is disabled"), (json!({"deletedstate": 1}), "is deleted")] {
        stage.env().update("systemusers", id, &state);
        stage.assert_settled().await;
        stage.told(GRANT, "bot", cause).await;
    }
    stage.env().update("systemusers", id, theirs);
    stage.bed.delete(GRANT, "bot").await;
    assert_eq!(users_of_app(&stage), std::slice::from_ref(theirs));
}

/// <https://github.com/microsoft/terraform-provider-power-platform/issues/922>
#[tokio::test(flavor = "multi_thread")]
async fn teardown_ends_even_where_rows_cannot_be_deleted() {
    let stage = Stage::new().await;
    let [alice] = stage.people(["alice"]);
    stage.env().quirks.refuses_to_delete_roles = true;
    stage.bed.apply(GRANT, "bot", created()).await;
    stage.readers(&[person("alice")]).await;
    let _operator = stage.bed.operator();
    stage.bed.ready(GRANT, "bot").await;
    stage.bed.ready(ROLE, "readers").await;
    stage.bed.delete(ROLE, "readers").await;
    stage.bed.delete(GRANT, "bot").await;
    let retired = stage.env().root_role("(retired) Readers").unwrap();
    assert_eq!(stage.env().depth(&retired, "prvReadWorkflow"), None);
    assert!(stage.env().roles_of(&alice).is_empty());
    assert_eq!(users_of_app(&stage)[0]["isdisabled"], true);

    stage.readers(&[person("alice")]).await;
    stage.bed.ready(ROLE, "readers").await;
    assert_eq!(stage.env().root_role("Readers"), Some(retired));
}

/// <https://github.com/microsoft/terraform-provider-power-platform/pull/1224>
#[tokio::test(flavor = "multi_thread")]
async fn several_roles_share_one_identity_and_each_takes_back_only_its_own() {
    let stage = Stage::new().await;
    let bot = stage.env().add_user_row(json!({"applicationid": APP}));
    let by_hand = stage.env().add_role_row(json!({"name": "By hand"}), &[]);
    stage.env().assign(&bot, &by_hand);
    let machines = json!({"includes": [builtin("Desktop Flows Machine User")], "subjects": [application(APP)]});
    stage.readers(&[application(APP)]).await;
    stage.bed.apply(ROLE, "first", machines.clone()).await;
    stage.bed.apply(ROLE, "second", machines).await;
    let _operator = stage.bed.operator();
    for name in ["readers", "first", "second"] {
        stage.bed.ready(ROLE, name).await;
    }
    stage.bed.delete(ROLE, "first").await;
    assert_eq!(stage.env().roles_of(&bot), ["By hand", "Computerbenutzer", "Readers"]);
    stage.bed.delete(ROLE, "second").await;
    assert_eq!(stage.env().roles_of(&bot), ["By hand", "Readers"]);
}

/// <https://github.com/microsoft/coe-starter-kit/issues/3301>
#[tokio::test(flavor = "multi_thread")]
async fn an_owner_or_a_share_that_is_accepted_and_not_applied_is_not_ready() {
    let stage = Stage::new().await;
    let [olga] = stage.people(["olga"]);
    let ops = stage.env().add_team(json!({"name": "Ops"}), &[]);
    let flow = stage.env().add_flow("Post invoices", DESKTOP);
    stage.env().quirks.forgets_sharing = true;
    stage.readers(&[person("olga")]).await;
    let spec = json!({
        "workflows": [{"id": flow, "type": "DesktopFlow"}], "owner": person("olga"), "access": [may(team("Ops"), &["run"])],
    });
    stage.bed.apply(POLICY, "p", spec).await;
    let _operator = stage.bed.operator();
    stage.told(POLICY, "p", "accepted the write, and does not show it").await;
    stage.env().quirks.forgets_sharing = false;
    stage.bed.ready(POLICY, "p").await;
    let applied = || {
        let env = stage.env();
        env.mask(&flow, &ops) == READ && env.row("workflows", &flow).unwrap()["_ownerid_value"] == olga
    };
    assert!(applied());

    stage.env().set_owner("workflows", &flow, ADMIN);
    stage.bed.edit(ENGINE, &stage.bed.id, json!({"interval": "2s"})).await;
    eventually("a later deployment is undone", async || applied()).await;
}

/// <https://github.com/microsoft/coe-starter-kit/issues/1971> and issue 3661 there.
#[tokio::test(flavor = "multi_thread")]
async fn group_teams_get_both_levels_and_a_share_that_does_nothing_is_named() {
    let stage = Stage::new().await;
    let [alice, _] = stage.people(["alice", "noel"]);
    let group = "9c0ffee0-0000-4000-8000-000000000001";
    let entra = json!({"name": "Runners", "teamtype": 2, "azureactivedirectoryobjectid": group});
    let runners = stage.env().add_team(entra, &[&alice]);
    let makers = stage.env().add_team(json!({"name": "Makers", "teamtype": 3}), &[]);
    stage.env().assign(&makers, ADMINISTRATORS);
    let [flow, other] = ["Invoices", "Salaries"].map(|name| stage.env().add_flow(name, CLOUD));
    let everything = ["view", "run", "edit", "delete", "share", "assign", "append", "appendTo"];
    let access = [may(team(group), &["run"]), may(team("Makers"), &everything), may(person("noel"), &["run"])];
    stage.bed.apply(POLICY, "p", json!({"workflows": [{"id": flow}], "access": access})).await;
    let _operator = stage.bed.operator();
    stage.warned(POLICY, "p", &format!("Group {group} lacks prvReadWorkflow")).await;
    stage.warned(POLICY, "p", "noel@example.com has no security role").await;
    assert!(!stage.bed.ready(POLICY, "p").await["status"]["warnings"].to_string().contains("Makers"));
    assert_eq!([&runners, &makers].map(|team| stage.env().mask(&flow, team)), [READ, CO_OWNER]);
    assert!(!stage.env().may_run(&alice, &flow));

    stage.readers(&[team(group), person("noel")]).await;
    stage.bed.ready(ROLE, "readers").await;
    stage.bed.until(POLICY, "p", "without warnings", |policy| policy["status"]["warnings"].is_null()).await;
    assert_eq!([&flow, &other].map(|id| stage.env().may_run(&alice, id)), [true, false]);
}

/// <https://github.com/MscrmTools/XrmToolBox/issues/232>
#[tokio::test(flavor = "multi_thread")]
async fn a_disabled_user_gets_nothing_new_and_a_refused_revocation_is_reported() {
    let stage = Stage::new().await;
    let [dan, alice] = stage.people(["dan", "alice"]);
    let flow = stage.env().add_flow("Invoices", CLOUD);
    let spec =
        json!({"includes": [builtin("Desktop Flows Machine User")], "subjects": [person("dan"), person("alice")]});
    stage.bed.apply(ROLE, "machines", spec).await;
    let _operator = stage.bed.operator();
    stage.bed.ready(ROLE, "machines").await;
    stage.env().update("systemusers", &dan, &json!({"isdisabled": true}));
    stage.env().quirks.refuses_to_take_roles_from_the_disabled = true;
    stage
        .bed
        .apply(POLICY, "p", json!({"workflows": [{"id": flow}], "access": [may(role("machines"), &["run"])]}))
        .await;
    stage.told(POLICY, "p", "dan@example.com is disabled").await;
    eventually("Alice has her share", async || stage.env().mask(&flow, &alice) == READ).await;
    assert_eq!(stage.env().mask(&flow, &dan), 0);

    stage.bed.edit(ROLE, "machines", json!({"subjects": [person("alice")]})).await;
    stage.told(ROLE, "machines", "cannot set the roles of user \"dan@example.com\"").await;
    stage.env().update("systemusers", &dan, &json!({"isdisabled": false}));
    stage.bed.ready(ROLE, "machines").await;
    assert!(stage.env().roles_of(&dan).is_empty(), "enabling him does not bring the access back");
}
