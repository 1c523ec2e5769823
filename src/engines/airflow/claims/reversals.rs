//! Notices that something sets a DAG's rights each time the DAG is parsed, so that the operator does not fight it.
//!
//! That is what `access_control` in a DAG's code does, and no field of the API shows it. A hand edit differs in one
//! way: its correction outlasts the next parse. The count is noted in the inventory, so it survives a restart.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;

use crate::api::{InventoryGrant, Ownership, RECONCILE_ANNOTATIONS, Reason, WORKFLOW, compact};
use crate::engines::airflow::model::{ACCESS, IS_DELETED, LAST_PARSED, Right, UNDONE};
use crate::engines::airflow::names;
use crate::grants::{Entry, Problem, listing};
use crate::plan::{Change, Claim, Context, Desired, Target, Values};

const MAX_REVERSALS: u8 = 2;
/// Each DAG that is being watched takes room in the status. The rest get their turn as these come to a result.
const MAX_WATCHED: usize = 200;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    /// The inventory has new rights that were never seen on the DAG, so their absence is no reversal.
    Granting,
    Correcting,
    /// The DAG was seen as declared again, and had last been parsed at this time.
    Corrected(String),
}

/// Of two notes that an inventory holds for a moment, the greater is the later.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Note {
    reversals: u8,
    phase: Phase,
}

impl Note {
    const GRANTING: Self = Self { reversals: 0, phase: Phase::Granting };
    const CONTESTED: Self = Self { reversals: MAX_REVERSALS, phase: Phase::Correcting };

    /// `None` unless it was noted under this spec.
    fn parse(text: &str, spec: &str) -> Option<Self> {
        let (count, phase) = text.strip_prefix(spec)?.strip_prefix(' ')?.split_once(' ')?;
        let phase = match phase {
            "granting" => Phase::Granting,
            "correcting" => Phase::Correcting,
            parsed => Phase::Corrected(parsed.to_owned()),
        };
        Some(Self { reversals: count.parse::<u8>().ok()?.min(MAX_REVERSALS), phase })
    }

    fn text(&self, spec: &str) -> String {
        let phase = match &self.phase {
            Phase::Granting => "granting",
            Phase::Correcting => "correcting",
            Phase::Corrected(parsed) => parsed,
        };
        format!("{spec} {} {phase}", self.reversals)
    }

    /// What to remember after one more look at the DAG.
    fn next(self, differs: bool, parsed: &str) -> Option<Self> {
        let was_parsed_since = matches!(&self.phase, Phase::Corrected(then) if then != parsed);
        if self == Self::GRANTING || self == Self::CONTESTED {
            differs.then_some(self)
        } else if differs {
            Some(Self { reversals: self.reversals + u8::from(was_parsed_since), phase: Phase::Correcting })
        } else {
            (!was_parsed_since).then(|| Self { phase: Phase::Corrected(parsed.to_owned()), ..self })
        }
    }
}

/// One policy's notes, as they were and as they are to be.
pub struct Reversals<'a> {
    entry: &'a Entry,
    /// A digest of the spec, so that an edit starts the count again.
    spec: String,
    held: HashMap<&'a str, &'a [InventoryGrant]>,
    earlier: HashMap<&'a str, Note>,
    room: usize,
    notes: BTreeMap<Note, Vec<String>>,
}

impl<'a> Reversals<'a> {
    pub fn of(entry: &'a Entry) -> Self {
        let spec = names::digest(&compact(&entry.in_force).to_string());
        let (mut held, mut earlier) = (HashMap::default(), HashMap::default());
        for item in entry.saved.inventory.iter().filter(|item| item.kind == WORKFLOW) {
            let ids = item.targets.iter().map(String::as_str);
            if item.field == ACCESS {
                held.extend(ids.map(|id| (id, &item.grants[..])));
            } else if let Some(note) = item.grants.iter().filter_map(|grant| Note::parse(&grant.value, &spec)).max() {
                earlier.extend(ids.map(|id| (id, note.clone())));
            }
        }
        if entry.declared.requested {
            earlier.retain(|_, note| *note != Note::CONTESTED);
        }
        let watched = earlier.values().filter(|note| ![Note::GRANTING, Note::CONTESTED].contains(note)).count();
        Self { entry, spec, held, earlier, room: MAX_WATCHED.saturating_sub(watched), notes: BTreeMap::new() }
    }

