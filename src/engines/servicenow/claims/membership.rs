//! A Role whose roles go to a group, and whose subjects join that group.

use std::collections::{BTreeMap, BTreeSet};

use super::lookup::{self, Fit};
use super::role::{Holder, blocked_if};
use crate::api::blocks::RoleGroup;
use crate::api::{Key, Ownership, Reason, SubjectKind};
use crate::engines::servicenow::checks;
use crate::engines::servicenow::containment::{groups_above, roles_of_group};
use crate::engines::servicenow::model::{
    self, GROUP, MADE_FOR, MANAGED_FOR, MEMBER, MEMBERSHIP, OWN_GROUP, ROLES, SERVICE_USER, SOURCE, STATE, SYS_ID,
};
use crate::grants::{Entry, ResolvedRole, SubjectId, View, listing};
use crate::plan::{Claim, Context, Desired, Lookup, Target};

const PATH: &str = "spec.serviceNow.group";

/// The group that a Role's subjects join.
pub struct Joined<'a> {
    pub target: Target,
    pub fit: Fit,
    name: &'a str,
    role: &'a Entry,
}

/// Also claims the group itself, if it is ours or is to be made. `None` while there is nothing to join.
pub fn find_group<'a>(
    cx: Context<'a>,
    role: &ResolvedRole<'_>,
    group: &'a RoleGroup,
    desired: &mut Desired,
) -> Option<Joined<'a>> {
    let (name, namespace, entry) = (group.name.as_str(), &role.key.namespace, cx.view.catalog.get(role.key)?);
    let (own, creates) = (Target::new(OWN_GROUP, name), group.create == Some(true));
    let lookup = desired.object(cx, &own);
    let made_for = lookup.seen().and_then(|group| group.scalar(MADE_FOR));
    let is_planned = creates && matches!(lookup, Lookup::Absent);
    if is_planned || made_for == Some(namespace) {
        desired.claim(Claim::on(&own, MANAGED_FOR, Ownership::Shared).value(namespace, None));
    }
    if is_planned {
        // Rows need the group's id, so they follow in the next round. An observer shows them at once.
        let target = Target::new(GROUP, model::future_id(name));
        return entry.observes().then_some(Joined { target, fit: Fit::Usable, name, role: entry });
    }
    let (target, mut fit) = lookup::identity(cx, &SubjectId::new(SubjectKind::Group, name), PATH, desired)?;
    if let Some(other) = made_for.filter(|other| creates && other != namespace) {
        let message = format!("the group {name} was made for namespace {other}");
        desired.findings.problem(Reason::Conflict, PATH, message).help("choose another name, or leave out create");
        fit = Fit::Unusable;
    }
    if let Some(rival) = rival(cx.view, entry, name, &target.id) {
        let message = format!("{rival} gives other roles through the group {name}, and every member would get both");
        desired.findings.problem(Reason::Conflict, PATH, message).help("use a group of its own for each set of roles");
        fit = Fit::Unusable;
    }
    Some(Joined { target, fit, name, role: entry })
}

/// The Roles whose subjects join a group.
pub fn roles_through<'a>(view: View<'a>, group: &'a str) -> impl Iterator<Item = &'a Entry> {
    let uses = move |entry: &&Entry| entry.role().and_then(model::group_of).is_some_and(|it| it.name == group);
    view.catalog.entries().filter(uses)
}

/// Another Role that gives something else through the same group, and has rows there already or comes first.
fn rival<'a>(view: View<'a>, role: &Entry, name: &'a str, id: &str) -> Option<&'a Key> {
    let gives = |entry: &Entry| {
        let closure = view.closure(&entry.declared.key);
        let custom = closure.roles.iter().filter(|it| it.role().is_some_and(model::is_custom));
        (closure.builtin_roles.clone(), custom.map(|it| &it.declared.key).collect::<BTreeSet<_>>())
    };
    let has_rows = |entry: &Entry| {
        let mut items = entry.saved.inventory.iter().filter(|item| [GROUP, MEMBERSHIP].contains(&&*item.kind));
        items.any(|item| item.targets.iter().any(|target| model::parse_membership(target).0 == id))
    };
    let is_before =
        |a: &Entry, b: &Entry| (a.observes(), a.declared.seniority()) < (b.observes(), b.declared.seniority());
    let others = roles_through(view, name).filter(|other| other.declared.key != role.declared.key);
    let ahead = others.filter(|other| has_rows(other) || !has_rows(role) && is_before(other, role));
    ahead.filter(|other| gives(other) != gives(role)).map(|other| &other.declared.key).min()
}

