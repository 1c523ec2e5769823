//! An environment's present access.

use std::cell::OnceCell;

use super::builtin::{self, ADMINISTRATOR};
use super::decide::{self, Held, Holder};
use super::live::{self, Account, Record, items};
use super::model::{
    self, COLUMNS, IN_UNIT, INHERITED_SHARES, IS_MICROSOFTS, OF_GROUP, OWNER, PROFILE, PROFILES, RECORD_KINDS, Right,
    SERVICE_USER, SHARES, TEAM, USER,
};
use super::rules::{Dataverse, NO_USE};
use super::{group_teams, names, orphans, stock};
use crate::api::{Depth, SubjectKind, Verb, WORKFLOW};
use crate::grants::{Asker, Decision, SubjectId};
use crate::plan::{Observed, Target};
use crate::review::{AccessReader, ApiKey, Ask, Imported, Known, Listing, Orphan, Reading, Seen, Tie, Unknown, any_of};

impl AccessReader for Dataverse {
    fn import(&self, observed: &Observed) -> Imported {
        super::import::import(observed)
    }

    fn remarks_on(&self, imported: &Imported, observed: &Observed) -> Vec<String> {
        super::import::application_names(imported, observed)
    }

    fn people(&self, reading: Reading<'_>) -> Listing<Asker> {
        let people = reading.list(USER).chain(reading.list(SERVICE_USER)).map(|it| person(reading.unchecked(), &it));
        let nameless = reading.unchecked().all(USER).filter(|(target, user)| {
            user.name == target.id && live::impairment(user).is_none() && !user.is(IS_MICROSOFTS)
        });
        let nameless = nameless.map(|(user, _)| Unknown::because(format!("the {user} shows no sign-in name")));
        // Whoever has no row yet can have a role only through their group's team.
        let unlisted = reading.list(TEAM).try_flat_map(|team| {
            if team.unchecked().field(OF_GROUP).is_none() || live::role_copies(team.unchecked()).next().is_none() {
                return Ok(None);
            }
            let team = team.name();
            Err(Unknown::because(format!("the team {team} lists a member of its Entra group only once they sign in")))
        });
        people.chain(unlisted).with_gaps(nameless)
    }

    fn decide(&self, reading: Reading<'_>, asker: &Asker, ask: Ask<'_>) -> Known<Decision> {
        let user = find_account(reading, asker)?;
        if let Some(cause) = live::impairment(user.unchecked()) {
            return Ok(Decision::no(format!("{} {cause}", asker.subject.name)));
        }
        let account = with_named_groups(reading.unchecked(), &user, asker);
        match ask {
            Ask::Workflow(verb, target) => on_row(&account, verb, &reading.require(target)?),
            Ask::Use(_) => Ok(Decision::no(NO_USE)),
            Ask::Permission(column, _) if model::parse_column(column).is_some() => on_column(reading, &account, column),
            Ask::Permission(privilege, with) => unless_doubted(&account, |it| decide::holds(it, privilege, with)),
        }
    }

    /// Dataverse issues none. Those of Microsoft Entra are among the blind spots.
    fn keys(&self, _: Reading<'_>) -> Listing<ApiKey> {
        Listing::none_exist()
    }

    /// Nothing runs as a row's owner. What a flow runs as is its connections, which are among the blind spots.
    fn ties(&self, reading: Reading<'_>, asker: &Asker) -> Listing<Tie> {
        let label = match find_account(reading, asker) {
            Ok(user) => model::label(&user.target, user.name()),
            Err(cause) => return Listing::none_exist().with_gaps([cause]),
        };
        all_rows(reading).try_flat_map(|row| Ok((row.scalar(OWNER)? == Some(&label)).then_some(Tie::Owns(row.target))))
    }

