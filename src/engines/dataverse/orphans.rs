//! The rows whose owner has left. Teams, application users and the platform's own users never leave.

use std::collections::BTreeSet;

use super::live::{self, items};
use super::model::{self, HAS_LEFT, IS_MICROSOFTS, Right, SHARES, USER};
use crate::plan::{Object, Observed};

/// Why a principal can no longer look after anything, in words that follow its name.
fn absence(principal: &Object) -> Option<&'static str> {
    principal.is(HAS_LEFT).then_some("is deleted in Microsoft Entra").or_else(|| live::impairment(principal))
}

/// The name of the owner with this label and why they are gone, if they are a person who has left.
pub fn leaver<'a>(observed: &'a Observed, owner: &str) -> Option<(&'a str, &'static str)> {
    let (_, person) =
        live::labelled(observed, owner).filter(|(it, person)| it.kind == USER && !person.is(IS_MICROSOFTS))?;
    Some((&person.name, absence(person)?))
}

/// The labels of those who are still there, and with whom a row is shared for editing.
pub fn co_owners<'a>(observed: &Observed, row: &'a Object) -> BTreeSet<&'a str> {
    let shares = items(row, SHARES).filter_map(|value| model::parse_share(value));
    let editors = shares.filter(|(_, right)| *right == Right::Write).map(|(label, _)| label);
    editors.filter(|label| live::labelled(observed, label).is_none_or(|(_, it)| absence(it).is_none())).collect()
}
