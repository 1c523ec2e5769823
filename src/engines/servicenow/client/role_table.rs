//! The table of roles, and looking up a role's id by its name.

use super::table::{ID, Select, Tables};
use crate::api::Reason;
use crate::engines::{EngineError, Result};

pub const ROLES: Select<'static> = Select::of("sys_user_role", &["name", "elevated_privilege"]).wanting(&[
    "description",
    "sys_scope",
    "sys_scope.scoped_administration",
    "scoped_admin",
    "assignable_by.name",
]);

pub async fn id_of(tables: &Tables, name: &str) -> Result<String> {
    Ok(tables.one(ROLES, "name", name).await?.text(ID).to_owned())
}

/// The id of a role that is still fit to be given.
pub async fn grantable(tables: &Tables, name: &str) -> Result<String> {
    let role = tables.one(ROLES, "name", name).await?;
    if role.is("elevated_privilege") {
        return Err(EngineError::rejected(Reason::Unsupported, format!("{name} is an elevated role")));
    }
    Ok(role.text(ID).to_owned())
}
