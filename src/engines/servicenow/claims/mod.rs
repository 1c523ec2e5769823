//! Resources as claims on ServiceNow's users, groups, roles, content filters and workflows.

mod assignments;
mod exposure;
mod grant;
mod grantable;
mod lookup;
mod membership;
mod policy;
mod role;
mod simulation;
mod ways_in;

use super::containment::{Reached, groups_above, roles_of_group};
use super::limits;
use super::model::{
    self, ACCOUNT, ADMIN, DEFINITION, GROUP, MANAGED_FOR, MEMBERSHIP, PLAYBOOK_ADMIN, ROLES, SERVICE_USER, STATE,
    SYS_ID, USER, USER_ADMIN, items,
};
use super::rules::ServiceNow;
use crate::api::Reason;
use crate::grants::{Entry, Problem, ResolvedGrant, ResolvedRole};
use crate::plan::{
    Assignments, Change, Context, Desired, Direction, Exposure, Governed, Object, Observed, StoredGrant, Target,
    Translate, WayIn, Workflow,
};

/// The roles that the operator's own work may rest on.
const VITAL_ROLES: [&str; 5] =
    [ADMIN, USER_ADMIN, PLAYBOOK_ADMIN, "snc_basic_auth_api_access", "snc_platform_rest_api_access"];

impl Translate for ServiceNow {
    fn role(&self, cx: Context<'_>, role: &ResolvedRole<'_>, desired: &mut Desired) {
        role::claim(cx, role, desired);
        ways_in::read_groups(cx, role.key, desired);
    }

    fn policy(&self, cx: Context<'_>, governed: &Governed<'_>, desired: &mut Desired) {
        policy::claim(cx, governed, desired);
        ways_in::read_groups(cx, governed.policy.key, desired);
    }

    fn grant(&self, cx: Context<'_>, grant: &ResolvedGrant<'_>, desired: &mut Desired) {
        grant::claim(cx, grant, desired);
    }

    fn is_within_limits(&self, cx: Context<'_>, holder: &Entry, grant: StoredGrant<'_>) -> bool {
        limits::allow(cx, holder, grant)
    }

    fn assignments(&self, cx: Context<'_>) -> Assignments {
        assignments::list(cx)
    }

    fn read_holders(&self, cx: Context<'_>, role: &str, desired: &mut Desired) {
        assignments::read_holders(cx, role, desired);
    }

    fn admin_role(&self) -> Option<&'static str> {
        Some(ADMIN)
    }

    fn ways_in(&self, cx: Context<'_>, revoked: StoredGrant<'_>) -> Vec<WayIn> {
        ways_in::after(cx, revoked)
    }

    fn exposure(&self, _: Context<'_>, workflow: &Workflow<'_>) -> Exposure {
        exposure::of(workflow)
    }

    fn bears_our_marker(&self, cx: Context<'_>, grant: StoredGrant<'_>) -> bool {
        limits::bears_our_marker(cx, grant)
    }

    /// Roles and accounts come first, then what a role gives, then who has it. They go in the opposite order.
    fn stage(&self, change: &Change) -> u8 {
        let stage = match change.field.as_str() {
            MANAGED_FOR | ACCOUNT => 0,
            ROLES | STATE => 2,
            _ => 1,
        };
        if change.direction == Direction::Narrows { 2 - stage } else { stage }
    }

    fn simulate(&self, before: &Observed, changes: &[Change]) -> Option<Observed> {
        simulation::after(before, changes)
    }

    fn veto(&self, cx: Context<'_>, changes: &[Change]) -> Vec<(usize, Problem)> {
        let Some(operator) = model::operator(cx.observed) else { return Vec::new() };
        let sets_required_roles = items(operator, ROLES).any(|role| [ADMIN, PLAYBOOK_ADMIN].contains(&role));
        let veto = |change: &Change| {
            let (message, help) = if change.target.kind == DEFINITION && !sets_required_roles {
                (
                    format!(
                        "only {PLAYBOOK_ADMIN} may set the Required Roles of {}, and the Engine's account lacks it",
                        change.description
                    ),
                    format!("give {} that role", operator.name),
                )
            } else if locks_out(cx.observed, operator, change) {
                (
                    format!("the Engine's own account depends on {}, which keeps its access", change.description),
                    "give the Engine another account first, or use deletionPolicy: Retain".to_owned(),
                )
            } else {
                return None;
            };
            Some(Problem { help: Some(help), ..Problem::new(Reason::Forbidden, "", message) })
        };
        changes.iter().enumerate().filter_map(|(i, change)| Some((i, veto(change)?))).collect()
    }
}

fn locks_out(observed: &Observed, operator: &Object, change: &Change) -> bool {
    let Some(object) = observed.get(&change.target).found() else { return false };
    if change.target.kind == MEMBERSHIP {
        let (group, user) = model::parse_membership(&change.target.id);
        let group = observed.get(&Target::new(GROUP, group)).seen().filter(|_| operator.scalar(SYS_ID) == Some(user));
        let lost = Reached::in_instance(observed, group.into_iter().flat_map(|it| roles_of_group(observed, it)));
        return change.after.is_empty() && VITAL_ROLES.iter().any(|role| lost.has(role));
    }
    let affects_operator = match &*change.target.kind {
        USER => operator.scalar(SYS_ID) == Some(&change.target.id),
        SERVICE_USER => operator.name == change.target.id,
        GROUP => groups_above(observed, operator).iter().any(|group| group.name == object.name),
        model::ROLE => items(operator, ROLES).any(|role| role == change.target.id),
        _ => false,
    };
    if !affects_operator || change.removed().next().is_none() {
        return false;
    }
    let [before, after] =
        [&change.before, &change.after].map(|roles| Reached::in_instance(observed, roles.iter().map(String::as_str)));
    match change.field.as_str() {
        ACCOUNT => true,
        MANAGED_FOR => VITAL_ROLES.iter().any(|role| Reached::in_instance(observed, [&*change.target.id]).has(role)),
        _ => VITAL_ROLES.iter().any(|role| before.has(role) && !after.has(role)),
    }
}
