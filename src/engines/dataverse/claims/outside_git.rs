//! The access that may not come from a resource: who holds which role, and whom a row is shared with.

use std::collections::{BTreeMap, BTreeSet};

use crate::api::Kind;
use crate::engines::dataverse::builtin::{self, ADMINISTRATOR};
use crate::engines::dataverse::live::{self, Account, RoleCopy, items};
use crate::engines::dataverse::model::{
    self, COMPANIONS, CREATED_IN, INHERITED_SHARES, IS_DELETED, IS_MICROSOFTS, IS_OPERATOR, IS_STANDALONE, MACHINE,
    MACHINE_GROUP, OF_GROUP, ROLE, ROLES, ROLES_IN_OTHER_UNITS, SERVICE_USER, SHARES, TEAM, USER,
};
use crate::engines::dataverse::{group_teams, names};
use crate::grants::{Entry, Findings, Holdings, SubjectId, listing};
use crate::plan::{Assignment, Assignments, Context, Exposure, Object, Target, Workflow};

const PRINCIPALS: [&str; 3] = [USER, SERVICE_USER, TEAM];
const TENANT_ADMINS: &str = "the tenant's Power Platform administrators can make themselves a System Administrator";
const GROUP_MEMBERS: &str = "the members of an Entra group's team are set in Microsoft Entra";

/// The name under which some Role includes a role for this holder. A role has several names.
fn included_as<'h>(cx: Context<'_>, holdings: &'h Holdings<'_>, role: &Target) -> Option<&'h String> {
    holdings.builtin_roles.keys().find(|name| names::means_role(cx.observed, name, role))
}

/// Whether a Role of this holder has made or adopted the role.
fn is_a_roles_own(cx: Context<'_>, holdings: &Holdings<'_>, role: &Target) -> bool {
    let keys = holdings.roles.iter().filter(|held| held.as_subject).map(|held| &held.entry.declared.key);
    let mut resolved = keys.filter_map(|key| cx.view.role_without_audience(key, &mut Findings::default()));
    resolved.any(|it| !it.closure.rules.is_empty() && it.external_name == live::name_of(cx.observed, role))
}

/// Whether the resources give this copy of a role to the holder.
pub fn is_given(cx: Context<'_>, holdings: &Holdings<'_>, copy: &RoleCopy<'_>) -> bool {
    copy.other_unit.is_none()
        && (included_as(cx, holdings, &copy.role).is_some() || is_a_roles_own(cx, holdings, &copy.role))
}

struct Survey<'a> {
    cx: Context<'a>,
    /// The roles that flowgrant made and still manages.
    managed: BTreeSet<&'a str>,
    /// The built-in roles of every exclusive Role, as they are written.
    exclusive: BTreeSet<&'a str>,
    /// The subjects that are ids written with capitals, under the same id in lower case.
    capitalised: BTreeMap<SubjectId, Vec<&'a SubjectId>>,
    operator: Option<Account<'a>>,
}

fn capitalised_ids(cx: Context<'_>) -> BTreeMap<SubjectId, Vec<&SubjectId>> {
    let mut found = BTreeMap::<_, Vec<_>>::new();
    for subject in cx.view.catalog.subjects() {
        let Some((id, membership)) = group_teams::parse_subject_name(&subject.name) else { continue };
        let usual = membership.map(|membership| group_teams::subject_name(&id, membership)).unwrap_or(id);
        if usual != subject.name {
            found.entry(SubjectId::new(subject.kind, usual)).or_default().push(subject);
        }
    }
    found
}

pub fn assignments(cx: Context<'_>) -> Assignments {
    let roles = cx.view.catalog.entries_of(Kind::Role);
    let created =
        roles.iter().flat_map(|role| &role.saved.inventory).filter(|it| it.kind == ROLE && it.field == CREATED_IN);
    let exclusive = cx.view.catalog.exclusive_roles();
    let survey = Survey {
        cx,
        managed: created.flat_map(|item| &item.targets).map(String::as_str).collect(),
        exclusive: exclusive.flat_map(|entry| cx.view.closure(&entry.declared.key).builtin_roles).collect(),
        capitalised: capitalised_ids(cx),
        operator: Account::of_operator(cx.observed),
    };
    let principals = PRINCIPALS.into_iter().flat_map(|kind| cx.observed.all(kind)).filter(|(_, it)| !it.is(IS_DELETED));
    let mut seen: Vec<Assignment> = principals.flat_map(|(target, object)| survey.held_by(&target, object)).collect();
    if survey.exclusive.iter().any(|name| builtin::role_key(name) == ADMINISTRATOR) {
        spare_last_administrator(cx, &mut seen);
    }
    let has_groups = cx.observed.all(TEAM).any(|(_, team)| team.field(OF_GROUP).is_some());
    Assignments {
        seen,
        failures: PRINCIPALS.into_iter().chain([ROLE]).filter_map(|kind| cx.observed.gap_in(kind)).collect(),
        unlisted: [TENANT_ADMINS].into_iter().chain(has_groups.then_some(GROUP_MEMBERS)).map(str::to_owned).collect(),
    }
}

