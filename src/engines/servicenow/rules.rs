//! What ServiceNow can express.

use std::time::Duration;

use super::declared::{Declared, settle};
use super::{checks, decision};
use crate::api::{ActorKind, EngineSpec, GrantSpec, PolicySpec, RoleSpec, SubjectKind, Verb, WorkflowType};
use crate::grants::{Attributes, Decision, Findings, Holdings, Polling, ResolvedPolicy, Rules, Support, View};

pub struct ServiceNow;

static SUPPORT: Support = Support {
    product: "ServiceNow",
    block: "serviceNow",
    writes: true,
    observed_only: &["runAs"],
    caveat: Some("ServiceNow's playbooks are\nwritten only with `writePlaybookPermissions`."),
    role_subjects: &[SubjectKind::User, SubjectKind::Group, SubjectKind::ServiceUser, SubjectKind::Role],
    exclusive: true,
    restricting_roles: &[super::model::READ_ONLY],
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

    fn polling(&self, _: &EngineSpec) -> Option<Polling> {
        Some(Polling { default_interval: Duration::from_mins(1), requests: 4, requests_per_day: None })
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
        settle(decision::passes(&Declared { view, holder, policy: None }, role))
    }

    fn may(
        &self,
        view: View<'_>,
        holder: &Holdings<'_>,
        verb: Verb,
        kind: &str,
        policy: Option<&ResolvedPolicy<'_>>,
    ) -> Decision {
        settle(decision::may(&Declared { view, holder, policy }, verb, kind))
    }

    fn may_use(&self, _: View<'_>, _: &Holdings<'_>, _: &str) -> Decision {
        Decision::no(NO_ACTOR)
    }
}
