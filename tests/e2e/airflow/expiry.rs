//! Airflow goes on honouring a right for 30 seconds after it has been removed.

use std::time::Duration;

use jiff::Timestamp;

use super::*;

async fn sleep_until(seconds_before: i64, expiry: Timestamp) {
    let left = expiry.as_millisecond() - seconds_before * 1000 - Timestamp::now().as_millisecond();
    tokio::time::sleep(Duration::from_millis(left.try_into().unwrap_or(0))).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn with_the_default_cache_nothing_is_left_at_the_expiry() {
    const LAPSING: [&str; 3] = ["direct", "member", "global"];
    let bed = Bed::new().await;
    let airflow = Airflow::start_with(&bed, json!({"AIRFLOW__FAB__CACHE_TTL": null})).await;
    airflow.put_dag(LEDGER, "").await;
    for name in LAPSING.into_iter().chain(["lasting", "control"]) {
        airflow.add_user(name).await;
        airflow.token(name).await;
    }
    airflow.create_role("by-hand", ["DAGs.can_read"]).await;
    airflow.add_membership("control", "by-hand").await;
    bed.credentials(airflow.credentials()).await;
    bed.engine(with(airflow.engine_spec(), json!({"airflow": {"permissionCache": null}}))).await;

    let declare = async |expiry: &str| {
        let lapsing = |name| with(user(name), json!({"expiresAt": expiry}));
        let access = [may(lapsing("direct"), &["view"]), may(role("team"), &["view"])];
        bed.apply(POLICY, "policy", json!({"workflows": [{"id": LEDGER}], "access": access})).await;
        bed.apply(ROLE, "team", json!({"subjects": [lapsing("member"), user("lasting")]})).await;
        bed.apply(ROLE, "all", with(giving(&["DAGs.can_read"], &[]), json!({"subjects": [lapsing("global")]}))).await;
    };
    declare("2099-01-01T00:00:00Z").await;
    let operator = bed.operator();
    for (kind, name) in [(POLICY, "policy"), (ROLE, "team"), (ROLE, "all")] {
        bed.ready(kind, name).await;
    }
    // Only the admin looks, since a user's own call would fill the cache too early.
    let roles = airflow.roles().await;
    for name in LAPSING {
        let held: Vec<_> = airflow.memberships(name).await.iter().flat_map(|role| roles[role].clone()).collect();
        assert!(held.iter().any(|pair| pair.starts_with("DAG")), "{name} holds {held:?}");
    }

    let (granting_writes, expiry) = (operator.writes().len(), in_seconds(45));
    declare(&expiry).await;
    let expiry: Timestamp = expiry.parse().unwrap();
    // Whatever is still granted at these calls stays in the cache until after the expiry.
    sleep_until(20, expiry).await;
    for name in LAPSING.into_iter().chain(["control"]) {
        airflow.allows(name, "view", LEDGER).await;
    }
    airflow.set_pairs("by-hand", NOTHING).await;
    assert!(airflow.allows("control", "view", LEDGER).await, "this Airflow caches nothing, so the test shows nothing");

    sleep_until(0, expiry).await;
    for name in LAPSING {
        assert!(!airflow.allows(name, "view", LEDGER).await, "{name} is still let in");
    }
    assert!(airflow.allows("lasting", "view", LEDGER).await);
    let first: Timestamp = operator.writes()[granting_writes]["time"].as_str().unwrap().parse().unwrap();
    assert!(expiry.duration_since(first).as_secs() < 42, "the grants went at {first}, long before {expiry}");
}
