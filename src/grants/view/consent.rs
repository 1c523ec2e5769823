//! A task may use a permission only if the actor holds it and has consented to it.

use super::{ResolvedPolicy, View};
use crate::api::{ConsentState, ConsentStatus, Reason, SubjectKind};
use crate::grants::{Findings, listing};

/// Whether a policy's actor may be set.
#[derive(Clone, Debug, PartialEq)]
pub struct Verdict {
    pub status: ConsentStatus,
    pub message: String,
}

impl Verdict {
    pub fn allows_actor(&self) -> bool {
        self.status.state != ConsentState::Missing
    }
}

/// Checks a policy's actor against `spec.requires`. `None` if the policy names no identity. `holds` says whether the
/// actor holds a permission.
pub(super) fn consent(
    view: View<'_>,
    policy: &ResolvedPolicy<'_>,
    holds: impl Fn(&str) -> bool,
    findings: &mut Findings,
) -> Option<Verdict> {
    let actor = policy.actor.as_ref()?;
    let (name, requires) = (&actor.name, &policy.spec.requires);
    let path = if policy.spec.run_as.as_ref().is_some_and(|run_as| run_as.name.is_some()) {
        "spec.runAs"
    } else {
        "spec.owner"
    };
    let not_held: Vec<String> = requires.iter().filter(|permission| !holds(permission)).cloned().collect();
    let mut not_consented = requires.clone();
    let mut gaps = Vec::new();
    if !not_held.is_empty() {
        gaps.push((
            "spec.requires",
            format!("{name} does not hold {}", listing(&not_held, 5)),
            "give it a Role with that".to_owned(),
        ));
    }
    if actor.kind == SubjectKind::ServiceUser {
        match view.grant_for(name) {
            None => {
                gaps.push((path, format!("{name} has no live ServiceUserGrant"), "create or renew one".to_owned()));
            }
            Some(grant) if !grant.covers_namespace(&policy.key.namespace) => {
                let message = format!("{name} does not consent to workflows of namespace {}", policy.key.namespace);
                gaps.push((path, message, format!("add it to consent.namespaces in {}", grant.key)));
            }
            Some(grant) => {
                not_consented.retain(|permission| !grant.consents_to(permission));
                if !not_consented.is_empty() {
                    let message = format!("{name} has not consented to {}", listing(&not_consented, 5));
                    gaps.push(("spec.requires", message, format!("add it to consent.permissions in {}", grant.key)));
                }
            }
        }
    }

    let (state, message) = if !gaps.is_empty() {
        (ConsentState::Missing, listing(gaps.iter().map(|(_, message, _)| message), 3))
    } else if actor.kind == SubjectKind::User {
        let what = if requires.is_empty() { "what the tasks need".to_owned() } else { listing(requires, 20) };
        findings
            .warn(path, format!("the workflows run as a person, and stop when {name} leaves; prefer a service user"));
        (
            ConsentState::Unverifiable,
            format!("no API shows a person's consent: {name} must switch on {what} in their authorization settings"),
        )
    } else {
        (ConsentState::Granted, format!("{name} holds and consents to all that is required"))
    };
    for (path, message, help) in gaps {
        findings.problem(Reason::ConsentMissing, path, message).help(help);
    }
    Some(Verdict { status: ConsentStatus { state, actor: name.clone(), not_held, not_consented }, message })
}
