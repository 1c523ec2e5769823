//! The operator's rounds on a simulation of the engine, for `plan`.

use std::collections::BTreeSet;

use super::gate::{Gate, Hold};
use super::rounds::{Rounds, Step};
use crate::api::Key;
use crate::plan::{Change, Context, InFlight, Observed, Plan, Planner, Query, TargetIndex, look_for_ways_in};

#[derive(Default)]
pub struct Forecast {
    /// The changes of every round, if each write works. Drift and problems are those that are left at the end.
    pub plan: Plan,
    /// The differences that the operator would report, and not write.
    pub held: Vec<(Hold, Change)>,
}

/// What it would have to read stays unknown in the result. The caller reads that, and asks again.
pub fn forecast(planner: Planner<'_>, scope: &BTreeSet<Key>) -> Forecast {
    let (view, engine) = (planner.cx.view, planner.engine);
    let plan_against = |observed: &Observed| {
        Planner { cx: Context { view, observed }, engine }.plan(scope, &mut TargetIndex::default(), InFlight::NOTHING)
    };
    let (mut plan, mut written) = (plan_against(planner.cx.observed), Vec::new());
    let (mut rounds, mut simulated) = (Rounds::new(Query::default()), None);
    loop {
        match rounds.next(&plan) {
            Step::Read(_) => {}
            Step::Write => {
                let writes = Gate::new(view.catalog, &plan.changes, None, view.now).writable();
                let before = simulated.as_ref().unwrap_or(planner.cx.observed);
                // An engine simulates nothing if no claim waits for these changes.
                let after = (!writes.is_empty()).then(|| engine.simulate(before, &writes)).flatten();
                rounds.wrote(writes.iter().map(|change| change.target.clone()), after.is_none());
                written.extend(writes);
                if let Some(after) = after {
                    follow(&mut plan, plan_against(simulated.insert(after)));
                }
            }
            Step::Done => break,
        }
    }
    let gate = Gate::new(view.catalog, &[], None, view.now);
    let drift = plan.outcomes.values().flat_map(|outcome| &outcome.drift);
    let held = drift.filter_map(|change| Some((gate.hold(change)?, change.clone()))).collect();
    look_for_ways_in_after(&written, planner, &mut plan);
    Forecast { plan: Plan { changes: written, ..plan }, held }
}

/// The plan found the ways in before its writes, some of which close one.
fn look_for_ways_in_after(written: &[Change], planner: Planner<'_>, plan: &mut Plan) {
    if written.is_empty() || plan.outcomes.values().all(|outcome| outcome.remaining_access.is_empty()) {
        return;
    }
    let mut observed = planner.cx.observed.clone();
    for change in written {
        observed.apply(change);
    }
    let cx = Context { observed: &observed, ..planner.cx };
    for outcome in plan.outcomes.values_mut() {
        let revoked = std::mem::take(&mut outcome.remaining_access).into_iter();
        outcome.remaining_access = revoked.filter_map(|it| look_for_ways_in(cx, planner.engine, it, false)).collect();
    }
}

/// Warnings stay as they are, since they speak of the engine as it was read.
fn follow(plan: &mut Plan, later: Plan) {
    plan.changes = later.changes;
    for (outcome, later) in plan.outcomes.values_mut().zip(later.outcomes.into_values()) {
        outcome.drift = later.drift;
        outcome.desired.findings.problems = later.desired.findings.problems;
        outcome.desired.unknown.extend(later.desired.unknown);
    }
}
