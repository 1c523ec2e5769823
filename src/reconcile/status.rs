//! Builds a namespaced resource's status. The same facts always give the same status.

use jiff::{SignedDuration, Timestamp};
use serde_json::{Map, Value};

use super::conditions::{self, Conditions, READY, shortened};
use super::report::PassReport;
use crate::api::{
    Condition, ConsentState, Correction, Declared, Drift, Reason, SavedState, StateReason, Status, Truth, compact,
};
use crate::grants::observes;
use crate::plan::Change;

pub const ITEMS_SHOWN: usize = 10;
const NAMES_SHOWN: usize = 50;
const SUMMARY_LENGTH: usize = 80;

/// The parts of a resource's last status that carry over into the next.
#[derive(Debug, Default)]
pub struct LastStatus {
    pub conditions: Vec<Condition>,
    pub last_corrected: Option<Box<Correction>>,
    pub last_handled: Option<String>,
    /// See [`crate::api::StoredStatus::undecoded`].
    pub undecoded: Map<String, Value>,
}

impl LastStatus {
    pub fn from_stored(status: Status, undecoded: Map<String, Value>) -> Self {
        let last_corrected = status.drift.and_then(|drift| drift.last_corrected).map(Box::new);
        Self {
            conditions: status.conditions,
            last_corrected,
            last_handled: status.last_handled_reconcile_at,
            undecoded,
        }
    }

    /// Whether a write may have been under way, or unanswered, when the status was written.
    pub fn was_applying(&self) -> bool {
        let ready = conditions::find(&self.conditions, READY);
        ready.is_some_and(|ready| is_progressing(ready) || ready.reason == Reason::EngineUnavailable.to_string())
    }

    /// A time after the last write that the status tells of.
    pub fn last_written(&self) -> Option<Timestamp> {
        let ready = conditions::find(&self.conditions, READY).map(|ready| ready.last_transition_time);
        let second = ready.max(self.last_corrected.as_ref().map(|correction| correction.at))?;
        second.checked_add(SignedDuration::from_secs(1)).ok()
    }

    /// Whether this generation had been brought into the engine, as far as it could be.
    pub fn was_applied(&self, generation: i64) -> bool {
        conditions::find(&self.conditions, READY)
            .is_some_and(|ready| ready.observed_generation == generation && !is_progressing(ready))
    }
}

fn is_progressing(ready: &Condition) -> bool {
    ready.reason == StateReason::Progressing.to_string()
}

/// The resource that a status is about.
pub struct StatusOf<'a> {
    pub declared: &'a Declared,
    pub saved: &'a SavedState,
    pub generation: i64,
    pub last: &'a LastStatus,
}

/// Also returns the conditions, which become those of the last status once this one is saved.
pub fn render(resource: &StatusOf<'_>, report: &PassReport, now: Timestamp) -> (Value, Vec<Condition>) {
    let (outcome, desired, last) = (&report.outcome, &report.outcome.desired, resource.last);
    let mut conditions = Conditions::new(&last.conditions, resource.generation, now);
    let suspended = resource.declared.controls.suspend && !resource.declared.deleting;
    // While suspended, Ready stays as it was, so problems have to show somewhere else.
    let unshown_problems = if suspended && !outcome.revoking { &desired.findings.problems[..] } else { &[] };
    if suspended && !outcome.revoking {
        conditions.keep(READY);
        // Without Stalled, a tool that waits for a resource which is not Ready would wait for ever.
        conditions.keep("Stalled");
    } else {
        set_ready(&mut conditions, resource, report);
    }
    set_drifted(&mut conditions, report);
    if let Some(verdict) = &desired.consent {
        let (truth, reason) = match verdict.status.state {
            ConsentState::Granted => (Truth::True, StateReason::Granted.to_string()),
            ConsentState::Missing => (Truth::False, Reason::ConsentMissing.to_string()),
            ConsentState::Unverifiable => (Truth::Unknown, StateReason::Unverifiable.to_string()),
        };
        conditions.set("Consented", truth, &reason, &verdict.message);
    }
    if suspended {
        conditions.set(
            "Suspended",
            Truth::True,
            StateReason::Suspended,
            "only expiry, tenant limits and deletion write to the engine",
        );
    }

    let items = outcome.drift.iter().map(Change::as_drift).chain(outcome.unverifiable.iter().cloned());
    let drift = Drift {
        count: i64::try_from(outcome.drift.len()).unwrap_or(i64::MAX),
        items: items.take(ITEMS_SHOWN).collect(),
        last_corrected: last.last_corrected.as_deref().cloned(),
    };
    let warnings = unshown_problems
        .iter()
        .map(ToString::to_string)
        .chain(desired.findings.warnings.iter().map(|warning| warning.message.clone()));
    let conditions = conditions.into_list();
    let status = Status {
        observed_generation: resource.generation,
        mode: Some(mode_of(resource, suspended).to_owned()),
        summary: conditions::find(&conditions, READY).map(|ready| conditions::cut(&ready.message, SUMMARY_LENGTH)),
        conditions,
        drift: Some(drift),
        consent: desired.consent.as_ref().map(|verdict| verdict.status.clone()),
        effective_grants: Some(desired.effective.clone()),
        relied_on_by: capped(desired.relied_on_by.iter().cloned(), NAMES_SHOWN),
        excess: capped(desired.excess.iter().cloned(), NAMES_SHOWN),
        warnings: capped(warnings.map(|warning| shortened(&warning)), ITEMS_SHOWN),
        inventory: resource.saved.inventory.clone(),
        remaining_access: resource.saved.remaining_access.clone(),
        matched: resource.saved.matched.clone(),
        awaiting: resource.saved.awaiting.clone(),
        last_good_spec: resource.saved.last_good.as_ref().map(|spec| compact(spec).to_string()),
        last_handled_reconcile_at: last.last_handled.clone(),
    };
    let mut json = compact(&status);
    if let Some(fields) = json.as_object_mut() {
        fields.extend(last.undecoded.clone());
    }
    (json, status.conditions)
}

