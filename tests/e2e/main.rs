//! The built binary against a real API server, Keep and Airflow, and stand-ins for the engines that are services only.
//!
//! `make test` starts the test bed. With `make up` and `source .testbed/env`, `cargo test` uses a running one.

#![expect(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "a test fails by panicking")]

#[macro_use]
mod contract;
mod airflow;
mod commands;
mod crds;
mod dataverse;
mod dynatrace;
mod faults;
mod keep;
mod lifecycle;
mod magpai;
mod polls;
mod restarts;
mod servicenow;
mod shipping;
mod support;
mod tenancy;
mod unreadable;
mod upgrade;
