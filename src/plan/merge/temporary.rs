//! A temporary grant in a field that has one value.
//!
//! Such a field has two layers. The temporary grant lies on top. Beneath it, the other resources go on settling the
//! field and keeping their inventories as if it were not there, but write nothing. So when it ends, the field returns to
//! what they want then, and not to what they wanted when it began.

use super::{Circumstances, SettledClaims, rivals};
use crate::api::{InventoryItem, Ownership};
use crate::plan::values;

impl<'a> SettledClaims<'a> {
    pub(super) fn temporary_items(&self) -> impl Iterator<Item = &'a InventoryItem> {
        self.claimant.inventoried.iter().copied().filter(|item| item.ownership == Ownership::Temporary)
    }

    fn is_temporary(&self) -> bool {
        self.ownership == Ownership::Temporary
    }

    /// Whether it answers for the lower layer.
    fn is_lasting_holder(&self) -> bool {
        !self.is_temporary() && !self.claimant.observes() && !self.inventoried.is_empty()
    }
}

/// The value that was set by hand and that a temporary grant replaces. There is none once a resource answers for the
/// lower layer.
pub(super) fn hand_set(settled_claims: &[SettledClaims<'_>], circumstances: &Circumstances<'_>) -> Option<String> {
    let temporary = || settled_claims.iter().filter(|settled| settled.is_temporary());
    if temporary().next().is_none() || settled_claims.iter().any(SettledClaims::is_lasting_holder) {
        return None;
    }
    // An empty field says nothing: it is a step on the way from one value to another.
    let present = circumstances.observed.and_then(|content| content.first());
    let present = present.filter(|value| !temporary().any(|settled| settled.inventoried.contains_key(value.as_str())));
    let noted = || temporary().flat_map(SettledClaims::temporary_items).find_map(|item| item.replaced.as_ref());
    present.or_else(noted).cloned()
}

/// Settles the rivals of each layer among themselves. `settled_claims` are in order of seniority.
pub(super) fn settle_layers(
    settled_claims: &mut [SettledClaims<'_>],
    hand_set: Option<&str>,
    circumstances: &Circumstances<'_>,
) {
    if !settled_claims.iter().any(SettledClaims::is_temporary) {
        return rivals::settle(settled_claims, circumstances.observed, circumstances);
    }
    let beneath = values(hand_set);
    settled_claims.sort_by_key(SettledClaims::is_temporary);
    let lasting = settled_claims.partition_point(|settled| !settled.is_temporary());
    let holder = rivals::winner(&settled_claims[..lasting], Some(&beneath)).map(|holder| holder.claimant.entry);
    let may_lie_on_top = |settled: &SettledClaims<'_>| {
        settled.is_temporary() && holder.is_none_or(|holder| settled.claimant.entry.may_replace_for_a_while(holder))
    };
    let first_temporary = rivals::winner(&settled_claims[lasting..], circumstances.observed);
    let first_may_lie_on_top = first_temporary.is_some_and(may_lie_on_top);
    // A temporary Role that may not replace the holder is its rival, as any other Role would be.
    settled_claims.sort_by_key(may_lie_on_top);
    let rivals_of_holder = &settled_claims[..settled_claims.partition_point(|settled| !may_lie_on_top(settled))];
    // If it wins, it must still stand against the other temporary Roles: each layer has one value.
    let has_beaten_holder = rivals::winner(rivals_of_holder, Some(&beneath)).is_some_and(SettledClaims::is_temporary);
    if has_beaten_holder && !first_may_lie_on_top {
        return rivals::settle(settled_claims, circumstances.observed, circumstances);
    }
    let is_on_top =
        |settled: &SettledClaims<'_>| may_lie_on_top(settled) || has_beaten_holder && settled.is_temporary();
    settled_claims.sort_by_key(is_on_top);
    let (lower, upper) = settled_claims.split_at_mut(settled_claims.partition_point(|settled| !is_on_top(settled)));
    rivals::settle(lower, Some(&beneath), circumstances);
    rivals::settle(upper, circumstances.observed, circumstances);
    let on_top = upper.iter().find(|settled| !settled.claimant.observes() && !settled.kept.is_empty());
    for settled in lower {
        settled.replaced_by = on_top.map(|on_top| on_top.claimant.entry);
    }
}

/// Tells each temporary Role whose grant is over what to put in its place.
pub(super) fn plan_return(
    settled_claims: &mut [SettledClaims<'_>],
    hand_set: Option<&str>,
    circumstances: &Circumstances<'_>,
) {
    let is_over = |settled: &SettledClaims<'_>| settled.is_temporary() && !settled.dropped.is_empty();
    if !settled_claims.iter().any(is_over) {
        return;
    }
    // Only a grant that is in a saved inventory may be made.
    let holders = settled_claims.iter().filter(|settled| {
        settled.is_lasting_holder() && !(circumstances.is_unsaved)(&settled.claimant.entry.declared.key)
    });
    let declared = holders.flat_map(|it| it.kept.keys().filter(|value| it.inventoried.contains_key(*value))).next();
    let returns_to = declared.copied().filter(|_| circumstances.exists);
    let returns_to =
        returns_to.or(hand_set.filter(|value| circumstances.exists && !(circumstances.is_forbidden)(value)));
    for settled in settled_claims.iter_mut().filter(|settled| is_over(settled)) {
        settled.returns_to = returns_to.map(str::to_owned);
    }
}
