//! What Microsoft's roles hold on flows, runs and machines as they are shipped, for answers without an environment.
//!
//! The facts are those of one environment's export. An environment can change its copies, so `--live` has the last word.

use super::builtin;
use crate::api::Depth::{self, Organization, User};

const FLOWS: &[&str] = &["workflow"];
const RUNS: &[&str] = &["flowsession", "workflowbinary", "desktopflowbinary"];
const MACHINES: &[&str] = &["flowmachine", "flowmachinegroup"];
const ALL: &[&str] = &builtin::ACTIONS;

/// Some actions on some tables, at one depth.
type Privileges = (&'static [&'static str], &'static [&'static str], Depth);

const ROLES: [(&str, &[Privileges]); 7] = [
    ("System Customizer", &[(ALL, FLOWS, Organization), (ALL, RUNS, Organization), (ALL, MACHINES, Organization)]),
    ("Environment Maker", &[(ALL, FLOWS, User), (ALL, RUNS, User), (ALL, MACHINES, User)]),
    ("Basic User", &[(ALL, FLOWS, User), (&["appendto"], FLOWS, Organization), (&["read"], RUNS, User)]),
    ("Desktop Flows Machine User", &[(ALL, RUNS, User), (&["read", "appendto"], MACHINES, User)]),
    ("Desktop Flows Machine User Can Share", &[(ALL, RUNS, User), (&["read", "appendto", "share"], MACHINES, User)]),
    ("Desktop Flows Machine Owner", &[(ALL, RUNS, User), (ALL, MACHINES, User)]),
    (
        "Power Automate Operator",
        &[
            (&["read", "append"], FLOWS, Organization),
            (&["read"], RUNS, Organization),
            (ALL, &["flowsession", "workflowbinary"], User),
            (&["create", "write", "appendto"], &["flowsession"], Organization),
            (&["read"], MACHINES, Organization),
            (&["appendto"], &["flowmachinegroup"], Organization),
        ],
    ),
];

pub enum Shipped {
    At(Depth),
    Without,
    /// The role, or the privilege's table, is not one of those listed here.
    Unknown,
}

fn privileges_of(role: &str) -> Option<&'static [Privileges]> {
    let role = builtin::role_key(role);
    ROLES.iter().find(|(name, _)| name.eq_ignore_ascii_case(role)).map(|(_, privileges)| *privileges)
}

pub fn is_known(role: &str) -> bool {
    privileges_of(role).is_some()
}

pub fn covers(privilege: &str) -> bool {
    builtin::action_and_table(&privilege.to_lowercase())
        .is_some_and(|(_, table)| [FLOWS, RUNS, MACHINES].iter().any(|tables| tables.contains(&table)))
}

pub fn shipped(role: &str, privilege: &str) -> Shipped {
    let Some(held) = privileges_of(role).filter(|_| covers(privilege)) else { return Shipped::Unknown };
    let privilege = privilege.to_lowercase();
    let Some((action, table)) = builtin::action_and_table(&privilege) else { return Shipped::Unknown };
    let giving = held.iter().filter(|(actions, tables, _)| actions.contains(&action) && tables.contains(&table));
    giving.map(|(.., depth)| *depth).max().map_or(Shipped::Without, Shipped::At)
}
