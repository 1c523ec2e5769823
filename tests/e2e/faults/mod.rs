//! Seeded faults between the operator and its engine, and between the operator and the cluster.
//!
//! A schedule is one fault at one point of a create, an update, a revocation or a deletion. `make test` runs a few for
//! each engine. With `FLOWGRANT_SCHEDULES` set, as by `make soak-faults`, the operator is also killed at every point in turn.

mod injection;
mod lane;
mod outages;

use futures::{StreamExt, stream};
use injection::Fault;
use lane::{Lane, Sabotage};

use crate::contract::Fixture;

const SEED: u64 = 0x6661_756c_7473;
const WRITING_ENGINES: usize = 5;
/// A lane mostly waits for its engine to settle, so many run at once.
const LANES_AT_ONCE: usize = 16;

/// Runs `lanes`, and returns how many schedules each came to, which is how often its fault was reached.
async fn run<F: Fixture>(lanes: impl IntoIterator<Item = Lane>) -> Vec<usize> {
    let results = stream::iter(lanes)
        .map(async |lane| lane.run::<F>().await.unwrap_or_else(|violation| panic!("{lane:?}: {violation}")));
    results.buffered(LANES_AT_ONCE).collect().await
}

async fn withstands<F: Fixture>() {
    let wanted =
        std::env::var("FLOWGRANT_SCHEDULES").map(|total| total.parse::<usize>().unwrap().div_ceil(WRITING_ENGINES));
    let mut rng = fastrand::Rng::with_seed(SEED);
    let mut random = |number: usize, points: usize| Lane {
        fault: Fault::ALL[number % Fault::ALL.len()],
        point: rng.usize(..points),
        overlaps: rng.bool(),
        phases: [true, rng.u8(..4) > 0, rng.u8(..4) > 0, true],
        polls_ahead: [None, Some(0), None, Some(1), Some(-1)][number % 5],
        sabotage: None,
    };
    let Ok(wanted) = wanted else {
        // With the first read for one edit failing, the next edit's grant must still not go ahead of it.
        let unread = Lane {
            fault: Fault::HalfPage,
            point: 0,
            overlaps: false,
            phases: [true; 4],
            polls_ahead: None,
            sabotage: None,
        };
        let schedules = run::<F>((0..Fault::ALL.len()).map(|number| random(number, 8)).chain([unread])).await;
        return assert!(
            schedules.iter().sum::<usize>() >= Fault::ALL.len(),
            "too few faults were reached: {schedules:?}"
        );
    };

    let kill_at = |point| Lane {
        fault: Fault::Kill,
        point,
        overlaps: false,
        phases: [true; 4],
        polls_ahead: None,
        sabotage: None,
    };
    let mut kills = Vec::new();
    while !kills.ends_with(&[0, 0]) {
        kills.extend(run::<F>((kills.len()..kills.len() + LANES_AT_ONCE).map(kill_at)).await);
    }
    // Half of the points are reached by every phase, or near enough.
    let (points, killed) = (kills.iter().filter(|reached| **reached > 1).count() / 2 + 1, kills.iter().sum::<usize>());
    let mut others = 0;
    while others < wanted.saturating_sub(killed).max(wanted / 3) {
        others += run::<F>((0..LANES_AT_ONCE).map(|number| random(number, points)).collect::<Vec<_>>())
            .await
            .iter()
            .sum::<usize>();
    }
    println!("{}: {} schedules, {killed} of them kills at every point", std::any::type_name::<F>(), killed + others);
}

#[tokio::test(flavor = "multi_thread")]
async fn keep() {
    withstands::<crate::keep::Keep>().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn airflow() {
    withstands::<crate::airflow::Airflow>().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn dynatrace() {
    withstands::<crate::dynatrace::Dynatrace>().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn dataverse() {
    withstands::<crate::dataverse::Dataverse>().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn servicenow() {
    withstands::<crate::servicenow::ServiceNow>().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_checks_fail_when_the_inventory_or_the_order_is_broken_on_purpose() {
    for (sabotage, violation) in [(Sabotage::LoseInventory, "left behind"), (Sabotage::DelayRevocation, "neither")] {
        let lane = Lane {
            fault: Fault::Kill,
            point: usize::MAX,
            overlaps: false,
            phases: [true; 4],
            polls_ahead: None,
            sabotage: Some(sabotage),
        };
        let found = lane.run::<crate::keep::Keep>().await.unwrap_err();
        assert!(found.contains(violation), "{found}");
    }
}
