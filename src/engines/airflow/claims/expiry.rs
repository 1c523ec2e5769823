//! Ends each grant early, since Airflow goes on using a user's rights for a while after they have changed.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;

use crate::api::blocks::AirflowConnection;
use crate::plan::{Context, Desired};

/// Allows for the read and the write that take a grant back. The cache can be filled until the write has ended.
const TIME_TO_REVOKE: Duration = Duration::from_secs(3);

/// When a grant goes from Airflow. [`Self::NEVER`] sorts last, so the longer of two is their `max`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct End(Timestamp);

impl End {
    pub const NEVER: Self = Self(Timestamp::MAX);

    /// The end of a grant that expires at this time, or `None` if that has come. The resource is planned again then.
    pub fn before(cx: Context<'_>, expires_at: Option<Timestamp>, desired: &mut Desired) -> Option<Self> {
        let Some(expires_at) = expires_at else { return Some(Self::NEVER) };
        let airflow = cx.view.catalog.engine().airflow.as_ref();
        let cache = airflow.and_then(AirflowConnection::cache_time).filter(|cache| !cache.is_zero());
        let end = expires_at.checked_sub(cache.map_or(Duration::ZERO, |cache| cache + TIME_TO_REVOKE)).ok()?;
        if cx.view.now < end {
            desired.next_expiry = desired.next_expiry.into_iter().chain([end]).min();
            return Some(Self(end));
        }
        if cx.view.now < expires_at {
            let message = format!("what expires at {expires_at} is taken back already, since Airflow caches rights");
            desired.warn_if_live(cx, "spec", message);
        }
        None
    }

    /// For a claim.
    pub fn time(self) -> Option<Timestamp> {
        (self != Self::NEVER).then_some(self.0)
    }

    /// Notes that `key` lasts at least until this end.
    pub fn extend<K: Ord>(self, ends: &mut BTreeMap<K, Self>, key: K) {
        ends.entry(key).and_modify(|known| *known = self.max(*known)).or_insert(self);
    }
}
