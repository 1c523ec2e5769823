//! One Engine's resources: what each declares, and what of it is in force.

mod admission;
mod cycles;
mod dependents;
mod holding;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::sync::Arc;

use super::index::{self, Index, Topic, member_roles};
use super::{Entry, Findings, Problem, Rules, SubjectId, Tenancy};
use crate::api::{
    Declared, EngineSpec, InventoryItem, Key, Kind, Matched, Reason, RemainingAccess, SavedState, Span, SubjectKind,
};

/// A map in order of insertion, so that a pass over all entries reads RAM sequentially.
type ByKey<T> = indexmap::IndexMap<Key, T, foldhash::fast::RandomState>;

/// The results of a plan that go into a resource's saved state.
#[derive(Clone, Debug, Default)]
pub struct Planned {
    pub inventory: Vec<InventoryItem>,
    pub matched: Vec<Matched>,
    pub awaiting: Vec<String>,
    pub remaining_access: Vec<RemainingAccess>,
    pub is_oversized: bool,
}

/// The resources of one Engine, indexed. Changes are staged with `put`, `remove` and `set_engine`, and take effect at
/// [`Catalog::admit`].
pub struct Catalog {
    engine: Arc<EngineSpec>,
    rules: &'static dyn Rules,
    entries: ByKey<Box<Entry>>,
    index: Index,
    /// The resources that await admission. The value is true for one that has been removed.
    staged: ByKey<bool>,
    /// Edits that were refused for a cycle or a conflict. Another edit of the same kind may clear the way.
    refused_for_others: BTreeSet<Key>,
    /// A policy has stopped selecting something since the last admission, so a fallback may have to take it.
    has_released_workflows: bool,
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
            has_released_workflows: false,
        }
    }

    pub fn engine(&self) -> &EngineSpec {
        &self.engine
    }

    pub fn rules(&self) -> &'static dyn Rules {
        self.rules
    }

    pub fn get(&self, key: &Key) -> Option<&Entry> {
        self.entries.get(key).map(Box::as_ref)
    }

    /// Every resource, in no particular order.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.entries.values().map(Box::as_ref)
    }

    pub fn resource_count(&self) -> usize {
        self.entries.len()
    }

    pub fn keys(&self) -> BTreeSet<Key> {
        self.entries.keys().cloned().collect()
    }

    pub fn tenancy(&self, key: &Key) -> Tenancy<'_> {
        Tenancy::of(&self.engine, &key.namespace)
    }

    /// Replaces the Engine's spec. Stages the resources whose tenant limits change with it, and returns them.
    pub fn set_engine(&mut self, engine: EngineSpec) -> Vec<Key> {
        let is_changed = |key: &&Key| Tenancy::of(&engine, &key.namespace) != self.tenancy(key);
        let changed: Vec<Key> = self.entries.keys().filter(is_changed).cloned().collect();
        for key in &changed {
            self.staged.entry(key.clone()).or_insert(false);
        }
        self.engine = Arc::new(engine);
        changed
    }

    /// Stages a new or edited resource. `saved` replaces its saved state; `None` keeps the state that it has.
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
                // Index the last good spec, so that admission sees whom the resource used to affect, even after a
                // restart.
                self.update(&key, |entry| entry.in_force.clone_from(&entry.saved.last_good));
            }
        }
        self.staged.insert(key, false);
    }

    pub fn remove(&mut self, key: &Key) {
        self.staged.insert(key.clone(), true);
    }

    /// Puts the staged changes in force, and returns every resource whose grants or status they may change: in no
    /// order, and some twice.
    pub fn admit(&mut self) -> Vec<Key> {
        admission::admit(self)
    }

    /// Whether an edit was refused only because another resource holds what it names.
    pub fn is_refused_for_conflict(&self, entry: &Entry) -> bool {
        self.refused_for_others.contains(&entry.declared.key)
            && entry.findings.problems.iter().all(|problem| problem.reason == Reason::Conflict)
    }

    /// The resources that depend on any of `keys` as things stand, and `keys` themselves.
    pub fn affected_by(&self, keys: &[Key]) -> BTreeSet<Key> {
        dependents::affected_by(self, keys)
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
        let Planned { inventory, matched, awaiting, remaining_access, is_oversized } = planned;
        entry.saved.remaining_access = remaining_access;
        (entry.saved.awaiting, entry.is_oversized) = (awaiting, is_oversized);
        if entry.saved.inventory != inventory {
            entry.saved.inventory = inventory;
            entry.saved.inventory.shrink_to_fit();
        }
        if entry.saved.matched != matched {
            self.update(key, |entry| entry.saved.matched = matched);
        }
    }

    /// Edits an entry, and updates the index to match.
    fn update(&mut self, key: &Key, edit: impl FnOnce(&mut Entry)) {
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
        let stale: Vec<Topic> = before.extract_if(.., |topic| after.binary_search(topic).is_err()).collect();
        after.retain(|topic| before.binary_search(topic).is_err());
        // A policy that becomes a fallback no longer keeps the other fallbacks from its workflows.
        self.has_released_workflows |= stale.iter().any(Topic::selects_workflows) || after.contains(&Topic::Fallback);
        self.index.remove(key, stale);
        self.index.insert(key, after);
        entry.includes = included.into_iter().map(|role| self.index.shared(role)).collect();
    }

    pub(super) fn mentioning(&self, topic: &Topic) -> impl Iterator<Item = &Entry> + use<'_> {
        self.index.get(topic).iter().filter_map(|key| self.get(key))
    }

    /// Every policy that selects this workflow and whose tenant limits allow it.
    pub fn policies_selecting(
        &self,
        kind: &str,
        id: &str,
        name: &str,
        tags: &[String],
    ) -> impl Iterator<Item = &Entry> {
        let prefixes =
            (0..=name.len()).filter_map(|end| name.get(..end)).map(|prefix| Topic::WorkflowPrefix(prefix.to_owned()));
        let topics = [id, name].map(|text| Topic::Workflow(text.to_owned())).into_iter().chain(prefixes);
        let topics = topics.chain(tags.iter().cloned().map(Topic::Tag));
        let policies: BTreeSet<&Key> = topics.flat_map(|topic| self.index.get(&topic)).collect();
        policies.into_iter().filter_map(|key| self.get(key)).filter(move |entry| {
            let tenancy = self.tenancy(&entry.declared.key);
            entry.selects(kind, id, Some(name), tags) && (tenancy.allows_workflow(name) || tenancy.allows_workflow(id))
        })
    }

    /// The Roles in force that set `exclusive`.
    pub fn exclusive_roles(&self) -> impl Iterator<Item = &Entry> {
        self.mentioning(&Topic::Exclusive)
    }

    /// The Roles whose `externalName` is `name`, in any case.
    pub fn roles_called(&self, name: &str) -> impl Iterator<Item = &Entry> + use<'_> {
        self.mentioning(&Topic::ExternalName(name.to_lowercase()))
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

    /// The Roles that a holder of `role` holds directly: those that it includes, and those that name it as a subject.
    pub(super) fn held_with(&self, role: &Key) -> Vec<Key> {
        if self.get(role).and_then(Entry::role).is_some() { self.linked_from(role) } else { Vec::new() }
    }

    /// As [`Self::held_with`], but also for a Role that is missing. A cycle through a missing Role is refused at once,
    /// since it would otherwise close when that Role arrives, by no fault of its author.
    fn linked_from(&self, role: &Key) -> Vec<Key> {
        let includes = self.get(role).map_or(&[][..], |entry| &entry.includes);
        [includes, self.index.get(&Topic::MemberRole(role.clone()))].concat()
    }

    /// The Roles whose holders directly hold `role`, each with the span of that link.
    pub fn holder_roles<'a>(&'a self, role: &'a Key) -> impl Iterator<Item = (Key, Span)> {
        let named = self.get(role).and_then(Entry::role).into_iter().flat_map(|spec| member_roles(role, spec));
        let including =
            self.index.get(&Topic::Includes(role.clone())).iter().map(|holder| (holder.clone(), Span::default()));
        named.chain(including)
    }

    /// The policy that governs a workflow.
    pub fn policy_of(&self, kind: &str, id: &str, name: &str, tags: &[String]) -> Option<&Entry> {
        holding::policy_of(self, kind, id, name, tags)
    }

    /// The grant that holds a service user.
    pub fn grant_of(&self, service_user: &str) -> Option<&Entry> {
        self.grant_of_any([service_user])
    }

    /// As [`Self::grant_of`], for a service user that goes by several names.
    pub fn grant_of_any<'n>(&self, names: impl IntoIterator<Item = &'n str>) -> Option<&Entry> {
        holding::grant_of_any(self, names)
    }

    /// A resource's `status.awaiting`, before its workflows have been matched.
    pub fn awaited_by(&self, entry: &Entry) -> Vec<String> {
        holding::awaited_by(self, entry)
    }

    /// The problem of a Role whose name, or a grant whose service user, another resource holds.
    pub(super) fn name_conflict(&self, entry: &Entry) -> Option<Problem> {
        holding::name_conflict(self, entry)
    }
}

#[cfg(test)]
impl Catalog {
    /// Stages a resource. A new one is younger than all before it.
    pub fn declare(&mut self, kind: Kind, name: &str, spec: serde_json::Value) -> Key {
        super::testing::declare(self, kind, name, spec)
    }

    /// Stages the start of a resource's deletion.
    pub fn begin_deleting(&mut self, key: &Key) {
        self.put(Declared { deleting: true, ..self.get(key).unwrap().declared.clone() }, None);
    }
}
