//! A ServiceUserGrant as a web-service-only account.

use super::lookup;
use crate::api::{Ownership, Reason};
use crate::engines::servicenow::model::{self, ACCOUNT, IS_DISABLED, MANAGED_FOR, SERVICE_USER, WEB_SERVICE_ONLY};
use crate::grants::ResolvedGrant;
use crate::plan::{Claim, Context, Desired, Lookup, Target};

const PATH: &str = "spec.serviceUser.name";

pub fn claim(cx: Context<'_>, grant: &ResolvedGrant<'_>, desired: &mut Desired) {
    let (name, namespace) = (&grant.service_user.name, &grant.key.namespace);
    let target = Target::new(SERVICE_USER, name);
    let lookup = desired.object(cx, &target);
    let is_ours = match lookup.found().and_then(|account| account.scalar(MANAGED_FOR)) {
        Some(other) if other != namespace => {
            let message = format!("{name} was made for another namespace, which may know its password");
            return desired.findings.problem(Reason::Conflict, PATH, message).help("choose another name");
        }
        Some(_) => true,
        None => matches!(lookup, Lookup::Absent) && grant.spec.service_user.create == Some(true),
    };
    if is_ours {
        let account = model::account(WEB_SERVICE_ONLY, namespace);
        desired.claim(Claim::on(&target, ACCOUNT, Ownership::Whole).value(account, grant.spec.expires_at));
    } else if lookup::service_user(cx, name, PATH, desired).is_some() && grant.spec.expires_at.is_some() {
        desired.warn_if_live(
            cx,
            "spec.expiresAt",
            format!("flowgrant did not make {name}, so expiry will not disable it"),
        );
    }
    if lookup.found().is_some_and(|account| account.is(IS_DISABLED)) {
        desired.findings.warn(PATH, format!("{name} is inactive or locked out"));
    }
}
