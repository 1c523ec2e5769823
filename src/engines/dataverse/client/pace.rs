//! Keeps scans within the day's requests, and says when they would not be.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crate::api::EngineSpec;
use crate::engines::dataverse::rules::Dataverse;
use crate::engines::http::{DAY, DailyBudget};
use crate::grants::Rules;

/// What all application users of a tenant without Dynamics 365 share in a day, with the flows that they own.
const TENANTS_ALLOWANCE: u64 = 25_000;

pub struct Pace {
    /// As it was when the client was built.
    interval: Duration,
    has_budget: bool,
    polling_per_day: u64,
    /// Whether the last scan succeeded. Without such a scan, revocations may be waiting for the next.
    may_wait: AtomicBool,
}

fn in_a_day(requests: u32, interval: Duration) -> u64 {
    u64::from(requests) * DAY.as_secs() / interval.as_secs().max(1)
}

impl Pace {
    pub fn of(engine: &EngineSpec) -> Self {
        let has_budget = engine.dataverse.as_ref().is_some_and(|it| it.requests_per_day.is_some());
        let polling = Dataverse.polling(engine).and_then(|it| Some(in_a_day(it.requests, it.interval(engine)?)));
        Self {
            interval: engine.interval_or_default(),
            has_budget,
            polling_per_day: polling.unwrap_or(0),
            may_wait: AtomicBool::new(false),
        }
    }

    /// A scan that is dropped while it waits has been asked for again, so the next one starts at once.
    pub async fn wait_to_scan(&self, budget: &DailyBudget) {
        if self.may_wait.swap(false, Ordering::Relaxed) {
            budget.wait().await;
        }
    }

    pub fn record_success(&self) {
        self.may_wait.store(true, Ordering::Relaxed);
    }

    pub fn record_failure(&self) {
        self.may_wait.store(false, Ordering::Relaxed);
    }

    /// What the Engine's status should say of scans that take this many requests.
    pub fn warning(&self, budget: &DailyBudget, requests: u32) -> Option<String> {
        let cost = format!("a scan takes about {requests} requests");
        if self.has_budget {
            let gap = budget.time_for(requests);
            let minutes = gap.as_secs().div_ceil(60);
            return (gap > self.interval).then(|| {
                format!("{cost}, so to keep within requestsPerDay, scans are about {minutes}m apart or more")
            });
        }
        (in_a_day(requests, self.interval) + self.polling_per_day > TENANTS_ALLOWANCE / 2).then(|| {
            format!(
                "{cost}, and without Dynamics 365 all application users of a tenant share {TENANTS_ALLOWANCE} a day; \
                 set dataverse.requestsPerDay to what flowgrant may use"
            )
        })
    }
}
