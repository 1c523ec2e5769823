//! What Magpai can express, and how it decides.

use std::fmt::Display;

use super::model::{ADMIN, MEMBER};
use crate::api::{ActorKind, EngineSpec, IncludeKind, PolicySpec, Reason, RoleSpec, SubjectKind, Verb, Visibility};
use crate::grants::{Attributes, Decision, Findings, Holdings, ResolvedPolicy, Rules, Support, View, did_you_mean};

pub struct Magpai;

static SUPPORT: Support = Support {
    product: "Magpai",
    block: "magpai",
    writes: false,
    observed_only: &["subjects", "includes", "owner", "visibility", "runAs", "archived", "showOnHomePage"],
    role_subjects: &[SubjectKind::User, SubjectKind::Role],
    owner: &[SubjectKind::User],
    visibility: &[Visibility::Owner, Visibility::Team, Visibility::Admin],
    run_as: &[ActorKind::Owner, ActorKind::Initiator],
    home_page: true,
    ..Support::NOTHING
};

impl Rules for Magpai {
    fn support(&self) -> &'static Support {
        &SUPPORT
    }

    fn instead_of(&self, field: &str) -> &'static str {
        match field {
            "access" | "verbs" => "Magpai has three audiences: set visibility to Owner, Team or Admin",
            "rules" | "effect" | "conditions" | "depth" => "include the BuiltinRole member or admin",
            "subjects" => "name the users, or a Role that holds them",
            "owner" => "a workflow's owner is the User who created it",
            "runAs" | "requires" => "a workflow runs as its Owner or as the Initiator",
            "exclusive" => "no API lists or removes a team's members; compare them with the Roles by hand",
            "temporary" => "give the subjects startsAt and expiresAt, and have a person change the team at those times",
            "serviceUser" => "Magpai has no service users, only the team's key",
            _ => "remove it",
        }
    }

    fn urls<'a>(&self, engine: &'a EngineSpec) -> Vec<(&'static str, &'a str)> {
        engine.magpai.iter().filter_map(|magpai| Some(("spec.magpai.url", magpai.url.as_deref()?))).collect()
    }

    fn check_role(&self, role: &RoleSpec, findings: &mut Findings) {
        for (i, include) in role.includes.iter().enumerate() {
            let name = include.name.as_str();
            if include.kind == IncludeKind::BuiltinRole && ![MEMBER, ADMIN].contains(&name) {
                let help = did_you_mean(name, [MEMBER, ADMIN]).unwrap_or_else(|| "it has member and admin".to_owned());
                let path = format!("spec.includes[{i}].name");
                findings.problem(Reason::InvalidSpec, path, format!("Magpai has no role {name}")).help(help);
            }
        }
        if role.external_name.is_some() {
            findings.problem(Reason::Unsupported, "spec.externalName", "Magpai has no custom roles").help("remove it");
        }
    }

    fn check_policy(&self, policy: &PolicySpec, findings: &mut Findings) {
        for (i, _) in policy.workflows.iter().enumerate().filter(|(_, selector)| selector.name.is_some()) {
            let message = "no API lists Magpai's workflows, so none can be found by name";
            findings.problem(Reason::Unsupported, format!("spec.workflows[{i}].name"), message).help("give its id");
        }
    }

    fn holds(&self, _: View<'_>, holder: &Holdings<'_>, role: &str, _: &Attributes) -> Decision {
        has_role(holder, role)
    }

    fn may(
        &self,
        _: View<'_>,
        holder: &Holdings<'_>,
        verb: Verb,
        _: &str,
        policy: Option<&ResolvedPolicy<'_>>,
    ) -> Decision {
        if !matches!(verb, Verb::View | Verb::Run) {
            return Decision::no(format!("Magpai documents who may view and run a workflow, but not {verb}"));
        }
        let Some(policy) = policy else { return Decision::no("no policy governs a workflow with this id") };
        let key = policy.key;
        if verb == Verb::Run && policy.spec.archived == Some(true) {
            return Decision::no(format!("{key} archives it"));
        }
        sees(holder, Some(policy), key, policy.spec.visibility)
    }

    fn may_use(&self, _: View<'_>, _: &Holdings<'_>, _: &str) -> Decision {
        Decision::no("Magpai has no service users")
    }
}

/// Whether `holder` is among those to whom `source` shows a workflow. Only its `policy` can say who created it.
pub fn sees(
    holder: &Holdings<'_>,
    policy: Option<&ResolvedPolicy<'_>>,
    source: impl Display,
    visibility: Option<Visibility>,
) -> Decision {
    let is_creator = policy.is_some_and(|policy| policy.owning(holder).is_some());
    let (audience, member) = match visibility {
        None => ("the team by Magpai's default, since it sets no visibility", has_role(holder, MEMBER)),
        Some(Visibility::Team) => ("the team", has_role(holder, MEMBER)),
        Some(Visibility::Admin) => ("admins", has_role(holder, ADMIN)),
        Some(Visibility::Owner) if is_creator => ("its creator", Decision::yes("created it")),
        Some(Visibility::Owner) => {
            ("its creator", Decision::no(format!("no policy names {} as the owner", holder.subject.name)))
        }
    };
    Decision { because: [vec![format!("{source} shows it to {audience}")], member.because].concat(), ..member }
}

/// An admin is a member too.
fn has_role(holder: &Holdings<'_>, role: &str) -> Decision {
    let held = holder.builtin_roles.iter().find(|(held, _)| *held == role || role == MEMBER && *held == ADMIN);
    match held {
        Some((held, reach)) => Decision::yes(format!("has the role {held}{}", reach.explain())),
        None => Decision::no(format!("no Role gives {} the role {role}", holder.subject.name)),
    }
}
