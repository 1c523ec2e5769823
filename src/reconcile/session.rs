//! What the loop knows of the engine, from when its Engine is accepted until it goes.

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;
use jiff::Timestamp;

use super::attempts::Attempts;
use super::barrier::Barrier;
use super::polls::{Polled, Polls};
use super::recent_grants::RecentGrants;
use super::scans::{Health, ScanResult, Scans};
use super::unmanaged::UnmanagedTimer;
use crate::api::{EngineSpec, Key};
use crate::engines::{Preflight, Product};
use crate::grants::{Catalog, View};
use crate::plan::{Change, Context, Observed, Planner, Target, TargetIndex};

/// The parts keep their own state. This only keeps them together.
pub struct Session {
    pub product: &'static Product,
    pub started: Timestamp,
    /// How long a write may take to show in reads.
    pub settling_time: Duration,
    pub scans: Scans,
    pub polls: Polls,
    pub attempts: Attempts,
    pub barrier: Barrier,
    pub recent_grants: RecentGrants,
    pub unmanaged: UnmanagedTimer,
    /// The resources that have revoked before the first scan ended. The rest of their work is as urgent.
    pub served_early: BTreeSet<Key>,
    target_index: TargetIndex,
    preflight: Preflight,
    observed: Observed,
    /// What has been read since the present scan began, and so may be newer than what that brings.
    read_during_scan: Observed,
}

impl Session {
    pub fn new(product: &'static Product, now: Timestamp) -> Self {
        Self {
            product,
            started: now,
            settling_time: Duration::ZERO,
            scans: Scans::default(),
            polls: Polls::default(),
            attempts: Attempts::default(),
            barrier: Barrier::default(),
            recent_grants: RecentGrants::default(),
            unmanaged: UnmanagedTimer::default(),
            served_early: BTreeSet::new(),
            target_index: TargetIndex::default(),
            preflight: Preflight::default(),
            observed: Observed::default(),
            read_during_scan: Observed::default(),
        }
    }

    pub fn observed(&self) -> &Observed {
        &self.observed
    }

    pub fn preflight(&self) -> &Preflight {
        &self.preflight
    }

    pub fn planner<'a>(&'a mut self, catalog: &'a Catalog, now: Timestamp) -> (Planner<'a>, &'a mut TargetIndex) {
        let cx = Context { view: View::of(catalog, now), observed: &self.observed };
        (Planner { cx, engine: self.product.rules }, &mut self.target_index)
    }

    /// Forgets the writes that the engine now shows, and returns them.
    pub fn confirm_writes(&mut self, now: Timestamp) -> Vec<Change> {
        self.attempts.confirm(&self.observed, now)
    }

    /// The Engine may point at another server now, so nothing that was read can be trusted.
    pub fn forget_readings(&mut self) {
        (self.scans, self.polls, self.observed) = Default::default();
    }

    pub fn awaits_first_scan(&self) -> bool {
        *self.scans.health() == Health::Unknown
    }

    /// When the next poll is due. There is none while scans fail.
    pub fn next_poll(&self, engine: &EngineSpec) -> Option<Timestamp> {
        let interval = self.product.rules.polling(engine)?.interval(engine)?;
        self.polls.next(interval).filter(|_| *self.scans.health() == Health::Up)
    }

    /// Returns whether a scan is due, and then takes it as started.
    pub fn start_scan_if_due(&mut self, now: Timestamp) -> bool {
        let is_due = self.scans.start_if_due(now);
        if is_due {
            self.read_during_scan = Observed::default();
            self.polls.handle_scan_start(now);
        }
        is_due
    }

    pub fn handle_reading(&mut self, reading: Observed) {
        self.polls.handle_reading(&reading);
        if self.scans.next().is_none() {
            self.read_during_scan.merge(reading.clone());
        }
        self.observed.merge(reading);
    }

    /// Takes in what a poll has read. Returns the resources that govern those objects, or may now.
    pub fn handle_polled(&mut self, Polled { targets, reading }: Polled, catalog: &Catalog) -> BTreeSet<Key> {
        self.handle_reading(reading);
        targets.iter().flat_map(|target| self.concerned_with(target, catalog)).cloned().collect()
    }

    fn concerned_with<'a>(&'a self, target: &Target, catalog: &'a Catalog) -> Vec<&'a Key> {
        let newcomers: Vec<_> = match self.observed.get(target).seen() {
            Some(it) if self.product.rules.support().is_workflow(&target.kind) => {
                catalog.policies_selecting(&target.kind, &target.id, &it.name, it.tags()).collect()
            }
            Some(_) => catalog.exclusive_roles().collect(),
            None => Vec::new(),
        };
        newcomers.into_iter().map(|entry| &entry.declared.key).chain(self.target_index.resources_of(target)).collect()
    }

    /// Returns the reading that the scan's replaces.
    pub fn handle_scan(
        &mut self,
        scan: ScanResult,
        interval: Duration,
        now: Timestamp,
        rng: &mut Rng,
    ) -> Option<Observed> {
        let last = &self.preflight;
        self.preflight = scan.preflight.unwrap_or_else(|| Preflight { missing_rights: Vec::new(), ..last.clone() });
        self.scans.finish(scan.reading.as_ref().err().cloned(), interval, now, rng);
        let newer = std::mem::take(&mut self.read_during_scan);
        let mut reading = scan.reading.ok()?;
        self.polls.handle_good_scan(self.scans.began());
        reading.merge(newer);
        reading.recall(&self.observed);
        Some(std::mem::replace(&mut self.observed, reading))
    }
}
