//! A policy in the engine's own terms, for settings that are kept in files or made by hand.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use serde::Serialize;

use crate::api::{Access, Key, Subject, SubjectKind};
use crate::grants::{Entry, View};
use crate::plan::{ClaimState, Context, Observed, Planner, TargetIndex, Translate, Values};

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Setting {
    pub field: String,
    pub values: Values,
    /// When the first of the values lapses.
    pub expires_at: Option<Timestamp>,
}

/// What the operator would want in the fields of a policy's workflows.
pub fn settings(view: View<'_>, engine: &dyn Translate, policy: &Key) -> Vec<Setting> {
    let observed = Observed::assumed();
    let (desired, _) =
        Planner { cx: Context { view, observed: &observed }, engine }.index(policy, &mut TargetIndex::default());
    let mut fields = BTreeMap::<String, Vec<_>>::new();
    let on_workflows = desired.claims.into_iter().filter(|claim| engine.support().is_workflow(&claim.item.kind));
    for claim in on_workflows.filter(|claim| claim.state != ClaimState::Noted) {
        fields.entry(claim.item.field).or_default().extend(claim.item.grants);
    }
    let settings = fields.into_iter().map(|(field, grants)| Setting {
        field,
        expires_at: grants.iter().filter_map(|grant| grant.expires_at).min(),
        values: grants.into_iter().map(|grant| grant.value).collect(),
    });
    settings.collect()
}

/// The next time at which an entry of a policy starts, or one of a Role that it reaches.
pub fn next_start(view: View<'_>, policy: &Key) -> Option<Timestamp> {
    let spec = view.catalog.get(policy)?.policy()?;
    let named: Vec<Subject> = spec.access.iter().flatten().map(Access::subject).collect();
    let roles = named.iter().filter(|subject| subject.kind == SubjectKind::Role);
    let mut pending: Vec<Key> = roles.map(|role| policy.role(role.namespace.as_deref(), &role.name)).collect();
    let (mut starts, mut seen): (Vec<_>, BTreeSet<Key>) =
        (named.iter().map(|it| it.starts_at).collect(), BTreeSet::new());
    while let Some(role) = pending.pop() {
        if seen.insert(role.clone()) {
            let subjects = view.catalog.get(&role).and_then(Entry::role).into_iter().flat_map(|role| &role.subjects);
            starts.extend(subjects.map(|subject| subject.starts_at));
            pending.extend(view.catalog.holder_roles(&role).map(|(holder, _)| holder));
        }
    }
    starts.into_iter().flatten().filter(|start| *start > view.now).min()
}
