//! Application users, and their consent to owning flows.

use serde_json::{Value, json};

use super::fixture::*;
use super::standin::*;
use crate::support::*;

pub const APP: &str = "a99c1d00-0000-4000-8000-000000000001";

pub fn created() -> Value {
    json!({"serviceUser": {"name": APP, "create": true}})
}

/// Each application user that [`APP`] has.
pub fn users_of_app(stage: &Stage) -> Vec<Value> {
    let env = stage.env();
    env.find("systemusers", "applicationid", APP).iter().map(|id| env.row("systemusers", id).unwrap().clone()).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn one_that_we_created_loses_its_roles_and_is_disabled_on_expiry_and_comes_back() {
    let stage = Stage::new().await;
    stage.env().quirks.refuses_to_take_roles_from_the_disabled = true;
    stage.bed.apply(GRANT, "bot", created()).await;
    stage.readers(&[application(APP)]).await;
    let _operator = stage.bed.operator();
    stage.bed.ready(GRANT, "bot").await;
    stage.bed.ready(ROLE, "readers").await;
    let state = || {
        let [user] = &users_of_app(&stage)[..] else { panic!("there is not exactly one") };
        (user["isdisabled"] == true, stage.env().roles_of(user["systemuserid"].as_str().unwrap()).len())
    };
    assert_eq!(state(), (false, 1));

    stage.bed.edit(GRANT, "bot", json!({"expiresAt": in_seconds(3)})).await;
    eventually("it has lapsed", async || state() == (true, 0)).await;
    stage.bed.edit(GRANT, "bot", json!({"expiresAt": null})).await;
    eventually("it is back", async || state() == (false, 1)).await;
    stage.bed.edit(GRANT, "bot", json!({"serviceUser": {"create": false}})).await;
    stage.bed.ready(GRANT, "bot").await;
    assert_eq!(state(), (false, 1));
    stage.bed.delete(GRANT, "bot").await;
    eventually("it is off", async || state() == (true, 0)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn it_becomes_an_owner_only_with_consent_to_what_it_holds() {
    let stage = Stage::new().await;
    let (bed, [alice]) = (&stage.bed, stage.people(["alice"]));
    let bot = stage.env().add_user_row(json!({"applicationid": APP, "fullname": "Invoice bot"}));
    let flow = stage.env().add_flow("Invoices", CLOUD);
    let owner = || stage.env().row("workflows", &flow).unwrap()["_ownerid_value"].clone();
    stage.env().assign(&bot, MACHINE_USER);
    stage.readers(&[application("Invoice bot")]).await;
    let spec = json!({
        "workflows": [{"name": "Invoices"}], "owner": application("Invoice bot"),
        "requires": ["prvReadflowmachine", "prvWriteWorkflow"], "access": [may(person("alice"), &["run"])],
    });
    bed.apply(POLICY, "p", spec).await;
    let consent =
        |permissions| json!({"serviceUser": {"name": "Invoice bot"}, "consent": {"permissions": [permissions]}});
    bed.apply(GRANT, "bot", consent("prvWrite*")).await;
    let _operator = bed.operator();
    let status = bed.failing(POLICY, "p", "ConsentMissing").await["status"]["consent"].take();
    assert_eq!(
        (&status["notHeld"], &status["notConsented"]),
        (&json!(["prvWriteWorkflow"]), &json!(["prvReadflowmachine"]))
    );
    eventually("the rest is applied", async || stage.env().mask(&flow, &alice) == READ).await;
    assert_eq!(owner(), ADMIN);

    bed.edit(POLICY, "p", json!({"requires": ["prvReadflowmachine"]})).await;
    bed.apply(GRANT, "bot", consent("prvRead*")).await;
    assert_eq!(bed.ready(POLICY, "p").await["status"]["consent"]["state"], "Granted");
    assert_eq!(owner(), bot);
    assert!(bed.ready(GRANT, "bot").await["status"].to_string().contains("prvAppendToflowmachine"), "that is excess");

    bed.delete(GRANT, "bot").await;
    bed.failing(POLICY, "p", "ConsentMissing").await;
    assert_eq!((owner(), &users_of_app(&stage)[0]["isdisabled"]), (json!(bot), &json!(false)));
}
