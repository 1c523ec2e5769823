//! An environment's roles, owners and shares as specs.

use std::collections::{BTreeMap, BTreeSet};

use super::live::{self, items};
use super::model::{
    self, COLUMNS, COMPANIONS, IN_UNIT, INHERITED_SHARES, IS_ACCESS_TEAM, IS_MANAGED, IS_MICROSOFTS, IS_OURS,
    IS_STANDALONE, MACHINE, MACHINE_GROUP, OF_GROUP, OWNER, PRIVILEGES, PROFILE, RECORD_KINDS, ROLE, SERVICE_USER,
    SHARES, TEAM, UNIT, USER,
};
use super::{builtin, group_teams, orphans};
use crate::api::blocks::{DataverseRole, GroupTeam, MAX_GROUP_TEAMS};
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
    import.group_teams();
    let profiles = observed.all(PROFILE).filter(|(_, profile)| items(profile, COLUMNS).next().is_some());
    import.imported.left_out.extend(
        profiles.map(|(_, profile)| format!("the column security profile {:?} cannot be adopted", profile.name)),
    );
    import.imported
}

/// A manifest names an application user by its id, which tells a reader nothing.
pub fn application_names(imported: &Imported, observed: &Observed) -> Vec<String> {
    let holders = imported.roles.iter().flat_map(|(_, role)| &role.subjects).map(|it| &it.name);
    let grantees = imported.policies.iter().flat_map(|it| it.spec.access.iter().flatten()).map(|it| &it.name);
    let owners = imported.grants.iter().map(|(_, grant)| &grant.service_user.name);
    let named: BTreeSet<&String> = holders.chain(grantees).chain(owners).collect();
    let users =
        observed.all(SERVICE_USER).filter(|(target, user)| named.contains(&target.id) && user.name != target.id);
    users.map(|(target, user)| format!("ServiceUser {} is the application user {:?}", target.id, user.name)).collect()
}

struct Import<'a> {
    observed: &'a Observed,
    imported: Imported,
    /// The application users that a policy names as owner, which takes a grant.
    owning_services: BTreeSet<String>,
}

impl<'a> Import<'a> {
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

