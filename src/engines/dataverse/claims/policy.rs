//! A WorkflowPolicy as the owner and the shares of rows.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;

use super::principal::{self, Gets, Means, Principal};
use crate::api::{ActorKind, Ownership, Reason, Verb};
use crate::engines::dataverse::live::items;
use crate::engines::dataverse::model::{
    self, COMPANIONS, CONNECTIONS, DESKTOP_FLOW, INHERITED_SHARES, IS_ACCESS_TEAM, IS_STANDALONE, MACHINE,
    MACHINE_GROUP, OWNER, PROVIDED_CONNECTIONS, RECORD_KINDS, RUN_AS, Right, SHARES, STORED_CONNECTIONS, SYSTEM, TEAM,
    USER,
};
use crate::engines::dataverse::{builtin, orphans};
use crate::grants::{Reach, SubjectId, listing};
use crate::plan::{Claim, Context, Desired, Governed, Lookup, Object, Target, Workflow};

type Verbs = BTreeMap<Verb, Reach>;

/// A row that the policy selects, or one that must stay in step with such a row.
struct Row<'a> {
    object: &'a Object,
    /// It keeps what we gave, and gets nothing new.
    blocked: bool,
    /// Whether the policy's `owner` applies to it.
    takes_owner: bool,
}

type Rows<'a> = BTreeMap<Target, Row<'a>>;

pub fn claim(cx: Context<'_>, governed: &Governed<'_>, desired: &mut Desired) {
    let mut rows = Rows::new();
    for workflow in &governed.workflows {
        add_with_companions(cx, governed, workflow, &mut rows, desired);
    }
    spare_platforms_rows(cx, governed, &mut rows, desired);
    let owner = new_owner(cx, governed, &rows, desired);
    if owner.is_none() {
        warn_of_leavers(cx, &governed.workflows, desired);
    }
    if let Some(owner) = &owner {
        for kind in RECORD_KINDS {
            let ids =
                rows.iter().filter(|(target, row)| target.kind == kind && row.takes_owner).map(|it| it.0.id.clone());
            desired.claim(Claim::on_each(kind, ids, OWNER, Ownership::Setting).value(owner, None));
        }
    }
    if let Some(access) = &governed.policy.access {
        let kinds: BTreeSet<&str> = rows.keys().map(|target| &*target.kind).collect();
        let mut grantees = Vec::new();
        for (subject, verbs) in access {
            for principal in principal::resolve(cx, subject, "spec.access", desired) {
                warn_if_idle(cx, subject, &principal, verbs, &kinds, desired);
                grantees.push((principal, verbs));
            }
        }
        claim_shares(&rows, owner.as_deref(), &grantees, desired);
    }
    if let Some(run_as) = &governed.policy.spec.run_as {
        check_connections(cx, &governed.workflows, run_as.kind, desired);
    }
}

/// A group takes its machines along, and a standalone machine its hidden group.
fn add_with_companions<'a>(
    cx: Context<'a>,
    governed: &Governed<'_>,
    workflow: &Workflow<'a>,
    rows: &mut Rows<'a>,
    desired: &mut Desired,
) {
    let Workflow { target, object, .. } = workflow;
    let other_kind = if target.kind == MACHINE { MACHINE_GROUP } else { MACHINE };
    let companions = items(object, COMPANIONS).map(|id| Target::new(other_kind, id));
    let companions: Vec<_> =
        companions.flat_map(|it| principal::by_target(cx, it, desired).unwrap_or_default()).collect();
    if let Some((group, _)) = companions.first().filter(|(_, it)| target.kind == MACHINE && !it.is(IS_STANDALONE)) {
        if governed.workflows.iter().all(|selected| selected.target != *group) {
            let message = format!("{} is in a group, and access is per group", cx.observed.describe(target));
            desired.findings.problem(Reason::Unsupported, "spec.workflows", message).help("select its MachineGroup");
            rows.insert(target.clone(), Row { object, blocked: true, takes_owner: false });
        }
        return;
    }
    let together = companions.into_iter().chain([(target.clone(), *object)]);
    rows.extend(together.map(|(target, object)| (target, Row { object, blocked: false, takes_owner: true })));
}

