//! An instance's access as specs. Most of an instance's roles have nothing to do with workflows, and stay out.

use std::collections::{BTreeMap, BTreeSet};

use super::containment::{Reached, published_roles};
use super::model::{
    self, ADMIN, CONTAINS, DEFAULTS, DEFINITION, DELEGATION, FLOW, GROUP, HAS_PUBLIC_ACCESS, INHERITED, INITIATOR,
    IS_AMBIGUOUS, IS_ELEVATED, IS_MACHINE, IS_ON_DEMAND, MANAGED_FOR, NEEDS_ZURICH, PERMISSION, PUBLIC, REQUIRED_ROLES,
    ROLE, ROLES, RUN_AS, SYSTEM, USER, describe_delegation, items,
};
use super::permission::parse_entry;
use super::query;
use crate::api::{
    self, Access, ActorKind, Include, IncludeKind, PolicySpec, RoleSpec, RunAs, Subject, SubjectKind, Verb, WORKFLOW,
};
use crate::grants::listing;
use crate::plan::{Object, Observed, Values};
use crate::review::{Imported, ImportedPolicy};

const STUDIO_PREFIXES: [&str; 5] = ["pd_", "playbook.", "flow_", "fd_", "action_designer"];

pub fn import(observed: &Observed) -> Imported {
    let mut imported = Imported::default();
    policies(observed, &mut imported);
    roles(observed, &mut imported);
    for (_, delegation) in observed.all(DELEGATION) {
        let role = delegation.scalar(ROLE);
        let holds = |user: &Object| items(user, ROLES).chain(items(user, INHERITED)).any(|held| Some(held) == role);
        let developers = listing(observed.all(USER).filter(|(_, user)| holds(user)).map(|(_, user)| &user.name), 50);
        imported.left_out.extend((!developers.is_empty()).then(|| {
            format!("no API manages the delegated developers of {}: {developers}", describe_delegation(delegation))
        }));
    }
    let unread =
        [USER, GROUP].into_iter().flat_map(|kind| observed.all(kind)).filter(|(_, it)| it.field(ROLES).is_none());
    let unread = listing(unread.map(|(target, _)| observed.describe(&target)), 20);
    imported.left_out.extend((!unread.is_empty()).then(|| format!("the roles of {unread} cannot be read")));
    let timed = observed.all(USER).filter(|(_, user)| items(user, model::TIME_LIMITED).next().is_some());
    let timed = listing(timed.map(|(_, user)| &user.name), 20);
    imported.left_out.extend((!timed.is_empty()).then(|| format!("the time-limited roles of {timed}")));
    for (kind, what) in [(USER, "users"), (GROUP, "groups"), (DELEGATION, "delegated developers")] {
        imported.left_out.extend((!observed.has_searched(kind, "")).then(|| format!("some {what} cannot be read")));
    }
    imported.left_out.push(
        "the members of groups, content filtering rules and the permissions of stages are not imported".to_owned(),
    );
    imported
}

/// Whether a manifest can name it, and then means this one alone.
fn is_nameable(observed: &Observed, kind: &'static str, name: &str) -> bool {
    query::objection(name).is_none()
        && name.len() <= 256
        && !name.contains('*')
        && observed.matching(kind, name).filter(|(_, object)| !object.is(IS_AMBIGUOUS)).count() == 1
}

