//! One Engine's resources: what each declares, and what of it is in force.

use std::collections::BTreeSet;
use std::sync::Arc;

use jiff::Timestamp;

use super::index::{self, Index, Topic};
use super::{Findings, Rules, SubjectId, Tenancy, View, glob};
use crate::api::{
    Declared, EngineSpec, GrantSpec, InventoryItem, Key, Kind, Matched, Mode, PolicySpec, RoleSpec, SavedState,
    Selector, Spec, SubjectKind,
};

/// In order of arrival, so that a pass over all of them also passes through memory in order.
pub(super) type ByKey<T> = indexmap::IndexMap<Key, T, foldhash::fast::RandomState>;

#[derive(Debug)]
pub struct Entry {
    pub declared: Declared,
    pub saved: SavedState,
    /// The declared spec if it was accepted, else what the limits leave of the last good one.
    pub in_force: Option<Spec>,
    /// What admission said of the declared spec.
    pub findings: Findings,
    /// Whether its namespace has no limits.
    pub is_trusted: bool,
    /// Its last plan was too large for a status, so it takes no new object.
    pub is_oversized: bool,
    /// The Roles that the spec in force includes.
    pub(super) includes: Box<[Key]>,
}

/// A resource writes only if both its declared spec and its last good one say `Enforce`.
pub fn observes(declared: &Declared, saved: &SavedState) -> bool {
    declared.controls.mode == Mode::Observe || saved.last_good.as_ref().is_some_and(|spec| spec.mode() == Mode::Observe)
}

impl Entry {
    pub fn observes(&self) -> bool {
        observes(&self.declared, &self.saved)
    }

    /// Whether the limits have cut into the spec that was in force.
    pub fn is_confined(&self) -> bool {
        self.saved.last_good != self.in_force
    }

    pub fn role(&self) -> Option<&RoleSpec> {
        if let Some(Spec::Role(role)) = &self.in_force { Some(role) } else { None }
    }

    pub fn policy(&self) -> Option<&PolicySpec> {
        if let Some(Spec::Policy(policy)) = &self.in_force { Some(policy) } else { None }
    }

    pub fn grant(&self) -> Option<&GrantSpec> {
        if let Some(Spec::Grant(grant)) = &self.in_force { Some(grant) } else { None }
    }

    /// Whether its inventory has anything on this object.
    pub fn has_object(&self, kind: &str, id: &str) -> bool {
        self.saved.inventory.iter().any(|item| item.kind == kind && item.targets.iter().any(|target| target == id))
    }

    /// Whether its inventory has anything in this field of an object.
    pub fn has_grant(&self, kind: &str, id: &str, field: &str) -> bool {
        let mut items = self.saved.inventory.iter().filter(|item| item.kind == kind && item.field == field);
        items.any(|item| item.targets.iter().any(|target| target == id))
    }

    /// The ids that `selector` matched before.
    pub fn pinned(&self, selector: &Selector) -> &[String] {
        if self.saved.matched.is_empty() {
            return &[];
        }
        let selector = selector.to_string();
        self.saved.matched.iter().find(|matched| matched.selector == selector).map_or(&[], |matched| &matched.ids)
    }

    /// False for a workflow that this policy is matching for the first time.
    pub fn has_matched(&self, kind: &str, id: &str) -> bool {
        self.policy().is_none() || self.selects(kind, id, None)
    }

    /// Whether a selector in force picks a workflow, now or because it did before.
    pub fn selects(&self, kind: &str, id: &str, name: Option<&str>) -> bool {
        let selectors = || self.policy().into_iter().flat_map(|policy| &policy.workflows);
        let picks = |selector: &Selector| {
            selector.id.as_deref() == Some(id)
                || selector.name.as_ref().zip(name).is_some_and(|(pattern, name)| glob::matches(pattern, name))
        };
        let mut pins = self.saved.matched.iter().filter(|matched| matched.contains(kind, id));
        selectors().any(|selector| picks(selector) && selector.object_kind() == kind)
            || pins.any(|pin| selectors().any(|it| pin.selector.ends_with(it.text()) && it.to_string() == pin.selector))
    }
}

/// What a plan has found that a resource must remember.
#[derive(Clone, Debug, Default)]
pub struct Planned {
    pub inventory: Vec<InventoryItem>,
    pub matched: Vec<Matched>,
    pub awaiting: Vec<String>,
    pub is_oversized: bool,
}

/// Changes are staged with `put`, `remove` and `set_engine`, and take effect at [`Catalog::admit`].
pub struct Catalog {
    pub(super) engine: Arc<EngineSpec>,
    pub(super) rules: &'static dyn Rules,
    pub(super) entries: ByKey<Box<Entry>>,
    pub(super) index: Index,
    /// With true for a resource that is gone.
    pub(super) staged: ByKey<bool>,
    /// Edits that were refused for a cycle or a conflict. Another edit of the same kind may clear the way.
    pub(super) refused_for_others: BTreeSet<Key>,
}

impl Catalog {
    pub fn new(engine: EngineSpec, rules: &'static dyn Rules) -> Self {
        Self {
            engine: Arc::new(engine),
            rules,
            entries: ByKey::default(),
            index: Index::default(),
            staged: ByKey::default(),
            refused_for_others: BTreeSet::new(),
        }
    }

    pub fn engine(&self) -> &EngineSpec {
        &self.engine
    }

