//! Settles one field of one object among the resources that claim it or have it in their inventory.

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;

use super::intent::Stance;
use super::{Claim, Standing, Values, values};
use crate::api::{InventoryItem, Ownership};
use crate::grants::Entry;

/// Values, each with its expiry.
pub(super) type Grants<'a> = BTreeMap<&'a str, Option<Timestamp>>;

/// One resource's part in a field.
pub(super) struct Stake<'a> {
    pub entry: &'a Entry,
    pub stance: Stance,
    /// A resource outside the plan's scope protects what it wants, but causes no write: its intent is not saved.
    pub in_scope: bool,
    pub claims: Vec<&'a Claim>,
    pub held: Vec<&'a InventoryItem>,
}

/// A stake, once the field's rival claims are settled.
pub(super) struct Position<'a> {
    pub stake: Stake<'a>,
    pub ownership: Ownership,
    pub claimed: Grants<'a>,
    pub held: Grants<'a>,
    /// `None` without a claim. A claim that lost to another is blocked.
    pub standing: Option<&'a Standing>,
    pub lost_to: Option<&'a Entry>,
    /// What it goes on answering for.
    pub kept: Grants<'a>,
    /// What it must still get out of the engine.
    pub owed: Grants<'a>,
    /// What would go if it alone were enforced.
    dropped: BTreeSet<&'a str>,
    claimed_values: OnceCell<Values>,
}

/// What settling a field needs to know beside the stakes.
pub(super) struct Circumstances<'c> {
    pub now: Timestamp,
    /// The field's content, if that is known and can matter: it does only for a `Single` value.
    pub observed: Option<&'c Values>,
    /// Whether a limited namespace's resource may keep a value that it does not claim at present.
    pub is_within_limits: &'c dyn Fn(&Stake<'_>, &str) -> bool,
}

fn grants<'a>(items: impl Iterator<Item = &'a InventoryItem>) -> Grants<'a> {
    let mut merged = Grants::new();
    for grant in items.flat_map(|item| &item.grants) {
        let expiry = merged.entry(&grant.value).or_insert(grant.expires_at);
        *expiry = expiry.zip(grant.expires_at).map(|(a, b)| a.max(b));
    }
    merged
}

impl<'a> Position<'a> {
    fn new(stake: Stake<'a>, circumstances: &Circumstances<'_>) -> Self {
        // Of several claims on a shared field, the blocked ones only protect what is held.
        let leading = stake.claims.iter().min_by_key(|claim| claim.standing == Standing::Blocked).copied();
        let ownership = leading
            .map(|claim| &claim.item)
            .or(stake.held.first().copied())
            .map_or(Ownership::Shared, |item| item.ownership);
        let held = grants(stake.held.iter().copied());
        let mut claimed = grants(stake.claims.iter().map(|claim| &claim.item));
        if let Some(leading) = leading.filter(|_| stake.claims.len() > 1) {
            let wanted =
                grants(stake.claims.iter().filter(|claim| claim.standing == leading.standing).map(|claim| &claim.item));
            claimed.retain(|value, _| wanted.contains_key(value) || held.contains_key(value));
        }
        let mut position = Self {
            ownership,
            claimed,
            held,
            standing: leading.map(|claim| &claim.standing),
            lost_to: None,
            kept: Grants::new(),
            owed: Grants::new(),
            dropped: BTreeSet::new(),
            claimed_values: OnceCell::new(),
            stake,
        };
        position.keep(circumstances);
        position
    }

    fn is_exclusive(&self) -> bool {
        self.ownership != Ownership::Shared && self.standing.is_some_and(|standing| *standing != Standing::Blocked)
    }

    pub fn writes(&self) -> bool {
        self.standing == Some(&Standing::Active) && self.stake.stance == Stance::Enforce
    }

    pub fn claimed_values(&self) -> Values {
        self.claimed_values.get_or_init(|| values(self.claimed.keys().copied())).clone()
    }

