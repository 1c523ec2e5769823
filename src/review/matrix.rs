//! Who may do what to each workflow, with the reasons. Equal cells and equal sentences are stored once.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::hash::Hash;

use serde::{Serialize, Serializer};

use super::member_index::MemberIndex;
use super::question::{Basis, Ruling, as_declared};
use super::{Ask, Live, Unknown, workflow_kinds};
use crate::api::{Key, Kind, Selector, SubjectKind, Verb, tag_label};
use crate::grants::{Catalog, Findings, ResolvedPolicy};
use crate::plan::Target;

/// What a selector picks, whichever policy it is in.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Selected<'a> {
    pub kind: &'static str,
    is_tag: bool,
    /// The name, id or tag.
    text: &'a str,
}

impl<'a> Selected<'a> {
    fn by(selector: &'a Selector) -> Self {
        Self { kind: selector.object_kind(), is_tag: selector.tag.is_some(), text: selector.text() }
    }

    pub fn label(self) -> String {
        if self.is_tag { tag_label(self.text) } else { self.text.to_owned() }
    }
}

/// Every selector in force, with the policy that has precedence for it. Without the engine, each selector stands for
/// the workflows that it would match.
pub(super) fn selectors(catalog: &Catalog) -> BTreeMap<Selected<'_>, &Key> {
    let mut entries = catalog.entries_of(Kind::WorkflowPolicy);
    entries.sort_by_key(|entry| std::cmp::Reverse(entry.precedence()));
    let selected = entries.into_iter().flat_map(|entry| {
        let selectors = entry.policy().into_iter().flat_map(|policy| &policy.workflows);
        selectors.map(|selector| (Selected::by(selector), &entry.declared.key))
    });
    selected.collect()
}

/// The policy that governs a selector's workflows. If only the engine could show whether they are within the tenant
/// limits, they are taken to be.
pub(super) fn governing<'a>(
    catalog: &'a Catalog,
    selectors: &BTreeMap<Selected<'a>, &'a Key>,
    selected: Selected<'a>,
) -> Option<&'a Key> {
    let Selected { kind, is_tag, text } = selected;
    let named = selectors.get(&selected).copied();
    let holder = |text| catalog.policy_of(kind, text, text, &[]).map(|entry| &entry.declared.key);
    // Nothing is known of the names of a tag's workflows, so only a policy for every name is sure to select them.
    if is_tag { named.or_else(|| holder("")) } else { holder(text).or(named) }
}

#[derive(Serialize)]
pub struct Matrix {
    pub verbs: Vec<Verb>,
    pub subjects: Vec<Row>,
    pub workflows: Vec<Column>,
    /// For each subject and workflow, a position in `cells`. The first cell is the empty one.
    grid: Vec<Vec<usize>>,
    cells: Interned<Vec<Finding>>,
    reasons: Interned<String>,
    /// Why some cells of the engine's own people could not be told.
    #[serde(skip)]
    pub(super) gaps: BTreeSet<Unknown>,
}

#[derive(Serialize)]
pub struct Row {
    pub kind: SubjectKind,
    pub name: String,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Column {
    pub kind: &'static str,
    pub name: String,
    pub id: Option<String>,
    pub policy: Option<Key>,
    pub runs_as: Option<String>,
}

#[derive(Clone, PartialEq, Eq, Hash, Serialize)]
struct Finding {
    verb: Verb,
    basis: Basis,
    /// Why the verb is allowed, as positions in the matrix's `reasons`.
    because: Vec<usize>,
}

/// One verb of one cell.
pub struct Grant<'m> {
    pub subject: &'m Row,
    pub workflow: &'m Column,
    pub verb: Verb,
    pub basis: Basis,
    pub because: Vec<&'m str>,
}

#[derive(Default)]
struct Interned<T> {
    items: Vec<T>,
    positions: HashMap<T, usize>,
}

impl<T: Clone + Eq + Hash> Interned<T> {
    fn position(&mut self, item: T) -> usize {
        *self.positions.entry(item).or_insert_with_key(|item| {
            self.items.push(item.clone());
            self.items.len() - 1
        })
    }
}

impl<T: Serialize> Serialize for Interned<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.items.serialize(serializer)
    }
}

impl Matrix {
    pub(super) fn new(member_index: &MemberIndex<'_>, live: Option<&Live<'_>>) -> Self {
        let rows =
            member_index.members.iter().map(|asker| Row { kind: asker.subject.kind, name: asker.subject.name.clone() });
        let mut matrix = Self {
            verbs: member_index.verbs(),
            subjects: rows.collect(),
            workflows: Vec::new(),
            grid: vec![Vec::new(); member_index.members.len()],
            cells: Interned::default(),
            reasons: Interned::default(),
            gaps: BTreeSet::new(),
        };
        matrix.cells.position(Vec::new());
        match live {
            Some(live) => matrix.fill_from_engine(member_index, live),
            None => matrix.fill_from_resources(member_index),
        }
        matrix
    }

