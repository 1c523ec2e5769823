//! The Engine object: which of its specs is in force, its finalizer, and its status.

use fastrand::Rng;
use jiff::Timestamp;
use serde::Deserialize;

use super::backoff::{Backoff, after};
use super::conditions::{self, Conditions, READY, shortened, whole_seconds};
use super::notice::Notice;
use super::object::{Changed, ClusterWrite, ObjectState, Saved};
use super::scans::Health;
use super::session::Session;
use crate::api::{
    self, EngineSpec, EngineStatus, Key, Reason, ScanFailure, StateReason, Stored, Truth, Unmanaged, compact,
};
use crate::engines::{self, EngineError};
use crate::grants::{Findings, Problem};

pub struct EngineObject {
    key: Key,
    object: ObjectState,
    /// The declared spec if it is valid, else the last that was.
    in_force: Option<EngineSpec>,
    findings: Findings,
    status: EngineStatus,
    unmanaged: Option<Unmanaged>,
    /// The status that is being written.
    unanswered: Option<EngineStatus>,
    /// When to see whether its finalizer or status needs a write.
    next_update: Option<Timestamp>,
    failed_saves: u32,
}

impl EngineObject {
    pub fn new(key: Key, object: &Stored) -> Self {
        let status = EngineStatus::deserialize(object.status()).unwrap_or_default();
        let last_good = status.last_good_spec.as_deref().and_then(|json| serde_json::from_str(json).ok());
        let mut engine = Self {
            key,
            object: ObjectState::new(object),
            in_force: last_good.filter(|spec| engines::check(spec).problems.is_empty()),
            findings: Findings::default(),
            unmanaged: status.unmanaged.clone(),
            status,
            unanswered: None,
            next_update: Some(Timestamp::MIN),
            failed_saves: 0,
        };
        engine.judge(object);
        engine
    }

    pub fn in_force(&self) -> Option<&EngineSpec> {
        self.in_force.as_ref()
    }

    pub fn next_update(&self) -> Option<Timestamp> {
        self.next_update
    }

    /// Takes in a later version of this Engine. Returns `None` if `object` is another of the same name.
    pub fn update(&mut self, object: &Stored) -> Option<Changed> {
        let changed = self.object.is_of(object).then(|| self.object.update(object))?;
        if changed.spec {
            self.judge(object);
        }
        self.mark_outdated();
        Some(changed)
    }

    pub fn expect_list(&mut self) {
        self.object.expect_list();
    }

    pub fn set_unmanaged(&mut self, unmanaged: Unmanaged) {
        if self.unmanaged.as_ref() != Some(&unmanaged) {
            self.unmanaged = Some(unmanaged);
            self.mark_outdated();
        }
    }

    /// Something that its status tells of has changed. A write that is failing keeps to its backoff.
    pub fn mark_outdated(&mut self) {
        self.next_update.get_or_insert(Timestamp::MIN);
    }

    /// It keeps its finalizer while it `is_used` by any resource, since revoking needs its credentials.
    pub fn next_write(&mut self, session: Option<&Session>, is_used: bool, now: Timestamp) -> Option<ClusterWrite> {
        self.next_update.take_if(|time| *time <= now)?;
        match (self.object.is_deleting(), self.object.has_finalizer()) {
            (true, _) if !is_used => return self.object.set_finalizer(&self.key, false),
            (false, false) => return self.object.set_finalizer(&self.key, true),
            _ => {}
        }
        let status = self.render(session, now)?;
        let write = self.object.set_status(&self.key, compact(&status));
        if write.is_some() {
            self.unanswered = Some(status);
        } else {
            self.status = status;
        }
        write
    }

    /// Returns an Event if the write has changed what Ready says.
    pub fn handle_saved(&mut self, saved: Saved) -> Option<Notice> {
        self.object.handle_saved(saved, self.unanswered.is_some());
        self.failed_saves = 0;
        let Some(status) = self.unanswered.take() else {
            // The status follows the finalizer.
            self.mark_outdated();
            return None;
        };
        let before = std::mem::replace(&mut self.status, status);
        let ready = conditions::find(&self.status.conditions, READY).filter(|ready| ready.status != Truth::Unknown)?;
        let is_news = conditions::find(&before.conditions, READY)
            .is_none_or(|was| (was.status, &was.reason, &was.message) != (ready.status, &ready.reason, &ready.message));
        is_news
            .then(|| self.object.event(&self.key, ready.status == Truth::False, &ready.reason, ready.message.clone()))
    }

