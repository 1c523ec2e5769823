//! A WorkflowPolicy sets three fields on each workflow: owner, visibility and actor.

use super::super::language::meaning;
use super::super::model::{ACTOR, ACTOR_UID, EDITOR, EDITOR_UID, EMAIL, OWNER, PRIVATE, PUBLIC, UID, VISIBILITY};
use super::super::permissions::USE_SERVICE_USER;
use super::holders::{resolve, target_of};
use super::{grant, observes, rights, role};
use crate::api::{Ownership, RECONCILE_ANNOTATIONS, Reason, SubjectKind, Visibility, WORKFLOW};
use crate::grants::{Entry, ResolvedPolicy, SubjectId, listing};
use crate::plan::{Claim, Context, Governed, Intent, Object};

const PAST_EXECUTIONS: &str = "past executions keep the access that they had when they started";

pub fn claim(cx: Context<'_>, governed: &Governed<'_>, intent: &mut Intent) {
    let spec = governed.policy.spec;
    let visibility = spec.visibility.map(|visibility| if visibility == Visibility::Team { PUBLIC } else { PRIVATE });
    let owner = owner(cx, &governed.policy, intent).map(|owner| owner.to_string());
    for (field, value) in [(OWNER, owner.as_deref()), (VISIBILITY, visibility)] {
        let Some(value) = value else { continue };
        let ids = governed.workflows.iter().map(|workflow| workflow.target.id.clone());
        intent.claim(Claim::on_each(WORKFLOW, ids, field, Ownership::Setting).value(value, None));
        if !cx.observed.is_assumed() {
            intent.findings.warn("spec", PAST_EXECUTIONS);
        }
    }
    if let Some(actor) = &governed.policy.actor {
        claim_actor(cx, governed, actor, intent);
    }
}

fn owner(cx: Context<'_>, policy: &ResolvedPolicy<'_>, intent: &mut Intent) -> Option<SubjectId> {
    const PATH: &str = "spec.owner";
    let owner = policy.spec.owner.as_ref()?;
    if owner.kind != SubjectKind::Role {
        return resolve(cx, &SubjectId::new(owner.kind, &owner.name), PATH, intent);
    }
    let key = policy.key.role(owner.namespace.as_deref(), &owner.name);
    cx.view.catalog.get(&key).and_then(Entry::role)?;
    let groups = listing(policy.owners.keys().filter(|holder| holder.kind == SubjectKind::Group), 3);
    if !groups.is_empty() {
        let message =
            format!("a workflow has one owning group and groups do not nest, so {groups} cannot own it through {key}");
        intent
            .findings
            .problem(Reason::Unsupported, PATH, message)
            .help("make the Group the owner, or name people in the Role");
        return None;
    }
    role::claim_owner_group(cx, &key, PATH, intent).map(|group| SubjectId::new(SubjectKind::Group, group))
}

fn claim_actor(cx: Context<'_>, governed: &Governed<'_>, named: &SubjectId, intent: &mut Intent) {
    const PATH: &str = "spec.runAs";
    let key = governed.policy.key;
    let Some(actor) = resolve(cx, named, PATH, intent).filter(|_| governed.may_set_actor) else { return };
    if named.kind == SubjectKind::ServiceUser && grant::has_rival(cx, named, PATH, intent) {
        return;
    }
    let Some(identity) = cx.observed.get(&target_of(named)).found() else { return };
    let approved = cx.observed.is_assumed() || cx.view.catalog.get(key).is_some_and(|entry| entry.declared.requested);
    let value = actor.to_string();
    for workflow in &governed.workflows {
        let claim = Claim::on(&workflow.target, ACTOR, Ownership::Setting).value(&value, None);
        let is_settled = approved || workflow.object.scalar(ACTOR) == Some(&value);
        let Some(author) = (!is_settled).then(|| untrusted_author(cx, workflow.object, identity, intent)).flatten()
        else {
            intent.claim(claim);
            continue;
        };
        let workflow = cx.observed.describe(&workflow.target);
        let message = format!("{workflow} may hold changes by {author}, who may not act as {}", actor.name);
        if observes(cx, key) {
            intent.findings.warn(PATH, message);
        } else {
            intent.findings.problem(Reason::Forbidden, PATH, message);
        }
        intent.claim(claim.manual(format!(
            "review it, then let it run as {} by setting the annotation {} to a new value",
            actor.name, RECONCILE_ANNOTATIONS[0]
        )));
    }
}

/// Someone who may have written the workflow, and could not have chosen `identity` as its actor.
///
/// Dynatrace makes an editor the actor so that nobody's code runs with another's rights, and correcting that would
/// undo the protection. The present actor counts beside the last editor, since our own patch of another field makes
/// us the last editor.
fn untrusted_author<'a>(
    cx: Context<'_>,
    workflow: &'a Object,
    identity: &Object,
    intent: &mut Intent,
) -> Option<&'a str> {
    let mut may_choose = |uid: &str| match identity.scalar(EMAIL) {
        _ if identity.scalar(UID) == Some(uid) => true,
        Some(email) => rights(cx, uid, intent)
            .is_some_and(|rights| meaning::allows(rights, USE_SERVICE_USER, &grant::naming(email))),
        None => false,
    };
    let authors = [(EDITOR_UID, EDITOR), (ACTOR_UID, ACTOR)];
    let untrusted: Vec<_> =
        authors.into_iter().filter(|(uid, _)| !workflow.scalar(uid).is_some_and(&mut may_choose)).collect();
    untrusted.first().map(|(_, name)| workflow.scalar(name).unwrap_or("someone unknown"))
}
