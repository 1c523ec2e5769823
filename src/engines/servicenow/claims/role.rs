//! A Role as assignments and, if it asks for one, a custom role with its content filters.

use std::collections::{BTreeMap, BTreeSet};

use super::lingering;
use super::lookup::{self, Fit};
use crate::api::{Key, Ownership, Reason};
use crate::engines::servicenow::containment::Reached;
use crate::engines::servicenow::model::{self, ADMIN, CONTAINS, FILTER, IS_ELEVATED, MANAGED_FOR, OPENS, ROLE, ROLES};
use crate::engines::servicenow::{checks, query};
use crate::grants::{Entry, Findings, ResolvedRole};
use crate::plan::{Claim, Context, Desired, Target};

const INCLUDES: &str = "spec.includes";

pub fn claim(cx: Context<'_>, role: &ResolvedRole<'_>, desired: &mut Desired) {
    let (contents, mut blocked) = contents(cx, role, desired);
    let reached = Reached::in_instance(cx.observed, contents.iter().map(String::as_str));
    blocked |= !is_grantable(cx, &reached, desired);
    let given = if model::is_custom(role.spec) {
        blocked |= lookup::custom_role(cx, role, "spec.externalName", desired) == Fit::Unusable;
        for claim in custom_role(role, &contents) {
            desired.claim(blocked_if(blocked, claim));
        }
        warn_of_pointless_filters(role, &reached, desired);
        BTreeSet::from([role.external_name.clone()])
    } else {
        contents.clone()
    };

    let mut holders = BTreeMap::<_, Vec<String>>::new();
    for (subject, reach) in role.audience.iter().filter(|_| !given.is_empty()) {
        if let Some((target, fit)) = lookup::identity(cx, subject, "spec.subjects", desired) {
            holders
                .entry((target.kind, reach.expires_at, blocked || fit == Fit::Unusable))
                .or_default()
                .push(target.id);
        }
    }
    let assigned = holders.iter().flat_map(|((kind, ..), ids)| ids.iter().map(move |id| (&**kind, id.as_str())));
    lingering::note(cx, role.key, &assigned.collect(), &given, desired);
    for ((kind, expires_at, blocked), ids) in holders {
        let roles = given.iter().map(|role| (role.clone(), expires_at));
        desired.claim(blocked_if(blocked, Claim::on_each(&kind, ids, ROLES, Ownership::Shared).values(roles)));
    }
}

fn blocked_if(blocked: bool, claim: Claim) -> Claim {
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

/// Judges all that comes with the roles, as the instance has them.
fn is_grantable(cx: Context<'_>, reached: &Reached<'_>, desired: &mut Desired) -> bool {
    let mut grantable = true;
    for name in reached.roles() {
        let target = Target::new(ROLE, name);
        let Some(role) = desired.object(cx, &target).seen() else { continue };
        if role.is(IS_ELEVATED) {
            desired.findings.problems.push(checks::elevated(INCLUDES, &reached.path(name).join(" > ")));
            grantable = false;
        } else if role.field(CONTAINS).is_none() {
            desired.unknown.targets.insert(target);
            grantable = false;
        }
    }
    if reached.has("snc_internal") && reached.has("snc_external") {
        let message = "this Role gives both snc_internal and snc_external, which exclude each other";
        desired.findings.problem(Reason::Conflict, INCLUDES, message).help("include only one of them");
        grantable = false;
    }
    if reached.has("flow_designer") && reached.roles().any(|role| role.starts_with("fd_read")) {
        desired
            .findings
            .warn(INCLUDES, "ServiceNow advises against giving an fd_read role together with flow_designer");
    }
    grantable
}

fn custom_role(role: &ResolvedRole<'_>, contents: &BTreeSet<String>) -> Vec<Claim> {
    let target = Target::new(ROLE, &role.external_name);
    let mut claims = vec![
        Claim::on(&target, MANAGED_FOR, Ownership::Single).value(&role.key.namespace, None),
        Claim::on(&target, CONTAINS, Ownership::Whole).values(contents.iter().map(|role| (role.clone(), None))),
    ];
    for filter in role.spec.service_now.iter().flat_map(|block| &block.content_filters) {
        let target = Target::new(FILTER, model::filter_id(&role.external_name, &filter.name));
        let content = query::all_of(&filter.conditions).map(|query| (model::content(&filter.table, &query), None));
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
