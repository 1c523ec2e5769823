//! Turns Airflow's roles, members and rights on DAGs into specs, for `flowgrant import`.

use std::collections::{BTreeMap, BTreeSet};

use super::model::{
    self, ACCESS, ACCOUNTS, EMAIL, FIXED_ACCESS, IS_DELETED, IS_OPERATOR, LOGIN, LOGINS_SET_ROLES, MADE_FOR, MEMBERS,
    PERMISSIONS, ROLE, Right, SERVER, USER, VERBS, items,
};
use super::permissions::BUILTIN_ROLES;
use super::{checks, names};
use crate::api::{
    self, Access, Include, IncludeKind, PolicySpec, RoleSpec, Rule, Subject, SubjectKind, Verb, WORKFLOW,
};
use crate::grants::{Findings, listing};
use crate::plan::{Object, Observed};
use crate::review::{Imported, ImportedPolicy};

const MAX_PERMISSIONS_IN_RULE: usize = 200;
const MAX_ACCESS_ENTRIES: usize = 500;

pub fn import(observed: &Observed) -> Imported {
    let mut import = Import { observed, imported: Imported::default(), adopted: BTreeMap::new() };
    for (_, role) in observed.all(ROLE) {
        import.role(role);
    }
    for (workflow, dag) in observed.all(WORKFLOW) {
        match import.access(dag) {
            Ok(access) => {
                let spec = PolicySpec { access: Some(access), ..PolicySpec::default() };
                import.imported.policies.push(ImportedPolicy { workflow, spec });
            }
            Err(cause) => import.imported.left_out.push(format!("the DAG {}: {cause}", workflow.id)),
        }
    }
    import.imported
}

struct Import<'a> {
    observed: &'a Observed,
    imported: Imported,
    /// For each role that a Role adopts, by its name in lower case: its exact name, and that Role's.
    adopted: BTreeMap<String, (&'a str, String)>,
}

/// Whether a manifest can name it.
fn is_plain(name: &str) -> bool {
    !name.is_empty() && name.len() <= 256 && name.trim() == name && !name.contains(|c: char| c == '*' || c.is_control())
}

impl<'a> Import<'a> {
    fn role(&mut self, role: &'a Object) {
        let name = role.name.as_str();
        if names::is_derived(&name.to_lowercase()) {
            return self.imported.left_out.push(format!("the role {name} belongs to the resource that made it"));
        } else if !is_plain(name) {
            return self.imported.left_out.push(format!("the role {name:?} has a name that no manifest can give"));
        }
        let mut members = self.members(role);
        if let Some(cause) = self.why_not_adopted(role) {
            let note = format!("the permissions of the role {name}: {cause}");
            self.imported.left_out.extend((!BUILTIN_ROLES.contains(&name)).then_some(note));
        } else {
            let permissions: Vec<String> = items(role, PERMISSIONS).map(str::to_owned).collect();
            let rules = permissions.chunks(MAX_PERMISSIONS_IN_RULE);
            let spec = RoleSpec {
                external_name: Some(name.to_owned()),
                rules: rules.map(|part| Rule { permissions: part.to_vec(), ..Rule::default() }).collect(),
                subjects: members.drain(..members.len().min(api::MAX_SUBJECTS)).collect(),
                ..RoleSpec::default()
            };
            let resource = self.add_role(name, spec);
            self.adopted.insert(name.to_lowercase(), (name, resource));
        }
        for part in members.chunks(api::MAX_SUBJECTS) {
            let includes = vec![Include { kind: IncludeKind::BuiltinRole, name: name.to_owned(), namespace: None }];
            self.add_role(name, RoleSpec { includes, subjects: part.to_vec(), ..RoleSpec::default() });
        }
    }

    fn add_role(&mut self, like: &str, spec: RoleSpec) -> String {
        let name = api::free_object_name(like, |name| self.imported.roles.iter().any(|(taken, _)| taken == name));
        self.imported.roles.push((name.clone(), spec));
        name
    }

