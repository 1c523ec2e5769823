//! An Entra group has up to four teams. This is how a subject names one, and how a Role's block declares one.

use super::model::{self, MEMBERSHIP, TEAM};
use crate::api::blocks::{GroupMembership, GroupTeam};
use crate::api::{RoleSpec, Subject, SubjectKind};
use crate::plan::Object;

/// In the order of Dataverse's `membershiptype`.
pub const MEMBERSHIPS: [GroupMembership; 4] =
    [GroupMembership::MembersAndGuests, GroupMembership::Members, GroupMembership::Owners, GroupMembership::Guests];

/// The teams that a group's bare id can mean. The first that exists counts.
pub const MEANT_BY_ID: [GroupMembership; 2] = [GroupMembership::MembersAndGuests, GroupMembership::Members];

fn parse_membership(name: &str) -> Option<GroupMembership> {
    MEMBERSHIPS.into_iter().find(|membership| format!("{membership:?}") == name)
}

/// `None` unless it is a group's team.
pub fn membership_of(team: &Object) -> Option<GroupMembership> {
    parse_membership(team.scalar(MEMBERSHIP)?)
}

/// The field of a group that has the business unit of one of its teams. Filling it creates the team.
pub fn team_field(membership: GroupMembership) -> String {
    format!("teamOf{membership:?}")
}

/// The id that flowgrant asks for when it creates the team.
pub fn own_team_id(group: &str, membership: GroupMembership) -> String {
    model::own_id(TEAM, &subject_name(group, membership))
}

/// `ID (Owners)`, which names one team of a group whether or not it exists yet.
pub fn subject_name(group: &str, membership: GroupMembership) -> String {
    format!("{group} ({membership:?})")
}

/// The group's id, and the membership unless the name is the bare id.
pub fn parse_subject_name(name: &str) -> Option<(String, Option<GroupMembership>)> {
    let (group, membership) = match name.strip_suffix(')').and_then(|rest| rest.split_once(" (")) {
        Some((group, membership)) => (group, Some(parse_membership(membership)?)),
        None => (name, None),
    };
    Some((group.to_lowercase(), membership)).filter(|(group, _)| model::is_id(group))
}

/// The names of the teams that have everyone whom `name` stands for. Someone in a group is taken for one of its members.
pub fn names_that_cover(name: &str) -> Vec<String> {
    let Some((group, membership)) = parse_subject_name(name) else { return Vec::new() };
    let membership = membership.unwrap_or(GroupMembership::Members);
    let mut names = vec![subject_name(&group, membership)];
    // Entra does not make a group's owners its members.
    if membership != GroupMembership::Owners {
        names.extend([subject_name(&group, GroupMembership::MembersAndGuests), group]);
    }
    names
}

pub fn declared_by(role: &RoleSpec) -> impl Iterator<Item = &GroupTeam> {
    role.dataverse.iter().flat_map(|block| block.group_teams.iter().flatten())
}

/// The Role with each group's id replaced by the teams that its block declares for that group. They are then subjects
/// of their own, so a group's owners stay apart from its members through every Role and policy that names this one.
pub fn with_teams_as_subjects(role: &RoleSpec) -> Option<RoleSpec> {
    declared_by(role).next()?;
    let teams_meant = |subject: &Subject| {
        let is_meant =
            |team: &&GroupTeam| subject.kind == SubjectKind::Group && subject.name.eq_ignore_ascii_case(&team.group);
        let names = declared_by(role).filter(is_meant).map(|team| match team.membership.unwrap_or_default() {
            GroupMembership::MembersAndGuests => subject.name.clone(),
            membership => subject_name(&team.group, membership),
        });
        let teams: Vec<Subject> = names.map(|name| Subject { name, ..subject.clone() }).collect();
        if teams.is_empty() { vec![subject.clone()] } else { teams }
    };
    Some(RoleSpec { subjects: role.subjects.iter().flat_map(teams_meant).collect(), ..role.clone() })
}
