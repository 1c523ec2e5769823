//! The change in access between two states of one Engine's resources.
//!
//! One walk finds what a state gives and another does not. It runs both ways: for widenings, then for narrowings.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use jiff::Timestamp;

use super::AccessReader;
use super::access_change::{AccessChange, Effect, Right, Sentence, Sentences};
use super::escalation::{Escalation, escalations};
use super::matrix::{governing, selectors};
use super::member_index::{Member, MemberIndex, label};
use super::powers::{Power, surplus};
use crate::api::{ActorKind, DeletionPolicy, Depth, Key, Kind, Limits, Mode, PolicySpec, Verb, Visibility};
use crate::grants::{
    Audience, Catalog, Decision, Entry, Findings, Holdings, Reach, ResolvedPolicy, Tenancy, View, glob,
};

const NEEDS_MORE: &str = ", given a general right that no Role here gives";

/// Every change in access from `old` to `new`. Widenings come first, and among them the new escalation paths.
pub fn compare(old: &Catalog, new: &Catalog, access_reader: &dyn AccessReader, now: Timestamp) -> Vec<AccessChange> {
    let members = MemberIndex::subjects_of(&[old, new]);
    let (before, after) =
        (MemberIndex::new(View::of(old, now), members.clone()), MemberIndex::new(View::of(new, now), members));
    let paths = (escalations(&before, access_reader), escalations(&after, access_reader));
    let mut access_changes = paths_beyond(Effect::Widens, &paths.1, &paths.0);
    access_changes.extend(paths_beyond(Effect::Narrows, &paths.0, &paths.1));

    let mut sentences = Sentences::default();
    for (effect, more, less) in [(Effect::Widens, &after, &before), (Effect::Narrows, &before, &after)] {
        let mut walk = Walk { effect, more, less, sentences: &mut sentences, gained: HashMap::new() };
        walk.workflows();
        (0..more.members.len()).for_each(|member| walk.powers(member));
        walk.service_users();
        walk.tenants();
        walk.take_overs();
    }
    access_changes.extend(sentences.into_access_changes());
    access_changes.extend(connection(old, new).into_iter().chain(enforcement(old, new)));
    access_changes.sort_by_key(|access_change| access_change.effect);
    access_changes
}

fn remark(effect: Effect, subject: String, what: &str) -> AccessChange {
    let summary = format!("{subject} {what}");
    AccessChange { effect, escalation: false, subject, summary, verbs: Vec::new(), objects: Vec::new(), via: None }
}

fn paths_beyond(effect: Effect, more: &[Escalation], less: &[Escalation]) -> Vec<AccessChange> {
    let known: BTreeMap<_, _> = less.iter().map(|path| ((&path.subject, &path.actor), path)).collect();
    let beyond = more.iter().filter_map(|path| {
        let same = known.get(&(&path.subject, &path.actor)).filter(|known| known.controls || !path.controls);
        let had: HashSet<&str> = same.into_iter().flat_map(|known| &known.gains).map(String::as_str).collect();
        // A permission under conditions is no news to someone who could reach it without them.
        let is_new = |gain: &&String| {
            !had.contains(gain.as_str()) && gain.split_once(" where ").is_none_or(|(bare, _)| !had.contains(bare))
        };
        let gains: Vec<String> = path.gains.iter().filter(is_new).cloned().collect();
        (!gains.is_empty()).then(|| Escalation { gains, ..path.clone() })
    });
    let lead = if effect == Effect::Widens { "new escalation path" } else { "closed escalation path" };
    beyond
        .map(|path| AccessChange {
            summary: format!("{lead}: {}", path.summary()),
            escalation: true,
            objects: path.gains,
            ..remark(effect, path.subject, "")
        })
        .collect()
}

