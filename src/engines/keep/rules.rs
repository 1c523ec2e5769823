//! What Keep can express, and how it decides.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::time::Duration;

use super::model::{self, ADMIN, API_KEY, EDIT_SCOPE, RUN_SCOPE, USER};
use crate::api::{
    EngineSpec, GrantSpec, IncludeKind, PolicySpec, Reason, RoleSpec, SubjectKind, Verb, Visibility, is_object_name,
};
use crate::grants::{
    Attributes, Decision, Entry, Findings, Holdings, Polling, Reach, ResolvedPolicy, ResolvedRole, Rules, SubjectId,
    Support, View, did_you_mean, glob,
};

pub struct Keep;

static SUPPORT: Support = Support {
    product: "Keep",
    block: "keep",
    writes: true,
    role_subjects: &[SubjectKind::User, SubjectKind::ServiceUser, SubjectKind::Role],
    one_role: true,
    rules: true,
    exclusive: true,
    visibility: &[Visibility::Team],
    access: &[SubjectKind::User, SubjectKind::ServiceUser, SubjectKind::BuiltinRole, SubjectKind::Role],
    verbs: &[Verb::Run],
    service_users: true,
    credentials_secret: true,
    ..Support::NOTHING
};

const SCOPE_VERBS: [&str; 5] = ["read", "write", "update", "delete", "execute"];

impl Rules for Keep {
    fn support(&self) -> &'static Support {
        &SUPPORT
    }

    fn polling(&self, _: &EngineSpec) -> Option<Polling> {
        Some(Polling { default_interval: Duration::from_secs(5), requests: 1, requests_per_day: None })
    }

    fn instead_of(&self, field: &str) -> &'static str {
        match field {
            "visibility" => "Keep cannot hide a workflow; to limit who runs it, use access",
            "owner" => "Keep's workflows have no owner; to limit who runs one, use access",
            "access" => "Keep's list has no groups; make a Role with the members as subjects, and name that",
            "subjects" => "name the users, or a Role that holds them",
            "verbs" => "Keep's list governs only run; who may view or edit follows from each user's role",
            "runAs" | "requires" | "consent" | "grantedTo" => {
                "Keep's workflows run with the server's providers, not as anyone; remove it"
            }
            "effect" | "conditions" | "depth" => "a Keep role is a plain list of scopes; list only what is allowed",
            _ => "remove it",
        }
    }

    fn urls<'a>(&self, engine: &'a EngineSpec) -> Vec<(&'static str, &'a str)> {
        engine.keep.iter().map(|keep| ("spec.keep.url", keep.url.as_str())).collect()
    }

    fn check_role(&self, role: &RoleSpec, findings: &mut Findings) {
        for (i, rule) in role.rules.iter().enumerate() {
            for (j, scope) in rule.permissions.iter().enumerate() {
                check_scope(scope, format!("spec.rules[{i}].permissions[{j}]"), findings);
            }
        }
        let builtin = role.includes.iter().enumerate().filter(|(_, include)| include.kind == IncludeKind::BuiltinRole);
        let mut given = BTreeSet::new();
        for (i, include) in builtin {
            let path = format!("spec.includes[{i}].name");
            check_builtin(&include.name, &path, findings);
            if include.name == "workflowrunner" {
                findings.warn(&path, "workflowrunner can edit any workflow, and so remove the list that restricts it");
            }
            if given.insert(&include.name) && given.len() + usize::from(!role.rules.is_empty()) > 1 {
                let message = "a Keep user has one role, and this Role gives several";
                findings.problem(Reason::Conflict, path, message).help("give either one built-in role or rules");
            }
        }
        if role
            .external_name
            .as_ref()
            .is_some_and(|name| model::builtin_scopes(name).is_some() || name == model::NO_ROLE)
        {
            findings
                .problem(Reason::Conflict, "spec.externalName", "Keep has a role of this name already")
                .help("to grant that role, include it");
        }
        for (i, subject) in role.subjects.iter().enumerate() {
            check_name(subject.kind, &subject.name, format!("spec.subjects[{i}].name"), findings);
        }
    }

    fn check_policy(&self, policy: &PolicySpec, findings: &mut Findings) {
        if policy.visibility == Some(Visibility::Team) && policy.access.is_some() {
            let message = "on Keep, visibility: Team lets everyone run the workflow, so access would restrict nobody";
            findings.problem(Reason::Unsupported, "spec.visibility", message).help("keep one of the two");
        }
        for (i, entry) in policy.access.iter().flatten().enumerate() {
            let path = format!("spec.access[{i}].name");
            match (entry.kind, model::list_entry(&SubjectId::new(entry.kind, &entry.name))) {
                (SubjectKind::BuiltinRole, _) => check_builtin(&entry.name, &path, findings),
                (SubjectKind::User, Err(cause)) => findings
                    .problem(Reason::Unsupported, path, cause)
                    .help("rename the user in Keep, or list their role"),
                _ => check_name(entry.kind, &entry.name, path, findings),
            }
        }
    }

    fn check_grant(&self, grant: &GrantSpec, findings: &mut Findings) {
        check_name(SubjectKind::ServiceUser, &grant.service_user.name, "spec.serviceUser.name".to_owned(), findings);
        if grant.service_user.create != Some(true) {
            let message = "Keep has no service users to adopt: an existing key acts as the user who made it";
            findings
                .problem(Reason::Unsupported, "spec.serviceUser", message)
                .help("set create: true, or name that User in access");
        }
        if grant.credentials_secret_name.is_none() {
            findings
                .problem(Reason::InvalidSpec, "spec", "nobody could use the API key")
                .help("set credentialsSecretName");
        }
    }

    fn holds(&self, view: View<'_>, holder: &Holdings<'_>, scope: &str, _: &Attributes) -> Decision {
        match Account::of(view, holder) {
            Ok(account) => account.has_scope(scope),
            Err(none) => none,
        }
    }

    fn may(
        &self,
        view: View<'_>,
        holder: &Holdings<'_>,
        verb: Verb,
        _: &str,
        policy: Option<&ResolvedPolicy<'_>>,
    ) -> Decision {
        let account = match Account::of(view, holder) {
            Ok(account) => account,
            Err(none) => return none,
        };
        match verb {
            Verb::Run if account.role == ADMIN => {
                Decision::yes(format!("is an admin{}, and admins may run every workflow", account.reach.explain()))
            }
            Verb::Run => Decision::all([listed(&holder.subject, &account.role, policy), account.has_scope(RUN_SCOPE)]),
            Verb::View => account.has_scope("read:workflows"),
            Verb::Edit => account.has_scope(EDIT_SCOPE),
            Verb::Delete => account.has_scope("delete:workflows"),
            _ => Decision::no(format!("Keep has no {verb}")),
        }
    }

    fn may_use(&self, _: View<'_>, _: &Holdings<'_>, _: &str) -> Decision {
        Decision::no("Keep's workflows have no actor; whoever can read the grant's Secret can use its key")
    }
}

