//! The functions and actions for privileges and shares.

use serde_json::{Value, json};

use super::access::RIGHTS;
use super::seed::{GLOBAL, SHAREPOINT};
use super::store::{Environment, SHARES, text};
use super::wire::{Answer, BAD_QUERY, Call, Fault, NOT_FOUND, keyed, require};

const NAMESPACE: &str = "Microsoft.Dynamics.CRM.";
const DEPTHS: [&str; 5] = ["Basic", "Local", "Deep", "Global", "RecordFilter"];

fn privileges<'a>(held: impl Iterator<Item = (&'a String, usize)>) -> Value {
    let entry = |(name, depth): (_, usize)| json!({"PrivilegeName": name, "Depth": DEPTHS[depth]});
    json!({"RolePrivileges": held.map(entry).collect::<Vec<_>>()})
}

fn rights_text(has: impl Fn(&str, u32) -> bool) -> String {
    let rights = RIGHTS.iter().filter(|(name, bit)| has(name, *bit)).map(|(name, _)| format!("{name}Access"));
    rights.collect::<Vec<_>>().join(", ")
}

impl Environment {
    pub(super) fn role_privileges(&self, role: &str) -> Answer {
        Ok(privileges(self.privileges.get(role).ok_or(NOT_FOUND)?.iter().rev().map(|(name, depth)| (name, *depth))))
    }

    /// The set and the id in `{'@odata.id':'workflows(id)'}`.
    fn target<'a>(&self, alias: &'a str) -> Result<(&'a str, &'a str), Fault> {
        let (set, id) =
            keyed(alias.strip_prefix("{'@odata.id':'").and_then(|it| it.strip_suffix("'}")).ok_or(BAD_QUERY)?);
        self.row(set, id).map(|_| (set, id)).ok_or(NOT_FOUND)
    }

    pub(super) fn ask(&self, user: &str, function: &str, call: &Call<'_>) -> Answer {
        match function.strip_prefix(NAMESPACE) {
            Some("RetrieveUserSetOfPrivilegesByNames") => {
                let names: Vec<String> = serde_json::from_str(call.option("@p")?).map_err(|_| BAD_QUERY)?;
                Ok(privileges(names.iter().filter_map(|name| Some((name, self.deepest(user, name)?)))))
            }
            Some("RetrievePrincipalAccess") => {
                let (set, id) = self.target(call.option("@t")?)?;
                Ok(json!({"AccessRights": rights_text(|right, _| self.has_right(user, right, set, id))}))
            }
            _ => Err(BAD_QUERY),
        }
    }

    pub(super) fn change_privileges(&mut self, role: &str, action: &str, body: &Value) -> Answer {
        self.check_editable(role)?;
        match action.strip_prefix(NAMESPACE) {
            Some("AddPrivilegesRole") => {
                let mut added = Vec::new();
                for entry in body["Privileges"].as_array().ok_or(BAD_QUERY)? {
                    let privilege = self.row("privileges", text(entry, "PrivilegeId")).ok_or(NOT_FOUND)?;
                    let depth = DEPTHS.iter().position(|depth| entry["Depth"] == *depth).ok_or(BAD_QUERY)?;
                    require(
                        privilege[format!("canbe{}", DEPTHS[depth].to_lowercase())] == true,
                        Fault(400, "0x8004140b"),
                    )?;
                    added.push((text(privilege, "name").to_owned(), depth));
                }
                // Adding never lowers a depth here, and it brings back the four that belong to SharePoint.
                for (name, depth) in added.into_iter().chain(SHAREPOINT.map(|name| (name.to_owned(), GLOBAL))) {
                    self.set_privilege(role, &name, self.depth(role, &name).max(Some(depth)));
                }
            }
            Some("RemovePrivilegeRole") => {
                require(body["Privilege"]["@odata.type"] == format!("{NAMESPACE}privilege"), BAD_QUERY)?;
                let privilege =
                    self.row("privileges", text(&body["Privilege"], "privilegeid")).ok_or(NOT_FOUND)?.clone();
                self.set_privilege(role, text(&privilege, "name"), None);
            }
            _ => return Err(BAD_QUERY),
        }
        Ok(Value::Null)
    }

    pub(super) fn shared_with(&self, alias: &str) -> Answer {
        let (_, id) = self.target(alias)?;
        let shares = self.find(SHARES, "objectid", id).into_iter().filter_map(|share| {
            let share = self.row(SHARES, &share)?;
            let mask = Some(self.mask(id, text(share, "principalid"))).filter(|mask| *mask != 0)?;
            let table = format!("#{NAMESPACE}{}", text(share, "principaltypecode"));
            let principal = json!({"@odata.type": table, "ownerid": share["principalid"]});
            Some(json!({"AccessMask": rights_text(|_, bit| mask & bit != 0), "Principal": principal}))
        });
        Ok(json!({"PrincipalAccesses": shares.collect::<Vec<_>>()}))
    }

    /// The table and the id of a reference in a body.
    fn referred<'a>(&self, reference: &'a Value) -> Result<(&'a str, &'a str), Fault> {
        let table = text(reference, "@odata.type").strip_prefix(NAMESPACE).ok_or(BAD_QUERY)?;
        let id = reference[format!("{table}id")].as_str().ok_or(BAD_QUERY)?;
        require(table == "organization" || self.row(&format!("{table}s"), id).is_some(), NOT_FOUND)
            .map(|()| (table, id))
    }

    /// Granting only adds rights, and modifying or revoking needs a share to be there.
    pub(super) fn change_share(&mut self, action: &str, body: &Value) -> Answer {
        let ((table, id), access) = (self.referred(&body["Target"])?, &body["PrincipalAccess"]);
        let (_, principal) =
            self.referred(if action == "RevokeAccess" { &body["Revokee"] } else { &access["Principal"] })?;
        require(self.row(&format!("{table}s"), id).unwrap()["_ownerid_value"] != principal, Fault(400, "0x80040214"))?;
        let bit = |right: &str| RIGHTS.iter().find(|(name, _)| right.trim() == format!("{name}Access")).map(|it| it.1);
        let asked = || text(access, "AccessMask").split(',').map(bit).sum::<Option<u32>>().ok_or(BAD_QUERY);
        let mask = match (action, self.mask(id, principal)) {
            ("GrantAccess", present) => {
                require(self.principal(principal).is_none_or(|(_, it)| it["isdisabled"] != true), BAD_QUERY)?;
                present | asked()?
            }
            (_, 0) => return Err(NOT_FOUND),
            ("ModifyAccess", _) => asked()?,
            _ => 0,
        };
        if !self.quirks.forgets_sharing {
            self.share(table, id, principal, mask);
        }
        Ok(Value::Null)
    }
}
