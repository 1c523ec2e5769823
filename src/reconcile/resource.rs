//! All that the loop keeps of one namespaced resource, beside its spec and inventory in the catalog.

use std::time::Duration;

use fastrand::Rng;
use jiff::Timestamp;

use super::announcements::Announcer;
use super::backoff::{Backoff, after};
use super::conditions::{self, READY, whole_seconds};
use super::notice::{Notice, ResourceSummary};
use super::object::{Changed, ClusterWrite, ObjectState, Saved, digest};
use super::queue::Cause;
use super::report::PassReport;
use super::status::{self, ITEMS_SHOWN, LastStatus, StatusOf};
use crate::api::{Condition, Correction, Declared, InventoryItem, Key, Reason, SavedState, Stored, Truth};
use crate::plan::Direction;

/// A revocation that still fails after these joins the background work, so that it cannot use up the request budget.
const MAX_URGENT_TRIES: u32 = 5;

#[derive(Debug, Default)]
pub struct Resource {
    object: ObjectState,
    last_status: LastStatus,
    /// The status that is being written: its conditions, and a digest of its inventory.
    unanswered: Option<Box<(Vec<Condition>, u64)>>,
    /// A digest of the inventory that the cluster is known to hold.
    saved_inventory: Option<u64>,
    /// When we found that another operator had been writing for it. One of those writes may yet show up.
    found_applying: Option<Timestamp>,
    /// Its last pass left changes for later, and it has not changed since. The next need not read all of it again.
    resumes: bool,
    /// This pass saves an intent only to correct drift, so the status that says `Progressing` tells of no new spec.
    is_correcting: bool,
    /// Passes in a row that left work undone.
    tries: u32,
    failed_saves: u32,
    /// Something that it depends on has changed, and it may still have grants to revoke for that.
    may_revoke: bool,
    /// For a Role that is being deleted: the resources that granted something through it.
    dependents: Vec<Key>,
    waits_for_dependents: u32,
    latency: Latency,
    announcer: Announcer,
}

/// Times the way from an edit to the engine.
#[derive(Debug, Default)]
struct Latency {
    /// When the oldest edit came that the engine is not yet known to show.
    since: Option<Timestamp>,
    wrote: bool,
    /// Access was taken away, and the time for that is not yet recorded.
    narrowed: bool,
}

impl Resource {
    pub fn new(object: &Stored, last_status: LastStatus, inventory: &[InventoryItem], now: Timestamp) -> Self {
        Self {
            object: ObjectState::new(object),
            saved_inventory: Some(digest(&inventory)),
            found_applying: last_status.was_applying().then_some(now),
            announcer: Announcer::new(last_status.last_written()),
            last_status,
            ..Self::default()
        }
    }

    pub fn object(&self) -> &ObjectState {
        &self.object
    }

    pub fn object_mut(&mut self) -> &mut ObjectState {
        &mut self.object
    }

    pub fn update(&mut self, object: &Stored) -> Changed {
        let changed = self.object.update(object);
        self.resumes &= !changed.request;
        self.saved_inventory.take_if(|_| changed.status);
        changed
    }

    /// Another operator has written this status, and may have written to the engine for it.
    pub fn handle_foreign_status(&mut self, theirs: &LastStatus, now: Timestamp) {
        self.found_applying = theirs.was_applying().then_some(now).or(self.found_applying);
    }

    /// It, or something that it depends on, has changed at the time `since`.
    pub fn mark_affected(&mut self, cause: Cause, since: Timestamp) {
        self.resumes = false;
        if cause == Cause::Edit {
            (self.may_revoke, self.tries) = (true, 0);
        }
        if !cause.is_background() {
            self.latency.since.get_or_insert(since);
        }
    }

    pub fn may_revoke(&self) -> bool {
        self.may_revoke
    }

    /// How pressing its retry is.
    pub fn retry_cause(&self) -> Cause {
        if self.may_revoke && self.tries <= MAX_URGENT_TRIES { Cause::Edit } else { Cause::Retry }
    }

    /// Whether a request for a fresh read has not been served yet.
    pub fn is_requested(&self) -> bool {
        self.object.request() != self.last_status.last_handled.as_ref()
    }

