//! What a reading shows of one principal's roles and teams.

use super::decide::{Held, Holder, Row};
use super::model::{
    self, COMPANIONS, IMPLICIT_PRIVILEGES, IN_UNIT, INHERITANCE, INHERITED_SHARES, IS_DELETED, IS_DISABLED,
    IS_OPERATOR, IS_UNLICENSED, MACHINE, MACHINE_GROUP, ORGANIZATION, OWNER, PRIVILEGE, PRIVILEGES, ROLE, ROLES,
    ROLES_IN_OTHER_UNITS, Right, SERVICE_USER, SHARES, TEAM, TEAM_ONLY, TEAMS, UNIT, USER,
};
use crate::plan::{Object, Observed, Target, Values};

pub fn items<'a>(object: &'a Object, field: &str) -> impl Iterator<Item = &'a String> + use<'a> {
    object.field(field).into_iter().flatten()
}

/// The principal that an owner or a share names, if there is exactly one.
pub fn labelled<'a>(observed: &'a Observed, label: &str) -> Option<(Target, &'a Object)> {
    match model::parse_label(label)? {
        (USER, name) => only(named(observed, USER, name)),
        (kind, id) => Some((Target::new(kind, id), observed.get(&Target::new(kind, id)).found()?)),
    }
}

pub fn named<'a>(observed: &'a Observed, kind: &'static str, name: &str) -> Vec<(Target, &'a Object)> {
    observed.matching(kind, name).filter(|(_, object)| object.name == name).collect()
}

pub fn only<T>(mut found: Vec<T>) -> Option<T> {
    found.pop().filter(|_| found.is_empty())
}

/// Why a user can use nothing that they are given.
pub fn impairment(user: &Object) -> Option<&'static str> {
    if user.is(IS_DELETED) {
        return Some("is deleted");
    }
    // Some people need no licence of their own, so the lack of one is only ever the cause of being disabled.
    user.is(IS_DISABLED).then(|| if user.is(IS_UNLICENSED) { "is not licensed" } else { "is disabled" })
}

/// An object's name, or its id if it was not read.
pub fn name_of<'a>(observed: &'a Observed, target: &'a Target) -> &'a str {
    observed.get(target).seen().map_or(&target.id, |object| &object.name)
}

/// A row's shares with those that it inherits. Where the latter were not read, a machine has those of its group.
pub fn all_shares<'a>(
    observed: &'a Observed,
    kind: &str,
    row: &'a Object,
) -> impl Iterator<Item = &'a Values> + use<'a> {
    let inherited = row.field(INHERITED_SHARES).or_else(|| {
        let group = row.scalar(COMPANIONS).filter(|_| kind == MACHINE)?;
        observed.get(&Target::new(MACHINE_GROUP, group)).seen()?.field(SHARES)
    });
    row.field(SHARES).into_iter().chain(inherited)
}

/// Whether `unit` is `ancestor` or below it.
pub fn is_under(observed: &Observed, unit: &str, ancestor: &str) -> bool {
    /// A reading is not trusted to be free of cycles.
    const MAX_DEPTH: usize = 1000;
    let parent = |unit: &&str| observed.get(&Target::new(UNIT, *unit)).found()?.scalar(IN_UNIT);
    std::iter::successors(Some(unit), parent).take(MAX_DEPTH).any(|unit| unit == ancestor)
}

/// A role's value for a privilege, however its name is capitalised.
pub fn privilege_in<'a>(observed: &Observed, role: &'a Object, privilege: &str) -> Option<&'a String> {
    let stored = observed.get(&Target::new(PRIVILEGE, privilege.to_lowercase())).found();
    let prefix = format!("{}: ", stored.map_or(privilege, |stored| &stored.name));
    let values = [PRIVILEGES, IMPLICIT_PRIVILEGES].into_iter().filter_map(|field| role.field(field));
    // Values are in order, and an administrator has thousands.
    let named = values.flat_map(|values| {
        values[values.partition_point(|value| *value < prefix)..].iter().take_while(|value| value.starts_with(&prefix))
    });
    named.max_by_key(|value| model::parse_privilege(value).map(|(_, depth)| depth))
}

/// The copy of a role that a principal holds.
pub struct RoleCopy<'a> {
    pub role: Target,
    /// The unit that it is from, unless that is the principal's own.
    pub other_unit: Option<&'a str>,
}

impl RoleCopy<'_> {
    /// `Readers`, or `Readers in the business unit Sales`.
    pub fn describe(&self, observed: &Observed) -> String {
        let role = name_of(observed, &self.role);
        match self.other_unit {
            Some(unit) => format!("{role} in the business unit {}", name_of(observed, &Target::new(UNIT, unit))),
            None => role.to_owned(),
        }
    }
}

pub fn role_copies(principal: &Object) -> impl Iterator<Item = RoleCopy<'_>> {
    let own = items(principal, ROLES).filter(|value| !model::is_caption(value)).map(|key| (key.as_str(), None));
    let others = items(principal, ROLES_IN_OTHER_UNITS).filter_map(|value| model::parse_role_in_unit(value));
    own.chain(others.map(|(key, unit)| (key, Some(unit))))
        .map(|(key, other_unit)| RoleCopy { role: Target::new(ROLE, key), other_unit })
}

