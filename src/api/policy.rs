use std::fmt;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Span, Subject, SubjectKind, cel, namespace_rule, namespaced_spec, span_rule};

pub const ONE_CRITERION: &str = "give exactly one of name and id, or else only a tag";
pub const ACTOR_NAME: &str = "a User or ServiceUser needs a name; Owner, Initiator and System take none";
pub const NO_GLOB_WITH_ACTOR: &str =
    "a runAs that names an identity cannot select workflows by glob, since anyone can give a workflow a matching name";
pub const REQUIRES_NEEDS_ACTOR: &str = "requires is checked against an identity: name one in runAs or owner";

namespaced_spec! {
    /// The workflows, and the access that they should have. An omitted field is left as it is in the engine.
    #[kube(kind = "WorkflowPolicy", shortname = "wfpolicy")]
    #[kube(doc = "Who may reach a workflow, and whom it runs as.")]
    #[schemars(extend("x-kubernetes-validations" = [
        cel(
            "!has(self.runAs) || !has(self.runAs.name) || self.workflows.all(w, !has(w.name) || !w.name.contains('*'))",
            NO_GLOB_WITH_ACTOR,
        ),
        cel(
            "!has(self.requires) || size(self.requires) == 0 || has(self.owner) || (has(self.runAs) && has(self.runAs.name))",
            REQUIRES_NEEDS_ACTOR,
        ),
    ]))]
    pub struct PolicySpec {
        /// The workflows that this policy governs. A workflow has one policy: the one that holds it keeps it.
        #[schemars(length(min = 1, max = 500))]
        pub workflows: Vec<Selector>,
        /// Govern only those of the workflows that no other policy selects, so that `*` can close the rest.
        pub fallback: Option<bool>,
        /// Who owns the workflows. Deleting the policy leaves the owner as it is.
        pub owner: Option<Owner>,
        /// Who sees the workflows besides those in `access`. `Team` opens them to everyone with the engine's
        /// general permission.
        pub visibility: Option<Visibility>,
        /// The whole list of who has access. Whoever else is there is drift, and `[]` means nobody.
        #[schemars(length(max = 500))]
        pub access: Option<Vec<Access>>,
        /// Whose permissions the workflows' tasks use.
        pub run_as: Option<RunAs>,
        /// The permissions that the tasks need. The actor is set only if it holds them and has consented to them.
        #[serde(default)]
        #[schemars(length(max = 200), inner(length(min = 1, max = 256)))]
        pub requires: Vec<String>,
        /// Magpai: whether the workflows are archived.
        pub archived: Option<bool>,
        /// Magpai: whether the workflows are pinned to the team's home page.
        pub show_on_home_page: Option<bool>,
    }
}

impl PolicySpec {
    pub fn is_fallback(&self) -> bool {
        self.fallback == Some(true)
    }
}

/// Picks workflows by name, id or tag. One that has matched stays matched, by id, until this selector changes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [
    cel("[has(self.name), has(self.id), has(self.tag)].exists_one(given, given)", ONE_CRITERION),
]))]
pub struct Selector {
    /// The workflow's name. `*` matches any text, and nothing else is special.
    #[schemars(length(min = 1, max = 256))]
    pub name: Option<String>,
    /// The id that the engine gave the workflow.
    #[schemars(length(min = 1, max = 256))]
    pub id: Option<String>,
    /// Airflow: every workflow with exactly this tag. A workflow's author sets its tags.
    #[schemars(length(min = 1, max = 256))]
    pub tag: Option<String>,
    /// What to select, if not the engine's usual workflow. Dataverse: `DesktopFlow`, `Machine`, `MachineGroup`.
    /// ServiceNow: `Flow`, `ActivityDefinition`.
    #[serde(rename = "type")]
    pub workflow_type: Option<WorkflowType>,
}

impl Selector {
    pub fn is_glob(&self) -> bool {
        self.name.as_ref().is_some_and(|name| name.contains('*'))
    }

    /// The name, the id or the tag, whichever is given.
    pub fn text(&self) -> &str {
        self.name.as_deref().or(self.id.as_deref()).or(self.tag.as_deref()).unwrap_or_default()
    }

    /// What it selects, for people. A tag is marked as one, so that it is not taken for a name.
    pub fn label(&self) -> String {
        self.tag.as_deref().map_or_else(|| self.text().to_owned(), tag_label)
    }

    /// The kind of engine object that it selects.
    pub fn object_kind(&self) -> &'static str {
        self.workflow_type.map_or(WORKFLOW, WorkflowType::object_kind)
    }
}

/// Stored in `status.matched`, so the form is fixed.
impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let by = match (&self.name, &self.tag) {
            (Some(_), _) => "name",
            (None, Some(_)) => "tag",
            (None, None) => "id",
        };
        write!(f, "{} {by}={}", self.object_kind(), self.text())
    }
}