    /// Returns whether it was set before.
    pub fn set_resumes(&mut self, resumes: bool) -> bool {
        std::mem::replace(&mut self.resumes, resumes)
    }

    pub fn begin_correcting(&mut self) {
        self.is_correcting |= self.last_status.was_applied(self.object.generation());
    }

    pub fn found_applying(&self) -> Option<Timestamp> {
        self.found_applying
    }

    /// A time after the last write to the engine that its status tells of.
    pub fn last_written(&self) -> Option<Timestamp> {
        self.last_status.last_written()
    }

    pub fn dependents(&self) -> &[Key] {
        &self.dependents
    }

    pub fn add_dependents(&mut self, dependents: impl IntoIterator<Item = Key>) {
        self.dependents.extend(dependents);
    }

    /// Returns when to see again whether its dependents have revoked.
    pub fn wait_for_dependents(&mut self, now: Timestamp, rng: &mut Rng) -> Timestamp {
        self.waits_for_dependents += 1;
        after(now, Backoff::REVOCATION.delay(self.waits_for_dependents, rng))
    }

    pub fn has_saved(&self, inventory: &[InventoryItem]) -> bool {
        self.saved_inventory == Some(digest(&inventory))
    }

    /// Whether it may grant what `inventory` lists. What the watch has shown of another shard's resource may be out of
    /// date, and only a write proves that it is not.
    pub fn has_intent(&self, inventory: &[InventoryItem]) -> bool {
        self.has_saved(inventory) && !self.object.is_taking_over()
    }

    /// The write that makes its status tell `report`, or `None` if it does already. The first status that only
    /// `saves_intent` is kept short.
    pub fn set_status(
        &mut self,
        (declared, saved): (&Declared, &SavedState),
        report: &PassReport,
        saves_intent: bool,
        now: Timestamp,
        notices: &mut Vec<Notice>,
    ) -> Option<ClusterWrite> {
        let of = StatusOf { declared, saved, generation: self.object.generation(), last: &self.last_status };
        let (mut status, conditions) = status::render(&of, report, now);
        if saves_intent && self.last_status.conditions.is_empty() {
            status::keep_only_intent(&mut status);
        }
        (self.unanswered, self.saved_inventory) =
            (Some(Box::new((conditions, digest(&saved.inventory.as_slice())))), None);
        let write = if saves_intent && self.object.is_taking_over() {
            Some(self.object.rewrite_status(&declared.key, status))
        } else {
            self.object.set_status(&declared.key, status)
        };
        if write.is_none() {
            self.take_status_as_saved(&declared.key, notices);
        }
        write
    }

    pub fn handle_saved(&mut self, key: &Key, saved: Saved, notices: &mut Vec<Notice>) {
        self.object.handle_saved(saved, self.unanswered.is_some());
        self.take_status_as_saved(key, notices);
    }

    /// Returns the time of the next try.
    pub fn handle_unsaved(&mut self, key: &Key, now: Timestamp, rng: &mut Rng, notices: &mut Vec<Notice>) -> Timestamp {
        (self.unanswered, self.failed_saves) = (None, self.failed_saves + 1);
        notices.push(self.summary(key));
        after(now, self.backoff().delay(self.failed_saves, rng))
    }

    /// Takes in how a pass has ended, before its status is written. Returns the time of the next try, if any.
    pub fn handle_report(
        &mut self,
        key: &Key,
        report: &PassReport,
        holds_grants: bool,
        (now, rng): (Timestamp, &mut Rng),
        notices: &mut Vec<Notice>,
    ) -> Option<Timestamp> {
        self.announce_writes(key, report, now, notices);
        self.latency.measure(report, now, notices);
        self.may_revoke = if report.was_read { report.outcome.revoking } else { self.may_revoke && holds_grants };
        if report.was_read && (report.pending.is_none() || !report.confirmed.is_empty()) {
            self.last_status.last_handled = self.object.request().cloned();
        }
        self.tries = if report.retry || report.retry_at.is_some() { self.tries + 1 } else { 0 };
        let backed_off = report.retry.then(|| after(now, self.backoff().delay(self.tries, rng)));
        backed_off.into_iter().chain(report.retry_at).min()
    }

