//! The instants at which two versions must be compared, and the periods in which they differ.
//!
//! A subject's access changes only when an entry that concerns it begins or ends. Instants at which the same entries
//! are live are alike, so a rota costs one comparison for each person on it, however many shifts it has.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use jiff::Timestamp;

use super::access_change::Period;
use super::sentence::{Sentence, Sentences, When};
use super::{Side, Versions};
use crate::api::{ActorKind, Key, Span, Spec, Subject, SubjectKind, Verb};
use crate::grants::{Asker, Catalog, Entry};
use crate::review::member_index::Member;

/// All the entries of one resource that give the same to the same subject.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Naming<'a> {
    resource: &'a Key,
    kind: SubjectKind,
    name: &'a str,
    namespace: Option<&'a str>,
    verbs: &'a [Verb],
}

/// A naming that begins or ends later, in one version.
struct Timed {
    side: Side,
    spans: Vec<Span>,
}

/// An instant at which something that concerns a subject begins or ends.
struct Step {
    at: Timestamp,
    /// The first instant at which the same entries were live.
    like: Timestamp,
    changes_old: bool,
    changes_new: bool,
    /// Whether anything begins in the new version.
    begins_in_new: bool,
}

pub(super) struct Timelines {
    /// Members whom the same timed entries concern, with their steps. The first step is now.
    groups: Vec<(Vec<Member>, Vec<Step>)>,
    /// The members that workflows can run as. An escalation path can lead on through them.
    actors: BTreeSet<Member>,
}

impl Timelines {
    pub fn new(versions: Versions<'_>, members: &[Asker], now: Timestamp) -> Self {
        let mut by_name = HashMap::<String, Vec<Member>>::new();
        for (member, asker) in members.iter().enumerate() {
            by_name.entry(asker.subject.name.to_lowercase()).or_default().push(member);
        }
        let find = |names: Vec<&str>| -> BTreeSet<Member> {
            names.iter().filter_map(|name| by_name.get(&name.to_lowercase())).flatten().copied().collect()
        };
        let actors = find(Side::BOTH.into_iter().flat_map(|side| actors(versions.get(side))).collect());
        let [new, old] = Side::BOTH.map(|side| timed_namings(versions.get(side), now));

        let (mut timed, mut concerns) = (Vec::new(), vec![Vec::new(); members.len()]);
        for (side, namings, others) in [(Side::New, &new, &old), (Side::Old, &old, &new)] {
            for (naming, spans) in namings {
                // What an actor gains, everyone who can act as it may gain too.
                let may_grow = others.get(naming) != Some(spans) || spans.iter().any(|it| it.starts_at > Some(now));
                match concerned(versions.get(side), naming).map(find) {
                    Some(some) if !may_grow || some.is_disjoint(&actors) => {
                        for member in some {
                            concerns[member].push(timed.len());
                        }
                    }
                    _ => concerns.iter_mut().for_each(|concern| concern.push(timed.len())),
                }
                timed.push(Timed { side, spans: spans.clone() });
            }
        }
        let mut groups = BTreeMap::<Vec<usize>, Vec<Member>>::new();
        for (member, concern) in concerns.into_iter().enumerate() {
            groups.entry(concern).or_default().push(member);
        }
        let groups = groups.into_iter().map(|(concern, members)| {
            (members, steps(&concern.into_iter().map(|i| &timed[i]).collect::<Vec<_>>(), now))
        });
        Self { groups: groups.collect(), actors }
    }

    /// Each instant to compare at, with the members to compare then.
    pub fn instants(&self) -> impl Iterator<Item = (Timestamp, Vec<Member>)> {
        let mut instants = BTreeMap::<Timestamp, BTreeSet<Member>>::new();
        for (members, steps) in &self.groups {
            for step in steps.iter().filter(|step| step.like == step.at) {
                instants.entry(step.at).or_default().extend(members);
            }
        }
        instants.into_iter().map(|(at, members)| (at, members.union(&self.actors).copied().collect()))
    }

    /// Tells each difference that was found once, with all the periods in which it holds.
    pub fn date(&self, mut found: HashMap<(Member, Timestamp), Sentences>, dated: &mut Sentences) {
        for (members, steps) in &self.groups {
            for member in members {
                let mut instants = BTreeMap::<Sentence, BTreeMap<String, Vec<Timestamp>>>::new();
                for step in steps {
                    for (sentence, objects) in found.remove(&(*member, step.like)).unwrap_or_default().0 {
                        let known = instants.entry(sentence).or_default();
                        for object in objects {
                            known.entry(object).or_default().push(step.like);
                        }
                    }
                }
                for (sentence, objects) in instants {
                    let mut alike = BTreeMap::<Vec<Timestamp>, Vec<String>>::new();
                    for (object, instants) in objects {
                        alike.entry(instants).or_default().push(object);
                    }
                    for (instants, objects) in alike {
                        dated.add(Sentence { when: when(steps, &instants), ..sentence.clone() }, objects);
                    }
                }
            }
        }
    }
}

