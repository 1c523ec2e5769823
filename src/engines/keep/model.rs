//! Keep's access settings as objects and fields. Inventories store these names, so they are fixed.

use crate::api::SubjectKind;
use crate::grants::SubjectId;

/// A workflow's `permissions`, trimmed and in lower case as Keep reads them, and without `admin`, which changes
/// nothing. So an empty set means admins only. The two markers have a capital, which no entry has.
pub const PERMISSIONS: &str = "permissions";
/// The list is absent or empty, so Keep lets everyone run the workflow.
pub const EVERYONE: &str = "Everyone";
/// Not a list of strings.
pub const MALFORMED: &str = "Malformed";
pub const PROVISIONED: &str = "provisioned";

/// By username.
pub const USER: &str = "user";
pub const USER_ROLE: &str = "role";
/// A user must have a role, and none of Keep's is harmless. With one that Keep does not know, they can do nothing.
pub const NO_ROLE: &str = "flowgrant-revoked";
/// On the key that we use, on the user who made it, and on the service user whose key it is.
pub const IS_OPERATOR: &str = "isOperator";

/// By name.
pub const ROLE: &str = "role";
pub const SCOPES: &str = "scopes";
pub const IS_OURS: &str = "isOurs";

/// By the name in its ServiceUserGrant.
pub const SERVICE_USER: &str = "serviceUser";
/// `ROLE for NAMESPACE`. With the namespace in it, a service user that moves gets a key that the old one never saw.
pub const API_KEY: &str = "apiKey";
/// Beside that value if there is a second key, or the account that made one was not removed.
pub const LEFTOVER: &str = "leftover";
/// The roles of all of its keys, and of such an account.
pub const ROLES: &str = "roles";
/// The key's name and a fingerprint, which tells when it has been rotated.
pub const KEY_REFERENCE: &str = "keyReference";
/// A key acts as the user who made it. No person has an address in this reserved domain, so it marks what is ours.
const IDENTITY_SUFFIX: &str = "@flowgrant.invalid";

/// An API key that is not a service user's, by its name. Its [`USER_ROLE`] is its own, and not its maker's.
pub const KEY: &str = "key";
/// The user who made the key. Workflows' lists are checked against this name, even once that user has been deleted.
pub const ACTS_AS: &str = "actsAs";

/// The one object that sums up who can get around a list.
pub const SERVER: &str = "server";
pub const EDITORS: &str = "editors";

pub const ADMIN: &str = "admin";
pub const RUN_SCOPE: &str = "execute:workflows";
pub const EDIT_SCOPE: &str = "write:workflows";
const BUILTIN_ROLES: [(&str, &[&str]); 4] = [
    (ADMIN, &["read:*", "write:*", "update:*", "delete:*", "execute:*"]),
    ("noc", &["read:*", RUN_SCOPE]),
    ("webhook", &["write:alert", "write:incident"]),
    ("workflowrunner", &[EDIT_SCOPE, RUN_SCOPE]),
];

pub fn builtin_roles() -> impl Iterator<Item = &'static str> {
    BUILTIN_ROLES.iter().map(|(name, _)| *name)
}

pub fn builtin_scopes(role: &str) -> Option<&'static [&'static str]> {
    BUILTIN_ROLES.iter().find(|(name, _)| *name == role).map(|(_, scopes)| *scopes)
}

pub fn identity(service_user: &str) -> String {
    format!("{service_user}{IDENTITY_SUFFIX}")
}

pub fn service_user_of(identity: &str) -> Option<&str> {
    identity.strip_suffix(IDENTITY_SUFFIX)
}

pub fn api_key(role: &str, namespace: &str) -> String {
    format!("{role} for {namespace}")
}

/// The role and the namespace.
pub fn parse_api_key(value: &str) -> Option<(&str, &str)> {
    value.rsplit_once(" for ")
}

/// The list entry that admits `subject` and nobody else, or why there is none.
pub fn list_entry(subject: &SubjectId) -> Result<String, String> {
    let name = &subject.name;
    if name.to_lowercase() != *name {
        return Err(format!(
            "Keep lowers the case of a list's entries but not of the caller, so {name} can never match"
        ));
    }
    match subject.kind {
        SubjectKind::User if builtin_scopes(name).is_some() => {
            Err(format!("Keep would read the user {name} as the role of that name"))
        }
        SubjectKind::ServiceUser => Ok(identity(name)),
        _ => Ok(name.clone()),
    }
}
