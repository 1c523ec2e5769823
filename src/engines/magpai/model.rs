//! Magpai's settings as objects and fields, under Magpai's own names so that a person finds them.

use crate::api::{ActorKind, PolicySpec, RunAs, Visibility};
use crate::plan::Object;

pub const VISIBILITY: &str = "visibility";
pub const RUN_AS: &str = "runAsContext";
pub const ON_HOME_PAGE: &str = "showOnHomePage";
pub const ARCHIVED: &str = "archived";
/// Facts beside [`ARCHIVED`], and never settings.
pub const ARCHIVED_AT: &str = "archivedAt";
pub const ARCHIVED_BY: &str = "archivedBy";
/// No documented reply has it.
pub const CREATOR: &str = "creator";

/// By slug. No API shows who is in it, so its fields are always unknown.
pub const TEAM: &str = "team";
pub const MEMBER: &str = "member";
pub const ADMIN: &str = "admin";

const VISIBILITIES: [(Visibility, &str); 3] =
    [(Visibility::Team, "team"), (Visibility::Owner, "owner"), (Visibility::Admin, "admin")];
const CONTEXTS: [(ActorKind, &str); 2] = [(ActorKind::Owner, "owner"), (ActorKind::Initiator, "initiator")];

/// The settings that a policy declares, as Magpai spells them.
pub fn settings(policy: &PolicySpec) -> impl Iterator<Item = (&'static str, String)> {
    let visibility = VISIBILITIES.iter().find(|(known, _)| Some(*known) == policy.visibility);
    let context = CONTEXTS.iter().find(|(known, _)| policy.run_as.as_ref().is_some_and(|it| it.kind == *known));
    let settings = [
        (VISIBILITY, visibility.map(|(_, text)| (*text).to_owned())),
        (RUN_AS, context.map(|(_, text)| (*text).to_owned())),
        (ON_HOME_PAGE, policy.show_on_home_page.map(|pinned| pinned.to_string())),
        (ARCHIVED, policy.archived.map(|archived| archived.to_string())),
        (CREATOR, policy.owner.as_ref().map(|owner| owner.name.clone())),
    ];
    settings.into_iter().filter_map(|(field, value)| Some((field, value?)))
}

/// The settings that a workflow shows, as a policy would declare them.
pub fn shown_by(workflow: &Object) -> PolicySpec {
    let visibility = VISIBILITIES.iter().find(|(_, text)| Some(*text) == workflow.scalar(VISIBILITY));
    let context = CONTEXTS.iter().find(|(_, text)| Some(*text) == workflow.scalar(RUN_AS));
    PolicySpec {
        visibility: visibility.map(|(visibility, _)| *visibility),
        run_as: context.map(|(kind, _)| RunAs { kind: *kind, name: None }),
        show_on_home_page: workflow.scalar(ON_HOME_PAGE).and_then(|text| text.parse().ok()),
        archived: workflow.scalar(ARCHIVED).and_then(|text| text.parse().ok()),
        ..PolicySpec::default()
    }
}

/// `archived by u-7 at 2027-01-01T00:00:00Z`, if the workflow is archived and the reply says either.
pub fn describe_archiving(workflow: &Object) -> Option<String> {
    let facts = [("by", ARCHIVED_BY), ("at", ARCHIVED_AT)];
    let facts: Vec<_> =
        facts.iter().filter_map(|(word, fact)| Some(format!("{word} {}", workflow.scalar(fact)?))).collect();
    (workflow.is(ARCHIVED) && !facts.is_empty()).then(|| format!("archived {}", facts.join(" ")))
}
