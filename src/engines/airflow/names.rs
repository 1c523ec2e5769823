//! The names of the roles and users that flowgrant makes.
//!
//! A role has no description to put a marker in, so its name is the marker. These forms can therefore never change.

use uuid::Uuid;

use crate::api::{Key, RoleSpec};

const PREFIX: &str = "flowgrant.";
/// No namespace has an underscore, so no Role's name starts like this.
const PERSONAL_PREFIX: &str = "flowgrant.user_";
/// Postgres stores no longer name, although Airflow accepts one.
pub const MAX_ROLE_NAME_LENGTH: usize = 64;
/// Comes before the hash in a shortened name, and is in no other derived name.
pub const HASH_MARK: char = '~';
/// Nobody has an address in this reserved domain, and users cannot change their own.
const EMAIL_SUFFIX: &str = ".flowgrant.invalid";

/// Whether flowgrant derived this role's name, and so made the role.
pub fn is_derived(role: &str) -> bool {
    role.starts_with(PREFIX)
}

pub fn is_personal(role: &str) -> bool {
    role.starts_with(PERSONAL_PREFIX)
}

/// The `externalName` of a Role, unless that only spells out the derived name.
pub fn chosen(role: &RoleSpec) -> Option<&str> {
    role.external_name.as_deref().filter(|name| !is_derived(name))
}

/// The Airflow role of a Role without an `externalName`.
pub fn role_of(key: &Key) -> String {
    fitted(&format!("{PREFIX}{}.{}", key.namespace, key.name))
}

/// The namespace and name of the Role that a derived name stands for, unless it was shortened.
pub fn role_behind(role: &str) -> Option<(&str, &str)> {
    role.strip_prefix(PREFIX).filter(|_| !is_personal(role) && !role.contains(HASH_MARK))?.split_once('.')
}

/// The role that holds what policies give one user, since Airflow gives permissions only to roles.
pub fn personal_role(login: &str) -> String {
    fitted(&format!("{PERSONAL_PREFIX}{}", login.to_lowercase()))
}

/// The name itself if it is short and plain. Otherwise its start and a hash of the whole, so that it stays unique.
fn fitted(name: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-@".contains(c);
    if name.len() <= MAX_ROLE_NAME_LENGTH && name.chars().all(is_plain) {
        return name.to_owned();
    }
    let hash = format!("{HASH_MARK}{}", digest(name));
    let start = name.chars().map(|c| if is_plain(c) { c } else { '_' }).take(MAX_ROLE_NAME_LENGTH - hash.len());
    start.chain(hash.chars()).collect()
}

/// Sixteen hexadecimal digits, which are the same in every release.
pub fn digest(text: &str) -> String {
    let (high, low) = Uuid::new_v5(&Uuid::NAMESPACE_OID, text.as_bytes()).as_u64_pair();
    format!("{:016x}", high ^ low)
}

/// Whether a role or a user of this name can be read and written. Airflow takes even an escaped `/` for a separator.
pub fn is_addressable(name: &str) -> bool {
    !matches!(name, "" | "." | "..") && !name.contains(|c: char| c == '/' || c.is_control())
}

/// The email of a service user that was made for `namespace`.
pub fn service_email(username: &str, namespace: &str) -> String {
    format!("{username}@{namespace}{EMAIL_SUFFIX}")
}

/// The namespace that a user was made for, if flowgrant made it.
pub fn made_for<'a>(username: &str, email: &'a str) -> Option<&'a str> {
    email.strip_prefix(username)?.strip_prefix('@')?.strip_suffix(EMAIL_SUFFIX)
}