    pub fn grants(&self) -> impl Iterator<Item = Grant<'_>> {
        self.subjects.iter().zip(&self.grid).flat_map(move |(subject, cells)| {
            self.workflows.iter().zip(cells).flat_map(move |(workflow, cell)| {
                self.cells.items[*cell].iter().map(move |Finding { verb, basis, because }| {
                    let because = because.iter().map(|reason| self.reasons.items[*reason].as_str()).collect();
                    Grant { subject, workflow, verb: *verb, basis: *basis, because }
                })
            })
        })
    }

    fn finding(&mut self, verb: Verb, basis: Basis, because: Vec<String>) -> Finding {
        Finding { verb, basis, because: because.into_iter().map(|reason| self.reasons.position(reason)).collect() }
    }

    fn add_column(
        &mut self,
        target: (&'static str, &str, Option<&str>),
        policy: Option<&ResolvedPolicy<'_>>,
        cells: &[usize],
    ) {
        let (kind, name, id) = target;
        let run_as = policy.and_then(|policy| policy.spec.run_as.as_ref());
        self.workflows.push(Column {
            kind,
            name: name.to_owned(),
            id: id.map(str::to_owned),
            policy: policy.map(|policy| policy.key.clone()),
            runs_as: run_as.map(|run_as| run_as.name.clone().unwrap_or_else(|| format!("{:?}", run_as.kind))),
        });
        self.grid.iter_mut().zip(cells).for_each(|(row, cell)| row.push(*cell));
    }

    fn fill_from_resources(&mut self, member_index: &MemberIndex<'_>) {
        let (view, mut known) = (member_index.view, HashMap::new());
        let selectors = selectors(view.catalog);
        for selected @ Selected { kind, .. } in selectors.keys().copied() {
            let key = governing(view.catalog, &selectors, selected);
            let (policy, cells) = known.entry((kind, key)).or_insert_with(|| {
                let policy = key.and_then(|key| view.policy(key, &mut Findings::default()));
                let cells = self.cells_of(member_index, kind, policy.as_ref());
                (policy, cells)
            });
            self.add_column((kind, &selected.label(), None), policy.as_ref(), cells);
        }
    }

    fn cells_of<'a>(
        &mut self,
        member_index: &MemberIndex<'a>,
        kind: &str,
        policy: Option<&ResolvedPolicy<'a>>,
    ) -> Vec<usize> {
        let mut findings = vec![Vec::<Finding>::new(); member_index.members.len()];
        for verb in member_index.verbs() {
            for (members, decision) in member_index.allowed(verb, kind, policy) {
                let finding = self.finding(verb, Basis::Declared, decision.because);
                for member in members {
                    findings[member].push(finding.clone());
                }
            }
            let Some(policy) = policy else { continue };
            let listed = policy.access.iter().flatten().filter(|(_, verbs)| verbs.contains_key(&verb));
            let owners = policy.owners.keys().filter(|_| verb == Verb::Run);
            for member in listed.map(|(subject, _)| subject).chain(owners).filter_map(|it| member_index.position(it)) {
                if findings[member].last().is_none_or(|finding| finding.verb != verb) {
                    let rules = member_index.view.catalog.rules();
                    let lacking = rules.may(member_index.view, member_index.holdings(member), verb, kind, Some(policy));
                    findings[member].push(self.finding(verb, Basis::Incomplete, lacking.because));
                }
            }
        }
        findings.into_iter().map(|cell| if cell.is_empty() { 0 } else { self.cells.position(cell) }).collect()
    }

    /// A name that only the resources have is nobody's access, so it is no gap that the engine cannot answer for it.
    fn live_finding(&mut self, verb: Verb, ruling: Ruling, has_identity: bool) -> Option<Finding> {
        let ruling = if has_identity { ruling.or_undecided() } else { ruling };
        self.gaps.extend(ruling.unknown.clone().filter(|_| has_identity));
        ruling.is_notable().then(|| self.finding(verb, ruling.basis, ruling.because))
    }

    fn fill_from_engine(&mut self, member_index: &MemberIndex<'_>, live: &Live<'_>) {
        let (view, rules, verbs) = (member_index.view, member_index.view.catalog.rules(), member_index.verbs());
        let askers: Vec<_> = (member_index.members.iter())
            .map(|asker| (asker, live.person(view, &asker.subject), view.holdings(&as_declared(asker))))
            .collect();
        for kind in workflow_kinds(rules.support()) {
            for (target, object) in live.observed.all(kind) {
                let entry = view.catalog.policy_of(kind, &target.id, &object.name, object.tags());
                let policy = entry.and_then(|entry| view.policy(&entry.declared.key, &mut Findings::default()));
                let mut cells = Vec::new();
                for (asker, person, holder) in &askers {
                    let mut cell = Vec::new();
                    for verb in verbs.iter().copied() {
                        let ask = Ask::Workflow(verb, &target);
                        let declared = rules.may(view, holder, verb, kind, policy.as_ref());
                        let engine = live.decide(&asker.subject, *person, ask);
                        let ruling = live.rule((holder, policy.as_ref()), ask, declared, engine);
                        let ruling = live.with_keys(&asker.subject, ask, ruling);
                        cell.extend(self.live_finding(
                            verb,
                            ruling,
                            person.is_some() || !live.keys_of(&asker.subject).is_empty(),
                        ));
                    }
                    cells.push(self.cells.position(cell));
                }
                let Target { id, .. } = &target;
                let name = if object.name.is_empty() { id } else { &object.name };
                self.add_column((kind, name, Some(id)), policy.as_ref(), &cells);
            }
        }
    }
}
