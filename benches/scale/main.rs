//! `make bench`: the release binary, each figure beside its baseline from the same run. Linux only, for `/proc`.

#![expect(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "a benchmark fails by panicking")]
#![expect(clippy::cast_precision_loss, reason = "counts are small")]

mod cluster;
mod offline;
mod population;
mod real_keep;
mod ten_thousand;

#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/e2e/dataverse/standin/mod.rs"]
mod standin;
#[expect(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/e2e/support/mod.rs"]
mod support;

use std::process::ExitCode;

/// Prints one row of the results. `target` is the greatest ratio of `ours` to `baseline` that is good enough.
fn compare(measure: &str, ours: f64, baseline: f64, unit: &str, target: f64) {
    let ratio = ours / baseline;
    let verdict = if ratio <= target { "met" } else { "MISSED" };
    println!("{measure}: {ours:.2} {unit} beside {baseline:.2} {unit} = {ratio:.3}x, at most {target}x: {verdict}");
}

/// The most memory that a process has had resident, in MiB.
fn peak_memory(process: impl std::fmt::Display) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    kib.trim_end_matches("kB").trim().parse::<f64>().unwrap() / 1024.0
}

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    if let Some(code) = offline::run_as_child(&arguments) {
        return code;
    }
    let wanted = |name: &str| arguments.is_empty() || arguments.iter().any(|argument| argument == name);
    if wanted("offline") {
        offline::run();
    }
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        if wanted("keep") {
            real_keep::run().await;
        }
        if wanted("cluster") {
            ten_thousand::run().await;
        }
        if wanted("shapes") {
            ten_thousand::shapes().await;
        }
    });
    ExitCode::SUCCESS
}
