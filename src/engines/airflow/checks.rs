//! The mistakes in a spec that can be seen without asking Airflow.

use jiff::Timestamp;

use super::model::{self, Scope};
use super::names::{self, HASH_MARK, MAX_ROLE_NAME_LENGTH};
use super::permissions::{self, ACTIONS, ADMIN, BUILTIN_ROLES, PUBLIC, SELF_GRANTING};
use crate::api::blocks::PERMISSION_CACHE_RANGE;
use crate::api::{
    Access, EngineSpec, GrantSpec, IncludeKind, PolicySpec, Reason, RoleSpec, SubjectKind, Verb, is_object_name,
};
use crate::grants::{Findings, did_you_mean, glob, listing};

/// They reach every DAG, or all of Airflow, whatever `limits.workflows` says.
fn far_reaching() -> impl Iterator<Item = String> {
    let on = |resource| ACTIONS[..4].iter().map(move |action| format!("{resource}.{action}"));
    ["DAGs", "Users", "Roles"].into_iter().flat_map(on).chain(["Assets.can_create".to_owned()])
}

pub fn engine(engine: &EngineSpec, findings: &mut Findings) {
    if engine.airflow.as_ref().is_some_and(|airflow| airflow.cache_time().is_none()) {
        findings.problem(Reason::InvalidSpec, "spec.airflow.permissionCache", PERMISSION_CACHE_RANGE);
    }
    for (i, tenant) in engine.tenants.iter().enumerate() {
        let Some(limits) = &tenant.limits else { continue };
        let permissions = far_reaching().filter(|it| glob::any(&limits.permissions, it));
        let roles = BUILTIN_ROLES.into_iter().filter(|it| *it != PUBLIC && glob::any(&limits.builtin_roles, it));
        for (field, admitted) in [("permissions", listing(permissions, 13)), ("builtinRoles", listing(roles, 4))] {
            if !admitted.is_empty() {
                let namespaces = listing(&tenant.namespaces, 3);
                let message = format!("{namespaces} may grant {admitted}, and so reach beyond limits.workflows");
                findings.warn(format!("spec.tenants[{i}].limits.{field}"), message);
            }
        }
    }
}

pub fn role(role: &RoleSpec, findings: &mut Findings) {
    for (i, rule) in role.rules.iter().enumerate() {
        for (j, name) in rule.permissions.iter().enumerate() {
            permission(name, format!("spec.rules[{i}].permissions[{j}]"), findings);
        }
    }
    for (i, include) in role.includes.iter().enumerate().filter(|(_, it)| it.kind == IncludeKind::BuiltinRole) {
        builtin_role(&include.name, &format!("spec.includes[{i}].name"), findings);
    }
    if let Some((reason, message, help)) = role.external_name.as_deref().and_then(refuse_external_name) {
        findings.problem(reason, "spec.externalName", message).help(help);
    }
}

pub fn permission(permission: &str, path: String, findings: &mut Findings) {
    let (resource, action) = permissions::split(permission).unwrap_or_default();
    if Scope::of_resource(permission).is_some() {
        findings
            .problem(Reason::Unsupported, path, format!("{permission} is a right on one DAG, which a Role cannot give"))
            .help("name this Role in a WorkflowPolicy for that DAG");
    } else if !ACTIONS.contains(&action) || resource.contains('*') {
        let help = did_you_mean(action, ACTIONS).filter(|_| !ACTIONS.contains(&action));
        findings
            .problem(Reason::InvalidSpec, path, format!("{permission} is not an Airflow permission"))
            .help(help.unwrap_or_else(|| "write it like DAG Runs.can_read, with no wildcard".to_owned()));
    } else if !permissions::resources().any(|known| known == resource) {
        let help = did_you_mean(resource, permissions::resources()).map(|help| format!("; {help}")).unwrap_or_default();
        findings.warn(path, format!("{resource} is not a resource that flowgrant knows, so Airflow may lack it{help}"));
    } else if SELF_GRANTING.contains(&permission) {
        findings.warn(path, format!("whoever has {permission} can make themselves an admin"));
    }
}

