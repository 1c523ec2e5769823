//! What an instance does behind its tables: references and inherited roles.

use std::collections::{BTreeMap, BTreeSet};

use super::store::{Row, Table};

pub const USERS: &str = "sys_user";
pub const GROUPS: &str = "sys_user_group";
pub const MEMBERS: &str = "sys_user_grmember";
pub const ROLES: &str = "sys_user_role";
pub const CONTAINS: &str = "sys_user_role_contains";
pub const USER_ROLES: &str = "sys_user_has_role";
pub const GROUP_ROLES: &str = "sys_group_has_role";
pub const PLAYBOOKS: &str = "sys_pd_process_definition";
pub const STAGES: &str = "sys_pd_lane";
pub const DEFINITIONS: &str = "sys_pd_activity_definition";
pub const DICTIONARY: &str = "sys_dictionary";
pub const FLOWS: &str = "sys_hub_flow";
pub const SNAPSHOTS: &str = "sys_hub_flow_snapshot";
pub const CONTENT: &str = "sys_hub_resource";
pub const RULES: &str = "sys_hub_resource_filter_rule";
pub const DELEGATIONS: &str = "sys_scope_permission_set_role_assignment";
pub const SCOPES: &str = "sys_scope";
pub const TIME_LIMITED: &str = "sys_user_has_role_time_limited";
pub const API_KEYS: &str = "api_key";
pub const OAUTH_CLIENTS: &str = "oauth_entity";
pub const REQUIRED_ROLES: &str = "required_roles";
pub const ACCOUNT: &str = "integration";

const SCHEMA: [(&str, &str); 21] = [
    (USERS, "user_name email active=true locked_out=false web_service_access_only=false source"),
    (GROUPS, "name parent active=true source"),
    (MEMBERS, "user group"),
    (ROLES, "name description elevated_privilege=false sys_scope=global scoped_admin=false assignable_by"),
    (CONTAINS, "role contains"),
    (USER_ROLES, "user role inherited=false state=active"),
    (GROUP_ROLES, "group role inherits=true granted_by"),
    (
        PLAYBOOKS,
        "label status=published active=true execution_type=on_demand permission={} sys_scope=global public_access=false",
    ),
    (STAGES, "process_definition label permission={}"),
    (DEFINITIONS, "label active=true sys_policy required_roles sys_created_by=system sys_scope=global"),
    (DICTIONARY, "name element column_label internal_type reference_key"),
    (FLOWS, "name status=published active=true run_as=user master_snapshot sys_scope=global"),
    (SNAPSHOTS, "run_as=user run_with_roles"),
    (CONTENT, "name table conditions resource_tags"),
    (RULES, "name role resource active=true filter_type delegated_development_permission"),
    (DELEGATIONS, "scope permission_set role"),
    (SCOPES, "name scoped_administration=false"),
    (TIME_LIMITED, "user role active=true start_time end_time"),
    (API_KEYS, "name user active=true token"),
    (OAUTH_CLIENTS, "name user active=true client_secret"),
    ("sys_development_permission_set", "name"),
];

const REFERENCES: [(&str, &str); 8] = [
    ("user", USERS),
    ("group", GROUPS),
    ("role", ROLES),
    ("contains", ROLES),
    ("assignable_by", ROLES),
    ("scope", SCOPES),
    ("sys_scope", SCOPES),
    ("permission_set", "sys_development_permission_set"),
];

/// A part of the published tree. Recordings of earlier releases rely on the ids that these get.
const STOCK_ROLES: [(&str, &str); 15] = [
    ("admin", ""),
    ("user_admin", ""),
    ("snc_internal", ""),
    ("itil", ""),
    ("delegated_developer", ""),
    ("flow_designer", ""),
    ("pd_operator", ""),
    ("pd_cancel", ""),
    ("pd_restarter", ""),
    ("pd_shared.user", ""),
    ("playbook.activity_def_read", ""),
    ("playbook.designer_access", "pd_shared.user"),
    ("playbook.write", "playbook.designer_access"),
    ("pd_author", "playbook.write playbook.activity_def_read"),
    ("playbook.admin", "pd_author pd_operator pd_cancel pd_restarter"),
];

pub struct Database {
    pub tables: BTreeMap<&'static str, Table>,
    ids: u64,
}

