//! Resources as claims on Dynatrace's policies, groups, service users and workflows.

mod actor;
mod grant;
mod holders;
mod included;
mod policy;
mod role;
mod simulation;
mod unmanaged;
mod ways_in;

use std::collections::BTreeSet;

use super::language::meaning;
use super::limits;
use super::model::{
    ACCOUNT, ACTOR, GROUP, MANAGED_FOR, MAX_POLICIES, POLICY, POLICY_COUNT, PRIVATE, PUBLIC, QUERY, RIGHTS, STATEMENTS,
    TERMS, UID, VISIBILITY, is_denial,
};
use super::rules::Dynatrace;
use crate::api::{Key, Reason, Rule, WORKFLOW};
use crate::grants::{Entry, Problem, ResolvedGrant, ResolvedRole, SubjectId};
use crate::plan::{
    Assignments, Change, Context, Desired, Exposure, Governed, Lookup, Observed, StoredGrant, Target, Translate,
    Values, WayIn, Workflow,
};

impl Translate for Dynatrace {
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
        unmanaged::assignments(cx)
    }

    /// The Role reads its policies anyway. The operator's own groups are read afresh before anything is revoked.
    fn read_holders(&self, _: Context<'_>, _: &str, desired: &mut Desired) {
        desired.reads.targets.insert(unmanaged::operator());
    }

    fn exposure(&self, cx: Context<'_>, workflow: &Workflow<'_>) -> Exposure {
        match cx.observed.field(&workflow.target, VISIBILITY) {
            Some(visibility) if visibility.contains(PUBLIC) => {
                Exposure::Open("is public, so everyone with the workflow permissions can run and edit it".to_owned())
            }
            Some(_) => Exposure::Closed,
            None => Exposure::Unknown,
        }
    }

    fn ways_in(&self, cx: Context<'_>, revoked: StoredGrant<'_>) -> Vec<WayIn> {
        ways_in::left_by(cx, revoked)
    }

    fn bears_our_marker(&self, cx: Context<'_>, grant: StoredGrant<'_>) -> bool {
        limits::bears_our_marker(cx, grant)
    }

    /// Dynatrace's own answer, so that grants and denials made outside Git count.
    fn held_by_actor(&self, cx: Context<'_>, actor: &SubjectId, desired: &mut Desired) -> BTreeSet<String> {
        let lookup = desired.object(cx, &holders::target_of(actor));
        if matches!(lookup, Lookup::Assumed) {
            return actor::assumed_permissions(cx, actor);
        }
        let uid = lookup.found().and_then(|actor| actor.scalar(UID));
        let rules = meaning::rules(uid.and_then(|uid| rights(cx, uid, desired)).into_iter().flatten());
        let (denied, allowed): (Vec<Rule>, Vec<Rule>) = rules.partition(Rule::denies);
        let named = |rules: Vec<Rule>| rules.into_iter().flat_map(|rule| rule.permissions).collect::<BTreeSet<_>>();
        &named(allowed) - &named(denied.into_iter().filter(|rule| rule.conditions.is_empty()).collect())
    }

    fn common_ground(&self, _: Context<'_>, change: &Change) -> Values {
        let Change { target, before, after, .. } = change;
        match change.field.as_str() {
            STATEMENTS => meaning::common_ground(before, after),
            VISIBILITY if after.contains(PRIVATE) => after.clone(),
            // The actor comes last, once only the right people can run the workflow.
            VISIBILITY | ACTOR => before.clone(),
            // An empty group gives nothing, and must exist before it can own a workflow.
            MANAGED_FOR if target.kind == GROUP && before.is_empty() => after.clone(),
            // A boundary is in place, and a binding has its declared terms, before anything is given.
            QUERY | TERMS => after.clone(),
            _ if is_denial(target) => before | after,
            _ => before & after,
        }
    }

    /// An object is created before its members and bindings, and deleted after them.
    fn stage(&self, change: &Change) -> u8 {
        match change.field.as_str() {
            MANAGED_FOR | QUERY if change.after.is_empty() => 3,
            STATEMENTS if change.after.is_empty() => 2,
            MANAGED_FOR | STATEMENTS | QUERY => 0,
            ACTOR => 2,
            _ => 1,
        }
    }

    /// Between two writes, a new owner or the whole team could run the workflow as its old actor.
    fn joins(&self, target: &Target) -> bool {
        target.kind == WORKFLOW
    }

    fn simulate(&self, before: &Observed, changes: &[Change]) -> Option<Observed> {
        simulation::after(before, changes)
    }

    /// A resource whose policies do not all fit gets nothing new, or it could have its Allow without its Deny.
    fn veto(&self, cx: Context<'_>, changes: &[Change]) -> Vec<(usize, Problem)> {
        let mut room = MAX_POLICIES.saturating_sub(policy_count(cx.observed));
        let creations = changes.iter().filter(|change| {
            change.field == STATEMENTS && matches!(cx.observed.get(&change.target), Lookup::Absent | Lookup::Assumed)
        });
        let mut needs = std::collections::BTreeMap::<&Key, usize>::new();
        creations.flat_map(|change| &change.resources).for_each(|key| *needs.entry(key).or_default() += 1);
        needs.retain(|_, needed| room.checked_sub(*needed).map(|left| room = left).is_none());

        let message = format!("the account has no room for another policy: Dynatrace allows {MAX_POLICIES}");
        let mut problem = Problem::new(Reason::Unsupported, "spec", message);
        problem.help("delete policies that nobody uses, or merge Roles");
        let vetoed = changes.iter().enumerate().filter(|(_, change)| {
            (change.added().next().is_some() || is_denial(&change.target))
                && change.resources.iter().any(|key| needs.contains_key(key))
        });
        vetoed.map(|(i, _)| (i, problem.clone())).collect()
    }
}

/// The effective permissions of a person or a service user.
fn rights<'a>(cx: Context<'a>, uid: &str, desired: &mut Desired) -> Option<&'a Values> {
    desired.object(cx, &Target::new(RIGHTS, uid)).found()?.field(STATEMENTS)
}

fn policy_count(observed: &Observed) -> usize {
    let count = observed.field(&Target::new(ACCOUNT, ACCOUNT), POLICY_COUNT).and_then(|count| count.first());
    count.and_then(|count| count.parse().ok()).unwrap_or_default()
}

fn policy_named(name: &str) -> Target {
    Target::new(POLICY, name)
}
