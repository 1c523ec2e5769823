//! ServiceNow's present access.

use super::decision;
use super::model::{
    self, EVERY_USER, GROUP, GROUPS, HAS_PUBLIC_ACCESS, INHERITED, IS_DISABLED, KEY, PERMISSION, PUBLIC, ROLE, ROLES,
    TIME_LIMITED, USER, items,
};
use super::permission::entry;
use super::person::{Person, Visit};
use super::rules::{NO_ACTOR, ServiceNow};
use crate::api::{SubjectKind, Verb};
use crate::grants::{Asker, Decision, SubjectId};
use crate::plan::{Object, Observed, Query, Target};
use crate::review::{AccessReader, ApiKey, Ask, Imported, Known, Listing, Reading, Seen, Tie, Unknown};

impl AccessReader for ServiceNow {
    fn wanted(&self, observed: &Observed) -> Query {
        let everyone = (!observed.has_searched(USER, EVERY_USER)).then(|| (USER, EVERY_USER.to_owned()));
        Query { names: everyone.into_iter().collect(), ..Query::default() }
    }

    fn import(&self, observed: &Observed) -> Imported {
        super::import::import(observed)
    }

    fn people(&self, reading: Reading<'_>) -> Listing<Asker> {
        let (_, gaps) =
            reading.list(USER).try_flat_map(|user| gap_in(reading, &user).map_or(Ok([(); 0]), Err)).into_parts();
        reading.list(USER).map(|user| asker(reading.unchecked(), user.unchecked())).with_gaps(gaps)
    }

    fn decide_for_anyone(&self, reading: Reading<'_>, ask: Ask<'_>) -> Option<Decision> {
        match ask {
            Ask::Use(_) => Some(Decision::no(NO_ACTOR)),
            Ask::Permission(role, _) => decision::for_anyone(role),
            Ask::Workflow(verb, target) => open_to_anyone(&reading.require(target).ok()?, verb).map(Decision::yes),
        }
    }

    fn decide(&self, reading: Reading<'_>, asker: &Asker, ask: Ask<'_>) -> Known<Decision> {
        let person = Person::find(reading, asker)?;
        if person.user.is(IS_DISABLED) {
            return Ok(Decision::no(format!("{} is inactive or locked out", asker.subject.name)));
        }
        match ask {
            Ask::Use(_) => Ok(Decision::no(NO_ACTOR)),
            Ask::Permission(role, _) => match reading.get(&Target::new(ROLE, role)) {
                Ok(None) => Ok(Decision::no(format!("the instance has no role {role}"))),
                _ => decision::passes(&person, role),
            },
            Ask::Workflow(verb, target) => {
                decision::may(&Visit { person, workflow: reading.require(target)? }, verb, &target.kind)
            }
        }
    }

    /// A key acts with the roles that its user has at the time.
    fn keys(&self, reading: Reading<'_>) -> Listing<ApiKey> {
        reading.list(KEY).try_flat_map(|key| {
            let user = reading.get(&Target::new(USER, key.scalar(USER)?.unwrap_or_default()))?;
            let acts_as = user.map(|user| asker(reading.unchecked(), user.unchecked()));
            Ok(acts_as.map(|acts_as| ApiKey { name: key.name().to_owned(), acts_as, has_own_rights: false }))
        })
    }

    /// Nothing in Workflow Studio has an owner, and a flow runs as its initiator or as the system.
    fn ties(&self, _: Reading<'_>, _: &Asker) -> Listing<Tie> {
        Listing::none_exist()
    }

    fn blind_spots(&self, _: Reading<'_>) -> Vec<String> {
        [
            "open sessions and users' OAuth tokens are not read",
            "ACLs and system properties are taken to be the stock ones, and impersonation is not followed",
        ]
        .map(str::to_owned)
        .to_vec()
    }

    fn outside_git(&self, ask: Ask<'_>) -> Option<&'static str> {
        match ask {
            Ask::Use(_) | Ask::Permission(model::NOBODY, _) => None,
            Ask::Permission(..) => Some("a role that was given by hand, through a group or for a limited time"),
            Ask::Workflow(Verb::View | Verb::Run | Verb::Cancel | Verb::Restart | Verb::Edit | Verb::Delete, _) => {
                Some("a role, a group, a list entry or a delegated developer permission that was given by hand")
            }
            Ask::Workflow(..) => None,
        }
    }

    fn restriction_editors(&self) -> &'static [&'static str] {
        &["playbook.write", "pd_author", model::PLAYBOOK_ADMIN]
    }
}

/// With the groups and roles that have been read.
fn asker(observed: &Observed, user: &Object) -> Asker {
    let groups = items(user, GROUPS).filter_map(|id| observed.get(&Target::new(GROUP, id)).found());
    let groups = groups.map(|group| SubjectId::new(SubjectKind::Group, &group.name));
    let roles = [ROLES, INHERITED, TIME_LIMITED].into_iter().flat_map(|field| items(user, field));
    let also = groups.chain(roles.map(|role| SubjectId::new(SubjectKind::BuiltinRole, role))).collect();
    Asker { subject: SubjectId::new(model::kind_of_user(user), &user.name), also }
}

/// Why a user's roles or groups may be more than [`asker`] gives.
fn gap_in(reading: Reading<'_>, user: &Seen<'_>) -> Option<Unknown> {
    let parts =
        [(ROLES, "roles"), (INHERITED, "inherited roles"), (TIME_LIMITED, "time-limited roles"), (GROUPS, "groups")];
    match parts.into_iter().find(|(field, _)| user.field(field).is_err()) {
        Some((_, part)) => Some(Unknown::because(format!("the {part} of some users cannot be read"))),
        None => items(user.unchecked(), GROUPS).find_map(|id| reading.get(&Target::new(GROUP, id)).err()),
    }
}

fn open_to_anyone(playbook: &Seen<'_>, verb: Verb) -> Option<String> {
    let is_listed = |verb| playbook.field(PERMISSION).is_ok_and(|list| list.contains(&entry(verb, ROLE, PUBLIC)));
    if is_listed(verb) && is_listed(Verb::View) {
        return Some(format!("the playbook gives {verb} to the role public, and everyone passes a check for that"));
    }
    (verb == Verb::Run && playbook.is(HAS_PUBLIC_ACCESS)).then(|| {
        "the playbook has public access, so it starts without a sign-in; its list is not known to limit that".to_owned()
    })
}
