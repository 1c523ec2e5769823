//! What the engine shows of one subject: their account, roles, access and keys, and what depends on them.

use std::collections::{BTreeMap, BTreeSet};

use super::{Holding, Thing};
use crate::api::{Key, Kind, SubjectKind, Verb};
use crate::grants::{Asker, Decision, Findings, Holdings, View};
use crate::review::question::as_declared;
use crate::review::{Ask, Basis, Live, Ruling, Tie, Unseen, gaps_in_workflows, workflow_kinds};

/// The start of the name of whatever flowgrant makes in an engine.
const OUR_PREFIX: &str = "flowgrant.";

struct Survey<'a> {
    view: View<'a>,
    live: &'a Live<'a>,
    /// The account if the engine lists one, and else whoever was asked about.
    asker: &'a Asker,
    account: Option<&'a Asker>,
    holder: Holdings<'a>,
    found: Vec<Holding>,
    unseen: Unseen,
}

pub(super) fn list(view: View<'_>, live: &Live<'_>, asker: &Asker, account: Option<&Asker>) -> (Vec<Holding>, Unseen) {
    let asker = account.unwrap_or(asker);
    let (holder, unseen) = (view.holdings(&as_declared(asker)), live.unseen());
    let mut survey = Survey { view, live, asker, account, holder, found: Vec::new(), unseen };
    match account {
        Some(account) => {
            survey.memberships(account);
            survey.ties(account);
        }
        None => survey.unseen.gaps.extend(live.without_account(&asker.subject).err()),
    }
    survey.workflows();
    survey.service_users();
    survey.keys();
    survey.found.sort_by_key(|holding| holding.kind);
    (survey.found, survey.unseen)
}

fn holding(kind: Thing, name: &str, basis: Option<Basis>) -> Holding {
    Holding { kind, name: name.to_owned(), id: None, verbs: Vec::new(), basis, because: Vec::new() }
}

impl Survey<'_> {
    fn memberships(&mut self, account: &Asker) {
        self.found.push(holding(Thing::Account, &account.subject.name, None));
        for also in &account.also {
            let kind = match also.kind {
                SubjectKind::Group => Thing::Group,
                SubjectKind::BuiltinRole => Thing::BuiltinRole,
                _ => continue,
            };
            self.found.push(holding(kind, &also.name, self.basis_of_membership(kind, &also.name)));
        }
    }

    fn basis_of_membership(&self, kind: Thing, name: &str) -> Option<Basis> {
        let catalog = self.view.catalog;
        let derived = name.strip_prefix(OUR_PREFIX).map(|rest| rest.split_once('.').unwrap_or_default());
        let by_default = derived.and_then(|(namespace, role)| catalog.get(&Key::new(Kind::Role, namespace, role)));
        let role = by_default.or_else(|| catalog.roles_called(name).next());
        let is_given = kind == Thing::BuiltinRole && self.holder.builtin_roles.contains_key(name);
        if is_given || role.is_some_and(|role| self.holder.roles.iter().any(|held| std::ptr::eq(held.entry, role))) {
            return Some(Basis::Declared);
        }
        // Any other of our roles carries a policy's access, and each workflow's row tells whether that is declared.
        (role.is_some() || derived.is_none()).then_some(Basis::Unmanaged)
    }

    fn ties(&mut self, account: &Asker) {
        let (ties, gaps) = self.live.access_reader.ties(self.live.reading(), account).into_parts();
        self.unseen.gaps.extend(gaps);
        for tie in ties {
            let (kind, target) = match tie {
                Tie::Owns(target) => (Thing::Owner, target),
                Tie::RunsAs(target) => (Thing::Actor, target),
            };
            self.found.push(Holding {
                id: Some(target.id.clone()),
                ..holding(kind, &self.live.observed.describe(&target), None)
            });
        }
    }

    /// The ruling, if the list should show it.
    fn rule(&mut self, declared: Decision, ask: Ask<'_>) -> Option<Ruling> {
        let subject = &self.asker.subject;
        let ruling = Ruling::of(declared, self.live.decide(subject, self.account, ask));
        let ruling = self.live.with_keys(subject, ask, ruling);
        self.unseen.gaps.extend(ruling.unknown.clone());
        Some(if self.account.is_some() { ruling.or_undecided() } else { ruling }).filter(Ruling::is_notable)
    }

    fn workflows(&mut self) {
        let (view, observed) = (self.view, self.live.observed);
        let rules = view.catalog.rules();
        self.unseen.gaps.extend(gaps_in_workflows(observed, rules.support()));
        let verbs = Verb::ALL.into_iter().filter(|verb| *verb <= Verb::Delete || rules.support().verbs.contains(verb));
        let mut policies = BTreeMap::new();
        for (target, object) in workflow_kinds(rules.support()).flat_map(|kind| observed.all(kind)) {
            let key = view
                .catalog
                .policy_of(&target.kind, &target.id, &object.name, object.tags())
                .map(|it| &it.declared.key);
            let policy = policies.entry(key).or_insert_with(|| view.policy(key?, &mut Findings::default()));
            let mut by_basis = BTreeMap::<Basis, (Vec<Verb>, BTreeSet<String>)>::new();
            for verb in verbs.clone() {
                let declared = rules.may(view, &self.holder, verb, &target.kind, policy.as_ref());
                if let Some(ruling) = self.rule(declared, Ask::Workflow(verb, &target)) {
                    let (verbs, because) = by_basis.entry(ruling.basis).or_default();
                    verbs.push(verb);
                    because.extend(ruling.because);
                }
            }
            self.found.extend(by_basis.into_iter().map(|(basis, (verbs, because))| Holding {
                id: Some(target.id.clone()),
                verbs,
                because: because.into_iter().collect(),
                ..holding(Thing::Workflow, &observed.describe(&target), Some(basis))
            }));
        }
    }

    fn service_users(&mut self) {
        let subjects = self.live.people.iter().map(|person| &person.subject);
        for name in subjects.filter(|subject| subject.kind == SubjectKind::ServiceUser).map(|subject| &subject.name) {
            let declared = self.view.catalog.rules().may_use(self.view, &self.holder, name);
            if let Some(Ruling { basis, because, .. }) = self.rule(declared, Ask::Use(name)) {
                self.found.push(Holding { because, ..holding(Thing::Use, name, Some(basis)) });
            }
        }
    }

    fn keys(&mut self) {
        for key in self.live.keys_of(&self.asker.subject) {
            let roles =
                key.acts_as.also.iter().filter(|also| key.has_own_rights && also.kind == SubjectKind::BuiltinRole);
            let because = roles.map(|role| format!("has the role {}, whatever becomes of the account", role.name));
            self.found
                .push(Holding { because: because.collect(), ..holding(Thing::Key, &key.name, Some(Basis::Unmanaged)) });
        }
    }
}
