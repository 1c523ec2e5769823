//! What one resource wants of the engine, before it meets the other resources' wants.

use jiff::Timestamp;

use super::oversize::{Inventoried, MAX_INVENTORY_BYTES};
use super::{Claim, Context, Governed, Lookup, Object, Query, Target, Translate, matching};
use crate::api::{
    DeletionPolicy, EffectiveGrant, EffectiveGrants, InventoryItem, Kind, Matched, Ownership, Reason, json_size,
};
use crate::grants::{Entry, Findings, Reach, SubjectId, Verdict, awaited_service_user, listing};

const EFFECTIVE_GRANTS_SHOWN: usize = 20;

/// How far a resource may write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum WriteMode {
    #[default]
    Enforce,
    /// Revokes what it no longer claims, and no more.
    Shrink,
    /// Revokes what has expired, and no more.
    Freeze,
    Observe,
}

#[derive(Debug, Default)]
pub struct Desired {
    pub claims: Vec<Claim>,
    pub findings: Findings,
    pub matched: Vec<Matched>,
    /// See [`crate::api::Status::awaiting`].
    pub awaiting: Vec<String>,
    pub consent: Option<Verdict>,
    pub effective: EffectiveGrants,
    pub relied_on_by: Vec<String>,
    pub excess: Vec<String>,
    /// When the first of its grants lapses.
    pub next_expiry: Option<Timestamp>,
    /// All that it depends on in the engine.
    pub reads: Query,
    /// The part of that which is not known.
    pub unknown: Query,
    pub(super) write_mode: WriteMode,
    /// Tenant limits removed part of this resource's spec.
    pub(super) confined: bool,
    /// The resource neither observes nor is suspended.
    may_grant: bool,
    /// Its claims may be incomplete, so a missing one means nothing.
    blind: bool,
    /// What its claims and matches would take up in a status.
    size: usize,
    /// Set for a resource that is too large.
    inventoried: Option<Inventoried>,
}

fn may_grant(entry: &Entry) -> bool {
    !entry.observes() && !entry.declared.controls.suspend
}

impl Desired {
    pub fn claim(&mut self, mut claim: Claim) {
        let is_stored = claim.item.ownership != Ownership::Setting && !claim.item.targets.is_empty();
        if let Some(inventoried) = &self.inventoried {
            inventoried.cut(&mut claim);
        } else if is_stored && !self.spend(json_size(&claim.item)) {
            return;
        }
        if !claim.item.targets.is_empty() {
            self.claims.push(claim);
        }
    }

    /// Counts bytes of the status, and returns whether there is room for them.
    pub(super) fn spend(&mut self, bytes: usize) -> bool {
        self.size += bytes;
        self.size <= MAX_INVENTORY_BYTES
    }

    /// Warns of how the engine treats a grant. Checks that ask no engine, such as `validate`, leave the warning out.
    pub fn warn_if_live(&mut self, cx: Context<'_>, path: &str, message: impl Into<String>) {
        if !cx.observed.is_assumed() {
            self.findings.warn(path, message);
        }
    }

    /// For a grant whose service user turns out to be another grant's, under another name.
    pub fn await_service_user(&mut self, name: &str) {
        self.awaiting = vec![awaited_service_user(name)];
    }

    /// Whether a service user that the engine lacks may be claimed for, because a grant is about to create it.
    pub fn expects_service_user(&self, cx: Context<'_>, name: &str) -> bool {
        let creator = cx.view.grant_for(name).filter(|grant| grant.spec.service_user.create == Some(true));
        // A grant that writes nothing never creates it, and each write to it would fail.
        creator.and_then(|grant| cx.view.catalog.get(grant.key)).is_some_and(|it| may_grant(it) || !self.may_grant)
    }

