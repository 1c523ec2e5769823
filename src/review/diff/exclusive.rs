//! Compares the built-in roles that are kept to those whom a Role names.

use std::collections::BTreeSet;

use jiff::Timestamp;

use super::sentence::{Right, Sentence, Sentences};
use super::{Side, Versions};
use crate::grants::{Catalog, View};

/// A built-in role of an exclusive Role.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Guarded<'a> {
    role: &'a str,
    is_enforced: bool,
}

pub(super) fn compare(versions: Versions<'_>, now: Timestamp, sentences: &mut Sentences) {
    let [new, old] = Side::BOTH.map(|side| guarded(versions.get(side), now));
    for (side, own, other) in [(Side::New, &new, &old), (Side::Old, &old, &new)] {
        let is_open =
            |it: &&Guarded<'_>| !own.iter().any(|own| own.role == it.role && own.is_enforced >= it.is_enforced);
        let (subject, right) = ("anyone whom no Role names", Right::Other("the right to hold", "role"));
        sentences.add(Sentence::new(side, subject, right), other.iter().filter(is_open).map(|it| it.role.to_owned()));
    }
}

fn guarded(catalog: &Catalog, now: Timestamp) -> BTreeSet<Guarded<'_>> {
    let view = View::of(catalog, now);
    let guarded = catalog.exclusive_roles().flat_map(|entry| {
        let (key, closure) = (&entry.declared.key, view.closure(&entry.declared.key));
        let waits = closure.incomplete && catalog.rules().support().deny || view.missing_holder_role(key).is_some();
        let is_enforced = entry.writes() && !waits;
        closure.builtin_roles.into_iter().map(move |role| Guarded { role, is_enforced })
    });
    guarded.collect()
}
