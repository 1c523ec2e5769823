//! Dynatrace's present access.

use std::collections::{BTreeMap, BTreeSet};

use super::evaluation::{Request, bound};
use super::model::{
    ACCOUNT, ACTOR, BOUNDARY, EMAIL, ENVIRONMENT, EVERYONE, GROUP, KNOWN_AS, MEMBERS, OWNER, POLICIES, POLICY, PUBLIC,
    QUERY, READ_AT, RIGHTS, SERVICE_USER, STATEMENTS, TYPE, UID, UNREAD_GROUP, USER, VISIBILITY,
};
use super::permissions::{self, ADMIN, SERVICE_USER_EMAIL, USE_SERVICE_USER, WORKFLOW_TYPE};
use super::reference::{USER_GROUP, USER_ID, USERNAME_DOMAIN};
use super::rules::{Dynatrace, is_open_when_public};
use crate::api::{SubjectKind, Verb, WORKFLOW};
use crate::grants::{Asker, Attributes, Decision, SubjectId};
use crate::plan::{Observed, Query, Target};
use crate::review::{AccessReader, ApiKey, Ask, Imported, Known, Listing, Reading, Tie, Unknown, all_of, any_of};

impl AccessReader for Dynatrace {
    /// The members of the groups that matter, and the rights of service users, whose own groups Dynatrace may not list.
    fn wanted(&self, observed: &Observed) -> Query {
        let groups = groups_that_matter(observed).filter(|target| observed.field(target, MEMBERS).is_none());
        let rights = observed.all(SERVICE_USER).filter_map(|(_, user)| Some(Target::new(RIGHTS, user.scalar(UID)?)));
        let rights = rights.filter(|target| observed.field(target, STATEMENTS).is_none());
        Query { targets: groups.chain(rights).collect(), ..Query::default() }
    }

    fn import(&self, observed: &Observed) -> Imported {
        super::import::import(observed)
    }

    /// An update makes the editor the actor, unless it is made in admin mode. An administrator can run it anyway.
    fn edits_keep_a_person_as_actor(&self) -> bool {
        false
    }

    fn people(&self, reading: Reading<'_>) -> Listing<Asker> {
        let (mut groups, mut everyone, mut gaps) = (BTreeMap::<&str, Vec<SubjectId>>::new(), Vec::new(), Vec::new());
        for (target, group) in reading.unchecked().all(GROUP) {
            let id = SubjectId::new(SubjectKind::Group, &target.id);
            for member in group.field(MEMBERS).into_iter().flatten() {
                groups.entry(member).or_default().push(id.clone());
            }
            everyone.extend(group.is(EVERYONE).then_some(id));
        }
        for target in groups_that_matter(reading.unchecked()) {
            gaps.extend(reading.require(&target).and_then(|group| group.field(MEMBERS)).err());
        }
        let users = reading.list(USER).map(|user| SubjectId::new(SubjectKind::User, user.target.id));
        let service_users = reading.list(SERVICE_USER).try_flat_map(|user| {
            let is_first_name = user.unchecked().scalar(KNOWN_AS) == Some(&user.target.id);
            Ok(is_first_name.then(|| SubjectId::new(SubjectKind::ServiceUser, user.target.id)))
        });
        let people = users.chain(service_users).map(|subject| {
            let mut also = groups.remove(&*subject.to_string()).unwrap_or_default();
            also.extend(everyone.iter().filter(|_| subject.kind == SubjectKind::User).cloned());
            also.sort();
            also.dedup();
            Asker { subject, also }
        });
        let unlisted = groups.keys().map(|member| format!("a group holds {member}, whom the account does not list"));
        people.with_gaps(gaps).with_gaps(unlisted.map(Unknown::because))
    }

    fn decide(&self, reading: Reading<'_>, asker: &Asker, ask: Ask<'_>) -> Known<Decision> {
        let none = Attributes::new();
        let with = reading.view().map_or(&none, |view| view.with);
        match ask {
            Ask::Permission(permission, with) => {
                bound::holds(reading, asker, permission, &request(reading, asker, with)?)
            }
            Ask::Use(name) => may_use(reading, asker, name, request(reading, asker, with)?),
            Ask::Workflow(verb, target) => may(reading, asker, verb, target, request(reading, asker, with)?),
        }
    }

    /// Tokens have no rights of their own, and no call that flowgrant may make lists them.
    fn keys(&self, _: Reading<'_>) -> Listing<ApiKey> {
        Listing::none_exist()
    }

    fn blind_spots(&self, _: Reading<'_>) -> Vec<String> {
        vec!["platform tokens and OAuth clients are not listed; each has at most the rights of its user".to_owned()]
    }

    fn ties(&self, reading: Reading<'_>, asker: &Asker) -> Listing<Tie> {
        let subject = asker.subject.to_string();
        reading.list(WORKFLOW).try_flat_map(|workflow| {
            let owns = workflow.field(OWNER)?.contains(&subject).then(|| Tie::Owns(workflow.target.clone()));
            let unseen = || Unknown::because(format!("the workflow {} shows no actor", workflow.name()));
            let runs = workflow.scalar(ACTOR)?.ok_or_else(unseen)? == subject;
            let runs = runs.then(|| Tie::RunsAs(workflow.target.clone()));
            Ok(owns.into_iter().chain(runs))
        })
    }

