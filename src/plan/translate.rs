use std::collections::BTreeSet;

use super::{Assignments, Change, Context, Desired, Object, Observed, Target, Values, WayIn};
use crate::grants::{Asker, Entry, Problem, ResolvedGrant, ResolvedPolicy, ResolvedRole, Rules, SubjectId};

pub struct Workflow<'a> {
    pub target: Target,
    pub object: &'a Object,
}

/// A policy, and the workflows that are its to govern.
pub struct Governed<'a> {
    pub policy: ResolvedPolicy<'a>,
    pub workflows: Vec<Workflow<'a>>,
    /// False while consent is missing.
    pub may_set_actor: bool,
}

/// One value in one field of an object.
#[derive(Clone, Copy)]
pub struct StoredGrant<'a> {
    pub target: &'a Target,
    pub field: &'a str,
    pub value: &'a str,
}

/// Whom a workflow lets in by its own settings, beside its owner and the engine's admins.
pub enum Exposure {
    Closed,
    /// With words that follow the workflow's name: `has no list, so everyone who may run workflows can run it`.
    Open(String),
    /// The reading does not show its settings.
    Unknown,
}

/// How one engine stores grants.
///
/// Whatever a resource has in its inventory and no longer claims is revoked. So a claim that cannot be met for now
/// is made [blocked](super::Claim::blocked), not left out. Mode, suspension and deletion are not the engine's concern.
pub trait Translate: Rules {
    fn role(&self, cx: Context<'_>, role: &ResolvedRole<'_>, desired: &mut Desired);

    fn policy(&self, cx: Context<'_>, governed: &Governed<'_>, desired: &mut Desired);

    fn grant(&self, _cx: Context<'_>, _grant: &ResolvedGrant<'_>, _desired: &mut Desired) {}

    /// Whether a limited namespace may keep a grant of `holder`'s inventory that its spec does not claim at present,
    /// as while it is suspended. The planner has checked `limits.workflows`. In doubt the answer is yes, since a no
    /// revokes.
    fn is_within_limits(&self, cx: Context<'_>, holder: &Entry, grant: StoredGrant<'_>) -> bool;

    /// Every hold on one of the engine's own roles that has been read. It makes the Engine's list of unmanaged access,
    /// and is what an exclusive Role revokes from.
    fn assignments(&self, _cx: Context<'_>) -> Assignments {
        Assignments::default()
    }

    /// Asks for what [`Self::assignments`] needs to list every holder of `role`, if a scan does not bring that.
    fn read_holders(&self, _cx: Context<'_>, _role: &str, _desired: &mut Desired) {}

    /// The role that somebody must keep. An exclusive Role spares its last holder.
    fn admin_role(&self) -> Option<&'static str> {
        None
    }

    /// Whom a workflow that no policy governs lets in.
    fn exposure(&self, _cx: Context<'_>, _workflow: &Workflow<'_>) -> Exposure {
        Exposure::Unknown
    }

    /// The ways in that are left to whoever had `revoked`. It uses only what has been read, which may still show the
    /// revoked grant itself. What flowgrant's resources give that subject is declared, and so is no way in.
    fn ways_in(&self, _cx: Context<'_>, _revoked: StoredGrant<'_>) -> Vec<WayIn> {
        Vec::new()
    }

    /// Whether flowgrant must have made a grant, because it is of or on an object with our marker. A limited namespace
    /// adopts no other.
    fn bears_our_marker(&self, _cx: Context<'_>, _grant: StoredGrant<'_>) -> bool {
        false
    }

    /// Whether objects of this kind give no access by themselves, so that nothing waits until one is cleared.
    fn is_inert(&self, _kind: &str) -> bool {
        false
    }

    /// The permissions that an actor holds. By default, those that the manifests give it.
    fn held_by_actor(&self, cx: Context<'_>, actor: &SubjectId, _desired: &mut Desired) -> BTreeSet<String> {
        cx.view.holdings(&Asker::from(actor.clone())).permissions()
    }

    /// The content that gives only the access that both `before` and `after` give. It is `after` for a change that
    /// narrows and `before` for one that widens. Anything else may be written as a step between the two.
    fn common_ground(&self, _cx: Context<'_>, change: &Change) -> Values {
        change.before.intersection(&change.after).cloned().collect()
    }

    /// Orders changes of the same direction, lowest first: a role exists before it is assigned, for example.
    fn stage(&self, _change: &Change) -> u8 {
        0
    }

    /// Whether this object's fields give access only in combination, so that their changes must be one write.
    fn joins(&self, _target: &Target) -> bool {
        false
    }

    /// What the engine would show after `changes`, if claims or vetoes wait for that. It lets `plan` tell the later
    /// rounds. A value that the engine will choose is given as a description in angle brackets.
    fn simulate(&self, _before: &Observed, _changes: &[Change]) -> Option<Observed> {
        None
    }

    /// The changes, by position, that must not be made whoever asks: those that lock us out, or pass a quota.
    fn veto(&self, _cx: Context<'_>, _changes: &[Change]) -> Vec<(usize, Problem)> {
        Vec::new()
    }
}
