//! The Roles, built-in roles and permissions that one subject holds.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashSet;

use super::View;
use super::graph::{Frontier, keep_longest};
use crate::api::{IncludeKind, Key, RoleSpec, Rule, RuleCondition, Span, SubjectKind};
use crate::grants::index::{Topic, member_roles};
use crate::grants::subject::Chain;
use crate::grants::{Attributes, Decision, Entry, Findings, Reach, SubjectId, is_met};

/// The subject of a question about access, with the memberships that the manifests cannot show.
#[derive(Clone, Debug)]
pub struct Asker {
    pub subject: SubjectId,
    /// Their groups, the built-in roles that they hold outside Git, and the other names of their account.
    pub also: Vec<SubjectId>,
}

impl From<SubjectId> for Asker {
    fn from(subject: SubjectId) -> Self {
        Self { subject, also: Vec::new() }
    }
}

pub struct HeldRole<'a> {
    pub entry: &'a Entry,
    pub spec: &'a RoleSpec,
    /// How the asker comes to hold this Role. The chain ends with the Role itself.
    pub reach: Reach,
    /// Whether this Role names the holder, or a Role of theirs, among its subjects. It is then the one that grants.
    pub as_subject: bool,
}

/// All that an asker holds.
pub struct Holdings<'a> {
    pub subject: SubjectId,
    /// Every subject that stands for the asker: they, their groups and their built-in roles.
    pub identities: BTreeSet<SubjectId>,
    pub roles: Vec<HeldRole<'a>>,
    pub builtin_roles: BTreeMap<String, Reach>,
}

impl Holdings<'_> {
    pub fn rules(&self) -> impl Iterator<Item = (&Rule, &Reach)> {
        self.roles.iter().flat_map(|role| role.spec.rules.iter().map(|rule| (rule, &role.reach)))
    }

    /// The permissions that are allowed under some conditions, and not denied under all.
    pub fn permissions(&self) -> BTreeSet<String> {
        let named = |wanted: fn(&Rule) -> bool| -> BTreeSet<String> {
            self.rules()
                .filter(|(rule, _)| wanted(rule))
                .flat_map(|(rule, _)| rule.permissions.iter().cloned())
                .collect()
        };
        &named(|rule| !rule.denies()) - &named(|rule| rule.denies() && rule.conditions.is_empty())
    }

    /// Whether the held rules allow `permission`. A Deny wins. A condition whose key is not in `with` counts against
    /// the asker.
    pub fn by_rules(&self, permission: &str, with: &Attributes) -> Decision {
        let mut decision = Decision::no(format!("no Role gives {} {permission}", self.subject.name));
        for (rule, reach) in self.rules().filter(|(rule, _)| rule.permissions.iter().any(|named| named == permission)) {
            let unmet = rule
                .conditions
                .iter()
                .find(|condition| !with.get(&condition.key).map_or(rule.denies(), |value| is_met(condition, value)));
            match unmet {
                None if rule.denies() => return Decision::no(format!("{permission} is denied{}", reach.explain())),
                _ if decision.allowed || rule.denies() => {}
                None => decision = Decision::yes(format!("holds {permission}{}", reach.explain())),
                Some(RuleCondition { key, operator, values }) => {
                    let values = values.join(", ");
                    decision = Decision::no(format!(
                        "holds {permission}{} only where {key} {operator:?} {values}",
                        reach.via.through()
                    ));
                }
            }
        }
        decision
    }
}

/// A Role that names a subject, and for which time.
type Naming<'a> = (&'a Key, Span);

pub(super) fn holdings<'a>(view: View<'a>, asker: &Asker) -> Holdings<'a> {
    let mut held = walk(view, asker, &[]);
    let joined = held
        .roles
        .iter()
        .filter(|role| role.as_subject)
        .filter_map(|role| Some((SubjectId::new(SubjectKind::Group, role.spec.group()?), role.reach.clone())));
    let joined: Vec<_> = joined.collect();
    if !joined.is_empty() {
        held = walk(view, asker, &joined);
    }
    drop_barred_roles(view, asker, &mut held);
    for group in asker.also.iter().chain([&asker.subject]).filter(|it| it.kind == SubjectKind::Group) {
        add_roles_of_group(view, group, &mut held);
    }
    held
}

/// Follows the role graph from the asker's own identities, and from the groups that their Roles have `joined` them to.
fn walk<'a>(view: View<'a>, asker: &Asker, joined: &[(SubjectId, Reach)]) -> Holdings<'a> {
    let mut subject = asker.subject.clone();
    if subject.kind == SubjectKind::User && view.catalog.rules().support().ignores_case {
        subject.name = subject.name.to_lowercase();
    }
    let identities: BTreeSet<SubjectId> = asker.also.iter().cloned().chain([subject.clone()]).collect();
    let mut held = Holdings { subject, identities, roles: Vec::new(), builtin_roles: BTreeMap::new() };
    let (mut frontier, mut as_subject) = (Frontier::default(), HashSet::default());
    let mut enter = |frontier: &mut Frontier, from: &Reach, (role, span): Naming<'a>| {
        if view.is_live(span) {
            frontier.push(role, &from.via, from.span().within(span));
            as_subject.insert(role);
        }
    };
    for identity in &held.identities {
        roles_naming(view, identity).for_each(|naming| enter(&mut frontier, &Reach::default(), naming));
        if identity.kind == SubjectKind::BuiltinRole {
            held.builtin_roles.insert(identity.name.clone(), Reach::default());
        }
    }
    for (group, reach) in joined {
        held.identities.insert(group.clone());
        roles_naming(view, group).for_each(|naming| enter(&mut frontier, reach, naming));
    }
    while let Some((key, reach)) = frontier.pop() {
        let Some((entry, spec)) = view.catalog.get(&key).and_then(|entry| Some((entry, entry.role()?))) else {
            continue;
        };
        let reach = Reach { via: reach.via.toward_grant(&key), ..reach };
        entry.includes.iter().for_each(|included| frontier.push(included, &reach.via, reach.span()));
        roles_naming_role(view, &key).for_each(|naming| enter(&mut frontier, &reach, naming));
        for include in spec.includes.iter().filter(|include| include.kind == IncludeKind::BuiltinRole) {
            let builtin = SubjectId::new(SubjectKind::BuiltinRole, &include.name);
            if held.identities.insert(builtin.clone()) {
                held.builtin_roles.insert(include.name.clone(), reach.clone());
                roles_naming(view, &builtin).for_each(|naming| enter(&mut frontier, &reach, naming));
            }
        }
        held.roles.push(HeldRole { entry, spec, reach, as_subject: false });
    }
    for role in &mut held.roles {
        role.as_subject = as_subject.contains(&role.entry.declared.key);
    }
    held
}

