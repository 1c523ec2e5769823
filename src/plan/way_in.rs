//! The access that a revocation leaves.

use std::collections::BTreeMap;

use super::{Context, StoredGrant, Target, Translate};
use crate::api::RemainingAccess;
use crate::grants::Findings;

/// The most that a status keeps.
const MAX_REMAINING: usize = 20;
const MAX_WAYS_IN: usize = 10;

/// A key, a session, a group or a global right through which someone keeps what a revocation was to take.
#[derive(Debug)]
pub enum WayIn {
    /// The engine shows it, so a later reading tells when it has gone. The text is a whole sentence.
    Seen(String),
    /// It may exist, and no read can tell, as with a session.
    Possible(String),
}

/// The grants that a plan takes back for one resource. A value that goes from many workflows is kept once.
#[derive(Default)]
pub(super) struct Revoked(BTreeMap<(String, String, Option<String>), BTreeMap<String, String>>);

impl Revoked {
    pub fn add<'v>(&mut self, target: &Target, is_workflow: bool, field: &str, values: impl Iterator<Item = &'v str>) {
        let mut values = values.peekable();
        if values.peek().is_none() {
            return;
        }
        let slot = (target.kind.to_string(), field.to_owned(), (!is_workflow).then(|| target.id.clone()));
        let known = self.0.entry(slot).or_default();
        for value in values {
            if !known.contains_key(value) {
                known.insert(value.to_owned(), target.id.clone());
            }
        }
    }

    /// What a resource's status is to list: of these revocations and the `earlier` ones, those that leave a way in.
    pub fn remaining_access(
        self,
        earlier: &[RemainingAccess],
        (cx, engine): (Context<'_>, &dyn Translate),
        findings: &mut Findings,
    ) -> Vec<RemainingAccess> {
        let new = self.0.into_iter().flat_map(|((kind, field, _), values)| {
            values.into_iter().map(move |(value, target)| RemainingAccess {
                kind: kind.clone(),
                target,
                field: field.clone(),
                value,
                ways_in: Vec::new(),
                possible_ways_in: Vec::new(),
            })
        });
        let mut remaining: Vec<_> = new.filter_map(|revoked| look_for_ways_in(cx, engine, revoked, true)).collect();
        for revoked in earlier {
            let content = cx.observed.field(&Target::new(revoked.kind.clone(), &revoked.target), &revoked.field);
            match content {
                _ if remaining.iter().any(|new| grant_of(new) == grant_of(revoked)) => {}
                // It has been granted again.
                Some(content) if content.contains(&revoked.value) => {}
                Some(_) => remaining.extend(look_for_ways_in(cx, engine, revoked.clone(), false)),
                None => remaining.push(revoked.clone()),
            }
        }
        remaining.sort_by(|a, b| (a.ways_in.is_empty(), grant_of(a)).cmp(&(b.ways_in.is_empty(), grant_of(b))));
        if remaining.get(MAX_REMAINING).is_some() {
            let message =
                "more revocations leave a way in than remainingAccess can list; report --live shows all access";
            findings.warn("spec", message);
        }
        remaining.truncate(MAX_REMAINING);
        remaining.shrink_to_fit();
        remaining
    }
}

fn grant_of(revoked: &RemainingAccess) -> [&str; 4] {
    [&revoked.kind, &revoked.target, &revoked.field, &revoked.value]
}

/// `revoked` with its ways in as `cx` shows them, or `None` if it has none. Those that no read can show are noted only
/// while the revocation `is_new`.
pub fn look_for_ways_in(
    cx: Context<'_>,
    engine: &dyn Translate,
    mut revoked: RemainingAccess,
    is_new: bool,
) -> Option<RemainingAccess> {
    let target = Target::new(revoked.kind.clone(), &revoked.target);
    let (mut seen, mut possible) = (Vec::new(), Vec::new());
    for way_in in engine.ways_in(cx, StoredGrant { target: &target, field: &revoked.field, value: &revoked.value }) {
        match way_in {
            WayIn::Seen(text) => seen.push(text),
            WayIn::Possible(text) => possible.push(text),
        }
    }
    if seen.len() > MAX_WAYS_IN + 1 {
        let more = seen.split_off(MAX_WAYS_IN).len();
        seen.push(format!("and {more} more"));
    }
    revoked.ways_in = seen;
    if is_new {
        revoked.possible_ways_in = possible;
    }
    let has_any = revoked.all_ways_in().next().is_some();
    has_any.then_some(revoked)
}