    /// What the field would hold if this resource alone were enforced.
    pub fn desired_alone(&self, observed: &Values) -> Values {
        if self.is_exclusive() {
            return self.claimed_values();
        }
        let mut desired = observed.clone();
        desired.retain(|value| !self.dropped.contains(value.as_str()));
        if !matches!(self.standing, Some(Standing::Blocked | Standing::Noted)) {
            desired.extend(self.claimed.keys().filter(|it| !observed.contains(it)).map(|it| (*it).to_owned()));
        }
        desired
    }

    /// Works out `kept`, from its present standing.
    fn keep(&mut self, circumstances: &Circumstances<'_>) {
        let still_claimed =
            self.claimed.iter().filter(|(value, _)| self.held.contains_key(*value)).map(|(value, at)| (*value, *at));
        self.kept = match (self.stake.stance, self.standing) {
            (Stance::Observe, _) => self.held.clone(),
            (_, Some(Standing::Manual(_))) => Grants::new(),
            (_, Some(Standing::Noted)) => self.claimed.clone(),
            _ if self.writes() => self.claimed.clone(),
            (Stance::Enforce | Stance::Shrink, _) => still_claimed.collect(),
            (Stance::Freeze, _) => {
                let live = self.held.iter().filter(|(_, at)| at.is_none_or(|at| circumstances.now < at));
                live.map(|(value, at)| (*value, *at)).chain(still_claimed).collect()
            }
        };
        if !self.stake.entry.is_trusted && self.stake.stance != Stance::Observe {
            // A claim that is not blocked comes from a spec within the limits. All else is checked here.
            let unblocked = self.stake.claims.iter().filter(|claim| claim.standing != Standing::Blocked);
            let checked = grants(unblocked.map(|claim| &claim.item));
            let beyond = self.kept.extract_if(.., |value, _| {
                !checked.contains_key(value) && !(circumstances.is_within_limits)(&self.stake, value)
            });
            beyond.for_each(|(value, _)| _ = self.claimed.remove(value));
        }
    }

    /// What it stops others from revoking. A resource that only observes stops nothing.
    fn protected(&self) -> impl Iterator<Item = &'a str> {
        // Were a limited namespace to protect a grant that it cannot adopt, nobody would answer for that grant.
        let only_held = !self.stake.entry.is_trusted && self.ownership != Ownership::Whole;
        let kept = self.kept.keys().copied().filter(|_| self.stake.stance != Stance::Observe);
        kept.filter(move |value| !only_held || self.held.contains_key(value))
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
        !self.held.is_empty() || self.ownership == Ownership::Single && self.writes() && observed.is_some_and(is_met)
    }
}

/// The position whose content an exclusive field gets: the holder's, unless another may displace it.
fn winner<'p, 'a>(positions: &'p [Position<'a>], observed: Option<&Values>) -> Option<&'p Position<'a>> {
    let rivals = || positions.iter().filter(|position| position.demand().is_some());
    // Resources that want the same all hold it. When they part, a trusted one leads, and else the one that stays.
    let incumbent = rivals().filter(|position| position.holds(observed)).min_by_key(|position| {
        let entry = position.stake.entry;
        let moves = position.demand().is_some_and(|demand| !demand.keys().eq(position.held.keys()));
        let observes = position.stake.stance == Stance::Observe;
        (observes, position.held.is_empty(), !entry.is_trusted, moves, entry.declared.seniority())
    });
    let challengers = rivals().filter(|position| {
        incumbent.is_none_or(|incumbent| position.writes() && position.stake.entry.displaces(incumbent.stake.entry))
    });
    challengers.min_by_key(|position| (!position.writes(), position.stake.entry.precedence())).or(incumbent)
}

pub(super) struct Field<'a> {
    pub positions: Vec<Position<'a>>,
    wanted: BTreeSet<&'a str>,
}

