//! A Role as an Airflow role with its permissions and members, and as memberships of the roles that it includes.

use std::collections::{BTreeMap, BTreeSet};

use super::accounts;
use super::carriers::{self, Carriers, Granter};
use super::expiry::End;
use super::own_roles::{self, OwnRole, blocked_unless};
use crate::api::{Ownership, Reason, SubjectKind};
use crate::engines::airflow::model::{self, ALL_PERMISSIONS, MEMBERS, PERMISSIONS, ROLE, ROLES, USER, WEBSITE, items};
use crate::engines::airflow::names;
use crate::engines::airflow::permissions::WEBSITE_READ;
use crate::grants::{Asker, Entry, ResolvedRole, SubjectId, Terms, listing};
use crate::plan::{Claim, Context, Desired, Target};

const SUBJECTS: &str = "spec.subjects";

pub fn claim(cx: Context<'_>, role: &ResolvedRole<'_>, desired: &mut Desired) {
    let Some(entry) = cx.view.catalog.get(role.key) else { return };
    let own = OwnRole::of(role);
    let is_allowed = !matches!(own, OwnRole::Forbidden);
    let name = match &own {
        OwnRole::None => None,
        OwnRole::Derived(name) | OwnRole::Chosen(name) => Some(name.clone()),
        // Its claims are blocked, so it keeps what it had under its derived name.
        OwnRole::Forbidden => Some(forbid_name(role, desired)),
    };
    let has_rules = !role.closure.rules.is_empty();
    let mut carriers = if has_rules {
        let granter = Granter { entry, terms: Terms::Empowered, path: SUBJECTS };
        // A BuiltinRole among its own subjects stands for those who get its own role at login.
        let audience =
            role.audience.iter().filter(|(it, by)| it.kind != SubjectKind::BuiltinRole || !by.via.is_empty());
        carriers::find(cx, granter, &role.spec.subjects, audience, desired)
    } else {
        Carriers::default()
    };
    let members = claim_memberships(cx, role, name.as_deref().map(|name| (name, &carriers.rest)), is_allowed, desired);
    let Some(name) = name else { return };
    End::NEVER.extend(&mut carriers.roles, name.clone());
    claim_permissions(role, &carriers.roles, is_allowed, desired);
    desired.own_object(cx, &Target::new(ROLE, &name));
    match own {
        OwnRole::Derived(_) => {
            desired.claim(own_roles::own(&name, End::NEVER));
            remove_stray_permissions(cx, role, &name, desired);
            remove_stray_members(cx, entry, &name, &members, desired);
        }
        OwnRole::Chosen(_) => {
            desired.claim(own_roles::ensure(&name));
            if has_rules {
                remove_stray_permissions(cx, role, &name, desired);
            }
            warn_of_other_members(cx, &name, &members, desired);
        }
        OwnRole::Forbidden | OwnRole::None => desired.claim(own_roles::own(&name, End::NEVER).blocked()),
    }
}

fn forbid_name(role: &ResolvedRole<'_>, desired: &mut Desired) -> String {
    let (namespace, name) = (&role.key.namespace, &role.external_name);
    let message =
        format!("namespace {namespace} may not call a role {name}, since a name can bring members and rights");
    desired
        .findings
        .problem(Reason::Forbidden, "spec.externalName", message)
        .help("remove it; only a namespace without limits may choose a name");
    names::role_of(role.key)
}

/// The users that the Role names itself, and whom its limits allow.
fn direct_subjects(cx: Context<'_>, role: &ResolvedRole<'_>, desired: &mut Desired) -> BTreeMap<SubjectId, End> {
    let mut direct = BTreeMap::new();
    for subject in role.spec.subjects.iter().filter(|subject| cx.view.is_live(subject.span())) {
        let id = SubjectId::new(subject.kind, &subject.name);
        if let Some(end) = End::before(cx, subject.expires_at, desired).filter(|_| role.audience.contains_key(&id)) {
            end.extend(&mut direct, id);
        }
    }
    direct
}

