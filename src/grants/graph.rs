//! The role graph. An edge from X to Y says that whoever holds X holds Y: X includes Y, or Y names X as a subject.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashSet, VecDeque};

use jiff::Timestamp;

use super::index::{Topic, included_roles};
use super::subject::earlier;
use super::{Catalog, Entry, Reach, SubjectId};
use crate::api::{IncludeKind, Key, Rule, Subject, SubjectKind};

/// The subjects that something reaches, with Roles expanded to their holders. Each has its longest-lived chain.
pub type Audience = BTreeMap<SubjectId, Reach>;

/// All that a Role gives, with what it includes.
#[derive(Debug, Default)]
pub struct Closure<'a> {
    /// The Role itself, then those that it includes, nearest first.
    pub roles: Vec<&'a Entry>,
    pub rules: BTreeSet<&'a Rule>,
    pub builtin_roles: BTreeSet<&'a str>,
    /// An included Role is missing or refused, so a Deny may be missing too.
    pub incomplete: bool,
}

/// The catalog at one instant.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub catalog: &'a Catalog,
    pub now: Timestamp,
}

impl Catalog {
    /// The Roles that come with `role`, one step away.
    pub(super) fn held_with(&self, role: &Key) -> Vec<Key> {
        let Some(spec) = self.get(role).and_then(Entry::role) else { return Vec::new() };
        let naming = self.index.get(&Topic::Member(SubjectId::of_role(role))).iter().cloned();
        included_roles(role, spec).map(|(_, included)| included).chain(naming).collect()
    }

    /// The Roles that `role` comes with, one step away, each with the expiry of that step.
    pub(super) fn holder_roles<'a>(&'a self, role: &'a Key) -> impl Iterator<Item = (Key, Option<Timestamp>)> {
        let subjects = self.get(role).and_then(Entry::role).into_iter().flat_map(|spec| &spec.subjects);
        let named = subjects.filter(|subject| subject.kind == SubjectKind::Role);
        let including = self.index.get(&Topic::Includes(role.clone())).iter().map(|holder| (holder.clone(), None));
        named
            .map(|subject| (role.role(subject.namespace.as_deref(), &subject.name), subject.expires_at))
            .chain(including)
    }
}

/// Visits each Role once: by the chain that lasts longest and, among those, the shortest.
#[derive(Default)]
pub(super) struct Frontier {
    pending: BTreeMap<(Reverse<Timestamp>, usize, Key), Reach>,
    visited: HashSet<Key>,
    depth: usize,
}

impl Frontier {
    pub fn push(&mut self, role: Key, reach: Reach) {
        if !self.visited.contains(&role) {
            self.pending.entry((Reverse(reach.until()), self.depth + 1, role)).or_insert(reach);
        }
    }

    pub fn pop(&mut self) -> Option<(Key, Reach)> {
        loop {
            let ((_, depth, role), reach) = self.pending.pop_first()?;
            if self.visited.insert(role.clone()) {
                self.depth = depth;
                return Some((role, reach));
            }
        }
    }
}

pub(super) fn keep_longest<K: Ord>(reached: &mut BTreeMap<K, Reach>, key: K, reach: Reach) {
    if reached.get(&key).is_none_or(|known| known.until() < reach.until()) {
        reached.insert(key, reach);
    }
}

impl<'a> View<'a> {
    pub fn is_live(self, expires_at: Option<Timestamp>) -> bool {
        expires_at.is_none_or(|at| self.now < at)
    }

    /// Whom `subjects`, as named by `resource`, stand for now.
    pub fn audience<'s>(self, resource: &Key, subjects: impl IntoIterator<Item = &'s Subject>) -> Audience {
        let mut audience = Audience::new();
        let mut frontier = Frontier::default();
        for subject in subjects.into_iter().filter(|subject| self.is_live(subject.expires_at)) {
            let reach = Reach { expires_at: subject.expires_at, ..Reach::default() };
            match subject.kind {
                SubjectKind::Role => frontier.push(resource.role(subject.namespace.as_deref(), &subject.name), reach),
                kind => keep_longest(&mut audience, SubjectId::new(kind, &subject.name), reach),
            }
        }
        while let Some((role, reach)) = frontier.pop() {
            let Some(spec) = self.catalog.get(&role).and_then(Entry::role) else { continue };
            let via = reach.via.toward_subject(&role);
            let onward = |expires_at| Reach { via: via.clone(), expires_at: earlier(reach.expires_at, expires_at) };
            for subject in spec.subjects.iter().filter(|s| s.kind != SubjectKind::Role && self.is_live(s.expires_at)) {
                keep_longest(&mut audience, SubjectId::new(subject.kind, &subject.name), onward(subject.expires_at));
            }
            for (holder, expires_at) in self.catalog.holder_roles(&role).filter(|(_, at)| self.is_live(*at)) {
                frontier.push(holder, onward(expires_at));
            }
        }
        audience
    }

    /// Everyone who holds `role`: its own subjects, and the holders of the Roles that include it.
    pub fn holders(self, role: &Key) -> Audience {
        self.audience(
            role,
            [&Subject { kind: SubjectKind::Role, name: role.name.clone(), namespace: None, expires_at: None }],
        )
    }

    pub fn closure(self, role: &Key) -> Closure<'a> {
        let mut closure = Closure::default();
        let mut seen = HashSet::from([role.clone()]);
        let mut pending = VecDeque::from([role.clone()]);
        while let Some(key) = pending.pop_front() {
            let Some((entry, spec)) = self.catalog.get(&key).and_then(|entry| Some((entry, entry.role()?))) else {
                closure.incomplete = true;
                continue;
            };
            closure.roles.push(entry);
            closure.rules.extend(&spec.rules);
            let builtin = spec.includes.iter().filter(|include| include.kind == IncludeKind::BuiltinRole);
            closure.builtin_roles.extend(builtin.map(|include| include.name.as_str()));
            pending.extend(
                included_roles(&key, spec)
                    .map(|(_, included)| included)
                    .filter(|included| seen.insert(included.clone())),
            );
        }
        closure
    }
}
