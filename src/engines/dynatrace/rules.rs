//! What Dynatrace can express, and how it decides.

use std::collections::BTreeSet;

use super::block;
use super::checks::Check;
use super::evaluation::{Request, declared};
use super::model::{DENY, OWNERS, USE};
use super::permissions::{self, ADMIN, SERVICE_USER_EMAIL, USE_SERVICE_USER};
use crate::api::{ActorKind, EngineSpec, GrantSpec, PolicySpec, Reason, RoleSpec, SubjectKind, Verb, Visibility};
use crate::grants::{Attributes, Decision, Findings, Holdings, ResolvedPolicy, Rules, Support, Tenancy, View, listing};

pub struct Dynatrace;

const SUBJECTS: &[SubjectKind] = &[SubjectKind::User, SubjectKind::Group, SubjectKind::ServiceUser, SubjectKind::Role];

static SUPPORT: Support = Support {
    product: "Dynatrace",
    block: "dynatrace",
    writes: true,
    ignores_case: true,
    role_subjects: SUBJECTS,
    rules: true,
    deny: true,
    conditions: true,
    exclusive: true,
    owner: &[SubjectKind::User, SubjectKind::Group, SubjectKind::Role],
    visibility: &[Visibility::Owner, Visibility::Team],
    run_as: &[ActorKind::ServiceUser, ActorKind::User],
    service_users: true,
    granted_to: SUBJECTS,
    consent: true,
    ..Support::NOTHING
};

