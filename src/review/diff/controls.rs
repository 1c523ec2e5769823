//! Compares how far each resource is in force: its mode, suspension, deletion policy and the like.

use jiff::Timestamp;

use super::{AccessChange, Effect, Versions};
use crate::api::{DeletionPolicy, IncludeKind, Key, Mode, Spec, Visibility};
use crate::grants::{Catalog, Entry, Findings, View};

type Remark = (Effect, &'static str);

pub(super) fn compare(versions: Versions<'_>, now: Timestamp) -> Vec<AccessChange> {
    let [before, after] = [versions.old, versions.new].map(|catalog| View::of(catalog, now));
    let mut changes = Vec::new();
    for (key, old, new) in versions.resources() {
        let is_edited = old.map(|it| &it.declared.spec) != new.map(|it| &it.declared.spec);
        let mut remarks = Vec::from_iter(standing(before, after, &key, is_edited));
        match (old, new) {
            (Some(old), Some(new)) => {
                if is_edited {
                    remarks.extend(enforcement(old, new, after));
                }
                remarks.extend(released_role(before, after, &key));
            }
            (Some(old), None) if old.observes() || retains(old) => {
                remarks.push((Effect::Widens, "is removed, but its grants stay in the engine"));
            }
            _ => {}
        }
        remarks.extend(new.into_iter().flat_map(|new| switches(old, new)));
        changes.extend(remarks.into_iter().map(|(effect, what)| AccessChange::remark(effect, &key, what)));
    }
    changes
}

fn retains(entry: &Entry) -> bool {
    entry.declared.controls.deletion_policy == DeletionPolicy::Retain
}

/// The changes to a resource of which the manifests do not show what it has in force.
fn standing(before: View<'_>, after: View<'_>, key: &Key, is_edited: bool) -> Option<Remark> {
    let old = before.catalog.get(key)?;
    let what = match [before, after].map(|view| has_rival(view, key)) {
        _ if is_edited && old.in_force.is_none() => "had errors, so the manifests do not show what it has in force",
        [true, false] if after.catalog.get(key).is_some() => "no longer has a Conflict, so it comes into force",
        [true, _] if is_edited => "has a Conflict, so the manifests do not show whether it is in force",
        _ => return None,
    };
    Some((Effect::Widens, what))
}

/// Whether another resource comes first for a Role's name or a grant's service user.
fn has_rival(view: View<'_>, key: &Key) -> bool {
    match view.catalog.get(key).and_then(|entry| entry.in_force.as_ref()) {
        Some(Spec::Role(role)) if role.external_name.is_some() => {
            view.role_without_audience(key, &mut Findings::default()).is_none()
        }
        Some(Spec::Grant(grant)) => {
            view.catalog.grant_of(&grant.service_user.name).is_some_and(|holder| holder.declared.key != *key)
        }
        _ => false,
    }
}

fn enforcement(old: &Entry, new: &Entry, after: View<'_>) -> Vec<Remark> {
    let (was, is) = (old.declared.controls, new.declared.controls);
    let starting = |granting, restricting| {
        if gives_nothing(after, new) { (Effect::Enforcement, restricting) } else { (Effect::Widens, granting) }
    };
    let mut remarks = Vec::new();
    match (was.mode, is.mode) {
        (Mode::Enforce, Mode::Observe) => remarks.push((
            Effect::Widens,
            "is no longer enforced, so its grants no longer expire and a change by hand would stay",
        )),
        (Mode::Observe, Mode::Enforce) => {
            remarks.push(starting("is now enforced, so what it declares is granted", "is now enforced"));
        }
        _ => {}
    }
    match (was.suspend, is.suspend) {
        (false, true) => remarks
            .push((Effect::Widens, "is suspended, so revocations no longer reach it and a change by hand would stay")),
        (true, false) => remarks.push(starting("is resumed, so what it declares is granted", "is resumed")),
        _ => {}
    }
    if was == is && !new.writes() {
        remarks.push((Effect::Enforcement, "is edited, but not enforced, so the engine will not follow"));
    }
    remarks
}

/// Whether enforcing a resource can only take access away.
fn gives_nothing(view: View<'_>, entry: &Entry) -> bool {
    let Some(spec) = &entry.in_force else { return true };
    let names_nobody = spec.spans().1.iter().all(|span| span.is_over(view.now));
    match spec {
        Spec::Policy(policy) => {
            let opens = policy.visibility.is_some_and(|it| it != Visibility::Owner) || policy.archived == Some(false);
            names_nobody && !opens && policy.owner.is_none() && policy.run_as.is_none()
        }
        Spec::Role(role) => {
            let only_denies = role.rules.iter().all(crate::api::Rule::denies)
                && role.includes.is_empty()
                && role.blocks().next().is_none();
            role.external_name.is_none() && (names_nobody || only_denies) && !is_named(view.catalog, entry)
        }
        Spec::Grant(_) => false,
    }
}

/// Whether another resource names this Role.
fn is_named(catalog: &Catalog, role: &Entry) -> bool {
    let key = &role.declared.key;
    let is_it = |other: &Entry, namespace: &Option<String>, name: &str| {
        name == key.name && *namespace.as_ref().unwrap_or(&other.declared.key.namespace) == key.namespace
    };
    catalog.affected_by(std::slice::from_ref(key)).iter().filter_map(|other| catalog.get(other)).any(|other| {
        match &other.in_force {
            Some(Spec::Role(spec)) => {
                spec.subjects.iter().any(|it| is_it(other, &it.namespace, &it.name))
                    || spec
                        .includes
                        .iter()
                        .any(|it| it.kind == IncludeKind::Role && is_it(other, &it.namespace, &it.name))
            }
            Some(Spec::Policy(spec)) => {
                spec.access.iter().flatten().any(|it| is_it(other, &it.namespace, &it.name))
                    || spec.owner.iter().any(|it| is_it(other, &it.namespace, &it.name))
            }
            Some(Spec::Grant(spec)) => spec.granted_to.iter().any(|it| is_it(other, &it.namespace, &it.name)),
            None => false,
        }
    })
}

/// A role of a chosen name stays in the engine when its Role has no rules left, and may then be given any by hand.
fn released_role(before: View<'_>, after: View<'_>, key: &Key) -> Option<Remark> {
    after.catalog.get(key)?.role()?.external_name.as_ref()?;
    (after.closure(key).rules.is_empty() && !before.closure(key).rules.is_empty())
        .then_some((Effect::Widens, "has no rules left, so permissions that its role is given by hand would stay"))
}

/// The switches that are off unless a spec sets them. A new resource is compared with those defaults.
fn switches(old: Option<&Entry>, new: &Entry) -> impl Iterator<Item = Remark> {
    let turned = |is_on: fn(&Entry) -> bool, on: &'static str, off: Remark| match (old.is_some_and(is_on), is_on(new)) {
        (false, true) => Some((Effect::Widens, on)),
        (true, false) => Some(off),
        _ => None,
    };
    let retaining = turned(
        retains,
        "will leave its grants in the engine when it is deleted",
        (Effect::Enforcement, "will revoke its grants when it is deleted"),
    );
    let taking_over = turned(
        Entry::takes_over,
        "gains the right to take over what limited namespaces hold",
        (Effect::Narrows, "loses the right to take over what limited namespaces hold"),
    );
    let temporary = turned(
        Entry::is_temporary,
        "becomes temporary, so a grant that was made by hand outlasts it",
        (Effect::Enforcement, "is no longer temporary"),
    );
    [retaining, taking_over, temporary.filter(|_| old.is_some())].into_iter().flatten()
}
