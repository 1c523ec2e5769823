//! One resource's part in a field: what it claims there, and what it keeps and owes.

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;

use crate::api::{InventoryItem, Key, Ownership};
use crate::grants::Entry;
use crate::plan::desired::WriteMode;
use crate::plan::{Claim, ClaimState, Values, values};

/// Values, each with its expiry.
pub(in crate::plan) type Grants<'a> = BTreeMap<&'a str, Option<Timestamp>>;

/// One resource's part in a field.
pub(in crate::plan) struct Claimant<'a> {
    pub entry: &'a Entry,
    pub write_mode: WriteMode,
    /// A resource outside the plan's scope protects what it wants, but causes no write: its intent is not saved.
    pub in_scope: bool,
    pub claims: Vec<&'a Claim>,
    pub inventoried: Vec<&'a InventoryItem>,
    /// The values that it takes out, as an exclusive Role, unless a resource claims them or answers for them.
    pub excluded: Vec<&'a str>,
}

impl<'a> Claimant<'a> {
    pub fn new(entry: &'a Entry, write_mode: WriteMode, in_scope: bool) -> Self {
        Self { entry, write_mode, in_scope, claims: Vec::new(), inventoried: Vec::new(), excluded: Vec::new() }
    }

    pub fn observes(&self) -> bool {
        self.write_mode == WriteMode::Observe
    }
}

/// A claimant's claims, once they have been weighed against its rivals'.
pub(in crate::plan) struct SettledClaims<'a> {
    pub claimant: Claimant<'a>,
    pub ownership: Ownership,
    pub claimed: Grants<'a>,
    pub inventoried: Grants<'a>,
    /// `None` without a claim. A claim that lost to another is blocked.
    pub state: Option<&'a ClaimState>,
    pub lost_to: Option<&'a Entry>,
    /// The temporary Role whose value is in the field for now. This resource's own comes back afterwards.
    pub replaced_by: Option<&'a Entry>,
    /// The grants that stay in this resource's inventory.
    pub kept: Grants<'a>,
    /// The grants that this resource must still revoke.
    pub owed: Grants<'a>,
    /// The values that it revokes as an exclusive Role. They never enter its inventory.
    pub strays: BTreeSet<&'a str>,
    /// What the field goes back to when this resource's temporary grant is revoked.
    pub(super) returns_to: Option<String>,
    /// The grants that would be revoked if this resource alone were enforced.
    pub(super) dropped: BTreeSet<&'a str>,
    claimed_values: OnceCell<Values>,
}

/// What settling a field needs to know beside its claimants.
pub(in crate::plan) struct Circumstances<'c> {
    pub now: Timestamp,
    /// The field's content, if that is known. It is left out for workflows, so that they can share one result.
    pub observed: Option<&'c Values>,
    /// Whether a limited namespace's resource may keep a value that it does not claim at present.
    pub is_within_limits: &'c dyn Fn(&Claimant<'_>, &str) -> bool,
    /// Whether the engine has shown the object.
    pub exists: bool,
    /// Whether an exclusive Role would revoke this value, were it set by hand.
    pub is_forbidden: &'c dyn Fn(&str) -> bool,
    /// See [`crate::plan::InFlight::is_unsaved`].
    pub is_unsaved: &'c dyn Fn(&Key) -> bool,
}

fn grants<'a>(items: impl Iterator<Item = &'a InventoryItem>) -> Grants<'a> {
    let mut merged = Grants::new();
    for grant in items.flat_map(|item| &item.grants) {
        let expiry = merged.entry(&grant.value).or_insert(grant.expires_at);
        *expiry = expiry.zip(grant.expires_at).map(|(a, b)| a.max(b));
    }
    merged
}

impl<'a> SettledClaims<'a> {
    pub(super) fn new(claimant: Claimant<'a>, circumstances: &Circumstances<'_>) -> Self {
        // Of several claims on a shared field, the blocked ones only protect what is granted already.
        let leading = claimant.claims.iter().min_by_key(|claim| claim.state == ClaimState::Blocked).copied();
        let ownership = leading
            .map(|claim| &claim.item)
            .or(claimant.inventoried.first().copied())
            .map_or(Ownership::Shared, |item| item.ownership);
        let inventoried = grants(claimant.inventoried.iter().copied());
        let mut claimed = grants(claimant.claims.iter().map(|claim| &claim.item));
        if let Some(leading) = leading.filter(|_| claimant.claims.len() > 1) {
            let wanted =
                grants(claimant.claims.iter().filter(|claim| claim.state == leading.state).map(|claim| &claim.item));
            let is_granted = |value: &str| {
                inventoried.contains_key(value) && circumstances.observed.is_none_or(|it| it.contains(value))
            };
            claimed.retain(|value, _| wanted.contains_key(value) || is_granted(value));
        }
        let mut settled = Self {
            ownership,
            claimed,
            inventoried,
            state: leading.map(|claim| &claim.state),
            lost_to: None,
            replaced_by: None,
            strays: BTreeSet::new(),
            returns_to: None,
            kept: Grants::new(),
            owed: Grants::new(),
            dropped: BTreeSet::new(),
            claimed_values: OnceCell::new(),
            claimant,
        };
        settled.keep(circumstances);
        settled
    }

