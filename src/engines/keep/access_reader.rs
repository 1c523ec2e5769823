//! Keep's present access.

use super::model::{
    self, ACTS_AS, ADMIN, API_KEY, EDIT_SCOPE, EVERYONE, KEY, LEFTOVER, MALFORMED, PERMISSIONS, ROLE, RUN_SCOPE,
    SCOPES, SERVICE_USER, USER, USER_ROLE,
};
use super::rules::Keep;
use crate::api::{SubjectKind, Verb};
use crate::grants::{Asker, Decision, SubjectId, glob};
use crate::plan::{Observed, Target};
use crate::review::{AccessReader, ApiKey, Ask, Definitions, Imported, Known, Listing, Reading, Tie, Unknown, all_of};

impl AccessReader for Keep {
    fn import(&self, observed: &Observed) -> Imported {
        super::import::import(observed)
    }

    fn remarks_on(&self, imported: &Imported, observed: &Observed) -> Vec<String> {
        super::import::missing_users(imported, observed)
    }

    fn people(&self, reading: Reading<'_>) -> Listing<Asker> {
        let users = reading
            .list(USER)
            .try_flat_map(|user| Ok([with_role(SubjectKind::User, &user.target.id, user.scalar(USER_ROLE)?)]));
        users.chain(reading.list(SERVICE_USER).try_flat_map(|service_user| {
            let key = service_user.field(API_KEY)?.iter().find_map(|value| model::parse_api_key(value));
            Ok([with_role(SubjectKind::ServiceUser, &service_user.target.id, key.map(|(role, _)| role))])
        }))
    }

    fn decide(&self, reading: Reading<'_>, asker: &Asker, ask: Ask<'_>) -> Known<Decision> {
        let Some(role) = asker.also.iter().find(|also| also.kind == SubjectKind::BuiltinRole) else {
            return Ok(Decision::no(format!("{} has no role in Keep", asker.subject.name)));
        };
        let has = |scope| has_scope(reading, &role.name, scope);
        match ask {
            Ask::Workflow(Verb::Run, _) if role.name == ADMIN => {
                Ok(Decision::yes("is an admin, and admins may run every workflow"))
            }
            Ask::Workflow(Verb::Run, workflow) => {
                all_of([is_listed(reading, workflow, &asker.subject, &role.name), has(RUN_SCOPE)])
            }
            Ask::Workflow(Verb::View, _) => has("read:workflows"),
            Ask::Workflow(Verb::Edit, _) => has(EDIT_SCOPE),
            Ask::Workflow(Verb::Delete, _) => has("delete:workflows"),
            Ask::Workflow(verb, _) => Ok(Decision::no(format!("Keep has no {verb}"))),
            Ask::Use(_) => Ok(Decision::no("Keep's workflows have no actor")),
            Ask::Permission(scope, _) => has(scope),
        }
    }

    /// A key has the role that it was made with, whatever becomes of its maker.
    fn keys(&self, reading: Reading<'_>) -> Listing<ApiKey> {
        let strays = reading.list(SERVICE_USER).try_flat_map(|service_user| {
            let cause = || {
                format!(
                    "the service user {} has a second key or an account, whose role is not read",
                    service_user.name()
                )
            };
            if service_user.field(API_KEY)?.contains(LEFTOVER) { Err(Unknown::because(cause())) } else { Ok(None) }
        });
        strays.chain(reading.list(KEY).try_flat_map(|key| {
            let role = key.scalar(USER_ROLE)?;
            Ok(key.scalar(ACTS_AS)?.map(|maker| ApiKey {
                name: key.name().to_owned(),
                acts_as: with_role(SubjectKind::User, maker, role),
                has_own_rights: true,
            }))
        }))
    }

    /// Who uploaded a workflow has no bearing on who may reach it, and it runs with its providers' credentials.
    fn ties(&self, _: Reading<'_>, _: &Asker) -> Listing<Tie> {
        Listing::none_exist()
    }

    fn blind_spots(&self, _: Reading<'_>) -> Vec<String> {
        vec![
            "Keep does not list the keys from KEEP_DEFAULT_API_KEYS, or those that it makes for webhooks".to_owned(),
            "Keep does not list sessions, and one keeps the role that its user had at sign-in".to_owned(),
        ]
    }

    fn outside_git(&self, ask: Ask<'_>) -> Option<&'static str> {
        match ask {
            Ask::Workflow(Verb::View | Verb::Run | Verb::Edit | Verb::Delete, _) | Ask::Permission(..) => {
                Some("a role that was set by hand, or an API key")
            }
            Ask::Workflow(..) | Ask::Use(_) => None,
        }
    }

    /// The list is part of the workflow's YAML.
    fn restriction_editors(&self) -> &'static [&'static str] {
        &[EDIT_SCOPE, "workflowrunner"]
    }

    fn definitions(&self) -> Option<&dyn Definitions> {
        Some(self)
    }
}

fn with_role(kind: SubjectKind, name: &str, role: Option<&str>) -> Asker {
    let role = role.map(|role| SubjectId::new(SubjectKind::BuiltinRole, role));
    Asker { subject: SubjectId::new(kind, name), also: Vec::from_iter(role) }
}

fn has_scope(reading: Reading<'_>, role: &str, scope: &str) -> Known<Decision> {
    let is_held = match model::builtin_scopes(role) {
        Some(scopes) => scopes.iter().any(|held| glob::matches(held, scope)),
        None => match reading.get(&Target::new(ROLE, role))? {
            Some(custom) => custom.field(SCOPES)?.iter().any(|held| glob::matches(held, scope)),
            None => false,
        },
    };
    Ok(if is_held {
        Decision::yes(format!("has {scope} from the role {role}"))
    } else {
        Decision::no(format!("the role {role} lacks {scope}"))
    })
}

fn is_listed(reading: Reading<'_>, workflow: &Target, subject: &SubjectId, role: &str) -> Known<Decision> {
    let list = reading.require(workflow)?.field(PERMISSIONS)?;
    let SubjectId { kind, name } = subject;
    let caller = if *kind == SubjectKind::ServiceUser { model::identity(name) } else { name.clone() };
    Ok(match [caller.as_str(), role].into_iter().find(|entry| list.contains(entry)) {
        _ if list.contains(MALFORMED) => Decision::no("the workflow's list is malformed"),
        _ if list.contains(EVERYONE) => Decision::yes("the workflow has no list"),
        Some(entry) => Decision::yes(format!("the workflow lists {entry}")),
        None => Decision::no(format!("the workflow lists neither {caller} nor {role}")),
    })
}
