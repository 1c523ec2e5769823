//! Notices that something sets a DAG's rights each time the DAG is parsed, so that the operator does not fight it.
//!
//! That is what `access_control` in a DAG's code does, and no field of the API shows it. A hand edit differs in one
//! way: its correction outlasts the next parse. The count is noted in the inventory, so it survives a restart.

use std::collections::BTreeMap;

use foldhash::HashMap;

use crate::api::{InventoryGrant, Ownership, RECONCILE_ANNOTATIONS, Reason, WORKFLOW, compact};
use crate::engines::airflow::model::{ACCESS, LAST_PARSED, UNDONE};
use crate::engines::airflow::names;
use crate::grants::{Entry, listing};
use crate::plan::{Claim, Context, Desired, Target};

const MAX_REVERSALS: u8 = 2;
/// Each DAG that is being watched takes room in the status. The rest get their turn as these come to a result.
const MAX_WATCHED: usize = 200;

/// Of two notes that an inventory holds for a moment, the greater is the later.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Note {
    reversals: u8,
    /// Once the DAG was seen as declared again: when it had last been parsed.
    corrected_after: Option<String>,
}

impl Note {
    const CONTESTED: Self = Self { reversals: MAX_REVERSALS, corrected_after: None };

    /// `None` unless it was noted under this spec.
    fn parse(text: &str, spec: &str) -> Option<Self> {
        let (count, parsed) = text.strip_prefix(spec)?.strip_prefix(' ')?.split_once(' ')?;
        Some(Self { reversals: count.parse().ok()?, corrected_after: (parsed != "-").then(|| parsed.to_owned()) })
    }

    fn text(&self, spec: &str) -> String {
        format!("{spec} {} {}", self.reversals, self.corrected_after.as_deref().unwrap_or("-"))
    }

    /// What to remember after one more look at the DAG.
    fn next(self, differs: bool, parsed: &str) -> Option<Self> {
        let Self { reversals, corrected_after } = self;
        let was_parsed_since = corrected_after.is_some_and(|corrected_after| corrected_after != parsed);
        match (differs, was_parsed_since) {
            (true, _) => Some(Self { reversals: reversals + u8::from(was_parsed_since), corrected_after: None }),
            (false, false) => Some(Self { reversals, corrected_after: Some(parsed.to_owned()) }),
            (false, true) => None,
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
        let watched = earlier.values().filter(|note| note.reversals < MAX_REVERSALS).count();
        Self { entry, spec, held, earlier, room: MAX_WATCHED.saturating_sub(watched), notes: BTreeMap::new() }
    }

    /// Looks at one DAG, and says whether to stop granting on it.
    pub fn is_contested(&mut self, cx: Context<'_>, dag: &Target, is_wanted: impl Fn(&str) -> bool) -> bool {
        let earlier = self.earlier.remove(dag.id.as_str());
        let writes = !self.entry.observes() && !self.entry.declared.controls.suspend;
        let parsed = cx.observed.get(dag).seen().and_then(|dag| dag.scalar(LAST_PARSED));
        let note = match (earlier, cx.observed.field(dag, ACCESS).zip(parsed).filter(|_| writes)) {
            (Some(note), _) if note.reversals >= MAX_REVERSALS => {
                (!self.entry.declared.requested).then_some(Note::CONTESTED)
            }
            (earlier, None) => earlier,
            (earlier, Some((content, parsed))) => {
                let held = self.held.get(dag.id.as_str()).copied().unwrap_or_default();
                let differs = held.iter().any(|grant| is_wanted(&grant.value) && !content.contains(&grant.value))
                    || content.iter().any(|value| !is_wanted(value) && held.iter().all(|grant| grant.value != *value));
                match earlier {
                    Some(note) => note.next(differs, parsed),
                    // With nothing in the inventory, this may be the first correction, which nobody has undone yet.
                    None => (differs && self.take_room())
                        .then(|| Note { reversals: u8::from(!held.is_empty()), corrected_after: None }),
                }
            }
        };
        let is_contested = note == Some(Note::CONTESTED);
        if let Some(note) = note {
            self.notes.entry(note).or_default().push(dag.id.clone());
        }
        is_contested
    }

    fn take_room(&mut self) -> bool {
        self.room.checked_sub(1).map(|left| self.room = left).is_some()
    }

    pub fn record(self, desired: &mut Desired) {
        if let Some(contested) = self.notes.get(&Note::CONTESTED) {
            let message = format!(
                "the rights on {} were undone twice after a parse, most likely by access_control in the DAG's code; \
                 nothing more is granted there, and what that code grants stays",
                listing(contested, 5)
            );
            let help = format!("remove access_control, then edit this policy or set {}", RECONCILE_ANNOTATIONS[0]);
            desired.findings.problem(Reason::Conflict, "spec.workflows", message).help(help);
        }
        for (note, ids) in self.notes {
            desired.claim(
                Claim::on_each(WORKFLOW, ids, UNDONE, Ownership::Shared).value(note.text(&self.spec), None).noted(),
            );
        }
    }
}
