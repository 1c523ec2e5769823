//! One pass over a batch of resources: read, plan, save intent, apply, read back.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::{Duration, Instant};

use jiff::Timestamp;

use super::apply::{self, Applied, Applier};
use super::audit;
use super::finish::Ending;
use super::queue::{Batch, Cause};
use super::record::digest;
use super::session::{Health, Session};
use super::status::Report;
use super::worker::Worker;
use crate::api::{Key, Reason};
use crate::engines::{EngineError, Result};
use crate::grants::Problem;
use crate::plan::{Change, Direction, MOST_ROUNDS, Observed, Outcome, Plan, Query};

/// What is read can name more to read.
const MOST_READS: usize = 4;
/// How long a pass writes before it lets the queue be looked at again.
const TIME_SLICE: Duration = Duration::from_secs(10);
pub(super) const APPLYING: &str = "applying changes";

pub(super) struct Pass {
    pub cause: Cause,
    pub batch: BTreeSet<Key>,
    /// See [`Batch::ceiling`].
    pub ceiling: Direction,
    began: Instant,
    /// Writes that the engine has been seen to hold.
    pub confirmed: Vec<Change>,
    /// Resources whose intent cannot be saved, and why. They may revoke, but not grant.
    pub unsaved: BTreeMap<Key, Problem>,
    pub interrupted: bool,
}

impl Worker {
    pub(super) async fn reconcile(&mut self, Batch { cause, keys, ceiling }: Batch) {
        let (batch, gone): (BTreeSet<Key>, _) = keys.into_iter().partition(|key| self.resources.contains_key(key));
        self.queue.served(&gone);
        let mut pass = Pass {
            cause,
            batch,
            ceiling,
            began: Instant::now(),
            confirmed: Vec::new(),
            unsaved: BTreeMap::new(),
            interrupted: false,
        };
        let endings = if let Some(mut session) = self.session.take() {
            session.editing.send_replace(cause == Cause::Edit);
            let endings = self.serve(&mut session, &mut pass).await;
            session.editing.send_replace(false);
            self.session = Some(session);
            endings
        } else {
            self.queue.served(&pass.batch);
            let state = if self.engine.is_some() { "is refused" } else { "does not exist" };
            let problem =
                Problem::new(Reason::ReferenceNotFound, "spec.engineRef.name", format!("Engine {} {state}", self.name));
            pass.batch.into_iter().map(|key| (key, Ending::held(Outcome::default(), problem.clone(), false))).collect()
        };
        self.finish(endings).await;
    }

    async fn serve(&mut self, session: &mut Session, pass: &mut Pass) -> BTreeMap<Key, Ending> {
        for (key, resource) in pass.batch.iter().filter_map(|key| self.resources.get_key_value(key)) {
            session.catalog.set_requested(key, resource.record.request != resource.carried.last_handled);
        }
        let planned = match &session.health {
            // A scan can fail where a small read works, and an edit may be a revocation.
            Health::Down(error) if pass.cause != Cause::Edit => Err(error.clone()),
            _ if pass.cause.is_background() => crate::engines::http::in_background(self.converge(session, pass)).await,
            _ => self.converge(session, pass).await,
        };
        if !matches!(planned, Ok(None)) {
            self.queue.served(&pass.batch);
        }
        match planned {
            Ok(Some(plan)) => self.conclude(session, pass, plan),
            Ok(None) => {
                pass.batch.iter().for_each(|key| self.queue.push(key.clone(), pass.cause));
                BTreeMap::new()
            }
            Err(error) => {
                session.doubt();
                for key in pass.batch.iter().filter(|_| pass.cause.needs_fresh_read()) {
                    session.attempts.mark_unread(key);
                }
                let retry = session.health == Health::Up || pass.cause == Cause::Edit;
                let (planner, ledger) = session.planner(Timestamp::now());
                let hold = |key: &Key| {
                    let mut intent = planner.index(key, ledger).0;
                    // The rest was found against a reading that no longer counts.
                    intent.findings.problems = planner
                        .cx
                        .view
                        .catalog
                        .get(key)
                        .map(|entry| entry.findings.problems.clone())
                        .unwrap_or_default();
                    (key.clone(), Ending::held(Outcome { intent, ..Outcome::default() }, error.as_problem(), retry))
                };
                pass.batch.iter().map(hold).collect()
            }
        }
    }

