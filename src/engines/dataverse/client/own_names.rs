//! Recognises the roles and profiles that flowgrant created. Each has an id derived from the name it was created under.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::engines::dataverse::model::{self, PROFILE, ROLE};
use crate::plan::Target;

/// The names of our roles and profiles, by id, so that one which is renamed by hand is still known.
#[derive(Default)]
pub struct OwnNames(Mutex<HashMap<String, String>>);

impl OwnNames {
    fn lock(&self) -> MutexGuard<'_, HashMap<String, String>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Remembers the names of the roles and profiles among `targets`.
    pub fn learn(&self, targets: &BTreeSet<Target>) {
        let named = targets.iter().filter(|it| [ROLE, PROFILE].contains(&&*it.kind) && !model::is_id(&it.id));
        self.lock().extend(named.map(|target| (model::own_id(&target.kind, &target.id), target.id.clone())));
    }

    /// The name that a role or a profile was created under, if it is ours. `stored` is the name that it has now.
    pub fn get(&self, kind: &str, id: &str, stored: &str) -> Option<String> {
        if model::own_id(kind, stored) == id { Some(stored.to_owned()) } else { self.lock().get(id).cloned() }
    }
}
