//! Decides which spec of each resource is in force.

use std::collections::{BTreeMap, BTreeSet};

use super::cycles::{self, Link};
use super::{ByKey, Catalog};
use crate::api::{Key, Kind, Reason, SavedState, Spec};
use crate::grants::confinement::confine;
use crate::grants::index::{Topic, referenced_roles};
use crate::grants::{Entry, Findings, Problem, SubjectId, Tenancy, awaiting, listing, spec_check};

/// A new spec of a Role or a grant that has passed its own checks, and may yet clash with other resources.
struct Edit {
    previous: Option<Spec>,
    previously_awaiting: Vec<String>,
    /// This spec was refused for a cycle or a conflict before, and is being tried again.
    is_retry: bool,
}

/// Puts the staged changes in force, and returns every resource whose grants or status they may change: in no
/// order, and some twice.
pub(super) fn admit(catalog: &mut Catalog) -> Vec<Key> {
    let mut staged = std::mem::take(&mut catalog.staged);
    let kinds: BTreeSet<Kind> = staged.keys().map(|key| key.kind).collect();
    let retries: BTreeSet<Key> = catalog.refused_for_others.extract_if(.., |key| kinds.contains(&key.kind)).collect();
    for key in &retries {
        staged.entry(key.clone()).or_insert(false);
    }
    let keys: Vec<Key> = staged.keys().cloned().collect();
    let everything = keys.len() == catalog.entries.len() && keys.iter().all(|key| catalog.entries.contains_key(key));
    let before = if everything { BTreeSet::new() } else { catalog.affected_by(&keys) };

    let mut admission = Admission { catalog, edits: ByKey::default(), refused: BTreeMap::new() };
    for (key, gone) in staged {
        if gone {
            admission.catalog.update(&key, |entry| entry.in_force = None);
            admission.catalog.entries.swap_remove(&key);
        } else if let Some(edit) = admission.judge(&key, retries.contains(&key)) {
            admission.edits.insert(key, edit);
        }
    }
    admission.refuse_clashes();
    admission.retry_refused();

    let mut affected = if everything { keys } else { before.into_iter().chain(catalog.affected_by(&keys)).collect() };
    if std::mem::take(&mut catalog.has_released_workflows) {
        affected.extend(catalog.index.get(&Topic::Fallback).iter().cloned());
    }
    affected.retain(|key| catalog.entries.contains_key(key));
    affected
}

/// One call of [`admit`] in progress.
struct Admission<'a> {
    catalog: &'a mut Catalog,
    /// The edits that this call has put in force, and may still take back.
    edits: ByKey<Edit>,
    /// The edits that this call has taken back.
    refused: BTreeMap<Refusal, Vec<Key>>,
}

/// Why an edit was taken back. Edits with the same refusal are tried again together.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Refusal {
    Conflict,
    Cycle { namespace: String },
}

