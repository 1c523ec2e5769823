//! Resources as claims on Airflow's DAGs, roles and users.

mod accounts;
mod carriers;
mod expiry;
mod grant;
mod outside_git;
mod own_roles;
mod policy;
mod reversals;
mod role;
mod simulation;
mod warnings;

use super::limits;
use super::model::{ACCESS, EXISTS, IS_OPERATOR, MADE_FOR, MEMBERS, ROLES, USER};
use super::permissions::ADMIN;
use super::rules::Airflow;
use crate::api::Reason;
use crate::engines::{SECRET, secret_fields};
use crate::grants::{Entry, Problem, ResolvedGrant, ResolvedRole};
use crate::plan::{
    Assignments, Change, Context, Desired, Direction, Exposure, Governed, Observed, StoredGrant, Translate, Values,
    WayIn, Workflow,
};

impl Translate for Airflow {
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
        desired.read_all(cx, USER);
    }

    fn admin_role(&self) -> Option<&'static str> {
        Some(ADMIN)
    }

    fn exposure(&self, _: Context<'_>, dag: &Workflow<'_>) -> Exposure {
        outside_git::exposure(dag)
    }

    fn ways_in(&self, cx: Context<'_>, revoked: StoredGrant<'_>) -> Vec<WayIn> {
        outside_git::ways_in(cx, revoked)
    }

    fn bears_our_marker(&self, cx: Context<'_>, grant: StoredGrant<'_>) -> bool {
        limits::bears_our_marker(cx, grant)
    }

    /// The password in a Secret is dead once its account has gone.
    fn is_inert(&self, kind: &str) -> bool {
        kind == SECRET
    }

    fn common_ground(&self, _: Context<'_>, change: &Change) -> Values {
        // A Secret grants nothing by itself, so it need not be deleted on the way to its new content.
        if change.target.kind == SECRET && !change.after.is_empty() {
            change.before.clone()
        } else {
            &change.before & &change.after
        }
    }

    /// Roles and accounts come first, then what a role may do, then who has it. They go in the opposite order.
    fn stage(&self, change: &Change) -> u8 {
        let stage = match change.field.as_str() {
            EXISTS => 0,
            MADE_FOR => 1,
            ACCESS => 3,
            MEMBERS => 4,
            ROLES => 5,
            secret_fields::HOLDS => 6,
            _ => 2,
        };
        if change.direction == Direction::Narrows { 6 - stage } else { stage }
    }

    fn simulate(&self, before: &Observed, changes: &[Change]) -> Option<Observed> {
        simulation::after(before, changes)
    }

    fn veto(&self, cx: Context<'_>, changes: &[Change]) -> Vec<(usize, Problem)> {
        let is_operators =
            |change: &Change| cx.observed.get(&change.target).seen().is_some_and(|it| it.is(IS_OPERATOR));
        let vetoes = changes.iter().enumerate().filter(|(_, change)| is_operators(change)).map(|(i, change)| {
            let message = format!("the {} is the Engine's own, and flowgrant never changes that", change.description);
            let mut problem = Problem::new(Reason::Forbidden, "", message);
            problem.help("give the Engine an account and a role that nothing else uses, or use deletionPolicy: Retain");
            (i, problem)
        });
        vetoes.chain(reversals::vetoes(cx, changes)).collect()
    }
}
