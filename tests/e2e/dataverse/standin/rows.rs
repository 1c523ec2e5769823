//! Creating, changing, deleting and linking rows.

use serde_json::{Value, json};

use super::access::schema_name;
use super::seed::{CO_OWNER, GLOBAL, PLUGINS, SHAREPOINT};
use super::store::{Environment, columns, related_set, text};
use super::wire::{Answer, BAD_QUERY, Call, DUPLICATE, Fault, NOT_FOUND, keyed, require};

/// The refusal to change a disabled user's roles has no documented code.
const DISABLED: Fault = Fault(400, "0x80040225");

impl Environment {
    /// A body as columns, with each binding checked and turned into its lookup.
    fn decode(&self, set: &str, body: &Value) -> Answer {
        let mut row = json!({});
        for (name, value) in body.as_object().ok_or(BAD_QUERY)? {
            let (column, value) = match name.strip_suffix("@odata.bind") {
                Some(lookup) => {
                    let (set, id) = keyed(value.as_str().ok_or(BAD_QUERY)?);
                    self.row(set, id).ok_or(NOT_FOUND)?;
                    (format!("_{lookup}_value"), id.into())
                }
                None => (name.clone(), value.clone()),
            };
            require(columns(set).contains(&column.as_str()) && !name.starts_with('_'), BAD_QUERY)?;
            row[column] = value;
        }
        Ok(row)
    }

    pub(super) fn create(&mut self, set: &str, body: &Value) -> Answer {
        let row = self.decode(set, body)?;
        require(self.row(set, text(&row, columns(set)[0])).is_none(), DUPLICATE)?;
        match set {
            "roles" => {
                let in_unit =
                    |id: &String| self.row(set, id).unwrap()["_businessunitid_value"] == row["_businessunitid_value"];
                require(
                    row["_businessunitid_value"].is_string() && text(&row, "name").chars().count() <= 100,
                    BAD_QUERY,
                )?;
                require(!self.find(set, "name", text(&row, "name")).iter().any(in_unit), Fault(400, "0x80041403"))?;
                self.add_role_row(
                    row,
                    &SHAREPOINT.into_iter().chain(PLUGINS).map(|it| (it, GLOBAL)).collect::<Vec<_>>(),
                )
            }
            "systemusers" => {
                require(row["applicationid"].is_string() && row["_businessunitid_value"].is_string(), BAD_QUERY)?;
                require(self.find(set, "applicationid", text(&row, "applicationid")).is_empty(), DUPLICATE)?;
                self.add_user_row(row)
            }
            "fieldpermissions" => {
                let column = format!("{}.{}", text(&row, "entityname"), text(&row, "attributelogicalname"));
                require(self.secured_columns.contains(&column), Fault(400, "0x8004f508"))?;
                self.insert(set, row)
            }
            "teams" => self.create_group_team(row)?,
            "fieldsecurityprofiles" => self.insert(set, row),
            "workflows" => self.add_record(set, row),
            _ => return Err(BAD_QUERY),
        };
        Ok(Value::Null)
    }

    /// Its name and type come from the directory. The refusal of an unknown group has no documented code.
    fn create_group_team(&mut self, mut row: Value) -> Result<String, Fault> {
        let group = text(&row, "azureactivedirectoryobjectid");
        let name = self.entra_groups.get(group).ok_or(Fault(400, "0x80040216"))?.clone();
        require(row["membershiptype"].as_u64().is_some_and(|kind| kind < 4), BAD_QUERY)?;
        let is_twin = |id: &String| self.row("teams", id).unwrap()["membershiptype"] == row["membershiptype"];
        require(!self.find("teams", "azureactivedirectoryobjectid", group).iter().any(is_twin), DUPLICATE)?;
        (row["name"], row["teamtype"]) = (name.into(), 2.into());
        Ok(self.add_team(row, &[]))
    }