/// A changed address or Secret counts as a widening, since the credentials are sent wherever the Engine points.
fn connection(old: &Catalog, new: &Catalog) -> Option<AccessChange> {
    let [before, after] = [old, new].map(|it| (it.rules().urls(it.engine()), &it.engine().credentials_ref));
    (before != after).then(|| remark(Effect::Widens, "the Engine".to_owned(), "changes its address or credentials"))
}

fn enforcement(old: &Catalog, new: &Catalog) -> impl Iterator<Item = AccessChange> {
    old.keys().into_iter().filter_map(|key| {
        let before = old.get(&key)?.declared.controls;
        let what = match new.get(&key).map(|entry| entry.declared.controls) {
            None if before.mode == Mode::Observe || before.deletion_policy == DeletionPolicy::Retain => {
                "is removed, but its grants stay in the engine"
            }
            None if old.get(&key)?.policy().is_some_and(sets_more_than_access) => {
                "is removed, but the owner, visibility and actor that it set stay in the engine"
            }
            Some(after) if (before.mode, after.mode) == (Mode::Observe, Mode::Enforce) => "is now enforced",
            Some(after) if before.mode != after.mode => "is no longer enforced, only observed",
            Some(after) if after.suspend && !before.suspend => "is suspended",
            Some(after) if before.suspend && !after.suspend => "is resumed",
            Some(after) if before.deletion_policy != after.deletion_policy => match after.deletion_policy {
                DeletionPolicy::Retain => "will leave its grants when it is deleted",
                DeletionPolicy::Revoke => "will revoke its grants when it is deleted",
            },
            Some(after) if (after.suspend || after.mode == Mode::Observe) && is_edited(old, new, &key) => {
                "is edited, but not enforced, so the engine will not follow"
            }
            _ => return None,
        };
        Some(remark(Effect::Enforcement, key.to_string(), what))
    })
}

fn sets_more_than_access(policy: &PolicySpec) -> bool {
    policy.owner.is_some() || policy.visibility.is_some() || policy.run_as.is_some()
}

fn is_edited(old: &Catalog, new: &Catalog, key: &Key) -> bool {
    old.get(key).map(|entry| &entry.in_force) != new.get(key).map(|entry| &entry.in_force)
}

/// Finds what `more` gives and `less` does not.
struct Walk<'w, 'a> {
    effect: Effect,
    more: &'w MemberIndex<'a>,
    less: &'w MemberIndex<'a>,
    sentences: &'w mut Sentences,
    /// The powers that each member has only in `more`, once they have been asked for.
    gained: HashMap<Member, Vec<(String, Reach)>>,
}

/// Workflows that have the same policy as each other, in both states.
struct Batch<'a> {
    kind: &'static str,
    names: Vec<String>,
    more: Option<ResolvedPolicy<'a>>,
    less: Option<ResolvedPolicy<'a>>,
}

