//! A new environment, and what its administrator can do in it by hand.

use serde_json::{Value, json};

use super::store::{Environment, MEMBERSHIP, SHARES, text};

pub const CLIENT_ID: &str = "0badc0de-0000-4000-8000-00000000c11e";
pub const CLIENT_SECRET: &str = "the-right-client-secret";
pub const FEDERATED_TOKEN: &str = "the-federated-token";
pub const TOKEN: &str = "an-access-token";
pub const OPERATOR: &str = "0badc0de-0000-4000-8000-000000000001";
/// A person who is a System Administrator, and owns every row at first.
pub const ADMIN: &str = "0badc0de-0000-4000-8000-000000000002";
/// The units: the root, Sales and Finance under it, and Nordics under Sales.
pub const ROOT: &str = "0badc0de-0000-4000-8000-0000000000b0";
pub const SALES: &str = "0badc0de-0000-4000-8000-0000000000b1";
pub const NORDICS: &str = "0badc0de-0000-4000-8000-0000000000b2";
pub const FINANCE: &str = "0badc0de-0000-4000-8000-0000000000b3";
pub const MACHINE_USER: &str = "169ead94-a7e8-42c5-9ae8-d81205dfee77";
pub const ADMINISTRATORS: &str = "0badc0de-0000-4000-8000-0000000000a0";

pub const BASIC: usize = 0;
pub const GLOBAL: usize = 3;
/// The fifth depth, which reaches the rows that pass a filter. Here those are the rows with `passes_filter`.
pub const RECORD_FILTER: usize = 4;
pub const READ: u32 = 1;
pub const CO_OWNER: u32 = 852_023;

pub(super) const SHAREPOINT: [&str; 4] =
    ["prvReadSharePointData", "prvWriteSharePointData", "prvCreateSharePointData", "prvReadSharePointDocument"];
pub(super) const PLUGINS: [&str; 5] = [
    "prvReadSdkMessage",
    "prvReadSdkMessageProcessingStep",
    "prvReadSdkMessageProcessingStepImage",
    "prvReadPluginAssembly",
    "prvReadPluginType",
];

/// Each table, and the least depth of its privileges.
const PRIVILEGED: [(&str, usize); 12] = [
    ("Workflow", 0),
    ("flowsession", 0),
    ("workflowbinary", 0),
    ("desktopflowbinary", 0),
    ("flowmachine", 0),
    ("flowmachinegroup", 0),
    ("Role", 1),
    ("Team", 1),
    ("User", 1),
    ("BusinessUnit", 1),
    ("FieldSecurityProfile", 3),
    ("Solution", 3),
];

impl Environment {
    pub(super) fn seeded() -> Self {
        let mut env = Self::default();
        let units = [(ROOT, "contoso", None), (SALES, "Sales", Some(ROOT)), (FINANCE, "Finance", Some(ROOT))];
        for (id, name, parent) in units.into_iter().chain([(NORDICS, "Nordics", Some(SALES))]) {
            env.insert(
                "businessunits",
                json!({"businessunitid": id, "name": name, "_parentbusinessunitid_value": parent}),
            );
        }
        let actions = ["Create", "Read", "Write", "Delete", "Append", "AppendTo", "Assign", "Share"];
        let on_tables =
            PRIVILEGED.iter().flat_map(|(table, least)| actions.map(|it| (format!("prv{it}{table}"), *least)));
        let others = SHAREPOINT.into_iter().chain(PLUGINS).chain(["prvFlow"]).map(|name| (name.to_owned(), GLOBAL));
        let all: Vec<(String, usize)> = on_tables.chain(others).collect();
        for (name, least) in &all {
            env.add_privilege(name, *least);
        }

        // The names are those of an environment in German.
        let administrators = json!({
            "roleid": ADMINISTRATORS, "name": "Systemadministrator", "ismanaged": true,
            "_roletemplateid_value": "627090ff-40a3-4053-8790-584edc5be201",
        });
        env.add_role_row(administrators, &all.iter().map(|(name, _)| (name.as_str(), GLOBAL)).collect::<Vec<_>>());
        let on_machines =
            ["prvReadflowmachine", "prvAppendToflowmachine", "prvReadflowmachinegroup", "prvAppendToflowmachinegroup"];
        let machine_user = json!({"roleid": MACHINE_USER, "name": "Computerbenutzer", "ismanaged": true});
        env.add_role_row(machine_user, &on_machines.map(|name| (name, BASIC)));

        env.add_user_row(
            json!({"systemuserid": OPERATOR, "applicationid": CLIENT_ID, "fullname": "flowgrant", "accessmode": 4}),
        );
        env.add_user_row(json!({"systemuserid": ADMIN, "domainname": "admin@example.com"}));
        for user in [OPERATOR, ADMIN] {
            env.assign(user, ADMINISTRATORS);
        }
        env
    }

