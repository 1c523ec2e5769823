//! Runs the operator's real loop, with each engine's real rules and claims, in one process and in virtual time.
//!
//! A seed chooses the engine, the resources, the edits and the faults, and replays a run exactly. After every write,
//! and whenever things have had time to settle, the engine is compared with a naive evaluator.
//!
//! `FLOWGRANT_RUNS` sets the number of runs, and `FLOWGRANT_SEED` the first seed. A failure prints its seed and all that
//! happened in it.

mod checks;
mod cluster;
mod engine;
mod evaluator;
mod expiry;
mod generate;
mod isolation;
mod models;
mod operator;
mod polls;
mod scenario;
mod specs;
mod world;

use rayon::prelude::*;

use self::scenario::Variant;
use self::world::Failure;

/// Runs of [`scenario::run`] that once found a fault. They are tried however many runs there are.
const REGRESSIONS: &[u64] = &[
    51, 82, 108, 125, 174, 266, 276, 386, 1058, 1486, 1739, 1768, 2187, 2490, 2539, 3242, 3256, 3524, 3658, 8486, 9855,
    11188, 13035, 14558, 14630, 14989, 15821, 16756, 19322, 19810, 21664, 25422, 28300, 34455, 50250, 55479, 59562,
    71095, 75745,
];

const REGRESSIONS_WITH_SWITCHES: &[u64] = &[431, 502, 664, 1269, 3276];

const REGRESSIONS_WITH_POLLS: &[u64] = &[2504, 2544];

/// The same for [`isolation::run`].
const ISOLATION_REGRESSIONS: &[u64] = &[499, 565, 798, 811, 1302, 2166, 3006, 5562];

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

fn in_virtual_time<T>(run: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap().block_on(run)
}

/// Stops at the first batch of seeds in which any fails.
fn for_seeds(default_runs: u64, run: impl Fn(u64) -> Result<u64, Failure> + Sync) {
    let (first, runs) = (setting("FLOWGRANT_SEED", 0), setting("FLOWGRANT_RUNS", default_runs));
    for seeds in (first..first + runs).collect::<Vec<_>>().chunks(500) {
        let failures: Vec<(u64, Failure)> =
            seeds.par_iter().filter_map(|seed| Some((*seed, run(*seed).err()?))).collect();
        if let Some((_, Failure { trace, .. })) = failures.first() {
            let causes = failures.iter().map(|(seed, failure)| format!("seed {seed} failed: {}", failure.cause));
            panic!("{}\n\n{}", trace.join("\n"), causes.collect::<Vec<_>>().join("\n"));
        }
    }
}

#[test]
fn the_loop_keeps_its_promises_through_edits_and_faults() {
    for_seeds(500, |seed| in_virtual_time(scenario::run(seed, Variant::Plain)));
}

#[test]
fn the_loop_keeps_its_promises_with_starts_and_temporary_exclusive_and_fallback_resources() {
    for_seeds(250, |seed| in_virtual_time(scenario::run(seed, Variant::Switches)));
}

#[test]
fn the_loop_keeps_its_promises_with_faulty_polls_and_slow_scans() {
    for_seeds(150, |seed| in_virtual_time(scenario::run(seed, Variant::Polls)));
}

#[test]
fn no_edit_in_a_limited_namespace_changes_what_another_holds() {
    for_seeds(150, |seed| in_virtual_time(isolation::run(seed)));
    for seed in ISOLATION_REGRESSIONS {
        let result = in_virtual_time(isolation::run(*seed)).map_err(|failure| failure.cause);
        assert!(result.is_ok(), "seed {seed}: {result:?}");
    }
}

#[test]
fn a_seed_replays_its_run_exactly() {
    let plain = (0..10).chain(REGRESSIONS.iter().copied()).map(|seed| (seed, Variant::Plain));
    let with_switches = REGRESSIONS_WITH_SWITCHES.iter().map(|seed| (*seed, Variant::Switches));
    let with_polls = REGRESSIONS_WITH_POLLS.iter().map(|seed| (*seed, Variant::Polls));
    for (seed, variant) in plain.chain(with_switches).chain(with_polls) {
        let [first, second] =
            [(); 2].map(|()| in_virtual_time(scenario::run(seed, variant)).map_err(|failure| failure.cause));
        assert_eq!(first, second, "seed {seed}");
        assert!(first.is_ok(), "seed {seed}: {first:?}");
    }
}
