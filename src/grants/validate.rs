//! Mistakes that can be seen within one object, on any engine. The CRDs' CEL rules refuse most of them at
//! `kubectl apply`, in the same words.

use url::{Host, Url};

use super::{Findings, Rules};
use crate::api::{self, EngineSpec, GrantSpec, PolicySpec, Reason, RoleSpec, Spec, SubjectKind};

pub fn check_spec(spec: &Spec) -> Findings {
    let mut findings = Findings::default();
    match spec {
        Spec::Role(role) => check_role(role, &mut findings),
        Spec::Policy(policy) => check_policy(policy, &mut findings),
        Spec::Grant(grant) => check_grant(grant, &mut findings),
    }
    let (field, spans) = spec.spans();
    for (i, span) in spans.into_iter().enumerate() {
        if span.starts_at.is_some_and(|start| span.is_over(start)) {
            findings.problem(Reason::InvalidSpec, format!("spec.{field}[{i}].startsAt"), api::START_BEFORE_EXPIRY);
        }
    }
    findings
}

/// Checks an Engine's spec. `rules` are those of its connection block, if it gives exactly one.
pub fn check_engine(engine: &EngineSpec, rules: Option<&dyn Rules>) -> Findings {
    let mut findings = Findings::default();
    if engine.scan_interval().is_none() {
        findings.problem(Reason::InvalidSpec, "spec.interval", api::INTERVAL_RANGE);
    }
    if engine.poll_interval.is_some() && engine.declared_poll_interval().is_none() {
        findings.problem(Reason::InvalidSpec, "spec.pollInterval", api::POLL_INTERVAL_RANGE);
    }
    if engine.tenants.is_empty() {
        findings.warn("spec", "the Engine has no tenants, so no namespace may use it");
    }
    let Some(rules) = rules else {
        findings.problem(Reason::InvalidSpec, "spec", api::ONE_CONNECTION);
        return findings;
    };
    if rules.polling(engine).is_none() && engine.declared_poll_interval().is_some_and(|interval| !interval.is_zero()) {
        let message =
            format!("{} cannot say what has changed, so only scans find a change by hand", rules.support().product);
        findings.warn("spec.pollInterval", message);
    }
    for (i, tenant) in engine.tenants.iter().enumerate().filter(|_| !rules.support().depth) {
        if tenant.limits.as_ref().is_some_and(|limits| limits.depth.is_some()) {
            let message = format!("{} has no depths, so this limits nothing", rules.support().product);
            findings.warn(format!("spec.tenants[{i}].limits.depth"), message);
        }
    }
    for (path, url) in rules.urls(engine) {
        if let Err((message, help)) = check_url(url, engine.allow_insecure_http == Some(true)) {
            findings.problem(Reason::InvalidSpec, path, message).help(help);
        }
    }
    rules.check_engine(engine, &mut findings);
    findings
}

/// Checks an engine's URL. The messages never repeat it, since it might hold a password.
fn check_url(url: &str, allow_insecure: bool) -> Result<(), (&'static str, &'static str)> {
    let not_http = ("this is not an http or https URL", "write it like https://engine.example.com");
    let url = Url::parse(url).map_err(|_| not_http)?;
    let local = match url.host().ok_or(not_http)? {
        Host::Domain(name) => {
            name == "localhost" || [".svc", ".svc.cluster.local"].iter().any(|suffix| name.ends_with(suffix))
        }
        Host::Ipv4(address) => address.is_loopback(),
        Host::Ipv6(address) => address.is_loopback(),
    };
    if !url.username().is_empty() || url.password().is_some() || url.query().is_some() || url.fragment().is_some() {
        return Err(("the URL must have no user, password, query or fragment", "credentials belong in the Secret"));
    }
    match url.scheme() {
        "https" => Ok(()),
        "http" if local || allow_insecure => Ok(()),
        "http" => Err(("plain HTTP would send the credentials in clear", "use https, or set allowInsecureHttp: true")),
        _ => Err(not_http),
    }
}

/// Refuses text that an engine might trim or split, since it would then name someone other than the reviewer saw.
fn check_text(text: &str, path: impl FnOnce() -> String, findings: &mut Findings) {
    if text.trim() != text || text.chars().any(char::is_control) {
        let message = format!("{text:?} has a control character, or a space at either end");
        findings.problem(Reason::InvalidSpec, path(), message).help("remove it");
    }
}

fn check_subject(
    kind: SubjectKind,
    name: &str,
    namespace: Option<&String>,
    path: impl Fn() -> String,
    findings: &mut Findings,
) {
    check_text(name, || format!("{}.name", path()), findings);
    if namespace.is_some() && kind != SubjectKind::Role {
        findings
            .problem(Reason::InvalidSpec, format!("{}.namespace", path()), api::NAMESPACE_ONLY_FOR_ROLES)
            .help("remove it");
    }
    if name.contains('*') {
        let message = format!("a subject's name is not a glob, so {name} would match nobody");
        findings
            .problem(Reason::InvalidSpec, format!("{}.name", path()), message)
            .help("name each subject, or a Role that holds them");
    }
}

