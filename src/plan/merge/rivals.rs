//! Decides between the resources that each want a whole field to themselves.

use super::{Circumstances, SettledClaims};
use crate::plan::desired::WriteMode;
use crate::plan::{ClaimState, Values};

/// The claimant whose content an exclusive field gets: the holder's, unless another may displace it.
pub(super) fn winner<'p, 'a>(
    settled_claims: &'p [SettledClaims<'a>],
    observed: Option<&Values>,
) -> Option<&'p SettledClaims<'a>> {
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

/// Blocks each exclusive claim that differs from the winner's.
pub(super) fn settle(
    settled_claims: &mut [SettledClaims<'_>],
    observed: Option<&Values>,
    circumstances: &Circumstances<'_>,
) {
    let Some(winner) = winner(settled_claims, observed) else { return };
    let (winner, won) = (winner.claimant.entry, winner.demand().cloned().unwrap_or_default());
    for settled in settled_claims.iter_mut().filter(|settled| !std::ptr::eq(settled.claimant.entry, winner)) {
        // An observer sees how a workflow differs, although a fallback keeps that workflow until it is enforced.
        let awaits_its_turn =
            winner.is_fallback() && settled.claimant.observes() && !settled.claimant.entry.is_fallback();
        if settled.is_exclusive() && !awaits_its_turn && !won.keys().eq(settled.claimed.keys()) {
            (settled.state, settled.lost_to) = (Some(&ClaimState::Blocked), Some(winner));
            settled.keep(circumstances);
        }
    }
    // What the winner overwrites is no longer the others' to answer for.
    if settled_claims.iter().any(|settled| settled.is_exclusive() && settled.writes()) {
        for settled in settled_claims.iter_mut().filter(|settled| settled.claimant.write_mode != WriteMode::Observe) {
            settled.kept.retain(|value, _| won.contains_key(value));
        }
    }
}
