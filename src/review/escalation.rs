//! Who can reach what they do not hold: through a workflow's actor, through a service user, by editing a
//! restriction away, or by granting it to themselves.

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

use serde::Serialize;

use super::AccessReader;
use super::member_index::{Member, MemberIndex, label};
use super::powers::{Power, surplus};
use crate::api::{ActorKind, Key, Kind, PolicySpec, Selector, SubjectKind, Verb, WORKFLOW};
use crate::grants::{
    Asker, Attributes, Audience, Entry, Findings, Holdings, Reach, ResolvedPolicy, SubjectId, View, listing,
};

#[derive(Clone, Debug, Serialize)]
pub struct Escalation {
    pub subject: String,
    /// The identity that they can act as. `None` if they lift a restriction or grant to themselves instead.
    pub actor: Option<String>,
    /// Whether they choose what is done, rather than only start it.
    pub controls: bool,
    pub path: Vec<String>,
    pub gains: Vec<String>,
}

impl Escalation {
    pub fn summary(&self) -> String {
        format!("{} can reach {}: {}", self.subject, listing(&self.gains, 3), self.path.join(", then "))
    }
}

/// An identity that a workflow runs as. `None` is the engine's own system identity.
type Actor = Option<SubjectId>;

/// One member's way to act as another identity.
#[derive(Clone)]
struct Step {
    member: Member,
    actor: Actor,
    controls: bool,
    how: String,
}

struct Search<'s, 'a> {
    member_index: &'s MemberIndex<'a>,
    access_reader: &'s dyn AccessReader,
    /// Those whose own rules may let them use a service user that is not granted to them.
    users_by_rule: OnceCell<Vec<Member>>,
}

/// Every path: the shortest from each subject to each identity, and one for all the restrictions that they can lift.
pub(super) fn escalations(member_index: &MemberIndex<'_>, access_reader: &dyn AccessReader) -> Vec<Escalation> {
    let view = View { foresees: true, ..member_index.view };
    let foreseeing =
        view.catalog.rules().support().conditions.then(|| MemberIndex::new(view, member_index.members.clone()));
    let member_index = foreseeing.as_ref().unwrap_or(member_index);
    let search = Search { member_index, access_reader, users_by_rule: OnceCell::new() };
    let mut steps = BTreeMap::<Member, BTreeMap<Actor, Step>>::new();
    let (editors, mut lifted) = (search.editors(), BTreeMap::<Member, Vec<String>>::new());
    let (catalog, mut found) = (member_index.view.catalog, Vec::new());
    for entry in [Kind::ServiceUserGrant, Kind::WorkflowPolicy].into_iter().flat_map(|kind| catalog.entries_of(kind)) {
        let policy = member_index.view.policy(&entry.declared.key, &mut Findings::default());
        for step in search.uses(entry).chain(policy.iter().flat_map(|policy| search.runs(policy))) {
            let known = steps.entry(step.member).or_default();
            if known.get(&step.actor).is_none_or(|known| step.controls && !known.controls) {
                known.insert(step.actor.clone(), step);
            }
        }
        if let Some(policy) = &policy {
            found.extend(search.borrowers(policy));
            for member in search.lifters(&editors, policy) {
                lifted.entry(member).or_default().extend(workflows(policy.spec));
            }
        }
    }
    found.extend(steps.keys().flat_map(|member| search.paths(*member, &steps)));
    found.extend(lifted.into_iter().map(|(member, workflows)| search.lift(member, &workflows)));
    found.extend(search.self_grants().into_iter().map(|(_, escalation)| escalation));
    found.sort_by(|a, b| (!a.controls, &a.subject, &a.actor).cmp(&(!b.controls, &b.subject, &b.actor)));
    found
}

