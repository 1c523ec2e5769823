//! `make bench`: the release binary, each figure beside its baseline from the same run. Linux only, for `/proc`.

#![expect(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "a benchmark fails by panicking")]
#![expect(clippy::cast_precision_loss, reason = "counts are small")]

mod cluster;
mod hand_edits;
mod latency;
mod memory;
mod offline;
mod population;
mod process;
mod real_airflow;
mod real_keep;
mod restart;
mod site;
mod ten_thousand;

#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/e2e/airflow/server.rs"]
mod airflow_server;
#[path = "../../tests/large_keep/mod.rs"]
mod large_keep;
#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/e2e/dataverse/standin/mod.rs"]
mod standin;
#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/e2e/support/mod.rs"]
mod support;

use std::process::ExitCode;

/// The binary's, so that the commands and their baselines run as it does.
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// Prints one row of the results. `target` is the greatest ratio of `ours` to `baseline` that is good enough.
fn compare(measure: &str, ours: f64, baseline: f64, unit: &str, target: f64) {
    let ratio = ours / baseline;
    let verdict = if ratio <= target { "met" } else { "MISSED" };
    println!("{measure}: {ours:.2} {unit} beside {baseline:.2} {unit} = {ratio:.4}x, at most {target}x: {verdict}");
}

/// A machine's speed drifts, so a long job and its baseline take turns this many times.
const TURNS: usize = 3;

/// Of the times of a job and its baseline in each turn, the pair with the median ratio.
fn median_pair(mut pairs: Vec<(f64, f64)>) -> (f64, f64) {
    pairs.sort_by(|a, b| (a.0 / a.1).total_cmp(&(b.0 / b.1)));
    pairs[pairs.len() / 2]
}

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    if let Some(code) = offline::run_as_child(&arguments) {
        return code;
    }
    let wanted = |name: &str| arguments.is_empty() || arguments.iter().any(|argument| argument == name);
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        if wanted("offline") {
            offline::run().await;
        }
        if wanted("keep") {
            real_keep::convergence().await;
        }
        if wanted("repair") {
            real_keep::repair().await;
        }
        if wanted("airflow") {
            real_airflow::run().await;
        }
        if wanted("cold") {
            ten_thousand::cold().await;
        }
        if wanted("cluster") {
            ten_thousand::converged().await;
        }
        if wanted("memory") {
            memory::run().await;
        }
        if wanted("shapes") {
            ten_thousand::shapes().await;
        }
        if wanted("growth") {
            ten_thousand::growth().await;
        }
    });
    ExitCode::SUCCESS
}
