//! Finds the Airflow roles through which a grant reaches the holders of some Roles.
//!
//! Airflow's roles do not nest, so a grant is copied onto the role of every Role that holds the named one. That reaches
//! members who come from a login too. A role is passed over if it would reach anyone whom the grant must not.

use std::collections::{BTreeMap, BTreeSet, BinaryHeap};

use jiff::Timestamp;

use super::expiry::End;
use super::own_roles::{self, OwnRole};
use crate::api::{Key, Reason, Subject, SubjectKind};
use crate::engines::airflow::limits;
use crate::engines::airflow::model::{self, ACCOUNTS, LOGIN, MEMBERS, ROLE, ROLES, USER, items};
use crate::grants::{Entry, Findings, Reach, SubjectId, Terms};
use crate::plan::{Context, Desired, Lookup, Object, Target};

/// The resource that gives something, and on which terms.
#[derive(Clone, Copy)]
pub struct Granter<'a> {
    pub entry: &'a Entry,
    pub terms: Terms,
    /// The field that names the subjects.
    pub path: &'static str,
}

#[derive(Default)]
pub struct Carriers {
    /// The roles to put the grant on.
    pub roles: BTreeMap<String, End>,
    /// Those whom these roles do not reach for long enough, and who must get the grant in another way.
    pub rest: BTreeMap<SubjectId, End>,
}

/// `audience` is whom `subjects` stand for, within the granter's limits.
pub fn find<'a>(
    cx: Context<'_>,
    granter: Granter<'_>,
    subjects: &[Subject],
    audience: impl Iterator<Item = (&'a SubjectId, &'a Reach)>,
    desired: &mut Desired,
) -> Carriers {
    let (mut carriers, mut reached) = (Carriers::default(), BTreeMap::new());
    for (key, expires_at) in holder_roles(cx, &granter.entry.declared.key, subjects) {
        let Some(end) = End::before(cx, expires_at, desired) else { continue };
        let Some((role, members)) = carrier(cx, granter, &key, desired) else { continue };
        end.extend(&mut carriers.roles, role);
        for member in members {
            let Some(own_end) = End::before(cx, member.expires_at, desired) else { continue };
            end.min(own_end).extend(&mut reached, SubjectId::new(member.kind, &member.name));
        }
    }
    for (subject, reach) in audience {
        let end = End::before(cx, reach.expires_at, desired).filter(|end| reached.get(subject) < Some(end));
        match (end, reach.via.roles().first()) {
            // These are the holders of a Role's own role, which can be reached in no other way.
            (Some(_), Some(role)) if subject.kind == SubjectKind::BuiltinRole => {
                let message = format!("{role} has no role {} in Airflow that this may be given to", subject.name);
                desired
                    .findings
                    .problem(Reason::ReferenceNotFound, granter.path, message)
                    .help("see that Role's status and mode");
            }
            (Some(end), _) => end.extend(&mut carriers.rest, subject.clone()),
            (None, _) => {}
        }
    }
    carriers
}

/// The Roles among `subjects` and all that hold them, each with the expiry of its longest-lived chain.
fn holder_roles(cx: Context<'_>, resource: &Key, subjects: &[Subject]) -> BTreeMap<Key, Option<Timestamp>> {
    let until = |expires_at: Option<Timestamp>| expires_at.unwrap_or(Timestamp::MAX);
    let named = subjects.iter().filter(|subject| subject.kind == SubjectKind::Role && cx.view.is_live(subject.span()));
    let mut pending: BinaryHeap<(Timestamp, Key)> =
        named.map(|it| (until(it.expires_at), resource.role(it.namespace.as_deref(), &it.name))).collect();
    let mut found = BTreeMap::new();
    while let Some((end, role)) = pending.pop() {
        if !found.contains_key(&role) && cx.view.catalog.get(&role).and_then(Entry::role).is_some() {
            let links = cx.view.catalog.holder_roles(&role).filter(|(_, link)| cx.view.is_live(*link));
            pending.extend(links.map(|(holder, link)| (end.min(until(link.expires_at)), holder)));
            found.insert(role, (end != Timestamp::MAX).then_some(end));
        }
    }
    found
}