/// Leaves the lists for people to the status that follows: the API server's work grows with an object's size.
pub fn keep_only_intent(status: &mut Value) {
    const FOR_PEOPLE: [&str; 6] = ["summary", "drift", "effectiveGrants", "reliedOnBy", "excess", "warnings"];
    status.as_object_mut().into_iter().for_each(|fields| fields.retain(|name, _| !FOR_PEOPLE.contains(&&**name)));
}

fn mode_of(resource: &StatusOf<'_>, suspended: bool) -> &'static str {
    match (suspended, observes(resource.declared, resource.saved)) {
        (true, _) => "Suspended",
        (false, true) => "Observe",
        (false, false) => "Enforce",
    }
}

fn capped(mut items: impl Iterator<Item = String>, most: usize) -> Vec<String> {
    let mut shown: Vec<String> = items.by_ref().take(most).collect();
    shown.extend(Some(items.count()).filter(|more| *more > 0).map(|more| format!("and {more} more")));
    shown
}

fn set_ready(conditions: &mut Conditions<'_>, resource: &StatusOf<'_>, report: &PassReport) {
    let problems = &report.outcome.desired.findings.problems;
    let prefix = if resource.declared.deleting {
        "cannot revoke yet; deletionPolicy: Retain would leave the grants in place: "
    } else {
        ""
    };
    match (problems.first(), &report.pending) {
        (Some(first), _) => conditions.failing(first, problems, prefix),
        (None, Some(pending)) => conditions.progressing(pending),
        (None, None) if !report.outcome.unverifiable.is_empty() => {
            conditions.set(
                READY,
                Truth::True,
                StateReason::Observed,
                "the engine does not show these settings; apply them by hand",
            );
        }
        (None, None) if observes(resource.declared, resource.saved) => {
            let found = difference(&report.outcome.drift).unwrap_or_else(|| "compared with the engine".to_owned());
            conditions.set(READY, Truth::True, StateReason::Observed, &format!("{found}; nothing is written"));
        }
        (None, None) => {
            conditions.set(READY, Truth::True, StateReason::Reconciled, "the engine shows what is declared");
        }
    }
}

fn difference(drift: &[Change]) -> Option<String> {
    let (first, rest) = drift.split_first()?;
    let more = match rest.len() {
        0 => String::new(),
        1 => ", and so does one more setting".to_owned(),
        many => format!(", and so do {many} more settings"),
    };
    Some(format!("{} differs in {}{more}", first.description, first.field))
}

fn set_drifted(conditions: &mut Conditions<'_>, report: &PassReport) {
    let outcome = &report.outcome;
    let (truth, reason, message) = match difference(&outcome.drift) {
        Some(difference) => {
            let why = report.drift_hold.map(|hold| format!("; it is not written, because {hold}")).unwrap_or_default();
            (Truth::True, StateReason::Drifted, format!("{difference}{why}"))
        }
        None if !report.was_read || !outcome.desired.unknown.is_empty() || !outcome.unverifiable.is_empty() => {
            (Truth::Unknown, StateReason::Unreadable, "the engine's settings cannot be read".to_owned())
        }
        None => (Truth::False, StateReason::InSync, String::new()),
    };
    conditions.set("Drifted", truth, reason, &message);
}
