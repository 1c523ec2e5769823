//! Resources as claims on Keep's workflows, users, roles and keys.

use super::model::{
    self, ADMIN, API_KEY, EDITORS, EVERYONE, IS_OPERATOR, IS_OURS, KEY_REFERENCE, PERMISSIONS, PROVISIONED, ROLE,
    SCOPES, SERVER, SERVICE_USER, USER, USER_ROLE,
};
use super::rules::{Account, Keep, keep_roles};
use crate::api::{Ownership, Reason, SubjectKind, Verb, Visibility, WORKFLOW};
use crate::engines::{SECRET, secret_fields};
use crate::grants::{Asker, Entry, Problem, ResolvedGrant, ResolvedRole, SubjectId, listing};
use crate::plan::{
    Change, Claim, Context, Desired, Direction, Governed, Lookup, Observed, StoredGrant, Target, Translate, Values,
    values,
};

const BYPASSES: &str = "Keep checks the list only on manual runs. It does not stop admins, alert, incident and interval \
    triggers, test runs, or reading the workflow and its secrets";
const OLD_SESSIONS: &str =
    "a session that began before a role changed keeps the old role until Keep's KEEP_JWT_SECRET is replaced";

impl Translate for Keep {
    fn role(&self, cx: Context<'_>, role: &ResolvedRole<'_>, desired: &mut Desired) {
        let given = keep_roles(role);
        let usable = match given[..] {
            [] => return,
            [custom] if !role.closure.rules.is_empty() => claim_custom_role(cx, role, custom, desired),
            [builtin] => role_exists(cx, builtin, "spec.includes", desired),
            _ => {
                let message = format!("a Keep user has one role, and this Role gives {}", listing(&given, 4));
                desired.findings.problem(Reason::Conflict, "spec.includes", message).help("include only one of them");
                false
            }
        };
        for (subject, reach) in &role.audience {
            if subject.kind == SubjectKind::ServiceUser {
                check_service_user(cx, subject, given[0], desired);
                continue;
            }
            let target = Target::new(USER, &subject.name);
            let claim = Claim::on(&target, USER_ROLE, Ownership::Single);
            desired.reads.targets.insert(target.clone());
            let lookup = cx.observed.get(&target);
            let present = lookup.found().and_then(|user| user.scalar(USER_ROLE));
            if matches!(lookup, Lookup::Absent) {
                let message = format!("Keep has no user {}", subject.name);
                desired
                    .findings
                    .problem(Reason::ReferenceNotFound, "spec.subjects", message)
                    .help("create the user; usernames are case-sensitive");
                desired.claim(claim.blocked());
            } else if let Some(present) = present.filter(|present| !may_replace(role, present)) {
                let message = format!(
                    "{} has the role {present}, which namespace {} may not change",
                    subject.name, role.key.namespace
                );
                desired
                    .findings
                    .problem(Reason::Forbidden, "spec.subjects", message)
                    .help("a namespace without limits can");
                desired.claim(claim.blocked());
            } else if usable {
                desired.claim(claim.value(given[0], reach.expires_at));
            } else {
                // The user keeps the role that we gave them before.
                desired.claim(claim.values(present.map(|present| (present.to_owned(), reach.expires_at))).blocked());
            }
        }
        if !cx.observed.is_assumed() && !role.audience.is_empty() {
            desired.findings.warn("spec.subjects", OLD_SESSIONS);
        }
    }

