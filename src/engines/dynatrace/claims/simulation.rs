//! What Dynatrace shows after some changes, so that `plan` can tell those that follow.

use super::super::model::{
    ACCOUNT, BINDING_FIELDS, BOUNDARY, EMAIL, GROUP, KNOWN_AS, MANAGED_FOR, MEMBERS, OURS, POLICY, POLICY_COUNT, QUERY,
    RIGHTS, SERVICE_USER, STATEMENTS, UID, USER,
};
use super::super::terms;
use super::policy_count;
use crate::api::{SubjectKind, WORKFLOW};
use crate::grants::SubjectId;
use crate::plan::{Change, Object, Observed, Target, Values};

/// A new service user gets its groups and its policy, an actor is set once it holds what is required, and a deleted
/// policy makes room for another.
pub fn after(before: &Observed, changes: &[Change]) -> Option<Observed> {
    if changes.iter().all(|change| change.target.kind == WORKFLOW) {
        return None;
    }
    let mut observed = before.clone();
    for change @ Change { target, field, after, .. } in changes {
        let exists = observed.get(target).found().is_some();
        if [MANAGED_FOR, QUERY].contains(&&**field) && after.is_empty() {
            delete(&mut observed, target);
        } else if exists {
            observed.apply(change);
        } else if !after.is_empty() {
            create(&mut observed, change);
        }
    }
    let count = (policy_count(before) + observed.all(POLICY).count()).saturating_sub(before.all(POLICY).count());
    observed.amend(&Target::new(ACCOUNT, ACCOUNT), |account| account.with(POLICY_COUNT, [count.to_string()]));
    update_rights(before, &mut observed);
    Some(observed)
}

fn create(observed: &mut Observed, change: &Change) {
    let (target, name) = (&change.target, &change.target.id);
    let namespace = change.resources.first().map(|resource| &resource.namespace);
    let object = Object::named(name).with(MANAGED_FOR, namespace);
    let object = match &*target.kind {
        POLICY => BINDING_FIELDS.into_iter().fold(object, |object, field| object.with(field, Values::new())),
        BOUNDARY => object.flag(OURS, true),
        GROUP => object.with(MEMBERS, Values::new()),
        _ => {
            let (uid, email) = (format!("<uid of {name}>"), format!("<email of {name}>"));
            observed.insert(Target::new(RIGHTS, &uid), Object::named(&uid).with(STATEMENTS, Values::new()));
            object.with(KNOWN_AS, [name]).with(UID, [uid]).with(EMAIL, [email])
        }
    };
    observed.insert(target.clone(), object);
    observed.apply(change);
}

/// A service user's memberships go with it.
fn delete(observed: &mut Observed, target: &Target) {
    observed.mark_absent(target.clone());
    let member = SubjectId::new(SubjectKind::ServiceUser, &target.id).to_string();
    let groups = observed.all(GROUP).filter(|_| target.kind == SERVICE_USER).filter_map(|(group, object)| {
        let members = object.field(MEMBERS).filter(|members| members.contains(&member))?;
        Some((group, members.iter().filter(|other| **other != member).cloned().collect::<Values>()))
    });
    for (group, members) in groups.collect::<Vec<_>>() {
        observed.amend(&group, |object| object.with(MEMBERS, members));
    }
}

/// Moves each reading of effective permissions by what the changes give and take, as far as members were read.
fn update_rights(before: &Observed, observed: &mut Observed) {
    let identities = [(SubjectKind::User, USER), (SubjectKind::ServiceUser, SERVICE_USER)].into_iter().flat_map(
        |(subject_kind, kind)| observed.all(kind).map(move |(target, identity)| (subject_kind, target, identity)),
    );
    let updated = identities.filter_map(|(subject_kind, target, identity)| {
        let rights = Target::new(RIGHTS, identity.scalar(UID)?);
        let mut held = observed.get(&rights).found()?.field(STATEMENTS)?.clone();
        let member = SubjectId::new(subject_kind, identity.scalar(KNOWN_AS).unwrap_or(&target.id)).to_string();
        let (old, new) = (given(before, &member), given(observed, &member));
        old.difference(&new).for_each(|statement| held.remove(statement));
        held.extend(new.difference(&old).cloned());
        Some((rights, held))
    });
    for (rights, held) in updated.collect::<Vec<_>>() {
        observed.amend(&rights, |object| object.with(STATEMENTS, held));
    }
}

/// The statements that reach a member through the groups that are known to hold it.
fn given(observed: &Observed, member: &str) -> Values {
    let holds = |group: &String| {
        observed.field(&Target::new(GROUP, group), MEMBERS).is_some_and(|members| members.contains(member))
    };
    let policies = observed.all(POLICY).map(|(_, policy)| policy);
    let bound = policies.filter(|policy| terms::bindings_of(policy).any(|(group, _)| holds(&group)));
    bound.filter_map(|policy| policy.field(STATEMENTS)).flatten().cloned().collect()
}
