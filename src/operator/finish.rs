//! The one exit of every pass: statuses, finalizers, Events and timers.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::{StreamExt, stream};
use jiff::Timestamp;
use serde_json::Value;

use super::conditions::{self, READY, whole_seconds};
use super::queue::{FIRST_RETRY, LONGEST_RETRY_OF_REVOCATION, after, backoff};
use super::record::digest;
use super::status::{self, ITEMS_SHOWN, Report, Subject};
use super::worker::{Resource, Worker};
use super::{Shared, audit};
use crate::api::{Condition, Correction, Declared, DeletionPolicy, Key, Memory, Mode, Reason, Truth};
use crate::grants::{Entry, Problem, listing};
use crate::plan::{Change, Outcome, show};

/// The API server serves the most with this many writes in flight.
const CLUSTER_WRITES: usize = 32;
const LONGEST_RETRY: Duration = Duration::from_mins(5);

/// How a pass ended for one resource.
pub(super) struct Ending {
    pub report: Report,
    /// Try again, later after each failure.
    pub retry: bool,
    /// Try again at this time, when a change that is left falls due.
    pub not_before: Option<Timestamp>,
    pub confirmed: Vec<Change>,
}

impl Ending {
    /// The engine could not be asked, so all that the resource remembers stays as it is.
    pub fn held(mut outcome: Outcome, problem: Problem, retry: bool) -> Self {
        outcome.intent.findings.problems.push(problem);
        Self { report: Report { outcome, pending: None, seen: false }, retry, not_before: None, confirmed: Vec::new() }
    }
}

/// A status that is ready to be written.
pub(super) struct Draft {
    status: Value,
    conditions: Vec<Condition>,
    inventory: u64,
}

enum Write {
    Status(Draft),
    LetGo,
}

impl Resource {
    pub(super) fn draft_intent(&self, entry: &Entry, report: &Report) -> Draft {
        let mut draft = self.draft(&entry.declared, &entry.memory, entry.observes(), report);
        if self.carried.conditions.is_empty() {
            status::keep_only_intent(&mut draft.status);
        }
        draft
    }

    fn draft(&self, declared: &Declared, memory: &Memory, observes: bool, report: &Report) -> Draft {
        let subject =
            Subject { declared, memory, observes, generation: self.record.generation, carried: &self.carried };
        let (status, conditions) = status::render(&subject, report, Timestamp::now());
        Draft { status, conditions, inventory: digest(&memory.inventory) }
    }

    pub(super) async fn save(&mut self, shared: &Shared, key: &Key, draft: Draft) -> anyhow::Result<()> {
        self.saved_inventory = 0;
        self.record.set_status(&shared.cluster, key, draft.status).await?;
        self.announce(shared, key, &draft.conditions);
        self.saved_inventory = draft.inventory;
        // Replacing what has not changed would scatter the heap a little more with every scan.
        if self.carried.conditions != draft.conditions {
            self.carried.conditions = draft.conditions;
        }
        Ok(())
    }

    /// An Event for each condition that has turned bad. An engine's outage is announced once, on the Engine.
    fn announce(&self, shared: &Shared, key: &Key, conditions: &[Condition]) {
        let is_ready = conditions::find(conditions, READY).is_some_and(|ready| ready.status == Truth::True);
        for condition in conditions {
            let is_bad = match condition.name.as_str() {
                READY => condition.status == Truth::False && condition.reason != Reason::EngineUnavailable.to_string(),
                "Drifted" => condition.status == Truth::True && is_ready,
                _ => false,
            };
            let before = conditions::find(&self.carried.conditions, &condition.name);
            if is_bad
                && before
                    .is_none_or(|before| (&before.reason, &before.message) != (&condition.reason, &condition.message))
            {
                shared.events.warning(key, &self.record.uid, &condition.reason, &condition.message);
            }
        }
    }

    fn note_changes(&mut self, shared: &Shared, key: &Key, confirmed: &[Change]) {
        let was_applied = self.carried.was_applied(self.record.generation);
        let (corrections, others): (Vec<&Change>, Vec<&Change>) =
            confirmed.iter().partition(|change| change.restores && was_applied);
        let describe = |changes: &[&Change]| {
            listing(
                changes.iter().map(|change| {
                    format!(
                        "{} of {} from {} to {}",
                        change.field,
                        change.description,
                        show(&change.before),
                        show(&change.after)
                    )
                }),
                3,
            )
        };
        if !corrections.is_empty() {
            let items = corrections.iter().take(ITEMS_SHOWN).map(|change| change.as_drift()).collect();
            let count = i64::try_from(corrections.len()).unwrap_or(i64::MAX);
            self.carried.last_corrected =
                Some(Box::new(Correction { at: whole_seconds(Timestamp::now()), count, items }));
            shared.events.warning(
                key,
                &self.record.uid,
                "DriftCorrected",
                &format!("set the {}", describe(&corrections)),
            );
        }
        // A new resource's first writes are no news, and an Event for each would slow a large install by a third.
        if !others.is_empty() && self.may_revoke {
            shared.events.normal(key, &self.record.uid, "Applied", &format!("set the {}", describe(&others)));
        }
    }
}

