//! The role graph. An edge from X to Y says that whoever holds X holds Y: X includes Y, or Y names X as a subject.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

use foldhash::{HashMap, HashSet};
use jiff::Timestamp;

use super::View;
use crate::api::{IncludeKind, Key, Rule, Span, Subject, SubjectKind};
use crate::grants::subject::Chain;
use crate::grants::{Entry, Reach, SubjectId};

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

/// Orders chains of Roles by expiry, then length. The least rank lasts longest and is shortest.
type Rank = (Reverse<Timestamp>, usize);

/// The queue of a walk over the role graph. It yields each Role once, by the chain that lasts longest and, among those,
/// the shortest.
#[derive(Default)]
pub(super) struct Frontier {
    pending: BTreeMap<(Rank, Key), Reach>,
    /// The best rank found for each Role. A longer chain never ranks better, so a visited Role is not queued again.
    best: HashMap<Key, Rank>,
    depth: usize,
}

impl Frontier {
    pub fn push(&mut self, role: &Key, via: &Chain, span: Span) {
        let rank = (Reverse(span.expires_at.unwrap_or(Timestamp::MAX)), self.depth + 1);
        if self.best.get(role).is_some_and(|best| *best <= rank) {
            return;
        }
        if let Some(worse) = self.best.insert(role.clone(), rank) {
            self.pending.remove(&(worse, role.clone()));
        }
        self.pending.insert((rank, role.clone()), Reach::new(via.clone(), span));
    }

    pub fn pop(&mut self) -> Option<(Key, Reach)> {
        let (((_, depth), role), reach) = self.pending.pop_first()?;
        self.depth = depth;
        Some((role, reach))
    }
}

pub(super) fn keep_longest<K: Ord>(reached: &mut BTreeMap<K, Reach>, key: K, reach: Reach) {
    if reached.get(&key).is_none_or(|known| known.until() < reach.until()) {
        reached.insert(key, reach);
    }
}

/// Whom `subjects`, as named by `resource`, stand for now.
pub(super) fn audience<'s>(
    view: View<'_>,
    resource: &Key,
    subjects: impl IntoIterator<Item = &'s Subject>,
) -> Audience {
    let mut audience = Audience::new();
    let mut frontier = Frontier::default();
    for subject in subjects.into_iter().filter(|subject| view.is_live(subject.span())) {
        let reach = Reach::new(Chain::default(), subject.span());
        match subject.kind {
            SubjectKind::Role => {
                let role = resource.role(subject.namespace.as_deref(), &subject.name);
                frontier.push(&role, &reach.via, reach.span());
            }
            kind => keep_longest(&mut audience, SubjectId::new(kind, &subject.name), reach),
        }
    }
    while let Some((role, reach)) = frontier.pop() {
        let Some(spec) = view.catalog.get(&role).and_then(Entry::role) else { continue };
        let via = reach.via.toward_subject(&role);
        let onward = |span| Reach::new(via.clone(), reach.span().within(span));
        for subject in spec.subjects.iter().filter(|s| s.kind != SubjectKind::Role && view.is_live(s.span())) {
            keep_longest(&mut audience, SubjectId::new(subject.kind, &subject.name), onward(subject.span()));
        }
        for (holder, span) in view.catalog.holder_roles(&role).filter(|(_, span)| view.is_live(*span)) {
            frontier.push(&holder, &via, reach.span().within(span));
        }
    }
    audience
}

pub(super) fn missing_holder_role(view: View<'_>, role: &Key) -> Option<Key> {
    let (mut seen, mut pending) = (HashSet::default(), vec![role.clone()]);
    while let Some(key) = pending.pop() {
        if view.catalog.get(&key).and_then(Entry::role).is_none() {
            return Some(key);
        }
        let holders = view.catalog.holder_roles(&key).filter(|(_, span)| !span.is_over(view.now));
        pending.extend(holders.map(|(holder, _)| holder).filter(|holder| seen.insert(holder.clone())));
    }
    None
}

pub(super) fn closure<'a>(view: View<'a>, role: &Key) -> Closure<'a> {
    let mut closure = Closure::default();
    let mut seen = HashSet::from_iter([role]);
    let mut pending = VecDeque::from([role]);
    while let Some(key) = pending.pop_front() {
        let Some((entry, spec)) = view.catalog.get(key).and_then(|entry| Some((entry, entry.role()?))) else {
            closure.incomplete = true;
            continue;
        };
        closure.roles.push(entry);
        closure.rules.extend(&spec.rules);
        let builtin = spec.includes.iter().filter(|include| include.kind == IncludeKind::BuiltinRole);
        closure.builtin_roles.extend(builtin.map(|include| include.name.as_str()));
        pending.extend(entry.includes.iter().filter(|included| seen.insert(included)));
    }
    closure
}
