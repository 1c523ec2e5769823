//! What one resource wants of the engine, before it meets the other resources' wants.

use std::collections::HashSet;

use jiff::Timestamp;

use super::{Claim, Context, Governed, Lookup, Object, Query, Target, Translate, matching};
use crate::api::{DeletionPolicy, EffectiveGrant, EffectiveGrants, Kind, Matched, Ownership, Reason, json_size};
use crate::grants::{Entry, Findings, Reach, SubjectId, Verdict, listing};

/// The most that a resource's inventory and matches may take up. With the spec, its copy and kubectl's, the object
/// then stays under the 1.5 MiB that etcd stores.
pub(super) const LARGEST_INVENTORY: usize = 512 * 1024;
const EFFECTIVE_GRANTS_SHOWN: usize = 20;

/// How far a resource may write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Stance {
    #[default]
    Enforce,
    /// Revokes what it no longer claims, and no more.
    Shrink,
    /// Revokes what has expired, and no more.
    Freeze,
    Observe,
}

#[derive(Debug, Default)]
pub struct Intent {
    pub claims: Vec<Claim>,
    pub findings: Findings,
    pub matched: Vec<Matched>,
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
    pub(super) stance: Stance,
    /// Limits have cut into it.
    pub(super) confined: bool,
    /// Its claims may be incomplete, so a missing one means nothing.
    blind: bool,
}

impl Intent {
    pub fn claim(&mut self, claim: Claim) {
        if !claim.item.targets.is_empty() {
            self.claims.push(claim);
        }
    }

    /// An object that the claims depend on. While it is unknown, the resource revokes only what has expired.
    pub fn object<'a>(&mut self, cx: Context<'a>, target: &Target) -> Lookup<'a> {
        let lookup = cx.observed.get(target);
        self.reads.targets.insert(target.clone());
        if matches!(lookup, Lookup::Unknown) {
            self.blind = true;
            self.unknown.targets.insert(target.clone());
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
        let mut intent = Self { findings: entry.findings.clone(), confined: entry.is_confined(), ..Self::default() };
        match entry.declared.key.kind {
            Kind::Role => intent.add_role(cx, engine, entry),
            Kind::WorkflowPolicy => intent.add_policy(cx, engine, entry),
            Kind::ServiceUserGrant => intent.add_grant(cx, engine, entry),
            Kind::Engine => {}
        }
        let stored = intent.claims.iter().filter(|claim| claim.item.ownership != Ownership::Setting);
        let size = stored.map(|claim| json_size(&claim.item)).sum::<usize>() + json_size(&intent.matched);
        if size > LARGEST_INVENTORY {
            let message =
                format!("its grants take more than the {} KiB that a status can record", LARGEST_INVENTORY / 1024);
            intent.findings.problem(Reason::Unsupported, "spec", message).help("split it into several resources");
            intent.matched.clone_from(&entry.memory.matched);
            intent.stance = Stance::Shrink;
        }
        intent.stance = intent.stance_of(entry);
        intent
    }

    fn stance_of(&self, entry: &Entry) -> Stance {
        let declared = &entry.declared;
        if entry.observes() || declared.deleting && declared.controls.deletion_policy == DeletionPolicy::Retain {
            Stance::Observe
        } else if self.blind || entry.memory.damaged {
            Stance::Freeze
        } else if declared.controls.suspend && !declared.deleting {
            if self.confined { Stance::Shrink } else { Stance::Freeze }
        } else {
            self.stance
        }
    }

    fn add_role(&mut self, cx: Context<'_>, engine: &dyn Translate, entry: &Entry) {
        let Some(role) = cx.view.role(&entry.declared.key, &mut self.findings) else { return };
        self.confined |= role.closure.roles.iter().any(|included| included.is_confined());
        if role.closure.incomplete && engine.support().deny {
            let message = "nothing new is granted while an included Role is missing, since it might hold a Deny";
            self.findings.problem(Reason::ReferenceNotFound, "spec.includes", message);
            self.stance = Stance::Shrink;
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
        let workflows = matching::workflows(cx, entry, &policy, self);
        let contested: HashSet<Target> =
            workflows.iter().filter(|workflow| workflow.contested).map(|workflow| workflow.target.clone()).collect();
        let may_set_actor = self.consent.as_ref().is_none_or(Verdict::allows_actor);
        engine.policy(cx, &Governed { policy, workflows, may_set_actor }, self);
        if self.blind {
            // What the actor holds may be among what is unknown, and unknown is not missing.
            self.consent = None;
            self.findings.problems.retain(|problem| problem.reason != Reason::ConsentMissing);
        }
        if !contested.is_empty() {
            self.block(&contested);
        }
    }

    fn block(&mut self, targets: &HashSet<Target>) {
        for mut claim in std::mem::take(&mut self.claims) {
            let mut blocked = claim.clone().blocked();
            let is_blocked = |id: &String| targets.contains(&Target::new(claim.item.kind.clone(), id));
            (blocked.item.targets, claim.item.targets) = claim.item.targets.iter().cloned().partition(is_blocked);
            self.claim(claim);
            self.claim(blocked);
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