    /// Returns the plan that is left at the end, or `None` if the pass gave way before it had read enough.
    async fn converge(&mut self, session: &mut Session, pass: &mut Pass) -> Result<Option<Plan>> {
        let adapter = session.client()?;
        let cached = self.plan(session, pass);
        let mut query = Query::default();
        for (key, outcome) in &cached.outcomes {
            let resumes = self.resources.get_mut(key).is_some_and(|resource| std::mem::take(&mut resource.resumes));
            if pass.cause.needs_fresh_read() && !resumes {
                query.extend(outcome.intent.reads.clone());
            }
        }
        let writing = apply::due(&cached.changes, &session.attempts, Timestamp::now());
        for change in writing.into_iter().filter(|change| change.direction <= pass.ceiling) {
            if adapter.verifies(change) && session.health == Health::Up {
                query.targets.remove(&change.target);
            } else {
                query.targets.insert(change.target.clone());
            }
        }
        let mut edit_waiting = self.inbox.edit_waiting.subscribe();
        let gives_way = pass.cause.is_background();
        let mut plan = tokio::select! {
            biased;
            plan = self.read_and_plan(session, pass, query, cached) => plan?,
            _ = edit_waiting.wait_for(|waiting| *waiting), if gives_way => return Ok(None),
        };
        self.add_finalizers(pass).await;

        for _ in 0..MOST_ROUNDS {
            let applied = self.write(session, pass, &mut plan).await?;
            pass.interrupted = applied.interrupted;
            if applied.touched.is_empty() {
                break;
            }
            // Until it is read back, what was written to is unknown.
            let mut written = Observed::default();
            applied.touched.iter().for_each(|target| written.mark_unreadable(target.clone(), "it was not read back"));
            session.absorb(written);
            plan = self
                .read_and_plan(
                    session,
                    pass,
                    Query { targets: applied.touched.into_iter().collect(), ..Query::default() },
                    Plan::default(),
                )
                .await?;
            if pass.interrupted {
                break;
            }
        }
        Ok(Some(plan))
    }

    fn plan(&self, session: &mut Session, pass: &mut Pass) -> Plan {
        let now = Timestamp::now();
        pass.confirmed.extend(session.attempts.confirm(&session.observed));
        let unsettled = self.unsettled(session, &pass.batch, now);
        let takes_turns = pass.ceiling < Direction::Widens || session.attempts.awaits_others(&pass.batch, now);
        let (planner, ledger) = session.planner(now);
        let mut plan = planner.plan(&pass.batch, ledger, &|key| unsettled.contains(key));
        if takes_turns {
            planner.split_replacements(&mut plan);
        }
        plan
    }

    /// The resources for which a write, ours or the last operator's, may yet show up.
    pub(super) fn unsettled(&self, session: &Session, batch: &BTreeSet<Key>, now: Timestamp) -> HashSet<Key> {
        let ours = session.attempts.unsettled(now).flat_map(|change| &change.resources);
        let lags = |key: &Key| {
            session.catalog.get(key).is_some_and(|entry| {
                !entry.observes() && session.attempts.lags(&entry.memory.inventory, &session.observed, now)
            })
        };
        ours.chain(batch.iter().filter(|key| self.inherits_writes(session, key, now) || lags(key))).cloned().collect()
    }

    fn inherits_writes(&self, session: &Session, key: &Key, now: Timestamp) -> bool {
        self.resources.get(key).is_some_and(|resource| resource.found_applying)
            && session.started.checked_add(session.settling_time()).is_ok_and(|settled| now < settled)
    }

    /// Reads `query`, and then whatever the plan finds unknown. `plan` stands if there is nothing to read.
    async fn read_and_plan(
        &self,
        session: &mut Session,
        pass: &mut Pass,
        mut query: Query,
        mut plan: Plan,
    ) -> Result<Plan> {
        let mut asked = Query::default();
        for _ in 0..MOST_READS {
            query.extend(plan.unknown());
            query.targets.retain(|target| !asked.targets.contains(target));
            query.names.retain(|name| !asked.names.contains(name));
            if query.is_empty() {
                break;
            }
            session.read(&query).await?;
            asked.extend(std::mem::take(&mut query));
            plan = self.plan(session, pass);
        }
        Ok(plan)
    }

