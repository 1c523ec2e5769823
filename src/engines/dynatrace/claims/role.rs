//! A Role is a policy and a group for what it allows, and another pair for what it denies.

use super::super::language::meaning;
use super::super::model::{self, AMBIGUOUS, DENY, GROUP, MANAGED_FOR, MAX_STATEMENTS, OWNERS, POLICY, is_denial};
use super::holders::{Bundle, Holders};
use super::policy_named;
use crate::api::{InventoryItem, Key, Ownership, Reason, SubjectKind};
use crate::grants::{Findings, ResolvedRole, Terms, did_you_mean};
use crate::plan::{Claim, ClaimState, Context, Desired, Lookup, Target};

pub fn claim(cx: Context<'_>, role: &ResolvedRole<'_>, desired: &mut Desired) {
    keep_owner_groups(cx, role, desired);
    // Policies are scarce, and a Role that is only included needs none.
    if role.spec.subjects.is_empty() || role.closure.rules.is_empty() && role.closure.builtin_roles.is_empty() {
        if role.closure.incomplete || role.has_barred_subjects {
            keep_denials(cx, role.key, desired);
        }
        return;
    }
    let holders = Holders::of(cx, &role.audience, "spec.subjects", desired);
    let [mut allowing, mut denying] = ["", DENY].map(|suffix| {
        let mut bundle = Bundle::new(model::object_name(&role.external_name, suffix), &role.key.namespace, &holders);
        add_rules(cx, role, suffix == DENY, &mut bundle, desired);
        bundle
    });
    for name in &role.closure.builtin_roles {
        include(cx, role, name, &mut allowing, desired);
    }
    for bundle in [&mut allowing, &mut denying] {
        if !bundle.claims.is_empty() && !holders.people.is_empty() {
            bundle.group(cx, desired);
        }
    }
    // Nothing new is allowed without its Deny. No Deny is lifted by limits, or while the whole picture is not known.
    allowing.is_blocked |= denying.is_blocked;
    if denying.is_blocked || role.closure.incomplete || role.has_barred_subjects {
        keep_denials(cx, role.key, desired);
    }
    allowing.claim(desired);
    denying.claim(desired);
}

fn add_rules(cx: Context<'_>, role: &ResolvedRole<'_>, denies: bool, bundle: &mut Bundle<'_>, desired: &mut Desired) {
    match meaning::normal_form(role.closure.rules.iter().copied().filter(|rule| rule.denies() == denies)) {
        Ok(statements) if statements.is_empty() => {}
        Ok(statements) => {
            let count = if statements.len() > MAX_STATEMENTS { meaning::grouped(&statements).len() } else { 0 };
            if count > MAX_STATEMENTS {
                let message = format!("its rules take {count} statements, and a policy holds {MAX_STATEMENTS}");
                desired
                    .findings
                    .problem(Reason::Unsupported, "spec.rules", message)
                    .help("split it into several Roles");
                bundle.is_blocked = true;
            }
            bundle.policy(cx, statements, desired);
        }
        Err(error) => {
            desired.findings.problem(Reason::InvalidSpec, "spec.rules", error.to_string());
            bundle.is_blocked = true;
        }
    }
}

/// Binds a policy that Dynatrace has already.
fn include(cx: Context<'_>, role: &ResolvedRole<'_>, name: &str, bundle: &mut Bundle<'_>, desired: &mut Desired) {
    let target = policy_named(name);
    let refusal = match desired.object(cx, &target) {
        Lookup::Absent => {
            let known = cx.observed.all(POLICY).map(|(_, policy)| policy.name.as_str());
            let help = did_you_mean(name, known.filter(|known| role.tenancy.allows_builtin_role(known)));
            Some((Reason::ReferenceNotFound, format!("the account has no policy {name}"), help.unwrap_or_default()))
        }
        Lookup::Found(policy) if policy.is(AMBIGUOUS) => {
            Some((Reason::Conflict, format!("several policies are called {name}"), "rename all but one".to_owned()))
        }
        Lookup::Found(policy) if policy.scalar(MANAGED_FOR).is_some() => {
            Some((Reason::Conflict, format!("the policy {name} belongs to a resource"), "include its Role".to_owned()))
        }
        _ => None,
    };
    bundle.bind(&target);
    if let Some((reason, message, help)) = refusal {
        desired.findings.problem(reason, "spec.includes", message).help(help);
        // It may be the policy that holds the Deny.
        bundle.is_blocked = true;
    }
}

fn keep_denials(cx: Context<'_>, role: &Key, desired: &mut Desired) {
    for item in cx.view.catalog.get(role).into_iter().flat_map(|entry| &entry.saved.inventory) {
        let targets =
            item.targets.iter().filter(|id| is_denial(&Target::new(item.kind.clone(), *id))).cloned().collect();
        desired.claim(Claim { item: InventoryItem { targets, ..item.clone() }, state: ClaimState::Blocked });
    }
}

/// Claims the group that stands for `role` as an owner. Returns its name, unless that is taken.
pub fn claim_owner_group(cx: Context<'_>, role: &Key, path: &str, desired: &mut Desired) -> Option<String> {
    let mut people = cx.view.holders(role);
    people.retain(|holder, _| holder.kind != SubjectKind::Group);
    // The Role's own status reports whoever is barred.
    cx.view.bar(role, &mut people, Terms::Listed, path, &mut Findings::default());
    let holders = Holders::of(cx, &people, path, desired);
    let mut bundle = Bundle::new(model::name_for(role, OWNERS), &role.namespace, &holders);
    bundle.group(cx, desired);
    let name = (!bundle.is_blocked).then(|| bundle.name.clone());
    bundle.claim(desired);
    name
}

/// A WorkflowPolicy creates an owner group, but ownership outlasts the policy. So from then on the Role keeps the
/// group too, as does each Role that includes it, whose subjects are among its members.
fn keep_owner_groups(cx: Context<'_>, role: &ResolvedRole<'_>, desired: &mut Desired) {
    for key in role.closure.roles.iter().map(|entry| &entry.declared.key) {
        let target = Target::new(GROUP, model::name_for(key, OWNERS));
        match desired.own_object(cx, &target) {
            Lookup::Assumed => {}
            Lookup::Found(group) if group.scalar(MANAGED_FOR).is_some() => {
                claim_owner_group(cx, key, "spec.subjects", desired);
            }
            // This claim writes nothing. It has the Role planned again when a policy creates the group.
            _ => desired.claim(Claim::on(&target, MANAGED_FOR, Ownership::Whole).blocked()),
        }
    }
}