fn row(fields: &[(&str, &str)]) -> Row {
    fields.iter().map(|(column, value)| ((*column).to_owned(), (*value).to_owned())).collect()
}

pub fn target_of(column: &str) -> Option<&'static str> {
    REFERENCES.iter().find(|(name, _)| *name == column).map(|(_, table)| *table)
}

impl Database {
    /// A new instance, with an admin account for the operator.
    pub fn stock() -> Self {
        let mut db = Self { tables: SCHEMA.map(|(name, columns)| (name, Table::new(columns))).into(), ids: 0 };
        for (name, contained) in STOCK_ROLES {
            db.add_role(name, &contained.split_whitespace().collect::<Vec<_>>());
        }
        db.insert(ROLES, &[("name", "security_admin"), ("elevated_privilege", "true")]);
        let column = [("element", REQUIRED_ROLES), ("column_label", "Required Roles"), ("internal_type", "glide_list")];
        db.insert(DICTIONARY, &[&column[..], &[("name", DEFINITIONS), ("reference_key", "name")]].concat());
        db.insert(USERS, &[("user_name", ACCOUNT), ("web_service_access_only", "true")]);
        db.grant(ACCOUNT, "admin");
        db
    }

    pub fn new_id(&mut self) -> String {
        self.ids += 1;
        format!("{:032x}", self.ids)
    }

    /// `sys_id` may be among the fields.
    pub fn insert(&mut self, table: &str, fields: &[(&str, &str)]) -> String {
        let mut fields = row(fields);
        let id = fields.remove("sys_id").unwrap_or_else(|| self.new_id());
        self.put(table, &id, fields);
        id
    }

    pub fn update(&mut self, table: &str, id: &str, fields: &[(&str, &str)]) {
        self.put(table, id, row(fields));
    }

    pub fn put(&mut self, table: &str, id: &str, fields: Row) {
        self.tables.get_mut(table).unwrap().put(id, fields);
        self.propagate(table, &self.tables[table].get(id).unwrap().clone());
    }

    pub fn delete(&mut self, table: &str, id: &str) {
        let row = self.tables.get_mut(table).unwrap().remove(id).unwrap();
        self.propagate(table, &row);
    }

    pub fn rows(&self, table: &str) -> Vec<Row> {
        self.tables[table].rows().cloned().collect()
    }

    pub fn column(&self, table: &str, id: &str, column: &str) -> String {
        self.tables[table].get(id).unwrap()[column].clone()
    }

    /// Deletes the first row with this value.
    pub fn delete_where(&mut self, table: &str, column: &str, value: &str) {
        let id = self.tables[table].find(column, value).next().unwrap()["sys_id"].clone();
        self.delete(table, &id);
    }

    /// The id of a user, or of any other record with a name.
    pub fn id(&self, table: &str, name: &str) -> Option<String> {
        let column = if table == USERS { "user_name" } else { "name" };
        self.tables[table].find(column, name).next().map(|row| row["sys_id"].clone())
    }

    pub fn add_role(&mut self, name: &str, contained: &[&str]) -> String {
        let role = self.insert(ROLES, &[("name", name)]);
        for child in contained {
            self.insert(CONTAINS, &[("role", &role), ("contains", &self.id(ROLES, child).unwrap())]);
        }
        role
    }

    pub fn add_group(&mut self, name: &str, members: &[&str], roles: &[&str]) -> String {
        let group = self.insert(GROUPS, &[("name", name)]);
        for member in members {
            self.insert(MEMBERS, &[("group", &group), ("user", &self.id(USERS, member).unwrap())]);
        }
        for role in roles {
            self.insert(GROUP_ROLES, &[("group", &group), ("role", &self.id(ROLES, role).unwrap())]);
        }
        group
    }

    /// Adds a direct row, and returns its id.
    pub fn grant(&mut self, user: &str, role: &str) -> String {
        self.insert(USER_ROLES, &[("user", &self.id(USERS, user).unwrap()), ("role", &self.id(ROLES, role).unwrap())])
    }

    pub(super) fn linked(&self, table: &str, from: &str, id: &str, to: &str) -> Vec<String> {
        self.tables[table].find(from, id).map(|row| row[to].clone()).collect()
    }

