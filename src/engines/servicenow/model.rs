//! ServiceNow's access settings as objects and fields. Inventories store these names, so they are fixed.
//!
//! Roles appear by name, since they cannot be renamed. Users and groups can, so they go by `sys_id`.

use crate::api::blocks::RoleGroup;
use crate::api::{RoleSpec, SubjectKind, Verb, WORKFLOW};
use crate::plan::{Object, Observed, Target};

pub const USER: &str = "user";
pub const GROUP: &str = "group";
/// A user's account, by `user_name`, so that it can be planned for before it exists.
pub const SERVICE_USER: &str = "serviceUser";
/// On each of the three: the roles of its direct rows.
pub const ROLES: &str = "roles";
/// On each of the three, always empty: earlier releases noted here, in an inventory, the revoked roles of which
/// something remained.
pub const LINGERING: &str = "remainsByInheritance";
pub const SYS_ID: &str = "sysId";
pub const IS_MACHINE: &str = "isWebServiceOnly";
pub const IS_DISABLED: &str = "isDisabled";
/// On a user, its groups' ids; on a group, its parent's.
pub const GROUPS: &str = "groups";
/// On a user: its groups were asked for, and are not all shown.
pub const HAS_HIDDEN_GROUPS: &str = "hasHiddenGroups";
/// On a user or a group: the roles of the rows that the platform keeps for it.
pub const INHERITED: &str = "inheritedRoles";
/// No object has this kind. Asking for it, with a user's id, adds [`INHERITED`] to that user.
pub const INHERITANCE: &str = "inheritance";
/// Asking for users of this name reads everyone with their inheritance, and all else that only a review needs.
pub const EVERY_USER: &str = "*";
/// Users of this name count as searched once every direct row of every user has been read.
pub const EVERY_HOLDER: &str = "*holders";
/// On a user, once everyone has been read: the time-limited roles that are in force.
pub const TIME_LIMITED: &str = "timeLimitedRoles";
/// Beside it: those of which the instance does not show whether they are in force. [`ANY_ROLE`] if it hides which.
pub const MAYBE_TIME_LIMITED: &str = "possibleTimeLimitedRoles";
pub const ANY_ROLE: &str = "*";
/// On a service user that we made, while it is active.
pub const ACCOUNT: &str = "account";
pub const WEB_SERVICE_ONLY: &str = "web service only";
pub const INTERACTIVE: &str = "interactive";

/// On a group: what imported it, unless that was flowgrant.
pub const SOURCE: &str = "source";
/// A group by name, so that it can be planned for before it exists. It has [`MANAGED_FOR`] while it is ours and active.
pub const OWN_GROUP: &str = "ownGroup";
/// On such a group: the namespace that we made it for, even while it is inactive.
pub const MADE_FOR: &str = "madeFor";
/// One user's place in one group, by both ids, so that renaming either does not escape a revocation. Its [`USER`] is
/// the user's name.
pub const MEMBERSHIP: &str = "membership";
/// On a membership: [`MEMBER`], or empty if there is no such row.
pub const STATE: &str = "state";
pub const MEMBER: &str = "member";
/// Asking for this kind, with a group's id, reads every membership of that group.
pub const ROSTER: &str = "roster";

pub const ROLE: &str = "role";
pub const CONTAINS: &str = "contains";
/// The namespace that we made a role or an account for. Taking it from a role deletes the role.
pub const MANAGED_FOR: &str = "managedFor";
pub const IS_ELEVATED: &str = "isElevated";
/// Several roles have this name.
pub const IS_AMBIGUOUS: &str = "isAmbiguous";
/// On a role whose application has application administration: that application's id.
pub const PROTECTED_BY: &str = "protectedBy";
/// On such a role: whether it makes its holders the application's admins.
pub const IS_APPLICATION_ADMIN: &str = "isApplicationAdmin";
/// On such a role: the one that it takes to assign it, if it names one.
pub const ASSIGNABLE_BY: &str = "assignableBy";
/// Everyone passes a check for this role, even without signing in.
pub const PUBLIC: &str = "public";
/// Nobody passes a check for this role.
pub const NOBODY: &str = "nobody";
/// Its holders can write nothing, whatever else they have.
pub const READ_ONLY: &str = "snc_read_only";
pub const DEVELOPER: &str = "delegated_developer";
pub const ADMIN: &str = "admin";
pub const SECURITY_ADMIN: &str = "security_admin";
pub const PLAYBOOK_ADMIN: &str = "playbook.admin";
pub const USER_ADMIN: &str = "user_admin";

/// A content definition together with its rule, by `ROLE/NAME`.
pub const FILTER: &str = "contentFilter";
pub const OPENS: &str = "opens";
/// One of the two records is missing, doubled or changed.
pub const INCOMPLETE: &str = "Incomplete";

/// What every content filtering rule means for one activity definition, by that definition's id.
pub const OPENING: &str = "opening";
/// On an opening: the roles to which a rule opens the definition.
pub const OPENED_TO: &str = "openedTo";
/// On an opening: the roles of the rules that may apply, and of those that deny.
pub const IN_DOUBT: &str = "inDoubt";

/// An API key or an OAuth client, by table and id. Its [`USER`] is the id of the account that it acts as.
pub const KEY: &str = "key";

