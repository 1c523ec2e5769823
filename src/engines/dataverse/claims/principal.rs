//! Finds the user, team or application user that a subject names, and says what stands in its way.

use jiff::Timestamp;

use crate::api::{Reason, SubjectKind};
use crate::engines::dataverse::decide::Holder;
use crate::engines::dataverse::live::{self, Account, items};
use crate::engines::dataverse::model::{
    self, ENTRA_GROUP, IS_DELETED, IS_OURS, PRIVILEGES, ROLE, SERVICE_USER, TEAM, TEAMS, USER,
};
use crate::engines::dataverse::{builtin, rules::Declared};
use crate::grants::{Asker, Entry, Holdings, SubjectId};
use crate::plan::{Context, Desired, Lookup, Object, Target};

pub type Found<'a> = Vec<(Target, &'a Object)>;

pub struct Principal<'a> {
    pub target: Target,
    pub label: String,
    /// `None` for an application user that its grant is about to create.
    pub object: Option<&'a Object>,
    pub gets: Gets,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Gets {
    Everything,
    /// Dataverse would refuse anything new.
    WhatItHas,
    /// It is not certain that the subject means this one.
    WhatWeGave,
}

/// The objects with this id, if it is one, and else with this name. `None` while that is unknown.
pub fn by_id_or_name<'a>(cx: Context<'a>, kind: &'static str, text: &str, desired: &mut Desired) -> Option<Found<'a>> {
    let id = text.to_lowercase();
    if model::is_id(&id) {
        return by_target(cx, Target::new(kind, id), desired);
    }
    let found = desired.find(cx, kind, text)?;
    desired.reads.targets.extend(found.iter().map(|(target, _)| target.clone()));
    Some(found)
}

pub fn by_target<'a>(cx: Context<'a>, target: Target, desired: &mut Desired) -> Option<Found<'a>> {
    match desired.object(cx, &target) {
        Lookup::Unknown => None,
        lookup => Some(Vec::from_iter(lookup.found().map(|object| (target, object)))),
    }
}

pub fn find<'a>(cx: Context<'a>, subject: &SubjectId, desired: &mut Desired) -> Option<Found<'a>> {
    let kind = match subject.kind {
        SubjectKind::Group => TEAM,
        SubjectKind::ServiceUser => SERVICE_USER,
        _ => USER,
    };
    let (mut found, id) = (by_id_or_name(cx, kind, &subject.name, desired)?, subject.name.to_lowercase());
    if kind == TEAM && found.is_empty() && model::is_id(&id) {
        for (_, group) in by_target(cx, Target::new(ENTRA_GROUP, id), desired)? {
            for team in items(group, TEAMS) {
                found.extend(by_target(cx, Target::new(TEAM, team), desired)?);
            }
        }
    }
    Some(found)
}