impl Worker {
    /// Runs one write to the cluster for each resource.
    pub(super) async fn concurrently<T>(
        &mut self,
        work: Vec<(Key, T)>,
        write: for<'a> fn(
            &'a Shared,
            &'a Key,
            &'a mut Resource,
            T,
        ) -> futures::future::BoxFuture<'a, anyhow::Result<()>>,
    ) -> Vec<(Key, anyhow::Result<()>)> {
        let shared = &*self.shared;
        let taken = work.into_iter().filter_map(|(key, input)| Some((self.resources.remove_entry(&key)?, input)));
        let writes = taken.map(|((key, mut resource), input)| async move {
            let result = write(shared, &key, &mut resource, input).await;
            (key, resource, result)
        });
        let done: Vec<_> = stream::iter(writes.collect::<Vec<_>>()).buffer_unordered(CLUSTER_WRITES).collect().await;
        let put_back = done.into_iter().map(|(key, resource, result)| {
            self.resources.insert(key.clone(), resource);
            (key, result)
        });
        put_back.collect()
    }

    /// A resource's declaration and memory, and whether it only observes.
    fn state_of(&self, key: &Key) -> Option<(&Declared, &Memory, bool)> {
        match &self.session {
            Some(session) => session.catalog.get(key).map(|entry| (&entry.declared, &entry.memory, entry.observes())),
            None => self
                .parked
                .get(key)
                .map(|(declared, memory)| (declared, memory, declared.controls.mode == Mode::Observe)),
        }
    }

    pub(super) async fn finish(&mut self, mut endings: BTreeMap<Key, Ending>) {
        for (key, ending) in &mut endings {
            self.take_note(key, ending);
        }
        let writes =
            endings.iter_mut().filter_map(|(key, ending)| Some((key.clone(), self.decide(key, ending)?))).collect();
        let results = self.concurrently(writes, |shared, key, resource, write| match write {
            Write::Status(draft) => Box::pin(resource.save(shared, key, draft)),
            Write::LetGo => Box::pin(resource.record.set_finalizer(&shared.cluster, key, false)),
        });
        for (key, result) in results.await {
            let (Some(ending), Some(resource)) = (endings.get(&key), self.resources.get_mut(&key)) else { continue };
            if let Err(error) = &result {
                tracing::warn!(resource = %key, %error, "cannot update it in the cluster");
            }
            resource.measure_standing(&self.metrics, key.kind);
            let retry = ending.retry || result.is_err();
            resource.tries = if retry || ending.not_before.is_some() { resource.tries + 1 } else { 0 };
            let longest = if resource.may_revoke || resource.record.deleting {
                LONGEST_RETRY_OF_REVOCATION
            } else {
                LONGEST_RETRY
            };
            self.retries.set(
                &key,
                retry
                    .then(|| after(backoff(resource.tries, FIRST_RETRY, longest)))
                    .into_iter()
                    .chain(ending.not_before)
                    .min(),
            );
            self.expiries.set(&key, ending.report.outcome.intent.next_expiry);
        }
    }

    fn take_note(&mut self, key: &Key, ending: &mut Ending) {
        let Some((_, memory, _)) = self.state_of(key) else { return };
        let report = &mut ending.report;
        if memory.damaged {
            let mut problem =
                Problem::new(Reason::InvalidSpec, "status", "the inventory cannot be read, so nothing is written");
            problem
                .help("it may come from a later release; upgrade, or delete the resource with deletionPolicy: Retain");
            report.problems().push(problem);
        }
        let holds_grants = !memory.inventory.is_empty();
        let Some(resource) = self.resources.get_mut(key) else { return };
        resource.note_changes(&self.shared, key, &ending.confirmed);
        if report.seen {
            resource.may_revoke = report.outcome.revoking;
            if report.pending.is_none() || !ending.confirmed.is_empty() {
                resource.carried.last_handled.clone_from(&resource.record.request);
            }
        } else {
            resource.may_revoke &= holds_grants;
        }
        resource.measure_pass(&self.metrics, ending);
    }

    /// The final write of the pass for one resource. `None` if it is no longer ours.
    fn decide(&self, key: &Key, ending: &mut Ending) -> Option<Write> {
        let ((declared, memory, observes), resource) = (self.state_of(key)?, self.resources.get(key)?);
        if declared.deleting {
            let abandons = observes || declared.controls.deletion_policy == DeletionPolicy::Retain;
            let waits_for = resource
                .dependents
                .iter()
                .find(|other| self.resources.get(other).is_some_and(|other| other.may_revoke));
            match waits_for {
                _ if !resource.record.has_finalizer() => return None,
                _ if abandons && !memory.inventory.is_empty() => {
                    audit::left_behind(&self.name, key, resource.record.generation, &memory.inventory);
                    let grants: usize =
                        memory.inventory.iter().map(|item| item.targets.len() * item.grants.len()).sum();
                    self.shared.events.warning(
                        key,
                        &resource.record.uid,
                        "Retained",
                        &format!("{grants} grants stay in the engine; the audit log lists them"),
                    );
                    return Some(Write::LetGo);
                }
                _ if abandons => return Some(Write::LetGo),
                None if memory.inventory.is_empty() && !memory.damaged => return Some(Write::LetGo),
                Some(other) => {
                    (ending.report.pending, ending.retry) =
                        (Some(format!("waiting until {other} has revoked what this Role gave")), true);
                }
                None => _ = ending.report.pending.get_or_insert_with(|| "revoking its grants".to_owned()),
            }
        }
        ending.report.outcome.intent.findings.sort();
        Some(Write::Status(resource.draft(declared, memory, observes, &ending.report)))
    }
}
