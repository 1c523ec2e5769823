//! What an engine can express. Whatever a spec asks beyond that is refused, never approximated.

use crate::api::{ActorKind, SubjectKind, Verb, Visibility, WORKFLOW, WorkflowType};

/// One engine's column of the support table. An empty list means that the field is unsupported.
#[expect(clippy::struct_excessive_bools, reason = "a table of independent yes-or-no facts")]
#[derive(Debug)]
pub struct Support {
    /// The product's name, for messages.
    pub product: &'static str,
    /// The name of its block in an Engine's and a Role's spec.
    pub block: &'static str,
    /// False if the engine has no API to write with, so that it can only be observed.
    pub writes: bool,
    /// Spec fields that it can report on, but never sets.
    pub observed_only: &'static [&'static str],
    /// A sentence of Markdown above the support table, for a condition without which its column would mislead.
    pub caveat: Option<&'static str>,
    /// Whether `Alice@example.com` and `alice@example.com` are one user.
    pub ignores_case: bool,

    pub role_subjects: &'static [SubjectKind],
    /// Whether a user has only one role, so that giving one takes away another.
    pub one_role: bool,
    pub rules: bool,
    pub deny: bool,
    pub conditions: bool,
    pub depth: bool,
    /// Whether a Role may be `exclusive`, which takes a list of every holder of a role and a way to revoke each.
    pub exclusive: bool,
    /// The built-in roles that take access away from their holders.
    pub restricting_roles: &'static [&'static str],

    /// Whether its workflows have tags to select them by.
    pub tags: bool,
    pub workflow_types: &'static [WorkflowType],
    pub owner: &'static [SubjectKind],
    pub visibility: &'static [Visibility],
    pub access: &'static [SubjectKind],
    pub verbs: &'static [Verb],
    /// Whether a policy's plan or status depends on the permissions of its owner and of those in `access`.
    pub policies_weigh_holdings: bool,
    pub run_as: &'static [ActorKind],
    /// Whether a policy may set `archived` and `showOnHomePage`.
    pub home_page: bool,

    pub service_users: bool,
    /// What the engine puts before a service user's name. A spec may write the name with it or without.
    pub service_user_prefix: &'static str,
    pub granted_to: &'static [SubjectKind],
    /// Whether a grant may set `consent`, and a policy `requires`.
    pub consent: bool,
    /// Whether workflows run with their owner's identity, so that a service user must consent to owning them.
    pub owner_is_actor: bool,
    pub credentials_secret: bool,
}

impl Support {
    /// The base for an engine's own table: nothing is supported until it says so.
    pub const NOTHING: Self = Self {
        product: "",
        block: "",
        writes: false,
        observed_only: &[],
        caveat: None,
        ignores_case: false,
        role_subjects: &[],
        one_role: false,
        rules: false,
        deny: false,
        conditions: false,
        depth: false,
        exclusive: false,
        restricting_roles: &[],
        tags: false,
        workflow_types: &[],
        owner: &[],
        visibility: &[],
        access: &[],
        verbs: &[],
        policies_weigh_holdings: false,
        run_as: &[],
        home_page: false,
        service_users: false,
        service_user_prefix: "",
        granted_to: &[],
        consent: false,
        owner_is_actor: false,
        credentials_secret: false,
    };

    /// Whether policies select objects of this kind.
    pub fn is_workflow(&self, kind: &str) -> bool {
        kind == WORKFLOW || self.workflow_types.iter().any(|workflow_type| workflow_type.object_kind() == kind)
    }
}
