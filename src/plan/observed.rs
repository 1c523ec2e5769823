//! What the engine was seen to hold. Unknown is never the same as empty.

use std::borrow::Cow;
use std::collections::BTreeSet;

use foldhash::HashSet;
use foldhash::fast::RandomState;
use indexmap::IndexMap;

use super::values::Interner;
use super::{Change, Target, Values, values};
use crate::grants::glob;

const TAGS: &str = "tags";
static NO_VALUES: Values = Values::new();
static ASSUMED: Object = Object { name: String::new(), fields: Vec::new() };

/// An object's settings, and any other facts that an engine's rules need. A field that is not here is unknown.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Object {
    pub name: String,
    fields: Vec<(Cow<'static, str>, Values)>,
}

impl Object {
    pub fn named(name: impl Into<String>) -> Self {
        Self { name: name.into(), fields: Vec::new() }
    }

    #[must_use]
    pub fn with<T: Into<String>>(
        mut self,
        field: impl Into<Cow<'static, str>>,
        content: impl IntoIterator<Item = T>,
    ) -> Self {
        let field = field.into();
        self.fields.retain(|(name, _)| *name != field);
        self.fields.reserve_exact(1);
        self.fields.push((field, values(content)));
        self
    }

    /// Records a yes-or-no fact, for [`Self::is`].
    #[must_use]
    pub fn flag(self, fact: &'static str, holds: bool) -> Self {
        if holds { self.with(fact, ["true"]) } else { self }
    }

    /// Records a workflow's tags, for selectors.
    #[must_use]
    pub fn tagged<T: Into<String>>(self, tags: impl IntoIterator<Item = T>) -> Self {
        self.with(TAGS, tags)
    }

    pub fn tags(&self) -> &[String] {
        self.field(TAGS).unwrap_or(&NO_VALUES)
    }

    pub fn field(&self, field: &str) -> Option<&Values> {
        self.fields.iter().find(|(name, _)| name == field).map(|(_, content)| content)
    }

    pub fn scalar(&self, field: &str) -> Option<&str> {
        self.field(field)?.first().map(String::as_str)
    }

    pub fn is(&self, fact: &str) -> bool {
        self.scalar(fact) == Some("true")
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Lookup<'a> {
    Found(&'a Object),
    /// There is no engine to ask, so it is taken to exist and nothing else is known. See [`Observed::assumed`].
    Assumed,
    Absent,
    Unknown,
}

impl<'a> Lookup<'a> {
    /// The object, or a placeholder with no name and no fields if it is only assumed.
    pub fn found(self) -> Option<&'a Object> {
        if let Self::Assumed = self { Some(&ASSUMED) } else { self.seen() }
    }

    /// The object, only if the engine has shown it. Use this to judge its name, its fields or who made it.
    pub fn seen(self) -> Option<&'a Object> {
        if let Self::Found(object) = self { Some(object) } else { None }
    }
}

/// What to read afresh.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Query {
    pub targets: BTreeSet<Target>,
    /// Objects to look for, by kind and name. For workflows the name may be a glob.
    pub names: BTreeSet<(&'static str, String)>,
}

impl Query {
    pub fn is_empty(&self) -> bool {
        self.targets.is_empty() && self.names.is_empty()
    }

    pub fn extend(&mut self, other: Self) {
        self.targets.extend(other.targets);
        self.names.extend(other.names);
    }

    /// `None` if it asks for one thing at most.
    pub fn halves(&self) -> Option<[Self; 2]> {
        let total = self.targets.len() + self.names.len();
        let mut halves = [Self::default(), Self::default()];
        for (i, target) in self.targets.iter().enumerate() {
            halves[usize::from(i >= total / 2)].targets.insert(target.clone());
        }
        for (i, name) in self.names.iter().enumerate() {
            halves[usize::from(self.targets.len() + i >= total / 2)].names.insert(name.clone());
        }
        (total > 1).then_some(halves)
    }

    pub fn ids<'a>(&'a self, kind: &'a str) -> impl Iterator<Item = &'a str> {
        self.targets.iter().filter(move |target| target.kind == kind).map(|target| target.id.as_str())
    }

    /// Whether it asks for anything of this kind.
    pub fn wants(&self, kind: &str) -> bool {
        self.ids(kind).next().is_some() || self.names.iter().any(|(named, _)| *named == kind)
    }
}