    fn orphans(&self, reading: Reading<'_>) -> Option<Listing<Orphan>> {
        let observed = reading.unchecked();
        Some(all_rows(reading).try_flat_map(|row| {
            let leaver = row.scalar(OWNER)?.and_then(|owner| orphans::leaver(observed, owner));
            Ok(leaver.map(|(owner, cause)| Orphan {
                kind: row.target.kind.to_string(),
                id: row.target.id.clone(),
                name: row.name().to_owned(),
                owner: owner.to_owned(),
                cause: cause.to_owned(),
                co_owners: orphans::co_owners(observed, row.unchecked()).into_iter().map(str::to_owned).collect(),
            }))
        }))
    }

    fn blind_spots(&self, reading: Reading<'_>) -> Vec<String> {
        let observed = reading.unchecked();
        let has_groups = observed.all(TEAM).any(|(_, team)| team.field(OF_GROUP).is_some());
        let hides_inherited = observed.all(WORKFLOW).any(|(_, flow)| flow.field(INHERITED_SHARES).is_none());
        let spots = [
            (true, "no API shows whose sign-in a flow's stored connections use, or an application's secrets in Entra"),
            (true, "flows outside a solution, and what a manager gets through hierarchy security, are not read"),
            (has_groups, "a change to an Entra group's members shows only after they next sign in"),
            (hides_inherited, "the shares that a flow inherits are not read, since principalobjectaccess is refused"),
        ];
        spots.into_iter().filter(|(applies, _)| *applies).map(|(_, spot)| spot.to_owned()).collect()
    }

    /// A new owner changes whose licence a flow uses, and not whom it acts as.
    fn stored_credentials(&self) -> Option<&'static str> {
        Some("its stored connections")
    }

    fn other_names(&self, SubjectId { kind, name }: &SubjectId) -> Vec<SubjectId> {
        let names = match kind {
            SubjectKind::ServiceUser => vec![model::other_spelling(name)],
            SubjectKind::Group => group_teams::names_that_cover(name),
            _ => Vec::new(),
        };
        names.into_iter().map(|name| SubjectId::new(*kind, name)).collect()
    }

    fn is_opaque(&self, role: &str) -> bool {
        !stock::is_known(role) && builtin::role_key(role) != ADMINISTRATOR
    }

    fn outside_git(&self, ask: Ask<'_>) -> Option<&'static str> {
        match ask {
            Ask::Use(_) | Ask::Workflow(Verb::Cancel | Verb::Restart, _) => None,
            Ask::Workflow(..) => {
                Some("a team, a business unit, or a role or a share that the resources do not spell out")
            }
            Ask::Permission(..) => Some("a team, or a role or a profile that the resources do not spell out"),
        }
    }
}

fn all_rows(reading: Reading<'_>) -> Listing<Seen<'_>> {
    RECORD_KINDS.into_iter().fold(Listing::none_exist(), |rows, kind| rows.chain(reading.list(kind)))
}

fn person(observed: &Observed, user: &Seen<'_>) -> Asker {
    let mut asker = names::of_principal(observed, &user.target, user.unchecked());
    let account = Account::of(observed, user.target.clone(), user.unchecked());
    for team in account.identities.iter().skip(1) {
        let Asker { subject, also } = names::of_principal(observed, &team.target, team.object);
        asker.also.extend([subject].into_iter().chain(also));
    }
    let roles = account.roles().map(|role| SubjectId::new(SubjectKind::BuiltinRole, names::of_role(observed, &role)));
    asker.also.extend(roles);
    asker
}

/// `asker` is one of `people`, and so goes by a name that is theirs alone, or else by their id.
fn find_account<'a>(reading: Reading<'a>, asker: &Asker) -> Known<Seen<'a>> {
    let name = asker.subject.name.to_lowercase();
    let kind = if asker.subject.kind == SubjectKind::ServiceUser { SERVICE_USER } else { USER };
    let named = live::only(live::named(reading.unchecked(), kind, &asker.subject.name));
    reading.require(&named.filter(|_| !model::is_id(&name)).map_or_else(|| Target::new(kind, name), |(it, _)| it))
}

