//! A Role's `dynatrace` block: its checks, and its normal form.
//!
//! Statements and parameters become plain rules. Only a level and bindings stay in the block.

use super::checks::Check;
use super::language::template::{self, Parameters, Placeholder};
use super::language::{self, boundary, is_unquotable};
use super::model::MAX_BOUNDARY_CONDITIONS;
use crate::api::blocks::{BindingLevel, DynatraceRole, NAME_OR_QUERY, PolicyBinding, PolicyBoundary};
use crate::api::{Operator, Reason, RoleSpec, Rule, RuleCondition};
use crate::grants::{Findings, Tenancy};

pub fn bindings(role: &RoleSpec) -> &[PolicyBinding] {
    role.dynatrace.as_ref().map_or(&[], |block| &block.bindings)
}

pub fn is_account_wide(role: &RoleSpec) -> bool {
    role.dynatrace.as_ref().is_some_and(|block| block.level == Some(BindingLevel::Account))
}

/// Checks `spec.rules`, with the block's parameters put in.
pub fn check_rules(role: &RoleSpec, findings: &mut Findings) {
    let parameters = role.dynatrace.as_ref().and_then(|block| block.parameters.clone()).unwrap_or_default();
    for (i, rule) in role.rules.iter().enumerate() {
        Check { findings, path: format!("spec.rules[{i}]"), prefix: "" }.effect(rule);
        for (j, permission) in rule.permissions.iter().enumerate() {
            Check { findings, path: format!("spec.rules[{i}].permissions[{j}]"), prefix: "" }.permission(permission);
        }
        for (j, condition) in rule.conditions.iter().enumerate() {
            Check { findings, path: format!("spec.rules[{i}].conditions[{j}]"), prefix: "" }
                .condition(&template::fill(condition, &parameters), &rule.permissions);
        }
    }
}

pub fn expand(role: &RoleSpec, findings: &mut Findings) -> Option<RoleSpec> {
    const PATH: &str = "spec.dynatrace.parameters";
    // The pattern names every field, so that a new one is not opened to limited namespaces unnoticed.
    let DynatraceRole { statements, parameters, level, bindings } = role.dynatrace.as_deref()?;
    let parameters = parameters.clone().unwrap_or_default();
    check_parameters(&parameters, PATH, findings);
    let mut rules = role.rules.clone();
    rules.extend(parse_statements(statements.as_deref().unwrap_or_default(), &parameters, findings));
    let used = template::parameters_in(&rules);
    for name in parameters.keys().filter(|name| !used.contains(name.as_str())) {
        findings.warn(PATH, format!("no rule of this Role uses {name:?}; an entry of bindings has its own parameters"));
    }
    warn_of_lists_as_text(&rules, &parameters, PATH, findings);
    let bindings = bindings.iter().enumerate().map(|(i, binding)| normal_binding(i, binding, findings)).collect();
    let level = level.filter(|level| *level == BindingLevel::Account);
    let left = DynatraceRole { level, bindings, ..DynatraceRole::default() };
    Some(RoleSpec {
        rules: rules.iter().map(|rule| template::fill_rule(rule, &parameters)).collect(),
        dynatrace: (left != DynatraceRole::default()).then(|| Box::new(left)),
        ..role.clone()
    })
}

/// A limited namespace binds only in the environment, and only the policies that it may include.
pub fn confine(role: &RoleSpec, tenancy: Tenancy<'_>, forbid: &mut dyn FnMut(String, &str, &str)) -> Option<RoleSpec> {
    role.dynatrace.as_ref()?;
    if is_account_wide(role) {
        forbid("spec.dynatrace.level".to_owned(), "bind for the whole account", "only a namespace without limits may");
    }
    let mut left = DynatraceRole::default();
    for (i, binding) in bindings(role).iter().enumerate() {
        if tenancy.allows_builtin_role(&binding.policy) {
            left.bindings.push(binding.clone());
        } else {
            let help = "the Engine's owner can add it to limits.builtinRoles";
            forbid(format!("spec.dynatrace.bindings[{i}].policy"), &format!("grant the role {}", binding.policy), help);
        }
    }
    Some(RoleSpec { dynatrace: (!left.bindings.is_empty()).then(|| Box::new(left)), ..role.without_blocks() })
}

fn parse_statements(text: &str, parameters: &Parameters, findings: &mut Findings) -> Vec<Rule> {
    const PATH: &str = "spec.dynatrace.statements";
    let statements = language::parse(text).unwrap_or_else(|error| {
        findings.problem(Reason::InvalidSpec, PATH, error.to_string());
        Vec::new()
    });
    for (at, rule) in &statements {
        let rule = template::fill_rule(rule, parameters);
        let mut check = Check { findings, path: PATH.to_owned(), prefix: &format!("{at}: ") };
        check.effect(&rule);
        rule.permissions.iter().for_each(|permission| check.permission(permission));
        rule.conditions.iter().for_each(|condition| check.condition(condition, &rule.permissions));
    }
    statements.into_iter().map(|(_, rule)| rule).collect()
}

