//! Scanning and converging 1,000 DAGs in the real Airflow, where each of 50 teams has the DAGs with its tag.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use serde_json::json;

use crate::airflow_server::{AirflowServer, ROLES};
use crate::population::Resource;
use crate::support::{Bed, ENGINE, POLICY, ROLE, role, user, with};
use crate::{TURNS, cluster, compare, median_pair};

const DAGS: usize = 1000;
const TEAMS: usize = DAGS / 20;
/// The role that each user has from the start.
const BASE: &str = "Public";

/// Roles with their permissions, or users with their roles.
type Lists = BTreeMap<String, BTreeSet<String>>;

pub async fn run() {
    let airflow = AirflowServer::start(json!({})).await;
    let dags =
        format!("for n in range({DAGS}): globals()[f'd{{n}}'] = DAG(f'dag_{{n}}', tags=[f'team-{{n % {TEAMS}}}'])");
    airflow.write_dag_file("dags", &dags);
    airflow.parse().await;
    for team in 0..TEAMS {
        airflow.create_user(&format!("user-{team}"), &format!("user-{team}@example.com"), &[BASE]).await;
    }

    let (mut pairs, mut calls) = (Vec::new(), 0);
    for _ in 0..TURNS {
        let before = airflow.roles().await;
        let (seconds, scan) = operator(&airflow).await;
        let (mut roles, mut users) = (airflow.roles().await, airflow.users().await);
        roles.retain(|name, _| !before.contains_key(name));
        users.retain(|_, held| held.iter().any(|name| roles.contains_key(name)));
        assert_eq!((roles.values().flatten().count(), users.len()), (DAGS * 4, TEAMS));

        let mut baseline = f64::MAX;
        for at_once in [1, 4] {
            remove(&airflow, &roles).await;
            baseline = baseline.min(bare_client(&airflow, &roles, &users, at_once).await);
        }
        remove(&airflow, &roles).await;
        println!("  {seconds:.1} s beside {baseline:.1} s; {scan} calls for a scan");
        pairs.push((seconds, baseline));
        calls = calls.max(scan);
    }
    compare("calls for a scan of 1,000 DAGs, beside one for each", calls as f64, DAGS as f64, "calls", 0.04);
    let (seconds, baseline) = median_pair(pairs);
    compare("converging 1,000 DAGs in Airflow, beside a bare client for the same roles", seconds, baseline, "s", 1.5);
}

fn team(number: usize) -> [Resource; 2] {
    let name = format!("team-{number}");
    let access = [with(role(&name), json!({"verbs": ["view", "edit", "run"]}))];
    [
        (ROLE, name.clone(), json!({"subjects": [user(&format!("user-{number}"))]})),
        (POLICY, name.clone(), json!({"workflows": [{"tag": name}], "access": access})),
    ]
}

/// The seconds until all is Ready, and the calls of one scan after that. The roles are left in Airflow.
async fn operator(airflow: &AirflowServer) -> (f64, usize) {
    let (bed, resources) = (Bed::new().await, (0..TEAMS).flat_map(team).collect::<Vec<_>>());
    bed.credentials(AirflowServer::admin_credentials()).await;
    bed.engine(json!({"airflow": {"url": airflow.url}})).await;
    cluster::create(&bed, &resources).await;
    let (operator, seconds) = cluster::converge(&bed).await;
    drop(operator);

    bed.engine(json!({"airflow": {"url": bed.proxy.before(&airflow.url).await}})).await;
    let operator = bed.operator();
    // The first scan also signs in, and the start has one of its own.
    scan(&bed).await;
    let calls = scan(&bed).await;
    assert_eq!(operator.writes().len(), 0);
    drop(operator);
    cluster::remove(&bed, &resources).await;
    (seconds, calls)
}

/// Counts the calls of the passes that follow the scan too, until ten seconds go by without one.
async fn scan(bed: &Bed) -> usize {
    bed.reconcile(ENGINE, &bed.id).await;
    let mut calls = 0;
    loop {
        match bed.proxy.take_calls().len() {
            0 => return calls,
            more => calls += more,
        }
        tokio::time::sleep(Duration::from_secs(10)).await;
    }
}

/// It reads nothing: one POST makes each role with all its permissions, and one PATCH sets each user's roles.
async fn bare_client(airflow: &AirflowServer, roles: &Lists, users: &Lists, at_once: usize) -> f64 {
    let start = Instant::now();
    cluster::for_each(&Vec::from_iter(roles), at_once, async |(name, pairs)| airflow.create_role(name, *pairs).await)
        .await;
    cluster::for_each(&Vec::from_iter(users), at_once, async |(name, held)| airflow.set_memberships(name, *held).await)
        .await;
    start.elapsed().as_secs_f64()
}

async fn remove(airflow: &AirflowServer, roles: &Lists) {
    for name in roles.keys() {
        airflow.delete(&format!("{ROLES}/{name}")).await;
    }
}