/// Dataverse learns of an Entra group's member only when they next sign in, so the asker may know better.
fn with_named_groups<'a>(observed: &'a Observed, user: &Seen<'a>, asker: &Asker) -> Account<'a> {
    let mut account = Account::of(observed, user.target.clone(), user.unchecked());
    for name in asker.also.iter().filter(|also| also.kind == SubjectKind::Group).map(|group| &group.name) {
        let teams = match group_teams::parse_subject_name(name) {
            Some((id, _)) => names::teams_with_id(observed, &id, name),
            None => Vec::from_iter(live::only(live::named(observed, TEAM, name))),
        };
        for (target, team) in teams {
            account.join(target, team);
        }
    }
    account
}

/// An account, with each privilege that is in doubt taken to reach every row.
struct AtBest<'a> {
    account: &'a Account<'a>,
    doubt: OnceCell<String>,
}

impl Holder for AtBest<'_> {
    fn name(&self) -> &str {
        self.account.name()
    }

    fn held(&self, privilege: &str) -> Vec<Held<'_>> {
        let Some(doubt) = self.account.doubt(privilege) else { return self.account.held(privilege) };
        _ = self.doubt.set(doubt);
        vec![Held { depth: Depth::Organization, unit: None, only_for: None, via: String::new() }]
    }
}

/// A no stands only if it would also be no with all that is in doubt counted for the asker.
fn unless_doubted(account: &Account<'_>, decide: impl Fn(&dyn Holder) -> Decision) -> Known<Decision> {
    let (decision, at_best) = (decide(account), AtBest { account, doubt: OnceCell::new() });
    if decision.allowed || !decide(&at_best).allowed {
        return Ok(decision);
    }
    Err(Unknown::because(at_best.doubt.into_inner().unwrap_or_default()))
}

fn on_row(account: &Account<'_>, verb: Verb, row: &Seen<'_>) -> Known<Decision> {
    let record = Record { asker: account, kind: &row.target.kind, object: row.unchecked() };
    let decision = unless_doubted(account, |holder| decide::may(holder, verb, &record))?;
    if decision.allowed {
        return Ok(decision);
    }
    row.field(SHARES).and(row.field(OWNER))?;
    let counts_from_a_unit = |right: &Right| {
        let held = account.held(&right.privilege(&row.target.kind));
        held.iter().any(|it| matches!(it.depth, Depth::BusinessUnit | Depth::ParentChild))
    };
    if row.scalar(IN_UNIT)?.is_none() && Right::ALL.iter().any(counts_from_a_unit) {
        return Err(Unknown::because(format!("the {} {} shows no business unit", row.target.kind, row.name())));
    }
    Ok(decision)
}

fn on_column(reading: Reading<'_>, account: &Account<'_>, permission: &str) -> Known<Decision> {
    if account.roles().any(|role| role.id == ADMINISTRATOR) {
        return Ok(Decision::yes(format!("a {ADMINISTRATOR} has every column")));
    }
    let keys = account.identities.iter().flat_map(|identity| items(identity.object, PROFILES));
    let profiles = keys.map(|key| {
        let profile = reading.require(&Target::new(PROFILE, key))?;
        let allowed = profile.field(COLUMNS)?.contains(permission);
        let because = allowed.then(|| format!("holds {permission} from the profile {}", profile.name()));
        Ok(Decision { allowed, because: Vec::from_iter(because) })
    });
    // A role that was not read may be the administrators'.
    let unread_roles = account.roles().filter_map(|role| reading.require(&role).err());
    let unread_team =
        account.has_unread_team().then(|| Unknown::because(format!("a team of {} was not read", account.name())));
    let otherwise = Decision::no(format!("no column security profile gives {} {permission}", account.name()));
    any_of(profiles.chain(unread_roles.chain(unread_team).map(Err)).chain([Ok(otherwise)]))
}