/// Why a Role cannot have this name in Airflow, and what to do about that.
pub fn refuse_external_name(name: &str) -> Option<(Reason, String, &'static str)> {
    let lower = name.to_lowercase();
    // Which Role may have a name of the form `flowgrant.NAMESPACE.NAME` is checked with the other conflicts.
    let is_reserved = names::is_derived(&lower) && (lower != name || names::role_behind(name).is_none());
    Some(if BUILTIN_ROLES.iter().any(|builtin| builtin.eq_ignore_ascii_case(name)) {
        (Reason::Conflict, format!("{name} is one of Airflow's built-in roles"), "to grant that role, include it")
    } else if is_reserved {
        let message = format!("{name} has the form of flowgrant's own names, which may hold a {HASH_MARK} and a hash");
        (Reason::InvalidSpec, message, "choose a name that does not start with flowgrant.")
    } else if name.chars().count() > MAX_ROLE_NAME_LENGTH {
        let message = format!("Airflow's database holds no role name of over {MAX_ROLE_NAME_LENGTH} characters");
        (Reason::InvalidSpec, message, "shorten it")
    } else if !names::is_addressable(name) {
        let message = format!("Airflow's API could create a role {name}, but never change or delete it");
        (Reason::InvalidSpec, message, "use no /, and more than dots")
    } else {
        return None;
    })
}

fn builtin_role(name: &str, path: &str, findings: &mut Findings) {
    if names::is_derived(&name.to_lowercase()) {
        findings
            .problem(Reason::InvalidSpec, path, format!("flowgrant made the role {name}, so it is no BuiltinRole"))
            .help("name the Role or the User that it stands for");
    } else if let Some(builtin) = BUILTIN_ROLES.iter().find(|it| it.eq_ignore_ascii_case(name) && **it != name) {
        findings.warn(path, format!("role names are case-sensitive, so {name} is not the built-in {builtin}"));
    }
}

pub fn policy(policy: &PolicySpec, findings: &mut Findings) {
    let access = policy.access.as_deref().unwrap_or_default();
    for (i, entry) in access.iter().enumerate() {
        let path = format!("spec.access[{i}].name");
        match (entry.kind, entry.name.as_str()) {
            (SubjectKind::BuiltinRole, PUBLIC) => {
                findings.warn(path, "where [fab] auth_role_public names Public, this needs no login at all");
            }
            (SubjectKind::BuiltinRole, ADMIN) => findings.warn(path, "Admin reaches every DAG, so this adds nothing"),
            (SubjectKind::BuiltinRole, name) => builtin_role(name, &path, findings),
            _ => {}
        }
        for (j, verb) in entry.verbs.iter().enumerate() {
            let lacking = model::companions(*verb).iter().filter(|it| !has_for_as_long(access, entry, **it));
            let lacking = listing(lacking, 2).replace(", ", " and ");
            if !lacking.is_empty() {
                let message = format!("Airflow cannot give {verb} without {lacking}; edit lets them pause the DAG");
                findings
                    .problem(Reason::Unsupported, format!("spec.access[{i}].verbs[{j}]"), message)
                    .help(format!("give {} {lacking} too, for at least as long", entry.name));
            }
        }
    }
}

/// Whether the subject of `entry` has `verb` until that entry expires.
fn has_for_as_long(access: &[Access], entry: &Access, verb: Verb) -> bool {
    let until = |entry: &Access| entry.expires_at.unwrap_or(Timestamp::MAX);
    let is_same_name = |other: &Access| {
        other.name == entry.name || entry.kind == SubjectKind::User && other.name.eq_ignore_ascii_case(&entry.name)
    };
    access.iter().any(|other| {
        other.verbs.contains(&verb)
            && (other.kind, &other.namespace) == (entry.kind, &entry.namespace)
            && is_same_name(other)
            && until(other) >= until(entry)
    })
}

pub fn grant(grant: &GrantSpec, findings: &mut Findings) {
    let (name, creates) = (&grant.service_user.name, grant.service_user.create == Some(true));
    if creates && !(is_object_name(name) && name.len() <= 63) {
        findings
            .problem(Reason::InvalidSpec, "spec.serviceUser.name", format!("{name} cannot name a new service user"))
            .help("use at most 63 lower-case letters, digits, - and .");
    }
    match (creates, &grant.credentials_secret_name) {
        (true, None) => findings.warn("spec", "without credentialsSecretName, nobody learns the account's password"),
        (false, Some(_)) => findings
            .problem(
                Reason::Unsupported,
                "spec.credentialsSecretName",
                "Airflow shows no password, and flowgrant sets only those of accounts that it made",
            )
            .help("set create: true, or remove it"),
        _ => {}
    }
}
