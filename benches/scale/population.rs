//! The resources that are measured, for a Dataverse Engine.

use serde_json::{Value, json};

use crate::standin::{ROOT, StandIn};
use crate::support::{GRANT, POLICY, ROLE, role, user, with};

/// Kind, name and spec.
pub type Resource = (&'static str, String, Value);

pub fn person(number: usize) -> String {
    format!("person-{number}@example.com")
}

pub fn flow(number: usize) -> String {
    format!("Flow {number}")
}

/// A stand-in that has these people and flows, and no quota.
pub async fn environment(people: usize, flows: usize) -> StandIn {
    const CLOUD_FLOW: u8 = 5;
    let engine = StandIn::start().await;
    for number in 0..people {
        engine.env().add_user(&person(number), ROOT);
    }
    for number in 0..flows {
        engine.env().add_flow(&flow(number), CLOUD_FLOW);
    }
    engine
}

/// The part of an Engine's spec that reaches it.
pub fn connection(url: &str) -> Value {
    let tenant = "11111111-2222-4333-8444-555555555555";
    json!({"dataverse": {"url": url, "tenantId": tenant, "tokenUrl": format!("{url}/token")}, "requestsPerMinute": 1_000_000})
}

pub fn viewing(subject: Value) -> Value {
    with(subject, json!({"verbs": ["view"]}))
}

pub fn people_in(total: usize) -> usize {
    total / 5
}

fn readers(subjects: &[Value]) -> Value {
    json!({"rules": [{"permissions": ["prvReadWorkflow"], "depth": "User"}], "subjects": subjects})
}

/// Of every 20: 10 policies that each share one flow with a team, 8 teams of two, a security role for four people, and
/// a service user. Every fourth team includes the next.
pub fn mixed(total: usize) -> Vec<Resource> {
    let (teams, someone) = (total * 8 / 20, |number: usize| user(&person(number % people_in(total))));
    let team = |number: usize| role(&format!("team-{}", number % teams));
    let policies = (0..total / 2).map(|i| {
        (POLICY, format!("policy-{i}"), json!({"workflows": [{"name": flow(i)}], "access": [viewing(team(i))]}))
    });
    let teams = (0..teams).map(|i| {
        let includes = Vec::from_iter((i % 4 == 0).then(|| team(i + 1)));
        (ROLE, format!("team-{i}"), json!({"subjects": [someone(i), someone(i + 7)], "includes": includes}))
    });
    let roles =
        (0..total / 20).map(|i| (ROLE, format!("readers-{i}"), readers(&[0, 1, 2, 3].map(|j| someone(4 * i + j)))));
    let grants = (0..total / 20).map(|i| {
        (
            GRANT,
            format!("bot-{i}"),
            json!({"serviceUser": {"name": format!("00000000-0000-4000-8000-{i:012}"), "create": true}}),
        )
    });
    policies.chain(teams).chain(roles).chain(grants).collect()
}

/// Each with the number of flows that it needs. They need 1,000 people.
pub fn awkward_shapes() -> [(&'static str, usize, Vec<Resource>); 4] {
    let policy = |selector: String, subject| {
        (POLICY, "policy".to_owned(), json!({"workflows": [{"name": selector}], "access": [viewing(subject)]}))
    };
    let team = |i: usize, includes: Vec<usize>| {
        let includes: Vec<Value> = includes.into_iter().map(|other| role(&format!("team-{other}"))).collect();
        (ROLE, format!("team-{i}"), json!({"subjects": [user(&person(i))], "includes": includes}))
    };
    let chain = (0..1000_usize).map(|i| team(i, Vec::from_iter(i.checked_sub(1))));
    let lattice = (0..1000_usize).map(|i| team(i, ((i / 50).saturating_sub(1) * 50..i / 50 * 50).collect()));
    let everyone: Vec<Value> = (0..1000).map(|i| user(&person(i))).collect();
    [
        ("a chain of 1,000 includes", 1, chain.chain([policy(flow(0), role("team-0"))]).collect()),
        (
            "20 layers of 50 Roles, each including the whole layer below",
            1,
            lattice.chain([policy(flow(0), role("team-0"))]).collect(),
        ),
        ("a Role with 1,000 subjects", 0, vec![(ROLE, "everyone".to_owned(), readers(&everyone))]),
        ("a glob that matches 5,000 flows", 5000, vec![policy("Flow *".to_owned(), user(&person(0)))]),
    ]
}
