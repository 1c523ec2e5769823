//! Turns an account's policy bindings and its workflows' settings into specs, for `flowgrant import`.

use std::collections::{BTreeMap, BTreeSet};

use super::block;
use super::model::{
    ACTOR, ACTUAL_BINDINGS, AMBIGUOUS, BOUNDARY, GROUP, MANAGED_FOR, OURS, OWNER, POLICY, PUBLIC, SERVICE_USER, USER,
    VISIBILITY,
};
use super::terms::{self, Terms};
use crate::api::blocks::{BindingLevel, DynatraceRole, PolicyBinding, PolicyBoundary};
use crate::api::{
    self, ActorKind, GrantSpec, Include, IncludeKind, Owner, PolicySpec, RoleSpec, RunAs, ServiceUser, Subject,
    SubjectKind, Visibility, WORKFLOW,
};
use crate::grants::SubjectId;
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
    let Some(actual) = policy.field(ACTUAL_BINDINGS).filter(|bindings| !bindings.is_empty()) else { return };
    if policy.scalar(MANAGED_FOR).is_some() {
        return imported.left_out.push(format!("the policy {name} belongs to the resource that made it"));
    }
    let declarable: BTreeSet<(String, Terms)> = terms::bindings_of(policy).collect();
    let mut by_terms = BTreeMap::<Terms, Vec<String>>::new();
    let mut left_out = BTreeMap::<&str, Vec<String>>::new();
    for binding in actual.iter().filter_map(|binding| Terms::decode(binding)) {
        let obstacle = if !is_nameable(name) || policy.is(AMBIGUOUS) {
            Some("a manifest cannot name the policy")
        } else {
            obstacle(observed, &binding).or((!declarable.contains(&binding))
                .then_some("the binding is one of flowgrant's, and has been changed since"))
        };
        let (group, terms) = binding;
        match obstacle {
            Some(obstacle) => left_out.entry(obstacle).or_default().push(format!("{group}{}", terms.describe())),
            None => by_terms.entry(terms).or_default().push(group),
        }
    }
    for (obstacle, groups) in left_out {
        imported.left_out.push(format!("the policy {name:?} is bound to {}, but {obstacle}", groups.join(", ")));
    }
    for (terms, groups) in &by_terms {
        for groups in groups.chunks(api::MAX_SUBJECTS) {
            let subjects = groups.iter().map(|group| Subject::new(SubjectKind::Group, group.clone())).collect();
            let role = api::free_object_name(name, |name| imported.roles.iter().any(|(taken, _)| taken == name));
            imported.roles.push((role, RoleSpec { subjects, ..role_giving(name, terms) }));
        }
    }
}

/// Why no Role can declare a binding, if none can.
fn obstacle(observed: &Observed, (group, terms): &(String, Terms)) -> Option<&'static str> {
    let of_boundary = |name: &String| match observed.get(&Target::new(BOUNDARY, name)).seen() {
        None => Some("a boundary of that binding cannot be read"),
        Some(boundary) if boundary.is(OURS) => Some("its boundary belongs to the Role that made it"),
        Some(boundary) if boundary.is(AMBIGUOUS) || !is_nameable(name) => Some("a manifest cannot name its boundary"),
        Some(_) => None,
    };
    if subject(observed, &format!("Group {group}")).is_none() {
        Some("a manifest cannot name the group")
    } else if !terms.metadata.is_empty() {
        Some("the binding has metadata, which a Role cannot declare")
    } else if terms.parameters.iter().any(|(name, value)| block::fault_of_parameter(name, value).is_some()) {
        Some("a manifest cannot give one of its parameters")
    } else {
        terms.boundaries.iter().find_map(of_boundary)
    }
}

/// A Role without subjects that binds a policy on these terms.
fn role_giving(policy: &str, terms: &Terms) -> RoleSpec {
    let mut role = RoleSpec::default();
    let mut block = DynatraceRole { level: terms.account_wide.then_some(BindingLevel::Account), ..Default::default() };
    if terms.boundaries.is_empty() && terms.parameters.is_empty() {
        role.includes.push(Include { kind: IncludeKind::BuiltinRole, name: policy.to_owned(), namespace: None });
    } else {
        let named = |name: &String| PolicyBoundary { name: Some(name.clone()), query: None };
        block.bindings.push(PolicyBinding {
            policy: policy.to_owned(),
            boundaries: terms.boundaries.iter().map(named).collect(),
            parameters: Some(terms.parameters.clone()).filter(|parameters| !parameters.is_empty()),
        });
    }
    RoleSpec { dynatrace: (block != DynatraceRole::default()).then(|| Box::new(block)), ..role }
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
