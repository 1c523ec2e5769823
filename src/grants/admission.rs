//! Decides which spec of each resource is in force.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::catalog::ByKey;
use super::confinement::confine;
use super::index::referenced_roles;
use super::{Catalog, Entry, Findings, Problem, SubjectId, cycles, holding, listing, support, validate};
use crate::api::{ActorKind, Key, Kind, Reason, SavedState, Spec, SubjectKind};

const MAX_SPEC_BYTES: usize = 256 * 1024;

/// A new spec of a Role or a grant that has passed its own checks, and may yet clash with other resources.
struct Edit {
    previous: Option<Spec>,
    previously_awaiting: Vec<String>,
    /// It has been refused for a clash before.
    is_retry: bool,
}

impl Catalog {
    /// Puts the staged changes in force, and returns every resource whose grants or status they may change: in no
    /// order, and some twice.
    pub fn admit(&mut self) -> Vec<Key> {
        let mut staged = std::mem::take(&mut self.staged);
        let kinds: BTreeSet<Kind> = staged.keys().map(|key| key.kind).collect();
        let retries: BTreeSet<Key> = self.refused_for_others.extract_if(.., |key| kinds.contains(&key.kind)).collect();
        for key in &retries {
            staged.entry(key.clone()).or_insert(false);
        }
        let keys: Vec<Key> = staged.keys().cloned().collect();
        let everything = keys.len() == self.entries.len() && keys.iter().all(|key| self.entries.contains_key(key));
        let before = if everything { BTreeSet::new() } else { self.affected_by(&keys) };

        let mut edits = ByKey::default();
        for (key, gone) in staged {
            if gone {
                self.update(&key, |entry| entry.in_force = None);
                self.entries.swap_remove(&key);
            } else if let Some(edit) = self.judge(&key, retries.contains(&key)) {
                edits.insert(key, edit);
            }
        }
        // A spec that comes back into force may clash with another edit in its turn.
        while self.refuse_conflicts(&mut edits) || self.refuse_cycles(&mut edits) {}

        let mut affected = if everything { keys } else { before.into_iter().chain(self.affected_by(&keys)).collect() };
        affected.retain(|key| self.entries.contains_key(key));
        affected
    }

    /// Whether an edit was refused only because another resource holds what it names.
    pub fn is_refused_for_conflict(&self, entry: &Entry) -> bool {
        self.refused_for_others.contains(&entry.declared.key)
            && entry.findings.problems.iter().all(|problem| problem.reason == Reason::Conflict)
    }

    /// Accepts or refuses one declared spec, by itself.
    fn judge(&mut self, key: &Key, is_retry: bool) -> Option<Edit> {
        let entry = self.get(key)?;
        let mut findings = Findings::default();
        let candidate = self.check(entry, &mut findings);
        let previous = entry.saved.last_good.clone();
        // A suspended resource's edits wait, or they would reach the engine through the resources that refer to it.
        let waits = entry.declared.deleting || entry.declared.controls.suspend && previous.is_some();
        let new = candidate.filter(|spec| findings.problems.is_empty() && !waits && Some(spec) != previous.as_ref());
        let edit = (new.is_some() && key.kind != Kind::WorkflowPolicy).then(|| Edit {
            previous,
            previously_awaiting: entry.saved.awaiting.clone(),
            is_retry,
        });
        self.put_in_force(key, findings, |saved| new.into_iter().for_each(|spec| holding::accept(saved, spec)));
        edit
    }

    /// Puts in force what the limits leave of the last good spec, which `choose` may replace first.
    fn put_in_force(&mut self, key: &Key, findings: Findings, choose: impl FnOnce(&mut SavedState)) {
        let (engine, rules) = (self.engine.clone(), self.rules);
        let tenancy = super::Tenancy::of(&engine, &key.namespace);
        self.update(key, |entry| {
            choose(&mut entry.saved);
            let last_good = entry.saved.last_good.as_ref().filter(|_| !entry.declared.deleting);
            entry.in_force = last_good.and_then(|spec| confine(tenancy, key, spec, rules, &mut Findings::default()));
            (entry.findings, entry.is_trusted) = (findings, tenancy.is_trusted());
        });
    }

    /// Takes back an edit that was put in force.
    fn refuse(&mut self, key: &Key, edits: &mut ByKey<Edit>, problem: Problem) {
        let (Some(edit), Some(entry)) = (edits.swap_remove(key), self.get(key)) else { return };
        let mut findings = entry.findings.clone();
        findings.problems.push(problem);
        self.put_in_force(key, findings, |saved| {
            (saved.last_good, saved.awaiting) = (edit.previous, edit.previously_awaiting);
        });
        self.refused_for_others.insert(key.clone());
    }

    /// Runs every check that needs no other resource, and returns the spec in its normal form.
    fn check(&self, entry: &Entry, findings: &mut Findings) -> Option<Spec> {
        let key = &entry.declared.key;
        let mut spec = match &entry.declared.spec {
            Ok(spec) => spec.clone(),
            Err(cause) => {
                findings.problem(Reason::InvalidSpec, "spec", format!("cannot be read: {cause}"));
                return None;
            }
        };
        if entry.declared.size > MAX_SPEC_BYTES {
            let message =
                format!("the spec takes more than the {} KiB that a status can keep a copy of", MAX_SPEC_BYTES / 1024);
            findings.problem(Reason::InvalidSpec, "spec", message).help("split it into several resources");
        }
        findings.extend(validate::check_spec(&spec));
        support::check(self.rules, &spec, findings);
        match &mut spec {
            Spec::Role(role) => {
                self.rules.check_role(role, findings);
                if let Some(expanded) = self.rules.expand_block(role, findings) {
                    *role = Arc::new(expanded);
                }
            }
            Spec::Policy(policy) => self.rules.check_policy(policy, findings),
            Spec::Grant(grant) => self.rules.check_grant(grant, findings),
        }
        if self.rules.support().ignores_case {
            fold_case(&mut spec);
        }
        confine(self.tenancy(key), key, &spec, self.rules, findings);
        Some(spec)
    }

