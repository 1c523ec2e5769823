//! Access that outlasts a revocation. Only direct rows can be deleted, so a group or another role may still give it.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use crate::api::{Key, Ownership};
use crate::engines::servicenow::containment::{Reached, groups_above, origin};
use crate::engines::servicenow::model::{GROUP, INHERITANCE, INHERITED, LINGERING, ROLES, SYS_ID, items};
use crate::grants::listing;
use crate::plan::{Claim, Context, Desired, Lookup, Object, Target};

/// Warns of what remains of each role that a Role has revoked, and notes that role for as long as anything does.
/// `assigned` are the kinds and ids of those to whom it now gives `given`.
pub fn note(
    cx: Context<'_>,
    role: &Key,
    assigned: &HashSet<(&str, &str)>,
    given: &BTreeSet<String>,
    desired: &mut Desired,
) {
    let inventory = cx.view.catalog.get(role).into_iter().flat_map(|entry| &entry.saved.inventory);
    let mut revoked = BTreeMap::<(&str, &str, &str), bool>::new();
    for item in inventory.filter(|item| [ROLES, LINGERING].contains(&item.field.as_str())) {
        for (id, grant) in item.targets.iter().flat_map(|id| item.grants.iter().map(move |grant| (id, grant))) {
            if !(given.contains(&grant.value) && assigned.contains(&(item.kind.as_str(), id.as_str()))) {
                *revoked.entry((&item.kind, id, &grant.value)).or_default() |= item.field == LINGERING;
            }
        }
    }
    for ((kind, id, name), was_noted) in revoked {
        let target = Target::new(kind.to_owned(), id);
        let still_given = given.iter().map(String::as_str).filter(|_| assigned.contains(&(kind, id)));
        let remains = match cx.observed.get(&target) {
            Lookup::Found(holder) if holder.field(ROLES).is_some_and(|direct| !direct.contains(name)) => {
                warn(cx, &target, holder, name, &Reached::in_instance(cx.observed, still_given), desired)
            }
            Lookup::Found(holder) => was_noted && holder.field(ROLES).is_none(),
            Lookup::Assumed | Lookup::Unknown => was_noted,
            Lookup::Absent => false,
        };
        if remains {
            desired.claim(Claim::on(&target, LINGERING, Ownership::Shared).value(name, None).noted());
        }
    }
}

/// Returns whether something of `revoked` remains, or may.
fn warn(
    cx: Context<'_>,
    target: &Target,
    holder: &Object,
    revoked: &str,
    intended: &Reached<'_>,
    desired: &mut Desired,
) -> bool {
    let inherited: BTreeSet<&str> = if target.kind == GROUP {
        let sources = groups_above(cx.observed, holder).into_iter().chain([holder]);
        Reached::in_instance(cx.observed, sources.flat_map(|group| items(group, ROLES))).roles().collect()
    } else if holder.field(INHERITED).is_some() {
        items(holder, INHERITED).collect()
    } else {
        desired.unknown.targets.insert(Target::new(INHERITANCE, holder.scalar(SYS_ID).unwrap_or(&target.id)));
        return true;
    };
    let lost = Reached::in_instance(cx.observed, [revoked]);
    let remains = |role: &&str| inherited.contains(role) && !intended.has(role);
    // A role that remains speaks for those that it contains.
    let topmost = lost.roles().filter(|role| lost.path(role).into_iter().find(remains) == Some(role));
    let explain = |role: &str| match origin(cx.observed, holder, role) {
        Some(origin) => format!("{role} {origin}"),
        None => format!("{role} by an inherited row that no group or role explains"),
    };
    let remaining = listing(topmost.map(explain), 5);
    if !remaining.is_empty() {
        let who = cx.observed.describe(target);
        desired.findings.warn("spec.subjects", format!("{revoked} was revoked, but {who} still has {remaining}"));
    }
    !remaining.is_empty()
}
