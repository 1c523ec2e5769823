//! Access that Git does not name: listing it, closing it, and what a revocation leaves. Also grants for a span of time.

use serde_json::{Value, json};

use super::accounts::add_microsofts_administrators;
use super::fixture::*;
use super::service_users::APP;
use super::standin::*;
use crate::support::*;

const FAR: [&str; 2] = ["2098-01-01T00:00:00Z", "2099-01-01T00:00:00Z"];
const EVERYONE: &str = "0badc0de-0000-4000-8000-00000000000e";

fn giving(role: &str, subjects: &[Value]) -> Value {
    json!({"includes": [builtin(role)], "subjects": subjects})
}

fn exclusive(role: &str, subjects: &[Value]) -> Value {
    with(giving(role, subjects), json!({"exclusive": true}))
}

fn counts<const N: usize>(stage: &Stage, principals: [&str; N]) -> [usize; N] {
    principals.map(|principal| stage.env().roles_of(principal).len())
}

#[tokio::test(flavor = "multi_thread")]
async fn admins_and_shares_that_were_added_by_hand_are_listed_and_then_closed() {
    let stage = Stage::new().await;
    let (bed, [mallory, max, ann]) = (&stage.bed, stage.people(["mallory", "max", "ann"]));
    let microsofts = add_microsofts_administrators(&mut stage.env());
    let own_team = stage.env().add_team(json!({"name": "Automation"}), &[OPERATOR]);
    stage.env().assign(&own_team, ADMINISTRATORS);
    let payroll = stage.env().add_flow("Payroll", CLOUD);
    bed.apply(ROLE, "admins", giving("system administrator", &[person("admin")])).await;
    stage.readers(&[person("ann")]).await;
    bed.apply(POLICY, "payroll", json!({"workflows": [{"id": payroll}], "access": [may(person("ann"), &["run"])]}))
        .await;
    let _operator = bed.operator();
    bed.ready(ROLE, "readers").await;
    bed.until_unmanaged(&[]).await;

    let open = stage.env().add_flow("Backdoor", CLOUD);
    stage.env().share("workflow", &open, &ann, READ);
    stage.env().assign(&mallory, ADMINISTRATORS);
    stage.env().assign_from(&max, ADMINISTRATORS, FINANCE);
    let by_hand = ["User mallory@example.com", "User max@example.com", "workflow \"Backdoor\""].map(str::to_owned);
    let unmanaged = bed.until_unmanaged(&by_hand).await["status"]["unmanaged"].take();
    for text in ["System Administrator in the business unit Finance", "is shared with User ann@example.com"] {
        assert_says(&unmanaged, text);
    }

    let closing = exclusive("system administrator", &[person("admin")]);
    let plan = bed.plan(&[(ROLE, "admins", closing.clone())], &["-o", "json"]).await.json();
    assert_eq!(plan["engines"][0]["changes"].as_array().unwrap().len(), 2, "{plan:#}");
    bed.apply(ROLE, "admins", with(closing, json!({"mode": "Observe"}))).await;
    assert_eq!(bed.ready(ROLE, "admins").await["status"]["drift"]["count"], 2);
    assert_eq!(counts(&stage, [&mallory, &max]), [1, 1]);
    bed.edit(ROLE, "admins", json!({"mode": "Enforce"})).await;
    bed.apply(POLICY, "rest", json!({"workflows": [{"name": "*"}], "fallback": true, "access": []})).await;
    bed.ready(POLICY, "rest").await;
    let warnings = bed.ready(ROLE, "admins").await["status"]["warnings"].take();
    for text in ["operator's own identity", "through which the operator", "Microsoft's own accounts"] {
        assert_says(&warnings, text);
    }
    assert_eq!(counts(&stage, [&mallory, &max, ADMIN, OPERATOR, &own_team]), [0, 0, 1, 1, 1]);
    assert_eq!(counts(&stage, microsofts.each_ref().map(String::as_str)), [1; 3]);
    assert_eq!([&payroll, &open].map(|flow| stage.env().may_run(&ann, flow)), [true, false]);
    bed.until_unmanaged(&[]).await;
    stage.assert_settled().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_exclusive_role_knows_every_name_of_a_holder_and_of_a_role() {
    let stage = Stage::new().await;
    let (bed, [ann, bob, eve]) = (&stage.bed, stage.people(["ann", "bob", "eve"]));
    let group = "9c0ffee0-0000-4000-8000-000000000001";
    let sre = stage.env().add_team(json!({"name": "SRE", "teamtype": 2, "azureactivedirectoryobjectid": group}), &[]);
    let bot = stage.env().add_user_row(json!({"applicationid": APP, "fullname": "# bot"}));
    let legacy = stage.env().add_role_row(json!({"name": "Legacy"}), &[("prvReadWorkflow", GLOBAL)]);
    let holders = [&ann, &bob, &sre, &bot, &eve].map(String::as_str);
    for holder in &holders {
        stage.env().assign(holder, &legacy);
    }
    let rules = [rule(&["prvReadWorkflow"], "Organization")];
    bed.apply(ROLE, "adopting", json!({"externalName": "Legacy", "rules": rules, "subjects": [person("bob")]})).await;
    bed.apply(ROLE, "by-id", giving(&legacy, &[user(&ann), team(&group.to_uppercase())])).await;
    bed.apply(ROLE, "by-name", exclusive("Legacy", &[application("bot")])).await;
    let operator = bed.operator();
    for name in ["adopting", "by-id", "by-name"] {
        bed.ready(ROLE, name).await;
    }
    bed.until_unmanaged(&["User admin@example.com".to_owned()]).await;
    assert_eq!((counts(&stage, holders), operator.writes().len()), ([1, 1, 1, 1, 0], 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_last_person_who_is_an_admin_stays_and_a_failed_scan_revokes_nobody() {
    let stage = Stage::new().await;
    let (bed, [zoe, new]) = (&stage.bed, stage.people(["zoe", "new"]));
    add_microsofts_administrators(&mut stage.env());
    stage.env().assign(&zoe, ADMINISTRATORS);
    bed.proxy.answer(|call| call.path.contains("/teams?"), || html_page(500));
    bed.apply(ROLE, "admins", exclusive("System Administrator", &[])).await;
    let _operator = bed.operator();
    bed.failing(ROLE, "admins", "EngineUnavailable").await;
    assert_eq!(counts(&stage, [ADMIN, &zoe]), [1, 1]);

    bed.proxy.heal();
    stage.warned(ROLE, "admins", "admin@example.com is the last administrator").await;
    bed.ready(ROLE, "admins").await;
    assert_eq!(counts(&stage, [ADMIN, &zoe]), [1, 0]);
    bed.edit(ROLE, "admins", json!({"subjects": [person("new")]})).await;
    bed.ready(ROLE, "admins").await;
    assert_eq!(counts(&stage, [ADMIN, &new]), [0, 1]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_groups_policy_covers_its_machines_and_a_share_with_everyone_is_named() {
    let stage = Stage::new().await;
    let [ann] = stage.people(["ann"]);
    let groups = ["Governed", "Loose"].map(|name| {
        let mut env = stage.env();
        let group = env.add_record("flowmachinegroups", json!({"name": name}));
        let machine = env.add_record("flowmachines", json!({"name": name, "_flowmachinegroupid_value": group}));
        env.share("flowmachinegroup", &group, if name == "Loose" { EVERYONE } else { &ann }, 17);
        env.share("flowmachine", &machine, &ann, if name == "Loose" { 0 } else { 17 });
        group
    });
    let spec =
        json!({"workflows": [{"id": groups[0], "type": "MachineGroup"}], "access": [may(person("ann"), &["run"])]});
    stage.bed.apply(POLICY, "p", spec).await;
    let _operator = stage.bed.operator();
    let expected = ["User admin@example.com", "machineGroup \"Loose\""].map(str::to_owned);
    assert_says(&stage.bed.until_unmanaged(&expected).await["status"]["unmanaged"], "the whole organization");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leaver_keeps_a_team_and_a_role_and_each_is_named() {
    let stage = Stage::new().await;
    let (bed, [erin, ann]) = (&stage.bed, stage.people(["erin", "ann"]));
    let ops = stage.env().add_team(json!({"name": "Ops"}), &[&erin]);
    let wide = stage.env().add_role_row(json!({"name": "Wide"}), &[("prvReadWorkflow", GLOBAL)]);
    stage.env().assign(&erin, &wide);
    let flow = stage.env().add_flow("Payroll", CLOUD);
    let staff = |subjects: &[Value]| json!({"subjects": subjects});
    bed.apply(ROLE, "staff", staff(&[person("erin"), person("ann")])).await;
    stage.readers(&[role("staff"), team("Ops")]).await;
    let access = [may(role("staff"), &["run"]), may(team("Ops"), &["run"])];
    bed.apply(POLICY, "p", json!({"workflows": [{"id": flow}], "access": access})).await;
    let _operator = bed.operator();
    bed.ready(POLICY, "p").await;
    bed.ready(ROLE, "readers").await;

    let by_roles = ["the role Readers of the team Ops", "the role Wide, which no Role gives them"];
    let by_share = ["as a member of the team Ops", "with the role Wide"];
    let plan = bed.plan(&[(ROLE, "staff", staff(&[]))], &[]).await.succeeded().stdout;
    by_roles.iter().chain(&by_share).for_each(|way| assert_says(&plan, way));
    bed.apply(ROLE, "staff", staff(&[])).await;
    for (kind, name, ways) in [(ROLE, "readers", by_roles), (POLICY, "p", by_share)] {
        let has_them = |it: &Value| ways.iter().all(|way| it["status"]["remainingAccess"].to_string().contains(way));
        let left = bed.until(kind, name, "aware of what is left", has_them).await["status"]["remainingAccess"].take();
        assert!(!left.to_string().contains("ann@"), "{left:#}");
        assert_says(&bed.event(name, "AccessRemains").await, "erin@example.com");
    }
    assert_eq!([&erin, &ann].map(|user| stage.env().may_run(user, &flow)), [true, false]);

    stage.env().remove("teams", &ops);
    stage.env().update("systemusers", &erin, &json!({"isdisabled": true}));
    bed.scan().await;
    bed.until(POLICY, "p", "rid of them", |policy| policy["status"]["remainingAccess"].is_null()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_shift_starts_and_ends_and_leaves_a_role_that_was_given_by_hand() {
    let stage = Stage::new().await;
    let (bed, [ann, ben]) = (&stage.bed, stage.people(["ann", "ben"]));
    stage.env().assign(&ben, MACHINE_USER);
    let flow = stage.env().add_flow("Payroll", CLOUD);
    let rota = async |start: &str, end: &str| {
        let subjects = ["ann", "ben"].map(|name| between(person(name), start, end));
        let spec = with(giving("Desktop Flows Machine User", &subjects), json!({"temporary": true}));
        bed.apply(ROLE, "on-call", spec).await;
    };
    let state = || (counts(&stage, [&ann, &ben]), stage.env().mask(&flow, &ann));
    rota(FAR[0], FAR[1]).await;
    bed.apply(POLICY, "p", json!({"workflows": [{"id": flow}], "access": [may(role("on-call"), &["run"])]})).await;
    let _operator = bed.operator();
    bed.ready(ROLE, "on-call").await;
    bed.ready(POLICY, "p").await;
    assert_eq!(state(), ([0, 1], 0));

    let start = in_seconds(3);
    rota(&start, FAR[1]).await;
    eventually("the shift has begun", async || state() == ([1, 1], READ)).await;
    let end = in_seconds(2);
    rota(&start, &end).await;
    until_past(&end).await;
    eventually("the shift is over", async || state().0[0] == 0 && state().1 == 0).await;
    bed.reconcile(ROLE, "on-call").await;
    assert_eq!(state(), ([0, 1], 0));
}