/// A principal, or a team that it is in.
pub struct Identity<'a> {
    pub target: Target,
    pub label: String,
    pub object: &'a Object,
}

pub struct Account<'a> {
    observed: &'a Observed,
    /// The principal itself, then its teams.
    pub identities: Vec<Identity<'a>>,
    has_unread_team: bool,
}

impl<'a> Account<'a> {
    pub fn of(observed: &'a Observed, target: Target, object: &'a Object) -> Self {
        let mut account = Self { observed, identities: Vec::new(), has_unread_team: false };
        account.join(target, object);
        for team in items(object, TEAMS).map(|id| Target::new(TEAM, id)) {
            match observed.get(&team).found() {
                Some(object) => account.join(team, object),
                None => account.has_unread_team = true,
            }
        }
        account
    }

    pub fn of_operator(observed: &'a Observed) -> Option<Self> {
        let (target, user) = observed.all(SERVICE_USER).find(|(_, user)| user.is(IS_OPERATOR))?;
        Some(Self::of(observed, target, user))
    }

    pub fn join(&mut self, target: Target, object: &'a Object) {
        if self.identities.iter().all(|identity| identity.target != target) {
            self.identities.push(Identity { label: model::label(&target, &object.name), target, object });
        }
    }

    pub fn roles(&self) -> impl Iterator<Item = Target> {
        self.identities.iter().flat_map(|identity| role_copies(identity.object)).map(|copy| copy.role)
    }

    /// Why it may hold a privilege in a way that [`Holder::held`] does not show.
    pub fn doubt(&self, privilege: &str) -> Option<String> {
        if self.has_unread_team {
            return Some(format!("a team of {} was not read", self.name()));
        }
        self.roles().find_map(|target| {
            let is_read = |_: &&Object| self.observed.field(&target, PRIVILEGES).is_some();
            let Some(role) = self.observed.get(&target).found().filter(is_read) else {
                return Some(format!("the privileges of the role {} were not read", name_of(self.observed, &target)));
            };
            let value =
                privilege_in(self.observed, role, privilege).filter(|it| model::parse_privilege(it).is_none())?;
            Some(format!("the role {} has {value}, and only Dataverse can tell which rows that reaches", role.name))
        })
    }

    pub fn has_unread_team(&self) -> bool {
        self.has_unread_team
    }

    /// How one copy of a role, which `identity` holds, gives a privilege.
    pub fn held_through<'s>(
        &self,
        identity: &'s Identity<'_>,
        copy: &RoleCopy<'s>,
        privilege: &str,
    ) -> Option<Held<'s>> {
        let role = self.observed.get(&copy.role).found()?;
        let (_, depth) = model::parse_privilege(privilege_in(self.observed, role, privilege)?)?;
        let team = (identity.target.kind == TEAM).then_some(identity);
        let of_team = team.map(|team| format!(" of the team {}", team.object.name)).unwrap_or_default();
        Some(Held {
            depth,
            unit: copy.other_unit.or(identity.object.scalar(IN_UNIT)),
            only_for: team.filter(|_| role.scalar(INHERITANCE) == Some(TEAM_ONLY)).map(|team| team.label.as_str()),
            via: format!(" from the role {}{of_team}", copy.describe(self.observed)),
        })
    }
}

impl Holder for Account<'_> {
    fn name(&self) -> &str {
        self.identities.first().map_or("", |principal| &principal.object.name)
    }

    fn held(&self, privilege: &str) -> Vec<Held<'_>> {
        let copies = self.identities.iter().flat_map(|it| role_copies(it.object).map(move |copy| (it, copy)));
        copies.filter_map(|(identity, copy)| self.held_through(identity, &copy, privilege)).collect()
    }
}

pub struct Record<'a> {
    pub asker: &'a Account<'a>,
    pub kind: &'a str,
    pub object: &'a Object,
}

impl Row for Record<'_> {
    fn kind(&self) -> &str {
        self.kind
    }

    fn tie(&self, right: Right, only_for: Option<&str>) -> Option<String> {
        let labels = self.asker.identities.iter().map(|identity| identity.label.as_str()).chain([ORGANIZATION]);
        labels.filter(|label| only_for.is_none_or(|team| team == *label)).find_map(|label| {
            if self.object.scalar(OWNER) == Some(label) {
                return Some(format!("{label} owns it"));
            }
            let share = model::share(label, right);
            let is_shared = all_shares(self.asker.observed, self.kind, self.object).any(|it| it.contains(&share));
            is_shared.then(|| format!("it is shared with {label} for {right:?}"))
        })
    }

    fn is_in(&self, unit: &str, or_below: bool) -> bool {
        self.object
            .scalar(IN_UNIT)
            .is_some_and(|own| own == unit || or_below && is_under(self.asker.observed, own, unit))
    }
}