/// Warns of one escalation path for each resource that opens one of its own. Stopping at the first keeps `validate` linear.
pub fn warn_of_escalations(view: View<'_>, access_reader: &dyn AccessReader) -> Vec<(Key, Findings)> {
    let editing = access_reader.restriction_editors();
    let has_editors = view.catalog.entries().filter_map(Entry::role).any(|role| {
        let permissions = role.rules.iter().flat_map(|rule| &rule.permissions);
        permissions.chain(role.includes.iter().map(|include| &include.name)).any(|name| editing.contains(&&**name))
    });
    let support = view.catalog.rules().support();
    let mut suspects: Vec<&Entry> = (view.catalog.entries())
        .filter(|entry| {
            entry.grant().is_some() && !support.granted_to.is_empty()
                || entry.policy().is_some_and(|policy| has_editors || support.owner_is_actor || policy.run_as.is_some())
        })
        .collect();
    let granting = access_reader.self_granting_permissions();
    let mut rules = view.catalog.entries().filter_map(Entry::role).flat_map(|role| &role.rules);
    if suspects.is_empty() && !rules.any(|rule| rule.permissions.iter().any(|name| granting.contains(&&**name))) {
        return Vec::new();
    }
    let member_index = MemberIndex::new(View { foresees: true, ..view }, MemberIndex::subjects_of(&[view.catalog]));
    let search = Search { member_index: &member_index, access_reader, users_by_rule: OnceCell::new() };
    let editors = if has_editors { search.editors() } else { Vec::new() };
    // An editor can lift nearly every restriction, so that is told once, at the first policy.
    let mut lifted = BTreeMap::<Member, (&Key, Vec<String>)>::new();
    suspects.sort_unstable_by_key(|entry| &entry.declared.key);
    for entry in suspects.iter().filter(|_| has_editors) {
        let Some(policy) = view.policy(&entry.declared.key, &mut Findings::default()) else { continue };
        if let Some(editor) = search.lifters(&editors, &policy).next() {
            lifted.entry(editor).or_insert((&entry.declared.key, Vec::new())).1.extend(workflows(policy.spec));
        }
    }
    let mut lifts: BTreeMap<&Key, Escalation> =
        lifted.into_iter().map(|(editor, (first, workflows))| (first, search.lift(editor, &workflows))).collect();
    let warn = |entry: &Entry| {
        let policy = view.policy(&entry.declared.key, &mut Findings::default());
        let mut steps = search.uses(entry).chain(policy.iter().flat_map(|policy| search.runs(policy)));
        let field = match entry.policy() {
            Some(policy) if policy.run_as.is_some() => "spec.runAs",
            Some(_) => "spec.owner",
            None => "spec.grantedTo",
        };
        let acting = steps.find_map(|step| search.escalation(step.member, &[&step])).map(|found| (field, found));
        let lifting = lifts.remove(&entry.declared.key).map(|escalation| ("spec.access", escalation));
        let borrowing = policy.as_ref().and_then(|policy| Some(("spec.workflows", search.borrowers(policy).next()?)));
        let mut findings = Findings::default();
        for (field, escalation) in acting.into_iter().chain(lifting).chain(borrowing) {
            findings.warn(field, format!("escalation: {}", escalation.summary()));
        }
        (entry.declared.key.clone(), findings)
    };
    let self_grants: BTreeMap<&Key, Escalation> = search.self_grants().into_iter().rev().collect();
    let self_grants = self_grants.into_iter().map(|(role, escalation)| {
        let mut findings = Findings::default();
        findings.warn("spec.rules", format!("escalation: {}", escalation.summary()));
        (role.clone(), findings)
    });
    suspects.into_iter().map(warn).chain(self_grants).collect()
}

fn workflows(policy: &PolicySpec) -> Vec<String> {
    policy.workflows.iter().map(|selector| format!("{:?}", selector.label())).collect()
}

fn kinds(policy: &PolicySpec) -> BTreeMap<&'static str, &str> {
    policy.workflows.iter().rev().map(|selector| (selector.object_kind(), selector.text())).collect()
}

fn blocks(holder: &Holdings<'_>) -> BTreeSet<String> {
    holder.roles.iter().flat_map(|role| role.spec.blocks()).map(|(_, block)| block.to_string()).collect()
}

