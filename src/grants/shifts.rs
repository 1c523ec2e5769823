//! Joins a subject's entries that follow each other with no gap, as two shifts of a rota do.
//!
//! The first entry then shows when the access really ends. An engine that takes grants back a little early would
//! otherwise leave a gap between the two.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::Timestamp;

use crate::api::{Span, Spec, Subject};

pub(super) fn join(spec: &mut Spec) {
    let (_, spans) = spec.spans();
    if spans.iter().all(|span| span.starts_at.is_none()) {
        return;
    }
    let identity = |subject: &Subject| (subject.kind, subject.namespace.clone(), subject.name.clone());
    let subjects = |subjects: &mut Vec<Subject>| {
        let ends = joined_ends(subjects.iter().map(identity), &spans);
        subjects.iter_mut().zip(ends).for_each(|(subject, end)| subject.expires_at = end);
    };
    match spec {
        Spec::Role(role) => subjects(&mut Arc::make_mut(role).subjects),
        Spec::Grant(grant) => subjects(&mut Arc::make_mut(grant).granted_to),
        Spec::Policy(policy) => {
            let Some(access) = &mut Arc::make_mut(policy).access else { return };
            let ends =
                joined_ends(access.iter().map(|entry| (identity(&entry.subject()), entry.verbs.clone())), &spans);
            access.iter_mut().zip(ends).for_each(|(entry, end)| entry.expires_at = end);
        }
    }
}

/// For each span, the end of the unbroken run of spans that it begins, among those with the same key.
fn joined_ends<K: Ord>(keys: impl Iterator<Item = K>, spans: &[Span]) -> Vec<Option<Timestamp>> {
    let mut by_key = BTreeMap::<K, Vec<usize>>::new();
    keys.enumerate().for_each(|(i, key)| by_key.entry(key).or_default().push(i));
    let mut ends: Vec<_> = spans.iter().map(|span| span.expires_at).collect();
    for mut entries in by_key.into_values() {
        entries.sort_by_key(|i| spans[*i].starts_at);
        for pair in entries.windows(2).rev() {
            let (earlier, later) = (pair[0], pair[1]);
            if ends[earlier].is_some() && ends[earlier] == spans[later].starts_at {
                ends[earlier] = ends[later];
            }
        }
    }
    ends
}
