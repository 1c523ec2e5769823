//! Compares the roles, permissions and Denies that a subject holds.

use std::collections::BTreeSet;

use super::super::in_force::{outcomes, returned_from};
use super::super::unnamed_holders::{is_stand_in, stays_suspended};
use super::{Member, Reach, Right, Sentence, Side, Walk, blocks};
use crate::api::WORKFLOW;
use crate::grants::{Attributes, Holdings, SubjectId};
use crate::review::MemberIndex;
use crate::review::powers::{Power, surplus};

/// Something that only one version gives a subject.
struct Held {
    side: Side,
    right: Right,
    restricts: bool,
    name: String,
    reach: Reach,
}

impl Held {
    fn widens(&self) -> bool {
        (self.side == Side::New) != self.restricts
    }
}

impl<'a> Walk<'_, 'a> {
    pub(super) fn holdings(&mut self, member: Member) {
        let (holder, other) = (self.more.holdings(member), self.less.holdings(member));
        let mut found = beyond(self.side, holder, other, self.less);
        found.extend(self.opaque_roles(holder, other));
        let mut told: BTreeSet<_> = found.iter().map(|it| (it.right.clone(), it.name.clone())).collect();
        let (old, new) = if self.side == Side::New { (self.less, self.more) } else { (self.more, self.less) };
        for (before, after) in outcomes(old, new, member) {
            let (holder, other) = if self.side == Side::New { (&after, &before) } else { (&before, &after) };
            let widenings = beyond(self.side, holder, other, self.less).into_iter().filter(Held::widens);
            found.extend(widenings.filter(|it| told.insert((it.right.clone(), it.name.clone()))));
        }
        if self.side == Side::New && returned_from(old, new, member).iter().any(|lent| !is_admin(old, lent)) {
            let earlier = "a hand-set role that may allow more than the temporary one".to_owned();
            self.tell(member, Right::Other("back", ""), &Reach::default(), [earlier]);
        }
        for held in found {
            let effect = if held.widens() { Side::New } else { Side::Old }.effect();
            self.add(member, Sentence { effect, ..self.sentence(member, held.right, &held.reach) }, [held.name]);
        }
    }

    /// The Roles that only `holder` has, and that may give more than they declare.
    fn opaque_roles(&self, holder: &Holdings<'a>, other: &Holdings<'a>) -> Vec<Held> {
        let mut found = Vec::new();
        let mut add = |right, name, reach: &Reach| {
            found.push(Held { side: self.side, right, restricts: false, name, reach: reach.clone() });
        };
        for role in &holder.roles {
            let key = &role.entry.declared.key;
            // A role of a chosen name may have had rights before its Role.
            if let Some(name) = &role.spec.external_name {
                let is_own =
                    *name == holder.subject.name || is_stand_in(&holder.subject) && role.reach.via.roles() == [key];
                if !is_own && !other.roles.iter().any(|it| it.spec.external_name.as_ref() == Some(name)) {
                    add(Right::Other("", "role"), name.clone(), &role.reach);
                }
            }
            if stays_suspended(self.versions, role.entry) && !other.roles.iter().any(|it| it.entry.declared.key == *key)
            {
                let right = Right::Other("what is still in force of the suspended", "Role");
                add(right, SubjectId::of_role(key).name, &role.reach);
            }
        }
        found
    }
}

/// All that `holder` has on `side`, and `other` lacks in the version of `less`.
fn beyond(side: Side, holder: &Holdings<'_>, other: &Holdings<'_>, less: &MemberIndex<'_>) -> Vec<Held> {
    let (view, rules) = (less.view, less.view.catalog.rules());
    let is_replacement = other.builtin_roles.keys().any(|role| !holder.builtin_roles.contains_key(role));

    // A demotion gives nothing, if the engine's rules show that the former role held all of the new one.
    let is_demotion = |name: &str| {
        side == Side::New
            && is_replacement
            && (rules.holds(view, other, name, &Attributes::new()).allowed
                || rules.support().one_role && is_admin(less, other))
    };
    let powers = surplus(holder, other).into_iter().filter(|it| it.power == Power::Deny || !is_demotion(&it.name));
    let powers = powers.map(|it| {
        let right = match it.power {
            Power::BuiltinRole => Right::Other("", "role"),
            Power::Permission => Right::Other("", "permission"),
            Power::Deny => Right::Other("a Deny on", "permission"),
        };
        let restricts = it.power == Power::Deny || rules.support().restricting_roles.contains(&it.name.as_str());
        Held { side, right, restricts, name: it.name, reach: it.reach.clone() }
    });
    let settings = blocks::surplus(holder, other).into_iter().map(|setting| Held {
        side,
        right: Right::Other("", "setting"),
        restricts: side == Side::Old && setting.is_scope && has_new_rules(other, holder),
        name: setting.text,
        reach: setting.reach,
    });
    powers.chain(settings).collect()
}

/// Whether `holder` may do everything to a workflow that grants them nothing.
fn is_admin(index: &MemberIndex<'_>, holder: &Holdings<'_>) -> bool {
    let rules = index.view.catalog.rules();
    index.verbs().into_iter().all(|verb| rules.may(index.view, holder, verb, WORKFLOW, None).allowed)
}

/// Whether `holder` has rules from a Role that `other` lacks. They may have moved there, out of their former scope.
fn has_new_rules(holder: &Holdings<'_>, other: &Holdings<'_>) -> bool {
    let mut with_rules = holder.roles.iter().filter(|role| !role.spec.rules.is_empty());
    with_rules.any(|role| !other.roles.iter().any(|it| it.entry.declared.key == role.entry.declared.key))
}