    fn backoff(&self) -> Backoff {
        if self.may_revoke || self.object.is_deleting() { Backoff::REVOCATION } else { Backoff::ROUTINE }
    }

    fn take_status_as_saved(&mut self, key: &Key, notices: &mut Vec<Notice>) {
        let Some((conditions, inventory)) = self.unanswered.take().map(|status| *status) else { return };
        (self.saved_inventory, self.failed_saves) = (Some(inventory), 0);
        // Replacing what has not changed would scatter the heap a little more with every scan.
        if self.last_status.conditions != conditions {
            notices.extend(
                self.turned_bad(&conditions).map(|it| self.object.event(key, true, &it.reason, it.message.clone())),
            );
            self.last_status.conditions = conditions;
        }
        notices.push(self.summary(key));
    }

    /// The conditions that call for an Event. An engine's outage is announced once, on the Engine.
    fn turned_bad<'c>(&self, conditions: &'c [Condition]) -> impl Iterator<Item = &'c Condition> {
        let is_ready = conditions::find(conditions, READY).is_some_and(|ready| ready.status == Truth::True);
        conditions.iter().filter(move |condition| {
            let is_bad = match condition.name.as_str() {
                READY => condition.status == Truth::False && condition.reason != Reason::EngineUnavailable.to_string(),
                "Drifted" => condition.status == Truth::True && is_ready,
                _ => false,
            };
            let before = conditions::find(&self.last_status.conditions, &condition.name);
            is_bad && before.is_none_or(|it| (&it.reason, &it.message) != (&condition.reason, &condition.message))
        })
    }

    fn announce_writes(&mut self, key: &Key, report: &PassReport, now: Timestamp, notices: &mut Vec<Notice>) {
        let was_applied =
            std::mem::take(&mut self.is_correcting) || self.last_status.was_applied(self.object.generation());
        let (corrections, others) = self.announcer.tell_apart(report, was_applied);
        if !corrections.is_empty() {
            let items = corrections.iter().take(ITEMS_SHOWN).map(|change| change.as_drift()).collect();
            let count = i64::try_from(corrections.len()).unwrap_or(i64::MAX);
            self.last_status.last_corrected = Some(Box::new(Correction { at: whole_seconds(now), count, items }));
            notices.push(Notice::Corrected(count.unsigned_abs()));
        }
        let events = self.announcer.events(report, &corrections, others, self.may_revoke);
        notices.extend(events.into_iter().map(|(reason, note)| self.object.announce(key, reason, note)));
    }

    fn summary(&self, key: &Key) -> Notice {
        let find = |name| conditions::find(&self.last_status.conditions, name);
        let is = |name, truth| find(name).is_some_and(|condition| condition.status == truth);
        // A suspended resource keeps its old Ready. A condition read from the cluster need not be in our words.
        let reason = find("Suspended").or_else(|| find(READY)).map(|condition| condition.reason.as_str());
        let reason = reason.filter(|reason| reason.bytes().all(|byte| byte.is_ascii_alphabetic()));
        let summary = ResourceSummary {
            kind: key.kind,
            reason: reason.unwrap_or("Unknown").to_owned(),
            drifted: is("Drifted", Truth::True),
            lacks_consent: is("Consented", Truth::False),
            revoking: self.may_revoke,
        };
        Notice::Summary(key.clone(), Some(summary))
    }
}

impl Latency {
    /// An edit that needed no write is not timed.
    fn measure(&mut self, report: &PassReport, now: Timestamp, notices: &mut Vec<Notice>) {
        let Some(since) = self.since else { return };
        let elapsed = Duration::try_from(now.duration_since(since)).unwrap_or_default();
        self.wrote |= !report.confirmed.is_empty();
        self.narrowed |= report.confirmed.iter().any(|change| change.direction == Direction::Narrows);
        if report.was_read && !report.outcome.revoking && std::mem::take(&mut self.narrowed) {
            notices.push(Notice::Revoked(elapsed));
        }
        if report.was_read && report.pending.is_none() {
            self.since = None;
            notices.extend(std::mem::take(&mut self.wrote).then_some(Notice::Enforced(elapsed)));
        }
    }
}
