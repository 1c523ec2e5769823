//! A budget of requests for a day. Every request draws on it, and only a scan waits for it.

use std::cell::Cell;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::time::Instant;

pub const DAY: Duration = Duration::from_hours(24);

tokio::task_local! {
    static COUNT: Cell<u32>;
}

/// Runs `work`, and returns how many requests it spent. Those of a nested call are not counted again.
pub async fn counting<T>(work: impl Future<Output = T>) -> (T, u32) {
    COUNT.scope(Cell::new(0), async { (work.await, COUNT.with(Cell::get)) }).await
}

/// Each request takes its share of the day, and a scan starts once the shares of all earlier requests have passed.
pub struct DailyBudget {
    /// One request's share of the day. Zero if there is no limit.
    share: Duration,
    spent_until: Mutex<Instant>,
}

impl DailyBudget {
    pub fn new(per_day: Option<i32>) -> Self {
        let share = per_day.map_or(Duration::ZERO, |limit| DAY / limit.unsigned_abs().max(1));
        Self { share, spent_until: Mutex::new(Instant::now()) }
    }

    fn spent_until(&self) -> MutexGuard<'_, Instant> {
        self.spent_until.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// How long the next scan is put off by this many requests.
    pub fn time_for(&self, requests: u32) -> Duration {
        self.share.saturating_mul(requests).min(DAY)
    }

    pub fn spend(&self, requests: u32) {
        _ = COUNT.try_with(|count| count.set(count.get().saturating_add(requests)));
        let (now, mut until) = (Instant::now(), self.spent_until());
        *until = ((*until).max(now) + self.time_for(requests)).min(now + DAY);
    }

    /// Waits until a scan may start. That is a day at most, so that a stream of edits cannot stop scans.
    pub async fn wait(&self) {
        let latest = Instant::now() + DAY;
        loop {
            let until = latest.min(*self.spent_until());
            if until <= Instant::now() {
                return;
            }
            tokio::time::sleep_until(until).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn scans_and_edits_together_keep_within_the_day() {
        let (budget, start, mut spent) = (DailyBudget::new(Some(10_000)), Instant::now(), 0);
        loop {
            budget.wait().await;
            if start.elapsed() >= DAY {
                break;
            }
            for requests in [90, 10] {
                budget.spend(requests);
                spent += requests;
                tokio::time::sleep(Duration::from_mins(5)).await;
            }
        }
        assert_eq!(spent, 10_000);
    }

    #[tokio::test(start_paused = true)]
    async fn a_scan_waits_for_a_day_at_most_and_without_a_limit_not_at_all() {
        for (limit, expected) in [(Some(100), DAY), (None, Duration::ZERO)] {
            let (budget, start) = (DailyBudget::new(limit), Instant::now());
            let edits = async {
                loop {
                    budget.spend(u32::MAX);
                    tokio::time::sleep(Duration::from_hours(1)).await;
                }
            };
            tokio::select! {
                biased;
                () = edits => {}
                () = budget.wait() => assert_eq!(start.elapsed(), expected),
            }
        }
    }
}
