//! One Engine's resources, as the watches have shown them.

use std::collections::BTreeSet;

use indexmap::IndexMap;
use jiff::Timestamp;

use super::notice::Notice;
use super::object::Changed;
use super::queue::Cause;
use super::resource::Resource;
use super::schedule::Schedule;
use super::status::LastStatus;
use crate::api::{Declared, EngineSpec, Key, Kind, SavedState, Stored, StoredStatus};
use crate::grants::{Catalog, Rules};

/// In an order that depends only on the events, so that a simulated run can be replayed.
type ByKey<T> = IndexMap<Key, T, foldhash::fast::RandomState>;

/// The resources' specs and inventories.
enum Specs {
    /// Without an accepted Engine there are no rules to admit them by.
    WithoutEngine(ByKey<(Declared, SavedState)>),
    Admitted(Box<Catalog>),
}

pub struct Resources {
    states: ByKey<Box<Resource>>,
    specs: Specs,
    /// Those that a list which is under way has not shown yet.
    unlisted: BTreeSet<Key>,
}

impl Default for Resources {
    fn default() -> Self {
        Self { states: ByKey::default(), specs: Specs::WithoutEngine(ByKey::default()), unlisted: BTreeSet::new() }
    }
}

impl Specs {
    fn get(&self, key: &Key) -> Option<(&Declared, &SavedState)> {
        match self {
            Self::WithoutEngine(specs) => specs.get(key).map(|(declared, saved)| (declared, saved)),
            Self::Admitted(catalog) => catalog.get(key).map(|entry| (&entry.declared, &entry.saved)),
        }
    }

    /// Without `saved`, what is remembered of the resource stays.
    fn put(&mut self, declared: Declared, saved: Option<SavedState>) {
        match self {
            Self::WithoutEngine(specs) => {
                let saved = saved.or_else(|| Some(specs.swap_remove(&declared.key)?.1)).unwrap_or_default();
                specs.insert(declared.key.clone(), (declared, saved));
            }
            Self::Admitted(catalog) => catalog.put(declared, saved),
        }
    }
}

impl Resources {
    pub fn is_empty(&self) -> bool {
        self.states.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Key, &Resource)> {
        self.states.iter().map(|(key, resource)| (key, &**resource))
    }

    pub fn get(&self, key: &Key) -> Option<&Resource> {
        self.states.get(key).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, key: &Key) -> Option<&mut Resource> {
        self.states.get_mut(key).map(Box::as_mut)
    }

    pub fn spec(&self, key: &Key) -> Option<(&Declared, &SavedState)> {
        self.specs.get(key)
    }

    pub fn with_spec(&mut self, key: &Key) -> Option<(&mut Resource, (&Declared, &SavedState))> {
        Some((self.states.get_mut(key)?, self.specs.get(key)?))
    }

    /// Whether the cluster may lack the inventory that is remembered for a resource.
    pub fn is_unsaved(&self, key: &Key) -> bool {
        self.get(key).zip(self.spec(key)).is_some_and(|(resource, (_, saved))| !resource.has_saved(&saved.inventory))
    }

    /// `None` while there is no accepted Engine.
    pub fn catalog(&self) -> Option<&Catalog> {
        if let Specs::Admitted(catalog) = &self.specs { Some(catalog) } else { None }
    }

    pub fn catalog_mut(&mut self) -> Option<&mut Catalog> {
        if let Specs::Admitted(catalog) = &mut self.specs { Some(catalog) } else { None }
    }

