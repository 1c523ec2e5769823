//! Compares two specs of an Engine.

use std::time::Duration;

use super::governors::globs_meet;
use super::sentence::{Right, Sentence, Sentences};
use super::{AccessChange, Effect, Side, Versions};
use crate::api::{Depth, EngineSpec, Limits};
use crate::grants::{Rules, Tenancy, glob};

pub(super) const THE_ENGINE: &str = "the Engine";

pub(super) fn is_absent(engine: &EngineSpec) -> bool {
    *engine == EngineSpec::default()
}

/// The changes to how soon and how safely the operator reaches the engine.
pub(super) fn compare_settings(old: &EngineSpec, new: &EngineSpec, rules: &dyn Rules) -> Vec<AccessChange> {
    let remark = |effect, what: &str| AccessChange::remark(effect, &THE_ENGINE, what);
    match (is_absent(old), is_absent(new)) {
        (true, false) => return vec![remark(Effect::Widens, "is new, and its credentials go where it points")],
        (false, true) => return vec![remark(Effect::Enforcement, "is removed")],
        _ => {}
    }
    let mut changes = Vec::new();
    let [was, is] = [old, new].map(|engine| engine.interval.as_deref().unwrap_or("5m"));
    let scans = format!("is scanned every {is} instead of every {was}");
    match new.interval_or_default().cmp(&old.interval_or_default()) {
        std::cmp::Ordering::Greater => {
            changes.push(remark(Effect::Widens, &format!("{scans}, so a change by hand lasts longer")));
        }
        std::cmp::Ordering::Less => changes.push(remark(Effect::Enforcement, &scans)),
        std::cmp::Ordering::Equal => {}
    }
    changes.extend(compare_polls(old, new, rules));
    let [was, is] = [old, new].map(|engine| engine.requests_per_minute);
    let [former, present] = [was, is].map(|budget| budget.map_or("its default".to_owned(), |it| it.to_string()));
    let budget = format!("changes requestsPerMinute from {former} to {present}");
    match was.zip(is) {
        _ if was == is => {}
        Some((was, is)) if is > was => changes.push(remark(Effect::Enforcement, &budget)),
        _ => changes.push(remark(Effect::Widens, &format!("{budget}, so revocations may take longer"))),
    }
    match [old, new].map(|engine| engine.allow_insecure_http == Some(true)) {
        [false, true] => changes.push(remark(Effect::Widens, "may now send its credentials over plain HTTP")),
        [true, false] => changes.push(remark(Effect::Narrows, "no longer sends its credentials over plain HTTP")),
        _ => {}
    }
    changes
}

fn compare_polls(old: &EngineSpec, new: &EngineSpec, rules: &dyn Rules) -> Option<AccessChange> {
    let default = rules.polling(new)?.default_interval;
    let [was, is] = [old, new].map(|engine| engine.declared_poll_interval().unwrap_or(default));
    let [former, present] = [old, new].map(|engine| engine.poll_interval.as_deref().unwrap_or("its default"));
    let change = format!("changes pollInterval from {former} to {present}");
    let wait = |interval: Duration| if interval.is_zero() { Duration::MAX } else { interval };
    (wait(is) > wait(was)).then(|| {
        AccessChange::remark(Effect::Widens, &THE_ENGINE, &format!("{change}, so a change by hand lasts longer"))
    })
}

pub(super) fn compare_tenants(versions: Versions<'_>, sentences: &mut Sentences) {
    if versions.old.engine().tenants == versions.new.engine().tenants {
        return;
    }
    for side in Side::BOTH {
        for (namespace, own, other) in tenancies(versions.get(side).engine(), versions.get(side.other()).engine()) {
            let mut tell = |lead, noun, objects: Vec<String>| {
                sentences.add(Sentence::new(side, format!("namespace {namespace}"), Right::Other(lead, noun)), objects);
            };
            match (own, other) {
                (Tenancy::Stranger, _) | (_, Tenancy::Trusted) => {}
                (Tenancy::Trusted, _) => tell("the right to grant", "", vec!["anything".to_owned()]),
                (Tenancy::Limited(limits), Tenancy::Limited(other)) => beyond(limits, other, &mut tell),
                (Tenancy::Limited(limits), Tenancy::Stranger) => {
                    tell("the right to use", "", vec!["this Engine".to_owned()]);
                    let none = Limits { subjects: limits.subjects.clone(), depth: limits.depth, ..Limits::default() };
                    beyond(limits, &none, &mut tell);
                }
            }
        }
    }
}