impl Joined<'_> {
    /// What members get from the group and its ancestors beside `given`, of which it warns.
    pub fn other_roles(&self, cx: Context<'_>, given: &BTreeSet<String>, desired: &mut Desired) -> BTreeSet<String> {
        let Some(group) = cx.observed.get(&self.target).seen() else { return BTreeSet::new() };
        if let Some(source) = group.scalar(SOURCE) {
            let message =
                format!("the group {} comes from {source:?}, whose next import may undo its members", self.name);
            desired.findings.warn(PATH, message);
        }
        // What the Role is taking from the group goes before anyone joins.
        let ours =
            self.role.saved.inventory.iter().filter(|it| it.field == ROLES && it.targets.contains(&self.target.id));
        let ours: BTreeSet<&str> = ours.flat_map(|item| &item.grants).map(|grant| grant.value.as_str()).collect();
        let above = groups_above(cx.observed, group);
        let is_inherited = |role: &str| above.iter().any(|it| model::items(it, ROLES).any(|held| held == role));
        let others = roles_of_group(cx.observed, group)
            .filter(|role| !given.contains(*role) && (!ours.contains(role) || is_inherited(role)));
        let others: BTreeSet<String> = others.map(str::to_owned).collect();
        if !others.is_empty() {
            let message = format!("members of the group {} also get {}", self.name, listing(&others, 5));
            desired.findings.warn(PATH, message);
        }
        others
    }

    /// The group has the roles for as long as the Role lasts, and each membership has its subject's expiry.
    pub fn claims(
        &self,
        cx: Context<'_>,
        given: &BTreeSet<String>,
        holders: &[Holder],
        desired: &mut Desired,
    ) -> Vec<Claim> {
        // Nobody joins a group whose roles cannot be judged.
        let is_unknown = cx.observed.field(&self.target, ROLES).is_none();
        let mut alike = BTreeMap::<_, Vec<String>>::new();
        for holder in holders {
            if let Some(user) = self.id_of(cx, holder, desired) {
                let blocked = is_unknown || holder.fit == Fit::Unusable;
                alike
                    .entry((holder.expires_at, blocked))
                    .or_default()
                    .push(model::membership(&self.target.id, &user).id);
            }
        }
        let members = alike.into_iter().map(|((expires_at, blocked), ids)| {
            blocked_if(blocked, Claim::on_each(MEMBERSHIP, ids, STATE, Ownership::Shared).value(MEMBER, expires_at))
        });
        let roles = Claim::on(&self.target, ROLES, Ownership::Shared).values(given.iter().map(|it| (it.clone(), None)));
        members.chain([roles]).collect()
    }

    fn id_of(&self, cx: Context<'_>, Holder { target, fit, .. }: &Holder, desired: &mut Desired) -> Option<String> {
        let account = cx.observed.get(target).seen();
        match &*target.kind {
            GROUP => {
                let name = account.map_or(&target.id, |group| &group.name);
                desired.findings.problems.push(checks::group_as_member("spec.subjects", name));
                None
            }
            SERVICE_USER if *fit == Fit::Planned && !self.role.observes() => {
                let message = format!("{} is declared, and joins once it has been made in ServiceNow", target.id);
                desired.findings.problem(Reason::ReferenceNotFound, "spec.subjects", message);
                None
            }
            SERVICE_USER => Some(
                account.and_then(|it| it.scalar(SYS_ID)).map_or_else(|| model::future_id(&target.id), str::to_owned),
            ),
            _ => Some(target.id.clone()),
        }
    }
}