/// A Role's Airflow role and the subjects who are sure to be in it, unless it cannot carry this grant.
fn carrier<'a>(
    cx: Context<'a>,
    granter: Granter<'_>,
    key: &Key,
    desired: &mut Desired,
) -> Option<(String, Vec<&'a Subject>)> {
    let (entry, giver) = (cx.view.catalog.get(key)?, &granter.entry.declared.key);
    let role = cx.view.role_without_audience(key, &mut Findings::default())?;
    let (name, is_chosen) = match OwnRole::of(&role) {
        OwnRole::Derived(name) => (name, false),
        OwnRole::Chosen(name) => (name, true),
        OwnRole::None | OwnRole::Forbidden => return None,
    };
    if is_chosen && !limits::allows(cx.view, giver, (SubjectKind::BuiltinRole, &name), granter.terms) {
        let message = format!("the role {name} is beyond limits.subjects, so only the subjects of {key} get this");
        desired.findings.warn(granter.path, message);
        return None;
    } else if !limits::allows_holders(cx.view, giver, key, granter.terms) {
        return None;
    }
    let is_given_the_role = |subject: &&Subject| {
        subject.kind != SubjectKind::Role
            && subject.starts_at.is_none_or(|start| start <= cx.view.now)
            && limits::allows(cx.view, key, (subject.kind, &subject.name), Terms::Empowered)
    };
    let mut members: Vec<&Subject> = role.spec.subjects.iter().filter(is_given_the_role).collect();
    let lookup = desired.object(cx, &Target::new(ROLE, &name));
    // A granter that observes shows what enforcing all of it would do.
    if granter.entry.observes() || !entry.observes() && !entry.declared.controls.suspend {
        if matches!(lookup, Lookup::Absent) {
            desired.claim(own_roles::ensure(&name));
        }
    } else if !matches!(lookup, Lookup::Assumed) {
        // Nobody keeps this role's members as they are declared, so only what Airflow shows counts.
        let stored = lookup.seen().filter(|stored| is_chosen || has_only_holders(cx, entry, stored, desired))?;
        let is_in = |username: &&str| stored.field(MEMBERS).is_some_and(|members| members.contains(username));
        members.retain(|it| it.kind == SubjectKind::BuiltinRole || username(cx, &it.name).as_ref().is_some_and(is_in));
    }
    Some((name, members))
}

fn has_only_holders(cx: Context<'_>, entry: &Entry, role: &Object, desired: &mut Desired) -> bool {
    let holders = cx.view.holders(&entry.declared.key);
    let live = holders.iter().filter(|(_, reach)| End::before(cx, reach.expires_at, desired).is_some());
    let usernames: BTreeSet<&str> = live.filter_map(|(holder, _)| username(cx, &holder.name)).collect();
    items(role, MEMBERS).all(|member| usernames.contains(member) || is_being_revoked(cx, entry, &role.name, member))
}

/// A suspended Role still takes back what expires, and its other holders must not lose their rights meanwhile.
fn is_being_revoked(cx: Context<'_>, entry: &Entry, role: &str, member: &str) -> bool {
    let memberships = entry.saved.inventory.iter().filter(|item| item.kind == USER && item.field == ROLES);
    let mut grants = memberships.filter(|item| item.targets.iter().any(|it| it == member)).flat_map(|it| &it.grants);
    !entry.observes() && grants.any(|grant| grant.value == role && grant.expires_at.is_some_and(|at| at <= cx.view.now))
}

fn username<'a>(cx: Context<'a>, name: &str) -> Option<&'a str> {
    match &**model::seen(cx.observed, LOGIN, &name.to_lowercase())?.field(ACCOUNTS)? {
        [only] => Some(only),
        _ => None,
    }
}
