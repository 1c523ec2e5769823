//! What an answer could not see, which every command says with it.

use std::collections::BTreeSet;

use serde::{Serialize, Serializer};

use super::{AccessReader, Ask, Question, Unknown};
use crate::api::{IncludeKind, Kind, SubjectKind};
use crate::grants::{Attributes, Entry, Holdings, ResolvedPolicy, View, listing};

#[derive(Clone, Debug, Default)]
pub struct Unseen {
    /// Whether the engine was asked. An answer from the resources alone is never complete.
    pub is_live: bool,
    /// What could not be read or weighed this time.
    pub gaps: BTreeSet<Unknown>,
    /// What an answer of this kind never shows, however well the reads went.
    pub caveats: Vec<String>,
}

impl Serialize for Unseen {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Fields<'a> {
            complete: bool,
            #[serde(skip_serializing_if = "BTreeSet::is_empty")]
            unseen: &'a BTreeSet<Unknown>,
            caveats: &'a [String],
        }
        Fields { complete: self.is_complete(), unseen: &self.gaps, caveats: &self.caveats }.serialize(serializer)
    }
}

impl Unseen {
    /// For an answer that nothing unread could change.
    pub fn nothing(is_live: bool) -> Self {
        Self { is_live, ..Self::default() }
    }

    pub fn is_complete(&self) -> bool {
        self.is_live && self.gaps.is_empty()
    }

    /// How the engine may allow what the resources do not, in answer to one question. `holder` is who asks, if anyone.
    pub fn by_question(
        view: View<'_>,
        access_reader: &dyn AccessReader,
        question: &Question<'_>,
        holder: Option<&Holdings<'_>>,
    ) -> Self {
        let Some(way) = access_reader.outside_git(question.ask()) else { return Self::default() };
        let still = if holder.is_some() { "still" } else { "also" };
        let mut caveats = vec![format!("the engine may {still} allow it through {way}; add --live to ask it")];
        let deciding = match question {
            Question::Workflow { policy, .. } => {
                caveats.extend(loose_ends(view, policy.as_ref()));
                policy.as_ref().and_then(|policy| view.catalog.get(policy.key))
            }
            Question::Use(service_user) => view.catalog.grant_of(service_user),
            Question::Permission(..) => None,
        };
        // The decision for one asker names their own such roles.
        caveats.extend(holder.is_none().then(|| opaque_roles(view, access_reader)).flatten());
        let bears_on_it =
            |entry: &&Entry| why_unenforced(entry).is_some() && holder.is_none_or(|holder| bears_on(entry, holder));
        let roles = view.catalog.entries_of(Kind::Role).into_iter().filter(bears_on_it);
        caveats.extend(unenforced(deciding.into_iter().chain(roles)));
        Self { caveats, ..Self::default() }
    }

    /// What a review of all of an Engine's resources leaves out.
    pub fn by_resources(view: View<'_>, access_reader: &dyn AccessReader) -> Self {
        let ways = access_reader.outside_git(Ask::Permission("", &Attributes::new()));
        let through = ways.map(|way| format!(" through {way}")).unwrap_or_default();
        let mut entries: Vec<&Entry> = view.catalog.entries().collect();
        entries.sort_unstable_by_key(|entry| &entry.declared.key);
        let caveats = [
            format!("the engine may allow more{through}; add --live to ask it"),
            "workflows that no policy selects are not shown".to_owned(),
        ];
        Self { caveats: caveats.into_iter().chain(unenforced(entries)).collect(), ..Self::default() }
    }
}

/// Why the policy that was found by the workflow's name may not be all that decides.
fn loose_ends(view: View<'_>, policy: Option<&ResolvedPolicy<'_>>) -> Vec<String> {
    let mut caveats = Vec::new();
    match policy {
        None => caveats.push("no policy is known to govern this workflow, so its own settings decide".to_owned()),
        Some(ResolvedPolicy { key, spec, .. }) => {
            let has_lists = !view.catalog.rules().support().access.is_empty();
            let leaves_list = has_lists && spec.access.is_none() && spec.visibility.is_none();
            caveats.extend(leaves_list.then(|| format!("{key} has no access list, so the workflow's own decides")));
        }
    }
    if policy.is_none_or(|policy| policy.spec.is_fallback()) {
        let goes_by_id = |entry: &&Entry| {
            let selectors = entry.policy().into_iter().flat_map(|policy| &policy.workflows);
            policy.is_none_or(|policy| *policy.key != entry.declared.key)
                && selectors.into_iter().any(|selector| selector.id.is_some() || !entry.pinned(selector).is_empty())
        };
        let others = view.catalog.entries_of(Kind::WorkflowPolicy).into_iter().filter(goes_by_id);
        let names = listing(others.map(|entry| &entry.declared.key), 3);
        caveats.extend((!names.is_empty()).then(|| format!("{names} may govern it by id, even after a rename")));
    }
    caveats
}

fn opaque_roles(view: View<'_>, access_reader: &dyn AccessReader) -> Option<String> {
    let includes = view.catalog.entries().filter_map(Entry::role).flat_map(|role| &role.includes);
    let builtin = includes.filter(|include| include.kind == IncludeKind::BuiltinRole).map(|include| &include.name);
    let opaque: BTreeSet<&String> = builtin.filter(|role| access_reader.is_opaque(role)).collect();
    (!opaque.is_empty()).then(|| format!("only the engine can tell what comes with {}", listing(opaque, 3)))
}

/// Whether a Role is held, or names the holder for another time.
fn bears_on(role: &Entry, holder: &Holdings<'_>) -> bool {
    let mut subjects =
        role.role().into_iter().flat_map(|role| &role.subjects).filter(|it| it.kind != SubjectKind::Role);
    holder.roles.iter().any(|held| std::ptr::eq(held.entry, role))
        || subjects.any(|it| holder.identities.iter().any(|own| own.kind == it.kind && own.name == it.name))
}

/// Why the engine need not match a resource.
pub(super) fn why_unenforced(entry: &Entry) -> Option<&'static str> {
    if entry.observes() { Some("in Observe mode") } else { entry.declared.controls.suspend.then_some("suspended") }
}

fn unenforced<'e>(entries: impl IntoIterator<Item = &'e Entry>) -> Option<String> {
    let named = entries.into_iter().filter_map(|it| Some(format!("{} ({})", it.declared.key, why_unenforced(it)?)));
    let names = listing(named, 3);
    (!names.is_empty()).then(|| format!("the engine is not held to {names}, and may differ"))
}
