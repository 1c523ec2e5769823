//! What ServiceNow can express, and how it decides.

use super::checks;
use super::containment::Reached;
use super::model::{self, ADMIN, DEFINITION, FLOW, SECURITY_ADMIN, listed_verbs};
use crate::api::{ActorKind, EngineSpec, GrantSpec, PolicySpec, RoleSpec, SubjectKind, Verb, WORKFLOW, WorkflowType};
use crate::grants::{Attributes, Decision, Findings, Holdings, ResolvedPolicy, Rules, SubjectId, Support, View};

pub struct ServiceNow;

static SUPPORT: Support = Support {
    product: "ServiceNow",
    block: "serviceNow",
    writes: true,
    observed_only: &["runAs"],
    caveat: Some("ServiceNow's playbooks are\nwritten only with `writePlaybookPermissions`."),
    role_subjects: &[SubjectKind::User, SubjectKind::Group, SubjectKind::ServiceUser, SubjectKind::Role],
    workflow_types: &[WorkflowType::Flow, WorkflowType::ActivityDefinition],
    access: &[
        SubjectKind::User,
        SubjectKind::Group,
        SubjectKind::ServiceUser,
        SubjectKind::BuiltinRole,
        SubjectKind::Role,
    ],
    verbs: &[Verb::View, Verb::Run, Verb::Cancel, Verb::Restart, Verb::Edit],
    run_as: &[ActorKind::Initiator, ActorKind::System],
    service_users: true,
    ..Support::NOTHING
};

pub const NO_ACTOR: &str = "ServiceNow's flows run as their initiator or as the system, never as a chosen user";

impl Rules for ServiceNow {
    fn support(&self) -> &'static Support {
        &SUPPORT
    }

    fn empowers(&self, role: &RoleSpec) -> bool {
        role.gives_permissions() || super::model::is_custom(role)
    }

    fn instead_of(&self, field: &str) -> &'static str {
        match field {
            "rules" | "effect" | "conditions" | "depth" => {
                "a ServiceNow role only contains other roles: list them in includes, as BuiltinRole"
            }
            "subjects" => "that would change what a built-in role contains; name its users or groups",
            "type" => "leave it out for a playbook, or use Flow or ActivityDefinition",
            "owner" | "visibility" => "to limit who reaches a playbook, use access",
            "verbs" => "a playbook has view, run, cancel and restart; an activity definition has edit",
            "runAs" | "requires" | "consent" | "grantedTo" => NO_ACTOR,
            "credentialsSecretName" => "give the account a password or an OAuth client in ServiceNow",
            _ => "remove it",
        }
    }

    fn urls<'a>(&self, engine: &'a EngineSpec) -> Vec<(&'static str, &'a str)> {
        engine.service_now.iter().map(|instance| ("spec.serviceNow.url", instance.url.as_str())).collect()
    }

    fn check_engine(&self, engine: &EngineSpec, findings: &mut Findings) {
        checks::engine(engine, findings);
    }

    fn check_role(&self, role: &RoleSpec, findings: &mut Findings) {
        checks::role(role, findings);
    }

    fn check_policy(&self, policy: &PolicySpec, findings: &mut Findings) {
        checks::policy(policy, findings);
    }

    fn check_grant(&self, grant: &GrantSpec, findings: &mut Findings) {
        checks::name(&grant.service_user.name, "spec.serviceUser.name".to_owned(), findings);
    }

    fn holds(&self, view: View<'_>, holder: &Holdings<'_>, role: &str, _: &Attributes) -> Decision {
        if let Some((_, reach)) = holder.builtin_roles.get_key_value(role) {
            return Decision::yes(format!("holds {role}{}", reach.explain()));
        }
        let path = Reached::as_published(holder.builtin_roles.keys().map(String::as_str)).path(role);
        if let Some(reach) = path.first().and_then(|root| holder.builtin_roles.get(*root)) {
            let containment = format!("in ServiceNow's published tree, {}", path.join(" contains "));
            return Decision {
                allowed: true,
                because: vec![format!("holds {}{}", path[0], reach.explain()), containment],
            };
        }
        let custom = holder.roles.iter().filter(|held| model::is_custom(held.spec)).find(|held| {
            let resolved = view.role_without_audience(&held.entry.declared.key, &mut Findings::default());
            resolved.is_some_and(|resolved| resolved.external_name == role)
        });
        match (custom, holder.builtin_roles.get(ADMIN)) {
            (Some(held), _) => Decision::yes(format!("holds {role}{}", held.reach.explain())),
            (None, Some(reach)) if role != SECURITY_ADMIN => {
                Decision::yes(format!("is an admin{}, and admins pass every check for a role", reach.explain()))
            }
            _ => Decision::no(format!("no Role gives {} {role}, or a role that contains it", holder.subject.name)),
        }
    }

    fn may(
        &self,
        view: View<'_>,
        holder: &Holdings<'_>,
        verb: Verb,
        kind: &str,
        policy: Option<&ResolvedPolicy<'_>>,
    ) -> Decision {
        let holds = |role: &str| self.holds(view, holder, role, &Attributes::new());
        let unlisted = || Decision::no("no policy sets this workflow's access");
        decide(kind, verb, &holds, || listed(holder, verb, policy?, &holds)).unwrap_or_else(unlisted)
    }

    fn may_use(&self, _: View<'_>, _: &Holdings<'_>, _: &str) -> Decision {
        Decision::no(NO_ACTOR)
    }
}

fn listed(
    holder: &Holdings<'_>,
    verb: Verb,
    policy: &ResolvedPolicy<'_>,
    holds: &dyn Fn(&str) -> Decision,
) -> Option<Decision> {
    let is_held = |subject: &SubjectId| {
        holder.identities.contains(subject) || subject.kind == SubjectKind::BuiltinRole && holds(&subject.name).allowed
    };
    let mut entries = policy.access.as_ref()?.iter().filter_map(|(subject, verbs)| Some((subject, verbs.get(&verb)?)));
    Some(match entries.find(|(subject, _)| is_held(subject)) {
        Some((subject, reach)) => Decision::yes(format!("{} gives {verb} to {subject}{}", policy.key, reach.explain())),
        None => Decision::no(format!("{} does not give {verb} to {}", policy.key, holder.subject.name)),
    })
}

/// One decision for manifests and for a live instance. `listed` asks the workflow's own list, and gives `None` if that
/// does not settle it.
pub fn decide(
    kind: &str,
    verb: Verb,
    holds: &dyn Fn(&str) -> Decision,
    listed: impl FnOnce() -> Option<Decision>,
) -> Option<Decision> {
    let general = match (kind, verb) {
        (WORKFLOW, Verb::Edit | Verb::Delete) => Some("playbook.write"),
        (WORKFLOW, Verb::Cancel) => Some("pd_cancel"),
        (WORKFLOW, Verb::Restart) => Some("pd_restarter"),
        (DEFINITION, Verb::View) => Some("playbook.activity_def_read"),
        (DEFINITION, Verb::Delete) => Some("pd_content_author"),
        (FLOW, Verb::View | Verb::Edit | Verb::Delete) => Some("flow_designer"),
        _ => None,
    };
    let by_role = general.map(holds);
    if !listed_verbs(kind).contains(&verb) {
        return by_role.or_else(|| Some(Decision::no(format!("ServiceNow does not grant {verb} on a {kind}"))));
    }
    by_role.into_iter().chain([holds(ADMIN)]).find(|decision| decision.allowed).or_else(listed)
}
