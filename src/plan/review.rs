//! Plans every resource against an assumed engine, for the problems that the manifests alone show.

use std::collections::BTreeSet;

use rayon::iter::Either;
use rayon::prelude::*;

use super::{Desired, Planner, TargetIndex};
use crate::api::Key;
use crate::grants::{Entry, Findings};

impl Planner<'_> {
    /// The findings of every resource, in no order, and those of `also`. It runs beside the part that has one thread.
    pub fn review(self, also: impl FnOnce() -> Vec<(Key, Findings)> + Send) -> Vec<(Key, Findings)> {
        let entries: Vec<&Entry> = self.cx.view.catalog.entries().collect();
        let (mut findings, merged): (Vec<_>, BTreeSet<Key>) = entries.into_par_iter().partition_map(|entry| {
            let key = entry.declared.key.clone();
            match self.review_alone(entry) {
                Some(findings) => Either::Left((key, findings)),
                None => Either::Right(key),
            }
        });
        let (plan, more) = rayon::join(|| self.plan(&merged, &mut TargetIndex::default(), &|_| false), also);
        findings.extend(plan.outcomes.into_iter().map(|(key, outcome)| (key, outcome.desired.findings)).chain(more));
        findings
    }

    /// Matching settles who has a workflow, so a resource that claims nothing else need not be merged with others.
    fn review_alone(self, entry: &Entry) -> Option<Findings> {
        if entry.role().is_some_and(|role| !role.rules.is_empty()) || entry.grant().is_some() {
            return None;
        }
        let Desired { claims, mut findings, .. } = Desired::of(self.cx, self.engine, entry);
        findings.sort();
        claims.iter().all(|claim| self.engine.support().is_workflow(&claim.item.kind)).then_some(findings)
    }
}
