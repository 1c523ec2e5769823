//! Reads and writes the Required Roles of activity definitions.

use super::playbooks::names_of;
use super::reading::Wanted;
use super::role_table;
use super::table::{ID, Row, Select, Tables};
use crate::api::Reason;
use crate::api::blocks::{RoleListColumn, RoleListForm};
use crate::engines::servicenow::model::{
    ADMIN, CREATOR, DEFAULTS, DEFINITION, IS_PROTECTED, NO_COLUMN, REQUIRED_ROLES, ROLE,
};
use crate::engines::servicenow::permission::Names;
use crate::engines::servicenow::query;
use crate::engines::{EngineError, Result};
use crate::plan::{Change, Object, Observed, Target, Values, values};

pub const TABLE: &str = "sys_pd_activity_definition";
const USUAL_COLUMN: &str = "required_roles";
const DICTIONARY: Select<'static> =
    Select::of("sys_dictionary", &["name", "element", "column_label"]).wanting(&["reference_key"]).only("name", TABLE);

pub struct Definitions {
    pub tables: Tables,
    /// From the Engine's spec.
    pub column: Option<RoleListColumn>,
}

impl Definitions {
    /// The column, or why none can be trusted.
    async fn column(&self) -> Result<std::result::Result<RoleListColumn, String>> {
        if let Some(column) = &self.column {
            return Ok(Ok(column.clone()));
        }
        match self.tables.list(DICTIONARY).await {
            Err(EngineError::Rejected(..)) => Ok(column_in(&[])),
            listing => Ok(column_in(&listing?.rows)),
        }
    }

    async fn names(&self, list: &RoleListColumn, rows: &[Row]) -> Result<Names> {
        let ids =
            rows.iter().filter(|_| list.stores == RoleListForm::Ids).flat_map(|row| items(row.text(&list.column)));
        names_of(&self.tables, ids.map(|id| (ROLE, id.to_owned())).collect()).await
    }

    pub async fn read(&self, wanted: Wanted<'_>, observed: &mut Observed) -> Result<()> {
        let list = self.column().await?;
        let wants: Vec<&str> =
            list.iter().map(|list| list.column.as_str()).chain(["sys_policy", "sys_created_by"]).collect();
        let select = Select::of(TABLE, &["label"]).wanting(&wants);
        let rows = wanted.rows(&self.tables, select, DEFINITION, "label", observed).await?;
        let names = if let Ok(list) = &list { self.names(list, &rows).await? } else { Names::new() };
        for row in &rows {
            let definition = Object::named(row.text("label"))
                .flag(IS_PROTECTED, !row.text("sys_policy").is_empty())
                .with(CREATOR, row.get("sys_created_by"));
            let text = list.as_ref().map_err(String::clone).and_then(|RoleListColumn { column, .. }| {
                row.get(column).ok_or_else(|| format!("{TABLE} does not show a column {column} for Required Roles"))
            });
            let definition = match text {
                Ok(text) => definition.with(REQUIRED_ROLES, required(text, &names)),
                Err(cause) => definition.with(NO_COLUMN, [cause]),
            };
            observed.insert(Target::new(DEFINITION, row.text(ID)), definition);
        }
        Ok(())
    }

    pub async fn set_required_roles(&self, change: &Change) -> Result<()> {
        let list = self.column().await?.map_err(|cause| EngineError::rejected(Reason::Unsupported, cause))?;
        let rows = [self.tables.one(Select::of(TABLE, &[&list.column]), ID, &change.target.id).await?];
        let (text, names) = (rows[0].text(&list.column), self.names(&list, &rows).await?);
        if required(text, &names) != change.before {
            return Err(EngineError::Stale);
        }
        let mut stored: Vec<String> =
            items(text).filter(|item| change.after.contains(name_of(item, &names))).map(str::to_owned).collect();
        // An empty list would restrict nobody.
        let nobody = change.after.is_empty().then_some(ADMIN);
        for role in change.added().map(String::as_str).chain(nobody) {
            stored.push(match list.stores {
                RoleListForm::Ids => role_table::id_of(&self.tables, role).await?,
                RoleListForm::Names if !role.contains(',') => role.to_owned(),
                RoleListForm::Names => {
                    return Err(EngineError::rejected(Reason::Unsupported, format!("a comma would split {role:?}")));
                }
            });
        }
        self.tables.update(TABLE, &change.target.id, &[(&list.column, &stored.join(","))]).await
    }
}

/// The platform compares the list with names, and a column of type List can hold those, so its type does not tell.
fn column_in(dictionary: &[Row]) -> std::result::Result<RoleListColumn, String> {
    let is_labelled = |row: &&Row| {
        row.text("column_label").eq_ignore_ascii_case("Required Roles") && query::is_identifier(row.text("element"))
    };
    let usual = dictionary.iter().find(|row| row.text("element") == USUAL_COLUMN);
    let found = usual.map_or_else(|| dictionary.iter().filter(is_labelled).collect(), |row| vec![row]);
    let (column, key) = match found[..] {
        [] => (USUAL_COLUMN, ""),
        [row] => (row.text("element"), row.text("reference_key")),
        _ => return Err(format!("sys_dictionary shows {} columns labelled Required Roles, not one", found.len())),
    };
    let stores = match key {
        "" | "name" => RoleListForm::Names,
        ID => RoleListForm::Ids,
        _ => return Err(format!("the Required Roles column {column} refers to roles by neither name nor id")),
    };
    Ok(RoleListColumn { column: column.to_owned(), stores })
}

pub fn items(list: &str) -> impl Iterator<Item = &str> {
    list.split(',').map(str::trim).filter(|item| !item.is_empty())
}

/// An item is a name already, or the id of a role that is gone, unless `names` has it.
fn name_of<'a>(item: &'a str, names: &'a Names) -> &'a str {
    names.get(&(ROLE, item.to_owned())).map_or(item, String::as_str)
}

fn required(list: &str, names: &Names) -> Values {
    match items(list).next() {
        None => values([DEFAULTS]),
        Some(_) => values(items(list).map(|item| name_of(item, names)).filter(|role| *role != ADMIN)),
    }
}