/// Why a parameter cannot be declared, if it cannot.
pub fn fault_of_parameter(name: &str, value: &str) -> Option<String> {
    const MAX_NAME_LENGTH: usize = 100;
    const MAX_VALUE_LENGTH: usize = 1024;
    let is_name_character = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    let fault = if !(1..=MAX_NAME_LENGTH).contains(&name.len()) || !name.chars().all(is_name_character) {
        format!("needs a name of at most {MAX_NAME_LENGTH} letters, digits, -, _ and .")
    } else if value.contains(is_unquotable) || value.contains(['$', '{', '}']) {
        "has a quote, a backslash, a control character, a $ or a brace, which a statement may not take as text"
            .to_owned()
    } else if template::items(value).any(str::is_empty) {
        "is empty, or has an empty item between its commas".to_owned()
    } else if value.chars().count() > MAX_VALUE_LENGTH {
        format!("is longer than {MAX_VALUE_LENGTH} characters")
    } else {
        return None;
    };
    Some(format!("the parameter {name:?} {fault}"))
}

fn check_parameters(parameters: &Parameters, path: &str, findings: &mut Findings) {
    for fault in parameters.iter().filter_map(|(name, value)| fault_of_parameter(name, value)) {
        findings.problem(Reason::InvalidSpec, path, fault);
    }
}

/// A Deny on the text `a,b` denies neither `a` nor `b`.
fn warn_of_lists_as_text(rules: &[Rule], parameters: &Parameters, path: &str, findings: &mut Findings) {
    for RuleCondition { key, operator, values } in rules.iter().flat_map(|rule| &rule.conditions) {
        let as_text = values.iter().filter(|value| !operator.takes_list() || template::alone(value).is_none());
        for placeholder in as_text.flat_map(|value| template::placeholders(value)) {
            if let Placeholder::Parameter(name) = placeholder
                && parameters.get(name).is_some_and(|value| value.contains(','))
            {
                let help = "for a list, test the placeholder alone with IN";
                findings.warn(
                    path,
                    format!("{name:?} is one text here, commas included, in the condition on {key}; {help}"),
                );
            }
        }
    }
}

fn check_name(name: &str, path: String, findings: &mut Findings) {
    if name.trim() != name || name.contains(|c: char| c == '*' || c.is_control()) {
        let message = format!("{name:?} has a *, a control character, or a space at either end");
        findings.problem(Reason::InvalidSpec, path, message).help("give the exact name");
    }
}

fn normal_binding(position: usize, binding: &PolicyBinding, findings: &mut Findings) -> PolicyBinding {
    let path = format!("spec.dynatrace.bindings[{position}]");
    let PolicyBinding { policy, boundaries, parameters } = binding;
    check_name(policy, format!("{path}.policy"), findings);
    let parameters = parameters.clone().filter(|parameters| !parameters.is_empty());
    if let Some(parameters) = &parameters {
        check_parameters(parameters, &format!("{path}.parameters"), findings);
    }
    let normal = |(i, boundary): (usize, &PolicyBoundary)| {
        let path = format!("{path}.boundaries[{i}]");
        match (&boundary.name, &boundary.query) {
            (Some(name), None) => check_name(name, format!("{path}.name"), findings),
            (None, Some(query)) => check_query(query, &format!("{path}.query"), findings),
            _ => _ = findings.problem(Reason::InvalidSpec, path, NAME_OR_QUERY),
        }
        let query = boundary.query.as_ref().map(|query| boundary::normal_text(query).unwrap_or_else(|| query.clone()));
        PolicyBoundary { name: boundary.name.clone(), query }
    };
    let mut boundaries: Vec<_> = boundaries.iter().enumerate().map(normal).collect();
    boundaries.sort();
    boundaries.dedup();
    PolicyBinding { policy: policy.clone(), boundaries, parameters }
}

fn check_query(query: &str, path: &str, findings: &mut Findings) {
    let conditions = match language::parse_boundary(query) {
        Ok(conditions) => conditions,
        Err(error) => {
            findings.problem(Reason::InvalidSpec, path, error.to_string());
            return;
        }
    };
    if conditions.is_empty() {
        findings.problem(Reason::InvalidSpec, path, "the boundary has no condition, so it would restrict nothing");
    } else if conditions.len() > MAX_BOUNDARY_CONDITIONS {
        let message = format!("it has {} conditions, and a boundary holds {MAX_BOUNDARY_CONDITIONS}", conditions.len());
        findings.problem(Reason::Unsupported, path, message).help("join those of one key with IN");
        return;
    }
    for (i, (at, condition)) in conditions.iter().enumerate() {
        let mut check = Check { findings, path: path.to_owned(), prefix: &format!("{at}: ") };
        if condition.values.iter().any(|value| value.contains("${bindParam:")) {
            check.refuse(Reason::Unsupported, "a boundary takes no parameters", "write the value out");
        } else {
            check.boundary_condition(condition);
        }
        // Two bounds on a time look like a window, and two negations like a list. Either lets everything through.
        let is_choice =
            matches!(condition.operator, Operator::Equals | Operator::In | Operator::StartsWith | Operator::Match);
        if !is_choice && conditions.iter().enumerate().any(|(j, (_, other))| i != j && other.key == condition.key) {
            let key = &condition.key;
            findings.warn(path, format!("a boundary's conditions on {key} are alternatives, so meeting one is enough"));
        }
    }
}
