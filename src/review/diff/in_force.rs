//! What a subject really holds, which can be less than all that its Roles declare.
//!
//! A Role that is not enforced gives and denies nothing. And where a user has only one role, a temporary Role's takes
//! the place of the others', and of several ordinary ones only the holder's counts.

use std::collections::BTreeMap;

use super::{Versions, handovers};
use crate::api::{Key, SubjectKind};
use crate::grants::{Entry, Holdings, Reach, SubjectId};
use crate::review::MemberIndex;
use crate::review::member_index::Member;

/// A Role that names the subject, and gives it something.
struct Offer<'a> {
    is_enforced: bool,
    entry: &'a Entry,
}

/// What a member may really hold before and after the edit, for each way in which that can differ from what is
/// declared. It is empty if it cannot.
pub(super) fn outcomes<'a>(
    old: &MemberIndex<'a>,
    new: &MemberIndex<'a>,
    member: Member,
) -> Vec<(Holdings<'a>, Holdings<'a>)> {
    let versions = Versions { old: old.view.catalog, new: new.view.catalog };
    let [before, after] = [old, new].map(|index| offers(versions, index, member));
    let has_one_role = versions.new.rules().support().one_role;
    let is_plain = |offers: &[Offer<'_>]| offers.iter().all(|it| it.is_enforced) && !(has_one_role && offers.len() > 1);
    if is_plain(&before) && is_plain(&after) {
        return Vec::new();
    }
    let keys = |offers: &[Offer<'a>], test: &dyn Fn(&Offer<'_>) -> bool| -> Vec<&'a Key> {
        offers.iter().filter(|offer| test(offer)).map(|offer| &offer.entry.declared.key).collect()
    };
    if !has_one_role {
        let [before, after] = [&before, &after].map(|offers| keys(offers, &|it| it.is_enforced));
        return vec![(only_from(old, member, &before), only_from(new, member, &after))];
    }
    let contenders = |offers: &[Offer<'a>], may_be_unenforced: bool| -> Vec<Option<&'a Key>> {
        let mut temporary = offers.iter().filter(|it| it.entry.is_temporary());
        let may_replace = temporary.all(|it| offers.iter().all(|other| it.entry.may_replace_for_a_while(other.entry)));
        let tiers = [
            keys(offers, &|it| it.is_enforced && it.entry.is_temporary() && may_replace),
            keys(offers, &|it| it.is_enforced),
            keys(offers, &|_| may_be_unenforced),
        ];
        tiers.into_iter().find(|tier| !tier.is_empty()).map_or(vec![None], |tier| tier.into_iter().map(Some).collect())
    };
    // After a temporary Role the user has their earlier role again, which an unenforced Role may describe.
    let was_displaced = before.iter().any(|it| it.is_enforced && it.entry.is_temporary());
    let outcomes = handovers(&contenders(&before, false), &contenders(&after, was_displaced)).into_iter();
    outcomes
        .map(|(from, to)| (only_from(old, member, from.as_slice()), only_from(new, member, to.as_slice())))
        .collect()
}

/// What a member holds by each temporary Role that no longer takes the place of a role that the manifests do not show.
pub(super) fn returned_from<'a>(old: &MemberIndex<'a>, new: &MemberIndex<'a>, member: Member) -> Vec<Holdings<'a>> {
    let versions = Versions { old: old.view.catalog, new: new.view.catalog };
    let may_return = versions.new.rules().support().one_role
        && old.subject(member).kind == SubjectKind::User
        && old.holdings(member).roles.iter().any(|role| role.spec.is_temporary());
    if !may_return || offers(versions, new, member).iter().any(|it| it.is_enforced) {
        return Vec::new();
    }
    let lent = offers(versions, old, member).into_iter().filter(|it| it.is_enforced && it.entry.is_temporary());
    lent.map(|offer| only_from(old, member, &[&offer.entry.declared.key])).collect()
}

fn offers<'a>(versions: Versions<'a>, index: &MemberIndex<'a>, member: Member) -> Vec<Offer<'a>> {
    let support = index.view.catalog.rules().support();
    let naming = index.holdings(member).roles.iter().filter(|role| role.as_subject);
    let offers = naming.filter_map(|role| {
        let key = &role.entry.declared.key;
        let closure = index.view.closure(key);
        let gives = closure.roles.iter().filter_map(|entry| entry.role()).any(crate::api::RoleSpec::gives_permissions);
        // A change of mode is told for the whole Role, so here it has its new mode in both versions.
        let is_enforced = versions.new.get(key).unwrap_or(role.entry).writes();
        // A Role grants nothing new while one that it includes, which might hold a Deny, is missing.
        let waits = closure.incomplete && support.deny;
        let is_ambiguous = support.one_role && closure.builtin_roles.len() + usize::from(!closure.rules.is_empty()) > 1;
        let is_enforced = is_enforced && !waits && !is_ambiguous;
        gives.then_some(Offer { entry: role.entry, is_enforced })
    });
    offers.collect()
}

/// A member's holdings, cut down to what the Roles in `granting` give.
fn only_from<'a>(index: &MemberIndex<'a>, member: Member, granting: &[&Key]) -> Holdings<'a> {
    let mut held = index.view.holdings(&index.members[member]);
    let (mut roles, mut builtin_roles) = (BTreeMap::<&Key, Reach>::new(), BTreeMap::new());
    for role in held.roles.iter().filter(|role| granting.contains(&&role.entry.declared.key)) {
        let closure = index.view.closure(&role.entry.declared.key);
        roles.extend(closure.roles.iter().map(|entry| (&entry.declared.key, role.reach.clone())));
        builtin_roles.extend(closure.builtin_roles.iter().map(|name| ((*name).to_owned(), role.reach.clone())));
    }
    held.roles.retain_mut(|role| {
        let key = &role.entry.declared.key;
        role.as_subject &= granting.contains(&key);
        roles.get(key).map(|reach| role.reach = reach.clone()).is_some()
    });
    let is_own = |it: &SubjectId| it.kind != SubjectKind::BuiltinRole || *it == held.subject;
    held.identities.retain(|it| is_own(it) || builtin_roles.contains_key(&it.name));
    held.builtin_roles = builtin_roles;
    held
}