    fn why_not_adopted(&self, role: &Object) -> Option<String> {
        let is_refused = |permission: &&str| {
            let mut findings = Findings::default();
            checks::permission(permission, String::new(), &mut findings);
            !findings.problems.is_empty() || !is_plain(permission)
        };
        if let Some((_, cause, _)) = checks::refuse_external_name(&role.name) {
            Some(cause)
        } else if role.is(IS_OPERATOR) {
            Some("the Engine's own account holds it".to_owned())
        } else if let Some((twin, _)) = self.adopted.get(&role.name.to_lowercase()) {
            Some(format!("its name differs from {twin} only in case"))
        } else {
            items(role, PERMISSIONS).find(is_refused).map(|permission| format!("no rule can name {permission:?}"))
        }
    }

    fn members(&mut self, role: &Object) -> Vec<Subject> {
        let (usernames, name): (Vec<&str>, _) = (items(role, MEMBERS).collect(), &role.name);
        if model::seen(self.observed, SERVER, SERVER).is_some_and(|server| server.is(LOGINS_SET_ROLES)) {
            let note = format!("the members of the role {name}: logins set them");
            self.imported.left_out.extend((!usernames.is_empty()).then_some(note));
            return Vec::new();
        }
        let subjects = usernames.into_iter().filter_map(|username| {
            let subject = subject(self.observed, username);
            let note = |cause| format!("the user {username:?} in the role {name}: {cause}");
            subject.map_err(|cause| self.imported.left_out.push(note(cause))).ok()
        });
        subjects.collect()
    }

    /// A policy is the whole list, so one right that it cannot express leaves the whole DAG out.
    fn access(&self, dag: &Object) -> Result<Vec<Access>, String> {
        if dag.is(IS_DELETED) {
            return Err("it was deleted, and only rights on its id are left".to_owned());
        } else if items(dag, FIXED_ACCESS).next().is_some() {
            return Err("a role of the Engine's own account has rights on it".to_owned());
        }
        let mut by_role = BTreeMap::<&str, BTreeSet<Right<'_>>>::new();
        for (right, role) in items(dag, ACCESS).filter_map(Right::parse) {
            by_role.entry(role).or_default().insert(right);
        }
        if by_role.len() > MAX_ACCESS_ENTRIES {
            return Err(format!("more than {MAX_ACCESS_ENTRIES} roles have rights on it"));
        }
        let entries = by_role.into_iter().map(|(role, rights)| {
            let (kind, name) = match self.adopted.get(&role.to_lowercase()) {
                Some((adopted, resource)) if *adopted == role => (SubjectKind::Role, resource.clone()),
                _ if names::is_derived(&role.to_lowercase()) => return Err("a policy governs it already".to_owned()),
                _ if !is_plain(role) => return Err(format!("no manifest can name the role {role:?}")),
                _ => (SubjectKind::BuiltinRole, role.to_owned()),
            };
            let verbs = verbs_giving(&rights)
                .ok_or_else(|| format!("no verbs give exactly what the role {role} has: {}", listing(&rights, 8)))?;
            Ok(Access::new(kind, name, verbs))
        });
        entries.collect()
    }
}

fn subject(observed: &Observed, username: &str) -> Result<Subject, &'static str> {
    let user = model::seen(observed, USER, username).ok_or("Airflow does not list it")?;
    if user.is(IS_OPERATOR) {
        return Err("it is the Engine's own account");
    } else if user.scalar(MADE_FOR).is_some() {
        return Err("it belongs to the ServiceUserGrant that made it");
    }
    let leads_only_here = |name: &&str| {
        let login = model::seen(observed, LOGIN, &name.to_lowercase());
        is_plain(name) && login.is_some_and(|login| items(login, ACCOUNTS).eq([username]))
    };
    let name = [username].into_iter().chain(items(user, EMAIL)).find(leads_only_here);
    let name = name.ok_or("neither its username nor its email can name it alone")?.to_owned();
    Ok(Subject::new(SubjectKind::User, name))
}

/// The verbs for which a policy would write exactly these rights, if there are any.
fn verbs_giving(rights: &BTreeSet<Right<'_>>) -> Option<Vec<Verb>> {
    let is_held = |verb: &Verb| Right::written_for(*verb).iter().all(|right| rights.contains(right));
    let verbs: Vec<Verb> =
        VERBS.into_iter().filter(|verb| is_held(verb) && model::companions(*verb).iter().all(is_held)).collect();
    let written: BTreeSet<Right<'_>> = verbs.iter().flat_map(|verb| Right::written_for(*verb)).copied().collect();
    (written == *rights).then_some(verbs)
}
