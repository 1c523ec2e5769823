//! Who holds an object that only one resource can have: a role's name, a service user or a workflow.
//!
//! The holder keeps it. Age decides only while nobody holds it.

use super::Catalog;
use crate::api::{Key, Kind, Reason};
use crate::grants::awaiting::{awaited_name, named_objects};
use crate::grants::index::Topic;
use crate::grants::{Entry, Problem};

/// Picks the claimant that gets an object. `holds` says whether one held it so far; several may, after a restore from a
/// backup.
fn holder<'a>(claimants: impl Iterator<Item = &'a Entry>, holds: impl Fn(&Entry) -> bool) -> Option<&'a Entry> {
    let claimants: Vec<&Entry> = claimants.collect();
    if claimants.len() < 2 {
        return claimants.first().copied();
    }
    let incumbent =
        claimants.iter().copied().filter(|it| holds(it)).min_by_key(|it| (it.only_observes(), it.declared.seniority()));
    let challengers = claimants.into_iter().filter(|it| incumbent.is_none_or(|incumbent| it.displaces(incumbent)));
    challengers.min_by_key(|challenger| challenger.precedence()).or(incumbent)
}

/// The policy that governs a workflow.
///
/// A fallback gives way to any other. It keeps what it holds until that other one writes, since a workflow must not
/// pass to a policy that would leave it unguarded.
pub(super) fn policy_of<'a>(
    catalog: &'a Catalog,
    kind: &str,
    id: &str,
    name: &str,
    tags: &[String],
) -> Option<&'a Entry> {
    let (fallbacks, mut others): (Vec<&Entry>, Vec<&Entry>) =
        catalog.policies_selecting(kind, id, name, tags).partition(|policy| policy.is_fallback());
    let holds = |policy: &Entry| policy.holds_workflow(kind, id);
    let fallback = holder(fallbacks.into_iter(), holds);
    if fallback.is_some_and(|fallback| holds(fallback) && !fallback.observes()) {
        others.retain(|other| other.writes());
    }
    holder(others.into_iter(), holds).or(fallback)
}

/// The grant that holds a service user, which may go by any of `names`.
pub(super) fn grant_of_any<'a, 'n>(
    catalog: &'a Catalog,
    names: impl IntoIterator<Item = &'n str>,
) -> Option<&'a Entry> {
    let grants = names.into_iter().flat_map(|name| catalog.mentioning(&Topic::ServiceUser(name.to_owned())));
    holder(grants, Entry::holds_service_user)
}

/// What a resource awaits before its workflows are matched: every object that its spec names, except for a role name or
/// a service user that it holds.
pub(super) fn awaited_by(catalog: &Catalog, entry: &Entry) -> Vec<String> {
    if entry.in_force.is_some() && entry.policy().is_none() && name_conflict(catalog, entry).is_none() {
        return Vec::new();
    }
    entry.saved.last_good.iter().flat_map(named_objects).collect()
}

/// The problem of a Role whose name, or a grant whose service user, another resource has.
pub(super) fn name_conflict(catalog: &Catalog, entry: &Entry) -> Option<Problem> {
    let is_another = |holder: &&Entry| holder.declared.key != entry.declared.key;
    if let Some(grant) = entry.grant() {
        let name = &grant.service_user.name;
        let (holder, help) =
            (catalog.grant_of(name).filter(is_another)?, "a service user has one grant: merge the two");
        return Some(entry.conflict_with(holder, "spec.serviceUser.name", &format!("the service user {name}"), help));
    }
    let name = entry.role()?.external_name.as_ref()?;
    let (lower, help) = (name.to_lowercase(), "choose another externalName");
    // A name of the form `flowgrant.NAMESPACE.NAME` is reserved for that Role, even if the Role does not exist yet.
    let (rival, help) =
        if let Some((namespace, role)) = lower.strip_prefix("flowgrant.").and_then(|it| it.split_once('.')) {
            (Some(Key::new(Kind::Role, namespace, role)).filter(|key| *key != entry.declared.key)?, help.to_owned())
        } else {
            let namesakes = catalog.mentioning(&Topic::ExternalName(lower));
            let holder = holder(namesakes, |role| role.holds(&awaited_name(name))).filter(is_another)?;
            (holder.declared.key.clone(), entry.way_out(holder, help))
        };
    let message = format!("{rival} is called {name} in the engine already");
    Some(Problem { help: Some(help), ..Problem::new(Reason::Conflict, "spec.externalName", message) })
}
