//! What Dataverse can express, and what the manifests alone decide.

use std::time::Duration;

use super::declared::{Declared, DeclaredRow};
use super::{builtin, decide, group_teams, model, stock};
use crate::api::blocks::ColumnRule;
use crate::api::{
    ActorKind, EngineSpec, GrantSpec, IncludeKind, PolicySpec, Reason, RoleSpec, Rule, SubjectKind, Verb, WorkflowType,
};
use crate::grants::{Attributes, Decision, Findings, Holdings, Polling, ResolvedPolicy, Rules, Support, View};

pub struct Dataverse;

const PRINCIPALS_AND_ROLES: &[SubjectKind] =
    &[SubjectKind::User, SubjectKind::Group, SubjectKind::ServiceUser, SubjectKind::Role];

static SUPPORT: Support = Support {
    product: "Dataverse",
    block: "dataverse",
    writes: true,
    observed_only: &["runAs"],
    ignores_case: true,
    role_subjects: PRINCIPALS_AND_ROLES,
    rules: true,
    depth: true,
    exclusive: true,
    workflow_types: &[WorkflowType::DesktopFlow, WorkflowType::Machine, WorkflowType::MachineGroup],
    owner: &[SubjectKind::User, SubjectKind::Group, SubjectKind::ServiceUser],
    access: PRINCIPALS_AND_ROLES,
    verbs: &[Verb::View, Verb::Run, Verb::Edit, Verb::Delete, Verb::Share, Verb::Assign, Verb::Append, Verb::AppendTo],
    policies_weigh_holdings: true,
    run_as: &[ActorKind::Owner, ActorKind::Initiator],
    service_users: true,
    service_user_prefix: model::APPLICATION_PREFIX,
    consent: true,
    owner_is_actor: true,
    ..Support::NOTHING
};

