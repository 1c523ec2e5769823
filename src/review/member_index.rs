//! Everyone whom the resources name, arranged so that a question need not be put for each of them.
//!
//! Users whom the same Roles name are peers: a policy that names none of them treats them all alike. And policies of
//! one shape let in the same people without naming them, such as admins. So the cost of listing who may do something
//! follows the size of the answer.

use std::cell::{OnceCell, RefCell};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::rc::Rc;

use crate::api::{Kind, PolicySpec, SubjectKind, Verb};
use crate::grants::{Asker, Audience, Catalog, Decision, Entry, Holdings, ResolvedPolicy, SubjectId, View};

/// A position in [`MemberIndex::members`].
pub(super) type Member = usize;

pub struct MemberIndex<'a> {
    pub view: View<'a>,
    pub members: Vec<Asker>,
    holdings: Vec<OnceCell<Holdings<'a>>>,
    /// The members for whom each name stands (their own, a group's or a built-in role's), by that name in lower case.
    by_name: HashMap<String, Vec<Member>>,
    peers: Vec<Peers<'a>>,
    /// A cache: for each shape of question, the groups of peers who might be allowed without being named.
    unnamed: RefCell<HashMap<String, Rc<[usize]>>>,
}

struct Peers<'a> {
    members: Vec<Member>,
    holdings: OnceCell<Holdings<'a>>,
}

/// A subject as reports show it: a user by name alone, and any other with its kind.
pub(super) fn label(subject: &SubjectId) -> String {
    if subject.kind == SubjectKind::User { subject.name.clone() } else { subject.to_string() }
}

impl<'a> MemberIndex<'a> {
    /// Every subject that any of the catalogs names.
    pub fn subjects_of(catalogs: &[&Catalog]) -> Vec<Asker> {
        let named = catalogs.iter().flat_map(|catalog| catalog.subjects()).cloned();
        let grants = catalogs.iter().flat_map(|catalog| catalog.entries()).filter_map(Entry::grant);
        let service_users = grants.map(|grant| SubjectId::new(SubjectKind::ServiceUser, &grant.service_user.name));
        named.chain(service_users).collect::<BTreeSet<_>>().into_iter().map(Asker::from).collect()
    }

    pub fn new(view: View<'a>, members: Vec<Asker>) -> Self {
        let mut by_name = HashMap::<String, Vec<Member>>::new();
        for (member, asker) in members.iter().enumerate() {
            for identity in asker.also.iter().chain([&asker.subject]) {
                by_name.entry(identity.name.to_lowercase()).or_default().push(member);
            }
        }
        for (key, role) in view.catalog.entries().filter_map(|entry| Some((&entry.declared.key, entry.role()?))) {
            let Some(group) = role.group() else { continue };
            let subjects = view.audience(key, &role.subjects).into_keys();
            let joining: Vec<_> =
                subjects.filter_map(|it| by_name.get(&it.name.to_lowercase())).flatten().copied().collect();
            by_name.entry(group.to_lowercase()).or_default().extend(joining);
        }
        let peers = group(view, &members).into_iter().map(|members| Peers { members, holdings: OnceCell::new() });
        Self {
            view,
            holdings: members.iter().map(|_| OnceCell::new()).collect(),
            peers: peers.collect(),
            members,
            by_name,
            unnamed: RefCell::default(),
        }
    }

    pub(super) fn subject(&self, member: Member) -> &SubjectId {
        &self.members[member].subject
    }

    pub(super) fn position(&self, subject: &SubjectId) -> Option<Member> {
        self.named([subject]).into_iter().find(|member| self.subject(*member) == subject)
    }