impl Survey<'_> {
    fn held_by(&self, target: &Target, principal: &Object) -> Vec<Assignment> {
        let is_managed =
            |copy: &RoleCopy<'_>| copy.other_unit.is_none() && self.managed.contains(copy.role.id.as_str());
        let copies: Vec<RoleCopy<'_>> = live::role_copies(principal).filter(|copy| !is_managed(copy)).collect();
        if copies.is_empty() {
            return Vec::new();
        }
        let mut holder = names::of_principal(self.cx.observed, target, principal);
        let spellings = [&holder.subject].into_iter().chain(&holder.also).filter_map(|it| self.capitalised.get(it));
        let spellings: Vec<SubjectId> = spellings.flatten().map(|it| (*it).clone()).collect();
        holder.also.extend(spellings);
        let holdings = self.cx.view.holdings(&holder);
        let assignment = |copy: &RoleCopy<'_>, role: String| {
            let (field, value) = match copy.other_unit {
                Some(unit) => (ROLES_IN_OTHER_UNITS, model::role_in_unit(&copy.role.id, unit)),
                None => (ROLES, copy.role.id.clone()),
            };
            let (holder, exemption) = (holder.clone(), self.exemption(target, principal).map(str::to_owned));
            Assignment { holder, role, key: None, target: target.clone(), field: field.to_owned(), value, exemption }
        };
        let named =
            copies.iter().flat_map(|copy| self.role_names(&holdings, copy).into_iter().map(move |it| (copy, it)));
        named.map(|(copy, role)| assignment(copy, role)).collect()
    }

    /// The planner compares names as text. So a hold goes by the name under which it is given, and else by those under
    /// which it is exclusive.
    fn role_names(&self, holdings: &Holdings<'_>, copy: &RoleCopy<'_>) -> Vec<String> {
        let (cx, is_own_units) = (self.cx, copy.other_unit.is_none());
        let exclusive = self.exclusive.iter().filter(|name| names::means_role(cx.observed, name, &copy.role));
        let exclusive: Vec<String> = exclusive.map(|name| (*name).to_owned()).collect();
        let is_adopted = || is_a_roles_own(cx, holdings, &copy.role);
        match included_as(cx, holdings, &copy.role) {
            Some(name) if is_own_units => vec![name.clone()],
            None if is_own_units && is_adopted() => Vec::new(),
            None if !exclusive.is_empty() && !is_adopted() => exclusive,
            None if is_own_units => vec![names::of_role(cx.observed, &copy.role)],
            _ => vec![copy.describe(cx.observed)],
        }
    }

    fn exemption(&self, target: &Target, principal: &Object) -> Option<&'static str> {
        if principal.is(IS_OPERATOR) {
            Some("is the operator's own identity")
        } else if self.operator.iter().flat_map(|it| &it.identities).any(|team| team.target == *target) {
            Some("is a team through which the operator has its rights")
        } else {
            principal.is(IS_MICROSOFTS).then_some("is one of Microsoft's own accounts")
        }
    }
}

/// The operator and Microsoft's services are administrators too, but nobody can sign in as those. So unless a Role
/// makes a person or a team one, the first person who is one stays so.
fn spare_last_administrator(cx: Context<'_>, assignments: &mut [Assignment]) {
    let (observed, role) = (cx.observed, Target::new(ROLE, ADMINISTRATOR));
    let can_sign_in = |principal: &Object| !principal.is(IS_MICROSOFTS) && live::impairment(principal).is_none();
    let is_declared = |(target, principal): (Target, &Object)| {
        let holdings = cx.view.holdings(&names::of_principal(observed, &target, principal));
        let givers = included_as(cx, &holdings, &role).and_then(|name| holdings.builtin_roles.get(name));
        let is_written = |key: &&_| cx.view.catalog.get(key).is_some_and(Entry::writes);
        let has_it = items(principal, ROLES).any(|held| *held == role.id);
        givers.is_some_and(|reach| has_it || reach.via.roles().iter().all(is_written))
    };
    let candidates = assignments.iter_mut().filter(|it| {
        it.field == ROLES
            && it.value == role.id
            && it.target.kind != SERVICE_USER
            && observed.get(&it.target).seen().is_some_and(can_sign_in)
    });
    let mut candidates: Vec<&mut Assignment> = candidates.collect();
    let Some(last) = candidates.first().map(|first| first.target.clone()) else { return };
    let mut people = [USER, TEAM].into_iter().flat_map(|kind| observed.all(kind)).filter(|(_, it)| can_sign_in(it));
    if !people.any(is_declared) {
        for assignment in candidates.iter_mut().filter(|it| it.target == last) {
            assignment.exemption.get_or_insert_with(|| "is the last administrator who can sign in".to_owned());
        }
    }
}

pub fn exposure(cx: Context<'_>, Workflow { target, object }: &Workflow<'_>) -> Exposure {
    let Some(direct) = cx.observed.field(target, SHARES) else { return Exposure::Unknown };
    // A group's policy covers its machines, and a standalone machine's its hidden group.
    let leading_kind =
        if target.kind == MACHINE { Some(MACHINE_GROUP) } else { object.is(IS_STANDALONE).then_some(MACHINE) };
    let leader = leading_kind.zip(object.scalar(COMPANIONS)).map(|(kind, id)| Target::new(kind, id));
    let is_governed =
        |it: &Target| cx.view.catalog.policy_of(&it.kind, &it.id, live::name_of(cx.observed, it), &[]).is_some();
    if leader.as_ref().is_some_and(is_governed) {
        return Exposure::Closed;
    }
    // What a machine inherits is listed with its group.
    let inherited = items(object, INHERITED_SHARES).filter(|_| target.kind != MACHINE);
    let labels: BTreeSet<&str> =
        direct.iter().chain(inherited).filter_map(|it| Some(model::parse_share(it)?.0)).collect();
    if labels.contains(model::ORGANIZATION) {
        Exposure::Open("is shared with the whole organization".to_owned())
    } else if labels.is_empty() {
        Exposure::Closed
    } else {
        Exposure::Open(format!("is shared with {}", listing(labels, 5)))
    }
}
