//! Tenant limits, as they apply to what Airflow stores.

use super::model::{self, ACCESS, EMAIL, MADE_FOR, MEMBERS, PERMISSIONS, ROLE, ROLES, Right, USER, items};
use super::names;
use crate::api::{Key, Kind, SubjectKind};
use crate::grants::{Entry, Terms, View};
use crate::plan::{Context, StoredGrant};

pub fn allow(cx: Context<'_>, holder: &Entry, StoredGrant { target, field, value }: StoredGrant<'_>) -> bool {
    let key = &holder.declared.key;
    let tenancy = cx.view.catalog.tenancy(key);
    match field {
        ACCESS => Right::parse(value).is_none_or(|(_, role)| allows_role(cx, key, role, Terms::Listed)),
        PERMISSIONS => tenancy.allows_permission(value) && allows_role(cx, key, &target.id, Terms::Empowered),
        ROLES if names::is_derived(value) => {
            let has_rules = holder.has_grant(ROLE, value, PERMISSIONS);
            allows_user(cx, key, &target.id, if has_rules { Terms::Empowered } else { Terms::Listed })
        }
        ROLES => tenancy.allows_builtin_role(value) && allows_user(cx, key, &target.id, Terms::Empowered),
        MADE_FOR => tenancy.allows_actor(&target.id),
        _ => true,
    }
}

pub fn bears_our_marker(cx: Context<'_>, StoredGrant { target, field, value }: StoredGrant<'_>) -> bool {
    match &*target.kind {
        ROLE => names::is_derived(&target.id),
        USER if field == ROLES && names::is_derived(value) => true,
        USER => cx.observed.get(target).seen().is_some_and(|user| user.scalar(MADE_FOR).is_some()),
        _ => false,
    }
}

/// Whether `granter` may give something to this subject.
pub fn allows(view: View<'_>, granter: &Key, (kind, name): (SubjectKind, &str), terms: Terms) -> bool {
    let (tenancy, support) = (view.catalog.tenancy(granter), view.catalog.rules().support());
    match terms {
        Terms::Listed => tenancy.allows_subject(kind, name, support),
        Terms::Empowered => tenancy.may_empower(kind, name, support),
    }
}

/// Whether `granter` may give something to everyone who holds a Role.
pub fn allows_holders(view: View<'_>, granter: &Key, role: &Key, terms: Terms) -> bool {
    view.catalog.tenancy(granter).is_trusted()
        || view.holders(role).keys().all(|holder| allows(view, granter, (holder.kind, &holder.name), terms))
}

/// A role of ours stands for its members. Any other is like a group, and is limited by its name.
fn allows_role(cx: Context<'_>, granter: &Key, role: &str, terms: Terms) -> bool {
    if !names::is_derived(role) {
        return allows(cx.view, granter, (SubjectKind::BuiltinRole, role), terms);
    }
    // The manifests tell of a new member before Airflow has them.
    let declared = names::role_behind(role).map(|(namespace, name)| Key::new(Kind::Role, namespace, name));
    let mut members = model::seen(cx.observed, ROLE, role).into_iter().flat_map(|role| items(role, MEMBERS));
    declared.is_none_or(|role| allows_holders(cx.view, granter, &role, terms))
        && members.all(|member| allows_user(cx, granter, member, terms))
}

/// A spec may have named the account in any of several ways, and one that is allowed is enough.
fn allows_user(cx: Context<'_>, granter: &Key, username: &str, terms: Terms) -> bool {
    let Some(user) = model::seen(cx.observed, USER, username) else { return true };
    let allows_as = |kind, name| allows(cx.view, granter, (kind, name), terms);
    if user.scalar(MADE_FOR).is_some() {
        return allows_as(SubjectKind::ServiceUser, username);
    }
    items(user, EMAIL).chain([username]).any(|name| {
        allows_as(SubjectKind::User, name)
            || may_call_service_user(cx.view, granter, name) && allows_as(SubjectKind::ServiceUser, name)
    })
}

/// Airflow does not tell people from machines, and `limits.subjects` does not cover service users. So an account that
/// flowgrant did not make counts as one only for a namespace that may act as it, or once it has a grant.
pub fn may_call_service_user(view: View<'_>, granter: &Key, name: &str) -> bool {
    view.catalog.tenancy(granter).allows_actor(name) || view.catalog.grant_of(name).is_some()
}
