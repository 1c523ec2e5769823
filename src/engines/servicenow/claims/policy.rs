//! A WorkflowPolicy as playbook permissions, Required Roles and flows' run-as.

use jiff::Timestamp;

use super::lookup::{self, Fit};
use crate::api::{Access, ActorKind, Key, Ownership, Reason, SubjectKind, WORKFLOW};
use crate::engines::servicenow::model::{
    self, ADMIN, DEFINITION, DRAFT_RUN_AS, FLOW, GROUP, HAS_PUBLIC_ACCESS, INITIATOR, IS_ON_DEMAND, IS_PROTECTED,
    NEEDS_ZURICH, NO_COLUMN, OPEN_STAGES, PERMISSION, REQUIRED_ROLES, ROLE, RUN_AS, RUNS_WITH_ROLES, SYSTEM, USER,
};
use crate::engines::servicenow::permission;
use crate::grants::{Entry, Findings, SubjectId, Terms, listing};
use crate::plan::{Claim, Context, Desired, Governed, Target, Workflow};

const ACCESS: &str = "spec.access";
const AS_A_ROLE: &str = "name a Role that has an externalName, which makes it a role in ServiceNow";

/// A user, group or role that an entry of `access` comes down to.
struct Grantee<'a> {
    kind: &'static str,
    name: String,
    entry: &'a Access,
    expires_at: Option<Timestamp>,
}

pub fn claim(cx: Context<'_>, governed: &Governed<'_>, desired: &mut Desired) {
    let policy = &governed.policy;
    mind_hidden_workflows(cx, governed, desired);
    if let Some(run_as) = &policy.spec.run_as {
        run_as_of_flows(cx, governed, if run_as.kind == ActorKind::System { SYSTEM } else { INITIATOR }, desired);
    }
    let Some(access) = &policy.spec.access else { return };
    let live = access.iter().filter(|entry| cx.view.is_live(entry.span()));
    let grantees: Vec<_> = live.flat_map(|entry| grantees(cx, policy.key, entry, desired)).collect();
    let selects = |kind| policy.spec.workflows.iter().any(|selector| selector.object_kind() == kind);
    if selects(WORKFLOW) {
        playbooks(cx, governed, &grantees, desired);
    }
    for playbook in governed.workflows.iter().filter(|workflow| workflow.target.kind == WORKFLOW) {
        warn_of_ungoverned_access(cx, &playbook.target, desired);
    }
    if selects(DEFINITION) {
        definitions(governed, &grantees, desired);
    }
}

fn warn_of_ungoverned_access(cx: Context<'_>, target: &Target, desired: &mut Desired) {
    let Some(playbook) = cx.observed.get(target).seen() else { return };
    let (name, stages) = (|| cx.observed.describe(target), listing(model::items(playbook, OPEN_STAGES), 5));
    if !stages.is_empty() {
        desired
            .findings
            .warn(ACCESS, format!("stages of {} have permissions that no policy governs: {stages}", name()));
    }
    if playbook.is(HAS_PUBLIC_ACCESS) {
        let message = format!(
            "{} was made with public access, so anyone may be able to start it without signing in, whatever access says",
            name()
        );
        desired.findings.warn(ACCESS, message);
    }
    if playbook.field(PERMISSION).is_none() {
        desired.findings.warn(ACCESS, format!("{} shows no permission column: {NEEDS_ZURICH}", name()));
    }
}

/// A name that matches nothing in a partial list may still match a hidden row.
fn mind_hidden_workflows(cx: Context<'_>, governed: &Governed<'_>, desired: &mut Desired) {
    for (i, selector) in governed.policy.spec.workflows.iter().enumerate() {
        let (kind, text) = (selector.object_kind(), selector.text());
        if selector.name.is_none() || cx.observed.has_searched(kind, text) {
            continue;
        }
        if cx.observed.matching(kind, text).next().is_none() {
            desired.unknown.names.insert((kind, text.to_owned()));
        } else if selector.is_glob() {
            let message = format!("ACLs hide some of the instance's rows, so {text:?} may miss {}", model::noun(kind));
            desired.findings.warn(format!("spec.workflows[{i}]"), message);
        }
    }
}

/// A custom role stands for its holders. Any other Role is replaced by them. Whoever cannot be found is left out.
fn grantees<'a>(cx: Context<'_>, policy: &Key, entry: &'a Access, desired: &mut Desired) -> Vec<Grantee<'a>> {
    let named = Some(policy.role(entry.namespace.as_deref(), &entry.name)).filter(|key| {
        entry.kind == SubjectKind::Role && cx.view.catalog.get(key).and_then(Entry::role).is_some_and(model::is_custom)
    });
    // Resolving the policy has reported whoever is barred.
    let mut audience = cx.view.audience(policy, [&entry.subject()]);
    let has_barred = cx.view.bar(policy, &mut audience, Terms::Listed, ACCESS, &mut Findings::default());
    if let Some(role) = named.and_then(|key| cx.view.role_without_audience(&key, &mut Findings::default())) {
        if has_barred {
            return Vec::new();
        }
        let fit = lookup::custom_role(cx, &role, ACCESS, desired);
        let grantee = Grantee { kind: ROLE, name: role.external_name, entry, expires_at: entry.expires_at };
        return Vec::from_iter(is_there(cx, policy, fit, &grantee.name, desired).then_some(grantee));
    }
    let found = audience.into_iter().filter_map(|(subject, reach)| {
        let (kind, fit) = find(cx, &subject, desired)?;
        let is_there = is_there(cx, policy, fit, &subject.name, desired);
        is_there.then_some(Grantee { kind, name: subject.name, entry, expires_at: reach.expires_at })
    });
    found.collect()
}

