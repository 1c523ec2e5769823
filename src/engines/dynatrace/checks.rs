//! Checks permissions and conditions against what Dynatrace documents, so that a mistake shows before the merge.

use super::language::template::{self, Placeholder};
use super::language::{is_attribute, is_permission, is_unquotable, meaning, times};
use super::permissions::{OF_WORKFLOWS, READ, WORKFLOW_TYPE, WORKFLOW_TYPES};
use super::reference::{self, DATE, GLOBAL_KEYS, GLOBAL_PLACEHOLDERS, Keys, WEEK_DAY};
use crate::api::{Operator, Reason, Rule, RuleCondition};
use crate::grants::{Findings, did_you_mean, listing};

/// Checks one place in a spec.
pub struct Check<'a> {
    pub findings: &'a mut Findings,
    pub path: String,
    /// Starts each message, where the path alone does not say enough.
    pub prefix: &'a str,
}

impl Check<'_> {
    pub fn refuse(&mut self, reason: Reason, message: &str, help: &str) {
        self.findings.problem(reason, &self.path, format!("{}{message}", self.prefix)).help(help);
    }

    fn warn(&mut self, message: &str, help: &str) {
        self.findings.warn(&self.path, format!("{}{message}; {help}", self.prefix));
    }

    /// Dynatrace adds permissions, so an unknown one is an error only if it is close to one of workflows.
    pub fn permission(&mut self, permission: &str) {
        if reference::keys_of(permission).is_some() {
            return;
        }
        let suggestion = did_you_mean(permission, reference::permissions());
        if !is_permission(permission) {
            let form = "write it like automation:workflows:read, with no wildcard";
            let help = suggestion.as_deref().filter(|_| !permission.contains('*')).unwrap_or(form);
            return self.refuse(Reason::InvalidSpec, &format!("{permission:?} is not a permission"), help);
        }
        let message = format!("{permission} is not a known permission");
        if let Some(help) = did_you_mean(permission, OF_WORKFLOWS) {
            return self.refuse(Reason::InvalidSpec, &message, &help);
        }
        let otherwise = if permission.starts_with("automation:") {
            format!("those of workflows are {READ}, :run, :write and :admin")
        } else {
            format!("Dynatrace refuses it unless it was added after {DATE}")
        };
        self.warn(&message, &suggestion.unwrap_or(otherwise));
    }

    pub fn effect(&mut self, rule: &Rule) {
        let tables = listing(rule.permissions.iter().filter(|it| reference::reads_grail_table(it)), 3);
        if rule.denies() && !rule.conditions.is_empty() && !tables.is_empty() {
            self.warn(
                &format!("Dynatrace drops the conditions of a Deny on {tables}, and denies the whole table"),
                "narrow the Allow instead, or deny storage:buckets:read, which keeps its conditions",
            );
        }
    }

    pub fn condition(&mut self, condition: &RuleCondition, permissions: &[String]) {
        if !self.is_service_condition(condition) {
            return;
        }
        for permission in permissions {
            let Some(keys) = reference::keys_of(permission) else { continue };
            match keys.get(condition.key.as_str()) {
                Some(operators) => self.operator(condition, operators),
                None => self.missing_key(&condition.key, permission, keys),
            }
        }
    }

    /// A key that no permission takes restricts nothing, so a likely misspelling is refused.
    pub fn boundary_condition(&mut self, condition: &RuleCondition) {
        if !self.is_service_condition(condition) {
            return;
        }
        let (key, known) = (condition.key.as_str(), reference::all_keys());
        if let Some(operators) = known.get(key) {
            return self.operator(condition, operators);
        }
        let message = format!("{key} is not a known condition");
        match did_you_mean(key, known.keys().copied().chain(GLOBAL_KEYS)) {
            Some(help) => self.refuse(Reason::InvalidSpec, &message, &help),
            None => self.warn(&message, &format!("it restricts nothing unless it was added after {DATE}")),
        }
    }

    /// Checks all that does not depend on the permission. Returns whether anything is left to check.
    fn is_service_condition(&mut self, condition: &RuleCondition) -> bool {
        let key = condition.key.as_str();
        condition.values.iter().for_each(|value| self.value(key, value));
        if !is_attribute(key) {
            let message = format!("{key:?} is not an attribute");
            self.refuse(Reason::InvalidSpec, &message, "write it like automation:workflow-type");
        } else if !reference::is_global(key) {
            return true;
        } else if !GLOBAL_KEYS.contains(&key) {
            let help = did_you_mean(key, GLOBAL_KEYS).unwrap_or_else(|| format!("use {}", GLOBAL_KEYS.join(", ")));
            self.refuse(Reason::InvalidSpec, &format!("{key} is not a global condition"), &help);
        } else if let Some(operators) = reference::operators_of(key) {
            self.operator(condition, operators);
        }
        false
    }

    fn missing_key(&mut self, key: &str, permission: &str, keys: &Keys) {
        let (message, own) = (format!("{permission} has no condition {key}"), || keys.keys().copied());
        let suggestion = did_you_mean(key, own().chain(GLOBAL_KEYS));
        if OF_WORKFLOWS.contains(&permission) {
            let help =
                "a condition applies to every permission in its rule; to restrict one workflow, use a WorkflowPolicy";
            self.refuse(Reason::InvalidSpec, &message, suggestion.as_deref().unwrap_or(help));
        } else if reference::all_keys().contains_key(key) {
            let takes = if keys.is_empty() { "only global ones".to_owned() } else { listing(own(), 15) };
            let help = format!("a condition applies to every permission in its rule, and this one takes {takes}");
            self.refuse(Reason::InvalidSpec, &message, &help);
        } else {
            let otherwise = format!("Dynatrace refuses it unless it was added after {DATE}");
            self.warn(&message, &suggestion.unwrap_or(otherwise));
        }
    }

    /// What counts is the operator that is written, which for a list of one value may be another than was given.
    fn operator(&mut self, condition: &RuleCondition, operators: &[Operator]) {
        if !operators.contains(&meaning::normal_condition(condition).operator) {
            let names: Vec<String> = operators.iter().map(|operator| format!("{operator:?}")).collect();
            let message = format!("{} cannot be tested with {:?}", condition.key, condition.operator);
            self.refuse(Reason::Unsupported, &message, &format!("use {}", names.join(" or ")));
        }
    }

    fn value(&mut self, key: &str, value: &str) {
        if value.contains(is_unquotable) {
            let message = format!("{value:?} could end its string in a policy statement");
            self.refuse(Reason::InvalidSpec, &message, "remove quotes, backslashes and control characters");
        } else if template::is_template(value) {
            template::placeholders(value).for_each(|placeholder| self.placeholder(value, placeholder));
        } else if key == WORKFLOW_TYPE && !WORKFLOW_TYPES.contains(&value) {
            let help = did_you_mean(value, WORKFLOW_TYPES).unwrap_or_else(|| "use SIMPLE or STANDARD".to_owned());
            self.refuse(Reason::InvalidSpec, &format!("{value:?} is not a workflow type"), &help);
        } else if key == WEEK_DAY && !times::WEEK_DAYS.contains(&value) {
            let help = did_you_mean(value, times::WEEK_DAYS).unwrap_or_else(|| "write it like Monday".to_owned());
            if times::WEEK_DAYS.iter().any(|day| day.eq_ignore_ascii_case(value)) {
                self.warn(&format!("Dynatrace may not take {value:?} for a day"), &help);
            } else {
                self.refuse(Reason::InvalidSpec, &format!("{value:?} is not a day of the week"), &help);
            }
        } else if let Some(example) = times::form_missed(key, value) {
            let message = format!("{value:?} is not a {key} with a zone");
            self.refuse(Reason::InvalidSpec, &message, &format!("write it like {example:?}"));
        }
    }

    fn placeholder(&mut self, value: &str, placeholder: Placeholder<'_>) {
        match placeholder {
            Placeholder::Other(key) if GLOBAL_PLACEHOLDERS.contains(&key) => {}
            Placeholder::Parameter(name) => self.refuse(
                Reason::Unsupported,
                &format!("{value:?} is a template, and nothing gives the parameter {name} a value"),
                "add it to dynatrace.parameters, or write the value out",
            ),
            Placeholder::Other(_) => self.refuse(
                Reason::Unsupported,
                &format!("Dynatrace would read {value:?} as a template, which flowgrant does not know"),
                &format!(
                    "write the value out, or use {}",
                    GLOBAL_PLACEHOLDERS.map(|it| format!("${{{it}}}")).join(", ")
                ),
            ),
        }
    }
}
