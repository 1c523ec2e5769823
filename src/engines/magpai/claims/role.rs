//! A Role lists who should have a built-in role in the team. A person must make the change.

use super::super::model::TEAM;
use crate::api::Ownership;
use crate::grants::ResolvedRole;
use crate::plan::{Claim, Context, Desired, Target};

pub fn claim(cx: Context<'_>, role: &ResolvedRole<'_>, desired: &mut Desired) {
    let team = Target::new(TEAM, cx.view.catalog.engine().magpai.as_ref().map_or("", |magpai| &magpai.team));
    for given in role.closure.builtin_roles.iter().filter(|_| !role.audience.is_empty()) {
        let holders = role.audience.iter().map(|(subject, reach)| (subject.name.clone(), reach.expires_at));
        let claim = Claim::on(&team, format!("{given}s"), Ownership::Shared).values(holders);
        desired.claim(claim.manual("change it in the team's settings"));
    }
    if role.spec.subjects.iter().any(|subject| subject.expires_at.is_some()) {
        desired.findings.warn("spec.subjects", "an expiry revokes nothing in Magpai: a person must do that");
    }
    if role.spec.subjects.iter().any(|subject| subject.starts_at.is_some()) {
        desired.findings.warn("spec.subjects", "a start grants nothing in Magpai: a person must do that");
    }
}
