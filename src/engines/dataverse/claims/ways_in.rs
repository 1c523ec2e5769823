//! What someone keeps after a role, a profile or a share is taken from them: a team, another role, or the row itself.

use super::outside_git::is_given;
use crate::engines::dataverse::builtin::ADMINISTRATOR;
use crate::engines::dataverse::decide::{self, Holder};
use crate::engines::dataverse::live::{self, Account, Identity, Record, RoleCopy, items};
use crate::engines::dataverse::model::{
    self, ORGANIZATION, OWNER, PRIVILEGES, PROFILE, PROFILES, ROLE, ROLES, Right, SHARES,
};
use crate::engines::dataverse::{names, stock};
use crate::grants::{Findings, Holdings};
use crate::plan::{Context, Object, StoredGrant, Target};

/// Someone who has lost a grant, and can still sign in.
struct Loser<'a> {
    cx: Context<'a>,
    account: Account<'a>,
    /// What the resources give them under their own names.
    declared: Holdings<'a>,
}

/// One sentence for each way.
pub fn left_by(cx: Context<'_>, StoredGrant { target, field, value }: StoredGrant<'_>) -> Vec<String> {
    let loser = |principal: Option<(Target, _)>| principal.and_then(|(target, object)| Loser::of(cx, target, object));
    let object = cx.observed.get(target).seen();
    let itself = || loser(object.map(|object| (target.clone(), object)));
    let ways = match field {
        ROLES if !model::is_caption(value) => itself().map(|it| it.after_role(&Target::new(ROLE, value))),
        PROFILES => itself().map(|it| it.after_profile(value)),
        SHARES => model::parse_share(value).zip(object).and_then(|((label, right), row)| {
            Some(loser(live::labelled(cx.observed, label))?.after_share(target, row, right))
        }),
        _ => None,
    };
    ways.unwrap_or_default()
}

impl<'a> Loser<'a> {
    fn of(cx: Context<'a>, target: Target, object: &'a Object) -> Option<Self> {
        let declared = cx.view.holdings(&names::of_principal(cx.observed, &target, object));
        live::impairment(object).is_none().then(|| Self {
            cx,
            account: Account::of(cx.observed, target, object),
            declared,
        })
    }

    fn teams(&self) -> &[Identity<'a>] {
        self.account.identities.get(1..).unwrap_or_default()
    }

    /// The roles that no resource gives them. Git does not say who is in a team, so a team's roles are all among these.
    fn other_roles(&self) -> impl Iterator<Item = (&Identity<'a>, RoleCopy<'a>)> {
        let copies =
            self.account.identities.iter().flat_map(|it| live::role_copies(it.object).map(move |copy| (it, copy)));
        copies.filter(|(identity, copy)| self.is_team(identity) || !is_given(self.cx, &self.declared, copy))
    }

    fn is_team(&self, identity: &Identity<'_>) -> bool {
        self.teams().iter().any(|team| team.target == identity.target)
    }

    fn describe(&self, identity: &Identity<'_>, copy: &RoleCopy<'_>) -> String {
        let role = copy.describe(self.cx.observed);
        if self.is_team(identity) {
            format!("the role {role} of the team {}", identity.object.name)
        } else {
            format!("the role {role}, which no Role gives them")
        }
    }

    /// Another hold on the same role, or on one that has some of its privileges on flows, runs and machines.
    fn after_role(&self, lost: &Target) -> Vec<String> {
        let observed = self.cx.observed;
        let privileges = observed.field(lost, PRIVILEGES).into_iter().flatten().map(|it| model::privilege_name(it));
        let privileges: Vec<&str> = privileges.filter(|name| stock::covers(name)).collect();
        let overlaps = |role: &Object| privileges.iter().any(|name| live::privilege_in(observed, role, name).is_some());
        let left = self.other_roles().filter(|(identity, copy)| {
            if copy.role == *lost {
                return self.is_team(identity) || copy.other_unit.is_some();
            }
            copy.role.id == ADMINISTRATOR || observed.get(&copy.role).seen().is_some_and(overlaps)
        });
        left.map(|(identity, copy)| format!("{} still has {}", self.account.name(), self.describe(identity, &copy)))
            .collect()
    }

    fn after_profile(&self, lost: &str) -> Vec<String> {
        let (name, profile) = (self.account.name(), self.cx.observed.describe(&Target::new(PROFILE, lost)));
        let teams = self.teams().iter().filter(|team| items(team.object, PROFILES).any(|held| held == lost));
        let by_teams = teams.map(|team| format!("{name} still has the {profile} of the team {}", team.object.name));
        let by_role = self.other_roles().filter(|(_, copy)| copy.role.id == ADMINISTRATOR);
        by_teams.chain(by_role.map(|(it, copy)| format!("{name} still has {}", self.describe(it, &copy)))).collect()
    }

    fn after_share(&self, target: &Target, row: &Object, right: Right) -> Vec<String> {
        let (observed, privilege) = (self.cx.observed, right.privilege(&target.kind));
        // Without the privilege, neither ownership nor a share gives anything.
        if self.account.held(&privilege).is_empty() && self.account.doubt(&privilege).is_none() {
            return Vec::new();
        }
        let record = Record { asker: &self.account, kind: &target.kind, object: row };
        let by_depth = self.other_roles().filter(|(identity, copy)| {
            self.account
                .held_through(identity, copy, &privilege)
                .is_some_and(|it| decide::reaches_by_depth(&it, &record))
        });
        let by_depth = by_depth.map(|(identity, copy)| format!("with {}", self.describe(identity, &copy)));
        let is_shared_with = |label: &str| {
            live::all_shares(observed, &target.kind, row).any(|shares| shares.contains(&model::share(label, right)))
        };
        let is_owner = |identity: &Identity<'_>| row.scalar(OWNER) == Some(&identity.label);
        let teams = self.teams().iter().filter(|team| is_owner(team) || is_shared_with(&team.label));
        let owns = self.account.identities.first().is_some_and(is_owner) && !self.has_declared_owner(target, row);
        let ways = by_depth
            .chain(teams.map(|team| format!("as a member of the team {}", team.object.name)))
            .chain(is_shared_with(ORGANIZATION).then(|| "since it is shared with the whole organization".to_owned()))
            .chain(owns.then(|| "as its owner".to_owned()));
        ways.map(|way| format!("{} can still reach the {} {way}", self.account.name(), observed.describe(target)))
            .collect()
    }

    /// Its owner is then either declared, or about to be replaced.
    fn has_declared_owner(&self, target: &Target, row: &Object) -> bool {
        let policy = self.cx.view.catalog.policy_of(&target.kind, &target.id, &row.name, &[]);
        let policy = policy.and_then(|policy| self.cx.view.policy(&policy.declared.key, &mut Findings::default()));
        policy.is_some_and(|policy| !policy.owners.is_empty())
    }
}
