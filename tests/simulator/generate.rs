//! Random limits, resources and edits. There are few names of each kind, so that they often meet.

use fastrand::Rng;

use super::models::Traits;
use super::specs::{
    BOTS, BYSTANDER, Body, Expiry, Limits, NAMESPACES, PLATFORM, Role, Selector, Spec, Subject, Tenants, WORKFLOWS,
};
use crate::api::{Key, Kind};

/// Other resources refer to the first two. Only the last may have a name of its own in the engine.
const ROLE_NAMES: [&str; 3] = ["a", "b", "named"];

pub struct Generator<'a> {
    pub rng: &'a mut Rng,
    pub traits: Traits,
    /// The times at which something may expire.
    pub expiries: &'a [i64],
    /// The Roles that may be referred to.
    pub roles: Vec<Key>,
}

pub fn tenants(rng: &mut Rng) -> Tenants {
    NAMESPACES[1..].iter().map(|namespace| (*namespace, limits(rng, 85))).collect()
}

/// Each thing is allowed with a chance of `percent`.
pub fn limits(rng: &mut Rng, percent: u8) -> Limits {
    let has_people = rng.u8(..100) >= percent;
    let mut some = |count: u8| (0..count).filter(|_| rng.u8(..100) < percent).collect::<Vec<u8>>();
    Limits {
        builtins: some(2),
        workflows: some(WORKFLOWS),
        bots: some(BOTS),
        people: has_people.then(|| some(BYSTANDER)),
    }
}

pub fn is_referable(key: &Key) -> bool {
    key.kind == Kind::Role && key.name != ROLE_NAMES[2]
}

pub fn key(rng: &mut Rng, traits: Traits, namespace: &str) -> Key {
    match rng.u8(..10) {
        0..6 => Key::new(Kind::Role, namespace, rng.choice(ROLE_NAMES).unwrap()),
        6 if !traits.is_read_only => Key::new(Kind::ServiceUserGrant, namespace, "g"),
        _ => Key::new(Kind::WorkflowPolicy, namespace, "p"),
    }
}

