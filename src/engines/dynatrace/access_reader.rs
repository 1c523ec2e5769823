//! Dynatrace's present access.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};

use super::language::meaning::{self, UNPARSED};
use super::model::{
    EMAIL, GROUP, KNOWN_AS, MEMBERS, OWNER, POLICIES, POLICY, PUBLIC, QUALIFIED, RIGHTS, SERVICE_USER, STATEMENTS,
    TYPE, UID, USER, VISIBILITY,
};
use super::permissions::{SERVICE_USER_EMAIL, USE_SERVICE_USER, WORKFLOW_TYPE};
use super::rules::{self, Dynatrace};
use crate::api::{SubjectKind, WORKFLOW};
use crate::grants::{Asker, Attributes, Decision, SubjectId};
use crate::plan::{Object, Observed, Query, Target};
use crate::review::{AccessReader, ApiKey, Ask, Imported, Known, Listing, Reading, Tie, Unknown};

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
        super::import::import(observed)
    }

    /// An update makes the editor the actor, unless it is made in admin mode. An administrator can run it anyway.
    fn edits_keep_a_person_as_actor(&self) -> bool {
        false
    }

    fn people(&self, reading: Reading<'_>) -> Listing<Asker> {
        let observed = reading.unchecked();
        let mut groups = BTreeMap::<&str, Vec<SubjectId>>::new();
        for (target, group) in observed.all(GROUP) {
            for member in group.field(MEMBERS).into_iter().flatten() {
                groups.entry(member).or_default().push(SubjectId::new(SubjectKind::Group, &target.id));
            }
        }
        let users = reading.list(USER).map(|user| SubjectId::new(SubjectKind::User, user.target.id));
        let service_users = reading.list(SERVICE_USER).try_flat_map(|user| {
            let is_first_name = user.unchecked().scalar(KNOWN_AS) == Some(&user.target.id);
            Ok(is_first_name.then(|| SubjectId::new(SubjectKind::ServiceUser, user.target.id)))
        });
        users
            .chain(service_users)
            .map(|subject| Asker { also: groups.remove(&*subject.to_string()).unwrap_or_default(), subject })
    }

    fn decide(&self, reading: Reading<'_>, asker: &Asker, ask: Ask<'_>) -> Known<Decision> {
        decide(reading.unchecked(), asker, ask)
            .ok_or_else(|| Unknown::because("Dynatrace does not show enough to tell"))
    }

    fn keys(&self, _: Reading<'_>) -> Listing<ApiKey> {
        Listing::unknown("keys and tokens are not read from Dynatrace")
    }

    fn ties(&self, _: Reading<'_>, _: &Asker) -> Listing<Tie> {
        Listing::unknown("what an account owns and what runs as it are not read from Dynatrace")
    }
}

fn decide(observed: &Observed, asker: &Asker, ask: Ask<'_>) -> Option<Decision> {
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
