//! Compares what two policies set on the same workflows, apart from the subjects that they name.

use super::governors::Batch;
use super::sentence::{Right, Sentence, Sentences};
use super::{Effect, Side, Versions};
use crate::api::{ActorKind, PolicySpec, Visibility};
use crate::grants::Entry;

pub(super) fn compare(versions: Versions<'_>, batch: &Batch, sentences: &mut Sentences) {
    let mut found = Vec::new();
    for side in Side::BOTH.into_iter().filter(|side| *side == Side::New || can_narrow(versions, batch)) {
        let Some(policy) = batch.policy(versions, side).and_then(Entry::policy) else { continue };
        let other = batch.baseline(versions, side).and_then(Entry::policy);
        found.extend(audience(side, policy, other).into_iter().chain(actor(side, policy, other)));
    }
    let [new, old] = Side::BOTH.map(|side| batch.policy(versions, side));
    found.extend(old.and_then(|old| released(old, new)));
    found.extend(new.filter(|new| batch.is_certain && new.writes()).and_then(|new| closed(old, new)));
    for sentence in found {
        sentences.add(sentence, batch.names.clone());
    }
}

/// Whether what only the old version gives on these workflows is sure to go. An owner or a visibility that no policy
/// sets any longer stays as it is.
pub(super) fn can_narrow(versions: Versions<'_>, batch: &Batch) -> bool {
    let [new, old] = Side::BOTH.map(|side| batch.policy(versions, side).and_then(Entry::policy));
    let stays = |is_set: fn(&PolicySpec) -> bool| old.is_some_and(is_set) && !new.is_some_and(is_set);
    let is_listed = new.is_some_and(|new| new.access.is_some());
    batch.is_certain && !stays(|it| it.owner.is_some()) && (is_listed || !stays(|it| it.visibility.is_some()))
}

/// Those whom `policy` lets in without naming them, and `other` does not.
fn audience(side: Side, policy: &PolicySpec, other: Option<&PolicySpec>) -> Vec<Sentence> {
    let seeing = match (policy.visibility, other.and_then(|other| other.visibility)) {
        (_, Some(Visibility::Team)) => None,
        (Some(Visibility::Team), _) => Some("everyone who may use workflows"),
        (Some(Visibility::Admin), was) if was != Some(Visibility::Admin) => Some("every admin"),
        (Some(Visibility::Owner), Some(Visibility::Admin)) => Some("the owner"),
        _ => None,
    };
    let seeing = seeing.map(|whom| Sentence::new(side, whom, Right::Other("access to", "workflow")));
    let is_restored = policy.archived == Some(false)
        && other.and_then(|other| other.archived).map_or(side == Side::New, |archived| archived);
    let running = is_restored.then(|| Sentence::new(side, "everyone with access", Right::Other("run on", "workflow")));
    seeing.into_iter().chain(running).collect()
}

/// The actor that `policy` sets where `other` does not, or sets on fewer conditions.
fn actor(side: Side, policy: &PolicySpec, other: Option<&PolicySpec>) -> Option<Sentence> {
    let phrase = |words: &str, end: String| Right::Phrase(words.to_owned(), end);
    let other_actor = other.and_then(|other| other.run_as.as_ref());
    // Running as whoever starts it adds nothing to what they hold.
    if let Some(run_as) =
        policy.run_as.as_ref().filter(|it| Some(*it) != other_actor && it.kind != ActorKind::Initiator)
    {
        let actor = format!("{:?} {}", run_as.kind, run_as.name.as_deref().unwrap_or_default());
        let words = if side == Side::New { "becomes the actor of" } else { "is no longer the actor of" };
        // An actor stays until another is set.
        return (side == Side::New || other_actor.is_some())
            .then(|| Sentence::new(side, actor.trim_end(), phrase(words, String::new())));
    }
    let waived: Vec<&str> =
        other?.requires.iter().filter(|it| !policy.requires.contains(it)).map(String::as_str).collect();
    let (words, end) = if side == Side::New { ("is set on", "without") } else { ("is set on", "only with") };
    let end = format!(" {end} consent to {}", waived.join(", "));
    (!waived.is_empty()).then(|| Sentence::new(side, "the actor", phrase(words, end)))
}

/// The fields with which `old` restricts its workflows, and that `new` does not set.
fn unset(old: &PolicySpec, new: Option<&PolicySpec>) -> Vec<&'static str> {
    let is_set = |field: fn(&PolicySpec) -> bool| new.is_some_and(field);
    let hides = old.visibility.is_some_and(|visibility| visibility != Visibility::Team);
    let fields = [
        ("access", old.access.is_some(), is_set(|it| it.access.is_some())),
        ("owner", old.owner.is_some(), is_set(|it| it.owner.is_some())),
        ("visibility", hides, is_set(|it| it.visibility.is_some())),
        ("runAs", old.run_as.is_some(), is_set(|it| it.run_as.is_some())),
        ("archived", old.archived == Some(true), is_set(|it| it.archived.is_some())),
    ];
    fields.into_iter().filter(|(_, was, is)| *was && !is).map(|(name, ..)| name).collect()
}

/// Says that the workflows are no longer governed, so that nothing undoes an edit by hand.
fn released(old: &Entry, new: Option<&Entry>) -> Option<Sentence> {
    let idle_heir = new.filter(|new| new.declared.key != old.declared.key && old.writes() && !new.writes());
    let fields = unset(old.policy()?, new.filter(|_| idle_heir.is_none()).and_then(Entry::policy));
    let end = match idle_heir {
        Some(heir) => format!(", since {} is not enforced and may take its place", heir.declared.key),
        None => ", so a change by hand would stay".to_owned(),
    };
    let right = Right::Phrase(format!("no longer governs {} on", fields.join(", ")), end);
    (!fields.is_empty()).then(|| Sentence::new(Side::New, old.declared.key.to_string(), right))
}

/// Says that a policy begins to restrict the workflows. Where a new policy names someone, their gains say as much.
fn closed(old: Option<&Entry>, new: &Entry) -> Option<Sentence> {
    let policy = new.policy()?;
    let names_nobody = policy.access.iter().all(Vec::is_empty) && policy.owner.is_none() && policy.run_as.is_none();
    let fields = unset(policy, old.and_then(Entry::policy));
    let right = Right::Phrase(format!("now governs {} on", fields.join(", ")), String::new());
    let sentence = Sentence::new(Side::New, new.declared.key.to_string(), right);
    (names_nobody && !fields.is_empty()).then_some(Sentence { effect: Effect::Narrows, ..sentence })
}
