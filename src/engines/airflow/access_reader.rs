//! Airflow's present access.

use super::model::{
    self, ACCESS, ACCOUNTS, EMAIL, FIXED_ACCESS, IS_DELETED, IS_INACTIVE, LOGIN, MADE_FOR, ROLES, Right, Scope, USER,
    items,
};
use super::permissions::{self, SELF_GRANTING};
use super::rules::{self, Airflow, NO_ACTORS};
use crate::api::{SubjectKind, WORKFLOW};
use crate::grants::{Asker, Decision, SubjectId};
use crate::plan::{Object, Observed};
use crate::review::{AccessReader, Ask, Imported};

impl AccessReader for Airflow {
    fn import(&self, observed: &Observed) -> Imported {
        super::import::import(observed)
    }

    fn people(&self, observed: &Observed) -> Vec<Asker> {
        let people = observed.all(USER).map(|(target, user)| {
            let roles = items(user, ROLES).map(|role| SubjectId::new(SubjectKind::BuiltinRole, role));
            if user.scalar(MADE_FOR).is_some() {
                return Asker { subject: SubjectId::new(SubjectKind::ServiceUser, target.id), also: roles.collect() };
            }
            let subject = SubjectId::new(SubjectKind::User, &target.id);
            let logins = items(user, EMAIL).chain([target.id.as_str()]).map(str::to_lowercase).filter(|login| {
                model::seen(observed, LOGIN, login).is_some_and(|login| items(login, ACCOUNTS).count() == 1)
            });
            // A spec may call any existing account a service user.
            let kinds = [SubjectKind::User, SubjectKind::ServiceUser];
            let aliases = logins.flat_map(|login| kinds.map(|kind| SubjectId::new(kind, &login)));
            Asker { also: aliases.filter(|alias| *alias != subject).chain(roles).collect(), subject }
        });
        people.collect()
    }

    fn decide(&self, observed: &Observed, asker: &Asker, ask: Ask<'_>) -> Option<Decision> {
        let name = &asker.subject.name;
        let user = model::seen(observed, USER, name)?;
        if user.is(IS_INACTIVE) {
            return Some(Decision::no(format!("{name} is inactive")));
        }
        Some(match ask {
            Ask::Workflow(verb, target) => match observed.get(target).seen()? {
                dag if dag.is(IS_DELETED) => Decision::no(format!(
                    "the DAG {} was deleted, but rights on its id are left, and a new DAG of that id would have them",
                    dag.name
                )),
                dag => rules::decide(verb, |right| has_right(observed, user, right, Some(dag))),
            },
            Ask::Use(_) => Decision::no(NO_ACTORS),
            Ask::Permission(permission, _) => {
                let (resource, action) = permissions::split(permission).unwrap_or_default();
                match Scope::of_resource(resource) {
                    Some((scope, dag)) => {
                        has_right(observed, user, Right { scope, action }, model::seen(observed, WORKFLOW, dag))
                    }
                    None => holds_globally(observed, user, permission)
                        .unwrap_or_else(|| Decision::no(format!("no role of {name} has {permission}"))),
                }
            }
        })
    }

    fn self_granting_permissions(&self) -> &'static [&'static str] {
        &SELF_GRANTING
    }
}

fn holds_globally(observed: &Observed, user: &Object, permission: &str) -> Option<Decision> {
    let role = model::role_with(observed, items(user, ROLES), permission)?;
    Some(Decision::yes(format!("has {permission} from the role {role}")))
}

fn has_right(observed: &Observed, user: &Object, right: Right<'_>, dag: Option<&Object>) -> Decision {
    let lists = [ACCESS, FIXED_ACCESS].map(|field| dag.and_then(|dag| dag.field(field)));
    let is_listed = |role: &&str| lists.iter().flatten().any(|list| list.contains(&right.given_to(role)));
    if let Some(role) = items(user, ROLES).find(is_listed) {
        return Decision::yes(format!("has {right} on this DAG from the role {role}"));
    }
    let global = right.global();
    holds_globally(observed, user, &global)
        .unwrap_or_else(|| Decision::no(format!("no role of {} has {right} on this DAG, or {global}", user.name)))
}