/// Microsoft's own solutions bring flows that SYSTEM owns. Only a selector that names such a flow takes it away.
fn spare_platforms_rows(cx: Context<'_>, governed: &Governed<'_>, rows: &mut Rows<'_>, desired: &mut Desired) {
    if governed.policy.spec.owner.is_none() {
        return;
    }
    let system = model::label(&Target::new(USER, SYSTEM), SYSTEM);
    let mut spared = Vec::new();
    for Workflow { target, object } in governed.workflows.iter().filter(|it| it.object.scalar(OWNER) == Some(&system)) {
        let mut exact =
            governed.policy.spec.workflows.iter().filter(|it| !it.is_glob() && it.object_kind() == target.kind);
        if !exact.any(|selector| selector.text() == target.id || selector.text() == object.name) {
            rows.entry(target.clone()).and_modify(|row| row.takes_owner = false);
            spared.push(cx.observed.describe(target));
        }
    }
    if !spared.is_empty() {
        let message = format!("{SYSTEM} owns {}, and a glob does not take a flow from it", listing(spared, 3));
        desired.findings.warn("spec.owner", message);
    }
}

fn warn_of_leavers(cx: Context<'_>, workflows: &[Workflow<'_>], desired: &mut Desired) {
    let mut leavers = BTreeMap::new();
    for Workflow { target, object } in workflows {
        let Some(owner) = object.scalar(OWNER) else { continue };
        let Some((leaver, cause)) = leavers.entry(owner).or_insert_with(|| orphans::leaver(cx.observed, owner)) else {
            continue;
        };
        let is_orphaned = orphans::co_owners(cx.observed, object).is_empty();
        let state = if is_orphaned { "is orphaned" } else { "has only co-owners left" };
        let message = format!("{} {state}: its owner {leaver} {cause}; set a new owner", cx.observed.describe(target));
        desired.findings.warn("spec.workflows", message);
    }
}

/// The label of the declared owner, if they can be made the owner now.
fn new_owner(cx: Context<'_>, governed: &Governed<'_>, rows: &Rows<'_>, desired: &mut Desired) -> Option<String> {
    let subject = governed.policy.owners.keys().next().filter(|_| governed.may_set_actor)?;
    let owner =
        principal::resolve(cx, subject, "spec.owner", desired).pop().filter(|it| it.gets == Gets::Everything)?;
    if owner.object.is_some_and(|object| object.is(IS_ACCESS_TEAM)) {
        let message = format!("{subject} is an access team, which cannot own rows");
        desired.findings.problem(Reason::Unsupported, "spec.owner", message).help("use an owner team or a group team");
        return None;
    }
    let means = Means::of(cx, subject, &owner);
    let changing = rows.iter().filter(|(_, row)| row.object.scalar(OWNER) != Some(&owner.label));
    let needed: BTreeSet<String> = changing.map(|(target, _)| Right::Read.privilege(&target.kind)).collect();
    match needed.iter().find(|privilege| means.lacks(privilege)) {
        Some(privilege) if matches!(cx.observed.get(&owner.target), Lookup::Assumed) => {
            desired
                .findings
                .warn("spec.owner", format!("an owner needs {privilege}, and no Role gives it to {subject}"));
        }
        Some(privilege) => {
            let message = format!("{subject} cannot become the owner without {privilege}");
            desired.findings.problem(Reason::ReferenceNotFound, "spec.owner", message).help("give it through a Role");
            return None;
        }
        None => {}
    }
    Some(owner.label)
}

fn shares(kind: &str, principal: &Principal<'_>, verbs: &Verbs) -> Vec<(String, Option<Timestamp>)> {
    let rights =
        verbs.iter().flat_map(|(verb, reach)| Right::shared_by(*verb, kind).into_iter().map(move |it| (it, reach)));
    rights.map(|(right, reach)| (model::share(&principal.label, right), reach.expires_at)).collect()
}

/// The shares that a machine has from its group and not directly. It needs no direct ones for those.
fn only_inherited<'a>(target: &Target, row: &'a Object) -> BTreeSet<&'a String> {
    let is_direct = |value: &str| row.field(SHARES).is_some_and(|direct| direct.contains(value));
    items(row, INHERITED_SHARES).filter(|value| target.kind == MACHINE && !is_direct(value)).collect()
}

