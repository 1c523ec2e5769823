//! ServiceNow's present access.

use super::containment::{groups_above, origin};
use super::model::{
    self, ADMIN, DEFAULTS, DEFINITION, DELEGATION, EVERY_USER, FLOW, GROUP, INHERITED, IS_DISABLED, IS_ELEVATED,
    MALFORMED, PERMISSION, REQUIRED_ROLES, ROLE, ROLES, SCOPE, USER, describe_delegation, items,
};
use super::permission::parse_entry;
use super::rules::{self, NO_ACTOR, ServiceNow};
use crate::api::{SubjectKind, Verb, WORKFLOW};
use crate::grants::{Asker, Decision, SubjectId};
use crate::plan::{Object, Observed, Query, Target};
use crate::review::{AccessReader, ApiKey, Ask, Imported, Known, Listing, Reading, Tie, Unknown};

const DEVELOPER: &str = "delegated_developer";

impl AccessReader for ServiceNow {
    fn wanted(&self, observed: &Observed) -> Query {
        let everyone = (!observed.has_searched(USER, EVERY_USER)).then(|| (USER, EVERY_USER.to_owned()));
        Query { names: everyone.into_iter().collect(), ..Query::default() }
    }

    fn import(&self, observed: &Observed) -> Imported {
        super::import::import(observed)
    }

    fn people(&self, reading: Reading<'_>) -> Listing<Asker> {
        let observed = reading.unchecked();
        let asker = |user: &Object| {
            let groups = items(user, model::GROUPS).filter_map(|id| observed.get(&Target::new(GROUP, id)).found());
            let groups = groups.map(|group| SubjectId::new(SubjectKind::Group, &group.name));
            let roles = items(user, ROLES).chain(items(user, INHERITED));
            let also = groups.chain(roles.map(|role| SubjectId::new(SubjectKind::BuiltinRole, role))).collect();
            Asker { subject: SubjectId::new(model::kind_of_user(user), &user.name), also }
        };
        reading.list(USER).map(|user| asker(user.unchecked()))
    }

    fn decide(&self, reading: Reading<'_>, asker: &Asker, ask: Ask<'_>) -> Known<Decision> {
        decide(reading.unchecked(), asker, ask)
            .ok_or_else(|| Unknown::because("ServiceNow does not show enough to tell"))
    }

    fn keys(&self, _: Reading<'_>) -> Listing<ApiKey> {
        Listing::unknown("keys and tokens are not read from ServiceNow")
    }

    fn ties(&self, _: Reading<'_>, _: &Asker) -> Listing<Tie> {
        Listing::unknown("what an account owns and what runs as it are not read from ServiceNow")
    }

    fn restriction_editors(&self) -> &'static [&'static str] {
        &["playbook.write", "pd_author", model::PLAYBOOK_ADMIN]
    }
}

fn decide(observed: &Observed, asker: &Asker, ask: Ask<'_>) -> Option<Decision> {
    let name = &asker.subject.name;
    let (_, user) = observed.matching(USER, name).find(|(_, user)| user.name == *name)?;
    if user.is(IS_DISABLED) {
        return Some(Decision::no(format!("{name} is inactive or locked out")));
    }
    let person = Person { observed, asker, user };
    let decision = match ask {
        Ask::Use(_) => return Some(Decision::no(NO_ACTOR)),
        Ask::Permission(role, _) => person.holds(role),
        Ask::Workflow(verb, target) => {
            let workflow = observed.get(target).found()?;
            person.as_developer(verb, &target.kind, workflow).or_else(|| {
                let listed = || person.listed(verb, &target.kind, workflow);
                rules::decide(&target.kind, verb, &|role| person.holds(role), listed)
            })?
        }
    };
    // A no needs all that could give a yes to have been seen.
    let may_develop = matches!(ask, Ask::Workflow(..)) && person.is(SubjectKind::BuiltinRole, DEVELOPER);
    let is_seen = user.field(ROLES).and(user.field(INHERITED)).is_some()
        && (!may_develop || observed.has_searched(DELEGATION, ""));
    Some(decision).filter(|decision| decision.allowed || is_seen)
}

