//! The permissions and conditions that bear on workflows. Dynatrace checks all others when a policy is written.

use super::language::{is_attribute, is_permission, is_unquotable};
use crate::api::{Operator, Reason, RuleCondition, Verb};
use crate::grants::{Findings, did_you_mean};

pub const READ: &str = "automation:workflows:read";
pub const WRITE: &str = "automation:workflows:write";
pub const RUN: &str = "automation:workflows:run";
pub const ADMIN: &str = "automation:workflows:admin";
pub const USE_SERVICE_USER: &str = "iam:service-users:use";
pub const WORKFLOW_TYPE: &str = "automation:workflow-type";
pub const SERVICE_USER_EMAIL: &str = "iam:service-user-email";

const WORKFLOW_TYPES: [&str; 2] = ["SIMPLE", "STANDARD"];
/// Each with the condition of its own, if it has one.
const KNOWN: [(&str, Option<&str>); 9] = [
    (READ, None),
    (WRITE, Some(WORKFLOW_TYPE)),
    (RUN, None),
    (ADMIN, None),
    ("automation:rules:read", None),
    ("automation:rules:write", None),
    ("automation:calendars:read", None),
    ("automation:calendars:write", None),
    (USE_SERVICE_USER, Some(SERVICE_USER_EMAIL)),
];
const GLOBAL_CONDITIONS: [&str; 6] = [
    "global:environmentId",
    "global:userGroup",
    "global:date",
    "global:date-time",
    "global:time-of-day",
    "global:week-day",
];

/// What the API asks for. The Workflows app needs more, but whoever has this can do without the app.
pub fn needed_for(verb: Verb) -> Option<&'static str> {
    match verb {
        Verb::View => Some(READ),
        Verb::Run | Verb::Cancel | Verb::Restart => Some(RUN),
        Verb::Edit | Verb::Delete | Verb::Share | Verb::Assign => Some(WRITE),
        Verb::Append | Verb::AppendTo => None,
    }
}

/// Checks one place in a spec.
pub struct Check<'a> {
    pub findings: &'a mut Findings,
    pub path: String,
    /// Starts each message, where the path alone does not say enough.
    pub prefix: &'a str,
}

impl Check<'_> {
    fn refuse(&mut self, reason: Reason, message: &str, help: &str) {
        self.findings.problem(reason, &self.path, format!("{}{message}", self.prefix)).help(help);
    }

    /// Dynatrace adds permissions, so an unknown one is an error only if it is close to a known one.
    pub fn permission(&mut self, permission: &str) {
        let known = KNOWN.map(|(name, _)| name);
        let suggestion = did_you_mean(permission, known);
        if !is_permission(permission) {
            let form = "write it like automation:workflows:read, with no wildcard";
            let help = suggestion.as_deref().filter(|_| !permission.contains('*')).unwrap_or(form);
            self.refuse(Reason::InvalidSpec, &format!("{permission:?} is not a permission"), help);
        } else if !known.contains(&permission) {
            let message = format!("{permission} is not a known permission");
            match suggestion {
                Some(help) => self.refuse(Reason::InvalidSpec, &message, &help),
                None if permission.starts_with("automation:") => {
                    let hint = format!("those of workflows are {READ}, :run, :write and :admin");
                    self.findings.warn(&self.path, format!("{}{message}; {hint}", self.prefix));
                }
                None => {}
            }
        }
    }

    pub fn condition(&mut self, condition: &RuleCondition, permissions: &[String]) {
        let key = condition.key.as_str();
        for value in &condition.values {
            self.value(key, value);
        }
        if !is_attribute(key) {
            let message = format!("{key:?} is not an attribute");
            return self.refuse(Reason::InvalidSpec, &message, "write it like automation:workflow-type");
        }
        for (permission, own) in KNOWN.into_iter().filter(|(known, _)| permissions.iter().any(|given| given == known)) {
            if own == Some(key) && !matches!(condition.operator, Operator::Equals | Operator::In) {
                let message = format!("{key} cannot be tested with {:?}", condition.operator);
                self.refuse(Reason::Unsupported, &message, "use Equals or In");
            } else if own != Some(key) && !GLOBAL_CONDITIONS.contains(&key) {
                let help = did_you_mean(key, own.into_iter().chain(GLOBAL_CONDITIONS)).unwrap_or_else(|| {
                    "a condition applies to every permission in its rule; to restrict one workflow, use a WorkflowPolicy"
                        .to_owned()
                });
                self.refuse(Reason::InvalidSpec, &format!("{permission} has no condition {key}"), &help);
            }
        }
    }

    fn value(&mut self, key: &str, value: &str) {
        if value.contains(is_unquotable) {
            let message = format!("{value:?} could end its string in a policy statement");
            self.refuse(Reason::InvalidSpec, &message, "remove quotes, backslashes and control characters");
        } else if value.contains("${") {
            let message = format!("Dynatrace would read {value:?} as a template, and flowgrant binds no parameters");
            self.refuse(Reason::Unsupported, &message, "write the value out");
        } else if key == WORKFLOW_TYPE && !WORKFLOW_TYPES.contains(&value) {
            let help = did_you_mean(value, WORKFLOW_TYPES).unwrap_or_else(|| "use SIMPLE or STANDARD".to_owned());
            self.refuse(Reason::InvalidSpec, &format!("{value:?} is not a workflow type"), &help);
        }
    }
}