fn roles(observed: &Observed, imported: &mut Imported) {
    let mut holders = BTreeMap::<&str, Vec<(&'static str, &Object)>>::new();
    for (kind, holder) in [USER, GROUP].into_iter().flat_map(|kind| observed.all(kind).map(move |it| (kind, it.1))) {
        items(holder, ROLES).for_each(|role| holders.entry(role).or_default().push((kind, holder)));
    }
    let entries = imported.policies.iter().flat_map(|policy| policy.spec.access.iter().flatten());
    let listed = entries.filter(|entry| entry.kind == SubjectKind::BuiltinRole).map(|entry| entry.name.clone());
    let relevant: BTreeSet<String> = listed.chain(published_roles().map(str::to_owned)).collect();
    let is_relevant = |role: &str| relevant.contains(role) || STUDIO_PREFIXES.iter().any(|it| role.starts_with(it));
    let mut unrelated = Vec::new();
    for (role, holders) in holders {
        let reached = Reached::in_instance(observed, [role]);
        if role != ADMIN && !reached.roles().any(is_relevant) {
            unrelated.push(role);
        } else if let Some(cause) = objection(observed, role, &reached) {
            imported.left_out.push(format!("the holders of the role {role:?}: {cause}"));
        } else {
            add_role(observed, role, holders, imported);
        }
    }
    imported.left_out.extend(
        (!unrelated.is_empty())
            .then(|| format!("the holders of roles that Workflow Studio does not use: {}", listing(unrelated, 20))),
    );
}

fn objection(observed: &Observed, role: &str, reached: &Reached<'_>) -> Option<&'static str> {
    let objects = || reached.roles().map(|role| model::role(observed, role));
    if !is_nameable(observed, ROLE, role) {
        Some("no manifest can name it")
    } else if objects().flatten().any(|role| role.is(IS_ELEVATED)) {
        Some("it is, or contains, an elevated role")
    } else if objects().any(|role| role.and_then(|role| role.field(CONTAINS)).is_none()) {
        Some("what it contains cannot be read")
    } else if model::role(observed, role).is_some_and(|role| role.scalar(MANAGED_FOR).is_some()) {
        Some("it belongs to the Role that made it")
    } else if observed.all(DELEGATION).any(|(_, delegation)| delegation.scalar(ROLE) == Some(role)) {
        Some("delegated development manages it")
    } else {
        None
    }
}

fn add_role(observed: &Observed, role: &str, holders: Vec<(&'static str, &Object)>, imported: &mut Imported) {
    let mut subjects = Vec::new();
    for (kind, holder) in holders {
        if is_nameable(observed, kind, &holder.name) {
            let kind = if kind == GROUP { SubjectKind::Group } else { model::kind_of_user(holder) };
            subjects.push(Subject::new(kind, holder.name.clone()));
        } else {
            imported.left_out.push(format!("the {kind} {:?} holds {role}, and no manifest can name it", holder.name));
        }
    }
    for part in subjects.chunks(api::MAX_SUBJECTS) {
        let includes = vec![Include { kind: IncludeKind::BuiltinRole, name: role.to_owned(), namespace: None }];
        let name = api::free_object_name(role, |name| imported.roles.iter().any(|(taken, _)| taken == name));
        imported.roles.push((name, RoleSpec { includes, subjects: part.to_vec(), ..RoleSpec::default() }));
    }
}

fn policies(observed: &Observed, imported: &mut Imported) {
    for (kind, field) in [(WORKFLOW, PERMISSION), (DEFINITION, REQUIRED_ROLES), (FLOW, RUN_AS)] {
        let mut skipped = BTreeMap::<String, Vec<&str>>::new();
        for (workflow, object) in observed.all(kind) {
            let spec = match object.field(field) {
                None if kind == WORKFLOW => Err(format!("the {field} cannot be read: {NEEDS_ZURICH}")),
                None => Err(format!("the {field} cannot be read")),
                Some(list) if list.contains(DEFAULTS) => Err("no list is set".to_owned()),
                Some(_) if kind == FLOW => run_as(object),
                Some(list) => access(observed, kind, object, list),
            };
            if object.is(HAS_PUBLIC_ACCESS) {
                let name = &object.name;
                imported.left_out.push(format!("the playbook {name:?} has public access, which no policy can change"));
            }
            if object.field(field).is_some_and(|list| list.iter().any(|it| names_public(it))) {
                let name = &object.name;
                imported.left_out.push(format!("{name:?} lists the role public, so it is open to everyone"));
            }
            match spec {
                Ok(spec) => imported.policies.push(ImportedPolicy { workflow, spec }),
                Err(cause) => skipped.entry(cause).or_default().push(&object.name),
            }
        }
        let describe = |(cause, names): (String, Vec<&str>)| {
            format!("{kind} {}: {cause}", listing(names.iter().map(|name| format!("{name:?}")), 20))
        };
        imported.left_out.extend(skipped.into_iter().map(describe));
    }
}

fn names_public(entry: &str) -> bool {
    entry == PUBLIC || matches!(parse_entry(entry), Some((_, ROLE, PUBLIC)))
}

fn run_as(flow: &Object) -> Result<PolicySpec, String> {
    let kind = match flow.scalar(RUN_AS) {
        Some(INITIATOR) => ActorKind::Initiator,
        Some(SYSTEM) => ActorKind::System,
        _ => return Err("no published snapshot says whom it runs as".to_owned()),
    };
    Ok(PolicySpec { run_as: Some(RunAs { kind, name: None }), ..PolicySpec::default() })
}

fn access(observed: &Observed, kind: &str, workflow: &Object, list: &Values) -> Result<PolicySpec, String> {
    let mut verbs = BTreeMap::<(&'static str, &str), Vec<Verb>>::new();
    for entry in list {
        let parsed = if kind == DEFINITION { Some((Verb::Edit, ROLE, entry.as_str())) } else { parse_entry(entry) };
        let declarable = parsed
            .filter(|(_, of, name)| is_nameable(observed, of, name) && (*of == ROLE || workflow.is(IS_ON_DEMAND)));
        let (verb, of, name) = declarable.ok_or_else(|| format!("no manifest can declare {entry:?}"))?;
        verbs.entry((of, name)).or_default().push(verb);
    }
    let access = verbs.into_iter().map(|((of, name), mut verbs)| {
        verbs.sort();
        if kind == WORKFLOW && !verbs.contains(&Verb::View) {
            return Err(format!("the {of} {name} is listed without view, which has no effect"));
        }
        let kind = match of {
            ROLE => SubjectKind::BuiltinRole,
            GROUP => SubjectKind::Group,
            _ if observed.matching(USER, name).any(|(_, user)| user.is(IS_MACHINE)) => SubjectKind::ServiceUser,
            _ => SubjectKind::User,
        };
        Ok(Access::new(kind, name.to_owned(), verbs))
    });
    Ok(PolicySpec { access: Some(access.collect::<Result<_, _>>()?), ..PolicySpec::default() })
}
