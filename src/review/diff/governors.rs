//! Which policy governs which workflows in each version.
//!
//! Without the engine, each selector stands for the workflows that it would match. Where the manifests leave open
//! which policy holds them, every possibility is compared.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::{Side, Versions, handovers};
use crate::api::{Key, Selector, tag_label};
use crate::grants::{Catalog, Entry, glob};

/// Workflows that have the same policy as each other, in both versions.
pub(super) struct Batch {
    pub kind: &'static str,
    pub names: Vec<String>,
    old: Option<Key>,
    new: Option<Key>,
    /// False if it takes a Conflict, or an overlap that only the engine could show. It then counts only if it widens.
    pub is_certain: bool,
}

impl Batch {
    pub fn policy<'a>(&self, versions: Versions<'a>, side: Side) -> Option<&'a Entry> {
        versions.get(side).get(if side == Side::New { self.new.as_ref()? } else { self.old.as_ref()? })
    }

    pub fn changes_hands(&self) -> bool {
        self.old != self.new
    }

    /// The policy to measure the one on `side` against. What an unenforced policy declared may never have been in the
    /// engine, so an enforced one that takes its place gives all of it anew.
    pub fn baseline<'a>(&self, versions: Versions<'a>, side: Side) -> Option<&'a Entry> {
        let starts_afresh =
            side == Side::New && self.changes_hands() && self.policy(versions, Side::New).is_some_and(Entry::writes);
        self.policy(versions, side.other()).filter(|other| !starts_afresh || other.writes())
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum By {
    Name,
    Id,
    Tag,
}

/// What a selector picks, whichever policy it is in.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
struct Pattern<'a> {
    kind: &'static str,
    by: By,
    text: &'a str,
}

impl<'a> Pattern<'a> {
    fn of(selector: &'a Selector) -> Self {
        let by = match (&selector.name, &selector.id) {
            (Some(_), _) => By::Name,
            (None, Some(_)) => By::Id,
            (None, None) => By::Tag,
        };
        Self { kind: selector.object_kind(), by, text: selector.text() }
    }

    fn label(self) -> String {
        if self.by == By::Tag { tag_label(self.text) } else { self.text.to_owned() }
    }

    fn is_glob(self) -> bool {
        self.by == By::Name && self.text.contains('*')
    }

    /// Whether it is sure to pick all that `other` picks.
    fn covers(self, other: Self) -> bool {
        let name = if other.by == By::Name { other.text } else { "*" };
        self == other || self.kind == other.kind && self.is_glob() && glob::matches(self.text, name)
    }

    /// Whether the two may have some workflows in common, though neither covers the other.
    fn may_overlap(self, other: Self) -> bool {
        let may_meet = match (self.by, other.by) {
            (By::Name, By::Name) => self.is_glob() && other.is_glob() && globs_meet(self.text, other.text),
            (By::Id, By::Id) => false,
            _ => true,
        };
        self.kind == other.kind && may_meet && !self.covers(other) && !other.covers(self)
    }
}

/// Whether some text matches both globs. Each must have a `*`.
pub(super) fn globs_meet(a: &str, b: &str) -> bool {
    let [(a_head, a_tail), (b_head, b_tail)] =
        [a, b].map(|glob| (glob::prefix(glob), glob.rsplit('*').next().unwrap_or_default()));
    (a_head.starts_with(b_head) || b_head.starts_with(a_head)) && (a_tail.ends_with(b_tail) || b_tail.ends_with(a_tail))
}

/// The workflows that one selector picks, or some of them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Sample<'a> {
    pattern: Pattern<'a>,
    /// Only those that this selector picks too.
    also: Option<Pattern<'a>>,
    /// Only those that this entry of `limits.workflows` admits.
    limit: Option<&'a str>,
}

/// One version's policies, by their selectors.
struct Policies<'a> {
    catalog: &'a Catalog,
    by_pattern: HashMap<Pattern<'a>, Vec<&'a Entry>>,
    globs: Vec<Pattern<'a>>,
}

impl<'a> Policies<'a> {
    fn of(catalog: &'a Catalog) -> Self {
        let mut by_pattern = HashMap::<_, Vec<_>>::new();
        selectors(catalog).for_each(|(entry, pattern)| by_pattern.entry(pattern).or_default().push(entry));
        let globs = by_pattern.keys().copied().filter(|pattern| pattern.is_glob()).collect();
        Self { catalog, by_pattern, globs }
    }

