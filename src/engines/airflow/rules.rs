//! What Airflow can express, and how it decides.

use super::model::{self, Right, Scope, VERBS};
use super::permissions::{self, BUILTIN_ROLES};
use super::{checks, names};
use crate::api::{EngineSpec, GrantSpec, PolicySpec, RoleSpec, Subject, SubjectKind, Verb, WORKFLOW};
use crate::grants::{
    Attributes, Decision, Entry, Findings, Holdings, ResolvedPolicy, Rules, SubjectId, Support, View, listing,
};

pub struct Airflow;

static SUPPORT: Support = Support {
    product: "Airflow",
    block: "airflow",
    writes: true,
    ignores_case: true,
    role_subjects: &[SubjectKind::User, SubjectKind::ServiceUser, SubjectKind::Role],
    rules: true,
    exclusive: true,
    tags: true,
    access: &[SubjectKind::User, SubjectKind::ServiceUser, SubjectKind::BuiltinRole, SubjectKind::Role],
    verbs: &VERBS,
    service_users: true,
    credentials_secret: true,
    ..Support::NOTHING
};

impl Rules for Airflow {
    fn support(&self) -> &'static Support {
        &SUPPORT
    }

    fn instead_of(&self, field: &str) -> &'static str {
        match field {
            "subjects" | "access" => {
                "make a Role with an externalName and no subjects, and map the group to it in AUTH_ROLES_MAPPING"
            }
            "verbs" => "Airflow has view, edit, run, restart, cancel and delete",
            "owner" | "visibility" => "a DAG's owner is only a label; to say who may reach it, use access",
            "runAs" | "requires" | "consent" | "grantedTo" => "Airflow's tasks do not run as its users; remove it",
            "effect" | "conditions" | "depth" => {
                "an Airflow role is a plain list of permissions; list only what is allowed"
            }
            _ => "remove it",
        }
    }

    fn urls<'a>(&self, engine: &'a EngineSpec) -> Vec<(&'static str, &'a str)> {
        engine.airflow.iter().map(|airflow| ("spec.airflow.url", airflow.url.as_str())).collect()
    }

    fn check_engine(&self, engine: &EngineSpec, findings: &mut Findings) {
        checks::engine(engine, findings);
    }

    /// A Role with an `externalName` and no subjects stands for whoever gets that role at login. Making them its
    /// subject shows them in every review, and puts them under `limits.subjects`.
    fn expand_block(&self, role: &RoleSpec, _: &mut Findings) -> Option<RoleSpec> {
        let name = names::chosen(role).filter(|_| role.subjects.is_empty())?.to_owned();
        let holders = Subject::new(SubjectKind::BuiltinRole, name);
        Some(RoleSpec { subjects: vec![holders], ..role.clone() })
    }

    /// A role of a chosen name may have rights already.
    fn empowers(&self, role: &RoleSpec) -> bool {
        role.gives_permissions() || role.external_name.is_some()
    }

    fn check_role(&self, role: &RoleSpec, findings: &mut Findings) {
        checks::role(role, findings);
    }

    fn check_policy(&self, policy: &PolicySpec, findings: &mut Findings) {
        checks::policy(policy, findings);
    }

    fn check_grant(&self, grant: &GrantSpec, findings: &mut Findings) {
        checks::grant(grant, findings);
    }

    fn holds(&self, view: View<'_>, holder: &Holdings<'_>, permission: &str, _: &Attributes) -> Decision {
        let on_one_dag =
            permissions::split(permission).and_then(|(resource, action)| Some((Scope::of_resource(resource)?, action)));
        let decision = on_one_dag.map_or_else(
            || holds_globally(view, holder, permission),
            |((scope, dag), action)| {
                let entry = view.catalog.policy_of(WORKFLOW, dag, dag, &[]);
                let policy = entry.and_then(|entry| view.policy(&entry.declared.key, &mut Findings::default()));
                has_right(view, holder, Right { scope, action }, policy.as_ref())
            },
        );
        without_roles(view, holder).unwrap_or_else(|| with_unknown_roles(decision, holder))
    }

    fn may(
        &self,
        view: View<'_>,
        holder: &Holdings<'_>,
        verb: Verb,
        _: &str,
        policy: Option<&ResolvedPolicy<'_>>,
    ) -> Decision {
        let decision = decide(verb, |right| has_right(view, holder, right, policy));
        without_roles(view, holder).unwrap_or_else(|| with_unknown_roles(decision, holder))
    }

    fn may_use(&self, _: View<'_>, _: &Holdings<'_>, _: &str) -> Decision {
        Decision::no(NO_ACTORS)
    }
}

