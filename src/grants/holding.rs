//! Who holds an object that only one resource can have: a role's name, a service user or a workflow.
//!
//! The holder keeps it. Age decides only while nobody holds it. A status records what its spec asks for and does
//! *not* hold, as `awaiting`, so a status without that field holds all that its spec names.

use std::collections::BTreeSet;

use super::index::Topic;
use super::{Catalog, Entry, Problem};
use crate::api::{Key, Kind, Matched, Mode, Reason, SavedState, Spec};

/// An entry of `status.awaiting`. Clusters store these, so the forms are fixed.
pub fn awaited_workflow(kind: &str, id: &str) -> String {
    format!("{kind} {id}")
}

fn awaited_name(name: &str) -> String {
    format!("name {}", name.to_lowercase())
}

pub fn awaited_service_user(name: &str) -> String {
    format!("serviceUser {name}")
}

/// The contested objects that a spec names outright.
fn named_objects(spec: &Spec) -> BTreeSet<String> {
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
        // What it held as an observer, a resource that writes may have taken since.
        awaiting.extend(std::mem::take(&mut held).into_iter().chain(matched_workflows(saved)));
    }
    if let Some(Spec::Policy(last)) = &saved.last_good {
        // A workflow whose id selector gives way to a name stays held until that name has been matched.
        for (selector, id) in last.workflows.iter().filter_map(|selector| Some((selector, selector.id.as_ref()?))) {
            let workflow = awaited_workflow(selector.object_kind(), id);
            if !named.contains(&workflow) && !awaiting.contains(&workflow) {
                saved.matched.push(Matched { selector: selector.to_string(), ids: vec![id.clone()] });
            }
        }
    }
    let matched: BTreeSet<String> = matched_workflows(saved).collect();
    awaiting.retain(|object| named.contains(object) || matched.contains(object));
    awaiting.extend(named.difference(&held).filter(|object| !matched.contains(*object)).cloned());
    (saved.last_good, saved.awaiting) = (Some(spec), awaiting.into_iter().collect());
}

impl Entry {
    /// Whether it holds an object that its spec in force asks for.
    fn holds(&self, object: &str) -> bool {
        self.saved.awaiting.binary_search_by(|awaited| awaited.as_str().cmp(object)).is_err()
    }

    /// Such a resource holds an object only against others that observe.
    fn only_observes(&self) -> bool {
        self.observes() && self.saved.inventory.is_empty()
    }

    fn holds_workflow(&self, kind: &str, id: &str) -> bool {
        let by_id = || self.policy().is_some_and(|it| it.workflows.iter().any(|it| it.id.as_deref() == Some(id)));
        (self.saved.matched.iter().any(|matched| matched.contains(kind, id)) || by_id())
            && self.holds(&awaited_workflow(kind, id))
    }

    fn takes_over(&self) -> bool {
        self.is_trusted && self.in_force.as_ref().is_some_and(Spec::takes_over)
    }

    /// Whether it gets an object although `holder` has it. A limited namespace never gets another's in this way.
    pub fn displaces(&self, holder: &Self) -> bool {
        let is_kin = self.is_trusted || self.declared.key.namespace == holder.declared.key.namespace;
        let writes = !self.observes() && !self.declared.controls.suspend && !self.is_oversized;
        writes && (self.takes_over() && !holder.is_trusted || holder.observes() && is_kin || holder.only_observes())
    }

    /// Sorts first the resource that gets an object which nobody holds.
    pub fn precedence(&self) -> impl Ord + use<'_> {
        (self.observes() || self.is_oversized, !self.takes_over(), self.declared.seniority())
    }

    /// The problem of wanting `object`, which `holder` has. `help` is the way out between equals.
    pub fn conflict_with(&self, holder: &Self, path: &str, object: &str, help: &str) -> Problem {
        let older = if holder.declared.seniority() < self.declared.seniority() { "the older " } else { "" };
        let message = format!("{object} belongs to {older}{}", holder.declared.key);
        Problem { help: Some(self.way_out(holder, help)), ..Problem::new(Reason::Conflict, path, message) }
    }

    /// `help`, and how to take the object if this resource may.
    pub fn way_out(&self, holder: &Self, help: &str) -> String {
        let may_take = self.is_trusted && !holder.is_trusted && !self.takes_over();
        format!("{help}{}", if may_take { "; or set takeOver: true to take it from that namespace" } else { "" })
    }

    /// Whether a grant holds the service user that it names.
    fn holds_service_user(&self) -> bool {
        self.grant().is_some_and(|grant| self.holds(&awaited_service_user(&grant.service_user.name)))
    }
}

/// The one among `claimants` that has an object. `holds` says who had it so far; several may, after a restore.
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

impl Catalog {
    /// The policy that governs a workflow.
    pub fn policy_of(&self, kind: &str, id: &str, name: &str) -> Option<&Entry> {
        holder(self.policies_selecting(kind, id, name), |policy| policy.holds_workflow(kind, id))
    }

    /// The grant that has a service user.
    pub fn grant_of(&self, service_user: &str) -> Option<&Entry> {
        self.grant_of_any([service_user])
    }

    /// As [`Self::grant_of`], for a service user that goes by several names.
    pub fn grant_of_any<'n>(&self, names: impl IntoIterator<Item = &'n str>) -> Option<&Entry> {
        let grants = names.into_iter().flat_map(|name| self.mentioning(&Topic::ServiceUser(name.to_owned())));
        holder(grants, Entry::holds_service_user)
    }

    /// What a resource awaits unless its workflows show otherwise: all that it names, except for a name or a service
    /// user that is its own.
    pub fn awaited_by(&self, entry: &Entry) -> Vec<String> {
        if entry.in_force.is_some() && entry.policy().is_none() && self.name_conflict(entry).is_none() {
            return Vec::new();
        }
        entry.saved.last_good.iter().flat_map(named_objects).collect()
    }

    /// The problem of a Role whose name, or a grant whose service user, another resource has.
    pub(super) fn name_conflict(&self, entry: &Entry) -> Option<Problem> {
        let is_another = |holder: &&Entry| holder.declared.key != entry.declared.key;
        if let Some(grant) = entry.grant() {
            let name = &grant.service_user.name;
            let (holder, help) =
                (self.grant_of(name).filter(is_another)?, "a service user has one grant: merge the two");
            return Some(entry.conflict_with(
                holder,
                "spec.serviceUser.name",
                &format!("the service user {name}"),
                help,
            ));
        }
        let name = entry.role()?.external_name.as_ref()?;
        let (lower, help) = (name.to_lowercase(), "choose another externalName");
        // A default name is its Role's, whether or not that Role exists yet.
        let (rival, help) =
            if let Some((namespace, role)) = lower.strip_prefix("flowgrant.").and_then(|it| it.split_once('.')) {
                (Some(Key::new(Kind::Role, namespace, role)).filter(|key| *key != entry.declared.key)?, help.to_owned())
            } else {
                let namesakes = self.mentioning(&Topic::ExternalName(lower));
                let holder = holder(namesakes, |role| role.holds(&awaited_name(name))).filter(is_another)?;
                (holder.declared.key.clone(), entry.way_out(holder, help))
            };
        let message = format!("{rival} is called {name} in the engine already");
        Some(Problem { help: Some(help), ..Problem::new(Reason::Conflict, "spec.externalName", message) })
    }
}

/// Whether an edit from `previous` to `spec` names an object that the resource did not name before.
pub(super) fn names_another_object(previous: &Spec, spec: &Spec) -> bool {
    !named_objects(spec).is_subset(&named_objects(previous))
}