    pub(super) fn check_editable(&self, role: &str) -> Result<(), Fault> {
        require(self.privileges.contains_key(role), Fault(400, "0x80044152"))?;
        require(self.row("roles", role).unwrap()["ismanaged"] == false, Fault(400, "0x80041d31"))
    }

    pub(super) fn patch(&mut self, set: &str, id: &str, body: &Value) -> Answer {
        let fields = self.decode(set, body)?;
        if let Some(owner) = fields["_ownerid_value"].as_str() {
            self.reassign(set, id, owner)?;
        } else if set == "roles" {
            self.check_editable(id)?;
            self.find(set, "_parentrootroleid_value", id).iter().for_each(|copy| self.update(set, copy, &fields));
        } else {
            self.update(set, id, &fields);
        }
        Ok(Value::Null)
    }

    fn reassign(&mut self, set: &str, id: &str, owner: &str) -> Result<(), Fault> {
        let row = self.row(set, id).unwrap().clone();
        require(self.principal(owner).unwrap().1["teamtype"] != 1, Fault(400, "0x80048340"))?;
        require(self.deepest(owner, &format!("prvRead{}", schema_name(set))).is_some(), Fault(403, "0x80040231"))?;
        require(!self.quirks.refuses_to_reassign_active_flows || row["statecode"] != 1, Fault(400, "0x8004500c"))?;
        if !self.quirks.forgets_sharing {
            self.set_owner(set, id, owner);
        }
        if self.quirks.shares_with_previous_owner {
            self.share(set.trim_end_matches('s'), id, text(&row, "_ownerid_value"), CO_OWNER);
        }
        Ok(())
    }

    pub(super) fn delete(&mut self, set: &str, id: &str) -> Answer {
        let gone = match set {
            "roles" => {
                self.check_editable(id)?;
                require(!self.quirks.refuses_to_delete_roles, Fault(400, "0x8004f01f"))?;
                self.privileges.remove(id);
                self.find(set, "_parentrootroleid_value", id)
            }
            "fieldsecurityprofiles" => {
                for permission in self.find("fieldpermissions", "_fieldsecurityprofileid_value", id) {
                    self.remove("fieldpermissions", &permission);
                }
                vec![id.to_owned()]
            }
            "fieldpermissions" | "workflows" => vec![id.to_owned()],
            _ => return Err(BAD_QUERY),
        };
        for id in gone {
            self.remove(set, &id);
            self.links.values_mut().for_each(|linked| _ = linked.remove(&id));
        }
        Ok(Value::Null)
    }

    pub(super) fn associate(&mut self, id: &str, relation: &str, call: &Call<'_>) -> Answer {
        let (set, other) = keyed(text(&call.body, "@odata.id").strip_prefix(call.base).ok_or(BAD_QUERY)?);
        let ((table, principal), row) = (self.principal(id).ok_or(NOT_FOUND)?, self.row(set, other).ok_or(NOT_FOUND)?);
        require(relation.starts_with(table) && related_set(relation) == Some(set), BAD_QUERY)?;
        require(principal["teamtype"] != 1, Fault(400, "0x80048331"))?;
        if set == "roles" {
            require(principal["isdisabled"] != true, DISABLED)?;
            require(principal["_businessunitid_value"] == row["_businessunitid_value"], Fault(400, "0x80041409"))?;
        }
        require(self.link(relation, id, other), DUPLICATE).map(|()| Value::Null)
    }

    pub(super) fn disassociate(&mut self, id: &str, relation: &str, other: &str) -> Answer {
        let is_disabled = self.principal(id).ok_or(NOT_FOUND)?.1["isdisabled"] == true;
        require(!(is_disabled && self.quirks.refuses_to_take_roles_from_the_disabled), DISABLED)?;
        let was_linked = self.links.get_mut(&(relation.into(), id.into())).is_some_and(|linked| linked.remove(other));
        require(was_linked, NOT_FOUND).map(|()| Value::Null)
    }
}
