//! An engine as it was just read, and its last word on a question.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use super::question::{Basis, Ruling, is_account};
use super::{AccessReader, ApiKey, Ask, Known, Listing, Reading, Seen, Unknown, Unseen};
use crate::api::{SubjectKind, WORKFLOW};
use crate::grants::{Asker, Decision, Holdings, ResolvedPolicy, SubjectId, Support, View};
use crate::plan::Observed;

pub struct Live<'a> {
    pub access_reader: &'a dyn AccessReader,
    pub observed: &'a Observed,
    reading: Reading<'a>,
    pub people: Vec<Asker>,
    /// Who or what may be missing from `people`.
    pub gaps_in_people: BTreeSet<Unknown>,
    /// The positions in `people` of those who also go by another name, such as an email beside a login.
    aliases: BTreeMap<SubjectId, usize>,
    keys: BTreeMap<SubjectId, Vec<ApiKey>>,
    gaps_in_keys: BTreeSet<Unknown>,
}

/// Stands in a list for those who need no account.
pub fn anyone() -> Asker {
    SubjectId::new(SubjectKind::Group, "(anyone)").into()
}

/// The kinds of object that an engine's policies can select.
pub fn workflow_kinds(support: &'static Support) -> impl Iterator<Item = &'static str> {
    [WORKFLOW].into_iter().chain(support.workflow_types.iter().map(|it| it.object_kind()))
}

/// What may be missing from a reading's workflows.
pub fn gaps_in_workflows(observed: &Observed, support: &'static Support) -> BTreeSet<Unknown> {
    let all = workflow_kinds(support).map(|kind| Reading::of(observed).list(kind));
    all.fold(Listing::<Seen<'_>>::none_exist(), Listing::chain).into_parts().1
}

impl<'a> Live<'a> {
    pub fn new(access_reader: &'a dyn AccessReader, observed: &'a Observed) -> Self {
        let (mut people, gaps_in_people) = access_reader.people(Reading::of(observed)).into_parts();
        people.sort_by(|a, b| a.subject.cmp(&b.subject));
        let aliases = people.iter().enumerate().flat_map(|(i, person)| {
            person.also.iter().filter(|also| is_account(also)).map(move |alias| (alias.clone(), i))
        });
        let (all_keys, gaps_in_keys) = access_reader.keys(Reading::of(observed)).into_parts();
        let mut keys = BTreeMap::<SubjectId, Vec<ApiKey>>::new();
        for key in all_keys {
            keys.entry(key.acts_as.subject.clone()).or_default().push(key);
        }
        Self {
            access_reader,
            observed,
            reading: Reading::of(observed),
            aliases: aliases.collect(),
            people,
            gaps_in_people,
            keys,
            gaps_in_keys,
        }
    }

    /// Has conditions tested at the view's instant, and with its attributes.
    pub fn asked_in(self, view: View<'a>) -> Self {
        Self { reading: self.reading.asked_in(view), ..self }
    }

    pub fn reading(&self) -> Reading<'a> {
        self.reading
    }

    /// What any answer about all of the engine's people lacks.
    pub fn unseen(&self) -> Unseen {
        let mut unseen = self.unseen_of_one();
        unseen.gaps.extend(self.gaps_in_people.iter().cloned());
        unseen
    }

    /// What an answer about one subject lacks, beside the cause of any unknown ruling.
    pub fn unseen_of_one(&self) -> Unseen {
        let caveats = [self.access_reader.blind_spots(self.reading()), self.observed.warnings.clone()].concat();
        Unseen { is_live: true, gaps: self.gaps_in_keys.clone(), caveats }
    }

    pub fn person(&self, view: View<'_>, subject: &SubjectId) -> Option<&Asker> {
        let exact = self.people.binary_search_by(|person| person.subject.cmp(subject)).ok();
        let ignores_case = view.catalog.rules().support().ignores_case;
        let by_alias = || {
            let name = if ignores_case { subject.name.to_lowercase() } else { subject.name.clone() };
            self.aliases.get(&SubjectId::new(subject.kind, name)).copied()
        };
        exact.or_else(by_alias).map(|i| &self.people[i]).or_else(|| {
            let same_kind = self.people.iter().filter(|person| person.subject.kind == subject.kind);
            let mut candidates = same_kind.filter(|_| ignores_case);
            candidates.find(|person| person.subject.name.eq_ignore_ascii_case(&subject.name))
        })
    }

    /// The engine's account for `asker`, with the groups that the asker claims added to those that it shows.
    pub(super) fn account(&self, view: View<'_>, asker: &Asker) -> Option<Asker> {
        let mut person = self.person(view, &asker.subject)?.clone();
        let more: Vec<_> = asker.also.iter().filter(|also| !person.also.contains(also)).cloned().collect();
        person.also.extend(more);
        Some(person)
    }

    /// Whether the engine shows an account or a key for this subject, as [`Self::everyone`] names them.
    pub fn has_identity(&self, view: View<'_>, subject: &SubjectId) -> bool {
        self.keys.contains_key(subject) || self.person(view, subject).is_some()
    }

    pub(super) fn keys_of(&self, subject: &SubjectId) -> &[ApiKey] {
        self.keys.get(subject).map_or(&[], Vec::as_slice)
    }

    /// The engine's people, and those whom it does not list but whom `named` has or a key acts as. A group whose
    /// members are listed is left out.
    pub fn everyone(&self, view: View<'_>, named: Vec<Asker>) -> Vec<Asker> {
        let is_missing = |subject: &SubjectId| match subject.kind {
            SubjectKind::User | SubjectKind::ServiceUser => self.person(view, subject).is_none(),
            _ => !self.people.iter().any(|person| person.also.contains(subject)),
        };
        let others = named.into_iter().map(|asker| asker.subject).chain(self.keys.keys().cloned());
        let missing: BTreeSet<SubjectId> = others.filter(is_missing).collect();
        self.people.iter().cloned().chain(missing.into_iter().map(Asker::from)).collect()
    }

    /// The answer that holds whoever asks, if there is one.
    pub fn for_anyone(&self, ask: Ask<'_>) -> Option<Decision> {
        self.access_reader.decide_for_anyone(self.reading(), ask)
    }

    /// What the engine decides for someone's account, which is `person` if it lists them. Their keys do not count.
    pub(super) fn decide(&self, subject: &SubjectId, person: Option<&Asker>, ask: Ask<'_>) -> Known<Decision> {
        match (self.for_anyone(ask), person) {
            (Some(decision), _) => Ok(decision),
            (None, Some(person)) => self.access_reader.decide(self.reading(), person, ask),
            (None, None) => self.without_account(subject),
        }
    }

    /// Combines the resources' answer for `holder` with the engine's, or with an estimate if the engine has none.
    pub(super) fn rule(
        &self,
        (holder, policy): (&Holdings<'_>, Option<&ResolvedPolicy<'_>>),
        ask: Ask<'_>,
        declared: Decision,
        engine: Known<Decision>,
    ) -> Ruling {
        let estimate = engine.is_err().then(|| self.access_reader.estimate(self.reading(), holder, ask, policy));
        Ruling::of(estimate.flatten().unwrap_or(declared), engine)
    }

    /// A no for someone whom the engine does not list, if that shows that they have no account.
    pub(super) fn without_account(&self, subject: &SubjectId) -> Known<Decision> {
        match self.gaps_in_people.first() {
            _ if !is_account(subject) => {
                Err(Unknown::because(format!("the engine answers for accounts, and not for the {subject}")))
            }
            Some(gap) => Err(gap.clone()),
            None if subject.kind == SubjectKind::User => {
                Ok(Decision::no(format!("the engine has no user {}", subject.name)))
            }
            None => Err(Unknown::because(format!("the engine lists no service user under the name {}", subject.name))),
        }
    }

    /// Adds to the ruling on an account what its keys can do by rights of their own. No resource gives those.
    pub(super) fn with_keys(&self, subject: &SubjectId, ask: Ask<'_>, mut ruling: Ruling) -> Ruling {
        let keys = self.keys_of(subject).iter().filter(|key| key.has_own_rights);
        for key in keys {
            match self.decide(subject, Some(&key.acts_as), ask) {
                Ok(Decision { allowed: true, because }) => {
                    if !ruling.is_certain_yes() {
                        ruling = Ruling { allowed: true, basis: Basis::Unmanaged, because: Vec::new(), unknown: None };
                    }
                    ruling.because.push(format!("has the hand-made API key {}: {}", key.name, because.join("; ")));
                }
                Err(cause) if !ruling.is_certain_yes() => {
                    ruling.basis = Basis::Unverified;
                    ruling.unknown.get_or_insert(cause);
                }
                Ok(_) | Err(_) => {}
            }
        }
        ruling
    }
}