    pub fn rules(&self) -> &'static dyn Rules {
        self.rules
    }

    pub fn at(&self, now: Timestamp) -> View<'_> {
        View { catalog: self, now }
    }

    pub fn get(&self, key: &Key) -> Option<&Entry> {
        self.entries.get(key).map(Box::as_ref)
    }

    /// In no order.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.entries.values().map(Box::as_ref)
    }

    pub fn keys(&self) -> BTreeSet<Key> {
        self.entries.keys().cloned().collect()
    }

    pub fn tenancy(&self, key: &Key) -> Tenancy<'_> {
        Tenancy::of(&self.engine, &key.namespace)
    }

    /// Stages the resources whose limits it changes, and returns them.
    pub fn set_engine(&mut self, engine: EngineSpec) -> Vec<Key> {
        let is_changed = |key: &&Key| Tenancy::of(&engine, &key.namespace) != self.tenancy(key);
        let changed: Vec<Key> = self.entries.keys().filter(is_changed).cloned().collect();
        for key in &changed {
            self.staged.entry(key.clone()).or_insert(false);
        }
        self.engine = Arc::new(engine);
        changed
    }

    /// Stages a new or edited resource. `saved` replaces what is remembered of it; `None` keeps that.
    pub fn put(&mut self, declared: Declared, saved: Option<SavedState>) {
        let key = declared.key.clone();
        match (self.entries.get_mut(&key), saved) {
            (Some(entry), None) => entry.declared = declared,
            (Some(_), Some(saved)) => self.update(&key, |entry| (entry.declared, entry.saved) = (declared, saved)),
            (None, saved) => {
                let entry = Entry {
                    declared,
                    saved: saved.unwrap_or_default(),
                    in_force: None,
                    findings: Findings::default(),
                    is_trusted: false,
                    is_oversized: false,
                    includes: Box::default(),
                };
                self.entries.insert(key.clone(), Box::new(entry));
                // Admission then sees whom the resource used to affect, even after a restart.
                self.update(&key, |entry| entry.in_force.clone_from(&entry.saved.last_good));
            }
        }
        self.staged.insert(key, false);
    }

    pub fn remove(&mut self, key: &Key) {
        self.staged.insert(key.clone(), true);
    }

    pub fn set_requested(&mut self, key: &Key, requested: bool) {
        self.entries.get_mut(key).into_iter().for_each(|entry| entry.declared.requested = requested);
    }

    pub fn into_resources(self) -> impl Iterator<Item = (Declared, SavedState)> {
        let staying =
            self.entries.into_values().filter(move |entry| self.staged.get(&entry.declared.key) != Some(&true));
        staying.map(|entry| (entry.declared, entry.saved))
    }

    pub fn remember(&mut self, key: &Key, planned: Planned) {
        let Some(entry) = self.entries.get_mut(key) else { return };
        let Planned { inventory, matched, awaiting, is_oversized } = planned;
        (entry.saved.awaiting, entry.is_oversized) = (awaiting, is_oversized);
        if entry.saved.inventory != inventory {
            entry.saved.inventory = inventory;
            entry.saved.inventory.shrink_to_fit();
        }
        if entry.saved.matched != matched {
            self.update(key, |entry| entry.saved.matched = matched);
        }
    }

    /// Edits an entry, and keeps the index true.
    pub(super) fn update(&mut self, key: &Key, edit: impl FnOnce(&mut Entry)) {
        let Some(entry) = self.entries.get_mut(key) else { return };
        let support = self.rules.support();
        let topics = |entry: &Entry| {
            entry
                .in_force
                .as_ref()
                .map(|spec| index::topics(key, spec, &entry.saved.matched, support))
                .unwrap_or_default()
        };
        let mut before = topics(entry);
        edit(entry);
        let mut after = topics(entry);
        let included = entry.role().into_iter().flat_map(|role| index::included_roles(key, role));
        let included: Vec<Key> = included.map(|(_, role)| role).collect();
        let stale = before.extract_if(.., |topic| after.binary_search(topic).is_err()).collect();
        after.retain(|topic| before.binary_search(topic).is_err());
        self.index.remove(key, stale);
        self.index.insert(key, after);
        entry.includes = included.into_iter().map(|role| self.index.shared(role)).collect();
    }

    pub(super) fn mentioning(&self, topic: &Topic) -> impl Iterator<Item = &Entry> + use<'_> {
        self.index.get(topic).iter().filter_map(|key| self.get(key))
    }

    /// Every policy that selects a workflow, and may.
    pub fn policies_selecting(&self, kind: &str, id: &str, name: &str) -> impl Iterator<Item = &Entry> {
        let prefixes =
            (0..=name.len()).filter_map(|end| name.get(..end)).map(|prefix| Topic::WorkflowPrefix(prefix.to_owned()));
        let topics = [id, name].map(|text| Topic::Workflow(text.to_owned())).into_iter().chain(prefixes);
        let policies: BTreeSet<&Key> = topics.flat_map(|topic| self.index.get(&topic)).collect();
        policies.into_iter().filter_map(|key| self.get(key)).filter(move |entry| {
            let tenancy = self.tenancy(&entry.declared.key);
            entry.selects(kind, id, Some(name)) && (tenancy.allows_workflow(name) || tenancy.allows_workflow(id))
        })
    }

    /// The policies that run as `actor`.
    pub fn policies_running_as(&self, actor: &SubjectId) -> impl Iterator<Item = &Entry> + use<'_> {
        self.mentioning(&Topic::Actor(actor.clone()))
    }

    /// Every subject that a spec in force names, Roles aside.
    pub fn subjects(&self) -> BTreeSet<&SubjectId> {
        self.index.subjects().filter(|subject| subject.kind != SubjectKind::Role).collect()
    }

    /// The entries of one kind, in order of name.
    pub fn entries_of(&self, kind: Kind) -> Vec<&Entry> {
        let mut entries: Vec<&Entry> = self.entries().filter(|entry| entry.declared.key.kind == kind).collect();
        entries.sort_unstable_by_key(|entry| &entry.declared.key);
        entries
    }
}
