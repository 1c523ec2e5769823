//! Resources as settings for a person to apply.

use super::model::{self, TEAM};
use super::rules::Magpai;
use crate::api::{ActorKind, Ownership, PolicySpec, Visibility, WORKFLOW};
use crate::grants::{Entry, ResolvedRole};
use crate::plan::{Claim, Context, Desired, Governed, StoredGrant, Target, Translate};

impl Translate for Magpai {
    fn role(&self, cx: Context<'_>, role: &ResolvedRole<'_>, desired: &mut Desired) {
        let team = Target::new(TEAM, cx.view.catalog.engine().magpai.as_ref().map_or("", |magpai| &magpai.team));
        for given in role.closure.builtin_roles.iter().filter(|_| !role.audience.is_empty()) {
            let holders = role.audience.iter().map(|(subject, reach)| (subject.name.clone(), reach.expires_at));
            let claim = Claim::on(&team, format!("{given}s"), Ownership::Shared).values(holders);
            desired.claim(claim.manual("change it in the team's settings"));
        }
        if role.spec.subjects.iter().any(|subject| subject.expires_at.is_some()) {
            desired.findings.warn("spec.subjects", "an expiry revokes nothing in Magpai: a person must do that");
        }
    }

    /// Nothing is ever written, so no inventory has a grant.
    fn is_within_limits(&self, _: Context<'_>, _: &Entry, _: StoredGrant<'_>) -> bool {
        true
    }

    fn policy(&self, cx: Context<'_>, governed: &Governed<'_>, desired: &mut Desired) {
        let declared = governed.policy.spec;
        for (field, value) in model::settings(declared) {
            let ids = governed.workflows.iter().map(|workflow| workflow.target.id.clone());
            let instruction = format!("set {field} to {value} in Magpai");
            let claim = Claim::on_each(WORKFLOW, ids, field, Ownership::Setting).value(value, None);
            desired.claim(claim.manual(instruction));
        }
        for workflow in &governed.workflows {
            if let Some(visibility) = lends_owner(declared, &model::shown_by(workflow.object)) {
                let message = format!(
                    "{} runs as its owner and {visibility}, so every member acts with the owner's access and \
                     integrations",
                    cx.observed.describe(&workflow.target)
                );
                desired.findings.warn("spec.runAs", message);
            }
        }
    }
}

/// Why the whole team can run a workflow that has its owner's context, if it can.
fn lends_owner(declared: &PolicySpec, shown: &PolicySpec) -> Option<&'static str> {
    declared.run_as.as_ref().or(shown.run_as.as_ref()).filter(|run_as| run_as.kind == ActorKind::Owner)?;
    match declared.visibility.or(shown.visibility) {
        Some(Visibility::Team) => Some("is visible to the team"),
        None => Some("is by default visible to the team"),
        Some(_) => None,
    }
}