    pub fn add_privilege(&mut self, name: &str, least: usize) {
        let row = json!({
            "name": name, "canbebasic": least < 1, "canbelocal": least < 2, "canbedeep": least < 3, "canbeglobal": true,
        });
        self.insert("privileges", row);
    }

    fn insert_over(&mut self, set: &str, mut usual: Value, fields: Value) -> String {
        let Value::Object(fields) = fields else { panic!("a row is an object") };
        usual.as_object_mut().unwrap().extend(fields);
        self.insert(set, usual)
    }

    pub fn add_user_row(&mut self, fields: Value) -> String {
        let licensed = fields["applicationid"].is_null();
        let usual = json!({
            "isdisabled": false, "islicensed": licensed, "accessmode": 0, "deletedstate": 0, "_businessunitid_value": ROOT,
        });
        self.insert_over("systemusers", usual, fields)
    }

    pub fn add_user(&mut self, name: &str, unit: &str) -> String {
        self.add_user_row(json!({"domainname": name, "_businessunitid_value": unit}))
    }

    /// An owner team in the root unit, unless `fields` say otherwise.
    pub fn add_team(&mut self, fields: Value, members: &[&str]) -> String {
        let id = self.insert_over("teams", json!({"teamtype": 0, "_businessunitid_value": ROOT}), fields);
        for member in members {
            self.link(MEMBERSHIP, member, &id);
        }
        id
    }

    pub fn add_role_row(&mut self, mut fields: Value, privileges: &[(&str, usize)]) -> String {
        let id = fields["roleid"].as_str().map_or_else(|| self.new_id(), str::to_owned);
        (fields["roleid"], fields["_parentrootroleid_value"]) = (id.clone().into(), id.clone().into());
        self.insert_over("roles", json!({"ismanaged": false, "isinherited": 0, "_businessunitid_value": ROOT}), fields);
        self.privileges.insert(id.clone(), privileges.iter().map(|(name, at)| ((*name).to_owned(), *at)).collect());
        if !self.quirks.copies_late {
            self.copy_role(&id);
        }
        id
    }

    pub fn copy_roles(&mut self) {
        self.privileges.keys().cloned().collect::<Vec<_>>().iter().for_each(|root| self.copy_role(root));
    }

    fn copy_role(&mut self, id: &str) {
        let role = self.row("roles", id).unwrap().clone();
        for unit in self.find("businessunits", "_parentbusinessunitid_value", text(&role, "_businessunitid_value")) {
            let copy = self.copy_in(text(&role, "_parentrootroleid_value"), &unit).unwrap_or_else(|| {
                let fields = json!({"roleid": null, "_parentroleid_value": id, "_businessunitid_value": unit});
                self.insert_over("roles", role.clone(), fields)
            });
            self.copy_role(&copy);
        }
    }

    fn copy_in(&self, root: &str, unit: &str) -> Option<String> {
        let copies = self.find("roles", "_parentrootroleid_value", root);
        copies.into_iter().find(|copy| self.row("roles", copy).unwrap()["_businessunitid_value"] == unit)
    }

