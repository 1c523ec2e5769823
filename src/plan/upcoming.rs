//! Finds the conflicts that will arise when an entry starts, so that a rota can be checked before it is merged.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;

use super::{Context, InFlight, Planner, TargetIndex};
use crate::api::{Key, Kind, Reason};
use crate::grants::{Findings, View};

impl Planner<'_> {
    /// A warning for each conflict between Roles that is not there yet, with the first start that brings it.
    pub fn review_upcoming(self) -> Vec<(Key, Findings)> {
        let View { catalog, now, .. } = self.cx.view;
        let mut starts = BTreeMap::<Timestamp, Vec<Key>>::new();
        for entry in catalog.entries() {
            let times = entry.role().into_iter().flat_map(|role| &role.subjects).filter_map(|it| it.starts_at);
            times.filter(|at| now < *at).for_each(|at| starts.entry(at).or_default().push(entry.declared.key.clone()));
        }
        if starts.is_empty() {
            return Vec::new();
        }
        let roles = |keys: BTreeSet<Key>| keys.into_iter().filter(|key| key.kind == Kind::Role).collect();
        let mut target_index = TargetIndex::default();
        let mut known = self.conflicts(roles(catalog.keys()), &mut target_index);
        let mut found = Vec::new();
        for (start, keys) in starts {
            let planner = Self { cx: Context { view: View::of(catalog, start), ..self.cx }, ..self };
            for (key, conflict) in planner.conflicts(roles(catalog.affected_by(&keys)), &mut target_index) {
                let mut findings = Findings::default();
                findings.warn("spec.subjects", format!("from {start} on, this will be a Conflict: {conflict}"));
                found.extend(known.insert((key.clone(), conflict)).then_some((key, findings)));
            }
        }
        found
    }

    /// The conflicts of the resources in `scope`, and of those that share an object with them.
    fn conflicts(self, mut scope: BTreeSet<Key>, target_index: &mut TargetIndex) -> BTreeSet<(Key, String)> {
        let neighbours: Vec<Key> = scope.iter().flat_map(|key| self.index(key, target_index).1).collect();
        scope.extend(neighbours);
        let outcomes = self.plan(&scope, target_index, InFlight::NOTHING).outcomes.into_iter();
        let problems =
            outcomes.flat_map(|(key, it)| it.desired.findings.problems.into_iter().map(move |it| (key.clone(), it)));
        problems.filter(|(_, it)| it.reason == Reason::Conflict).map(|(key, it)| (key, it.message)).collect()
    }
}
