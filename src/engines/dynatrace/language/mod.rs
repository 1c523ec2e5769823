//! The language of IAM policies.
//!
//! ```text
//! policy    = { statement }
//! statement = ("ALLOW" | "DENY") name { "," name } [ "WHERE" ( "null" | condition { "AND" condition } ) ] ";"
//! boundary  = { condition ";" }
//! condition = name ( ("=" | "!=" | "<" | ">" | ["NOT"] "startsWith") string
//!                  | (["NOT"] "IN" | "MATCH") "(" string { "," string } ")" )
//! ```
//!
//! Dynatrace documents no escapes, so a string that would need one is refused in both directions.

pub(super) mod boundary;
pub(super) mod meaning;
mod parser;
mod printer;
pub(super) mod template;
#[cfg(test)]
mod tests;
pub(super) mod times;

pub(super) use parser::{parse, parse_boundary};
pub(super) use printer::print;

fn is_name_character(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '-' | '.' | '_' | ':')
}

fn has_parts(name: &str, parts: usize) -> bool {
    name.chars().all(is_name_character) && name.split(':').count() == parts && !name.split(':').any(str::is_empty)
}

/// `service:resource:action`
pub(super) fn is_permission(name: &str) -> bool {
    has_parts(name, 3)
}

/// `service:attribute`
pub(super) fn is_attribute(name: &str) -> bool {
    has_parts(name, 2)
}

/// Whether a character could end a string, or its line, for some reader.
pub(super) fn is_unquotable(c: char) -> bool {
    matches!(c, '"' | '\'' | '\\' | '\u{2028}' | '\u{2029}') || c.is_control()
}

/// Parses `text`, and checks that it keeps its rules when it is printed and parsed again. Returns their number.
///
/// # Panics
///
/// If it does not.
#[cfg(any(test, feature = "internals"))]
pub fn check_round_trip(text: &str) -> Result<usize, String> {
    let rules = |text: &str| parse(text).map(|all| all.into_iter().map(|(_, rule)| rule).collect::<Vec<_>>());
    let parsed = rules(text).map_err(|error| error.to_string())?;
    assert_eq!(print(&parsed).map(|printed| rules(&printed)), Ok(Ok(parsed.clone())));
    let normal = meaning::normal_form(&parsed);
    assert_eq!(normal.as_ref().map(|normal| meaning::of_text(&meaning::text(normal))), normal.as_ref().cloned());
    Ok(parsed.len())
}

/// Reads `text` as a boundary, and as a value with placeholders or a time.
///
/// # Panics
///
/// If a boundary's normal text is not its own normal text.
#[cfg(feature = "internals")]
pub fn check_conditions(text: &str) {
    if let Some(normal) = boundary::normal_text(text) {
        assert_eq!(boundary::normal_text(&normal), Some(normal));
    }
    template::replace(text, |_| Some("value".to_owned()));
    for key in ["global:date", "global:date-time", "global:time-of-day", "global:week-day"] {
        times::compare(key, jiff::Timestamp::UNIX_EPOCH, text);
        times::form_missed(key, text);
    }
}
