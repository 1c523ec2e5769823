//! Encoded queries. Nothing else builds one, so this is where users' text is kept from becoming an operator or a script.

use crate::api::{Operator, RuleCondition};

/// Why `text` cannot be a value in a query. Doubling a caret is documented only for scripts, so it is not relied on.
pub fn objection(text: &str) -> Option<&'static str> {
    if text.contains('^') {
        Some("^ is an operator in ServiceNow's queries")
    } else if text.to_lowercase().contains("javascript:") {
        Some("ServiceNow would run it as a script")
    } else if text.is_empty() || text.trim() != text || text.chars().any(char::is_control) {
        Some("it is empty, or has a control character or a space at either end")
    } else {
        None
    }
}

/// A table or a column. Operators are in upper case, so none can hide in one.
pub fn is_identifier(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_lowercase())
        && text.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_')
}

/// Text that can be an item of a comma-separated list.
pub fn is_word(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-@".contains(c))
}

/// The term for rows whose `column` is one of `values`. `None` without values, or if one has an [`objection`].
pub fn any_of(column: &str, values: &[&str]) -> Option<String> {
    if values.is_empty() || values.iter().any(|value| objection(value).is_some()) {
        return None;
    }
    Some(if values.len() > 1 && values.iter().all(|value| is_word(value)) {
        format!("{column}IN{}", values.join(","))
    } else {
        values.iter().map(|value| format!("{column}={value}")).collect::<Vec<_>>().join("^OR")
    })
}

/// One condition of a content definition.
pub fn term(RuleCondition { key, operator, values }: &RuleCondition) -> Result<String, String> {
    let spelling = match operator {
        Operator::Equals => "=",
        Operator::NotEquals => "!=",
        Operator::In => "IN",
        Operator::NotIn => "NOT IN",
        Operator::StartsWith => "STARTSWITH",
        other => return Err(format!("use Equals, NotEquals, In, NotIn or StartsWith, not {other:?}")),
    };
    if !key.split('.').all(is_identifier) {
        return Err(format!("{key:?} is not a column's name"));
    }
    if values.is_empty() || values.len() > 1 && !operator.takes_list() {
        return Err(crate::api::ONE_VALUE.to_owned());
    }
    for value in values {
        let splits = (operator.takes_list() && value.contains(',')).then_some("a comma would split it in two");
        if let Some(cause) = objection(value).or(splits) {
            return Err(format!("{value:?} cannot be a value: {cause}"));
        }
    }
    Ok(format!("{key}{spelling}{}", values.join(",")))
}

pub fn all_of(conditions: &[RuleCondition]) -> Result<String, String> {
    Ok(conditions.iter().map(term).collect::<Result<Vec<_>, _>>()?.join("^"))
}

/// The columns that the result of [`all_of`] tests.
pub fn columns_of(query: &str) -> impl Iterator<Item = &str> {
    let ends = |c: char| c.is_ascii_uppercase() || "=!".contains(c);
    query.split('^').filter_map(move |term| term.split(ends).next()).filter(|column| !column.is_empty())
}
