use std::collections::BTreeSet;
use std::time::Duration;

use async_trait::async_trait;
use jiff::Timestamp;

use super::{Credentials, EngineError, Result};
use crate::api::Reason;
use crate::plan::{Change, Observed, Query, Target};

/// The kind of a Kubernetes Secret that receives a service user's credentials. Its id is `namespace/name`. An engine
/// claims it like one of its own objects, and the operator reads and writes it.
pub const SECRET: &str = "secret";

pub mod secret_fields {
    /// Names the credentials that it holds, in the form that [`super::Adapter::credentials`] takes.
    pub const HOLDS: &str = "holds";
    /// Set if flowgrant did not create it.
    pub const FOREIGN: &str = "foreign";
    /// The ServiceUserGrant that it was written for.
    pub const GRANT: &str = "grant";
}

/// Reads an engine, and makes one change at a time.
///
/// Mode, order, inventory, retries of writes and the audit log are the operator's. Any call may be dropped midway.
#[async_trait]
pub trait Adapter: Send + Sync {
    /// Checks the credentials, with reads only.
    async fn preflight(&self) -> Result<Preflight>;

    /// Reads all that list calls give, and what else `managed` needs. The result replaces every earlier reading.
    /// Whatever it leaves unknown is asked for with [`Self::read`] when a resource needs it.
    async fn scan(&self, managed: &BTreeSet<Target>) -> Result<Observed>;

    /// Reads afresh at least what is asked for, at a cost that does not grow with the rest of the engine.
    async fn read(&self, query: &Query) -> Result<Observed>;

    /// The objects that may have changed since `since`, which is by our clock. Only an engine whose rules have
    /// [`polling`](crate::grants::Rules::polling) is asked.
    ///
    /// They are only hints for [`Self::read`]. One too many costs a read, and one too few waits for the next scan.
    async fn changed_since(&self, _since: Timestamp) -> Result<BTreeSet<Target>> {
        Ok(BTreeSet::new())
    }

    /// Reads what keeps a revocation from locking the Engine's own account out, where only a scan would show that.
    async fn read_own_access(&self) -> Result<Observed> {
        Ok(Observed::default())
    }

    /// Makes one field hold `change.after`, and leaves all else as it is. The operator reads it back.
    ///
    /// Changes to different objects run concurrently. After a crash or a lost reply, a change is planned again from
    /// what the engine then shows.
    async fn apply(&self, change: &Change) -> Result<()>;

    /// Makes the [joint](Change::joint) changes of one object in one write, so that all of them take or none.
    async fn apply_jointly(&self, _changes: &[&Change]) -> Result<()> {
        Err(EngineError::rejected(Reason::Unsupported, "this engine writes one field at a time"))
    }

    /// How many objects of this kind [`Self::apply_batch`] takes at once. Zero if each is written by itself.
    fn batch_size(&self, _kind: &str) -> usize {
        0
    }

    /// Makes the changes of many objects, for an engine that stores them in one place and would otherwise rewrite that
    /// for each. Returns one result for each change, in order. One that fails must not fail the others.
    async fn apply_batch(&self, changes: &[&Change]) -> Vec<Result<()>> {
        vec![Err(EngineError::rejected(Reason::Unsupported, "this engine writes one object at a time")); changes.len()]
    }

    /// The content for a [`SECRET`] that is to hold `reference`.
    async fn credentials(&self, _reference: &str) -> Result<Credentials> {
        Err(EngineError::rejected(Reason::Unsupported, "this engine issues no credentials"))
    }

    /// Whether `apply` itself reads the object, and fails as stale unless it holds `change.before`. The operator then
    /// spares the read that it would make first.
    fn verifies(&self, _change: &Change) -> bool {
        false
    }

    /// How many changes to make at once.
    fn concurrency(&self) -> usize {
        4
    }

    /// How long a write may take to show in reads. It is not repeated, or taken for lost, any sooner.
    fn settling_time(&self) -> Duration {
        Duration::from_secs(30)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Preflight {
    pub version: Option<String>,
    /// Each with its fix.
    pub missing_rights: Vec<String>,
}
