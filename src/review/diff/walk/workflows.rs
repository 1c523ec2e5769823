//! Compares who may do what to some workflows.

use std::collections::HashSet;

use super::super::in_force::outcomes;
use super::super::settings::can_narrow;
use super::{Batch, Member, MemberIndex, Reach, Right, Side, Walk};
use crate::api::{Verb, Visibility};
use crate::grants::{Decision, Entry, Findings, Holdings, ResolvedPolicy};
use crate::review::powers::{Power, surplus};

/// A batch's policy in each version.
struct Policies<'b, 'a> {
    batch: &'b Batch,
    more: Option<ResolvedPolicy<'a>>,
    less: Option<ResolvedPolicy<'a>>,
}

impl<'a> Walk<'_, 'a> {
    pub(super) fn workflows(&mut self, batch: &Batch) {
        if self.side == Side::Old && !can_narrow(self.versions, batch) {
            return;
        }
        let resolve = |index: &MemberIndex<'a>, entry: Option<&Entry>| {
            index.view.policy(&entry?.declared.key, &mut Findings::default())
        };
        let policies = Policies {
            batch,
            more: resolve(self.more, batch.policy(self.versions, self.side)),
            less: resolve(self.less, batch.baseline(self.versions, self.side)),
        };
        self.more.verbs().into_iter().for_each(|verb| self.verb(&policies, verb));
        if let Some(policy) = &policies.more {
            let former = policies.less.as_ref().map(|other| &other.owners);
            self.audience(&Right::Other("ownership of", "workflow"), &policy.owners, former, &batch.names);
        }
    }

    fn verb(&mut self, policies: &Policies<'_, 'a>, verb: Verb) {
        let Policies { batch, more, less } = policies;
        let had = self.less.allowed(verb, batch.kind, less.as_ref());
        let had: HashSet<Member> = had.flat_map(|(members, _)| members).collect();
        let mut has = HashSet::new();
        for (members, decision) in self.more.allowed(verb, batch.kind, more.as_ref()) {
            for member in members.iter().copied().filter(|member| !had.contains(member)) {
                let reach = self.cause(policies, member, verb, &decision);
                self.tell(member, Right::Verb(verb), &reach, batch.names.clone());
            }
            has.extend(members);
        }
        // A place on the list counts by itself. The role that it needs may be held outside Git, and another way in
        // may not be in force.
        for (subject, verbs) in more.iter().flat_map(|policy| &policy.access).flatten() {
            let was_named = less.as_ref().and_then(|policy| policy.access.as_ref()?.get(subject)?.get(&verb)).is_some();
            let Some(reach) = verbs.get(&verb).filter(|_| !was_named) else { continue };
            let Some(member) = self.more.position(subject) else { continue };
            let right = match (has.contains(&member), had.contains(&member), self.side) {
                _ if less.as_ref().is_some_and(|policy| self.was_listed(policy, member, verb)) => continue,
                (false, ..) => Right::Listed(verb, self.more.view.catalog.rules().support().product),
                (true, true, Side::New) => Right::Phrase(
                    format!("is now listed for {verb} on"),
                    ", and has that in another way too".to_owned(),
                ),
                (true, ..) => continue,
            };
            self.tell(member, right, reach, batch.names.clone());
        }
    }

    /// Whether the list in `less` admits a member without naming them: it is open, or names a role of theirs.
    fn was_listed(&self, policy: &ResolvedPolicy<'_>, member: Member, verb: Verb) -> bool {
        let admits = |holder: &Holdings<'_>| policy.granting(holder, verb).is_some();
        let admits_in_force = || outcomes(self.less, self.more, member).iter().all(|(holder, _)| admits(holder));
        policy.spec.visibility == Some(Visibility::Team) || admits(self.less.holdings(member)) && admits_in_force()
    }

    /// The chain that makes the difference: to an entry that is new, else to a power that is new.
    fn cause(&mut self, policies: &Policies<'_, 'a>, member: Member, verb: Verb, decision: &Decision) -> Reach {
        let entry = |policy: Option<&ResolvedPolicy<'_>>, holder: &Holdings<'_>| {
            policy?.granting(holder, verb).or_else(|| policy?.owning(holder)).map(|(_, reach)| reach.clone())
        };
        let (holder, other) = (self.more.holdings(member), self.less.holdings(member));
        let named = entry(policies.more.as_ref(), holder);
        let newly_named = named.clone().filter(|_| entry(policies.less.as_ref(), other).is_none());
        let power = || {
            let gained = self.gained.entry(member).or_insert_with(|| {
                let gained = surplus(holder, other).into_iter().filter(|it| it.power != Power::Deny);
                gained.map(|it| (it.name, it.reach.clone())).collect()
            });
            let is_cited = |name: &str| decision.because.iter().any(|reason| reason.contains(name));
            let likeliest = gained.iter().min_by_key(|(name, reach)| (!is_cited(name), reach.via.roles().len()));
            likeliest.map(|(_, reach)| reach.clone())
        };
        newly_named.or_else(power).or(named).unwrap_or_default()
    }
}
