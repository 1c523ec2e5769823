//! A policy in the engine's own terms, for settings that are kept in files or made by hand.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::Serialize;

use crate::api::Key;
use crate::grants::View;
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
