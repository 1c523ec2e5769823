//! Decides which spec of each resource is in force, and finds the resources that a change affects.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashSet;

use super::catalog::ByKey;
use super::index::{Topic, actor_of};
use super::{Catalog, Entry, Findings, SubjectId, cycles, listing, support, validate};
use crate::api::{ActorKind, Key, Kind, Reason, Spec, SubjectKind};

const LARGEST_SPEC: usize = 256 * 1024;

impl Catalog {
    /// Puts the staged changes in force, and returns every resource whose grants or status they may change: in no
    /// order, and some twice.
    pub fn admit(&mut self) -> Vec<Key> {
        let mut staged = std::mem::take(&mut self.staged);
        if staged.keys().any(|key| key.kind == Kind::Role) {
            for key in std::mem::take(&mut self.in_cycles) {
                staged.entry(key).or_insert(false);
            }
        }
        let keys: Vec<Key> = staged.keys().cloned().collect();
        let everything = keys.len() == self.entries.len() && keys.iter().all(|key| self.entries.contains_key(key));
        let before = if everything { BTreeSet::new() } else { self.affected_by(&keys) };

        let mut replaced = ByKey::default();
        for (key, gone) in staged {
            if gone {
                self.update(&key, |entry| entry.in_force = None);
                self.entries.swap_remove(&key);
            } else if let Some(previous) = self.judge(&key) {
                replaced.insert(key, previous);
            }
        }
        self.refuse_cycles(replaced);

        let mut affected = if everything { keys } else { before.into_iter().chain(self.affected_by(&keys)).collect() };
        affected.retain(|key| self.entries.contains_key(key));
        affected
    }

    /// Accepts or refuses one declared spec. For a Role whose new spec was accepted, returns the one that it replaced.
    #[expect(clippy::option_option, reason = "a Role that is new replaced nothing")]
    fn judge(&mut self, key: &Key) -> Option<Option<Spec>> {
        let entry = self.get(key)?;
        let mut findings = Findings::default();
        let candidate = self.check(entry, &mut findings);
        let (deleting, previous) = (entry.declared.deleting, entry.memory.last_good.clone());
        // A suspended resource's edits wait, or they would reach the engine through the resources that refer to it.
        let waits = deleting || entry.declared.controls.suspend && previous.is_some();
        let accepted = candidate.filter(|_| findings.problems.is_empty() && !waits);
        let is_new = accepted.is_some() && accepted != previous;
        self.put_in_force(key, accepted.or_else(|| previous.clone()), findings);
        (is_new && key.kind == Kind::Role).then_some(previous)
    }

    fn put_in_force(&mut self, key: &Key, last_good: Option<Spec>, findings: Findings) {
        let confine = |spec| self.tenancy(key).confine(key, spec, self.rules.support(), &mut Findings::default());
        let in_force = last_good.as_ref().and_then(confine);
        self.update(key, |entry| {
            entry.in_force = in_force.filter(|_| !entry.declared.deleting);
            entry.memory.last_good = last_good;
            entry.findings = findings;
        });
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
        if entry.declared.size > LARGEST_SPEC {
            let message =
                format!("the spec takes more than the {} KiB that a status can keep a copy of", LARGEST_SPEC / 1024);
            findings.problem(Reason::InvalidSpec, "spec", message).help("split it into several resources");
        }
        findings.extend(validate::check_spec(&spec));
        support::check(self.rules, &spec, findings);
        match &mut spec {
            Spec::Role(role) => {
                self.rules.check_role(role, findings);
                let pasted = self.rules.pasted_rules(role, findings);
                if !pasted.is_empty() {
                    let role = Arc::make_mut(role);
                    role.rules.extend(pasted);
                    role.dynatrace = None;
                }
            }
            Spec::Policy(policy) => self.rules.check_policy(policy, findings),
            Spec::Grant(grant) => self.rules.check_grant(grant, findings),
        }
        if self.rules.support().ignores_case {
            fold_case(&mut spec);
        }
        self.tenancy(key).confine(key, &spec, self.rules.support(), findings);
        Some(spec)
    }

