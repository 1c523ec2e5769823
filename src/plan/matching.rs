//! Finds the workflows that a policy governs.

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::{Context, Desired, Lookup, Object, Target, Workflow, claim};
use crate::api::{Matched, Reason, Selector, json_size};
use crate::grants::{Entry, ResolvedPolicy, Tenancy, awaited_workflow, did_you_mean, glob, listing};

const MAX_NAME_LENGTH: usize = 256;
const ONE_POLICY: &str = "a workflow has one policy: merge the two, or narrow a selector";
const LIMITS_UNKNOWN: &str = "only the engine can tell whether this is within the namespace's limits";

/// Whether a policy gets a workflow that it selects.
#[derive(Clone, Copy)]
enum Entitlement<'a> {
    Granted,
    BeyondLimits,
    HeldBy(&'a Entry),
    /// The policy is a fallback, and another selects the workflow.
    NotNeeded,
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
                let entitlement = entitlement(cx, entry, &target, object);
                // A fallback that read every workflow would be planned again with each edit of any policy.
                desired.reads.targets.extend((!matches!(entitlement, Entitlement::NotNeeded)).then(|| target.clone()));
                match entitlement {
                    Entitlement::Granted => found.push(Workflow { target: target.clone(), object }),
                    Entitlement::HeldBy(holder) => {
                        let conflict = entry.conflict_with(holder, &path, &cx.observed.describe(&target), ONE_POLICY);
                        desired.findings.problems.push(conflict);
                    }
                    Entitlement::BeyondLimits | Entitlement::NotNeeded => {}
                }
                entitlement
            });
            is_beyond_limits |= matches!(entitlement, Entitlement::BeyondLimits);
            ids.extend(matches!(entitlement, Entitlement::Granted).then_some(target.id));
        }
        if is_beyond_limits {
            report_limits(cx, policy, selector, &path, desired);
        }
        if let Some(matched) = record_of(cx, entry, selector, ids) {
            if !desired.spend(json_size(&matched) + 1) {
                return Vec::new();
            }
            desired.matched.push(matched);
        }
    }
    if !policy.spec.workflows.iter().all(|selector| is_looked_up(cx, selector)) {
        desired.matched.extend(held_through_former_selectors(entry, &policy.spec.workflows));
    }
    update_awaiting(entry, &judged, desired);
    found
}

/// Whether all that the selector matches is known. Before the first scan, it may not be.
fn is_looked_up(cx: Context<'_>, selector: &Selector) -> bool {
    let name = if selector.tag.is_some() { "*" } else { selector.text() };
    selector.id.is_some() || cx.observed.has_searched(selector.object_kind(), name)
}

/// A new selector may match these too. If they were let go before that is known, an older rival would get them.
fn held_through_former_selectors(entry: &Entry, selectors: &[Selector]) -> Vec<Matched> {
    let present: BTreeSet<String> = selectors.iter().map(Selector::to_string).collect();
    let former = entry.saved.matched.iter().filter(|matched| !present.contains(&matched.selector));
    let held = former.map(|matched| {
        let ids = matched.ids.iter().filter(|id| entry.holds_workflow(matched.kind(), id)).cloned().collect();
        Matched { selector: matched.selector.clone(), ids, name: None }
    });
    held.filter(|matched| !matched.ids.is_empty()).collect()
}

