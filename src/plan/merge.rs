//! Settles one field of one object among the resources that claim it or have it in their inventory.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;

use super::intent::Stance;
use super::{Claim, Standing, Values};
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
    fn new(stake: Stake<'a>) -> Self {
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
        Self {
            ownership,
            claimed,
            held,
            standing: leading.map(|claim| &claim.standing),
            lost_to: None,
            kept: Grants::new(),
            stake,
        }
    }

    pub fn is_active(&self) -> bool {
        self.standing == Some(&Standing::Active)
    }

    fn is_exclusive(&self) -> bool {
        self.ownership != Ownership::Shared && self.standing.is_some_and(|standing| *standing != Standing::Blocked)
    }

    pub fn writes(&self) -> bool {
        self.is_active() && self.stake.stance == Stance::Enforce
    }

    fn keep(&self, now: Timestamp) -> Grants<'a> {
        let still_claimed =
            self.claimed.iter().filter(|(value, _)| self.held.contains_key(*value)).map(|(value, at)| (*value, *at));
        match (self.stake.stance, self.standing) {
            (Stance::Observe, _) => self.held.clone(),
            (_, Some(Standing::Manual(_))) => Grants::new(),
            (_, Some(Standing::Noted)) => self.claimed.clone(),
            _ if self.writes() => self.claimed.clone(),
            (Stance::Enforce | Stance::Shrink, _) => still_claimed.collect(),
            (Stance::Freeze, _) => {
                let live =
                    self.held.iter().filter(|(_, at)| at.is_none_or(|at| now < at)).map(|(value, at)| (*value, *at));
                live.chain(still_claimed).collect()
            }
        }
    }

    /// What it takes back.
    pub fn released(&self) -> impl Iterator<Item = (&'a str, Option<Timestamp>)> {
        let revokes = !matches!(self.standing, Some(Standing::Manual(_)));
        self.held
            .iter()
            .filter(move |(value, _)| revokes && !self.kept.contains_key(*value))
            .map(|(value, at)| (*value, *at))
    }

    /// What it stops others from revoking. A resource that only observes protects what it both holds and wants.
    fn protected(&self) -> impl Iterator<Item = &'a str> {
        self.kept
            .keys()
            .copied()
            .filter(|value| self.stake.stance != Stance::Observe || self.claimed.contains_key(value))
    }
}

pub(super) struct Field<'a> {
    pub positions: Vec<Position<'a>>,
    wanted: BTreeSet<&'a str>,
}

impl<'a> Field<'a> {
    pub fn settle(stakes: Vec<Stake<'a>>, now: Timestamp) -> Self {
        let mut positions: Vec<Position<'a>> = stakes.into_iter().map(Position::new).collect();
        positions.sort_by_key(|position| {
            (position.stake.stance == Stance::Observe, position.stake.entry.declared.seniority())
        });
        let winner = positions
            .iter()
            .find(|position| position.is_exclusive())
            .map(|winner| (winner.stake.entry, winner.claimed.clone()));
        for position in &mut positions {
            if let Some((winner, _)) =
                winner.as_ref().filter(|(_, won)| position.is_exclusive() && !won.keys().eq(position.claimed.keys()))
            {
                (position.standing, position.lost_to) = (Some(&Standing::Blocked), Some(*winner));
            }
            position.kept = position.keep(now);
        }
        // What the winner overwrites is no longer the others' to answer for.
        if let Some(won) = positions
            .iter()
            .find(|position| position.is_exclusive() && position.writes())
            .map(|winner| winner.claimed.clone())
        {
            for position in positions.iter_mut().filter(|position| position.stake.stance != Stance::Observe) {
                position.kept.retain(|value, _| won.contains_key(value));
            }
        }
        let wanted = positions.iter().flat_map(Position::protected).collect();
        Self { positions, wanted }
    }

    /// What `position` must still get out of the engine.
    pub fn owed(&self, position: &Position<'a>) -> Grants<'a> {
        position.released().filter(|(value, _)| !self.wanted.contains(value)).collect()
    }

    /// What the field should hold after the writes of the resources in scope.
    pub fn desired(&self, observed: &Values) -> Values {
        let acting = || self.positions.iter().filter(|position| position.stake.in_scope);
        if let Some(winner) = acting().find(|position| position.is_exclusive() && position.writes()) {
            return super::values(winner.claimed.keys().copied());
        }
        let mut desired = observed.clone();
        for position in acting() {
            let owed = self.owed(position);
            let unclaimed =
                self.positions.iter().all(|other| other.standing.is_none_or(|standing| *standing == Standing::Blocked));
            if position.ownership == Ownership::Whole
                && position.stake.stance == Stance::Enforce
                && unclaimed
                && position.standing.is_none()
            {
                desired.retain(|value| self.wanted.contains(value.as_str()));
            }
            desired.retain(|value| !owed.contains_key(value.as_str()));
        }
        desired.extend(
            acting()
                .filter(|position| position.writes())
                .flat_map(|position| position.claimed.keys())
                .map(|value| (*value).to_owned()),
        );
        desired
    }

    /// What the field would hold if `position` alone were enforced.
    pub fn desired_by(&self, position: &Position<'a>, observed: &Values) -> Values {
        let claimed = position.claimed.keys().map(|value| (*value).to_owned());
        if position.is_exclusive() {
            return claimed.collect();
        }
        let others = self.positions.iter().filter(|other| !std::ptr::eq(*other, position));
        let dropped: BTreeSet<&str> =
            position.held.keys().copied().filter(|value| !position.claimed.contains_key(value)).collect();
        let stays = |value: &&String| {
            !dropped.contains(value.as_str())
                || others.clone().any(|other| other.protected().any(|kept| kept == *value))
        };
        observed
            .iter()
            .filter(stays)
            .cloned()
            .chain(claimed.filter(|_| !matches!(position.standing, Some(Standing::Blocked | Standing::Noted))))
            .collect()
    }
}
