//! What the manual says that some resources give, worked out naively and without any of the operator's code.

use std::collections::{BTreeMap, BTreeSet};

use super::models::{Fact, Facts, Traits};
use super::specs::{BYSTANDER, Body, Expiry, Limits, RUNNER, Role, Spec, Subject, Tenants, WORKFLOWS};
use crate::api::Key;

#[derive(Clone, Debug, PartialEq)]
pub struct Declared {
    pub spec: Spec,
    pub is_deleting: bool,
}

/// What only one resource can have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Contested {
    Name(u8),
    Bot(u8),
    Workflow(u8),
}

impl Contested {
    pub fn workflow(self) -> Option<u8> {
        if let Self::Workflow(number) = self { Some(number) } else { None }
    }
}

#[derive(Clone)]
pub struct State {
    pub traits: Traits,
    pub tenants: Tenants,
    /// Each with its last good spec.
    pub resources: BTreeMap<Key, (Declared, Option<Spec>)>,
    /// An entry that starts after this gives nothing. Expiries are left to the caller.
    pub second: i64,
}

/// Who may run which workflow.
pub fn runs(facts: &Facts) -> BTreeSet<(u8, u8)> {
    let pairs = (0..=BYSTANDER).flat_map(|who| (0..WORKFLOWS).map(move |workflow| (who, workflow)));
    let allowed = pairs.filter(|&(who, workflow)| {
        facts.contains(&Fact::Holds(Subject::Person(who), RUNNER))
            && !facts.contains(&Fact::Denied(who))
            && (facts.contains(&Fact::Listed(who, workflow)) || facts.contains(&Fact::Open(workflow)))
    });
    allowed.collect()
}

fn earlier(a: Expiry, b: Expiry) -> Expiry {
    a.into_iter().chain(b).min()
}

impl State {
    fn limits(&self, key: &Key) -> Option<&Limits> {
        self.tenants.get(key.namespace.as_str())
    }

    pub fn is_trusted(&self, key: &Key) -> bool {
        self.limits(key).is_none()
    }

    pub fn allows_subject(&self, key: &Key, subject: &Subject, is_empowered: bool) -> bool {
        self.limits(key).is_none_or(|limits| match subject {
            Subject::Person(who) => limits.people.as_ref().is_none_or(|people| people.contains(who)),
            Subject::Bot(who) => !is_empowered || limits.bots.contains(who),
            Subject::Role(_) => true,
        })
    }

    /// Whether a resource's namespace may give this. It may always keep a Deny.
    pub fn allows(&self, key: &Key, fact: &Fact) -> bool {
        self.limits(key).is_none_or(|limits| match fact {
            // A key has the role that any namespace gives its service user.
            Fact::Holds(Subject::Bot(who), _) if key.kind == crate::api::Kind::ServiceUserGrant => {
                limits.bots.contains(who)
            }
            Fact::Holds(subject, role) => limits.builtins.contains(role) && self.allows_subject(key, subject, true),
            Fact::Listed(who, workflow) => {
                limits.workflows.contains(workflow) && self.allows_subject(key, &Subject::Person(*who), false)
            }
            Fact::Active(who) => limits.bots.contains(who),
            Fact::Denied(_) | Fact::Open(_) => true,
        })
    }

    /// What the limits leave of a spec, if anything.
    pub fn confine(&self, key: &Key, spec: &Spec) -> Option<Spec> {
        let (mut spec, Some(limits)) = (spec.clone(), self.limits(key)) else { return Some(spec.clone()) };
        spec.take_over = false;
        match &mut spec.body {
            Body::Role(role) => {
                let empowers = self.empowers(role);
                role.exclusive = false;
                role.subjects.retain(|(subject, _)| self.allows_subject(key, subject, empowers));
                role.builtin.take_if(|builtin| !limits.builtins.contains(builtin));
                role.includes.take_if(|included| included.namespace != key.namespace);
            }
            Body::Policy { access, .. } => access.retain(|(subject, _)| self.allows_subject(key, subject, false)),
            Body::Grant { bot, .. } if !limits.bots.contains(bot) => return None,
            Body::Grant { .. } => {}
        }
        Some(spec)
    }

    fn empowers(&self, role: &Role) -> bool {
        role.builtin.is_some()
            || role.denies
            || role.name.is_some() && !self.traits.has_one_role && !self.traits.has_deny
    }