/// What the status keeps of a selector. One by id pins nothing, but its workflow's name helps once that has gone.
fn record_of(cx: Context<'_>, entry: &Entry, selector: &Selector, ids: Vec<String>) -> Option<Matched> {
    if cx.observed.is_assumed() {
        return None;
    }
    let Some(id) = &selector.id else {
        return (!ids.is_empty()).then(|| Matched { selector: selector.to_string(), ids, name: None });
    };
    let seen = cx.observed.get(&Target::new(selector.object_kind(), id)).seen().filter(|_| !ids.is_empty());
    let name = seen.map(|workflow| &workflow.name).or_else(|| entry.matched_by(selector)?.name.as_ref());
    let name = name.filter(|name| !name.is_empty() && *name != id)?;
    let name = name[..name.floor_char_boundary(MAX_NAME_LENGTH)].to_owned();
    Some(Matched { selector: selector.to_string(), ids: Vec::new(), name: Some(name) })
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
    if catalog.tenancy(key).allows_workflow("") {
        match against(entry, catalog.policy_of(&target.kind, "", "", selector.tag.as_slice())) {
            Entitlement::HeldBy(holder) => {
                desired.findings.problems.push(entry.conflict_with(holder, path, &target.to_string(), ONE_POLICY));
                return None;
            }
            Entitlement::NotNeeded => return None,
            Entitlement::Granted | Entitlement::BeyondLimits => {}
        }
    } else {
        desired.findings.warn(path, LIMITS_UNKNOWN);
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
        warn_of_renames(cx, selector, &pinned, path, desired);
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
    } else if let Some(name) = entry.matched_by(selector).and_then(|it| it.name.as_ref()).filter(|_| targets.is_empty())
    {
        let tenancy = cx.view.catalog.tenancy(policy.key);
        let namesake =
            cx.observed.matching(kind, name).find(|(_, it)| it.name == *name && tenancy.allows_workflow(name));
        let help =
            namesake.map(|(target, _)| format!("{} has that name now, and this policy does not govern it", target.id));
        let message = format!("the engine has no {kind} {text:?}, which was called {name:?}");
        desired.findings.problem(Reason::ReferenceNotFound, path, message).help(help.unwrap_or_default());
    } else if targets.is_empty() {
        // Near spellings are offered only from what the namespace may govern, so that they reveal nothing else.
        let tenancy = cx.view.catalog.tenancy(policy.key);
        // In a large engine only some names are compared, and most mistakes leave the first letter as it is.
        let initial = &text[..text.ceil_char_boundary(1)];
        let patterns = [initial.to_uppercase(), initial.to_lowercase(), String::new()].map(|start| start + "*");
        let nearby = patterns.iter().flat_map(|pattern| cx.observed.matching(kind, pattern).take(500));
        let names = nearby.map(|(_, object)| object.name.as_str());
        let help = did_you_mean(text, names.filter(|name| tenancy.allows_workflow(name))).unwrap_or_default();
        desired
            .findings
            .problem(Reason::ReferenceNotFound, path, format!("the engine has no {kind} {text:?}"))
            .help(help);
    }
    targets
}

/// A rename does not escape a policy, but the manifest then no longer tells a reader what it governs.
fn warn_of_renames(cx: Context<'_>, selector: &Selector, pinned: &BTreeSet<Target>, path: &str, desired: &mut Desired) {
    let names = pinned.iter().filter_map(|target| Some(&cx.observed.get(target).seen()?.name));
    let renamed = names.filter(|name| !glob::matches(selector.text(), name)).map(|name| format!("{name:?}"));
    let renamed = listing(renamed, 3);
    if !renamed.is_empty() {
        let message = format!("{:?} still governs what has been renamed to {renamed}", selector.text());
        desired.findings.warn(path, message);
    }
}

fn entitlement<'a>(cx: Context<'a>, entry: &Entry, target: &Target, object: &Object) -> Entitlement<'a> {
    let (catalog, key) = (cx.view.catalog, &entry.declared.key);
    let name = if cx.observed.is_assumed() { &target.id } else { &object.name };
    let tenancy = catalog.tenancy(key);
    if !tenancy.allows_workflow(name) && !tenancy.allows_workflow(&target.id) {
        return Entitlement::BeyondLimits;
    }
    against(entry, catalog.policy_of(&target.kind, &target.id, name, object.tags()))
}

/// What a policy gets of a workflow that `holder` governs.
fn against<'a>(entry: &Entry, holder: Option<&'a Entry>) -> Entitlement<'a> {
    match holder.filter(|holder| holder.declared.key != entry.declared.key) {
        Some(holder) if entry.is_fallback() && !holder.is_fallback() => Entitlement::NotNeeded,
        // It writes nothing, and shows what it would change once it is enforced.
        Some(holder) if holder.is_fallback() && !entry.is_fallback() && entry.observes() => Entitlement::Granted,
        Some(holder) => Entitlement::HeldBy(holder),
        None => Entitlement::Granted,
    }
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
