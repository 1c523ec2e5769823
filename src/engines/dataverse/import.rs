//! An environment's roles, owners and shares as specs.

use std::collections::{BTreeMap, BTreeSet};

use super::builtin;
use super::live::{self, Account, items};
use super::model::{
    self, COLUMNS, COMPANIONS, INHERITED_SHARES, IS_ACCESS_TEAM, IS_MANAGED, IS_OURS, IS_STANDALONE, MACHINE,
    MACHINE_GROUP, OWNER, PRIVILEGES, PROFILE, RECORD_KINDS, ROLE, SERVICE_USER, SHARES, TEAM, USER,
};
use crate::api::{
    self, Access, Depth, GrantSpec, Include, IncludeKind, Owner, PolicySpec, RoleSpec, Rule, ServiceUser, Subject,
    SubjectKind, Verb,
};
use crate::plan::{Object, Observed, Target};
use crate::review::{Imported, ImportedPolicy};

const MAX_PERMISSIONS_IN_A_RULE: usize = 200;
const MAX_ACCESS_ENTRIES: usize = 500;

pub fn import(observed: &Observed) -> Imported {
    let mut import = Import { observed, imported: Imported::default(), owning_services: BTreeSet::new() };
    import.roles();
    for (target, object) in RECORD_KINDS.into_iter().flat_map(|kind| observed.all(kind)) {
        if let Err(cause) = import.record(&target, object) {
            import.imported.left_out.push(format!("{}: {cause}", observed.describe(&target)));
        }
    }
    import.grants();
    let profiles = observed.all(PROFILE).filter(|(_, profile)| items(profile, COLUMNS).next().is_some());
    import.imported.left_out.extend(
        profiles.map(|(_, profile)| format!("the column security profile {:?} cannot be adopted", profile.name)),
    );
    import.imported
}

struct Import<'a> {
    observed: &'a Observed,
    imported: Imported,
    /// The application users that a policy names as owner, which takes a grant.
    owning_services: BTreeSet<String>,
}