    fn holds(&self, dag: &Target, value: &str) -> bool {
        self.held.get(dag.id.as_str()).is_some_and(|held| held.iter().any(|grant| grant.value == value))
    }

    /// Looks at one DAG, which is to have `wanted`. Returns whether to stop correcting it.
    pub fn look_at(&mut self, cx: Context<'_>, dag: &Target, wanted: &Values) -> bool {
        let Some(object) = cx.observed.get(dag).seen().filter(|dag| !dag.is(IS_DELETED)) else { return false };
        let writes = !self.entry.observes() && !self.entry.declared.controls.suspend;
        let earlier = self.earlier.remove(dag.id.as_str());
        let note = match cx.observed.field(dag, ACCESS).zip(object.scalar(LAST_PARSED)).filter(|_| writes) {
            Some((content, parsed)) => self.next_note(dag, earlier, (content, wanted), parsed),
            None => earlier,
        };
        let is_contested = note == Some(Note::CONTESTED);
        if let Some(note) = note {
            self.notes.entry(note).or_default().push(dag.id.clone());
        }
        is_contested
    }

    fn next_note(
        &mut self,
        dag: &Target,
        earlier: Option<Note>,
        (content, wanted): (&Values, &Values),
        parsed: &str,
    ) -> Option<Note> {
        let (lost, new): (Vec<_>, Vec<_>) = wanted.difference(content).partition(|value| self.holds(dag, value));
        let differs = !lost.is_empty() || content.difference(wanted).any(|value| !self.holds(dag, value));
        match earlier {
            Some(note) if differs || new.is_empty() => note.next(differs, parsed),
            _ if !new.is_empty() => Some(Note::GRANTING),
            _ if differs && self.room > 0 => {
                self.room -= 1;
                // With nothing in the inventory, this may be the first correction, which nobody has undone yet.
                let reversals = u8::from(self.held.contains_key(dag.id.as_str()));
                Some(Note { reversals, phase: Phase::Correcting })
            }
            _ => None,
        }
    }

    pub fn record(self, desired: &mut Desired) {
        for (note, ids) in self.notes {
            let text = note.text(&self.spec);
            desired.claim(Claim::on_each(WORKFLOW, ids, UNDONE, Ownership::Shared).value(text, None).noted());
        }
    }
}

/// The changes that would go on with a fight. They stay visible as drift, and a policy still takes back its own grants.
pub fn vetoes(cx: Context<'_>, changes: &[Change]) -> Vec<(usize, Problem)> {
    let mut by_policy = BTreeMap::new();
    let of_dags = changes.iter().enumerate().filter(|(_, change)| change.field == ACCESS);
    let contested = of_dags.filter(|(_, change)| {
        change.resources.iter().filter_map(|key| cx.view.catalog.get(key)).any(|entry| {
            let reversals = by_policy.entry(&entry.declared.key).or_insert_with(|| Reversals::of(entry));
            let is_own = |value: &String| reversals.holds(&change.target, value);
            let only_revokes = change.added().next().is_none() && change.removed().all(is_own);
            !only_revokes && reversals.look_at(cx, &change.target, &change.after)
        })
    });
    contested.map(|(i, change)| (i, conflict(change))).collect()
}

fn conflict(change: &Change) -> Problem {
    let roles: BTreeSet<&str> = change.removed().filter_map(|value| Some(Right::parse(value)?.1)).collect();
    let kept = if roles.is_empty() { String::new() } else { format!(", and the rights of {} stay", listing(roles, 5)) };
    let message = format!(
        "the rights on {} were undone twice after a parse, most likely by access_control in the DAG's code; nothing \
         more is granted there{kept}",
        change.target.id
    );
    let mut problem = Problem::new(Reason::Conflict, "spec.workflows", message);
    problem.help(format!("remove access_control, then edit this policy or set {}", RECONCILE_ANNOTATIONS[0]));
    problem
}