    /// Takes back each edit that moves a resource to a name or a service user that another has, so that it keeps its
    /// own. A new resource has nothing to keep, and waits with its spec in force. Returns whether there was any.
    fn refuse_conflicts(&mut self, edits: &mut ByKey<Edit>) -> bool {
        let conflicts = edits.iter().filter_map(|(key, edit)| {
            let (previous, entry) = (edit.previous.as_ref()?, self.get(key)?);
            let moves = holding::names_another_object(previous, entry.in_force.as_ref()?);
            Some((key.clone(), self.name_conflict(entry).filter(|_| moves)?))
        });
        let conflicts: Vec<(Key, Problem)> = conflicts.collect();
        let found = !conflicts.is_empty();
        for (key, problem) in conflicts {
            self.refuse(&key, edits, problem);
        }
        found
    }

    /// Takes back the edits that are to blame for each cycle. Returns whether there was any.
    fn refuse_cycles(&mut self, edits: &mut ByKey<Edit>) -> bool {
        let before = edits.len();
        let roles = edits.keys().filter(|key| key.kind == Kind::Role);
        for cycle in cycles::find(roles, |role| self.held_with(role)) {
            let names = listing(cycle.iter().map(|role| SubjectId::of_role(role).name), 8);
            for key in self.closers_of(&cycle, edits) {
                let includes = self.get(&key).and_then(Entry::role).is_some_and(|role| !role.includes.is_empty());
                let path = if includes { "spec.includes" } else { "spec.subjects" };
                let message = format!("these Roles lead back to themselves: {names}");
                let mut problem = Problem::new(Reason::RoleCycle, path, message);
                problem.help("remove one of the includes or Role subjects between them");
                self.refuse(&key, edits, problem);
            }
        }
        edits.len() < before
    }

    /// Of the edits that add a link to a sorted `cycle`, those of the one namespace that gives way: where an edit was
    /// refused before, else a limited one, else the youngest. The others may be sound without them.
    fn closers_of(&self, cycle: &[Key], edits: &ByKey<Edit>) -> Vec<Key> {
        let closers = cycle.iter().filter_map(|key| {
            let (edit, entry) = (edits.get(key)?, self.get(key)?);
            let old = if let Some(Spec::Role(old)) = &edit.previous { referenced_roles(key, old) } else { [].into() };
            let new = referenced_roles(key, entry.role()?);
            let closes = new.difference(&old).any(|(_, role)| cycle.binary_search(role).is_ok());
            closes.then_some((edit.is_retry, entry))
        });
        let closers: Vec<(bool, &Entry)> = closers.collect();
        let last = closers.iter().max_by_key(|(is_retry, it)| (*is_retry, !it.is_trusted, it.declared.seniority()));
        let Some((was_refused, last)) = last else { return Vec::new() };
        let alike = closers.iter().filter(|(is_retry, it)| {
            is_retry == was_refused && it.declared.key.namespace == last.declared.key.namespace
        });
        alike.map(|(_, entry)| entry.declared.key.clone()).collect()
    }
}

/// Lowers the case of users' names. A spec that has no capitals in them stays shared with the declared one.
fn fold_case(spec: &mut Spec) {
    let is_folded = |name: &String| name.is_ascii() && !name.bytes().any(|byte| byte.is_ascii_uppercase());
    let is_plain = match &*spec {
        Spec::Role(role) => role.subjects.iter().map(|s| &s.name).all(is_folded),
        Spec::Grant(grant) => grant.granted_to.iter().map(|s| &s.name).all(is_folded),
        Spec::Policy(policy) => {
            let (access, owner) =
                (policy.access.iter().flatten().map(|s| &s.name), policy.owner.iter().map(|s| &s.name));
            access.chain(owner).chain(policy.run_as.iter().flat_map(|s| &s.name)).all(is_folded)
        }
    };
    if is_plain {
        return;
    }
    let mut folded = spec.clone();
    let users: Vec<&mut String> = match &mut folded {
        Spec::Role(role) => Arc::make_mut(role)
            .subjects
            .iter_mut()
            .filter(|s| s.kind == SubjectKind::User)
            .map(|s| &mut s.name)
            .collect(),
        Spec::Grant(grant) => Arc::make_mut(grant)
            .granted_to
            .iter_mut()
            .filter(|s| s.kind == SubjectKind::User)
            .map(|s| &mut s.name)
            .collect(),
        Spec::Policy(policy) => {
            let policy = Arc::make_mut(policy);
            let access =
                policy.access.iter_mut().flatten().filter(|s| s.kind == SubjectKind::User).map(|s| &mut s.name);
            let owner = policy.owner.iter_mut().filter(|s| s.kind == SubjectKind::User).map(|s| &mut s.name);
            let actor = policy.run_as.iter_mut().filter(|s| s.kind == ActorKind::User).flat_map(|s| &mut s.name);
            access.chain(owner).chain(actor).collect()
        }
    };
    for name in users {
        *name = name.to_lowercase();
    }
    if folded != *spec {
        *spec = folded;
    }
}