impl Generator<'_> {
    fn chance(&mut self, percent: u8) -> bool {
        self.rng.u8(..100) < percent
    }

    fn expiry(&mut self) -> Expiry {
        if self.chance(20) { self.rng.choice(self.expiries).copied() } else { None }
    }

    fn subject(&mut self, of: &Key) -> (Subject, Expiry) {
        let others: Vec<Key> = self.roles.iter().filter(|role| *role != of).cloned().collect();
        let subject = match (self.rng.u8(..10), self.rng.choice(others)) {
            (0..3, Some(role)) => Subject::Role(role),
            (3..5, _) if of.kind == Kind::Role && !self.traits.is_read_only => Subject::Bot(self.rng.u8(..BOTS)),
            _ => Subject::Person(self.rng.u8(..BYSTANDER)),
        };
        (subject, self.expiry())
    }

    fn subjects(&mut self, of: &Key) -> Vec<(Subject, Expiry)> {
        if of.kind == Kind::WorkflowPolicy && (self.traits.lists_by_owner || self.traits.is_read_only) {
            let owner = if self.traits.is_read_only { None } else { Some((self.subject(of).0, None)) };
            return owner.into_iter().collect();
        }
        (0..[0, 1, 1, 2, 2, 3][self.rng.usize(..6)]).map(|_| self.subject(of)).collect()
    }

    fn body(&mut self, key: &Key) -> Body {
        match key.kind {
            Kind::Role => {
                let may_include =
                    |role: &&Key| *role != key && (role.namespace == key.namespace || key.namespace == PLATFORM);
                let includable: Vec<Key> = self.roles.iter().filter(may_include).cloned().collect();
                let includes = self.rng.choice(includable).filter(|_| self.chance(40));
                Body::Role(Role {
                    builtin: self.chance(if includes.is_some() { 20 } else { 75 }).then(|| self.rng.u8(..3) / 2),
                    denies: self.traits.has_deny && self.chance(20),
                    includes,
                    subjects: self.subjects(key),
                    name: (!is_referable(key) && !self.traits.is_read_only && self.chance(85))
                        .then(|| self.rng.u8(..2)),
                    ..Role::default()
                })
            }
            Kind::WorkflowPolicy => {
                let workflow = self.rng.u8(..WORKFLOWS);
                let selector = [Selector::Id(workflow), Selector::Name(workflow), Selector::All][self.rng.usize(..3)];
                let selector = if self.traits.is_read_only { Selector::Id(workflow) } else { selector };
                Body::Policy { selector, access: self.subjects(key) }
            }
            _ => Body::Grant { bot: self.rng.u8(..BOTS), expiry: self.expiry() },
        }
    }

    pub fn new_spec(&mut self, key: &Key) -> Spec {
        let (observe, suspend) = (self.traits.is_read_only || self.chance(6), self.chance(2));
        Spec { observe, suspend, ..Spec::of(self.body(key)) }
    }

    /// An edit of one or two things in `spec`.
    pub fn edit(&mut self, key: &Key, spec: &Spec) -> Spec {
        let mut spec = Spec { is_malformed: false, ..spec.clone() };
        match (self.rng.u8(..20), self.body(key), &mut spec.body) {
            (0..6, Body::Role(new), Body::Role(role)) => role.subjects = new.subjects,
            (0..6, Body::Policy { access: new, .. }, Body::Policy { access, .. }) => *access = new,
            (6..8, Body::Role(new), Body::Role(role)) => *role = Role { subjects: role.subjects.clone(), ..new },
            (6..8, Body::Policy { selector: new, .. }, Body::Policy { selector, .. }) => *selector = new,
            (0..11, new, body) => *body = new,
            (11, new, body) => (*body, spec.is_malformed) = (new, true),
            (12, new, body) => (*body, spec.observe) = (new, !spec.observe),
            (13, ..) => spec.observe ^= true,
            (14..18, ..) => spec.suspend ^= true,
            (18, ..) => spec.take_over ^= true,
            _ => spec.retain ^= true,
        }
        spec
    }
}

/// Sets or clears `startsAt`, `temporary`, `exclusive` and `fallback`.
///
/// It has a generator of its own, so that the same seed gives the same run with these fields and without them.
pub struct Switches {
    pub rng: Rng,
    /// The times at which an entry may start or expire.
    pub times: Vec<i64>,
    pub may_be_exclusive: bool,
}

impl Switches {
    pub fn set(&mut self, traits: Traits, key: &Key, spec: &mut Spec) {
        let rng = &mut self.rng;
        match &mut spec.body {
            Body::Role(role) => {
                role.temporary ^= !traits.is_read_only && rng.u8(..10) < 3;
                role.exclusive ^=
                    self.may_be_exclusive && rng.u8(..100) < if key.namespace == PLATFORM { 30 } else { 3 };
                for (_, expiry) in role.subjects.iter_mut().filter(|_| role.temporary) {
                    *expiry = expiry.or(rng.choice(&self.times).copied());
                }
            }
            Body::Policy { .. } => spec.fallback ^= rng.u8(..10) < 3,
            Body::Grant { .. } => {}
        }
        if rng.u8(..10) < 4 {
            spec.late =
                rng.choice(spec.subjects()).map(|(subject, _)| subject.clone()).zip(rng.choice(&self.times).copied());
        }
        // An owner has no start, and no entry may start after its end.
        let has_no_start = key.kind == Kind::WorkflowPolicy && traits.lists_by_owner;
        let ends_first = |(subject, expiry): &(Subject, Expiry)| {
            spec.start_of(subject).zip(*expiry).is_some_and(|(start, end)| end <= start)
        };
        let is_named = |(late, _): &(Subject, i64)| spec.subjects().iter().any(|(subject, _)| subject == late);
        if has_no_start || spec.subjects().iter().any(ends_first) || !spec.late.as_ref().is_some_and(is_named) {
            spec.late = None;
        }
    }
}
