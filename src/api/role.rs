use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::blocks::{DataverseRole, DynatraceRole, ServiceNowRole};
use super::{Subject, SubjectKind, cel, compact, namespace_rule, namespaced_spec};

pub const MAX_SUBJECTS: usize = 1000;
pub const TEMPORARY_NEEDS_EXPIRY: &str = "every subject of a temporary Role needs expiresAt";

namespaced_spec! {
    /// What the Role allows, and who holds it.
    #[kube(kind = "Role", shortname = "wfrole")]
    #[kube(doc = "A set of permissions in a workflow engine, and who holds it. A Role with only subjects is a team.")]
    #[schemars(extend("x-kubernetes-validations" = [cel(
        "!has(self.temporary) || !self.temporary || !has(self.subjects) || self.subjects.all(s, has(s.expiresAt))",
        TEMPORARY_NEEDS_EXPIRY,
    )]))]
    pub struct RoleSpec {
        /// Permissions, under the engine's own names.
        #[serde(default)]
        #[schemars(length(max = 100))]
        pub rules: Vec<Rule>,
        /// Whoever holds this Role also holds these, to any depth.
        #[serde(default)]
        #[schemars(length(max = 64))]
        pub includes: Vec<Include>,
        /// Who holds this Role.
        #[serde(default)]
        #[schemars(length(max = MAX_SUBJECTS))]
        pub subjects: Vec<Subject>,
        /// The role's name in the engine. Defaults to `flowgrant.<namespace>.<name>`.
        #[schemars(length(min = 1, max = 100))]
        pub external_name: Option<String>,
        /// Take the built-in roles that this Role includes from everyone whom no Role gives them to, and delete the
        /// hand-made keys that have them. Only a namespace without limits may set it.
        pub exclusive: Option<bool>,
        /// Give this Role for a while, and then return each subject to what they would have had. Where a user has only
        /// one role, this one takes its place meanwhile. Every subject needs `expiresAt`.
        pub temporary: Option<bool>,
        /// What only Dynatrace has.
        // Boxed, since few Roles have a block and the operator keeps every spec.
        pub dynatrace: Option<Box<DynatraceRole>>,
        /// What only Dataverse has.
        pub dataverse: Option<Box<DataverseRole>>,
        /// What only ServiceNow has.
        pub service_now: Option<Box<ServiceNowRole>>,
    }
}

impl RoleSpec {
    pub fn is_exclusive(&self) -> bool {
        self.exclusive == Some(true)
    }

    pub fn is_temporary(&self) -> bool {
        self.temporary == Some(true)
    }

    /// The name of the group that its subjects join, and that gets its roles in their place.
    pub fn group(&self) -> Option<&str> {
        Some(&self.service_now.as_ref()?.group.as_ref()?.name)
    }

    /// Whether it has rules, a built-in role or an engine's block of its own.
    pub fn gives_permissions(&self) -> bool {
        !self.rules.is_empty()
            || self.includes.iter().any(|include| include.kind == IncludeKind::BuiltinRole)
            || self.blocks().next().is_some()
    }

    /// The engines' own blocks that the spec gives, each with its name in the spec.
    pub fn blocks(&self) -> impl Iterator<Item = (&'static str, Value)> + use<> {
        self.all_blocks().filter(|(_, block)| !block.is_null())
    }

