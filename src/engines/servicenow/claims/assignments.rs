//! Who holds which role by a row of their own, and which of those rows must stay.

use std::collections::{BTreeSet, HashMap};

use super::membership::roles_through;
use super::ways_in;
use crate::api::{Key, SubjectKind};
use crate::engines::servicenow::containment::{Reached, groups_above};
use crate::engines::servicenow::model::{
    self, ADMIN, EVERY_HOLDER, GROUP, GROUPS, IS_MACHINE, MANAGED_FOR, MEMBER, MEMBERSHIP, ROLE, ROLES, ROSTER,
    SERVICE_USER, STATE, USER, items,
};
use crate::grants::{Asker, Audience, Entry, Findings, SubjectId, View, listing};
use crate::plan::{Assignment, Assignments, Context, Desired, Object, StoredGrant, Target};

/// The default admin, and the accounts that ServiceNow's support articles say the platform needs.
const SYSTEM_ACCOUNTS: [&str; 6] =
    [ADMIN, "guest", "virtual.agent", "ml.admin", "ml_report.user", "sam.pa.jobs.scheduler"];

const UNLISTED: [&str; 2] = [
    "a role that comes through a group or another role is listed as that group's or that role, not for each user",
    "time-limited roles are not listed; who-can --live reads them",
];

/// A role that stands for a Role: those whom the Role gives it, and the built-in roles that come with it.
struct Custom<'a> {
    holders: Audience,
    contents: BTreeSet<&'a str>,
}

pub fn list(cx: Context<'_>) -> Assignments {
    let unlisted = UNLISTED.map(str::to_owned).to_vec();
    let mut assignments = Assignments { seen: Vec::new(), failures: failures(cx), unlisted };
    let custom = custom_roles(cx);
    for kind in [USER, GROUP] {
        for (target, holder) in cx.observed.all(kind) {
            assignments.seen.extend(direct_rows(cx, target, holder, &custom));
        }
    }
    for (group, name) in joined_groups(cx, |_| true) {
        add_members(cx, &group, name, &mut assignments);
    }
    assignments
}

fn failures(cx: Context<'_>) -> Vec<String> {
    let is_unread = |kind| cx.observed.all(kind).any(|(target, _)| cx.observed.field(&target, ROLES).is_none());
    let failures = [
        (!cx.observed.has_searched(USER, EVERY_HOLDER) || is_unread(USER), "the roles of some users cannot be read"),
        (!cx.observed.has_searched(GROUP, "") || is_unread(GROUP), "some groups or their roles cannot be read"),
        (
            model::operator(cx.observed).is_none_or(|operator| operator.field(GROUPS).is_none()),
            "the instance does not show the Engine's own account and its groups",
        ),
    ];
    failures.into_iter().filter(|(failed, _)| *failed).map(|(_, text)| text.to_owned()).collect()
}