    /// Takes back each new Role spec that closes a cycle. The specs that return may close another, hence the loop.
    fn refuse_cycles(&mut self, mut replaced: ByKey<Option<Spec>>) {
        loop {
            let before = replaced.len();
            for cycle in cycles::find(replaced.keys(), |role| self.held_with(role)) {
                let names = listing(cycle.iter().map(|role| SubjectId::of_role(role).name), 8);
                for key in &cycle {
                    let (Some(previous), Some(entry)) = (replaced.swap_remove(key), self.get(key)) else { continue };
                    let mut findings = entry.findings.clone();
                    let includes = entry.role().is_some_and(|role| !role.includes.is_empty());
                    let path = if includes { "spec.includes" } else { "spec.subjects" };
                    findings
                        .problem(Reason::RoleCycle, path, format!("these Roles lead back to themselves: {names}"))
                        .help("remove one of the includes or Role subjects between them");
                    self.put_in_force(key, previous, findings);
                    self.in_cycles.insert(key.clone());
                }
            }
            if replaced.len() == before {
                return;
            }
        }
    }

    /// The resources that depend on any of `keys` as things stand, and `keys` themselves.
    pub fn affected_by(&self, keys: &[Key]) -> BTreeSet<Key> {
        let mut affected: BTreeSet<Key> = keys.iter().cloned().collect();
        let roles: Vec<Key> = keys.iter().filter(|key| key.kind == Kind::Role).cloned().collect();
        // Subjects whose grants may change, and identities whose own permissions or consent may.
        let (mut subjects, mut identities) = (HashSet::default(), HashSet::default());
        let mut topics = Vec::new();
        for entry in keys.iter().filter_map(|key| self.get(key)) {
            if let Some(grant) = entry.grant() {
                let service_user = SubjectId::new(SubjectKind::ServiceUser, &grant.service_user.name);
                subjects.insert(service_user.clone());
                identities.insert(service_user);
            }
            let actor = entry.policy().and_then(|policy| actor_of(policy, self.rules.support()));
            topics.extend(actor.map(|actor| Topic::ServiceUser(actor.name)));
            let external_name = entry.role().and_then(|role| role.external_name.as_ref());
            topics.extend(external_name.map(|name| Topic::ExternalName(name.to_lowercase())));
        }

        affected.extend(reachable(roles.clone(), |role| self.index.get(&Topic::Includes(role.clone())).to_vec()));
        let naming = subjects.iter().flat_map(|subject| self.index.get(&Topic::Member(subject.clone()))).cloned();
        let held = reachable(naming.chain(roles.clone()).collect(), |role| self.held_with(role));
        subjects.extend(held.iter().map(SubjectId::of_role));
        for key in reachable(roles, |role| self.holder_roles(role).map(|(holder, _)| holder).collect()) {
            let members = self.get(&key).and_then(Entry::role).into_iter().flat_map(|role| &role.subjects);
            identities.extend(members.map(|subject| SubjectId::named_by(&key, subject)));
        }

        if self.rules.support().policies_weigh_holdings {
            let naming = identities.iter().flat_map(|identity| self.index.get(&Topic::Member(identity.clone())));
            let teams = reachable(naming.cloned().collect(), |role| self.held_with(role));
            topics.extend(teams.iter().map(SubjectId::of_role).chain(identities.iter().cloned()).map(Topic::Grantee));
        }
        topics
            .extend(subjects.into_iter().flat_map(|subject| [Topic::Member(subject.clone()), Topic::Grantee(subject)]));
        topics.extend(
            identities.into_iter().flat_map(|actor| [Topic::ServiceUser(actor.name.clone()), Topic::Actor(actor)]),
        );
        affected.extend(topics.iter().flat_map(|topic| self.index.get(topic)).cloned());
        affected
    }
}

fn reachable(mut pending: Vec<Key>, next: impl Fn(&Key) -> Vec<Key>) -> HashSet<Key> {
    let mut seen = HashSet::default();
    while let Some(key) = pending.pop() {
        if seen.insert(key.clone()) {
            pending.extend(next(&key));
        }
    }
    seen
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
