//! Dataverse as objects and fields. Kinds, ids, fields and values are stored in inventories, so their forms are fixed.

use std::collections::BTreeMap;

use uuid::Uuid;

use crate::api::blocks::{ColumnAction, ColumnRule};
use crate::api::{Depth, Verb};
use crate::plan::{Target, Values};

// The rows that policies govern go by their ids. A cloud flow is the usual workflow.
pub const DESKTOP_FLOW: &str = "desktopFlow";
pub const MACHINE: &str = "machine";
pub const MACHINE_GROUP: &str = "machineGroup";
pub const RECORD_KINDS: [&str; 4] = [crate::api::WORKFLOW, DESKTOP_FLOW, MACHINE, MACHINE_GROUP];
/// A principal's [`label`].
pub const OWNER: &str = "owner";
/// One [`share`] for each principal and right. The owner is never among them.
pub const SHARES: &str = "shares";
/// Shares that come from a related row. They cannot be changed on this one, and only the table of all shares shows them.
pub const INHERITED_SHARES: &str = "inheritedShares";
/// A group's machines, or a machine's group.
pub const COMPANIONS: &str = "companions";
/// Marks the group that exists only for one standalone machine.
pub const IS_STANDALONE: &str = "standalone";

/// A cloud flow's connections, by the flow's id. They are read apart from it, since they come with its definition.
pub const CONNECTIONS: &str = "flowConnections";
pub const RUN_AS: &str = "runAs";
/// The names of the connections that are stored with the flow, and of those that each runner provides.
pub const STORED_CONNECTIONS: &str = "storedConnections";
pub const PROVIDED_CONNECTIONS: &str = "providedConnections";

// Users and teams go by their ids, so that a rename loses no grant. Application users go by their application's.
pub const USER: &str = "user";
pub const TEAM: &str = "team";
pub const SERVICE_USER: &str = "serviceUser";
/// An Entra group's object id, with its [`TEAMS`] and a [`team_field`](super::group_teams::team_field) for each.
pub const ENTRA_GROUP: &str = "entraGroup";
/// For a group's team: the group's object id, and which part of the group is in the team.
pub const OF_GROUP: &str = "group";
pub const MEMBERSHIP: &str = "membership";
/// The [`role_values`] of each role that a principal holds in its own business unit.
pub const ROLES: &str = "roles";
/// One [`role_in_unit`] for each copy of a role that it holds from another unit. flowgrant never gives one.
pub const ROLES_IN_OTHER_UNITS: &str = "rolesInOtherUnits";
pub const PROFILES: &str = "columnProfiles";
pub const TEAMS: &str = "teams";
/// [`ENABLED`] while an application user that flowgrant created is enabled. Empty for any other.
pub const ACCOUNT: &str = "account";
pub const ENABLED: &str = "enabled";
pub const IS_DISABLED: &str = "disabled";
pub const IS_UNLICENSED: &str = "unlicensed";
pub const IS_DELETED: &str = "deleted";
pub const IS_ACCESS_TEAM: &str = "accessTeam";
pub const IS_OPERATOR: &str = "operator";
/// Entra has deleted the person. Dataverse disables them only some hours later.
pub const HAS_LEFT: &str = "left";
/// An account that Microsoft puts in every environment, for its own services or staff.
pub const IS_MICROSOFTS: &str = "microsoft";
/// The name of the user that the platform itself acts as. A sign-in name is in lower case, so none is the same.
pub const SYSTEM: &str = "SYSTEM";

/// A root role. Ours and the well-known ones go by name, and all others by id.
pub const ROLE: &str = "securityRole";
/// One [`privilege`] each, without those that Dataverse adds by itself. A depth may be none of the four.
pub const PRIVILEGES: &str = "privileges";
pub const IMPLICIT_PRIVILEGES: &str = "implicitPrivileges";
/// The id of the unit that a role of ours is in, or [`ROOT`]. Filling it creates the role; emptying it deletes it.
pub const CREATED_IN: &str = "businessUnit";
pub const ROOT: &str = "(root)";
pub const IS_OURS: &str = "ours";
pub const IS_MANAGED: &str = "managed";
/// How a team's members hold the role's privileges: [`AS_THEIR_OWN`], or [`TEAM_ONLY`] for the team's rows alone.
pub const INHERITANCE: &str = "memberInheritance";
pub const AS_THEIR_OWN: &str = "Direct user access and team privileges";
pub const TEAM_ONLY: &str = "Team privileges only";
pub const MAX_NAME_LENGTH: usize = 100;

/// A column security profile. Ours go by name, and all others by id.
pub const PROFILE: &str = "columnProfile";
pub const EXISTS: &str = "exists";
/// One [`column_value`] for each column and action.
pub const COLUMNS: &str = "columns";

/// Goes by its name in lower case.
pub const PRIVILEGE: &str = "privilege";
pub const DEPTHS: &str = "depths";

pub const UNIT: &str = "businessUnit";
/// The id of the unit that a principal, a role or a row is in. For a unit, its parent.
pub const IN_UNIT: &str = "unit";

/// Whether `text` is an id as Dataverse writes it.
pub fn is_id(text: &str) -> bool {
    text.len() == 36 && Uuid::try_parse(text).is_ok() && !text.contains(char::is_uppercase)
}

/// The id that flowgrant gives an object of its own. It marks the object as ours, and makes a second creation fail.
pub fn own_id(kind: &str, key: &str) -> String {
    Uuid::new_v5(&Uuid::NAMESPACE_URL, format!("https://flowgrant.dev/dataverse/{kind}/{key}").as_bytes()).to_string()
}

