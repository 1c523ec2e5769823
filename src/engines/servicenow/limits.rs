//! Tenant limits, as they apply to what ServiceNow stores.

use super::model::{
    self, ACCOUNT, CONTAINS, GROUP, MANAGED_FOR, OPENS, PERMISSION, REQUIRED_ROLES, ROLE, ROLES, SERVICE_USER, STATE,
    USER,
};
use super::permission;
use crate::api::SubjectKind;
use crate::grants::Entry;
use crate::plan::{Context, Object, StoredGrant, Target};

pub fn allow(cx: Context<'_>, holder: &Entry, StoredGrant { target, field, value }: StoredGrant<'_>) -> bool {
    let (namespace, tenancy) = (&holder.declared.key.namespace, cx.view.catalog.tenancy(&holder.declared.key));
    let allows = |kind, name: &str| tenancy.may_empower(kind, name, cx.view.catalog.rules().support());
    let may_give =
        |role: &str| tenancy.allows_builtin_role(role) || role.starts_with(&format!("flowgrant.{namespace}."));
    let name = || cx.observed.get(target).found().map(|object| &object.name);
    // A custom role stands for a Role, whose holders that Role's own limits cover.
    let may_list_role = |role: &str| {
        allows(SubjectKind::BuiltinRole, role)
            || model::role(cx.observed, role).is_none_or(|role| role.scalar(MANAGED_FOR).is_some())
    };
    match field {
        ROLES => {
            may_give(value)
                && match &*target.kind {
                    SERVICE_USER => tenancy.allows_actor(&target.id),
                    GROUP => name().is_none_or(|name| allows(SubjectKind::Group, name)),
                    _ => name().is_none_or(|name| allows(SubjectKind::User, name)),
                }
        }
        CONTAINS => may_give(value),
        MANAGED_FOR => target.kind == ROLE && may_give(&target.id),
        ACCOUNT => tenancy.allows_actor(&target.id),
        PERMISSION => match permission::parse_entry(value) {
            Some((_, USER, name)) => {
                allows(SubjectKind::User, name) || cx.observed.get(&Target::new(SERVICE_USER, name)).found().is_some()
            }
            Some((_, GROUP, name)) => allows(SubjectKind::Group, name),
            Some((_, _, role)) => may_list_role(role),
            None => true,
        },
        REQUIRED_ROLES => may_list_role(value),
        // These come from the `serviceNow` block.
        OPENS | STATE => false,
        _ => true,
    }
}

pub fn bears_our_marker(cx: Context<'_>, grant: StoredGrant<'_>) -> bool {
    let is_ours = |object: &Object| object.scalar(MANAGED_FOR).is_some();
    cx.observed.get(grant.target).found().is_some_and(is_ours)
        || cx.observed.get(&Target::new(ROLE, grant.value)).found().is_some_and(is_ours)
}