    fn names(&self, roles: impl IntoIterator<Item = String>) -> Vec<String> {
        let found = roles.into_iter().filter_map(|id| Some(self.tables[ROLES].get(&id)?["name"].clone()));
        let mut names: Vec<String> = found.collect();
        names.sort();
        names
    }

    /// One name for each direct row.
    pub fn direct_roles(&self, user: &str) -> Vec<String> {
        let rows = self.tables[USER_ROLES].find("user", &self.id(USERS, user).unwrap());
        self.names(rows.filter(|row| row["inherited"] == "false").map(|row| row["role"].clone()))
    }

    /// One name for each row, the copies of a parent's included.
    pub fn group_roles(&self, group: &str) -> Vec<String> {
        self.names(self.linked(GROUP_ROLES, "group", &self.id(GROUPS, group).unwrap(), "role"))
    }

    /// One name for each row.
    pub fn members(&self, group: &str) -> Vec<String> {
        let ids = self.linked(MEMBERS, "group", &self.id(GROUPS, group).unwrap(), "user");
        let mut names: Vec<String> = ids.iter().map(|id| self.column(USERS, id, "user_name")).collect();
        names.sort();
        names
    }

    pub fn contained(&self, role: &str) -> Vec<String> {
        self.names(self.linked(CONTAINS, "role", &self.id(ROLES, role).unwrap(), "contains"))
    }

    pub fn holds(&self, user: &str, role: &str) -> bool {
        let rows = self.tables[USER_ROLES].find("user", &self.id(USERS, user).unwrap());
        let held = rows.filter(|row| row["state"] == "active").map(|row| row["role"].clone());
        self.names(held).iter().any(|held| held == role)
    }

    fn propagate(&mut self, table: &str, changed: &Row) {
        let users = match table {
            USER_ROLES | MEMBERS => vec![changed["user"].clone()],
            GROUP_ROLES => {
                for child in self.linked(GROUPS, "parent", &changed["group"], "sys_id") {
                    self.copy_roles_to(&child);
                }
                self.linked(MEMBERS, "group", &changed["group"], "user")
            }
            GROUPS if self.tables[GROUPS].get(&changed["sys_id"]).is_some() => {
                return self.copy_roles_to(&changed["sys_id"]);
            }
            CONTAINS => self.linked(USER_ROLES, "role", &changed["role"], "user"),
            _ => return,
        };
        for user in users {
            self.inherit(&user);
        }
    }

    /// Leaves a group one row for each of its parent's, with the parent as `granted_by`.
    fn copy_roles_to(&mut self, group: &str) {
        let copies = self.tables[GROUP_ROLES].find("group", group).filter(|row| !row["granted_by"].is_empty());
        for id in copies.map(|row| row["sys_id"].clone()).collect::<Vec<_>>() {
            self.delete(GROUP_ROLES, &id);
        }
        let parent = self.column(GROUPS, group, "parent");
        for role in self.linked(GROUP_ROLES, "group", &parent, "role") {
            self.put(
                GROUP_ROLES,
                &format!("{group}_{role}"),
                row(&[("group", group), ("role", &role), ("granted_by", &parent)]),
            );
        }
    }

    /// Leaves one inherited row for each role that comes through a group or another role.
    fn inherit(&mut self, user: &str) {
        let rows = self.tables[USER_ROLES].find("user", user).cloned();
        let (old, direct): (Vec<Row>, Vec<Row>) = rows.partition(|row| row["inherited"] == "true");
        let groups = self.linked(MEMBERS, "user", user, "group");
        let of_groups = groups.iter().flat_map(|group| self.linked(GROUP_ROLES, "group", group, "role"));
        let active = direct.iter().filter(|row| row["state"] == "active");
        let contained = active.flat_map(|row| self.linked(CONTAINS, "role", &row["role"], "contains"));
        let (mut pending, mut inherited): (Vec<String>, _) = (of_groups.chain(contained).collect(), BTreeSet::new());
        while let Some(role) = pending.pop() {
            if inherited.insert(role.clone()) {
                pending.extend(self.linked(CONTAINS, "role", &role, "contains"));
            }
        }
        let table = self.tables.get_mut(USER_ROLES).unwrap();
        for row in old {
            table.remove(&row["sys_id"]);
        }
        for role in inherited {
            table.put(&format!("{user}_{role}"), row(&[("user", user), ("role", &role), ("inherited", "true")]));
        }
    }
}
