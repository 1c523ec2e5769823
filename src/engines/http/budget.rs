//! One request budget for each external tenant, however many Engines and clients use it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use crate::engines::{EngineError, Result};

/// Past this, an edit reports `Throttled` and lets other work go on. A scan waits as long as it takes.
const MAX_FOREGROUND_PAUSE: Duration = Duration::from_secs(5);

/// How long one request of a scan waits for edits, so that a stream of them cannot stop it.
const MAX_BACKGROUND_DELAY: Duration = Duration::from_millis(250);

tokio::task_local! {
    static BACKGROUND: Option<watch::Receiver<bool>>;
}

/// Runs `work` so that its requests leave room in the budget for all others.
pub async fn in_background<T>(work: impl Future<Output = T>) -> T {
    BACKGROUND.scope(None, work).await
}

/// As [`in_background`], and each request also waits a moment while `pressing` is true. A page of a list can keep an
/// engine busy for longer than a whole edit does.
pub async fn giving_way<T>(pressing: watch::Receiver<bool>, work: impl Future<Output = T>) -> T {
    BACKGROUND.scope(Some(pressing), work).await
}

static BUDGETS: Mutex<BTreeMap<String, Weak<Budget>>> = Mutex::new(BTreeMap::new());

/// A token bucket. It holds a tenth of the quota and refills with the rest, so no minute sees more than the quota.
/// Background requests leave the bucket half full, which is how an edit goes ahead of a scan.
#[derive(Debug)]
pub struct Budget(Mutex<Bucket>);

#[derive(Debug)]
struct Bucket {
    per_minute: Option<f64>,
    tokens: f64,
    filled: Instant,
    paused_until: Instant,
}

impl Budget {
    /// The budget of `tenant`, such as an account or a host. `None` is no limit; the last limit given applies.
    pub fn of(tenant: &str, per_minute: Option<i32>) -> Arc<Self> {
        let mut budgets = BUDGETS.lock().unwrap_or_else(PoisonError::into_inner);
        budgets.retain(|_, budget| budget.strong_count() > 0);
        let budget = budgets.get(tenant).and_then(Weak::upgrade).unwrap_or_else(|| {
            let now = Instant::now();
            Arc::new(Self(Mutex::new(Bucket { per_minute: None, tokens: f64::MAX, filled: now, paused_until: now })))
        });
        budget.bucket().per_minute = per_minute.map(|limit| f64::from(limit.max(1)));
        budgets.insert(tenant.to_owned(), Arc::downgrade(&budget));
        budget
    }

    fn bucket(&self) -> std::sync::MutexGuard<'_, Bucket> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn pause(&self, time: Duration) {
        let mut bucket = self.bucket();
        bucket.paused_until = bucket.paused_until.max(Instant::now() + time);
    }

    /// Waits for the right to send one request, and returns how long that took.
    pub(super) async fn acquire(&self) -> Result<Duration> {
        let background = BACKGROUND.try_with(Clone::clone).ok();
        if let Some(Some(mut pressing)) = background.clone() {
            _ = tokio::time::timeout(MAX_BACKGROUND_DELAY, pressing.wait_for(|pressing| !pressing)).await;
        }
        let mut waited = Duration::ZERO;
        loop {
            let Some(wait) = self.bucket().take(background.is_some())? else { return Ok(waited) };
            tokio::time::sleep(wait).await;
            waited += wait;
        }
    }
}

impl Bucket {
    /// Takes a token, or says how long to wait before asking again.
    fn take(&mut self, background: bool) -> Result<Option<Duration>> {
        let now = Instant::now();
        let paused = self.paused_until.saturating_duration_since(now);
        if !paused.is_zero() {
            return if background || paused <= MAX_FOREGROUND_PAUSE {
                Ok(Some(paused))
            } else {
                Err(EngineError::Throttled(paused))
            };
        }
        let Some(per_minute) = self.per_minute else { return Ok(None) };
        let capacity = (per_minute / 10.0).max(1.0);
        let per_second = (per_minute - capacity).max(0.9) / 60.0;
        self.tokens = (self.tokens + (now - self.filled).as_secs_f64() * per_second).min(capacity);
        self.filled = now;
        let needed = if background { f64::midpoint(capacity, 1.0) } else { 1.0 };
        if self.tokens < needed {
            return Ok(Some(Duration::from_secs_f64((needed - self.tokens) / per_second) + Duration::from_millis(1)));
        }
        self.tokens -= 1.0;
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn no_minute_sees_more_than_the_quota() {
        for quota in [1, 7, 200] {
            let budget = Budget::of(&format!("quota {quota}"), Some(quota));
            let mut sent = Vec::new();
            for _ in 0..3 * quota {
                budget.acquire().await.unwrap();
                sent.push(Instant::now());
            }
            let quota = usize::try_from(quota).unwrap();
            assert!(sent.windows(quota + 1).all(|run| run[quota] - run[0] >= Duration::from_mins(1)), "{quota}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn an_edit_does_not_wait_for_a_scan_of_the_same_tenant() {
        let (scanning, editing) = (Budget::of("one account", Some(200)), Budget::of("one account", Some(200)));
        for _ in 0..500 {
            in_background(scanning.acquire()).await.unwrap();
        }
        for _ in 0..9 {
            assert_eq!(editing.acquire().await, Ok(Duration::ZERO));
        }
        assert!(editing.acquire().await.unwrap() > Duration::ZERO, "both draw on one budget");
    }

    #[tokio::test(start_paused = true)]
    async fn a_scan_waits_for_an_edit_but_not_for_ever() {
        let (budget, pressing) = (Budget::of("busy", None), watch::Sender::new(true));
        let wait = async || {
            let start = Instant::now();
            giving_way(pressing.subscribe(), budget.acquire()).await.unwrap();
            start.elapsed()
        };
        assert_eq!(wait().await, MAX_BACKGROUND_DELAY);
        let edit = async {
            tokio::time::sleep(Duration::from_millis(30)).await;
            pressing.send_replace(false);
        };
        assert_eq!(tokio::join!(wait(), edit).0, Duration::from_millis(30));
        assert_eq!(wait().await, Duration::ZERO);
    }

    #[tokio::test(start_paused = true)]
    async fn a_long_pause_fails_an_edit_and_delays_a_scan() {
        let budget = Budget::of("paused", None);
        budget.pause(Duration::from_mins(1));
        assert_eq!(budget.acquire().await, Err(EngineError::Throttled(Duration::from_mins(1))));
        assert_eq!(in_background(budget.acquire()).await, Ok(Duration::from_mins(1)));
    }
}
