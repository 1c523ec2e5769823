//! Setting a workflow's actor, unless that would run someone's code with rights that they may not use.
//!
//! Dynatrace makes whoever edits a workflow its actor to prevent just that, so blind drift correction would be the
//! exploit.

use std::collections::{BTreeMap, BTreeSet};

use super::super::evaluation::{self, Request, declared};
use super::super::language::meaning;
use super::super::model::{ACTOR, ACTOR_UID, EDITOR, EDITOR_UID, EMAIL, UID, UNREVIEWED};
use super::super::permissions::{SERVICE_USER_EMAIL, USE_SERVICE_USER};
use super::super::reference::USER_ID;
use super::holders::{resolve, target_of};
use super::{grant, rights};
use crate::api::{Ownership, RECONCILE_ANNOTATIONS, Reason, SubjectKind};
use crate::grants::{Asker, Attributes, Entry, SubjectId, listing};
use crate::plan::{Claim, Context, Desired, Governed, Lookup, Workflow};

const PATH: &str = "spec.runAs";
const NOBODY_KNOWN: (&str, &str) = ("", "someone unknown");

pub fn claim(cx: Context<'_>, governed: &Governed<'_>, named: &SubjectId, desired: &mut Desired) {
    let Some(entry) = cx.view.catalog.get(governed.policy.key) else { return };
    let actor = resolve(cx, named, PATH, desired)
        .filter(|_| named.kind == SubjectKind::User || !grant::has_rival(cx, named, PATH, desired));
    if !governed.policy.spec.requires.is_empty() && matches!(cx.observed.get(&target_of(named)), Lookup::Assumed) {
        warn_of_assumed_permissions(cx, &governed.policy.spec.requires, named, desired);
    }
    let value = actor.as_ref().map(ToString::to_string);
    for workflow in &governed.workflows {
        let is_reviewed = entry.declared.requested || matches!(cx.observed.get(&workflow.target), Lookup::Assumed);
        let is_settled = is_reviewed || value.is_some() && workflow.object.scalar(ACTOR) == value.as_deref();
        let mut untrusted = if is_settled { BTreeMap::new() } else { authors(entry, workflow) };
        untrusted.retain(|uid, author| !may_act_as(cx, (uid, author), named, desired));
        if !untrusted.is_empty() {
            let notes = untrusted.iter().map(|(uid, author)| (format!("{uid} {author}"), None));
            desired.claim(Claim::on(&workflow.target, UNREVIEWED, Ownership::Shared).values(notes).noted());
        }
        let Some(value) = value.as_ref().filter(|_| governed.may_set_actor) else { continue };
        let claim = Claim::on(&workflow.target, ACTOR, Ownership::Setting).value(value, None);
        if untrusted.is_empty() {
            desired.claim(claim);
            continue;
        }
        let (workflow, authors) = (cx.observed.describe(&workflow.target), listing(untrusted.values(), 3));
        let message = format!("{workflow} may hold changes by {authors}, who may not act as {}", named.name);
        if entry.observes() {
            desired.findings.warn(PATH, message);
        } else {
            desired.findings.problem(Reason::Forbidden, PATH, message);
        }
        let (name, annotation) = (&named.name, RECONCILE_ANNOTATIONS[0]);
        desired.claim(claim.manual(format!("review it, then give {annotation} a new value to let it run as {name}")));
    }
}

/// Who may have written the workflow, by uid. Our own patch of another field makes us the last editor, so the
/// present actor counts too, and so does whoever was noted before.
fn authors<'a>(entry: &'a Entry, workflow: &Workflow<'a>) -> BTreeMap<&'a str, &'a str> {
    let fact = |uid, subject| workflow.object.scalar(uid).zip(workflow.object.scalar(subject));
    let notes = entry.saved.inventory.iter();
    let notes = notes.filter(|item| item.field == UNREVIEWED && item.targets.contains(&workflow.target.id));
    let noted = notes.flat_map(|item| &item.grants).filter_map(|note| note.value.split_once(' '));
    noted.chain([fact(EDITOR_UID, EDITOR).unwrap_or(NOBODY_KNOWN)]).chain(fact(ACTOR_UID, ACTOR)).collect()
}

/// Whether an author could have chosen this actor themselves.
fn may_act_as(cx: Context<'_>, (uid, author): (&str, &str), actor: &SubjectId, desired: &mut Desired) -> bool {
    let Some(identity) = cx.observed.get(&target_of(actor)).found().filter(|_| !uid.is_empty()) else { return false };
    let is_themselves = identity.scalar(UID) == Some(uid);
    let Some(email) = identity.scalar(EMAIL).filter(|_| !is_themselves) else { return is_themselves };
    let Some(mut held) = rights(cx, uid, desired).cloned() else { return false };
    // Effective permissions lag behind the grant's own writes.
    let grant = cx.view.grant_for(&actor.name).filter(|grant| !grant.observes);
    if grant.is_some_and(|grant| grant.granted_to.keys().any(|grantee| grantee.to_string() == author)) {
        held.extend(meaning::normal_form([&grant::use_of(email)]).unwrap_or_default());
    }
    let request = Request::of(cx.view, &Attributes::new()).knowing(SERVICE_USER_EMAIL, Some(email));
    evaluation::allows(&held, USE_SERVICE_USER, &request.knowing(USER_ID, Some(uid)))
}

/// What an actor is taken to hold while no account can be asked: what its Roles give, and whatever else its workflows
/// require, if it has a policy whose text only Dynatrace knows.
pub fn assumed_permissions(cx: Context<'_>, actor: &SubjectId) -> BTreeSet<String> {
    let holder = cx.view.holdings(&Asker::from(actor.clone()));
    let mut held = holder.permissions();
    if declared::included_policies(&holder).next().is_some() {
        let denying = holder.rules().filter(|(rule, _)| rule.denies() && rule.conditions.is_empty());
        let denied: BTreeSet<&String> = denying.flat_map(|(rule, _)| &rule.permissions).collect();
        let required = cx.view.catalog.policies_running_as(actor).filter_map(Entry::policy).flat_map(|it| &it.requires);
        held.extend(required.filter(|permission| !denied.contains(permission)).cloned());
    }
    held
}

fn warn_of_assumed_permissions(cx: Context<'_>, requires: &[String], actor: &SubjectId, desired: &mut Desired) {
    let holder = cx.view.holdings(&Asker::from(actor.clone()));
    let (given, assumed) = (holder.permissions(), assumed_permissions(cx, actor));
    let unproven = listing(requires.iter().filter(|it| assumed.contains(*it) && !given.contains(*it)), 5);
    if !unproven.is_empty() {
        let policies = listing(declared::included_policies(&holder).collect::<BTreeSet<_>>(), 3);
        let message = format!("{} holds {unproven} only if {policies} gives that, which plan can tell", actor.name);
        desired.findings.warn("spec.requires", message);
    }
}
