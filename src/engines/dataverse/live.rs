//! What a reading shows of one principal's roles and teams.

use super::decide::{Held, Holder, Row};
use super::model::{
    self, IMPLICIT_PRIVILEGES, IN_UNIT, INHERITED_SHARES, IS_DELETED, IS_DISABLED, IS_TEAM_ONLY, IS_UNLICENSED,
    ORGANIZATION, OWNER, PRIVILEGE, PRIVILEGES, ROLE, ROLES, Right, SHARES, TEAM, TEAMS, UNIT, USER,
};
use crate::api::Depth;
use crate::plan::{Object, Observed, Target};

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
    // Dataverse also disables a user who is deleted or unlicensed, so those causes come first.
    let causes = [(IS_DELETED, "is deleted"), (IS_UNLICENSED, "is not licensed"), (IS_DISABLED, "is disabled")];
    causes.into_iter().find(|(fact, _)| user.is(fact)).map(|(_, cause)| cause)
}

/// Whether `unit` is `ancestor` or below it.
pub fn is_under(observed: &Observed, unit: &str, ancestor: &str) -> bool {
    /// A reading is not trusted to be free of cycles.
    const MAX_DEPTH: usize = 1000;
    let parent = |unit: &&str| observed.get(&Target::new(UNIT, *unit)).found()?.scalar(IN_UNIT);
    std::iter::successors(Some(unit), parent).take(MAX_DEPTH).any(|unit| unit == ancestor)
}

/// The depth at which a role has a privilege, however its name is capitalised.
pub fn depth_in(observed: &Observed, role: &Object, privilege: &str) -> Option<Depth> {
    let stored = observed.get(&Target::new(PRIVILEGE, privilege.to_lowercase())).found();
    let name = stored.map_or(privilege, |stored| &stored.name);
    let has = |value: &str| {
        [PRIVILEGES, IMPLICIT_PRIVILEGES].iter().any(|f| role.field(f).is_some_and(|v| v.contains(value)))
    };
    model::ALL_DEPTHS.into_iter().rev().find(|depth| has(&model::privilege(name, *depth)))
}

/// A principal, or a team that it is in.
pub struct Identity<'a> {
    pub target: Target,
    pub label: String,
    pub object: &'a Object,
}

impl Identity<'_> {
    pub fn roles(&self) -> impl Iterator<Item = Target> {
        items(self.object, ROLES).filter(|value| !model::is_caption(value)).map(|key| Target::new(ROLE, key))
    }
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

    pub fn join(&mut self, target: Target, object: &'a Object) {
        if self.identities.iter().all(|identity| identity.target != target) {
            self.identities.push(Identity { label: model::label(&target, &object.name), target, object });
        }
    }

    pub fn roles(&self) -> impl Iterator<Item = Target> {
        self.identities.iter().flat_map(Identity::roles)
    }

    /// Whether a privilege that it is not seen to hold is one that it lacks.
    pub fn is_fully_read(&self) -> bool {
        !self.has_unread_team && self.roles().all(|role| self.observed.field(&role, PRIVILEGES).is_some())
    }
}

impl Holder for Account<'_> {
    fn name(&self) -> &str {
        self.identities.first().map_or("", |principal| &principal.object.name)
    }

    fn held(&self, privilege: &str) -> Vec<Held<'_>> {
        let mut held = Vec::new();
        for identity in &self.identities {
            let team = (identity.target.kind == TEAM).then_some(identity);
            for role in identity.roles().filter_map(|role| self.observed.get(&role).found()) {
                let Some(depth) = depth_in(self.observed, role, privilege) else { continue };
                let of_team = team.map(|team| format!(" of the team {}", team.object.name)).unwrap_or_default();
                held.push(Held {
                    depth,
                    unit: identity.object.scalar(IN_UNIT),
                    only_for: team.filter(|_| role.is(IS_TEAM_ONLY)).map(|team| team.label.as_str()),
                    via: format!(" from the role {}{of_team}", role.name),
                });
            }
        }
        held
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
            let has =
                |field| self.object.field(field).is_some_and(|shares| shares.contains(&model::share(label, right)));
            if self.object.scalar(OWNER) == Some(label) {
                Some(format!("{label} owns it"))
            } else {
                (has(SHARES) || has(INHERITED_SHARES)).then(|| format!("it is shared with {label} for {right:?}"))
            }
        })
    }

    fn is_in(&self, unit: &str, or_below: bool) -> bool {
        self.object
            .scalar(IN_UNIT)
            .is_some_and(|own| own == unit || or_below && is_under(self.asker.observed, own, unit))
    }
}
