//! What a process has used, from `/proc`. Each function takes a process id, or `self`.

use std::fmt::Display;

use crate::support::testbed_var;

/// The most memory that it has had resident, in MiB.
pub fn peak_memory(process: impl Display) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    kib.trim_end_matches("kB").trim().parse::<f64>().unwrap() / 1024.0
}

pub fn cpu_seconds(process: impl Display) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat")).unwrap();
    stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / 100.0
}

/// Of the API server and etcd together.
pub fn control_plane_cpu_seconds() -> f64 {
    let id = |server| std::fs::read_to_string(format!("{}/{server}.pid", testbed_var("TESTBED"))).unwrap();
    ["apiserver", "etcd"].map(|server| cpu_seconds(id(server).trim())).iter().sum()
}
