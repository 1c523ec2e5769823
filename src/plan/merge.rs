//! Settles one field of one object among the resources that claim it or have it in their inventory.

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;

use super::desired::WriteMode;
use super::{Claim, ClaimState, Values, values};
use crate::api::{InventoryItem, Key, Ownership};
use crate::grants::Entry;

/// Values, each with its expiry.
pub(super) type Grants<'a> = BTreeMap<&'a str, Option<Timestamp>>;

/// One resource's part in a field.
pub(super) struct Claimant<'a> {
    pub entry: &'a Entry,
    pub write_mode: WriteMode,
    /// A resource outside the plan's scope protects what it wants, but causes no write: its intent is not saved.
    pub in_scope: bool,
    pub claims: Vec<&'a Claim>,
    pub inventoried: Vec<&'a InventoryItem>,
}

/// A claimant's claims, once they have been weighed against its rivals'.
pub(super) struct SettledClaims<'a> {
    pub claimant: Claimant<'a>,
    pub ownership: Ownership,
    pub claimed: Grants<'a>,
    pub inventoried: Grants<'a>,
    /// `None` without a claim. A claim that lost to another is blocked.
    pub state: Option<&'a ClaimState>,
    pub lost_to: Option<&'a Entry>,
    /// The grants that stay in this resource's inventory.
    pub kept: Grants<'a>,
    /// The grants that this resource must still revoke.
    pub owed: Grants<'a>,
    /// The grants that would be revoked if this resource alone were enforced.
    dropped: BTreeSet<&'a str>,
    claimed_values: OnceCell<Values>,
}

/// What settling a field needs to know beside its claimants.
pub(super) struct Circumstances<'c> {
    pub now: Timestamp,
    /// The field's content, if that is known and can matter: it does only for a `Single` value.
    pub observed: Option<&'c Values>,
    /// Whether a limited namespace's resource may keep a value that it does not claim at present.
    pub is_within_limits: &'c dyn Fn(&Claimant<'_>, &str) -> bool,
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
    fn new(claimant: Claimant<'a>, circumstances: &Circumstances<'_>) -> Self {
        // Of several claims on a shared field, the blocked ones only protect what is held.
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
            claimed.retain(|value, _| wanted.contains_key(value) || inventoried.contains_key(value));
        }
        let mut settled = Self {
            ownership,
            claimed,
            inventoried,
            state: leading.map(|claim| &claim.state),
            lost_to: None,
            kept: Grants::new(),
            owed: Grants::new(),
            dropped: BTreeSet::new(),
            claimed_values: OnceCell::new(),
            claimant,
        };
        settled.keep(circumstances);
        settled
    }

    fn is_exclusive(&self) -> bool {
        self.ownership != Ownership::Shared && self.state.is_some_and(|state| *state != ClaimState::Blocked)
    }

    pub fn writes(&self) -> bool {
        self.state == Some(&ClaimState::Active) && self.claimant.write_mode == WriteMode::Enforce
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
        if !matches!(self.state, Some(ClaimState::Blocked | ClaimState::Noted)) {
            content.extend(self.claimed.keys().filter(|it| !observed.contains(it)).map(|it| (*it).to_owned()));
        }
        content
    }

    /// Decides which grants stay. An expired one is missing from `claimed`. Under `Freeze`, the expiry in the inventory
    /// decides.
    fn keep(&mut self, circumstances: &Circumstances<'_>) {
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
    fn protected(&self) -> impl Iterator<Item = &'a str> {
        // Were a limited namespace to protect a grant that it cannot adopt, nobody would answer for that grant.
        let only_inventoried = !self.claimant.entry.is_trusted && self.ownership != Ownership::Whole;
        let kept = self.kept.keys().copied().filter(|_| self.claimant.write_mode != WriteMode::Observe);
        kept.filter(move |value| !only_inventoried || self.inventoried.contains_key(value))
    }

    fn would_inventory(&self, value: &str) -> bool {
        self.claimant.write_mode != WriteMode::Observe
            && self.ownership != Ownership::Setting
            && self.kept.contains_key(value)
    }

    /// The content that it insists on, if it insists on any.
    fn demand(&self) -> Option<&Grants<'a>> {
        if self.ownership == Ownership::Single && !self.writes() && !self.kept.is_empty() {
            Some(&self.kept)
        } else {
            self.is_exclusive().then_some(&self.claimed)
        }
    }

    /// Whether the field is its own so far: by its inventory, or because it found there what it declares.
    fn holds(&self, observed: Option<&Values>) -> bool {
        let is_met = |content: &Values| content.iter().map(String::as_str).eq(self.claimed.keys().copied());
        !self.inventoried.is_empty()
            || self.ownership == Ownership::Single && self.writes() && observed.is_some_and(is_met)
    }
}

