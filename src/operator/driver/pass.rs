//! Makes the calls of one pass. Which calls those are, [`Pass`] decides.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::{StreamExt, stream};
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::environment::{Environment, save_all};
use super::isolate::read_in_parts;
use crate::api::Key;
use crate::engines::http::in_background;
use crate::engines::{Adapter, EngineError, Result};
use crate::plan::{Change, Observed, Query};
use crate::reconcile::{ClusterWrite, Pass, PassReport, Step};

/// How long a pass writes before it lets the queue be looked at again.
const TIME_SLICE: Duration = Duration::from_secs(10);
/// How long to wait for a read from an engine whose last scan failed, and which may be hanging.
const READ_TIMEOUT_IN_OUTAGE: Duration = Duration::from_secs(30);

pub struct Calls<'a> {
    pub environment: &'a dyn Environment,
    pub adapter: &'a dyn Adapter,
    pub edit_waiting: watch::Receiver<bool>,
    /// Once cancelled, no further write to the engine is begun.
    pub stopping: &'a CancellationToken,
    pub began: Instant,
}

enum Ending {
    Finished,
    /// An edit or an expiry came before background work had written anything.
    GaveWay,
}

impl Calls<'_> {
    /// Returns a report for each resource of which there is news.
    pub async fn run(&self, mut pass: Pass<'_>) -> BTreeMap<Key, PassReport> {
        let ending = match pass.outage() {
            // A scan can fail where a small read works, which is worth trying for a revocation.
            Some(error) if !pass.may_revoke() => Err(error.clone()),
            _ if pass.is_background() => in_background(self.converge(&mut pass)).await,
            _ => self.converge(&mut pass).await,
        };
        match ending {
            Ok(Ending::Finished) => pass.finish(self.environment.now()),
            Ok(Ending::GaveWay) => {
                pass.give_way();
                BTreeMap::new()
            }
            Err(error) => pass.fail(&error, self.environment.now()),
        }
    }

    async fn converge(&self, pass: &mut Pass<'_>) -> Result<Ending> {
        if pass.is_early() {
            pass.handle_reading(self.adapter.read_own_access().await?, self.environment.now());
        }
        pass.start(|change| self.adapter.verifies(change), self.environment.now());
        let mut gives_way = pass.is_background();
        loop {
            match pass.next_step() {
                Step::Read(query) => {
                    let reading = tokio::select! {
                        biased;
                        reading = self.read(pass, &query) => reading?,
                        () = self.urgent_work(pass), if gives_way => return Ok(Ending::GaveWay),
                    };
                    pass.handle_reading(reading, self.environment.now());
                }
                Step::Write => {
                    gives_way = false;
                    let finalizers = pass.finalizers();
                    self.save(pass, finalizers).await;
                    let intents = pass.intents(self.environment.now());
                    self.save(pass, intents).await;
                    let was_interrupted = self.write_round(pass).await;
                    pass.end_round(was_interrupted);
                }
                Step::Done => return Ok(Ending::Finished),
            }
        }
    }

    fn time_to_expiry(&self, pass: &Pass<'_>) -> Duration {
        pass.next_expiry().map_or(Duration::MAX, |expiry| self.environment.time_until(expiry))
    }

    fn has_urgent_work(&self, pass: &Pass<'_>) -> bool {
        *self.edit_waiting.borrow() || self.time_to_expiry(pass).is_zero()
    }

    /// Ends when an edit arrives or a grant expires.
    async fn urgent_work(&self, pass: &Pass<'_>) {
        let mut edit_waiting = self.edit_waiting.clone();
        _ = tokio::time::timeout(self.time_to_expiry(pass), edit_waiting.wait_for(|waiting| *waiting)).await;
    }

    async fn read(&self, pass: &Pass<'_>, query: &Query) -> Result<Observed> {
        let reading = match pass.outage() {
            Some(error) => tokio::time::timeout(READ_TIMEOUT_IN_OUTAGE, self.adapter.read(query))
                .await
                .map_err(|_| error.clone())?,
            None => self.adapter.read(query).await,
        };
        match reading {
            Err(error) if pass.should_read_in_parts(query) => {
                read_in_parts(self.adapter, query, error, pass.observed()).await
            }
            reading => reading,
        }
    }

    async fn save(&self, pass: &mut Pass<'_>, writes: Vec<ClusterWrite>) {
        for (key, saved) in save_all(self.environment, writes).await {
            pass.handle_saved(&key, saved, self.environment.now());
        }
    }

    /// Makes the writes of one plan, step by step. Returns whether it stopped early, to let other work go first.
    async fn write_round(&self, pass: &mut Pass<'_>) -> bool {
        let mut begun = 0;
        loop {
            let objects = pass.next_writes(self.environment.now());
            if objects.is_empty() {
                return false;
            }
            let (mut batched, single): (Vec<_>, Vec<_>) =
                objects.iter().partition(|changes| self.batch_size(changes) > 0);
            let writes = single.iter().enumerate().map(|(i, changes)| self.write_object(pass, begun + i, changes));
            let writes = stream::iter(writes.collect::<Vec<_>>()).buffer_unordered(self.adapter.concurrency());
            let mut results: Vec<_> = writes.collect().await;
            // One resource's objects tend to be stored together, and each batch that has any of them rewrites that place.
            batched.sort_by_key(|changes| changes.first().map(|change| &change.resources));
            let size = batched.first().map_or(1, |changes| self.batch_size(changes));
            for (i, batch) in batched.chunks(size).enumerate() {
                results.push(self.write_batch(pass, i == 0, batch.iter().copied().flatten().collect()).await);
            }
            let was_interrupted = results.iter().any(Vec::is_empty);
            for (change, result) in results.into_iter().flatten() {
                pass.handle_write(change, result, self.environment.now());
            }
            if was_interrupted {
                return true;
            }
            begun += objects.len();
        }
    }

    fn batch_size(&self, changes: &[Change]) -> usize {
        changes.first().map_or(0, |change| self.adapter.batch_size(&change.target.kind))
    }

    /// Whether to begin no more writes. One that `is_among_first` goes in any case, so that every pass gets further.
    fn must_stop(&self, pass: &Pass<'_>, is_among_first: bool) -> bool {
        let gives_way = self.began.elapsed() > TIME_SLICE || pass.is_background() && self.has_urgent_work(pass);
        self.stopping.is_cancelled() || gives_way && !is_among_first
    }

    fn audit(&self, pass: &Pass<'_>, change: &Change, result: &Result<()>) {
        if *result != Err(EngineError::Stale) {
            self.environment.audit(change, &|key| pass.generation_of(key), result);
        }
    }

    /// Writes nothing if the pass is to stop.
    async fn write_batch<'c>(
        &self,
        pass: &Pass<'_>,
        is_first: bool,
        changes: Vec<&'c Change>,
    ) -> Vec<(&'c Change, Result<()>)> {
        if self.must_stop(pass, is_first) {
            return Vec::new();
        }
        let results = self.adapter.apply_batch(&changes).await;
        changes.into_iter().zip(results).inspect(|(change, result)| self.audit(pass, change, result)).collect()
    }

    /// Writes nothing if the pass is to stop.
    async fn write_object<'c>(
        &self,
        pass: &Pass<'_>,
        position: usize,
        changes: &'c [Change],
    ) -> Vec<(&'c Change, Result<()>)> {
        let mut results = Vec::new();
        if self.must_stop(pass, position < self.adapter.concurrency()) {
            return results;
        }
        for write in changes.chunk_by(|a, b| a.joint && b.joint) {
            let result = match write {
                [change] => self.adapter.apply(change).await,
                _ => self.adapter.apply_jointly(&write.iter().collect::<Vec<_>>()).await,
            };
            for change in write {
                self.audit(pass, change, &result);
                results.push((change, result.clone()));
            }
        }
        results
    }
}
