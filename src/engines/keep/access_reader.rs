//! Keep's present access.

use super::model::{
    self, ADMIN, API_KEY, EDIT_SCOPE, EVERYONE, MALFORMED, PERMISSIONS, ROLE, RUN_SCOPE, SCOPES, SERVICE_USER, USER,
    USER_ROLE,
};
use super::rules::Keep;
use crate::api::{SubjectKind, Verb};
use crate::grants::{Asker, Decision, SubjectId, glob};
use crate::plan::{Observed, Target};
use crate::review::{AccessReader, Ask, Definitions, Imported};

impl AccessReader for Keep {
    fn import(&self, observed: &Observed) -> Imported {
        super::import::import(observed)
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