fn actor_label(actor: Option<&SubjectId>) -> String {
    actor.map_or_else(|| "the system".to_owned(), label)
}

impl<'a> Search<'_, 'a> {
    /// Whom a policy's workflows run as, unless that is whoever starts them or cannot be told.
    fn actor(&self, policy: &ResolvedPolicy<'_>) -> Option<Actor> {
        let support = self.member_index.view.catalog.rules().support();
        let owner = policy.spec.owner.as_ref().filter(|owner| owner.kind == SubjectKind::User);
        let owner = || owner.map(|owner| Some(SubjectId::new(owner.kind, &owner.name)));
        match policy.spec.run_as.as_ref().map(|run_as| run_as.kind) {
            _ if self.access_reader.stored_credentials().is_some() => None,
            Some(ActorKind::Initiator) => None,
            Some(ActorKind::System) => Some(None),
            _ if policy.actor.is_some() => Some(policy.actor.clone()),
            Some(_) => owner(),
            None => owner().filter(|_| support.owner_is_actor),
        }
    }

    fn runs<'s>(&'s self, policy: &'s ResolvedPolicy<'a>) -> impl Iterator<Item = Step> + 's {
        let actor = self.actor(policy);
        let is_person = actor.iter().flatten().any(|actor| actor.kind == SubjectKind::User);
        let verbs: &[Verb] = match actor {
            None => &[],
            Some(_) if is_person && !self.access_reader.edits_keep_a_person_as_actor() => &[Verb::Run],
            Some(_) => &[Verb::Edit, Verb::Run],
        };
        let ways = verbs.iter().flat_map(|verb| kinds(policy.spec).into_iter().map(|(kind, text)| (*verb, kind, text)));
        let allowed = ways.flat_map(move |(verb, kind, text)| {
            let members = self.member_index.allowed(verb, kind, Some(policy)).flat_map(|(members, _)| members);
            members.map(move |member| (member, verb, text))
        });
        allowed.map(move |(member, verb, text)| {
            let (holder, actor) = (self.member_index.holdings(member), actor.clone().flatten());
            let reach = policy.granting(holder, verb).or_else(|| policy.owning(holder));
            let via = reach.map(|(_, reach)| reach.via.through()).unwrap_or_default();
            let how = format!("{verb} {text:?}{via}, which runs as {}", actor_label(actor.as_ref()));
            Step { member, actor, controls: verb == Verb::Edit, how }
        })
    }

    /// The paths of those who may edit a workflow that has credentials of its own. Its one owner is taken to know them.
    fn borrowers<'s>(&'s self, policy: &'s ResolvedPolicy<'a>) -> impl Iterator<Item = Escalation> + 's {
        let has_any = policy.spec.run_as.as_ref().is_none_or(|run_as| run_as.kind != ActorKind::Initiator);
        let credentials = self.access_reader.stored_credentials().filter(|_| has_any);
        credentials.zip(kinds(policy.spec).remove(WORKFLOW)).into_iter().flat_map(move |(credentials, text)| {
            let editors =
                self.member_index.allowed(Verb::Edit, WORKFLOW, Some(policy)).flat_map(|(members, _)| members);
            let editors = editors.map(|member| self.member_index.subject(member));
            let others = editors.filter(|it| it.kind == SubjectKind::Group || !policy.owners.contains_key(it));
            others.map(move |subject| Escalation {
                subject: label(subject),
                actor: None,
                controls: true,
                path: vec![format!("edit {text:?}, which uses {credentials}")],
                gains: vec![format!("whatever {text:?} is signed in to")],
            })
        })
    }

    fn uses<'s>(&'s self, entry: &'s Entry) -> impl Iterator<Item = Step> + 's {
        let (view, rules) = (self.member_index.view, self.member_index.view.catalog.rules());
        let by_rule = move |holder: &Holdings<'_>| {
            let mut values = holder.rules().flat_map(|(rule, _)| &rule.conditions).flat_map(|it| &it.values);
            rules.may_use(view, holder, "").allowed || values.any(|value| view.catalog.grant_of(value).is_some())
        };
        view.grant(&entry.declared.key, &mut Findings::default()).into_iter().flat_map(move |grant| {
            let others = self.users_by_rule.get_or_init(|| self.member_index.holding(by_rule)).iter().copied();
            self.member_index.named(grant.granted_to.keys()).into_iter().chain(others).filter_map(move |member| {
                let (holder, actor) = (self.member_index.holdings(member), &grant.service_user);
                let reach = holder.identities.iter().find_map(|identity| grant.granted_to.get(identity));
                let how = format!("use {actor}{}", reach.map(|reach| reach.via.through()).unwrap_or_default());
                let allowed = rules.may_use(view, holder, &actor.name).allowed;
                allowed.then(|| Step { member, actor: Some(actor.clone()), controls: true, how })
            })
        })
    }

    /// The paths from `start`. Whoever controls an identity can go on through that identity's own steps.
    fn paths(&self, start: Member, steps: &BTreeMap<Member, BTreeMap<Actor, Step>>) -> Vec<Escalation> {
        let from = |member| steps.get(&member).into_iter().flat_map(BTreeMap::values);
        let mut pending: VecDeque<Vec<&Step>> = from(start).map(|step| vec![step]).collect();
        let mut best = BTreeMap::<&Actor, Vec<&Step>>::new();
        let controls = |path: &[&Step]| path.last().is_some_and(|step| step.controls);
        while let Some(path) = pending.pop_front() {
            let Some(last) = path.last().copied() else { continue };
            if best.get(&last.actor).is_some_and(|known| controls(known) || !last.controls) {
                continue;
            }
            let onward =
                last.actor.iter().filter(|_| last.controls).filter_map(|actor| self.member_index.position(actor));
            pending.extend(onward.flat_map(from).map(|step| [&path[..], &[step]].concat()));
            best.insert(&last.actor, path);
        }
        best.values().filter_map(|path| self.escalation(start, path)).collect()
    }

    /// What a member gains by a path. `None` if they hold all of it already.
    fn escalation(&self, member: Member, path: &[&Step]) -> Option<Escalation> {
        let (last, holder) = (path.last()?, self.member_index.holdings(member));
        let gains = match &last.actor {
            Some(actor) if *actor == holder.subject => return None,
            Some(actor) => self.gains(holder, &self.member_index.view.holdings(&Asker::from(actor.clone()))),
            None => vec!["all that the system may do".to_owned()],
        };
        (!gains.is_empty()).then(|| Escalation {
            subject: label(self.member_index.subject(member)),
            actor: Some(actor_label(last.actor.as_ref())),
            controls: last.controls,
            path: path.iter().map(|step| step.how.clone()).collect(),
            gains,
        })
    }

    fn gains(&self, holder: &Holdings<'_>, actor: &Holdings<'_>) -> Vec<String> {
        let (view, usable) = (self.member_index.view, actor.permissions());
        let lacking = surplus(actor, holder).into_iter();
        let mut gains: BTreeSet<String> = lacking
            .filter_map(|surplus| match surplus.power {
                Power::Permission => usable.contains(surplus.name.split(' ').next()?).then_some(surplus.name),
                Power::BuiltinRole => {
                    let contained = view.catalog.rules().holds(view, holder, &surplus.name, &Attributes::new()).allowed;
                    (!contained).then(|| format!("the role {}", surplus.name))
                }
                Power::Deny => None,
            })
            .collect();
        // A permission that is denied to the holder is a gain too, since the Deny does not apply to the actor.
        let denies = surplus(holder, actor).into_iter().filter(|surplus| surplus.power == Power::Deny);
        gains.extend(denies.filter_map(|deny| usable.get(deny.name.split(' ').next()?).cloned()));
        // Report a path even with no known gain if the actor is a person, who has their own data and connections, or
        // has rights that are unknown: it has no Roles here, or a setting of the engine's own that the holder lacks.
        let is_unknown = || actor.roles.is_empty() || !blocks(actor).is_subset(&blocks(holder));
        if gains.is_empty() && (actor.subject.kind == SubjectKind::User || is_unknown()) {
            gains.insert(format!("whatever {} has", actor.subject.name));
        }
        gains.into_iter().collect()
    }

    /// The path of each member who can grant to themselves, with the Role whose rule lets them.
    fn self_grants(&self) -> Vec<(&'a Key, Escalation)> {
        let granting = self.access_reader.self_granting_permissions();
        if granting.is_empty() {
            return Vec::new();
        }
        let power = |holder: &Holdings<'a>| {
            holder.roles.iter().find_map(|role| {
                let mut permissions = role.spec.rules.iter().flat_map(|rule| &rule.permissions);
                let permission = permissions.find(|name| granting.contains(&name.as_str()))?;
                Some((&role.entry.declared.key, format!("{permission}{}", role.reach.via.through())))
            })
        };
        let members = self.member_index.holding(|holder| power(holder).is_some());
        let paths = members.into_iter().filter_map(|member| {
            let (role, power) = power(self.member_index.holdings(member))?;
            let escalation = Escalation {
                subject: label(self.member_index.subject(member)),
                actor: None,
                controls: true,
                path: vec![format!("change who holds what with {power}")],
                gains: vec!["all that an admin may do".to_owned()],
            };
            Some((role, escalation))
        });
        paths.collect()
    }

    fn editors(&self) -> Vec<Member> {
        let editing = self.access_reader.restriction_editors();
        if editing.is_empty() {
            return Vec::new();
        }
        self.member_index.holding(|holder| {
            let permissions = holder.rules().flat_map(|(rule, _)| &rule.permissions);
            permissions.chain(holder.builtin_roles.keys()).any(|name| editing.contains(&name.as_str()))
        })
    }

    /// The editors whom only the policy's list keeps from running its workflows.
    fn lifters<'s>(&'s self, editors: &'s [Member], policy: &'s ResolvedPolicy<'a>) -> impl Iterator<Item = Member> {
        let view = self.member_index.view;
        let kind = policy.spec.workflows.first().filter(|_| policy.access.is_some()).map(Selector::object_kind);
        editors.iter().copied().filter(move |member| {
            let (holder, Some(kind)) = (self.member_index.holdings(*member), kind) else { return false };
            let may = |verb, policy| view.catalog.rules().may(view, holder, verb, kind, Some(policy)).allowed;
            let run = || BTreeMap::from([(Verb::Run, Reach::default())]);
            let access = Some(holder.identities.iter().map(|identity| (identity.clone(), run())).collect());
            let listed = ResolvedPolicy { access, owners: Audience::new(), actor: None, ..*policy };
            !may(Verb::Run, policy) && may(Verb::Edit, policy) && may(Verb::Run, &listed)
        })
    }

    fn lift(&self, member: Member, workflows: &[String]) -> Escalation {
        let (holder, editing) = (self.member_index.holdings(member), self.access_reader.restriction_editors());
        let permissions = holder.rules().flat_map(|(rule, reach)| rule.permissions.iter().map(move |it| (it, reach)));
        let power = holder.builtin_roles.iter().chain(permissions).find(|(name, _)| editing.contains(&name.as_str()));
        let power = power.map_or_else(String::new, |(name, reach)| {
            // An import names a Role after the role that it gives.
            let through = if reach.via.to_string() == *name { String::new() } else { reach.via.through() };
            format!(" with {name}{through}")
        });
        Escalation {
            subject: label(self.member_index.subject(member)),
            actor: None,
            controls: true,
            path: vec![format!("edit the workflow{power}"), "remove its restriction".to_owned()],
            gains: workflows.iter().map(|workflow| format!("run on {workflow}")).collect(),
        }
    }
}
