//! Stands in for the holders of a Role whom the manifests do not name.
//!
//! A role of a chosen name can have members from a login or by hand. And a suspended Role goes on standing for those
//! whom it named when it was suspended. Both gain whatever the Role is given, so each gets a subject of its own.

use std::sync::Arc;

use super::{Side, Versions};
use crate::api::{Declared, RoleSpec, SavedState, Spec, Subject, SubjectKind};
use crate::grants::{Catalog, Entry, Findings, SubjectId};

const OTHER_MEMBERS: &str = "anyone else who has the role ";
const EARLIER_HOLDERS: &str = "anyone who held the suspended role ";

pub(super) fn is_stand_in(subject: &SubjectId) -> bool {
    [OTHER_MEMBERS, EARLIER_HOLDERS].iter().any(|lead| subject.name.starts_with(lead))
}

/// Whether both versions suspend a Role, so that neither shows the spec that is in force.
pub(super) fn stays_suspended(versions: Versions<'_>, role: &Entry) -> bool {
    let is_suspended = |entry: &Entry| entry.declared.controls.suspend;
    [versions.old, versions.new].iter().all(|catalog| catalog.get(&role.declared.key).is_some_and(is_suspended))
}

/// One version with the stand-ins among its Roles' subjects. `None` if it needs none.
pub(super) fn add(versions: Versions<'_>, side: Side) -> Option<Catalog> {
    let catalog = versions.get(side);
    catalog.entries().find(|entry| !stand_ins(versions, catalog, entry).is_empty())?;
    let mut engine = catalog.engine().clone();
    for subjects in engine.tenants.iter_mut().filter_map(|tenant| tenant.limits.as_mut()?.subjects.as_mut()) {
        subjects.extend([OTHER_MEMBERS, EARLIER_HOLDERS].map(|lead| format!("{lead}*")));
    }
    let mut extended = Catalog::new(engine, catalog.rules());
    for entry in catalog.entries() {
        let (mut spec, stand_ins) = (entry.in_force.clone(), stand_ins(versions, catalog, entry));
        if let Some(Spec::Role(role)) = spec.as_mut().filter(|_| !stand_ins.is_empty()) {
            Arc::make_mut(role).subjects.extend(stand_ins);
        }
        // As the last good spec, it is put in force without the checks that a stand-in would not pass.
        let declared = Declared { spec: Err("it has been admitted already".to_owned()), ..entry.declared.clone() };
        extended.put(declared, Some(SavedState { last_good: spec, ..entry.saved.clone() }));
    }
    extended.admit();
    Some(extended)
}

fn stand_ins(versions: Versions<'_>, catalog: &Catalog, entry: &Entry) -> Vec<Subject> {
    let Some(role) = entry.role() else { return Vec::new() };
    let anyone = |lead, name: &str| Subject::new(SubjectKind::User, format!("{lead}{}", name.to_lowercase()));
    let mut stand_ins = Vec::new();
    if let Some(name) = &role.external_name {
        // An engine may have a subject of its own for a role's members.
        let unnamed = RoleSpec { subjects: Vec::new(), ..role.clone() };
        let expanded = catalog.rules().expand_block(&unnamed, &mut Findings::default());
        stand_ins.push(expanded.and_then(|mut it| it.subjects.pop()).unwrap_or_else(|| anyone(OTHER_MEMBERS, name)));
    }
    if stays_suspended(Versions { new: catalog, ..versions }, entry) {
        stand_ins.push(anyone(EARLIER_HOLDERS, &SubjectId::of_role(&entry.declared.key).name));
    }
    stand_ins
}