fn claim_shares(rows: &Rows<'_>, owner: Option<&str>, grantees: &[(Principal<'_>, &Verbs)], desired: &mut Desired) {
    let labels: BTreeSet<&str> = grantees.iter().map(|(principal, _)| principal.label.as_str()).collect();
    let impaired: Vec<_> = grantees.iter().filter(|(principal, _)| principal.gets == Gets::WhatItHas).collect();
    // Rows that get the same list share a claim, so that the work does not grow with rows times grantees.
    let mut alike = BTreeMap::<_, Vec<String>>::new();
    for (target, row) in rows {
        // Dataverse refuses to share a row with its owner.
        let owner =
            owner.filter(|_| row.takes_owner).or(row.object.scalar(OWNER)).filter(|owner| labels.contains(owner));
        let mut kept: Vec<_> = impaired.iter().flat_map(|(it, verbs)| shares(&target.kind, it, verbs)).collect();
        kept.retain(|(value, _)| row.object.field(SHARES).is_some_and(|present| present.contains(value)));
        let key = (&*target.kind, row.blocked, owner, kept, only_inherited(target, row.object));
        alike.entry(key).or_default().push(target.id.clone());
    }
    for ((kind, blocked, owner, kept, inherited), ids) in alike {
        let claim = |gets: Gets| {
            let these = grantees.iter().filter(|(it, _)| it.gets == gets && Some(it.label.as_str()) != owner);
            let wanted = these.flat_map(|(principal, verbs)| shares(kind, principal, verbs));
            Claim::on_each(kind, ids.clone(), SHARES, Ownership::Whole)
                .values(wanted.filter(|(value, _)| !inherited.contains(value)))
        };
        let (certain, uncertain) = (claim(Gets::Everything).values(kept), claim(Gets::WhatWeGave));
        desired.claim(if blocked { certain.blocked() } else { certain });
        if !uncertain.item.grants.is_empty() {
            desired.claim(uncertain.blocked());
        }
    }
}

/// A share is a ceiling: it gives only what a role of the recipient's allows on that table.
fn warn_if_idle(
    cx: Context<'_>,
    subject: &SubjectId,
    principal: &Principal<'_>,
    verbs: &Verbs,
    kinds: &BTreeSet<&str>,
    desired: &mut Desired,
) {
    let mut needed = BTreeSet::new();
    for (kind, verb) in kinds.iter().flat_map(|kind| verbs.keys().map(move |verb| (*kind, *verb))) {
        needed.extend(Right::shared_by(verb, kind).into_iter().map(|right| right.privilege(kind)));
        if (kind, verb) == (DESKTOP_FLOW, Verb::Run) {
            needed.extend(builtin::TO_RUN_A_DESKTOP_FLOW.map(str::to_owned));
        }
    }
    let means = Means::of(cx, subject, principal);
    needed.retain(|privilege| means.lacks(privilege));
    if needed.is_empty() {
        return;
    }
    let lacking = listing(&needed, 3);
    let message = if matches!(cx.observed.get(&principal.target), Lookup::Assumed) {
        format!("the share for {subject} needs {lacking}, which no Role here gives")
    } else if principal.target.kind == TEAM {
        format!("{subject} lacks {lacking}, so its share does nothing for members who lack that too")
    } else if means.has_no_role() {
        format!("{subject} has no security role, so the share does nothing")
    } else {
        format!("{subject} lacks {lacking}, without which the share does nothing")
    };
    desired.findings.warn("spec.access", message);
}

/// Whose connections a flow uses is part of its definition, which is never written.
fn check_connections(cx: Context<'_>, flows: &[Workflow<'_>], actor: ActorKind, desired: &mut Desired) {
    let (choice, others) = if actor == ActorKind::Owner {
        ("a stored connection", PROVIDED_CONNECTIONS)
    } else {
        ("\"Provided by run-only user\"", STORED_CONNECTIONS)
    };
    let mut by_instruction = BTreeMap::<String, Vec<String>>::new();
    for target in flows.iter().map(|flow| Target::new(CONNECTIONS, &flow.target.id)) {
        let field = |name| cx.observed.field(&target, name);
        let instruction = match field(RUN_AS).map(|actors| actors.len()) {
            Some(0) => None,
            Some(2..) => {
                let differing = listing(field(others).into_iter().flatten(), 5);
                Some(format!("set {differing} to {choice}; a flow that needs both kinds takes no runAs"))
            }
            _ => Some(format!("set every connection to {choice}")),
        };
        if let Some(instruction) = instruction {
            by_instruction.entry(instruction).or_default().push(target.id.clone());
        }
        desired.reads.targets.insert(target);
    }
    for (instruction, ids) in by_instruction {
        let claim = Claim::on_each(CONNECTIONS, ids, RUN_AS, Ownership::Setting).value(format!("{actor:?}"), None);
        desired.claim(claim.manual(format!("in Power Automate, under Run only users, {instruction}")));
    }
}