    /// The subject for a principal that may hold roles or own rows under a manifest, or why it may not.
    fn declarable(&self, target: &Target, object: &Object) -> Result<Subject, &'static str> {
        if object.is(IS_MICROSOFTS) {
            return Err("is one of Microsoft's own accounts, whose roles must not change");
        }
        self.subject(target, object).filter(|_| !object.is(IS_OURS)).ok_or("cannot be declared")
    }

    fn owner(&self, record: &Object) -> Result<Subject, String> {
        let (observed, label) = (self.observed, record.scalar(OWNER).unwrap_or_default());
        if let Some((leaver, cause)) = orphans::leaver(observed, label) {
            return Err(format!("its owner {leaver} {cause}, so it needs a new one"));
        }
        let owner = live::labelled(observed, label);
        if let Some((_, platform)) = owner.as_ref().filter(|(_, it)| it.is(IS_MICROSOFTS)) {
            return Err(format!("its owner {} is the platform's own, and is left as it is", platform.name));
        }
        let owner = owner.filter(|(_, it)| live::impairment(it).is_none() && !it.is(IS_ACCESS_TEAM));
        let subject = owner.and_then(|(target, object)| self.declarable(&target, object).ok());
        subject.ok_or_else(|| "its owner cannot be declared".to_owned())
    }

    fn roles(&mut self) {
        let observed = self.observed;
        let mut holders = BTreeMap::<Target, Vec<Subject>>::new();
        for (target, object) in [USER, TEAM, SERVICE_USER].into_iter().flat_map(|kind| observed.all(kind)) {
            for copy in live::role_copies(object) {
                let subject = match copy.other_unit {
                    Some(_) => Err("cannot be declared for another business unit than its own"),
                    None => self.declarable(&target, object),
                };
                match subject {
                    Ok(subject) => holders.entry(copy.role).or_default().push(subject),
                    Err(cause) => {
                        let (holder, role) = (observed.describe(&target), copy.describe(observed));
                        self.imported.left_out.push(format!("{holder}, which holds the role {role}, {cause}"));
                    }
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
        let unseen = holders.keys().filter(|role| observed.get(role).seen().is_none());
        self.imported.left_out.extend(unseen.map(|role| format!("the holders of the {role}, which was not read")));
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
        let is_free = !builtin::is_other_role(&role.name) && !is_taken(&role.name.to_lowercase());
        let rules = rules(role).filter(|_| is_nameable && is_free && at_another_depth(role).is_none());
        let mut parts = subjects.chunks(api::MAX_SUBJECTS).map(<[Subject]>::to_vec);
        let mut specs = Vec::new();
        if let Some(rules) = rules {
            let subjects = parts.next().unwrap_or_default();
            specs.push(RoleSpec { rules, subjects, external_name: Some(role.name.clone()), ..RoleSpec::default() });
        } else if !role.is(IS_MANAGED) && items(role, PRIVILEGES).next().is_some() {
            let cause = at_another_depth(role).map(|it| format!(", since no rule can say {it}")).unwrap_or_default();
            self.imported.left_out.push(format!("the privileges of the role {:?} cannot be adopted{cause}", role.name));
        }
        let name = if is_nameable { &role.name } else { &target.id };
        let includes = vec![Include { kind: IncludeKind::BuiltinRole, name: name.clone(), namespace: None }];
        specs.extend(parts.map(|subjects| RoleSpec { includes: includes.clone(), subjects, ..RoleSpec::default() }));
        for spec in specs {
            self.add_role(&role.name, spec);
        }
    }

    fn record(&mut self, target: &Target, object: &'a Object) -> Result<(), String> {
        let observed = self.observed;
        let other_kind = if target.kind == MACHINE { MACHINE_GROUP } else { MACHINE };
        let companions: Vec<&Object> =
            items(object, COMPANIONS).filter_map(|id| observed.get(&Target::new(other_kind, id)).found()).collect();
        // A group speaks for its machines, and a standalone machine for its hidden group.
        let is_in_a_group = target.kind == MACHINE && companions.iter().any(|group| !group.is(IS_STANDALONE));
        if is_in_a_group || object.is(IS_STANDALONE) && !companions.is_empty() {
            return Ok(());
        }
        let shares = |kind: &str, row: &'a Object| -> BTreeSet<&'a String> {
            if kind == MACHINE {
                live::all_shares(observed, kind, row).flatten().collect()
            } else {
                items(row, SHARES).collect()
            }
        };
        let own = shares(&target.kind, object);
        if companions.iter().any(|other| other.field(OWNER) != object.field(OWNER) || shares(other_kind, other) != own)
        {
            return Err("the group and its machines differ in owner or shares".to_owned());
        }
        object.field(SHARES).ok_or("its shares cannot be read")?;
        let (access, owner) = (self.access(&own)?, self.owner(object));
        let mut note = |cause: &str| self.imported.left_out.push(format!("{}: {cause}", observed.describe(target)));
        if target.kind != MACHINE && items(object, INHERITED_SHARES).next().is_some() {
            note("the shares that it inherits cannot be declared");
        }
        let owner = owner.map_err(|cause| note(&cause)).ok();
        let spec = PolicySpec {
            access: Some(access),
            owner: owner.map(|Subject { kind, name, .. }| Owner { kind, name, namespace: None }),
            ..PolicySpec::default()
        };
        let service = spec.owner.as_ref().filter(|owner| owner.kind == SubjectKind::ServiceUser);
        self.owning_services.extend(service.map(|owner| owner.name.clone()));
        self.imported.policies.push(ImportedPolicy { workflow: target.clone(), spec });
        Ok(())
    }

    fn access(&self, shares: &BTreeSet<&String>) -> Result<Vec<Access>, String> {
        let mut verbs = BTreeMap::<&str, BTreeSet<Verb>>::new();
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

    /// They have Roles of their own, so that a namespace with limits can do without them and keep the rest.
    fn group_teams(&mut self) {
        let observed = self.observed;
        let teams = observed.all(TEAM).filter_map(|(_, team)| {
            let unit = Target::new(UNIT, team.scalar(IN_UNIT)?);
            let name = live::name_of(observed, &unit);
            let is_root = observed.get(&unit).seen().is_some_and(|unit| unit.scalar(IN_UNIT).is_none());
            let is_clear = self.is_nameable(UNIT, name) && !model::is_id(&name.to_lowercase());
            Some(GroupTeam {
                group: team.scalar(OF_GROUP)?.to_owned(),
                membership: Some(group_teams::membership_of(team)?),
                business_unit: (!is_root).then(|| if is_clear { name } else { &unit.id }.to_owned()),
            })
        });
        for teams in teams.collect::<Vec<_>>().chunks(MAX_GROUP_TEAMS) {
            let block = DataverseRole { group_teams: Some(teams.to_vec()), ..DataverseRole::default() };
            self.add_role("group-teams", RoleSpec { dataverse: Some(Box::new(block)), ..RoleSpec::default() });
        }
    }

    fn add_role(&mut self, name: &str, spec: RoleSpec) {
        let roles = &mut self.imported.roles;
        roles.push((api::free_object_name(name, |name| roles.iter().any(|(taken, _)| taken == name)), spec));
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

/// A privilege that the role has at a depth which is none of the four.
fn at_another_depth(role: &Object) -> Option<&String> {
    items(role, PRIVILEGES).find(|value| model::parse_privilege(value).is_none())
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