impl<'a> Walk<'_, 'a> {
    /// A sentence about a right that `more` gives. `other_until` is set if `less` gives it too, but for less long.
    fn sentence(&self, subject: String, right: Right, reach: &Reach, other_until: Option<Timestamp>) -> Sentence {
        let until = reach.expires_at.map(|at| format!(" until {at}"));
        let (action, terms) = match (self.effect, other_until) {
            (Effect::Widens, None) => ("gains", until.unwrap_or_default()),
            (Effect::Widens, Some(was)) => {
                ("keeps", format!("{} instead of until {was}", until.as_deref().unwrap_or(" for good")))
            }
            (_, None) => ("loses", String::new()),
            (_, Some(at)) => ("loses", format!(" from {at}")),
        };
        Sentence { effect: self.effect, subject, right, action, via: reach.via.to_string(), terms }
    }

    fn tell(&mut self, subject: String, right: Right, objects: impl IntoIterator<Item = String>) {
        self.sentences.add(self.sentence(subject, right, &Reach::default(), None), objects);
    }

    fn audience(&mut self, right: &Right, more: &Audience, less: Option<&Audience>, objects: &[String]) {
        for (subject, reach) in more {
            let other_until = less.and_then(|less| less.get(subject)).map(Reach::until);
            if other_until.is_none_or(|until| until < reach.until()) {
                self.sentences.add(self.sentence(label(subject), right.clone(), reach, other_until), objects.to_vec());
            }
        }
    }

    fn workflows(&mut self) {
        let (more, less) = (self.more.view, self.less.view);
        let (ours, theirs) = (selectors(more.catalog), selectors(less.catalog));
        let mut batches = BTreeMap::<_, Vec<String>>::new();
        for selector in ours.keys().chain(theirs.keys()).collect::<BTreeSet<_>>() {
            let keys = (governing(more.catalog, &ours, *selector), governing(less.catalog, &theirs, *selector));
            batches.entry((selector.kind, keys)).or_default().push(selector.label());
        }
        let resolve = |view: View<'a>, key: Option<&Key>| view.policy(key?, &mut Findings::default());
        for ((kind, keys), names) in batches {
            let batch = Batch { kind, names, more: resolve(more, keys.0), less: resolve(less, keys.1) };
            self.more.verbs().into_iter().for_each(|verb| self.verb(&batch, verb));
            self.settings(&batch);
        }
    }

    fn verb(&mut self, batch: &Batch<'a>, verb: Verb) {
        let had = self.less.allowed(verb, batch.kind, batch.less.as_ref());
        let had: HashSet<Member> = had.flat_map(|(members, _)| members).collect();
        let (mut has, mut told) = (HashSet::new(), HashSet::new());
        for (members, decision) in self.more.allowed(verb, batch.kind, batch.more.as_ref()) {
            for member in members.iter().copied().filter(|member| !had.contains(member)) {
                let (subject, reach) = (self.more.subject(member), self.cause(batch, member, verb, &decision));
                self.sentences.add(self.sentence(label(subject), Right::Verb(verb), &reach, None), batch.names.clone());
                told.insert(subject);
            }
            has.extend(members);
        }
        // An `access` entry counts even if no Role gives the general right that it also needs: that may be held outside
        // Git.
        for (subject, verbs) in batch.more.iter().flat_map(|policy| &policy.access).flatten() {
            let Some(reach) = verbs.get(&verb).filter(|_| !told.contains(subject)) else { continue };
            let other = batch.less.as_ref().and_then(|policy| policy.access.as_ref()?.get(subject)?.get(&verb));
            let is_enough = self.more.position(subject).is_some_and(|member| has.contains(&member));
            if other.map_or(!is_enough, |other| other.until() < reach.until()) {
                let mut sentence = self.sentence(label(subject), Right::Verb(verb), reach, other.map(Reach::until));
                sentence.terms += if is_enough { "" } else { NEEDS_MORE };
                self.sentences.add(sentence, batch.names.clone());
            }
        }
    }

    /// The chain that makes the difference: to an entry that is new, else to a power that is new.
    fn cause(&mut self, batch: &Batch<'a>, member: Member, verb: Verb, decision: &Decision) -> Reach {
        let entry = |policy: Option<&ResolvedPolicy<'_>>, holder: &Holdings<'_>| {
            policy?.granting(holder, verb).or_else(|| policy?.owning(holder)).map(|(_, reach)| reach.clone())
        };
        let (holder, other) = (self.more.holdings(member), self.less.holdings(member));
        let named = entry(batch.more.as_ref(), holder);
        let newly_named = named.clone().filter(|_| entry(batch.less.as_ref(), other).is_none());
        let power = || {
            let gained = self.gained.entry(member).or_insert_with(|| {
                let gained = surplus(holder, other).into_iter().filter(|it| it.power != Power::Deny);
                gained.filter(|it| it.other_until.is_none()).map(|it| (it.name, it.reach.clone())).collect()
            });
            let is_cited = |name: &str| decision.because.iter().any(|reason| reason.contains(name));
            let likeliest = gained.iter().min_by_key(|(name, reach)| (!is_cited(name), reach.via.roles().len()));
            likeliest.map(|(_, reach)| reach.clone())
        };
        newly_named.or_else(power).or(named).unwrap_or_default()
    }

    fn settings(&mut self, batch: &Batch<'a>) {
        let Some(policy) = &batch.more else { return };
        let (other, names) = (batch.less.as_ref(), &batch.names);
        self.audience(&Right::Other("ownership of", "workflow"), &policy.owners, other.map(|it| &it.owners), names);
        let audience = match (policy.spec.visibility, other.and_then(|other| other.spec.visibility)) {
            (_, Some(Visibility::Team)) => None,
            (Some(Visibility::Team), _) => Some("everyone with the general right"),
            (Some(Visibility::Admin), was) if was != Some(Visibility::Admin) => Some("every admin"),
            _ => None,
        };
        if let Some(audience) = audience {
            self.tell(audience.to_owned(), Right::Other("access to", "workflow"), names.clone());
        }
        let run_as = policy.spec.run_as.as_ref().filter(|it| Some(*it) != other.and_then(|it| it.spec.run_as.as_ref()));
        // Running as whoever starts it adds nothing to what they hold.
        if let Some(run_as) = run_as.filter(|run_as| run_as.kind != ActorKind::Initiator) {
            let actor = format!("{:?} {}", run_as.kind, run_as.name.as_deref().unwrap_or_default());
            let subject = actor.trim_end().to_owned();
            let sentence = self.sentence(subject, Right::Other("the actor of", "workflow"), &Reach::default(), None);
            let action = if self.effect == Effect::Widens { "becomes" } else { "is no longer" };
            self.sentences.add(Sentence { action, ..sentence }, names.clone());
        }
    }

    fn powers(&mut self, member: Member) {
        let (holder, other) = (self.more.holdings(member), self.less.holdings(member));
        let subject = || label(self.more.subject(member));
        for found in surplus(holder, other) {
            let right = match found.power {
                Power::BuiltinRole => Right::Other("", "role"),
                Power::Permission => Right::Other("", "permission"),
                Power::Deny => Right::Other("a Deny on", "permission"),
            };
            let mut sentence = self.sentence(subject(), right, found.reach, found.other_until);
            if found.power == Power::Deny {
                sentence.effect = if self.effect == Effect::Widens { Effect::Narrows } else { Effect::Widens };
            }
            self.sentences.add(sentence, [found.name]);
        }
        // What an engine's own block means cannot be weighed here, so any change to one may widen.
        let blocks = |holder: &Holdings<'_>| -> BTreeMap<String, Reach> {
            let given = holder.roles.iter().flat_map(|role| role.spec.blocks().map(move |(_, block)| (block, role)));
            given.map(|(block, role)| (block.to_string(), role.reach.clone())).collect()
        };
        let had = blocks(other);
        for (block, reach) in blocks(holder) {
            let other_until = had.get(&block).map(Reach::until);
            if other_until.is_none_or(|until| until < reach.until()) {
                self.sentences.add(self.sentence(subject(), Right::Other("", "setting"), &reach, other_until), [block]);
            }
        }
    }

    fn service_users(&mut self) {
        for spec in self.more.view.catalog.entries_of(Kind::ServiceUserGrant).into_iter().filter_map(Entry::grant) {
            let name = &spec.service_user.name;
            let (Some(grant), other) = (self.more.view.grant_for(name), self.less.view.grant_for(name)) else {
                continue;
            };
            let (other, objects) = (other.as_ref(), [name.clone()]);
            self.audience(
                &Right::Other("use of", "service user"),
                &grant.granted_to,
                other.map(|it| &it.granted_to),
                &objects,
            );

            // Whoever can read the Secret is the service user.
            let [receiver, former] = [Some(&grant), other].map(|grant| {
                let grant = grant?;
                let secret = format!("Secret {}/{}", grant.key.namespace, grant.spec.credentials_secret_name.as_ref()?);
                let reach = Reach { expires_at: grant.spec.expires_at, ..Reach::default() };
                Some((secret, reach))
            });
            if let Some((secret, reach)) = receiver {
                let other_until = former.filter(|(was, _)| *was == secret).map(|(_, reach)| reach.until());
                if other_until.is_none_or(|until| until < reach.until()) {
                    let right = Right::Other("the credentials of", "service user");
                    self.sentences.add(self.sentence(secret, right, &reach, other_until), objects);
                }
            }

            let Some(consent) = &grant.spec.consent else { continue };
            let permissions = consent.permissions.iter().filter(|it| !other.is_some_and(|other| other.consents_to(it)));
            self.tell(label(&grant.service_user), Right::Other("consent to", "permission"), permissions.cloned());
            let namespaces = consent.namespaces.clone().unwrap_or_else(|| vec![grant.key.namespace.clone()]);
            let namespaces = namespaces.into_iter().filter(|it| !other.is_some_and(|other| other.covers_namespace(it)));
            self.tell(label(&grant.service_user), Right::Other("consent to serve", "namespace"), namespaces);
        }
    }

    /// A resource with `takeOver` replaces the access that limited namespaces declare, on objects that they hold.
    fn take_overs(&mut self) {
        let (more, less) = (self.more.view.catalog, self.less.view.catalog);
        for key in more.entries().filter(|entry| entry.takes_over()).map(|entry| &entry.declared.key) {
            if !less.get(key).is_some_and(Entry::takes_over) {
                let right = Right::Other("the right to take over", "");
                self.tell(key.to_string(), right, ["what limited namespaces hold".to_owned()]);
            }
        }
    }

    /// Compares tenant limits. Each namespace pattern is looked up as if it were a name, and so stands for the
    /// namespaces that only it matches.
    fn tenants(&mut self) {
        let (more, less) = (self.more.view.catalog.engine(), self.less.view.catalog.engine());
        for namespace in more.tenants.iter().chain(&less.tenants).flat_map(|tenant| &tenant.namespaces) {
            let subject = || format!("namespace {namespace}");
            let (limits, other) = match (Tenancy::of(more, namespace), Tenancy::of(less, namespace)) {
                (Tenancy::Stranger, _) | (_, Tenancy::Trusted) => continue,
                (Tenancy::Trusted, _) => {
                    self.tell(subject(), Right::Other("the right to grant", ""), ["anything".to_owned()]);
                    continue;
                }
                (Tenancy::Limited(limits), Tenancy::Limited(other)) => (limits, other.clone()),
                (Tenancy::Limited(limits), Tenancy::Stranger) => {
                    (limits, Limits { subjects: limits.subjects.clone(), depth: limits.depth, ..Limits::default() })
                }
            };
            let [subjects, other_subjects] =
                [limits, &other].map(|limits| limits.subjects.clone().unwrap_or_else(|| vec!["*".to_owned()]));
            for (lead, noun, globs, other) in [
                ("the right to grant", "permission", &limits.permissions, &other.permissions),
                ("the right to grant", "role", &limits.builtin_roles, &other.builtin_roles),
                ("the right to govern", "workflow", &limits.workflows, &other.workflows),
                ("the right to act as", "actor", &limits.actors, &other.actors),
                ("the right to grant to or deny", "subject", &subjects, &other_subjects),
            ] {
                let beyond = globs.iter().filter(|pattern| !glob::any(other, pattern));
                self.tell(subject(), Right::Other(lead, noun), beyond.cloned());
            }
            let [depth, other_depth] = [limits, &other].map(|limits| limits.depth.unwrap_or(Depth::Organization));
            let deeper = (depth > other_depth).then(|| format!("{depth:?}"));
            self.tell(subject(), Right::Other("the right to grant at", "depth"), deeper);
            let adopts = limits.adopt == Some(true) && other.adopt != Some(true);
            self.tell(subject(), Right::Other("the right to adopt", ""), adopts.then(|| "hand-made grants".to_owned()));
        }
    }
}
