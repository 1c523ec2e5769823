//! Makes a plan's changes, in its order.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Duration;

use futures::{StreamExt, stream};
use jiff::Timestamp;

use super::attempts::Attempts;
use crate::api::Key;
use crate::engines::{Adapter, EngineError, Result};
use crate::plan::{Change, Target};

pub struct Applier<'a> {
    pub adapter: &'a dyn Adapter,
    pub attempts: &'a mut Attempts,
    pub batch: &'a BTreeSet<Key>,
    /// Asked before each object's changes, with the number of objects begun so far.
    pub may_go_on: &'a (dyn Fn(usize) -> bool + Sync),
    pub on_result: &'a (dyn Fn(&Change, &Result<()>) + Sync),
}

#[derive(Default)]
pub struct Applied {
    /// Every object that a write was sent for, whatever came of it.
    pub touched: Vec<Target>,
    /// It stopped to let other work go first.
    pub interrupted: bool,
}

/// The changes that are due. Both halves of a change that was split wait together, and so do joint changes.
pub fn due<'a>(changes: &'a [Change], attempts: &Attempts, now: Timestamp) -> Vec<&'a Change> {
    let postponed = changes.iter().filter(|change| attempts.postponed(change, now).is_some());
    let unit = |change: &'a Change| (&change.target, (!change.joint).then_some(&change.field));
    let postponed: HashSet<_> = postponed.map(unit).collect();
    changes.iter().filter(|change| !postponed.contains(&unit(change))).collect()
}

impl Applier<'_> {
    pub async fn apply(self, changes: &[&Change]) -> Applied {
        let mut applied = Applied::default();
        let mut failed = HashSet::new();
        for step in changes.chunk_by(|a, b| a.step == b.step) {
            if applied.interrupted
                || self.attempts.blocking(self.batch, Timestamp::now()).is_some_and(|first| first < step[0].direction)
            {
                break;
            }
            let mut by_object = BTreeMap::<&Target, Vec<&Change>>::new();
            for change in step.iter().filter(|change| !failed.contains(&(&change.target, &change.field))) {
                if self.attempts.awaited_restriction(change).is_none() {
                    by_object.entry(&change.target).or_default().push(change);
                }
            }
            let begun = applied.touched.len();
            let work: Vec<_> =
                by_object.into_values().enumerate().map(|(i, changes)| self.apply_to_one(begun + i, changes)).collect();
            let results: Vec<_> = stream::iter(work).buffer_unordered(self.adapter.concurrency()).collect().await;
            applied.interrupted = results.iter().any(Vec::is_empty);
            for (change, result) in results.into_iter().flatten() {
                if result.is_err() {
                    failed.insert((&change.target, &change.field));
                }
                applied.touched.push(change.target.clone());
                self.attempts.record(change, result, self.adapter.settling_time().max(Duration::from_millis(100)));
            }
        }
        applied
    }

    async fn apply_to_one<'c>(&self, begun: usize, changes: Vec<&'c Change>) -> Vec<(&'c Change, Result<()>)> {
        let mut results = Vec::new();
        if (self.may_go_on)(begun) {
            for write in changes.chunk_by(|a, b| a.joint && b.joint) {
                let result = match write {
                    [change] => self.adapter.apply(change).await,
                    _ => self.adapter.apply_jointly(write).await,
                };
                for change in write {
                    if result != Err(EngineError::Stale) {
                        (self.on_result)(change, &result);
                    }
                    results.push((*change, result.clone()));
                }
            }
        }
        results
    }
}