    pub fn assign(&mut self, principal: &str, root_role: &str) {
        let unit = text(self.principal(principal).unwrap().1, "_businessunitid_value").to_owned();
        self.assign_from(principal, root_role, &unit);
    }

    /// Gives one unit's copy of a role, as an environment with record ownership across business units allows.
    pub fn assign_from(&mut self, principal: &str, root_role: &str, unit: &str) {
        let (table, copy) = (self.principal(principal).unwrap().0, self.copy_in(root_role, unit).unwrap());
        self.link(&format!("{table}roles_association"), principal, &copy);
    }

    pub fn set_privilege(&mut self, role: &str, name: &str, depth: Option<usize>) {
        let held = self.privileges.get_mut(role).unwrap();
        held.remove(name);
        held.extend(depth.map(|depth| (name.to_owned(), depth)));
    }

    /// A flow, machine or group that the administrator owns.
    pub fn add_record(&mut self, set: &str, fields: Value) -> String {
        let id = self.insert_over(set, json!({"_ownerid_value": ADMIN, "_owningbusinessunit_value": ROOT}), fields);
        if set == "flowmachines" {
            self.cascade_shares();
        }
        id
    }

    /// Saves an edit of a published flow without publishing it.
    pub fn save_draft(&mut self, flow: &str, fields: Value) {
        let draft = crate::support::with(self.row("workflows", flow).unwrap().clone(), fields);
        self.drafts.insert(flow.to_owned(), draft);
    }

    pub fn leave_group(&mut self, machine: &str) {
        self.update("flowmachines", machine, &json!({"_flowmachinegroupid_value": null}));
        self.cascade_shares();
    }

    /// One that is on. The category is 5 for a cloud flow, and 6 for a desktop flow.
    pub fn add_flow(&mut self, name: &str, category: u8) -> String {
        let definition = json!({"properties": {"definition": "workflow-body", "connectionReferences": {}}});
        let flow = json!({"name": name, "category": category, "type": 1, "statecode": 1, "clientdata": definition.to_string()});
        self.add_record("workflows", flow)
    }

    pub fn set_owner(&mut self, set: &str, id: &str, owner: &str) {
        let unit = self.principal(owner).unwrap().1["_businessunitid_value"].clone();
        self.update(set, id, &json!({"_ownerid_value": owner, "_owningbusinessunit_value": unit}));
    }

    /// A mask of 0 leaves a row behind, as Dataverse may. A principal that is no user or team is the organization.
    pub fn share(&mut self, table: &str, id: &str, principal: &str, mask: u32) {
        self.put_share(table, id, principal, [mask, self.inherited_mask(id, principal)]);
        if table == "flowmachinegroup" {
            self.cascade_shares();
        }
    }

    /// Sharing, unsharing and reparenting pass from a group to its machines.
    fn cascade_shares(&mut self) {
        for machine in self.rows("flowmachines").cloned().collect::<Vec<_>>() {
            let (id, group) = (text(&machine, "flowmachineid"), text(&machine, "_flowmachinegroupid_value"));
            for share in [id, group].map(|row| self.find(SHARES, "objectid", row)).concat() {
                let principal = text(self.row(SHARES, &share).unwrap(), "principalid").to_owned();
                self.put_share("flowmachine", id, &principal, [id, group].map(|row| self.mask(row, &principal)));
            }
        }
    }

    fn put_share(&mut self, table: &str, id: &str, principal: &str, [mask, inherited]: [u32; 2]) {
        let row = json!({
            "principalobjectaccessid": format!("{id}/{principal}"), "objectid": id, "objecttypecode": table,
            "principalid": principal, "principaltypecode": self.principal(principal).map_or("organization", |it| it.0),
            "accessrightsmask": mask, "inheritedaccessrightsmask": inherited,
        });
        self.insert(SHARES, row);
    }
}