/// Reports whatever keeps a subject from being granted something. The other subjects carry on.
pub fn resolve<'a>(cx: Context<'a>, subject: &SubjectId, path: &str, desired: &mut Desired) -> Vec<Principal<'a>> {
    let Some(found) = find(cx, subject, desired) else { return Vec::new() };
    let name = &subject.name;
    let principal = |target: Target, object: Option<&'a Object>, gets| {
        let name = object.and(cx.observed.get(&target).seen()).map_or(name, |object| &object.name);
        Principal { label: model::label(&target, name), target, object, gets }
    };
    let is_service = subject.kind == SubjectKind::ServiceUser;
    let grant = is_service.then(|| cx.view.grant_for(name)).flatten();
    let is_provided = grant.is_some_and(|grant| grant.spec.service_user.create == Some(true));
    let is_expected = is_service && desired.expects_service_user(cx, name);
    let mut report = |reason, message: String, help: &str| desired.findings.problem(reason, path, message).help(help);
    let gets = match &found[..] {
        [] if is_expected => return vec![principal(Target::new(SERVICE_USER, name), None, Gets::Everything)],
        [] => {
            report(Reason::ReferenceNotFound, format!("the environment has no {subject}"), how_to_add(subject.kind));
            return Vec::new();
        }
        // One application under two spellings could have two grants, and so two sets of terms.
        [(target, _)] if is_service && is_granted_by_id(cx, name, &target.id) => {
            report(Reason::Conflict, format!("{name} has a grant under the name {}", target.id), "use that name");
            Gets::WhatWeGave
        }
        [(_, object)] => match live::impairment(object) {
            Some(_) if is_provided && object.is(IS_OURS) && !object.is(IS_DELETED) => Gets::Everything,
            Some(cause) => {
                let help = "nothing new is granted until that is mended in the Power Platform admin center";
                report(Reason::ReferenceNotFound, format!("{subject} {cause}"), help);
                Gets::WhatItHas
            }
            None => Gets::Everything,
        },
        _ => {
            report(Reason::Conflict, format!("{} principals answer to {subject}", found.len()), "name it by its id");
            Gets::WhatWeGave
        }
    };
    found.into_iter().map(|(target, object)| principal(target, Some(object), gets)).collect()
}

/// Whether the grant that has an application user names it by its id, and not as `name`.
fn is_granted_by_id(cx: Context<'_>, name: &str, id: &str) -> bool {
    let holder = cx.view.catalog.grant_of_any([name, id]).and_then(Entry::grant);
    name != id && holder.is_some_and(|grant| grant.service_user.name == id)
}

fn how_to_add(kind: SubjectKind) -> &'static str {
    match kind {
        SubjectKind::Group => "create the team, or a group team for the Entra group; names are case-sensitive",
        SubjectKind::ServiceUser => "a ServiceUserGrant with create: true makes one from its application id",
        _ => "a person is added by their sign-in name, once they are licensed and in the environment's group",
    }
}

impl Principal<'_> {
    /// Until when it may hold roles, or `None` if it may not. An application user of ours loses them before it is
    /// disabled, since Dataverse may refuse that afterwards.
    pub fn holds_roles_until(&self, cx: Context<'_>, subject: &SubjectId) -> Option<Timestamp> {
        if self.object.is_some_and(|object| !object.is(IS_OURS)) {
            return Some(Timestamp::MAX);
        }
        cx.view.grant_for(&subject.name).map(|grant| grant.spec.expires_at.unwrap_or(Timestamp::MAX))
    }
}

/// What a subject holds in the environment, or is about to get from the manifests.
pub struct Means<'a> {
    cx: Context<'a>,
    declared: Holdings<'a>,
    account: Option<Account<'a>>,
}

impl<'a> Means<'a> {
    pub fn of(cx: Context<'a>, subject: &SubjectId, principal: &Principal<'a>) -> Self {
        let account = principal.object.map(|object| Account::of(cx.observed, principal.target.clone(), object));
        Self { cx, declared: cx.view.holdings(&Asker::from(subject.clone())), account }
    }

    pub fn has_no_role(&self) -> bool {
        self.declared.builtin_roles.is_empty()
            && self.declared.rules().next().is_none()
            && self.account.as_ref().is_none_or(|account| account.is_fully_read() && account.roles().next().is_none())
    }

    /// False if that cannot be told.
    pub fn lacks(&self, privilege: &str) -> bool {
        let observed = self.cx.observed;
        let role_lacks = |name: &String| {
            let role = live::only(live::named(observed, ROLE, builtin::role_key(name)));
            role.is_some_and(|(_, it)| {
                it.field(PRIVILEGES).is_some() && live::depth_in(observed, it, privilege).is_none()
            })
        };
        Declared(&self.declared).held(privilege).is_empty()
            && self.declared.builtin_roles.keys().all(role_lacks)
            && self.account.as_ref().is_none_or(|it| it.is_fully_read() && it.held(privilege).is_empty())
    }
}
