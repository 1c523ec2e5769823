use super::{Attributes, Decision, Findings, Holdings, Polling, ResolvedPolicy, Support, Tenancy, View};
use crate::api::{EngineSpec, GrantSpec, PolicySpec, RoleSpec, Verb};

/// What one engine can express, and how it decides.
///
/// The checks run after the shared ones in [`Support`]. A problem refuses the whole spec, and leaves the last good
/// one in force.
pub trait Rules: Sync {
    fn support(&self) -> &'static Support;

    /// The nearest thing that the engine can do in place of an unsupported spec field, such as `access`.
    fn instead_of(&self, field: &str) -> &'static str;

    /// Every URL that the spec gives, with the path of its field.
    fn urls<'a>(&self, engine: &'a EngineSpec) -> Vec<(&'static str, &'a str)>;

    fn check_engine(&self, _engine: &EngineSpec, _findings: &mut Findings) {}

    /// `None` if the engine's API cannot say what has changed.
    fn polling(&self, _engine: &EngineSpec) -> Option<Polling> {
        None
    }

    /// The spec with its engine's block rewritten as shared fields, if the engine can do that.
    ///
    /// Limits then apply to those fields. What is left in the block is for [`Self::confine_block`].
    fn expand_block(&self, _role: &RoleSpec, _findings: &mut Findings) -> Option<RoleSpec> {
        None
    }

    /// The spec with its expanded block cut down to a namespace's limits, and with no other engine's block. `None` if
    /// limits cannot describe the block, which closes it. `forbid` takes a path, what may not be done, and help.
    fn confine_block(
        &self,
        _role: &RoleSpec,
        _tenancy: Tenancy<'_>,
        _forbid: &mut dyn FnMut(String, &str, &str),
    ) -> Option<RoleSpec> {
        None
    }

    /// Whether the spec itself gives its holders a role or a rule in the engine. Any other Role is only a team.
    fn empowers(&self, role: &RoleSpec) -> bool {
        role.gives_permissions()
    }

    /// The engine's own checks of a Role. They see `spec.rules` as written, before the block is expanded.
    fn check_role(&self, _role: &RoleSpec, _findings: &mut Findings) {}

    fn check_policy(&self, _policy: &PolicySpec, _findings: &mut Findings) {}

    fn check_grant(&self, _grant: &GrantSpec, _findings: &mut Findings) {}

    /// Whether `holder` has a permission, under the engine's own name for it.
    fn holds(&self, _view: View<'_>, holder: &Holdings<'_>, permission: &str, with: &Attributes) -> Decision {
        holder.by_rules(permission, with)
    }

    /// Whether `holder` may do `verb` to a workflow. `kind` is its object kind, and `policy` the one that governs it.
    fn may(
        &self,
        view: View<'_>,
        holder: &Holdings<'_>,
        verb: Verb,
        kind: &str,
        policy: Option<&ResolvedPolicy<'_>>,
    ) -> Decision;

    /// Whether `holder` may choose a service user as a workflow's actor.
    fn may_use(&self, view: View<'_>, holder: &Holdings<'_>, service_user: &str) -> Decision {
        view.granted_use(holder, service_user)
    }
}