impl Rules for Dynatrace {
    fn support(&self) -> &'static Support {
        &SUPPORT
    }

    fn instead_of(&self, field: &str) -> &'static str {
        match field {
            "access" | "verbs" => "a workflow has no list of its own; make a Role the owner, with visibility: Owner",
            "visibility" => "use Owner; administrators reach every workflow anyway",
            "owner" => "name a User, a Group or a Role",
            "runAs" => "a workflow has one fixed actor; name a ServiceUser",
            "subjects" | "grantedTo" => "name the groups that hold that policy",
            "depth" => "narrow the rule with conditions",
            "credentialsSecretName" => "a Dynatrace service user has no credentials of its own; remove it",
            _ => "remove it",
        }
    }

    fn urls<'a>(&self, engine: &'a EngineSpec) -> Vec<(&'static str, &'a str)> {
        let Some(block) = &engine.dynatrace else { return Vec::new() };
        let urls = [
            ("spec.dynatrace.environmentUrl", &block.environment_url),
            ("spec.dynatrace.accountApiUrl", &block.account_api_url),
            ("spec.dynatrace.tokenUrl", &block.token_url),
        ];
        urls.into_iter().filter_map(|(path, url)| Some((path, url.as_deref()?))).collect()
    }

    fn check_engine(&self, engine: &EngineSpec, findings: &mut Findings) {
        let Some(block) = &engine.dynatrace else { return };
        // It becomes part of the default host name, to which the token is sent.
        let id = &block.environment_id;
        if id.len() > 40 || !id.chars().all(|c| c.is_ascii_alphanumeric() || c == '-') {
            findings
                .problem(Reason::InvalidSpec, "spec.dynatrace.environmentId", "this is not an environment's id")
                .help("give the abc12345 of https://abc12345.apps.dynatrace.com");
        }
        if block.account_uuid.parse::<uuid::fmt::Hyphenated>().is_err() {
            findings
                .problem(Reason::InvalidSpec, "spec.dynatrace.accountUuid", "this is not a UUID")
                .help("give the part after urn:dtaccount: in the OAuth client's account URN");
        }
    }

    fn expand_block(&self, role: &RoleSpec, findings: &mut Findings) -> Option<RoleSpec> {
        block::expand(role, findings)
    }

    fn confine_block(
        &self,
        role: &RoleSpec,
        tenancy: Tenancy<'_>,
        forbid: &mut dyn FnMut(String, &str, &str),
    ) -> Option<RoleSpec> {
        block::confine(role, tenancy, forbid)
    }

    fn check_role(&self, role: &RoleSpec, findings: &mut Findings) {
        block::check_rules(role, findings);
        let name = role.external_name.as_deref().unwrap_or_default();
        if let Some(suffix) = [DENY, OWNERS, USE].into_iter().find(|suffix| name.ends_with(suffix)) {
            let message = format!("names that end in{suffix} are kept for flowgrant's own policies and groups");
            findings.problem(Reason::InvalidSpec, "spec.externalName", message).help("choose another");
        }
    }

    fn check_policy(&self, policy: &PolicySpec, findings: &mut Findings) {
        for (i, permission) in policy.requires.iter().enumerate() {
            Check { findings, path: format!("spec.requires[{i}]"), prefix: "" }.permission(permission);
        }
        if policy.owner.is_some() && policy.visibility.is_none() {
            let message = "an owner restricts only a private workflow; to keep others out, set visibility: Owner";
            findings.warn("spec.owner", message);
        }
    }

    fn check_grant(&self, grant: &GrantSpec, findings: &mut Findings) {
        let name = &grant.service_user.name;
        let is_reference = name.contains('@') || name.parse::<uuid::Uuid>().is_ok();
        if grant.service_user.create == Some(true) && (is_reference || name.chars().count() > 100) {
            let message =
                "a new service user needs a name of at most 100 characters; Dynatrace chooses its email and id";
            findings
                .problem(Reason::InvalidSpec, "spec.serviceUser.name", message)
                .help("give a name, or remove create");
        }
    }

    fn holds(&self, view: View<'_>, holder: &Holdings<'_>, permission: &str, with: &Attributes) -> Decision {
        let mut decision = declared::holds(holder, permission, &Request::of(view, with));
        let included: BTreeSet<&str> = declared::included_policies(holder).filter(|_| !decision.allowed).collect();
        if !included.is_empty() {
            let included = listing(included, 3);
            decision.because.push(format!("only Dynatrace can tell what {included} gives; ask with --live"));
        }
        decision
    }

    fn may(
        &self,
        view: View<'_>,
        holder: &Holdings<'_>,
        verb: Verb,
        _: &str,
        policy: Option<&ResolvedPolicy<'_>>,
    ) -> Decision {
        let holds = |permission: &str| self.holds(view, holder, permission, &Attributes::new());
        let (owns, is_public) = match policy {
            None => (Decision::no("no policy governs this workflow"), false),
            Some(policy) => (ownership(holder, policy), policy.spec.visibility == Some(Visibility::Team)),
        };
        decide(verb, owns, is_public, holds)
    }

    fn may_use(&self, view: View<'_>, holder: &Holdings<'_>, service_user: &str) -> Decision {
        let email = Some(service_user).filter(|name| name.contains('@'));
        let request = Request::of(view, &Attributes::new()).knowing(SERVICE_USER_EMAIL, email);
        let by_rules = declared::holds(holder, USE_SERVICE_USER, &request);
        if by_rules.allowed {
            return by_rules;
        }
        let granted = view.granted_use(holder, service_user);
        if granted.allowed {
            declared::denial(holder, USE_SERVICE_USER, &request).unwrap_or(granted)
        } else {
            Decision::all([granted, by_rules])
        }
    }
}

fn ownership(holder: &Holdings<'_>, policy: &ResolvedPolicy<'_>) -> Decision {
    match policy.owning(holder) {
        Some((owner, reach)) => Decision::yes(format!("{} makes {owner} an owner{}", policy.key, reach.explain())),
        None => Decision::no(format!("{} does not make {} an owner", policy.key, holder.subject.name)),
    }
}

/// Whether anyone with the verb's permission may do it to a public workflow.
pub(super) fn is_open_when_public(verb: Verb) -> bool {
    !matches!(verb, Verb::Share | Verb::Assign)
}

/// A verb takes its permission, and a way to the workflow: owning it, its being public, or being an administrator.
fn decide(verb: Verb, owns: Decision, is_public: bool, holds: impl Fn(&str) -> Decision) -> Decision {
    let Some(permission) = permissions::needed_for(verb) else {
        return Decision::no(format!("Dynatrace has no {verb}"));
    };
    let way = if owns.allowed {
        owns
    } else if is_public && is_open_when_public(verb) {
        Decision::yes("the workflow is public")
    } else {
        let admin = holds(ADMIN);
        if admin.allowed {
            Decision::all([admin, Decision::yes("an administrator reaches every workflow")])
        } else {
            owns
        }
    };
    Decision::all([way, holds(permission)])
}
