//! Finds the workflows that a policy governs.

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::{Context, Desired, Lookup, Object, Target, Workflow, claim};
use crate::api::{Matched, Reason, Selector, json_size};
use crate::grants::{Entry, ResolvedPolicy, Tenancy, awaited_workflow, did_you_mean};

const ONE_POLICY: &str = "a workflow has one policy: merge the two, or narrow a selector";
const LIMITS_UNKNOWN: &str = "only the engine can tell whether this is within the namespace's limits";

/// Whether a policy gets a workflow that it selects.
#[derive(Clone, Copy)]
enum Entitlement<'a> {
    Granted,
    BeyondLimits,
    HeldBy(&'a Entry),
}

/// It stops as soon as the matches are more than a status can record.
pub(super) fn workflows<'a>(
    cx: Context<'a>,
    entry: &Entry,
    policy: &ResolvedPolicy<'_>,
    desired: &mut Desired,
) -> Vec<Workflow<'a>> {
    let (mut found, mut judged) = (Vec::new(), HashMap::default());
    for (i, selector) in policy.spec.workflows.iter().enumerate() {
        let path = format!("spec.workflows[{i}]");
        if selector.tag.is_some() && cx.observed.is_assumed() {
            found.extend(assume_tagged(cx, entry, selector, &path, desired));
            continue;
        }
        let (mut ids, mut is_beyond_limits) = (Vec::new(), false);
        for target in candidates(cx, entry, policy, selector, &path, desired) {
            let Some(object) = cx.observed.get(&target).found() else {
                ids.push(target.id.clone());
                desired.reads.targets.insert(target.clone());
                desired.unknown.targets.insert(target);
                continue;
            };
            let entitlement = *judged.entry(target.clone()).or_insert_with(|| {
                desired.reads.targets.insert(target.clone());
                let entitlement = entitlement(cx, entry, &target, object);
                match entitlement {
                    Entitlement::Granted => found.push(Workflow { target: target.clone(), object }),
                    Entitlement::HeldBy(holder) => {
                        let conflict = entry.conflict_with(holder, &path, &cx.observed.describe(&target), ONE_POLICY);
                        desired.findings.problems.push(conflict);
                    }
                    Entitlement::BeyondLimits => {}
                }
                entitlement
            });
            is_beyond_limits |= matches!(entitlement, Entitlement::BeyondLimits);
            ids.extend(matches!(entitlement, Entitlement::Granted).then_some(target.id));
        }
        if is_beyond_limits {
            report_limits(cx, policy, selector, &path, desired);
        }
        if selector.id.is_none() && !ids.is_empty() && !cx.observed.is_assumed() {
            let matched = Matched { selector: selector.to_string(), ids };
            if !desired.spend(json_size(&matched) + 1) {
                return Vec::new();
            }
            desired.matched.push(matched);
        }
    }
    update_awaiting(entry, &judged, desired);
    found
}

/// With no engine to ask, one workflow stands for all that have the tag. Only a policy that selects the same tag, or
/// every name, is known to be a rival.
fn assume_tagged<'a>(
    cx: Context<'a>,
    entry: &Entry,
    selector: &Selector,
    path: &str,
    desired: &mut Desired,
) -> Option<Workflow<'a>> {
    let (catalog, key) = (cx.view.catalog, &entry.declared.key);
    let target = Target::new(selector.object_kind(), selector.label());
    if !catalog.tenancy(key).allows_workflow("") {
        desired.findings.warn(path, LIMITS_UNKNOWN);
    } else if let Some(holder) = catalog.policy_of(&target.kind, "", "", selector.tag.as_slice())
        && holder.declared.key != *key
    {
        desired.findings.problems.push(entry.conflict_with(holder, path, &target.to_string(), ONE_POLICY));
        return None;
    }
    Some(Workflow { object: cx.observed.get(&target).found()?, target })
}

/// For a policy that is too large: of the workflows that it has had, those that it still selects.
pub(super) fn known_workflows<'a>(cx: Context<'a>, entry: &Entry, desired: &mut Desired) -> Vec<Workflow<'a>> {
    let targets: BTreeSet<Target> = entry.saved.inventory.iter().flat_map(claim::targets).collect();
    desired.reads.targets.extend(targets.iter().cloned());
    let found = targets.into_iter().filter_map(|target| {
        let object = cx.observed.get(&target).found()?;
        let is_its_own = entry.selects(&target.kind, &target.id, Some(&object.name), object.tags())
            && matches!(entitlement(cx, entry, &target, object), Entitlement::Granted);
        is_its_own.then_some(Workflow { target, object })
    });
    found.collect()
}

