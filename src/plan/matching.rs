//! Finds the workflows that a policy governs.

use std::collections::BTreeSet;

use super::{Context, Intent, Lookup, Object, Target};
use crate::api::{Matched, Reason, Selector};
use crate::grants::{Entry, ResolvedPolicy, Tenancy, did_you_mean};

pub struct Workflow<'a> {
    pub target: Target,
    pub object: &'a Object,
    /// Another policy has it. The planner blocks every claim on it.
    pub(super) contested: bool,
}

pub(super) fn workflows<'a>(
    cx: Context<'a>,
    entry: &Entry,
    policy: &ResolvedPolicy<'_>,
    intent: &mut Intent,
) -> Vec<Workflow<'a>> {
    let mut found = Vec::new();
    let mut seen = BTreeSet::new();
    for (i, selector) in policy.spec.workflows.iter().enumerate() {
        let path = format!("spec.workflows[{i}]");
        let mut ids = Vec::new();
        for target in candidates(cx, entry, policy, selector, &path, intent) {
            intent.reads.targets.insert(target.clone());
            match cx.observed.get(&target) {
                Lookup::Found(object) => {
                    let Some(contested) = admit(cx, policy, selector, &target, object, &path, intent) else { continue };
                    ids.push(target.id.clone());
                    if seen.insert(target.clone()) {
                        found.push(Workflow { target, object, contested });
                    }
                }
                Lookup::Unknown => {
                    ids.push(target.id.clone());
                    intent.unknown.targets.insert(target);
                }
                Lookup::Absent => {}
            }
        }
        if selector.name.is_some() && !ids.is_empty() && !cx.observed.is_assumed() {
            intent.matched.push(Matched { selector: selector.to_string(), ids });
        }
    }
    found
}

/// What the selector matched before, and what it matches now.
fn candidates(
    cx: Context<'_>,
    entry: &Entry,
    policy: &ResolvedPolicy<'_>,
    selector: &Selector,
    path: &str,
    intent: &mut Intent,
) -> BTreeSet<Target> {
    let (kind, text) = (selector.object_kind(), selector.text());
    let exists = |target: &Target| !matches!(cx.observed.get(target), Lookup::Absent);
    let mut targets: BTreeSet<Target> =
        entry.pinned(selector).iter().map(|id| Target::new(kind, id)).filter(exists).collect();
    if selector.id.is_some() || cx.observed.is_assumed() {
        intent.reads.targets.insert(Target::new(kind, text));
        targets.extend(Some(Target::new(kind, text)).filter(exists));
    } else {
        intent.reads.names.insert((kind, text.to_owned()));
        let pinned = targets.clone();
        targets.extend(cx.observed.matching(kind, text).map(|(target, _)| target));
        if policy.actor.is_some() && targets.len() > 1.max(pinned.len()) {
            let message = format!(
                "{} workflows answer to {text:?}, and a policy that names an actor needs exactly one",
                targets.len()
            );
            intent.findings.problem(Reason::Conflict, path, message).help("select the workflow by id");
            return pinned;
        }
    }
    if targets.is_empty() && selector.is_glob() {
        if cx.observed.has_searched(kind, text) {
            intent.findings.warn(path, format!("no {kind} matches {text:?} yet"));
        }
    } else if targets.is_empty() {
        // Near spellings are offered only from what the namespace may govern, so that they reveal nothing else.
        let tenancy = cx.view.catalog.tenancy(policy.key);
        let initial = format!("{}*", &text[..text.ceil_char_boundary(1)]);
        let names = cx.observed.matching(kind, &initial).take(500).map(|(_, object)| object.name.as_str());
        let help = did_you_mean(text, names.filter(|name| tenancy.allows_workflow(name))).unwrap_or_default();
        intent
            .findings
            .problem(Reason::ReferenceNotFound, path, format!("the engine has no {kind} {text:?}"))
            .help(help);
    }
    targets
}

/// `None` if the workflow is beyond the namespace's limits; else whether an older policy has it.
fn admit(
    cx: Context<'_>,
    policy: &ResolvedPolicy<'_>,
    selector: &Selector,
    target: &Target,
    object: &Object,
    path: &str,
    intent: &mut Intent,
) -> Option<bool> {
    let catalog = cx.view.catalog;
    let tenancy = catalog.tenancy(policy.key);
    let name = if cx.observed.is_assumed() { &target.id } else { &object.name };
    if !tenancy.allows_workflow(name) && !tenancy.allows_workflow(&target.id) {
        if cx.observed.is_assumed() && depends_on_the_engine(tenancy, selector) {
            intent.findings.warn(path, "only the engine can tell whether this is within the namespace's limits");
        } else {
            let message = format!(
                "namespace {} may not govern every workflow that {:?} selects",
                policy.key.namespace,
                selector.text()
            );
            intent
                .findings
                .problem(Reason::Forbidden, path, message)
                .help("narrow it, or the Engine's owner can add to limits.workflows");
        }
        intent.confined = true;
        return None;
    }
    let holder = catalog
        .policy_of(&target.kind, &target.id, name)
        .map(|entry| &entry.declared.key)
        .filter(|holder| *holder != policy.key);
    if let Some(holder) = holder {
        let message = format!("{} belongs to the older {holder}", cx.observed.describe(target));
        intent
            .findings
            .problem(Reason::Conflict, path, message)
            .help("a workflow has one policy: merge the two, or narrow a selector");
    }
    Some(holder.is_some())
}

/// Whether the selector gives an id and the limits names, or the reverse.
fn depends_on_the_engine(tenancy: Tenancy<'_>, selector: &Selector) -> bool {
    let Tenancy::Limited(limits) = tenancy else { return false };
    let looks_like_id = |text: &String| text.len() >= 32 && text.chars().all(|c| c.is_ascii_hexdigit() || c == '-');
    limits.workflows.iter().any(|limit| looks_like_id(limit) != selector.id.is_some())
}