    pub(super) fn is_exclusive(&self) -> bool {
        self.ownership != Ownership::Shared
            && self.replaced_by.is_none()
            && self.state.is_some_and(|state| *state != ClaimState::Blocked)
    }

    fn has_one_value(&self) -> bool {
        matches!(self.ownership, Ownership::Single | Ownership::Temporary)
    }

    /// Whether it has something to take out of the field.
    pub fn revokes(&self) -> bool {
        !self.owed.is_empty() || !self.strays.is_empty()
    }

    pub fn writes(&self) -> bool {
        self.state == Some(&ClaimState::Active)
            && self.claimant.write_mode == WriteMode::Enforce
            && self.replaced_by.is_none()
    }

    pub fn claimed_values(&self) -> Values {
        self.claimed_values.get_or_init(|| values(self.claimed.keys().copied())).clone()
    }

    /// What the field would hold if this resource alone were enforced.
    pub fn desired_alone(&self, observed: &Values) -> Values {
        if self.is_exclusive() {
            return self.claimed_values();
        }
        let mut content = observed.clone();
        content.retain(|value| !self.dropped.contains(value.as_str()));
        if !matches!(self.state, Some(ClaimState::Blocked | ClaimState::Noted)) && self.replaced_by.is_none() {
            content.extend(self.claimed.keys().filter(|it| !observed.contains(it)).map(|it| (*it).to_owned()));
        }
        if content.is_empty() {
            content.extend(self.returns_to.clone());
        }
        content
    }

    /// Decides which grants stay. An expired one is missing from `claimed`. Under `Freeze`, the expiry in the inventory
    /// decides.
    pub(super) fn keep(&mut self, circumstances: &Circumstances<'_>) {
        let still_claimed = self
            .claimed
            .iter()
            .filter(|(value, _)| self.inventoried.contains_key(*value))
            .map(|(value, at)| (*value, *at));
        self.kept = match (self.claimant.write_mode, self.state) {
            (WriteMode::Observe, _) => self.inventoried.clone(),
            (_, Some(ClaimState::Manual(_))) => Grants::new(),
            (_, Some(ClaimState::Noted)) => self.claimed.clone(),
            _ if self.writes() => self.claimed.clone(),
            (WriteMode::Enforce | WriteMode::Shrink, _) => still_claimed.collect(),
            (WriteMode::Freeze, _) => {
                let live = self.inventoried.iter().filter(|(_, at)| at.is_none_or(|at| circumstances.now < at));
                live.map(|(value, at)| (*value, *at)).chain(still_claimed).collect()
            }
        };
        if !self.claimant.entry.is_trusted && self.claimant.write_mode != WriteMode::Observe {
            // A claim that is not blocked comes from a spec within the limits. All else is checked here.
            let unblocked = self.claimant.claims.iter().filter(|claim| claim.state != ClaimState::Blocked);
            let checked = grants(unblocked.map(|claim| &claim.item));
            let beyond = self.kept.extract_if(.., |value, _| {
                !checked.contains_key(value) && !(circumstances.is_within_limits)(&self.claimant, value)
            });
            beyond.for_each(|(value, _)| _ = self.claimed.remove(value));
        }
    }

    /// What it stops others from revoking. A resource that only observes stops nothing.
    pub(super) fn protected(&self) -> impl Iterator<Item = &'a str> {
        // Were a limited namespace to protect a grant that it cannot adopt, nobody would answer for that grant.
        let only_inventoried = !self.claimant.entry.is_trusted && self.ownership != Ownership::Whole;
        let kept = self.kept.keys().copied().filter(|_| self.claimant.write_mode != WriteMode::Observe);
        kept.filter(move |value| !only_inventoried || self.inventoried.contains_key(value))
    }

    pub(super) fn would_inventory(&self, value: &str) -> bool {
        self.claimant.write_mode != WriteMode::Observe
            && self.ownership != Ownership::Setting
            && self.kept.contains_key(value)
    }

    /// The content that it insists on, if it insists on any.
    pub(super) fn demand(&self) -> Option<&Grants<'a>> {
        if self.has_one_value() && !self.writes() && !self.kept.is_empty() {
            Some(&self.kept)
        } else {
            self.is_exclusive().then_some(&self.claimed)
        }
    }

    /// Whether the field is its own so far: by its inventory, or because it found there what it declares.
    pub(super) fn holds(&self, observed: Option<&Values>) -> bool {
        let is_met = |content: &Values| content.iter().map(String::as_str).eq(self.claimed.keys().copied());
        !self.inventoried.is_empty() || self.has_one_value() && self.writes() && observed.is_some_and(is_met)
    }
}