    /// The policies that may hold a sample, the likeliest first. It is `[None]` if no policy selects it.
    fn claimants(&self, sample: Sample<'a>) -> Vec<Option<&'a Key>> {
        let patterns = || [sample.pattern].into_iter().chain(sample.also);
        let wider = self.globs.iter().copied().filter(|glob| patterns().any(|pattern| glob.covers(pattern)));
        let selecting = patterns().chain(wider).filter_map(|pattern| self.by_pattern.get(&pattern)).flatten();
        let is_within_limits = |entry: &&Entry| {
            let tenancy = self.catalog.tenancy(&entry.declared.key);
            patterns().map(limited_text).chain(sample.limit).any(|text| tenancy.allows_workflow(text))
        };
        let rank = |entry: &Entry| (entry.is_fallback(), entry.observes());
        let mut claimants: Vec<&Entry> = selecting.copied().filter(is_within_limits).collect();
        claimants.sort_by_key(|entry| (rank(entry), entry.precedence()));
        claimants.dedup_by_key(|entry| &entry.declared.key);
        let Some(best) = claimants.chunk_by(|a, b| rank(a) == rank(b)).next() else { return vec![None] };
        // A fallback keeps the workflows that it holds until another policy writes to them.
        let may_wait = !best.iter().any(|entry| entry.writes());
        let waiting = claimants[best.len()..].iter().filter(|it| may_wait && it.is_fallback() && !it.observes());
        best.iter().chain(waiting).map(|entry| Some(&entry.declared.key)).collect()
    }
}

/// The text that `limits.workflows` must match to admit all that a pattern picks.
fn limited_text(pattern: Pattern<'_>) -> &str {
    if pattern.by == By::Tag { "*" } else { pattern.text }
}

fn selectors(catalog: &Catalog) -> impl Iterator<Item = (&Entry, Pattern<'_>)> {
    catalog.entries().flat_map(|entry| {
        entry.policy().into_iter().flat_map(|policy| &policy.workflows).map(move |it| (entry, Pattern::of(it)))
    })
}

fn samples(versions: Versions<'_>) -> BTreeSet<Sample<'_>> {
    let whole = |pattern| Sample { pattern, also: None, limit: None };
    let (mut samples, mut patterns, mut fallbacks) = (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
    for catalog in [versions.old, versions.new] {
        for (entry, pattern) in selectors(catalog) {
            patterns.insert(pattern);
            fallbacks.extend(entry.is_fallback().then_some(pattern));
            let tenancy = catalog.tenancy(&entry.declared.key);
            let limits = tenancy.limits().filter(|_| !tenancy.allows_workflow(limited_text(pattern)));
            samples.extend(limits.into_iter().flat_map(|limits| &limits.workflows).map(|limit| {
                let admitted = Pattern { by: By::Name, text: limit, ..pattern };
                if pattern.covers(admitted) { whole(admitted) } else { Sample { limit: Some(limit), ..whole(pattern) } }
            }));
        }
    }
    let globs: Vec<Pattern<'_>> = patterns.iter().copied().filter(|pattern| pattern.is_glob()).collect();
    for pattern in patterns {
        let others = fallbacks.iter().chain(globs.iter().filter(|_| pattern.is_glob()));
        let overlaps = others.filter(|other| pattern.may_overlap(**other));
        samples.extend(overlaps.map(|other| Sample { also: Some(*other), ..whole(pattern) }));
        samples.insert(whole(pattern));
    }
    samples
}

pub(super) fn batches(versions: Versions<'_>) -> Vec<Batch> {
    let policies = [versions.old, versions.new].map(Policies::of);
    let mut batches = BTreeMap::<_, BTreeSet<String>>::new();
    for sample in samples(versions) {
        let [old, new] = policies.each_ref().map(|policies| policies.claimants(sample));
        // All else that happens in an overlap shows in the samples of its two selectors.
        let may_yield = |key: &Key| !new.contains(&Some(key)) || versions.new.get(key).is_some_and(Entry::is_fallback);
        let is_news =
            |(from, to): &(Option<&Key>, _)| sample.also.is_none() || from != to && from.is_some_and(may_yield);
        for (from, to) in handovers(&old, &new).into_iter().filter(is_news) {
            let is_certain = sample.also.is_none() && (from == to || old.len() == 1 && new.len() == 1);
            if from.or(to).is_some() {
                batches.entry((sample.pattern.kind, from, to, is_certain)).or_default().insert(sample.pattern.label());
            }
        }
    }
    let batches = batches.into_iter().map(|((kind, old, new, is_certain), names)| Batch {
        kind,
        names: names.into_iter().collect(),
        old: old.cloned(),
        new: new.cloned(),
        is_certain,
    });
    batches.collect()
}
