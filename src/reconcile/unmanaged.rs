//! When the Engine's list of unmanaged access is made again, and how much of it a status shows.

use std::time::Duration;

use jiff::Timestamp;

use super::backoff::after;
use super::conditions::shortened;
use crate::api::{Unmanaged, UnmanagedItem, UnmanagedKind};

const ITEMS_SHOWN: usize = 50;
/// The list takes a walk over the whole engine, which an edit must not wait behind. So it is made once the loop has
/// been at rest for this long for each resource and object.
const REST_PER_OBJECT: Duration = Duration::from_micros(200);
/// A loop that is never at rest makes the list after this long all the same.
const MAX_DELAY: Duration = Duration::from_mins(1);

#[derive(Default)]
pub struct UnmanagedTimer {
    /// While the list is out of date: when it is due if the loop is at rest, and when in any case.
    due: Option<(Timestamp, Timestamp)>,
}

impl UnmanagedTimer {
    pub fn mark_outdated(&mut self, objects: usize, now: Timestamp) {
        let latest = self.due.map_or(after(now, MAX_DELAY), |(_, latest)| latest);
        let rest = REST_PER_OBJECT.saturating_mul(u32::try_from(objects).unwrap_or(u32::MAX));
        // So short a walk delays nothing.
        let rest = if rest < Duration::from_millis(200) { Duration::ZERO } else { rest };
        self.due = Some((after(now, rest).min(latest), latest));
    }

    pub fn next_update(&self) -> Option<Timestamp> {
        self.due.map(|(soonest, _)| soonest)
    }

    pub fn take_if_due(&mut self, is_at_rest: bool, now: Timestamp) -> bool {
        self.due.take_if(|(soonest, latest)| *latest <= now || is_at_rest && *soonest <= now).is_some()
    }
}

/// In the order of [`UnmanagedKind::ALL`].
pub fn count_by_kind(unmanaged: &Unmanaged) -> [usize; 3] {
    UnmanagedKind::ALL.map(|kind| unmanaged.items.iter().filter(|it| it.kind == kind && it.exempt.is_none()).count())
}

pub fn for_status(unmanaged: &Unmanaged) -> Unmanaged {
    let item =
        |it: &UnmanagedItem| UnmanagedItem { name: shortened(&it.name), access: shortened(&it.access), ..it.clone() };
    let sentences = |all: &[String]| all.iter().take(ITEMS_SHOWN).map(|it| shortened(it)).collect();
    Unmanaged {
        count: unmanaged.count,
        items: unmanaged.items.iter().take(ITEMS_SHOWN).map(item).collect(),
        unseen: sentences(&unmanaged.unseen),
        caveats: sentences(&unmanaged.caveats),
    }
}