    /// Makes `next_expiry` the next of its own and this inventory's, since a grant can outlast its claim.
    pub fn expire_with<'i>(&mut self, inventory: impl IntoIterator<Item = &'i InventoryItem>, now: Timestamp) {
        let expiries = inventory.into_iter().flat_map(|item| &item.grants).filter_map(|grant| grant.expires_at);
        self.next_expiry = expiries.chain(self.next_expiry).filter(|at| *at > now).min();
    }

    pub fn is_oversized(&self) -> bool {
        self.inventoried.is_some()
    }

    /// An object that the claims depend on. While it is unknown, the resource revokes only what has expired.
    pub fn object<'a>(&mut self, cx: Context<'a>, target: &Target) -> Lookup<'a> {
        let lookup = self.own_object(cx, target);
        self.blind |= matches!(lookup, Lookup::Unknown);
        lookup
    }

    /// An object that no claim on any other depends on. While it is unreadable, the resource only revokes.
    pub fn own_object<'a>(&mut self, cx: Context<'a>, target: &Target) -> Lookup<'a> {
        let lookup = cx.observed.get(target);
        self.reads.targets.insert(target.clone());
        if matches!(lookup, Lookup::Unknown) || cx.observed.why_unreadable(target).is_some() {
            self.unknown.targets.insert(target.clone());
            self.write_mode = WriteMode::Shrink;
        }
        lookup
    }

    /// As [`Self::object`], for the objects with exactly this name. `None` while that is unknown.
    pub fn find<'a>(&mut self, cx: Context<'a>, kind: &'static str, name: &str) -> Option<Vec<(Target, &'a Object)>> {
        if cx.observed.is_assumed() {
            let target = Target::new(kind, name);
            return Some(Vec::from_iter(cx.observed.get(&target).found().map(|object| (target, object))));
        }
        self.reads.names.insert((kind, name.to_owned()));
        let found: Vec<_> = cx.observed.matching(kind, name).filter(|(_, object)| object.name == name).collect();
        if found.is_empty() && !cx.observed.has_searched(kind, name) {
            self.blind = true;
            self.unknown.names.insert((kind, name.to_owned()));
            return None;
        }
        Some(found)
    }

    pub(super) fn of(cx: Context<'_>, engine: &dyn Translate, entry: &Entry) -> Self {
        let mut desired = Self::translate(cx, engine, entry, None);
        if desired.size > MAX_INVENTORY_BYTES {
            desired = Self::translate(cx, engine, entry, Some(Inventoried::of(&entry.saved.inventory)));
            let message =
                format!("its grants take more than the {} KiB that a status can record", MAX_INVENTORY_BYTES / 1024);
            desired.findings.problem(Reason::Unsupported, "spec", message).help("split it into several resources");
            (desired.matched, desired.awaiting) = (entry.saved.matched.clone(), entry.saved.awaiting.clone());
            desired.write_mode = WriteMode::Shrink;
        }
        desired.write_mode = desired.write_mode_of(entry);
        desired
    }

    fn translate(cx: Context<'_>, engine: &dyn Translate, entry: &Entry, inventoried: Option<Inventoried>) -> Self {
        let mut desired = Self {
            findings: entry.findings.clone(),
            awaiting: cx.view.catalog.awaited_by(entry),
            confined: entry.is_confined(),
            may_grant: may_grant(entry),
            inventoried,
            ..Self::default()
        };
        match entry.declared.key.kind {
            Kind::Role => desired.add_role(cx, engine, entry),
            Kind::WorkflowPolicy => desired.add_policy(cx, engine, entry),
            Kind::ServiceUserGrant => desired.add_grant(cx, engine, entry),
            Kind::Engine => {}
        }
        desired
    }

    fn write_mode_of(&self, entry: &Entry) -> WriteMode {
        let declared = &entry.declared;
        if entry.observes() || declared.deleting && declared.controls.deletion_policy == DeletionPolicy::Retain {
            WriteMode::Observe
        } else if self.blind || entry.saved.damaged {
            WriteMode::Freeze
        } else if declared.controls.suspend && !declared.deleting {
            if self.confined { WriteMode::Shrink } else { WriteMode::Freeze }
        } else {
            self.write_mode
        }
    }

    fn add_role(&mut self, cx: Context<'_>, engine: &dyn Translate, entry: &Entry) {
        let Some(role) = cx.view.role(&entry.declared.key, &mut self.findings) else { return };
        self.confined |= role.closure.roles.iter().any(|included| included.is_confined());
        if role.closure.incomplete && engine.support().deny {
            let message = "nothing new is granted while an included Role is missing, since it might hold a Deny";
            self.findings.problem(Reason::ReferenceNotFound, "spec.includes", message);
            self.write_mode = WriteMode::Shrink;
        }
        let permissions = role.closure.rules.iter().filter(|rule| !rule.denies()).flat_map(|rule| &rule.permissions);
        let gets = listing(role.closure.builtin_roles.iter().copied().chain(permissions.map(String::as_str)), 5);
        let gets = if gets.is_empty() { "membership".to_owned() } else { gets };
        for (subject, reach) in &role.audience {
            self.note_grant(subject, &gets, reach);
        }
        engine.role(cx, &role, self);
    }

    fn add_policy(&mut self, cx: Context<'_>, engine: &dyn Translate, entry: &Entry) {
        let Some(policy) = cx.view.policy(&entry.declared.key, &mut self.findings) else { return };
        for (subject, reach) in &policy.owners {
            self.note_grant(subject, "ownership", reach);
        }
        for (subject, verbs) in policy.access.iter().flatten() {
            for (verb, reach) in verbs {
                self.note_grant(subject, verb.as_str(), reach);
            }
        }
        if let Some(actor) = &policy.actor {
            let held = engine.held_by_actor(cx, actor, self);
            self.consent = cx.view.consent(&policy, |permission| held.contains(permission), &mut self.findings);
        }
        let knows_actor = self.unknown.is_empty();
        let workflows = if self.is_oversized() {
            matching::known_workflows(cx, entry, self)
        } else {
            matching::workflows(cx, entry, &policy, self)
        };
        let may_set_actor = self.consent.as_ref().is_none_or(Verdict::allows_actor);
        engine.policy(cx, &Governed { policy, workflows, may_set_actor }, self);
        if self.blind || !knows_actor {
            // What the actor holds may be among what is unknown, and unknown is not missing.
            self.consent = None;
            self.findings.problems.retain(|problem| problem.reason != Reason::ConsentMissing);
        }
    }

    fn add_grant(&mut self, cx: Context<'_>, engine: &dyn Translate, entry: &Entry) {
        if let Some(spec) = entry.grant() {
            let actor = SubjectId::new(crate::api::SubjectKind::ServiceUser, &spec.service_user.name);
            let policies = cx.view.catalog.policies_running_as(&actor).map(|policy| &policy.declared.key);
            self.relied_on_by = policies.map(|key| format!("{}/{}", key.namespace, key.name)).collect();
            self.relied_on_by.sort();
        }
        let Some(grant) = cx.view.grant(&entry.declared.key, &mut self.findings) else { return };
        self.next_expiry = grant.spec.expires_at;
        let gets = format!("use of {}", grant.service_user.name);
        for (subject, reach) in &grant.granted_to {
            self.note_grant(subject, &gets, reach);
        }
        if engine.support().consent {
            let held = engine.held_by_actor(cx, &grant.service_user, self);
            self.excess = held.into_iter().filter(|permission| !grant.consents_to(permission)).collect();
        }
        engine.grant(cx, &grant, self);
        if self.blind {
            // The service user may yet turn out to be another grant's.
            self.awaiting.clone_from(&entry.saved.awaiting);
        }
    }

    fn note_grant(&mut self, subject: &SubjectId, gets: &str, reach: &Reach) {
        self.next_expiry = self.next_expiry.into_iter().chain(reach.expires_at).min();
        self.effective.total += 1;
        if self.effective.items.len() < EFFECTIVE_GRANTS_SHOWN {
            let via = (!reach.via.is_empty()).then(|| reach.via.to_string());
            self.effective.items.push(EffectiveGrant {
                subject: subject.to_string(),
                gets: gets.to_owned(),
                via,
                expires_at: reach.expires_at,
            });
        }
    }
}
