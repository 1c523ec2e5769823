//! How often an engine is asked what has changed.

use std::time::Duration;

use crate::api::EngineSpec;

/// Polls may use one part in this many of a request budget, so that scans and edits keep the rest.
const PARTS_OF_BUDGET: u32 = 4;

/// What a poll costs on an engine that has the calls for one.
#[derive(Clone, Copy, Debug)]
pub struct Polling {
    pub default_interval: Duration,
    /// The requests of a poll that finds nothing.
    pub requests: u32,
    /// The Engine's daily budget, where it has one.
    pub requests_per_day: Option<i32>,
}

impl Polling {
    /// The time between polls, stretched to fit the Engine's budgets. `None` if they are switched off.
    pub fn interval(self, engine: &EngineSpec) -> Option<Duration> {
        let wanted = engine.declared_poll_interval().unwrap_or(self.default_interval);
        let budgets =
            [(engine.requests_per_minute, Duration::from_mins(1)), (self.requests_per_day, Duration::from_hours(24))];
        let shortest = budgets.into_iter().filter_map(|(requests, period)| {
            period.saturating_mul(self.requests * PARTS_OF_BUDGET).checked_div(requests?.unsigned_abs())
        });
        (!wanted.is_zero()).then(|| shortest.fold(wanted, Duration::max))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn polls_keep_to_a_quarter_of_each_budget_whatever_the_engine_asks_for() {
        for (asked, per_minute, per_day, seconds) in [
            (None, None, None, Some(60)),
            (Some("5s"), None, None, Some(5)),
            (Some("0s"), Some(4), None, None),
            (Some("5s"), Some(4), None, Some(120)),
            (Some("5s"), Some(600), Some(2880), Some(240)),
            (Some("1h"), Some(4), Some(2880), Some(3600)),
        ] {
            let polling = Polling { default_interval: Duration::from_mins(1), requests: 2, requests_per_day: per_day };
            let poll_interval = asked.map(str::to_owned);
            let engine = EngineSpec { poll_interval, requests_per_minute: per_minute, ..EngineSpec::default() };
            assert_eq!(polling.interval(&engine), seconds.map(Duration::from_secs), "{asked:?} {per_minute:?}");
        }
    }
}