/// Every member of a Role's group has what that Role gives. They are not its subjects, so they lack what others give it.
fn add_roles_of_group<'a>(view: View<'a>, group: &SubjectId, held: &mut Holdings<'a>) {
    let gives_through_it = |entry: &&Entry| entry.role().and_then(RoleSpec::group) == Some(&group.name);
    for giver in view.catalog.mentioning(&Topic::Member(group.clone())).filter(gives_through_it) {
        let (key, closure) = (&giver.declared.key, view.closure(&giver.declared.key));
        let reach = Reach::new(Chain::default().toward_grant(key), Span::default());
        for name in closure.builtin_roles {
            held.identities.insert(SubjectId::new(SubjectKind::BuiltinRole, name));
            keep_longest(&mut held.builtin_roles, name.to_owned(), reach.clone());
        }
        for (entry, spec) in closure.roles.into_iter().filter_map(|entry| Some((entry, entry.role()?))) {
            if !held.roles.iter().any(|role| std::ptr::eq(role.entry, entry)) {
                held.roles.push(HeldRole { entry, spec, reach: reach.clone(), as_subject: false });
            }
        }
    }
}

/// Removes what the asker would get from a limited namespace's Role whose tenant limits exclude them. Such a Role can
/// reach them by naming another Role as a subject.
fn drop_barred_roles<'a>(view: View<'a>, asker: &Asker, held: &mut Holdings<'a>) {
    let support = view.catalog.rules().support();
    let own = || asker.also.iter().chain([&held.subject]);
    let is_barred = |role: &HeldRole<'_>| {
        let key = &role.entry.declared.key;
        let tenancy = view.catalog.tenancy(key);
        own().any(|subject| !tenancy.may_empower(subject.kind, &subject.name, support))
            && (view.role(key, &mut Findings::default()))
                .is_some_and(|role| !held.identities.iter().any(|identity| role.audience.contains_key(identity)))
    };
    let limited = held.roles.iter().filter(|role| role.as_subject && !role.entry.is_trusted);
    let barred: HashSet<&Key> = limited.filter(|role| is_barred(role)).map(|role| &role.entry.declared.key).collect();
    if barred.is_empty() {
        return;
    }
    for role in &mut held.roles {
        role.as_subject &= !barred.contains(&role.entry.declared.key);
    }
    let granting = held.roles.iter().filter(|role| role.as_subject);
    let closures: Vec<_> = granting.map(|role| view.closure(&role.entry.declared.key)).collect();
    let given: HashSet<&Key> = closures.iter().flat_map(|it| &it.roles).map(|entry| &entry.declared.key).collect();
    held.roles.retain(|role| given.contains(&role.entry.declared.key));
    let lost = held.builtin_roles.extract_if(.., |name, reach| {
        !reach.via.is_empty() && !closures.iter().any(|closure| closure.builtin_roles.contains(name.as_str()))
    });
    for (name, _) in lost {
        held.identities.remove(&SubjectId::new(SubjectKind::BuiltinRole, name));
    }
}

fn roles_naming<'a>(view: View<'a>, subject: &SubjectId) -> impl Iterator<Item = Naming<'a>> {
    view.catalog.mentioning(&Topic::Member(subject.clone())).flat_map(move |entry| {
        let key = &entry.declared.key;
        let named = entry.role().into_iter().flat_map(|role| &role.subjects);
        named.filter(move |named| subject.is_named_by(key, named)).map(move |named| (key, named.span()))
    })
}

fn roles_naming_role<'a>(view: View<'a>, role: &Key) -> impl Iterator<Item = Naming<'a>> {
    view.catalog.mentioning(&Topic::MemberRole(role.clone())).flat_map(move |entry| {
        let key = &entry.declared.key;
        let members = entry.role().into_iter().flat_map(move |spec| member_roles(key, spec));
        members.filter(move |(member, _)| member == role).map(move |(_, span)| (key, span))
    })
}

/// Whether a ServiceUserGrant lets `holder` use its service user.
pub(super) fn granted_use(view: View<'_>, holder: &Holdings<'_>, service_user: &str) -> Decision {
    let Some(grant) = view.grant_for(service_user) else {
        return Decision::no(format!("{service_user} has no live ServiceUserGrant"));
    };
    match holder.identities.iter().find_map(|identity| Some((identity, grant.granted_to.get(identity)?))) {
        Some((identity, reach)) => Decision::yes(format!("{} grants it to {identity}{}", grant.key, reach.explain())),
        None => Decision::no(format!("{} does not grant it to {}", grant.key, holder.subject.name)),
    }
}
