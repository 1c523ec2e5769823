//! A WorkflowPolicy sets each workflow's `permissions`, the list of who may run it by hand.

use super::super::document;
use super::super::model::{self, ADMIN, EDITORS, EVERYONE, PERMISSIONS, PROVISIONED, ROLE, SERVER, USER};
use super::role_exists;
use crate::api::{Key, Ownership, Reason, SubjectKind, Verb, Visibility, WORKFLOW};
use crate::grants::{SubjectId, did_you_mean, listing};
use crate::plan::{Claim, Context, Desired, Governed, Lookup, Target, values};

const MAX_USERS_COMPARED: usize = 500;
const BYPASSES: &str = "Keep checks the list only on manual runs. It does not stop admins, alert, incident and interval \
    triggers, test runs, or reading the workflow and its secrets";

pub fn claim(cx: Context<'_>, governed: &Governed<'_>, desired: &mut Desired) {
    let (ownership, entries) = match (&governed.policy.access, governed.policy.spec.visibility) {
        (Some(access), _) => {
            let listed =
                access.iter().filter_map(|(subject, verbs)| Some((subject, verbs.get(&Verb::Run)?.expires_at)));
            let entries = listed
                .filter_map(|(subject, expires_at)| {
                    Some((entry(cx, governed.policy.key, subject, desired)?, expires_at))
                })
                .collect();
            warn_of_bypasses(cx, desired);
            (Ownership::Whole, entries)
        }
        (None, Some(Visibility::Team)) => (Ownership::Setting, vec![(EVERYONE.to_owned(), None)]),
        (None, _) => return,
    };
    let claim = |provisioned: bool| {
        let workflows = governed.workflows.iter().filter(|workflow| workflow.object.is(PROVISIONED) == provisioned);
        Claim::on_each(WORKFLOW, workflows.map(|workflow| workflow.target.id.clone()), PERMISSIONS, ownership)
            .values(entries.clone())
    };
    desired.claim(claim(false));
    if governed.workflows.iter().any(|workflow| workflow.object.is(PROVISIONED)) {
        let list = document::list_text(&values(entries.iter().map(|(entry, _)| entry)));
        desired
            .claim(claim(true).manual(format!(
                "Keep refuses writes to a provisioned workflow; in its file, set permissions: {list}"
            )));
        desired.findings.warn(
            "spec.workflows",
            "a provisioned workflow is only checked: neither an expiry nor a deletion changes its file",
        );
    }
}

fn entry(cx: Context<'_>, policy: &Key, subject: &SubjectId, desired: &mut Desired) -> Option<String> {
    let entry = model::list_entry(subject)
        .map_err(|cause| desired.findings.problem(Reason::Unsupported, "spec.access", cause).help("rename it in Keep"))
        .ok()?;
    let has_account = || matches!(cx.observed.get(&Target::new(USER, &entry)), Lookup::Found(_) | Lookup::Unknown);
    let is_role = || cx.observed.get(&Target::new(ROLE, &entry)).seen().is_some();
    match subject.kind {
        SubjectKind::BuiltinRole if entry == ADMIN || !role_exists(cx, &entry, "spec.access", desired) => return None,
        SubjectKind::BuiltinRole if entry == "webhook" => {
            desired.findings.warn("spec.access", "the webhook role can never run a workflow by hand");
        }
        SubjectKind::BuiltinRole if has_account() => {
            desired.findings.warn(
                "spec.access",
                format!("the user named {entry} is let in too, since Keep does not tell users from roles"),
            );
        }
        SubjectKind::User if is_role() => {
            desired.findings.problem(
                Reason::Unsupported,
                "spec.access",
                format!("Keep would read the user {entry} as the role of that name"),
            );
            return None;
        }
        SubjectKind::User if !has_account() && cx.observed.is_listed(USER) => {
            let tenancy = cx.view.catalog.tenancy(policy);
            let users = cx.observed.matching(USER, "*").map(|(_, user)| user.name.as_str());
            // A spelling is offered only to a namespace that could list the users anyway.
            let help = did_you_mean(&entry, users.take(if tenancy.is_trusted() { MAX_USERS_COMPARED } else { 0 }));
            let help = help.map(|help| format!(" ({help})")).unwrap_or_default();
            desired
                .findings
                .warn("spec.access", format!("Keep has no user {entry}, so this entry lets nobody in{help}"));
        }
        SubjectKind::ServiceUser if cx.view.catalog.grant_of(&subject.name).is_none() => {
            let message = format!("the service user {} has no ServiceUserGrant", subject.name);
            desired.findings.problem(Reason::ReferenceNotFound, "spec.access", message).help("create one");
            return None;
        }
        _ => {}
    }
    Some(entry)
}

fn warn_of_bypasses(cx: Context<'_>, desired: &mut Desired) {
    let Some(editors) = cx.observed.field(&Target::new(SERVER, SERVER), EDITORS) else {
        return;
    };
    desired.warn_if_live(cx, "spec.access", BYPASSES);
    if !editors.is_empty() {
        desired
            .findings
            .warn("spec.access", format!("{} may edit workflows, and so remove this list", listing(editors, 5)));
    }
}