fn custom_roles(cx: Context<'_>) -> HashMap<String, Custom<'_>> {
    let entries = cx.view.catalog.entries().filter(|entry| entry.role().is_some_and(model::is_custom));
    let roles =
        entries.filter_map(|entry| cx.view.role_without_audience(&entry.declared.key, &mut Findings::default()));
    let made = roles.filter(|role| {
        model::role(cx.observed, &role.external_name).and_then(|it| it.scalar(MANAGED_FOR)) == Some(&role.key.namespace)
    });
    made.map(|role| {
        (role.external_name, Custom { holders: cx.view.holders(role.key), contents: role.closure.builtin_roles })
    })
    .collect()
}

/// The roles that a Role puts in its subjects' own rows, or in its group's.
fn rows_given_by(view: View<'_>, role: &Key) -> Vec<String> {
    let closure = view.closure(role);
    let custom = closure.roles.iter().filter(|entry| entry.role().is_some_and(model::is_custom));
    let custom = custom.filter_map(|it| view.role_without_audience(&it.declared.key, &mut Findings::default()));
    custom.map(|role| role.external_name).chain(closure.builtin_roles.iter().map(|it| (*it).to_owned())).collect()
}

fn direct_rows(
    cx: Context<'_>,
    target: Target,
    holder: &Object,
    custom: &HashMap<String, Custom<'_>>,
) -> Vec<Assignment> {
    let kind = if target.kind == GROUP { SubjectKind::Group } else { model::kind_of_user(holder) };
    let subject = SubjectId::new(kind, &holder.name);
    let mut declared = Vec::new();
    if kind == SubjectKind::Group && items(holder, ROLES).next().is_some() {
        declared.extend(roles_through(cx.view, &holder.name).flat_map(|it| rows_given_by(cx.view, &it.declared.key)));
    }
    let exemption = exemption(cx, &subject);
    // Roles claim a service user's rows under its name.
    let target = if holder.is(IS_MACHINE) { Target::new(SERVICE_USER, &holder.name) } else { target };
    let rows = items(holder, ROLES).filter(|row| !declared.iter().any(|role| role == row));
    let held = rows.flat_map(|row| match custom.get(row) {
        None => vec![(row, row)],
        Some(role) if role.holders.contains_key(&subject) => Vec::new(),
        Some(role) => role.contents.iter().copied().chain([row]).map(|role| (role, row)).collect(),
    });
    let assignment = |(role, row): (&str, &str)| Assignment {
        holder: Asker::from(subject.clone()),
        role: role.to_owned(),
        key: None,
        target: target.clone(),
        field: ROLES.to_owned(),
        value: row.to_owned(),
        exemption: exemption.map(str::to_owned),
    };
    held.map(assignment).collect()
}

/// The groups through which the picked Roles give their roles, with their names.
fn joined_groups(cx: Context<'_>, pick: impl Fn(&Entry) -> bool) -> BTreeSet<(Target, &str)> {
    let groups = cx.view.catalog.entries().filter_map(|it| model::group_of(it.role()?).filter(|_| pick(it)));
    let found =
        groups.flat_map(|group| cx.observed.matching(GROUP, &group.name).filter(|(_, it)| it.name == group.name));
    found.map(|(target, group)| (target, group.name.as_str())).collect()
}

/// Whoever was put in such a group by hand has its roles, though no Role gives them.
fn add_members(cx: Context<'_>, group: &Target, name: &str, assignments: &mut Assignments) {
    let roster = Target::new(ROSTER, &group.id);
    if cx.observed.why_unreadable(&roster).is_some() {
        assignments.failures.push(format!("some members of the group {name} cannot be read"));
    } else if cx.observed.get(&roster).seen().is_none() {
        assignments.unlisted.push(format!("the members of the group {name} are read once a Role has added one"));
    }
    let roles = roles_through(cx.view, name).filter_map(|it| cx.view.role(&it.declared.key, &mut Findings::default()));
    let roles: Vec<_> = roles.collect();
    let mut given: BTreeSet<String> = roles.iter().flat_map(|role| rows_given_by(cx.view, role.key)).collect();
    if let Some(group) = cx.observed.get(group).seen() {
        let reached = Reached::in_instance(cx.observed, items(group, ROLES));
        given.retain(|role| reached.has(role));
    }
    for (target, member) in cx.observed.all(MEMBERSHIP) {
        let subject = SubjectId::new(model::kind_of_user(member), member.scalar(USER).unwrap_or_default());
        if model::parse_membership(&target.id).0 != group.id
            || member.scalar(STATE).is_none()
            || roles.iter().any(|role| role.audience.contains_key(&subject))
        {
            continue;
        }
        assignments.seen.extend(given.iter().map(|role| Assignment {
            holder: Asker::from(subject.clone()),
            role: role.clone(),
            key: None,
            target: target.clone(),
            field: STATE.to_owned(),
            value: MEMBER.to_owned(),
            exemption: exemption(cx, &subject).map(str::to_owned),
        }));
    }
}

fn exemption(cx: Context<'_>, subject: &SubjectId) -> Option<&'static str> {
    let operator = model::operator(cx.observed);
    if subject.kind == SubjectKind::Group {
        let groups = groups_above(cx.observed, operator?);
        groups.iter().any(|group| group.name == subject.name).then_some("gives the Engine's own account its roles")
    } else if operator.is_some_and(|operator| operator.name == subject.name) {
        Some("is the Engine's own account")
    } else {
        SYSTEM_ACCOUNTS.contains(&subject.name.as_str()).then_some("is one of ServiceNow's own accounts")
    }
}

/// Asks for the members of the groups through which Roles give `role`, and for the groups of those who are to lose it.
/// Warns of the rows that also bring it.
pub fn read_holders(cx: Context<'_>, role: &str, desired: &mut Desired) {
    let gives = |entry: &Entry| cx.view.closure(&entry.declared.key).builtin_roles.contains(role);
    for (group, _) in joined_groups(cx, gives) {
        desired.own_object(cx, &Target::new(ROSTER, group.id));
    }
    for (target, user) in cx.observed.all(USER).filter(|(_, user)| items(user, ROLES).any(|row| row == role)) {
        if !cx.view.gives_builtin_role(&SubjectId::new(model::kind_of_user(user), &user.name).into(), role) {
            ways_in::read_groups_of(cx, StoredGrant { target: &target, field: ROLES, value: role }, desired);
        }
    }
    let holders = [USER, GROUP].into_iter().flat_map(|kind| cx.observed.all(kind));
    let held: BTreeSet<&str> = holders.flat_map(|(_, holder)| items(holder, ROLES)).collect();
    let is_ours =
        |name: &str| cx.observed.field(&Target::new(ROLE, name), MANAGED_FOR).is_some_and(|it| !it.is_empty());
    let containing = held.into_iter().filter(|it| *it != role && !is_ours(it));
    let containing = listing(containing.filter(|it| Reached::in_instance(cx.observed, [*it]).has(role)), 5);
    if !containing.is_empty() {
        let message = format!("{role} also comes with {containing}, whose holders keep it");
        desired.findings.warn("spec.exclusive", message);
    }
}
