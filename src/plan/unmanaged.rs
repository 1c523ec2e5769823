//! The access in an engine that no resource names.

use super::{Context, Exposure, Translate, Workflow};
use crate::api::{Unmanaged, UnmanagedItem, UnmanagedKind, WORKFLOW};
use crate::grants::{Entry, listing};

/// All of it that `cx` has read. It asks for no further read.
pub fn unmanaged(cx: Context<'_>, engine: &dyn Translate) -> Unmanaged {
    let assignments = engine.assignments(cx);
    let undeclared = assignments.seen.into_iter().filter(|assignment| !assignment.is_declared(cx.view));
    let items = undeclared.map(|assignment| UnmanagedItem {
        kind: if assignment.key.is_some() { UnmanagedKind::Key } else { UnmanagedKind::RoleHolder },
        name: assignment.holder_name(),
        access: format!("has the role {}", assignment.role),
        exempt: assignment.exemption,
    });
    let mut found =
        Unmanaged { count: 0, items: items.collect(), unseen: assignments.failures, caveats: assignments.unlisted };
    let types = engine.support().workflow_types.iter().map(|workflow_type| workflow_type.object_kind());
    [WORKFLOW].into_iter().chain(types).for_each(|kind| add_workflows(cx, engine, kind, &mut found));
    found.items.sort();
    found.items.dedup();
    found.count = i64::try_from(found.items.iter().filter(|item| item.exempt.is_none()).count()).unwrap_or(i64::MAX);
    found
}

/// A limited namespace could otherwise hide an open workflow, from this list and from a fallback, by only selecting it.
fn answers_for_access(policy: &Entry) -> bool {
    policy.is_trusted || policy.policy().is_some_and(|spec| spec.access.is_some() || spec.visibility.is_some())
}

fn add_workflows(cx: Context<'_>, engine: &dyn Translate, kind: &'static str, found: &mut Unmanaged) {
    found.unseen.extend(cx.observed.gap_in(kind));
    let mut unknown = Vec::new();
    for (target, object) in cx.observed.all(kind) {
        let workflow = Workflow { target, object };
        let exposure = engine.exposure(cx, &workflow);
        let is_governed = || {
            cx.view
                .catalog
                .policy_of(kind, &workflow.target.id, &object.name, object.tags())
                .is_some_and(answers_for_access)
        };
        if matches!(exposure, Exposure::Closed) || is_governed() {
            continue;
        }
        let name = cx.observed.describe(&workflow.target);
        match exposure {
            Exposure::Open(access) => {
                found.items.push(UnmanagedItem { kind: UnmanagedKind::Workflow, name, access, exempt: None });
            }
            _ => unknown.push(name),
        }
    }
    if !unknown.is_empty() {
        found.unseen.push(format!("who may reach {} is not known", listing(unknown, 3)));
    }
}
