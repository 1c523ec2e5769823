//! Keep's present access.

use std::collections::BTreeMap;

use super::model::{
    self, ADMIN, API_KEY, EDIT_SCOPE, EVERYONE, MALFORMED, OTHER_KEYS, PERMISSIONS, ROLE, RUN_SCOPE, SCOPES, SERVER,
    SERVICE_USER, USER, USER_ROLE,
};
use super::rules::Keep;
use crate::api::{
    self, Access, Include, IncludeKind, PolicySpec, RoleSpec, Subject, SubjectKind, Verb, Visibility, WORKFLOW,
};
use crate::grants::{Asker, Decision, SubjectId, glob};
use crate::plan::{Observed, Target, Values};
use crate::review::{AccessReader, Ask, Definitions, Imported, ImportedPolicy};

fn is_role(observed: &Observed, name: &str) -> bool {
    observed.get(&Target::new(ROLE, name)).found().is_some()
}

/// Whether a manifest can name it.
fn is_plain(name: &str) -> bool {
    !name.is_empty() && name.len() <= 256 && name.trim() == name && !name.contains(|c: char| c == '*' || c.is_control())
}

fn policy(observed: &Observed, list: Option<&Values>) -> Result<PolicySpec, String> {
    let list = list.ok_or("its YAML cannot be read")?;
    if list.contains(EVERYONE) {
        return Ok(PolicySpec { visibility: Some(Visibility::Team), ..PolicySpec::default() });
    }
    let access = list.iter().map(|entry| match entry.as_str() {
        MALFORMED => Err("its permissions are not a list of names".to_owned()),
        _ if !is_plain(entry) => Err(format!("its list has {entry:?}, which names nobody")),
        _ if model::service_user_of(entry).is_some() => {
            Err(format!("its list has {entry}, which a ServiceUserGrant made"))
        }
        _ => {
            let kind = if is_role(observed, entry) { SubjectKind::BuiltinRole } else { SubjectKind::User };
            Ok(Access { kind, name: entry.clone(), namespace: None, verbs: vec![Verb::Run], expires_at: None })
        }
    });
    Ok(PolicySpec { access: Some(access.collect::<Result<_, _>>()?), ..PolicySpec::default() })
}

impl AccessReader for Keep {
    fn import(&self, observed: &Observed) -> Imported {
        let mut imported = Imported::default();
        let mut holders = BTreeMap::<&str, Vec<Subject>>::new();
        for (target, user) in observed.all(USER) {
            match user.scalar(USER_ROLE) {
                Some(role) if is_role(observed, role) && is_plain(role) && is_plain(&target.id) => {
                    holders.entry(role).or_default().push(Subject {
                        kind: SubjectKind::User,
                        name: target.id,
                        namespace: None,
                        expires_at: None,
                    });
                }
                Some(role) => imported
                    .left_out
                    .push(format!("the user {:?} with the role {role:?} cannot be declared", target.id)),
                None => {}
            }
        }
        for (role, subjects) in holders {
            for part in subjects.chunks(api::MAX_SUBJECTS) {
                let includes = vec![Include { kind: IncludeKind::BuiltinRole, name: role.to_owned(), namespace: None }];
                let name = api::free_object_name(role, |name| imported.roles.iter().any(|(taken, _)| taken == name));
                imported.roles.push((name, RoleSpec { includes, subjects: part.to_vec(), ..RoleSpec::default() }));
            }
        }
        for (workflow, object) in observed.all(WORKFLOW) {
            match policy(observed, object.field(PERMISSIONS)) {
                Ok(spec) => imported.policies.push(ImportedPolicy { workflow, spec }),
                Err(cause) => imported.left_out.push(format!("{}: {cause}", observed.describe(&workflow))),
            }
        }
        let keys = observed.field(&Target::new(SERVER, SERVER), OTHER_KEYS).into_iter().flatten();
        imported.left_out.extend(keys.map(|key| format!("the API key {key} cannot be adopted")));
        imported.left_out.extend(
            observed.all(SERVICE_USER).map(|(target, _)| {
                format!("the service user {} belongs to the ServiceUserGrant that made it", target.id)
            }),
        );
        imported
    }

    fn people(&self, observed: &Observed) -> Vec<Asker> {
        let asker = |kind, name: String, role: Option<&str>| Asker {
            subject: SubjectId::new(kind, name),
            also: Vec::from_iter(role.map(|role| SubjectId::new(SubjectKind::BuiltinRole, role))),
        };
        let users =
            observed.all(USER).map(|(target, user)| asker(SubjectKind::User, target.id, user.scalar(USER_ROLE)));
        let keys = observed.all(SERVICE_USER).map(|(target, service_user)| {
            let key = service_user.field(API_KEY).into_iter().flatten().find_map(|value| model::parse_api_key(value));
            asker(SubjectKind::ServiceUser, target.id, key.map(|(role, _)| role))
        });
        users.chain(keys).collect()
    }

    fn decide(&self, observed: &Observed, asker: &Asker, ask: Ask<'_>) -> Option<Decision> {
        let name = &asker.subject.name;
        let Some(role) =
            asker.also.iter().find(|also| also.kind == SubjectKind::BuiltinRole).map(|role| role.name.as_str())
        else {
            return Some(Decision::no(format!("{name} has no role in Keep")));
        };
        let has = |scope: &str| {
            let builtin =
                model::builtin_scopes(role).is_some_and(|scopes| scopes.iter().any(|held| glob::matches(held, scope)));
            let held = builtin
                || observed.field(&Target::new(ROLE, role), SCOPES).is_some_and(|scopes| scopes.contains(scope));
            if held {
                Decision::yes(format!("has {scope} from the role {role}"))
            } else {
                Decision::no(format!("the role {role} lacks {scope}"))
            }
        };
        Some(match ask {
            Ask::Workflow(Verb::Run, _) if role == ADMIN => {
                Decision::yes("is an admin, and admins may run every workflow")
            }
            Ask::Workflow(Verb::Run, workflow) => {
                let list = observed.field(workflow, PERMISSIONS)?;
                let caller =
                    if asker.subject.kind == SubjectKind::ServiceUser { model::identity(name) } else { name.clone() };
                let listed = match [caller.as_str(), role].into_iter().find(|entry| list.contains(entry)) {
                    _ if list.contains(MALFORMED) => Decision::no("the workflow's list is malformed"),
                    _ if list.contains(EVERYONE) => Decision::yes("the workflow has no list"),
                    Some(entry) => Decision::yes(format!("the workflow lists {entry}")),
                    None => Decision::no(format!("the workflow lists neither {caller} nor {role}")),
                };
                Decision::all([listed, has(RUN_SCOPE)])
            }
            Ask::Workflow(Verb::View, _) => has("read:workflows"),
            Ask::Workflow(Verb::Edit, _) => has(EDIT_SCOPE),
            Ask::Workflow(Verb::Delete, _) => has("delete:workflows"),
            Ask::Workflow(verb, _) => Decision::no(format!("Keep has no {verb}")),
            Ask::Use(_) => Decision::no("Keep's workflows have no actor"),
            Ask::Permission(scope, _) => has(scope),
        })
    }

    /// The list is part of the workflow's YAML.
    fn restriction_editors(&self) -> &'static [&'static str] {
        &[EDIT_SCOPE, "workflowrunner"]
    }

    fn definitions(&self) -> Option<&dyn Definitions> {
        Some(self)
    }
}
