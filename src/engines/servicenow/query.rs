//! Encoded queries. Nothing else builds one, so this is where users' text is kept from becoming an operator or a script.

use std::collections::BTreeSet;

use crate::api::blocks::ContentFilter;
use crate::api::{Operator, RuleCondition};

const SPELLINGS: [(Operator, &str); 8] = [
    (Operator::Equals, "="),
    (Operator::NotEquals, "!="),
    (Operator::In, "IN"),
    (Operator::NotIn, "NOT IN"),
    (Operator::StartsWith, "STARTSWITH"),
    (Operator::EndsWith, "ENDSWITH"),
    (Operator::Contains, "LIKE"),
    (Operator::NotContains, "NOT LIKE"),
];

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

/// The term for rows whose `column` is `bound` or later. `bound` is never a user's text.
pub fn at_least(column: &str, bound: &str) -> String {
    format!("{column}>={bound}")
}

/// One condition of a content definition.
pub fn term(RuleCondition { key, operator, values }: &RuleCondition) -> Result<String, String> {
    let Some((_, spelling)) = SPELLINGS.iter().find(|(known, _)| known == operator) else {
        let known = SPELLINGS.map(|(known, _)| format!("{known:?}"));
        return Err(format!("{operator:?} is not one of {}", known.join(", ")));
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

/// The conditions of a content definition. Each alternative is a whole query, since how `^OR` binds beside `^` is not
/// documented.
pub fn of_filter(filter: &ContentFilter) -> Result<String, String> {
    let all = |alternative: Option<&RuleCondition>| {
        Ok(filter.conditions.iter().chain(alternative).map(term).collect::<Result<Vec<_>, String>>()?.join("^"))
    };
    match filter.any_of.as_deref() {
        None => all(None),
        Some([]) => Err("anyOf needs at least one condition".to_owned()),
        Some(any) => Ok(any.iter().map(|it| all(Some(it))).collect::<Result<Vec<_>, String>>()?.join("^NQ")),
    }
}

/// The alternatives of a query that [`of_filter`] could have made, and `None` for any other.
pub fn parse(query: &str) -> Option<Vec<Vec<RuleCondition>>> {
    // The form adds this end mark when it is saved.
    let query = query.trim_end_matches("^EQ");
    if query.is_empty() {
        return Some(vec![Vec::new()]);
    }
    query.split("^NQ").map(|alternative| alternative.split('^').map(parse_term).collect()).collect()
}

fn parse_term(text: &str) -> Option<RuleCondition> {
    let (key, test) = text.split_at(text.find(|c: char| c.is_ascii_uppercase() || "=!".contains(c))?);
    // The platform's INSTANCEOF would pass for IN.
    let mut spellings = SPELLINGS.into_iter().filter(|_| !test.starts_with("INSTANCEOF"));
    let (operator, value) =
        spellings.find_map(|(operator, spelling)| Some((operator, test.strip_prefix(spelling)?)))?;
    let values =
        if operator.takes_list() { value.split(',').map(str::to_owned).collect() } else { vec![value.to_owned()] };
    Some(RuleCondition { key: key.to_owned(), operator, values }).filter(|condition| term(condition).is_ok())
}

/// The columns that the result of [`of_filter`] tests.
pub fn columns_of(query: &str) -> BTreeSet<&str> {
    let ends = |c: char| c.is_ascii_uppercase() || "=!".contains(c);
    let terms = query.split("^NQ").flat_map(|alternative| alternative.split('^'));
    terms.filter_map(|term| term.split(ends).next()).filter(|column| !column.is_empty()).collect()
}
