//! A Role as assignments and, if it asks for one, a custom role with its content filters.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;

use super::lookup::{self, Fit};
use super::{grantable, membership};
use crate::api::{Key, Ownership, Reason};
use crate::engines::servicenow::containment::Reached;
use crate::engines::servicenow::model::{self, ADMIN, CONTAINS, FILTER, MANAGED_FOR, OPENS, ROLE, ROLES};
use crate::engines::servicenow::query;
use crate::grants::{Entry, Findings, ResolvedRole};
use crate::plan::{Claim, Context, Desired, Target};

pub const INCLUDES: &str = "spec.includes";

/// A user, a service user or a group that is to have the Role.
pub struct Holder {
    pub target: Target,
    pub expires_at: Option<Timestamp>,
    pub fit: Fit,
}

pub fn claim(cx: Context<'_>, role: &ResolvedRole<'_>, desired: &mut Desired) {
    let (contents, mut blocked) = contents(cx, role, desired);
    let (mut claims, mut roots) = (Vec::new(), contents.clone());
    let given = if model::is_custom(role.spec) {
        blocked |= lookup::custom_role(cx, role, "spec.externalName", desired) == Fit::Unusable;
        claims.extend(custom_role(role, &contents));
        BTreeSet::from([role.external_name.clone()])
    } else {
        contents
    };
    let group = model::group_of(role.spec);
    let subjects = role.audience.iter().filter(|_| !given.is_empty() || group.is_some());
    let holders = subjects.filter_map(|(subject, reach)| {
        let (target, fit) = lookup::identity(cx, subject, "spec.subjects", desired)?;
        Some(Holder { target, expires_at: reach.expires_at, fit })
    });
    let holders: Vec<Holder> = holders.collect();
    let joined = group.and_then(|group| membership::find_group(cx, role, group, desired));
    if let Some(joined) = &joined {
        roots.extend(joined.other_roles(cx, &given, desired));
        blocked |= joined.fit == Fit::Unusable;
        claims.extend(joined.claims(cx, &given, &holders, desired));
    }
    if joined.as_ref().is_none_or(|joined| joined.fit != Fit::Usable) {
        // Until the group can take over, those who have direct rows keep them.
        claims.extend(direct_rows(&given, &holders).map(|claim| blocked_if(group.is_some(), claim)));
    }

    let reached = Reached::in_instance(cx.observed, roots.iter().map(String::as_str));
    warn_of_pointless_filters(role, &reached, desired);
    blocked |= !grantable::check(cx, &reached, &claims, desired);
    for claim in claims {
        desired.claim(blocked_if(blocked, claim));
    }
}

fn direct_rows(given: &BTreeSet<String>, holders: &[Holder]) -> impl Iterator<Item = Claim> {
    let mut alike = BTreeMap::<_, Vec<String>>::new();
    for Holder { target, expires_at, fit } in holders.iter().filter(|_| !given.is_empty()) {
        alike.entry((&*target.kind, *expires_at, *fit == Fit::Unusable)).or_default().push(target.id.clone());
    }
    alike.into_iter().map(move |((kind, expires_at, blocked), ids)| {
        let roles = given.iter().map(|role| (role.clone(), expires_at));
        blocked_if(blocked, Claim::on_each(kind, ids, ROLES, Ownership::Shared).values(roles))
    })
}

pub fn blocked_if(blocked: bool, claim: Claim) -> Claim {
    if blocked { claim.blocked() } else { claim }
}

/// The roles of the whole closure, and whether one is in a state that stops the Role. One that is missing is left out.
fn contents(cx: Context<'_>, role: &ResolvedRole<'_>, desired: &mut Desired) -> (BTreeSet<String>, bool) {
    let (mut contents, mut blocked) = (BTreeSet::new(), false);
    for name in &role.closure.builtin_roles {
        let fit = lookup::builtin_role(cx, name, INCLUDES, desired);
        if model::role(cx.observed, name).is_some() {
            blocked |= fit == Fit::Unusable;
            contents.insert((*name).to_owned());
        }
    }
    let observes = |key: &Key| cx.view.catalog.get(key).is_some_and(Entry::observes);
    for entry in role.closure.roles.iter().skip(1).filter(|entry| entry.role().is_some_and(model::is_custom)) {
        let key = &entry.declared.key;
        let Some(included) = cx.view.role_without_audience(key, &mut Findings::default()) else {
            desired.findings.problem(
                Reason::Conflict,
                INCLUDES,
                format!("{key} has lost its externalName to another Role"),
            );
            continue;
        };
        match lookup::custom_role(cx, &included, INCLUDES, desired) {
            Fit::Planned if observes(key) && !observes(role.key) => {
                let message = format!("{key} only observes, so ServiceNow has no role {}", included.external_name);
                desired.findings.problem(Reason::ReferenceNotFound, INCLUDES, message).help("enforce that Role");
            }
            Fit::Usable | Fit::Planned => _ = contents.insert(included.external_name),
            Fit::Unusable => {}
        }
    }
    (contents, blocked)
}

fn custom_role(role: &ResolvedRole<'_>, contents: &BTreeSet<String>) -> Vec<Claim> {
    let target = Target::new(ROLE, &role.external_name);
    let mut claims = vec![
        Claim::on(&target, MANAGED_FOR, Ownership::Single).value(&role.key.namespace, None),
        Claim::on(&target, CONTAINS, Ownership::Whole).values(contents.iter().map(|role| (role.clone(), None))),
    ];
    for filter in role.spec.service_now.iter().flat_map(|block| &block.content_filters) {
        let target = Target::new(FILTER, model::filter_id(&role.external_name, &filter.name));
        let content = query::of_filter(filter).map(|query| (model::content(&filter.table, &query), None));
        claims.push(Claim::on(&target, OPENS, Ownership::Whole).values(content));
    }
    claims
}

fn warn_of_pointless_filters(role: &ResolvedRole<'_>, reached: &Reached<'_>, desired: &mut Desired) {
    for (i, filter) in role.spec.service_now.iter().flat_map(|block| &block.content_filters).enumerate() {
        let stock: &[&str] = match filter.table.as_str() {
            "sys_pd_activity_definition" => &["playbook.activity_def_read", "delegated_developer"],
            _ => &[],
        };
        if let Some(opener) = stock.iter().chain(&["flow_admin", ADMIN]).find(|opener| reached.has(opener)) {
            let message = format!(
                "the filter {} restricts nobody: this Role gives {}, to which ServiceNow opens all of {}; give \
                 authors playbook.write instead",
                filter.name,
                reached.path(opener).join(" > "),
                filter.table
            );
            desired.findings.warn(format!("spec.serviceNow.contentFilters[{i}]"), message);
        }
    }
}
