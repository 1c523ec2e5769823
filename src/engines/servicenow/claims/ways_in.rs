//! Access that outlasts a revocation. Only direct rows can be deleted, so a group or another role may still give it.

use std::collections::HashSet;

use crate::api::{InventoryItem, Key, SubjectKind, Verb};
use crate::engines::servicenow::containment::{Reached, first_origin, groups_above, roles_of_group};
use crate::engines::servicenow::model::{
    self, ADMIN, GROUP, GROUPS, HAS_HIDDEN_GROUPS, HAS_PUBLIC_ACCESS, INHERITANCE, INHERITED, IS_DISABLED, LINGERING,
    PERMISSION, REQUIRED_ROLES, ROLE, ROLES, STATE, SYS_ID, USER, items,
};
use crate::engines::servicenow::permission::{entry, parse_entry};
use crate::grants::{Asker, Findings, SubjectId};
use crate::plan::{Context, Desired, Lookup, Object, StoredGrant, Target, WayIn};

/// A scan reads no user's groups, so this asks for those of whoever a resource is revoking something from, or has left
/// a way in. Call it once the resource has made its claims.
pub fn read_groups(cx: Context<'_>, resource: &Key, desired: &mut Desired) {
    let Some(saved) = cx.view.catalog.get(resource).map(|entry| &entry.saved) else { return };
    if saved.inventory.is_empty() && saved.remaining_access.is_empty() {
        return;
    }
    let claimed: HashSet<_> = desired.claims.iter().flat_map(|claim| grants(&claim.item)).map(place).collect();
    let dropped = saved.inventory.iter().flat_map(grants).filter(|grant| !claimed.contains(&place(*grant)));
    let earlier = saved.remaining_access.iter().filter(|it| !it.ways_in.is_empty());
    let earlier = earlier.map(|it| [&*it.kind, &*it.target, &*it.field, &*it.value]);
    for [kind, id, field, value] in dropped.chain(earlier).collect::<Vec<_>>() {
        read_groups_of(cx, StoredGrant { target: &Target::new(kind.to_owned(), id), field, value }, desired);
    }
}

/// Each as kind, id, field and value. A policy's list is the same on all its workflows, so the first stands for all.
fn grants(item: &InventoryItem) -> impl Iterator<Item = [&str; 4]> {
    let ids = item.targets.iter().take(if is_list(&item.field) { 1 } else { usize::MAX });
    ids.flat_map(move |id| item.grants.iter().map(move |grant| [&*item.kind, &**id, &*item.field, &*grant.value]))
}

fn is_list(field: &str) -> bool {
    [PERMISSION, REQUIRED_ROLES].contains(&field)
}

fn place([kind, id, field, value]: [&str; 4]) -> [&str; 4] {
    [kind, if is_list(field) { "" } else { id }, field, value]
}

pub fn read_groups_of(cx: Context<'_>, revoked: StoredGrant<'_>, desired: &mut Desired) {
    let Some(target) = loser(cx, revoked).filter(|target| target.kind != GROUP) else {
        if let Some((_, USER, name)) = parse_entry(revoked.value).filter(|_| revoked.field == PERMISSION)
            && !cx.observed.has_searched(USER, name)
        {
            desired.unknown.names.insert((USER, name.to_owned()));
        }
        return;
    };
    match cx.observed.get(&target) {
        _ if cx.observed.why_unreadable(&target).is_some() => {}
        Lookup::Found(user) if has_lost_its_row(user, revoked) && user.field(INHERITED).is_none() => {
            desired.unknown.targets.insert(Target::new(INHERITANCE, user.scalar(SYS_ID).unwrap_or(&target.id)));
        }
        Lookup::Found(user) if user.field(GROUPS).is_some() || user.is(HAS_HIDDEN_GROUPS) => {}
        Lookup::Found(_) | Lookup::Unknown => _ = desired.unknown.targets.insert(target),
        Lookup::Assumed | Lookup::Absent => {}
    }
}

fn has_lost_its_row(holder: &Object, revoked: StoredGrant<'_>) -> bool {
    [ROLES, LINGERING].contains(&revoked.field) && holder.field(ROLES).is_some_and(|it| !it.contains(revoked.value))
}

/// The user or the group that had the grant.
fn loser(cx: Context<'_>, StoredGrant { target, field, value }: StoredGrant<'_>) -> Option<Target> {
    match (field, parse_entry(value)) {
        (ROLES | LINGERING, _) => Some(target.clone()),
        (STATE, _) => Some(Target::new(USER, model::parse_membership(&target.id).1)),
        (PERMISSION, Some((_, kind @ (USER | GROUP), name))) => {
            cx.observed.matching(kind, name).find(|(_, it)| it.name == name).map(|(target, _)| target)
        }
        _ => None,
    }
}

pub fn after(cx: Context<'_>, revoked: StoredGrant<'_>) -> Vec<WayIn> {
    let playbook = cx.observed.get(revoked.target).seen().filter(|_| revoked.field == PERMISSION);
    let is_public =
        playbook.is_some_and(|it| it.is(HAS_PUBLIC_ACCESS)) && revoked.value.starts_with(Verb::Run.as_str());
    let public = is_public.then(|| format!("{} has public access", cx.observed.describe(revoked.target)));
    let mut ways = Vec::from_iter(public.map(WayIn::Seen));
    let Some(loser) = loser(cx, revoked).and_then(|target| Loser::of(cx, &target, revoked)) else { return ways };
    let found = match (revoked.field, playbook) {
        (STATE, _) => {
            let group = cx.observed.get(&Target::new(GROUP, model::parse_membership(&revoked.target.id).0)).seen();
            loser.keeps(&group.into_iter().flat_map(|group| roles_of_group(cx.observed, group)).collect::<Vec<_>>())
        }
        (_, Some(playbook)) => loser.reaches(playbook),
        // An earlier release noted this role, and it has been given again since.
        (LINGERING, _) if !has_lost_its_row(loser.object, revoked) => return ways,
        _ => loser.keeps(&[revoked.value]),
    };
    ways.extend(found);
    ways
}

