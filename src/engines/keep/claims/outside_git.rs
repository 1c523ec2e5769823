//! The access in Keep that does not come from a resource: hand-set roles, hand-made keys and open workflows.

use super::super::model::{
    self, ACTS_AS, ADMIN, API_KEY, EVERYONE, IS_OPERATOR, IS_OURS, KEY, MALFORMED, PERMISSIONS, ROLE, ROLES,
    SERVICE_USER, USER, USER_ROLE,
};
use super::super::rules::Account;
use crate::api::SubjectKind;
use crate::grants::{Asker, Entry, SubjectId, listing};
use crate::plan::{Assignment, Assignments, Context, Exposure, Object, StoredGrant, Target, WayIn, Workflow};

/// The kinds of object that can have a role.
pub const HOLDERS: [&str; 3] = [USER, KEY, SERVICE_USER];
const SYSTEM_KEYS: &str = "Keep does not list the keys from KEEP_DEFAULT_API_KEYS, or those that it makes for webhooks";

fn user(name: &str) -> Asker {
    SubjectId::new(SubjectKind::User, name).into()
}

/// The role that the resources give a user.
fn declared_role(cx: Context<'_>, name: &str) -> Option<String> {
    Account::of(cx.view, &cx.view.holdings(&user(name))).ok().map(|account| account.role)
}

pub fn assignments(cx: Context<'_>) -> Assignments {
    let assignment = |(target, object): (Target, &Object)| {
        let (role, is_key) = (object.scalar(USER_ROLE)?, target.kind == KEY);
        let name = if is_key { object.scalar(ACTS_AS)? } else { &target.id };
        let is_custom = || cx.observed.get(&Target::new(ROLE, role)).seen().is_some_and(|role| role.is(IS_OURS));
        if !is_key && is_custom() && declared_role(cx, name).as_deref() == Some(role) {
            return None;
        }
        Some(Assignment {
            holder: user(name),
            role: role.to_owned(),
            key: is_key.then(|| target.id.clone()),
            field: USER_ROLE.to_owned(),
            value: role.to_owned(),
            exemption: exemption(object),
            target,
        })
    };
    let seen = [USER, KEY].into_iter().flat_map(|kind| cx.observed.all(kind)).filter_map(assignment);
    Assignments {
        seen: seen.chain(of_service_users(cx)).collect(),
        failures: HOLDERS.into_iter().filter_map(|kind| cx.observed.gap_in(kind)).collect(),
        unlisted: vec![SYSTEM_KEYS.to_owned()],
    }
}

fn exemption(holder: &Object) -> Option<String> {
    holder.is(IS_OPERATOR).then(|| "is the operator's own identity".to_owned())
}

/// Any admin can make an account or a key that looks like a service user's. A grant that makes a key removes all others.
fn of_service_users(cx: Context<'_>) -> Vec<Assignment> {
    let makes_its_key = |name: &str| {
        cx.view.catalog.grant_of(name).and_then(Entry::grant).is_some_and(|it| it.credentials_secret_name.is_some())
    };
    let mut found = Vec::new();
    for (target, object) in cx.observed.all(SERVICE_USER).filter(|(target, _)| !makes_its_key(&target.id)) {
        for role in object.field(ROLES).into_iter().flatten() {
            found.extend(object.field(API_KEY).into_iter().flatten().map(|value| Assignment {
                holder: SubjectId::new(SubjectKind::ServiceUser, &target.id).into(),
                role: role.clone(),
                key: None,
                target: target.clone(),
                field: API_KEY.to_owned(),
                value: value.clone(),
                exemption: exemption(object),
            }));
        }
    }
    found
}

pub fn exposure(workflow: &Workflow<'_>) -> Exposure {
    match workflow.object.field(PERMISSIONS) {
        None => Exposure::Unknown,
        Some(list) if list.is_empty() || list.contains(MALFORMED) => Exposure::Closed,
        Some(list) if list.contains(EVERYONE) => {
            Exposure::Open("has no list, so everyone who may run workflows can run it".to_owned())
        }
        Some(list) => Exposure::Open(format!("can be run by {}", listing(list, 5))),
    }
}

pub fn ways_in(cx: Context<'_>, StoredGrant { target, field, value }: StoredGrant<'_>) -> Vec<WayIn> {
    match field {
        USER_ROLE if target.kind == USER => after_losing_role(cx, &target.id, value),
        PERMISSIONS if value != EVERYONE => after_leaving_list(cx, target, value),
        _ => Vec::new(),
    }
}

/// The names and roles of the keys that a user has made. A key keeps its role, whatever becomes of its maker.
fn keys_of<'a>(cx: Context<'a>, name: &'a str) -> impl Iterator<Item = (String, &'a str)> {
    let keys = cx.observed.all(KEY).filter(move |(_, key)| key.scalar(ACTS_AS) == Some(name));
    keys.filter_map(|(target, key)| Some((target.id, key.scalar(USER_ROLE)?)))
}

fn key_way_in(name: &str, (key, role): (String, &str)) -> WayIn {
    WayIn::Seen(format!("the API key {key}, which {name} made, still has the role {role}"))
}

fn after_losing_role(cx: Context<'_>, name: &str, lost: &str) -> Vec<WayIn> {
    let declared = declared_role(cx, name);
    let goes_beyond = |role: &str| declared.as_deref().is_none_or(|declared| declared != ADMIN && declared != role);
    let keys = keys_of(cx, name).filter(|(_, role)| goes_beyond(role)).map(|key| key_way_in(name, key));
    let session = goes_beyond(lost).then(|| {
        WayIn::Possible(format!(
            "a session that {name} began earlier keeps the role {lost} until KEEP_JWT_SECRET is replaced"
        ))
    });
    keys.chain(session).collect()
}

fn after_leaving_list(cx: Context<'_>, workflow: &Target, name: &str) -> Vec<WayIn> {
    if model::builtin_scopes(name).is_some() {
        return Vec::new();
    }
    let list = cx.observed.field(workflow, PERMISSIONS);
    let gets_in = |role: &str| role == ADMIN || list.is_some_and(|list| list.contains(role));
    let role = cx.observed.get(&Target::new(USER, name)).seen().and_then(|user| user.scalar(USER_ROLE));
    let by_role = role.filter(|role| gets_in(role) && declared_role(cx, name).as_deref() != Some(role)).map(|role| {
        let workflow = cx.observed.describe(workflow);
        WayIn::Seen(format!("{name} can still run the {workflow} with the role {role}, which no Role gives them"))
    });
    let keys = keys_of(cx, name).filter(|(_, role)| gets_in(role)).map(|key| key_way_in(name, key));
    by_role.into_iter().chain(keys).collect()
}
