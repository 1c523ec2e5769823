//! A Role gives each of its users one Keep role: a built-in one, or a custom one made from its rules.

use std::cell::LazyCell;
use std::collections::BTreeMap;

use super::super::limits;
use super::super::model::{self, IS_OURS, ROLE, SCOPES, USER, USER_ROLE};
use super::super::rules::{Account, keep_roles};
use super::role_exists;
use crate::api::{Ownership, Reason, SubjectKind};
use crate::grants::{Asker, ResolvedRole, SubjectId, listing};
use crate::plan::{Claim, Context, Desired, Lookup, Target};

const OLD_SESSIONS: &str =
    "a session that began before a role changed keeps the old role until Keep's KEEP_JWT_SECRET is replaced";

pub fn claim(cx: Context<'_>, role: &ResolvedRole<'_>, desired: &mut Desired) {
    let given = keep_roles(role);
    let usable = match given[..] {
        [] => return,
        [custom] if !role.closure.rules.is_empty() => claim_custom_role(cx, role, custom, desired),
        [builtin] => role_exists(cx, builtin, "spec.includes", desired),
        _ => {
            let message = format!("a Keep user has one role, and this Role gives {}", listing(&given, 4));
            desired.findings.problem(Reason::Conflict, "spec.includes", message).help("include only one of them");
            false
        }
    };
    let ownership = if role.spec.is_temporary() { Ownership::Temporary } else { Ownership::Single };
    let temporary_grants = LazyCell::new(|| temporary_grants(cx));
    for (subject, reach) in &role.audience {
        if subject.kind == SubjectKind::ServiceUser {
            check_service_user(cx, role, subject, given[0], desired);
            continue;
        }
        let target = Target::new(USER, &subject.name);
        let claim = Claim::on(&target, USER_ROLE, ownership);
        desired.reads.targets.insert(target.clone());
        let lookup = cx.observed.get(&target);
        let present = lookup.found().and_then(|user| user.scalar(USER_ROLE));
        // Beneath a temporary role, it is the role that the user returns to that would be replaced.
        let lasting = |present| temporary_grants.get(&(subject.name.as_str(), present)).map_or(Some(present), |it| *it);
        let is_beyond_limits = |present: &&str| !may_replace(role, present);
        if matches!(lookup, Lookup::Absent) {
            let message = format!("Keep has no user {}", subject.name);
            desired
                .findings
                .problem(Reason::ReferenceNotFound, "spec.subjects", message)
                .help("create the user; usernames are case-sensitive");
            desired.claim(claim.blocked());
        } else if let Some(present) = present.filter(is_beyond_limits).and_then(lasting).filter(is_beyond_limits) {
            let message = format!(
                "{} has the role {present}, which namespace {} may not change",
                subject.name, role.key.namespace
            );
            desired
                .findings
                .problem(Reason::Forbidden, "spec.subjects", message)
                .help("a namespace without limits can");
            desired.claim(claim.blocked());
        } else if usable {
            desired.claim(claim.value(given[0], reach.expires_at));
        } else {
            // The user keeps the role that we gave them before.
            desired.claim(claim.values(present.map(|present| (present.to_owned(), reach.expires_at))).blocked());
        }
    }
    if !role.audience.is_empty() {
        desired.warn_if_live(cx, "spec.subjects", OLD_SESSIONS);
    }
    warn_of_missing_users(cx, role, desired);
}

/// For each user and the temporary role that they were given: the role that was set by hand before, if any.
fn temporary_grants(cx: Context<'_>) -> BTreeMap<(&str, &str), Option<&str>> {
    let items = cx.view.catalog.entries().flat_map(|entry| &entry.saved.inventory);
    let grants = items.filter(|item| item.ownership == Ownership::Temporary).flat_map(|item| {
        let given = item.targets.iter().flat_map(|user| item.grants.iter().map(move |role| (&**user, &*role.value)));
        given.map(|given| (given, item.replaced.as_deref()))
    });
    grants.collect()
}

/// A misspelt name in a rota should show before the shift begins.
fn warn_of_missing_users(cx: Context<'_>, role: &ResolvedRole<'_>, desired: &mut Desired) {
    for (i, subject) in role.spec.subjects.iter().enumerate().filter(|(_, it)| it.kind == SubjectKind::User) {
        let is_missing = || matches!(cx.observed.get(&Target::new(USER, &subject.name)), Lookup::Absent);
        if let Some(start) = subject.starts_at.filter(|start| cx.view.now < *start && is_missing()) {
            let message = format!("Keep has no user {}, whose entry starts at {start}", subject.name);
            desired.findings.warn(format!("spec.subjects[{i}].name"), message);
        }
    }
}

/// Whether Keep has stored the custom role, so that users can be given it.
fn claim_custom_role(cx: Context<'_>, role: &ResolvedRole<'_>, name: &str, desired: &mut Desired) -> bool {
    let target = Target::new(ROLE, name);
    let lookup = desired.object(cx, &target);
    let stored = lookup.found();
    if matches!(lookup, Lookup::Assumed) {
        desired
            .findings
            .warn("spec.rules", "Keep stores custom roles only with Keycloak; elsewhere this Role will be Unsupported");
    } else if stored.is_some_and(|stored| !stored.is(IS_OURS)) {
        let message = format!("Keep has a role {name} that flowgrant did not make");
        desired.findings.problem(Reason::Conflict, "spec.externalName", message).help("choose another externalName");
        return false;
    } else if let Some((reason, message)) = limits::refuse_custom_role(cx, role, stored.is_some()) {
        desired.findings.problem(reason, "spec.externalName", message).help("choose another externalName");
        return false;
    }
    let scopes = role.closure.rules.iter().flat_map(|rule| &rule.permissions).map(|scope| (scope.clone(), None));
    desired.claim(Claim::on(&target, SCOPES, Ownership::Whole).values(scopes));
    stored.is_some()
}

/// Giving a role takes away the present one, so a namespace must be allowed that one too.
fn may_replace(role: &ResolvedRole<'_>, present: &str) -> bool {
    role.tenancy.allows_builtin_role(present)
        || present.starts_with(&format!("flowgrant.{}.", role.key.namespace))
        || present == role.external_name && !role.closure.rules.is_empty()
}

/// A service user's role is claimed by its grant, since the key is made with it.
fn check_service_user(
    cx: Context<'_>,
    role: &ResolvedRole<'_>,
    subject: &SubjectId,
    given: &str,
    desired: &mut Desired,
) {
    let name = &subject.name;
    if model::builtin_scopes(given).is_none() {
        let message = format!("Keep gives a key none but the built-in roles, so {name} cannot have {given}");
        desired.findings.problem(Reason::Unsupported, "spec.subjects", message).help("give it a built-in role");
    } else if cx.view.catalog.grant_of(name).is_none() {
        let message = format!("the service user {name} has no ServiceUserGrant");
        desired.findings.problem(Reason::ReferenceNotFound, "spec.subjects", message).help("create one");
    } else if let Some(account) = Account::of(cx.view, &cx.view.holdings(&Asker::from(subject.clone())))
        .ok()
        .filter(|account| account.role != given && (role.spec.is_temporary() || !account.is_temporary))
    {
        let message = format!("a key has one role, and {name} has {}{}", account.role, account.reach.via.through());
        desired
            .findings
            .problem(Reason::Conflict, "spec.subjects", message)
            .help("take it out of one of the two Roles");
    }
}
