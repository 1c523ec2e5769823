use std::time::Duration;

use fastrand::Rng;

use super::*;
use crate::api::{Kind, Reason};
use crate::engines::{EngineError, Result};
use crate::grants::testing::{Anything, at, key, trusting};
use crate::plan::Direction::{Narrows, Replaces, Widens};
use crate::plan::values;
use crate::reconcile::testing::change;

const SETTLING_TIME: Duration = Duration::from_secs(10);

struct Facts {
    attempts: Attempts,
    queue_ceiling: Direction,
    barrier_ceiling: Direction,
    unsaved: BTreeSet<Key>,
    inheriting: BTreeSet<Key>,
}

impl Facts {
    fn new() -> Self {
        let (unsaved, inheriting) = Default::default();
        Self { attempts: Attempts::default(), queue_ceiling: Widens, barrier_ceiling: Widens, unsaved, inheriting }
    }

    fn record(&mut self, change: &Change, result: Result<()>) {
        self.attempts.record(change, result, SETTLING_TIME, at(0), &mut Rng::with_seed(1));
    }

    /// The name of each change's hold, and the content that each write would leave.
    fn judge(&self, changes: &[Change], second: i64) -> (Vec<&'static str>, Vec<String>) {
        let Self { attempts, queue_ceiling, barrier_ceiling, unsaved, inheriting } = self;
        let (queue_ceiling, barrier_ceiling, catalog) = (*queue_ceiling, *barrier_ceiling, trusting(&Anything));
        let progress = Progress { attempts, queue_ceiling, barrier_ceiling, unsaved, inheriting };
        let gate = Gate::new(&catalog, changes, Some(progress), at(second));
        let holds = changes.iter().map(|change| gate.hold(change).map_or("", Hold::name)).collect();
        (holds, gate.writable().iter().map(|it| format!("{}={}", it.target.id, it.after.join(","))).collect())
    }
}

fn rejected() -> Result<()> {
    Err(EngineError::rejected(Reason::Unsupported, "no"))
}

/// Takes Ann off a list, and puts Bob on it.
fn replacement(id: &str) -> Change {
    Change { revoked: Some(values(["eve"])), ..change(id, &["ann", "eve"], &["bob", "eve"], Replaces) }
}

#[test]
fn a_revocation_goes_ahead_of_a_change_that_waits_for_others() {
    let policy = BTreeSet::from([key(Kind::WorkflowPolicy, "p")]);
    for (facts, hold, writes) in [
        (Facts::new(), "", vec!["w=bob,eve"]),
        (Facts { queue_ceiling: Narrows, ..Facts::new() }, "Queue", vec!["w=eve"]),
        (Facts { barrier_ceiling: Narrows, ..Facts::new() }, "Revocation", vec!["w=eve"]),
        (Facts { unsaved: policy.clone(), ..Facts::new() }, "IntentUnsaved", vec!["w=eve"]),
        (Facts { inheriting: policy, ..Facts::new() }, "EarlierOperator", vec![]),
    ] {
        let (holds, written) = facts.judge(&[replacement("w")], 0);
        assert_eq!((holds[0], written), (hold, writes.into_iter().map(str::to_owned).collect()));
    }
}

#[test]
fn a_grant_that_the_engine_rejects_does_not_keep_the_revocation_beside_it() {
    let mut facts = Facts::new();
    facts.record(&replacement("w"), rejected());
    assert_eq!(facts.judge(&[replacement("w")], 1), (vec!["Backoff"], vec!["w=eve".to_owned()]));
}

#[test]
fn a_write_that_may_still_show_up_is_neither_repeated_nor_undone() {
    let mut facts = Facts::new();
    facts.record(&replacement("w"), Ok(()));
    let halves = [change("w", &["ann", "eve"], &["eve"], Narrows), change("w", &["eve"], &["bob", "eve"], Widens)];
    assert_eq!(facts.judge(&[replacement("w")], 9), (vec!["Backoff"], vec![]));
    assert_eq!(facts.judge(&halves, 9), (vec!["Backoff", "Backoff"], vec![]));
    assert_eq!(facts.judge(&[change("w", &["ann", "eve"], &[], Narrows)], 9).1, ["w="], "this takes away more");
    assert_eq!(facts.judge(&[replacement("w")], 13).1, ["w=bob,eve"]);
}

#[test]
fn a_failed_restriction_holds_back_only_what_combines_with_it() {
    let closing = change("broken", &["Everyone"], &["ann"], Narrows);
    let deny = Change { target: Target::new("group", "denied"), ..closing.clone() };
    for (restriction, hold) in [(closing, ""), (deny, "Restriction")] {
        let mut facts = Facts::new();
        facts.record(&restriction, rejected());
        assert_eq!(facts.judge(&[restriction, replacement("w")], 1).0, ["Backoff", hold]);
    }
}

#[test]
fn a_change_that_waits_for_a_moment_holds_back_later_directions_of_other_resources() {
    let other = Change { resources: vec![key(Kind::Role, "r")], ..change("x", &[], &["bob"], Widens) };
    let facts = Facts { inheriting: [key(Kind::WorkflowPolicy, "p")].into(), ..Facts::new() };
    assert_eq!(facts.judge(&[replacement("w"), other], 0).0, ["EarlierOperator", "Revocation"]);
}

#[test]
fn a_grant_waits_for_the_revocation_that_it_was_split_from() {
    let halves = [change("w", &["ann"], &[], Narrows), change("w", &[], &["bob"], Widens)];
    for (result, hold) in [(Ok(()), ""), (rejected(), "Backoff")] {
        let mut facts = Facts::new();
        facts.record(&halves[0], result);
        assert_eq!(facts.judge(&halves, 1).0[1], hold);
    }
}
