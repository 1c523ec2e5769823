//! A WorkflowPolicy lists the settings that each workflow should have. A person must make the change.

use super::super::model;
use crate::api::{ActorKind, Ownership, PolicySpec, Visibility, WORKFLOW};
use crate::plan::{Claim, Context, Desired, Governed};

pub fn claim(cx: Context<'_>, governed: &Governed<'_>, desired: &mut Desired) {
    let declared = governed.policy.spec;
    for (field, value) in model::settings(declared) {
        let ids = governed.workflows.iter().map(|workflow| workflow.target.id.clone());
        let instruction = format!("set {field} to {value} in Magpai");
        let claim = Claim::on_each(WORKFLOW, ids, field, Ownership::Setting).value(value, None);
        desired.claim(claim.manual(instruction));
    }
    for workflow in &governed.workflows {
        if let Some(archived) = model::describe_archiving(workflow.object).filter(|_| declared.archived != Some(true)) {
            desired
                .findings
                .warn("spec.archived", format!("{} was {archived}", cx.observed.describe(&workflow.target)));
        }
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

/// Why the whole team can run a workflow that has its owner's context, if it can.
fn lends_owner(declared: &PolicySpec, shown: &PolicySpec) -> Option<&'static str> {
    declared.run_as.as_ref().or(shown.run_as.as_ref()).filter(|run_as| run_as.kind == ActorKind::Owner)?;
    match declared.visibility.or(shown.visibility) {
        Some(Visibility::Team) => Some("is visible to the team"),
        None => Some("is by default visible to the team"),
        Some(_) => None,
    }
}