impl Rules for Dataverse {
    fn support(&self) -> &'static Support {
        &SUPPORT
    }

    fn polling(&self, engine: &EngineSpec) -> Option<Polling> {
        let requests_per_day = engine.dataverse.as_ref().and_then(|it| it.requests_per_day);
        Some(Polling { default_interval: Duration::from_mins(1), requests: 2, requests_per_day })
    }

    fn instead_of(&self, field: &str) -> &'static str {
        match field {
            "effect" => "security roles only add up; leave the privilege out of every Role that the subject holds",
            "conditions" => "use depth, or share single flows with a WorkflowPolicy",
            "subjects" | "access" => "name users, teams or application users, or a Role that holds them",
            "owner" => "a row has one owner: a user, a team or an application user",
            "visibility" => "use access to share it; a Role with prvReadWorkflow at Organization depth sees every flow",
            "verbs" => "a share has view, run, edit, delete, share, assign, append and appendTo",
            "type" => "leave it out for a cloud flow, or use DesktopFlow, Machine or MachineGroup",
            "runAs" => "make the service user the owner; Owner and Initiator say whose connections a flow uses",
            "grantedTo" => "whoever may assign a flow can give it to any application user; use consent.namespaces",
            "credentialsSecretName" => "an application's credentials are issued by Microsoft Entra; remove it",
            _ => "remove it",
        }
    }

    fn urls<'a>(&self, engine: &'a EngineSpec) -> Vec<(&'static str, &'a str)> {
        let Some(connection) = &engine.dataverse else { return Vec::new() };
        let token_url = connection.token_url.as_deref().map(|url| ("spec.dataverse.tokenUrl", url));
        [("spec.dataverse.url", connection.url.as_str())].into_iter().chain(token_url).collect()
    }

    fn check_engine(&self, engine: &EngineSpec, findings: &mut Findings) {
        let Some(connection) = &engine.dataverse else { return };
        if url::Url::parse(&connection.url).is_ok_and(|url| url.path() != "/") {
            findings
                .problem(Reason::InvalidSpec, "spec.dataverse.url", "the environment's address has no path")
                .help("write it like https://contoso.crm.dynamics.com");
        }
        if !crate::api::is_object_name(&connection.tenant_id.to_lowercase()) {
            findings
                .problem(Reason::InvalidSpec, "spec.dataverse.tenantId", "this is neither a tenant's id nor its domain")
                .help("copy the directory (tenant) ID from the app registration");
        }
    }

    fn expand_block(&self, role: &RoleSpec, _: &mut Findings) -> Option<RoleSpec> {
        group_teams::with_teams_as_subjects(role)
    }

    fn check_role(&self, role: &RoleSpec, findings: &mut Findings) {
        for (i, rule) in role.rules.iter().enumerate() {
            check_rule(rule, &format!("spec.rules[{i}]"), findings);
        }
        for (i, rule) in columns(role).enumerate() {
            check_column(rule, &format!("spec.dataverse.columns[{i}]"), findings);
        }
        check_group_teams(role, findings);
        let for_services = |name| builtin::role(name).is_some_and(|role| role.name.ends_with("Application User"));
        for (i, include) in role.includes.iter().enumerate() {
            if include.kind == IncludeKind::BuiltinRole && for_services(&include.name) {
                let message = format!("{} is meant for Power Automate's own services", include.name);
                findings.warn(format!("spec.includes[{i}].name"), message);
            }
        }
        match role.external_name.as_deref() {
            Some(name) if builtin::role(name).is_some() || builtin::is_other_role(name) && !role.rules.is_empty() => {
                findings.problems.push(builtin::never_edited(name));
            }
            Some(name) if model::is_id(name) || model::is_caption(name) => findings
                .problem(Reason::InvalidSpec, "spec.externalName", "a role's name cannot start with an id")
                .help("choose another externalName"),
            _ => {}
        }
    }

    fn check_policy(&self, policy: &PolicySpec, findings: &mut Findings) {
        let owned_by_service = policy.owner.as_ref().is_some_and(|owner| owner.kind == SubjectKind::ServiceUser);
        for (i, selector) in policy.workflows.iter().enumerate() {
            let path = |field: &str| format!("spec.workflows[{i}].{field}");
            if selector.id.as_ref().is_some_and(|id| !model::is_id(id)) {
                findings
                    .problem(Reason::InvalidSpec, path("id"), "this is not an id as Dataverse writes it")
                    .help("write the GUID in lower case, with hyphens");
            }
            if owned_by_service && selector.is_glob() {
                let message = "a service user cannot own workflows by glob, since anyone can give one a matching name";
                findings.problem(Reason::InvalidSpec, path("name"), message).help("list each by id or exact name");
            }
            if policy.run_as.is_some() && selector.workflow_type.is_some() {
                findings
                    .problem(
                        Reason::Unsupported,
                        path("type"),
                        "runAs is about connections, which only cloud flows have",
                    )
                    .help("move this selector to a policy without runAs");
            }
        }
        if !policy.requires.is_empty() && !owned_by_service {
            findings
                .problem(Reason::Unsupported, "spec.requires", "requires is checked only for a service user")
                .help("make a ServiceUser the owner, or remove it");
        }
        let selects_flows =
            policy.workflows.iter().any(|selector| !model::RECORD_KINDS[2..].contains(&selector.object_kind()));
        for (i, entry) in policy.access.iter().flatten().enumerate() {
            let path = format!("spec.access[{i}].verbs");
            match [Verb::View, Verb::Run].map(|verb| entry.verbs.contains(&verb)) {
                [false, false] => findings.warn(path, "without view, this does not let them open it"),
                [true, false] if selects_flows => {
                    findings.warn(path, "view and run are one right in Dataverse: whoever can run flows can run these");
                }
                _ => {}
            }
        }
    }

    fn check_grant(&self, grant: &GrantSpec, findings: &mut Findings) {
        if grant.service_user.create == Some(true) && !model::is_id(&grant.service_user.name) {
            findings
                .problem(Reason::InvalidSpec, "spec.serviceUser.name", "an application user is created from its id")
                .help("give the application (client) ID of the app registration, in lower case");
        }
    }

    fn holds(&self, _: View<'_>, holder: &Holdings<'_>, permission: &str, with: &Attributes) -> Decision {
        let declared = Declared(holder);
        if model::parse_column(permission).is_none() {
            return declared.qualify(decide::holds(&declared, permission, with), stock::covers(permission));
        }
        let gives = |role: &RoleSpec| columns(role).flat_map(model::column_values).any(|value| value == permission);
        let reach = holder.roles.iter().find(|role| gives(role.spec)).map(|role| &role.reach);
        match reach.or_else(|| declared.as_administrator()) {
            Some(reach) => Decision::yes(format!("holds {permission}{}", reach.explain())),
            None => Decision::no(format!("no Role gives {} {permission}", holder.subject.name)),
        }
    }

    fn may(
        &self,
        _: View<'_>,
        holder: &Holdings<'_>,
        verb: Verb,
        kind: &str,
        policy: Option<&ResolvedPolicy<'_>>,
    ) -> Decision {
        let declared = Declared(holder);
        declared.qualify(decide::may(&declared, verb, &DeclaredRow { holder, kind, policy }), true)
    }

    fn may_use(&self, _: View<'_>, _: &Holdings<'_>, _: &str) -> Decision {
        Decision::no(NO_USE)
    }
}

