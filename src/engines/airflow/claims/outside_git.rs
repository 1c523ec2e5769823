//! The access in Airflow that does not come from a resource: roles that were given by hand or at login, and rights on
//! DAGs that no policy governs.

use std::collections::{BTreeSet, HashSet};

use crate::api::{SubjectKind, WORKFLOW};
use crate::engines::airflow::model::{
    self, ACCESS, EMAIL, EXISTS, FIXED_ACCESS, IS_INACTIVE, IS_OPERATOR, MADE_FOR, MEMBERS, PERMISSIONS, ROLE, ROLES,
    Right, USER, items,
};
use crate::engines::airflow::names;
use crate::grants::{Asker, SubjectId, listing};
use crate::plan::{Assignment, Assignments, Context, Exposure, Object, StoredGrant, Target, WayIn, Workflow};

/// The role for an account that is to have no rights.
const PUBLIC: &str = "Public";

/// An account, with every name by which a spec can lead to it.
fn holder(user: &Object) -> Asker {
    if user.scalar(MADE_FOR).is_some() {
        return SubjectId::new(SubjectKind::ServiceUser, &user.name).into();
    }
    // A name that several accounts answer to counts for each, so that none of them loses a role over it.
    let logins = items(user, EMAIL).chain([user.name.as_str()]).flat_map(|it| [it.to_owned(), it.to_lowercase()]);
    let kinds = [SubjectKind::User, SubjectKind::ServiceUser];
    let also = logins.flat_map(|login| kinds.map(|kind| SubjectId::new(kind, &login))).collect();
    Asker { subject: SubjectId::new(SubjectKind::User, &user.name), also }
}

/// Whether a Role has `role` as its `externalName`, and stands for this holder or for whoever gets that role at login.
fn is_in_named_role(cx: Context<'_>, holder: &Asker, role: &str) -> bool {
    cx.view.catalog.roles_called(role).any(|entry| {
        let holders = cx.view.holders(&entry.declared.key);
        let at_login = SubjectId::new(SubjectKind::BuiltinRole, role);
        holder.also.iter().chain([&holder.subject, &at_login]).any(|name| holders.contains_key(name))
    })
}

pub fn assignments(cx: Context<'_>) -> Assignments {
    // The resource that has a derived role in its inventory takes every stray member out of it.
    let inventories = cx.view.catalog.entries().flat_map(|entry| &entry.saved.inventory);
    let managed: HashSet<&String> = inventories.filter(|it| it.field == EXISTS).flat_map(|it| &it.targets).collect();
    let (mut seen, ignores_public) = (Vec::new(), !has_rights(cx, PUBLIC));
    for (target, user) in cx.observed.all(USER) {
        let holder = holder(user);
        let roles = user
            .field(ROLES)
            .into_iter()
            .flatten()
            .filter(|role| !(managed.contains(role) || ignores_public && *role == PUBLIC));
        seen.extend(roles.filter(|role| !is_in_named_role(cx, &holder, role)).map(|role| Assignment {
            holder: holder.clone(),
            role: role.clone(),
            key: None,
            target: target.clone(),
            field: ROLES.to_owned(),
            value: role.clone(),
            exemption: user.is(IS_OPERATOR).then(|| "is the operator's own account".to_owned()),
        }));
    }
    Assignments { seen, failures: Vec::from_iter(cx.observed.gap_in(USER)), unlisted: Vec::new() }
}

pub fn exposure(dag: &Workflow<'_>) -> Exposure {
    let [Some(rights), Some(fixed)] = [ACCESS, FIXED_ACCESS].map(|field| dag.object.field(field)) else {
        return Exposure::Unknown;
    };
    let roles: BTreeSet<&str> = rights.iter().chain(fixed).filter_map(|it| Some(Right::parse(it)?.1)).collect();
    if roles.is_empty() {
        Exposure::Closed
    } else {
        Exposure::Open(format!("gives rights to the role {}", listing(roles, 5)))
    }
}

pub fn ways_in(cx: Context<'_>, StoredGrant { target, field, value }: StoredGrant<'_>) -> Vec<WayIn> {
    match Right::parse(value).filter(|_| field == ACCESS) {
        Some((right, role)) => after_losing_right(cx, right, role),
        None if field == ROLES => after_losing_role(cx, target, value),
        None => Vec::new(),
    }
}

/// The roles that an active account has, and that no resource gives it.
fn undeclared_roles<'a>(cx: Context<'a>, user: &'a Object) -> impl Iterator<Item = &'a str> {
    let holder = holder(user);
    items(user, ROLES).filter(move |role| {
        !user.is(IS_INACTIVE)
            && !names::is_derived(role)
            && !cx.view.gives_builtin_role(&holder, role)
            && !is_in_named_role(cx, &holder, role)
    })
}

fn has_rights(cx: Context<'_>, role: &str) -> bool {
    let on_a_dag = |(_, dag): (Target, &Object)| items(dag, ACCESS).filter_map(Right::parse).any(|it| it.1 == role);
    model::seen(cx.observed, ROLE, role).is_some_and(|role| items(role, PERMISSIONS).next().is_some())
        || cx.observed.all(WORKFLOW).any(on_a_dag)
}

fn after_losing_role(cx: Context<'_>, target: &Target, lost: &str) -> Vec<WayIn> {
    let Some(user) = cx.observed.get(target).seen() else { return Vec::new() };
    let others = undeclared_roles(cx, user).filter(|role| *role != lost).filter(|role| has_rights(cx, role));
    others
        .map(|role| WayIn::Seen(format!("{} still has the role {role}, which no Role gives them", user.name)))
        .collect()
}

/// A right on every DAG outweighs whatever is taken from one.
fn after_losing_right(cx: Context<'_>, right: Right<'_>, role: &str) -> Vec<WayIn> {
    let global = right.global();
    let has_it = |role: &&str| model::role_with(cx.observed, [*role], &global).is_some();
    if has_it(&role) && !names::is_derived(role) {
        return vec![WayIn::Seen(format!("the role {role} still has {global}, which applies to every DAG"))];
    }
    let members = model::seen(cx.observed, ROLE, role).into_iter().flat_map(|role| items(role, MEMBERS));
    let ways_in = members.filter_map(|name| {
        let other = undeclared_roles(cx, model::seen(cx.observed, USER, name)?).find(has_it)?;
        Some(WayIn::Seen(format!("{name} still has {global} from the role {other}, which no Role gives them")))
    });
    ways_in.collect()
}