pub const NO_ACTORS: &str = "Airflow's tasks do not run as its users; whoever can read the grant's Secret can sign in";

/// Whether someone may do `verb`, given a way to tell which rights they have on the DAG.
pub fn decide(verb: Verb, has: impl Fn(Right<'_>) -> Decision) -> Decision {
    match Right::needed_for(verb) {
        [] => Decision::no(format!("Airflow has no {verb}")),
        needed => Decision::all(needed.iter().copied().map(has)),
    }
}

fn holds_globally(view: View<'_>, holder: &Holdings<'_>, permission: &str) -> Decision {
    let decision = match holder.builtin_roles.iter().find(|(role, _)| permissions::is_shipped_with(role, permission)) {
        Some((role, reach)) => Decision::yes(format!("has {permission} from the role {role}{}", reach.explain())),
        None => holder.by_rules(permission, &Attributes::new()),
    };
    let is_refused = |entry: &Entry| !entry.is_trusted && entry.role().is_some_and(|it| names::chosen(it).is_some());
    let gives_it = |entry: &Entry| {
        let closure = view.closure(&entry.declared.key);
        closure.rules.iter().any(|rule| rule.permissions.iter().any(|given| given == permission))
            || closure.builtin_roles.iter().any(|role| permissions::is_shipped_with(role, permission))
    };
    let givers = || holder.roles.iter().filter(|held| held.as_subject).map(|held| held.entry);
    match givers().find(|entry| is_refused(entry) && gives_it(entry)) {
        Some(refused) if !givers().any(|entry| !is_refused(entry) && gives_it(entry)) => {
            Decision::no(format!("{} would give {permission}, but may not have an externalName", refused.declared.key))
        }
        _ => decision,
    }
}

/// Airflow adds up the rights from every role, so one may come from a policy and another from a Role's rules.
fn has_right(view: View<'_>, holder: &Holdings<'_>, right: Right<'_>, policy: Option<&ResolvedPolicy<'_>>) -> Decision {
    let mut verbs = VERBS.into_iter().filter(|verb| Right::written_for(*verb).contains(&right));
    let granted = policy.and_then(|policy| {
        let (verb, (subject, reach)) = verbs.find_map(|verb| Some((verb, policy.granting(holder, verb)?)))?;
        Some(Decision::yes(format!("{} gives {verb} to {subject}{}", policy.key, reach.explain())))
    });
    let (name, global) = (&holder.subject.name, right.global());
    granted.or_else(|| Some(holds_globally(view, holder, &global)).filter(|it| it.allowed)).unwrap_or_else(|| {
        Decision::no(match policy {
            Some(policy) => format!("{} does not give {name} {right}, and no Role gives {global}", policy.key),
            None => format!(
                "no Role gives {name} {global}, and no policy is known to select this DAG (one that selects by tag \
                 needs --live or --with tag=NAME)"
            ),
        })
    })
}

/// Adds to a no the hand-made roles that might still allow it.
fn with_unknown_roles(mut decision: Decision, holder: &Holdings<'_>) -> Decision {
    let unknown = holder.builtin_roles.keys().filter(|role| !BUILTIN_ROLES.contains(&role.as_str()));
    let unknown = listing(unknown.filter(|_| !decision.allowed), 3);
    if !unknown.is_empty() {
        decision.because.push(format!("only --live can tell what else {unknown} may have been given by hand"));
    }
    decision
}

/// A no for someone whom no resource can give a role.
fn without_roles(view: View<'_>, holder: &Holdings<'_>) -> Option<Decision> {
    let SubjectId { kind, name } = &holder.subject;
    if *kind != SubjectKind::BuiltinRole && model::logins_set_roles(view.catalog.engine()) {
        return Some(Decision::no(format!("logins set the roles of {name}, so only --live can tell what they have")));
    }
    let grant = view.catalog.grant_of(name).filter(|_| *kind == SubjectKind::ServiceUser)?.grant()?;
    (grant.service_user.create == Some(true) && grant.expires_at.is_some_and(|at| at <= view.now))
        .then(|| Decision::no(format!("the ServiceUserGrant of {name} has expired, so it has no account")))
}
