//! Airflow's present access.

use super::model::{
    self, ACCESS, ACCOUNTS, EMAIL, FIXED_ACCESS, IS_DELETED, IS_INACTIVE, LOGIN, LOGINS_SET_ROLES, MADE_FOR,
    PERMISSIONS, ROLE, ROLES, Right, SERVER, Scope, USER, WEBSITE, items,
};
use super::permissions::{self, SELF_GRANTING};
use super::rules::{Airflow, NO_ACTORS};
use crate::api::{SubjectKind, Verb, WORKFLOW};
use crate::grants::{Asker, Decision, SubjectId};
use crate::plan::{Observed, Target};
use crate::review::{AccessReader, ApiKey, Ask, Imported, Known, Listing, Reading, Seen, Tie, all_of, any_of};

impl AccessReader for Airflow {
    fn import(&self, observed: &Observed) -> Imported {
        super::import::import(observed)
    }

    fn people(&self, reading: Reading<'_>) -> Listing<Asker> {
        reading.list(USER).try_flat_map(|user| Ok([asker(reading, &user)?]))
    }

    fn decide(&self, reading: Reading<'_>, asker: &Asker, ask: Ask<'_>) -> Known<Decision> {
        let user = reading.require(&Target::new(USER, &asker.subject.name))?;
        if user.is(IS_INACTIVE) {
            return Ok(Decision::no(format!("{} is inactive", user.name())));
        }
        match ask {
            Ask::Workflow(verb, target) => may(reading, &user, verb, &reading.require(target)?),
            Ask::Use(_) => Ok(Decision::no(NO_ACTORS)),
            Ask::Permission(permission, _) => {
                let (resource, action) = permissions::split(permission).unwrap_or_default();
                let Some((scope, dag)) = Scope::of_resource(resource) else {
                    return holds_globally(reading, &user, permission);
                };
                has_right(reading, &user, Right { scope, action }, reading.get(&Target::new(WORKFLOW, dag))?.as_ref())
            }
        }
    }

    /// A token names an account, and has whatever roles that account has now.
    fn keys(&self, _: Reading<'_>) -> Listing<ApiKey> {
        Listing::none_exist()
    }

    /// A DAG's `owner` is only a label, and its tasks run with the worker's rights.
    fn ties(&self, _: Reading<'_>, _: &Asker) -> Listing<Tie> {
        Listing::none_exist()
    }

    fn blind_spots(&self, reading: Reading<'_>) -> Vec<String> {
        let mut blind_spots = vec![
            "Airflow does not show the roles that come through FAB's groups",
            "Airflow does not show whether auth_role_public gives a role to those who have not logged in",
        ];
        if model::seen(reading.unchecked(), SERVER, SERVER).is_some_and(|server| server.is(LOGINS_SET_ROLES)) {
            blind_spots.push("logins set the roles, so Airflow shows each person only as of their last login");
        }
        blind_spots.into_iter().map(str::to_owned).collect()
    }

    fn outside_git(&self, ask: Ask<'_>) -> Option<&'static str> {
        match ask {
            Ask::Workflow(verb, _) if Right::needed_for(verb).is_empty() => None,
            Ask::Workflow(..) | Ask::Permission(..) => Some("a role that was given by hand or at login"),
            Ask::Use(_) => None,
        }
    }

    fn self_granting_permissions(&self) -> &'static [&'static str] {
        &SELF_GRANTING
    }
}

fn asker(reading: Reading<'_>, user: &Seen<'_>) -> Known<Asker> {
    let (name, account) = (user.target.id.as_str(), user.unchecked());
    let roles = user.field(ROLES)?.iter().map(|role| SubjectId::new(SubjectKind::BuiltinRole, role));
    if account.scalar(MADE_FOR).is_some() {
        return Ok(Asker { subject: SubjectId::new(SubjectKind::ServiceUser, name), also: roles.collect() });
    }
    let subject = SubjectId::new(SubjectKind::User, name);
    let logins = items(account, EMAIL).chain([name]).map(str::to_lowercase).filter(|login| {
        model::seen(reading.unchecked(), LOGIN, login).is_some_and(|login| items(login, ACCOUNTS).count() == 1)
    });
    // A spec may call any existing account a service user.
    let kinds = [SubjectKind::User, SubjectKind::ServiceUser];
    let aliases = logins.flat_map(|login| kinds.map(|kind| SubjectId::new(kind, &login)));
    Ok(Asker { also: aliases.filter(|alias| *alias != subject).chain(roles).collect(), subject })
}

fn may(reading: Reading<'_>, user: &Seen<'_>, verb: Verb, dag: &Seen<'_>) -> Known<Decision> {
    if dag.is(IS_DELETED) {
        return Ok(Decision::no(format!(
            "the DAG {} was deleted, but rights on its id are left, and a new DAG of that id would have them",
            dag.name()
        )));
    }
    match Right::needed_for(verb) {
        [] => Ok(Decision::no(format!("Airflow has no {verb}"))),
        rights => all_of(rights.iter().map(|right| has_right(reading, user, *right, Some(dag)))),
    }
}

fn holds_globally(reading: Reading<'_>, user: &Seen<'_>, permission: &str) -> Known<Decision> {
    let from_role = |name: &String| {
        let role = reading.require(&Target::new(ROLE, name))?;
        Ok(if role.field(PERMISSIONS)?.contains(permission) || role.field(WEBSITE)?.contains(permission) {
            Decision::yes(format!("has {permission} from the role {name}"))
        } else {
            Decision { allowed: false, because: Vec::new() }
        })
    };
    let decision = any_of(user.field(ROLES)?.iter().map(from_role))?;
    Ok(if decision.allowed { decision } else { Decision::no(format!("no role of {} has {permission}", user.name())) })
}

fn has_right(reading: Reading<'_>, user: &Seen<'_>, right: Right<'_>, dag: Option<&Seen<'_>>) -> Known<Decision> {
    if let Some(dag) = dag {
        let lists = [dag.field(ACCESS)?, dag.field(FIXED_ACCESS)?];
        let is_listed = |role: &&String| lists.iter().any(|list| list.contains(&right.given_to(role)));
        if let Some(role) = user.field(ROLES)?.iter().find(is_listed) {
            return Ok(Decision::yes(format!("has {right} on this DAG from the role {role}")));
        }
    }
    let global = right.global();
    let decision = holds_globally(reading, user, &global)?;
    let lacks = || Decision::no(format!("no role of {} has {right} on this DAG, or {global}", user.name()));
    Ok(if decision.allowed { decision } else { lacks() })
}