    fn policy(&self, cx: Context<'_>, governed: &Governed<'_>, desired: &mut Desired) {
        let (ownership, entries) = match (&governed.policy.access, governed.policy.spec.visibility) {
            (Some(access), _) => {
                let listed =
                    access.iter().filter_map(|(subject, verbs)| Some((subject, verbs.get(&Verb::Run)?.expires_at)));
                let entries = listed
                    .filter_map(|(subject, expires_at)| Some((entry(cx, subject, desired)?, expires_at)))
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
            let list = super::document::list_text(&values(entries.iter().map(|(entry, _)| entry)));
            desired.claim(claim(true).manual(format!(
                "Keep refuses writes to a provisioned workflow; in its file, set permissions: {list}"
            )));
            desired.findings.warn(
                "spec.workflows",
                "a provisioned workflow is only checked: neither an expiry nor a deletion changes its file",
            );
        }
    }

    fn grant(&self, cx: Context<'_>, grant: &ResolvedGrant<'_>, desired: &mut Desired) {
        let (name, namespace) = (&grant.service_user.name, &grant.key.namespace);
        let Some(secret_name) = &grant.spec.credentials_secret_name else { return };
        let (key, secret) =
            (Target::new(SERVICE_USER, name), Target::new(SECRET, format!("{namespace}/{secret_name}")));
        let account = Account::of(cx.view, &cx.view.holdings(&Asker::from(grant.service_user.clone())));
        let Some(account) = account.ok().filter(|account| !account.observed || grant.observes) else {
            let message = format!("no enforced Role gives {name} a built-in role, and a Keep key needs one");
            desired
                .findings
                .problem(Reason::ReferenceNotFound, "spec.serviceUser", message)
                .help("name it as a ServiceUser subject of such a Role");
            return;
        };
        let wanted = model::api_key(&account.role, namespace);
        let expires_at = account.reach.expires_at.into_iter().chain(grant.spec.expires_at).min();
        let claim = Claim::on(&key, API_KEY, Ownership::Whole).value(&wanted, expires_at);
        let delivery = Claim::on(&secret, secret_fields::HOLDS, Ownership::Whole);
        if cx.observed.field(&secret, secret_fields::HOLDS).is_none() {
            // No key is made that could not be delivered, but one that is no longer wanted goes all the same.
            desired.claim(delivery.blocked());
            return desired.claim(claim.blocked());
        }
        let existing = desired.own_object(cx, &secret).found().filter(|_| !cx.observed.is_assumed());
        if existing.is_some_and(|secret| {
            secret.is(secret_fields::FOREIGN) || secret.scalar(secret_fields::GRANT) != Some(&grant.key.name)
        }) {
            let message = format!("the Secret {secret_name} was not made for this grant, and is left alone");
            desired
                .findings
                .problem(Reason::Conflict, "spec.credentialsSecretName", message)
                .help("choose another name, or delete that Secret");
            return desired.claim(claim.blocked());
        }
        desired.claim(claim);
        // The key's name is known only once it exists. Until then the Secret keeps what it has.
        let current = cx.observed.get(&key).found().filter(|key| key.field(API_KEY) == Some(&values([&wanted])));
        desired.claim(match current.and_then(|key| key.scalar(KEY_REFERENCE)) {
            Some(reference) => delivery.value(reference, expires_at),
            None => delivery
                .values(
                    existing
                        .and_then(|secret| secret.scalar(secret_fields::HOLDS))
                        .map(|held| (held.to_owned(), expires_at)),
                )
                .blocked(),
        });
        if !cx.observed.is_assumed() {
            desired.findings.warn(
                "spec.serviceUser",
                format!("the key acts as {}, and every Keep admin can read it", model::identity(name)),
            );
        }
    }

    fn is_within_limits(&self, cx: Context<'_>, holder: &Entry, grant: StoredGrant<'_>) -> bool {
        super::limits::allow(cx, holder, grant)
    }

    fn bears_our_marker(&self, cx: Context<'_>, grant: StoredGrant<'_>) -> bool {
        cx.observed.get(&Target::new(ROLE, grant.value)).found().is_some_and(|role| role.is(IS_OURS))
    }

    /// The key in a Secret is dead once Keep has deleted it.
    fn is_inert(&self, kind: &str) -> bool {
        kind == SECRET
    }

    fn common_ground(&self, _: Context<'_>, change: &Change) -> Values {
        let allows_all = |content: &Values| match change.field.as_str() {
            PERMISSIONS => content.contains(EVERYONE),
            USER_ROLE => content.contains(ADMIN),
            _ => false,
        };
        match (allows_all(&change.before), allows_all(&change.after)) {
            (true, _) => change.after.clone(),
            (_, true) => change.before.clone(),
            // A Secret grants nothing by itself, so it need not be deleted on the way to its new content.
            _ if change.target.kind == SECRET && !change.after.is_empty() => change.before.clone(),
            _ => &change.before & &change.after,
        }
    }

    /// A custom role exists before anyone gets it, and goes after nobody has it.
    fn stage(&self, change: &Change) -> u8 {
        u8::from((change.target.kind == ROLE) == (change.direction == Direction::Narrows))
    }

    fn simulate(&self, before: &Observed, changes: &[Change]) -> Option<Observed> {
        super::simulation::after(before, changes)
    }

    fn veto(&self, cx: Context<'_>, changes: &[Change]) -> Vec<(usize, Problem)> {
        let demotes = |change: &Change| change.target.kind == USER && change.before.contains(ADMIN);
        let mut admins = if changes.iter().any(demotes) {
            cx.observed.all(USER).filter(|(_, user)| user.scalar(USER_ROLE) == Some(ADMIN)).count()
        } else {
            0
        };
        let mut vetoes = Vec::new();
        for (i, change) in changes.iter().enumerate() {
            let is_operator = cx.observed.get(&change.target).found().is_some_and(|object| object.is(IS_OPERATOR));
            let (what, help) = if is_operator && (demotes(change) || change.target.kind == SERVICE_USER) {
                (
                    "is the identity behind the operator's own key",
                    "give the Engine another key first, or use deletionPolicy: Retain",
                )
            } else if demotes(change) && admins == 1 {
                ("is Keep's last admin", "make another admin first, or use deletionPolicy: Retain")
            } else {
                admins -= usize::from(demotes(change));
                continue;
            };
            let mut problem =
                Problem::new(Reason::Forbidden, "", format!("{} {what}, and keeps its access", change.description));
            problem.help(help);
            vetoes.push((i, problem));
        }
        vetoes
    }
}

/// Whether Keep has stored the custom role, so that users can be given it.
fn claim_custom_role(cx: Context<'_>, role: &ResolvedRole<'_>, name: &str, desired: &mut Desired) -> bool {
    let target = Target::new(ROLE, name);
    let stored = desired.object(cx, &target).found();
    if cx.observed.is_assumed() {
        desired
            .findings
            .warn("spec.rules", "Keep stores custom roles only with Keycloak; elsewhere this Role will be Unsupported");
    } else if stored.is_some_and(|stored| !stored.is(IS_OURS)) {
        let message = format!("Keep has a role {name} that flowgrant did not make");
        desired.findings.problem(Reason::Conflict, "spec.externalName", message).help("choose another externalName");
        return false;
    } else if let Some((reason, message)) = super::limits::refuse_custom_role(cx, role, stored.is_some()) {
        desired.findings.problem(reason, "spec.externalName", message).help("choose another externalName");
        return false;
    }
    let scopes = role.closure.rules.iter().flat_map(|rule| &rule.permissions).map(|scope| (scope.clone(), None));
    desired.claim(Claim::on(&target, SCOPES, Ownership::Whole).values(scopes));
    stored.is_some()
}

fn role_exists(cx: Context<'_>, name: &str, path: &str, desired: &mut Desired) -> bool {
    let exists =
        model::builtin_scopes(name).is_some() || desired.object(cx, &Target::new(ROLE, name)).found().is_some();
    if !exists {
        desired.findings.problem(Reason::ReferenceNotFound, path, format!("Keep has no role {name}"));
    }
    exists
}

/// Giving a role takes away the present one, so a namespace must be allowed that one too.
fn may_replace(role: &ResolvedRole<'_>, present: &str) -> bool {
    role.tenancy.allows_builtin_role(present)
        || present.starts_with(&format!("flowgrant.{}.", role.key.namespace))
        || present == role.external_name && !role.closure.rules.is_empty()
}

/// A service user's role is claimed by its grant, since the key is made with it.
fn check_service_user(cx: Context<'_>, subject: &SubjectId, given: &str, desired: &mut Desired) {
    let name = &subject.name;
    if model::builtin_scopes(given).is_none() {
        let message = format!("Keep gives a key none but the built-in roles, so {name} cannot have {given}");
        desired.findings.problem(Reason::Unsupported, "spec.subjects", message).help("give it a built-in role");
    } else if cx.view.catalog.grant_of(name).is_none() {
        let message = format!("the service user {name} has no ServiceUserGrant");
        desired.findings.problem(Reason::ReferenceNotFound, "spec.subjects", message).help("create one");
    } else if let Some(account) = Account::of(cx.view, &cx.view.holdings(&Asker::from(subject.clone())))
        .ok()
        .filter(|account| account.role != given)
    {
        let message = format!("a key has one role, and {name} has {}{}", account.role, account.reach.via.through());
        desired
            .findings
            .problem(Reason::Conflict, "spec.subjects", message)
            .help("take it out of one of the two Roles");
    }
}

fn entry(cx: Context<'_>, subject: &SubjectId, desired: &mut Desired) -> Option<String> {
    let entry = model::list_entry(subject)
        .map_err(|cause| desired.findings.problem(Reason::Unsupported, "spec.access", cause).help("rename it in Keep"))
        .ok()?;
    let has_account = || !matches!(cx.observed.get(&Target::new(USER, &entry)), Lookup::Absent);
    let is_role = || !cx.observed.is_assumed() && cx.observed.get(&Target::new(ROLE, &entry)).found().is_some();
    match subject.kind {
        SubjectKind::BuiltinRole if entry == ADMIN || !role_exists(cx, &entry, "spec.access", desired) => return None,
        SubjectKind::BuiltinRole if entry == "webhook" => {
            desired.findings.warn("spec.access", "the webhook role can never run a workflow by hand");
        }
        SubjectKind::BuiltinRole if has_account() && !cx.observed.is_assumed() => {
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
    let Some(editors) = cx.observed.field(&Target::new(SERVER, SERVER), EDITORS).filter(|_| !cx.observed.is_assumed())
    else {
        return;
    };
    desired.findings.warn("spec.access", BYPASSES);
    if !editors.is_empty() {
        desired
            .findings
            .warn("spec.access", format!("{} may edit workflows, and so remove this list", listing(editors, 5)));
    }
}
