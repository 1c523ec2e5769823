//! Tenant limits, as they apply to what Keep stores.

use super::model::{self, API_KEY, PERMISSIONS, ROLE, SCOPES, USER, USER_ROLE};
use crate::api::{Reason, SubjectKind};
use crate::grants::{Entry, ResolvedRole};
use crate::plan::{Context, StoredGrant, Target};

pub fn allow(cx: Context<'_>, holder: &Entry, StoredGrant { target, field, value }: StoredGrant<'_>) -> bool {
    let tenancy = cx.view.catalog.tenancy(&holder.declared.key);
    let allows_user = |name| tenancy.allows_subject(SubjectKind::User, name, cx.view.catalog.rules().support());
    match field {
        USER_ROLE => allows_user(&target.id) && (tenancy.allows_builtin_role(value) || holder.has_object(ROLE, value)),
        SCOPES => tenancy.allows_permission(value),
        API_KEY => {
            tenancy.allows_actor(&target.id)
                && model::parse_api_key(value).is_none_or(|(role, _)| {
                    tenancy.allows_builtin_role(role) || super::rules::is_key_role(cx.view, &target.id, role)
                })
        }
        // Keep does not tell users from roles in a list, and neither does the limit.
        PERMISSIONS => model::service_user_of(value).is_some() || allows_user(value),
        _ => true,
    }
}

/// Why a limited namespace may not have a custom role of this name. `exists` is whether flowgrant has made one.
pub fn refuse_custom_role(cx: Context<'_>, role: &ResolvedRole<'_>, exists: bool) -> Option<(Reason, String)> {
    let name = &role.external_name;
    if role.tenancy.is_trusted() || role.is_named_by_default() {
        None
    } else if exists && !cx.view.may_adopt_object(role.key, ROLE, name) {
        Some((Reason::Conflict, format!("the role {name} was made for another resource")))
    } else if cx.observed.get(&Target::new(USER, name)).found().is_some() {
        // Every list that names the user would let in the role's holders.
        Some((Reason::Conflict, format!("Keep has a user {name}, and does not tell users from roles")))
    } else {
        None
    }
}
