//! Resources as claims on roles, principals and rows, and the order in which those are safe to write.

mod grant;
mod group_team;
mod outside_git;
mod policy;
mod principal;
mod role;
mod unit;
mod ways_in;

use std::collections::BTreeSet;

use super::decide::Holder;
use super::limits;
use super::live::{self, Account, items};
use super::model::{
    self, ACCOUNT, COLUMNS, CREATED_IN, ENTRA_GROUP, EXISTS, IMPLICIT_PRIVILEGES, INHERITANCE, OWNER, PRIVILEGES,
    PROFILES, ROLES, ROLES_IN_OTHER_UNITS, Right,
};
use super::rules::Dataverse;
use crate::api::Reason;
use crate::grants::{Asker, Entry, Problem, ResolvedGrant, ResolvedRole, SubjectId};
use crate::plan::{
    Assignments, Change, Context, Desired, Direction, Exposure, Governed, Lookup, StoredGrant, Target, Translate,
    Values, WayIn, Workflow,
};

impl Translate for Dataverse {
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

    fn exposure(&self, cx: Context<'_>, workflow: &Workflow<'_>) -> Exposure {
        outside_git::exposure(cx, workflow)
    }

    fn ways_in(&self, cx: Context<'_>, revoked: StoredGrant<'_>) -> Vec<WayIn> {
        ways_in::left_by(cx, revoked).into_iter().map(WayIn::Seen).collect()
    }

    fn bears_our_marker(&self, cx: Context<'_>, grant: StoredGrant<'_>) -> bool {
        limits::bears_our_marker(cx, grant)
    }

    /// What the manifests give it, and what the environment shows of its other roles and its built-in ones.
    fn held_by_actor(&self, cx: Context<'_>, actor: &SubjectId, desired: &mut Desired) -> BTreeSet<String> {
        let holdings = cx.view.holdings(&Asker::from(actor.clone()));
        let mut held = holdings.permissions();
        let mut roles: BTreeSet<Target> = holdings
            .builtin_roles
            .keys()
            .flat_map(|name| role::find(cx, name, desired).unwrap_or_default())
            .map(|it| it.0)
            .collect();
        if let Some((target, user)) = principal::find(cx, actor, desired).and_then(live::only) {
            roles.extend(Account::of(cx.observed, target, user).roles());
        }
        let mut may_hold_any = false;
        for target in roles {
            let lookup = desired.object(cx, &target);
            // Without the environment to ask, a built-in role may hold any privilege.
            may_hold_any |= matches!(lookup, Lookup::Assumed);
            let Some(role) = lookup.seen() else { continue };
            if role.field(PRIVILEGES).is_none() {
                desired.unknown.targets.insert(target);
            }
            held.extend(items(role, PRIVILEGES).map(|value| model::privilege_name(value).to_owned()));
        }
        // Privileges' names ignore case, so each is also added as the policies spell it.
        let required = cx.view.catalog.policies_running_as(actor).filter_map(|entry| entry.policy());
        for name in required.flat_map(|policy| &policy.requires) {
            if may_hold_any || held.iter().any(|held| held.eq_ignore_ascii_case(name)) {
                held.insert(name.clone());
            }
        }
        held
    }

    fn common_ground(&self, cx: Context<'_>, change: &Change) -> Values {
        match change.field.as_str() {
            PRIVILEGES | IMPLICIT_PRIVILEGES => {
                let after = model::depths(&change.after);
                let shallower = |(name, depth): (&str, _)| Some(model::privilege(name, *after.get(name)?.min(&depth)));
                let unchanged = change.before.intersection(&change.after).cloned();
                model::depths(&change.before).into_iter().filter_map(shallower).chain(unchanged).collect()
            }
            // It is only ever set so that members get more.
            INHERITANCE => change.before.clone(),
            // Dataverse refuses an owner who cannot read the table, so that change follows the one that lets them.
            OWNER if !new_owner_can_read(cx, change) => change.before.clone(),
            _ => &change.before & &change.after,
        }
    }

    /// An object exists before it is filled, and is filled before anyone gets it. Taking away goes the other way.
    fn stage(&self, change: &Change) -> u8 {
        const LAST: u8 = 4;
        let stage = match change.field.as_str() {
            _ if change.target.kind == ENTRA_GROUP => 0,
            CREATED_IN | EXISTS | ACCOUNT => 0,
            PRIVILEGES | IMPLICIT_PRIVILEGES | INHERITANCE | COLUMNS => 1,
            ROLES | ROLES_IN_OTHER_UNITS | PROFILES => 2,
            // The old owner can be given a share only once they are not the owner.
            OWNER => 3,
            _ => LAST,
        };
        // Where shares also shrink, they go first, since a new owner's share is out of reach afterwards.
        if change.direction == Direction::Widens { stage } else { LAST - stage }
    }

    fn veto(&self, cx: Context<'_>, changes: &[Change]) -> Vec<(usize, Problem)> {
        let takes = |change: &Change| {
            [ROLES, ROLES_IN_OTHER_UNITS, PRIVILEGES, ACCOUNT, CREATED_IN].contains(&change.field.as_str())
                && self.common_ground(cx, change) != change.before
        };
        let taking: Vec<_> = changes.iter().enumerate().filter(|(_, change)| takes(change)).collect();
        let Some(operator) = taking.first().and_then(|_| Account::of_operator(cx.observed)) else { return Vec::new() };
        let relied_on: BTreeSet<Target> =
            operator.identities.iter().map(|identity| identity.target.clone()).chain(operator.roles()).collect();
        let vetoes = taking.into_iter().filter(|(_, change)| relied_on.contains(&change.target)).map(|(i, change)| {
            let message = format!("the operator's own access depends on {}, so it loses nothing", change.description);
            let mut problem = Problem::new(Reason::Forbidden, "", message);
            problem.help("make this change by hand, or use deletionPolicy: Retain");
            (i, problem)
        });
        vetoes.collect()
    }
}

fn new_owner_can_read(cx: Context<'_>, change: &Change) -> bool {
    let owner = change.after.first().and_then(|label| live::labelled(cx.observed, label));
    let privilege = Right::Read.privilege(&change.target.kind);
    let owner = owner.map(|(target, object)| Account::of(cx.observed, target, object));
    owner.is_some_and(|owner| !owner.held(&privilege).is_empty())
}
