//! When the whole engine is read next, and what the last reading says of its health.

use std::time::Duration;

use fastrand::Rng;
use jiff::Timestamp;

use super::backoff::{Backoff, after};
use crate::engines::{EngineError, Preflight, Result};
use crate::plan::Observed;

const FAILED_SCAN: Backoff = Backoff { first: Duration::from_secs(1), max: Duration::from_secs(30) };

pub struct ScanResult {
    /// It counts even if the reading then fails, since it may say why.
    pub preflight: Option<Preflight>,
    pub reading: Result<Observed>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Health {
    /// The first scan has not ended.
    Unknown,
    Up,
    Down(EngineError),
}

pub struct Scans {
    health: Health,
    /// `None` while a scan is under way.
    next: Option<Timestamp>,
    /// When the last one began.
    began: Timestamp,
    failures: u32,
    /// Before this, a failed read does not bring a scan forward again.
    next_early_scan: Timestamp,
}

impl Default for Scans {
    fn default() -> Self {
        Self {
            health: Health::Unknown,
            next: Some(Timestamp::MIN),
            began: Timestamp::MIN,
            failures: 0,
            next_early_scan: Timestamp::MIN,
        }
    }
}

impl Scans {
    pub fn health(&self) -> &Health {
        &self.health
    }

    /// When the next scan is due, or `None` while one is under way.
    pub fn next(&self) -> Option<Timestamp> {
        self.next
    }

    /// Returns whether one is due, and then takes it as started.
    pub fn start_if_due(&mut self, now: Timestamp) -> bool {
        let is_due = self.next.take_if(|next| *next <= now).is_some();
        if is_due {
            self.began = now;
        }
        is_due
    }

    pub fn began(&self) -> Timestamp {
        self.began
    }

    /// Abandons a scan that is under way, since it may have read before the reason for this one.
    pub fn restart(&mut self) {
        self.next = Some(Timestamp::MIN);
    }

    /// A read has failed, so the Engine's status may be out of date. This brings one scan an interval forward.
    pub fn handle_failed_read(&mut self, interval: Duration, now: Timestamp) {
        if self.health == Health::Up && now >= self.next_early_scan {
            (self.next, self.next_early_scan) = (self.next.map(|_| now), after(now, interval));
        }
    }

    pub fn finish(&mut self, error: Option<EngineError>, interval: Duration, now: Timestamp, rng: &mut Rng) {
        self.failures = if error.is_some() { self.failures + 1 } else { 0 };
        let wait = match &error {
            // Early by a little, so that Engines drift apart and none is later than its interval.
            None => interval.mul_f64(1.0 - rng.f64() / 10.0),
            Some(error) => {
                let asked = if let EngineError::Throttled(pause) = error { *pause } else { Duration::ZERO };
                FAILED_SCAN.delay(self.failures, rng).min(interval).max(asked)
            }
        };
        (self.health, self.next) = (error.map_or(Health::Up, Health::Down), Some(after(now, wait)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::grants::testing::at;

    const INTERVAL: Duration = Duration::from_mins(5);

    fn after_a_scan(error: Option<EngineError>) -> Scans {
        let mut scans = Scans::default();
        assert!(scans.start_if_due(at(0)) && !scans.start_if_due(at(0)));
        scans.finish(error, INTERVAL, at(0), &mut Rng::with_seed(1));
        scans
    }

    #[test]
    fn the_next_scan_comes_within_the_interval_unless_the_engine_asks_for_a_pause() {
        assert!((at(270)..=at(300)).contains(&after_a_scan(None).next().unwrap()));
        assert!(after_a_scan(Some(EngineError::unavailable("down"))).next() < Some(at(2)));
        assert_eq!(after_a_scan(Some(EngineError::Throttled(Duration::from_mins(15)))).next(), Some(at(900)));
    }

    #[test]
    fn failed_reads_bring_forward_one_scan_an_interval() {
        let mut scans = after_a_scan(None);
        for (second, is_early) in [(10, true), (20, false)] {
            scans.handle_failed_read(INTERVAL, at(second));
            assert_eq!(scans.start_if_due(at(second)), is_early);
            scans.finish(None, INTERVAL, at(second), &mut Rng::with_seed(1));
        }
    }
}
