//! One resource in a catalog: its declared spec, its saved state and the spec in force.

use super::awaiting::{awaited_service_user, awaited_workflow};
use super::{Findings, Problem, glob};
use crate::api::{Declared, GrantSpec, Key, Matched, Mode, PolicySpec, Reason, RoleSpec, SavedState, Selector, Spec};

#[derive(Debug)]
pub struct Entry {
    pub declared: Declared,
    pub saved: SavedState,
    /// The declared spec if it was accepted, else the last good one, cut down to the tenant limits.
    pub in_force: Option<Spec>,
    /// The problems and warnings that admission found in the declared spec.
    pub findings: Findings,
    /// Whether its namespace has no limits.
    pub is_trusted: bool,
    /// The inventory of its last plan was too large for a status, so the resource may take no new object.
    pub is_oversized: bool,
    /// The Roles that the spec in force includes.
    pub(super) includes: Box<[Key]>,
}

/// Whether a resource is in Observe mode. It writes only if both its declared spec and its last good one say `Enforce`.
pub fn observes(declared: &Declared, saved: &SavedState) -> bool {
    declared.controls.mode == Mode::Observe || saved.last_good.as_ref().is_some_and(|spec| spec.mode() == Mode::Observe)
}

impl Entry {
    pub fn observes(&self) -> bool {
        observes(&self.declared, &self.saved)
    }

    /// Whether tenant limits removed part of this resource's last good spec.
    pub fn is_confined(&self) -> bool {
        self.saved.last_good != self.in_force
    }

    pub fn role(&self) -> Option<&RoleSpec> {
        if let Some(Spec::Role(role)) = &self.in_force { Some(role) } else { None }
    }

    pub fn policy(&self) -> Option<&PolicySpec> {
        if let Some(Spec::Policy(policy)) = &self.in_force { Some(policy) } else { None }
    }

    pub fn grant(&self) -> Option<&GrantSpec> {
        if let Some(Spec::Grant(grant)) = &self.in_force { Some(grant) } else { None }
    }

    pub fn is_fallback(&self) -> bool {
        self.policy().is_some_and(PolicySpec::is_fallback)
    }

    pub fn is_temporary(&self) -> bool {
        self.role().is_some_and(RoleSpec::is_temporary)
    }

    /// Whether it may take new objects and write to them.
    pub fn writes(&self) -> bool {
        !self.observes() && !self.declared.controls.suspend && !self.is_oversized
    }

    /// Whether, as a temporary Role, it may take the place of the role that `holder` gives someone.
    pub fn may_replace_for_a_while(&self, holder: &Self) -> bool {
        self.is_trusted || self.declared.key.namespace == holder.declared.key.namespace || holder.only_observes()
    }

    /// Whether its inventory has anything on this object.
    pub fn has_object(&self, kind: &str, id: &str) -> bool {
        self.saved.inventory.iter().any(|item| item.kind == kind && item.targets.iter().any(|target| target == id))
    }

    /// Whether its inventory has anything in this field of an object.
    pub fn has_grant(&self, kind: &str, id: &str, field: &str) -> bool {
        let mut items = self.saved.inventory.iter().filter(|item| item.kind == kind && item.field == field);
        items.any(|item| item.targets.iter().any(|target| target == id))
    }

    /// The ids of the workflows that `selector` matched in earlier plans, which stay matched even if renamed.
    pub fn pinned(&self, selector: &Selector) -> &[String] {
        self.matched_by(selector).map_or(&[], |matched| &matched.ids)
    }

    /// What earlier plans recorded for `selector`.
    pub fn matched_by(&self, selector: &Selector) -> Option<&Matched> {
        if self.saved.matched.is_empty() {
            return None;
        }
        let selector = selector.to_string();
        self.saved.matched.iter().find(|matched| matched.selector == selector)
    }

    /// False only if this resource is a policy that neither names the workflow's id nor matched it in an earlier plan.
    pub fn has_matched(&self, kind: &str, id: &str) -> bool {
        self.policy().is_none() || self.selects(kind, id, None, &[])
    }

    /// Whether a selector in force picks a workflow, now or because it did before.
    pub fn selects(&self, kind: &str, id: &str, name: Option<&str>, tags: &[String]) -> bool {
        let selectors = || self.policy().into_iter().flat_map(|policy| &policy.workflows);
        let picks = |selector: &Selector| {
            selector.id.as_deref() == Some(id)
                || selector.tag.as_ref().is_some_and(|tag| tags.contains(tag))
                || selector.name.as_ref().zip(name).is_some_and(|(pattern, name)| glob::matches(pattern, name))
        };
        let mut pins = self.saved.matched.iter().filter(|matched| matched.contains(kind, id));
        selectors().any(|selector| picks(selector) && selector.object_kind() == kind)
            || pins.any(|pin| selectors().any(|it| pin.selector.ends_with(it.text()) && it.to_string() == pin.selector))
    }

    /// Whether it holds an object that its spec in force asks for.
    pub(super) fn holds(&self, object: &str) -> bool {
        self.saved.awaiting.binary_search_by(|awaited| awaited.as_str().cmp(object)).is_err()
    }

    /// Whether it is in Observe mode with an empty inventory. It then holds an object only against other observers.
    pub(super) fn only_observes(&self) -> bool {
        self.observes() && self.saved.inventory.is_empty()
    }

    pub fn holds_workflow(&self, kind: &str, id: &str) -> bool {
        let by_id = || self.policy().is_some_and(|it| it.workflows.iter().any(|it| it.id.as_deref() == Some(id)));
        (self.saved.matched.iter().any(|matched| matched.contains(kind, id)) || by_id())
            && self.holds(&awaited_workflow(kind, id))
    }

    /// Whether it sets `takeOver` in a namespace that may.
    pub fn takes_over(&self) -> bool {
        self.is_trusted && self.in_force.as_ref().is_some_and(Spec::takes_over)
    }

    /// Whether it takes an object away from `holder`. A limited namespace takes one from another namespace only if the
    /// holder observes and has an empty inventory.
    pub fn displaces(&self, holder: &Self) -> bool {
        let is_kin = self.is_trusted || self.declared.key.namespace == holder.declared.key.namespace;
        self.writes()
            && (self.takes_over() && !holder.is_trusted || holder.observes() && is_kin || holder.only_observes())
    }

    /// A sort key: of the resources that want an object which nobody holds, the least gets it.
    pub fn precedence(&self) -> impl Ord + use<'_> {
        (self.observes() || self.is_oversized, !self.takes_over(), self.declared.seniority())
    }

    /// The Conflict problem for wanting `object`, which `holder` has. `help` is the advice that applies without
    /// `takeOver`.
    pub fn conflict_with(&self, holder: &Self, path: &str, object: &str, help: &str) -> Problem {
        let older = if holder.declared.seniority() < self.declared.seniority() { "the older " } else { "" };
        let message = format!("{object} belongs to {older}{}", holder.declared.key);
        Problem { help: Some(self.way_out(holder, help)), ..Problem::new(Reason::Conflict, path, message) }
    }

    /// Returns `help`, with advice to set `takeOver` added if that would take the object from `holder`.
    pub fn way_out(&self, holder: &Self, help: &str) -> String {
        let may_take = self.is_trusted && !holder.is_trusted && !self.takes_over();
        format!("{help}{}", if may_take { "; or set takeOver: true to take it from that namespace" } else { "" })
    }

    /// Whether a grant holds the service user that it names.
    pub(super) fn holds_service_user(&self) -> bool {
        self.grant().is_some_and(|grant| self.holds(&awaited_service_user(&grant.service_user.name)))
    }
}