    pub(super) fn holdings(&self, member: Member) -> &Holdings<'a> {
        self.holdings[member].get_or_init(|| self.view.holdings(&self.members[member]))
    }

    /// The verbs that mean something on this engine.
    pub(super) fn verbs(&self) -> Vec<Verb> {
        let granted = self.view.catalog.rules().support().verbs;
        Verb::ALL.into_iter().filter(|verb| *verb <= Verb::Delete || granted.contains(verb)).collect()
    }

    /// The members for whom any of `subjects` might stand.
    pub(super) fn named<'s>(&self, subjects: impl IntoIterator<Item = &'s SubjectId>) -> BTreeSet<Member> {
        subjects
            .into_iter()
            .filter_map(|subject| self.by_name.get(&subject.name.to_lowercase()))
            .flatten()
            .copied()
            .collect()
    }

    /// The members whose Roles and groups pass a test.
    pub(super) fn holding(&self, test: impl Fn(&Holdings<'a>) -> bool) -> Vec<Member> {
        let passing = self.peers.iter().filter(|peers| test(self.shared(peers)));
        passing.flat_map(|peers| &peers.members).copied().collect()
    }

    /// All who may do `verb` to a workflow, in groups that share their reasons. The iterator is lazy.
    pub(super) fn allowed<'s>(
        &'s self,
        verb: Verb,
        kind: &'s str,
        policy: Option<&'s ResolvedPolicy<'a>>,
    ) -> impl Iterator<Item = (Vec<Member>, Decision)> + 's {
        let may = move |holder| self.view.catalog.rules().may(self.view, holder, verb, kind, policy);
        let named = self.named(policy.into_iter().flat_map(|policy| {
            policy.access.iter().flatten().map(|(subject, _)| subject).chain(policy.owners.keys()).chain(&policy.actor)
        }));
        let by_name = named.clone().into_iter().map(move |member| (vec![member], may(self.holdings(member))));
        let candidates = self.candidates(verb, kind, policy);
        let unnamed = (0..candidates.len()).map(move |i| {
            let peers = &self.peers[candidates[i]];
            (peers.members.iter().copied().filter(|member| !named.contains(member)).collect(), may(self.shared(peers)))
        });
        by_name.chain(unnamed).filter(|(members, decision)| decision.allowed && !members.is_empty())
    }

    /// The holdings that a group of peers share. With several peers, the subject is called "this user".
    fn shared<'s>(&'s self, peers: &'s Peers<'a>) -> &'s Holdings<'a> {
        if let [only] = peers.members[..] {
            return self.holdings(only);
        }
        peers.holdings.get_or_init(|| {
            let mut holdings = self.view.holdings(&self.members[peers.members[0]]);
            holdings.identities.remove(&holdings.subject);
            "this user".clone_into(&mut holdings.subject.name);
            holdings.identities.insert(holdings.subject.clone());
            holdings
        })
    }

    fn candidates(&self, verb: Verb, kind: &str, policy: Option<&ResolvedPolicy<'_>>) -> Rc<[usize]> {
        // Built-in roles stay, since an engine may know that one role contains another.
        let access = policy.and_then(|policy| policy.access.as_ref()).map(|access| {
            let builtin = access.iter().filter(|(subject, _)| subject.kind == SubjectKind::BuiltinRole);
            builtin.map(|(subject, verbs)| (subject.clone(), verbs.clone())).collect::<BTreeMap<_, _>>()
        });
        let listed = access.as_ref().map(|access| {
            access.iter().map(|(role, verbs)| (&role.name, verbs.keys().collect::<Vec<_>>())).collect::<Vec<_>>()
        });
        let settings = policy.map(|policy| policy.spec).map(|spec| {
            let (owner, actor) = (spec.owner.as_ref().map(|it| it.kind), spec.run_as.as_ref().map(|it| it.kind));
            (spec.visibility, spec.archived, owner, actor)
        });
        let shape = format!("{verb} {kind} {settings:?} {listed:?}");
        let find = || {
            let spec = policy.map(|policy| PolicySpec {
                run_as: policy.spec.run_as.clone().filter(|run_as| run_as.name.is_none()),
                ..policy.spec.clone()
            });
            let nameless = policy.zip(spec.as_ref()).map(|(policy, spec)| ResolvedPolicy {
                key: policy.key,
                spec,
                access,
                owners: Audience::new(),
                has_barred_owners: false,
                actor: None,
            });
            let rules = self.view.catalog.rules();
            let may = |i: &usize| rules.may(self.view, self.shared(&self.peers[*i]), verb, kind, nameless.as_ref());
            (0..self.peers.len()).filter(|i| may(i).allowed).collect()
        };
        self.unnamed.borrow_mut().entry(shape).or_insert_with(find).clone()
    }
}

/// Groups users who have the same groups and whom the same Roles name on the same terms. Any other subject is alone.
fn group(view: View<'_>, members: &[Asker]) -> Vec<Vec<Member>> {
    let mut memberships = HashMap::<&str, Vec<_>>::new();
    for (i, role) in view.catalog.entries_of(Kind::Role).into_iter().filter_map(Entry::role).enumerate() {
        for user in role.subjects.iter().filter(|subject| subject.kind == SubjectKind::User) {
            memberships.entry(&user.name).or_default().push((i, user.span()));
        }
    }
    let ignores_case = view.catalog.rules().support().ignores_case;
    let (mut groups, mut positions) = (Vec::<Vec<Member>>::new(), HashMap::new());
    for (member, Asker { subject, also }) in members.iter().enumerate() {
        let name = if ignores_case { &subject.name.to_lowercase() } else { &subject.name };
        let alone = (subject.kind != SubjectKind::User).then_some(member);
        let position = *positions.entry((alone, memberships.get(name.as_str()), also)).or_insert(groups.len());
        match groups.get_mut(position) {
            Some(group) => group.push(member),
            None => groups.push(vec![member]),
        }
    }
    groups
}