    /// Whether nothing in the spec itself keeps it from being accepted.
    pub fn is_valid(&self, key: &Key, spec: &Spec) -> bool {
        !spec.is_malformed
            && self.confine(key, spec).as_ref() == Some(spec)
            && (spec.observe || !self.traits.is_read_only)
    }

    pub fn in_force(&self, key: &Key) -> Option<Spec> {
        let (declared, last_good) = self.resources.get(key)?;
        self.confine(key, last_good.as_ref().filter(|_| !declared.is_deleting)?)
    }

    fn role(&self, key: &Key) -> Option<Role> {
        self.in_force(key)?.role().cloned()
    }

    pub fn observes(&self, key: &Key) -> bool {
        self.resources
            .get(key)
            .is_some_and(|(it, last)| it.spec.observe || last.as_ref().is_some_and(|last| last.observe))
    }

    pub fn is_suspended(&self, key: &Key) -> bool {
        self.resources.get(key).is_some_and(|(declared, _)| declared.spec.suspend && !declared.is_deleting)
    }

    pub fn enforces(&self, key: &Key) -> bool {
        self.in_force(key).is_some() && !self.observes(key) && !self.is_suspended(key)
    }

    /// A Role and those that it includes, with whether one of them is missing.
    pub fn closure(&self, key: &Key) -> (Vec<Role>, bool) {
        let (mut roles, mut next) = (Vec::new(), Some(key.clone()));
        while let Some(key) = next.filter(|_| roles.len() <= self.resources.len()) {
            let Some(role) = self.role(&key) else { return (roles, true) };
            next = role.includes.clone();
            roles.push(role);
        }
        (roles, false)
    }

    /// The subjects of a resource whose entries have started.
    fn started(&self, key: &Key) -> Vec<(Subject, Expiry)> {
        let Some(spec) = self.in_force(key) else { return Vec::new() };
        let has_started = |entry: &&(Subject, Expiry)| spec.start_of(&entry.0).is_none_or(|start| start <= self.second);
        spec.subjects().iter().filter(has_started).cloned().collect()
    }

    pub fn is_temporary(&self, key: &Key) -> bool {
        self.resources.get(key).is_some_and(|(_, last_good)| last_good.as_ref().is_some_and(Spec::is_temporary))
    }

    pub fn is_fallback(&self, key: &Key) -> bool {
        self.in_force(key).is_some_and(|spec| spec.fallback)
    }

    /// Whether an enforced Role takes this built-in role from all to whom no Role gives it.
    pub fn is_exclusive(&self, builtin: u8) -> bool {
        self.excluders(builtin).next().is_some()
    }

    /// The exclusive Roles that cover a built-in role.
    pub fn excluders(&self, builtin: u8) -> impl Iterator<Item = &Key> {
        let roles =
            self.resources.keys().filter(|key| self.enforces(key) && self.role(key).is_some_and(|it| it.exclusive));
        roles.filter(move |key| self.closure(key).0.iter().any(|role| role.builtin == Some(builtin)))
    }

    /// Whether a Role names one that is missing, at any depth.
    pub fn lacks_a_team(&self, key: &Key) -> bool {
        let mut reached = vec![key.clone()];
        for step in 0.. {
            let Some(from) = reached.get(step).cloned() else { break };
            let Some(role) = self.role(&from) else { return true };
            for (holder, _) in role.subjects.into_iter().chain(self.holder_roles(&from)) {
                match holder {
                    Subject::Role(holder) if !reached.contains(&holder) => reached.push(holder),
                    _ => {}
                }
            }
        }
        false
    }

    /// Those who hold this Role too, one step away.
    fn holder_roles(&self, key: &Key) -> Vec<(Subject, Expiry)> {
        let named = self.started(key).into_iter();
        let including =
            self.resources.keys().filter(|other| self.role(other).is_some_and(|it| it.includes.as_ref() == Some(key)));
        named.chain(including.map(|other| (Subject::Role(other.clone()), None))).collect()
    }

