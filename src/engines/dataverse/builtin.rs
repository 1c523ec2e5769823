//! What every environment has.

use crate::api::{Depth, Reason};
use crate::grants::Problem;

pub const ADMINISTRATOR: &str = "System Administrator";

/// A role whose name varies with the environment's language, and whose id does not.
pub struct KnownRole {
    pub name: &'static str,
    pub id: &'static str,
    /// Whether `id` is that of its template, rather than its own.
    pub by_template: bool,
}

const fn template(name: &'static str, id: &'static str) -> KnownRole {
    KnownRole { name, id, by_template: true }
}

const fn root(name: &'static str, id: &'static str) -> KnownRole {
    KnownRole { name, id, by_template: false }
}

pub const ROLES: [KnownRole; 10] = [
    template(ADMINISTRATOR, "627090ff-40a3-4053-8790-584edc5be201"),
    template("System Customizer", "119f245c-3cc8-4b62-b31c-d1a046ced15d"),
    template("Basic User", "236750cd-45ae-4939-ab12-b24b920ced93"),
    root("Environment Maker", "d58407f2-48d5-e711-a82c-000d3a37c848"),
    root("Desktop Flows Machine Owner", "313995f9-4a4a-4d4a-afd1-c892da78e13e"),
    root("Desktop Flows Machine User", "169ead94-a7e8-42c5-9ae8-d81205dfee77"),
    root("Desktop Flows Machine User Can Share", "ee18dcf2-6f83-4cd7-aa5c-1d8a88947d51"),
    root("Desktop Flows Machine Configuration Admin", "6b860c71-0e4e-ec11-b1b5-000d3a6ed5b3"),
    root("Desktop Flows Runtime Application User", "ee2c8e11-6d57-4c5d-9f84-659c0db132bb"),
    root("Desktop Flows Machine Application User", "9f572d55-6090-493b-904a-3956bdc55343"),
];

/// Microsoft's pages differ from the stored names in case, and in one "Flow" for "Flows".
pub fn role(name: &str) -> Option<&'static KnownRole> {
    let name = name.to_lowercase().replacen("desktop flow ", "desktop flows ", 1);
    ROLES.iter().find(|role| role.name.eq_ignore_ascii_case(&name))
}

/// The name that a role is known under here.
pub fn role_key(name: &str) -> &str {
    role(name).map_or(name, |role| role.name)
}

/// More roles that Microsoft ships. Their ids are not known to be the same everywhere, so they are found by name.
const OTHER_ROLES: [&str; 10] = [
    "Power Automate Operator",
    "App Opener",
    "Delegate",
    "Support User",
    "Office Collaborator",
    "Service Reader",
    "Service Writer",
    "Service Deleter",
    "Approvals Administrator",
    "Approvals User",
];

pub fn is_other_role(name: &str) -> bool {
    OTHER_ROLES.iter().any(|role| role.eq_ignore_ascii_case(name))
}

/// Whether an application user's sign-in name is one that Microsoft gives its own. No column marks them.
pub fn is_microsofts_application(sign_in_name: &str) -> bool {
    let name = sign_in_name.to_lowercase();
    ["@onmicrosoft.com", "@microsoft.com"].iter().any(|domain| name.ends_with(domain))
        || ["provisionapp@fabrikam.com", "enterprisesurveyappuser@contoso.com"].contains(&name.as_str())
}

/// Dataverse puts these in every new role, and puts some back whenever another is added.
const IMPLICIT: [&str; 9] = [
    "prvReadSdkMessage",
    "prvReadSdkMessageProcessingStep",
    "prvReadSdkMessageProcessingStepImage",
    "prvReadPluginAssembly",
    "prvReadPluginType",
    "prvReadSharePointData",
    "prvWriteSharePointData",
    "prvCreateSharePointData",
    "prvReadSharePointDocument",
];

pub fn is_implicit(privilege: &str) -> bool {
    IMPLICIT.iter().any(|implicit| implicit.eq_ignore_ascii_case(privilege))
}

/// What running a desktop flow takes, at any depth, besides Read on the flow.
pub const TO_RUN_A_DESKTOP_FLOW: [&str; 9] = [
    "prvReaddesktopflowbinary",
    "prvCreateflowsession",
    "prvWriteflowsession",
    "prvAppendflowsession",
    "prvAppendToflowsession",
    "prvCreateworkflowbinary",
    "prvWriteworkflowbinary",
    "prvAppendworkflowbinary",
    "prvAppendToworkflowbinary",
];

/// In lower case. `appendto` comes before `append`, which it starts with.
pub const ACTIONS: [&str; 8] = ["create", "read", "write", "delete", "appendto", "append", "assign", "share"];

/// The two parts of a privilege's name in lower case. `None` for one that is about no table.
pub fn action_and_table(privilege: &str) -> Option<(&'static str, &str)> {
    ACTIONS.into_iter().find_map(|action| Some((action, privilege.strip_prefix("prv")?.strip_prefix(action)?)))
}

/// Tables whose rows belong to the whole organization, as their privileges name them.
const ORGANIZATION_OWNED: [&str; 18] = [
    "appmodule",
    "attribute",
    "entity",
    "fieldsecurityprofile",
    "optionset",
    "organization",
    "pluginassembly",
    "plugintype",
    "publisher",
    "query",
    "relationship",
    "sdkmessage",
    "sdkmessageprocessingstep",
    "sdkmessageprocessingstepimage",
    "solution",
    "systemform",
    "transactioncurrency",
    "webresource",
];

/// Not every privilege that is about no table: Microsoft's own roles hold some of those at User depth.
const ORGANIZATION_WIDE: [&str; 4] = ["prvexporttoexcel", "prvflow", "prvpublishcustomization", "prvworkflowexecution"];

/// The shallowest depth that a privilege allows, as far as that is known without the environment.
pub fn least_depth(privilege: &str) -> Depth {
    let privilege = privilege.to_lowercase();
    match action_and_table(&privilege) {
        Some((_, table)) if ORGANIZATION_OWNED.contains(&table) => Depth::Organization,
        Some(("create" | "delete", "businessunit")) => Depth::ParentChild,
        Some((_, "role" | "team" | "user" | "businessunit")) => Depth::BusinessUnit,
        None if ORGANIZATION_WIDE.contains(&privilege.as_str()) => Depth::Organization,
        _ => Depth::User,
    }
}

/// The problem of a Role that would write its rules into one of Microsoft's roles.
pub fn never_edited(role: &str) -> Problem {
    let mut problem =
        Problem::new(Reason::Unsupported, "spec.externalName", format!("{role} is built in, and is never edited"));
    problem.help("include it as a BuiltinRole, and choose another externalName");
    problem
}
