//! What a live instance shows of one person, and of their access to one workflow.

use super::containment::{groups_above, origin};
use super::decision::{Holder, Visitor, passes};
use super::delegation;
use super::model::{
    ANY_ROLE, CREATOR, DEFAULTS, DELEGATION, DEVELOPER, GROUP, GROUPS, HAS_PUBLIC_ACCESS, IN_DOUBT, INHERITED,
    IS_ELEVATED, MALFORMED, MAYBE_TIME_LIMITED, NEEDS_ZURICH, OPEN_STAGES, OPENED_TO, OPENING, PERMISSION,
    PROTECTED_BY, REQUIRED_ROLES, ROLE, ROLES, TIME_LIMITED, USER, items,
};
use super::permission::{entry, parse_entry};
use crate::api::{SubjectKind, Verb};
use crate::grants::{Asker, Decision};
use crate::plan::{Object, Target};
use crate::review::{Known, Reading, Seen, Unknown, any_of};

pub struct Person<'a> {
    reading: Reading<'a>,
    asker: &'a Asker,
    pub user: Seen<'a>,
}

pub struct Visit<'a> {
    pub person: Person<'a>,
    pub workflow: Seen<'a>,
}

impl<'a> Person<'a> {
    pub fn find(reading: Reading<'a>, asker: &'a Asker) -> Known<Self> {
        let name = &asker.subject.name;
        let found = reading.unchecked().matching(USER, name).find(|(_, user)| user.name == *name);
        let (target, _) = found.ok_or_else(|| Unknown::because(format!("the instance does not show {name}")))?;
        Ok(Self { reading, asker, user: reading.require(&target)? })
    }

    fn name(&self) -> &str {
        &self.asker.subject.name
    }

    fn is(&self, kind: SubjectKind, name: &str) -> bool {
        self.asker.also.iter().any(|also| also.kind == kind && also.name == name)
    }

    fn delegations(&self) -> impl Iterator<Item = &'a Object> {
        self.reading.unchecked().all(DELEGATION).map(|(_, delegation)| delegation)
    }

    fn carries(&self, delegation: &Object) -> bool {
        items(delegation, ROLE).any(|role| self.is(SubjectKind::BuiltinRole, role))
    }

    fn explain(&self, user: &Object, role: &str) -> Decision {
        let otherwise =
            if items(user, TIME_LIMITED).any(|it| it == role) { "for a limited time" } else { "by an inherited row" };
        let origin = origin(self.reading.unchecked(), user, role).unwrap_or_else(|| otherwise.to_owned());
        let mut decision = Decision::yes(format!("holds {role} {origin}"));
        if role == DEVELOPER {
            decision.because.extend(self.delegations().filter(|it| self.carries(it)).map(delegation::describe_holder));
        }
        decision
    }

    /// Whether a parent group counts in a playbook's list is not documented.
    fn is_in(&self, group: &str) -> Known<bool> {
        if self.is(SubjectKind::Group, group) {
            return Ok(true);
        }
        let above = groups_above(self.reading.unchecked(), self.user.unchecked());
        let unread = || Unknown::because(format!("the groups of {} cannot all be read", self.name()));
        for holder in above.iter().copied().chain([self.user.unchecked()]) {
            for id in holder.field(GROUPS).ok_or_else(unread)? {
                self.reading.get(&Target::new(GROUP, id))?;
            }
        }
        if above.iter().any(|parent| parent.name == group) {
            return Err(Unknown::because(format!(
                "whether the groups below {group} count as its members is not documented"
            )));
        }
        Ok(false)
    }
}

impl Holder for Person<'_> {
    fn has(&self, role: &str) -> Known<Decision> {
        let user = &self.user;
        if self.is(SubjectKind::BuiltinRole, role) {
            return Ok(self.explain(user.unchecked(), role));
        }
        user.field(ROLES).and(user.field(INHERITED))?;
        if user.field(MAYBE_TIME_LIMITED)?.iter().any(|it| it == role || it == ANY_ROLE) {
            return Err(Unknown::because(format!("{} has a time-limited role that may be in force", self.name())));
        }
        Ok(Decision::no(format!("{} does not hold {role}", self.name())))
    }

    fn is_closed_to_admins(&self, role: &str) -> Known<bool> {
        let role = self.reading.get(&Target::new(ROLE, role))?;
        Ok(role.is_some_and(|role| role.is(IS_ELEVATED) || role.unchecked().field(PROTECTED_BY).is_some()))
    }
}

impl Holder for Visit<'_> {
    fn has(&self, role: &str) -> Known<Decision> {
        self.person.has(role)
    }

    fn is_closed_to_admins(&self, role: &str) -> Known<bool> {
        self.person.is_closed_to_admins(role)
    }
}