impl Import<'_> {
    /// Whether a manifest can use this name, and mean nothing else by it.
    fn is_nameable(&self, kind: &'static str, name: &str) -> bool {
        let is_plain = (1..=256).contains(&name.len())
            && name.trim() == name
            && !name.contains(|c: char| c == '*' || c.is_control());
        is_plain && live::named(self.observed, kind, name).len() == 1
    }

    fn subject(&self, target: &Target, object: &Object) -> Option<Subject> {
        let (kind, name) = match &*target.kind {
            USER => (SubjectKind::User, Some(&object.name).filter(|name| self.is_nameable(USER, name))?),
            TEAM if self.is_nameable(TEAM, &object.name) && !model::is_id(&object.name.to_lowercase()) => {
                (SubjectKind::Group, &object.name)
            }
            TEAM => (SubjectKind::Group, &target.id),
            _ => (SubjectKind::ServiceUser, &target.id),
        };
        Some(Subject::new(kind, name.clone()))
    }

    fn roles(&mut self) {
        let observed = self.observed;
        let mut holders = BTreeMap::<Target, Vec<Subject>>::new();
        for (target, object) in [USER, TEAM, SERVICE_USER].into_iter().flat_map(|kind| observed.all(kind)) {
            let subject = self.subject(&target, object).filter(|_| !object.is(IS_OURS));
            for role in Account::of(observed, target.clone(), object).identities[0].roles() {
                if let Some(subject) = &subject {
                    holders.entry(role).or_default().push(subject.clone());
                } else {
                    let (holder, role) = (observed.describe(&target), observed.describe(&role));
                    self.imported.left_out.push(format!("{holder}, which holds {role}, cannot be declared"));
                }
            }
        }
        for (target, role) in observed.all(ROLE) {
            if role.is(IS_OURS) {
                self.imported.left_out.push(format!("the role {:?} belongs to the Role that made it", role.name));
            } else {
                self.role(&target, role, &holders.remove(&target).unwrap_or_default());
            }
        }
    }

    /// A custom role is adopted with its privileges. Any other is only included.
    fn role(&mut self, target: &Target, role: &Object, subjects: &[Subject]) {
        let is_nameable = !model::is_id(&target.id)
            || self.is_nameable(ROLE, &role.name)
                && builtin::role(&role.name).is_none()
                && !model::is_id(&role.name.to_lowercase())
                && !model::is_caption(&role.name);
        let is_taken = |name: &str| {
            let mut adopted = self.imported.roles.iter().filter_map(|(_, spec)| spec.external_name.as_ref());
            name.starts_with("flowgrant.") || adopted.any(|other| other.to_lowercase() == name)
        };
        let rules = rules(role).filter(|_| is_nameable && !is_taken(&role.name.to_lowercase()));
        let mut parts = subjects.chunks(api::MAX_SUBJECTS).map(<[Subject]>::to_vec);
        let mut specs = Vec::new();
        if let Some(rules) = rules {
            let subjects = parts.next().unwrap_or_default();
            specs.push(RoleSpec { rules, subjects, external_name: Some(role.name.clone()), ..RoleSpec::default() });
        } else if !role.is(IS_MANAGED) && items(role, PRIVILEGES).next().is_some() {
            self.imported.left_out.push(format!("the privileges of the role {:?} cannot be adopted", role.name));
        }
        let name = if is_nameable { &role.name } else { &target.id };
        let includes = vec![Include { kind: IncludeKind::BuiltinRole, name: name.clone(), namespace: None }];
        specs.extend(parts.map(|subjects| RoleSpec { includes: includes.clone(), subjects, ..RoleSpec::default() }));
        for spec in specs {
            let roles = &mut self.imported.roles;
            roles.push((api::free_object_name(&role.name, |name| roles.iter().any(|(taken, _)| taken == name)), spec));
        }
    }

    fn record(&mut self, target: &Target, object: &Object) -> Result<(), String> {
        let observed = self.observed;
        let other_kind = if target.kind == MACHINE { MACHINE_GROUP } else { MACHINE };
        let companions: Vec<&Object> =
            items(object, COMPANIONS).filter_map(|id| observed.get(&Target::new(other_kind, id)).found()).collect();
        // A group speaks for its machines, and a standalone machine for its hidden group.
        let is_in_a_group = target.kind == MACHINE && companions.iter().any(|group| !group.is(IS_STANDALONE));
        if is_in_a_group || object.is(IS_STANDALONE) && !companions.is_empty() {
            return Ok(());
        }
        if companions.iter().any(|other| [OWNER, SHARES].iter().any(|field| other.field(field) != object.field(field)))
        {
            return Err("the group and its machines differ in owner or shares".to_owned());
        }
        let mut note = |cause: &str| self.imported.left_out.push(format!("{}: {cause}", observed.describe(target)));
        if items(object, INHERITED_SHARES).next().is_some() {
            note("the shares that it inherits cannot be declared");
        }
        let owner = object.scalar(OWNER).and_then(|label| live::labelled(observed, label));
        let owner = owner.filter(|(_, it)| live::impairment(it).is_none() && !it.is(IS_OURS) && !it.is(IS_ACCESS_TEAM));
        let owner = owner.and_then(|(target, object)| self.subject(&target, object));
        let spec = PolicySpec {
            access: Some(self.access(object)?),
            owner: owner.map(|Subject { kind, name, .. }| Owner { kind, name, namespace: None }),
            ..PolicySpec::default()
        };
        match &spec.owner {
            Some(owner) if owner.kind == SubjectKind::ServiceUser => {
                self.owning_services.insert(owner.name.clone());
            }
            Some(_) => {}
            None => self.imported.left_out.push(format!("{}: its owner cannot be declared", observed.describe(target))),
        }
        self.imported.policies.push(ImportedPolicy { workflow: target.clone(), spec });
        Ok(())
    }

    fn access(&self, record: &Object) -> Result<Vec<Access>, String> {
        let mut verbs = BTreeMap::<&str, BTreeSet<Verb>>::new();
        let shares = record.field(SHARES).ok_or("its shares cannot be read")?;
        for (label, right) in shares.iter().filter_map(|value| model::parse_share(value)) {
            verbs.entry(label).or_default().insert(right.verb());
        }
        if verbs.len() > MAX_ACCESS_ENTRIES {
            return Err(format!("it is shared with more than {MAX_ACCESS_ENTRIES} principals"));
        }
        let entries = verbs.into_iter().map(|(label, verbs)| {
            let subject = live::labelled(self.observed, label).and_then(|(target, it)| self.subject(&target, it));
            let Subject { kind, name, .. } =
                subject.ok_or(format!("it is shared with {label}, which no subject names"))?;
            Ok(Access::new(kind, name, verbs.into_iter().collect()))
        });
        entries.collect()
    }

    fn grants(&mut self) {
        for id in std::mem::take(&mut self.owning_services) {
            let grants = &mut self.imported.grants;
            let user = self.observed.get(&Target::new(SERVICE_USER, &id)).found();
            let name = api::free_object_name(user.map_or(&id, |user| &user.name), |name| {
                grants.iter().any(|(taken, _)| taken == name)
            });
            let service_user = ServiceUser { name: id, ..ServiceUser::default() };
            grants.push((name, GrantSpec { service_user, ..GrantSpec::default() }));
        }
    }
}

/// `None` for a role that is never edited, or has nothing to declare.
fn rules(role: &Object) -> Option<Vec<Rule>> {
    let mut by_depth = BTreeMap::<Depth, Vec<String>>::new();
    for (name, depth) in model::depths(role.field(PRIVILEGES).filter(|_| !role.is(IS_MANAGED))?) {
        by_depth.entry(depth).or_default().push(name.to_owned());
    }
    let rules = by_depth.iter().flat_map(|(depth, names)| {
        let rule = |names: &[String]| Rule { permissions: names.to_vec(), depth: Some(*depth), ..Rule::default() };
        names.chunks(MAX_PERMISSIONS_IN_A_RULE).map(rule)
    });
    Some(rules.collect()).filter(|_| !by_depth.is_empty())
}