struct Person<'a> {
    observed: &'a Observed,
    asker: &'a Asker,
    user: &'a Object,
}

impl Person<'_> {
    fn is(&self, kind: SubjectKind, name: &str) -> bool {
        self.asker.also.iter().any(|also| also.kind == kind && also.name == name)
    }

    fn delegations(&self) -> impl Iterator<Item = &Object> {
        let all = self.observed.all(DELEGATION).map(|(_, delegation)| delegation);
        all.filter(|delegation| items(delegation, ROLE).any(|role| self.is(SubjectKind::BuiltinRole, role)))
    }

    fn holds(&self, role: &str) -> Decision {
        if self.is(SubjectKind::BuiltinRole, role) {
            let origin = origin(self.observed, self.user, role).unwrap_or_else(|| "by an inherited row".to_owned());
            let mut decision = Decision::yes(format!("holds {role} {origin}"));
            decision.because.extend(self.delegations().filter(|_| role == DEVELOPER).map(as_developer));
            decision
        } else if self.is(SubjectKind::BuiltinRole, ADMIN)
            && model::role(self.observed, role).is_some_and(|role| !role.is(IS_ELEVATED))
        {
            Decision::yes("is an admin, and admins pass every check for a role")
        } else {
            Decision::no(format!("{} does not hold {role}", self.user.name))
        }
    }

    /// The permission sets' names are not published, so they are told apart by the words of the vendor's docs.
    fn as_developer(&self, verb: Verb, kind: &str, workflow: &Object) -> Option<Decision> {
        let words: &[&str] = match (kind, verb) {
            (WORKFLOW, Verb::Edit | Verb::Delete) => &["all file types", "playbook", "process automation"],
            (FLOW, Verb::View | Verb::Edit | Verb::Delete) => &["all file types", "workflow studio", "flow designer"],
            _ => return None,
        };
        let scope = workflow.scalar(SCOPE)?;
        let covers = |delegation: &&Object| {
            delegation.scalar(SCOPE) == Some(scope)
                && words.iter().any(|it| delegation.name.to_lowercase().contains(it))
        };
        self.delegations().find(covers).map(as_developer).map(Decision::yes)
    }

    fn listed(&self, verb: Verb, kind: &str, workflow: &Object) -> Option<Decision> {
        let list = workflow.field(if kind == DEFINITION { REQUIRED_ROLES } else { PERMISSION })?;
        if list.contains(DEFAULTS) || list.contains(MALFORMED) {
            return None;
        }
        if kind == DEFINITION {
            let held = list.iter().map(|role| self.holds(role)).find(|decision| decision.allowed);
            return held.or_else(|| Some(Decision::no(format!("{} has none of its Required Roles", self.user.name))));
        }
        let entries = list.iter().filter_map(|entry| parse_entry(entry)).filter(|(of, ..)| *of == verb);
        let viewing = |kind, name| list.contains(&super::permission::entry(Verb::View, kind, name));
        let found = entries.filter(|(_, kind, name)| viewing(*kind, *name)).find(|(_, kind, name)| match *kind {
            USER => *name == self.user.name,
            GROUP => self.is(SubjectKind::Group, name),
            _ => self.is(SubjectKind::BuiltinRole, name),
        });
        if let Some((_, kind, name)) = found {
            return Some(Decision::yes(format!("the playbook gives {verb} to the {kind} {name}")));
        }
        // Criteria and data pills are evaluated at run time, and whether a parent group counts is not documented.
        let parents = groups_above(self.observed, self.user);
        let may_match = |entry: &String| match parse_entry(entry) {
            Some((_, kind, name)) => kind == GROUP && parents.iter().any(|group| group.name == name),
            None => true,
        };
        let open = list.iter().filter(|entry| entry.starts_with(verb.as_str())).any(may_match);
        (!open).then(|| Decision::no(format!("the playbook does not give {verb} to {}", self.user.name)))
    }
}

fn as_developer(delegation: &Object) -> String {
    format!("is a delegated developer of {}", describe_delegation(delegation))
}
