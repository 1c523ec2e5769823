//! The bindings outside Git through which someone keeps what a revocation takes.

use std::collections::BTreeSet;

use super::super::model::{
    BINDING_FIELDS, EVERYONE, GROUP, MANAGED_FOR, MEMBERS, OWNERS, POLICIES, POLICY, STATEMENTS, is_denial,
};
use super::super::permissions::{ADMIN, OF_WORKFLOWS};
use super::super::terms::{self, Terms};
use super::policy_named;
use super::unmanaged::is_declared;
use crate::grants::listing;
use crate::plan::{Context, Object, StoredGrant, Target, WayIn};

const MAX_GROUPS_NAMED: usize = 10;

pub fn left_by(cx: Context<'_>, StoredGrant { target, field, value }: StoredGrant<'_>) -> Vec<WayIn> {
    match field {
        _ if is_denial(target) => Vec::new(),
        MEMBERS => of_member(cx, target, value),
        _ if BINDING_FIELDS.contains(&field) => {
            Terms::of_value(field, value).map(|(group, terms)| of_group(cx, target, &group, &terms)).unwrap_or_default()
        }
        _ => Vec::new(),
    }
}

fn allowed_by(policy: &Object) -> impl Iterator<Item = &str> {
    let statements = policy.field(STATEMENTS).into_iter().flatten();
    statements.filter_map(|statement| statement.strip_prefix("ALLOW ")?.split(' ').next())
}

/// What some policies allow. Once they are gone, the permissions of workflows stand in for that.
fn lost(cx: Context<'_>, policies: impl Iterator<Item = Target>) -> BTreeSet<&str> {
    let allowed: BTreeSet<&str> = policies.filter_map(|it| cx.observed.get(&it).seen()).flat_map(allowed_by).collect();
    if allowed.is_empty() { OF_WORKFLOWS.into() } else { allowed }
}

/// A binding that allows some of what was lost.
struct Overlap {
    policy: String,
    group: String,
    terms: Terms,
    permissions: String,
}

impl Overlap {
    fn is_hand_made(&self, cx: Context<'_>) -> bool {
        let group = cx.observed.get(&Target::new(GROUP, &self.group)).seen();
        group.is_none_or(|group| group.scalar(MANAGED_FOR).is_none())
            && !is_declared(cx, &self.policy, &self.group, &self.terms)
    }

    fn sentence(&self, subject: &str) -> String {
        let Self { policy, group, terms, permissions } = self;
        format!("{subject} keeps {permissions} through the policy {policy}, bound to {group}{}", terms.describe())
    }
}

fn overlaps<'a>(cx: Context<'a>, lost: &'a BTreeSet<&str>) -> impl Iterator<Item = Overlap> {
    cx.observed.all(POLICY).filter(|(_, policy)| policy.scalar(MANAGED_FOR).is_none()).flat_map(|(target, policy)| {
        let shared: BTreeSet<&str> = allowed_by(policy).filter(|permission| lost.contains(permission)).collect();
        let permissions = listing(&shared, 3);
        terms::bindings_of(policy).take_while(move |_| !shared.is_empty()).map(move |(group, terms)| Overlap {
            policy: target.id.clone(),
            group,
            terms,
            permissions: permissions.clone(),
        })
    })
}

fn of_group(cx: Context<'_>, policy: &Target, group: &str, revoked: &Terms) -> Vec<WayIn> {
    let lost = lost(cx, [policy.clone()].into_iter());
    let is_other = |it: &Overlap| it.group == group && (it.policy != policy.id || it.terms != *revoked);
    let others = overlaps(cx, &lost).filter(|it| is_other(it) && it.is_hand_made(cx));
    others.map(|it| WayIn::Seen(it.sentence(&format!("Group {group}")))).collect()
}

/// A scan does not read the members of others' groups, so most of those are only named as possible.
fn of_member(cx: Context<'_>, left: &Target, member: &str) -> Vec<WayIn> {
    let policies = cx.observed.field(left, POLICIES).into_iter().flatten().map(|name| policy_named(name));
    let lost = if left.id.ends_with(OWNERS) { [ADMIN].into() } else { lost(cx, policies) };
    let (mut ways, mut unread) = (Vec::new(), BTreeSet::new());
    for overlap in overlaps(cx, &lost) {
        let Some(group) = cx.observed.get(&Target::new(GROUP, &overlap.group)).seen() else { continue };
        let is_everyone = group.is(EVERYONE) && member.starts_with("User ");
        match group.field(MEMBERS).map(|members| members.contains(member)) {
            known if is_everyone || known == Some(true) => {
                ways.extend(overlap.is_hand_made(cx).then(|| WayIn::Seen(overlap.sentence(member))));
            }
            None if unread.len() <= MAX_GROUPS_NAMED && overlap.is_hand_made(cx) => _ = unread.insert(overlap.group),
            _ => {}
        }
    }
    if !unread.is_empty() {
        let more = if unread.len() > MAX_GROUPS_NAMED { " or others" } else { "" };
        let groups = listing(unread.iter().take(MAX_GROUPS_NAMED), MAX_GROUPS_NAMED);
        ways.push(WayIn::Possible(format!(
            "{member} keeps some of it if they are in a group that has it outside Git: {groups}{more}"
        )));
    }
    ways
}
