//! How ServiceNow decides, for manifests and for a live instance alike.

use super::model::{self, ADMIN, DEFINITION, DEVELOPER, FLOW, NOBODY, PUBLIC, READ_ONLY, SECURITY_ADMIN};
use crate::api::{Verb, WORKFLOW};
use crate::grants::Decision;
use crate::review::{Known, Unknown, all_of, any_of};

/// An admin has these only by a row. The first two restrict, and `maint` is ServiceNow's own.
const NOT_FOR_ADMINS: [&str; 4] = [READ_ONLY, "snc_external", "maint", SECURITY_ADMIN];

/// What is known of one person's roles.
pub trait Holder {
    /// Whether they really have a role, by any way.
    fn has(&self, role: &str) -> Known<Decision>;

    /// Whether the instance keeps admins from passing a check for this role.
    fn is_closed_to_admins(&self, role: &str) -> Known<bool>;
}

/// What is known of that person and one workflow.
pub trait Visitor: Holder {
    /// Whether the playbook's own list gives them the verb.
    fn is_listed(&self, verb: Verb) -> Known<Decision>;

    /// Whether they have one of the definition's Required Roles. `None` if it requires none.
    fn has_required_role(&self) -> Option<Known<Decision>>;

    /// Whether a content filtering rule other than the stock ones opens the definition to them.
    fn passes_filters(&self) -> Known<Decision>;

    /// Whether Required Roles stand in for content filtering.
    fn skips_filters(&self) -> Known<Decision>;

    /// Whether they may edit it as a delegated developer. `None` if they are none.
    fn develops(&self) -> Option<Known<Decision>>;
}

/// The result of a check for a role, if it is the same for everyone.
pub fn for_anyone(role: &str) -> Option<Decision> {
    match role {
        PUBLIC => Some(Decision::yes("everyone passes a check for public, even without signing in")),
        NOBODY => Some(Decision::no("not even an admin passes a check for nobody")),
        _ => None,
    }
}

/// Whether they pass a check for a role.
pub fn passes(who: &impl Holder, role: &str) -> Known<Decision> {
    if let Some(decision) = for_anyone(role) {
        return Ok(decision);
    }
    let own = who.has(role);
    if role == ADMIN || NOT_FOR_ADMINS.contains(&role) || is_yes(&own) {
        return own;
    }
    match who.has(ADMIN) {
        Ok(Decision { allowed: false, .. }) => own,
        _ if who.is_closed_to_admins(role)? => own,
        admin => {
            let held = admin?.because.join("; ");
            Ok(Decision::yes(format!("{held}, and admins pass every check for a role")))
        }
    }
}

pub fn may(who: &impl Visitor, verb: Verb, kind: &str) -> Known<Decision> {
    let by_role = |role| passes(who, role);
    let as_author = |role| any_of([by_role(role)].into_iter().chain(who.develops()));
    let as_listed = |role| match by_role(role) {
        Ok(Decision { allowed: false, .. }) => who.is_listed(verb),
        general => any_of([general, who.is_listed(verb)]),
    };
    let decision = match (kind, verb) {
        (WORKFLOW, Verb::View | Verb::Run) => as_listed(ADMIN),
        (WORKFLOW, Verb::Cancel) => as_listed("pd_cancel"),
        (WORKFLOW, Verb::Restart) => as_listed("pd_restarter"),
        (WORKFLOW, Verb::Edit | Verb::Delete) => as_author("playbook.write"),
        (DEFINITION, Verb::View) => sees_definition(who),
        (DEFINITION, Verb::Edit) => all_of([as_author("playbook.write"), sees_definition(who)]),
        (DEFINITION, Verb::Delete) => by_role("pd_content_author"),
        (FLOW, Verb::View) => any_of([as_author("flow_designer"), by_role("fd_read_flows")]),
        (FLOW, Verb::Edit | Verb::Delete) => as_author("flow_designer"),
        (FLOW, Verb::Run) => Err(Unknown::because("a flow is started by its trigger, which no list restricts")),
        _ => Ok(Decision::no(format!("ServiceNow does not grant {verb} on {}", model::noun(kind)))),
    };
    match who.has(READ_ONLY) {
        Ok(Decision { allowed: true, because }) if matches!(verb, Verb::Edit | Verb::Delete) => {
            Ok(Decision::no(format!("{}, which blocks every write", because.join("; "))))
        }
        _ => decision.map(without_repeats),
    }
}

fn sees_definition(who: &impl Visitor) -> Known<Decision> {
    let required = who.has_required_role();
    let by_filter = match who.passes_filters() {
        filtered if required.is_some() && !is_yes(&filtered) => who.skips_filters(),
        filtered => filtered,
    };
    let is_author = any_of(["playbook.write", "playbook.designer_access"].map(|role| passes(who, role)));
    // The stock rules open every definition to these two.
    let stock = ["playbook.activity_def_read", DEVELOPER].map(|role| passes(who, role));
    let is_shown = any_of(stock.into_iter().chain([all_of([is_author, by_filter])]));
    match (who.has(ADMIN), all_of(required.into_iter().chain([is_shown]))) {
        (Ok(Decision { allowed: false, .. }), decision) => decision,
        (admin, decision) => any_of([admin, decision]),
    }
}

fn is_yes(decision: &Known<Decision>) -> bool {
    decision.as_ref().is_ok_and(|decision| decision.allowed)
}

fn without_repeats(Decision { allowed, because }: Decision) -> Decision {
    let first = because.iter().enumerate().filter(|(i, reason)| !because[..*i].contains(reason));
    Decision { allowed, because: first.map(|(_, reason)| reason.clone()).collect() }
}