fn check_scope(scope: &str, path: String, findings: &mut Findings) {
    let (verb, resource) = scope.split_once(':').unwrap_or((scope, ""));
    if !SCOPE_VERBS.contains(&verb)
        || resource.is_empty()
        || !resource.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
    {
        let help = did_you_mean(verb, SCOPE_VERBS).filter(|_| !SCOPE_VERBS.contains(&verb));
        let help = help.unwrap_or_else(|| "write it like execute:workflows, with no wildcard".to_owned());
        findings.problem(Reason::InvalidSpec, path, format!("{scope} is not a Keep scope")).help(help);
    }
}

/// With Keycloak there can be other roles, so only a near miss is an error before Keep has been asked.
fn check_builtin(name: &str, path: &str, findings: &mut Findings) {
    if model::builtin_scopes(name).is_none() {
        match did_you_mean(name, model::builtin_roles()) {
            Some(help) => findings.problem(Reason::InvalidSpec, path, format!("Keep has no role {name}")).help(help),
            None => findings.warn(
                path,
                format!("{name} is not one of Keep's four built-in roles, so it must exist as a custom one"),
            ),
        }
    }
}

fn check_name(kind: SubjectKind, name: &str, path: String, findings: &mut Findings) {
    if kind == SubjectKind::ServiceUser && !(is_object_name(name) && name.len() <= 63) {
        let message = format!("{name} cannot name a service user in Keep");
        findings.problem(Reason::InvalidSpec, path, message).help("use at most 63 lower-case letters, digits, - and .");
    } else if let Some(service_user) = model::service_user_of(name).filter(|_| kind == SubjectKind::User) {
        let help = format!("write kind: ServiceUser, name: {service_user}");
        findings.problem(Reason::InvalidSpec, path, format!("{name} is a service user's identity")).help(help);
    }
}

/// The Keep roles that a Role gives its subjects. More than one is a conflict.
pub(super) fn keep_roles<'r>(role: &'r ResolvedRole<'_>) -> Vec<&'r str> {
    let custom = (!role.closure.rules.is_empty()).then_some(role.external_name.as_str());
    role.closure.builtin_roles.iter().copied().chain(custom).collect()
}

/// Whether the Roles give a service user's key this role.
pub(super) fn is_key_role(view: View<'_>, service_user: &str, role: &str) -> bool {
    let holder = view.holdings(&SubjectId::new(SubjectKind::ServiceUser, service_user).into());
    Account::of(view, &holder).is_ok_and(|account| account.role == role)
}

/// The one role that a user or a key has.
pub(super) struct Account {
    pub role: String,
    scopes: Vec<String>,
    pub reach: Reach,
    /// Whether the Role that gives it only observes.
    pub observed: bool,
    pub is_temporary: bool,
}

