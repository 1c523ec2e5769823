//! A Role is a policy and a group for what it allows, and another pair for what it denies.

use super::super::block;
use super::super::language::meaning;
use super::super::model::{self, BINDING_FIELDS, DENY, GROUP, MANAGED_FOR, MAX_STATEMENTS, OWNERS, POLICY, is_denial};
use super::super::terms::Terms;
use super::holders::{Bundle, Holders};
use super::included;
use crate::api::{InventoryItem, Key, Ownership, Reason, RoleSpec, Spec, SubjectKind};
use crate::grants::{self, Findings, ResolvedRole};
use crate::plan::{Claim, ClaimState, Context, Desired, Lookup, Target};

pub fn claim(cx: Context<'_>, role: &ResolvedRole<'_>, desired: &mut Desired) {
    keep_owner_groups(cx, role, desired);
    // Policies are scarce, and a Role that is only included needs none.
    let included = included::of(cx, role);
    if role.spec.subjects.is_empty() || role.closure.rules.is_empty() && included.is_empty() {
        if is_cut_down(cx, role) {
            keep_denials(cx, role.key, desired);
        }
        return;
    }
    let holders = Holders::of(cx, &role.audience, "spec.subjects", desired);
    let [mut allowing, mut denying] = ["", DENY].map(|suffix| {
        let mut bundle = Bundle::new(model::object_name(&role.external_name, suffix), &role.key.namespace, &holders);
        bundle.account_wide = block::is_account_wide(role.spec);
        add_rules(cx, role, suffix == DENY, &mut bundle, desired);
        bundle
    });
    included::bind(cx, role, &included, &mut allowing, desired);
    let has_one_level = has_one_level(role, desired);
    for bundle in [&mut allowing, &mut denying] {
        if !has_one_level {
            keep_other_level(bundle);
        }
        if !bundle.claims.is_empty() && !holders.people.is_empty() {
            bundle.group(cx, desired);
        }
    }
    // Nothing new is allowed without its Deny. No Deny is lifted by limits, or while the whole picture is not known.
    allowing.is_blocked |= denying.is_blocked;
    if denying.is_blocked || is_cut_down(cx, role) {
        keep_denials(cx, role.key, desired);
    }
    allowing.claim(desired);
    denying.claim(desired);
}

/// Whether a missing Role or the tenant's limits may have taken a Deny from what it declares.
fn is_cut_down(cx: Context<'_>, role: &ResolvedRole<'_>) -> bool {
    let last_good = cx.view.catalog.get(role.key).and_then(|entry| entry.saved.last_good.as_ref());
    let was_account_wide = matches!(last_good, Some(Spec::Role(spec)) if block::is_account_wide(spec));
    role.closure.incomplete || role.has_barred_subjects || was_account_wide && !block::is_account_wide(role.spec)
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

/// Whether the Role and those that it includes agree on the level. If they do not, that is a problem.
fn has_one_level(role: &ResolvedRole<'_>, desired: &mut Desired) -> bool {
    let differs =
        |spec: &RoleSpec| spec.gives_permissions() && block::is_account_wide(spec) != block::is_account_wide(role.spec);
    let Some(other) = role.closure.roles.iter().find(|entry| entry.role().is_some_and(differs)) else { return true };
    let message = format!("{} has another dynatrace.level, and a Role binds at one level", other.declared.key);
    desired.findings.problem(Reason::Unsupported, "spec.includes", message).help("give both Roles the same level");
    false
}

/// Keeps what the Role has bound at the other level, for as long as it is unclear which is meant.
fn keep_other_level(bundle: &mut Bundle<'_>) {
    let flipped = bundle.claims.iter().filter(|claim| BINDING_FIELDS.contains(&&*claim.item.field)).flat_map(|claim| {
        claim.item.grants.iter().filter_map(|grant| {
            let (group, terms) = Terms::of_value(&claim.item.field, &grant.value)?;
            let terms = Terms { account_wide: !terms.account_wide, ..terms };
            let kept = Claim::on_each(POLICY, claim.item.targets.clone(), terms.field(), Ownership::Shared);
            Some(kept.value(terms.value(&group), grant.expires_at))
        })
    });
    bundle.claims.extend(flipped.collect::<Vec<_>>());
    bundle.is_blocked = true;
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
    cx.view.bar(role, &mut people, grants::Terms::Listed, path, &mut Findings::default());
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
