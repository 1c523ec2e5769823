//! flowgrant puts workflow access in Git: a Kubernetes operator and a command line that share one pure core.
//!
//! The contract is the resources and the command line, so the library offers just that: [`run`], and the
//! definitions from [`crds`]. `docs/internals/architecture.md` describes the modules behind them.

mod api;
mod cli;
mod cluster;
mod engines;
mod grants;
mod manifests;
mod operator;
mod plan;
mod reconcile;
mod review;
#[cfg(test)]
#[path = "../tests/simulator/mod.rs"]
mod simulator;

use std::ffi::OsString;
use std::process::ExitCode;

/// For the fuzz targets. It is not a stable interface.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub use {cli::check_manifests, engines::internals::*};

/// Runs the `flowgrant` command line. The first argument is the program's name.
pub fn run(arguments: impl IntoIterator<Item = impl Into<OsString>>) -> ExitCode {
    cli::main(arguments.into_iter().map(Into::into))
}

/// The CustomResourceDefinitions of the four kinds.
///
/// ```
/// assert!(flowgrant::crds().iter().any(|crd| crd["metadata"]["name"] == "workflowpolicies.flowgrant.dev"));
/// ```
pub fn crds() -> Vec<serde_json::Value> {
    api::Kind::ALL.map(api::crds::definition).into()
}
