//! Every field of every spec, and how `diff` weighs a change to it. A change to any other field is a widening.
//!
//! A path leaves out the positions in lists. `BLOCK` stands for the name of the engine's own block.

use crate::api::Kind;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Weight {
    /// The rest of this module works out what a change does.
    Compared,
    /// No value gives more access than another.
    Harmless,
    /// Any change is a widening, and so is adding or removing a resource that sets it. The text says why.
    Widens(&'static str),
    /// As `Widens`, but only in a resource that both versions have.
    WidensInPlace(&'static str),
}

use Weight::{Compared, Harmless, Widens, WidensInPlace};

const ELSEWHERE: Weight = Widens("so the operator may manage another system, or send its credentials there");

const ENGINE: &[(&str, Weight)] = &[
    ("BLOCK.url", ELSEWHERE),
    ("BLOCK.tokenUrl", ELSEWHERE),
    ("BLOCK.environmentId", ELSEWHERE),
    ("BLOCK.environmentUrl", ELSEWHERE),
    ("BLOCK.accountUuid", ELSEWHERE),
    ("BLOCK.accountApiUrl", ELSEWHERE),
    ("BLOCK.tenantId", ELSEWHERE),
    ("BLOCK.team", ELSEWHERE),
    ("BLOCK.membership", Widens("which decides whether users' roles are granted and revoked")),
    ("BLOCK.permissionCache", Widens("which decides how long a grant works around its expiry")),
    ("BLOCK.writePlaybookPermissions", Widens("which decides whether playbooks' lists are granted and revoked")),
    ("BLOCK.requiredRoles.column", Widens("which decides where required roles are written")),
    ("BLOCK.requiredRoles.stores", Widens("which decides how required roles are written")),
    ("BLOCK.requestsPerDay", Widens("which decides how long a change by hand can last")),
    ("credentialsRef.name", Widens("so the operator acts with other credentials")),
    ("credentialsRef.key", Widens("so the operator acts with other credentials")),
    ("interval", Compared),
    ("pollInterval", Compared),
    ("requestsPerMinute", Compared),
    ("allowInsecureHttp", Compared),
    ("tenants.namespaces", Compared),
    ("tenants.limits.permissions", Compared),
    ("tenants.limits.builtinRoles", Compared),
    ("tenants.limits.workflows", Compared),
    ("tenants.limits.actors", Compared),
    ("tenants.limits.subjects", Compared),
    ("tenants.limits.depth", Compared),
    ("tenants.limits.adopt", Compared),
];

const NAMESPACED: &[(&str, Weight)] = &[
    ("engineRef.name", Compared),
    ("mode", Compared),
    ("suspend", Compared),
    ("deletionPolicy", Compared),
    ("takeOver", Compared),
];

const ROLE: &[(&str, Weight)] = &[
    ("rules.permissions", Compared),
    ("rules.effect", Compared),
    ("rules.conditions.key", Compared),
    ("rules.conditions.operator", Compared),
    ("rules.conditions.values", Compared),
    ("rules.depth", Compared),
    ("includes.kind", Compared),
    ("includes.name", Compared),
    ("includes.namespace", Compared),
    ("subjects.kind", Compared),
    ("subjects.name", Compared),
    ("subjects.namespace", Compared),
    ("subjects.startsAt", Compared),
    ("subjects.expiresAt", Compared),
    ("externalName", WidensInPlace("so it may adopt a role that has other rights or members, or leave one behind")),
    ("exclusive", Compared),
    ("temporary", Compared),
    ("BLOCK.statements", Compared),
    ("BLOCK.parameters", Compared),
    ("BLOCK.level", Widens("which decides whether its grants and its Deny rules reach every environment")),
    ("BLOCK.bindings.policy", Compared),
    ("BLOCK.bindings.boundaries.name", Compared),
    ("BLOCK.bindings.boundaries.query", Compared),
    ("BLOCK.bindings.parameters", Compared),
    ("BLOCK.businessUnit", WidensInPlace("which decides who can hold the role and how far it reaches")),
    ("BLOCK.columns.table", Compared),
    ("BLOCK.columns.column", Compared),
    ("BLOCK.columns.allow", Compared),
    ("BLOCK.groupTeams.group", WidensInPlace("which decides which team a group's id means")),
    ("BLOCK.groupTeams.membership", WidensInPlace("which decides which part of a group is meant")),
    ("BLOCK.groupTeams.businessUnit", WidensInPlace("which decides how far a new team's roles reach")),
    ("BLOCK.contentFilters.name", Compared),
    ("BLOCK.contentFilters.table", Compared),
    ("BLOCK.contentFilters.conditions.key", Compared),
    ("BLOCK.contentFilters.conditions.operator", Compared),
    ("BLOCK.contentFilters.conditions.values", Compared),
    ("BLOCK.contentFilters.anyOf.key", Compared),
    ("BLOCK.contentFilters.anyOf.operator", Compared),
    ("BLOCK.contentFilters.anyOf.values", Compared),
    ("BLOCK.group.name", Widens("so the subjects get all that a group has, and its other members get the Role")),
    ("BLOCK.group.create", WidensInPlace("which decides whether the group is made")),
];

const POLICY: &[(&str, Weight)] = &[
    ("workflows.name", Compared),
    ("workflows.id", Compared),
    ("workflows.tag", Compared),
    ("workflows.type", Compared),
    ("fallback", Compared),
    ("owner.kind", Compared),
    ("owner.name", Compared),
    ("owner.namespace", Compared),
    ("visibility", Compared),
    ("access.kind", Compared),
    ("access.name", Compared),
    ("access.namespace", Compared),
    ("access.verbs", Compared),
    ("access.startsAt", Compared),
    ("access.expiresAt", Compared),
    ("runAs.kind", Compared),
    ("runAs.name", Compared),
    ("requires", Compared),
    ("archived", Compared),
    ("showOnHomePage", Harmless),
];

const GRANT: &[(&str, Weight)] = &[
    ("serviceUser.name", Compared),
    ("serviceUser.create", WidensInPlace("which decides whether the account is made, and whether it is closed")),
    ("grantedTo.kind", Compared),
    ("grantedTo.name", Compared),
    ("grantedTo.namespace", Compared),
    ("grantedTo.startsAt", Compared),
    ("grantedTo.expiresAt", Compared),
    ("consent.namespaces", Compared),
    ("consent.permissions", Compared),
    ("expiresAt", Compared),
    ("credentialsSecretName", Compared),
];

/// The fields whose own keys are chosen by the user.
const MAPS: [&str; 2] = ["BLOCK.parameters", "BLOCK.bindings.parameters"];

/// How a field is weighed, or `None` if `diff` has not been taught it. `blocks` are the names of the engines' blocks.
/// A list or an object whose own fields are in the table has no weight beside theirs.
pub(super) fn weight(kind: Kind, path: &str, blocks: &[&str]) -> Option<Weight> {
    let (shared, own) = match kind {
        Kind::Engine => (&[][..], ENGINE),
        Kind::Role => (NAMESPACED, ROLE),
        Kind::WorkflowPolicy => (NAMESPACED, POLICY),
        Kind::ServiceUserGrant => (NAMESPACED, GRANT),
    };
    let head = path.split('.').next().unwrap_or_default();
    let path = if blocks.contains(&head) { path.replacen(head, "BLOCK", 1) } else { path.to_owned() };
    let is_within = |map: &&str| path.strip_prefix(map).is_some_and(|key| key.starts_with('.'));
    let path = MAPS.into_iter().find(is_within).unwrap_or(&path);
    shared.iter().chain(own).find_map(|(known, weight)| match known.strip_prefix(path)? {
        "" => Some(*weight),
        below => below.starts_with('.').then_some(Compared),
    })
}
