//! Tables, their indexes, and the links between rows.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde_json::Value;

use super::Quirks;

pub const SHARES: &str = "principalobjectaccessset";
pub const MEMBERSHIP: &str = "teammembership_association";

/// The columns that hold when their own row was last written.
pub const STAMPS: [&str; 2] = ["modifiedon", "changedon"];

/// Each entity set's columns, with its key first.
const TABLES: [(&str, &str); 11] = [
    ("businessunits", "businessunitid name _parentbusinessunitid_value"),
    ("privileges", "privilegeid name canbebasic canbelocal canbedeep canbeglobal"),
    (
        "roles",
        "roleid name ismanaged isinherited _businessunitid_value _roletemplateid_value _parentroleid_value \
         _parentrootroleid_value",
    ),
    (
        "systemusers",
        "systemuserid domainname fullname applicationid azureactivedirectoryobjectid isdisabled islicensed accessmode \
         deletedstate azurestate _businessunitid_value",
    ),
    ("teams", "teamid name teamtype membershiptype azureactivedirectoryobjectid _businessunitid_value"),
    (
        "workflows",
        "workflowid name category type primaryentity statecode clientdata _ownerid_value _owningbusinessunit_value \
         modifiedon",
    ),
    ("flowmachines", "flowmachineid name _flowmachinegroupid_value _ownerid_value _owningbusinessunit_value"),
    ("flowmachinegroups", "flowmachinegroupid name flowgrouptype _ownerid_value _owningbusinessunit_value"),
    ("fieldsecurityprofiles", "fieldsecurityprofileid name description"),
    (
        "fieldpermissions",
        "fieldpermissionid _fieldsecurityprofileid_value entityname attributelogicalname canread cancreate canupdate",
    ),
    (
        SHARES,
        "principalobjectaccessid objectid objecttypecode principalid principaltypecode accessrightsmask \
         inheritedaccessrightsmask changedon",
    ),
];

pub fn columns(set: &str) -> Vec<&'static str> {
    TABLES.iter().filter(|(name, _)| *name == set).flat_map(|(_, columns)| columns.split(' ')).collect()
}

pub fn text<'a>(row: &'a Value, column: &str) -> &'a str {
    row[column].as_str().unwrap_or_default()
}

/// Comparisons ignore case.
pub fn comparable(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_lowercase)
}

#[derive(Default)]
pub struct Environment {
    pub quirks: Quirks,
    tables: HashMap<String, BTreeMap<String, Value>>,
    /// By set, column and value.
    index: HashMap<(String, String, String), BTreeSet<String>>,
    /// By relation, and the id of the user or team.
    pub(super) links: BTreeMap<(String, String), BTreeSet<String>>,
    /// Each root role's privileges by name, with their depth from 0 to 3.
    pub(super) privileges: BTreeMap<String, BTreeMap<String, usize>>,
    /// As `table.column`.
    pub secured_columns: BTreeSet<String>,
    /// The draft row of each flow that has been edited since it was published, by the flow's id.
    pub(super) drafts: BTreeMap<String, Value>,
    /// The name of each group in the tenant's directory, by its object id.
    pub entra_groups: BTreeMap<String, String>,
    /// What counts against the daily allowance: each request, and each part of a batch.
    pub operations: usize,
    /// Calls since the last 429.
    pub(super) served: usize,
    pub throttled: usize,
    ids: u64,
}

impl Environment {
    pub(super) fn new_id(&mut self) -> String {
        self.ids += 1;
        format!("abcdef00-0000-4000-8000-{:012x}", self.ids)
    }

    pub fn row(&self, set: &str, id: &str) -> Option<&Value> {
        self.tables.get(set)?.get(id)
    }

    pub fn rows(&self, set: &str) -> impl Iterator<Item = &Value> + use<'_> {
        self.rows_after(set, "")
    }

    pub(super) fn rows_after(&self, set: &str, id: &str) -> impl Iterator<Item = &Value> + use<'_> {
        let after = (std::ops::Bound::Excluded(id.to_owned()), std::ops::Bound::Unbounded);
        self.tables.get(set).map(|table| table.range(after)).into_iter().flatten().map(|(_, row)| row)
    }

    /// The ids of the rows with this text in a column.
    pub fn find(&self, set: &str, column: &str, value: &str) -> Vec<String> {
        self.index.get(&(set.into(), column.into(), value.to_lowercase())).into_iter().flatten().cloned().collect()
    }

    /// Gives the row an id unless it has one, and returns that.
    pub fn insert(&mut self, set: &str, mut row: Value) -> String {
        let key = columns(set)[0];
        let id = row[key].as_str().map_or_else(|| self.new_id(), str::to_owned);
        row[key] = id.clone().into();
        if let Some(stamp) = STAMPS.into_iter().find(|stamp| columns(set).contains(stamp)) {
            row[stamp] = jiff::Timestamp::now().strftime("%Y-%m-%dT%H:%M:%SZ").to_string().into();
        }
        self.remove(set, &id);
        for entry in index_entries(set, &row) {
            self.index.entry(entry).or_default().insert(id.clone());
        }
        self.tables.entry(set.into()).or_default().insert(id.clone(), row);
        id
    }

    pub fn update(&mut self, set: &str, id: &str, fields: &Value) {
        let mut row = self.row(set, id).unwrap().clone();
        row.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        self.insert(set, row);
    }

    pub fn remove(&mut self, set: &str, id: &str) {
        let Some(row) = self.tables.get_mut(set).and_then(|table| table.remove(id)) else { return };
        for entry in index_entries(set, &row) {
            self.index.entry(entry).or_default().remove(id);
        }
    }

    /// Links to rows that are gone count for nothing.
    pub(super) fn linked(&self, relation: &str, from: &str) -> Vec<&Value> {
        let ids = self.links.get(&(relation.into(), from.into())).into_iter().flatten();
        ids.filter_map(|id| self.row(related_set(relation)?, id)).collect()
    }

    /// Whether the link is new.
    pub(super) fn link(&mut self, relation: &str, from: &str, to: &str) -> bool {
        self.links.entry((relation.into(), from.into())).or_default().insert(to.into())
    }

    /// The row of a user or a team, and its table.
    pub(super) fn principal(&self, id: &str) -> Option<(&'static str, &Value)> {
        self.row("systemusers", id).map(|row| ("systemuser", row)).or(self.row("teams", id).map(|row| ("team", row)))
    }
}

fn index_entries(set: &str, row: &Value) -> Vec<(String, String, String)> {
    let texts =
        row.as_object().unwrap().iter().filter(|(column, value)| {
            value.is_string() && *column != "clientdata" && !STAMPS.contains(&column.as_str())
        });
    texts.map(|(column, value)| (set.to_owned(), column.clone(), comparable(value))).collect()
}

pub fn related_set(relation: &str) -> Option<&'static str> {
    match relation {
        "systemuserroles_association" | "teamroles_association" => Some("roles"),
        "systemuserprofiles_association" | "teamprofiles_association" => Some("fieldsecurityprofiles"),
        MEMBERSHIP => Some("teams"),
        _ => None,
    }
}
