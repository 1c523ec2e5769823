//! Works out what one resource wants: resolves its spec, and has the engine's rules turn that into claims.

use super::desired::{WriteMode, may_grant};
use super::oversize::{Inventoried, MAX_INVENTORY_BYTES};
use super::{Context, Desired, Governed, Translate, exclusive, matching};
use crate::api::{DeletionPolicy, EffectiveGrant, Kind, Reason, Spec};
use crate::grants::{Entry, Reach, SubjectId, Verdict, listing};

const EFFECTIVE_GRANTS_SHOWN: usize = 20;

pub(super) fn desired_by(cx: Context<'_>, engine: &dyn Translate, entry: &Entry) -> Desired {
    let mut desired = translate(cx, engine, entry, None);
    if desired.size > MAX_INVENTORY_BYTES {
        desired = translate(cx, engine, entry, Some(Inventoried::of(&entry.saved.inventory)));
        let message =
            format!("its grants take more than the {} KiB that a status can record", MAX_INVENTORY_BYTES / 1024);
        desired.findings.problem(Reason::Unsupported, "spec", message).help("split it into several resources");
        (desired.matched, desired.awaiting) = (entry.saved.matched.clone(), entry.saved.awaiting.clone());
        desired.write_mode = WriteMode::Shrink;
    }
    desired.write_mode = write_mode_of(&desired, entry);
    desired
}

fn translate(cx: Context<'_>, engine: &dyn Translate, entry: &Entry, inventoried: Option<Inventoried>) -> Desired {
    let mut desired = Desired {
        findings: entry.findings.clone(),
        awaiting: cx.view.catalog.awaited_by(entry),
        confined: entry.is_confined(),
        may_grant: may_grant(entry),
        inventoried,
        ..Desired::default()
    };
    match entry.declared.key.kind {
        Kind::Role => add_role(&mut desired, cx, engine, entry),
        Kind::WorkflowPolicy => add_policy(&mut desired, cx, engine, entry),
        Kind::ServiceUserGrant => add_grant(&mut desired, cx, engine, entry),
        Kind::Engine => {}
    }
    mind_spans(&mut desired, cx, entry);
    desired
}

/// Notes the next start among the spec's own entries, and warns of those that are over. A start queues all that depends
/// on the resource, so the others need no timer for it.
fn mind_spans(desired: &mut Desired, cx: Context<'_>, entry: &Entry) {
    let Some((field, spans)) = entry.in_force.as_ref().map(Spec::spans) else { return };
    desired.next_start = spans.iter().filter_map(|span| span.starts_at).filter(|start| cx.view.now < *start).min();
    let mut over = spans.iter().enumerate().filter(|(_, span)| span.is_over(cx.view.now)).map(|(i, _)| i).peekable();
    if let Some(first) = over.peek() {
        let path = format!("spec.{field}[{first}].expiresAt");
        let entries = listing(over.map(|i| format!("spec.{field}[{i}]")), 5);
        desired.findings.warn(path, format!("what has expired gives nothing, and can be removed: {entries}"));
    }
}

fn write_mode_of(desired: &Desired, entry: &Entry) -> WriteMode {
    let declared = &entry.declared;
    if entry.observes() || declared.deleting && declared.controls.deletion_policy == DeletionPolicy::Retain {
        WriteMode::Observe
    } else if desired.blind || entry.saved.damaged {
        WriteMode::Freeze
    } else if declared.controls.suspend && !declared.deleting {
        if desired.confined { WriteMode::Shrink } else { WriteMode::Freeze }
    } else {
        desired.write_mode
    }
}

fn add_role(desired: &mut Desired, cx: Context<'_>, engine: &dyn Translate, entry: &Entry) {
    let Some(role) = cx.view.role(&entry.declared.key, &mut desired.findings) else { return };
    desired.confined |= role.closure.roles.iter().any(|included| included.is_confined());
    if role.closure.incomplete && engine.support().deny {
        let message = "nothing new is granted while an included Role is missing, since it might hold a Deny";
        desired.findings.problem(Reason::ReferenceNotFound, "spec.includes", message);
        desired.write_mode = WriteMode::Shrink;
    }
    let permissions = role.closure.rules.iter().filter(|rule| !rule.denies()).flat_map(|rule| &rule.permissions);
    let gets = listing(role.closure.builtin_roles.iter().copied().chain(permissions.map(String::as_str)), 5);
    let gets = if gets.is_empty() { "membership".to_owned() } else { gets };
    for (subject, reach) in &role.audience {
        note_grant(desired, subject, &gets, reach);
    }
    engine.role(cx, &role, desired);
    if role.spec.is_exclusive() {
        exclusive::exclude_others(cx, engine, &role, desired);
    }
}

