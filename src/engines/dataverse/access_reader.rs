//! An environment's present access.

use super::builtin::ADMINISTRATOR;
use super::decide::{self, Holder};
use super::live::{self, Account, Record, items};
use super::model::{self, COLUMNS, PROFILE, PROFILES, SERVICE_USER, SHARES, TEAM, USER};
use super::rules::{Dataverse, NO_USE};
use crate::api::SubjectKind;
use crate::grants::{Asker, Decision, SubjectId};
use crate::plan::{Observed, Target};
use crate::review::{AccessReader, ApiKey, Ask, Imported, Known, Listing, Reading, Tie, Unknown};

impl AccessReader for Dataverse {
    fn import(&self, observed: &Observed) -> Imported {
        super::import::import(observed)
    }

    fn people(&self, reading: Reading<'_>) -> Listing<Asker> {
        let observed = reading.unchecked();
        reading.list(USER).chain(reading.list(SERVICE_USER)).map(|seen| {
            let (object, target) = (seen.unchecked(), seen.target);
            let subject = if target.kind == USER {
                SubjectId::new(SubjectKind::User, &object.name)
            } else {
                SubjectId::new(SubjectKind::ServiceUser, &target.id)
            };
            let account = Account::of(observed, target, object);
            let teams =
                account.identities.iter().skip(1).map(|team| SubjectId::new(SubjectKind::Group, &team.object.name));
            let roles = account.roles().filter_map(|role| observed.get(&role).found());
            let also = teams.chain(roles.map(|role| SubjectId::new(SubjectKind::BuiltinRole, &role.name))).collect();
            Asker { subject, also }
        })
    }

    fn decide(&self, reading: Reading<'_>, asker: &Asker, ask: Ask<'_>) -> Known<Decision> {
        decide(reading.unchecked(), asker, ask)
            .ok_or_else(|| Unknown::because("Dataverse does not show enough to tell"))
    }

    fn keys(&self, _: Reading<'_>) -> Listing<ApiKey> {
        Listing::unknown("keys and tokens are not read from Dataverse")
    }

    fn ties(&self, _: Reading<'_>, _: &Asker) -> Listing<Tie> {
        Listing::unknown("what an account owns and what runs as it are not read from Dataverse")
    }
}

fn decide(observed: &Observed, asker: &Asker, ask: Ask<'_>) -> Option<Decision> {
    let name = &asker.subject.name;
    let found = if asker.subject.kind == SubjectKind::ServiceUser {
        live::labelled(observed, &model::label(&Target::new(SERVICE_USER, name), name))
            .or_else(|| live::only(live::named(observed, SERVICE_USER, name)))
    } else {
        live::only(live::named(observed, USER, &name.to_lowercase()))
    };
    let (target, object) = found?;
    if let Some(cause) = live::impairment(object) {
        return Some(Decision::no(format!("{name} {cause}")));
    }
    let mut account = Account::of(observed, target, object);
    // Dataverse learns of an Entra group's member only when they next sign in, so the asker may know better.
    for group in asker.also.iter().filter(|also| also.kind == SubjectKind::Group) {
        if let Some((team, object)) = live::only(live::named(observed, TEAM, &group.name)) {
            account.join(team, object);
        }
    }
    let decision = match ask {
        Ask::Workflow(verb, target) => {
            let object = observed.get(target).found().filter(|object| object.field(SHARES).is_some())?;
            decide::may(&account, verb, &Record { asker: &account, kind: &target.kind, object })
        }
        Ask::Use(_) => return Some(Decision::no(NO_USE)),
        Ask::Permission(column, _) if model::parse_column(column).is_some() => on_column(observed, &account, column),
        Ask::Permission(privilege, with) => decide::holds(&account, privilege, with),
    };
    (decision.allowed || account.is_fully_read()).then_some(decision)
}

fn on_column(observed: &Observed, account: &Account<'_>, permission: &str) -> Decision {
    if account.roles().any(|role| role.id == ADMINISTRATOR) {
        return Decision::yes(format!("a {ADMINISTRATOR} has every column"));
    }
    let keys = account.identities.iter().flat_map(|identity| items(identity.object, PROFILES));
    let mut profiles = keys.filter_map(|key| observed.get(&Target::new(PROFILE, key)).found());
    match profiles.find(|profile| items(profile, COLUMNS).any(|value| value == permission)) {
        Some(profile) => Decision::yes(format!("holds {permission} from the profile {}", profile.name)),
        None => Decision::no(format!("no column security profile gives {} {permission}", account.name())),
    }
}
