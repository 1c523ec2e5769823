//! Finds the account that a subject's name leads to, and reports what is wrong with it.

use super::expiry::End;
use crate::api::{Key, Reason, SubjectKind};
use crate::engines::airflow::limits;
use crate::engines::airflow::model::{
    self, ACCOUNTS, CANNOT_CREATE_USERS, IS_INACTIVE, LOGIN, MADE_FOR, SERVER, USER, items,
};
use crate::grants::{Problem, SubjectId, listing};
use crate::plan::{Context, Desired, Lookup, Target};

pub enum Account {
    /// Its username. It exists, or a grant is about to create it.
    Usable(String),
    /// The usernames that may be meant, if any. They keep what they have, and get nothing new.
    Unusable(Vec<String>),
}

impl Account {
    pub fn usernames(&self) -> &[String] {
        match self {
            Self::Usable(username) => std::slice::from_ref(username),
            Self::Unusable(usernames) => usernames,
        }
    }

    pub fn is_usable(&self) -> bool {
        matches!(self, Self::Usable(_))
    }
}

/// The account that `granter` is to give a role to.
pub fn member(cx: Context<'_>, granter: &Key, subject: &SubjectId, path: &str, desired: &mut Desired) -> Account {
    let account = find(cx, granter, subject, path, desired);
    if model::logins_set_roles(cx.view.catalog.engine()) {
        desired.findings.problems.push(logins_set_roles(path, &subject.to_string()));
        return Account::Unusable(account.usernames().to_vec());
    }
    account
}

pub fn logins_set_roles(path: &str, whom: &str) -> Problem {
    let message = format!("with membership: External, each login sets a user's roles, so {whom} cannot be given one");
    let mut problem = Problem::new(Reason::Unsupported, path, message);
    problem.help("use a Role with an externalName and no subjects, and name it in AUTH_ROLES_MAPPING");
    problem
}

/// Why no grant can create a user on this Engine, and what to do about that.
pub fn why_none_can_be_made(cx: Context<'_>) -> Option<(&'static str, &'static str)> {
    if model::logins_set_roles(cx.view.catalog.engine()) {
        return Some(("with membership: External, accounts come from logins", "name an existing account"));
    }
    model::seen(cx.observed, SERVER, SERVER).filter(|server| server.is(CANNOT_CREATE_USERS)).map(|_| {
        (
            "the Engine's account lacks Users.can_create or Users.can_delete; under OAuth, Airflow takes the first \
             from every role, and a new account could not sign in",
            "give it both, or name an existing account",
        )
    })
}

fn is_about_to_be_made(cx: Context<'_>, name: &str, desired: &mut Desired) -> bool {
    desired.expects_service_user(cx, name)
        && why_none_can_be_made(cx).is_none()
        && cx.view.grant_for(name).is_some_and(|grant| End::before(cx, grant.spec.expires_at, desired).is_some())
}

pub fn find(cx: Context<'_>, granter: &Key, subject: &SubjectId, path: &str, desired: &mut Desired) -> Account {
    let (name, is_service_user) = (&subject.name, subject.kind == SubjectKind::ServiceUser);
    let login = Target::new(LOGIN, name.to_lowercase());
    let usernames: Vec<String> = match desired.object(cx, &login) {
        Lookup::Found(login) => items(login, ACCOUNTS).map(str::to_owned).collect(),
        Lookup::Assumed => return Account::Usable(name.clone()),
        Lookup::Absent if is_service_user && is_about_to_be_made(cx, name, desired) => {
            return Account::Usable(name.clone());
        }
        Lookup::Absent => Vec::new(),
        Lookup::Unknown => return Account::Unusable(Vec::new()),
    };
    let (reason, message, help) = match &usernames[..] {
        [] if is_service_user => {
            (Reason::ReferenceNotFound, format!("Airflow has no user {name}"), "have a ServiceUserGrant create it")
        }
        [] => {
            let help = "create the user, or have them sign in once; flowgrant creates no people";
            (Reason::ReferenceNotFound, format!("Airflow has no user {name}"), help)
        }
        [username] => {
            let Some(user) = desired.own_object(cx, &Target::new(USER, username)).seen() else {
                // The account has gone since its name was looked up.
                desired.unknown.targets.insert(login);
                return Account::Unusable(usernames);
            };
            let is_ours = user.scalar(MADE_FOR).is_some();
            if is_ours && (!is_service_user || name != username) {
                let message = format!("{name} leads to {username}, which a ServiceUserGrant made");
                (Reason::Unsupported, message, "write kind: ServiceUser, with that name")
            } else if is_service_user && !is_ours && !limits::may_call_service_user(cx.view, granter, name) {
                let message = format!(
                    "{name} may be a person, so namespace {} may not call it a service user",
                    granter.namespace
                );
                (Reason::Forbidden, message, "write kind: User, or the Engine's owner can add it to limits.actors")
            } else {
                if user.is(IS_INACTIVE) {
                    desired.findings.warn(path, format!("the user {username} is inactive"));
                }
                return Account::Usable(username.clone());
            }
        }
        several => {
            let message = format!("{name} is the username or email of several accounts: {}", listing(several, 3));
            (Reason::Conflict, message, "give a name that only one of them has")
        }
    };
    desired.findings.problem(reason, path, message).help(help);
    Account::Unusable(usernames)
}
