//! A Role as a security role, a column security profile, and their assignments.

use std::collections::BTreeMap;

use jiff::Timestamp;

use super::principal::{self, Found, Gets, Principal};
use super::{group_team, unit};
use crate::api::{Depth, Ownership, Reason};
use crate::engines::dataverse::live::{self, items};
use crate::engines::dataverse::model::{
    self, AS_THEIR_OWN, COLUMNS, CREATED_IN, DEPTHS, EXISTS, IMPLICIT_PRIVILEGES, IN_UNIT, INHERITANCE, IS_ACCESS_TEAM,
    IS_MANAGED, IS_OURS, MAX_NAME_LENGTH, PRIVILEGE, PRIVILEGES, PROFILE, PROFILES, ROLE, ROLES, ROOT, TEAM, TEAM_ONLY,
    UNIT,
};
use crate::engines::dataverse::{builtin, rules};
use crate::grants::{ResolvedRole, SubjectId, Tenancy, did_you_mean, listing};
use crate::plan::{Claim, Context, Desired, Lookup, Object, Target, Values};

const UNIT_PATH: &str = "spec.dataverse.businessUnit";

/// A role or a profile, to be assigned.
struct Given {
    field: &'static str,
    name: String,
    values: Vec<String>,
    /// Only principals in this unit or below it have a copy to hold.
    unit: Option<String>,
    /// It stays with those whom we gave it to, and goes to nobody new.
    blocked: bool,
}

impl Given {
    fn role(target: &Target, name: &str, role: Option<&Object>) -> Self {
        let unit = role.and_then(|role| role.scalar(IN_UNIT)).map(str::to_owned);
        Self { field: ROLES, name: name.to_owned(), values: model::role_values(&target.id, name), unit, blocked: false }
    }

    fn blocked(self) -> Self {
        Self { blocked: true, ..self }
    }
}

pub fn claim(cx: Context<'_>, role: &ResolvedRole<'_>, desired: &mut Desired) {
    group_team::claim(cx, role.spec, desired);
    let mut given: Vec<Given> =
        role.closure.builtin_roles.iter().flat_map(|name| included(cx, name, desired)).collect();
    let specs = role.closure.roles.iter().filter_map(|entry| entry.role());
    let columns: Values = specs.flat_map(rules::columns).flat_map(model::column_values).collect();
    let creates = !role.closure.rules.is_empty() || !columns.is_empty();
    if creates && role.external_name.chars().count() > MAX_NAME_LENGTH {
        let message = format!("the name {} has more than {MAX_NAME_LENGTH} characters", role.external_name);
        desired.findings.problem(Reason::InvalidSpec, "spec", message).help("set a shorter externalName");
    } else {
        if !role.closure.rules.is_empty() {
            given.extend(security_role(cx, role, desired));
        }
        given.extend((!columns.is_empty()).then(|| profile(&role.external_name, columns, desired)));
    }
    if given.is_empty() {
        return;
    }
    for (subject, reach) in &role.audience {
        for principal in principal::resolve(cx, subject, "spec.subjects", desired) {
            let Some(until) = principal.holds_roles_until(cx, subject) else {
                let message = format!("{subject} was created by a ServiceUserGrant, and has no live one");
                desired
                    .findings
                    .problem(Reason::ReferenceNotFound, "spec.subjects", message)
                    .help("create or renew it");
                continue;
            };
            let expires_at = Some(until.min(reach.until())).filter(|at| *at < Timestamp::MAX);
            for given in &given {
                assign(cx, subject, &principal, given, expires_at, desired);
                warn_of_reach(cx, subject, &principal, given, desired);
            }
        }
    }
}

fn assign(
    cx: Context<'_>,
    subject: &SubjectId,
    principal: &Principal<'_>,
    given: &Given,
    expires_at: Option<Timestamp>,
    desired: &mut Desired,
) {
    let claim = Claim::on(&principal.target, given.field, Ownership::Shared)
        .values(given.values.iter().map(|value| (value.clone(), expires_at)));
    let has_it = principal.object.is_some_and(|it| items(it, given.field).any(|value| given.values.contains(value)));
    let units = principal.object.and_then(|object| object.scalar(IN_UNIT)).zip(given.unit.as_deref());
    if principal.object.is_some_and(|object| object.is(IS_ACCESS_TEAM)) {
        let message = format!("{subject} is an access team, which holds no roles or profiles");
        desired
            .findings
            .problem(Reason::Unsupported, "spec.subjects", message)
            .help("use an owner team or a group team");
    } else if !has_it && units.is_some_and(|(own, of_role)| is_outside(cx, own, of_role)) {
        let message = format!("{subject} is outside the business unit of the role {}", given.name);
        desired
            .findings
            .problem(Reason::Unsupported, "spec.subjects", message)
            .help("use a role of a unit above theirs");
    } else if given.blocked || principal.gets == Gets::WhatWeGave {
        desired.claim(claim.blocked());
    } else if has_it || principal.gets == Gets::Everything {
        desired.claim(claim);
    }
}

