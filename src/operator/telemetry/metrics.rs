//! What the operator measures. Labels hold Engines' names and fixed words, never what a tenant wrote.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::histogram::Histogram;
use tokio::time::Instant;

use crate::api::UnmanagedKind;
use crate::engines::CallOutcome;
use crate::reconcile::{ResourceSummary, Service};

const OUTCOMES: [(CallOutcome, &str); 5] = [
    (CallOutcome::Success, "success"),
    (CallOutcome::ClientError, "client_error"),
    (CallOutcome::Throttled, "throttled"),
    (CallOutcome::ServerError, "server_error"),
    (CallOutcome::NoReply, "no_reply"),
];
const DELAY_BUCKETS: [f64; 12] = [0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 300.0, 900.0, 3600.0];

/// What this process is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    /// It does not lead, and cannot tell who does.
    #[default]
    CutOff,
    Standby,
    Listing,
    Serving,
}

#[derive(Debug, Default)]
pub struct Metrics {
    phase: Mutex<Phase>,
    /// The kinds whose watch keeps failing.
    failing_watches: Mutex<BTreeSet<&'static str>>,
    /// An Engine's series last as long as its loop.
    engines: Mutex<BTreeMap<String, Weak<EngineMetrics>>>,
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Metrics {
    pub fn phase(&self) -> Phase {
        *locked(&self.phase)
    }

    pub fn enter(&self, phase: Phase) {
        *locked(&self.phase) = phase;
    }

    pub fn set_watch_failing(&self, kind: &'static str, is_failing: bool) {
        let mut failing = locked(&self.failing_watches);
        _ = if is_failing { failing.insert(kind) } else { failing.remove(kind) };
    }

    pub fn failing_watch(&self) -> Option<&'static str> {
        locked(&self.failing_watches).first().copied()
    }

    pub fn engine(&self, name: &str) -> Arc<EngineMetrics> {
        let mut engines = locked(&self.engines);
        engines.get(name).and_then(Weak::upgrade).unwrap_or_else(|| {
            let engine = Arc::default();
            engines.retain(|_, engine| engine.strong_count() > 0);
            engines.insert(name.to_owned(), Arc::downgrade(&engine));
            engine
        })
    }

    /// Only Engines that exist: an `engineRef` can hold any text.
    pub fn served(&self) -> Vec<(String, Service, Arc<EngineMetrics>)> {
        let engines = locked(&self.engines);
        let served = engines.iter().filter_map(|(name, engine)| {
            let engine = engine.upgrade()?;
            let service = (*locked(&engine.service))?;
            Some((name.clone(), service, engine))
        });
        served.collect()
    }
}

#[derive(Debug)]
pub struct EngineMetrics {
    pub calls: [(&'static str, Counter); OUTCOMES.len()],
    pub throttled_seconds: Counter<f64, AtomicU64>,
    pub corrections: Counter,
    pub time_to_enforce: Histogram,
    pub time_to_revoke: Histogram,
    service: Mutex<Option<Service>>,
    /// `None` until it has been counted.
    unmanaged: Mutex<Option<[usize; 3]>>,
    /// Or when the loop began, until a scan succeeds.
    last_good_scan: Mutex<Instant>,
    /// Each resource holds a reference to its summary, so it is counted for exactly as long as it exists.
    summaries: Mutex<BTreeSet<Arc<ResourceSummary>>>,
}

impl Default for EngineMetrics {
    fn default() -> Self {
        Self {
            calls: OUTCOMES.map(|(_, label)| (label, Counter::default())),
            throttled_seconds: Counter::default(),
            corrections: Counter::default(),
            time_to_enforce: Histogram::new(DELAY_BUCKETS),
            time_to_revoke: Histogram::new(DELAY_BUCKETS),
            service: Mutex::default(),
            unmanaged: Mutex::default(),
            last_good_scan: Mutex::new(Instant::now()),
            summaries: Mutex::default(),
        }
    }
}

impl EngineMetrics {
    pub fn call_ended(&self, outcome: CallOutcome) {
        if let Some((_, (_, calls))) = OUTCOMES.iter().zip(&self.calls).find(|((known, _), _)| *known == outcome) {
            calls.inc();
        }
    }

    pub fn set_service(&self, service: Option<Service>) {
        *locked(&self.service) = service;
    }

    pub fn set_unmanaged(&self, counts: [usize; 3]) {
        *locked(&self.unmanaged) = Some(counts);
    }

    pub fn unmanaged(&self) -> impl Iterator<Item = (UnmanagedKind, usize)> + use<> {
        UnmanagedKind::ALL.into_iter().zip((*locked(&self.unmanaged)).into_iter().flatten())
    }

    pub fn scan_succeeded(&self) {
        *locked(&self.last_good_scan) = Instant::now();
    }

    pub fn scan_age(&self) -> Duration {
        locked(&self.last_good_scan).elapsed()
    }

    /// Counts one resource until the result is dropped.
    pub fn count(&self, summary: ResourceSummary) -> Arc<ResourceSummary> {
        let mut summaries = locked(&self.summaries);
        summaries.get(&summary).cloned().unwrap_or_else(|| {
            let summary = Arc::new(summary);
            summaries.insert(summary.clone());
            summary
        })
    }

    /// The number of resources in each group. Summaries for which `group` gives nothing are left out.
    pub fn count_by<G: Ord>(&self, group: impl Fn(&ResourceSummary) -> Option<G>) -> BTreeMap<G, usize> {
        let mut counts = BTreeMap::new();
        for summary in locked(&self.summaries).iter() {
            if let Some(group) = group(summary) {
                *counts.entry(group).or_default() += Arc::strong_count(summary) - 1;
            }
        }
        counts
    }
}