/// What [`ROLES`] holds for a role. An id outlasts a rename, but tells people nothing, so it comes with a caption.
pub fn role_values(key: &str, name: &str) -> Vec<String> {
    [key.to_owned()].into_iter().chain(is_id(key).then(|| format!("{key} is {name}"))).collect()
}

pub fn is_caption(value: &str) -> bool {
    value.split_once(" is ").is_some_and(|(id, _)| is_id(id))
}

pub fn role_in_unit(key: &str, unit: &str) -> String {
    format!("{key} in {unit}")
}

/// The role's key and the unit's id.
pub fn parse_role_in_unit(value: &str) -> Option<(&str, &str)> {
    value.rsplit_once(" in ")
}

/// Dataverse puts this before the display name that an application has in Entra.
pub const APPLICATION_PREFIX: &str = "# ";

/// The other way to write an application user's display name.
pub fn other_spelling(name: &str) -> String {
    name.strip_prefix(APPLICATION_PREFIX).map_or_else(|| format!("{APPLICATION_PREFIX}{name}"), str::to_owned)
}

/// A principal as owners and shares name it. Teams' names are not unique, so theirs has the id too.
pub fn label(principal: &Target, name: &str) -> String {
    match &*principal.kind {
        USER => format!("User {name}"),
        TEAM => format!("Group {name} ({})", principal.id),
        _ => format!("ServiceUser {}", principal.id),
    }
}

/// The label of a share with everyone.
pub const ORGANIZATION: &str = "Organization";

/// The kind of principal that a label stands for, and what finds it: a user's name, or any other's id.
pub fn parse_label(label: &str) -> Option<(&'static str, &str)> {
    match label.split_once(' ')? {
        ("User", name) => Some((USER, name)),
        ("ServiceUser", id) => Some((SERVICE_USER, id)),
        ("Group", rest) => Some((TEAM, rest.strip_suffix(')')?.rsplit_once('(')?.1)),
        _ => None,
    }
}

/// A right on one row. Create is left out, since it means nothing on a row that exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Right {
    Read,
    Write,
    Append,
    AppendTo,
    Delete,
    Share,
    Assign,
}

impl Right {
    pub const ALL: [Self; 7] =
        [Self::Read, Self::Write, Self::Append, Self::AppendTo, Self::Delete, Self::Share, Self::Assign];

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|right| format!("{right:?}") == name)
    }

    /// The verb that shares this right and no other.
    pub fn verb(self) -> Verb {
        match self {
            Self::Read => Verb::View,
            Self::Write => Verb::Edit,
            Self::Append => Verb::Append,
            Self::AppendTo => Verb::AppendTo,
            Self::Delete => Verb::Delete,
            Self::Share => Verb::Share,
            Self::Assign => Verb::Assign,
        }
    }

    /// The rights that a verb shares on a row of this kind.
    pub fn shared_by(verb: Verb, kind: &str) -> Vec<Self> {
        match (verb, kind) {
            (Verb::Run, MACHINE | MACHINE_GROUP) => vec![Self::Read, Self::AppendTo],
            (Verb::Run, _) => vec![Self::Read],
            _ => Self::ALL.into_iter().filter(|right| right.verb() == verb).collect(),
        }
    }

    /// The privilege without which this right does nothing on a row of this kind.
    pub fn privilege(self, kind: &str) -> String {
        let table = match kind {
            MACHINE => "flowmachine",
            MACHINE_GROUP => "flowmachinegroup",
            _ => "Workflow",
        };
        format!("prv{self:?}{table}")
    }
}

pub fn share(label: &str, right: Right) -> String {
    format!("{label}: {right:?}")
}

pub fn parse_share(value: &str) -> Option<(&str, Right)> {
    let (label, right) = value.rsplit_once(": ")?;
    Some((label, Right::named(right)?))
}

pub const ALL_DEPTHS: [Depth; 4] = [Depth::User, Depth::BusinessUnit, Depth::ParentChild, Depth::Organization];

pub fn parse_depth(name: &str) -> Option<Depth> {
    ALL_DEPTHS.into_iter().find(|depth| format!("{depth:?}") == name)
}

pub fn privilege(name: &str, depth: Depth) -> String {
    format!("{name}: {depth:?}")
}

pub fn parse_privilege(value: &str) -> Option<(&str, Depth)> {
    let (name, depth) = value.rsplit_once(": ")?;
    Some((name, parse_depth(depth)?))
}

/// The privilege's name, at any depth.
pub fn privilege_name(value: &str) -> &str {
    value.split_once(": ").map_or(value, |(name, _)| name)
}

pub fn depths(privileges: &Values) -> BTreeMap<&str, Depth> {
    privileges.iter().filter_map(|value| parse_privilege(value)).collect()
}

pub const COLUMN_ACTIONS: [ColumnAction; 3] = [ColumnAction::Read, ColumnAction::Create, ColumnAction::Update];

/// `flowsession.outputs:read`, which is also the name that `can-i` takes.
pub fn column_value(table: &str, column: &str, action: ColumnAction) -> String {
    format!("{table}.{column}:{}", format!("{action:?}").to_lowercase())
}

pub fn column_values(rule: &ColumnRule) -> impl Iterator<Item = String> {
    rule.allow.iter().map(|action| column_value(&rule.table, &rule.column, *action))
}

/// The table and the column.
pub fn parse_column(value: &str) -> Option<(&str, &str)> {
    value.rsplit_once(':')?.0.split_once('.')
}
