//! The Engine object: which of its specs is in force, its finalizer, and its status.

use jiff::Timestamp;
use serde::Deserialize;

use super::Shared;
use super::conditions::{self, Conditions, READY, shortened, whole_seconds};
use super::record::Record;
use super::session::{Health, Session};
use crate::api::{self, EngineSpec, EngineStatus, Key, Reason, ScanFailure, Truth, compact};
use crate::cluster::Stored;
use crate::engines;
use crate::grants::{Findings, Problem};

pub struct EngineObject {
    key: Key,
    pub record: Record,
    /// The declared spec if it is valid, else the last that was.
    pub in_force: Option<EngineSpec>,
    findings: Findings,
    status: EngineStatus,
}

impl EngineObject {
    pub fn new(key: Key, object: &Stored) -> Self {
        let status = EngineStatus::deserialize(object.status()).unwrap_or_default();
        let in_force = status.last_good_spec.as_deref().and_then(|json| serde_json::from_str(json).ok());
        let in_force = in_force.filter(|spec| engines::check(spec).problems.is_empty());
        let mut engine = Self { key, record: Record::new(object), in_force, findings: Findings::default(), status };
        engine.judge(object);
        engine
    }

    pub fn judge(&mut self, object: &Stored) {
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

    /// `users` is the number of resources that refer to it. It outlives them, since revoking needs its credentials.
    pub async fn write(&mut self, shared: &Shared, session: Option<&Session>, users: usize) -> anyhow::Result<()> {
        if self.record.deleting && users == 0 {
            return self.record.set_finalizer(&shared.cluster, &self.key, false).await;
        }
        if !self.record.deleting {
            self.record.set_finalizer(&shared.cluster, &self.key, true).await?;
        }
        let Some(status) = self.render(session, Timestamp::now()) else { return Ok(()) };
        self.record.set_status(&shared.cluster, &self.key, compact(&status)).await?;
        let summary = |status: &EngineStatus| {
            conditions::find(&status.conditions, READY)
                .map(|ready| (ready.status, ready.reason.clone(), ready.message.clone()))
        };
        match summary(&status).filter(|new| Some(new) != summary(&self.status).as_ref()) {
            Some((Truth::False, reason, message)) => {
                tracing::warn!(engine = self.key.name, reason, message);
                shared.events.warning(&self.key, &self.record.uid, &reason, &message);
            }
            Some((Truth::True, reason, message)) => {
                shared.events.normal(&self.key, &self.record.uid, &reason, &message);
            }
            _ => {}
        }
        self.status = status;
        Ok(())
    }

    /// `None` after a restart, until the first scan has something to say.
    fn render(&self, session: Option<&Session>, now: Timestamp) -> Option<EngineStatus> {
        let health = session.map_or(&Health::Unknown, |session| &session.health);
        if *health == Health::Unknown && session.is_some() && self.status.observed_generation == self.record.generation
        {
            return None;
        }
        let missing_rights = session.map(|session| session.preflight.missing_rights.clone()).unwrap_or_default();
        let mut problems = self.findings.problems.clone();
        problems.extend(missing_rights.iter().map(|right| Problem::new(Reason::EngineUnavailable, "", right)));
        let mut last_scan_failure = self.status.last_scan_failure.clone();
        if let Health::Down(error) = health {
            problems.push(Problem::new(
                if error.reason().is_transient() { error.reason() } else { Reason::EngineUnavailable },
                "",
                error.to_string(),
            ));
            let was_failing =
                conditions::find(&self.status.conditions, READY).is_some_and(|ready| ready.status == Truth::False);
            let continued = last_scan_failure.filter(|failure| was_failing && failure.message == error.to_string());
            last_scan_failure =
                continued.or_else(|| Some(ScanFailure { at: whole_seconds(now), message: error.to_string() }));
        }

        let mut conditions = Conditions::new(&self.status.conditions, self.record.generation, now);
        match problems.first() {
            Some(first) => conditions.failing(first, &problems, ""),
            None if self.record.deleting => {
                conditions.progressing("waiting until the resources that use it are deleted");
            }
            None if *health == Health::Unknown => conditions.progressing("reading the engine"),
            None => conditions.set(READY, Truth::True, "Connected", "the last scan succeeded"),
        }
        let product = session.map(|session| {
            let version = session
                .preflight
                .version
                .as_ref()
                .map(|version| format!(" {}", shortened(version)))
                .unwrap_or_default();
            format!("{}{version}", session.product.rules.support().product)
        });
        let warnings = self.findings.warnings.iter().map(|warning| warning.message.clone());
        let scanning = session.is_some_and(|session| session.is_scanning() || session.next_scan <= now);
        Some(EngineStatus {
            observed_generation: self.record.generation,
            conditions: conditions.into_list(),
            product,
            missing_rights,
            last_scan_failure,
            warnings: warnings
                .chain(session.iter().flat_map(|session| session.observed.warnings.iter().take(20).cloned()))
                .collect(),
            last_good_spec: self.in_force.as_ref().map(|spec| compact(spec).to_string()),
            last_handled_reconcile_at: if scanning {
                self.status.last_handled_reconcile_at.clone()
            } else {
                self.record.request.clone()
            },
        })
    }
}