pub const NO_USE: &str = "Dataverse has no right to use an application user; ask who may assign the flow";

pub fn columns(role: &RoleSpec) -> impl Iterator<Item = &ColumnRule> {
    role.dataverse.iter().flat_map(|block| block.columns.iter().flatten())
}

fn is_identifier(text: &str) -> bool {
    text.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

fn check_rule(rule: &Rule, path: &str, findings: &mut Findings) {
    if rule.depth.is_none() {
        findings
            .problem(Reason::InvalidSpec, path, "a Dataverse rule needs a depth")
            .help("set depth to User, BusinessUnit, ParentChild or Organization");
    }
    for (i, name) in rule.permissions.iter().enumerate() {
        let (path, least) = (format!("{path}.permissions[{i}]"), builtin::least_depth(name));
        if !is_identifier(name) || !name.to_lowercase().starts_with("prv") {
            findings
                .problem(Reason::InvalidSpec, path, format!("{name} is not a privilege's name"))
                .help("write it like prvReadWorkflow, with no wildcard");
        } else if let Some(depth) = rule.depth.filter(|depth| *depth < least) {
            findings
                .problem(Reason::Unsupported, path, format!("{name} cannot be held at {depth:?} depth"))
                .help(format!("the least that it allows is {least:?}"));
        }
    }
}

fn check_group_teams(role: &RoleSpec, findings: &mut Findings) {
    let mut seen = Vec::new();
    for (i, team) in group_teams::declared_by(role).enumerate() {
        let (path, key) =
            (format!("spec.dataverse.groupTeams[{i}]"), (&team.group, team.membership.unwrap_or_default()));
        if !model::is_id(&team.group) {
            findings
                .problem(Reason::InvalidSpec, format!("{path}.group"), "this is not a group's object id")
                .help("copy it from Microsoft Entra, in lower case and with hyphens");
        } else if seen.contains(&key) {
            findings
                .problem(Reason::InvalidSpec, path, "a group has only one team for each membership")
                .help("remove this entry");
        }
        seen.push(key);
    }
}

fn check_column(rule: &ColumnRule, path: &str, findings: &mut Findings) {
    for (field, name) in [("table", &rule.table), ("column", &rule.column)] {
        if !is_identifier(name) || name.contains(char::is_uppercase) {
            findings
                .problem(Reason::InvalidSpec, format!("{path}.{field}"), format!("{name:?} is not a logical name"))
                .help("use lower-case letters, digits and _");
        }
    }
}
