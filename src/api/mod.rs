//! The four kinds as users write them, and the status that we write back.
//!
//! Field docs become the CRDs' descriptions, so they are written for `kubectl explain`.

pub mod blocks;
mod common;
pub mod crds;
mod engine;
mod grant;
mod key;
mod outside_git;
mod policy;
mod reason;
mod resource;
mod role;
mod span;
mod status;
mod stored;

pub use common::*;
pub use engine::*;
pub use grant::*;
pub use key::*;
pub use outside_git::*;
pub use policy::*;
pub use reason::*;
pub use resource::*;
pub use role::*;
pub use span::*;
pub use status::*;
pub use stored::*;

pub const GROUP: &str = "flowgrant.dev";
pub const API_VERSION: &str = "flowgrant.dev/v1alpha1";
pub const FINALIZER: &str = "flowgrant.dev/revoke";
/// A new value under either annotation forces a fresh read of the engine.
pub const RECONCILE_ANNOTATIONS: [&str; 2] =
    ["flowgrant.dev/reconcile-requested-at", "reconcile.fluxcd.io/requestedAt"];
