//! A ServiceUserGrant is a service user, and a policy that lets `grantedTo` use that one alone.

use std::collections::BTreeSet;

use super::super::evaluation::Request;
use super::super::language::meaning;
use super::super::model::{self, EMAIL, KNOWN_AS, MANAGED_FOR, POLICY, REACHES, STATEMENTS, UID, USE};
use super::super::permissions::{SERVICE_USER_EMAIL, USE_SERVICE_USER};
use super::super::{block, reference};
use super::holders::{Bundle, Holders, resolve, target_of};
use crate::api::{IncludeKind, Operator, Ownership, Reason, Rule, RuleCondition};
use crate::grants::{Attributes, Entry, Problem, ResolvedGrant, SubjectId, listing};
use crate::plan::{Claim, Context, Desired, Lookup};

pub fn claim(cx: Context<'_>, grant: &ResolvedGrant<'_>, desired: &mut Desired) {
    const PATH: &str = "spec.serviceUser.name";
    let (target, namespace) = (target_of(&grant.service_user), grant.key.namespace.as_str());
    let lookup = desired.object(cx, &target);
    let is_new = matches!(lookup, Lookup::Absent) && grant.spec.service_user.create == Some(true);
    let is_ours = lookup.found().is_some_and(|user| user.scalar(MANAGED_FOR) == Some(namespace));
    if is_new || is_ours {
        desired.claim(Claim::on(&target, MANAGED_FOR, Ownership::Whole).value(namespace, grant.spec.expires_at));
    }
    if !is_new && resolve(cx, &grant.service_user, PATH, desired).is_none() {
        return;
    }
    if has_rival(cx, &grant.service_user, PATH, desired) {
        return desired.await_service_user(&grant.service_user.name);
    }
    if matches!(lookup, Lookup::Assumed) {
        warn_of_unread_policies(cx, desired);
    }
    let holders = Holders::of(cx, &grant.granted_to, "spec.grantedTo", desired);
    let mut bundle = Bundle::new(model::name_for(grant.key, USE), namespace, &holders);
    // Dynatrace chooses the email, so the policy of a new service user waits for the next round.
    if let Some(email) = lookup.found().and_then(|user| user.scalar(EMAIL)) {
        warn_of_broader_policies(cx, &bundle.name, email, desired);
        match meaning::normal_form([&use_of(email)]) {
            Ok(_) if grant.spec.granted_to.is_empty() => {}
            Ok(statements) => bundle.policy(cx, statements, desired),
            Err(error) => _ = desired.findings.problem(Reason::Unsupported, PATH, error.to_string()),
        }
    }
    if !holders.people.is_empty() {
        bundle.group(cx, desired);
    }
    bundle.claim(desired);
}

pub fn use_of(email: &str) -> Rule {
    let condition = RuleCondition {
        key: SERVICE_USER_EMAIL.to_owned(),
        operator: Operator::Equals,
        values: vec![email.to_owned()],
    };
    Rule { permissions: vec![USE_SERVICE_USER.to_owned()], conditions: vec![condition], ..Rule::default() }
}

/// Whether another grant has the same service user under another of its names. It reports that as a problem.
pub fn has_rival(cx: Context<'_>, service_user: &SubjectId, path: &str, desired: &mut Desired) -> bool {
    let (catalog, name) = (cx.view.catalog, &service_user.name);
    let Some(object) = cx.observed.get(&target_of(service_user)).found() else { return false };
    let aliases = [KNOWN_AS, EMAIL, UID].into_iter().filter_map(|field| object.scalar(field));
    let own = catalog.grant_of(name);
    let is_rival = |holder: &&Entry| own.is_none_or(|own| own.declared.key != holder.declared.key);
    let Some(rival) = catalog.grant_of_any(aliases).filter(is_rival) else { return false };
    let (object, help) =
        (format!("the service user {name}"), "a service user has one grant: use that one's name for it");
    let problem = own.map_or_else(
        || Problem {
            help: Some(help.to_owned()),
            ..Problem::new(Reason::Conflict, path, format!("{object} belongs to {}", rival.declared.key))
        },
        |own| own.conflict_with(rival, path, &object, help),
    );
    desired.findings.problems.push(problem);
    true
}

/// Grants add up, so `grantedTo` confines nobody whom another policy reaches.
fn warn_of_broader_policies(cx: Context<'_>, own: &str, email: &str, desired: &mut Desired) {
    let mut request = Request::of(cx.view, &Attributes::new()).knowing(SERVICE_USER_EMAIL, Some(email));
    request.foresees = true;
    let lets_use = |rule: &Rule| !rule.denies() && rule.conditions.iter().all(|it| request.meets(it) != Some(false));
    let broader = cx.observed.all(POLICY).filter(|(target, _)| target.id != own).filter_map(|(target, policy)| {
        let groups = policy.field(REACHES).filter(|groups| !groups.is_empty())?;
        meaning::rules_for(policy.field(STATEMENTS)?, USE_SERVICE_USER).find(lets_use)?;
        Some(format!("{} (bound to {})", target.id, listing(groups, 3)))
    });
    let broader = listing(broader, 5);
    if !broader.is_empty() {
        desired.findings.warn("spec.grantedTo", format!("others may use the service user too, through {broader}"));
    }
}

/// Without the account, nothing shows whether an included policy lets its holders use every service user.
fn warn_of_unread_policies(cx: Context<'_>, desired: &mut Desired) {
    let roles = cx.view.catalog.entries().filter_map(Entry::role);
    let included = roles.flat_map(|role| {
        let builtin = role.includes.iter().filter(|it| it.kind == IncludeKind::BuiltinRole).map(|it| &it.name);
        builtin.chain(block::bindings(role).iter().map(|binding| &binding.policy))
    });
    let unread: BTreeSet<&String> = included.filter(|policy| !reference::tells_use_of_service_users(policy)).collect();
    if !unread.is_empty() {
        let policies = listing(unread, 5);
        let message = format!("the holders of {policies} may be able to use the service user too, which plan can tell");
        desired.findings.warn("spec.grantedTo", message);
    }
}