/// Whoever had a revoked grant, without that grant.
struct Loser<'a> {
    cx: Context<'a>,
    revoked: StoredGrant<'a>,
    object: &'a Object,
    who: String,
    is_person: bool,
    groups: Vec<&'a Object>,
    /// The roles that Roles still give them.
    declared: Vec<String>,
}

impl<'a> Loser<'a> {
    /// `None` for an account that cannot sign in at all.
    fn of(cx: Context<'a>, target: &Target, revoked: StoredGrant<'a>) -> Option<Self> {
        let object = cx.observed.get(target).seen().filter(|it| target.kind == GROUP || !it.is(IS_DISABLED))?;
        let kind = if target.kind == GROUP { SubjectKind::Group } else { model::kind_of_user(object) };
        let holdings = cx.view.holdings(&Asker::from(SubjectId::new(kind, &object.name)));
        let custom = holdings.roles.iter().filter(|held| model::is_custom(held.spec));
        let custom =
            custom.filter_map(|it| cx.view.role_without_audience(&it.entry.declared.key, &mut Findings::default()));
        let declared = custom.map(|role| role.external_name).chain(holdings.builtin_roles.keys().cloned()).collect();
        // A membership may have been read later than its user.
        let has_left = |group: &&str| {
            let membership = model::membership(group, object.scalar(SYS_ID).unwrap_or(&target.id));
            membership == *revoked.target
                || cx.observed.get(&membership).seen().is_some_and(|it| it.scalar(STATE).is_none())
        };
        let groups = items(object, GROUPS).filter(|group| !has_left(group));
        let groups = groups.filter_map(|id| cx.observed.get(&Target::new(GROUP, id)).seen()).collect();
        let (who, is_person) = (cx.observed.describe(target), kind != SubjectKind::ServiceUser);
        Some(Self { cx, revoked, object, who, is_person, groups, declared })
    }

    /// How they still come to have a role: `through the group Desk > pd_author`.
    fn origin(&self, role: &str) -> Option<String> {
        let observed = self.cx.observed;
        let own = items(self.object, ROLES).filter(|row| self.revoked.field != ROLES || *row != self.revoked.value);
        let groups = self.groups.iter().flat_map(|group| [*group].into_iter().chain(groups_above(observed, group)));
        let sources = groups.map(|group| (Some(group.name.as_str()), items(group, ROLES).collect()));
        first_origin(observed, [(None, own.collect())].into_iter().chain(sources), role)
    }

    fn intended(&self) -> Reached<'_> {
        Reached::in_instance(self.cx.observed, self.declared.iter().map(String::as_str))
    }

    fn unread_groups(&self) -> Option<WayIn> {
        let is_unread = self.object.field(GROUPS).is_none();
        is_unread.then(|| WayIn::Possible(format!("the groups of {} were not read, and may give the same", self.who)))
    }

    /// What is left to them of these roles and all that they contain.
    fn keeps(&self, roles: &[&str]) -> Vec<WayIn> {
        let (lost, intended) = (Reached::in_instance(self.cx.observed, roles.iter().copied()), self.intended());
        let is_inherited =
            |role| has_lost_its_row(self.object, self.revoked) && items(self.object, INHERITED).any(|it| it == role);
        let origin = |role| {
            let unexplained =
                || is_inherited(role).then(|| "by an inherited row that no group or role explains".to_owned());
            if intended.has(role) { None } else { self.origin(role).or_else(unexplained) }
        };
        // A role that remains speaks for those that it contains.
        let topmost =
            lost.roles().filter(|role| lost.path(role).into_iter().find(|it| origin(it).is_some()) == Some(role));
        let seen =
            topmost.filter_map(|role| Some(WayIn::Seen(format!("{} still has {role} {}", self.who, origin(role)?))));
        let Some(gone) = roles.iter().find(|role| !intended.has(role)) else { return Vec::new() };
        let session = (self.is_person && self.revoked.field != LINGERING)
            .then(|| WayIn::Possible(format!("a session that is open for {} may keep {gone} until it ends", self.who)));
        seen.chain(self.unread_groups()).chain(session).collect()
    }

    /// The roles and groups that no Role gives them, and that still let them do what the revoked entry did.
    fn reaches(&self, playbook: &Object) -> Vec<WayIn> {
        let Some((verb, ..)) = parse_entry(self.revoked.value) else { return Vec::new() };
        let general = [(Verb::Cancel, "pd_cancel"), (Verb::Restart, "pd_restarter")];
        let general = general.into_iter().filter(|(of, _)| *of == verb).map(|(_, role)| role).chain([ADMIN]);
        let listed = items(playbook, PERMISSION).filter_map(parse_entry).filter(|it| (it.0, it.1) == (verb, ROLE));
        let intended = self.intended();
        let roles = general.chain(listed.map(|(.., role)| role)).filter(|role| !intended.has(role));
        let by_role = roles.filter_map(|role| Some(format!("with {role}, which they have {}", self.origin(role)?)));
        let is_listed = |group: &&&Object| items(playbook, PERMISSION).any(|it| it == entry(verb, GROUP, &group.name));
        let by_group = self.groups.iter().filter(is_listed).map(|group| format!("as a member of {}", group.name));
        let name = self.cx.observed.describe(self.revoked.target);
        let seen =
            by_role.chain(by_group).map(|how| WayIn::Seen(format!("{} can still {verb} {name} {how}", self.who)));
        seen.chain(self.unread_groups()).collect()
    }
}
