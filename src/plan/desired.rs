//! What one resource wants of the engine, before it meets the other resources' wants.

use jiff::Timestamp;

use super::oversize::{Inventoried, MAX_INVENTORY_BYTES};
use super::{Assignment, Claim, Context, Lookup, Object, Query, Target};
use crate::api::{EffectiveGrants, InventoryItem, Matched, Ownership, json_size};
use crate::grants::{Entry, Findings, Verdict, awaited_service_user};

/// How far a resource may write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum WriteMode {
    #[default]
    Enforce,
    /// Revokes what it no longer claims, and no more.
    Shrink,
    /// Revokes only what has expired by its inventory, or is beyond the tenant's limits.
    Freeze,
    Observe,
}

#[derive(Debug, Default)]
pub struct Desired {
    pub claims: Vec<Claim>,
    /// For an exclusive Role: the holds on its built-in roles that no Role gives.
    pub(super) excluded: Vec<Assignment>,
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
    /// When the next of its own entries starts.
    pub next_start: Option<Timestamp>,
    /// The last time that a grant of its started, and whose grants did.
    pub last_start: Option<(Timestamp, Vec<String>)>,
    /// All that it depends on in the engine.
    pub reads: Query,
    /// The part of that which is not known.
    pub unknown: Query,
    pub(super) write_mode: WriteMode,
    /// Tenant limits removed part of this resource's spec.
    pub(super) confined: bool,
    /// The resource neither observes nor is suspended.
    pub(super) may_grant: bool,
    /// Its claims may be incomplete, so a missing one means nothing.
    pub(super) blind: bool,
    /// What its claims and matches would take up in a status.
    pub(super) size: usize,
    /// Set for a resource that is too large.
    pub(super) inventoried: Option<Inventoried>,
}

pub(super) fn may_grant(entry: &Entry) -> bool {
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

    /// Sets `next_expiry` to the earliest future expiry in the claims or this inventory, since a grant can outlast its
    /// claim.
    pub fn expire_with<'i>(&mut self, inventory: impl IntoIterator<Item = &'i InventoryItem>, now: Timestamp) {
        let expiries = inventory.into_iter().flat_map(|item| &item.grants).filter_map(|grant| grant.expires_at);
        self.next_expiry = expiries.chain(self.next_expiry).filter(|at| *at > now).min();
    }

    /// When it must be planned again, although nothing has changed but the time.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        self.next_expiry.into_iter().chain(self.next_start).min()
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

    /// Depends on every object of a kind, for an engine that lists them all whenever it is asked for one.
    pub fn read_all(&mut self, cx: Context<'_>, kind: &'static str) {
        self.reads.names.insert((kind, "*".to_owned()));
        if cx.observed.gap_in(kind).is_some() {
            self.unknown.names.insert((kind, "*".to_owned()));
        }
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
}
