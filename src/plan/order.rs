//! Orders changes so that, at every step, nobody has access that neither the old nor the new state gives them.
//!
//! Access is the product of what identities hold and what workflows allow. So first everything narrows, then each
//! workflow's field is replaced in one write, and then everything widens. A change to an identity that both takes and
//! gives is split in two, unless it has no other change to combine with.

use std::collections::{BTreeMap, BTreeSet};

use super::values::Interner;
use super::{Change, Context, Direction, Target, Translate};

/// `are_all` is false if other plans have changes to make too.
pub(super) fn sequence(cx: Context<'_>, engine: &dyn Translate, changes: Vec<Change>, are_all: bool) -> Vec<Change> {
    let mut interner = Interner::default();
    let with_common = changes.into_iter().map(|change| {
        let mut common = engine.common_ground(cx, &change);
        interner.intern(&mut common);
        (common, change)
    });
    let with_common: Vec<_> = with_common.collect();
    let giving = with_common.iter().filter(|(common, change)| *common != change.after);
    // Where there is Deny, two objects of one kind combine too: each may lift what the other is about to deny.
    let giving: BTreeSet<(String, String, Option<String>)> = giving
        .map(|(_, Change { target, field, .. })| {
            (target.kind.to_string(), field.clone(), engine.support().deny.then(|| target.id.clone()))
        })
        .collect();

    let mut ordered = Vec::new();
    let mut push = |direction, change: Change| {
        let change = Change { direction, ..change };
        ordered.push(Change { step: (direction, engine.stage(&change)), ..change });
    };
    for (common, change) in with_common {
        if common == change.after {
            push(Direction::Narrows, change);
        } else if common == change.before {
            push(Direction::Widens, change);
        } else if are_all && giving.len() == 1 || engine.support().is_workflow(&change.target.kind) {
            push(Direction::Replaces, change);
        } else {
            let revoked = change.revoked.clone().filter(|revoked| *revoked != common);
            push(Direction::Narrows, Change { after: common.clone(), revoked, ..change.clone() });
            push(Direction::Widens, Change { before: common, revoked: None, ..change });
        }
    }
    join(engine, &mut ordered);
    ordered.sort_by_key(|change| change.step);
    ordered
}

/// Gives one step to the changes that must be one write. What only narrows is safe alone, and need not wait for them.
fn join(engine: &dyn Translate, changes: &mut [Change]) {
    let mut by_object = BTreeMap::<Target, Vec<&mut Change>>::new();
    for change in changes.iter_mut().filter(|it| it.direction != Direction::Narrows && engine.joins(&it.target)) {
        by_object.entry(change.target.clone()).or_default().push(change);
    }
    for together in by_object.into_values().filter(|together| together.len() > 1) {
        let direction = together.iter().map(|change| change.direction).min().unwrap_or_default();
        let stage = together.iter().map(|change| change.step.1).max().unwrap_or_default();
        for change in together {
            (change.direction, change.step, change.joint) = (direction, (direction, stage), true);
        }
    }
}
