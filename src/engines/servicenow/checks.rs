//! Mistakes that show within one spec.

use std::collections::BTreeSet;

use super::containment::{Reached, published_roles};
use super::model::{
    self, ADMIN, DEFINITION, FLOW, NOBODY, PLAYBOOK_ADMIN, PUBLIC, READ_ONLY, SECURITY_ADMIN, listed_verbs,
};
use super::query;
use crate::api::blocks::ContentFilter;
use crate::api::{Access, EngineSpec, IncludeKind, PolicySpec, Reason, RoleSpec, SubjectKind, Verb, WORKFLOW};
use crate::grants::{Findings, Problem};

pub fn engine(engine: &EngineSpec, findings: &mut Findings) {
    let list = engine.service_now.as_ref().and_then(|instance| instance.required_roles.as_ref());
    if let Some(list) = list.filter(|list| !query::is_identifier(&list.column)) {
        findings
            .problem(Reason::InvalidSpec, "spec.serviceNow.requiredRoles.column", not_a("column", &list.column))
            .help("give its name, such as required_roles, and not its label");
    }
}

fn not_a(what: &str, text: &str) -> String {
    format!("{text:?} is not a {what}'s name")
}

pub fn name(name: &str, path: String, findings: &mut Findings) {
    if let Some(cause) = query::objection(name) {
        let message = format!("{name:?} cannot be looked up: {cause}");
        findings.problem(Reason::InvalidSpec, path, message).help("rename it in ServiceNow");
    }
}

pub fn elevated(path: &str, what: &str) -> Problem {
    let mut problem = Problem::new(Reason::Unsupported, path, format!("{what} needs an elevated session to grant"));
    problem.help("no API elevates a session; grant it by hand");
    problem
}

pub fn group_as_member(path: &str, group: &str) -> Problem {
    let message = format!("only users can join serviceNow.group, and {group} is a group");
    let mut problem = Problem::new(Reason::Unsupported, path, message);
    problem.help("name it in a Role without serviceNow.group, which gives it the roles directly");
    problem
}

pub fn role(role: &RoleSpec, findings: &mut Findings) {
    for (i, subject) in role.subjects.iter().enumerate() {
        name(&subject.name, format!("spec.subjects[{i}].name"), findings);
    }
    for (i, include) in role.includes.iter().enumerate().filter(|(_, it)| it.kind == IncludeKind::BuiltinRole) {
        builtin_role(&include.name, format!("spec.includes[{i}].name"), findings);
    }
    match role.external_name.as_deref() {
        Some(name) if !query::is_word(name) => findings
            .problem(Reason::InvalidSpec, "spec.externalName", not_a("role", name))
            .help("use letters, digits, dots, - and _"),
        Some(name) if Reached::as_published([PLAYBOOK_ADMIN, ADMIN, SECURITY_ADMIN]).has(name) => findings
            .problem(Reason::Conflict, "spec.externalName", "ServiceNow has a role of this name already")
            .help("to grant that role, include it"),
        // Not every release has each of these.
        Some(name) if published_roles().chain([PUBLIC, NOBODY, READ_ONLY]).any(|role| role == name) => {
            findings.warn("spec.externalName", "ServiceNow ships a role of this name; to grant that role, include it");
        }
        _ => {}
    }
    if let Some(group) = model::group_of(role) {
        name(&group.name, "spec.serviceNow.group.name".to_owned(), findings);
        for (i, _) in role.subjects.iter().enumerate().filter(|(_, subject)| subject.kind == SubjectKind::Group) {
            findings.problems.push(group_as_member(&format!("spec.subjects[{i}].kind"), &role.subjects[i].name));
        }
    }
    let mut names = BTreeSet::new();
    for (i, filter) in role.service_now.iter().flat_map(|block| &block.content_filters).enumerate() {
        let path = format!("spec.serviceNow.contentFilters[{i}]");
        if !names.insert(filter.name.to_lowercase()) {
            findings.problem(Reason::InvalidSpec, format!("{path}.name"), "another filter has this name");
        }
        content_filter(filter, &path, findings);
    }
}

