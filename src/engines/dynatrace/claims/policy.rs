//! A WorkflowPolicy sets three fields on each workflow: owner, visibility and actor.

use super::super::model::{OWNER, PRIVATE, PUBLIC, VISIBILITY};
use super::holders::resolve;
use super::{actor, role};
use crate::api::{Ownership, Reason, SubjectKind, Visibility, WORKFLOW};
use crate::grants::{Entry, ResolvedPolicy, SubjectId, listing};
use crate::plan::{Claim, Context, Desired, Governed};

const PAST_EXECUTIONS: &str = "past executions keep the access that they had when they started";

pub fn claim(cx: Context<'_>, governed: &Governed<'_>, desired: &mut Desired) {
    let spec = governed.policy.spec;
    let visibility = spec.visibility.map(|visibility| if visibility == Visibility::Team { PUBLIC } else { PRIVATE });
    let owner = owner(cx, &governed.policy, desired).map(|owner| owner.to_string());
    for (field, value) in [(OWNER, owner.as_deref()), (VISIBILITY, visibility)] {
        let Some(value) = value else { continue };
        let ids = governed.workflows.iter().map(|workflow| workflow.target.id.clone());
        desired.claim(Claim::on_each(WORKFLOW, ids, field, Ownership::Setting).value(value, None));
        desired.warn_if_live(cx, "spec", PAST_EXECUTIONS);
    }
    if let Some(named) = &governed.policy.actor {
        actor::claim(cx, governed, named, desired);
    }
}

fn owner(cx: Context<'_>, policy: &ResolvedPolicy<'_>, desired: &mut Desired) -> Option<SubjectId> {
    const PATH: &str = "spec.owner";
    let owner = policy.spec.owner.as_ref().filter(|_| !policy.has_barred_owners)?;
    if owner.kind != SubjectKind::Role {
        return resolve(cx, &SubjectId::new(owner.kind, &owner.name), PATH, desired);
    }
    let key = policy.key.role(owner.namespace.as_deref(), &owner.name);
    cx.view.catalog.get(&key).and_then(Entry::role)?;
    let groups = listing(policy.owners.keys().filter(|holder| holder.kind == SubjectKind::Group), 3);
    if !groups.is_empty() {
        let message =
            format!("a workflow has one owning group and groups do not nest, so {groups} cannot own it through {key}");
        desired
            .findings
            .problem(Reason::Unsupported, PATH, message)
            .help("make the Group the owner, or name people in the Role");
        return None;
    }
    role::claim_owner_group(cx, &key, PATH, desired).map(|group| SubjectId::new(SubjectKind::Group, group))
}