fn timed_namings(catalog: &Catalog, now: Timestamp) -> BTreeMap<Naming<'_>, Vec<Span>> {
    let mut namings = BTreeMap::<_, Vec<Span>>::new();
    for entry in catalog.entries() {
        let resource = &entry.declared.key;
        let mut add = |kind, name, namespace, verbs, span: Span| {
            if span.bounds().any(|bound| bound > now) {
                namings.entry(Naming { resource, kind, name, namespace, verbs }).or_default().push(span);
            }
        };
        match &entry.in_force {
            Some(Spec::Role(role)) => {
                role.subjects.iter().for_each(|it| add(it.kind, &it.name, it.namespace.as_deref(), &[], it.span()));
            }
            Some(Spec::Policy(policy)) => {
                for it in policy.access.iter().flatten() {
                    add(it.kind, &it.name, it.namespace.as_deref(), &it.verbs, it.span());
                }
            }
            Some(Spec::Grant(grant)) => {
                let own = Span::until(grant.expires_at);
                for it in &grant.granted_to {
                    add(it.kind, &it.name, it.namespace.as_deref(), &[], it.span().within(own));
                }
                // The verb keeps this apart from an entry that lets the service user use itself.
                add(SubjectKind::ServiceUser, &grant.service_user.name, None, &[Verb::Run], own);
            }
            None => {}
        }
    }
    namings
}

/// The names of the identities that a workflow can run as.
fn actors(catalog: &Catalog) -> impl Iterator<Item = &str> {
    let support = catalog.rules().support();
    let by_policy = catalog.entries().filter_map(Entry::policy).flat_map(move |policy| {
        let runs_as_owner =
            support.owner_is_actor || policy.run_as.as_ref().is_some_and(|run_as| run_as.kind == ActorKind::Owner);
        let owner = policy.owner.as_ref().filter(|_| runs_as_owner).map(|owner| owner.name.as_str());
        policy.run_as.as_ref().and_then(|run_as| run_as.name.as_deref()).into_iter().chain(owner)
    });
    let usable = catalog.entries().filter_map(Entry::grant).filter(move |_| !support.granted_to.is_empty());
    by_policy.chain(usable.map(|grant| grant.service_user.name.as_str()))
}

/// The names of all for whom a naming stands at any time. `None` if it may stand for anyone.
fn concerned<'a>(catalog: &'a Catalog, naming: &Naming<'a>) -> Option<Vec<&'a str>> {
    let is_joined = |group: &str| catalog.entries().filter_map(Entry::role).any(|role| role.group() == Some(group));
    match naming.kind {
        SubjectKind::BuiltinRole => return None,
        SubjectKind::Group if is_joined(naming.name) => return None,
        SubjectKind::Role => {}
        _ => return Some(vec![naming.name]),
    }
    let mut pending = vec![naming.resource.role(naming.namespace, naming.name)];
    let (mut seen, mut subjects) = (HashSet::new(), Vec::<&Subject>::new());
    while let Some(role) = pending.pop() {
        if seen.insert(role.clone()) {
            subjects.extend(catalog.get(&role).and_then(Entry::role).into_iter().flat_map(|spec| &spec.subjects));
            pending.extend(catalog.holder_roles(&role).map(|(holder, _)| holder));
        }
    }
    let is_given_by_a_role = |builtin: &Subject| {
        catalog.entries().filter_map(Entry::role).flat_map(|role| &role.includes).any(|it| it.name == builtin.name)
    };
    let is_anyone = subjects.iter().any(|it| match it.kind {
        SubjectKind::BuiltinRole => is_given_by_a_role(it),
        SubjectKind::Group => is_joined(&it.name),
        _ => false,
    });
    (!is_anyone).then(|| subjects.into_iter().map(|subject| subject.name.as_str()).collect())
}

fn steps(timed: &[&Timed], now: Timestamp) -> Vec<Step> {
    let bounds = timed.iter().flat_map(|it| &it.spans).flat_map(|span| span.bounds());
    let instants: BTreeSet<Timestamp> = bounds.filter(|bound| *bound > now).chain([now]).collect();
    let (mut first_seen, mut previous) = (HashMap::new(), Vec::new());
    let step = |at| {
        let live: Vec<bool> = timed.iter().map(|it| it.spans.iter().any(|span| span.contains(at))).collect();
        let [changes_new, changes_old] = Side::BOTH.map(|side| {
            timed.iter().zip(live.iter().zip(&previous)).any(|(it, (is, was))| it.side == side && is != was)
        });
        let begins_in_new =
            timed.iter().zip(live.iter().zip(&previous)).any(|(it, (is, was))| it.side == Side::New && is > was);
        previous.clone_from(&live);
        Step { at, like: *first_seen.entry(live).or_insert(at), changes_old, changes_new, begins_in_new }
    };
    instants.into_iter().map(step).collect()
}

/// The time in which the steps are like one of the sorted `instants`.
fn when(steps: &[Step], instants: &[Timestamp]) -> When {
    let holds = |step: &Step| instants.binary_search(&step.like).is_ok();
    let mut runs = Vec::<(Option<&Step>, Option<&Step>)>::new();
    let mut position = 0;
    for run in steps.chunk_by(|a, b| holds(a) == holds(b)) {
        if holds(&run[0]) {
            runs.push(((position > 0).then_some(&run[0]), steps.get(position + run.len())));
        }
        position += run.len();
    }
    let period = |(start, end): &(Option<&Step>, Option<&Step>)| Period {
        from: start.map(|step| step.at),
        until: end.map(|step| step.at),
    };
    let (start, end) = if let [only] = runs[..] { only } else { (None, None) };
    When {
        periods: runs.iter().map(period).collect(),
        is_extension: start.is_some_and(|it| it.changes_old && !it.changes_new) && end.is_none_or(|it| !it.changes_old),
        ends_in_old_version: end.is_some_and(|it| it.changes_old && !it.begins_in_new),
    }
}
