//! Resources as claims on Keep's workflows, users, roles and keys.

mod grant;
mod outside_git;
mod policy;
mod role;
mod simulation;
#[cfg(test)]
mod tests;

use super::limits;
use super::model::{
    self, ADMIN, EVERYONE, IS_OPERATOR, IS_OURS, KEY, PERMISSIONS, ROLE, SERVICE_USER, USER, USER_ROLE,
};
use super::rules::Keep;
use crate::api::Reason;
use crate::engines::SECRET;
use crate::grants::{Entry, Problem, ResolvedGrant, ResolvedRole};
use crate::plan::{
    Assignments, Change, Context, Desired, Direction, Exposure, Governed, Observed, StoredGrant, Target, Translate,
    Values, WayIn, Workflow,
};

impl Translate for Keep {
    fn role(&self, cx: Context<'_>, role: &ResolvedRole<'_>, desired: &mut Desired) {
        role::claim(cx, role, desired);
    }

    fn policy(&self, cx: Context<'_>, governed: &Governed<'_>, desired: &mut Desired) {
        policy::claim(cx, governed, desired);
    }

    fn grant(&self, cx: Context<'_>, grant: &ResolvedGrant<'_>, desired: &mut Desired) {
        grant::claim(cx, grant, desired);
    }

    fn is_within_limits(&self, cx: Context<'_>, holder: &Entry, grant: StoredGrant<'_>) -> bool {
        limits::allow(cx, holder, grant)
    }

    fn assignments(&self, cx: Context<'_>) -> Assignments {
        outside_git::assignments(cx)
    }

    fn read_holders(&self, cx: Context<'_>, _: &str, desired: &mut Desired) {
        for kind in outside_git::HOLDERS {
            desired.read_all(cx, kind);
        }
    }

    fn admin_role(&self) -> Option<&'static str> {
        Some(ADMIN)
    }

    fn exposure(&self, _: Context<'_>, workflow: &Workflow<'_>) -> Exposure {
        outside_git::exposure(workflow)
    }

    fn ways_in(&self, cx: Context<'_>, revoked: StoredGrant<'_>) -> Vec<WayIn> {
        outside_git::ways_in(cx, revoked)
    }

    fn bears_our_marker(&self, cx: Context<'_>, grant: StoredGrant<'_>) -> bool {
        cx.observed.get(&Target::new(ROLE, grant.value)).found().is_some_and(|role| role.is(IS_OURS))
    }

    /// The key in a Secret is dead once Keep has deleted it.
    fn is_inert(&self, kind: &str) -> bool {
        kind == SECRET
    }

    fn common_ground(&self, _: Context<'_>, change: &Change) -> Values {
        let allows_all = |content: &Values| match change.field.as_str() {
            PERMISSIONS => content.contains(EVERYONE),
            USER_ROLE => content.contains(ADMIN),
            _ => false,
        };
        match (allows_all(&change.before), allows_all(&change.after)) {
            (true, _) => change.after.clone(),
            (_, true) => change.before.clone(),
            // A Secret grants nothing by itself, so it need not be deleted on the way to its new content.
            _ if change.target.kind == SECRET && !change.after.is_empty() => change.before.clone(),
            _ => &change.before & &change.after,
        }
    }

    /// A custom role exists before anyone gets it, and goes after nobody has it.
    fn stage(&self, change: &Change) -> u8 {
        u8::from((change.target.kind == ROLE) == (change.direction == Direction::Narrows))
    }

    fn simulate(&self, before: &Observed, changes: &[Change]) -> Option<Observed> {
        simulation::after(before, changes)
    }

    fn veto(&self, cx: Context<'_>, changes: &[Change]) -> Vec<(usize, Problem)> {
        let demotes = |change: &Change| change.target.kind == USER && change.before.contains(ADMIN);
        let mut admins = if changes.iter().any(demotes) {
            cx.observed.all(USER).filter(|(_, user)| user.scalar(USER_ROLE) == Some(ADMIN)).count()
        } else {
            0
        };
        let mut vetoes = Vec::new();
        for (i, change) in changes.iter().enumerate() {
            let is_operator = cx.observed.get(&change.target).found().is_some_and(|object| object.is(IS_OPERATOR));
            let (what, help) =
                if is_operator && (demotes(change) || [SERVICE_USER, KEY].contains(&&*change.target.kind)) {
                    (
                        "is the identity behind the operator's own key",
                        "give the Engine another key first, or use deletionPolicy: Retain",
                    )
                } else if demotes(change) && admins == 1 {
                    ("is Keep's last admin", "make another admin first, or use deletionPolicy: Retain")
                } else {
                    admins -= usize::from(demotes(change));
                    continue;
                };
            let mut problem =
                Problem::new(Reason::Forbidden, "", format!("{} {what}, and keeps its access", change.description));
            problem.help(help);
            vetoes.push((i, problem));
        }
        vetoes
    }
}

fn role_exists(cx: Context<'_>, name: &str, path: &str, desired: &mut Desired) -> bool {
    let exists =
        model::builtin_scopes(name).is_some() || desired.object(cx, &Target::new(ROLE, name)).found().is_some();
    if !exists {
        desired.findings.problem(Reason::ReferenceNotFound, path, format!("Keep has no role {name}"));
    }
    exists
}