/// Stands for the workflows with this tag, where the engine has not been asked which they are.
pub fn tag_label(tag: &str) -> String {
    format!("tag={tag}")
}

/// The object kind of an engine's usual workflow.
pub const WORKFLOW: &str = "workflow";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub enum WorkflowType {
    DesktopFlow,
    Machine,
    MachineGroup,
    Flow,
    ActivityDefinition,
}

impl WorkflowType {
    pub fn object_kind(self) -> &'static str {
        match self {
            Self::DesktopFlow => "desktopFlow",
            Self::Machine => "machine",
            Self::MachineGroup => "machineGroup",
            Self::Flow => "flow",
            Self::ActivityDefinition => "activityDefinition",
        }
    }
}

/// A workflow's owner.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [namespace_rule()]))]
pub struct Owner {
    /// Which kinds can own a workflow depends on the engine.
    pub kind: SubjectKind,
    /// The name that the engine knows, or the Role's `metadata.name`.
    #[schemars(length(min = 1, max = 256))]
    pub name: String,
    /// The namespace of a `Role`. Defaults to this resource's.
    #[schemars(length(min = 1, max = 63))]
    pub namespace: Option<String>,
}

impl Owner {
    pub fn subject(&self) -> Subject {
        Subject { namespace: self.namespace.clone(), ..Subject::new(self.kind, &self.name) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub enum Visibility {
    Owner,
    Team,
    Admin,
}

/// A subject, and what it may do with the workflows.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [namespace_rule(), span_rule()]))]
pub struct Access {
    /// `User` is an email or login. `BuiltinRole` is a role that the engine has already. `Role` is a flowgrant
    /// Role, and stands for all its holders.
    pub kind: SubjectKind,
    /// The name that the engine knows, or the Role's `metadata.name`.
    #[schemars(length(min = 1, max = 256))]
    pub name: String,
    /// The namespace of a `Role`. Defaults to this resource's.
    #[schemars(length(min = 1, max = 63))]
    pub namespace: Option<String>,
    /// What the subject may do. Which verbs exist depends on the engine.
    #[schemars(length(min = 1, max = 10))]
    pub verbs: Vec<Verb>,
    /// Before this instant (RFC 3339), the subject has nothing through this entry.
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub starts_at: Option<Timestamp>,
    /// From this instant on (RFC 3339), the subject has nothing through this entry.
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub expires_at: Option<Timestamp>,
}

impl Access {
    /// An entry with no namespace, start or expiry.
    pub fn new(kind: SubjectKind, name: impl Into<String>, verbs: Vec<Verb>) -> Self {
        Self { kind, name: name.into(), namespace: None, verbs, starts_at: None, expires_at: None }
    }

    pub fn subject(&self) -> Subject {
        Subject {
            kind: self.kind,
            name: self.name.clone(),
            namespace: self.namespace.clone(),
            starts_at: self.starts_at,
            expires_at: self.expires_at,
        }
    }

    pub fn span(&self) -> Span {
        Span { starts_at: self.starts_at, expires_at: self.expires_at }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum Verb {
    View,
    Run,
    Edit,
    Delete,
    Share,
    Assign,
    Append,
    AppendTo,
    Cancel,
    Restart,
}

impl Verb {
    pub const ALL: [Self; 10] = [
        Self::View,
        Self::Run,
        Self::Edit,
        Self::Delete,
        Self::Share,
        Self::Assign,
        Self::Append,
        Self::AppendTo,
        Self::Cancel,
        Self::Restart,
    ];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::View => "view",
            Self::Run => "run",
            Self::Edit => "edit",
            Self::Delete => "delete",
            Self::Share => "share",
            Self::Assign => "assign",
            Self::Append => "append",
            Self::AppendTo => "appendTo",
            Self::Cancel => "cancel",
            Self::Restart => "restart",
        }
    }
}

impl fmt::Display for Verb {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// The identity that a workflow's tasks act as.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [cel("has(self.name) == (self.kind in ['User', 'ServiceUser'])", ACTOR_NAME)]))]
pub struct RunAs {
    /// A named `ServiceUser` or `User`; or the workflow's `Owner`, whoever starts it (`Initiator`), or `System`.
    pub kind: ActorKind,
    /// The service user or person.
    #[schemars(length(min = 1, max = 256))]
    pub name: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub enum ActorKind {
    ServiceUser,
    User,
    Owner,
    Initiator,
    System,
}

impl ActorKind {
    /// The kind of subject that it names, if it names one.
    pub fn identity(self) -> Option<SubjectKind> {
        match self {
            Self::ServiceUser => Some(SubjectKind::ServiceUser),
            Self::User => Some(SubjectKind::User),
            Self::Owner | Self::Initiator | Self::System => None,
        }
    }
}