#[derive(Clone, Debug)]
enum Sighting {
    Present(Object),
    Absent,
    Unreadable(String),
    /// It is unreadable now, and this is how it was last seen. That still tells whom a name means, so that one broken
    /// object does not stop the work on all that refers to it. Its fields count as unknown.
    Outdated(Box<Object>, String),
}

impl Sighting {
    fn fault(&self) -> Option<&str> {
        match self {
            Self::Unreadable(cause) | Self::Outdated(_, cause) => Some(cause),
            Self::Present(_) | Self::Absent => None,
        }
    }

    fn object(&self) -> Option<&Object> {
        match self {
            Self::Present(object) => Some(object),
            Self::Outdated(object, _) => Some(object),
            Self::Absent | Self::Unreadable(_) => None,
        }
    }
}

/// A reading of the whole engine or of a part, and several of them merged.
#[derive(Clone, Debug, Default)]
pub struct Observed {
    /// Its entries lie side by side, where a hash table would keep up to half of its room empty.
    objects: IndexMap<Target, Sighting, RandomState>,
    /// Kind, name and id of all that is not absent.
    names: BTreeSet<(Cow<'static, str>, String, String)>,
    listed: BTreeSet<&'static str>,
    searched: HashSet<(&'static str, String)>,
    assumed: bool,
    interner: Interner,
    /// What the Engine's status should say of this reading.
    pub warnings: Vec<String>,
}

impl Observed {
    /// Stands in for an engine that cannot be asked: whatever is looked for exists, with empty fields and its name
    /// as its id. Planning against it finds the problems that the manifests alone show.
    pub fn assumed() -> Self {
        Self { assumed: true, ..Self::default() }
    }

    /// Private to the planner: an engine's claims learn it for each object, from [`Lookup::Assumed`].
    pub(super) fn is_assumed(&self) -> bool {
        self.assumed
    }

    pub fn insert(&mut self, target: Target, object: Object) {
        self.set(target, Sighting::Present(object));
    }

    /// Edits an object, or a new one that has its id as its name.
    pub fn amend(&mut self, target: &Target, edit: impl FnOnce(Object) -> Object) {
        let object = self.get(target).found().cloned().unwrap_or_else(|| Object::named(&target.id));
        self.insert(target.clone(), edit(object));
    }

    /// Takes a change for made.
    pub fn apply(&mut self, change: &Change) {
        self.amend(&change.target, |object| object.with(change.field.clone(), &change.after));
    }

    /// The engine said that it does not exist.
    pub fn mark_absent(&mut self, target: Target) {
        self.set(target, Sighting::Absent);
    }

    /// It may exist, but could not be read.
    pub fn mark_unreadable(&mut self, target: Target, cause: impl Into<String>) {
        self.set(target, Sighting::Unreadable(cause.into()));
    }

    /// Every object of this kind is in this reading, so any other is absent. Never for a partial list.
    pub fn mark_listed(&mut self, kind: &'static str) {
        self.listed.insert(kind);
    }

    /// Every object of this kind and name is in this reading.
    pub fn mark_searched(&mut self, kind: &'static str, name: impl Into<String>) {
        self.searched.insert((kind, name.into()));
    }

    fn set(&mut self, target: Target, mut sighting: Sighting) {
        match (&mut sighting, self.objects.get(&target).and_then(Sighting::object)) {
            (Sighting::Present(object), _) => object.fields.iter_mut().for_each(|(_, it)| self.interner.intern(it)),
            (Sighting::Unreadable(cause), Some(last)) => {
                sighting = Sighting::Outdated(Box::new(last.clone()), std::mem::take(cause));
            }
            _ => {}
        }
        let entry = |sighting: &Sighting| {
            let name = sighting.object().map(|object| object.name.clone()).unwrap_or_default();
            (!matches!(sighting, Sighting::Absent)).then(|| (target.kind.clone(), name, target.id.clone()))
        };
        if let Some(old) = self.objects.get(&target).and_then(entry) {
            self.names.remove(&old);
        }
        self.names.extend(entry(&sighting));
        self.objects.insert(target, sighting);
    }

    /// Lays a later reading over this one. An object in it replaces the earlier one whole.
    pub fn merge(&mut self, later: Self) {
        for kind in later.listed {
            let known = self.names.range((Cow::Borrowed(kind), String::new(), String::new())..);
            let known = known.take_while(|(of, ..)| of == kind).map(|(_, _, id)| Target::new(kind, id));
            for target in known.filter(|target| !later.objects.contains_key(target)).collect::<Vec<_>>() {
                self.mark_absent(target);
            }
            self.listed.insert(kind);
        }
        self.searched.extend(later.searched);
        later.objects.into_iter().for_each(|(target, sighting)| self.set(target, sighting));
    }

    /// Takes from an earlier reading the last sight of each object that this one could not read.
    pub fn recall(&mut self, earlier: &Self) {
        let recalled = self.objects.iter().filter_map(|(target, sighting)| {
            let Sighting::Unreadable(cause) = sighting else { return None };
            Some((target.clone(), Sighting::Outdated(Box::new(earlier.get(target).found()?.clone()), cause.clone())))
        });
        for (target, sighting) in recalled.collect::<Vec<_>>() {
            self.set(target, sighting);
        }
    }

    /// An object that has become unreadable is found as it was last seen. [`Self::why_unreadable`] tells.
    pub fn get(&self, target: &Target) -> Lookup<'_> {
        match self.objects.get(target) {
            Some(Sighting::Present(object)) => Lookup::Found(object),
            Some(Sighting::Outdated(object, _)) => Lookup::Found(object),
            Some(Sighting::Absent) => Lookup::Absent,
            None if self.assumed => Lookup::Assumed,
            None if self.listed.contains(&*target.kind) => Lookup::Absent,
            Some(Sighting::Unreadable(_)) | None => Lookup::Unknown,
        }
    }

    /// `None` if it is unknown. Every field of an absent object is empty.
    pub fn field(&self, target: &Target, field: &str) -> Option<&Values> {
        match self.get(target) {
            Lookup::Found(_) if self.why_unreadable(target).is_some() => None,
            Lookup::Found(object) => object.field(field),
            Lookup::Assumed | Lookup::Absent => Some(&NO_VALUES),
            Lookup::Unknown => None,
        }
    }

    pub fn why_unreadable(&self, target: &Target) -> Option<&str> {
        self.objects.get(target)?.fault()
    }

    /// The objects whose names match a glob, in order of name.
    pub fn matching(&self, kind: &'static str, pattern: &str) -> impl Iterator<Item = (Target, &Object)> {
        let prefix = glob::prefix(pattern);
        let is_exact = prefix == pattern;
        self.names
            .range((Cow::Borrowed(kind), prefix.to_owned(), String::new())..)
            .take_while(move |(of, name, _)| {
                of == kind && if is_exact { name == prefix } else { name.starts_with(prefix) }
            })
            .filter(move |(_, name, _)| glob::matches(pattern, name))
            .map(move |(_, _, id)| Target::new(kind, id))
            .filter_map(|target| Some((target.clone(), self.get(&target).found()?)))
    }

    pub fn all(&self, kind: &'static str) -> impl Iterator<Item = (Target, &Object)> {
        self.matching(kind, "*")
    }

    /// Whether every object of this kind was listed.
    pub fn is_listed(&self, kind: &str) -> bool {
        self.listed.contains(kind)
    }

    /// The objects of this kind that may exist and could not be read, each with the cause, in order.
    pub fn unreadable(&self, kind: &str) -> Vec<(&Target, &str)> {
        let of_kind = self.objects.iter().filter(|(target, _)| target.kind == kind);
        let mut found: Vec<_> = of_kind.filter_map(|(target, sighting)| Some((target, sighting.fault()?))).collect();
        found.sort();
        found
    }

    /// Why this reading may lack objects of this kind, or their settings. `None` if it has them all.
    pub fn gap_in(&self, kind: &'static str) -> Option<String> {
        let unreadable = self.unreadable(kind).into_iter().next();
        let unreadable = unreadable.map(|(target, cause)| format!("cannot read {}: {cause}", self.describe(target)));
        unreadable.or_else(|| (!self.assumed && !self.is_listed(kind)).then(|| format!("not every {kind} was listed")))
    }

    /// How many objects are known, or known to be absent.
    pub fn size(&self) -> usize {
        self.objects.len()
    }

    /// Whether finding nothing under this name means that there is nothing.
    pub fn has_searched(&self, kind: &'static str, name: &str) -> bool {
        self.assumed || self.listed.contains(kind) || self.searched.contains(&(kind, name.to_owned()))
    }

    /// `workflow "Restart ledger"`, or `user alice` where the id is the name.
    pub fn describe(&self, target: &Target) -> String {
        match self.get(target).found().map(|object| &object.name) {
            Some(name) if !name.is_empty() && *name != target.id => format!("{} {name:?}", target.kind),
            _ => target.to_string(),
        }
    }
}