fn builtin_role(role: &str, path: String, findings: &mut Findings) {
    // The summary on the vendor's page drops the underscores, and people copy from it.
    let bare = |name: &str| name.replace('_', "").to_lowercase();
    if role == SECURITY_ADMIN {
        findings.problems.push(elevated(&path, role));
    } else if Reached::as_published([role]).has("flow_designer") {
        findings.warn(path, format!("{role} amounts to admin, since its holders can make a flow run as the system"));
    } else if let Some(meant) = published_roles().find(|known| *known != role && bare(known) == bare(role)) {
        findings.warn(path, format!("{role} is not one of Workflow Studio's published roles; did you mean {meant}?"));
    } else {
        name(role, path, findings);
    }
}

fn content_filter(filter: &ContentFilter, path: &str, findings: &mut Findings) {
    if !query::is_word(&filter.name) {
        findings
            .problem(Reason::InvalidSpec, format!("{path}.name"), not_a("filter", &filter.name))
            .help("use letters, digits, dots, - and _");
    }
    if !query::is_identifier(&filter.table) {
        findings
            .problem(Reason::InvalidSpec, format!("{path}.table"), not_a("table", &filter.table))
            .help("write it like sys_pd_activity_definition");
    }
    for (field, conditions) in
        [("conditions", &filter.conditions[..]), ("anyOf", filter.any_of.as_deref().unwrap_or_default())]
    {
        for (i, cause) in conditions.iter().enumerate().filter_map(|(i, it)| Some((i, query::term(it).err()?))) {
            findings.problem(Reason::InvalidSpec, format!("{path}.{field}[{i}]"), cause);
        }
    }
}

pub fn policy(policy: &PolicySpec, findings: &mut Findings) {
    let kinds: BTreeSet<&str> = policy.workflows.iter().map(crate::api::Selector::object_kind).collect();
    if policy.run_as.is_some() && kinds.iter().any(|kind| *kind != FLOW) {
        findings
            .problem(Reason::Unsupported, "spec.runAs", "only a flow has a run-as setting")
            .help("give each selector type: Flow");
    }
    let Some(access) = &policy.access else { return };
    if kinds.contains(FLOW) {
        findings
            .problem(Reason::Unsupported, "spec.access", "a flow has no list of who may reach it")
            .help("put flows in a policy of their own, with runAs only");
    }
    for (i, entry) in access.iter().enumerate() {
        let path = format!("spec.access[{i}]");
        name(&entry.name, format!("{path}.name"), findings);
        if entry.kind == SubjectKind::BuiltinRole && entry.name == PUBLIC {
            findings.warn(format!("{path}.name"), "everyone passes a check for public, even without signing in");
        }
        for kind in kinds.iter().filter(|kind| **kind != FLOW) {
            access_entry(kind, entry, access, &path, findings);
        }
    }
}

fn access_entry(kind: &str, entry: &Access, access: &[Access], path: &str, findings: &mut Findings) {
    let (what, help) = if kind == WORKFLOW {
        ("playbook", "it has view, run, cancel and restart; playbook.write lets people edit every playbook")
    } else {
        ("activity definition", "it has edit, which lets people edit the playbooks that use it")
    };
    if let Some(verb) = entry.verbs.iter().find(|verb| !listed_verbs(kind).contains(verb)) {
        let message = format!("ServiceNow does not grant {verb} on one {what}");
        return findings.problem(Reason::Unsupported, format!("{path}.verbs"), message).help(help);
    }
    let lasts = |other: &Access| other.span().within(entry.span()) == entry.span();
    let views = |other: &Access| {
        (other.kind, &other.name, &other.namespace) == (entry.kind, &entry.name, &entry.namespace)
            && other.verbs.contains(&Verb::View)
            && lasts(other)
    };
    if kind == WORKFLOW && !access.iter().any(views) {
        let message = "a playbook's other permissions work only while the same subject has view";
        findings.problem(Reason::Unsupported, format!("{path}.verbs"), message).help("add view");
    }
    if kind == DEFINITION && !matches!(entry.kind, SubjectKind::BuiltinRole | SubjectKind::Role) {
        findings
            .problem(Reason::Unsupported, format!("{path}.kind"), "an activity definition requires only roles")
            .help("name a BuiltinRole, or a Role that has an externalName");
    }
}
