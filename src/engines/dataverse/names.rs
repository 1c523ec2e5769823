//! The names under which a manifest can mean a principal or a role.

use super::live::{self, items};
use super::model::{self, ENTRA_GROUP, OF_GROUP, ROLE, SERVICE_USER, TEAM, TEAMS, USER};
use super::{builtin, group_teams};
use crate::api::SubjectKind;
use crate::grants::{Asker, SubjectId};
use crate::plan::{Object, Observed, Target};

pub fn subject_kind(principal: &Target) -> SubjectKind {
    match &*principal.kind {
        SERVICE_USER => SubjectKind::ServiceUser,
        TEAM => SubjectKind::Group,
        _ => SubjectKind::User,
    }
}

/// A principal under its usual name, and in `also` under each other name that leads to it alone.
pub fn of_principal(observed: &Observed, target: &Target, object: &Object) -> Asker {
    let namesakes = |kind, name: &str| live::named(observed, kind, name).len();
    let name_if_alone = |kind| (namesakes(kind, &object.name) == 1).then(|| object.name.clone());
    let id = Some(target.id.clone());
    let mut names: Vec<String> = match &*target.kind {
        SERVICE_USER => {
            let other = Some(model::other_spelling(&object.name)).filter(|it| namesakes(SERVICE_USER, it) == 0);
            let name = name_if_alone(SERVICE_USER);
            [id, other.filter(|_| name.is_some()), name].into_iter().flatten().collect()
        }
        TEAM => name_if_alone(TEAM).into_iter().chain(id).chain(by_group(observed, object)).collect(),
        _ => name_if_alone(USER).into_iter().chain(id).collect(),
    };
    names.dedup();
    let mut subjects = names.into_iter().map(|name| SubjectId::new(subject_kind(target), name));
    let subject = subjects.next().unwrap_or_else(|| SubjectId::new(subject_kind(target), &target.id));
    Asker { subject, also: subjects.collect() }
}

/// The names that a team has from its Entra group.
pub fn by_group(observed: &Observed, team: &Object) -> Vec<String> {
    let Some((group, membership)) = team.scalar(OF_GROUP).zip(group_teams::membership_of(team)) else {
        return Vec::new();
    };
    let seen = observed.get(&Target::new(ENTRA_GROUP, group)).seen();
    let exists = |it: &_| {
        *it == membership || seen.is_some_and(|seen| items(seen, &group_teams::team_field(*it)).next().is_some())
    };
    let is_meant_by_id = group_teams::MEANT_BY_ID.into_iter().find(exists) == Some(membership);
    [group_teams::subject_name(group, membership)].into_iter().chain(is_meant_by_id.then(|| group.to_owned())).collect()
}

/// The teams that have this id, or that `name` means among those of the Entra group with this id.
pub fn teams_with_id<'a>(observed: &'a Observed, id: &str, name: &str) -> Vec<(Target, &'a Object)> {
    let team = |id: &str| Some((Target::new(TEAM, id), observed.get(&Target::new(TEAM, id)).seen()?));
    let of_group = observed.get(&Target::new(ENTRA_GROUP, id)).seen().into_iter().flat_map(|group| items(group, TEAMS));
    let is_meant = |team: &Object| by_group(observed, team).iter().any(|known| known.eq_ignore_ascii_case(name));
    team(id).into_iter().chain(of_group.filter_map(|id| team(id)).filter(|(_, team)| is_meant(team))).collect()
}

/// A role as `includes` names it: by its name, unless that would mean another role too.
pub fn of_role(observed: &Observed, role: &Target) -> String {
    let name = live::name_of(observed, role);
    let is_clear = builtin::role(name).is_none() && live::named(observed, ROLE, name).len() == 1;
    if is_clear { name.to_owned() } else { role.id.clone() }
}

/// Whether a name in `includes` can mean this role.
pub fn means_role(observed: &Observed, name: &str, role: &Target) -> bool {
    match builtin::role(name) {
        Some(known) => known.name == role.id,
        None => name.eq_ignore_ascii_case(&role.id) || name == live::name_of(observed, role),
    }
}