/// The claimant whose content an exclusive field gets: the holder's, unless another may displace it.
fn winner<'p, 'a>(settled_claims: &'p [SettledClaims<'a>], observed: Option<&Values>) -> Option<&'p SettledClaims<'a>> {
    let rivals = || settled_claims.iter().filter(|settled| settled.demand().is_some());
    // Resources that want the same all hold it. When they part, a trusted one leads, and else the one that stays.
    let incumbent = rivals().filter(|settled| settled.holds(observed)).min_by_key(|settled| {
        let entry = settled.claimant.entry;
        let moves = settled.demand().is_some_and(|demand| !demand.keys().eq(settled.inventoried.keys()));
        let observes = settled.claimant.write_mode == WriteMode::Observe;
        (observes, settled.inventoried.is_empty(), !entry.is_trusted, moves, entry.declared.seniority())
    });
    let challengers = rivals().filter(|settled| {
        incumbent.is_none_or(|incumbent| settled.writes() && settled.claimant.entry.displaces(incumbent.claimant.entry))
    });
    challengers.min_by_key(|settled| (!settled.writes(), settled.claimant.entry.precedence())).or(incumbent)
}

pub(super) struct Field<'a> {
    pub settled_claims: Vec<SettledClaims<'a>>,
    wanted: BTreeSet<&'a str>,
}

impl<'a> Field<'a> {
    pub fn settle(claimants: Vec<Claimant<'a>>, circumstances: &Circumstances<'_>) -> Self {
        let mut settled_claims: Vec<_> =
            claimants.into_iter().map(|claimant| SettledClaims::new(claimant, circumstances)).collect();
        if settled_claims.len() > 1 {
            settled_claims.sort_by_key(|settled| settled.claimant.entry.declared.seniority());
            Self::settle_rivals(&mut settled_claims, circumstances);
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
        Self { wanted: protectors.into_keys().collect(), settled_claims }
    }

    /// Blocks each exclusive claim that differs from the winner's.
    fn settle_rivals(settled_claims: &mut [SettledClaims<'a>], circumstances: &Circumstances<'_>) {
        let Some(winner) = winner(settled_claims, circumstances.observed) else { return };
        let (winner, won) = (winner.claimant.entry, winner.demand().cloned().unwrap_or_default());
        for settled in settled_claims.iter_mut().filter(|settled| !std::ptr::eq(settled.claimant.entry, winner)) {
            if settled.is_exclusive() && !won.keys().eq(settled.claimed.keys()) {
                (settled.state, settled.lost_to) = (Some(&ClaimState::Blocked), Some(winner));
                settled.keep(circumstances);
            }
        }
        // What the winner overwrites is no longer the others' to answer for.
        if settled_claims.iter().any(|settled| settled.is_exclusive() && settled.writes()) {
            for settled in settled_claims.iter_mut().filter(|settled| settled.claimant.write_mode != WriteMode::Observe)
            {
                settled.kept.retain(|value, _| won.contains_key(value));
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
        content
    }

    /// `observed` without the grants that the resources in scope take back.
    pub fn after_revocations(&self, observed: &Values) -> Values {
        let mut left = observed.clone();
        for settled in self.acting().filter(|settled| !settled.owed.is_empty()) {
            left.retain(|value| !settled.owed.contains_key(value.as_str()));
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

    /// Whether a resource that writes has `value` in its inventory.
    pub fn is_inventoried(&self, value: &str) -> bool {
        self.settled_claims
            .iter()
            .any(|it| it.claimant.write_mode != WriteMode::Observe && it.inventoried.contains_key(value))
    }
}
