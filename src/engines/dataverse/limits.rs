//! Tenant limits, as they apply to what Dataverse stores.

use super::model::{
    self, ACCOUNT, COLUMNS, CREATED_IN, EXISTS, IMPLICIT_PRIVILEGES, IS_OURS, OF_GROUP, PRIVILEGES, PROFILES, ROLE,
    ROLES, SERVICE_USER, SHARES,
};
use super::{live, names};
use crate::api::{Limits, SubjectKind};
use crate::grants::{Entry, Tenancy, glob};
use crate::plan::{Context, StoredGrant, Target};

pub fn allow(cx: Context<'_>, holder: &Entry, StoredGrant { target, field, value }: StoredGrant<'_>) -> bool {
    let tenancy = cx.view.catalog.tenancy(&holder.declared.key);
    let Some(limits) = tenancy.limits() else { return false };
    match field {
        PRIVILEGES | IMPLICIT_PRIVILEGES => model::parse_privilege(value).is_none_or(|(name, depth)| {
            // A role that is not ours was adopted, which only a namespace without limits may do.
            !model::is_id(&target.id)
                && glob::any_ignoring_case(&limits.permissions, name)
                && depth <= tenancy.deepest()
        }),
        ROLES => allows_principal(cx, tenancy, target) && allows_role(cx, holder, limits, value),
        ACCOUNT => allows_principal(cx, tenancy, target),
        SHARES => {
            let principal = model::parse_share(value).and_then(|(label, _)| live::labelled(cx.observed, label));
            principal.is_none_or(|(target, _)| target.kind == SERVICE_USER || allows_principal(cx, tenancy, &target))
        }
        // These come from the `dataverse` block.
        PROFILES | COLUMNS | EXISTS => false,
        _ => true,
    }
}

fn allows_role(cx: Context<'_>, holder: &Entry, limits: &Limits, value: &str) -> bool {
    let key = value.split_once(" is ").filter(|_| model::is_caption(value)).map_or(value, |(id, _)| id);
    let is_listed = |name: &str| glob::any_ignoring_case(&limits.builtin_roles, name);
    holder.has_grant(ROLE, key, CREATED_IN)
        || is_listed(key)
        || cx.observed.get(&Target::new(ROLE, key)).found().map_or(model::is_id(key), |role| is_listed(&role.name))
}

/// A spec may name a principal by its id, by its name, or by the Entra group behind it.
fn allows_principal(cx: Context<'_>, tenancy: Tenancy<'_>, principal: &Target) -> bool {
    let kind = names::subject_kind(principal);
    let allows = |name: &str| tenancy.may_empower(kind, name, cx.view.catalog.rules().support());
    let Some(object) = cx.observed.get(principal).found() else { return true };
    allows(&principal.id)
        || allows(&object.name)
        || kind == SubjectKind::ServiceUser && allows(&model::other_spelling(&object.name))
        || object.scalar(OF_GROUP).is_some_and(allows)
        || names::by_group(cx.observed, object).iter().any(|name| allows(name))
}

pub fn bears_our_marker(cx: Context<'_>, grant: StoredGrant<'_>) -> bool {
    let role = if grant.field == ROLES { Target::new(ROLE, grant.value) } else { grant.target.clone() };
    let is_ours = |target: &Target| cx.observed.get(target).found().is_some_and(|object| object.is(IS_OURS));
    is_ours(&role) || is_ours(grant.target)
}
