//! Dynatrace's present access.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};

use super::language::meaning::{self, UNPARSED};
use super::model::{
    ACTOR, AMBIGUOUS, EMAIL, GROUP, GROUPS, KNOWN_AS, MANAGED_FOR, MEMBERS, OWNER, POLICIES, POLICY, PUBLIC, QUALIFIED,
    REACHES, RIGHTS, SERVICE_USER, STATEMENTS, TYPE, UID, USER, VISIBILITY,
};
use super::permissions::{SERVICE_USER_EMAIL, USE_SERVICE_USER, WORKFLOW_TYPE};
use super::rules::{self, Dynatrace};
use crate::api::{
    self, ActorKind, GrantSpec, Include, IncludeKind, Owner, PolicySpec, RoleSpec, RunAs, ServiceUser, Subject,
    SubjectKind, Visibility, WORKFLOW,
};
use crate::grants::{Asker, Attributes, Decision, SubjectId, listing};
use crate::plan::{Object, Observed, Query, Target};
use crate::review::{AccessReader, Ask, Imported, ImportedPolicy};

impl AccessReader for Dynatrace {
    /// The members of the groups that give or own something, and the rights of service users, whose own groups
    /// Dynatrace may not list.
    fn wanted(&self, observed: &Observed) -> Query {
        let owners: BTreeSet<_> = observed.all(WORKFLOW).filter_map(|(_, workflow)| workflow.scalar(OWNER)).collect();
        let groups = observed.all(GROUP).filter(|(target, group)| {
            group.field(MEMBERS).is_none()
                && (group.scalar(POLICIES).is_some() || owners.contains(&*format!("Group {}", target.id)))
        });
        let rights = service_users(observed).filter_map(|(_, user)| Some(Target::new(RIGHTS, user.scalar(UID)?)));
        let rights = rights.filter(|target| observed.field(target, STATEMENTS).is_none());
        Query { targets: groups.map(|(target, _)| target).chain(rights).collect(), ..Query::default() }
    }

    fn import(&self, observed: &Observed) -> Imported {
        let mut imported = Imported::default();
        observed.all(POLICY).for_each(|(target, policy)| import_policy(observed, &target.id, policy, &mut imported));
        observed
            .all(WORKFLOW)
            .for_each(|(target, workflow)| import_workflow(observed, target, workflow, &mut imported));
        imported
    }

    /// An update makes the editor the actor, unless it is made in admin mode. An administrator can run it anyway.
    fn edits_keep_a_person_as_actor(&self) -> bool {
        false
    }

    fn people(&self, observed: &Observed) -> Vec<Asker> {
        let mut groups = BTreeMap::<&str, Vec<SubjectId>>::new();
        for (target, group) in observed.all(GROUP) {
            for member in group.field(MEMBERS).into_iter().flatten() {
                groups.entry(member).or_default().push(SubjectId::new(SubjectKind::Group, &target.id));
            }
        }
        let users = observed.all(USER).map(|(target, _)| SubjectId::new(SubjectKind::User, target.id));
        let all =
            users.chain(service_users(observed).map(|(target, _)| SubjectId::new(SubjectKind::ServiceUser, target.id)));
        all.map(|subject| Asker { also: groups.remove(&*subject.to_string()).unwrap_or_default(), subject }).collect()
    }

    fn decide(&self, observed: &Observed, asker: &Asker, ask: Ask<'_>) -> Option<Decision> {
        let (verb, workflow) = match ask {
            Ask::Permission(permission, with) => return holds(observed, asker, permission, with),
            Ask::Use(name) => {
                let Some(user) = observed.get(&Target::new(SERVICE_USER, name)).found() else {
                    return Some(Decision::no(format!("the account has no service user {name}")));
                };
                let with = [(SERVICE_USER_EMAIL.to_owned(), user.scalar(EMAIL)?.to_owned())].into();
                return holds(observed, asker, USE_SERVICE_USER, &with);
            }
            Ask::Workflow(verb, target) => (verb, observed.get(target).found()?),
        };
        let owner = workflow.scalar(OWNER)?;
        let owns = if asker.also.iter().chain([&asker.subject]).any(|identity| identity.to_string() == owner) {
            Decision::yes(format!("the owner is {owner}"))
        } else {
            Decision::no(format!("the owner is {owner}, and {} is not", asker.subject.name))
        };
        let with = workflow.scalar(TYPE).map(|kind| (WORKFLOW_TYPE.to_owned(), kind.to_owned())).into_iter().collect();
        let is_known = Cell::new(true);
        let decision = rules::decide(verb, owns, workflow.scalar(VISIBILITY) == Some(PUBLIC), |permission| {
            holds(observed, asker, permission, &with).unwrap_or_else(|| {
                is_known.set(false);
                Decision::no("")
            })
        });
        is_known.get().then_some(decision)
    }
}

/// Each once.
fn service_users(observed: &Observed) -> impl Iterator<Item = (Target, &Object)> {
    observed.all(SERVICE_USER).filter(|(target, user)| user.scalar(KNOWN_AS) == Some(&target.id))
}

/// `None` if a policy that may bear on it cannot be read, or is bound with parameters or boundaries.
fn holds(observed: &Observed, asker: &Asker, permission: &str, with: &Attributes) -> Option<Decision> {
    let lacks = || Decision::no(format!("no policy gives {} {permission}", asker.subject.name));
    if asker.subject.kind == SubjectKind::ServiceUser {
        let uid = observed.field(&Target::new(SERVICE_USER, &asker.subject.name), UID)?.first()?;
        let allowed = meaning::allows(observed.field(&Target::new(RIGHTS, uid), STATEMENTS)?, permission, with);
        return Some(if allowed {
            Decision::yes(format!("its effective permissions include {permission}"))
        } else {
            lacks()
        });
    }
    let (mut allowed, mut is_clear) = (None, true);
    for group in asker.also.iter().filter(|also| also.kind == SubjectKind::Group).map(|group| &group.name) {
        for name in observed.field(&Target::new(GROUP, group), POLICIES)? {
            let policy = observed.get(&Target::new(POLICY, name)).found()?;
            let statements = policy.field(STATEMENTS).filter(|statements| !statements.contains(UNPARSED))?;
            let is_qualified = policy.field(QUALIFIED).is_some_and(|groups| groups.contains(group));
            for rule in meaning::rules_for(statements, permission) {
                let source = format!("the policy {name}, bound to {group}");
                match (meaning::applies(&rule, with), rule.denies()) {
                    (_, true) if is_qualified => return None,
                    _ if is_qualified => is_clear = false,
                    (true, true) => return Some(Decision::no(format!("{permission} is denied by {source}"))),
                    (true, false) => allowed = Some(Decision::yes(format!("holds {permission} from {source}"))),
                    (false, _) => {}
                }
            }
        }
    }
    allowed.or_else(|| is_clear.then(lacks))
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
        let subject = |group: &&String| Subject {
            kind: SubjectKind::Group,
            name: (*group).clone(),
            namespace: None,
            expires_at: None,
        };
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