impl Admission<'_> {
    /// Accepts or refuses one declared spec on its own checks. Returns the edit if it must still be checked against
    /// other resources.
    fn judge(&mut self, key: &Key, is_retry: bool) -> Option<Edit> {
        let entry = self.catalog.get(key)?;
        let mut findings = Findings::default();
        let candidate =
            spec_check::check(&entry.declared, self.catalog.tenancy(key), self.catalog.rules, &mut findings);
        let previous = entry.saved.last_good.clone();
        // A suspended resource's edits wait, or they would reach the engine through the resources that refer to it.
        let waits = entry.declared.deleting || entry.declared.controls.suspend && previous.is_some();
        let new = candidate.filter(|spec| findings.problems.is_empty() && !waits && Some(spec) != previous.as_ref());
        let edit = (new.is_some() && key.kind != Kind::WorkflowPolicy).then(|| Edit {
            previous,
            previously_awaiting: entry.saved.awaiting.clone(),
            is_retry,
        });
        self.put_in_force(key, findings, |saved| {
            let Some(spec) = new else { return };
            saved.remaining_access.iter_mut().for_each(|remaining| remaining.possible_ways_in.clear());
            awaiting::accept(saved, spec);
        });
        edit
    }

    /// Puts the last good spec in force, cut down to the tenant limits. `choose` may replace that spec first.
    fn put_in_force(&mut self, key: &Key, mut findings: Findings, choose: impl FnOnce(&mut SavedState)) {
        // Every resource keeps its findings, so spare room adds up.
        findings.warnings.shrink_to_fit();
        let (engine, rules) = (self.catalog.engine.clone(), self.catalog.rules);
        let tenancy = Tenancy::of(&engine, &key.namespace);
        self.catalog.update(key, |entry| {
            choose(&mut entry.saved);
            let last_good = entry.saved.last_good.as_ref().filter(|_| !entry.declared.deleting);
            entry.in_force = last_good.and_then(|spec| confine(tenancy, key, spec, rules, &mut Findings::default()));
            (entry.findings, entry.is_trusted) = (findings, tenancy.is_trusted());
        });
    }

    /// Takes back the edits that clash with other resources, and makes the rest final.
    fn refuse_clashes(&mut self) {
        // A refusal puts the previous spec back in force, which may clash with another edit, so repeat until stable.
        while self.refuse_conflicts() || self.refuse_cycles() {}
        self.edits.clear();
    }

    /// An edit may have given way to one that was itself refused afterwards. A refused spec must displace nobody, so
    /// each group of refused edits is tried again without the others, until none gets through.
    fn retry_refused(&mut self) {
        let refused_count = |admission: &Self| admission.refused.values().map(Vec::len).sum::<usize>();
        let mut has_accepted_any = self.refused.len() > 1;
        while has_accepted_any {
            let before = refused_count(self);
            for refusal in self.refused.keys().cloned().collect::<Vec<_>>() {
                for key in self.refused.remove(&refusal).unwrap_or_default() {
                    self.catalog.refused_for_others.remove(&key);
                    let edit = self.judge(&key, true);
                    self.edits.extend(edit.map(|edit| (key, edit)));
                }
                self.refuse_clashes();
            }
            has_accepted_any = refused_count(self) < before;
        }
    }

    /// Takes back an edit that was put in force.
    fn refuse(&mut self, key: &Key, refusal: Refusal, problem: Problem) {
        let (Some(edit), Some(entry)) = (self.edits.swap_remove(key), self.catalog.get(key)) else { return };
        let mut findings = entry.findings.clone();
        findings.problems.push(problem);
        self.put_in_force(key, findings, |saved| {
            (saved.last_good, saved.awaiting) = (edit.previous, edit.previously_awaiting);
        });
        self.catalog.refused_for_others.insert(key.clone());
        self.refused.entry(refusal).or_default().push(key.clone());
    }

    /// Takes back each edit that moves a resource to a name or a service user that another holds, so that it keeps its
    /// own. A new resource has nothing to keep, and waits with its spec in force. Returns whether any edit was refused.
    fn refuse_conflicts(&mut self) -> bool {
        let conflicts = self.edits.iter().filter_map(|(key, edit)| {
            let (previous, entry) = (edit.previous.as_ref()?, self.catalog.get(key)?);
            let moves = awaiting::names_another_object(previous, entry.in_force.as_ref()?);
            Some((key.clone(), self.catalog.name_conflict(entry).filter(|_| moves)?))
        });
        let conflicts: Vec<(Key, Problem)> = conflicts.collect();
        let found = !conflicts.is_empty();
        for (key, problem) in conflicts {
            self.refuse(&key, Refusal::Conflict, problem);
        }
        found
    }

    /// Takes back the edits that are to blame for each cycle. Returns whether any edit was refused.
    fn refuse_cycles(&mut self) -> bool {
        let before = self.edits.len();
        let roles = self.edits.keys().filter(|key| key.kind == Kind::Role);
        for cycle in cycles::find(roles, |role| self.catalog.linked_from(role)) {
            let names = listing(cycle.iter().map(|role| SubjectId::of_role(role).name), 8);
            for key in self.to_blame(&cycle) {
                let includes =
                    self.catalog.get(&key).and_then(Entry::role).is_some_and(|role| !role.includes.is_empty());
                let path = if includes { "spec.includes" } else { "spec.subjects" };
                let message = format!("these Roles lead back to themselves: {names}");
                let mut problem = Problem::new(Reason::RoleCycle, path, message);
                problem.help("remove one of the includes or Role subjects between them");
                self.refuse(&key, Refusal::Cycle { namespace: key.namespace.clone() }, problem);
            }
        }
        self.edits.len() < before
    }

    /// The edits to refuse for a sorted `cycle`: those that close a cycle by themselves, or else those of the namespace
    /// that gives way. The other edits may be sound once these are gone.
    fn to_blame(&self, cycle: &[Key]) -> Vec<Key> {
        let (links, suspects) = self.links_within(cycle);
        let alone = cycles::closed_alone(cycle.len(), &links, &suspects);
        if alone.is_empty() {
            self.giving_way(suspects.into_iter().map(|role| &cycle[role]))
        } else {
            alone.into_iter().map(|role| cycle[role].clone()).collect()
        }
    }

    /// The links between the Roles of a sorted `cycle`, and the positions of the Roles whose edits add one.
    fn links_within(&self, cycle: &[Key]) -> (Vec<Link>, Vec<usize>) {
        let (mut links, mut suspects) = (Vec::new(), Vec::new());
        for (position, key) in cycle.iter().enumerate() {
            let Some(role) = self.catalog.get(key).and_then(Entry::role) else { continue };
            let before_edit = self.edits.get(key).map(|edit| match &edit.previous {
                Some(Spec::Role(previous)) => referenced_roles(key, previous),
                _ => BTreeSet::new(),
            });
            for reference in referenced_roles(key, role) {
                let Ok(other) = cycle.binary_search(&reference.1) else { continue };
                let is_added = before_edit.as_ref().is_some_and(|before| !before.contains(&reference));
                suspects.extend(is_added.then_some(position));
                let (is_include, _) = reference;
                let (from, to) = if is_include { (position, other) } else { (other, position) };
                links.push(Link { from, to, added_by: is_added.then_some(position) });
            }
        }
        suspects.dedup();
        (links, suspects)
    }

    /// Of the edits that close a cycle together, those of the one namespace that gives way: where an edit was refused
    /// before, else a limited one, else the one with the youngest Role.
    fn giving_way<'k>(&self, suspects: impl Iterator<Item = &'k Key>) -> Vec<Key> {
        let suspects: Vec<(bool, &Entry)> =
            suspects.filter_map(|key| Some((self.edits.get(key)?.is_retry, self.catalog.get(key)?))).collect();
        let last = suspects.iter().max_by_key(|(is_retry, it)| (*is_retry, !it.is_trusted, it.declared.seniority()));
        let Some((was_refused, last)) = last else { return Vec::new() };
        let alike = suspects.iter().filter(|(is_retry, it)| {
            is_retry == was_refused && it.declared.key.namespace == last.declared.key.namespace
        });
        alike.map(|(_, entry)| entry.declared.key.clone()).collect()
    }
}
