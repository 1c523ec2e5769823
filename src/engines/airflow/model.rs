//! Airflow's access settings as objects and fields. Inventories store these names, so they are fixed.

use crate::api::blocks::Membership;
use crate::api::{EngineSpec, Verb};
use crate::plan::{Object, Observed, Target};

/// A workflow is a DAG, with its `dag_id` as both id and name. This is every right that a role has on it, as
/// [`Right::given_to`] writes them.
pub const ACCESS: &str = "access";
/// The same for the roles that the operator's own account holds, which are never written.
pub const FIXED_ACCESS: &str = "fixedAccess";
/// Always empty in Airflow. A policy notes under it that a correction was undone.
pub const UNDONE: &str = "undone";
pub const LAST_PARSED: &str = "lastParsed";
pub const IS_STALE: &str = "isStale";
/// The DAG has gone, and some role still has rights on its id.
pub const IS_DELETED: &str = "isDeleted";

/// By name.
pub const ROLE: &str = "role";
/// Holds [`TRUE`] while the role does. Emptying it deletes the role.
pub const EXISTS: &str = "exists";
/// The role's global permissions, without [`super::permissions::WEBSITE_READ`]. Several resources may give them.
pub const PERMISSIONS: &str = "permissions";
/// The same again, for the one resource that removes those which nobody gives.
pub const ALL_PERMISSIONS: &str = "allPermissions";
/// Holds the permission that Airflow adds to every role when it starts. It can be given, and is never taken.
pub const WEBSITE: &str = "website";
/// The usernames of those who hold the role. Members are given through [`ROLES`], and only removed through this.
pub const MEMBERS: &str = "members";

/// By username, in its exact case.
pub const USER: &str = "user";
pub const ROLES: &str = "roles";
/// On a user that flowgrant made: the namespace that it was made for. Emptying it deletes the user.
pub const MADE_FOR: &str = "madeFor";
pub const EMAIL: &str = "email";
/// Tells an account from an earlier one of the same name.
pub const CREATED: &str = "created";
pub const IS_INACTIVE: &str = "isInactive";
/// On the operator's own account, and on each role that it holds.
pub const IS_OPERATOR: &str = "isOperator";

/// A username or an email, in lower case.
pub const LOGIN: &str = "login";
/// The usernames of the accounts that answer to it.
pub const ACCOUNTS: &str = "accounts";

/// The one object that sums up the rest.
pub const SERVER: &str = "server";
/// The roles with a right on every DAG.
pub const GLOBAL_ROLES: &str = "globalRoles";
pub const CANNOT_CREATE_USERS: &str = "cannotCreateUsers";
pub const LOGINS_SET_ROLES: &str = "loginsSetRoles";

pub const TRUE: &str = "true";

/// The two resources that Airflow keeps for each DAG.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    Dag,
    Runs,
}

impl Scope {
    fn prefix(self) -> &'static str {
        match self {
            Self::Dag => "DAG",
            Self::Runs => "DAG Run",
        }
    }

    fn named(prefix: &str) -> Option<Self> {
        [Self::Dag, Self::Runs].into_iter().find(|scope| scope.prefix() == prefix)
    }

    /// The scope and the DAG's id, for a resource such as `DAG Run:payroll`.
    pub fn of_resource(resource: &str) -> Option<(Self, &str)> {
        let (prefix, dag) = resource.split_once(':')?;
        Some((Self::named(prefix)?, dag))
    }

    pub fn resource(self, dag: &str) -> String {
        format!("{}:{dag}", self.prefix())
    }
}

/// An action on one DAG or on its runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Right<'a> {
    pub scope: Scope,
    pub action: &'a str,
}

pub const READ: Right<'static> = Right { scope: Scope::Dag, action: "can_read" };
pub const EDIT: Right<'static> = Right { scope: Scope::Dag, action: "can_edit" };
pub const DELETE: Right<'static> = Right { scope: Scope::Dag, action: "can_delete" };
pub const READ_RUNS: Right<'static> = Right { scope: Scope::Runs, action: "can_read" };
pub const CREATE_RUNS: Right<'static> = Right { scope: Scope::Runs, action: "can_create" };
pub const EDIT_RUNS: Right<'static> = Right { scope: Scope::Runs, action: "can_edit" };

