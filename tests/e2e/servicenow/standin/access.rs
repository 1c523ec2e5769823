//! What an instance lets people do.

use serde_json::Value;

use super::platform::*;
use super::store::Row;

impl Database {
    /// Internal users may, unless the playbook has a list for launching. Then they must be on it, and may view too.
    pub fn may_launch(&self, user: &str, playbook: &str) -> bool {
        let permission: Value = serde_json::from_str(&self.column(PLAYBOOKS, playbook, "permission")).unwrap();
        let id = self.id(USERS, user).unwrap();
        let is_user = |entry: &&Value| {
            let named = entry["id"].as_str().unwrap_or_default().to_owned();
            match entry["source"].as_str() {
                Some("USER") => named == id,
                Some("USER_GROUP") => self.linked(MEMBERS, "user", &id, "group").contains(&named),
                Some("USER_ROLE") => self.linked(USER_ROLES, "user", &id, "role").contains(&named),
                _ => false,
            }
        };
        let list = |action: &str| permission[action].as_array().cloned().unwrap_or_default();
        let is_listed = list("LAUNCH").iter().filter(is_user).any(|entry| list("VIEW").contains(entry));
        self.holds(user, "snc_internal") && (list("LAUNCH").is_empty() || is_listed)
    }

    /// As the platform's scripts have it: both lists hold names, and both must let the user pass.
    pub fn may_use_definition(&self, user: &str, id: &str) -> bool {
        let definition = self.tables[DEFINITIONS].get(id).unwrap();
        let has_one_of = |list: &str| list.split(',').any(|role| self.holds(user, role));
        let opens = |rule: &Row| {
            let content = self.tables[CONTENT].get(&rule["resource"]).unwrap();
            rule["active"] == "true"
                && has_one_of(&rule["role"])
                && content["table"] == DEFINITIONS
                && satisfies(definition, &content["conditions"])
        };
        (definition[REQUIRED_ROLES].is_empty() || has_one_of(&definition[REQUIRED_ROLES]))
            && (self.holds(user, "playbook.activity_def_read") || self.tables[RULES].rows().any(opens))
    }

    /// Only an application's admin may give one of its protected roles, even by way of a group or another role.
    pub fn refuses_link(&self, table: &str, fields: &Row) -> bool {
        let mut roles = match table {
            USER_ROLES | GROUP_ROLES => Vec::from_iter(fields.get("role").cloned()),
            CONTAINS => vec![fields["contains"].clone()],
            MEMBERS => self.linked(GROUP_ROLES, "group", &fields["group"], "role"),
            _ => Vec::new(),
        };
        while let Some(role) = roles.pop() {
            let scope = self.column(ROLES, &role, "sys_scope");
            let is_protected = self.tables[SCOPES].get(&scope).is_some_and(|it| it["scoped_administration"] == "true");
            let mut admins = self.tables[ROLES].find("sys_scope", &scope).filter(|it| it["scoped_admin"] == "true");
            if is_protected && !admins.any(|admin| self.holds(ACCOUNT, &admin["name"])) {
                return true;
            }
            roles.extend(self.linked(CONTAINS, "role", &role, "contains"));
        }
        false
    }
}

/// Whether a record meets an encoded query. A term on a column that does not exist is dropped.
fn satisfies(record: &Row, query: &str) -> bool {
    let meets = |term: &str| {
        let (column, test) = term.split_at(term.find(|c: char| c == '=' || c.is_ascii_uppercase()).unwrap_or(0));
        let Some(value) = record.get(column) else { return true };
        let results = [
            test.strip_prefix('=').map(|text| value == text),
            test.strip_prefix("STARTSWITH").map(|text| value.starts_with(text)),
            test.strip_prefix("ENDSWITH").map(|text| value.ends_with(text)),
            test.strip_prefix("LIKE").map(|text| value.contains(text)),
            test.strip_prefix("NOT LIKE").map(|text| !value.contains(text)),
        ];
        results.into_iter().flatten().next().unwrap()
    };
    query.split("^NQ").any(|alternative| alternative.split('^').all(meets))
}
