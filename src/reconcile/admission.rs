//! Puts what has changed or expired in force, and queues all that it affects.

use std::collections::BTreeSet;

use jiff::Timestamp;

use super::queue::Cause;
use super::resource::Resource;
use super::resources::Resources;
use super::schedule::{Due, Schedule};
use super::session::Session;
use crate::api::{Key, Kind};

/// `oldest_edit` is when the first of the edits arrived, for the measurements.
pub fn admit(
    resources: &mut Resources,
    session: Option<&mut Session>,
    schedule: &mut Schedule,
    oldest_edit: Option<Timestamp>,
    now: Timestamp,
) {
    let Due { mut changed, retries, expired, first_expiry } = schedule.take_due(now);
    let (queue, since) = (schedule.queue(), oldest_edit.into_iter().chain(first_expiry).fold(now, Timestamp::min));
    for key in retries {
        let cause = resources.get(&key).map_or(Cause::Retry, Resource::retry_cause);
        queue.push(key, cause);
    }
    note_dependents(resources, changed.keys());
    let Some((session, catalog)) = session.zip(resources.catalog_mut()) else {
        return changed.into_iter().for_each(|(key, cause)| queue.push(key, cause));
    };

    // An expiry is as urgent as an edit, and so is all that either affects.
    let edited = changed.iter().filter(|(_, cause)| **cause == Cause::Edit).map(|(key, _)| key.clone());
    let edited: Vec<Key> = edited.chain(expired).collect();
    let urgent = if edited.is_empty() { BTreeSet::new() } else { catalog.affected_by(&edited) };
    let usual = changed.values().min().map_or(Cause::Scan, |cause| (*cause).max(Cause::New));
    let mut affected = BTreeSet::from_iter(catalog.admit());
    affected.extend(changed.keys().chain(&urgent).cloned());

    let (planner, target_index) = session.planner(catalog, now);
    let (mut causes, mut neighbours) = (Vec::new(), BTreeSet::new());
    for key in affected {
        let cause = if urgent.contains(&key) { Cause::Edit } else { changed.remove(&key).unwrap_or(usual) };
        let (_, found) = planner.index(&key, target_index);
        neighbours.extend(found.into_iter().filter(|_| cause != Cause::Scan));
        causes.push((key, cause));
    }
    for (key, cause) in causes {
        if let Some(resource) = resources.get_mut(&key) {
            resource.mark_affected(cause, since);
            queue.push_changed(key, cause);
        }
    }
    for key in neighbours {
        queue.push(key, Cause::Neighbour);
    }
}

/// A Role that is being deleted stays until those that granted through it have revoked. Once its spec is out of force,
/// the catalog can no longer say who they are.
fn note_dependents<'k>(resources: &mut Resources, changed: impl Iterator<Item = &'k Key>) {
    for key in changed.filter(|key| key.kind == Kind::Role) {
        let is_deleting = resources.get(key).is_some_and(|role| role.object().is_deleting());
        let Some(catalog) = resources.catalog().filter(|_| is_deleting) else { continue };
        let dependents = catalog.affected_by(std::slice::from_ref(key));
        if let Some(role) = resources.get_mut(key) {
            role.add_dependents(dependents.into_iter().filter(|other| other != key));
        }
    }
}