pub const VERBS: [Verb; 6] = [Verb::View, Verb::Run, Verb::Edit, Verb::Delete, Verb::Cancel, Verb::Restart];

impl<'a> Right<'a> {
    /// What a policy writes for a verb.
    pub fn written_for(verb: Verb) -> &'static [Right<'static>] {
        match verb {
            Verb::View => &[READ, READ_RUNS],
            Verb::Edit => &[EDIT],
            Verb::Run => &[CREATE_RUNS],
            Verb::Restart | Verb::Cancel => &[EDIT_RUNS],
            Verb::Delete => &[DELETE],
            Verb::Share | Verb::Assign | Verb::Append | Verb::AppendTo => &[],
        }
    }

    /// What Airflow asks of someone who does it. Empty if Airflow has no such verb.
    pub fn needed_for(verb: Verb) -> &'static [Right<'static>] {
        match verb {
            Verb::View => &[READ],
            Verb::Run => &[EDIT, CREATE_RUNS],
            Verb::Restart | Verb::Cancel => &[EDIT, EDIT_RUNS],
            other => Self::written_for(other),
        }
    }

    /// The permission that gives this right on every DAG.
    pub fn global(self) -> String {
        format!("{}s.{}", self.scope.prefix(), self.action)
    }

    /// A value of [`ACCESS`], such as `DAG Run.can_create to on-call`.
    pub fn given_to(self, role: &str) -> String {
        format!("{self} to {role}")
    }

    /// The right and the role in a value of [`ACCESS`].
    pub fn parse(value: &'a str) -> Option<(Self, &'a str)> {
        let (right, role) = value.split_once(" to ")?;
        let (prefix, action) = right.split_once('.')?;
        Some((Self { scope: Scope::named(prefix)?, action }, role))
    }
}

impl std::fmt::Display for Right<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}.{}", self.scope.prefix(), self.action)
    }
}

/// The verbs without which Airflow cannot give this one, or gives more than this one.
pub fn companions(verb: Verb) -> &'static [Verb] {
    match verb {
        Verb::Run => &[Verb::Edit],
        Verb::Restart => &[Verb::Edit, Verb::Cancel],
        Verb::Cancel => &[Verb::Edit, Verb::Restart],
        _ => &[],
    }
}

pub fn logins_set_roles(engine: &EngineSpec) -> bool {
    engine.airflow.as_ref().is_some_and(|airflow| airflow.membership == Some(Membership::External))
}

/// An object, if Airflow has shown it.
pub fn seen<'a>(observed: &'a Observed, kind: &'static str, id: &str) -> Option<&'a Object> {
    observed.get(&Target::new(kind, id)).seen()
}

/// A field's values, with none if it is unknown. For reports only: a claim must tell unknown from empty.
pub fn items<'a>(object: &'a Object, field: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    object.field(field).into_iter().flatten().map(String::as_str)
}

/// A role that has just been made.
pub fn empty_role(name: &str) -> Object {
    let fields = [PERMISSIONS, ALL_PERMISSIONS, WEBSITE, MEMBERS];
    fields.into_iter().fold(Object::named(name).with(EXISTS, [TRUE]), |role, field| role.with(field, [""; 0]))
}

/// The first of these roles that has a global permission.
pub fn role_with<'r>(
    observed: &Observed,
    roles: impl IntoIterator<Item = &'r str>,
    permission: &str,
) -> Option<&'r str> {
    roles.into_iter().find(|role| {
        seen(observed, ROLE, role).is_some_and(|role| {
            [PERMISSIONS, WEBSITE].iter().any(|field| role.field(field).is_some_and(|held| held.contains(permission)))
        })
    })
}