/// `desired.awaiting` starts with every workflow that is selected by id. One that could not be judged stays as it was.
fn update_awaiting(entry: &Entry, judged: &HashMap<Target, Entitlement<'_>>, desired: &mut Desired) {
    let target_of = |awaited: &str| awaited.split_once(' ').map(|(kind, id)| Target::new(kind.to_owned(), id));
    let entitlement = |awaited: &str| judged.get(&target_of(awaited)?);
    desired.awaiting.retain(|awaited| entitlement(awaited).is_some_and(|it| !matches!(it, Entitlement::Granted)));
    let selected = entry.policy().into_iter().flat_map(|policy| &policy.workflows);
    let by_id = selected.filter_map(|it| Some(awaited_workflow(it.object_kind(), it.id.as_ref()?)));
    let unreadable = desired.unknown.targets.iter().map(|target| awaited_workflow(&target.kind, &target.id));
    let unjudged = by_id.chain(unreadable).filter(|awaited| entitlement(awaited).is_none());
    desired.awaiting.extend(unjudged.filter(|awaited| entry.saved.awaiting.binary_search(awaited).is_ok()));
    desired.awaiting.sort();
    desired.awaiting.dedup();
}

/// What the selector matched before, and what it matches now.
fn candidates(
    cx: Context<'_>,
    entry: &Entry,
    policy: &ResolvedPolicy<'_>,
    selector: &Selector,
    path: &str,
    desired: &mut Desired,
) -> BTreeSet<Target> {
    let (kind, text) = (selector.object_kind(), selector.text());
    let exists = |target: &Target| !matches!(cx.observed.get(target), Lookup::Absent);
    let mut targets: BTreeSet<Target> =
        entry.pinned(selector).iter().map(|id| Target::new(kind, id)).filter(exists).collect();
    if let Some(tag) = &selector.tag {
        desired.reads.names.insert((kind, "*".to_owned()));
        targets.extend(cx.observed.all(kind).filter(|(_, it)| it.tags().contains(tag)).map(|(target, _)| target));
        if targets.is_empty() && cx.observed.has_searched(kind, "*") {
            desired.findings.warn(path, format!("no {kind} has the tag {tag:?} yet"));
        }
        return targets;
    }
    if selector.id.is_some() || cx.observed.is_assumed() {
        desired.reads.targets.insert(Target::new(kind, text));
        targets.extend(Some(Target::new(kind, text)).filter(exists));
    } else {
        desired.reads.names.insert((kind, text.to_owned()));
        let pinned = targets.clone();
        targets.extend(cx.observed.matching(kind, text).map(|(target, _)| target));
        if policy.actor.is_some() && targets.len() > 1.max(pinned.len()) {
            let message = format!(
                "{} workflows answer to {text:?}, and a policy that names an actor needs exactly one",
                targets.len()
            );
            desired.findings.problem(Reason::Conflict, path, message).help("select the workflow by id");
            return pinned;
        }
    }
    if targets.is_empty() && selector.is_glob() {
        if cx.observed.has_searched(kind, text) {
            desired.findings.warn(path, format!("no {kind} matches {text:?} yet"));
        }
    } else if targets.is_empty() {
        // Near spellings are offered only from what the namespace may govern, so that they reveal nothing else.
        let tenancy = cx.view.catalog.tenancy(policy.key);
        let initial = format!("{}*", &text[..text.ceil_char_boundary(1)]);
        let names = cx.observed.matching(kind, &initial).take(500).map(|(_, object)| object.name.as_str());
        let help = did_you_mean(text, names.filter(|name| tenancy.allows_workflow(name))).unwrap_or_default();
        desired
            .findings
            .problem(Reason::ReferenceNotFound, path, format!("the engine has no {kind} {text:?}"))
            .help(help);
    }
    targets
}

fn entitlement<'a>(cx: Context<'a>, entry: &Entry, target: &Target, object: &Object) -> Entitlement<'a> {
    let (catalog, key) = (cx.view.catalog, &entry.declared.key);
    let name = if cx.observed.is_assumed() { &target.id } else { &object.name };
    let tenancy = catalog.tenancy(key);
    if !tenancy.allows_workflow(name) && !tenancy.allows_workflow(&target.id) {
        return Entitlement::BeyondLimits;
    }
    let holder = catalog.policy_of(&target.kind, &target.id, name, object.tags());
    holder.filter(|holder| holder.declared.key != *key).map_or(Entitlement::Granted, Entitlement::HeldBy)
}

fn report_limits(cx: Context<'_>, policy: &ResolvedPolicy<'_>, selector: &Selector, path: &str, desired: &mut Desired) {
    desired.confined = true;
    if cx.observed.is_assumed() && depends_on_the_engine(cx.view.catalog.tenancy(policy.key), selector) {
        return desired.findings.warn(path, LIMITS_UNKNOWN);
    }
    let (namespace, text) = (&policy.key.namespace, selector.label());
    let message = format!("namespace {namespace} may not govern every workflow that {text:?} selects");
    desired
        .findings
        .problem(Reason::Forbidden, path, message)
        .help("narrow it, or the Engine's owner can add to limits.workflows");
}

/// Whether the selector gives an id and the limits names, or the reverse.
fn depends_on_the_engine(tenancy: Tenancy<'_>, selector: &Selector) -> bool {
    let Tenancy::Limited(limits) = tenancy else { return false };
    let looks_like_id = |text: &String| text.len() >= 32 && text.chars().all(|c| c.is_ascii_hexdigit() || c == '-');
    limits.workflows.iter().any(|limit| looks_like_id(limit) != selector.id.is_some())
}