    /// The name of every engine's block that a Role can have.
    pub fn block_names() -> impl Iterator<Item = &'static str> {
        Self::default().all_blocks().map(|(name, _)| name)
    }

    /// Every block with its name, as null if the spec does not give it.
    ///
    /// Limits, the support table and `diff` all learn of blocks from here. The pattern names every field, so a new
    /// block does not compile until it is listed.
    fn all_blocks(&self) -> impl Iterator<Item = (&'static str, Value)> + use<> {
        let Self {
            engine_ref: _,
            mode: _,
            suspend: _,
            deletion_policy: _,
            take_over: _,
            rules: _,
            includes: _,
            subjects: _,
            external_name: _,
            exclusive: _,
            temporary: _,
            dynatrace,
            dataverse,
            service_now,
        } = self;
        let blocks = [
            ("dynatrace", compact(dynatrace)),
            ("dataverse", compact(dataverse)),
            ("serviceNow", compact(service_now)),
        ];
        blocks.into_iter()
    }

    /// A copy with only the fields that every engine shares.
    #[must_use]
    pub fn without_blocks(&self) -> Self {
        Self {
            engine_ref: self.engine_ref.clone(),
            mode: self.mode,
            suspend: self.suspend,
            deletion_policy: self.deletion_policy,
            take_over: self.take_over,
            rules: self.rules.clone(),
            includes: self.includes.clone(),
            subjects: self.subjects.clone(),
            external_name: self.external_name.clone(),
            exclusive: self.exclusive,
            temporary: self.temporary,
            ..Self::default()
        }
    }
}

/// Permissions that are allowed or denied together.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    /// The engine's own permission names, such as `automation:workflows:read` or `prvReadWorkflow`.
    #[schemars(length(min = 1, max = 200), inner(length(min = 1, max = 256)))]
    pub permissions: Vec<String>,
    /// `Allow` (the default), or `Deny` where the engine has it. Deny wins.
    pub effect: Option<Effect>,
    /// The rule applies only where all of these hold.
    #[serde(default)]
    #[schemars(length(max = 10))]
    pub conditions: Vec<RuleCondition>,
    /// Dataverse: how far the privileges reach. `User` < `BusinessUnit` < `ParentChild` < `Organization`.
    pub depth: Option<Depth>,
}

impl Rule {
    pub fn denies(&self) -> bool {
        self.effect == Some(Effect::Deny)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub enum Effect {
    Allow,
    Deny,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub enum Depth {
    User,
    BusinessUnit,
    ParentChild,
    Organization,
}

pub const ONE_VALUE: &str = "this operator takes exactly one value; In, NotIn and Match take several";

/// A test on one attribute of a request.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [
    cel("self.operator in ['In', 'NotIn', 'Match'] || size(self.values) == 1", ONE_VALUE),
]))]
pub struct RuleCondition {
    /// The engine's name for the attribute, such as `automation:workflow-type`.
    #[schemars(length(min = 1, max = 256))]
    pub key: String,
    /// How the attribute is compared with `values`. In a `Match` pattern only `*` is special. `Contains`,
    /// `NotContains` and `EndsWith` are for content filters only.
    pub operator: Operator,
    /// What the attribute is compared with.
    #[schemars(length(min = 1, max = 100), inner(length(max = 1024)))]
    pub values: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub enum Operator {
    Equals,
    NotEquals,
    In,
    NotIn,
    StartsWith,
    NotStartsWith,
    Match,
    LessThan,
    GreaterThan,
    Contains,
    NotContains,
    EndsWith,
}

impl Operator {
    /// Whether only a content filter takes it, and no engine's rules.
    pub fn is_for_filters(self) -> bool {
        matches!(self, Self::Contains | Self::NotContains | Self::EndsWith)
    }

    pub fn takes_list(self) -> bool {
        matches!(self, Self::In | Self::NotIn | Self::Match)
    }
}

/// Another role that comes with this one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [namespace_rule()]))]
pub struct Include {
    /// A flowgrant `Role`, or a `BuiltinRole` that the engine has already.
    pub kind: IncludeKind,
    /// The Role's `metadata.name`, or the name that the engine knows.
    #[schemars(length(min = 1, max = 256))]
    pub name: String,
    /// The namespace of a `Role`. Only a namespace without limits may name another.
    #[schemars(length(min = 1, max = 63))]
    pub namespace: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum IncludeKind {
    Role,
    BuiltinRole,
}

impl From<IncludeKind> for SubjectKind {
    fn from(kind: IncludeKind) -> Self {
        match kind {
            IncludeKind::Role => Self::Role,
            IncludeKind::BuiltinRole => Self::BuiltinRole,
        }
    }
}