/// The namespaces that `own` has a tenant for, with each tenancy that some of them may have under the `other` spec.
/// The first match wins, so two globs that overlap in part make a set of their own.
fn tenancies<'a>(own: &'a EngineSpec, other: &'a EngineSpec) -> Vec<(String, Tenancy<'a>, Tenancy<'a>)> {
    let patterns = |engine: &'a EngineSpec| -> Vec<(&'a str, Tenancy<'a>)> {
        let tenants =
            engine.tenants.iter().map(|it| (it, it.limits.as_ref().map_or(Tenancy::Trusted, Tenancy::Limited)));
        tenants.flat_map(|(it, tenancy)| it.namespaces.iter().map(move |name| (name.as_str(), tenancy))).collect()
    };
    let (ours, theirs) = (patterns(own), patterns(other));
    let whole =
        ours.iter().chain(&theirs).map(|(it, _)| ((*it).to_owned(), Tenancy::of(own, it), Tenancy::of(other, it)));
    let mut found: Vec<_> = whole.collect();

    let first_covering = |list: &[(&str, _)], pattern| list.iter().position(|(it, _)| glob::matches(it, pattern));
    let globs = |list: &[(&'a str, Tenancy<'a>)]| -> Vec<_> {
        let globs = list.iter().copied().enumerate().filter(|(_, (pattern, _))| pattern.contains('*'));
        globs
            .map(|(i, (it, tenancy))| (i, it, tenancy, [&ours, &theirs].map(|list| first_covering(list, it))))
            .collect()
    };
    let their_globs = globs(&theirs);
    for (i, a, own, a_covered) in globs(&ours) {
        for (j, b, other, b_covered) in &their_globs {
            let is_shadowed = [a_covered, *b_covered]
                .iter()
                .any(|[ours, theirs]| ours.is_some_and(|it| it < i) || theirs.is_some_and(|it| it < *j));
            if globs_meet(a, b) && !is_shadowed && !glob::matches(a, b) && !glob::matches(b, a) {
                found.push((format!("{a} that also matches {b}"), own, *other));
            }
        }
    }
    found
}

/// Tells what `limits` allow and `other` do not.
fn beyond(limits: &Limits, other: &Limits, tell: &mut dyn FnMut(&'static str, &'static str, Vec<String>)) {
    let [subjects, other_subjects] =
        [limits, other].map(|limits| limits.subjects.clone().unwrap_or_else(|| vec!["*".to_owned()]));
    for (lead, noun, globs, other) in [
        ("the right to grant", "permission", &limits.permissions, &other.permissions),
        ("the right to grant", "role", &limits.builtin_roles, &other.builtin_roles),
        ("the right to govern", "workflow", &limits.workflows, &other.workflows),
        ("the right to act as", "actor", &limits.actors, &other.actors),
        ("the right to grant to or deny", "subject", &subjects, &other_subjects),
    ] {
        tell(lead, noun, globs.iter().filter(|pattern| !glob::any(other, pattern)).cloned().collect());
    }
    let [depth, other_depth] = [limits, other].map(|limits| limits.depth.unwrap_or(Depth::Organization));
    if depth > other_depth {
        tell("the right to grant at", "depth", vec![format!("{depth:?}")]);
    }
    if limits.adopt == Some(true) && other.adopt != Some(true) {
        tell("the right to adopt", "", vec!["hand-made grants".to_owned()]);
    }
}
