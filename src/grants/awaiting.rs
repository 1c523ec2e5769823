//! Keeps `status.awaiting`: the role names, service users and workflows that a spec asks for and does *not* hold.
//!
//! A resource whose status lacks that field holds all that its spec names.

use std::collections::BTreeSet;

use crate::api::{Matched, Mode, SavedState, Spec};

/// A workflow's entry in `status.awaiting`. Clusters store these entries, so their forms must not change.
pub fn awaited_workflow(kind: &str, id: &str) -> String {
    format!("{kind} {id}")
}

pub(super) fn awaited_name(name: &str) -> String {
    format!("name {}", name.to_lowercase())
}

pub fn awaited_service_user(name: &str) -> String {
    format!("serviceUser {name}")
}

/// The objects that only one resource can hold and that a spec names exactly, as entries of `status.awaiting`.
pub(super) fn named_objects(spec: &Spec) -> BTreeSet<String> {
    match spec {
        Spec::Role(role) => role.external_name.iter().map(|name| awaited_name(name)).collect(),
        Spec::Grant(grant) => [awaited_service_user(&grant.service_user.name)].into(),
        Spec::Policy(policy) => {
            let ids = policy.workflows.iter().filter_map(|it| Some((it.object_kind(), it.id.as_ref()?)));
            ids.map(|(kind, id)| awaited_workflow(kind, id)).collect()
        }
    }
}

fn matched_workflows(saved: &SavedState) -> impl Iterator<Item = String> {
    saved.matched.iter().flat_map(|matched| matched.ids.iter().map(|id| awaited_workflow(matched.kind(), id)))
}

/// Makes `spec` the last good one. What it names for the first time is awaited until a plan finds it free.
pub(super) fn accept(saved: &mut SavedState, spec: Spec) {
    let mut held: BTreeSet<String> = saved.last_good.iter().flat_map(named_objects).collect();
    let (named, mut awaiting) = (named_objects(&spec), BTreeSet::from_iter(std::mem::take(&mut saved.awaiting)));
    let has_only_observed =
        saved.inventory.is_empty() && saved.last_good.as_ref().is_some_and(|last| last.mode() == Mode::Observe);
    if has_only_observed && spec.mode() == Mode::Enforce {
        // An enforcing resource may have taken what this one held as an observer, so it must win each object again.
        awaiting.extend(std::mem::take(&mut held).into_iter().chain(matched_workflows(saved)));
    }
    if let Some(Spec::Policy(last)) = &saved.last_good {
        // A workflow whose id selector gives way to a name stays held until that name has been matched.
        for (selector, id) in last.workflows.iter().filter_map(|selector| Some((selector, selector.id.as_ref()?))) {
            let workflow = awaited_workflow(selector.object_kind(), id);
            if !named.contains(&workflow) && !awaiting.contains(&workflow) {
                saved.matched.push(Matched { selector: selector.to_string(), ids: vec![id.clone()], name: None });
            }
        }
    }
    let matched: BTreeSet<String> = matched_workflows(saved).collect();
    awaiting.retain(|object| named.contains(object) || matched.contains(object));
    awaiting.extend(named.difference(&held).filter(|object| !matched.contains(*object)).cloned());
    (saved.last_good, saved.awaiting) = (Some(spec), awaiting.into_iter().collect());
}

/// Whether an edit from `previous` to `spec` names an object that the resource did not name before.
pub(super) fn names_another_object(previous: &Spec, spec: &Spec) -> bool {
    !named_objects(spec).is_subset(&named_objects(previous))
}
