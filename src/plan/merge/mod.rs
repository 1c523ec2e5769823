//! Settles one field of one object among the resources that claim it or have it in their inventory.

mod claimant;
mod rivals;
mod temporary;

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;

pub(super) use self::claimant::{Circumstances, Claimant, Grants, SettledClaims};
use super::desired::WriteMode;
use super::{ClaimState, Values};
use crate::api::{Key, Ownership};

pub(super) struct Field<'a> {
    pub settled_claims: Vec<SettledClaims<'a>>,
    wanted: BTreeSet<&'a str>,
    /// The value that was set by hand, if a temporary grant takes its place.
    pub hand_set: Option<String>,
}

impl<'a> Field<'a> {
    pub fn settle(claimants: Vec<Claimant<'a>>, circumstances: &Circumstances<'_>) -> Self {
        let mut settled_claims: Vec<_> =
            claimants.into_iter().map(|claimant| SettledClaims::new(claimant, circumstances)).collect();
        let hand_set = temporary::hand_set(&settled_claims, circumstances);
        if settled_claims.len() > 1 {
            settled_claims.sort_by_key(|settled| settled.claimant.entry.declared.seniority());
            temporary::settle_layers(&mut settled_claims, hand_set.as_deref(), circumstances);
        }
        let mut protectors = BTreeMap::<&str, usize>::new();
        settled_claims
            .iter()
            .flat_map(SettledClaims::protected)
            .for_each(|value| *protectors.entry(value).or_default() += 1);
        for settled in &mut settled_claims {
            let revokes = !matches!(settled.state, Some(ClaimState::Manual(_)));
            let released =
                settled.inventoried.iter().filter(|(value, _)| revokes && !settled.kept.contains_key(*value));
            let owed = released.filter(|(value, _)| !protectors.contains_key(*value));
            settled.owed = owed.map(|(value, at)| (*value, *at)).collect();
            let own: BTreeSet<&str> = settled.protected().filter(|it| !settled.claimed.contains_key(it)).collect();
            let is_dropped = |value: &&str| {
                !settled.claimed.contains_key(value)
                    && protectors.get(value).is_none_or(|count| *count == usize::from(own.contains(value)))
            };
            settled.dropped = settled.inventoried.keys().copied().filter(is_dropped).collect();
        }
        Self::find_strays(&mut settled_claims);
        temporary::plan_return(&mut settled_claims, hand_set.as_deref(), circumstances);
        Self { wanted: protectors.into_keys().collect(), settled_claims, hand_set }
    }

    fn find_strays(settled_claims: &mut [SettledClaims<'a>]) {
        for i in 0..settled_claims.len() {
            let is_accounted_for = |value: &str| {
                settled_claims.iter().any(|other| {
                    other.inventoried.contains_key(value)
                        || other.claimed.contains_key(value) && other.state != Some(&ClaimState::Blocked)
                })
            };
            let excluded = settled_claims[i].claimant.excluded.iter().copied();
            let strays: BTreeSet<&str> = excluded.filter(|value| !is_accounted_for(value)).collect();
            let settled = &mut settled_claims[i];
            settled.dropped.extend(&strays);
            if settled.claimant.write_mode == WriteMode::Enforce {
                settled.strays = strays;
            }
        }
    }

    fn acting(&self) -> impl Iterator<Item = &SettledClaims<'a>> {
        self.settled_claims.iter().filter(|settled| settled.claimant.in_scope)
    }

    /// What the field should hold after the writes of the resources in scope.
    pub fn desired(&self, observed: &Values) -> Values {
        if let Some(winner) = self.acting().find(|settled| settled.is_exclusive() && settled.writes()) {
            return winner.claimed_values();
        }
        let mut content = self.after_revocations(observed);
        let is_unclaimed = self.settled_claims.iter().all(|it| it.state.is_none_or(|it| *it == ClaimState::Blocked));
        let clears = |settled: &SettledClaims<'_>| {
            settled.ownership == Ownership::Whole
                && settled.claimant.write_mode == WriteMode::Enforce
                && settled.state.is_none()
        };
        if is_unclaimed && self.acting().any(clears) {
            content.retain(|value| self.wanted.contains(value.as_str()));
        }
        let claimed = self.acting().filter(|settled| settled.writes()).flat_map(|settled| settled.claimed.keys());
        let missing: Vec<String> = claimed.filter(|it| !content.contains(it)).map(|it| (*it).to_owned()).collect();
        content.extend(missing);
        if content.is_empty() {
            content.extend(self.acting().filter(|it| !it.owed.is_empty()).find_map(|it| it.returns_to.clone()));
        }
        content
    }

    /// `observed` without the grants that the resources in scope take back.
    pub fn after_revocations(&self, observed: &Values) -> Values {
        let mut left = observed.clone();
        for settled in self.acting().filter(|settled| settled.revokes()) {
            left.retain(|value| !settled.owed.contains_key(value.as_str()) && !settled.strays.contains(value.as_str()));
        }
        left
    }

    /// The grants that `giver` no longer wants and others do, of whom none has saved it in its inventory yet.
    pub fn handing_over(
        &self,
        giver: &SettledClaims<'a>,
        is_unsaved: &dyn Fn(&Key) -> bool,
    ) -> impl Iterator<Item = (&'a str, Option<Timestamp>)> {
        let awaits_heir = move |value: &&str| {
            let mut heirs = self.settled_claims.iter().filter(|heir| heir.would_inventory(value)).peekable();
            heirs.peek().is_some()
                && heirs
                    .all(|heir| !heir.inventoried.contains_key(value) || is_unsaved(&heir.claimant.entry.declared.key))
        };
        let released = giver.inventoried.iter().filter(|(value, _)| !giver.kept.contains_key(*value));
        released.filter(move |(value, _)| awaits_heir(value)).map(|(value, expiry)| (*value, *expiry))
    }

    /// Whether a temporary Role's saved inventory may still name a value to return to. Whoever has adopted the field
    /// since must not let go of it until then, or that value would come back after it was revoked.
    pub fn has_outdated_note(&self, is_unsaved: &dyn Fn(&Key) -> bool) -> bool {
        self.hand_set.is_none()
            && self.settled_claims.iter().any(|settled| {
                let is_unsaved = || is_unsaved(&settled.claimant.entry.declared.key);
                settled.temporary_items().any(|item| item.replaced.is_some() || is_unsaved())
            })
    }

    /// Whether a resource that writes has `value` in its inventory.
    pub fn is_inventoried(&self, value: &str) -> bool {
        self.settled_claims
            .iter()
            .any(|it| it.claimant.write_mode != WriteMode::Observe && it.inventoried.contains_key(value))
    }
}
