//! Tenant limits, as they apply to what Dynatrace stores.

use super::language::meaning;
use super::model::{
    BINDINGS, BOUNDED_BINDINGS, EMAIL, GROUP, GROUPS, MANAGED_FOR, MEMBERS, OWNERS, POLICY, SERVICE_USER, STATEMENTS,
    UID, USE, is_denial,
};
use super::terms::Terms;
use crate::api::SubjectKind;
use crate::grants::Entry;
use crate::plan::{Context, StoredGrant, Target};

pub fn allow(cx: Context<'_>, holder: &Entry, StoredGrant { target, field, value }: StoredGrant<'_>) -> bool {
    let tenancy = cx.view.catalog.tenancy(&holder.declared.key);
    let allows = |kind, name: &str| tenancy.may_empower(kind, name, cx.view.catalog.rules().support());
    match field {
        // Dropping a Deny would widen access.
        _ if is_denial(target) => true,
        // A grant's own policy allows the use of its service user, and nothing else.
        STATEMENTS if target.id.ends_with(USE) => true,
        STATEMENTS => {
            let statement = value.to_owned();
            meaning::rules([&statement]).flat_map(|rule| rule.permissions).all(|it| tenancy.allows_permission(&it))
        }
        GROUPS | BINDINGS | BOUNDED_BINDINGS => Terms::of_value(field, value).is_none_or(|(group, terms)| {
            let is_own_policy = holder.has_grant(POLICY, &target.id, STATEMENTS);
            !terms.account_wide
                && (is_own_policy || tenancy.allows_builtin_role(&target.id))
                && (holder.has_object(GROUP, &group) || allows(SubjectKind::Group, &group))
        }),
        MEMBERS => match value.split_once(' ') {
            Some(("User", name)) => allows(SubjectKind::User, name),
            Some((_, name)) => target.id.ends_with(OWNERS) || is_allowed_actor(cx, holder, name),
            None => true,
        },
        MANAGED_FOR if target.kind == SERVICE_USER => is_allowed_actor(cx, holder, &target.id),
        _ => true,
    }
}

/// A spec may name a service user by its name, its email or its uid.
fn is_allowed_actor(cx: Context<'_>, holder: &Entry, name: &str) -> bool {
    let tenancy = cx.view.catalog.tenancy(&holder.declared.key);
    tenancy.allows_actor(name)
        || cx.observed.get(&Target::new(SERVICE_USER, name)).found().is_none_or(|user| {
            [EMAIL, UID].into_iter().filter_map(|field| user.scalar(field)).any(|alias| tenancy.allows_actor(alias))
        })
}

/// A binding is ours if its policy or its group is.
pub fn bears_our_marker(cx: Context<'_>, grant: StoredGrant<'_>) -> bool {
    let is_ours = |target: &Target| cx.observed.get(target).found().is_some_and(|it| it.scalar(MANAGED_FOR).is_some());
    let group = Terms::of_value(grant.field, grant.value).map(|(group, _)| Target::new(GROUP, group));
    is_ours(grant.target) || group.is_some_and(|group| is_ours(&group))
}
