//! Turns Airflow's lists into objects.
//!
//! Airflow keeps a DAG's rights on the roles and a role's members on the users, and filters neither list. So one DAG
//! costs the list of roles, and one role the list of users.

use std::collections::{BTreeMap, BTreeSet};

use super::wire::{Dag, Permission, Role, User};
use crate::api::WORKFLOW;
use crate::engines::airflow::model::{
    self, ACCESS, ACCOUNTS, ALL_PERMISSIONS, CANNOT_CREATE_USERS, CREATED, DELETE, EDIT, EMAIL, FIXED_ACCESS,
    GLOBAL_ROLES, IS_DELETED, IS_INACTIVE, IS_OPERATOR, IS_STALE, LAST_PARSED, LOGIN, LOGINS_SET_ROLES, MADE_FOR,
    MEMBERS, PERMISSIONS, READ, ROLE, ROLES, Right, SERVER, Scope, UNDONE, USER, WEBSITE,
};
use crate::engines::airflow::names;
use crate::engines::airflow::permissions::{ADMIN, WEBSITE_READ};
use crate::plan::{Object, Observed, Target};

/// The DAGs that were read.
pub struct Dags<'a> {
    pub found: Vec<Dag>,
    /// The ids that were looked for, or `None` if all were listed.
    pub asked: Option<BTreeSet<&'a str>>,
}

fn holds(user: &User, role: &Role) -> bool {
    user.roles.iter().any(|held| held.name == role.name)
}

pub fn add_dags(observed: &mut Observed, dags: Dags<'_>, roles: &[Role], operator: &User) {
    let mut rights = BTreeMap::<&str, [Vec<String>; 2]>::new();
    // Admin reaches every DAG, so its rights on single ones mean nothing.
    for role in roles.iter().filter(|role| role.name != ADMIN) {
        let is_fixed = holds(operator, role);
        for permission in &role.actions {
            let Some((scope, dag)) = Scope::of_resource(&permission.resource.name) else { continue };
            if dags.asked.as_ref().is_none_or(|asked| asked.contains(dag)) {
                let value = Right { scope, action: &permission.action.name }.given_to(&role.name);
                rights.entry(dag).or_default()[usize::from(is_fixed)].push(value);
            }
        }
    }
    for id in dags.asked.iter().flatten() {
        observed.mark_absent(Target::new(WORKFLOW, *id));
        observed.mark_searched(WORKFLOW, *id);
    }
    let object = |id: &str, [access, fixed]: [Vec<String>; 2]| {
        Object::named(id).with(ACCESS, access).with(FIXED_ACCESS, fixed).with(UNDONE, [""; 0])
    };
    for Dag { id, tags, is_stale, last_parsed_time } in dags.found {
        let dag =
            object(&id, rights.remove(id.as_str()).unwrap_or_default()).tagged(tags.into_iter().map(|tag| tag.name));
        observed.insert(Target::new(WORKFLOW, id), dag.flag(IS_STALE, is_stale).with(LAST_PARSED, last_parsed_time));
    }
    for (id, left_over) in rights {
        observed.insert(Target::new(WORKFLOW, id), object(id, left_over).flag(IS_DELETED, true));
    }
    if dags.asked.is_none() {
        observed.mark_listed(WORKFLOW);
    }
}

pub fn add_users(observed: &mut Observed, users: &[User], operator: &User) {
    let mut logins = BTreeMap::<String, Vec<&str>>::new();
    for user @ User { username, email, .. } in users {
        for login in [username, email] {
            logins.entry(login.to_lowercase()).or_default().push(username);
        }
        let made_for = names::made_for(username, email);
        let object = Object::named(username)
            .with(ROLES, user.roles.iter().map(|role| &role.name))
            .with(EMAIL, [email])
            .with(MADE_FOR, made_for)
            .with(CREATED, made_for.and(user.created_on.as_ref()))
            .flag(IS_INACTIVE, user.active == Some(false))
            .flag(IS_OPERATOR, *username == operator.username);
        observed.insert(Target::new(USER, username), object);
    }
    for (login, usernames) in logins {
        observed.insert(Target::new(LOGIN, &login), Object::named(&login).with(ACCOUNTS, usernames));
    }
    observed.mark_listed(USER);
    observed.mark_listed(LOGIN);
}

pub fn add_roles(observed: &mut Observed, roles: &[Role], users: &[User], operator: &User, logins_set_roles: bool) {
    let mut members = BTreeMap::<&str, Vec<&str>>::new();
    for user in users {
        user.roles.iter().for_each(|role| members.entry(&role.name).or_default().push(&user.username));
    }
    let on_every_dag = [READ, EDIT, DELETE].map(Right::global);
    let mut global_roles = Vec::new();
    for role in roles {
        let global = role.actions.iter().filter(|it| Scope::of_resource(&it.resource.name).is_none());
        let (website, permissions): (Vec<_>, Vec<_>) = global.map(Permission::text).partition(|it| it == WEBSITE_READ);
        global_roles.extend(on_every_dag.iter().any(|it| permissions.contains(it)).then_some(&role.name));
        let object = model::empty_role(&role.name)
            .with(PERMISSIONS, &permissions)
            .with(ALL_PERMISSIONS, permissions)
            .with(WEBSITE, website)
            .with(MEMBERS, members.remove(role.name.as_str()).unwrap_or_default())
            .flag(IS_OPERATOR, holds(operator, role));
        observed.insert(Target::new(ROLE, &role.name), object);
    }
    observed.mark_listed(ROLE);
    let has = |right| model::role_with(observed, operator.roles.iter().map(|it| it.name.as_str()), right).is_some();
    let server = Object::named(SERVER)
        .with(GLOBAL_ROLES, global_roles)
        .flag(CANNOT_CREATE_USERS, !(has("Users.can_create") && has("Users.can_delete")))
        .flag(LOGINS_SET_ROLES, logins_set_roles);
    observed.insert(Target::new(SERVER, SERVER), server);
}