impl<'a> Field<'a> {
    pub fn settle(stakes: Vec<Stake<'a>>, circumstances: &Circumstances<'_>) -> Self {
        let mut positions: Vec<_> = stakes.into_iter().map(|stake| Position::new(stake, circumstances)).collect();
        if positions.len() > 1 {
            positions.sort_by_key(|position| position.stake.entry.declared.seniority());
            Self::settle_rivals(&mut positions, circumstances);
        }
        let mut protectors = BTreeMap::<&str, usize>::new();
        positions.iter().flat_map(Position::protected).for_each(|value| *protectors.entry(value).or_default() += 1);
        for position in &mut positions {
            let revokes = !matches!(position.standing, Some(Standing::Manual(_)));
            let released = position.held.iter().filter(|(value, _)| revokes && !position.kept.contains_key(*value));
            let owed = released.filter(|(value, _)| !protectors.contains_key(*value));
            position.owed = owed.map(|(value, at)| (*value, *at)).collect();
            let own: BTreeSet<&str> = position.protected().filter(|it| !position.claimed.contains_key(it)).collect();
            let is_dropped = |value: &&str| {
                !position.claimed.contains_key(value)
                    && protectors.get(value).is_none_or(|count| *count == usize::from(own.contains(value)))
            };
            position.dropped = position.held.keys().copied().filter(is_dropped).collect();
        }
        Self { wanted: protectors.into_keys().collect(), positions }
    }

    /// Blocks each exclusive claim that differs from the winner's.
    fn settle_rivals(positions: &mut [Position<'a>], circumstances: &Circumstances<'_>) {
        let Some(winner) = winner(positions, circumstances.observed) else { return };
        let (winner, won) = (winner.stake.entry, winner.demand().cloned().unwrap_or_default());
        for position in positions.iter_mut().filter(|position| !std::ptr::eq(position.stake.entry, winner)) {
            if position.is_exclusive() && !won.keys().eq(position.claimed.keys()) {
                (position.standing, position.lost_to) = (Some(&Standing::Blocked), Some(winner));
                position.keep(circumstances);
            }
        }
        // What the winner overwrites is no longer the others' to answer for.
        if positions.iter().any(|position| position.is_exclusive() && position.writes()) {
            for position in positions.iter_mut().filter(|position| position.stake.stance != Stance::Observe) {
                position.kept.retain(|value, _| won.contains_key(value));
            }
        }
    }

    fn acting(&self) -> impl Iterator<Item = &Position<'a>> {
        self.positions.iter().filter(|position| position.stake.in_scope)
    }

    /// What the field should hold after the writes of the resources in scope.
    pub fn desired(&self, observed: &Values) -> Values {
        if let Some(winner) = self.acting().find(|position| position.is_exclusive() && position.writes()) {
            return winner.claimed_values();
        }
        let mut desired = self.after_revocations(observed);
        let is_unclaimed = self.positions.iter().all(|it| it.standing.is_none_or(|it| *it == Standing::Blocked));
        let clears = |position: &Position<'_>| {
            position.ownership == Ownership::Whole
                && position.stake.stance == Stance::Enforce
                && position.standing.is_none()
        };
        if is_unclaimed && self.acting().any(clears) {
            desired.retain(|value| self.wanted.contains(value.as_str()));
        }
        let claimed = self.acting().filter(|position| position.writes()).flat_map(|position| position.claimed.keys());
        let missing: Vec<String> = claimed.filter(|it| !desired.contains(it)).map(|it| (*it).to_owned()).collect();
        desired.extend(missing);
        desired
    }

    /// `observed` without the grants that the resources in scope take back.
    pub fn after_revocations(&self, observed: &Values) -> Values {
        let mut left = observed.clone();
        for position in self.acting().filter(|position| !position.owed.is_empty()) {
            left.retain(|value| !position.owed.contains_key(value.as_str()));
        }
        left
    }

    /// Whether a resource that writes has `value` in its inventory.
    pub fn is_inventoried(&self, value: &str) -> bool {
        self.positions.iter().any(|it| it.stake.stance != Stance::Observe && it.held.contains_key(value))
    }
}
