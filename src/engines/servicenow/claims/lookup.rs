//! Finds what a resource names, and reports what is wrong with it.

use crate::api::{Reason, SubjectKind};
use crate::engines::servicenow::containment::published_roles;
use crate::engines::servicenow::model::{
    GROUP, IS_AMBIGUOUS, IS_DISABLED, IS_MACHINE, MANAGED_FOR, ROLE, SERVICE_USER, USER,
};
use crate::grants::{ResolvedRole, SubjectId, did_you_mean};
use crate::plan::{Context, Desired, Lookup, Target};

/// Whether something can be granted, or granted to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fit {
    Usable,
    /// It does not exist, and we are about to make it.
    Planned,
    /// What it has already stays.
    Unusable,
}

/// The user, service user or group that a subject names. `None` if there is none, or that is not known yet.
pub fn identity(cx: Context<'_>, subject: &SubjectId, path: &str, desired: &mut Desired) -> Option<(Target, Fit)> {
    let name = &subject.name;
    let kind = match subject.kind {
        SubjectKind::ServiceUser => return service_user(cx, name, path, desired),
        SubjectKind::Group => GROUP,
        _ => USER,
    };
    let (reason, message, help, found) = match &desired.find(cx, kind, name)?[..] {
        [(target, user)] if user.is(IS_MACHINE) => {
            let message = format!("{name} is a web-service-only account");
            (Reason::Unsupported, message, "write kind: ServiceUser", Some((target.clone(), Fit::Unusable)))
        }
        [(target, object)] => {
            if object.is(IS_DISABLED) {
                desired.findings.warn(path, format!("the {kind} {name} is inactive or locked out"));
            }
            return Some((target.clone(), Fit::Usable));
        }
        [] => {
            let help = if kind == USER { "give the User ID, in its exact case" } else { "mind its case" };
            (Reason::ReferenceNotFound, format!("ServiceNow has no {kind} {name}"), help, None)
        }
        _ => (Reason::Conflict, format!("ServiceNow has several {kind}s named {name}"), "rename all but one", None),
    };
    desired.findings.problem(reason, path, message).help(help);
    found
}

pub fn service_user(cx: Context<'_>, name: &str, path: &str, desired: &mut Desired) -> Option<(Target, Fit)> {
    let target = Target::new(SERVICE_USER, name);
    let fit = match desired.object(cx, &target) {
        Lookup::Unknown => return None,
        Lookup::Assumed => Fit::Usable,
        Lookup::Found(account) if account.is(IS_MACHINE) => Fit::Usable,
        Lookup::Found(_) => {
            let message = format!("{name} can sign in like a person, so it is no service user");
            desired.findings.problem(Reason::Unsupported, path, message).help("switch on Web service access only");
            Fit::Unusable
        }
        Lookup::Absent if desired.expects_service_user(cx, name) => Fit::Planned,
        Lookup::Absent => {
            let help = "give its User ID, or have a ServiceUserGrant create it";
            desired
                .findings
                .problem(Reason::ReferenceNotFound, path, format!("ServiceNow has no user {name}"))
                .help(help);
            return None;
        }
    };
    Some((target, fit))
}

pub fn builtin_role(cx: Context<'_>, name: &str, path: &str, desired: &mut Desired) -> Fit {
    match desired.object(cx, &Target::new(ROLE, name)) {
        Lookup::Assumed => return Fit::Usable,
        Lookup::Found(role) if !role.is(IS_AMBIGUOUS) => return Fit::Usable,
        Lookup::Found(_) => {
            desired.findings.problem(Reason::Conflict, path, format!("ServiceNow has several roles named {name}"));
        }
        Lookup::Absent => desired
            .findings
            .problem(Reason::ReferenceNotFound, path, format!("ServiceNow has no role {name}"))
            .help(did_you_mean(name, published_roles()).unwrap_or_default()),
        Lookup::Unknown => {}
    }
    Fit::Unusable
}

/// The role that stands for a Role in the instance. It is never one that someone else made.
pub fn custom_role(cx: Context<'_>, role: &ResolvedRole<'_>, path: &str, desired: &mut Desired) -> Fit {
    let (name, namespace) = (&role.external_name, &role.key.namespace);
    // Scripts check roles by name, so making one with a name of one's choice can be as good as being granted it.
    let usual = format!("flowgrant.{namespace}.{}", role.key.name);
    if *name != usual && !role.tenancy.allows_builtin_role(name) {
        let message = format!("namespace {namespace} may not make a role named {name}");
        let help = format!("use {usual}, or the Engine's owner can add it to limits.builtinRoles");
        desired.findings.problem(Reason::Forbidden, path, message).help(help);
        return Fit::Unusable;
    }
    let stored = match desired.object(cx, &Target::new(ROLE, name)) {
        Lookup::Assumed => return Fit::Usable,
        Lookup::Found(stored) => stored,
        Lookup::Absent => return Fit::Planned,
        Lookup::Unknown => return Fit::Unusable,
    };
    if stored.scalar(MANAGED_FOR) == Some(namespace) && !stored.is(IS_AMBIGUOUS) {
        return Fit::Usable;
    }
    let message = format!("ServiceNow has a role {name} that flowgrant did not make for namespace {namespace}");
    desired.findings.problem(Reason::Conflict, path, message).help("choose another externalName");
    Fit::Unusable
}
