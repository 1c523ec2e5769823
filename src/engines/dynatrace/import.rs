//! Turns an account's policy bindings and its workflows' settings into specs, for `flowgrant import`.

use super::model::{
    ACTOR, AMBIGUOUS, GROUP, GROUPS, MANAGED_FOR, OWNER, POLICY, PUBLIC, QUALIFIED, REACHES, SERVICE_USER, USER,
    VISIBILITY,
};
use crate::api::{
    self, ActorKind, GrantSpec, Include, IncludeKind, Owner, PolicySpec, RoleSpec, RunAs, ServiceUser, Subject,
    SubjectKind, Visibility, WORKFLOW,
};
use crate::grants::{SubjectId, listing};
use crate::plan::{Object, Observed, Target};
use crate::review::{Imported, ImportedPolicy};

pub fn import(observed: &Observed) -> Imported {
    let mut imported = Imported::default();
    observed.all(POLICY).for_each(|(target, policy)| import_policy(observed, &target.id, policy, &mut imported));
    observed.all(WORKFLOW).for_each(|(target, workflow)| import_workflow(observed, target, workflow, &mut imported));
    imported
}

/// Whether a manifest can name it.
fn is_nameable(name: &str) -> bool {
    (1..=256).contains(&name.len()) && name.trim() == name && !name.contains(|c: char| c == '*' || c.is_control())
}

/// The subject that a field's value names.
fn subject(observed: &Observed, value: &str) -> Option<SubjectId> {
    let (kind, object, name) = match value.split_once(' ')? {
        ("User", name) => (SubjectKind::User, USER, name),
        ("Group", name) => (SubjectKind::Group, GROUP, name),
        ("ServiceUser", name) => (SubjectKind::ServiceUser, SERVICE_USER, name),
        _ => return None,
    };
    observed.get(&Target::new(object, name)).found().filter(|_| is_nameable(name)).map(|_| SubjectId::new(kind, name))
}

/// A policy may be bound in other environments too, so it is included as it is, and only its bindings are declared.
fn import_policy(observed: &Observed, name: &str, policy: &Object, imported: &mut Imported) {
    let Some(reached) = policy.field(REACHES).filter(|groups| !groups.is_empty()) else { return };
    if policy.scalar(MANAGED_FOR).is_some() {
        return imported.left_out.push(format!("the policy {name} belongs to the resource that made it"));
    }
    let is_plain = |group: &&String| {
        is_nameable(name)
            && !policy.is(AMBIGUOUS)
            && policy.field(GROUPS).is_some_and(|groups| groups.contains(group))
            && !policy.field(QUALIFIED).is_some_and(|groups| groups.contains(group))
            && subject(observed, &format!("Group {group}")).is_some()
    };
    let (plain, others): (Vec<_>, Vec<_>) = reached.iter().partition(is_plain);
    if !others.is_empty() {
        imported.left_out.push(format!(
            "the policy {name:?} is bound to {} for the whole account, with parameters or boundaries, or under a name \
             that a manifest cannot give",
            listing(others, usize::MAX)
        ));
    }
    for groups in plain.chunks(api::MAX_SUBJECTS) {
        let subject = |group: &&String| Subject::new(SubjectKind::Group, (*group).clone());
        let includes = vec![Include { kind: IncludeKind::BuiltinRole, name: name.to_owned(), namespace: None }];
        let role = api::free_object_name(name, |name| imported.roles.iter().any(|(taken, _)| taken == name));
        imported
            .roles
            .push((role, RoleSpec { includes, subjects: groups.iter().map(subject).collect(), ..RoleSpec::default() }));
    }
}

fn import_workflow(observed: &Observed, target: Target, workflow: &Object, imported: &mut Imported) {
    let mut declarable = |field: &str, kinds: [SubjectKind; 2]| {
        let value = workflow.field(field).and_then(|it| it.first())?;
        let subject = subject(observed, value).filter(|subject| kinds.contains(&subject.kind));
        if subject.is_none() {
            imported.left_out.push(format!("{}: its {field}, {value}, cannot be declared", observed.describe(&target)));
        }
        subject
    };
    let owner = declarable(OWNER, [SubjectKind::User, SubjectKind::Group]);
    let actor = declarable(ACTOR, [SubjectKind::User, SubjectKind::ServiceUser]);
    // A person is the actor by having edited last, which is no decision to enforce.
    let service_user = actor.filter(|actor| {
        let is_person = actor.kind == SubjectKind::User;
        let described = || format!("{}: it runs as its last editor, {}", observed.describe(&target), actor.name);
        imported.left_out.extend(is_person.then(described));
        !is_person && import_grant(observed, &actor.name, imported)
    });
    let spec = PolicySpec {
        owner: owner.map(|owner| Owner { kind: owner.kind, name: owner.name, namespace: None }),
        visibility: Some(if workflow.scalar(VISIBILITY) == Some(PUBLIC) {
            Visibility::Team
        } else {
            Visibility::Owner
        }),
        run_as: service_user.map(|actor| RunAs { kind: ActorKind::ServiceUser, name: Some(actor.name) }),
        ..PolicySpec::default()
    };
    imported.policies.push(ImportedPolicy { workflow: target, spec });
}

/// Returns whether the service user has a grant among the imported ones.
fn import_grant(observed: &Observed, name: &str, imported: &mut Imported) -> bool {
    if observed.field(&Target::new(SERVICE_USER, name), MANAGED_FOR).is_some_and(|namespace| !namespace.is_empty()) {
        let note = format!("the service user {name}, as an actor, belongs to the ServiceUserGrant that made it");
        imported.left_out.extend(Some(note).filter(|note| !imported.left_out.contains(note)));
        return false;
    }
    if !imported.grants.iter().any(|(_, grant)| grant.service_user.name == name) {
        let grant = api::free_object_name(name, |name| imported.grants.iter().any(|(taken, _)| taken == name));
        let service_user = ServiceUser { name: name.to_owned(), create: None };
        imported.grants.push((grant, GrantSpec { service_user, ..GrantSpec::default() }));
    }
    true
}