impl Account {
    /// From the Role that has the user's role, or that gives a key its role.
    pub fn of(view: View<'_>, holder: &Holdings<'_>) -> Result<Self, Decision> {
        let name = &holder.subject.name;
        let is_key = holder.subject.kind == SubjectKind::ServiceUser;
        if is_key && view.grant_for(name).is_none() {
            return Err(Decision::no(format!("{name} has no live ServiceUserGrant, and so no key")));
        }
        let offers = holder.roles.iter().filter(|held| held.as_subject).filter_map(|held| {
            let role = view.role_without_audience(&held.entry.declared.key, &mut Findings::default())?;
            let [given] = keep_roles(&role)[..] else { return None };
            let custom = role.closure.rules.iter().flat_map(|rule| rule.permissions.iter().cloned()).collect();
            let account = Self {
                observed: held.entry.observes(),
                is_temporary: held.entry.is_temporary(),
                ..Self::with(given, custom, held.reach.clone())
            };
            // Keep gives a key none but the built-in roles.
            (!is_key || model::builtin_scopes(given).is_some()).then_some((held.entry, account))
        });
        let declared = Self::choose(offers.collect(), name, view.catalog.grant_of(name).filter(|_| is_key));
        let outside_git = || {
            holder
                .builtin_roles
                .iter()
                .find(|(_, reach)| reach.via.is_empty())
                .map(|(role, reach)| Self::with(role, Vec::new(), reach.clone()))
        };
        declared.or_else(outside_git).ok_or_else(|| Decision::no(format!("no Role gives {name} a Keep role")))
    }

    /// A temporary role comes first, and then the role that is held already stays. A key's role is never changed by another namespace that has limits.
    fn choose(mut offers: Vec<(&Entry, Self)>, name: &str, grant: Option<&Entry>) -> Option<Self> {
        let keys = grant.into_iter().flat_map(|grant| &grant.saved.inventory).filter(|item| item.field == API_KEY);
        let present: Vec<_> =
            keys.flat_map(|item| &item.grants).filter_map(|it| model::parse_api_key(&it.value)).collect();
        let holds = |(role, account): &(&Entry, Self)| match grant {
            Some(_) => present.iter().any(|(present, _)| *present == account.role),
            None => role.has_object(USER, name),
        };
        let is_outsider = |role: &Entry| {
            !role.is_trusted && grant.is_some_and(|grant| grant.declared.key.namespace != role.declared.key.namespace)
        };
        offers.sort_by_key(|offer @ &(role, _)| (role.observes(), is_outsider(role), !holds(offer), role.precedence()));
        let winner = |in_layer: &dyn Fn(&Entry) -> bool| {
            let mut layer = offers.iter().filter(|(role, _)| in_layer(role));
            let first = layer.clone().next()?;
            layer.find(|(role, _)| role.displaces(first.0)).or(Some(first))
        };
        let lasting = winner(&|role| !role.is_temporary()).map(|(role, _)| *role);
        let is_on_top = |role: &Entry| {
            let may_replace = |it: &Entry| role.may_replace_for_a_while(it) && (it.observes() || !role.observes());
            role.is_temporary() && !is_outsider(role) && lasting.is_none_or(may_replace)
        };
        let (_, chosen) = winner(&is_on_top).or_else(|| winner(&|_| true))?;
        let chosen = (chosen.role.clone(), chosen.observed);
        // Several Roles may give it, and it lasts as long as any of them does.
        let same = offers.into_iter().map(|(_, it)| it).filter(|it| it.role == chosen.0 && it.observed == chosen.1);
        same.min_by_key(|account| Reverse(account.reach.until()))
    }

    fn with(role: &str, custom_scopes: Vec<String>, reach: Reach) -> Self {
        let scopes = model::builtin_scopes(role)
            .map_or(custom_scopes, |scopes| scopes.iter().map(ToString::to_string).collect());
        Self { role: role.to_owned(), scopes, reach, observed: false, is_temporary: false }
    }

    fn has_scope(&self, scope: &str) -> Decision {
        let role = format!("the role {}{}", self.role, self.reach.explain());
        if glob::any(&self.scopes, scope) {
            Decision::yes(format!("has {scope} from {role}"))
        } else {
            Decision::no(format!("{role} lacks {scope}"))
        }
    }
}

fn listed(subject: &SubjectId, role: &str, policy: Option<&ResolvedPolicy<'_>>) -> Decision {
    let Some(policy) = policy else { return Decision::no("no policy governs this workflow") };
    if policy.spec.visibility == Some(Visibility::Team) {
        return Decision::yes(format!("{} opens it to the team", policy.key));
    }
    // Keep has one name space for users and roles, so a user named like a listed role is let in.
    let namesake = Some(subject).filter(|subject| subject.kind == SubjectKind::User).map(|user| user.name.as_str());
    let as_role = namesake
        .into_iter()
        .chain([role])
        .filter(|name| *name != ADMIN)
        .map(|name| SubjectId::new(SubjectKind::BuiltinRole, name));
    let mut entries = [subject.clone()].into_iter().chain(as_role).filter(|entry| model::list_entry(entry).is_ok());
    match entries.find_map(|entry| Some((policy.access.as_ref()?.get(&entry)?.get(&Verb::Run)?, entry))) {
        Some((reach, entry)) => Decision::yes(format!("{} lists {entry}{}", policy.key, reach.explain())),
        None => Decision::no(
            model::list_entry(subject)
                .err()
                .unwrap_or_else(|| format!("{} does not list {}", policy.key, subject.name)),
        ),
    }
}
