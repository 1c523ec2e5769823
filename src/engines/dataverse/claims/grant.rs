//! A ServiceUserGrant is an application user. If flowgrant created it, it stays enabled until the grant expires.

use super::super::live::{self, items};
use super::super::model::{ACCOUNT, ENABLED, IS_DELETED, IS_OURS, SERVICE_USER};
use super::super::names;
use super::principal;
use crate::api::Ownership;
use crate::grants::ResolvedGrant;
use crate::plan::{Claim, Context, Desired, Lookup, Target};

pub fn claim(cx: Context<'_>, grant: &ResolvedGrant<'_>, desired: &mut Desired) {
    let (name, creates) = (&grant.service_user.name, grant.spec.service_user.create == Some(true));
    let target = Target::new(SERVICE_USER, name);
    let claim = |target: &Target| Claim::on(target, ACCOUNT, Ownership::Whole).value(ENABLED, grant.spec.expires_at);
    let aliases = principal::find(cx, &grant.service_user, desired).and_then(live::only);
    if let Some((found, user)) = aliases.filter(|(found, _)| cx.observed.get(found).seen().is_some()) {
        let catalog = cx.view.catalog;
        let names = names::of_principal(cx.observed, &found, user);
        let others = names.also.iter().map(|it| &it.name);
        let holder = catalog.grant_of_any([name, &found.id, &user.name].into_iter().chain(others).map(String::as_str));
        if let Some((own, holder)) = catalog.get(grant.key).zip(holder.filter(|it| it.declared.key != *grant.key)) {
            let help = "a service user has one grant: use that one's name for it";
            let conflict =
                own.conflict_with(holder, "spec.serviceUser.name", &format!("the service user {name}"), help);
            desired.findings.problems.push(conflict);
            return desired.await_service_user(name);
        }
    }
    let is_ours_to_enable = creates
        && match desired.object(cx, &target) {
            Lookup::Found(user) => user.is(IS_OURS) && !user.is(IS_DELETED),
            Lookup::Absent => true,
            Lookup::Assumed | Lookup::Unknown => false,
        };
    if is_ours_to_enable {
        return desired.claim(claim(&target));
    }
    // One that we created stays ours to disable, even after `create` is taken out.
    for found in principal::resolve(cx, &grant.service_user, "spec.serviceUser.name", desired) {
        if found.object.is_some_and(|user| items(user, ACCOUNT).next().is_some()) {
            desired.claim(claim(&found.target));
        }
    }
}
