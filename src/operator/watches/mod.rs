//! Watches the cluster, and hands each change to the driver of the Engine that it concerns.

mod router;
mod streams;

pub use router::route;
