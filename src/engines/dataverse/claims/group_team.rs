//! The teams of Entra groups: creating those that a Role declares, and finding the one that a subject means.

use super::principal::{self, Found, Gets, Principal};
use super::unit;
use crate::api::blocks::{GroupMembership, GroupTeam};
use crate::api::{Kind, Ownership, Reason, RoleSpec};
use crate::engines::dataverse::group_teams::{self, MEANT_BY_ID};
use crate::engines::dataverse::live::items;
use crate::engines::dataverse::model::{self, ENTRA_GROUP, IN_UNIT, ROOT, TEAM, TEAMS, UNIT};
use crate::grants::{Entry, Findings, SubjectId, listing};
use crate::plan::{Claim, Context, Desired, Lookup, Target};

/// A team is claimed only while it is missing, and as a setting, so that nothing ever deletes or moves it.
pub fn claim(cx: Context<'_>, role: &RoleSpec, desired: &mut Desired) {
    for (i, team) in group_teams::declared_by(role).enumerate() {
        let path = format!("spec.dataverse.groupTeams[{i}].businessUnit");
        let (group, membership) = (Target::new(ENTRA_GROUP, &team.group), team.membership.unwrap_or_default());
        let field = group_teams::team_field(membership);
        let present = desired.object(cx, &group).seen().and_then(|group| group.scalar(&field));
        let unit = team.business_unit.as_ref().map(|name| unit::find(cx, name, &path, desired).map(|it| it.0.id));
        let unit = match (present, unit) {
            (Some(present), Some(Some(declared))) if present != declared => {
                let team = group_teams::subject_name(&team.group, membership);
                desired.findings.warn(path, format!("the team {team} is in another business unit, and is never moved"));
                continue;
            }
            (Some(_), _) | (None, Some(None)) => continue,
            (None, Some(Some(declared))) => declared,
            (None, None) => root_unit(cx),
        };
        desired.claim(Claim::on(&group, field, Ownership::Setting).value(unit, None));
    }
}

fn root_unit(cx: Context<'_>) -> String {
    let root = cx.observed.all(UNIT).find(|(_, unit)| unit.scalar(IN_UNIT).is_none());
    root.map_or_else(|| ROOT.to_owned(), |(root, _)| root.id)
}

/// `None` while that is unknown.
fn all_teams<'a>(cx: Context<'a>, group: &str, desired: &mut Desired) -> Option<Found<'a>> {
    let mut teams = Vec::new();
    for (_, group) in principal::by_target(cx, Target::new(ENTRA_GROUP, group), desired)? {
        for team in items(group, TEAMS) {
            teams.extend(principal::by_target(cx, Target::new(TEAM, team), desired)?);
        }
    }
    Some(teams)
}

fn meant(membership: Option<GroupMembership>) -> Vec<GroupMembership> {
    membership.map_or(MEANT_BY_ID.to_vec(), |membership| vec![membership])
}

/// The teams that a `Group` subject names: by a team's name or id, or by its Entra group.
pub fn find<'a>(cx: Context<'a>, name: &str, desired: &mut Desired) -> Option<Found<'a>> {
    let Some((group, membership)) = group_teams::parse_subject_name(name) else {
        return principal::by_id_or_name(cx, TEAM, name, desired);
    };
    if membership.is_none() || matches!(cx.observed.get(&Target::new(ENTRA_GROUP, &group)), Lookup::Assumed) {
        let found = principal::by_id_or_name(cx, TEAM, name, desired)?;
        if !found.is_empty() {
            return Some(found);
        }
    }
    let mut teams = all_teams(cx, &group, desired)?;
    let exists = |it: &GroupMembership| teams.iter().any(|(_, team)| group_teams::membership_of(team) == Some(*it));
    let chosen = meant(membership).into_iter().find(exists);
    teams.retain(|(_, team)| chosen.is_some() && group_teams::membership_of(team) == chosen);
    Some(teams)
}

/// A Role whose name another holds claims nothing.
fn creates_its_teams(cx: Context<'_>, role: &Entry) -> bool {
    role.writes() && cx.view.role_without_audience(&role.declared.key, &mut Findings::default()).is_some()
}

/// For a subject that [`find`] has no team for. `None` unless it names a group that has, or is to get, some team.
pub fn resolve_missing<'a>(
    cx: Context<'a>,
    subject: &SubjectId,
    path: &str,
    desired: &mut Desired,
) -> Option<Vec<Principal<'a>>> {
    let (group, membership) = group_teams::parse_subject_name(&subject.name)?;
    let roles = cx.view.catalog.entries_of(Kind::Role);
    for membership in meant(membership) {
        let is_it = |team: &GroupTeam| team.group == group && team.membership.unwrap_or_default() == membership;
        let declaring = roles.iter().filter(|it| it.role().into_iter().flat_map(group_teams::declared_by).any(is_it));
        let Some(creator) = declaring.max_by_key(|role| creates_its_teams(cx, role)) else { continue };
        if !creates_its_teams(cx, creator) {
            let message = format!("{subject} has no team until {} is enforced", creator.declared.key);
            desired.findings.warn(path, message);
            return Some(Vec::new());
        }
        let target = Target::new(TEAM, group_teams::own_team_id(&group, membership));
        let label = model::label(&target, &subject.name);
        return Some(vec![Principal { target, label, object: None, gets: Gets::Everything }]);
    }
    let others = all_teams(cx, &group, desired).filter(|teams| !teams.is_empty())?;
    let described =
        others.iter().filter_map(|(_, team)| Some(format!("{} ({:?})", team.name, group_teams::membership_of(team)?)));
    let message = format!("{subject} means none of that group's teams, which are {}", listing(described, 4));
    let help = "name one of those teams, or declare the missing one in a Role's dataverse.groupTeams";
    desired.findings.problem(Reason::ReferenceNotFound, path, message).help(help);
    // Guests are among those whom the bare id stands for, so what they were given under it is within the spec.
    let guests = others
        .into_iter()
        .filter(|(_, team)| membership.is_none() && group_teams::membership_of(team) == Some(GroupMembership::Guests));
    let kept = guests.map(|(target, team)| {
        let label = model::label(&target, &team.name);
        Principal { target, label, object: Some(team), gets: Gets::WhatWeGave }
    });
    Some(kept.collect())
}
