//! Which resources mention what, so that no question needs a pass over all of them.

use std::collections::BTreeSet;

use foldhash::fast::RandomState;
use indexmap::IndexMap;

use super::{SubjectId, Support, glob};
use crate::api::{IncludeKind, Key, Matched, PolicySpec, RoleSpec, Span, Spec, SubjectKind};

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Topic {
    /// Roles that include this Role.
    Includes(Key),
    /// Roles that name this subject, or give their roles through it as their group.
    Member(SubjectId),
    /// Roles that name this Role as a subject. They are under `Member` too, but this key needs no string formatting.
    MemberRole(Key),
    /// Policies and grants that name this subject.
    Grantee(SubjectId),
    /// Policies that run as this identity.
    Actor(SubjectId),
    /// Grants for this service user.
    ServiceUser(String),
    /// Roles with this name in the engine, in lower case.
    ExternalName(String),
    /// Policies that select this id or name, or have matched this id.
    Workflow(String),
    /// Policies with a glob that starts like this.
    WorkflowPrefix(String),
    /// Policies that select this tag.
    Tag(String),
    /// Policies with `fallback`.
    Fallback,
    /// Roles with `exclusive`.
    Exclusive,
}

impl Topic {
    pub fn selects_workflows(&self) -> bool {
        matches!(self, Self::Workflow(_) | Self::WorkflowPrefix(_) | Self::Tag(_))
    }
}

#[derive(Debug, Default)]
pub(super) struct Index(IndexMap<Topic, Vec<Key>, RandomState>);

impl Index {
    pub fn get(&self, topic: &Topic) -> &[Key] {
        self.0.get(topic).map_or(&[], Vec::as_slice)
    }

    pub fn insert(&mut self, key: &Key, topics: Vec<Topic>) {
        for topic in topics {
            self.0.entry(topic).or_insert_with(|| Vec::with_capacity(1)).push(key.clone());
        }
    }

    pub fn remove(&mut self, key: &Key, topics: Vec<Topic>) {
        for topic in topics {
            let Some(keys) = self.0.get_mut(&topic) else { continue };
            keys.retain(|other| other != key);
            if keys.is_empty() {
                self.0.swap_remove(&topic);
            }
        }
    }

    /// The index's own copy of an included Role's key, so that a Role which many include is named once in memory.
    pub fn shared(&self, included: Key) -> Key {
        match self.0.get_key_value(&Topic::Includes(included.clone())) {
            Some((Topic::Includes(shared), _)) => shared.clone(),
            _ => included,
        }
    }

    pub fn subjects(&self) -> impl Iterator<Item = &SubjectId> {
        self.0.keys().filter_map(|topic| match topic {
            Topic::Member(subject) | Topic::Grantee(subject) | Topic::Actor(subject) => Some(subject),
            _ => None,
        })
    }
}

/// The Roles that `role` includes, each with its place in the list.
pub(super) fn included_roles<'a>(key: &'a Key, role: &'a RoleSpec) -> impl Iterator<Item = (usize, Key)> + 'a {
    let includes = role.includes.iter().enumerate().filter(|(_, include)| include.kind == IncludeKind::Role);
    includes.map(|(i, include)| (i, key.role(include.namespace.as_deref(), &include.name)))
}

/// The Roles among the subjects of `role`, each with its span.
pub(super) fn member_roles<'a>(key: &'a Key, role: &'a RoleSpec) -> impl Iterator<Item = (Key, Span)> {
    let members = role.subjects.iter().filter(|subject| subject.kind == SubjectKind::Role);
    members.map(|member| (key.role(member.namespace.as_deref(), &member.name), member.span()))
}

/// The Roles that `role` links to, each with true if it is included and false if it is named as a subject.
pub(super) fn referenced_roles(key: &Key, role: &RoleSpec) -> BTreeSet<(bool, Key)> {
    let included = included_roles(key, role).map(|(_, included)| (true, included));
    included.chain(member_roles(key, role).map(|(member, _)| (false, member))).collect()
}

/// The identity that a policy makes its workflows run as.
pub(super) fn actor_of(policy: &PolicySpec, support: &Support) -> Option<SubjectId> {
    let named =
        policy.run_as.as_ref().and_then(|run_as| Some(SubjectId::new(run_as.kind.identity()?, run_as.name.as_ref()?)));
    let owner = policy.owner.as_ref().filter(|owner| support.owner_is_actor && owner.kind == SubjectKind::ServiceUser);
    named.or_else(|| owner.map(|owner| SubjectId::new(owner.kind, &owner.name)))
}

pub(super) fn external_name(key: &Key, role: &RoleSpec) -> String {
    role.external_name.clone().unwrap_or_else(|| default_name(key))
}

pub(super) fn default_name(role: &Key) -> String {
    format!("flowgrant.{}.{}", role.namespace, role.name)
}

pub(super) fn topics(key: &Key, spec: &Spec, matched: &[Matched], support: &Support) -> Vec<Topic> {
    let mut topics = Vec::new();
    match spec {
        Spec::Role(role) => {
            topics.extend(included_roles(key, role).map(|(_, included)| Topic::Includes(included)));
            topics.extend(role.subjects.iter().map(|subject| Topic::Member(SubjectId::named_by(key, subject))));
            topics.extend(role.group().map(|group| Topic::Member(SubjectId::new(SubjectKind::Group, group))));
            topics.extend(member_roles(key, role).map(|(member, _)| Topic::MemberRole(member)));
            topics.extend(role.external_name.iter().map(|name| Topic::ExternalName(name.to_lowercase())));
            topics.extend(role.is_exclusive().then_some(Topic::Exclusive));
        }
        Spec::Policy(policy) => {
            let access = policy.access.iter().flatten().map(crate::api::Access::subject);
            let subjects = access.chain(policy.owner.iter().map(crate::api::Owner::subject));
            topics.extend(subjects.map(|subject| Topic::Grantee(SubjectId::named_by(key, &subject))));
            topics.extend(actor_of(policy, support).map(Topic::Actor));
            topics.extend(policy.is_fallback().then_some(Topic::Fallback));
            topics.extend(policy.workflows.iter().map(|selector| {
                if let Some(tag) = &selector.tag {
                    Topic::Tag(tag.clone())
                } else if selector.is_glob() {
                    Topic::WorkflowPrefix(glob::prefix(selector.text()).to_owned())
                } else {
                    Topic::Workflow(selector.text().to_owned())
                }
            }));
            topics.extend(matched.iter().flat_map(|matched| &matched.ids).cloned().map(Topic::Workflow));
        }
        Spec::Grant(grant) => {
            topics.extend(grant.granted_to.iter().map(|subject| Topic::Grantee(SubjectId::named_by(key, subject))));
            topics.push(Topic::ServiceUser(grant.service_user.name.clone()));
        }
    }
    topics.sort_unstable();
    topics.dedup();
    topics
}
