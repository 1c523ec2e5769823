//! All the rounds that the operator would take, without an engine to write to.

use std::collections::BTreeSet;

use super::{Context, Ledger, Observed, Plan, Planner};
use crate::api::Key;

/// One change can make the next possible: a role is created, then assigned.
pub const MOST_ROUNDS: usize = 6;

impl Planner<'_> {
    /// The changes of every round, if each write works. Drift and problems are those that are left at the end.
    pub fn forecast(self, scope: &BTreeSet<Key>) -> Plan {
        let round = |observed: &Observed| {
            Planner { cx: Context { observed, ..self.cx }, ..self }.plan(scope, &mut Ledger::default(), &|_| false)
        };
        let mut plan = round(self.cx.observed);
        let (mut foreseen, mut made) = (None, 0);
        for _ in 1..MOST_ROUNDS {
            let (before, changes) = (foreseen.as_ref().unwrap_or(self.cx.observed), &plan.changes[made..]);
            let Some(after) = (!changes.is_empty()).then(|| self.engine.foresee(before, changes)).flatten() else {
                break;
            };
            made = plan.changes.len();
            plan.follow_with(round(foreseen.insert(after)));
        }
        plan
    }
}

impl Plan {
    /// Warnings stay as they are, since they speak of the engine as it was read.
    fn follow_with(&mut self, later: Self) {
        self.changes.extend(later.changes);
        for (outcome, later) in self.outcomes.values_mut().zip(later.outcomes.into_values()) {
            outcome.drift = later.drift;
            outcome.intent.findings.problems = later.intent.findings.problems;
            outcome.intent.unknown.extend(later.intent.unknown);
        }
    }
}
