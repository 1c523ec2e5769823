//! The bindings that no resource declares. On Dynatrace a role is a policy, and its holders are groups.

use std::collections::{BTreeMap, BTreeSet};

use super::super::block;
use super::super::language::meaning::UNPARSED;
use super::super::model::{ACTUAL_BINDINGS, BOUNDED_BINDINGS, GROUPS, OPERATOR, POLICY, STATEMENTS};
use super::super::terms::{self, Terms};
use super::included;
use crate::api::{Kind, SubjectKind};
use crate::grants::{Asker, Findings, SubjectId};
use crate::plan::{Assignment, Assignments, Context, Object, Target};

const MEMBERS_UNLISTED: &str = "a policy's holders are groups, and a scan reads the members only of flowgrant's own";

pub fn operator() -> Target {
    Target::new(OPERATOR, OPERATOR)
}

pub fn assignments(cx: Context<'_>) -> Assignments {
    let mut found = Assignments { unlisted: vec![MEMBERS_UNLISTED.to_owned()], ..Assignments::default() };
    found.failures.extend(cx.observed.gap_in(POLICY));
    let own_groups = cx.observed.field(&operator(), GROUPS).filter(|groups| !groups.is_empty());
    if own_groups.is_none() {
        let cause = cx.observed.why_unreadable(&operator()).unwrap_or("Dynatrace names none that the account lists");
        found.failures.push(format!("the groups of the operator's own user are not known: {cause}"));
    }
    let (inventoried, exclusive) = (inventoried(cx), exclusive_policies(cx));
    for (target, policy) in cx.observed.all(POLICY) {
        let name = target.id.as_str();
        if inventoried.contains(&(name, STATEMENTS, "")) {
            continue;
        }
        let mut bindings: Vec<_> = terms::bindings_of(policy).collect();
        if policy.field(BOUNDED_BINDINGS).is_none() {
            found.failures.push(format!("the boundaries with which {name} is bound cannot be read"));
            let actual = policy.field(ACTUAL_BINDINGS).into_iter().flatten().filter_map(|it| Terms::decode(it));
            bindings.extend(actual.filter(|(_, terms)| !terms.boundaries.is_empty()));
        }
        for (group, terms) in bindings {
            let (field, value) = (terms.field(), terms.value(&group));
            if inventoried.contains(&(name, field, &value)) || is_declared(cx, name, &group, &terms) {
                continue;
            }
            let exemption = if own_groups.is_some_and(|own| own.contains(&group)) {
                Some("holds the operator's own user")
            } else {
                exclusive.get(name).and_then(|account_wide| exemption(policy, &terms, *account_wide))
            };
            found.seen.push(Assignment {
                holder: Asker::from(SubjectId::new(SubjectKind::Group, group)),
                role: name.to_owned(),
                key: None,
                target: target.clone(),
                field: field.to_owned(),
                value,
                exemption: exemption.map(str::to_owned),
            });
        }
    }
    found
}

/// Why an exclusive Role must leave a binding alone, if it must.
fn exemption(policy: &Object, terms: &Terms, is_exclusive_in_account: bool) -> Option<&'static str> {
    let only_allows = |statement: &String| !statement.starts_with("DENY") && statement != UNPARSED;
    if terms.account_wide && !is_exclusive_in_account {
        Some("is bound for the whole account, which only a Role with that level revokes")
    } else if !policy.field(STATEMENTS).is_some_and(|statements| statements.iter().all(only_allows)) {
        Some("could gain access if a Deny of that policy were lifted")
    } else {
        None
    }
}

/// Whether a Role binds the policy to the group on exactly these terms.
pub fn is_declared(cx: Context<'_>, policy: &str, group: &str, terms: &Terms) -> bool {
    let holder = cx.view.holdings(&Asker::from(SubjectId::new(SubjectKind::Group, group)));
    let naming = holder.roles.iter().filter(|role| role.as_subject).map(|role| &role.entry.declared.key);
    let mut roles = naming.filter_map(|key| cx.view.role_without_audience(key, &mut Findings::default()));
    roles.any(|role| included::of(cx, &role).iter().any(|it| it.policy == policy && it.terms == *terms))
}

/// The policy, field and value of all that resources answer for. Statements stand as one empty value.
fn inventoried(cx: Context<'_>) -> BTreeSet<(&str, &str, &str)> {
    let items = cx.view.catalog.entries().flat_map(|entry| &entry.saved.inventory).filter(|item| item.kind == POLICY);
    let grants = items.flat_map(|item| {
        let values = item.grants.iter().map(|grant| if item.field == STATEMENTS { "" } else { &*grant.value });
        values.flat_map(move |value| item.targets.iter().map(move |policy| (&**policy, &*item.field, value)))
    });
    grants.collect()
}

/// The policies of exclusive Roles, each with whether one of those binds for the whole account.
fn exclusive_policies(cx: Context<'_>) -> BTreeMap<&str, bool> {
    let mut policies = BTreeMap::<&str, bool>::new();
    for entry in cx.view.catalog.entries_of(Kind::Role) {
        let Some(role) = entry.role().filter(|role| role.is_exclusive()) else { continue };
        for policy in cx.view.closure(&entry.declared.key).builtin_roles {
            *policies.entry(policy).or_default() |= block::is_account_wide(role) && !entry.observes();
        }
    }
    policies
}
