//! Dynatrace as objects with fields. Kinds, ids and written fields are stored in inventories, so they cannot change.

use uuid::Uuid;

use crate::api::{Key, WORKFLOW};
use crate::plan::Target;

/// An IAM policy, by name.
pub const POLICY: &str = "policy";
/// In the normal form of `language::meaning`.
pub const STATEMENTS: &str = "statements";
/// The groups that it is bound to in the environment, by our binding or by a plain one.
pub const GROUPS: &str = "groups";
/// Its other bindings without boundaries, in the form of `terms`. One of ours is here as it was declared.
pub const BINDINGS: &str = "bindings";
/// Likewise those with boundaries. They have their own field, which may be unknown if boundaries cannot be read.
pub const BOUNDED_BINDINGS: &str = "boundedBindings";
pub const BINDING_FIELDS: [&str; 3] = [GROUPS, BINDINGS, BOUNDED_BINDINGS];
/// Every binding as it is now, in the form of `terms`.
pub const ACTUAL_BINDINGS: &str = "actualBindings";
/// The groups that it is bound to in any way, for the environment or for the whole account.
pub const REACHES: &str = "reaches";
/// It is defined in the environment, so it cannot be bound for the account.
pub const ENVIRONMENT_ONLY: &str = "environmentOnly";

/// A binding that we made with terms. A reading has it only if its terms have been changed, or it was asked for.
pub const BINDING: &str = "binding";
/// The binding as it is now, in the form of `terms`.
pub const TERMS: &str = "terms";

/// A policy boundary, by name. One whose name is ambiguous is there under its UUID too.
pub const BOUNDARY: &str = "boundary";
/// Its conditions, as one text. Emptying it deletes the boundary.
pub const QUERY: &str = "query";
/// On a boundary that we created.
pub const OURS: &str = "ours";

/// A group, by name. Asked for by name it comes without `MEMBERS`, which cost a call.
pub const GROUP: &str = "group";
/// Subjects, such as `User alice@example.com`.
pub const MEMBERS: &str = "members";
/// Every policy that reaches it.
pub const POLICIES: &str = "policies";
/// Its members come from an identity provider, or are everyone.
pub const FEDERATED: &str = "federated";
/// Every person is in it.
pub const EVERYONE: &str = "everyone";
/// A listed group whose members Dynatrace would not show, by name. As a kind of its own, it is found without a search.
pub const UNREAD_GROUP: &str = "unreadGroup";

/// A person, by email in lower case.
pub const USER: &str = "user";
/// A service user. It is there under its name, its email and its uid.
pub const SERVICE_USER: &str = "serviceUser";
/// The one of those under which fields name it.
pub const KNOWN_AS: &str = "knownAs";
pub const EMAIL: &str = "email";
pub const UID: &str = "uid";

/// On a policy, group or service user that we created: the namespace that it is for. Emptying it deletes the object.
pub const MANAGED_FOR: &str = "managedFor";
/// Several objects have this name.
pub const AMBIGUOUS: &str = "ambiguous";

/// The effective permissions of a person or service user, by uid, as `STATEMENTS`.
pub const RIGHTS: &str = "rights";

/// The account. Its id is its kind.
pub const ACCOUNT: &str = "account";
pub const POLICY_COUNT: &str = "policyCount";
/// The environment that was read, and when.
pub const ENVIRONMENT: &str = "environment";
pub const READ_AT: &str = "readAt";

/// The OAuth client's user. Its id is its kind, and `GROUPS` has the groups that it is in.
pub const OPERATOR: &str = "operator";

/// A workflow's fields. The owner and the actor are subjects, or a bare id if the account does not know them.
pub const OWNER: &str = "owner";
pub const VISIBILITY: &str = "visibility";
pub const ACTOR: &str = "actor";
pub const ACTOR_UID: &str = "actorUid";
/// Who changed it last.
pub const EDITOR: &str = "editor";
pub const EDITOR_UID: &str = "editorUid";
/// Always empty in the engine. A policy notes here whose changes hold its actor back, each as a uid and a subject.
pub const UNREVIEWED: &str = "unreviewedChangesBy";
pub const TYPE: &str = "type";
pub const PRIVATE: &str = "Owner";
pub const PUBLIC: &str = "Team";

pub const MAX_POLICIES: usize = 200;
pub const MAX_STATEMENTS: usize = 100;
pub const MAX_BOUNDARY_CONDITIONS: usize = 10;
/// So that the marker, which repeats the name, fits a group's description.
const MAX_NAME_LENGTH: usize = 100;

/// Ends the names of the policy and the group that carry a Role's Deny rules. Apart from the Allow rules, each write
/// only gives or only takes, so the planner can order it.
pub const DENY: &str = " (deny)";
/// Ends the name of the group that stands for a Role as a workflow's owner.
pub const OWNERS: &str = " (owners)";
/// Ends the names of the policy and the group that carry a ServiceUserGrant's `grantedTo`.
pub const USE: &str = " (use)";

/// The name of an object that we create. One that is too long ends in a hash of the whole.
pub fn object_name(stem: &str, suffix: &str) -> String {
    if stem.chars().count() + suffix.len() <= MAX_NAME_LENGTH {
        return format!("{stem}{suffix}");
    }
    let hash = Uuid::new_v5(&Uuid::NAMESPACE_OID, stem.as_bytes()).simple().to_string();
    let head: String = stem.chars().take(MAX_NAME_LENGTH - suffix.len() - hash.len() - 1).collect();
    format!("{head}~{hash}{suffix}")
}

pub fn name_for(resource: &Key, suffix: &str) -> String {
    object_name(&format!("flowgrant.{}.{}", resource.namespace, resource.name), suffix)
}

/// The name of a boundary that we create for a Role. Another query gets another name, so that no edit changes what an
/// existing binding gives.
pub fn boundary_name(role: &str, environment: &str, query: &str) -> String {
    let hash = Uuid::new_v5(&Uuid::NAMESPACE_OID, format!("{environment} {query}").as_bytes()).simple().to_string();
    object_name(role, &format!(" (boundary {})", &hash[..12]))
}

/// Whether more of this object means less access.
pub fn is_denial(target: &Target) -> bool {
    ![WORKFLOW, BINDING].contains(&&*target.kind) && target.id.ends_with(DENY)
}
