//! Finds the resources that a change affects.

use std::collections::BTreeSet;

use foldhash::HashSet;

use super::Catalog;
use crate::api::{Key, Kind, SubjectKind};
use crate::grants::index::{Topic, actor_of};
use crate::grants::{Entry, SubjectId};

/// The resources that depend on any of `keys` as things stand, and `keys` themselves.
pub(super) fn affected_by(catalog: &Catalog, keys: &[Key]) -> BTreeSet<Key> {
    let mut affected: BTreeSet<Key> = keys.iter().cloned().collect();
    // A Role that asks for the same name may win or lose it, and with it all that it gives.
    let names = keys.iter().filter_map(|key| catalog.get(key)?.role()?.external_name.as_ref());
    let rivals = names.flat_map(|name| catalog.index.get(&Topic::ExternalName(name.to_lowercase())));
    let roles: Vec<Key> = keys.iter().filter(|key| key.kind == Kind::Role).chain(rivals).cloned().collect();
    // Subjects whose grants may change, and identities whose own permissions or consent may.
    let (mut subjects, mut identities) = (HashSet::default(), HashSet::default());
    // Any Role may have been the one that gave someone an exclusive role.
    let mut topics = Vec::from_iter(roles.first().map(|_| Topic::Exclusive));
    for entry in keys.iter().filter_map(|key| catalog.get(key)) {
        if let Some(grant) = entry.grant() {
            let service_user = SubjectId::new(SubjectKind::ServiceUser, &grant.service_user.name);
            subjects.insert(service_user.clone());
            identities.insert(service_user);
        }
        let actor = entry.policy().and_then(|policy| actor_of(policy, catalog.rules.support()));
        topics.extend(actor.map(|actor| Topic::ServiceUser(actor.name)));
    }

    affected.extend(reachable(roles.clone(), |role| catalog.index.get(&Topic::Includes(role.clone())).to_vec()));
    let naming = subjects.iter().flat_map(|subject| catalog.index.get(&Topic::Member(subject.clone()))).cloned();
    let held = reachable(naming.chain(roles.clone()).collect(), |role| catalog.held_with(role));
    subjects.extend(held.iter().map(SubjectId::of_role));
    for key in reachable(roles, |role| catalog.holder_roles(role).map(|(holder, _)| holder).collect()) {
        let members = catalog.get(&key).and_then(Entry::role).into_iter().flat_map(|role| &role.subjects);
        identities.extend(members.map(|subject| SubjectId::named_by(&key, subject)));
    }

    if catalog.rules.support().policies_weigh_holdings {
        let naming = identities.iter().flat_map(|identity| catalog.index.get(&Topic::Member(identity.clone())));
        let teams = reachable(naming.cloned().collect(), |role| catalog.held_with(role));
        topics.extend(teams.iter().map(SubjectId::of_role).chain(identities.iter().cloned()).map(Topic::Grantee));
    }
    topics.extend(subjects.into_iter().flat_map(|subject| [Topic::Member(subject.clone()), Topic::Grantee(subject)]));
    topics
        .extend(identities.into_iter().flat_map(|actor| [Topic::ServiceUser(actor.name.clone()), Topic::Actor(actor)]));
    affected.extend(topics.iter().flat_map(|topic| catalog.index.get(topic)).cloned());
    affected
}

fn reachable(mut pending: Vec<Key>, next: impl Fn(&Key) -> Vec<Key>) -> HashSet<Key> {
    let mut seen = HashSet::default();
    while let Some(key) = pending.pop() {
        if seen.insert(key.clone()) {
            pending.extend(next(&key));
        }
    }
    seen
}