fn add_policy(desired: &mut Desired, cx: Context<'_>, engine: &dyn Translate, entry: &Entry) {
    let Some(policy) = cx.view.policy(&entry.declared.key, &mut desired.findings) else { return };
    for (subject, reach) in &policy.owners {
        note_grant(desired, subject, "ownership", reach);
    }
    for (subject, verbs) in policy.access.iter().flatten() {
        for (verb, reach) in verbs {
            note_grant(desired, subject, verb.as_str(), reach);
        }
    }
    if let Some(actor) = &policy.actor {
        let held = engine.held_by_actor(cx, actor, desired);
        desired.consent = cx.view.consent(&policy, |permission| held.contains(permission), &mut desired.findings);
    }
    let knows_actor = desired.unknown.is_empty();
    let workflows = if desired.is_oversized() {
        matching::known_workflows(cx, entry, desired)
    } else {
        matching::workflows(cx, entry, &policy, desired)
    };
    let may_set_actor = desired.consent.as_ref().is_none_or(Verdict::allows_actor);
    engine.policy(cx, &Governed { policy, workflows, may_set_actor }, desired);
    if desired.blind || !knows_actor {
        // What the actor holds may be among what is unknown, and unknown is not missing.
        desired.consent = None;
        desired.findings.problems.retain(|problem| problem.reason != Reason::ConsentMissing);
    }
}

fn add_grant(desired: &mut Desired, cx: Context<'_>, engine: &dyn Translate, entry: &Entry) {
    if let Some(spec) = entry.grant() {
        let actor = SubjectId::new(crate::api::SubjectKind::ServiceUser, &spec.service_user.name);
        let policies = cx.view.catalog.policies_running_as(&actor).map(|policy| &policy.declared.key);
        desired.relied_on_by = policies.map(|key| format!("{}/{}", key.namespace, key.name)).collect();
        desired.relied_on_by.sort();
    }
    let Some(grant) = cx.view.grant(&entry.declared.key, &mut desired.findings) else { return };
    desired.next_expiry = grant.spec.expires_at;
    let gets = format!("use of {}", grant.service_user.name);
    for (subject, reach) in &grant.granted_to {
        note_grant(desired, subject, &gets, reach);
    }
    if engine.support().consent {
        let held = engine.held_by_actor(cx, &grant.service_user, desired);
        desired.excess = held.into_iter().filter(|permission| !grant.consents_to(permission)).collect();
    }
    engine.grant(cx, &grant, desired);
    if desired.blind {
        // The service user may yet turn out to be another grant's.
        desired.awaiting.clone_from(&entry.saved.awaiting);
    }
}

fn note_grant(desired: &mut Desired, subject: &SubjectId, gets: &str, reach: &Reach) {
    desired.next_expiry = desired.next_expiry.into_iter().chain(reach.expires_at).min();
    note_start(desired, subject, reach);
    desired.effective.total += 1;
    if desired.effective.items.len() < EFFECTIVE_GRANTS_SHOWN {
        let via = (!reach.via.is_empty()).then(|| reach.via.to_string());
        desired.effective.items.push(EffectiveGrant {
            subject: subject.to_string(),
            gets: gets.to_owned(),
            via,
            expires_at: reach.expires_at,
        });
    }
}

fn note_start(desired: &mut Desired, subject: &SubjectId, reach: &Reach) {
    let Some(start) = reach.starts_at else { return };
    desired.last_start.take_if(|(last, _)| *last < start);
    let (last, subjects) = desired.last_start.get_or_insert((start, Vec::new()));
    let described = format!("{subject}{}", reach.explain());
    if *last == start && subjects.last() != Some(&described) {
        subjects.push(described);
    }
}