    async fn add_finalizers(&mut self, pass: &mut Pass) {
        let lacking = pass
            .batch
            .iter()
            .filter(|key| self.resources.get(key).is_some_and(|it| !it.record.deleting && !it.record.has_finalizer()));
        let lacking: Vec<_> = lacking.map(|key| (key.clone(), ())).collect();
        let results = self.concurrently(lacking, |shared, key, resource, ()| {
            Box::pin(resource.record.set_finalizer(&shared.cluster, key, true))
        });
        pass.note_unsaved(results.await);
    }

    /// Saves the intent for the changes that are due, and makes them.
    async fn write(&mut self, session: &mut Session, pass: &mut Pass, plan: &mut Plan) -> Result<Applied> {
        let (adapter, now) = (session.client()?, Timestamp::now());
        session.attempts.forget_unplanned(
            |key| pass.batch.contains(key) || !self.resources.contains_key(key),
            &plan.changes,
            now,
        );
        for (key, outcome) in &plan.outcomes {
            if outcome.intent.unknown.is_empty() {
                session.attempts.mark_read(key);
            } else if pass.cause.needs_fresh_read() {
                session.attempts.mark_unread(key);
            }
        }
        let mut changes = apply::due(&plan.changes, &session.attempts, now);
        changes.retain(|change| change.direction <= pass.ceiling);
        hold_back(&mut changes, |change| {
            change.direction != Direction::Narrows
                && change.resources.iter().any(|key| self.inherits_writes(session, key, now))
        });

        let mut saving = Vec::new();
        for key in changes.iter().flat_map(|change| &change.resources).collect::<BTreeSet<_>>() {
            let (Some(mut outcome), Some(resource)) = (plan.outcomes.remove(key), self.resources.get(key)) else {
                continue;
            };
            session.catalog.remember(key, outcome.planned());
            // Problems wait for the final status, which says that all that can be done has been.
            let problems = std::mem::take(&mut outcome.intent.findings.problems);
            let mut report = Report { outcome, pending: Some(APPLYING.to_owned()), seen: true };
            let is_new =
                resource.saved_inventory != digest(&report.outcome.inventory) && !pass.unsaved.contains_key(key);
            saving.extend(
                session
                    .catalog
                    .get(key)
                    .filter(|_| is_new)
                    .map(|entry| (key.clone(), resource.draft_intent(entry, &report))),
            );
            *report.problems() = problems;
            plan.outcomes.insert(key.clone(), report.outcome);
        }
        pass.note_unsaved(
            self.concurrently(saving, |shared, key, resource, draft| Box::pin(resource.save(shared, key, draft))).await,
        );
        hold_back(&mut changes, |change| {
            change.added().next().is_some() && change.resources.iter().any(|key| pass.unsaved.contains_key(key))
        });

        let may_go_on = |begun: usize| {
            let gives_way =
                pass.began.elapsed() > TIME_SLICE || pass.cause.is_background() && *self.inbox.edit_waiting.borrow();
            !self.shared.stopping.is_cancelled() && (begun < adapter.concurrency() || !gives_way)
        };
        let generation_of = |key: &Key| self.resources.get(key).map_or(0, |resource| resource.record.generation);
        let on_result = |change: &Change, result: &Result<()>| audit::write(&self.name, change, generation_of, result);
        Ok(Applier {
            adapter: &*adapter,
            attempts: &mut session.attempts,
            batch: &pass.batch,
            may_go_on: &may_go_on,
            on_result: &on_result,
        }
        .apply(&changes)
        .await)
    }
}

impl Pass {
    fn note_unsaved(&mut self, results: Vec<(Key, anyhow::Result<()>)>) {
        for (key, error) in results.into_iter().filter_map(|(key, result)| Some((key, result.err()?))) {
            tracing::warn!(resource = %key, %error, "cannot save its intent, so nothing is granted for it yet");
            self.unsaved.insert(
                key,
                EngineError::unavailable("the intent cannot be saved in the cluster, so nothing new is granted")
                    .as_problem(),
            );
        }
    }
}

/// Drops the changes that must wait, and those of a later direction, which are safe only after them.
fn hold_back(changes: &mut Vec<&Change>, waits: impl Fn(&Change) -> bool) {
    let first = changes.iter().find(|change| waits(change)).map(|change| change.direction);
    changes.retain(|change| !waits(change) && first.is_none_or(|first| change.direction <= first));
}
