//! Finds the user, team or application user that a subject names, and says what stands in its way.

use jiff::Timestamp;

use super::group_team;
use crate::api::{Reason, SubjectKind};
use crate::engines::dataverse::builtin;
use crate::engines::dataverse::decide::Holder;
use crate::engines::dataverse::declared::Declared;
use crate::engines::dataverse::live::{self, Account};
use crate::engines::dataverse::model::{
    self, IS_DELETED, IS_MICROSOFTS, IS_OURS, IS_UNLICENSED, PRIVILEGES, ROLE, SERVICE_USER, USER,
};
use crate::engines::dataverse::stock::{self, Shipped};
use crate::grants::{Asker, Entry, Holdings, SubjectId};
use crate::plan::{Context, Desired, Lookup, Object, Target};

pub type Found<'a> = Vec<(Target, &'a Object)>;

pub struct Principal<'a> {
    pub target: Target,
    pub label: String,
    /// `None` for an application user or a team that is about to be created.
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
    let name = &subject.name;
    match subject.kind {
        SubjectKind::Group => group_team::find(cx, name, desired),
        SubjectKind::ServiceUser if !model::is_id(&name.to_lowercase()) => {
            let spellings = [name.clone(), model::other_spelling(name)];
            let [exact, other] = spellings.map(|name| by_id_or_name(cx, SERVICE_USER, &name, desired));
            exact.and_then(|exact| if exact.is_empty() { other } else { Some(exact) })
        }
        SubjectKind::ServiceUser => by_id_or_name(cx, SERVICE_USER, name, desired),
        _ => by_id_or_name(cx, USER, name, desired),
    }
}

/// Reports whatever keeps a subject from being granted something. The other subjects carry on.
pub fn resolve<'a>(cx: Context<'a>, subject: &SubjectId, path: &str, desired: &mut Desired) -> Vec<Principal<'a>> {
    let Some(found) = find(cx, subject, desired) else { return Vec::new() };
    if found.is_empty()
        && subject.kind == SubjectKind::Group
        && let Some(teams) = group_team::resolve_missing(cx, subject, path, desired)
    {
        return teams;
    }
    if let [(_, object)] = &found[..] {
        warn_of(subject, object, path, desired);
    }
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

fn warn_of(subject: &SubjectId, principal: &Object, path: &str, desired: &mut Desired) {
    if principal.is(IS_MICROSOFTS) {
        let message = format!(
            "{subject} is one of Microsoft's own accounts, whose roles must not change; what is declared for it is \
             revoked when it is taken out, so let it go with deletionPolicy: Retain"
        );
        desired.findings.warn(path, message);
    } else if principal.is(IS_UNLICENSED) && live::impairment(principal).is_none() {
        let message = format!("{subject} is not licensed, and can use this only if they need no licence of their own");
        desired.findings.warn(path, message);
    }
}

/// Whether the grant that has an application user names it by its id, and not as `name`.
fn is_granted_by_id(cx: Context<'_>, name: &str, id: &str) -> bool {
    let holder = cx.view.catalog.grant_of_any([name, id]).and_then(Entry::grant);
    name != id && holder.is_some_and(|grant| grant.service_user.name == id)
}

fn how_to_add(kind: SubjectKind) -> &'static str {
    match kind {
        SubjectKind::Group => "names are case-sensitive; dataverse.groupTeams in a Role creates an Entra group's team",
        SubjectKind::ServiceUser => "a ServiceUserGrant with create: true makes one from its application id",
        _ => "a person is added by their sign-in name, once they are licensed and in the environment's group",
    }
}

impl Principal<'_> {
    /// Until when it may hold roles, or `None` if it may not. An application user of ours loses them before it is
    /// disabled, since Dataverse may refuse that afterwards.
    pub fn holds_roles_until(&self, cx: Context<'_>, subject: &SubjectId) -> Option<Timestamp> {
        if self.target.kind != SERVICE_USER || self.object.is_some_and(|object| !object.is(IS_OURS)) {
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
            && self
                .account
                .as_ref()
                .is_none_or(|account| !account.has_unread_team() && account.roles().next().is_none())
    }

    /// False if that cannot be told.
    pub fn lacks(&self, privilege: &str) -> bool {
        let observed = self.cx.observed;
        let role_lacks = |name: &String| {
            let key = builtin::role_key(name);
            if matches!(observed.get(&Target::new(ROLE, key)), Lookup::Assumed) {
                return matches!(stock::shipped(name, privilege), Shipped::Without);
            }
            live::only(live::named(observed, ROLE, key)).is_some_and(|(_, role)| {
                role.field(PRIVILEGES).is_some() && live::privilege_in(observed, role, privilege).is_none()
            })
        };
        Declared(&self.declared).held_for_certain(privilege).is_empty()
            && self.declared.builtin_roles.keys().all(role_lacks)
            && self.account.as_ref().is_none_or(|it| it.doubt(privilege).is_none() && it.held(privilege).is_empty())
    }
}