fn check_role(role: &RoleSpec, findings: &mut Findings) {
    for (i, subject) in role.subjects.iter().enumerate() {
        check_subject(
            subject.kind,
            &subject.name,
            subject.namespace.as_ref(),
            || format!("spec.subjects[{i}]"),
            findings,
        );
        if role.is_temporary() && subject.expires_at.is_none() {
            findings
                .problem(Reason::InvalidSpec, format!("spec.subjects[{i}]"), api::TEMPORARY_NEEDS_EXPIRY)
                .help("add expiresAt, or name this subject in a Role that is not temporary");
        }
    }
    for (i, include) in role.includes.iter().enumerate() {
        check_subject(
            include.kind.into(),
            &include.name,
            include.namespace.as_ref(),
            || format!("spec.includes[{i}]"),
            findings,
        );
    }
    for (i, rule) in role.rules.iter().enumerate() {
        for (j, permission) in rule.permissions.iter().enumerate() {
            check_text(permission, || format!("spec.rules[{i}].permissions[{j}]"), findings);
        }
        for (j, condition) in rule.conditions.iter().enumerate() {
            if !condition.operator.takes_list() && condition.values.len() != 1 {
                findings.problem(
                    Reason::InvalidSpec,
                    format!("spec.rules[{i}].conditions[{j}].values"),
                    api::ONE_VALUE,
                );
            }
        }
    }
    if let Some(name) = &role.external_name {
        check_text(name, || "spec.externalName".to_owned(), findings);
    }
}

fn check_policy(policy: &PolicySpec, findings: &mut Findings) {
    let names_actor = policy.run_as.as_ref().is_some_and(|run_as| run_as.name.is_some());
    for (i, selector) in policy.workflows.iter().enumerate() {
        if [&selector.name, &selector.id, &selector.tag].into_iter().flatten().count() != 1 {
            findings.problem(Reason::InvalidSpec, format!("spec.workflows[{i}]"), api::ONE_CRITERION);
        }
        if selector.tag.as_ref().is_some_and(|tag| tag.contains('*')) {
            findings
                .problem(Reason::InvalidSpec, format!("spec.workflows[{i}].tag"), "a tag is not a glob")
                .help("give one selector for each tag");
        }
        if selector.id.as_ref().is_some_and(|id| !id.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))) {
            let message = "an id has only letters, digits, -, _ and .";
            findings
                .problem(Reason::InvalidSpec, format!("spec.workflows[{i}].id"), message)
                .help("to match by name or glob, use name");
        }
        if names_actor && selector.is_glob() {
            let path = format!("spec.workflows[{i}].name");
            findings
                .problem(Reason::InvalidSpec, path, api::NO_GLOB_WITH_ACTOR)
                .help("list each workflow by id or exact name");
        }
    }
    for (i, entry) in policy.access.iter().flatten().enumerate() {
        check_subject(entry.kind, &entry.name, entry.namespace.as_ref(), || format!("spec.access[{i}]"), findings);
    }
    if let Some(owner) = &policy.owner {
        check_subject(owner.kind, &owner.name, owner.namespace.as_ref(), || "spec.owner".to_owned(), findings);
    }
    if let Some(run_as) = &policy.run_as {
        match (run_as.kind.identity(), &run_as.name) {
            (Some(kind), Some(name)) => check_subject(kind, name, None, || "spec.runAs".to_owned(), findings),
            (None, None) => {}
            _ => _ = findings.problem(Reason::InvalidSpec, "spec.runAs", api::ACTOR_NAME),
        }
    }
    if !policy.requires.is_empty() && !names_actor && policy.owner.is_none() {
        findings.problem(Reason::InvalidSpec, "spec.requires", api::REQUIRES_NEEDS_ACTOR);
    }
    let manages = policy.owner.is_some()
        || policy.visibility.is_some()
        || policy.access.is_some()
        || policy.run_as.is_some()
        || policy.archived.or(policy.show_on_home_page).is_some();
    if !manages {
        findings.warn("spec", "the policy sets nothing, so it restricts nobody; to allow nobody, write access: []");
    }
}

fn check_grant(grant: &GrantSpec, findings: &mut Findings) {
    check_subject(SubjectKind::ServiceUser, &grant.service_user.name, None, || "spec.serviceUser".to_owned(), findings);
    for (i, subject) in grant.granted_to.iter().enumerate() {
        check_subject(
            subject.kind,
            &subject.name,
            subject.namespace.as_ref(),
            || format!("spec.grantedTo[{i}]"),
            findings,
        );
    }
    if grant.credentials_secret_name.as_ref().is_some_and(|name| !api::is_object_name(name)) {
        findings
            .problem(Reason::InvalidSpec, "spec.credentialsSecretName", "this cannot be a Secret's name")
            .help(api::OBJECT_NAME_FORM);
    }
}