/// On a playbook: its entries for the four actions that have a verb, without `admin`, who always passes.
pub const PERMISSION: &str = "permission";
pub const IS_ON_DEMAND: &str = "isOnDemand";
/// On a playbook: it can be started without signing in. That is fixed when it is made.
pub const HAS_PUBLIC_ACCESS: &str = "hasPublicAccess";
pub const NEEDS_ZURICH: &str =
    "playbook permissions need Zurich with Playbooks 28.1 or later, and a right to read them";
/// On a playbook: the stages that have permissions of their own.
pub const OPEN_STAGES: &str = "stagesWithPermissions";
pub const DEFINITION: &str = "activityDefinition";
/// On an activity definition, without `admin`.
pub const REQUIRED_ROLES: &str = "requiredRoles";
pub const IS_PROTECTED: &str = "isProtected";
/// On an activity definition: the User ID of whoever made it.
pub const CREATOR: &str = "creator";
/// Why [`REQUIRED_ROLES`] is unknown.
pub const NO_COLUMN: &str = "noColumn";
/// Either list is empty, which restricts nobody. An empty set here means admins only.
pub const DEFAULTS: &str = "Platform defaults";
pub const MALFORMED: &str = "Malformed";

pub const FLOW: &str = "flow";
/// That of the published snapshot.
pub const RUN_AS: &str = "runAs";
pub const DRAFT_RUN_AS: &str = "draftRunAs";
pub const RUNS_WITH_ROLES: &str = "runsWithRoles";
pub const INITIATOR: &str = "Initiator";
pub const SYSTEM: &str = "System";
pub const UNPUBLISHED: &str = "Not published";

/// A role that carries one delegated development permission for one application, by `sys_id`.
pub const DELEGATION: &str = "delegation";
/// On a delegation, a playbook or a flow: the application's id.
pub const SCOPE: &str = "scope";
pub const APPLICATION: &str = "application";

/// The one object for the account that we sign in with: its id, all its [`ROLES`] and its [`GROUPS`].
pub const OPERATOR: &str = "operator";

pub fn account(state: &str, namespace: &str) -> String {
    format!("{state} for {namespace}")
}

pub fn namespace_of_account(account: &str) -> Option<&str> {
    account.rsplit_once(" for ").map(|(_, namespace)| namespace)
}

/// Whether the Role is a role in the instance, and not only a list of assignments.
pub fn is_custom(role: &RoleSpec) -> bool {
    role.external_name.is_some() || role.service_now.as_ref().is_some_and(|block| !block.content_filters.is_empty())
}

pub fn group_of(role: &RoleSpec) -> Option<&RoleGroup> {
    role.service_now.as_ref()?.group.as_ref()
}

/// No id that can be asked for has a caret.
pub fn membership(group: &str, user: &str) -> Target {
    Target::new(MEMBERSHIP, format!("{group}^{user}"))
}

/// The ids of the group and of the user.
pub fn parse_membership(id: &str) -> (&str, &str) {
    id.split_once('^').unwrap_or((id, ""))
}

/// The name of an account without a User ID. No manifest can give it, because of the caret.
pub fn unnamed_user(id: &str) -> String {
    format!("no User ID^{id}")
}

/// Stands for the id that the instance will give a record.
pub fn future_id(name: &str) -> String {
    format!("<id of {name}>")
}

/// A kind of workflow, as the manual calls it.
pub fn noun(kind: &str) -> &'static str {
    match kind {
        DEFINITION => "an activity definition",
        FLOW => "a flow",
        _ => "a playbook",
    }
}

pub fn filter_id(role: &str, name: &str) -> String {
    format!("{role}/{name}")
}

pub fn role_of_filter(id: &str) -> &str {
    id.split_once('/').map_or(id, |(role, _)| role)
}

/// What a content filter opens: a table, or the part that an encoded query picks.
pub fn content(table: &str, conditions: &str) -> String {
    if conditions.is_empty() { table.to_owned() } else { format!("{table} where {conditions}") }
}

pub fn parse_content(content: &str) -> (&str, &str) {
    content.split_once(" where ").unwrap_or((content, ""))
}

pub fn operator(observed: &Observed) -> Option<&Object> {
    observed.get(&Target::new(OPERATOR, OPERATOR)).seen()
}

pub fn role<'a>(observed: &'a Observed, name: &str) -> Option<&'a Object> {
    observed.get(&Target::new(ROLE, name)).found()
}

/// A field's values, for uses that only inform, where unknown may pass for none.
pub fn items<'a>(object: &'a Object, field: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    object.field(field).into_iter().flatten().map(String::as_str)
}

pub fn kind_of_user(user: &Object) -> SubjectKind {
    if user.is(IS_MACHINE) { SubjectKind::ServiceUser } else { SubjectKind::User }
}

/// The verbs that a kind of workflow keeps its own list for.
pub fn listed_verbs(kind: &str) -> &'static [Verb] {
    match kind {
        WORKFLOW => &[Verb::View, Verb::Run, Verb::Cancel, Verb::Restart],
        DEFINITION => &[Verb::Edit],
        _ => &[],
    }
}

/// Names a delegated developer permission and its application, for messages.
pub fn describe_delegation(delegation: &Object) -> String {
    format!("{} with the permission {}", delegation.scalar(APPLICATION).unwrap_or("an application"), delegation.name)
}