    /// Puts the resources under a new Engine, or under none.
    pub fn set_engine(&mut self, engine: Option<(EngineSpec, &'static dyn Rules)>) {
        let empty = match engine {
            Some((spec, rules)) => Specs::Admitted(Box::new(Catalog::new(spec, rules))),
            None => Specs::WithoutEngine(ByKey::default()),
        };
        let specs: Vec<(Declared, SavedState)> = match std::mem::replace(&mut self.specs, empty) {
            Specs::WithoutEngine(specs) => specs.into_values().collect(),
            Specs::Admitted(catalog) => catalog.into_resources().collect(),
        };
        for (declared, saved) in specs {
            self.specs.put(declared, Some(saved));
        }
    }

    /// The Engine has come from another shard, whose last writes the watches may not have shown yet.
    pub fn begin_taking_over(&mut self) {
        self.states.values_mut().for_each(|resource| resource.object_mut().begin_taking_over());
    }

    /// Takes in a resource as the cluster holds it, in place of anything that was known under its name.
    pub fn insert(&mut self, kind: Kind, object: &Stored, schedule: &mut Schedule, now: Timestamp) {
        let declared = object.declared(kind);
        let StoredStatus { rest, saved, undecoded } = object.decode_status(&declared);
        let expiry = saved.inventory.iter().flat_map(|item| &item.grants).filter_map(|grant| grant.expires_at).min();
        let cause = match (object.is_unserved(), saved.last_good.is_some()) {
            _ if declared.deleting || expiry.is_some_and(|at| at <= now) => Cause::Edit,
            (true, true) => Cause::Edit,
            (true, false) => Cause::New,
            (false, _) => Cause::Scan,
        };
        let resource = Resource::new(object, LastStatus::from_stored(rest, undecoded), &saved.inventory, now);
        self.unlisted.remove(&declared.key);
        self.states.insert(declared.key.clone(), Box::new(resource));
        schedule.mark_changed(declared.key.clone(), cause);
        // Its first pass may come long after this, in a large or slow engine.
        if let Some(expiry) = expiry.filter(|at| now < *at) {
            schedule.expire_by(&declared.key, expiry);
        }
        self.specs.put(declared, Some(saved));
    }

    /// Takes in a later version of a known resource. Returns `None` if it is not that.
    pub fn update(&mut self, key: &Key, object: &Stored, schedule: &mut Schedule, now: Timestamp) -> Option<Changed> {
        let (_, key, resource) = self.states.get_full_mut(key).filter(|(.., it)| it.object().is_of(object))?;
        // The stored key is cloned, so that all who name a resource share one copy of its name.
        let (key, changed) = (key.clone(), resource.update(object));
        self.unlisted.remove(&key);
        if changed.spec {
            self.specs.put(Declared { key: key.clone(), ..object.declared(key.kind) }, None);
            schedule.mark_changed(key.clone(), Cause::Edit);
        }
        if changed.status {
            self.merge_status(&key, object, schedule, now);
        }
        if changed.request || changed.status || changed.finalizers {
            schedule.queue().push(key, if changed.request { Cause::Edit } else { Cause::Neighbour });
        }
        Some(changed)
    }

    /// Another operator may have recorded grants in a status that it wrote, and those must still be revocable.
    fn merge_status(&mut self, key: &Key, object: &Stored, schedule: &mut Schedule, now: Timestamp) {
        let Some((resource, (declared, ours))) = self.with_spec(key) else { return };
        let StoredStatus { rest, saved: theirs, undecoded } = object.decode_status(declared);
        resource.handle_foreign_status(&LastStatus::from_stored(rest, undecoded), now);
        // Until our first write, what the other shard accepted is later than what we started from.
        let is_later = resource.object().is_taking_over() && theirs.last_good.is_some();
        let (mut merged, other) = if is_later { (theirs, ours.clone()) } else { (ours.clone(), theirs) };
        let missing: Vec<_> = other.inventory.into_iter().filter(|item| !merged.inventory.contains(item)).collect();
        merged.inventory.extend(missing);
        if merged != *ours {
            let declared = declared.clone();
            self.specs.put(declared, Some(merged));
            schedule.mark_changed(key.clone(), Cause::Edit);
        }
    }

    /// Returns what to tell if it went with grants that it had not revoked.
    pub fn remove(&mut self, key: &Key) -> Option<Notice> {
        self.unlisted.remove(key);
        let resource = self.states.swap_remove(key)?;
        let inventory = self.specs.get(key).map(|(_, saved)| saved.inventory.clone()).unwrap_or_default();
        match &mut self.specs {
            Specs::WithoutEngine(specs) => _ = specs.swap_remove(key),
            Specs::Admitted(catalog) => catalog.remove(key),
        }
        let (key, generation) = (key.clone(), resource.object().generation());
        let is_left_behind = resource.object().has_finalizer() && !inventory.is_empty();
        is_left_behind.then_some(Notice::LeftBehind { key, generation, inventory, by_force: true })
    }

    /// A list of this kind begins.
    pub fn expect_list(&mut self, kind: Kind) {
        for (key, resource) in self.states.iter_mut().filter(|(key, _)| key.kind == kind) {
            resource.object_mut().expect_list();
            self.unlisted.insert(key.clone());
        }
    }

    /// The resources that a list has ended without showing, and which are therefore gone.
    pub fn unlisted(&self, kind: Kind) -> Vec<Key> {
        self.unlisted.iter().filter(|key| key.kind == kind).cloned().collect()
    }
}