/// Says where a role reaches further, or less far, than the Role would have it.
fn warn_of_reach(
    cx: Context<'_>,
    subject: &SubjectId,
    principal: &Principal<'_>,
    given: &Given,
    desired: &mut Desired,
) {
    let Some(key) = given.values.first().filter(|_| given.field == ROLES) else { return };
    let copies = principal.object.into_iter().flat_map(live::role_copies);
    for copy in copies.filter(|copy| copy.other_unit.is_some() && copy.role.id == *key) {
        let message = format!("{subject} also holds {}, which this Role does not manage", copy.describe(cx.observed));
        desired.findings.warn("spec.subjects", message);
    }
    let is_limited = |value: &String| model::parse_privilege(value).is_none_or(|(_, at)| at < Depth::Organization);
    let is_for_teams_rows = |role: &Object| {
        !role.is(IS_OURS) && role.scalar(INHERITANCE) == Some(TEAM_ONLY) && items(role, PRIVILEGES).any(is_limited)
    };
    if principal.target.kind == TEAM && cx.observed.get(&Target::new(ROLE, key)).seen().is_some_and(is_for_teams_rows) {
        let message = format!(
            "the role {} has team privileges only, so the members of {subject} cannot use it on rows that they own or \
             that are shared with them alone",
            given.name
        );
        desired.findings.warn("spec.subjects", message);
    }
}

fn is_outside(cx: Context<'_>, unit: &str, ancestor: &str) -> bool {
    cx.observed.get(&Target::new(UNIT, unit)).found().is_some() && !live::is_under(cx.observed, unit, ancestor)
}

pub fn find<'a>(cx: Context<'a>, name: &str, desired: &mut Desired) -> Option<Found<'a>> {
    match builtin::role(name) {
        Some(known) => principal::by_target(cx, Target::new(ROLE, known.name), desired),
        None => principal::by_id_or_name(cx, ROLE, name, desired),
    }
}

fn included(cx: Context<'_>, name: &str, desired: &mut Desired) -> Vec<Given> {
    let Some(found) = find(cx, name, desired) else { return Vec::new() };
    let given = found.iter().map(|(target, role)| Given::role(target, &role.name, Some(role)));
    let mut report =
        |reason, message, help: &str| desired.findings.problem(reason, "spec.includes", message).help(help);
    match &found[..] {
        [] => {
            let help = did_you_mean(name, builtin::ROLES.iter().map(|role| role.name)).unwrap_or_default();
            report(Reason::ReferenceNotFound, format!("the environment has no role {name:?}"), &help);
        }
        [(_, role)] if role.is(IS_OURS) => {
            report(Reason::InvalidSpec, format!("{name} was made by a Role"), "include that Role, with kind: Role");
        }
        [_] => return given.collect(),
        _ => report(Reason::Conflict, format!("{} roles are called {name:?}", found.len()), "name it by its id"),
    }
    given.map(Given::blocked).collect()
}

/// Ours if there is one, else one that is adopted, else a new one.
fn security_role(cx: Context<'_>, role: &ResolvedRole<'_>, desired: &mut Desired) -> Vec<Given> {
    let name = &role.external_name;
    if builtin::is_other_role(name) {
        desired.findings.problems.push(builtin::never_edited(name));
        return Vec::new();
    }
    let own = Target::new(ROLE, name);
    let (ours, namesakes) =
        (principal::by_target(cx, own.clone(), desired), principal::by_id_or_name(cx, ROLE, name, desired));
    let privileges = privileges(cx, role, desired);
    let Some((ours, namesakes)) = ours.zip(namesakes) else { return Vec::new() };
    if cx.observed.get(&own).seen().is_some()
        && !role.is_named_by_default()
        && !cx.view.may_adopt_object(role.key, ROLE, name)
    {
        let message = format!("the role {name:?} was made for another resource");
        desired.findings.problem(Reason::Conflict, "spec.externalName", message).help("choose another externalName");
        return Vec::new();
    }
    if !ours.is_empty() || namesakes.is_empty() {
        let given = place(cx, role, ours.first().map(|(_, object)| *object), desired);
        fill(&own, &privileges, given.blocked, desired);
        return vec![given];
    }
    let refusal = match &namesakes[..] {
        [(_, other)] if other.is(IS_MANAGED) => Some((Reason::Unsupported, "is managed, and is never edited")),
        [_] if !matches!(role.tenancy, Tenancy::Trusted) => {
            Some((Reason::Forbidden, "was not made by flowgrant, and only a namespace without limits may adopt it"))
        }
        [_] if role.spec.external_name.is_none() => Some((Reason::Conflict, "was not made by flowgrant")),
        [_] => None,
        _ => Some((Reason::Conflict, "is one of several with that name")),
    };
    if let Some((reason, cause)) = refusal {
        let message = format!("the role {name:?} {cause}");
        desired.findings.problem(reason, "spec.externalName", message).help("choose another externalName");
    }
    // What a namespace adopted is not its to keep once it has limits.
    let adopted = namesakes.iter().filter(|_| matches!(role.tenancy, Tenancy::Trusted)).map(|(target, other)| {
        let blocked = refusal.is_some() || !is_in_declared_unit(cx, role, other, desired);
        fill(target, &privileges, blocked, desired);
        Given { blocked, ..Given::role(target, name, Some(other)) }
    });
    adopted.collect()
}

