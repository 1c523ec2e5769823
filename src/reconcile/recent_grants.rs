//! Grants that were made lately. An engine's reads can lag behind its writes, so their absence proves nothing yet.

use foldhash::HashMap;
use jiff::Timestamp;

use super::backoff::after;
use super::object::digest;
use super::resources::Resources;
use super::session::Session;
use crate::api::{InventoryItem, Key};
use crate::plan::{Change, Observed, Target, Values, values};

struct Write {
    before: Values,
    after: Values,
    was_accepted: bool,
    settles: Timestamp,
}

impl Write {
    /// A grant that has failed may still have been made. A revocation that has failed explains no absence.
    fn decides(&self, value: &str) -> bool {
        let gives = self.after.contains(value);
        self.before.contains(value) != gives && (gives || self.was_accepted)
    }
}

/// The writes to each field, oldest first, by a digest of the field's kind, id and name.
#[derive(Default)]
pub struct RecentGrants(HashMap<u64, Vec<Write>>);

impl RecentGrants {
    pub fn record(&mut self, change: &Change, was_accepted: bool, settles: Timestamp, now: Timestamp) {
        if self.0.len() == self.0.capacity() {
            self.0.retain(|_, writes| writes.iter().any(|write| now < write.settles));
        }
        let writes = self.0.entry(digest(&(&*change.target.kind, &*change.target.id, &*change.field))).or_default();
        writes.retain(|write| now < write.settles);
        writes.reserve_exact(1);
        writes.push(Write { before: change.before.clone(), after: change.after.clone(), was_accepted, settles });
    }

    /// Takes a whole inventory as made lately, by the operator before this one.
    pub fn inherit(&mut self, inventory: &[InventoryItem], settles: Timestamp) {
        for item in inventory {
            let granted = values(item.grants.iter().map(|grant| &grant.value));
            for id in &item.targets {
                let write = Write { before: Values::new(), after: granted.clone(), was_accepted: true, settles };
                self.0.entry(digest(&(&*item.kind, &**id, &*item.field))).or_default().insert(0, write);
            }
        }
    }

    /// Whether `observed` lacks a grant of this inventory that was made lately.
    pub fn is_missing_any(&self, inventory: &[InventoryItem], observed: &Observed, now: Timestamp) -> bool {
        !self.0.is_empty()
            && fields(inventory).any(|(item, id)| {
                let Some(writes) = self.0.get(&digest(&(&*item.kind, &**id, &*item.field))) else { return false };
                let Some(content) = observed.field(&Target::new(item.kind.clone(), id), &item.field) else {
                    return false;
                };
                let is_recent = |value: &str| {
                    let last = writes.iter().rfind(|write| write.decides(value));
                    last.is_some_and(|write| write.after.contains(value) && now < write.settles)
                };
                writes.iter().any(|write| now < write.settles && write.after != *content)
                    && item.grants.iter().any(|grant| !content.contains(&grant.value) && is_recent(&grant.value))
            })
    }
}

/// Each field that an inventory has grants in, as the item and the object's id.
fn fields(inventory: &[InventoryItem]) -> impl Iterator<Item = (&InventoryItem, &String)> {
    inventory.iter().flat_map(|item| item.targets.iter().map(move |id| (item, id)))
}

/// Whether `observed` has every grant of this inventory. A field that was not read has none.
fn shows_all(observed: &Observed, inventory: &[InventoryItem]) -> bool {
    fields(inventory).all(|(item, id)| {
        let content = observed.field(&Target::new(item.kind.clone(), id), &item.field);
        content.is_some_and(|content| item.grants.iter().all(|grant| content.contains(&grant.value)))
    })
}

/// If a resource was written for just before this operator took over, a read may still lack its grants. No status tells
/// of a retry or a correction that was under way, so any grant that is missing may be one of those.
pub fn inherit_recent_grants<'k>(
    session: &mut Session,
    resources: &Resources,
    keys: impl IntoIterator<Item = &'k Key>,
    now: Timestamp,
) {
    for (resource, (_, saved)) in keys.into_iter().filter_map(|key| resources.get(key).zip(resources.spec(key))) {
        let is_shown = shows_all(session.observed(), &saved.inventory);
        let written = if is_shown { resource.last_written() } else { Some(session.started) };
        // A clock that was ahead must not make the wait any longer.
        let settles = written.map(|at| after(at.min(session.started), session.settling_time));
        if let Some(settles) = settles.filter(|settles| now < *settles) {
            session.recent_grants.inherit(&saved.inventory, settles);
        }
    }
}
