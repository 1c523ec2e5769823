//! Who holds what, worked out from the rows and apart from flowgrant's own rules.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::seed::{BASIC, GLOBAL, RECORD_FILTER};
use super::store::{Environment, MEMBERSHIP, SHARES, STAMPS, text};

pub const RIGHTS: [(&str, u32); 8] = [
    ("Read", 1),
    ("Write", 2),
    ("Append", 4),
    ("AppendTo", 16),
    ("Create", 32),
    ("Delete", 65_536),
    ("Share", 262_144),
    ("Assign", 524_288),
];

pub(super) fn schema_name(set: &str) -> &str {
    if set == "workflows" { "Workflow" } else { set.trim_end_matches('s') }
}

impl Environment {
    pub fn mask(&self, record: &str, principal: &str) -> u32 {
        self.mask_in("accessrightsmask", record, principal)
    }

    pub(super) fn inherited_mask(&self, record: &str, principal: &str) -> u32 {
        self.mask_in("inheritedaccessrightsmask", record, principal)
    }

    /// The rights that are shared directly or inherited.
    pub fn whole_mask(&self, record: &str, principal: &str) -> u32 {
        self.mask(record, principal) | self.inherited_mask(record, principal)
    }

    fn mask_in(&self, column: &str, record: &str, principal: &str) -> u32 {
        let share = self.row(SHARES, &format!("{record}/{principal}"));
        share.map_or(0, |share| serde_json::from_value(share[column].clone()).unwrap())
    }

    fn assigned(&self, principal: &str) -> Vec<&Value> {
        self.linked(&format!("{}roles_association", self.principal(principal).unwrap().0), principal)
    }

    /// The names of the roles that are assigned to the principal itself.
    pub fn roles_of(&self, principal: &str) -> Vec<String> {
        let mut names: Vec<String> =
            self.assigned(principal).iter().map(|role| text(role, "name").to_owned()).collect();
        names.sort();
        names
    }

    pub fn root_role(&self, name: &str) -> Option<String> {
        self.find("roles", "name", name).into_iter().find(|id| self.privileges.contains_key(id))
    }

    pub fn depth(&self, root_role: &str, privilege: &str) -> Option<usize> {
        self.privileges[root_role].get(privilege).copied()
    }

    fn with_teams<'a>(&'a self, principal: &'a str) -> Vec<&'a str> {
        self.linked(MEMBERSHIP, principal).iter().map(|team| text(team, "teamid")).chain([principal]).collect()
    }

    /// Each role that gives a privilege: who holds it, the role, and the depth.
    fn sources<'a>(&'a self, principal: &'a str, privilege: &str) -> Vec<(&'a str, &'a Value, usize)> {
        let roles = self
            .with_teams(principal)
            .into_iter()
            .flat_map(|it| self.assigned(it).into_iter().map(move |role| (it, role)));
        roles
            .filter_map(|(it, role)| Some((it, role, self.depth(text(role, "_parentrootroleid_value"), privilege)?)))
            .collect()
    }

    pub(super) fn deepest(&self, principal: &str, privilege: &str) -> Option<usize> {
        self.sources(principal, privilege).into_iter().map(|(.., depth)| depth).max()
    }

    fn is_within(&self, unit: &str, ancestor: &str) -> bool {
        let parent = text(self.row("businessunits", unit).unwrap(), "_parentbusinessunitid_value");
        unit == ancestor || !parent.is_empty() && self.is_within(parent, ancestor)
    }

    /// Whether a user has a right, such as `Read`, on one row.
    pub fn has_right(&self, user: &str, right: &str, set: &str, id: &str) -> bool {
        let (row, bit) = (self.row(set, id).unwrap(), RIGHTS.iter().find(|(name, _)| *name == right).unwrap().1);
        let (unit, privilege) = (text(row, "_owningbusinessunit_value"), format!("prv{right}{}", schema_name(set)));
        let is_tied = |principal: &str| row["_ownerid_value"] == principal || self.whole_mask(id, principal) & bit != 0;
        let reaches = |(holder, role, depth): (&str, &Value, usize)| {
            if depth == RECORD_FILTER {
                return row["passes_filter"] == true;
            }
            let from = text(role, "_businessunitid_value");
            let basic = if holder == user || role["isinherited"] == 1 { self.with_teams(user) } else { vec![holder] };
            depth == GLOBAL
                || depth > BASIC && unit == from
                || depth == 2 && self.is_within(unit, from)
                || basic.into_iter().any(is_tied)
        };
        self.principal(user).unwrap().1["isdisabled"] != true && self.sources(user, &privilege).into_iter().any(reaches)
    }

    pub fn may_run(&self, user: &str, flow: &str) -> bool {
        let on_both = |action| ["flowsession", "workflowbinary"].map(|table| format!("prv{action}{table}"));
        let mut needed = ["Create", "Write", "Append", "AppendTo"].into_iter().flat_map(on_both);
        self.has_right(user, "Read", "workflows", flow)
            && (self.row("workflows", flow).unwrap()["category"] == 5
                || self.deepest(user, "prvReaddesktopflowbinary").is_some()
                    && needed.all(|privilege| self.deepest(user, &privilege).is_some()))
    }

    /// As `table.column`, with `canread`, `cancreate` or `canupdate`.
    pub fn may_use_column(&self, user: &str, column: &str, action: &str) -> bool {
        let profiles = |it| self.linked(&format!("{}profiles_association", self.principal(it).unwrap().0), it);
        let of_profile =
            |it| self.find("fieldpermissions", "_fieldsecurityprofileid_value", text(it, "fieldsecurityprofileid"));
        self.with_teams(user).into_iter().flat_map(profiles).flat_map(of_profile).any(|id| {
            let row = self.row("fieldpermissions", &id).unwrap();
            format!("{}.{}", text(row, "entityname"), text(row, "attributelogicalname")) == column && row[action] == 4
        })
    }

    /// All that it holds, apart from the rows that a revoked share leaves behind.
    pub fn snapshot(&self) -> Value {
        let sets = [
            "roles",
            "systemusers",
            "teams",
            "workflows",
            "flowmachines",
            "flowmachinegroups",
            "fieldsecurityprofiles",
            "fieldpermissions",
        ];
        let links =
            self.links.keys().map(|(relation, from)| (format!("{from} {relation}"), self.linked(relation, from)));
        let unstamped = |row: &Value| {
            let mut row = row.clone();
            row.as_object_mut().unwrap().retain(|column, _| !STAMPS.contains(&column.as_str()));
            row
        };
        json!({
            "rows": sets.map(|set| self.rows(set).map(unstamped).collect::<Vec<_>>()),
            "shares": self.rows(SHARES).filter(|share| share["accessrightsmask"] != 0).map(unstamped).collect::<Vec<_>>(),
            "links": links.filter(|(_, rows)| !rows.is_empty()).collect::<BTreeMap<_, _>>(),
            "privileges": self.privileges,
        })
    }
}