impl Visit<'_> {
    /// Whether one entry of a playbook's list names the person.
    fn is_named_by(&self, text: &str) -> Known<bool> {
        match parse_entry(text) {
            Some((_, USER, name)) => Ok(name == self.person.name()),
            Some((_, GROUP, name)) => self.person.is_in(name),
            Some((_, _, role)) => Ok(passes(self, role)?.allowed),
            None => Err(Unknown::because(format!("the playbook's entry {text:?} cannot be evaluated from outside"))),
        }
    }

    fn is_creator(&self) -> bool {
        self.workflow.unchecked().scalar(CREATOR) == Some(self.person.name())
    }

    /// A refusal, unless the platform's own script makes an exception that its docs do not.
    fn refuse_unless_exempt(&self, because: String) -> Known<Decision> {
        if self.is_creator() {
            return Err(Unknown::because(
                "whether whoever made an activity definition always keeps it is not documented",
            ));
        }
        Ok(Decision::no(because))
    }

    /// What may let in someone whom the playbook's list does not.
    fn other_ways(&self, verb: Verb) -> Option<Unknown> {
        let playbook = self.workflow.unchecked();
        if playbook.is(HAS_PUBLIC_ACCESS) && matches!(verb, Verb::View | Verb::Run) {
            return Some(Unknown::because("the playbook has public access, so it may start without a sign-in"));
        }
        let has_open_stages = playbook.field(OPEN_STAGES).is_none_or(|stages| !stages.is_empty());
        let is_partial = has_open_stages && matches!(verb, Verb::View | Verb::Restart);
        is_partial.then(|| Unknown::because("stages of the playbook may have permissions of their own"))
    }
}

impl Visitor for Visit<'_> {
    fn is_listed(&self, verb: Verb) -> Known<Decision> {
        let unread = |_| Unknown::because(format!("the playbook shows no permission column: {NEEDS_ZURICH}"));
        let list = self.workflow.field(PERMISSION).map_err(unread)?;
        if list.contains(DEFAULTS) {
            return Err(Unknown::because(
                "the playbook has no permissions of its own, so the platform's defaults decide",
            ));
        } else if list.contains(MALFORMED) {
            return Err(Unknown::because("the playbook's permission column has a form that is not known"));
        }
        // The other actions work only for a subject that also has view.
        let may_view = |text: &&String| {
            parse_entry(text).is_none_or(|(_, kind, name)| list.contains(&entry(Verb::View, kind, name)))
        };
        let entries = list.iter().filter(|text| text.starts_with(verb.as_str())).filter(may_view);
        let named = entries.map(|text| {
            let (_, whom) = text.split_once(": ").unwrap_or_default();
            let because = self.is_named_by(text)?.then(|| format!("the playbook gives {verb} to the {whom}"));
            Ok(Decision { allowed: because.is_some(), because: Vec::from_iter(because) })
        });
        let refusal = Decision::no(format!("the playbook does not give {verb} to {}", self.person.name()));
        any_of(named.chain([self.other_ways(verb).map_or(Ok(refusal), Err)]))
    }

    fn has_required_role(&self) -> Option<Known<Decision>> {
        let list = match self.workflow.field(REQUIRED_ROLES) {
            Ok(list) if list.contains(DEFAULTS) => return None,
            Ok(list) => list,
            Err(cause) => return Some(Err(cause)),
        };
        let passes = |role: &String| match self.person.reading.get(&Target::new(ROLE, role)) {
            Ok(None) => Err(Unknown::because(format!("its Required Roles have {role:?}, which is no role's name"))),
            _ => passes(self, role),
        };
        Some(match any_of(list.iter().map(passes)) {
            Ok(Decision { allowed: false, .. }) => {
                self.refuse_unless_exempt(format!("{} has none of its Required Roles", self.person.name()))
            }
            other => other,
        })
    }

    fn passes_filters(&self) -> Known<Decision> {
        let unread = |_| Unknown::because("the content filtering rules cannot all be read");
        let opening = self.person.reading.require(&Target::new(OPENING, &self.workflow.target.id)).map_err(unread)?;
        for role in opening.field(IN_DOUBT)?.iter().map(String::as_str).chain(["flow_admin"]) {
            if self.has(role)?.allowed {
                return Err(Unknown::because(format!(
                    "what content filtering opens to {role} cannot be told from outside"
                )));
            }
        }
        for role in opening.field(OPENED_TO)? {
            if self.has(role)?.allowed {
                return Ok(Decision::yes(format!("a content filter opens it to {role}")));
            }
        }
        self.refuse_unless_exempt(format!("no content filter opens it to {}", self.person.name()))
    }

    fn skips_filters(&self) -> Known<Decision> {
        Err(Unknown::because(
            "ServiceNow's docs say that Required Roles override content filtering, and its own script asks for both",
        ))
    }

    fn develops(&self) -> Option<Known<Decision>> {
        let person = &self.person;
        let is_developer = person.is(SubjectKind::BuiltinRole, DEVELOPER);
        let held = person.delegations().filter(|it| person.carries(it) || is_developer && it.scalar(ROLE) == Some(""));
        let ways = held.map(|delegation| delegation::covers(delegation, &self.workflow));
        let is_unlisted = is_developer && !person.reading.unchecked().has_searched(DELEGATION, "");
        let unlisted =
            is_unlisted.then(|| Err(Unknown::because("the delegated developers' permissions cannot all be read")));
        let ways: Vec<_> = ways.chain(unlisted).collect();
        (!ways.is_empty()).then(|| any_of(ways))
    }
}