    pub fn handle_unsaved(&mut self, now: Timestamp, rng: &mut Rng) {
        (self.unanswered, self.failed_saves) = (None, self.failed_saves + 1);
        self.next_update = Some(after(now, Backoff::REVOCATION.delay(self.failed_saves, rng)));
    }

    fn judge(&mut self, object: &Stored) {
        match api::decode::<EngineSpec>(&object.spec()) {
            Ok(spec) => {
                self.findings = engines::check(&spec);
                self.in_force = Some(spec).filter(|_| self.findings.problems.is_empty()).or(self.in_force.take());
            }
            Err(cause) => {
                self.findings = Findings::default();
                self.findings.problem(Reason::InvalidSpec, "spec", format!("cannot be read: {cause}"));
            }
        }
        self.findings.sort();
    }

    /// `None` after a restart, until the first scan has something to say.
    fn render(&self, session: Option<&Session>, now: Timestamp) -> Option<EngineStatus> {
        let health = session.map_or(&Health::Unknown, |session| session.scans.health());
        if *health == Health::Unknown
            && session.is_some()
            && self.status.observed_generation == self.object.generation()
        {
            return None;
        }
        let missing_rights = session.map(|session| session.preflight().missing_rights.clone()).unwrap_or_default();
        let mut problems = self.findings.problems.clone();
        problems.extend(missing_rights.iter().map(|right| Problem::new(Reason::EngineUnavailable, "", right)));
        let mut last_scan_failure = self.status.last_scan_failure.clone();
        if let Health::Down(error) = health {
            problems.push(Problem::new(
                if let EngineError::Rejected(..) = error { Reason::EngineUnavailable } else { error.reason() },
                "",
                error.to_string(),
            ));
            let was_failing =
                conditions::find(&self.status.conditions, READY).is_some_and(|ready| ready.status == Truth::False);
            let continued = last_scan_failure.filter(|failure| was_failing && failure.message == error.to_string());
            last_scan_failure =
                continued.or_else(|| Some(ScanFailure { at: whole_seconds(now), message: error.to_string() }));
        }

        let mut conditions = Conditions::new(&self.status.conditions, self.object.generation(), now);
        match problems.first() {
            Some(first) => conditions.failing(first, &problems, ""),
            None if self.object.is_deleting() => {
                conditions.progressing("waiting until the resources that use it are deleted");
            }
            None if *health == Health::Unknown => conditions.progressing("reading the engine"),
            None => conditions.set(READY, Truth::True, StateReason::Connected, "the last scan succeeded"),
        }
        let product = session.map(|session| {
            let version = session
                .preflight()
                .version
                .as_ref()
                .map(|version| format!(" {}", shortened(version)))
                .unwrap_or_default();
            format!("{}{version}", session.product.rules.support().product)
        });
        let warnings = self.findings.warnings.iter().map(|warning| warning.message.clone());
        let scanning = session.is_some_and(|session| session.scans.next().is_none_or(|next| next <= now));
        Some(EngineStatus {
            observed_generation: self.object.generation(),
            conditions: conditions.into_list(),
            product,
            missing_rights,
            last_scan_failure,
            unmanaged: self.unmanaged.clone(),
            warnings: warnings
                .chain(session.and_then(|session| session.polls.warning()))
                .chain(session.iter().flat_map(|session| session.observed().warnings.iter().take(20).cloned()))
                .collect(),
            last_good_spec: self.in_force.as_ref().map(|spec| compact(spec).to_string()),
            last_handled_reconcile_at: if scanning {
                self.status.last_handled_reconcile_at.clone()
            } else {
                self.object.request().cloned()
            },
        })
    }
}