    /// Everyone whom `subjects` stand for, once for each way.
    pub fn expand(&self, subjects: &[(Subject, Expiry)], visited: &[Key]) -> Vec<(Subject, Expiry)> {
        let each = subjects.iter().flat_map(|(subject, expiry)| match subject {
            Subject::Role(key) if visited.contains(key) || self.role(key).is_none() => Vec::new(),
            Subject::Role(key) => {
                let holders = self.expand(&self.holder_roles(key), &[visited, std::slice::from_ref(key)].concat());
                holders.into_iter().map(|(holder, until)| (holder, earlier(*expiry, until))).collect()
            }
            _ => vec![(subject.clone(), *expiry)],
        });
        each.collect()
    }

    /// Whether the Role leads back to itself.
    pub fn is_in_cycle(&self, key: &Key) -> bool {
        if self.second != i64::MAX {
            return Self { second: i64::MAX, ..self.clone() }.is_in_cycle(key);
        }
        let mut reached = vec![key.clone()];
        for step in 0.. {
            let Some(from) = reached.get(step).cloned() else { return false };
            for (holder, _) in self.holder_roles(&from) {
                match holder {
                    Subject::Role(holder) if holder == *key => return true,
                    Subject::Role(holder) if !reached.contains(&holder) => reached.push(holder),
                    _ => {}
                }
            }
        }
        false
    }

    /// The contested objects that a resource asks for, and may have.
    pub fn claims(&self, key: &Key) -> Vec<Contested> {
        match self.in_force(key).map(|spec| spec.body) {
            Some(Body::Role(role)) => role.name.map(Contested::Name).into_iter().collect(),
            Some(Body::Grant { bot, .. }) => vec![Contested::Bot(bot)],
            Some(Body::Policy { selector, .. }) => {
                let may_govern =
                    |workflow: &u8| self.limits(key).is_none_or(|limits| limits.workflows.contains(workflow));
                (0..WORKFLOWS).filter(|it| selector.selects(*it)).filter(may_govern).map(Contested::Workflow).collect()
            }
            None => Vec::new(),
        }
    }

    pub fn claimants(&self, object: Contested) -> Vec<&Key> {
        self.resources.keys().filter(|key| self.claims(key).contains(&object)).collect()
    }

    /// All that a resource gives if it holds what it asks for, each with its expiry. `None` sorts before any time.
    pub fn gives(&self, key: &Key) -> Vec<(Fact, Expiry)> {
        let mut given = Vec::new();
        match self.in_force(key).map(|spec| spec.body) {
            Some(Body::Role(_)) => {
                let (closure, _) = self.closure(key);
                for (subject, expiry) in self.expand(&self.started(key), &[]) {
                    given.extend(
                        closure.iter().filter_map(|it| it.builtin).map(|it| (Fact::Holds(subject.clone(), it), expiry)),
                    );
                    if let (Subject::Person(who), true) = (&subject, closure.iter().any(|role| role.denies)) {
                        given.extend(self.allows_subject(key, &subject, true).then_some((Fact::Denied(*who), expiry)));
                    }
                }
            }
            Some(Body::Policy { .. }) => {
                for (subject, expiry) in self.expand(&self.started(key), &[]) {
                    let Subject::Person(who) = subject else { continue };
                    let workflows = self.claims(key).into_iter().filter_map(Contested::workflow);
                    given.extend(workflows.map(|workflow| (Fact::Listed(who, workflow), expiry)));
                }
            }
            Some(Body::Grant { bot, expiry }) if self.traits.has_one_role => {
                let roles =
                    self.resources.keys().filter(|other| self.role(other).is_some()).flat_map(|it| self.gives(it));
                for (fact, until) in
                    roles.filter(|(fact, _)| matches!(fact, Fact::Holds(Subject::Bot(who), _) if *who == bot))
                {
                    given.extend([fact, Fact::Active(bot)].map(|fact| (fact, earlier(expiry, until))));
                }
            }
            Some(Body::Grant { bot, expiry }) => given.push((Fact::Active(bot), expiry)),
            None => {}
        }
        given.retain(|(fact, _)| self.allows(key, fact));
        given
    }

    /// Whether limits take someone out of those whom a resource names, or whom a Role that it names stands for.
    pub fn bars_anyone(&self, key: &Key) -> bool {
        let subjects = match self.resources[key].1.as_ref().map(|spec| &spec.body) {
            Some(Body::Role(role)) => &role.subjects,
            Some(Body::Policy { access, .. }) => access,
            _ => return false,
        };
        self.expand(subjects, &[]).iter().any(|(subject, _)| !self.allows_subject(key, subject, true))
    }
}