fn find(cx: Context<'_>, subject: &SubjectId, desired: &mut Desired) -> Option<(&'static str, Fit)> {
    match subject.kind {
        SubjectKind::BuiltinRole if subject.name == ADMIN => None,
        SubjectKind::BuiltinRole => Some((ROLE, lookup::builtin_role(cx, &subject.name, ACCESS, desired))),
        SubjectKind::Group => Some((GROUP, lookup::identity(cx, subject, ACCESS, desired)?.1)),
        _ => Some((USER, lookup::identity(cx, subject, ACCESS, desired)?.1)),
    }
}

/// A list stores ids, so it can be written only once they exist. Until then it is written without them.
fn is_there(cx: Context<'_>, policy: &Key, fit: Fit, name: &str, desired: &mut Desired) -> bool {
    if fit == Fit::Planned && !cx.view.catalog.get(policy).is_some_and(Entry::observes) {
        let message = format!("{name} is declared, and is added once it has been made in ServiceNow");
        desired.findings.problem(Reason::ReferenceNotFound, ACCESS, message);
        return false;
    }
    fit != Fit::Unusable
}

fn ids(governed: &Governed<'_>, kind: &str, pick: impl Fn(&Workflow<'_>) -> bool) -> Vec<String> {
    let picked = governed.workflows.iter().filter(|workflow| workflow.target.kind == kind && pick(workflow));
    picked.map(|workflow| workflow.target.id.clone()).collect()
}

fn playbooks(cx: Context<'_>, governed: &Governed<'_>, grantees: &[Grantee<'_>], desired: &mut Desired) {
    let entries = grantees.iter().flat_map(|grantee| {
        let verbs = grantee.entry.verbs.iter();
        verbs.map(|verb| (permission::entry(*verb, grantee.kind, &grantee.name), grantee.expires_at))
    });
    let claim = |ids| Claim::on_each(WORKFLOW, ids, PERMISSION, Ownership::Whole).values(entries.clone());
    let only_roles = grantees.iter().all(|grantee| grantee.kind == ROLE);
    let fits = |playbook: &Workflow<'_>| {
        only_roles || cx.observed.get(&playbook.target).seen().is_none_or(|it| it.is(IS_ON_DEMAND))
    };
    if let Some(unfit) = governed.workflows.iter().find(|it| it.target.kind == WORKFLOW && !fits(it)) {
        let message = format!(
            "only an on-demand playbook can list users and groups, and {} is not one",
            cx.observed.describe(&unfit.target)
        );
        desired.findings.problem(Reason::Unsupported, ACCESS, message).help(AS_A_ROLE);
        desired.claim(claim(ids(governed, WORKFLOW, |playbook| !fits(playbook))).blocked());
    }
    let claim = claim(ids(governed, WORKFLOW, fits));
    let instance = cx.view.catalog.engine().service_now.as_ref();
    if instance.is_some_and(|instance| instance.write_playbook_permissions == Some(true)) {
        desired.warn_if_live(cx, ACCESS, "an active playbook may keep its old permissions until it is activated again");
        desired.claim(claim);
    } else {
        let message = "playbook permissions are only compared, so neither an expiry nor a deletion revokes them";
        desired.findings.warn(ACCESS, message);
        desired.claim(claim.manual(
            "set its permissions in Workflow Studio, or the Engine's owner can set \
             serviceNow.writePlaybookPermissions",
        ));
    }
}

fn definitions(governed: &Governed<'_>, grantees: &[Grantee<'_>], desired: &mut Desired) {
    let (roles, people): (Vec<_>, Vec<_>) = grantees.iter().partition(|grantee| grantee.kind == ROLE);
    if let Some(person) = people.first() {
        let message = format!("an activity definition requires only roles, and {} is none", person.entry.name);
        desired.findings.problem(Reason::Unsupported, ACCESS, message).help(AS_A_ROLE);
    }
    if let Some(cause) = governed.workflows.iter().find_map(|workflow| workflow.object.scalar(NO_COLUMN)) {
        let help = "the Engine's owner can name it in serviceNow.requiredRoles";
        desired.findings.problem(Reason::Unsupported, ACCESS, cause).help(help);
    }
    let claim = |protected: bool| {
        let ids = ids(governed, DEFINITION, |definition| definition.object.is(IS_PROTECTED) == protected);
        Claim::on_each(DEFINITION, ids, REQUIRED_ROLES, Ownership::Whole)
            .values(roles.iter().map(|role| (role.name.clone(), role.expires_at)))
    };
    desired.claim(claim(false));
    desired.claim(claim(true).manual("its application protects it from changes; govern a copy of it instead"));
}

fn run_as_of_flows(cx: Context<'_>, governed: &Governed<'_>, wanted: &str, desired: &mut Desired) {
    for (draft_is_right, instruction) in [
        (true, format!("only its draft runs as {wanted}; activate the flow again in Workflow Studio")),
        (false, format!("in Workflow Studio, set it to run as {wanted} and activate it again")),
    ] {
        let ids = ids(governed, FLOW, |flow| (flow.object.scalar(DRAFT_RUN_AS) == Some(wanted)) == draft_is_right);
        desired.claim(Claim::on_each(FLOW, ids, RUN_AS, Ownership::Setting).value(wanted, None).manual(instruction));
    }
    for flow in governed.workflows.iter().filter(|flow| wanted == INITIATOR && flow.object.is(RUNS_WITH_ROLES)) {
        let flow = cx.observed.describe(&flow.target);
        desired
            .findings
            .warn("spec.runAs", format!("{flow} runs with roles of its own, which replace the initiator's"));
    }
}
