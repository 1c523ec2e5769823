//! Every decision of one Engine's loop: what is due next, which write may go now, and what each status says.
//!
//! Pure: it has no client, no async and no clock. `crate::operator` tells a [`Reconciler`] what has happened and what
//! time it is, and makes the calls that it asks for.
//!
//! ```text
//! WatchEvent ─► Resources ─► Schedule ─► Pass: read ─► plan ─► save intent ─► Gate ─► write ─► read back
//!                               ▲                                                                  │
//!                               └──────────── retries, expiries ◄── Report ─► status ◄─────────────┘
//! ```

mod admission;
mod announcements;
mod attempts;
mod backoff;
mod barrier;
mod conditions;
mod deletion;
mod engine;
mod forecast;
mod gate;
mod notice;
mod object;
mod pass;
mod polls;
mod queue;
mod recent_grants;
mod reconciler;
mod report;
mod resource;
mod resources;
mod rounds;
mod scans;
mod schedule;
mod session;
mod status;
#[cfg(test)]
mod testing;
mod timers;
mod unmanaged;

pub use backoff::Backoff;
pub use forecast::{Forecast, forecast};
pub use notice::{Notice, ResourceSummary, Service};
pub use object::{ClusterWrite, Patch, Saved};
pub use pass::Pass;
pub use polls::{Poll, Polled};
pub use queue::Batch;
pub use reconciler::{Job, Reconciler, WatchEvent};
pub use report::PassReport;
pub use rounds::{Reads, Step};
pub use scans::ScanResult;