fn declared_unit<'r>(role: &'r ResolvedRole<'_>) -> Option<&'r str> {
    role.spec.dataverse.as_ref()?.business_unit.as_deref()
}

/// An omitted unit leaves a role where it is.
fn is_in_declared_unit(cx: Context<'_>, role: &ResolvedRole<'_>, stored: &Object, desired: &mut Desired) -> bool {
    let Some(name) = declared_unit(role) else { return true };
    let Some((unit, _)) = unit::find(cx, name, UNIT_PATH, desired) else { return false };
    let is_there = stored.scalar(IN_UNIT).is_none_or(|id| id == unit.id);
    if !is_there {
        desired
            .findings
            .problem(Reason::Unsupported, UNIT_PATH, "a role cannot move to another business unit")
            .help("change externalName too, which replaces the role");
    }
    is_there
}

/// Claims that a role of ours exists.
fn place(cx: Context<'_>, role: &ResolvedRole<'_>, stored: Option<&Object>, desired: &mut Desired) -> Given {
    let target = Target::new(ROLE, &role.external_name);
    let mut given = Given::role(&target, &role.external_name, stored);
    given.blocked = stored.is_some_and(|stored| !is_in_declared_unit(cx, role, stored, desired));
    let unit = match (stored.and_then(|stored| stored.scalar(CREATED_IN)), declared_unit(role)) {
        (Some(present), _) => present.to_owned(),
        (None, None) => ROOT.to_owned(),
        (None, Some(name)) => {
            let Some((unit, object)) = unit::find(cx, name, UNIT_PATH, desired) else { return given.blocked() };
            given.unit = Some(unit.id.clone());
            if object.scalar(IN_UNIT).is_some() { unit.id } else { ROOT.to_owned() }
        }
    };
    desired.claim(Claim::on(&target, CREATED_IN, Ownership::Whole).value(unit, None));
    // A new role is created with this setting.
    if !given.blocked && stored.is_some_and(|stored| stored.scalar(INHERITANCE).is_some()) {
        desired.claim(Claim::on(&target, INHERITANCE, Ownership::Setting).value(AS_THEIR_OWN, None));
    }
    given
}

fn fill(role: &Target, privileges: &BTreeMap<String, Depth>, blocked: bool, desired: &mut Desired) {
    for (field, ownership) in [(PRIVILEGES, Ownership::Whole), (IMPLICIT_PRIVILEGES, Ownership::Shared)] {
        let here = privileges.iter().filter(|(name, _)| builtin::is_implicit(name) == (field == IMPLICIT_PRIVILEGES));
        let claim =
            Claim::on(role, field, ownership).values(here.map(|(name, at)| (model::privilege(name, *at), None)));
        desired.claim(if blocked { claim.blocked() } else { claim });
    }
}

/// Each privilege at its deepest, under the environment's spelling. One that it would refuse is left out.
fn privileges(cx: Context<'_>, role: &ResolvedRole<'_>, desired: &mut Desired) -> BTreeMap<String, Depth> {
    let mut deepest = BTreeMap::<String, Depth>::new();
    let rules = role.closure.rules.iter().filter_map(|rule| Some((&rule.permissions, rule.depth?)));
    for (name, depth) in rules.flat_map(|(names, depth)| names.iter().map(move |name| (name, depth))) {
        let name = match desired.object(cx, &Target::new(PRIVILEGE, name.to_lowercase())) {
            Lookup::Unknown => continue,
            Lookup::Assumed => name,
            Lookup::Found(stored)
                if items(stored, DEPTHS).any(|allowed| model::parse_depth(allowed) == Some(depth)) =>
            {
                &stored.name
            }
            Lookup::Found(stored) => {
                let message = format!("{name} cannot be held at {depth:?} depth, and is left out");
                let help = format!("it allows {}", listing(items(stored, DEPTHS), 4));
                desired.findings.problem(Reason::Unsupported, "spec.rules", message).help(help);
                continue;
            }
            Lookup::Absent => {
                let message = format!("the environment has no privilege {name}");
                let help = did_you_mean(name, cx.observed.all(PRIVILEGE).map(|(_, stored)| stored.name.as_str()));
                desired
                    .findings
                    .problem(Reason::ReferenceNotFound, "spec.rules", message)
                    .help(help.unwrap_or_default());
                continue;
            }
        };
        deepest.entry(name.clone()).and_modify(|known| *known = depth.max(*known)).or_insert(depth);
    }
    deepest
}

fn profile(name: &str, columns: Values, desired: &mut Desired) -> Given {
    let target = Target::new(PROFILE, name);
    desired.claim(Claim::on(&target, EXISTS, Ownership::Whole).value("true", None));
    desired.claim(Claim::on(&target, COLUMNS, Ownership::Whole).values(columns.into_iter().map(|value| (value, None))));
    Given { field: PROFILES, name: name.to_owned(), values: vec![target.id], unit: None, blocked: false }
}
