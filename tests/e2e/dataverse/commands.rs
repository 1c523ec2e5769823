//! The command line against the stand-in, with no cluster.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::fixture::*;
use super::service_users::APP;
use super::standin::*;
use crate::support::*;

const UNITS: [&str; 4] = [ROOT, SALES, NORDICS, FINANCE];
pub const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/dataverse");

/// People, teams, roles, owners and shares at random. Returns the people and the flows.
fn populate(env: &mut Environment, seed: u64) -> (Vec<String>, Vec<String>) {
    let mut random = fastrand::Rng::with_seed(seed);
    let people: Vec<String> = (0..24).map(|i| env.add_user(&email(&format!("u{i}")), UNITS[i % 4])).collect();
    let mut principals = people.clone();
    for (i, unit) in UNITS.into_iter().enumerate() {
        let members: Vec<&str> = people.iter().map(String::as_str).filter(|_| random.u8(..4) == 0).collect();
        principals
            .push(env.add_team(json!({"name": format!("Team {}", i.min(2)), "_businessunitid_value": unit}), &members));
    }
    for i in 0..8 {
        let privileges = [("prvReadWorkflow", i % 4), ("prvWriteWorkflow", random.usize(..3))];
        let role = env.add_role_row(json!({"name": format!("Role {i}"), "isinherited": i / 4}), &privileges);
        principals.iter().filter(|_| random.u8(..10) == 0).for_each(|principal| env.assign(principal, &role));
        env.assign_from(&people[random.usize(..24)], &role, UNITS[random.usize(..4)]);
        env.assign(&principals[24 + random.usize(..4)], if i % 4 == 0 { &role } else { MACHINE_USER });
    }
    let flows: Vec<String> = (0..3).map(|i| env.add_flow(&format!("Flow {i}"), CLOUD)).collect();
    for flow in &flows {
        env.set_owner("workflows", flow, &principals[random.usize(18..28)]);
        for principal in &principals {
            env.share("workflow", flow, principal, [0, 0, 0, 0, 0, READ, 2, CO_OWNER][random.usize(..8)]);
        }
    }
    (people, flows)
}

#[tokio::test(flavor = "multi_thread")]
async fn live_answers_agree_with_the_environment() {
    for seed in 0..3 {
        let standin = StandIn::start().await;
        let (people, flows) = populate(&mut standin.env(), seed);
        for (flow, (verb, right)) in flows.iter().zip([("view", "Read"), ("edit", "Write"), ("run", "Read")]) {
            let answer = live(&standin, &["who-can", verb, flow, "--live", "-o", "json"], "").await.succeeded().json();
            let named = answer["subjects"].as_array().unwrap().iter().filter_map(|row| row["name"].as_str());
            let said: BTreeSet<String> = named.filter(|name| name.starts_with('u')).map(str::to_owned).collect();
            let env = standin.env();
            let allowed =
                people.iter().enumerate().filter(|(_, person)| env.has_right(person, right, "workflows", flow));
            let expected: BTreeSet<String> = allowed.map(|(i, _)| email(&format!("u{i}"))).collect();
            assert_eq!(said, expected, "{verb}, with seed {seed}");
            assert!((1..people.len()).contains(&expected.len()), "seed {seed} tells nobody apart");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_imported_plans_no_change_and_the_rest_is_listed() {
    let standin = StandIn::start().await;
    {
        let mut env = standin.env();
        let (people, flows) = populate(&mut env, 7);
        let bot = env.add_user_row(json!({"applicationid": APP, "fullname": "Invoice bot"}));
        env.set_owner("workflows", &flows[0], &bot);
        for unit in [SALES, FINANCE] {
            let twin = env.add_role_row(json!({"name": "Twin", "_businessunitid_value": unit}), &[("prvFlow", GLOBAL)]);
            env.assign(&people[if unit == SALES { 1 } else { 3 }], &twin);
        }
        let open = env.add_flow("Open to all", DESKTOP);
        env.share("workflow", &open, "0badc0de-0000-4000-8000-00000000000e", READ);
        for (name, on_machine) in [("In step", 17), ("By inheritance", 0), ("Out of step", CO_OWNER)] {
            let group = env.add_record("flowmachinegroups", json!({"name": name}));
            let machine = env.add_record("flowmachines", json!({"name": "Robot", "_flowmachinegroupid_value": group}));
            env.share("flowmachinegroup", &group, &people[0], 17);
            env.share("flowmachine", &machine, &people[0], on_machine);
        }
    }
    let before = standin.env().snapshot();
    let imported = live(&standin, &["import", "-n", "finance"], "").await.succeeded().stdout;
    for text in
        ["Open to all\": it is shared with Organization", "Out of step\": the group", "Twin\" cannot be adopted"]
    {
        assert!(imported.contains(text), "{text} is not in {imported}");
    }
    for text in
        ["In step", "externalName: Role 3", "ParentChild", "Desktop Flows Machine User", "kind: ServiceUserGrant"]
    {
        assert!(imported.contains(text), "{text} is not in {imported}");
    }
    assert!(imported.contains("By inheritance") && !imported.contains("By inheritance\":"), "{imported}");
    let enforced = imported.replace("mode: Observe", "mode: Enforce");
    assert_ne!(enforced, imported);
    live(&standin, &["plan", "--no-cluster", "--exit-code"], &enforced).await.succeeded();
    assert_eq!(standin.env().snapshot(), before);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_plan_shows_all_of_the_example_at_once_and_the_other_commands_read_it() {
    let standin = StandIn::start().await;
    {
        let mut env = standin.env();
        for name in ["olga", "alice", "audrey"] {
            env.add_user(&email(name), SALES);
        }
        env.add_team(json!({"name": "Accounts payable"}), &[]);
        env.add_flow("Post invoices", DESKTOP);
        env.add_flow("Invoice intake", CLOUD);
        env.add_record("flowmachinegroups", json!({"name": "Invoice robots"}));
    }
    let read = |file| std::fs::read_to_string(format!("{EXAMPLE}/{file}.yaml")).unwrap();
    let resources = ["roles", "policies", "service-user"].map(read).join("---\n");
    let plan = live(&standin, &["plan", "--no-cluster", "-o", "json"], &resources).await.succeeded().json();
    let mut fields: Vec<&Value> =
        plan["engines"][0]["changes"].as_array().unwrap().iter().map(|it| &it["field"]).collect();
    let first = |fields: &[&Value], field: &str| fields.iter().position(|it| *it == field).expect(field);
    let order = ["account", "privileges", "roles", "owner", "shares"].map(|field| first(&fields, field));
    assert!(order.is_sorted(), "{fields:?}");
    fields.retain(|field| *field == "owner");
    assert_eq!(fields.len(), 2);

    assert!(live(&standin, &["check"], "").await.succeeded().stdout.contains("none is known to be missing"));
    assert!(live(&standin, &["report", "--live"], &resources).await.succeeded().stdout.contains("admin@example.com"));
    assert!(live(&standin, &["render"], &resources).await.succeeded().stdout.contains("User alice@example.com: Read"));
    let asked =
        live(&standin, &["can-i", "run", "Post invoices", "--as", "alice@example.com", "--live"], &resources).await;
    assert_eq!(asked.code, 1, "it is declared, and not in force: {asked:?}");
    let diff = flowgrant(&["diff", &format!("{EXAMPLE}/engine.yaml"), EXAMPLE], "").await.succeeded();
    assert!(diff.stdout.contains("Post invoices"), "{diff:?}");
}