/// Gives everyone the included built-in roles. The Role's own role goes to its direct subjects, and to those whom no
/// other role brings its rules to. Returns the usernames of the latter two.
fn claim_memberships(
    cx: Context<'_>,
    role: &ResolvedRole<'_>,
    own: Option<(&str, &BTreeMap<SubjectId, End>)>,
    is_allowed: bool,
    desired: &mut Desired,
) -> BTreeSet<String> {
    let builtin = own_roles::existing(cx, role.closure.builtin_roles.iter().copied(), "spec.includes", desired);
    if !builtin.is_empty() && model::logins_set_roles(cx.view.catalog.engine()) {
        desired.findings.problems.push(accounts::logins_set_roles("spec.includes", "this Role's holders"));
    }
    let direct = direct_subjects(cx, role, desired);
    let (mut groups, mut members) = (BTreeMap::<_, Vec<String>>::new(), BTreeSet::new());
    for (subject, reach) in &role.audience {
        if subject.kind == SubjectKind::BuiltinRole {
            if !builtin.is_empty() {
                let message = format!("whoever gets {} at login does not get {}", subject.name, listing(&builtin, 3));
                desired.findings.warn("spec.includes", format!("{message}; add that to AUTH_ROLES_MAPPING"));
            }
            continue;
        }
        let own = own.and_then(|(name, rest)| Some((name, *direct.get(subject).max(rest.get(subject))?)));
        let included = End::before(cx, reach.expires_at, desired).into_iter();
        let given: Vec<_> = included.flat_map(|end| builtin.iter().map(move |name| (*name, end))).chain(own).collect();
        if given.is_empty() {
            continue;
        }
        let account = accounts::member(cx, role.key, subject, SUBJECTS, desired);
        members.extend(account.usernames().iter().filter(|_| own.is_some()).cloned());
        groups.entry((given, is_allowed && account.is_usable())).or_default().extend_from_slice(account.usernames());
    }
    for ((given, is_usable), usernames) in groups {
        let given = given.into_iter().map(|(name, end)| (name.to_owned(), end.time()));
        desired
            .claim(blocked_unless(is_usable, Claim::on_each(USER, usernames, ROLES, Ownership::Shared).values(given)));
    }
    members
}

fn claim_permissions(role: &ResolvedRole<'_>, roles: &BTreeMap<String, End>, is_allowed: bool, desired: &mut Desired) {
    let mut permissions: BTreeSet<&str> =
        role.closure.rules.iter().flat_map(|rule| &rule.permissions).map(String::as_str).collect();
    if permissions.remove(WEBSITE_READ) && is_allowed {
        desired
            .claim(Claim::on_each(ROLE, roles.keys().cloned(), WEBSITE, Ownership::Setting).value(WEBSITE_READ, None));
    }
    let mut by_end = BTreeMap::<End, Vec<String>>::new();
    for (name, end) in roles.iter().filter(|_| !permissions.is_empty()) {
        by_end.entry(*end).or_default().push(name.clone());
    }
    for (end, names) in by_end {
        let given = permissions.iter().map(|permission| ((*permission).to_owned(), end.time()));
        desired.claim(blocked_unless(
            is_allowed,
            Claim::on_each(ROLE, names, PERMISSIONS, Ownership::Shared).values(given),
        ));
    }
}

/// What an inventory has in one field of one object.
fn inventoried<'a>(entry: &'a Entry, id: &'a str, field: &'a str) -> impl Iterator<Item = &'a str> {
    let items =
        entry.saved.inventory.iter().filter(move |it| it.field == field && it.targets.iter().any(|it| it == id));
    items.flat_map(|item| &item.grants).map(|grant| grant.value.as_str())
}

/// A permission belongs if a Role that this one holds gives it, or has yet to take it back.
fn remove_stray_permissions(cx: Context<'_>, role: &ResolvedRole<'_>, name: &str, desired: &mut Desired) {
    let mut given: BTreeSet<&str> =
        role.closure.rules.iter().flat_map(|rule| &rule.permissions).map(String::as_str).collect();
    let stored = model::seen(cx.observed, ROLE, name);
    if stored.is_none_or(|stored| items(stored, ALL_PERMISSIONS).all(|permission| given.contains(permission))) {
        return;
    }
    let also = role.closure.roles.iter().map(|entry| SubjectId::of_role(&entry.declared.key)).collect();
    let held = cx.view.holdings(&Asker { subject: SubjectId::of_role(role.key), also });
    given.extend(held.rules().flat_map(|(rule, _)| &rule.permissions).map(String::as_str));
    for entry in held.roles.iter().map(|held| held.entry).chain(role.closure.roles.iter().copied()) {
        given.extend(inventoried(entry, name, PERMISSIONS));
    }
    own_roles::remove_strays(cx, name, ALL_PERMISSIONS, |permission| given.contains(permission), desired);
}

fn remove_stray_members(cx: Context<'_>, entry: &Entry, name: &str, members: &BTreeSet<String>, desired: &mut Desired) {
    if !model::logins_set_roles(cx.view.catalog.engine()) {
        let belongs = |user: &str| members.contains(user) || inventoried(entry, user, ROLES).any(|role| role == name);
        own_roles::remove_strays(cx, name, MEMBERS, belongs, desired);
    }
}

fn warn_of_other_members(cx: Context<'_>, name: &str, members: &BTreeSet<String>, desired: &mut Desired) {
    let stored = model::seen(cx.observed, ROLE, name).filter(|_| !members.is_empty());
    let others = stored.into_iter().flat_map(|role| items(role, MEMBERS)).filter(|user| !members.contains(*user));
    let others = listing(others, 5);
    if !others.is_empty() {
        desired.findings.warn(SUBJECTS, format!("the role {name} is also held outside Git, by {others}"));
    }
}
