//! Global permissions, written `Resource.action`, and those that the built-in roles have as Airflow ships them.

pub const ADMIN: &str = "Admin";
pub const PUBLIC: &str = "Public";
pub const BUILTIN_ROLES: [&str; 5] = [ADMIN, "Op", "User", "Viewer", PUBLIC];

pub const ACTIONS: [&str; 5] = ["can_read", "can_create", "can_edit", "can_delete", "menu_access"];
pub const WEBSITE_READ: &str = "Website.can_read";
/// What the web UI's list of DAGs needs beside a right on a DAG.
pub const UI_READS: [&str; 3] = ["DAG Runs.can_read", "Task Instances.can_read", "HITL Detail.can_read"];
/// Airflow lets their holder hand out rights that they lack, to themselves or to a new account.
pub const SELF_GRANTING: [&str; 3] = ["Users.can_create", "Users.can_edit", "Roles.can_edit"];

/// Each resource, with the first letters of the actions that `Viewer` has on it, that `User` adds, and that `Op` adds.
const RESOURCES: &[(&str, [&str; 3])] = &[
    ("Actions", ["", "", ""]),
    ("Admin", ["", "", "m"]),
    ("All Audit Logs", ["", "", ""]),
    ("All Import Errors", ["", "", ""]),
    ("All Reparses", ["", "", ""]),
    ("Asset Aliases", ["r", "", ""]),
    ("Assets", ["rm", "c", "ed"]),
    ("Audit Logs", ["", "", ""]),
    ("Backfills", ["r", "", "ced"]),
    ("Browse", ["m", "", ""]),
    ("Cluster Activity", ["rm", "", ""]),
    ("Configurations", ["", "", "rm"]),
    ("Connections", ["", "", "rcedm"]),
    ("DAG Code", ["r", "", ""]),
    ("DAG Dependencies", ["rm", "", ""]),
    ("DAG Runs", ["rm", "ced", ""]),
    ("DAG Versions", ["r", "", ""]),
    ("DAG Warnings", ["r", "", ""]),
    ("DAGs", ["rm", "ed", ""]),
    ("Dag Bundles", ["", "", "rm"]),
    ("Docs", ["m", "", ""]),
    ("Documentation", ["m", "", ""]),
    ("HITL Detail", ["r", "e", "m"]),
    ("ImportError", ["r", "", ""]),
    ("Jobs", ["rm", "", ""]),
    ("List Roles", ["", "", ""]),
    ("List Users", ["", "", ""]),
    ("My Password", ["re", "", ""]),
    ("My Profile", ["re", "", ""]),
    ("Passwords", ["", "", ""]),
    ("Permission Pairs", ["", "", ""]),
    ("Permission Views", ["", "", ""]),
    ("Permissions", ["", "", ""]),
    ("Plugins", ["", "", "rm"]),
    ("Pools", ["r", "", "cedm"]),
    ("Providers", ["", "", "rm"]),
    ("Resources", ["", "", ""]),
    ("Roles", ["", "", ""]),
    ("SLA Misses", ["rm", "", ""]),
    ("Security", ["", "", ""]),
    ("Task Instances", ["rm", "ced", ""]),
    ("Task Logs", ["r", "", ""]),
    ("Task Reschedules", ["", "", ""]),
    ("Triggers", ["", "", ""]),
    ("User Stats Chart", ["", "", ""]),
    ("User's Statistics", ["", "", ""]),
    ("Users", ["", "", ""]),
    ("Variables", ["", "", "rcedm"]),
    ("View Menus", ["", "", ""]),
    ("Website", ["r", "", ""]),
    ("XComs", ["r", "", "cedm"]),
];

/// The resources that Airflow ships. A plugin may add others.
pub fn resources() -> impl Iterator<Item = &'static str> {
    RESOURCES.iter().map(|(resource, _)| *resource)
}

/// The resource and the action.
pub fn split(permission: &str) -> Option<(&str, &str)> {
    permission.rsplit_once('.').filter(|(resource, _)| !resource.is_empty())
}

pub fn is_shipped_with(role: &str, permission: &str) -> bool {
    let Some((resource, action)) = split(permission) else { return false };
    let letter = ACTIONS.iter().zip("rcedm".chars()).find(|(known, _)| **known == action);
    let Some(((_, by_rank), (_, letter))) = RESOURCES.iter().find(|(known, _)| *known == resource).zip(letter) else {
        return false;
    };
    match ["Viewer", "User", "Op"].iter().position(|ranked| *ranked == role) {
        Some(rank) => by_rank.iter().take(rank + 1).any(|actions| actions.contains(letter)),
        None => role == ADMIN,
    }
}
