//! The three tables that give a role: to a user, to a group, and to another role. Only direct rows are written.

use super::role_table;
use super::table::{ID, Keyed, Row, Select, Tables};
use crate::api::Reason;
use crate::engines::{EngineError, Result};
use crate::plan::{Change, Values};

/// On a group's row: the parent group from which the platform has copied it.
pub const GRANTED_BY: &str = "granted_by";

pub struct Link {
    /// The direct rows.
    pub select: Select<'static>,
    pub holder: &'static str,
    role: &'static str,
    role_name: &'static str,
    /// A column, and the value without which a row gives nothing.
    effective: Option<(&'static str, &'static str)>,
}

pub const USER_ROLES: Link = Link {
    select: Select::of("sys_user_has_role", &["user", "role.name", "inherited"])
        .wanting(&["state"])
        .only("inherited", "false"),
    holder: "user",
    role: "role",
    role_name: "role.name",
    effective: Some(("state", "active")),
};

pub const GROUP_ROLES: Link = Link {
    select: Select::of("sys_group_has_role", &["group", "role.name"]).wanting(&["inherits", GRANTED_BY]),
    holder: "group",
    role: "role",
    role_name: "role.name",
    effective: Some(("inherits", "true")),
};

pub const CONTAINMENT: Link = Link {
    select: Select::of("sys_user_role_contains", &["role", "contains.name"]),
    holder: "role",
    role: "contains",
    role_name: "contains.name",
    effective: None,
};

fn is_copy(row: &Row) -> bool {
    !row.text(GRANTED_BY).is_empty()
}

impl Link {
    fn is_effective(&self, row: &Row) -> bool {
        self.effective.is_none_or(|(column, value)| row.get(column).is_none_or(|it| it.is_empty() || it == value))
    }

    /// The roles that a holder's own rows give, if all its rows are known.
    pub fn roles(&self, rows: &Keyed, holder: &str) -> Option<Values> {
        Some(self.names(rows.get(holder)?.iter().filter(|row| !is_copy(row))))
    }

    /// The roles that the platform has copied to a group from its parent.
    pub fn copied_roles(&self, rows: &[Row]) -> Values {
        self.names(rows.iter().filter(|row| is_copy(row)))
    }

    /// A row whose role is gone gives none.
    fn names<'r>(&self, rows: impl Iterator<Item = &'r Row>) -> Values {
        let names = rows.filter(|row| self.is_effective(row)).map(|row| row.text(self.role_name));
        names.filter(|name| !name.is_empty()).map(str::to_owned).collect()
    }

    /// Reads the rows first: nothing keeps ServiceNow from storing the same pair twice.
    pub async fn apply(&self, tables: &Tables, holder: &str, change: &Change) -> Result<()> {
        let mut rows = tables.all_for(self.select, self.holder, holder).await?;
        rows.retain(|row| !is_copy(row));
        for row in rows.iter().filter(|row| change.removed().any(|role| role == row.text(self.role_name))) {
            tables.delete(self.select.table, row.text(ID)).await?;
        }
        for role in change.added() {
            let existing: Vec<&Row> = rows.iter().filter(|row| row.text(self.role_name) == role).collect();
            if existing.is_empty() {
                let role = role_table::grantable(tables, role).await?;
                let mut fields = vec![(self.holder, holder), (self.role, &role)];
                fields.extend(self.effective);
                tables.insert(self.select.table, &fields).await?;
            } else if let Some((column, value)) =
                self.effective.filter(|_| !existing.iter().any(|row| self.is_effective(row)))
            {
                let message =
                    format!("it has a row for {role} whose {column} is not {value}; settle or delete that row");
                return Err(EngineError::rejected(Reason::Conflict, message));
            }
        }
        Ok(())
    }
}
