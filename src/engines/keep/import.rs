//! Turns Keep's users, roles and workflow lists into specs, for `flowgrant import`.

use std::collections::BTreeMap;

use super::model::{self, ACTS_AS, EVERYONE, KEY, MALFORMED, PERMISSIONS, ROLE, SERVICE_USER, USER, USER_ROLE};
use crate::api::{
    self, Access, Include, IncludeKind, PolicySpec, RoleSpec, Subject, SubjectKind, Verb, Visibility, WORKFLOW,
};
use crate::grants::listing;
use crate::plan::{Lookup, Observed, Target, Values};
use crate::review::{Imported, ImportedPolicy};

pub fn import(observed: &Observed) -> Imported {
    let mut imported = Imported::default();
    let mut holders = BTreeMap::<&str, Vec<Subject>>::new();
    for (target, user) in observed.all(USER) {
        match user.scalar(USER_ROLE) {
            Some(role) if is_role(observed, role) && is_plain(role) && is_plain(&target.id) => {
                holders.entry(role).or_default().push(Subject::new(SubjectKind::User, target.id));
            }
            Some(role) => {
                imported.left_out.push(format!("the user {:?} with the role {role:?} cannot be declared", target.id));
            }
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
    imported.left_out.extend(observed.all(KEY).map(|(Target { id, .. }, key)| {
        let [role, maker] = [USER_ROLE, ACTS_AS].map(|field| key.scalar(field).unwrap_or_default());
        format!("the API key {id} (role {role}, acting as {maker}) cannot be adopted")
    }));
    imported.left_out.extend(
        observed
            .all(SERVICE_USER)
            .map(|(target, _)| format!("the service user {} belongs to the ServiceUserGrant that made it", target.id)),
    );
    imported
}

/// The users whom the imported lists name and Keep does not have. Whoever is given such a name later is let in.
pub fn missing_users(imported: &Imported, observed: &Observed) -> Vec<String> {
    let mut lists = BTreeMap::<&str, Vec<String>>::new();
    for ImportedPolicy { workflow, spec } in &imported.policies {
        for Access { name, .. } in spec.access.iter().flatten().filter(|access| access.kind == SubjectKind::User) {
            if matches!(observed.get(&Target::new(USER, name)), Lookup::Absent) {
                lists.entry(name).or_default().push(observed.describe(workflow));
            }
        }
    }
    let remark =
        |(name, workflows)| format!("Keep has no user {name}, who is on the list of {}", listing(workflows, 3));
    lists.into_iter().map(remark).collect()
}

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
            Ok(Access::new(kind, entry.clone(), vec![Verb::Run]))
        }
    });
    Ok(PolicySpec { access: Some(access.collect::<Result<_, _>>()?), ..PolicySpec::default() })
}