    fn is_opaque(&self, _: &str) -> bool {
        true
    }

    fn outside_git(&self, ask: Ask<'_>) -> Option<&'static str> {
        match ask {
            Ask::Workflow(verb, ..) if permissions::needed_for(verb).is_none() => None,
            _ => Some("a group that they are in, or a policy that was bound by hand"),
        }
    }
}

/// Those that have a policy or own a workflow. If a condition tests the asker's groups, that is all of them.
fn groups_that_matter(observed: &Observed) -> impl Iterator<Item = Target> {
    let owners: BTreeSet<_> = observed.all(WORKFLOW).filter_map(|(_, workflow)| workflow.scalar(OWNER)).collect();
    let texts = [(POLICY, STATEMENTS), (BOUNDARY, QUERY)].into_iter();
    let mut texts = texts.flat_map(|(kind, field)| observed.all(kind).filter_map(move |(_, it)| it.field(field)));
    let all_matter = texts.any(|texts| texts.iter().any(|text| text.contains(USER_GROUP)));
    observed.all(GROUP).filter_map(move |(target, group)| {
        let owns = || owners.contains(&*format!("Group {}", target.id));
        (all_matter || group.scalar(POLICIES).is_some() || owns()).then_some(target)
    })
}

/// A request by `asker` at the time of the question or else of the reading, with all that the account knows of them.
fn request(reading: Reading<'_>, asker: &Asker, with: &Attributes) -> Known<Request> {
    let account = reading.require(&Target::new(ACCOUNT, ACCOUNT))?;
    let now = reading.view().map(|view| view.now).or(account.scalar(READ_AT)?.and_then(|at| at.parse().ok()));
    let now = now.ok_or_else(|| Unknown::because("the reading has no time"))?;
    let fact = |kind, name: &str, field| reading.unchecked().get(&Target::new(kind, name)).seen()?.scalar(field);
    let (kind, name) = (asker.subject.kind, &*asker.subject.name);
    let (uid, email) = match kind {
        SubjectKind::ServiceUser => (fact(SERVICE_USER, name, UID), fact(SERVICE_USER, name, EMAIL)),
        _ => (fact(USER, name, UID), Some(name)),
    };
    let groups = asker.also.iter().filter(|also| also.kind == SubjectKind::Group);
    let groups: Option<Vec<&str>> = groups.map(|group| fact(GROUP, &group.name, UID)).collect();
    let groups = groups.filter(|_| reading.unchecked().all(UNREAD_GROUP).next().is_none());
    Ok(Request::at(now, with)
        .in_environment(account.scalar(ENVIRONMENT)?)
        .knowing(USER_ID, uid)
        .knowing(USERNAME_DOMAIN, email.and_then(|email| Some(email.rsplit_once('@')?.1)))
        .knowing(USER_GROUP, groups.map(|groups| groups.join(",")).as_deref()))
}

fn may_use(reading: Reading<'_>, asker: &Asker, name: &str, request: Request) -> Known<Decision> {
    let Some(user) = reading.get(&Target::new(SERVICE_USER, name))? else {
        return Ok(Decision::no(format!("the account has no service user {name}")));
    };
    bound::holds(reading, asker, USE_SERVICE_USER, &request.knowing(SERVICE_USER_EMAIL, user.scalar(EMAIL)?))
}

/// A verb takes its permission, and a way to the workflow: owning it, its being public, or being an administrator.
fn may(reading: Reading<'_>, asker: &Asker, verb: Verb, target: &Target, request: Request) -> Known<Decision> {
    let Some(permission) = permissions::needed_for(verb) else {
        return Ok(Decision::no(format!("Dynatrace has no {verb}")));
    };
    let workflow = reading.require(target)?;
    let request = request.knowing(WORKFLOW_TYPE, workflow.scalar(TYPE)?);
    let is_public = workflow.scalar(VISIBILITY)? == Some(PUBLIC) && is_open_when_public(verb);
    let way = match ownership(reading, asker, workflow.scalar(OWNER)?.unwrap_or_default()) {
        Ok(owns) if owns.allowed => Ok(owns),
        _ if is_public => Ok(Decision::yes("the workflow is public")),
        owns => match bound::holds(reading, asker, ADMIN, &request) {
            Ok(admin) if admin.allowed => {
                Ok(Decision::all([admin, Decision::yes("an administrator reaches every workflow")]))
            }
            Ok(_) => owns,
            unknown => any_of([owns, unknown]),
        },
    };
    all_of([way, bound::holds(reading, asker, permission, &request)])
}

fn ownership(reading: Reading<'_>, asker: &Asker, owner: &str) -> Known<Decision> {
    if asker.also.iter().chain([&asker.subject]).any(|identity| identity.to_string() == owner) {
        return Ok(Decision::yes(format!("the owner is {owner}")));
    }
    if let Some(group) = owner.strip_prefix("Group ") {
        reading.require(&Target::new(GROUP, group))?.field(MEMBERS)?;
    }
    Ok(Decision::no(format!("the owner is {owner}, and {} is not", asker.subject.name)))
}
