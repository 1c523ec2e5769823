//! Whether a resource that is being deleted may go.

use super::report::PassReport;
use super::resource::Resource;
use super::resources::Resources;
use crate::api::{DeletionPolicy, Key};
use crate::grants::observes;
use crate::plan::Translate;

#[derive(Debug, PartialEq)]
pub enum Deletion {
    /// Its grants are revoked, so its finalizer can go.
    Complete,
    /// It is not to revoke, so it goes and its grants stay.
    Retained,
    /// All that is left gives no access and could not be removed, such as a Secret with a dead key.
    LeavesInertObjects,
    /// This resource granted something through it, and may still have to revoke that.
    WaitsFor(Key),
    Revoking,
}

/// `None` unless the resource is being deleted. `report` is that of the pass which has just ended.
pub fn progress(
    key: &Key,
    resources: &Resources,
    engine: Option<&dyn Translate>,
    report: &PassReport,
) -> Option<Deletion> {
    let (declared, saved) = resources.spec(key).filter(|(declared, _)| declared.deleting)?;
    if observes(declared, saved) || declared.controls.deletion_policy == DeletionPolicy::Retain {
        return Some(if saved.inventory.is_empty() { Deletion::Complete } else { Deletion::Retained });
    }
    let mut dependents = resources.get(key)?.dependents().iter();
    let only_inert = saved.inventory.iter().all(|item| engine.is_some_and(|engine| engine.is_inert(&item.kind)));
    let has_failed = !report.outcome.desired.findings.problems.is_empty();
    Some(match dependents.find(|other| resources.get(other).is_some_and(Resource::may_revoke)) {
        Some(other) => Deletion::WaitsFor(other.clone()),
        None if saved.damaged => Deletion::Revoking,
        None if saved.inventory.is_empty() => Deletion::Complete,
        None if only_inert && has_failed => Deletion::LeavesInertObjects,
        None => Deletion::Revoking,
    })
}
